"""The calls that the runs of one question have made, for its later runs to learn from."""

from typing import NamedTuple

from tailprob.basics.arrays import Array, Mask
from tailprob.models.outputs import Layout
from tailprob.problems.problem import Problem


class LoggedCalls(NamedTuple):
    """Calls at the points `u`, with the parameters and the inputs of `setting`."""

    setting: Problem
    u: Array
    outputs: Array
    is_probe: Mask


class EvidenceRegions(NamedTuple):
    """The `design_points` of the regions that explain some evidence, and those that a surrogate has left `unlearnt`.

    The rest is what their search has to say of itself.
    """

    design_points: Array
    unlearnt: Array
    is_complete: bool = True
    unreliable_reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class CallLog:
    """It only grows. `layout` names the outputs, once a call has worked.

    `evidence_regions` has the outcome of each search for the explanations of evidence, so that none is made twice.
    """

    def __init__(self) -> None:
        self.entries: list[LoggedCalls] = []
        self.layout: Layout | None = None
        self.evidence_regions: dict[str, EvidenceRegions] = {}

    def add(self, calls: LoggedCalls, layout: Layout | None) -> None:
        if layout is not None and len(calls.u) and calls.outputs.shape[1] == layout.width:
            self.entries.append(calls)
            self.layout = layout
