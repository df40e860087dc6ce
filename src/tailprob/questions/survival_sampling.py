"""Adaptive importance sampling of the share of first failures in a service life, on the steps' surrogates.

`survival_integral` defines the integral and its sums. This file fits the proposals, and samples until the sums are
precise. No model call is made. Points u lie in standard normal space. Their "renewed" columns are drawn anew at each
step, and the others are "lasting". `wanted` always holds the numbers of the steps whose shares are asked for.

A failure is a "first" one if all earlier steps were survived. `lives` is a batch of lasting points, each with a few
draws ("repeats") of the renewed columns and the predicted margins at all steps. A `sampler` holds the two proposals, or
importance densities, that they are drawn from. A step's `prediction` holds its surrogate, and weighted points at which
that predicts failure. `density` is that of the inputs given any evidence, and `renewed` holds the numbers of the
renewed columns.
"""

from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, effective_size, floats, normalised
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.density_fits import tempered
from tailprob.engine.question import redraw_renewed
from tailprob.engine.surrogates.prediction import Prediction
from tailprob.problems.systems.margins import MarginReader
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.framed import fitted_density
from tailprob.proposals.gaussian import Gaussian
from tailprob.questions.particles import resampled
from tailprob.questions.survival_integral import FIRST_FAILURES, LifeSampler, Lives, MarginHistories, RatioSums

# The integration's error and its bias may each be this share of the target cv. A smaller share takes more time.
_SHARE_OF_TARGET = 0.4

# Each lasting point starts with this many draws of the renewed inputs. More have less bias, and take more time.
_FIRST_REPEATS = 16

# Those draws are doubled while the bias is too large, up to this many.
_MOST_REPEATS = 512

# A batch has about this many lives if each has one repeat, and fewer with more. Larger batches overshoot the precision.
_LIVES_IN_A_BATCH = 10_000

# A batch has about this many predicted margins, which bounds the memory.
_MARGINS_AT_ONCE = 2**22

# The integration ends after this many predictions, which are about half a minute's work.
_MOST_PREDICTIONS = 8_000_000

# The first proposal is fitted to the failures of at most this many steps, which are spread over the life.
_FITTED_STEPS = 12

# Each of those steps gives this many points.
_POINTS_PER_STEP = 250

# The interpolation of margins in time is chosen on this many of those points.
_INTERPOLATION_POINTS = 300

# A step with a smaller share of first failures than this gets only a bound, so its error sets no pace.
_LEAST_JUDGED_SHARE = 1e-3

# A bias is acted on only if it rests on more effective points than this, since it is otherwise mostly noise.
_LEAST_SIZE_FOR_BIAS = 100

# A proposal is fitted again only if at least this many points have first failures.
_LEAST_POINTS_FOR_REFIT = 30


def predicted_failures(rng: Rng, prediction: Prediction) -> Array:
    """Return a few hundred equally weighted points at which a step's surrogate predicts failure, one a row."""
    rows = resampled(rng, normalised(prediction.log_failure_weights), _POINTS_PER_STEP)
    return floats(prediction.points[rows])


