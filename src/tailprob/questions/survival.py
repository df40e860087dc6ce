"""Survival as the weight of a service life: a failure at a step counts only if all earlier steps were survived.

Importance sampling learns that by calling its failures at the earlier steps too. A residual correction takes it from
the surrogates, and checks it by repeating some of its calls at one earlier step. Such a repeat is a "partner".

Throughout, `states` has the engine's state of each integral, of which the first ones are the steps in order. A margin g
is <= 0 at failure, and points u lie in standard normal space. "Renewed" inputs are drawn anew at each step.

The engine is the default method, which estimates the integrals in rounds of model calls. An `index` is the number of an
integral, and so of a step. A state's `learning` holds its surrogate's `prediction` of the failures, and its `pool`
holds the sums of its importance samples. A "residual correction" is the other way to an estimate: the surrogate's
probability, corrected by its errors (residuals) at calls on its boundary. A surrogate is "borne out" once such calls
have confirmed it. A `query` holds the points that one integral asks for in a round, each with its role, and a `reply`
holds their margins. An earlier step "screens" a failure if it fails at that point too.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng, draw_indices, floats, normalised, safe_log
from tailprob.engine.calls import EarlierSteps, Query, Reply, Role
from tailprob.engine.estimators.correction import SurvivalFactor
from tailprob.engine.question import redraw_renewed
from tailprob.engine.state import IntegralState
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.surrogates.prediction import Prediction, log_preference
from tailprob.engine.tuning import ROUGH, USUAL_CV
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.survival_integral import FIRST_FAILURES, SURVIVORS
from tailprob.questions.survival_sampling import integrate_survival, predicted_failures

# A step gets only a bound if its probability is under this. Rarer failures would blur the surrogate where it matters.
RAREST = 1e-12

# For that, its probability must also be under this share of the likeliest step's.
LEAST_SHARE = 1e-4

# Once a step is this likely to fail, so little is left that the later ones get only a bound.
ALL_BUT_CERTAIN = 0.99

# An earlier step with under this share of a later one's probability cannot change that one.
_NEGLIGIBLE = 0.005

# A surrogate that misjudges more than this share of its step's probability says nothing of survival.
_MOST_MISJUDGED = 0.25

# At least this share of the calls on a boundary get a partner. More check the surrogates better, and cost calls.
_LEAST_PARTNER_SHARE = 0.25

# Without renewed inputs, a partner goes to the latest step whose log probability is within this of the largest.
_NEARLY_LIKELIEST = 0.3

# Each failure is called at about this many earlier steps whatever their surrogates say, which bounds the weights.
_LEAST_EARLIER_CALLS = 0.25

# A point that seems to have failed before keeps this log chance of being sampled, in case the surrogate is wrong.
_LEAST_LOG_CHANCE = -7


class StepSurvival:
    """The weight that counts only first failures, for the engine's integrals of a service life.

    Parameters
    ----------
    reader
        What turns the margins of the modes into the system's.
    count
        The number of steps.
    renewed
        The columns of u that are drawn anew at each step.
    has_one_setting
        Whether a single call gives the margin at every step.
    """

    def __init__(self, reader: MarginReader, count: int, renewed: Indices, *, has_one_setting: bool) -> None:
        self._reader = reader
        self._count = count
        self.renewed = renewed
        self._are_earlier_steps_free = has_one_setting and not len(renewed)

    def log_guess(self, index: int) -> float:
        """Return a low guess at the log share of a step's failures that are first ones, as if all steps were alike."""
        return -math.log(index + 1) if index < self._count else 0.0

    def log_floors(self, log_guesses: Array) -> Array:
        """Return, for each integral, the log probability under which an upper bound will do in place of an estimate.

        `log_guesses` has a guess at the log of each integral. Integrals that are not steps get -inf.
        """
        log_likeliest = float(log_guesses[: self._count].max())
        floors = np.full(len(log_guesses), -math.inf)
        floors[: self._count] = min(math.log(RAREST), log_likeliest + math.log(LEAST_SHARE))
        return floors

    def is_moot(self, states: Sequence[IntegralState]) -> Sequence[bool]:
        """Return whether each integral comes after a step that all but surely fails."""
        is_moot = [False] * len(states)
        for step, state in enumerate(states[: self._count]):
            # Only a cheap model's plan, or a surrogate that is good enough to choose samples, is trusted here.
            prediction = state.plan or (state.learning.prediction if state.learning.is_good else None)
            if prediction is not None and prediction.log_probability > math.log(ALL_BUT_CERTAIN):
                for later_step in range(step + 1, self._count):
                    is_moot[later_step] = True
                break
        return is_moot

    def log_chance(self, states: Sequence[IntegralState], index: int) -> Callable[[Array], Array] | None:
        """Return a function of u that aims the samples of the step `index` at first failures, or None if there is none.

        Where nothing is renewed, first failures are a thin layer: the points that were safe a step before. The function
        takes points with shape (n, dim), and returns each one's log chance of that, by the latest earlier surrogate
        that is not too rough. The result is None if inputs are renewed, or if there is no such surrogate.
        """
        # A surrogate is too rough if importance sampling from it would have a relative variance of ROUGH or more.
        earlier = [state.learning for state in states[:index] if state.learning.variance < ROUGH]
        if len(self.renewed) or not earlier or earlier[-1].prediction is None:
            return None
        surrogate = earlier[-1].prediction.surrogate
        return lambda u: np.maximum(log_preference(-surrogate.safety(u)), _LEAST_LOG_CHANCE)

    def earlier_steps(
        self, rng: Rng, states: Sequence[IntegralState], index: int, query: Query, g: Array
    ) -> EarlierSteps | None:
        """Return the calls at earlier steps that a `query` of the step `index` needs, given its margins `g`, or None.

        A failing sample is always called at an earlier step whose surrogate says that it may have failed there. At the
        other steps it is called only with some chance, which is recorded so that its weight can be divided by it. Calls
        on the surrogate's boundary get partners instead.

        Parameters
        ----------
        rng
            The source of randomness.
        states
            The state of each integral.
        index
            The number of the step.
        query
            The points that the step has just called, each with its role.
        g
            The margin of each of those points at this step.

        Returns
        -------
        EarlierSteps or None
            For each call to make: its row of the query, its earlier step, its point, the chance with which it was
            chosen, whether it can wait for its row's other calls, and a margin that is still NaN. The result is None
            for the first step, for an integral that is no step, and if there is no failing sample or boundary call.
        """
        if not 0 < index < self._count:
            return None
        on_boundary = np.flatnonzero(query.roles == Role.BOUNDARY)
        if len(on_boundary):
            return self._partners(rng, states, index, on_boundary, query.u)
        # Both roles are importance samples. A pilot one only shapes the importance density.
        failing = np.flatnonzero(np.isin(query.roles, (Role.PILOT, Role.SAMPLE)) & (g <= 0))
        if not len(failing):
            return None

        # There is a candidate call for each pair of an earlier step and a failure.
        rows = np.tile(failing, index)
        steps = np.repeat(np.arange(index), len(failing))
        u = query.u[rows]
        redraw_renewed(rng, u, self.renewed)
        safety = np.full(len(u), np.inf)  # the predicted margin, in predictive standard deviations
        for step, state in enumerate(states[:index]):
            if state.learning.prediction is not None and not self._are_earlier_steps_free:
                safety[steps == step] = state.learning.prediction.surrogate.safety(u[steps == step])
        chances = np.clip(2 * special.ndtr(-safety / 2), self._least_chances(states, index)[steps], 1)

        # The step that is likeliest to have failed goes first, since its failure makes the others needless.
        safety_by_step = safety.reshape(index, -1)
        has_likely_failed = safety_by_step.min(axis=0) < -1
        can_wait = has_likely_failed & (np.arange(index)[:, None] != safety_by_step.argmin(axis=0))
        candidates = EarlierSteps(
            rows, integrals=steps, u=u, chances=chances, can_wait=can_wait.ravel(), g=np.full(len(rows), np.nan)
        )
        return candidates.among(rng.random(len(u)) < chances)

    def factors(self, rng: Rng, states: Sequence[IntegralState]) -> dict[int, SurvivalFactor | None]:
        """Return the share of first failures, by the step's number, for each residual correction that lacks it.

        The shares are integrated on the surrogates, at no model call. One is None if the earlier steps whose surrogates
        are unreliable have too much probability to be ignored.

        A factor holds the log share and its cv, a function that gives the change of that log which each later call
        shows, and the log probability of reaching the step with its cv.
        """
        steps = states[: self._count]
        # A step has a `correction` once its residual correction has begun, and that keeps its factor in `survival`.
        due = [k for k, state in enumerate(steps) if k > 0 and state.correction and state.correction.survival is None]
        log_probabilities = _log_failure_probabilities(steps)
        misjudged_shares = floats([_misjudged_share(state) for state in steps])
        is_unreliable = misjudged_shares > _MOST_MISJUDGED
        log_unreliable_so_far = np.logaddexp.accumulate(np.where(is_unreliable, log_probabilities, -np.inf))
        factors: dict[int, SurvivalFactor | None] = {
            k: None for k in due if log_unreliable_so_far[k - 1] > steps[k].log_probability + math.log(_NEGLIGIBLE)
        }
        wanted = [k for k in due if k not in factors]
        if not wanted:
            return factors

        predictions = [_prediction_of(state) for state in steps[: wanted[-1] + 1]]
        surrogates = [None if prediction is None else prediction.surrogate for prediction in predictions]
        # USUAL_CV is the target cv that rounds are planned for. The integration aims at no less than a quarter of it.
        target_cv = max(min(steps[k].target_cv or USUAL_CV for k in wanted), USUAL_CV / 4)
        sums, slopes = integrate_survival(
            rng, self._reader, self.renewed, predictions, np.array(wanted, np.intp), target_cv
        )
        ratios = np.minimum(sums.ratios * (1 - sums.biases), 1)
        cvs = np.hypot(sums.cvs, sums.biases)
        misjudged_if_used = np.where(is_unreliable, 0, misjudged_shares)
        for k in wanted:
            first_share = ratios[FIRST_FAILURES, k]
            # An earlier step screens no more of this one's failures than it has itself, or than all steps together do.
            relative_probabilities = np.exp(np.minimum(log_probabilities[:k] - log_probabilities[k], 0))
            screened = np.minimum(relative_probabilities, 1 - first_share)
            cv_of_misjudging = float(np.max(misjudged_if_used[:k] * screened)) / max(first_share, 1e-300)
            factors[k] = SurvivalFactor(
                log_share=safe_log(first_share),
                cv=math.hypot(cvs[FIRST_FAILURES, k], cv_of_misjudging),
                shifts=functools.partial(self._shifts, surrogates, k, float(slopes[k])),
                log_alive=safe_log(ratios[SURVIVORS, k]),
                alive_cv=cvs[SURVIVORS, k],
            )
        return factors

    def survivors(
        self,
        rng: Rng,
        states: Sequence[IntegralState],
        past: int,
        count: int,
        true_margin: Callable[[int, Array], Array],
    ) -> Array:
        """Return `count` equally weighted points, given the evidence and that the first `past` steps were survived.

        The result has the shape (count, dim), and may repeat points. Survival is judged by the steps' surrogates, at no
        model call. A cheap model judges it itself: `true_margin` gives its margin at a step and some points.
        """
        u = states[0].density.particles(rng, 4 * count if past else count)
        for step, state in enumerate(states[:past]):
            prediction = state.plan or _prediction_of(state)
            # A step that is too rare to remove even one point is skipped.
            if prediction is not None and prediction.log_probability > -math.log(10 * count):
                redraw_renewed(rng, u, self.renewed)
                g = prediction.surrogate.margin(u) if isinstance(prediction, Prediction) else true_margin(step, u)
                is_safe = g > 0
                if is_safe.any():
                    u = u[is_safe]
        u = u[np.resize(np.arange(len(u)), count)]
        redraw_renewed(rng, u, self.renewed)
        return floats(u)

    def _partners(self, rng: Rng, states: Sequence[IntegralState], index: int, rows: Indices, u: Array) -> EarlierSteps:
        """Return partners for a random part of the boundary calls of the step `index`, which are these `rows` of `u`.

        With renewed inputs, each partner's step is drawn in proportion to the earlier steps' failure probabilities.
        Otherwise all go to the latest earlier step that is nearly as likely to fail as any.
        """
        log_probabilities = _log_failure_probabilities(states[:index])
        if log_probabilities.max() == -np.inf:
            rows = rows[:0]
        chance = self._partner_chance(rng, states[index])
        rows = rows[rng.random(len(rows)) < chance]
        count = len(rows)
        if len(self.renewed) and count:
            steps = draw_indices(rng, normalised(log_probabilities), count)
        else:
            is_nearly_likeliest = log_probabilities > log_probabilities.max() - _NEARLY_LIKELIEST
            steps_back = int(is_nearly_likeliest[::-1].argmax())
            steps = np.full(count, index - 1 - steps_back)
        return EarlierSteps(
            rows,
            integrals=steps,
            u=u[rows],
            chances=np.full(count, chance),
            can_wait=np.zeros(count, bool),
            g=np.full(count, np.nan),
        )

    def _partner_chance(self, rng: Rng, state: IntegralState) -> float:
        """Return the chance that a call on a step's boundary gets a partner.

        Few will do where the renewed inputs decide, since an earlier step then screens few failures.
        """
        prediction = _prediction_of(state)
        if not len(self.renewed) or prediction is None:
            return 1.0
        u = predicted_failures(rng, prediction)
        redraw_renewed(rng, u, self.renewed)
        share_failing_again = (prediction.surrogate.margin(u) <= 0).mean()
        return float(np.clip(2 * share_failing_again**2, _LEAST_PARTNER_SHARE, 1))

    def _least_chances(self, states: Sequence[IntegralState], index: int) -> Array:
        """Return, for each step before `index`, the chance that it is called where its surrogate says that it is safe.

        A step whose surrogate is borne out is seldom called. The others share about one call for each failure, unless
        they have no good surrogate at all.
        """
        if self._are_earlier_steps_free:
            return np.ones(index)
        earlier = states[:index]
        overlaps = np.exp(np.minimum(_log_failure_probabilities(earlier) - states[index].log_probability, 0))
        is_unchecked = np.array([not _is_checked(state) for state in earlier])
        lacks_surrogate = np.array([not state.learning.is_good for state in earlier])
        chances_if_unchecked = np.sqrt(overlaps) * np.where(lacks_surrogate, 1, 1 / max(is_unchecked.sum(), 2))
        return floats(np.maximum(np.where(is_unchecked, chances_if_unchecked, 0), _LEAST_EARLIER_CALLS / index))

    def _shifts(
        self, surrogates: Sequence[Surrogate | None], step: int, slope: float, query: Query, reply: Reply
    ) -> Array:
        """Return the change of the log share of first failures that each call of a `query` at this `step` shows.

        A residual is the true margin less the predicted one.

        Parameters
        ----------
        surrogates
            Each step's surrogate. A step that has None has residuals of 0.
        step
            The number of the step at which the query was called.
        slope
            How much the log share grows for each unit by which a partner's residual exceeds the call's.
        query, reply
            The points, and their margins together with those of their partners.

        Returns
        -------
        ndarray
            A change for each point, divided by the chance that it got a partner. It is 0 for a point without one.
        """
        shifts = np.zeros(len(query.u))
        partners = reply.earlier_steps
        if partners is None or not len(partners.rows):
            return shifts

        def residuals(at_step: int, u: Array, g: Array) -> Array:
            surrogate = surrogates[at_step]
            return np.zeros(len(u)) if surrogate is None else g - self._reader.value(surrogate.in_units(u))

        residuals_here = residuals(step, partners.u, reply.g[partners.rows])
        for earlier_step in np.unique(partners.integrals).tolist():
            is_there = partners.integrals == earlier_step
            residuals_there = residuals(earlier_step, partners.u[is_there], partners.g[is_there])
            shifts[partners.rows[is_there]] = slope * (residuals_there - residuals_here[is_there])
        shifts[partners.rows] /= partners.chances
        return shifts


