"""Chooses the calls that train a surrogate: a first design, and then where its errors hold the most probability.

Points are in standard normal space, with shape (points, dim). A "blind" round is one that begins with no failure known.

The "first design" is the space-filling set of points of the first round, and a "design point" is the likeliest point of
a failure region. `state` is the progress of one integral (one of the probabilities that a run estimates), and `task`
has its definition and its share of the budget in this round. A `query` has the points to call, and `density` is that of
the inputs given any evidence. A surrogate's `prediction` is a set of weighted points where it predicts failure. The
"coarse model" is a cheap approximation that the user may give beside the true one, and then serves as the surrogate.
"""

import math

import numpy as np
from scipy import special
from scipy.stats import qmc

from tailprob.basics.arrays import Array, Rng, floats, normalised
from tailprob.engine.calls import Query, Role
from tailprob.engine.density import InputDensity, PriorDensity
from tailprob.engine.state import IntegralState
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.surrogates.prediction import Prediction
from tailprob.engine.task import Task
from tailprob.engine.tuning import BAND, FIRST_CALLS, MOST_FITTED
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.box import box_points
from tailprob.regions.stencils import stencil
from tailprob.regions.tuning import CLOSE

# Among few inputs, the wide part of a first design adds this to the inputs' spread. More meets rarer failures at once,
# and fits the middle less well.
_WIDENING = 2.2

# Beyond this many inputs the widening shrinks, so that the points' distance from the centre stays moderate.
_FULLY_WIDENED_DIMENSIONS = 6

# Evenly spread points keep this far from the probabilities 0 and 1, so that none lies extremely far out.
_LEAST_TAIL = 1e-3

# Blind calls begin in a box of this half-width, in standard deviations. A wider one meets rarer failures, and more
# points that the model refuses.
_FIRST_BLIND_WIDTH = 4.5

# That box grows by this factor in each blind round. Faster growth saves rounds, and overshoots further.
_BLIND_GROWTH = 1.3

# That box grows to no more than this half-width, beyond which no probability is of practical use.
_WIDEST_BLIND_WIDTH = 20

# Each blind round searches the surrogate this much further down in log probability, which costs time.
_DEPTH_PER_BLIND_ROUND = -10.0

# Training points are drawn by this power of their part in the variance. It is under 1, so lesser parts get calls too.
_UNCERTAINTY_POWER = 0.7

# So many candidates are drawn for each training point. More spread the points better, and heed the variance less.
_CANDIDATES_PER_POINT = 8

# Failure regions share their training calls by this power of their probability. Less gives minor regions more.
_REGION_POWER = 0.3


