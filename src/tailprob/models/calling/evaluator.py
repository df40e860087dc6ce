"""One batch of calls: replayed from the store where it can be, dispatched and recorded otherwise."""

import contextlib
import math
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
    """The next batch would pass max_calls. Methods plan around it; users never see it."""

    def __init__(self, spent: int = 0) -> None:
        self.spent = spent


@dataclass
class Evaluation:
    """A call that gave nothing has NaN values and its reason in `errors`. Until one has worked, there is no layout."""

    values: Array
    layout: Layout | None = None
    cost: int = 0
    errors: dict[int, str] = field(default_factory=dict)
    crash: BaseException | None = None

    def reason(self, row: int) -> str | None:
        """Why a call lacks some or all of its numbers."""
        if row in self.errors or not np.isnan(self.values[row]).any():
            return self.errors.get(row)
        if self.layout is None or self.layout.width == 1 or self.layout.width != self.values.shape[1]:
            return "it returned NaN"
        names = [self.layout.labels[column] for column in np.flatnonzero(np.isnan(self.values[row]))]
        return f"it returned NaN for {', '.join(names[:4])}{', ...' * (len(names) > 4)}"


class Evaluator:
    def __init__(self, dispatcher: Dispatcher | None = None, ledger: Ledger | None = None) -> None:
        self.dispatcher, self.ledger = dispatcher or Dispatcher(), ledger
        self.cutter = Cutter(self.dispatcher.workers, is_saving=ledger is not None)
        self.shapes: dict[Model, tuple[Layout, int]] = {}  # each model's layout, and its numbers in a row
        self.warnings: dict[str, None] = {}  # the models' own, each once
        self._ahead: list[tuple[Model, Array, Evaluation]] = []

    @contextlib.contextmanager
    def ahead(
        self, model: Model, parts: list[tuple[Array, Array]], budget: int, charge: Callable[[int], None]
    ) -> Iterator[None]:
        """Call for several batches of u and x at once. Within this block each is then ready, at its usual cost.

        Second tries, and batches that are never asked for, go to `charge` at the end.
        """
        u, x = map(np.vstack, zip(*parts))
        whole, start = self.evaluate(model, u, x, strict=False, budget=budget), 0
        for _, own in parts:
            rows = range(start, start := start + len(own))
            errors = {row - rows.start: whole.errors[row] for row in rows if row in whole.errors}
            part = Evaluation(whole.values[rows], whole.layout, len(own), errors, whole.crash if errors else None)
            self._ahead.append((model, own, part))
        try:
            yield
        finally:
            unasked, self._ahead = sum(part.cost for _, _, part in self._ahead), []
            charge(whole.cost - len(x) + unasked)

    def evaluate(
        self, model: Model, u: Array, x: Array, *, strict: bool, budget: int, is_trial: bool = False
    ) -> Evaluation:
        """`u` tells apart calls at the same x. A strict batch ends at its first call that gives nothing.

        It is refused if only its points alone work, and so is one that `is_trial` of a model that has not worked yet.
        """
        for number, (own_model, own_x, _) in enumerate(self._ahead):
            if own_model is model and np.array_equal(own_x, x):
                return self._ahead.pop(number)[2]
        batch = _Batch(self, model, u, x := model.as_seen(x), strict)
        missing = batch.replay()
        if model.is_offline:
            return batch.collected(missing)
        crashes = batch.run(
            missing,
            self.cutter.cut(model, x if len(missing) == len(x) else x[missing], is_proven=len(missing) < len(x)),
        )
        if crashes and not strict and self.cutter.follows_workers(model):
            crashes = [(missing, crashes[0][1])]  # as one worker would have seen it
        for rows, outcome in crashes:
            # A vectorized call crashed as a whole, so its rows are tried one by one to find the bad ones.
            self.cutter.note_crash(model)
            if not strict and batch.result.cost + len(rows) > budget:
                raise BudgetExhausted(batch.result.cost)
            batch.run(rows, even_pieces(len(rows), 1), cost=2)
            if (strict or is_trial) and not batch.result.errors:
                raise ModelError(
                    f"The model failed on a batch, but on none of its points alone: {outcome.errors[0]}. "
                    f"{model.crash_hint}",
                    x[rows[0]],
                ) from outcome.crash
            if strict:
                break
        return batch.result


