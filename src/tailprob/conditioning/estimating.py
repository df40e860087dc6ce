"""The rounds of an estimate: learn, search, and then go by the stand-in's own answer or by the true model's samples."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.conditioning.curves import Curves
from tailprob.conditioning.forecast import Forecast, blended, sampler_for
from tailprob.conditioning.learning import Learner
from tailprob.conditioning.signs import SURVIVOR, Drawn, Guide, drawn, log_evidence
from tailprob.conditioning.sizes import allowances, by_sizes
from tailprob.conditioning.tallies import Means
from tailprob.conditioning.tuning import LEAST_IN_WINDOW, MOST_ROUNDS, PATIENCE, SAMPLING_SHARE, STAND_IN_SHARE
from tailprob.methods.auto.tuning import LEAST_FAILURES, LEAST_SAMPLES, USUAL_CV
from tailprob.models.blas import one_thread
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Mixture, Proposal
from tailprob.sampling.diagnostics import MIN_FAILURES

_FIRST_ROUND, _GROWTH, _LARGEST_ROUND = 32, 1.3, 240  # points in a round of learning
_NEAR = 2.0  # times the target: an allowance that further rounds can be expected to bring down
_HOPELESS = 400  # samples at a step without one failure, after which it gets a bound


class Outcome(NamedTuple):
    """An estimate by the true model's own samples has those, and their `means`."""

    curves: Curves
    drawn: Drawn | None = None
    means: Means | None = None


def estimated(learner: Learner, known: Proposal | None = None) -> Outcome | None:
    """None if no failure was found. A `known` proposal covers the failures without the evidence."""
    return _Rounds(learner, known).outcome()


