"""A coarse model as the surrogate. Fine calls give it a shift, a scale, and a small regression of what is left.

    margin(u) = a + (1 + b) coarse(u) + c . features(u)

It stands for the system's margin as a whole, so the coarse model's kinks stay as they are.
"""

import copy
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, effective_size, floats, log_sum, thinned
from tailprob.engine.calls import Calls
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.density_fits import tempered
from tailprob.engine.estimators.margin_distribution import has_gaps
from tailprob.engine.surrogates.interface import Surrogate, remoteness
from tailprob.engine.surrogates.kriging import Chart, used_columns
from tailprob.engine.surrogates.prediction import Prediction, log_preference
from tailprob.engine.tuning import BAND, FIRST_RESIDUALS, LEAST_FAILURES, POOL
from tailprob.problems.systems.system import System
from tailprob.proposals.base import Mixture, Proposal
from tailprob.regions.coverage import index_of
from tailprob.regions.tuning import STEP, SURE
from tailprob.surrogates.warps import spread_of

MOST_REGRESSED = 200  # calls
# The likelihood chooses how much the inputs add to the coarse margin, and how near failure a call must be to count.
_STRENGTHS, _REACHES = (1, 10, 100, 1e3, 1e4), (0.05, 0.2, 1, 100)
_CLEARLY = 0.75
_VAGUE = 1e6  # the variance of the shift and of the scale
_LEAST_ERROR = 2e-3  # of the margin's spread


class CoarseRun(NamedTuple):
    """What a run on the coarse model alone has shown of one integral. Its `margins` are NaN where it gives none.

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


class Regression(NamedTuple):
    """The fine margin by the coarse one and the features, in a `unit` of its spread, with a leave-one-out `error`."""

    unit: float
    trend: Array
    slopes: Array
    error: float

    @classmethod
    def of(cls, g: Array, coarse_g: Array, features: Array) -> "Regression":
        unit, is_known = float(spread_of(g[:, None])[0]), np.isfinite(coarse_g)
        g, coarse_g, features = g[is_known] / unit, coarse_g[is_known] / unit, features[is_known]
        trend = np.column_stack([np.ones(len(g)), coarse_g])
        # Nearness is judged by the coarse margin. Judged by g, it would favour a surrogate that is 0 everywhere.
        distances = np.abs(trend @ _ridge(trend, features, g, np.abs(coarse_g), 0, _REACHES[-2]).trend)
        nearest = np.argsort(distances)[: max(FIRST_RESIDUALS // 2, len(g) // 2)]
        fits, errors = [], []
        for strengths in ((0,), _STRENGTHS):
            trials = (
                _ridge(trend, features, g - coarse_g, distances, *p) for p in itertools.product(strengths, _REACHES)
            )
            fits.append(min(trials, key=lambda fit: fit.loss))
            errors.append(math.sqrt(float(np.sum(fits[-1].errors[nearest] ** 2)) / max(len(nearest), 1)))
        # The features are used only if they clearly help near failure, since far calls can fit them to noise.
        best = 1 if errors[1] < _CLEARLY * errors[0] else 0
        return cls(unit, fits[best].trend, fits[best].slopes, math.hypot(errors[best], _LEAST_ERROR))


def coarse_margin(coarse: CoarseRun, system: System | None, u: Array) -> Array:
    """The coarse model's own margin of the system."""
    return _value(system, coarse.margins(u))


def regression_features(chart: Chart, u: Array) -> Array:
    views = chart.features(chart.coordinates(u))
    return floats(np.hstack([views.normal, *views.physical]) / math.sqrt(views.normal.shape[1]))


def regressed_rows(calls: Calls, most: int = MOST_REGRESSED) -> Indices:
    return thinned(np.flatnonzero(calls.in_focus & np.isfinite(calls.g)), most)


