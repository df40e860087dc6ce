"""The calls of a coarse model: counted and stored apart, and never a reason for a run to stop."""

import hashlib

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError, TailprobError
from tailprob.models.base import Model
from tailprob.models.calling.dispatch import Dispatcher
from tailprob.models.calling.evaluator import BudgetExhausted, Evaluation, Evaluator
from tailprob.models.error_kinds import headline
from tailprob.models.outputs import Layout
from tailprob.models.storage.ledger import Ledger, RowLayout
from tailprob.models.storage.store import Store
from tailprob.models.storage.store_format import COARSE


class CoarseCalls:
    """Each costs `cost` fine calls, and together they cost `budget` at most. `complaint` is why one gave no number."""

    def __init__(
        self, model: Model, cost: float, budget: int, dispatcher: Dispatcher, store: Store | None, row: RowLayout
    ) -> None:
        self.model, self.cost, self._most = model, cost, int(budget / cost)
        self.calls, self.complaint, self.is_used = 0, "", False
        ledger = None
        if store is not None:
            # A changed coarse model has other calls, and is no reason to refuse the fine one's.
            parts = sorted(model.identity().items()), [row.labels[column] for column in row.seen_by(model)]
            model.name = f"{COARSE} {hashlib.sha256(repr(parts).encode()).hexdigest()[:16]}"
            ledger = Ledger(store, row, dispatcher.call, is_trusting=True, labels_key=f"labels {model.name}")
        self._evaluator = Evaluator(dispatcher, ledger)

    @property
    def remaining(self) -> int:
        return self._most - self.calls

    def outputs(self, u: Array, x: Array, wanted: Layout) -> Array:
        """In the fine model's layout. They are NaN where it gives none, and once its budget is spent."""
        found = self._evaluated(u, x)
        if found is None or found.layout is None:
            return np.full((len(u), wanted.width), np.nan)
        check_outputs(found.layout, wanted)
        values = found.values if wanted.width == 1 else found.layout.arrange(found.values, wanted)
        return np.where(np.isfinite(values), values, np.nan)

    def _evaluated(self, u: Array, x: Array) -> Evaluation | None:
        try:
            if len(u) > self.remaining:
                raise BudgetExhausted
            found = self._evaluator.evaluate(self.model, u, x, strict=False, budget=self.remaining)
        except BudgetExhausted as stop:
            self.calls, self.complaint = self.calls + stop.spent, "its calls came to cost as much as max_calls"
            return None
        except TailprobError as error:
            self.calls, self.complaint = self.calls + len(u), str(error).rstrip(".")
            return None
        self.calls += found.cost
        if (lacks := ~np.isfinite(found.values).all(axis=1) | (found.layout is None)).any():
            self.complaint = headline(found.reason(int(lacks.argmax())) or "it returned infinity")
        return found


def check_outputs(coarse: Layout, fine: Layout) -> None:
    is_one_number = coarse.width == fine.width == 1 and not (coarse.is_named and fine.is_named)
    if not is_one_number and (difference := coarse.difference(fine)):
        difference = difference.replace("where it had", "where the fine one's has")
        raise InputError(f"The coarse model must give the fine model's outputs, but {difference}.")