class _Rounds:
    def __init__(self, learner: Learner, known: Proposal | None) -> None:
        self._learner, self._known, self._run, self._course = learner, known, learner.run, learner.course
        self._target, self._start = self._run.target_cv or USUAL_CV, learner.run.calls
        self._pilots: Drawn | None = None
        self._needs_survivors = bool(self._course.paid or self._course.past)
        self._cost = 1.0 + len(self._course.paid)  # of a sample, in calls

    def outcome(self) -> Outcome | None:
        learner, is_life = self._learner, len(self._course.steps) > 1
        # One time is judged by the true model's own samples, unless the budget is too small for enough of them.
        tries_sizes = is_life or self._run.remaining < 3 * LEAST_SAMPLES * self._cost
        allowed = self._checked() if tries_sizes else None
        if allowed is None and not is_life:
            self._piloted()
        kept = 0 if allowed is not None else min(round(2 * LEAST_SAMPLES * self._cost), self._run.remaining // 2)
        if has_news := learner.search(self._run.remaining - kept):
            allowed = self._checked() if tries_sizes else None
        assert learner.searches is not None
        learner.searches.report(learner.caller)
        if learner.forecast is None:
            return None
        if allowed is not None and not learner.lacks_a_region:
            self._run.announce("integrating")
            with one_thread():
                return Outcome(by_sizes(self._run.rng, learner.forecast, allowed, self._target))
        if is_life or has_news:
            self._piloted()
        return self._sampled(learner.forecast) if learner.forecast else None

    def _checked(self) -> Array | None:
        """The allowance for a stand-in that fresh calls have borne out. It is None if learning cannot get there."""
        learner, run, worst = self._learner, self._run, list[float]()
        for turn in range(MOST_ROUNDS):
            forecast, count = learner.forecast, self._round_size(turn, 3 * self._cost)
            count = max(count, min(LEAST_IN_WINDOW, int(run.remaining / 2 / self._cost)))
            if forecast is None or not len(forecast.steps) or count < LEAST_IN_WINDOW // 2:
                return None
            run.announce("checking the stand-in")
            with one_thread():
                allowed = allowances(learner.caller, forecast, count)
            worst.append(float(allowed.max()))
            if learner.caller.has_crashes:
                return None
            # With no calls left for anything better, a larger allowance is still an honest answer.
            is_last = run.remaining < 2 * LEAST_IN_WINDOW * self._cost and worst[-1] < 0.3
            if run.decisions.kept("borne out", worst[-1] <= STAND_IN_SHARE * self._target or is_last):
                return allowed
            learner.refit()
            # The true model's own samples cost hundreds of calls at each step, so a near miss is worth more rounds.
            is_near = (
                min(worst) < _NEAR * self._target and len(forecast.steps) * LEAST_SAMPLES > run.calls - self._start
            )
            is_stalled = min(worst[-PATIENCE:]) > 0.85 * min(worst[:-PATIENCE], default=math.inf)
            if run.decisions.kept("stalled", is_stalled and not is_near):
                return None
        return None

    def _piloted(self) -> None:
        """Rounds of samples that only teach, for as long as the estimate would cost much more than they have."""
        learner, run, needs = self._learner, self._run, list[float]()
        for turn in range(MOST_ROUNDS):
            forecast, count = (
                learner.forecast,
                self._round_size(turn + 4 * (len(self._course.steps) > 1), 1.5 * self._cost),
            )
            if forecast is None or count < LEAST_FAILURES:
                return
            run.announce("refining the proposal")
            own = forecast.steps if len(forecast.steps) else self._course.future
            steps = np.append(
                own[np.arange(count) * len(own) // count], [SURVIVOR] * (count // 2 * self._needs_survivors)
            )
            try:
                found = self._draw(forecast, steps.astype(np.intp), learns=True)
            except BudgetExhausted:
                return
            self._pilots = found if self._pilots is None else self._pilots.joined(found)
            terms = np.exp(np.minimum(self._relative(found, forecast), 300)) * found.factors
            parts = [part for part in (terms[found.steps >= 0], terms[found.steps < 0]) if len(part)]
            variances = [
                part.var() / part.mean() ** 2 if np.count_nonzero(part) >= LEAST_FAILURES else 1e3 for part in parts
            ]
            needs.append(sum(map(math.sqrt, variances)) ** 2 * self._cost / self._target**2)
            is_stalled = min(needs[-PATIENCE:]) > 0.8 * min(needs[:-PATIENCE], default=math.inf)
            learner.refit()
            if run.decisions.kept("piloted", needs[-1] < 4 * (run.calls - self._start + LEAST_SAMPLES) or is_stalled):
                return

    def _sampled(self, forecast: Forecast) -> Outcome | None:
        run, course, evidence = self._run, self._course, None
        if not self._needs_survivors:
            evidence = log_evidence(
                run.rng, self._learner.caller, forecast.belief.proposal, SAMPLING_SHARE**2 * self._target
            )
        labels, is_due = (
            np.append(course.future, SURVIVOR),
            np.append(np.isin(course.future, forecast.steps), not evidence),
        )
        least = max(LEAST_SAMPLES // len(course.future), LEAST_FAILURES)
        wanted = np.append(np.full(len(course.future), least), LEAST_SAMPLES * (not evidence))
        found, means, planned = None, None, np.where(is_due, np.inf, 0)
        with contextlib.suppress(BudgetExhausted):
            while (wanted := run.decisions.kept("wanted", self._affordable(wanted))).any():
                run.announce("sampling")
                more = self._draw(forecast, labels.repeat(wanted), learns=False)
                means = Means.of(found := more if found is None else found.joined(more), course, evidence)
                is_due[:-1] |= means.curves()[0][0] > forecast.ceilings
                is_due &= (means.values > 0) | (means.counts < _HOPELESS * (1 if len(labels) > 2 else 25))
                needed = self._needed(means) * is_due
                # The samples before the last round must themselves have said that so many would do.
                is_open = (needed > means.counts) | (
                    planned * is_due.astype(bool) > means.counts
                    if np.isfinite(planned).all()
                    else is_due & (needed > means.counts / 2)
                )
                wanted = np.where(is_open, np.clip(needed - means.counts, means.counts / 8, means.counts), 0)
                planned = np.minimum(needed, 1e12)
        if means is None:
            raise BudgetExhausted
        if not (means.values[:-1] > 0).any() or not means.values[-1] > 0:
            return None
        ceilings = np.maximum(forecast.ceilings, forecast.annual)
        return Outcome(Curves.of(*means.curves(), np.flatnonzero(is_due[:-1]), ceilings), found, means)

    def _needed(self, means: Means) -> Array:
        """At each step and for the denominator, which shares the target by its own variance."""
        if self._run.target_cv is None:
            return np.full(len(means.counts), 1e12)
        own, whole = np.minimum(means.own_cvs, 1) ** 2, np.minimum(means.curves()[1][0], 1) ** 2
        spreads, is_failing = np.sqrt(own * means.counts), means.values[:-1] > 0
        share = own[-1] / self._target**2
        if means.counts[-1]:
            share = spreads[-1] / (spreads[-1] + math.sqrt(np.square(spreads[:-1][is_failing]).sum() or 1))
        share = float(np.clip(share, 1e-3, 0.5))
        factors = np.append(own[:-1] / (1 - share), own[-1] / share) / self._target**2
        # Where much has failed before, the survivors are a difference, whose error needs more of every sample.
        if (
            (excess := whole[is_failing].max(initial=0) / self._target**2)
            > 1
            >= factors[np.append(is_failing, means.counts[-1] > 0)].max(initial=0)
        ):
            factors = np.full(len(factors), excess)
        if excess <= 1 and is_failing.all():
            factors = np.minimum(factors, excess)
        return floats(
            means.counts * np.maximum(1.05 * factors - 0.05 * (factors <= 1), MIN_FAILURES / np.maximum(means.sizes, 1))
        )

    def _affordable(self, wanted: Array | Indices) -> Indices:
        """As many as keep the workers busy, and no more than the budget pays for."""
        if not (total := float(wanted.sum())):
            return np.zeros(len(wanted), np.intp)
        room = self._run.remaining / self._cost / (1 if len(self._course.steps) == 1 else 1.5)
        scaled = wanted * min(max(1, self._learner.batch_size / total), room / total)
        return (np.ceil(scaled) if np.ceil(scaled).sum() <= room else np.floor(scaled)).astype(np.intp)

    def _draw(self, forecast: Forecast, steps: Indices, *, learns: bool) -> Drawn:
        before, stand_in = self._run.calls, forecast.histories.stand_in
        with one_thread():
            sampler, pilots = forecast.sampler, self._pilots
            if (
                pilots is not None
                and (is_failure := (pilots.steps >= 0) & (pilots.factors > 0)).sum() >= LEAST_FAILURES
            ):
                logs = self._relative(pilots, forecast)[is_failure]
                own = sampler_for(self._run.rng, forecast, pilots.z[is_failure], pilots.q[is_failure], logs)
                sampler = blended([sampler, own], [2, 1])
            if self._known is not None:
                sampler = sampler._replace(lasting=Mixture.of([sampler.lasting, self._known], [0.9, 0.1]))
            depths = forecast.depths(np.broadcast_to(forecast.lives.weights[:, None], forecast.alive.shape))
            guide = Guide(stand_in, sampler, forecast.belief.proposal, np.maximum(0.05 * depths, stand_in.doubt))
            found = drawn(self._learner.caller, guide, steps, learns=learns)
        self._cost = max(self._cost, (self._run.calls - before) / len(steps))
        return found

    def _relative(self, found: Drawn, forecast: Forecast) -> Array:
        """The log weights, with those of each step on one scale."""
        scales = np.append(np.maximum(forecast.annual, np.maximum(forecast.ceilings, 1e-100)), 1)
        logs = found.log_weights - np.log(scales[np.where(found.steps < 0, -1, found.steps - self._course.past)])
        for own in (found.steps >= 0, found.steps < 0):
            logs[own] -= np.nan_to_num(logs[own & (found.factors != 0)].max(initial=-np.inf), neginf=0)
        return floats(logs)

    def _round_size(self, turn: int, cost: float) -> int:
        """A round takes at most a quarter of what is left."""
        wanted = max(min(_FIRST_ROUND * _GROWTH**turn, _LARGEST_ROUND), self._learner.batch_size)
        return int(min(wanted, self._run.remaining / 4 / cost * (2 if len(self._course.steps) > 1 else 1)))
