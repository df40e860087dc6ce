"""One run's use of a store: which calls are this model's, and where their columns belong."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask
from tailprob.errors import InputError
from tailprob.models.base import CallResults, Model
from tailprob.models.error_kinds import kind_of
from tailprob.models.outputs import Layout
from tailprob.models.storage import recheck
from tailprob.models.storage.requests import Request, Requests, in_order
from tailprob.models.storage.store import Store, StoredCall, entry_of, layout_in, rows_as_bytes
from tailprob.models.storage.store_format import key_of

_RECENT = 2**22  # bytes of the latest calls, among which the one to make again is picked
_MOST_KINDS = 20  # of error, of which one call each is made again


@dataclass(frozen=True)
class RowLayout:
    """The columns that every model of a problem is given: the `size` inputs, and then the parameters."""

    labels: Sequence[str]
    names: Sequence[str]  # the input or parameter that each column belongs to
    is_continuous: Mask
    medians: Array
    size: int

    def seen_by(self, model: Model) -> list[int]:
        return [column for column, name in enumerate(self.names) if model.sees is None or name in model.sees]


class Earlier(NamedTuple):
    """The rows and outputs of other runs' calls."""

    rows: Array
    outputs: Array
    layout: Layout
    is_probe: Mask


class Ledger:
    """A model's calls are replayed, or added to, only after it has proved to be the model that made them.

    A store belongs to the first model that finishes a call, so a broken one does not spoil it.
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
        self._labels_key = labels_key  # a coarse model has its own, since it may see other inputs
        self.store, self._row, self._call, self._is_trusting = store, row, call, is_trusting
        self.check_calls, self.requests = 0, Requests(store)
        self.has_offered_own_runs = False
        self.warnings: list[str] = []
        self._layouts: dict[str, Layout] = {}  # of the models that have been admitted
        self._columns: Indices = np.zeros(0, np.intp)
        self._unwritten: dict[str, list[tuple[Iterable[Array], Array, list[StoredCall]]]] = {}

    def admit(self, model: Model) -> Layout | None:
        """The layout of this model's stored calls, or None if there are none. Another model is refused."""
        if model.name not in self._layouts and (entry := self.store.about(f"model {model.name}")) is not None:
            self._match_columns(model, self.store.about(self._labels_key))
            if not self._is_trusting:
                self._compare_identity(model, entry)
            compare = self._compare_outputs if model.is_offline else self._compare_behaviour
            if (layout := compare(model, layout_in(entry))) is not None:
                self.store.describe(f"model {model.name}", entry_of(model.identity(), layout))
                self._layouts[model.name] = layout
        return self._layouts.get(model.name)

    def find(self, model: Model, u: Iterable[Array], x: Array) -> list[StoredCall | None]:
        """The stored call for each row, of a model that has been admitted."""
        x, draws = self._kept(x), list(map(key_of, rows_as_bytes(u)))
        keys, calls = list(map(key_of, rows_as_bytes(x))), list[StoredCall | None]()
        found = self.store.find(model.name, keys)
        drawn = self.store.find_by_draw(model.name, [draw for key, draw in zip(keys, draws) if key not in found])
        # Discrete inputs repeat, and every repeat must have its own call in case the model is noisy.
        is_own_draw_needed = not self._row.is_continuous[self._columns].any()
        for key, draw, point in zip(keys, draws, x):
            by_draw = found.get(key, {})
            call = by_draw.get(draw) or (None if is_own_draw_needed else next(iter(by_draw.values()), None))
            call = call or next((own for at, own in drawn.get(draw, ()) if _differs_by_rounding(at, point, x)), None)
            if call is not None and call.error and model.would_repeat(call.error) is False:
                call = None
            calls.append(call and call._replace(value=self._from_stored(model, call.value)))
        return calls

    def ask_for(self, model: Model, u: Array, x: Array) -> list[Request]:
        """The request for each row. Those that the store has not handed out yet are added."""
        seen = self._row.seen_by(model)
        labels, by_draw = [self._row.labels[i] for i in seen], not self._row.is_continuous[seen].any()
        return self.requests.of(labels, u, x[:, seen], by_draw=by_draw)

    def rows_for(self, model: Model, requests: Sequence[Request]) -> Array:
        """What the model is given for each."""
        seen, rows = self._row.seen_by(model), np.tile(self._row.medians, (len(requests), 1))
        labels = [self._row.labels[i] for i in seen]
        for request in (request for request in requests if set(request.labels) != set(labels)):
            odd = ", ".join(sorted({*request.labels} ^ {*labels})[:3])
            raise InputError(f"Call {request.id} was handed out for other inputs ({odd}). Undo that change.")
        rows[:, seen] = np.reshape([in_order(request, labels) for request in requests], (-1, len(seen)))
        return rows

    def told(self, model: Model, requests: Sequence[Request]) -> list[StoredCall | None]:
        """The result of each, its mark as failed, or None while it is open."""
        calls: list[StoredCall | None] = [None] * len(requests)
        if self.admit(model) is not None:
            calls = self.find(model, [request.u for request in requests], self.rows_for(model, requests))
        marks = [(request.error and StoredCall(np.zeros(0), 1, request.error)) or None for request in requests]
        return [call if call and _has_worked(call) else mark for call, mark in zip(calls, marks)]

    def record(
        self, model: Model, layout: Layout | None, u: Iterable[Array], x: Array, calls: list[StoredCall]
    ) -> None:
        """Failed calls wait until one has worked: before that, the store may become another model's."""
        waiting = self._unwritten.setdefault(model.name, [])
        waiting.append((u, x, calls))
        if layout is None or (model.name not in self._layouts and not any(map(_has_worked, calls))):
            return
        while model.name not in self._layouts:
            with self.store.writing():
                if not self.store.has_calls(model.name):
                    self._found(model, layout)
                    return self._write(model, layout, waiting)
            self.admit(model)
        if difference := layout.difference(self._layouts[model.name]):
            raise self._refusal(difference)
        self._write(model, layout, waiting)

    def earlier_calls(self, model: Model, question: str, most_bytes: int) -> Earlier | None:
        """Those that the store held when this question was first asked. Unseen columns are NaN."""
        reach = self.store.reach_when_first_asked(question)
        points, values, is_probe = self.store.calls_before(model.name, reach, most_bytes)
        if not len(points) or (layout := self.admit(model)) is None:
            return None
        rows = np.full((len(points), len(self._row.labels)), np.nan)
        rows[:, self._columns] = points
        if model.sees is not None:
            rows[:, [name not in model.sees for name in self._row.names]] = np.nan
        return Earlier(rows, values, layout, is_probe)

    def _found(self, model: Model, layout: Layout) -> None:
        labels = [self._row.labels[column] for column in self._row.seen_by(model)]
        if self._labels_key != "labels":
            self.store.describe(self._labels_key, labels)
        elif not self.store.has_calls():
            self.store.start(labels)
        self._match_columns(model, self.store.about(self._labels_key))
        self.store.describe(f"model {model.name}", entry_of(model.identity(), layout))
        self._layouts[model.name] = layout

    def _write(
        self, model: Model, layout: Layout, waiting: list[tuple[Iterable[Array], Array, list[StoredCall]]]
    ) -> None:
        for u, x, calls in waiting:
            stored = [call._replace(value=self._to_stored(model, layout, call.value)) for call in calls]
            self.store.record(model.name, u, self._kept(x), stored)
        waiting.clear()

    def _match_columns(self, model: Model, stored: list[str]) -> None:
        row, position, known = self._row, {label: i for i, label in enumerate(self._row.labels)}, set(stored)
        seen = [row.labels[column] for column in row.seen_by(model)]
        changes = [f"{label} is gone" for label in stored if label not in position][:3]
        changes += [f"{label} is new to the model" for label in seen if label not in known][:3]
        if changes:
            raise InputError(
                f"The store {self.store.path} holds the calls of other inputs: {', '.join(changes)}. "
                "Undo the change, or name a new store."
            )
        self._columns = np.array([position[label] for label in stored], np.intp)

    def _compare_identity(self, model: Model, entry: dict[str, Any]) -> None:
        if entry.get("fingerprint") not in (None, model.fingerprint()):
            raise self._refusal(f"the {'gradient' if model.is_gradient else 'model'}'s code or settings changed")
        if "identity" in entry and (changed := recheck.changed_parts(entry["identity"], model.identity())):
            raise self._refusal(f"{' and '.join(changed[:4])} changed")

    def _compare_outputs(self, model: Model, layout: Layout | None) -> Layout | None:
        """All that can be checked of a model that runs elsewhere."""
        if not len(values := self.store.telling_calls(model.name, 0)[1]):
            return None
        if layout and model.layout and (difference := model.layout.difference(layout)):
            raise self._refusal(difference)
        if (layout := layout or model.layout) is None or layout.width != values.shape[1]:
            raise self._refusal("its outputs are not known to be the same")
        return layout

    def _compare_behaviour(self, model: Model, layout: Layout | None) -> Layout | None:
        points, values = self.store.telling_calls(model.name, _RECENT)
        if not len(points) or (self._is_trusting and layout is not None):
            return layout if len(points) else None
        chosen = recheck.most_telling(values)
        layouts = [layout] if layout else []

        def call_again(point: Array) -> Array:
            outcome = self._call_again(model, point)
            if outcome.crash is not None:
                raise self._refusal(f"a call that once worked now fails: {outcome.errors[0].splitlines()[0]}")
            own = outcome.layout or Layout.unnamed(outcome.values.shape[1])
            layouts.append(own)
            if difference := own.difference(layouts[0]):
                raise self._refusal(difference)
            value = self._to_stored(model, own, outcome.values[0], layouts[0])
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
        self._retry_failures(model, points)
        return layouts[0]

    def _retry_failures(self, model: Model, worked: Array) -> None:
        """One call of each kind of error is made again. If it now works, its cause is mended, and all of them are."""
        kinds: dict[str, list[tuple[int, Array, StoredCall]]] = {}
        for failed in self.store.failed_calls(model.name):
            if model.would_repeat(error := failed[2].error or "") is None:
                kinds.setdefault(kind_of(error), []).append(failed)
        ranked, scales = (
            sorted(kinds.values(), key=len, reverse=True),
            np.where(np.ptp(worked, axis=0) > 0, worked.std(axis=0), np.inf),
        )
        for calls in ranked[:_MOST_KINDS]:
            # An outage strikes ordinary points too, and a lasting fault with the same message only unusual ones.
            offsets = np.abs(np.array([point for _, point, _ in calls]) - np.median(worked, axis=0))
            _, point, call = calls[int((offsets / scales).max(axis=1).argmin())]
            outcome = self._call_again(model, point)
            lacking = np.isnan(call.value).sum() if len(call.value) else outcome.values.size
            if outcome.crash is None and np.isnan(outcome.values).sum() < lacking:
                self.store.forget(own for own, _, _ in calls)
        # Where every call has a message of its own, each is its own kind, and is simply made again when it is due.
        self.store.forget(own for calls in ranked[_MOST_KINDS:] for own, _, _ in calls)

    def _call_again(self, model: Model, stored: Array) -> CallResults:
        row, count = self._row.medians.copy(), len(self._columns)
        row[self._columns] = stored[:count]
        self.check_calls += 1
        return self._call(model, np.concatenate([row, stored[count:]])[None])

    def _kept(self, x: Array) -> Array:
        """The columns that the model sees, and any that follow the row, such as a time."""
        return np.hstack([x[:, self._columns], x[:, len(self._row.labels) :]])

    def _to_stored(self, model: Model, layout: Layout, value: Array, wanted: Layout | None = None) -> Array:
        if not len(value):
            return value
        value = layout.arrange(value[None], wanted or self._layouts[model.name]).ravel()
        return value.reshape(-1, self._row.size)[:, self._input_columns].ravel() if model.is_gradient else value

    def _from_stored(self, model: Model, value: Array) -> Array:
        if not model.is_gradient or not len(value):
            return value
        whole = np.zeros((self._layouts[model.name].width, self._row.size))
        whole[:, self._input_columns] = value.reshape(len(whole), -1)
        return whole.ravel()

    @property
    def _input_columns(self) -> Indices:
        return self._columns[self._columns < self._row.size]

    def _refusal(self, change: str) -> InputError:
        return InputError(
            f"The store {self.store.path} holds the calls of another model: {change}. Undo the change, or name a new "
            "store. If you are sure that the model computes the same, pass trust_store=True (--trust-store)."
        )


def _differs_by_rounding(stored: Array, point: Array, batch: Array) -> bool:
    """The same u gives an x with other last bits on another processor."""
    scale = np.abs(point) + batch[:16].std(axis=0)
    return stored.shape == point.shape and bool((np.abs(stored - point) <= 1e-13 * scale).all())


def _has_worked(call: StoredCall) -> bool:
    return call.error is None or len(call.value) > 0
