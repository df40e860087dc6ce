"""The runs that the user made before, and the account of those that could not be used."""

from typing import NamedTuple

import numpy as np

from tailprob.models.storage import own_runs
from tailprob.models.storage.ledger import Earlier
from tailprob.problems.counting.counted import CountedModel
from tailprob.problems.counting.stored import question

ROUNDING = 1e-5  # of a value, by which a table with six digits may have rounded it
_OMISSIONS = ("Your own runs were not used", "Of your own", "Runs of your own")


class OwnRuns(NamedTuple):
    """Of the `told` runs, those whose columns name the model's outputs; so many of them are `usable` in this question.

    `late` ones were told after the question was first asked.
    """

    runs: Earlier | None
    told: int
    late: int
    lacks_outputs: bool = False
    usable: int = 0

    @staticmethod
    def contradiction(mismatch: float) -> str:
        """The warning for runs that were off by this share of their spread when they were made again."""
        return (
            "Fresh calls contradict your own runs, so those were set aside: where some were made again, a margin "
            f"is off by {mismatch:.2g} times its spread. Are they of another model, or in other units?"
        )

    @staticmethod
    def without_omissions(warnings: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(warning for warning in warnings if not warning.startswith(_OMISSIONS))

    def omissions(self) -> list[str]:
        """Warnings of the runs that were not used."""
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
    """A run that is resumed starts from the same ones. None if the store holds none."""
    problem, ledger = model.problem, model.evaluator.ledger
    if ledger is None:
        return None
    store, ledger.has_offered_own_runs = ledger.store, True
    reach = store.reach_when_first_asked(question(model, settings), "own_runs")
    told, whole = own_runs.count(store, reach), own_runs.count(store)
    if not whole:
        return None
    unused = OwnRuns(None, told, whole - told)
    if not told or model.remaining < 1:
        return unused
    if problem.model.layout is None and problem.model not in model.evaluator.shapes:
        model.margins(np.zeros((1, model.dim)))  # only a call shows what the outputs are
    if (layout := problem.model.layout or model.evaluator.shapes.get(problem.model, [None])[0]) is None:
        return unused
    layout, row = ledger.admit(problem.model) or layout, problem.row_layout()
    parts = [part for block in own_runs.blocks(store, reach) if (part := own_runs.arranged(block, row.labels, layout))]
    if not parts:
        return unused._replace(lacks_outputs=True)
    rows, outputs = map(np.vstack, zip(*parts))
    return unused._replace(runs=Earlier(rows, outputs, layout, np.zeros(len(rows), bool)))
