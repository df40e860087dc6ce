"""A coarse model as the stand-in. Fine calls give it a shift, a scale, and a small regression of what is left."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng, effective_size, floats, log_sum, thinned
from tailprob.methods.auto.calls import Calls
from tailprob.methods.auto.families import fit_families, tempered
from tailprob.methods.auto.prediction import Prediction, log_guide
from tailprob.methods.auto.surrogate import Surrogate, remoteness
from tailprob.methods.auto.tuning import BAND, COARSE_GAPS, FIRST_READ, LEAST_FAILURES, POOL
from tailprob.proposals.base import Mixture, Proposal
from tailprob.regions.coverage import index_of
from tailprob.regions.tuning import STEP, SURE
from tailprob.surrogates.features import Features
from tailprob.surrogates.warps import spread_of

_MOST_FITTED = 200  # calls
# The likelihood chooses how much the inputs add to the coarse margin, and how near failure a call must be to count.
_STRENGTHS, _REACHES = (1, 10, 100, 1e3, 1e4), (0.05, 0.2, 1, 100)
_CLEARLY = 0.75
_VAGUE = 1e6  # the variance of the shift and of the scale
_LEAST_ERROR = 2e-3  # of the margin's spread


class Coarse(NamedTuple):
    """What a run on the coarse model alone has shown. Its `margins` are NaN where it gives none.

    `mixture` follows its failures, and `defence` reaches all its regions. By that run, the fine model would need
    about so many `calls` alone. Each row of margins costs `cost` fine calls, and so many are `left`.
    """

    margins: Callable[[Array], Array]
    mixture: Mixture
    defence: Proposal
    log_probability: float
    calls: int
    cost: float
    left: Callable[[], float]


class _Fit(NamedTuple):
    """Minus the log likelihood, the coefficients of the trend and of the inputs, and the leave-one-out errors."""

    loss: float
    trend: Array
    slopes: Array
    errors: Array


class Corrected(Surrogate):
    """Of the system's margin as a whole, so the coarse model's kinks stay as they are."""

    def __init__(self, coarse: Coarse, features: Features, calls: Calls) -> None:
        self._is_rough, self.cost = False, coarse.cost
        self.coarse, self._features, self.system, self.is_series = coarse, features, calls.system, True
        self.columns = np.zeros(1, np.intp) if self.system is None else self.system.used_columns
        rows = thinned(np.flatnonzero(calls.in_focus & np.isfinite(calls.g)), _MOST_FITTED)
        rough = self._value(coarse.margins(calls.u[rows]))
        self.rows, rough = rows[np.isfinite(rough)], rough[np.isfinite(rough)]
        self._unit, self._dim = float(spread_of(calls.g[rows, None])[0]), calls.u.shape[1]
        g, rough = calls.g[self.rows] / self._unit, rough / self._unit
        trend, inputs = np.column_stack([np.ones(len(g)), rough]), self._inputs(calls.u[self.rows])
        # Nearness is judged by the coarse margin. Judged by g, it would favour a stand-in that is 0 everywhere.
        distances = np.abs(trend @ _fit(trend, inputs, g, np.abs(rough), 0, _REACHES[-2]).trend)
        nearest = np.argsort(distances)[: max(FIRST_READ // 2, len(g) // 2)]
        fits = [
            min((_fit(trend, inputs, g - rough, distances, *pair) for pair in pairs), key=lambda fit: fit.loss)
            for pairs in (itertools.product([0], _REACHES), itertools.product(_STRENGTHS, _REACHES))
        ]
        # The inputs are used only if they clearly help near failure, since far calls can fit them to noise.
        plain, full = (math.sqrt(float(np.sum(fit.errors[nearest] ** 2)) / max(len(nearest), 1)) for fit in fits)
        _, self._trend, self._slopes, _ = fits[full < _CLEARLY * plain]
        self._error = math.hypot(full if full < _CLEARLY * plain else plain, _LEAST_ERROR)

    @property
    def dim(self) -> int:
        return int(self._dim)

    def roughened(self, least_error: float) -> "Corrected":
        """For the signs. Errors that sizes could not correct are often one-sided, so they get an exponential tail."""
        rough = copy.copy(self)
        rough._is_rough, rough._error = True, max(self._error, least_error)
        return rough

    def leading(self) -> Array:
        return np.zeros((self.dim, 0))

    def margin(self, u: Array) -> Array:
        return self._corrected(u, self._value(self.coarse.margins(u)))

    def deviations(self, u: Array) -> Array:
        return np.full(len(u), self._error)

    def safety(self, u: Array) -> Array:
        return self.safety_at(self.margin(u))

    def safety_at(self, margins: Array) -> Array:
        z = np.nan_to_num(margins / self._error, nan=np.inf)
        return floats(np.where((z > 1) & self._is_rough, np.sqrt(np.abs(2 * z - 1)), z))

    def lower_bound(self, u: Array) -> Array:
        return self.margin(u) - self.deviations(u)

    def planes(self, u: Array, outputs: Indices | None = None) -> tuple[Array, Array, Array]:
        around = u[:, None] + STEP * np.eye(self.dim + 1, self.dim, -1)
        values = self.margin(around.reshape(-1, self.dim)).reshape(len(u), -1)
        gradients = np.nan_to_num((values[:, 1:] - values[:, :1]) / STEP)
        far = remoteness(u, index_of(self.coarse.log_probability))
        return np.nan_to_num(values[:, 0], nan=1e9), gradients, self._error * np.sqrt(1 + far)

    def standardised(self, margins: Array) -> Array:
        return self._value(margins) / self._unit

    def in_units(self, u: Array, shift: float) -> Array:
        """Every mode moves by as many of its own spreads as the system's margin does."""
        rough = self._value(margins := self.coarse.margins(u))
        change, scales = self._unit * (self._corrected(u, rough) - shift) - rough, np.ones(margins.shape[1])
        if self.system is not None and self.system.scales is not None:
            for mode, scale in enumerate(self.system.scales):
                scales[self.system.elements(mode)] = scale
        return floats(np.nan_to_num(margins + change[:, None] * scales, nan=1e9))

    def foreseen(self, calls: Calls) -> Indices:
        failing = self.rows[calls.g[self.rows] <= 0]
        return failing[self.margin(calls.u[failing]) <= 0]

    def can_afford(self, cv: float) -> Callable[[int, float], bool]:
        """Once its samples have cost as much as a round of fine calls, a rougher integral will do."""

        def may_go_on(count: int, error: float) -> bool:
            return self.coarse.left() > 3 * POOL and (count * self.coarse.cost < 2 * FIRST_READ or error > cv / 2)

        return may_go_on

    def _value(self, margins: Array) -> Array:
        return margins[:, 0] if self.system is None else self.system.value(self.system.modes(margins))

    def _corrected(self, u: Array, rough: Array) -> Array:
        return floats(self._trend[0] + (1 + self._trend[1]) * rough / self._unit + self._inputs(u) @ self._slopes)

    def _inputs(self, u: Array) -> Array:
        views = self._features(u)
        return floats(np.hstack([views.normal, *views.physical]) / math.sqrt(self.dim))