def design_size(task: Task, *, is_for_coarse: bool = False) -> int:
    """Return the calls in a first design. One that `is_for_coarse` need only give a coarse model its units."""
    batch_size = task.engine.batch_size
    if is_for_coarse:
        return min(max(FIRST_CALLS, batch_size), task.budget // 3)
    fits_trend_to_values = not task.engine.has_gradient and task.dim <= MOST_FITTED
    wanted = max(FIRST_CALLS + task.dim if fits_trend_to_values else 0, 2 * FIRST_CALLS, batch_size)
    # A small budget gives it a third, or up to 45% where that is needed to show a linear trend at all.
    for_a_trend = min(task.dim + FIRST_CALLS // 2, task.budget * 9 // 20)
    return min(wanted, max(task.budget // 3, for_a_trend))


def first_design(rng: Rng, density: InputDensity, count: int) -> Query:
    """Return the first `count` points to call.

    A third follow the inputs' density, to show whether failure is common. The others are spread wider, and more so
    among few inputs.
    """
    dim = density.dim
    plain_count = max(min(4, count // 2), count // 3)
    plain, wide = np.split(rng.standard_normal((count, dim)), [plain_count])
    if dim <= FEW_DIMENSIONS and len(wide):
        # Evenly spread points are less likely to leave a side unseen.
        uniforms = qmc.Sobol(dim, seed=rng).random_base2(math.ceil(math.log2(len(wide))))[: len(wide)]
        wide = special.ndtri(np.clip(uniforms, _LEAST_TAIL, 1 - _LEAST_TAIL))
    spread = 1 + _WIDENING * math.sqrt(min(1, _FULLY_WIDENED_DIMENSIONS / dim))
    wide = density.centre + wide * spread
    if density.has_evidence:
        plain = density.particles(rng, len(plain))
    return Query.of(plain, Role.PLAIN).joined(Query.of(wide, Role.TRAINING))


def with_first_slopes(task: Task, state: IntegralState, rng: Rng, design: Query) -> Query:
    """Return the first `design` with the gradients that a model of many inputs needs.

    Without a gradient of the model, finite differences are added at the first point if there are over MOST_FITTED
    inputs and the budget has room. Otherwise `with_own_gradients` decides.
    """
    if not task.engine.has_gradient and MOST_FITTED < task.dim < task.spare(state) - task.probes:
        return design.joined(Query.of(stencil(rng, design.u[0]), Role.DIFFERENCE))
    return with_own_gradients(task, state, design)


def training_points(task: Task, state: IntegralState, rng: Rng, count: int) -> Array:
    """Return `count` points for a round of training, once the integral has a surrogate.

    The shape is (count, dim). With a coarse model they lie near its predicted boundary. With another surrogate they lie
    where its errors matter most, or where it comes nearest to failure if it predicts none. While it predicts none, or
    blind rounds have met none, at least half are spread over a box about the centre or lie deep in the prior's tail.
    That box grows with each blind round.
    """
    learning = state.learning
    centre = state.density.centre
    if learning.prediction is not None and learning.coarse is not None:
        return _on_the_boundary(rng, learning.prediction, count)
    if learning.prediction is not None:
        points = most_uncertain(rng, learning.prediction, count, state.regions)
    else:
        assert learning.surrogate is not None
        points = _nearest_to_failure(rng, learning.surrogate, state.density, learning.blind_rounds)[:count]
    # Where the surrogate's own choices have not met a failure, half of the calls go elsewhere.
    if learning.prediction is None or (learning.blind_rounds and not state.has_failure):
        points = points[: count // 2]
        if state.density.has_evidence and learning.surrogate is not None:
            # These look deep into the prior, and show whether there are failures that the evidence rules out.
            ruled_out = _nearest_to_failure(rng, learning.surrogate, PriorDensity(task.dim), learning.blind_rounds + 5)
            points = np.vstack([ruled_out[: count // 4], points])
        half_width = min(_FIRST_BLIND_WIDTH * _BLIND_GROWTH**learning.blind_rounds, _WIDEST_BLIND_WIDTH)
        far_out = box_points(rng, count - len(points), task.dim, half_width)
        points = np.vstack([centre + far_out, points])
    # No point may lie further from the centre than this, in any coordinate.
    bound = state.search.bound(max(state.log_probability, -20))
    return floats(np.clip(points, centre - bound, centre + bound))


def most_uncertain(rng: Rng, prediction: Prediction, count: int, regions: Array | None = None) -> Array:
    """Return `count` well-spread points, drawn by their part in the variance that the surrogate's errors cause.

    `regions` has the design points of further failure regions, relative to the centre of the inputs' density.
    """
    # Sorting by a log weight plus Gumbel noise draws without replacement.
    merits = _UNCERTAINTY_POWER * prediction.log_uncertainties + rng.gumbel(size=len(prediction.points))
    candidates = np.argsort(-merits)[: _CANDIDATES_PER_POINT * count]
    chosen = candidates[spread_out(prediction.points[candidates], merits[candidates], count, CLOSE)]
    runners_up = candidates[~np.isin(candidates, chosen)]
    rows = np.resize(np.concatenate([chosen, runners_up]), count)
    points = floats(prediction.points[rows])
    centres = prediction.design_points if regions is None else np.vstack([prediction.design_points, regions])
    if len(centres) > 1 and count >= 3:
        # The error in a region is known only where it was called, so each gets some calls whatever its uncertainty.
        shares = normalised(_REGION_POWER * prediction.density.log_masses(centres, math.inf))
        points[count - count // 3 :] = prediction.density.beyond(centres, shares, is_quick=True).sample(rng, count // 3)
    return points


def with_differences(state: IntegralState, rng: Rng, query: Query) -> Query:
    """Return the query with the points of one finite-difference gradient added.

    The gradient is taken at the call with the lowest margin, among those that lie less than 2 standard deviations from
    the centre along every gradient found so far. There it may show a new direction. Without such a call, the query is
    returned as it is.
    """
    calls = state.calls
    reach_along_gradients = ((calls.u - state.density.centre) @ state.search.normals.T).max(axis=1, initial=0)
    is_candidate = np.isfinite(calls.g) & (reach_along_gradients < 2)
    if not is_candidate.any():
        return query
    lowest = calls.u[is_candidate][calls.g[is_candidate].argmin()]
    return query.joined(Query.of(stencil(rng, lowest), Role.DIFFERENCE))


def with_own_gradients(task: Task, state: IntegralState, query: Query) -> Query:
    """Return the query with the model's gradient wanted at the last quarter of its points, as the budget allows.

    The query is returned as it is if the model supplies no gradient, if the inputs are few, or if the last round's
    gradients showed no new direction.
    """
    if not (task.engine.has_gradient and task.dim > FEW_DIMENSIONS and state.learning.wants_gradients):
        return query
    size = len(query.u)
    count = min(size // 4, max(task.spare(state) - size, 0))
    return query._replace(wants_gradient=np.arange(size) >= size - count)


def _nearest_to_failure(rng: Rng, surrogate: Surrogate, density: InputDensity, blind_rounds: int) -> Array:
    """Return the points at which the surrogate comes nearest to failure, in random order.

    Each of the `blind_rounds` looks further into the tail.
    """
    descents = density.descents(rng, surrogate.lower_bound, _DEPTH_PER_BLIND_ROUND * (blind_rounds + 1))
    return floats(rng.permutation(np.vstack([descent.nearest for descent in descents])))


def _on_the_boundary(rng: Rng, prediction: Prediction, count: int) -> Array:
    """Return `count` likely points near the predicted boundary. A coarse model's errors elsewhere do not matter."""
    order = np.argsort(prediction.safety)
    log_levels = np.logaddexp.accumulate(prediction.log_weights[order])
    # A point's depth is the log probability of being less safe than it, over that of failure.
    depths = log_levels - np.interp(0, prediction.safety[order], log_levels)
    # The depths are drawn from a normal with a standard deviation of 2 BAND, by sorting with Gumbel noise.
    merits = prediction.log_weights[order] - depths - (depths / BAND) ** 2 / 8 + rng.gumbel(size=len(order))
    rows = order[np.resize(np.argsort(-merits), count)]
    return floats(prediction.points[rows])
