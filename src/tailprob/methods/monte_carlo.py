"""Sampling with no search before it."""

from dataclasses import dataclass

from tailprob.errors import InputError
from tailprob.methods.base import Method
from tailprob.proposals.base import Proposal, StandardNormal
from tailprob.result import Result
from tailprob.sampling.importance import importance_sample
from tailprob.sampling.run import Run


@dataclass(frozen=True)
class MonteCarlo(Method):
    """Plain samples of the inputs: about 1 / (p * target_cv**2) of them."""

    name = "monte-carlo"

    def _run(self, run: Run) -> Result:
        return importance_sample(run, StandardNormal(run.dim), min_samples=96)


@dataclass(frozen=True)
class ImportanceSampling(Method):
    """Samples of a given proposal: an earlier result's, or one from `gaussian_proposal`."""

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
        if self.proposal.dim != run.dim:
            raise InputError(f"The proposal has {self.proposal.dim} dimensions, but the problem has {run.dim}.")
        return importance_sample(run, self.proposal)
