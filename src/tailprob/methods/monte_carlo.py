"""Plain Monte Carlo, and importance sampling from a density that the user gives. Neither searches first.

With u in standard normal space, drawn from a density q, the estimate is the mean of [g(u) <= 0] phi(u) / q(u).

g is the limit state, and phi the standard normal density. The `run` calls g within a budget, and has the target cv.
"""

from dataclasses import dataclass

from tailprob.errors import InputError
from tailprob.methods.base import Method
from tailprob.proposals.base import Proposal, StandardNormal
from tailprob.result import Result
from tailprob.sampling.importance import importance_sample
from tailprob.sampling.run import Run

# The error of plain Monte Carlo is first judged after this many samples.
_LEAST_PLAIN_SAMPLES = 96


@dataclass(frozen=True)
class MonteCarlo(Method):
    """Plain Monte Carlo: the share of random samples of the inputs that fail.

    It assumes nothing about the model, and takes about 1 / (p * target_cv**2) calls for a probability p.
    """

    name = "monte-carlo"

    def _run(self, run: Run) -> Result:
        """Return the share of plain samples that fail, once the target cv or the budget is reached."""
        return importance_sample(run, StandardNormal(run.dim), min_samples=_LEAST_PLAIN_SAMPLES)


@dataclass(frozen=True)
class ImportanceSampling(Method):
    """Importance sampling from a given density.

    No search is made, so a failure region that the density does not cover may be missed without a warning.

    Parameters
    ----------
    proposal : Proposal
        The density to sample, in standard normal space: the `proposal` of an earlier result, or one from
        `gaussian_proposal`. It must have as many dimensions as the problem.

    Raises
    ------
    InputError
        If `proposal` is not such a density.
    """

    name = "importance-sampling"
    proposal: Proposal

    def __post_init__(self) -> None:
        if not isinstance(self.proposal, Proposal):
            raise InputError(
                f"proposal must be a result's proposal or come from tp.gaussian_proposal, not {self.proposal!r:.60}."
            )

    def __repr__(self) -> str:
        return f"ImportanceSampling(<{type(self.proposal).__name__}>)"

    def _run(self, run: Run) -> Result:
        """Return the estimate from the proposal's samples, or raise an InputError if its dimensions do not fit."""
        if self.proposal.dim != run.dim:
            raise InputError(f"The proposal has {self.proposal.dim} dimensions, but the problem has {run.dim}.")
        return importance_sample(run, self.proposal)