def integrate_survival(
    rng: Rng,
    reader: MarginReader,
    renewed: Indices,
    predictions: Sequence[Prediction | None],
    wanted: Indices,
    target_cv: float,
) -> tuple[RatioSums, Array]:
    """Return the sums of the survival integral, precise enough at the `wanted` steps, and a slope for each step.

    Parameters
    ----------
    rng
        The source of randomness.
    reader
        What turns the margins of the failure modes into the system's.
    renewed
        The numbers of the renewed columns.
    predictions
        Each step's prediction, from the first step on, or None where the step is taken to be safe.
    wanted
        The numbers of the steps whose shares are asked for. At least one of them must have a prediction.
    target_cv
        The relative standard error that the steps' probabilities should have. The integration takes only a share of it.

    Returns
    -------
    sums : RatioSums
        The sums that give each step's share of first failures and its chance of being reached, with their errors.
    slopes : ndarray of shape (steps,)
        How much the log share of first failures grows for each unit that the earlier steps' margins gain on the step's.
    """
    surrogates = [None if prediction is None else prediction.surrogate for prediction in predictions]
    wanted_predictions = [predictions[k] for k in wanted.tolist()]
    sampler, typical_points = _first_sampler(rng, renewed, [one for one in wanted_predictions if one is not None])
    histories = MarginHistories(reader, surrogates, typical_points)

    def draw_lives(sampler: LifeSampler) -> Lives:
        """Draw one batch of lives, of a size that fits in memory."""
        count_in_memory = _MARGINS_AT_ONCE / sampler.repeats / len(surrogates)
        count = int(np.clip(count_in_memory, 200, _LIVES_IN_A_BATCH / sampler.repeats**0.75))
        return Lives.drawn(rng, histories, sampler, count)

    sampler = _refitted(rng, sampler, draw_lives(sampler), wanted)
    lives = draw_lives(sampler)
    sums = RatioSums.of(lives)
    slopes = _slopes(lives)

    tolerance = _SHARE_OF_TARGET * target_cv
    work = 0
    while work < _MOST_PREDICTIONS:
        judged = wanted[sums.ratios[FIRST_FAILURES, wanted] > _LEAST_JUDGED_SHARE]
        if not len(judged):
            break
        # The tolerance of the error doubles as the work nears its limit.
        is_precise = sums.cvs[FIRST_FAILURES, judged].max() <= tolerance * (1 + work / _MOST_PREDICTIONS)
        is_biased = np.quantile(np.abs(sums.biases[FIRST_FAILURES, judged]), 0.9) > tolerance
        is_bias_measured = np.median(sums.sizes[FIRST_FAILURES, judged]) > _LEAST_SIZE_FOR_BIAS
        needs_more_repeats = is_biased and is_bias_measured and sampler.repeats < _MOST_REPEATS
        if is_precise and not needs_more_repeats:
            break
        if needs_more_repeats and work < _MOST_PREDICTIONS / 2:
            # The sums so far have the bias of fewer repeats, so they start again.
            sampler = sampler._replace(repeats=2 * sampler.repeats)
            lives = draw_lives(sampler)
            sums = RatioSums.of(lives)
        else:
            lives = draw_lives(sampler)
            sums = sums.plus(RatioSums.of(lives))
        work += max(lives.q_weights.size, 100) * max(histories.predicted_steps, len(surrogates) // 50)
    return sums, slopes


def _slopes(lives: Lives) -> Array:
    """Return each step's slope: how much faster its first failures grow than all its failures, as its margin falls."""
    chances = lives.chances()
    # A typical depth is the fall of the margin that multiplies the probability by e, so its inverse is a rate of
    # growth.
    depths_of_first = lives.typical_depths(lives.alive(chances))
    depths_of_all = lives.typical_depths(np.broadcast_to(lives.weights[:, None], chances.shape))
    return floats(np.maximum(1 / depths_of_first - 1 / depths_of_all, 0))


def _first_sampler(rng: Rng, renewed: Indices, predictions: Sequence[Prediction]) -> tuple[LifeSampler, Array]:
    """Return a sampler that is fitted to the predicted failures of a spread of steps, and some of those failures."""
    places = np.unique(np.linspace(0, len(predictions) - 1, _FITTED_STEPS).round().astype(int)).tolist()
    u = np.vstack([predicted_failures(rng, predictions[place]) for place in places])
    weights = np.full(len(u), 1 / len(u))
    density = predictions[0].density
    lasting_fit = _fit_lasting(rng, density, renewed, u, weights, size=len(u) / 2)
    lasting_proposal = Mixture.of([lasting_fit, density.plain()], [0.85, 0.15])
    renewed_proposal = _fit_renewed(rng, u[:, renewed], weights) if len(renewed) else None
    repeats = 1 if renewed_proposal is None else _FIRST_REPEATS
    sampler = LifeSampler(density, lasting=lasting_proposal, columns=renewed, renewed=renewed_proposal, repeats=repeats)
    return sampler, floats(rng.permutation(u)[:_INTERPOLATION_POINTS])


def _refitted(rng: Rng, sampler: LifeSampler, lives: Lives, wanted: Indices) -> LifeSampler:
    """Return the sampler with half of its draws aimed at first failures, which lie elsewhere than the later ones.

    New proposals are fitted to those of the `lives` that fail first at a `wanted` step, and mixed evenly with the old
    ones. The sampler is returned as it is if too few do.
    """
    chances = lives.chances()
    first_failures = (lives.alive(chances) * chances)[:, wanted]
    shares = first_failures / np.maximum(first_failures.sum(axis=0), 1e-300)
    # The variance at all steps together is least for the root of the summed squares.
    weights = np.sqrt(np.square(shares).sum(axis=1))
    if np.count_nonzero(weights) < _LEAST_POINTS_FOR_REFIT:
        return sampler
    weights = tempered(np.log(weights + 1e-300))
    lasting_fit = _fit_lasting(rng, sampler.density, sampler.columns, lives.u, weights, effective_size(weights))
    sampler = sampler._replace(lasting=Mixture.of([lasting_fit, sampler.lasting], [1, 1]))
    if sampler.renewed is None:
        return sampler

    # A lasting point's share at a step is divided among those of its repeats that fail there.
    shares_per_chance = shares / np.maximum(chances[:, wanted], 1e-300)
    repeat_weights = np.einsum("ijk,ik->ij", lives.g[:, :, wanted] <= 0, shares_per_chance) * lives.q_weights
    renewed_fit = _fit_renewed(rng, lives.q.reshape(repeat_weights.size, -1), repeat_weights.ravel())
    return sampler._replace(renewed=Mixture.of([renewed_fit, sampler.renewed], [1, 1]))


def _fit_lasting(rng: Rng, density: InputDensity, renewed: Indices, u: Array, weights: Array, size: float) -> Proposal:
    """Fit a proposal of whole points to weighted points `u`, which are worth `size` independent ones.

    Its renewed columns are fitted to standard normals, so that they leave the weights alone.
    """
    u = u.copy()
    redraw_renewed(rng, u, renewed)
    return density.fitted(rng, u, weights, size, basis=u[:0].T, others=[])


def _fit_renewed(rng: Rng, q: Array, weights: Array) -> Proposal:
    """Fit a defensive proposal to weighted values `q` of the renewed columns, with shape (n, renewed).

    It is "defensive" in that a fifth of its draws are standard normal, which bounds the importance weights.
    """
    dim = q.shape[1]
    standard = Gaussian.isotropic(np.zeros(dim))
    fit = fitted_density(rng, standard, q, tempered(np.log(weights + 1e-300)), independence=0.25)
    return Mixture.of([fit, StandardNormal(dim)], [0.8, 0.2])
