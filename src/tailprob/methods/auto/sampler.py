"""The estimate, from fresh calls. One whose samples scatter too much is given up, and shapes the next."""

import math

import numpy as np

from tailprob.arrays import Array
from tailprob.methods.auto.calls import LEAST_SAMPLES, USUAL_CV, Calls
from tailprob.methods.auto.guide import Guide
from tailprob.methods.auto.knowledge import MOST_TRUST, SHAKEN_TRUST, Knowledge
from tailprob.methods.auto.prediction import Prediction
from tailprob.methods.auto.safe_side import BEYOND_DOUBT
from tailprob.methods.auto.summary import summarised
from tailprob.methods.monte_carlo import MonteCarlo
from tailprob.methods.subset import SubsetSimulation
from tailprob.models.blas import one_thread
from tailprob.proposals.base import Proposal
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.result import Result
from tailprob.sampling.average import GaveUp
from tailprob.sampling.diagnostics import Tally
from tailprob.sampling.importance import importance_sample

COMMON = "Failure is common, so plain Monte Carlo was used."

_TRUST = 0.9  # the share of the samples that follow a surrogate which no earlier run's calls have borne out
_ROUGH = 2.0  # a relative variance
_FORECAST_SHARE = 0.7  # of the samples that are forecast, before the first chance to stop
_ROUND, _LARGEST_ROUND = 320, 2400  # samples that refine a proposal: for one region, and at most
_REFINING_SHARE, _SURVEY_PARTS = 1 / 6, 3  # of the calls so far, in such a round; a survey takes a third of the spare
_LEAST_WITH_STORE, _MOST_PLANNED = 64, 4000  # samples
_LEAST_COMMON = -3.0  # a log probability under which plain samples are never the best
_LEAST_FAILURES = 8  # effective ones. A defence bounds the weights, so fewer than usual will do.
# Where a round was given up, weights are uneven, and the round that survives tends to be one that missed the largest.
_UNMET = 2.5
_MOST_ATTEMPTS, _WHEN_STALLED = 20, 3  # and how many times as long one may take, once refining has stopped helping
_MOST_FOR_PLANES = 0.5  # of the budget
_SUBSET_VARIANCE = 27  # that of subset simulation for one call, over the squared number of decades
_BLIND_SAMPLES = 10_000


