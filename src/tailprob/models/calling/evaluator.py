"""One batch of a model's calls: read from the store where it has them, and otherwise run and recorded.

Each call has a point `u` in standard normal space, and a row `x` with the same point in the user's units. Costs and
budgets count calls of the model. A store is the file that keeps finished calls, and a ledger reads and writes it
for one run. A layout gives the names and lengths of a model's outputs.

A batch is cut into pieces, each of which is one task for a worker. A piece has crashed if the model raised an
exception for it, and its rows then get a second try, one by one. A strict batch ends at its first call that gives
nothing. An offline model is run elsewhere by the user: its calls are handed out, and stay open until the user has
told their results.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tailprob.basics.arrays import Array, Indices
from tailprob.errors import ModelError
from tailprob.models.base import CallResults, Model
from tailprob.models.calling.chunks import Cutter, even_pieces
from tailprob.models.calling.dispatch import Dispatcher
from tailprob.models.outputs import Layout
from tailprob.models.storage.ledger import Ledger
from tailprob.models.storage.requests import Waiting
from tailprob.models.storage.store import StoredCall


class BudgetExhausted(Exception):
    """The next batch would pass max_calls. Methods plan around this, and users never see it.

    `spent` is the number of calls that the interrupted batch had already made.
    """

    def __init__(self, spent: int = 0) -> None:
        self.spent = spent


@dataclass
class Evaluation:
    """The outputs of a batch of n calls.

    Attributes
    ----------
    values
        The outputs, with shape (n, columns). They are NaN for a call that gave nothing.
    layout
        The names and lengths of the outputs, or None until a call has worked.
    cost
        The number of calls that the batch counts as, second tries included.
    errors
        The reason for each call that gave nothing, by its row.
    crash
        The first exception that the model raised for a single row, if any.
    """

    values: Array
    layout: Layout | None = None
    cost: int = 0
    errors: dict[int, str] = field(default_factory=dict)
    crash: BaseException | None = None

    def reason(self, row: int) -> str | None:
        """Return why the call in this row lacks some or all of its numbers, or None if it has them all."""
        if row in self.errors or not np.isnan(self.values[row]).any():
            return self.errors.get(row)
        if self.layout is None or self.layout.width == 1 or self.layout.width != self.values.shape[1]:
            return "it returned NaN"
        names = [self.layout.labels[column] for column in np.flatnonzero(np.isnan(self.values[row]))]
        ellipsis = ", ..." if len(names) > 4 else ""
        return f"it returned NaN for {', '.join(names[:4])}{ellipsis}"


class Evaluator:
    """Evaluates the batches of one run.

    Attributes
    ----------
    dispatcher
        Where the calls run. By default that is this process.
    ledger
        The run's access to its store of calls, or None without a store.
    cutter
        What cuts a batch into tasks.
    shapes
        For each model that has worked, its layout and the number of columns of its values.
    warnings
        The models' warnings, as the keys of a dict so that each is kept once and in order.
    """

    def __init__(self, dispatcher: Dispatcher | None = None, ledger: Ledger | None = None) -> None:
        self.dispatcher = dispatcher or Dispatcher()
        self.ledger = ledger
        self.cutter = Cutter(self.dispatcher.workers, is_saving=ledger is not None)
        self.shapes: dict[Model, tuple[Layout, int]] = {}
        self.warnings: dict[str, None] = {}
        self.model_seconds = 0.0  # This only serves a hint on the display.
        self._prefetched: list[tuple[Model, Array, Evaluation]] = []

    @contextlib.contextmanager
    def ahead(
        self, model: Model, parts: list[tuple[Array, Array]], budget: int, charge: Callable[[int], None]
    ) -> Iterator[None]:
        """Make the calls of several batches at once, so that `evaluate` has each ready within this context.

        Parameters
        ----------
        model
            The model to call.
        parts
            The points u and the rows x of each batch. A batch has its usual cost when `evaluate` is asked for it.
        budget
            The most that all the batches may cost, with their second tries.
        charge
            Is called once as the context ends, with the cost of second tries and of the batches that were never asked
            for.
        """
        u, x = map(np.vstack, zip(*parts))
        combined = self.evaluate(model, u, x, strict=False, budget=budget)
        start = 0
        for _, batch_x in parts:
            rows = range(start, start + len(batch_x))
            errors = {row - start: combined.errors[row] for row in rows if row in combined.errors}
            crash = combined.crash if errors else None
            evaluation = Evaluation(
                combined.values[rows], combined.layout, cost=len(batch_x), errors=errors, crash=crash
            )
            self._prefetched.append((model, batch_x, evaluation))
            start = rows.stop
        try:
            yield
        finally:
            unasked_cost = sum(evaluation.cost for _, _, evaluation in self._prefetched)
            self._prefetched = []
            charge(combined.cost - len(x) + unasked_cost)

    def evaluate(
        self, model: Model, u: Array, x: Array, *, strict: bool, budget: int, is_trial: bool = False
    ) -> Evaluation:
        """Return the model's outputs for a batch.

        Parameters
        ----------
        model
            The model to call.
        u
            The points in standard normal space, with shape (n, dim). They tell apart calls at the same x.
        x
            The rows that the model gets, with shape (n, columns).
        strict
            Whether the batch ends at its first call that gives nothing.
        budget
            The most that a batch which is not strict may cost, with its second tries.
        is_trial
            Whether this is a first test of a model that has not worked yet.

        Raises
        ------
        BudgetExhausted
            If the second tries after a crash would pass the budget.
        ModelError
            If a strict or trial batch crashes although each of its points works alone.
        Waiting
            If the model is offline, and some of the calls have not been told yet.
        """
        for position, (prefetched_model, prefetched_x, evaluation) in enumerate(self._prefetched):
            if prefetched_model is model and np.array_equal(prefetched_x, x):
                del self._prefetched[position]
                return evaluation
        x = model.as_seen(x)
        batch = _BatchEvaluation(self, model, u, x, strict)
        missing = batch.replay()
        if model.is_offline:
            return batch.collect_told(missing)
        has_replayed = len(missing) < len(x)
        pieces = self.cutter.cut(model, x[missing] if has_replayed else x, is_proven=has_replayed)
        start = time.perf_counter()
        crashes = batch.run(missing, pieces)
        if crashes and not strict and self.cutter.follows_workers(model):
            # The cost may not depend on the workers, so the crash counts as one worker would have seen it.
            _, first_crash = crashes[0]
            crashes = [(missing, first_crash)]
        batch.retry_singly(crashes, budget, is_trial)
        self.model_seconds += time.perf_counter() - start
        return batch.result


class _BatchEvaluation:
    """One batch while it is evaluated. Its `result` fills up from the store and from the workers.

    `evaluator` is the run's `Evaluator`, whose `shapes`, `warnings` and `cutter` are updated on the way. The `model` is
    called at the rows `x`, whose points in standard normal space are `u`. If `strict`, the batch ends at its first call
    that gives nothing.
    """

    def __init__(self, evaluator: Evaluator, model: Model, u: Array, x: Array, strict: bool) -> None:
        self.evaluator = evaluator
        self.ledger = evaluator.ledger
        self.model = model
        self.u = u
        self.x = x
        self.strict = strict
        layout, width = evaluator.shapes.get(model, (None, 0))
        self.result = Evaluation(np.full((len(x), width), np.nan), layout)
        self._layout_error: ModelError | None = None

    def replay(self) -> Indices:
        """Put the calls that the store has into `result`, and return the numbers of the rows that are still missing.

        In a strict batch, a stored call that gave nothing counts as missing, so that it is made again.
        """
        # The ledger checks that this model made the stored calls, and gives their layout, or None if there are none.
        layout = self.ledger.admit(self.model) if self.ledger else None
        if self.ledger is None or layout is None:
            return np.arange(len(self.x))
        missing = np.ones(len(self.x), bool)
        for row, call in enumerate(self.ledger.find(self.model, self.u, self.x)):
            if call is None or (call.error and not len(call.value) and self.strict):
                continue
            missing[row] = False
            self._take_stored(row, call, layout)
        return np.flatnonzero(missing)

    def collect_told(self, rows: Indices) -> Evaluation:
        """Fill in these rows of an offline model from what the user has told, and return the result.

        Calls that have not been handed out yet are added to the store. While any is open, this raises `Waiting`.
        """
        assert self.ledger is not None
        requests = self.ledger.ask_for(self.model, self.u[rows], self.x[rows]) if len(rows) else []
        calls = self.ledger.told(self.model, requests)
        waiting = {request.id: request for request, call in zip(requests, calls) if call is None}
        if waiting:
            raise Waiting([waiting[number] for number in sorted(waiting)])
        for row, call in zip(rows.tolist(), calls):
            assert call is not None
            self._take_stored(row, call, self.ledger.admit(self.model))
        return self.result

    def _take_stored(self, row: int, call: StoredCall, layout: Layout | None) -> None:
        """Put a stored call into this row of the result, at the cost that it had when it was made.

        `layout` is that of the store's outputs, or None if no stored call has worked. A cost above 1 shows that the
        call's piece had crashed, and the cutter is told so, as it was when the call was made.
        """
        self.result.cost += call.cost
        if call.error and not len(call.value):
            self.result.errors[row] = call.error
        elif layout is not None:
            self._fill(row, call.value[None], layout)
        if call.cost > 1:
            self.evaluator.cutter.note_crash(self.model)

    def run(self, rows: Indices, pieces: list[slice], *, cost: int = 1) -> list[tuple[Indices, CallResults]]:
        """Call the model for these rows, and return the rows and results of each piece of several rows that crashed.

        `pieces` are slices of `rows`, and `cost` is what the store notes as the cost of each call. The outcome of
        every other piece goes into `result` and the store, and all calls add to `result.cost`.
        """
        crashes: list[tuple[Indices, CallResults]] = []

        def is_wanted() -> bool:
            return self._layout_error is None and not (self.strict and (crashes or self.result.errors))

        is_whole = len(rows) == len(self.x)
        x = self.x if is_whole else self.x[rows]
        with contextlib.closing(self.evaluator.dispatcher.run(self.model, x, pieces, is_wanted)) as outcomes:
            for piece, outcome in outcomes:
                self.result.cost += piece.stop - piece.start
                if outcome.crash is not None and piece.stop - piece.start > 1:
                    crashes.append((rows[piece], outcome))
                else:
                    self._accept(rows[piece], piece if is_whole else rows[piece], outcome, cost)
                if not self.ledger and not is_wanted():  # with a store, calls under way are worth the wait
                    break
        if self._layout_error is not None:
            raise self._layout_error
        return sorted(crashes, key=lambda crash: crash[0][0])

    def retry_singly(self, crashes: list[tuple[Indices, CallResults]], budget: int, is_trial: bool) -> None:
        """Call the rows of each crashed piece one by one, to find the bad ones. Each then has cost two calls.

        `crashes` holds the row numbers and the results of each such piece. If the batch is not strict and the
        second tries would take its cost past `budget`, this raises `BudgetExhausted`. If it is strict or
        `is_trial`, and no call fails alone, this raises `ModelError`, since the model then cannot take a batch.
        """
        for rows, outcome in crashes:
            self.evaluator.cutter.note_crash(self.model)
            if not self.strict and self.result.cost + len(rows) > budget:
                raise BudgetExhausted(self.result.cost)
            self.run(rows, even_pieces(stop=len(rows), rows=1), cost=2)
            if (self.strict or is_trial) and not self.result.errors:
                raise ModelError(
                    f"The model failed on a batch, but on none of its points alone: {outcome.errors[0]}. "
                    f"{self.model.crash_hint}",
                    self.x[rows[0]],
                ) from outcome.crash
            if self.strict:
                break

    def _accept(self, rows: Indices, place: Indices | slice, outcome: CallResults, cost: int) -> None:
        """Put the `outcome` of one piece into the batch's result, and record it in the store at `cost` for each call.

        `rows` are the piece's row numbers in the batch. `place` picks the same rows, and is a slice where it can
        be, since that is faster. If the outputs' names or lengths differ from those of earlier calls, nothing is
        kept, and `_layout_error` is set for `run` to raise.
        """
        result = self.result
        values = outcome.values
        errors = outcome.errors
        self.evaluator.warnings |= dict.fromkeys(outcome.warnings)
        if outcome.crash is None:
            layout = outcome.layout or Layout.unnamed(values.shape[1])
            difference = None
            if result.layout is not None and result.layout != layout:
                difference = layout.difference(result.layout)
            if difference:
                self._layout_error = ModelError(
                    f"The model's outputs changed between calls: {difference}. Every call must give the same "
                    "outputs; fill a missing value with NaN.",
                    self.x[rows[0]],
                )
                return
            self._fill(place, values, layout)
            if math.isnan(values.min(initial=0)):
                # A single output may span several columns, as its gradient does. One NaN then spoils it.
                gave_nothing = np.isnan(values).any(axis=1) if layout.width == 1 else np.isnan(values).all(axis=1)
                errors = dict.fromkeys(np.flatnonzero(gave_nothing).tolist(), "it returned NaN") | errors
        result.errors |= {int(rows[i]): reason for i, reason in errors.items()}
        result.crash = result.crash or outcome.crash
        if self.ledger:
            calls = []
            for row in rows.tolist():
                value = np.zeros(0) if row in result.errors else result.values[row]
                calls.append(StoredCall(value, cost, result.reason(row)))
            self.ledger.record(self.model, result.layout, self.u[rows], self.x[rows], calls)

    def _fill(self, place: int | Indices | slice, values: Array, layout: Layout) -> None:
        """Write values into the result's rows at `place`. A model's first values fix its layout for the run."""
        result = self.result
        if result.layout is None:
            self.evaluator.shapes[self.model] = layout, values.shape[1]
            result.layout = layout
            result.values = np.full((len(self.x), values.shape[1]), np.nan)
        result.values[place] = layout.arrange(values, result.layout)
