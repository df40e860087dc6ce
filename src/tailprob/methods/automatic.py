"""The automatic method, which chooses an estimator by the kind and the size of the problem.

The `run` holds the problem, the budget of calls and the warnings. An excursion is the event that the solution of a
differential equation passes a level. A surrogate is a cheap function that is fitted to the model's calls, and the
engine is the general estimator that uses one. Probes are calls at wide random points.
"""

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

# With more inputs than this, sampling the surrogate alone would take minutes and gigabytes.
MOST_INPUTS = 4000
# Rice's method is not started with fewer calls left than this.
_LEAST_CALLS_FOR_RICE = 1500


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The default method: it uses the problem's structure if it has any, and otherwise learns a surrogate.

    A union of known events goes to `ALOE`, and a power grid to its specialised sampler. An excursion with many inputs
    goes to `Rice`, and a problem with over 4,000 inputs to `ICERed`. For all others, a Gaussian process is fitted to
    the calls so far, probes search for failure regions that it has missed, and true calls make the estimate.

    Parameters
    ----------
    effort : float, default 1.0
        A factor on the number of probes that search for failure regions. More find smaller regions.
    batch_size : int, default 16
        The least number of calls in a round. Raise it to the number of workers.

    Raises
    ------
    InputError
        If `effort` is not positive, or `batch_size` is not a whole number of at least 1.

    Examples
    --------
    >>> import tailprob as tp
    >>> problem = tp.Problem(lambda R, S: R - S, {"R": tp.normal(20, 4), "S": tp.normal(5, 3)})
    >>> result = tp.estimate(problem, tp.Auto(effort=2), seed=1)
    >>> 1.0e-3 < result.probability < 1.7e-3
    True
    """

    name = "auto"
    effort: float = 1.0
    batch_size: int = USUAL_BATCH

    def __post_init__(self) -> None:
        checks.positive("effort", self.effort)
        checks.counts(self, batch_size=1)

    def engine_effort(self) -> Effort:
        """Return these settings in the form that the engine takes."""
        return Effort(batch_size=self.batch_size, probes=probe_count(self.effort))

    def _run(self, run: Run) -> Result:
        """Return the estimate by the first estimator that suits the run's problem."""
        # A problem that is conditioned on observations goes to the engine, whatever its structure.
        if getattr(run.problem, "evidence", ()):
            return estimate_probability(run, self.engine_effort())
        if isinstance(run.problem, HalfSpaces | EventUnion):
            return _delegate(ALOE(), run, "Failure is a union of known events, which ALOE samples directly.")
        # Such a problem, as a power grid, brings its specialised estimator.
        if isinstance(run.problem, Structured):
            return run.problem.estimate_in(run, self.effort)
        if run.dim > MOST_INPUTS:
            return _estimate_by_icered(run)
        # Among few inputs a surrogate needs a tenth of the calls. Among many, every crossing time is a region.
        if isinstance(run.problem, Excursion) and run.remaining >= _LEAST_CALLS_FOR_RICE and run.dim > FEW_DIMENSIONS:
            result = _delegate(Rice(), run, "An excursion is sampled about its most likely crossings.")
            if result.status != Status.UNRELIABLE or run.remaining < _LEAST_CALLS_FOR_RICE:
                return result
            run.start_over()
        result = estimate_probability(run, self.engine_effort())
        if isinstance(run.problem, Excursion):
            return with_crossings(result, run, run.problem)
        return result


def probe_count(effort: float) -> int:
    """Return how many probes a search for failure regions takes at this `Auto.effort`."""
    return max(LEAST_PROBES, round(PROBES * effort))


def automatic(method: Method, what: str) -> Auto:
    """Return `method` if it is `Auto`, and otherwise raise an InputError that says it cannot take `what`."""
    if not isinstance(method, Auto):
        raise InputError(f'"{method.name}" cannot take {what}. Use the method "auto".')
    return method


def _delegate(method: Method, run: Run, reason: str) -> Result:
    """Run another method, and put its name and the `reason` for choosing it into the result."""
    result = method._run(run)
    return replace(result, method=method.name, explanation=f"{reason} {result.explanation}".strip())


def _estimate_by_icered(run: Run) -> Result:
    """Run iCEred, and give its result the details and the regions that a result of `Auto` has."""
    result = ICERed()._run(run)
    assert isinstance(result.details, CrossEntropyDetails)
    reason = "There are too many inputs for a surrogate, so iCEred looked for the few directions that matter."
    basis = np.zeros((run.dim, 0)) if result.details.basis is None else result.details.basis
    final_samples = result.diagnostics.samples if result.diagnostics else 0
    search_calls = result.calls + result.gradient_calls - final_samples
    details = AutoDetails(path="mixture", region_shares=(), search_calls=search_calls, basis=basis)
    return with_regions(replace(result, explanation=reason, details=details), run.rng)
