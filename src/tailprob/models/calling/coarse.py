"""The calls of a coarse model: counted and stored apart, and never a reason for a run to stop.

A coarse model is a cheap approximation of the problem's real model, which is called the fine one. A store is the
file that keeps finished calls, and a layout gives the names and lengths of a model's outputs.
"""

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
    """Makes and counts one run's calls of a coarse model.

    Parameters
    ----------
    model
        The coarse model. With a store, its `name` is set to one that holds a digest of the model.
    cost
        The cost of one of its calls, in calls of the fine model.
    budget
        The most that all its calls may cost, in calls of the fine model.
    dispatcher, store
        Where the calls run, and where they are kept, if anywhere.
    row
        The labels and the medians of the columns in a row of inputs and parameters.

    Attributes
    ----------
    calls
        The number of coarse calls so far.
    complaint
        The latest reason why a call gave no number, or "".
    is_used
        Whether the method has made use of the coarse model. The method sets this.
    """

    def __init__(
        self, model: Model, cost: float, budget: int, dispatcher: Dispatcher, store: Store | None, row: RowLayout
    ) -> None:
        self.model = model
        self.cost = cost
        self._most_calls = int(budget / cost)
        self.calls = 0
        self.complaint = ""
        self.is_used = False
        ledger = None
        if store is not None:
            # A changed coarse model has other calls, and is no reason to refuse the fine one's.
            description = (sorted(model.identity().items()), row.labels_seen_by(model))
            digest = hashlib.sha256(repr(description).encode()).hexdigest()
            model.name = f"{COARSE} {digest[:16]}"
            ledger = Ledger(store, row, dispatcher.call, is_trusting=True, labels_key=f"labels {model.name}")
        self._evaluator = Evaluator(dispatcher, ledger)

    @property
    def remaining(self) -> int:
        """The number of coarse calls that the budget still allows."""
        return self._most_calls - self.calls

    def outputs(self, u: Array, x: Array, wanted: Layout) -> Array:
        """Return the coarse outputs in the fine model's layout `wanted`, with shape (n, wanted.width).

        `u` holds the points in standard normal space, and `x` their rows in the user's units. An output is NaN where
        the model gives no finite number, and all are once the budget is spent. This adds to `calls`, and may set
        `complaint`.
        """
        evaluation = self._evaluated(u, x)
        if evaluation is None or evaluation.layout is None:
            return np.full((len(u), wanted.width), np.nan)
        check_outputs(evaluation.layout, wanted)
        values = evaluation.values if wanted.width == 1 else evaluation.layout.arrange(evaluation.values, wanted)
        return np.where(np.isfinite(values), values, np.nan)

    def _evaluated(self, u: Array, x: Array) -> Evaluation | None:
        """Call the model for the points `u` and their rows `x`, add the cost to `calls`, and return the outputs.

        The result is None if the batch would pass the budget or raises an error. In those cases, and if any call
        gives no finite number, `complaint` is set to the reason.
        """
        try:
            if len(u) > self.remaining:
                raise BudgetExhausted
            evaluation = self._evaluator.evaluate(self.model, u, x, strict=False, budget=self.remaining)
        except BudgetExhausted as stop:
            self.calls += stop.spent
            self.complaint = "its calls came to cost as much as max_calls"
            return None
        except TailprobError as error:
            self.calls += len(u)
            self.complaint = str(error).rstrip(".")
            return None
        self.calls += evaluation.cost
        lacks_number = ~np.isfinite(evaluation.values).all(axis=1) | (evaluation.layout is None)
        if lacks_number.any():
            first_row = int(lacks_number.argmax())
            self.complaint = headline(evaluation.reason(first_row) or "it returned infinity")
        return evaluation


def check_outputs(coarse: Layout, fine: Layout) -> None:
    """Raise `InputError` unless the `coarse` and `fine` layouts have the same names and lengths of outputs.

    If each model gives a single number and one of them leaves it unnamed, the names need not agree.
    """
    is_one_number = coarse.width == fine.width == 1 and not (coarse.is_named and fine.is_named)
    difference = coarse.difference(fine)
    if difference and not is_one_number:
        difference = difference.replace("where it had", "where the fine one's has")
        raise InputError(f"The coarse model must give the fine model's outputs, but {difference}.")