class Sampler:
    def __init__(self, calls: Calls, known: Knowledge) -> None:
        self._calls, self._run, self._known = calls, calls.run, known
        self._had_news = False

    def estimate(self, prediction: Prediction | None) -> Result | None:
        """None if the samples served to improve the proposal instead."""
        run, calls, known = self._run, self._calls, self._known
        if (defence := known.defence.proposal(known.prediction, known.log_probability)) is None:
            return self._without_a_failure()
        if known.defence.needs_survey and (spare := calls.spare(math.inf) // _SURVEY_PARTS) > _ROUND:
            proposal, regions = known.defence.survey()
            self._refine(Guide.without_surrogate(proposal), min(_ROUND * regions, _LARGEST_ROUND, spare))
            return None
        variance = known.variances[-1] if known.variances else prediction.relative_variance if prediction else 1.0
        if known.log_probability > max(-math.log1p(variance), _LEAST_COMMON):
            return self.by_plain_samples(COMMON)
        decades = known.log_probability / math.log(10)
        if known.is_stalled and known.least_recent_variance > _SUBSET_VARIANCE * decades**2:
            reason, spent = "No proposal covers the failures, so subset simulation was used.", calls.spent
            return self._summarised(SubsetSimulation()._run(run), "subset", reason, spent)
        # Among many inputs a rough surrogate is blind to much, so the true model's own failures are looked at first.
        is_untried = not known.variances and run.dim > FEW_DIMENSIONS and variance > _ROUGH
        if self.is_collecting_planes or (is_untried and calls.spare(math.inf) > _LARGEST_ROUND):
            count = np.clip(_REFINING_SHARE * calls.spent, 2 * _ROUND, _LARGEST_ROUND)
            self._refine(Guide.without_surrogate(defence), int(count))
            return None
        guide, least = self._plan(prediction, defence, variance)
        if self._is_worth_refining(least):
            self._refine(guide, calls.in_batches(max(_REFINING_SHARE * calls.spent, _ROUND)))
            return None
        least *= min(1, (USUAL_CV / (run.target_cv or USUAL_CV)) ** 2) if least > _ROUND else 1
        return self._attempt(guide, calls.in_batches(least))

    def by_plain_samples(self, reason: str) -> Result:
        spent = self._calls.spent
        return self._summarised(MonteCarlo()._run(self._run), "plain", reason, spent)

    @property
    def is_collecting_planes(self) -> bool:
        """A gap between planes gives rare large weights, so an estimate would look precise and be too low."""
        return self._known.lacks_planes and self._can_go_on(max(_MOST_FOR_PLANES * self._calls.budget, _LARGEST_ROUND))

    def _can_go_on(self, calls_needed: float) -> bool:
        return self._run.remaining > calls_needed and len(self._known.variances) < _MOST_ATTEMPTS

    def _without_a_failure(self) -> Result | None:
        if not self._known.has_descended and self._calls.spare(math.inf) > 0:
            self._known.descend()
            return None
        with self._run.capped(_BLIND_SAMPLES):
            return self.by_plain_samples("No search reached a failure, so plain samples were drawn.")

    def _plan(self, prediction: Prediction | None, defence: Proposal, variance: float) -> tuple[Guide, float]:
        """The guide, and the samples before the first chance to stop."""
        known, stored = self._known, self._calls.stored
        is_shaken = len(known.defence.missed) > 0 or len(known.variances) > 0
        trust = min(known.trust, SHAKEN_TRUST if is_shaken else MOST_TRUST if stored else _TRUST)
        trust = min(trust, max(1 - variance / 2, SHAKEN_TRUST))  # a defence costs little beside a rough surrogate
        samples = int(np.clip(variance / USUAL_CV**2, LEAST_SAMPLES, _MOST_PLANNED))
        guide = Guide(self._run.rng, prediction, defence, trust, variance, samples)
        if len(known.failures) > 1:  # one round seldom meets the largest weights, but an earlier one may have
            variance = known.failures.relative_variance(guide.log_ratio(known.failures.u))
        least = _ROUND if is_shaken else _LEAST_WITH_STORE if stored else LEAST_SAMPLES
        return guide, max(_FORECAST_SHARE * variance / USUAL_CV**2, least)

    def _is_worth_refining(self, samples: float) -> bool:
        """Whether these would cost more than all so far, with the budget left to do better."""
        spent, patience = self._calls.spent, _WHEN_STALLED if self._known.is_stalled else 1
        return self._can_go_on(max(min(samples, 2 * spent), 2 * _ROUND)) and samples > patience * max(spent, _ROUND)

    def _refine(self, guide: Guide, count: int) -> None:
        self._run.announce(f"refining the proposal, round {len(self._known.variances) + 1}")
        u, log_weights = guide.draw(self._run.rng, count)
        margins, tally = self._run.margins(u), Tally()
        tally.add(np.where(self._run.value_of(margins) <= 0, log_weights, -np.inf))
        self._known.learn_from(guide, u, margins, tally)

    def _attempt(self, guide: Guide, least: int) -> Result | None:
        run, spent, safe_draws = self._run, self._calls.spent, self._run.safe_draws

        def gives_up(tally: Tally) -> bool:
            needed = tally.count * (tally.sample_cv / USUAL_CV) ** 2 if tally.failures > 1 else math.inf
            return needed > 2 * tally.count and self._is_worth_refining(needed - tally.count)

        try:
            with run.recording() as made:
                result = importance_sample(
                    run,
                    guide.candidates,
                    draw=guide.draw if guide.trust else None,
                    min_samples=least,
                    least_failures=_LEAST_FAILURES,
                    step=self._calls.batch_size,
                    unmet=_UNMET * bool(self._known.variances),
                    gives_up=gives_up,
                )
        except GaveUp as stop:
            run.start_over(safe_draws)
            u, margins = map(np.vstack, zip(*made))
            self._known.learn_from(guide, u, margins, stop.tally)
            return None
        if not guide.trust:
            reason = "No surrogate was good enough, so a mixture was fitted to failing samples of the true model."
            return self._summarised(result, "mixture", reason, spent)
        if self._has_met_news(*map(np.vstack, zip(*made))):
            run.start_over(safe_draws)
            return None
        reason = "A surrogate chose the samples, and the true model judged them."
        return self._summarised(result, "surrogate", reason, spent)

    def _has_met_news(self, u: Array, margins: Array) -> bool:
        """Whether a sample failed by a mechanism that the search missed. The first such are handed to it."""
        run, prediction, failed = self._run, self._known.prediction, np.flatnonzero(self._run.value_of(margins) <= 0)
        if self._had_news or prediction is None or not len(failed) or run.remaining < self._calls.spent:
            return False
        with one_thread():
            news = failed[prediction.surrogate.safety(u[failed]) > BEYOND_DOUBT]
        if len(news):
            self._had_news = True
            self._calls.add(u[news], margins[news], in_focus=False)
        return self._had_news

    def _summarised(self, result: Result, path: str, reason: str, search_calls: int) -> Result:
        surrogate = self._known.prediction.surrogate if self._known.prediction else None
        return summarised(result, self._run.rng, path, reason, self._known.basis, search_calls, surrogate)