def _fit(trend: Array, inputs: Array, rest: Array, distances: Array, strength: float, reach: float) -> _Fit:
    covariance = _VAGUE * trend @ trend.T + strength * inputs @ inputs.T + np.diag(1 + (distances / reach) ** 2)
    precision = np.linalg.inv(covariance)
    pulls = precision @ rest
    loss = (len(rest) - 2) * math.log(max(float(rest @ pulls), 1e-300)) + np.linalg.slogdet(covariance)[1]
    return _Fit(float(loss), _VAGUE * trend.T @ pulls, strength * inputs.T @ pulls, pulls / np.diag(precision))


def prediction_for(rng: Rng, stand_in: Corrected, earlier: Prediction | None) -> Prediction | None:
    """None if it fails nowhere near the coarse model's failures, or if that has gaps there.

    The coarse run's own mixture is kept for as long as it serves, since it rests on far more samples.
    """
    coarse = stand_in.coarse
    mixture = earlier.mixture if earlier else coarse.mixture
    for _ in range(4):
        points, log_weights = Mixture.of([mixture, coarse.defence], [3, 1]).draw(rng, POOL)
        margins = stand_in.margin(points)
        safety = stand_in.safety_at(margins)
        if not (kept := safety < SURE).any():
            return None
        merits = log_weights[kept] + log_guide(safety[kept])
        if has_gaps(np.isnan(margins), log_weights, log_sum(merits), merits.max()):
            return None
        prediction = Prediction(
            stand_in, mixture, points[kept], log_weights[kept] - math.log(POOL), safety[kept], points[:0]
        )
        is_near = abs(prediction.log_probability - coarse.log_probability) < 2 and mixture is coarse.mixture
        if is_near or effective_size(np.exp(merits - merits.max())) > 4 * LEAST_FAILURES:
            break
        weights = tempered(merits)
        mixture = fit_families(rng, points[kept], weights, effective_size(weights), stand_in.leading(), [mixture])
    return prediction


def for_signs(rng: Rng, prediction: Prediction) -> Prediction:
    """With errors at least as large as a shift of BAND, since a few calls understate those of a heavy tail."""
    stand_in = prediction.surrogate
    assert isinstance(stand_in, Corrected)
    margins = stand_in.margin(prediction.points)
    order = np.argsort(margins)
    levels = np.logaddexp.accumulate(prediction.log_weights[order])
    inside = float(np.interp(np.interp(0, margins[order], levels) - 1, levels, margins[order]))
    return prediction_for(rng, stand_in.roughened(-BAND * inside), prediction) or prediction


def on_the_boundary(rng: Rng, prediction: Prediction, count: int) -> Array:
    """Points to train on, by their probability. Its errors far from failure say little of those that matter."""
    order = np.argsort(prediction.safety)
    levels = np.logaddexp.accumulate(prediction.log_weights[order])
    depths = levels - np.interp(0, prediction.safety[order], levels)
    merits = prediction.log_weights[order] - depths - (depths / BAND) ** 2 / 8 + rng.gumbel(size=len(order))
    return floats(prediction.points[order[np.resize(np.argsort(-merits), count)]])


def has_gaps(lacks: Mask, log_weights: Array, log_total: float, log_largest: float) -> bool:
    """Whether the points without a number could matter, if each weighed no more than the heaviest failure."""
    return log_sum(np.minimum(log_weights[lacks], log_largest)) > log_total + math.log(COARSE_GAPS)
