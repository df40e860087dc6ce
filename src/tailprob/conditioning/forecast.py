"""Where a stand-in has the structure fail, given the evidence, at every step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng, draw_indices, floats, log_sum, safe_log
from tailprob.conditioning.belief import Belief
from tailprob.conditioning.frames import fitted_density, padded, unwhitened
from tailprob.conditioning.integral import Lives, Sampler, Sums, lives_from
from tailprob.conditioning.particles import Judge, Population, descended, moved
from tailprob.conditioning.stand_in import Histories, StandIn
from tailprob.conditioning.tuning import DEEPEST, FARTHEST, LEAST_SHARE, RAREST
from tailprob.methods.auto.families import tempered
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.gaussian import Gaussian
from tailprob.regions.box import box_points, half_width
from tailprob.regions.coverage import index_of
from tailprob.regions.tuning import MATTERS

_PASSES, _ENOUGH = 5, 40  # fits to its own samples; and the effective failures at a step that end them
_SCOUTS, _SCOUT_MOVES = 1500, 30
_NUMBERS = 2**23  # margins in one pass
FIRST_REPEATS = 16


@dataclass(frozen=True, eq=False)
class Forecast:
    """`lives` are a first sample by the `sampler`. `anchors` are those of the given ones that the evidence allows."""

    histories: Histories
    belief: Belief
    sampler: Sampler
    lives: Lives
    anchors: Mask

    @cached_property
    def chances(self) -> Array:
        return self.lives.chances()

    @cached_property
    def alive(self) -> Array:
        return self.lives.alive(self.chances)

    @cached_property
    def sums(self) -> Sums:
        return Sums.of(self.lives, self.histories.stand_in.course.past)

    @property
    def annual(self) -> Array:
        return floats(self.sums.ratios[0])

    @cached_property
    def ceilings(self) -> Array:
        """A future step whose annual probability is under this gets a bound only.

        Survival may leave next to nothing of a step's failures, which no sample would then meet.
        """
        regardless = (self.lives.weights @ self.chances)[self.histories.stand_in.course.past :]
        left = LEAST_SHARE * np.minimum(regardless / np.maximum(self.sums.bases[0], 1e-300), 1)
        return floats(np.maximum(left, min(RAREST, LEAST_SHARE * self.annual.max())))

    @cached_property
    def steps(self) -> Indices:
        """The future ones that get more than a bound."""
        return self.histories.stand_in.course.future[self.annual > self.ceilings]

    @property
    def log_rarest(self) -> float:
        past = self.histories.stand_in.course.past
        return safe_log(float(self.annual[self.steps - past].min())) if len(self.steps) else -math.inf

    def survivors(self, rng: Rng, count: int) -> tuple[Array, Array]:
        """About so many lasting points, with their log weights given that the past steps were survived."""
        sampler, past = self.sampler._replace(lasting=self.belief.proposal), self.histories.stand_in.course.past
        parts = [lives_from(rng, self.histories, sampler, 1000) for _ in range(max(count // 2000, 1))]
        weights = np.concatenate([own.alive(own.chances())[:, past] for own in parts])
        z, weights = (
            (np.vstack([own.z for own in parts]), weights) if weights.any() else (self.lives.z, self.alive[:, past])
        )
        with np.errstate(divide="ignore"):
            return z, np.log(weights)

    def depths(self, weights: Array) -> Array:
        """At each step, how far under 0 the margin of a failure typically is, among lasting points of these weights.

        Where the probability grows exponentially, this is the shift of the margin that multiplies it by e.
        """
        lives, found = self.lives, np.zeros(weights.shape[1])
        for step in np.flatnonzero((weights * self.chances).any(axis=0)).tolist():
            rows, repeats = np.nonzero(lives.g[:, :, step] <= 0)
            depths, own = -lives.g[rows, repeats, step], weights[rows, step] * lives.q_weights[rows, repeats]
            order = np.argsort(depths)
            found[step] = depths[order[np.searchsorted(np.cumsum(own[order]), own.sum() / 2)]] / math.log(2)
        return np.maximum(found, 1e-100)


def forecast_of(
    rng: Rng, stand_in: StandIn, belief: Belief, anchors: list[tuple[Array, Array]], earlier: Sampler | None
) -> Forecast | Array:
    """Or, if it sees no failure, the points that came nearest.

    An anchor is a region that the true model has shown: a point of its boundary, and the normal that leads into it.
    """
    course = stand_in.course
    count = min(400 + 8 * course.dim, 2000)
    start = np.hstack([rng.permutation(belief.particles)[:count], rng.standard_normal((count, len(course.renewed)))])
    usual = course.u_of(*np.split(start[:100], [course.dim], axis=1))
    medians = np.median(Histories(stand_in, usual)(usual), axis=0)[course.past :]
    frame = padded(belief.frame, len(course.renewed))

    def followed(excess: Callable[[Array], Array], deepest: float) -> Population:
        judge = _judge(stand_in, excess)
        return descended(rng, Population.of(start, judge), judge, deepest, frame)

    def at(step: int, deepest: float) -> Population:
        return followed(lambda u: stand_in.margin(u, step), deepest)

    tried = list(dict.fromkeys(course.future[np.array([medians.argmin(), medians.argmax(), 0, -1])].tolist()))
    first = at(tried[0], DEEPEST)
    deepest = min(math.log(RAREST), first.log_mass + math.log(LEAST_SHARE)) - 2 if first.level <= 0 else DEEPEST
    found = [own for own in (first, *(at(step, deepest) for step in tried[1:])) if own.level <= 0]
    beyond = [followed(lambda u, a=a, n=n: floats((a - u) @ n), DEEPEST) for a, n in anchors]  # type: ignore[misc]
    least = min((own.log_mass for own in found), default=-math.inf)
    is_allowed = np.array([own.level <= 0 and own.log_mass > least + 2 * MATTERS for own in beyond], bool)
    seeds = [own.x for own in (*found, *(own for own, allowed in zip(beyond, is_allowed) if allowed))]
    if not seeds:
        return floats(first.x)
    seeds += [x for step in tried[:2] if len(x := _scouts(rng, stand_in, frame, step, index_of(least))) > 1]
    sampler = _first_sampler(rng, stand_in, belief, seeds)
    guesses = [sampler]
    histories = Histories(
        stand_in, course.u_of(*np.split(rng.permutation(np.vstack(seeds))[:300], [course.dim], axis=1))
    )
    sampler = sampler if earlier is None else blended([sampler, earlier], [1, 1])
    size = int(
        np.clip(
            _NUMBERS / (sampler.repeats * len(course.steps)),
            600,
            (1500 + 40 * course.dim) * (1 if len(course.renewed) else 6),
        )
    )
    for turn in range(_PASSES):
        lives = lives_from(rng, histories, sampler, size)
        if len(lives.z) < size / 2:
            lives = lives_from(rng, histories, sampler, int(size * min(size / max(len(lives.z), 1), 60)))
        forecast = Forecast(histories, belief, sampler, lives, is_allowed)
        if not len(lives.z):
            return floats(first.x)
        # Of the steps at which nothing has failed, the one that came nearest speaks for all.
        nearest = np.where(forecast.chances.any(axis=0), np.inf, lives.g.min(axis=(0, 1)))[course.past :]
        step = int(course.future[nearest.argmin()])
        is_open = nearest.min() < np.inf and step not in tried
        if is_open and (is_open := (own := at(step, deepest)).level <= 0):
            guesses.append(_first_sampler(rng, stand_in, belief, [own.x]))
        tried.append(step)
        sizes = forecast.sums.sizes[0][forecast.steps - course.past]
        if turn == _PASSES - 1 or not (is_open or len(sizes)) or (turn and not is_open and sizes.min() >= _ENOUGH):
            break
        fitted = [_refitted(rng, forecast)] if len(sizes) else []
        sampler = blended([*fitted, *guesses], [*[3 * len(guesses)] * len(fitted), *[1] * len(guesses)])
    return forecast


def _judge(stand_in: StandIn, excess: Callable[[Array], Array]) -> Judge:
    course = stand_in.course

    def judge(x: Array) -> tuple[Array, Array]:
        z, q = np.split(x, [course.dim], axis=1)
        return np.maximum(stand_in.log_likelihood(z), -1e250), excess(course.u_of(z, q))

    return judge


def _scouts(rng: Rng, stand_in: StandIn, frame: Gaussian, step: int, index: float) -> Array:
    """Levels follow the slope, and can lose a region. These start from failures far out, and each goes its own way."""
    judge = _judge(stand_in, lambda u: stand_in.margin(u, step))
    x = np.clip(unwhitened(frame, box_points(rng, _SCOUTS, frame.dim, half_width(index))), -FARTHEST, FARTHEST)
    population = Population.of(x, judge)._replace(level=0.0, step=0.3)
    if not len(rows := np.flatnonzero(population.excess <= 0)[: _SCOUTS // 5]):
        return x[:0]
    population = moved(rng, population.among(rows), judge, frame, _SCOUT_MOVES)
    return floats(population.x[population.log_weights > -1e200])


def _first_sampler(rng: Rng, stand_in: StandIn, belief: Belief, seeds: list[Array]) -> Sampler:
    course = stand_in.course
    parts = [np.split(x, [course.dim], axis=1) for x in seeds]
    fits = [fitted_density(rng, belief.frame, z, np.ones(len(z)), 0.25) for z, _ in parts]
    lasting = Mixture.of([*fits, belief.proposal], [*[1] * len(fits), len(fits) / 4])
    q = np.vstack([q for _, q in parts])
    z, log_weights = belief.proposal.draw(rng, 2000)
    log_unit = log_sum(log_weights + stand_in.log_likelihood(np.clip(z, -FARTHEST, FARTHEST))) - math.log(len(z))
    log_usual = min(
        float(np.quantile(stand_in.log_likelihood(z), 0.03, method="higher"))
        for z in (belief.particles, *(z for z, _ in parts))
    )
    renewed = _of_renewed(rng, q, np.ones(len(q)))
    return Sampler(
        lasting,
        renewed,
        FIRST_REPEATS if renewed else 1,
        max(log_usual, -1e200),
        log_unit if log_unit > -math.inf else log_usual,
    )


def _refitted(rng: Rng, forecast: Forecast) -> Sampler:
    """To the first failures of all steps alike, and to the survivors."""
    lives, steps, frame = forecast.lives, forecast.steps, forecast.belief.frame
    alive = forecast.alive[:, steps] / (forecast.alive * forecast.chances)[:, steps].sum(axis=0)
    # The variance at all steps together is least for the root of the summed squares.
    weights = np.sqrt(np.square(alive * forecast.chances[:, steps]).sum(axis=1))
    with np.errstate(divide="ignore"):
        fits = [
            fitted_density(rng, frame, lives.z, tempered(np.log(own))) for own in (weights, forecast.alive[:, steps[0]])
        ]
    by_repeat = np.einsum("ijk,ik->ij", lives.g[:, :, steps] <= 0, alive) * lives.q_weights
    renewed = _of_renewed(rng, lives.q.reshape(by_repeat.size, -1), by_repeat.ravel())
    log_usual = float(np.quantile(lives.log_likelihood[draw_indices(rng, weights, 500)], 0.03))
    return forecast.sampler._replace(lasting=Mixture.of(fits, [0.85, 0.15]), renewed=renewed, log_usual=log_usual)


def sampler_for(rng: Rng, forecast: Forecast, z: Array, q: Array, log_weights: Array) -> Sampler:
    """Fitted to these failures of the true model."""
    weights = tempered(log_weights)
    lasting = fitted_density(rng, forecast.belief.frame, z, weights)
    return forecast.sampler._replace(lasting=lasting, renewed=_of_renewed(rng, q, weights))


def _of_renewed(rng: Rng, q: Array, weights: Array) -> Proposal | None:
    if not (dim := q.shape[1]):
        return None
    with np.errstate(divide="ignore"):
        fit = fitted_density(rng, Gaussian.isotropic(np.zeros(dim)), q, tempered(np.log(weights)), 0.25)
    return Mixture.of([fit, StandardNormal(dim)], [0.8, 0.2])


def blended(samplers: list[Sampler], shares: list[int]) -> Sampler:
    renewed = [own.renewed for own in samplers if own.renewed]
    return samplers[0]._replace(
        lasting=Mixture.of([own.lasting for own in samplers], shares),
        renewed=Mixture.of(renewed, shares) if renewed else None,
        log_usual=min(own.log_usual for own in samplers),
    )
