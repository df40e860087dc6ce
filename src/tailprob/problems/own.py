"""The runs that the user made before, as points in standard space."""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.models import own_runs
from tailprob.models.ledger import Earlier
from tailprob.problems.counted import CountedModel
from tailprob.problems.stored import in_standard_space, question

_SIX_DIGITS = 1e-5  # of a value, by which a table may have rounded it


class OwnRuns(NamedTuple):
    """Those that can be learnt from, out of the `told` ones. `late` ones came after the question was first asked."""

    u: Array
    margins: Array
    told: int
    late: int
    lacks_outputs: bool = False


def own_runs_for(model: CountedModel, settings: str, most: int) -> OwnRuns | None:
    """A run that is resumed starts from the same ones. None if the store holds none."""
    problem, ledger = model.problem, model.evaluator.ledger
    if ledger is None or model.starts_afresh:
        return None
    store, ledger.has_offered_own_runs = ledger.store, True
    reach = store.reach_when_first_asked(question(model, settings), "own_runs")
    told, none = own_runs.count(store, reach), np.zeros((0, model.dim))
    if not (whole := own_runs.count(store)):
        return None
    unused = OwnRuns(none, none, told, whole - told)
    if not told or model.remaining < 1:
        return unused
    if problem.model.layout is None:  # only a call shows what the outputs are
        model.margins(np.zeros((1, model.dim)))
    if (layout := problem.model.layout or model.evaluator.shapes.get(problem.model, [None])[0]) is None:
        return unused
    layout, row = ledger.admit(problem.model) or layout, problem.row_layout()
    parts = [part for block in own_runs.blocks(store, reach) if (part := own_runs.arranged(block, row.labels, layout))]
    if not parts:
        return unused._replace(lacks_outputs=True)
    rows, outputs = map(np.vstack, zip(*parts))
    # Nothing that outlives this run may learn from them before fresh calls have borne them out.
    observer, model.observer = model.observer, None
    try:
        found = in_standard_space(model, Earlier(rows, outputs, layout, np.zeros(len(rows), bool)), most, _SIX_DIGITS)
    finally:
        model.observer = observer
    return unused if found is None else unused._replace(u=found[0], margins=found[1])
