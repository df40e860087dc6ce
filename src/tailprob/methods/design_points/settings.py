"""The settings that all methods which search for design points share."""

from dataclasses import dataclass

from tailprob.basics import checks
from tailprob.methods.base import Method


@dataclass(frozen=True, kw_only=True)
class DesignPointMethod(Method):
    """A method that begins with a search for design points, the likeliest points on the boundary of failure.

    Parameters
    ----------
    max_points : int, default 32
        The most design points that are kept. With 1, there is no search for further points.
    probes : int, default 48
        The number of distant points at which the limit state is read, in each round of the search for further points.
    tolerance : float, default 1e-4
        The distance, in standard deviations, within which a local search has converged.
    max_iterations : int, default 100
        The most steps of one local search.
    """

    max_points: int = 32
    probes: int = 48
    tolerance: float = 1e-4
    max_iterations: int = 100

    def __post_init__(self) -> None:
        checks.counts(self, max_points=1, probes=2, max_iterations=1)
        checks.positive("tolerance", self.tolerance)
