"""One run's use of a store: which stored calls are this model's, and where their columns belong.

A store is the file that keeps a model's calls. A call has a point `u` in standard normal space, and a row `x` with
the inputs in the user's units and then the parameters. The store keeps only the columns that the model sees, in
the order that they had when the store began. A model is admitted once it has proved to be the one that made the
stored calls. A request is a call of an offline model that has been handed out.

A model sees the columns that it depends on. An offline model is one that the user runs elsewhere, and whose results
the user then tells. A `layout` gives the names and lengths of a model's outputs. A call has worked if it gave any
values, and has failed otherwise, which is not to say that the structure fails. A call's key is the hash of its x,
and its draw is the hash of its u.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask
from tailprob.errors import InputError
from tailprob.models.base import CallResults, Model
from tailprob.models.outputs import Layout
from tailprob.models.storage import recheck
from tailprob.models.storage.requests import Request, Requests, in_order
from tailprob.models.storage.store import Store, StoredCall, entry_of, layout_in, rows_as_bytes
from tailprob.models.storage.store_format import key_of

# The call to make again is picked among this many bytes of the latest calls. More would take longer to read.
_RECENT_BYTES = 2**22
# Two rows x are the same if they differ by this share, as the last bits of two processors may.
_ROUNDING = 1e-13

# The u, the x and the results of some calls that are not written yet.
_UnwrittenCalls = tuple[Iterable[Array], Array, list[StoredCall]]


@dataclass(frozen=True)
class RowLayout:
    """The columns of the rows that every model of a problem is given: the inputs, and then the parameters.

    Attributes
    ----------
    labels
        The name of each column, such as "load[2]".
    names
        The input or parameter that each column belongs to, such as "load".
    is_continuous
        Whether each column is a continuous random input.
    medians
        A typical row, which fills the columns that a model does not see.
    size
        The number of columns that the inputs take.
    """

    labels: Sequence[str]
    names: Sequence[str]
    is_continuous: Mask
    medians: Array
    size: int

    def seen_by(self, model: Model) -> list[int]:
        """Return the numbers of the columns that the model depends on."""
        return [column for column, name in enumerate(self.names) if model.sees is None or name in model.sees]

    def labels_seen_by(self, model: Model) -> list[str]:
        """Return the labels of the columns that the model depends on."""
        return [self.labels[column] for column in self.seen_by(model)]


class Earlier(NamedTuple):
    """The n calls that other runs have left in a store.

    Attributes
    ----------
    rows
        Their inputs and parameters, with shape (n, columns). A column that the model does not see is NaN.
    outputs
        Their outputs, with shape (n, layout.width).
    layout
        The names and lengths of the outputs.
    is_probe
        Whether each call was made by the search for failure regions.
    """

    rows: Array
    outputs: Array
    layout: Layout
    is_probe: Mask


class Ledger:
    """Replays a model's calls from a store and adds new ones, but only after it has admitted the model.

    A store belongs to the first model that finishes a call, so a broken one does not spoil it.

    Parameters
    ----------
    store
        The open store.
    row
        The columns that the problem's models are given.
    call
        Takes a model and a matrix of rows, and returns its results. It serves the checks that make stored calls again.
    is_trusting
        Whether the user vouches that a changed model computes the same.
    labels_key
        The key under which the store names its columns. A coarse model has another, since it may see other inputs.

    Attributes
    ----------
    check_calls
        The number of calls made to check models.
    requests
        The calls that the store has handed out.
    has_offered_own_runs
        Whether the user's own runs in the store were offered to a method. The method sets this.
    warnings
        Sentences for the user about the checks.
    """

    def __init__(
        self,
        store: Store,
        row: RowLayout,
        call: Callable[[Model, Array], CallResults],
        *,
        is_trusting: bool = False,
        labels_key: str = "labels",
    ) -> None:
        self.store = store
        self._row = row
        self._call = call
        self._is_trusting = is_trusting
        self._labels_key = labels_key
        self.check_calls = 0
        self.requests = Requests(store)
        self.has_offered_own_runs = False
        self.warnings: list[str] = []
        self._layouts: dict[str, Layout] = {}  # of the models that have been admitted
        self._columns: Indices = np.zeros(0, np.intp)  # the place in a row of each stored column
        self._unwritten: dict[str, list[_UnwrittenCalls]] = {}

    def admit(self, model: Model) -> Layout | None:
        """Return the layout of this model's stored outputs, or None if it has no stored calls.

        The first time, this checks that the model is the one that made them, and raises `InputError` if it is not.
        That check may call the model, and may delete stored failed calls whose cause has gone. A model that passes
        has its digests written to the store.
        """
        if model.name in self._layouts:
            return self._layouts[model.name]
        entry = self.store.about(f"model {model.name}")
        if entry is None:
            return None
        self._match_columns(model, self.store.about(self._labels_key))
        if not self._is_trusting:
            self._compare_identity(model, entry)
        compare = self._compare_outputs if model.is_offline else self._compare_behaviour
        layout = compare(model, layout_in(entry))
        if layout is not None:
            self._note_admitted(model, layout)
        return layout

    def find(self, model: Model, u: Iterable[Array], x: Array) -> list[StoredCall | None]:
        """Return the admitted model's stored call for each row of `u` and `x`, or None where there is none.

        A call with the same x and u is preferred. Any call with the same x also serves, if a stored column is a
        continuous input. The last resort is a call with the same u whose x differs by rounding alone. A failed call
        counts as absent if the model says that it would not fail again, as after a time limit was raised.
        """
        x = self._stored_columns_of(x)
        draws = list(map(key_of, rows_as_bytes(u)))
        keys = list(map(key_of, rows_as_bytes(x)))
        calls_by_key = self.store.find(model.name, keys)
        unmatched_draws = [draw for key, draw in zip(keys, draws) if key not in calls_by_key]
        calls_by_draw = self.store.find_by_draw(model.name, unmatched_draws)
        # Discrete inputs repeat, and every repeat must have its own call in case the model is noisy.
        must_match_draw = not self._row.is_continuous[self._columns].any()
        calls: list[StoredCall | None] = []
        for key, draw, point in zip(keys, draws, x):
            calls_at_x = calls_by_key.get(key, {})
            call = calls_at_x.get(draw)
            if call is None and not must_match_draw:
                call = next(iter(calls_at_x.values()), None)
            if call is None:
                call = _same_but_for_rounding(calls_by_draw.get(draw, ()), point, x)
            if call is None or (call.error and model.would_repeat(call.error) is False):
                calls.append(None)
            else:
                calls.append(call._replace(value=self._from_stored(model, call.value)))
        return calls

    def ask_for(self, model: Model, u: Array, x: Array) -> list[Request]:
        """Return the request for each row of `u` and `x`. Those that the store has not handed out yet are added."""
        seen = self._row.seen_by(model)
        by_draw = not self._row.is_continuous[seen].any()
        return self.requests.find_or_add(self._row.labels_seen_by(model), u, x[:, seen], by_draw=by_draw)

    def rows_for(self, model: Model, requests: Sequence[Request]) -> Array:
        """Return the whole row x of each request, with medians in the columns that the model does not see."""
        labels = self._row.labels_seen_by(model)
        for request in requests:
            if set(request.labels) != set(labels):
                unmatched = ", ".join(sorted({*request.labels} ^ {*labels})[:3])
                raise InputError(f"Call {request.id} was handed out for other inputs ({unmatched}). Undo that change.")
        rows = np.tile(self._row.medians, (len(requests), 1))
        seen_values = np.reshape([in_order(request, labels) for request in requests], (-1, len(labels)))
        rows[:, self._row.seen_by(model)] = seen_values
        return rows

    def told(self, model: Model, requests: Sequence[Request]) -> list[StoredCall | None]:
        """Return what the user has told of each request: its result, its mark as failed, or None while it is open."""
        calls: list[StoredCall | None] = [None] * len(requests)
        if self.admit(model) is not None:
            calls = self.find(model, [request.u for request in requests], self.rows_for(model, requests))
        marks = [
            StoredCall(value=np.zeros(0), cost=1, error=request.error) if request.error else None
            for request in requests
        ]
        return [call if call and _has_worked(call) else mark for call, mark in zip(calls, marks)]

    def record(
        self, model: Model, layout: Layout | None, u: Iterable[Array], x: Array, calls: list[StoredCall]
    ) -> None:
        """Store the `calls` that were made at `u` and `x`, whose values are in this `layout`.

        Failed calls are held back until one has worked: before that, the store may become another model's.

        Parameters
        ----------
        model
            The model that was called. If it has no stored calls yet, it is entered into the store.
        layout
            The names and lengths of its outputs, or None if no call has worked yet.
        u, x
            The point in standard normal space, and the whole row, of each call.
        calls
            The outputs, the cost and any error of each call.
        """
        waiting = self._unwritten.setdefault(model.name, [])
        waiting.append((u, x, calls))
        if layout is None or (model.name not in self._layouts and not any(map(_has_worked, calls))):
            return
        # Another process may store the first call at the same time, and then this model must be admitted.
        while model.name not in self._layouts:
            with self.store.writing():
                if not self.store.has_calls(model.name):
                    self._register(model, layout)
                    return self._write(model, layout, waiting)
            self.admit(model)
        difference = layout.difference(self._layouts[model.name])
        if difference:
            raise self._refusal(difference)
        self._write(model, layout, waiting)

    def earlier_calls(self, model: Model, question: str, most_bytes: int) -> Earlier | None:
        """Return the calls that the store held when a question was first asked, or None if there were none.

        `question` is the text that identifies it, and about `most_bytes` of calls are read. Later calls are left out
        so that a rerun starts from the same data.
        """
        last_id = self.store.reach_when_first_asked(question)
        points, values, is_probe = self.store.calls_before(model.name, last_id, most_bytes)
        if not len(points):
            return None
        layout = self.admit(model)
        if layout is None:
            return None
        rows = np.full((len(points), len(self._row.labels)), np.nan)
        rows[:, self._columns] = points
        if model.sees is not None:
            rows[:, [name not in model.sees for name in self._row.names]] = np.nan
        return Earlier(rows, values, layout, is_probe)

    def _register(self, model: Model, layout: Layout) -> None:
        """Enter a model that has no stored calls yet into the store, with its columns and its outputs."""
        labels = self._row.labels_seen_by(model)
        # Only a coarse model, which is a cheap approximation of the real one, keeps its labels under another key.
        if self._labels_key != "labels":
            self.store.describe(self._labels_key, labels)
        elif not self.store.has_calls():
            self.store.start(labels)
        self._match_columns(model, self.store.about(self._labels_key))
        self._note_admitted(model, layout)

    def _note_admitted(self, model: Model, layout: Layout) -> None:
        """Write the model's digests and outputs to the store, and count it as admitted from here on."""
        self.store.describe(f"model {model.name}", entry_of(model.identity(), layout))
        self._layouts[model.name] = layout

    def _write(self, model: Model, layout: Layout, waiting: list[_UnwrittenCalls]) -> None:
        """Write the `waiting` calls, whose values are in this `layout`, to the store, and empty that list."""
        for u, x, calls in waiting:
            stored = [call._replace(value=self._to_stored(model, layout, call.value)) for call in calls]
            self.store.record(model.name, u, self._stored_columns_of(x), stored)
        waiting.clear()

    def _match_columns(self, model: Model, stored: list[str]) -> None:
        """Find the place in a row of each `stored` label, or raise `InputError` if the inputs have changed.

        The places are kept in `_columns`.
        """
        position = {label: i for i, label in enumerate(self._row.labels)}
        stored_labels = set(stored)
        seen = self._row.labels_seen_by(model)
        changes = [f"{label} is gone" for label in stored if label not in position][:3]
        changes += [f"{label} is new to the model" for label in seen if label not in stored_labels][:3]
        if changes:
            raise InputError(
                f"The store {self.store.path} holds the calls of other inputs: {', '.join(changes)}. "
                "Undo the change, or name a new store."
            )
        self._columns = np.array([position[label] for label in stored], np.intp)

    def _compare_identity(self, model: Model, entry: dict[str, Any]) -> None:
        """Refuse the model if its digests differ from those in the store's `entry` on it."""
        # The oldest format of a store has one fingerprint of the whole model. Later ones have a digest of each part.
        if entry.get("fingerprint") not in (None, model.fingerprint()):
            raise self._refusal(f"the {'gradient' if model.is_gradient else 'model'}'s code or settings changed")
        changed = recheck.changed_parts(entry["identity"], model.identity()) if "identity" in entry else []
        if changed:
            raise self._refusal(f"{' and '.join(changed[:4])} changed")

    def _compare_outputs(self, model: Model, layout: Layout | None) -> Layout | None:
        """Refuse an offline model whose outputs are not those of the stored `layout`. No more can be checked of it.

        The result is the layout of the stored calls, or None if none has worked.
        """
        _, values = self.store.telling_calls(model.name, most_bytes=0)
        if not len(values):
            return None
        difference = model.layout.difference(layout) if layout and model.layout else None
        if difference:
            raise self._refusal(difference)
        layout = layout or model.layout
        if layout is None or layout.width != values.shape[1]:
            raise self._refusal("its outputs are not known to be the same")
        return layout

    def _compare_behaviour(self, model: Model, layout: Layout | None) -> Layout | None:
        """Make one or two stored calls again, and refuse the model if it gives other outputs.

        The result is the layout of the stored calls, or None if none has worked. A store of format 1 has no `layout`,
        so there the first repeat supplies it. This may add to `warnings`. It also tries stored failed calls again,
        and deletes them from the store if they now work.
        """
        points, values = self.store.telling_calls(model.name, _RECENT_BYTES)
        if not len(points):
            return None
        if self._is_trusting and layout is not None:
            return layout
        chosen = recheck.most_telling(values)
        layouts = [layout] if layout else []  # the first of these is the one that all must match

        def call_again(point: Array) -> Array:
            outcome = self._call_again(model, point)
            if outcome.crash is not None:
                raise self._refusal(f"a call that once worked now fails: {outcome.errors[0].splitlines()[0]}")
            new_layout = outcome.layout or Layout.unnamed(outcome.values.shape[1])
            layouts.append(new_layout)
            difference = new_layout.difference(layouts[0])
            if difference:
                raise self._refusal(difference)
            value = self._to_stored(model, new_layout, outcome.values[0], layouts[0])
            if len(value) != values.shape[1]:
                raise self._refusal(f"it gives {len(value)} numbers, where it gave {values.shape[1]}")
            return value

        verdict = recheck.compare(call_again, points[chosen], values[chosen], values, model.precision)
        if verdict.column is not None and not self._is_trusting:
            what = "the gradient" if model.is_gradient else layouts[0].labels[verdict.column]
            raise self._refusal(
                f"a stored call was made again, and {what} is {verdict.now:.10g}, not {verdict.then:.10g}"
            )
        if verdict.is_noisy:
            self.warnings.append("The model is noisy, so a change of it within its noise would pass the store's check.")
        recheck.retry_failures(self.store, model, functools.partial(self._call_again, model), points)
        return layouts[0]

    def _call_again(self, model: Model, stored: Array) -> CallResults:
        """Call the model at one `stored` x, and count that as a check."""
        row = self._row.medians.copy()
        count = len(self._columns)
        row[self._columns] = stored[:count]
        self.check_calls += 1
        return self._call(model, np.concatenate([row, stored[count:]])[None])

    def _stored_columns_of(self, x: Array) -> Array:
        """Return the stored columns of `x`: those that the model sees, and any after the row, such as a time."""
        return np.hstack([x[:, self._columns], x[:, len(self._row.labels) :]])

    def _to_stored(self, model: Model, layout: Layout, value: Array, wanted: Layout | None = None) -> Array:
        """Return one call's `value`, which is in this `layout`, as the store keeps it.

        Its outputs are put in the order of `wanted`, which by default is the store's. A gradient keeps only its
        derivatives by the stored inputs.
        """
        if not len(value):
            return value
        value = layout.arrange(value[None], wanted or self._layouts[model.name]).ravel()
        return value.reshape(-1, self._row.size)[:, self._input_columns].ravel() if model.is_gradient else value

    def _from_stored(self, model: Model, value: Array) -> Array:
        """Return a stored value as the model gives it. A gradient gets zeros for the inputs that are not stored."""
        if not model.is_gradient or not len(value):
            return value
        jacobian = np.zeros((self._layouts[model.name].width, self._row.size))
        jacobian[:, self._input_columns] = value.reshape(len(jacobian), -1)
        return jacobian.ravel()

    @property
    def _input_columns(self) -> Indices:
        """The places in a row of the stored columns that are inputs, and not parameters."""
        return self._columns[self._columns < self._row.size]

    def _refusal(self, change: str) -> InputError:
        """Return the error that refuses a model. `change` is a phrase that says how it differs from the stored one."""
        return InputError(
            f"The store {self.store.path} holds the calls of another model: {change}. Undo the change, or name a new "
            "store. If you are sure that the model computes the same, pass trust_store=True (--trust-store)."
        )


def _same_but_for_rounding(
    candidates: Iterable[tuple[Array, StoredCall]], point: Array, batch: Array
) -> StoredCall | None:
    """Return the first of the (x, call) `candidates` whose x differs from `point` by rounding alone, or None.

    The same u gives an x with other last bits on another processor. `batch` holds the x of all the calls that are
    being looked up. The standard deviation of its first rows gives a scale to values that are near 0.
    """
    for stored_x, call in candidates:
        scale = np.abs(point) + batch[:16].std(axis=0)
        if stored_x.shape == point.shape and (np.abs(stored_x - point) <= _ROUNDING * scale).all():
            return call
    return None


def _has_worked(call: StoredCall) -> bool:
    """Return whether a call gave values, even if some of them are NaN."""
    return call.error is None or len(call.value) > 0
