"""The regression of the true, or "fine", model's margin on a coarse model's.

    g(u) = a + (1 + b) coarse(u) + c . features(u)

A margin is a limit state's value, which is <= 0 at failure, and u is a point in standard normal space. The fit is a
Bayesian ridge regression, in which calls far from failure count less. Its settings are chosen by their likelihood.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, thinned
from tailprob.engine.calls import Calls
from tailprob.engine.surrogates.kriging import Chart
from tailprob.engine.tuning import FIRST_RESIDUALS
from tailprob.surrogates.warps import spread_of

# A regression is fitted to at most this many calls, since its time grows with their cube.
MOST_REGRESSED = 200

# These prior variances of the features' slopes are tried. A larger one lets the inputs add more to the coarse margin.
_STRENGTHS = (1, 10, 100, 1e3, 1e4)

# These distances from failure are tried, in spreads of the margin, as the one beyond which a call counts less.
_REACHES = (0.05, 0.2, 1, 100)

# The features are used only if they cut the error near failure to this share, since far calls can fit them to noise.
_CLEAR_GAIN = 0.75

# The shift a and the scale b have this prior variance, which is so large that the calls alone decide them.
_VAGUE = 1e6

# The error is at least this share of the margin's spread, since a few calls that fit exactly do not prove the model
# exact.
_LEAST_ERROR = 2e-3


class Regression(NamedTuple):
    """The fitted coefficients. All but `unit` are for margins that have been divided by it.

    Attributes
    ----------
    unit
        The spread of the fine model's margin, in that model's units.
    trend
        The shift a and the change of scale b.
    slopes
        The coefficients c of the features.
    error
        The root mean square of the leave-one-out errors near failure.
    """

    unit: float
    trend: Array
    slopes: Array
    error: float

    @classmethod
    def of(cls, g: Array, coarse_g: Array, features: Array) -> "Regression":
        """Return the fit to calls with the fine margins `g`, the coarse margins `coarse_g` and these `features`.

        `features` has a row for each call. Calls at which the coarse model gave no number are left out. The features
        get slopes only if they clearly lower the leave-one-out error near failure.
        """
        unit = float(spread_of(g[:, None])[0])
        is_known = np.isfinite(coarse_g)
        g = g[is_known] / unit
        coarse_g = coarse_g[is_known] / unit
        features = features[is_known]
        trend = np.column_stack([np.ones(len(g)), coarse_g])
        # Nearness is judged by the coarse margin. Judged by g, it would favour a surrogate that is 0 everywhere.
        line = _ridge(trend, features, g, np.abs(coarse_g), strength=0, reach=1)
        distances = np.abs(trend @ line.trend)
        nearest = np.argsort(distances)[: max(FIRST_RESIDUALS // 2, len(g) // 2)]

        def likeliest_fit(strengths: tuple[float, ...]) -> tuple[_Ridge, float]:
            """Return the likeliest fit with one of these strengths, and its error near failure."""
            trials = (
                _ridge(trend, features, g - coarse_g, distances, strength, reach)
                for strength, reach in itertools.product(strengths, _REACHES)
            )
            best = min(trials, key=lambda trial: trial.loss)
            return best, math.sqrt(float(np.sum(best.errors[nearest] ** 2)) / max(len(nearest), 1))

        fit, error = likeliest_fit((0,))
        fit_with_features, error_with_features = likeliest_fit(_STRENGTHS)
        if error_with_features < _CLEAR_GAIN * error:
            fit = fit_with_features
            error = error_with_features
        return cls(unit, fit.trend, fit.slopes, math.hypot(error, _LEAST_ERROR))


def regression_features(chart: Chart, u: Array) -> Array:
    """Return a row of features for each point: its coordinates in the `chart`, and the inputs' physical values.

    The chart maps standard normal points to the coordinates that a surrogate is fitted in.
    """
    views = chart.features(chart.coordinates(u))
    return floats(np.hstack([views.normal, *views.physical]) / math.sqrt(views.normal.shape[1]))


def regressed_rows(calls: Calls, most: int = MOST_REGRESSED) -> Indices:
    """Return the rows of the `calls` that gave a number and lie where the inputs have weight, thinned to `most`."""
    return thinned(np.flatnonzero(calls.in_focus & np.isfinite(calls.g)), most)


class _Ridge(NamedTuple):
    """One ridge regression.

    Attributes
    ----------
    loss
        Minus twice the log likelihood, up to a constant.
    trend, slopes
        The coefficients of the trend's columns, and of the features.
    errors
        Each call's leave-one-out error.
    """

    loss: float
    trend: Array
    slopes: Array
    errors: Array


def _ridge(trend: Array, features: Array, targets: Array, distances: Array, strength: float, reach: float) -> _Ridge:
    """Return one Bayesian ridge regression of `targets` on the columns of `trend` and `features`.

    Parameters
    ----------
    trend
        The columns whose coefficients the calls alone decide, with shape (calls, 2): ones, and the coarse margins.
    features
        The columns whose coefficients are shrunk towards 0, with shape (calls, features).
    targets
        The value to fit at each call.
    distances
        How far from failure each call lies, in spreads of the margin.
    strength
        The prior variance of the features' coefficients. With 0, the features are left out.
    reach
        The distance beyond which a call counts less. Its noise has the variance 1 + (distance / reach)^2.
    """
    noise = np.diag(1 + (distances / reach) ** 2)
    covariance = _VAGUE * trend @ trend.T + strength * features @ features.T + noise
    precision = np.linalg.inv(covariance)
    dual_weights = precision @ targets
    squared_misfit = max(float(targets @ dual_weights), 1e-300)
    loss = (len(targets) - 2) * math.log(squared_misfit) + np.linalg.slogdet(covariance)[1]
    return _Ridge(
        loss=float(loss),
        trend=_VAGUE * trend.T @ dual_weights,
        slopes=strength * features.T @ dual_weights,
        errors=dual_weights / np.diag(precision),
    )