class _Batch:
    def __init__(self, evaluator: Evaluator, model: Model, u: Array, x: Array, strict: bool) -> None:
        self.evaluator, self.ledger = evaluator, evaluator.ledger
        self.model, self.u, self.x, self.strict = model, u, x, strict
        layout, width = evaluator.shapes.get(model, (None, 0))
        self.result = Evaluation(np.full((len(x), width), np.nan), layout)
        self._misfit: ModelError | None = None

    def replay(self) -> Indices:
        """Fill in the stored calls and return the other rows. A strict run tries failed calls again."""
        if self.ledger is None or (layout := self.ledger.admit(self.model)) is None:
            return np.arange(len(self.x))
        missing = np.ones(len(self.x), bool)
        for row, call in enumerate(self.ledger.find(self.model, self.u, self.x)):
            if call is None or (call.error and not len(call.value) and self.strict):
                continue
            missing[row] = False
            self._take(row, call, layout)
        return np.flatnonzero(missing)

    def collected(self, rows: Indices) -> Evaluation:
        """With what was told of these rows. While one of them is open, none counts."""
        assert self.ledger is not None
        requests = self.ledger.ask_for(self.model, self.u[rows], self.x[rows]) if len(rows) else []
        calls = self.ledger.told(self.model, requests)
        if waiting := {request.id: request for request, call in zip(requests, calls) if call is None}:
            raise Waiting([waiting[number] for number in sorted(waiting)])
        for row, call in zip(rows.tolist(), calls):
            assert call is not None
            self._take(row, call, self.ledger.admit(self.model))
        return self.result

    def _take(self, row: int, call: StoredCall, layout: Layout | None) -> None:
        self.result.cost += call.cost
        if call.error and not len(call.value):
            self.result.errors[row] = call.error
        elif layout is not None:
            self._fill(row, call.value[None], layout)
        if call.cost > 1:
            self.evaluator.cutter.note_crash(self.model)

    def run(self, rows: Indices, pieces: list[slice], *, cost: int = 1) -> list[tuple[Indices, CallResults]]:
        """Returns the pieces of several rows that crashed."""
        crashes: list[tuple[Indices, CallResults]] = []

        def is_wanted() -> bool:
            return self._misfit is None and not (self.strict and (crashes or self.result.errors))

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
        if self._misfit is not None:
            raise self._misfit
        return sorted(crashes, key=lambda crash: crash[0][0])

    def _accept(self, rows: Indices, place: Indices | slice, outcome: CallResults, cost: int) -> None:
        result, values, errors = self.result, outcome.values, outcome.errors
        self.evaluator.warnings |= dict.fromkeys(outcome.warnings)
        if outcome.crash is None:
            layout = outcome.layout or Layout.unnamed(values.shape[1])
            if result.layout not in (None, layout) and (difference := layout.difference(result.layout or layout)):
                self._misfit = ModelError(
                    f"The model's outputs changed between calls: {difference}. Every call must give the same "
                    "outputs; fill a missing value with NaN.",
                    self.x[rows[0]],
                )
                return
            self._fill(place, values, layout)
            if math.isnan(values.min(initial=0)):
                is_lost = np.isnan(values).any(axis=1) if layout.width == 1 else np.isnan(values).all(axis=1)
                errors = dict.fromkeys(np.flatnonzero(is_lost).tolist(), "it returned NaN") | errors
        result.errors |= {int(rows[i]): reason for i, reason in errors.items()}
        result.crash = result.crash or outcome.crash
        if self.ledger:
            calls = [
                StoredCall(result.values[row, : 0 if row in result.errors else None], cost, result.reason(row))
                for row in rows.tolist()
            ]
            self.ledger.record(self.model, result.layout, self.u[rows], self.x[rows], calls)

    def _fill(self, place: int | Indices | slice, values: Array, layout: Layout) -> None:
        result = self.result
        if result.layout is None:
            self.evaluator.shapes[self.model] = layout, values.shape[1]
            result.layout, result.values = layout, np.full((len(self.x), values.shape[1]), np.nan)
        result.values[place] = layout.arrange(values, result.layout)
