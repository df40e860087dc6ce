"""A surrogate shapes the proposal, and true calls make the estimate."""

from dataclasses import dataclass

from tailprob import checks
from tailprob.errors import InputError
from tailprob.methods.auto.guided import Guided
from tailprob.methods.auto.learner import Learner
from tailprob.methods.auto.outlook import all_around
from tailprob.methods.auto.summary import summarised
from tailprob.methods.auto.survey import Survey
from tailprob.methods.base import Method
from tailprob.methods.design_points.overlooked import Lookout
from tailprob.methods.monte_carlo import MonteCarlo
from tailprob.proposals.base import Mixture, defended
from tailprob.proposals.gaussian import on_subspace
from tailprob.result import Result
from tailprob.sampling.importance import importance_sample
from tailprob.sampling.run import Run

MOST_DIMENSIONS = 24


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Method):
    """A Gaussian process, refined `batch_size` calls at a time, on the gradients' subspace if there is one.

    `probes` distant calls look for regions that it has missed. It learns from at most
    `max_training_calls`, which by default grows with the dimension.
    """

    name = "active-learning"
    batch_size: int = 16
    probes: int = 72
    max_training_calls: int | None = None

    def __post_init__(self) -> None:
        checks.counts(self, batch_size=1, probes=6, max_training_calls=1)

    def _run(self, run: Run) -> Result:
        survey = Survey.begin(run)
        if (survey.g <= 0).mean() > 0.5:
            return by_plain_samples(survey, "Failure is common, so plain Monte Carlo was used.")
        self._survey(survey)
        if not fits_a_surrogate(survey):
            raise InputError(
                f"A surrogate needs at most {MOST_DIMENSIONS} inputs, or gradients that span few directions. "
                'This problem has neither: use "auto".'
            )
        learner, is_trusted = self._learn(survey)
        if learner.outlook is None:
            with run.capped(10_000):
                return by_plain_samples(survey, "The surrogate saw no failure anywhere, so plain samples were drawn.")
        return by_surrogate(learner, is_trusted)

    def _survey(self, survey: Survey) -> None:
        survey.look_far(self.probes * 4 // 9 + 2 * min(survey.run.dim, 8))
        survey.find_subspace()

    def _learn(self, survey: Survey) -> tuple[Learner, bool]:
        learner = Learner(survey, self.batch_size, self.probes)
        allowed = self.max_training_calls or min(200 + 24 * survey.active_dim, 450) + 3 * self.batch_size + self.probes
        return learner, learner.learn(min(allowed, survey.run.remaining * 3 // 5))


def fits_a_surrogate(survey: Survey) -> bool:
    return survey.is_low_rank or survey.run.dim <= MOST_DIMENSIONS


def by_plain_samples(survey: Survey, reason: str) -> Result:
    run = survey.run
    spent = run.calls + run.gradient_calls
    return summarised(MonteCarlo()._run(run), run.rng, "plain", reason, survey.basis, spent)


def by_surrogate(learner: Learner, is_trusted: bool) -> Result:
    run, outlook = learner.run, learner.outlook
    assert outlook is not None
    basis, dim = outlook.belief.basis, outlook.belief.dim
    candidates = Mixture.of([defended(outlook.mixture, 0.35), all_around(dim)], [0.88, 0.12])
    proposal = on_subspace(candidates, basis)
    where = "" if basis is None else f" on the {dim} directions that the gradients span"
    if is_trusted:
        reason = f"A surrogate{where} predicted held-out calls well, so it chose the samples for the true model."
        draw, min_samples = Guided.of(run.rng, candidates, outlook.belief, 0.2).draw, 128
    else:
        reason = f"A surrogate{where} did not settle, so the samples only cover the regions that it suggested."
        lookout = Lookout(run)
        with run.capped(run.remaining // 3):
            proposal = lookout.extend(proposal, outlook.log_probability, learner.survey.failing)
        lookout.doubt_if_incomplete()
        draw, min_samples = None, 400
    spent = run.calls + run.gradient_calls
    result = importance_sample(run, proposal, draw=draw, min_samples=min_samples)
    return summarised(result, run.rng, "surrogate", reason, learner.survey.basis, spent)