class CoarseSurrogate(Surrogate):
    """The coarse model of one integral, with a `regression` that may be shared with others."""

    def __init__(
        self, coarse: CoarseRun, regression: Regression, chart: Chart, system: System | None, centre: Array
    ) -> None:
        self.coarse, self.cost, self.dim = coarse, coarse.cost, len(centre)
        self.system, self.columns, self.is_series = system, used_columns(system), True
        self._regression, self._chart, self._centre = regression, chart, centre
        self._error, self._has_heavy_tail = regression.error, False

    @classmethod
    def fitted(
        cls, coarse: CoarseRun, chart: Chart, calls: Calls, system: System | None, centre: Array
    ) -> "CoarseSurrogate":
        u, g = calls.u[rows := regressed_rows(calls)], calls.g[rows]
        regression = Regression.of(g, coarse_margin(coarse, system, u), regression_features(chart, u))
        return cls(coarse, regression, chart, system, centre)

    def with_heavy_tail(self, least_error: float) -> "CoarseSurrogate":
        """Errors that no correction takes out are often one-sided, so for sampling they get an exponential tail."""
        surrogate = copy.copy(self)
        surrogate._has_heavy_tail, surrogate._error = True, max(self._error, least_error)
        return surrogate

    def margin(self, u: Array) -> Array:
        return self._corrected(u, coarse_margin(self.coarse, self.system, u))

    def deviations(self, u: Array) -> Array:
        return np.full(len(u), self._error)

    def safety(self, u: Array) -> Array:
        return self.safety_at(self.margin(u))

    def safety_at(self, margins: Array) -> Array:
        z = np.nan_to_num(margins / self._error, nan=np.inf)
        return floats(np.where((z > 1) & self._has_heavy_tail, np.sqrt(np.abs(2 * z - 1)), z))

    def lower_bound(self, u: Array) -> Array:
        return self.margin(u) - self.deviations(u)

    def planes(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        around = u[:, None] + STEP * np.eye(self.dim + 1, self.dim, -1)
        values = self.margin(around.reshape(-1, self.dim)).reshape(len(u), -1)
        gradients = np.nan_to_num((values[:, 1:] - values[:, :1]) / STEP)
        return np.nan_to_num(values[:, 0], nan=1e9), gradients, self._distant_deviations(u)

    def standardised(self, margins: Array) -> Array:
        return _value(self.system, margins) / self._regression.unit

    def residuals(self, u: Array, margins: Array) -> Array:
        return floats(((self.standardised(margins) - self.margin(u)) / self._distant_deviations(u))[:, None])

    def in_units(self, u: Array, shift: float = 0.0) -> Array:
        """Every mode moves by as many of its own spreads as the system's margin does."""
        margins = self.coarse.margins(u)
        coarse_g, scales = _value(self.system, margins), np.ones(margins.shape[1])
        change = self._regression.unit * (self._corrected(u, coarse_g) - shift) - coarse_g
        if self.system is not None and self.system.scales is not None:
            for mode, scale in enumerate(self.system.scales):
                scales[self.system.elements(mode)] = scale
        return floats(np.nan_to_num(margins + change[:, None] * scales, nan=1e9))

    def foreseen(self, calls: Calls) -> Indices:
        rows = regressed_rows(calls)
        failing = rows[calls.g[rows] <= 0]
        return failing[self.margin(calls.u[failing]) <= 0]

    def affordability(self, cv: float) -> Callable[[int, float], bool]:
        """Once its samples have cost as much as a round of fine calls, a rougher integral will do."""

        def may_go_on(count: int, error: float) -> bool:
            is_cheap = count * self.coarse.cost < 2 * FIRST_RESIDUALS
            return self.coarse.left() > 3 * POOL and (is_cheap or error > cv / 2)

        return may_go_on

    def _distant_deviations(self, u: Array) -> Array:
        return self._error * np.sqrt(1 + remoteness(u - self._centre, index_of(self.coarse.log_probability)))

    def _corrected(self, u: Array, coarse_g: Array) -> Array:
        unit, trend, slopes, _ = self._regression
        return floats(trend[0] + (1 + trend[1]) * coarse_g / unit + regression_features(self._chart, u) @ slopes)


def predict_by_coarse(
    rng: Rng, surrogate: CoarseSurrogate, density: InputDensity, earlier: Prediction | None
) -> Prediction | None:
    """None if it fails nowhere near the coarse model's failures, or if that has gaps there.

    The coarse run's own mixture is kept for as long as it serves, since it rests on far more samples.
    """
    coarse = surrogate.coarse
    mixture = earlier.mixture if earlier else coarse.mixture
    for _ in range(4):
        points, log_weights = Mixture.of([mixture, coarse.defence], [3, 1]).draw(rng, POOL)
        margins, log_weights = surrogate.margin(points), log_weights + density.log_weights(points, is_cautious=True)
        safety = surrogate.safety_at(margins)
        kept = (safety < SURE) & (log_weights > -np.inf)
        if not kept.any():
            return None
        merits = log_weights[kept] + log_preference(safety[kept])
        if has_gaps(np.isnan(margins), log_weights, log_sum(merits), merits.max()):
            return None
        weighted = points[kept], log_weights[kept] - math.log(POOL), safety[kept]
        prediction = Prediction(surrogate, density, mixture, *weighted, points[:0])
        is_near = abs(prediction.log_probability - coarse.log_probability) < 2 and mixture is coarse.mixture
        if is_near or effective_size(np.exp(merits - merits.max())) > 4 * LEAST_FAILURES:
            break
        weights, basis = tempered(merits), surrogate.leading_directions()
        mixture = density.fitted(rng, points[kept], weights, effective_size(weights), basis, [mixture])
    return prediction


def for_sampling(rng: Rng, prediction: Prediction) -> Prediction:
    """With errors at least as large as a shift of BAND, since a few calls understate those of a heavy tail."""
    surrogate = prediction.surrogate
    assert isinstance(surrogate, CoarseSurrogate)
    margins = surrogate.margin(prediction.points)
    order = np.argsort(margins)
    levels = np.logaddexp.accumulate(prediction.log_weights[order])
    inside = float(np.interp(np.interp(0, margins[order], levels) - 1, levels, margins[order]))
    widened = surrogate.with_heavy_tail(-BAND * inside)
    return predict_by_coarse(rng, widened, prediction.density, prediction) or prediction


def _value(system: System | None, margins: Array) -> Array:
    return margins[:, 0] if system is None else system.value(system.modes(margins))


class _Ridge(NamedTuple):
    """Minus the log likelihood, the coefficients of the trend and of the features, and the leave-one-out errors."""

    loss: float
    trend: Array
    slopes: Array
    errors: Array


def _ridge(trend: Array, features: Array, rest: Array, distances: Array, strength: float, reach: float) -> _Ridge:
    covariance = _VAGUE * trend @ trend.T + strength * features @ features.T + np.diag(1 + (distances / reach) ** 2)
    precision = np.linalg.inv(covariance)
    pulls = precision @ rest
    loss = (len(rest) - 2) * math.log(max(float(rest @ pulls), 1e-300)) + np.linalg.slogdet(covariance)[1]
    return _Ridge(float(loss), _VAGUE * trend.T @ pulls, strength * features.T @ pulls, pulls / np.diag(precision))
