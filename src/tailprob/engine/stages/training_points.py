"""Where the calls go that train a surrogate: a first design, and then where its errors hold the most probability."""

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


def design_size(task: Task, *, is_for_coarse: bool = False) -> int:
    """The calls of a first design. One that `is_for_coarse` need only give the coarse model its units."""
    batch_size = task.engine.batch_size
    if is_for_coarse:
        return min(max(FIRST_CALLS, batch_size), task.budget // 3)
    is_fitted = not task.engine.has_gradient and task.dim <= MOST_FITTED
    wanted = max(FIRST_CALLS + task.dim if is_fitted else 0, 2 * FIRST_CALLS, batch_size)
    # A small budget gives it a third, or up to half where that is needed to show a linear trend at all.
    return min(wanted, max(task.budget // 3, min(task.dim + FIRST_CALLS // 2, task.budget * 9 // 20)))


def first_design(rng: Rng, density: InputDensity, count: int) -> Query:
    """A third is plain, to show whether failure is common. The rest is wider, and more so among few inputs."""
    dim = density.dim
    plain, wide = np.split(rng.standard_normal((count, dim)), [max(min(4, count // 2), count // 3)])
    if dim <= FEW_DIMENSIONS and len(wide):  # evenly spread points are less likely to leave a side unseen
        even = qmc.Sobol(dim, seed=rng).random_base2(math.ceil(math.log2(len(wide))))[: len(wide)]
        wide = special.ndtri(np.clip(even, 1e-3, 1 - 1e-3))
    wide = density.centre + wide * (1 + 2.2 * math.sqrt(min(1, 6 / dim)))
    if density.has_evidence:
        plain = density.particles(rng, len(plain))
    return Query.of(plain, Role.PLAIN).joined(Query.of(wide, Role.TRAINING))


def with_first_slopes(task: Task, state: IntegralState, rng: Rng, design: Query) -> Query:
    """Among very many inputs a first design needs a gradient too: the model's own, or one by differences."""
    if not task.engine.has_gradient and MOST_FITTED < task.dim < task.spare(state) - task.probes:
        return design.joined(Query.of(stencil(rng, design.u[0]), Role.DIFFERENCE))
    return with_own_gradients(task, state, design)


def training_points(task: Task, state: IntegralState, rng: Rng, count: int) -> Array:
    learning, centre = state.learning, state.density.centre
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
            # These show whether there are failures that the evidence rules out.
            ruled_out = _nearest_to_failure(rng, learning.surrogate, PriorDensity(task.dim), learning.blind_rounds + 5)
            points = np.vstack([ruled_out[: count // 4], points])
        far = box_points(rng, count - len(points), task.dim, min(4.5 * 1.3**learning.blind_rounds, 20))
        points = np.vstack([centre + far, points])
    bound = state.search.bound(max(state.log_probability, -20))
    return floats(np.clip(points, centre - bound, centre + bound))


def most_uncertain(rng: Rng, prediction: Prediction, count: int, regions: Array | None = None) -> Array:
    """A spread of points, drawn by their part in the variance. Its power is under 1, so lesser parts get calls too."""
    merit = 0.7 * prediction.log_uncertainties + rng.gumbel(size=len(prediction.points))
    best = np.argsort(-merit)[: 8 * count]
    chosen = best[spread_out(prediction.points[best], merit[best], count, CLOSE)]
    points = floats(prediction.points[np.resize(np.concatenate([chosen, best[~np.isin(best, chosen)]]), count)])
    centres = prediction.design_points if regions is None else np.vstack([prediction.design_points, regions])
    if len(centres) > 1 and count >= 3:
        # The error in a region is known only where it was called, so each gets some calls whatever its uncertainty.
        shares = normalised(0.3 * prediction.density.log_masses(centres, math.inf))
        points[count - count // 3 :] = prediction.density.beyond(centres, shares, is_quick=True).sample(rng, count // 3)
    return points


def with_differences(state: IntegralState, rng: Rng, query: Query) -> Query:
    """With a gradient by differences, at the lowest call that lies along no known gradient."""
    calls = state.calls
    along_known = ((calls.u - state.density.centre) @ state.search.normals.T).max(axis=1, initial=0)
    is_open = np.isfinite(calls.g) & (along_known < 2)
    if not is_open.any():
        return query
    return query.joined(Query.of(stencil(rng, calls.u[is_open][calls.g[is_open].argmin()]), Role.DIFFERENCE))


def with_own_gradients(task: Task, state: IntegralState, query: Query) -> Query:
    """With the model's own gradient at a quarter of the points, for as long as those show new directions."""
    if not (task.engine.has_gradient and task.dim > FEW_DIMENSIONS and state.learning.wants_gradients):
        return query
    size = len(query.u)
    count = min(size // 4, max(task.spare(state) - size, 0))
    return query._replace(wants_gradient=np.arange(size) >= size - count)


def _nearest_to_failure(rng: Rng, surrogate: Surrogate, density: InputDensity, blind_rounds: int) -> Array:
    """In random order. Each blind round looks further into the tail."""
    descents = density.descents(rng, surrogate.lower_bound, -10.0 * (blind_rounds + 1))
    return floats(rng.permutation(np.vstack([descent.nearest for descent in descents])))


def _on_the_boundary(rng: Rng, prediction: Prediction, count: int) -> Array:
    """Points drawn by their probability, since a coarse model's errors far from failure do not matter."""
    order = np.argsort(prediction.safety)
    levels = np.logaddexp.accumulate(prediction.log_weights[order])
    depths = levels - np.interp(0, prediction.safety[order], levels)
    merits = prediction.log_weights[order] - depths - (depths / BAND) ** 2 / 8 + rng.gumbel(size=len(order))
    return floats(prediction.points[order[np.resize(np.argsort(-merits), count)]])
