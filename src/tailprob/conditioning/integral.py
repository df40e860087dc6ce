"""The stand-in's own probabilities at every step.

Given what lasts, the steps are independent. So each lasting point gets its chance of failure at every step from a few
renewed points, and with that its chance of failing first there.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.conditioning.stand_in import Histories
from tailprob.conditioning.tuning import FARTHEST
from tailprob.proposals.base import Proposal

_OVERSAMPLING = 16


class Sampler(NamedTuple):
    """It draws `repeats` renewed points for each lasting one.

    Lasting points under `log_usual` in likelihood are thinned before any further work. Weights are in `log_unit`s.
    """

    lasting: Proposal
    renewed: Proposal | None
    repeats: int
    log_usual: float
    log_unit: float


class Lives(NamedTuple):
    """Lasting points with their weights; their renewed points with theirs; and `g` by point, repeat and step."""

    z: Array
    weights: Array
    log_likelihood: Array
    q: Array
    q_weights: Array
    g: Array
    drawn: int

    def chances(self, repeats: slice = slice(None), shift: Array | float = 0.0) -> Array:
        """Of failure at each step. Where most of the weight fails, the safe points give it more exactly."""
        weights = self.q_weights[:, None, repeats] / self.q_weights[:, repeats].shape[1]
        failing = (weights @ (self.g[:, repeats] <= shift))[:, 0]
        safe = weights.sum(axis=2) - failing
        return floats(np.clip(np.where(failing < safe, failing, 1 - safe), 0, 1))

    def alive(self, chances: Array) -> Array:
        """The weight that reaches each step."""
        return floats(np.cumprod(np.column_stack([self.weights, 1 - chances[:, :-1]]), axis=1))


def lives_from(rng: Rng, histories: Histories, sampler: Sampler, count: int) -> Lives:
    stand_in, repeats = histories.stand_in, sampler.repeats
    z, log_weights = sampler.lasting.draw(rng, count)
    logs = stand_in.log_likelihood(z := np.clip(z, -FARTHEST, FARTHEST))
    kept = np.flatnonzero(logs - sampler.log_usual > -rng.exponential(size=count))
    weights = np.exp(np.minimum(log_weights[kept] + np.maximum(logs[kept], sampler.log_usual) - sampler.log_unit, 300))
    z, count, drawn = z[kept], len(kept), count
    q, q_weights = np.zeros((count, 1, 0)), np.ones((count, 1))
    if sampler.renewed is not None and count:
        q, q_weights = _dealt(rng, sampler.renewed, count, repeats)
    g = np.zeros((0, len(stand_in.course.steps)))
    if count:
        g = histories(stand_in.course.u_of(z.repeat(q.shape[1], axis=0), q.reshape(count * q.shape[1], -1)))
    return Lives(z, weights, logs[kept], q, q_weights, g.reshape(*q_weights.shape, g.shape[1]), drawn)


def _dealt(rng: Rng, proposal: Proposal, count: int, repeats: int) -> tuple[Array, Array]:
    """Each lasting point gets one from each stratum along the leading direction.

    The strata come from a much larger sample, since their own noise is common to all points and no cv would show it.
    """
    q = proposal.sample(rng, _OVERSAMPLING * count * repeats)
    leading = np.linalg.eigh(q[:2000].T @ q[:2000])[1][:, -1]
    rows = np.argsort(q @ leading)[rng.integers(_OVERSAMPLING) :: _OVERSAMPLING]
    q = q[rng.permuted(rows.reshape(repeats, count), axis=1).T.ravel()]
    weights = np.exp(-proposal.log_ratio(q)).reshape(count, repeats)
    return np.clip(q, -FARTHEST, FARTHEST).reshape(count, repeats, -1), weights


class Sums(NamedTuple):
    """For the ratios of the annual and the cumulative probability, in this order, at each future step.

    `halves` is the numerator again from half of the repeats at a time, and `half_bases` its denominator.
    """

    tops: Array
    bases: Array
    top_squares: Array
    base_squares: Array
    products: Array
    halves: Array
    half_bases: Array

    @classmethod
    def of(cls, lives: Lives, past: int) -> "Sums":
        def terms(repeats: slice) -> tuple[Array, Array]:
            chances = lives.chances(repeats)
            alive = lives.alive(chances)[:, past:]
            first = alive * chances[:, past:]
            return np.stack([first, first.cumsum(axis=1)]), np.stack(
                [alive, np.broadcast_to(alive[:, :1], alive.shape)]
            )

        tops, bases = terms(slice(None))
        halves = [terms(slice(i, None, 2)) for i in range(2)] if lives.g.shape[1] > 1 else [(tops, bases)]
        parts = tops, bases, tops**2, bases**2, tops * bases
        return cls(*(part.sum(axis=1) for part in parts), *np.mean(halves, axis=0).sum(axis=2))

    def plus(self, other: "Sums") -> "Sums":
        return Sums._make(map(np.add, self, other))

    @property
    def ratios(self) -> Array:
        return floats(self.tops / np.maximum(self.bases, 1e-300))

    @property
    def sizes(self) -> Array:
        """The effective numbers of failing points."""
        return floats(self.tops**2 / np.maximum(self.top_squares, 1e-300))

    @property
    def cvs(self) -> Array:
        spread = self.top_squares - 2 * self.ratios * self.products + self.ratios**2 * self.base_squares
        return np.where(self.tops > 0, np.sqrt(np.maximum(spread, 0)) / np.maximum(self.tops, 1e-300), np.inf)

    @property
    def biases(self) -> Array:
        """Of sharing a few renewed points among the steps, as a share of the answer.

        Half as many have two to four times the bias, by how much the strata help.
        """
        halved = self.halves / np.maximum(self.half_bases, 1e-300)
        return floats(np.clip((halved / np.maximum(self.ratios, 1e-300) - 1) / 2, -0.5, 0.5) * (self.tops > 0))
