"""Reads the user's own runs from a store, and accounts for those that could not be used.

Own runs are calls of the model that the user made at points of their own choice, and told to the store. They may
train a surrogate.

The *store* is the database of the model's calls. A *question* is one request of the user's, such as an estimate or a
sweep. The argument `model` is that question's counted model, which holds its problem, its budget and its store.
"""

from typing import NamedTuple

import numpy as np

from tailprob.models.storage import own_runs
from tailprob.models.storage.ledger import Earlier
from tailprob.problems.counting.counted import CountedModel
from tailprob.problems.counting.stored import question_digest

# A table with six digits may have rounded a value by this share of it.
ROUNDING = 1e-5
# The warnings of `OwnRuns.omissions` begin with these words.
_OMISSION_PREFIXES = ("Your own runs were not used", "Of your own", "Runs of your own")


class OwnRuns(NamedTuple):
    """The user's own runs, as one question finds them.

    Attributes
    ----------
    runs : Earlier or None
        The rows and outputs of the runs whose columns name the model's outputs.
    told : int
        The number of runs that the store held when the question was first asked.
    late : int
        The number that were told after that.
    lacks_outputs : bool
        Whether no run's columns name the model's outputs.
    usable : int
        The number that the question could use.
    """

    runs: Earlier | None
    told: int
    late: int
    lacks_outputs: bool = False
    usable: int = 0

    @staticmethod
    def contradiction(mismatch: float) -> str:
        """Return the warning for runs that were off by `mismatch` times a margin's spread when they were made again."""
        return (
            "Fresh calls contradict your own runs, so those were set aside: where some were made again, a margin "
            f"is off by {mismatch:.2g} times its spread. Are they of another model, or in other units?"
        )

    @staticmethod
    def without_omissions(warnings: tuple[str, ...]) -> tuple[str, ...]:
        """Return the warnings other than those about own runs that were not used."""
        return tuple(warning for warning in warnings if not warning.startswith(_OMISSION_PREFIXES))

    def omissions(self) -> list[str]:
        """Return warnings about the runs that were not used."""
        warnings = []
        if self.lacks_outputs:
            warnings.append("Your own runs were not used, since their columns do not name the model's outputs.")
        elif self.usable < self.told:
            warnings.append(
                f"Of your own {self.told:,} runs, {self.told - self.usable:,} were not used: they are at other "
                "constants, outside the inputs' range or next to another run, or the surrogate has no room for them."
            )
        if self.late:
            warnings.append(
                f"Runs of your own that were told after this question began are not used: {self.late:,}. "
                "A run with a new seed learns from them, and from the calls so far."
            )
        return warnings


def own_runs_for(model: CountedModel, settings: str) -> OwnRuns | None:
    """Return the user's own runs in the model's store, or None if there is no store or it holds none.

    `settings` is a text that tells this question from others. Only the runs told before it was first asked are read, so
    that a resumed run starts from the same ones. This may cost one call, to learn the model's outputs.
    """
    problem = model.problem
    # The ledger reads and writes the store for this run, and is None without a store.
    ledger = model.evaluator.ledger
    if ledger is None:
        return None
    store = ledger.store
    ledger.has_offered_own_runs = True
    # This marks how far the stored runs went when the question was first asked.
    reach = store.reach_when_first_asked(question_digest(model, settings), "own_runs")
    told = own_runs.count(store, reach)
    total = own_runs.count(store)
    if not total:
        return None
    account = OwnRuns(runs=None, told=told, late=total - told)
    if not told or model.remaining < 1:
        return account

    if problem.model.layout is None and problem.model not in model.evaluator.shapes:
        model.margins(np.zeros((1, model.dim)))  # Only a call shows what the outputs are.
    layout = problem.model.layout or model.evaluator.shapes.get(problem.model, [None])[0]
    if layout is None:
        return account
    # A layout names the outputs. If the store holds calls of this model, theirs is taken.
    layout = ledger.admit(problem.model) or layout
    labels = problem.row_layout().labels
    arranged = [own_runs.arranged(block, labels, layout) for block in own_runs.blocks(store, reach)]
    readable = [block for block in arranged if block]
    if not readable:
        return account._replace(lacks_outputs=True)
    rows, outputs = map(np.vstack, zip(*readable))
    return account._replace(runs=Earlier(rows, outputs, layout, is_probe=np.zeros(len(rows), bool)))
