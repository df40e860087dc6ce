"""The share of each step's failures in a service life that are first failures, as an integral on the surrogates.

Some inputs z are lasting, and the others q are renewed at each step. Given z, the steps are independent. With c_k(z)
the chance of failure in step k, and L the likelihood of any evidence, the share is

    S_k = E[L(z) c_k(z) (1 - c_1(z)) ... (1 - c_(k-1)(z))] / E[L(z) c_k(z)]

Each lasting point gets its chances at all steps from the same few draws of q, which are its "repeats". The bias of
sharing those is estimated by halving them, and taken out. A margin g is <= 0 at failure.

Points u lie in standard normal space, and hold both z and q. A "life" is one lasting point with its repeats. A
"proposal" is an importance density, and a "mode" is one of the system's ways to fail. A cv is a standard error over its
estimate.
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

# These are the rows of the arrays in `RatioSums`.
FIRST_FAILURES = 0
SURVIVORS = 1

# Strata are cut from up to this many times the draws that are used. More make them more exact, and take longer.
_MOST_OVERSAMPLING = 16

# Interpolation in time may miss a margin by at most this share of its spread. A larger share saves predictions.
_MOST_ERROR_OF_SPREAD = 5e-4

# It may also miss by at most this share of a margin's typical change from one step to the next.
_MOST_ERROR_OF_STEP = 0.02

# Fewer steps than this are all predicted, since interpolation would save little.
_LEAST_INTERPOLATED_STEPS = 8

# A step without a surrogate has this margin, and no predicted margin is larger.
_SAFE = 1e100


class _StepGroup(NamedTuple):
    """Steps whose surrogates share one Gaussian process.

    Attributes
    ----------
    steps
        The numbers of the steps.
    knots
        The numbers of those that are predicted.
    interpolation
        The matrix that gives all from those, with shape (knots, steps), or None if all are predicted.
    """

    steps: Indices
    knots: Indices
    interpolation: Array | None


class MarginHistories:
    """The predicted margin g at every step, as a function of points in standard normal space.

    Steps that share a Gaussian process are predicted at a few of them only, and the others follow linearly from those.

    Parameters
    ----------
    reader
        What turns the margins of the modes into the system's.
    surrogates
        Each step's surrogate. A step that has None is safe.
    typical_points
        The points on which the predicted steps are chosen, with shape (n, dim).

    Attributes
    ----------
    predicted_steps
        The number of predictions that one point costs.
    """

    def __init__(self, reader: MarginReader, surrogates: Sequence[Surrogate | None], typical_points: Array) -> None:
        self._reader = reader
        self._surrogates = surrogates
        steps_by_process: dict[int, list[int]] = {}
        for step, surrogate in enumerate(surrogates):
            if isinstance(surrogate, KrigingSurrogate):
                steps_by_process.setdefault(id(surrogate.process.kernel), []).append(step)
            elif surrogate is not None:
                # Any other kind of surrogate stands alone, under a key that no id can equal.
                steps_by_process[-step] = [step]
        self._groups = [self._group(np.array(steps), typical_points) for steps in steps_by_process.values()]
        self.predicted_steps = sum(len(group.knots) for group in self._groups)

    def __call__(self, u: Array) -> Array:
        """Return the system's predicted margin at the points `u`, with shape (points, steps)."""
        # The system combines the modes' margins into one. If it is None, the first mode's margin is g.
        system = self._reader.system
        g = np.full((len(u), len(self._surrogates)), _SAFE)
        for steps, knots, interpolation in self._groups:
            modes = self._mode_margins(u, knots)
            if interpolation is not None:
                modes = (modes.reshape(-1, len(knots)) @ interpolation).reshape(*modes.shape[:2], -1)
            row_per_point_and_step = modes.transpose(0, 2, 1).reshape(-1, modes.shape[1])
            margins = row_per_point_and_step[:, 0] if system is None else system.value(row_per_point_and_step)
            g[:, steps] = margins.reshape(len(u), -1)
        return g

    def _mode_margins(self, u: Array, steps: Indices) -> Array:
        """Return each mode's predicted margin at these steps, with shape (points, modes, steps)."""
        surrogates = [self._surrogates[step] for step in steps.tolist()]
        by_step = [self._reader.modes(surrogate.in_units(u)) for surrogate in surrogates if surrogate is not None]
        return np.clip(np.stack(by_step, axis=2), -_SAFE, _SAFE)

    def _group(self, steps: Indices, typical_points: Array) -> _StepGroup:
        """Return these `steps` as a group, with the few of them (knots) from which the margins at all follow linearly.

        The knots are chosen by a QR factorisation with pivoting of the predicted margins at the `typical_points`. All
        steps are knots if interpolation would save little.
        """
        without_interpolation = _StepGroup(steps, knots=steps, interpolation=None)
        if len(steps) < _LEAST_INTERPOLATED_STEPS:
            return without_interpolation
        modes = self._mode_margins(typical_points, steps)
        least_spreads = np.min([spread_of(at_step) for at_step in modes.transpose(2, 0, 1)], axis=0)
        modes /= least_spreads[:, None]
        histories = modes.reshape(-1, len(steps))
        # Less precision will do for a history that stays more than three spreads from failure.
        histories /= np.maximum(np.abs(histories).min(axis=1, keepdims=True) / 3, 1)

        typical_change = np.median(np.abs(np.diff(histories)))
        tolerance = np.clip(_MOST_ERROR_OF_STEP * typical_change, 1e-7, _MOST_ERROR_OF_SPREAD) * len(histories) ** 0.5
        triangle, order = linalg.qr(histories, mode="r", pivoting=True)
        rank = max(int((np.abs(np.diag(triangle)) > tolerance).sum()), 1)
        if rank >= min(len(steps), len(histories) // 4):
            return without_interpolation
        places = np.sort(order[:rank])
        interpolation = floats(np.linalg.lstsq(histories[:, places], histories, rcond=None)[0])
        return _StepGroup(steps, steps[places], interpolation)


class LifeSampler(NamedTuple):
    """The proposals from which lives are drawn.

    Attributes
    ----------
    density
        The density of the inputs, given any evidence.
    lasting
        The proposal of whole points, of which only the lasting columns count.
    columns
        The renewed columns.
    renewed
        The proposal of those columns, or None if nothing is renewed.
    repeats
        The number of its draws for each lasting point.
    """

    density: InputDensity
    lasting: Proposal
    columns: Indices
    renewed: Proposal | None
    repeats: int


class Lives(NamedTuple):
    """A batch of lasting points, each with its repeats and their predicted margins.

    Attributes
    ----------
    u
        The lasting points, with shape (points, dim).
    weights
        Their importance weights times the evidence's, divided by the number drawn.
    q
        The renewed columns, with shape (points, repeats, renewed).
    q_weights
        The importance weights of those, with shape (points, repeats).
    g
        The margins, with shape (points, repeats, steps).
    """

    u: Array
    weights: Array
    q: Array
    q_weights: Array
    g: Array

    @classmethod
    def drawn(cls, rng: Rng, histories: Callable[[Array], Array], sampler: LifeSampler, count: int) -> "Lives":
        """Draw `count` lives from the proposals of the `sampler`, and keep those whose weight is not 0.

        `histories` takes points with shape (n, dim), and returns their margins with shape (n, steps).
        """
        u, log_weights = sampler.lasting.draw(rng, count)
        weights = np.exp(np.minimum(log_weights + sampler.density.log_weights(u), 300)) / count
        has_weight = weights > 0
        u = u[has_weight]
        weights = weights[has_weight]
        if sampler.renewed is not None and len(u):
            q, q_weights = _stratified(rng, sampler.renewed, len(u), sampler.repeats)
        else:
            q = np.zeros((len(u), 1, 0))
            q_weights = np.ones((len(u), 1))
        points = u.repeat(q.shape[1], axis=0)
        if q.shape[2]:
            points[:, sampler.columns] = q.reshape(len(points), -1)
        # If no point is left, one at the origin still gives the number of steps.
        g = histories(points if len(u) else np.zeros((1, u.shape[1])))
        return cls(u, weights, q, q_weights, g[: len(points)].reshape(*q_weights.shape, g.shape[1]))

    def chances(self, repeats: slice = slice(None)) -> Array:
        """Return each lasting point's chance of failure at each step from these `repeats`, as (points, steps)."""
        weights = self.q_weights[:, None, repeats] / self.q_weights[:, repeats].shape[1]
        failing = (weights @ (self.g[:, repeats] <= 0))[:, 0]
        safe = weights.sum(axis=2) - failing
        # Where most of the weight fails, the safe repeats give the chance more exactly.
        return floats(np.clip(np.where(failing < safe, failing, 1 - safe), 0, 1))

    def alive(self, chances: Array) -> Array:
        """Return each lasting point's weight times its chance of reaching each step, given its `chances` of failure.

        Both `chances` and the result have the shape (points, steps).
        """
        return floats(np.cumprod(np.column_stack([self.weights, 1 - chances[:, :-1]]), axis=1))

    def typical_depths(self, weights: Array) -> Array:
        """Return each step's typical depth of failure, -g, or infinity where nothing fails.

        `weights` are those of the lasting points, with shape (points, steps). The result is the weighted median depth,
        divided by log(2). Where the probability grows exponentially as the margin falls, that is the shift of the
        margin that multiplies it by e.
        """
        typical = np.full(weights.shape[1], np.inf)
        for step in range(weights.shape[1]):
            rows, repeats = np.nonzero((self.g[:, :, step] <= 0) & (weights[:, step, None] > 0))
            if len(rows):
                depths = -self.g[rows, repeats, step]
                masses = weights[rows, step] * self.q_weights[rows, repeats]
                order = np.argsort(depths)
                median_place = np.searchsorted(np.cumsum(masses[order]), masses.sum() / 2)
                typical[step] = depths[order[median_place]] / math.log(2)
        return floats(np.maximum(typical, 1e-100))


class RatioSums(NamedTuple):
    """The sums over lasting points that give two ratios at each step. Every array has the shape (2, steps).

    The row FIRST_FAILURES is for first failures over all failures, and the row SURVIVORS for survivors over all points.

    Attributes
    ----------
    numerators, denominators
        The sums of the terms.
    numerator_squares, denominator_squares, products
        The sums of their squares and of their products, which give the errors.
    half_numerators, half_denominators
        The sums of the terms from half of the repeats at a time, which give the biases.
    """

    numerators: Array
    denominators: Array
    numerator_squares: Array
    denominator_squares: Array
    products: Array
    half_numerators: Array
    half_denominators: Array

    @classmethod
    def of(cls, lives: Lives) -> "RatioSums":
        """Return the sums over one batch of lives."""

        def terms(repeats: slice) -> tuple[Array, Array]:
            """Return the terms of the numerators and of the denominators, each with shape (2, points, steps)."""
            chances = lives.chances(repeats)
            alive = lives.alive(chances)
            everyone = np.broadcast_to(lives.weights[:, None], chances.shape)
            return np.stack([alive * chances, alive]), np.stack([everyone * chances, everyone])

        numerators, denominators = terms(slice(None))
        halves = [(numerators, denominators)]
        if lives.g.shape[1] > 1:
            halves = [terms(slice(0, None, 2)), terms(slice(1, None, 2))]
        half_numerators, half_denominators = np.mean(halves, axis=0).sum(axis=2)
        return cls(
            numerators=numerators.sum(axis=1),
            denominators=denominators.sum(axis=1),
            numerator_squares=(numerators**2).sum(axis=1),
            denominator_squares=(denominators**2).sum(axis=1),
            products=(numerators * denominators).sum(axis=1),
            half_numerators=half_numerators,
            half_denominators=half_denominators,
        )

    def plus(self, other: "RatioSums") -> "RatioSums":
        """Return the sums over both batches."""
        return RatioSums._make(map(np.add, self, other))

    @property
    def ratios(self) -> Array:
        """The two ratios at each step, before their biases are taken out."""
        return floats(self.numerators / np.maximum(self.denominators, 1e-300))

    @property
    def sizes(self) -> Array:
        """The effective numbers of points in the numerators."""
        return floats(self.numerators**2 / np.maximum(self.numerator_squares, 1e-300))

    @property
    def cvs(self) -> Array:
        """The ratios' standard errors over their values, which are infinite where a numerator is 0."""
        ratios = self.ratios
        squared_residuals = self.numerator_squares - 2 * ratios * self.products + ratios**2 * self.denominator_squares
        cvs = np.sqrt(np.maximum(squared_residuals, 0)) / np.maximum(self.numerators, 1e-300)
        # Few points leave room for a kind of term that has not come up.
        return np.where(self.numerators > 0, np.hypot(cvs, 2 / np.maximum(self.sizes, 1)), np.inf)

    @property
    def biases(self) -> Array:
        """The ratios' relative biases from sharing a few repeats among the steps.

        Half as many repeats have two to four times the bias, by how much the strata help.
        """
        from_halves = self.half_numerators / np.maximum(self.half_denominators, 1e-300)
        biases = np.clip((from_halves / np.maximum(self.ratios, 1e-300) - 1) / 2, -0.5, 0.5)
        return floats(np.where(self.numerators > 0, biases, 0))


def _stratified(rng: Rng, proposal: Proposal, count: int, repeats: int) -> tuple[Array, Array]:
    """Draw renewed points with shape (count, repeats, renewed), and return them with their importance weights.

    The draws of `proposal` are sorted along the direction of their largest mean square, and cut into `repeats` equal
    groups, the strata. Each of the `count` lasting points gets one draw from each. The strata come from a much larger
    sample, since their own noise is common to all points and no cv would show it. The weights have the shape (count,
    repeats).
    """
    oversampling = int(np.clip(2**21 // (count * repeats * proposal.dim), 2, _MOST_OVERSAMPLING))
    q = proposal.sample(rng, oversampling * count * repeats)
    leading_direction = np.linalg.eigh(q[:2000].T @ q[:2000])[1][:, -1]
    evenly_spaced = np.argsort(q @ leading_direction)[rng.integers(oversampling) :: oversampling]
    rows_by_stratum = rng.permuted(evenly_spaced.reshape(repeats, count), axis=1)
    q = q[rows_by_stratum.T.ravel()]
    return q.reshape(count, repeats, -1), np.exp(-proposal.log_ratio(q)).reshape(count, repeats)
