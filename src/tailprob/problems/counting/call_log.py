"""The calls that the runs of one question have made, for its later runs to learn from.

A question is one request of the user's, such as a sweep or an optimisation, and may need many runs.
"""

from typing import NamedTuple

from tailprob.basics.arrays import Array, Mask
from tailprob.models.outputs import Layout
from tailprob.problems.problem import Problem


class LoggedCalls(NamedTuple):
    """A batch of n calls of the model at the same parameter values.

    Attributes
    ----------
    setting : Problem
        The problem with the parameters and the inputs that the calls were made with.
    u : ndarray of shape (n, dim)
        The points, in standard normal space.
    outputs : ndarray of shape (n, outputs)
        What the model returned.
    is_probe : ndarray of shape (n,)
        Whether each point was a probe of the search for failure regions.
    """

    setting: Problem
    u: Array
    outputs: Array
    is_probe: Mask


class EvidenceRegions(NamedTuple):
    """The outcome of a search for the regions of the inputs that explain some evidence.

    Attributes
    ----------
    design_points : ndarray of shape (regions, dim)
        The likeliest point of each region, in standard normal space.
    unlearnt : ndarray
        The design points of those regions that the surrogate has not learnt.
    is_complete : bool
        Whether the search came to its end.
    unreliable_reasons : tuple of str
        Findings of the search that make a result unreliable.
    warnings : tuple of str
        Its other findings.
    """

    design_points: Array
    unlearnt: Array
    is_complete: bool = True
    unreliable_reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class CallLog:
    """The log of one question's calls. It only grows.

    Attributes
    ----------
    entries : list of LoggedCalls
        The batches, in the order in which they were made.
    layout : Layout or None
        The names of the outputs' columns, once a call has worked.
    evidence_regions : dict
        The outcome of each search for the explanations of evidence, so that no search is made twice.
    """

    def __init__(self) -> None:
        self.entries: list[LoggedCalls] = []
        self.layout: Layout | None = None
        self.evidence_regions: dict[str, EvidenceRegions] = {}

    def add(self, calls: LoggedCalls, layout: Layout | None) -> None:
        """Log a batch whose outputs have this layout. One that is empty, or has no such outputs, is ignored."""
        if layout is not None and len(calls.u) and calls.outputs.shape[1] == layout.width:
            self.entries.append(calls)
            self.layout = layout
