"""The automatic method: a short policy over the other parts."""

from dataclasses import dataclass, replace

from tailprob import checks
from tailprob.methods.aloe import ALOE
from tailprob.methods.auto.active_learning import ActiveLearning, by_plain_samples, by_surrogate, fits_a_surrogate
from tailprob.methods.auto.learner import Learner
from tailprob.methods.auto.mixture_path import by_mixture
from tailprob.methods.auto.survey import Survey
from tailprob.methods.base import Method
from tailprob.methods.rice.method import Rice
from tailprob.problems.events import EventUnion
from tailprob.problems.excursion import Excursion
from tailprob.problems.halfspaces import HalfSpaces
from tailprob.result import Result, Status
from tailprob.sampling.run import Run

_MIXTURE_NEEDS = 1500  # calls


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Uses the problem's structure if it has any, and otherwise decides from the calls so far.

    `effort` multiplies the calls that search for failure regions. `batch_size` is the number of calls in
    a round of learning: raise it to the number of workers.
    """

    name = "auto"
    effort: float = 1.0
    batch_size: int = 16

    def __post_init__(self) -> None:
        checks.positive("effort", self.effort)
        checks.counts(self, batch_size=1)

    def _run(self, run: Run) -> Result:
        if isinstance(run.problem, HalfSpaces | EventUnion):
            return _hand_over(ALOE(), run, "Failure is a union of known events, which ALOE samples directly.")
        if isinstance(run.problem, Excursion) and run.remaining >= _MIXTURE_NEEDS:
            result = _hand_over(Rice(), run, "An excursion is sampled about its most likely crossings.")
            if result.status != Status.UNRELIABLE or run.remaining < _MIXTURE_NEEDS:
                return result
            run.start_over()
        survey = Survey.begin(run)
        if run.remaining < 40 or survey.is_common():
            reason = "Failure is common" if run.remaining >= 40 else "max_calls leaves no room for a search"
            return by_plain_samples(survey, f"{reason}, so plain Monte Carlo was used.")
        learning = ActiveLearning(batch_size=self.batch_size, probes=max(6, round(72 * self.effort)))
        learning._survey(survey)
        why = "Too many inputs matter for a surrogate"
        if fits_a_surrogate(survey):
            learner, is_trusted = learning._learn(survey)
            if learner.outlook is not None and run.remaining < 2 * _MIXTURE_NEEDS:
                return by_surrogate(learner, is_trusted)
            if is_trusted and (held := _while_it_holds(learner)):
                return held
            survey.was_searched = learner.outlook is not None and len(survey.failing) > 0
            why = "A surrogate did not predict held-out calls well enough"
        return by_mixture(survey, why, self.effort, self.batch_size)


def _while_it_holds(learner: Learner) -> Result | None:
    """The surrogate's result, unless its samples scatter far more than a surrogate that is right allows."""
    run = learner.run
    allowed = run.remaining if run.target_cv is None else max(1024, round(2.5 / run.target_cv**2))
    if run.remaining < allowed + _MIXTURE_NEEDS:
        return by_surrogate(learner, is_trusted=True)
    with run.capped(allowed):
        result = by_surrogate(learner, is_trusted=True)
    if result.status == Status.CONVERGED:
        return result
    if result._samples is not None:
        learner.survey.remember(result._samples.u, result._samples.g)
    run.start_over()
    return None


def _hand_over(method: Method, run: Run, reason: str) -> Result:
    result = method._run(run)
    return replace(result, method=method.name, explanation=f"{reason} {result.explanation}".strip())
