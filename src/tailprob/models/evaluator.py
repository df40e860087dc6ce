"""One batch of calls: replayed from the store where it can be, dispatched and recorded otherwise."""

import contextlib
import math
from dataclasses import dataclass, field

import numpy as np

from tailprob.arrays import Array, Indices
from tailprob.errors import ModelError
from tailprob.models.base import Model, Outcome, even_pieces
from tailprob.models.dispatch import Dispatcher
from tailprob.models.store import Store, StoredCall, keys_of


class BudgetExhausted(Exception):
    """The next batch would pass max_calls. Methods plan around it; users never see it."""

    def __init__(self, spent: int = 0) -> None:
        self.spent = spent


@dataclass
class Evaluation:
    values: Array
    cost: int = 0
    errors: dict[int, str] = field(default_factory=dict)
    crash: BaseException | None = None


@dataclass(frozen=True)
class Evaluator:
    dispatcher: Dispatcher = field(default_factory=Dispatcher)
    store: Store | None = None

    def evaluate(self, model: Model, u: Array, x: Array, *, strict: bool, budget: int) -> Evaluation:
        """`u` identifies the calls. A strict batch ends at its first failed call."""
        batch = _Batch(self, model, u, x, strict)
        missing = batch.replay()
        for rows, outcome in batch.run(missing, model.pieces(len(missing)), cost=1):
            # A vectorized call crashed as a whole, so its rows are tried one by one to find the bad ones.
            if not strict and batch.result.cost + len(rows) > budget:
                raise BudgetExhausted(batch.result.cost)
            batch.run(rows, even_pieces(len(rows), 1), cost=2)
            if strict and not batch.result.errors:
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
        self.dispatcher, self.store = evaluator.dispatcher, evaluator.store
        self.model, self.x, self.strict = model, x, strict
        self.keys = keys_of(u) if self.store else []
        self.result = Evaluation(np.full((len(x), model.width), np.nan))

    def replay(self) -> Indices:
        """Fill in the stored calls and return the other rows. A strict run tries failed calls again."""
        missing = np.ones(len(self.x), bool)
        found = self.store.find(self.model.name, self.keys) if self.store else {}
        for row, call in enumerate(map(found.get, self.keys)):
            if call is not None and not (call.error and self.strict):
                missing[row], self.result.values[row] = False, call.value
                self.result.cost += call.cost
                if call.error:
                    self.result.errors[row] = call.error
        return np.flatnonzero(missing)

    def run(self, rows: Indices, pieces: list[slice], *, cost: int) -> list[tuple[Indices, Outcome]]:
        """Returns the pieces of several rows that crashed."""
        crashes: list[tuple[Indices, Outcome]] = []

        def is_wanted() -> bool:
            return not (self.strict and (crashes or self.result.errors))

        is_whole = len(rows) == len(self.x)
        x = self.x if is_whole else self.x[rows]
        with contextlib.closing(self.dispatcher.run(self.model, x, pieces, is_wanted)) as outcomes:
            for piece, outcome in outcomes:
                self.result.cost += piece.stop - piece.start
                if outcome.crash is not None and piece.stop - piece.start > 1:
                    crashes.append((rows[piece], outcome))
                elif is_whole and not self.store and not math.isnan(outcome.values.min()):
                    self.result.values[piece] = outcome.values  # the usual case, which cheap models feel
                else:
                    self._accept(rows[piece], outcome, cost)
                if not self.store and not is_wanted():  # with a store, calls under way are worth the wait
                    break
        return sorted(crashes, key=lambda crash: crash[0][0])

    def _accept(self, rows: Indices, outcome: Outcome, cost: int) -> None:
        values, errors = outcome.values, outcome.errors
        self.result.values[rows] = values
        if (undefined := np.isnan(values)).any():
            errors = dict.fromkeys(np.flatnonzero(undefined.any(axis=1)).tolist(), "it returned NaN") | errors
            self.result.errors |= {int(rows[i]): reason for i, reason in errors.items()}
            self.result.crash = self.result.crash or outcome.crash
        if self.store:
            calls = [StoredCall(value, cost, errors.get(i)) for i, value in enumerate(values)]
            self.store.record(self.model.name, [self.keys[row] for row in rows], self.x[rows], calls)
