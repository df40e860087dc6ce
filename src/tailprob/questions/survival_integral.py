"""The share of each step's failures that are first failures, integrated on the surrogates.

Given the lasting inputs z, the steps are independent. With c_k(z) the chance of failure in step k,

    S_k = E[L(z) c_k(z) (1 - c_1(z)) ... (1 - c_(k-1)(z))] / E[L(z) c_k(z)]

Each lasting point gets its chances at all steps from the same few draws of the renewed inputs. The bias of sharing
those is estimated by halving them, and taken out.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tailprob.basics.arrays import Array, Indices, Rng, floats
from tailprob.engine.density import InputDensity
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.surrogates.kriging import KrigingSurrogate
from tailprob.problems.systems.margins import MarginReader
from tailprob.proposals.base import Proposal
from tailprob.surrogates.warps import spread_of

_OVERSAMPLING = 16
_ROUNDING, _OF_A_STEP = 5e-4, 0.02  # the most that interpolation in time may miss: of the spread, and of one step
_SAFE = 1e100


class MarginHistories:
    """The predicted margin g at every step. A step without a surrogate is safe.

    Steps that share a Gaussian process are predicted at a few of them only, and the rest follow linearly from those.
    The few are chosen on the `usual` points.
    """

    def __init__(self, reader: MarginReader, surrogates: Sequence[Surrogate | None], usual: Array) -> None:
        self._reader, self._surrogates = reader, surrogates
        by_process = dict[int, list[int]]()
        for step, surrogate in enumerate(surrogates):
            if surrogate is not None:
                is_kriging = isinstance(surrogate, KrigingSurrogate)
                by_process.setdefault(id(surrogate.process.kernel) if is_kriging else -step, []).append(step)  # type: ignore[attr-defined]
        self._groups = [self._group(np.array(steps), usual) for steps in by_process.values()]
        self.predicted_steps = sum(len(knots) for _, knots, _ in self._groups)

    def __call__(self, u: Array) -> Array:
        """With the shape (points, steps)."""
        g = np.full((len(u), len(self._surrogates)), _SAFE)
        for steps, knots, interpolation in self._groups:
            modes = self._modes(u, knots)
            if interpolation is not None:
                modes = (modes.reshape(-1, len(knots)) @ interpolation).reshape(*modes.shape[:2], -1)
            system, by_step = self._reader.system, modes.transpose(0, 2, 1).reshape(-1, modes.shape[1])
            g[:, steps] = (by_step[:, 0] if system is None else system.value(by_step)).reshape(len(u), -1)
        return g

    def _modes(self, u: Array, steps: Indices) -> Array:
        """With the shape (points, modes, steps)."""
        surrogates = (surrogate for step in steps.tolist() if (surrogate := self._surrogates[step]) is not None)
        return np.clip(np.stack([self._reader.modes(s.in_units(u)) for s in surrogates], axis=2), -_SAFE, _SAFE)

    def _group(self, steps: Indices, usual: Array) -> tuple[Indices, Indices, Array | None]:
        """The steps, those of them that are predicted, and the matrix that gives all from those."""
        if len(steps) < 8:
            return steps, steps, None
        modes = self._modes(usual, steps)
        modes /= np.min([spread_of(at_step) for at_step in modes.transpose(2, 0, 1)], axis=0)[:, None]
        rows = modes.reshape(-1, len(steps))
        rows /= np.maximum(np.abs(rows).min(axis=1, keepdims=True) / 3, 1)  # far from failure, less precision will do
        tolerance = np.clip(_OF_A_STEP * np.median(np.abs(np.diff(rows))), 1e-7, _ROUNDING) * len(rows) ** 0.5
        triangle, order = linalg.qr(rows, mode="r", pivoting=True)
        rank = max(int((np.abs(np.diag(triangle)) > tolerance).sum()), 1)
        if rank >= min(len(steps), len(rows) // 4):
            return steps, steps, None
        knots = np.sort(order[:rank])
        return steps, steps[knots], floats(np.linalg.lstsq(rows[:, knots], rows, rcond=None)[0])


class LifeSampler(NamedTuple):
    """`lasting` draws whole points, and `renewed` draws `repeats` values of the renewed `columns` for each."""

    density: InputDensity
    lasting: Proposal
    columns: Indices
    renewed: Proposal | None
    repeats: int


class Lives(NamedTuple):
    """Lasting points `u` and their renewed points `q`, each with weights; and `g` by point, repeat and step."""

    u: Array
    weights: Array
    q: Array
    q_weights: Array
    g: Array

    @classmethod
    def drawn(cls, rng: Rng, histories: Callable[[Array], Array], sampler: LifeSampler, count: int) -> "Lives":
        u, log_weights = sampler.lasting.draw(rng, count)
        weights = np.exp(np.minimum(log_weights + sampler.density.log_weights(u), 300)) / count
        u, weights = u[weights > 0], weights[weights > 0]
        q, q_weights = np.zeros((len(u), 1, 0)), np.ones((len(u), 1))
        if sampler.renewed is not None and len(u):
            q, q_weights = _stratified(rng, sampler.renewed, len(u), sampler.repeats)
        points = u.repeat(q.shape[1], axis=0)
        if q.shape[2]:
            points[:, sampler.columns] = q.reshape(len(points), -1)
        g = histories(points if len(u) else np.zeros((1, u.shape[1])))
        return cls(u, weights, q, q_weights, g[: len(points)].reshape(*q_weights.shape, g.shape[1]))

    def chances(self, repeats: slice = slice(None)) -> Array:
        """Of failure at each step. Where most of the weight fails, the safe points give it more exactly."""
        weights = self.q_weights[:, None, repeats] / self.q_weights[:, repeats].shape[1]
        failing = (weights @ (self.g[:, repeats] <= 0))[:, 0]
        safe = weights.sum(axis=2) - failing
        return floats(np.clip(np.where(failing < safe, failing, 1 - safe), 0, 1))

    def alive(self, chances: Array) -> Array:
        """The weight that reaches each step."""
        return floats(np.cumprod(np.column_stack([self.weights, 1 - chances[:, :-1]]), axis=1))

    def typical_depths(self, weights: Array) -> Array:
        """At each step, how far under 0 the margin of a failure typically is, among lasting points of these weights.

        Where the probability grows exponentially, this is the shift of the margin that multiplies it by e.
        """
        found = np.full(weights.shape[1], np.inf)
        for step in range(weights.shape[1]):
            rows, repeats = np.nonzero((self.g[:, :, step] <= 0) & (weights[:, step, None] > 0))
            if len(rows):
                depths, masses = -self.g[rows, repeats, step], weights[rows, step] * self.q_weights[rows, repeats]
                order = np.argsort(depths)
                found[step] = depths[order[np.searchsorted(np.cumsum(masses[order]), masses.sum() / 2)]] / math.log(2)
        return floats(np.maximum(found, 1e-100))


class RatioSums(NamedTuple):
    """The sums for two ratios at each step: first failures over all failures, and survivors over all points.

    `half_tops` and `half_bases` are the same sums from half of the repeats at a time.
    """

    tops: Array
    bases: Array
    top_squares: Array
    base_squares: Array
    products: Array
    half_tops: Array
    half_bases: Array

    @classmethod
    def of(cls, lives: Lives) -> "RatioSums":
        def terms(repeats: slice) -> tuple[Array, Array]:
            chances = lives.chances(repeats)
            alive, everyone = lives.alive(chances), np.broadcast_to(lives.weights[:, None], chances.shape)
            return np.stack([alive * chances, alive]), np.stack([everyone * chances, everyone])

        tops, bases = terms(slice(None))
        halves = [terms(slice(first, None, 2)) for first in range(2)] if lives.g.shape[1] > 1 else [(tops, bases)]
        parts = tops, bases, tops**2, bases**2, tops * bases
        return cls(*(part.sum(axis=1) for part in parts), *np.mean(halves, axis=0).sum(axis=2))

    def plus(self, other: "RatioSums") -> "RatioSums":
        return RatioSums._make(map(np.add, self, other))

    @property
    def ratios(self) -> Array:
        return floats(self.tops / np.maximum(self.bases, 1e-300))

    @property
    def sizes(self) -> Array:
        """The effective numbers of points in the numerators."""
        return floats(self.tops**2 / np.maximum(self.top_squares, 1e-300))

    @property
    def cvs(self) -> Array:
        spread = self.top_squares - 2 * self.ratios * self.products + self.ratios**2 * self.base_squares
        cvs = np.sqrt(np.maximum(spread, 0)) / np.maximum(self.tops, 1e-300)
        # So few points leave room for a kind that has not come up.
        return np.where(self.tops > 0, np.hypot(cvs, 2 / np.maximum(self.sizes, 1)), np.inf)

    @property
    def biases(self) -> Array:
        """Of sharing a few renewed points among the steps, as a share of each ratio.

        Half as many have two to four times the bias, by how much the strata help.
        """
        halved = self.half_tops / np.maximum(self.half_bases, 1e-300)
        return floats(
            np.where(self.tops > 0, np.clip((halved / np.maximum(self.ratios, 1e-300) - 1) / 2, -0.5, 0.5), 0)
        )


def _stratified(rng: Rng, proposal: Proposal, count: int, repeats: int) -> tuple[Array, Array]:
    """Each lasting point gets one renewed point from each stratum along the leading direction, with its weight.

    The strata come from a much larger sample, since their own noise is common to all points and no cv would show it.
    """
    oversampling = int(np.clip(2**21 // (count * repeats * proposal.dim), 2, _OVERSAMPLING))
    q = proposal.sample(rng, oversampling * count * repeats)
    leading = np.linalg.eigh(q[:2000].T @ q[:2000])[1][:, -1]
    rows = np.argsort(q @ leading)[rng.integers(oversampling) :: oversampling]
    q = q[rng.permuted(rows.reshape(repeats, count), axis=1).T.ravel()]
    return q.reshape(count, repeats, -1), np.exp(-proposal.log_ratio(q)).reshape(count, repeats)
