"""The automatic method: a short policy over the other parts."""

from dataclasses import dataclass, replace

import numpy as np

from tailprob.basics import checks
from tailprob.details import AutoDetails, CrossEntropyDetails
from tailprob.engine.reporting.region_shares import with_regions
from tailprob.engine.running.driver import USUAL_BATCH, Effort
from tailprob.errors import InputError
from tailprob.methods.active_learning import LEAST_PROBES
from tailprob.methods.aloe import ALOE
from tailprob.methods.base import Method, Structured
from tailprob.methods.cross_entropy.icered import ICERed
from tailprob.methods.rice.method import Rice
from tailprob.methods.rice.of_surrogate import with_crossings
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.unions.events import EventUnion
from tailprob.problems.unions.halfspaces import HalfSpaces
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.questions.estimate import estimate_probability
from tailprob.regions.tuning import PROBES
from tailprob.result import Result, Status
from tailprob.sampling.run import Run

MOST_INPUTS = 4000  # beyond these, the surrogate's own samples would take minutes and gigabytes
_RICE_NEEDS = 1500  # calls


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Uses the problem's structure if it has any, and otherwise decides from the calls so far.

    `effort` multiplies the probes that search for failure regions. `batch_size` is the least number of calls in
    a round: raise it to the number of workers.
    """

    name = "auto"
    effort: float = 1.0
    batch_size: int = USUAL_BATCH

    def __post_init__(self) -> None:
        checks.positive("effort", self.effort)
        checks.counts(self, batch_size=1)

    def engine_effort(self) -> Effort:
        return Effort(self.batch_size, max(LEAST_PROBES, round(PROBES * self.effort)))

    def _run(self, run: Run) -> Result:
        if getattr(run.problem, "evidence", ()):
            return estimate_probability(run, self.engine_effort())
        if isinstance(run.problem, HalfSpaces | EventUnion):
            return _hand_over(ALOE(), run, "Failure is a union of known events, which ALOE samples directly.")
        if isinstance(run.problem, Structured):
            return run.problem.estimate_in(run, self.effort)
        if run.dim > MOST_INPUTS:
            return _by_icered(run)
        # Among few inputs a surrogate needs a tenth of the calls. Among many, every crossing time is a region.
        if isinstance(run.problem, Excursion) and run.remaining >= _RICE_NEEDS and run.dim > FEW_DIMENSIONS:
            result = _hand_over(Rice(), run, "An excursion is sampled about its most likely crossings.")
            if result.status != Status.UNRELIABLE or run.remaining < _RICE_NEEDS:
                return result
            run.start_over()
        result = estimate_probability(run, self.engine_effort())
        return with_crossings(result, run, run.problem) if isinstance(run.problem, Excursion) else result


def _hand_over(method: Method, run: Run, reason: str) -> Result:
    result = method._run(run)
    return replace(result, method=method.name, explanation=f"{reason} {result.explanation}".strip())


def _by_icered(run: Run) -> Result:
    result = ICERed()._run(run)
    assert isinstance(result.details, CrossEntropyDetails)
    reason = "There are too many inputs for a surrogate, so iCEred looked for the few directions that matter."
    basis = np.zeros((run.dim, 0)) if result.details.basis is None else result.details.basis
    before = result.calls + result.gradient_calls - (result.diagnostics.samples if result.diagnostics else 0)
    return with_regions(replace(result, explanation=reason, details=AutoDetails("mixture", (), before, basis)), run.rng)


def automatic(method: Method, what: str) -> Auto:
    """The method, if it is the one that can take `what`."""
    if not isinstance(method, Auto):
        raise InputError(f'"{method.name}" cannot take {what}. Use the method "auto".')
    return method