def _prediction_of(state: IntegralState) -> Prediction | None:
    """Return the surrogate's prediction that a step's residual correction rests on, or else its latest one."""
    return state.correction.prediction if state.correction else state.learning.prediction


def _log_failure_probabilities(states: Sequence[IntegralState]) -> Array:
    """Return the log probability of failure at each of these steps, whether it is the first failure or not."""
    # A state's probability is that of a first failure, and `log_survival` is the log share of the first among all.
    return floats([min(state.log_probability - state.log_survival, 0) for state in states])


def _misjudged_share(state: IntegralState) -> float:
    """Return the probability on the wrong side of a step's surrogate, over that of its failures, as samples show it.

    It is 0 where a residual correction has borne the surrogate out, since partners check that, and infinite where
    nothing is known.
    """
    if _is_checked(state):
        return 0.0
    pool = state.pool
    # `unscreened` tallies the samples that fail, first or not, and `misjudged` those that the surrogate got wrong. A
    # tally's `failures` is the number of such samples.
    if pool is None or not pool.unscreened.failures or not state.learning.is_good:
        return math.inf
    seen = math.exp(min(pool.misjudged.log_mean - pool.unscreened.log_mean, 10)) if pool.misjudged.failures else 0.0
    unseen = 2 / pool.unscreened.effective_size
    return seen + unseen


def _is_checked(state: IntegralState) -> bool:
    """Return whether fresh calls have borne out a step's surrogate, or the step has only a bound and no samples."""
    return state.is_borne_out or (state.log_bound is not None and state.pool is None)
