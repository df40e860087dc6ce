"""Survival as the weight of a service life: a failure at a step counts only if all earlier steps were survived.

Importance samples learn that from calls at the earlier steps. A residual correction takes it from the surrogates, and
checks it by one more call for each of its own.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Rng, draw_indices, effective_size, floats, normalised, safe_log
from tailprob.engine.calls import EarlierSteps, Query, Reply, Role
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.correction import SurvivalFactor
from tailprob.engine.estimators.density_fits import tempered
from tailprob.engine.state import IntegralState
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.surrogates.prediction import Prediction, log_preference
from tailprob.engine.tuning import ROUGH, USUAL_CV
from tailprob.problems.systems.margins import MarginReader
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.framed import fitted_density
from tailprob.proposals.gaussian import Gaussian
from tailprob.questions.particles import resampled
from tailprob.questions.survival_integral import LifeSampler, Lives, MarginHistories, RatioSums

# A step whose probability is under RAREST, and also under this share of the largest, gets a bound only. Following rarer
# failures would blur the surrogate at the times that matter.
RAREST, LEAST_SHARE = 1e-12, 1e-4

# Once a step is this likely to fail, so little is left that the later ones get a bound only.
ALL_BUT_CERTAIN = 0.99

_NEGLIGIBLE = 0.005  # an earlier step with this share of a later one's probability cannot change that one
_MOST_MISJUDGED = 0.25  # of a step's probability; a surrogate that is further off says nothing of its survival
_SAMPLING_SHARE = 0.4  # of the target, for the error of the integration of survival
_LEAST_PARTNERS = 0.25  # of the calls on a boundary, the share that is repeated at an earlier step
_FIRST_REPEATS, _MOST_REPEATS = 16, 512
_MARGINS_AT_ONCE, _MOST_PREDICTIONS = 2**22, 8_000_000  # the second is about half a minute's work
_FITTED_STEPS, _FITTED_POINTS = 12, 250


class StepSurvival:
    """For the first `count` integrals, which are the steps in order. The `renewed` columns are drawn anew at each.

    If they have `one_setting`, a single call gives the margin at every step.
    """

    def __init__(self, reader: MarginReader, count: int, renewed: Indices, *, one_setting: bool) -> None:
        self._reader, self._count, self._renewed = reader, count, renewed
        self._is_free = one_setting and not len(renewed)

    def log_guess(self, index: int) -> float:
        """If the steps were alike, each would be the first to fail at least this often."""
        return -math.log(index + 1) if index < self._count else 0.0

    def log_floors(self, log_guesses: Array) -> Array:
        steps, floors = log_guesses[: self._count], np.full(len(log_guesses), -math.inf)
        floors[: self._count] = min(math.log(RAREST), float(steps.max()) + math.log(LEAST_SHARE))
        return floors

    def is_moot(self, states: Sequence[IntegralState]) -> Sequence[bool]:
        """Whether each integral comes after a step that all but surely fails."""
        predicted = [state.learning.prediction if state.learning.is_good else None for state in states[: self._count]]
        is_certain = [p is not None and p.log_probability > math.log(ALL_BUT_CERTAIN) for p in predicted]
        return [*(np.cumsum([False, *is_certain[:-1]]) > 0).tolist(), *[False] * (len(states) - self._count)]

    def log_chance(self, states: Sequence[IntegralState], index: int) -> Callable[[Array], Array] | None:
        """Where nothing is renewed, first failures are a thin layer: those points that were safe a step before."""
        earlier = [state.learning for state in states[:index] if state.learning.variance < ROUGH]
        if len(self._renewed) or not earlier or earlier[-1].prediction is None:
            return None
        surrogate = earlier[-1].prediction.surrogate
        return lambda u: np.maximum(log_preference(-surrogate.safety(u)), -7)

    def earlier_steps(
        self, rng: Rng, states: Sequence[IntegralState], index: int, query: Query, g: Array
    ) -> EarlierSteps | None:
        if not 0 < index < self._count:
            return None
        if (on_boundary := np.flatnonzero(query.roles == Role.BOUNDARY)).size:
            return self._partners(rng, states, index, on_boundary, query.u)
        failing = np.flatnonzero(np.isin(query.roles, (Role.PILOT, Role.SAMPLE)) & (g <= 0))
        if not len(failing):
            return None
        floors, rows = self._least_chances(states, index), np.tile(failing, index)
        steps, u = np.repeat(np.arange(index), len(failing)), query.u[rows]
        u[:, self._renewed] = rng.standard_normal((len(u), len(self._renewed)))
        safety = np.full(len(u), np.inf)
        for step, state in enumerate(states[:index]):
            if state.learning.prediction is not None and not self._is_free:
                safety[steps == step] = state.learning.prediction.surrogate.safety(u[steps == step])
        chances = np.clip(2 * special.ndtr(-safety / 2), floors[steps], 1)
        # The step that is likeliest to have failed goes first, since its failure makes the others needless.
        by_row = safety.reshape(index, -1)
        is_later = (by_row.min(axis=0) < -1) & (np.arange(index)[:, None] != by_row.argmin(axis=0))
        earlier = EarlierSteps(rows, steps, u, chances, is_later.ravel(), np.full(len(rows), np.nan))
        return earlier.among(rng.random(len(u)) < chances)

    def factors(self, rng: Rng, states: Sequence[IntegralState]) -> dict[int, SurvivalFactor | None]:
        steps = states[: self._count]
        due = [k for k, state in enumerate(steps) if k > 0 and state.correction and state.correction.survival is None]
        log_probabilities = _log_probabilities(steps)
        misjudged = floats([_misjudged_share(state) for state in steps])
        is_unreliable = misjudged > _MOST_MISJUDGED
        log_doubted = np.logaddexp.accumulate(np.where(is_unreliable, log_probabilities, -np.inf))
        factors: dict[int, SurvivalFactor | None] = {
            k: None for k in due if log_doubted[k - 1] > steps[k].log_probability + math.log(_NEGLIGIBLE)
        }
        wanted = np.array([k for k in due if k not in factors], np.intp)
        if not len(wanted):
            return factors
        predictions = [_prediction_of(state) for state in steps[: wanted[-1] + 1]]
        surrogates = [None if prediction is None else prediction.surrogate for prediction in predictions]
        target = min(steps[k].target_cv or USUAL_CV for k in wanted.tolist())
        sums, slopes = self._integrated(rng, predictions, surrogates, wanted, max(target, USUAL_CV / 4))
        ratios, cvs = np.minimum(sums.ratios * (1 - sums.biases), 1), np.hypot(sums.cvs, sums.biases)
        for k in wanted.tolist():
            shifts = functools.partial(self._shifts, surrogates, k, float(slopes[k]))
            # An earlier step screens no more of this one's failures than it has itself, or than all steps together do.
            screened = np.minimum(np.exp(np.minimum(log_probabilities[:k] - log_probabilities[k], 0)), 1 - ratios[0, k])
            of_samples = float(np.max(np.where(is_unreliable, 0, misjudged)[:k] * screened)) / max(ratios[0, k], 1e-300)
            cv = math.hypot(cvs[0, k], of_samples)
            factors[k] = SurvivalFactor(safe_log(ratios[0, k]), cv, shifts, safe_log(ratios[1, k]), cvs[1, k])
        return factors

    def survivors(self, rng: Rng, states: Sequence[IntegralState], past: int, count: int) -> Array:
        """Equally weighted points given the evidence and that the first `past` steps were survived."""
        u = states[0].density.particles(rng, 4 * count if past else count)
        for state in states[:past]:
            prediction = _prediction_of(state)
            if prediction is not None and prediction.log_probability > -math.log(10 * count):
                u[:, self._renewed] = rng.standard_normal((len(u), len(self._renewed)))
                is_safe = prediction.surrogate.margin(u) > 0
                u = u[is_safe] if is_safe.any() else u
        u = u[np.resize(np.arange(len(u)), count)]
        u[:, self._renewed] = rng.standard_normal((count, len(self._renewed)))
        return floats(u)

    def _partners(self, rng: Rng, states: Sequence[IntegralState], index: int, rows: Indices, u: Array) -> EarlierSteps:
        """For each call on the boundary, the same point at the earlier step that is likeliest to have failed too."""
        logs = _log_probabilities(states[:index])
        if logs.max() == -np.inf:
            rows = rows[:0]
        chance = self._partner_chance(rng, states[index])
        rows = rows[rng.random(len(rows)) < chance]
        if len(self._renewed) and len(rows):
            steps = draw_indices(rng, normalised(logs), len(rows))
        else:
            steps = np.full(len(rows), index - 1 - int((logs[::-1] > logs.max() - 0.3).argmax()))
        unknown = np.full(len(rows), np.nan)
        return EarlierSteps(rows, steps, u[rows], np.full(len(rows), chance), np.zeros(len(rows), bool), unknown)

    def _partner_chance(self, rng: Rng, state: IntegralState) -> float:
        """Few partners will do where the renewed inputs decide, since an earlier step then screens few failures."""
        if not len(self._renewed) or (prediction := _prediction_of(state)) is None:
            return 1.0
        u = prediction.points[resampled(rng, normalised(prediction.log_failure_weights), _FITTED_POINTS)]
        u[:, self._renewed] = rng.standard_normal((len(u), len(self._renewed)))
        return float(np.clip(2 * (prediction.surrogate.margin(u) <= 0).mean() ** 2, _LEAST_PARTNERS, 1))

    def _least_chances(self, states: Sequence[IntegralState], index: int) -> Array:
        """For each earlier step, the chance that it is called where its surrogate says that it is safe.

        A step whose surrogate is borne out is seldom called. The others share about one call for each failure.
        """
        if self._is_free:
            return np.ones(index)
        overlaps = np.exp(np.minimum(_log_probabilities(states[:index]) - states[index].log_probability, 0))
        is_unreliable = np.array([not _is_known(state) for state in states[:index]])
        is_blind = np.array([not state.learning.is_good for state in states[:index]])
        of_doubted = np.sqrt(overlaps) * np.where(is_blind, 1, 1 / max(is_unreliable.sum(), 2))
        return floats(np.maximum(np.where(is_unreliable, of_doubted, 0), 0.25 / index))

    def _shifts(
        self, surrogates: Sequence[Surrogate | None], step: int, slope: float, query: Query, reply: Reply
    ) -> Array:
        """The share of first failures grows by `slope` for each unit that the earlier margins gain on this one."""
        shifts, earlier = np.zeros(len(query.u)), reply.earlier_steps
        if earlier is None or not len(earlier.rows):
            return shifts

        def residual(step: int, u: Array, g: Array) -> Array:
            surrogate = surrogates[step]
            return np.zeros(len(u)) if surrogate is None else g - self._reader.value(surrogate.in_units(u))

        own = residual(step, earlier.u, reply.g[earlier.rows])
        for other in np.unique(earlier.integrals).tolist():
            at = earlier.integrals == other
            shifts[earlier.rows[at]] = slope * (residual(other, earlier.u[at], earlier.g[at]) - own[at])
        shifts[earlier.rows] /= earlier.chances
        return shifts

    def _integrated(
        self,
        rng: Rng,
        predictions: Sequence[Prediction | None],
        surrogates: Sequence[Surrogate | None],
        wanted: Indices,
        target: float,
    ) -> tuple[RatioSums, Array]:
        """The sums, precise enough at the `wanted` steps; and each step's slope for `_shifts`."""
        sampler, usual = self._first_sampler(rng, [p for k in wanted.tolist() if (p := predictions[k]) is not None])
        histories = MarginHistories(self._reader, surrogates, usual)

        def lives() -> Lives:
            count = int(
                np.clip(_MARGINS_AT_ONCE / sampler.repeats / len(surrogates), 200, 40_000 / sampler.repeats**0.75)
            )
            return Lives.drawn(rng, histories, sampler, count)

        first = lives()
        sampler = self._refitted(rng, sampler, first, wanted)
        first, predicted = lives(), 0
        sums, chances = RatioSums.of(first), first.chances()
        of_first = first.typical_depths(first.alive(chances))
        slopes = np.maximum(
            1 / of_first - 1 / first.typical_depths(np.broadcast_to(first.weights[:, None], chances.shape)), 0
        )
        while predicted < _MOST_PREDICTIONS:
            # A step with next to no first failures gets a bound, so it sets no pace.
            judged = wanted[sums.ratios[0, wanted] > 1e-3]
            is_biased = len(judged) > 0 and np.quantile(np.abs(sums.biases[0, judged]), 0.9) > _SAMPLING_SHARE * target
            is_precise = not len(judged) or sums.cvs[0, judged].max() <= _SAMPLING_SHARE * target * (
                1 + predicted / _MOST_PREDICTIONS
            )
            may_refine = is_biased and sampler.repeats < _MOST_REPEATS and np.median(sums.sizes[0, judged]) > 100
            if is_precise and not may_refine:
                break
            if may_refine and predicted < _MOST_PREDICTIONS / 2:
                sampler = sampler._replace(repeats=2 * sampler.repeats)
                sums = RatioSums.of(more := lives())
            else:
                sums = sums.plus(RatioSums.of(more := lives()))
            predicted += max(more.q_weights.size, 100) * max(histories.predicted_steps, len(surrogates) // 50)
        return sums, slopes

    def _first_sampler(self, rng: Rng, predictions: Sequence[Prediction]) -> tuple[LifeSampler, Array]:
        """Fitted to the predicted failures of a spread of steps, which it also gives."""
        rows = np.unique(np.linspace(0, len(predictions) - 1, _FITTED_STEPS).round().astype(int)).tolist()
        chosen = [predictions[row] for row in rows]
        u = np.vstack([p.points[resampled(rng, normalised(p.log_failure_weights), _FITTED_POINTS)] for p in chosen])
        weights, density = np.full(len(u), 1 / len(u)), chosen[0].density
        lasting = Mixture.of([self._lasting_fit(rng, density, u, weights, len(u) / 2), density.plain()], [0.85, 0.15])
        renewed = self._renewed_fit(rng, u[:, self._renewed], weights)
        sampler = LifeSampler(density, lasting, self._renewed, renewed, _FIRST_REPEATS if renewed else 1)
        return sampler, floats(rng.permutation(u)[:300])

    def _refitted(self, rng: Rng, sampler: LifeSampler, lives: Lives, wanted: Indices) -> LifeSampler:
        """With a part for the first failures of all steps alike, which lie elsewhere than the later ones."""
        chances = lives.chances()
        first = (lives.alive(chances) * chances)[:, wanted]
        shares = first / np.maximum(first.sum(axis=0), 1e-300)
        # The variance at all steps together is least for the root of the summed squares.
        weights = np.sqrt(np.square(shares).sum(axis=1))
        if np.count_nonzero(weights) < 30:
            return sampler
        weights = tempered(np.log(weights + 1e-300))
        fit = self._lasting_fit(rng, sampler.density, lives.u, weights, effective_size(weights))
        sampler = sampler._replace(lasting=Mixture.of([fit, sampler.lasting], [1, 1]))
        if sampler.renewed is None:
            return sampler
        per_chance = shares / np.maximum(chances[:, wanted], 1e-300)
        by_repeat = np.einsum("ijk,ik->ij", lives.g[:, :, wanted] <= 0, per_chance) * lives.q_weights
        renewed = self._renewed_fit(rng, lives.q.reshape(by_repeat.size, -1), by_repeat.ravel())
        return sampler._replace(renewed=Mixture.of([renewed, sampler.renewed], [1, 1])) if renewed else sampler

    def _lasting_fit(self, rng: Rng, density: InputDensity, u: Array, weights: Array, size: float) -> Proposal:
        """Its renewed columns are standard normal, so that they leave the weights alone."""
        u = u.copy()
        u[:, self._renewed] = rng.standard_normal((len(u), len(self._renewed)))
        return density.fitted(rng, u, weights, size, u[:0].T, [])

    def _renewed_fit(self, rng: Rng, q: Array, weights: Array) -> Proposal | None:
        if not q.shape[1]:
            return None
        fit = fitted_density(rng, Gaussian.isotropic(np.zeros(q.shape[1])), q, tempered(np.log(weights + 1e-300)), 0.25)
        return Mixture.of([fit, StandardNormal(q.shape[1])], [0.8, 0.2])


def _prediction_of(state: IntegralState) -> Prediction | None:
    return state.correction.prediction if state.correction else state.learning.prediction


def _log_probabilities(states: Sequence[IntegralState]) -> Array:
    """Of failure at each step, whether it is the first or not."""
    return floats([min(state.log_probability - state.log_survival, 0) for state in states])


def _misjudged_share(state: IntegralState) -> float:
    """The probability on the wrong side of a step's surrogate, over that of its failures, as its samples show it.

    It is 0 where a residual correction has borne the surrogate out, since partners check that.
    """
    if _is_known(state):
        return 0.0
    pool = state.pool
    if pool is None or not pool.unscreened.failures or not state.learning.is_good:
        return math.inf
    seen = math.exp(min(pool.misjudged.log_mean - pool.unscreened.log_mean, 10)) if pool.misjudged.failures else 0.0
    return seen + 2 / pool.unscreened.effective_size


def _is_known(state: IntegralState) -> bool:
    """Whether fresh calls have borne out this step's surrogate, or it has none to bear out."""
    return state.is_borne_out or (state.log_bound is not None and state.pool is None)
