"""What a check to a design code needs: design values, signed alphas and partial factors.

The *design point* is the most likely point of failure. In standard normal space it is u = beta * n, where beta is the
reliability index and n is the unit normal of the failure boundary, which points into failure. FORM finds that point
itself. For a sampling method, n is estimated here from the failing samples of the region with the largest probability.
The limit state's value g, the *margin*, is <= 0 at failure.

A `result` is what `estimate` returned. A *mode* is one of a system's limit states, and its *share* is its part of
the system's probability. A *region* is a separate cluster of failing samples. *Evidence* is what was observed of the
structure, such as a measurement or a proof load, and the *posterior* is the inputs' distribution given it. `dim` is
the number of coordinates of u.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from tailprob.analysis.samples import departures_from_posterior, inputs_of, of_mode, posterior_frame, samples_of
from tailprob.basics import checks
from tailprob.basics.arrays import Array, effective_size, floats, norm, normalised, unit_rows
from tailprob.details import DesignPointDetails
from tailprob.errors import InputError
from tailprob.inputs.quantiles import Distribution
from tailprob.proposals.framed import unwhitened, whitened
from tailprob.proposals.regions import MOST_LABELLED, label_regions
from tailprob.result import Result

# This is the usual fractile of a resistance's characteristic value. That of a load is its complement.
_USUAL_FRACTILE = 0.05
# A surface is fitted to the samples only if there are more than this many for each term. Fewer would fit noise.
_SAMPLES_PER_TERM = 2
# The surface is used only if it explains this share of the variance. Otherwise the boundary is far from a plane.
_LEAST_EXPLAINED = 0.9


@dataclass(frozen=True)
class DesignValue:
    """One input at the design point.

    Attributes
    ----------
    value : float
        The design value, in the input's unit.
    alpha : float
        The sensitivity factor, from -1 to 1. It is positive for a resistance and negative for a load.
    characteristic : float
        The characteristic value, in the input's unit.
    fractile : float
        The probability that the input is under its characteristic value.
    partial_factor : float
        For a resistance, the characteristic value over the design value; for a load, the inverse. It is NaN unless
        both values have the same sign.
    """

    value: float
    alpha: float
    characteristic: float
    fractile: float
    partial_factor: float


def design_values(
    result: Result, *, mode: str | None = None, characteristic: Mapping[str, float] | None = None
) -> dict[str, DesignValue]:
    """Return each input's design value, alpha and partial factor, with no further call of the model.

    Given evidence, the design point is that of the inputs after the evidence, and an alpha is the input's departure
    from its posterior there. Characteristic values stay as they were before the evidence.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples or finds design points.
    mode : str, optional
        The name of one of a system's modes. By default it is the governing mode: the one with the largest share.
    characteristic : mapping of str to float, optional
        Characteristic values by input. An input that is left out has the one that it was defined by, or else its 5%
        fractile if it is a resistance, and its 95% fractile if it is a load.

    Returns
    -------
    dict of str to DesignValue
        By input, the most important first. Each has the design `value`; `alpha`, which is positive for a resistance and
        negative for a load; the `characteristic` value and its `fractile`; and the `partial_factor`, which is
        characteristic / design for a resistance and the inverse for a load.

    Raises
    ------
    InputError
        If the result has neither failing samples nor a design point, or a name is unknown.
    """
    inputs = inputs_of(result)
    if mode is None:
        mode = _governing_mode(result)
    # `of_mode` gives the result as if that mode were the only one, or the whole result for None.
    u, normal = _design_point(of_mode(result, mode))
    if result.posterior_points is None:
        # An effect is the slope along one input's normal score, with the other inputs fixed.
        effects = inputs.partial_effects(u[None], normal[None])
    else:
        effects = departures_from_posterior(result, u[None])
    alphas = -unit_rows(effects)[0]
    x_by_label = dict(zip(inputs.labels, inputs.to_x(u[None])[0]))
    laws = inputs.scalar_distributions()
    stated_values = characteristic or {}
    for name in stated_values:
        checks.one_of("input", name, inputs.u_labels)
    by_input = {}
    for column in np.argsort(-np.abs(alphas), kind="stable").tolist():
        label = inputs.u_labels[column]
        if label not in x_by_label:
            continue  # A term of a random field has no value in the user's units.
        law = laws.get(column)
        stated = stated_values.get(label, getattr(law, "characteristic", None))
        by_input[label] = _design_value(float(x_by_label[label]), float(alphas[column]), law, stated)
    return by_input


def _governing_mode(result: Result) -> str | None:
    """Return the name of the mode with the largest share of the result's probability.

    The answer is None if the shares do not tell the modes apart, or the samples say too little of that mode.
    """
    if not result.has_shares:
        return None
    governing = max(result.modes, key=lambda name: result.modes[name].share)
    return governing if result.modes[governing].is_resolved else None


def _design_value(value: float, alpha: float, law: Distribution | None, characteristic: float | None) -> DesignValue:
    """Return the record of an input that has this design `value` and this `alpha`, with its partial factor.

    Parameters
    ----------
    value : float
        The input's value at the design point, in its unit.
    alpha : float
        Its sensitivity factor. A positive one makes it a resistance, and any other a load.
    law : distribution or None
        Its marginal distribution, or None if that is not known.
    characteristic : float or None
        Its characteristic value. If None, the 5% fractile of `law` is taken for a resistance and the 95% one for a
        load, or NaN without a `law`.

    Returns
    -------
    DesignValue
        The value and the alpha, with the characteristic value, its fractile and the partial factor.
    """
    is_resistance = alpha > 0
    if characteristic is None:
        usual_fractile = _USUAL_FRACTILE if is_resistance else 1 - _USUAL_FRACTILE
        characteristic = math.nan if law is None else law.ppf(usual_fractile)
    partial_factor = math.nan
    if characteristic * value > 0:
        partial_factor = characteristic / value if is_resistance else value / characteristic
    fractile = float(law.cdf(characteristic)) if law else math.nan
    return DesignValue(value, alpha, float(characteristic), fractile, float(partial_factor))


def design_direction(result: Result, mode: str | None = None) -> Array:
    """Return the unit vector that points into failure at the design point, with shape (dim,).

    It is in standard normal space. Given evidence, it is in coordinates in which the posterior is standard normal.

    With a `mode`, it is that mode's design point. With None, it is that of the whole problem.
    """
    _, normal = _design_point(of_mode(result, mode))
    return normal


def _design_point(result: Result) -> tuple[Array, Array]:
    """Return the design point u and the unit normal that points into failure there, each with shape (dim,).

    If the method found design points, the one nearest the origin is taken. Otherwise the normal is estimated from
    the failing samples, and u lies along it at the result's reliability index. Given evidence, that normal is in
    coordinates in which the posterior is standard normal, while u is always in standard normal space.
    """
    if isinstance(result.details, DesignPointDetails):
        point = result.details.design_points[0]
        return point.u, point.u / (point.beta or 1)
    samples = samples_of(result)
    # The first few thousand failures are enough to tell the regions apart.
    failed = np.flatnonzero(samples.g <= 0)[:MOST_LABELLED]
    g = samples.g[failed]
    # Given evidence, the work is done in coordinates in which the posterior is standard normal.
    frame = posterior_frame(result)
    u = whitened(frame, samples.u[failed])
    weights = _main_region_weights(u, normalised(samples.log_weights[failed]))
    mean = weights @ u
    mean_direction = mean / (norm(mean) or 1)
    is_usable = np.isfinite(g) & (weights > 0)
    normal = _boundary_normal(u[is_usable], g[is_usable], weights[is_usable], mean_direction)
    if not math.isfinite(result.reliability_index):
        raise InputError("Failure is certain, so there is no design point.")
    evidence = getattr(result.problem, "evidence", ())
    # Evidence other than a measurement, such as a survived load, cuts the inputs off sharply. That may rule out the
    # point at the distance beta along the normal, so a point among the failing samples is taken.
    if result.reliability_index > 0 and any(piece.kind != "measured" for piece in evidence):
        nearest = _nearest_in_hull(u[weights > 0])
        return floats(unwhitened(frame, nearest[None])[0]), floats(unit_rows(nearest[None])[0])
    return floats(unwhitened(frame, result.reliability_index * normal[None])[0]), floats(normal)


def _main_region_weights(u: Array, weights: Array) -> Array:
    """Return the weights of the failing points `u`, set to 0 outside the failure region that weighs most.

    `u` has shape (n, dim), and `weights` has shape (n,) and sums to 1. The points are clustered into regions here. The
    weights that remain are not scaled up again.
    """
    no_known_directions = np.zeros((u.shape[1], 0))
    regions, _ = label_regions(
        np.random.default_rng(0), u, weights, size=effective_size(weights), basis=no_known_directions
    )
    main_region = np.bincount(regions, weights).argmax()
    return np.where(regions == main_region, weights, 0.0)


def _nearest_in_hull(points: Array) -> Array:
    """Return the point that is nearest the origin in the convex hull of `points`, which have shape (n, dim).

    It satisfies every linear inequality that all the `points` satisfy.
    """
    # The points are mixed in non-negative proportions, which are fitted to sum to near 1 and to give a mix near 0.
    matrix = np.vstack([points.T, np.ones(len(points))])
    target = np.append(np.zeros(points.shape[1]), 1.0)
    proportions, _ = optimize.nnls(matrix, target)
    return floats(proportions @ points / proportions.sum())


def _boundary_normal(u: Array, g: Array, weights: Array, mean_direction: Array) -> Array:
    """Return the unit normal of the failure boundary, from failing points `u` and their margins `g`.

    The margins show the boundary's tilt far better than the direction of the failures' mean does. Each point's height
    along that direction is regressed on its margin and on its other coordinates, so that any distortion of g drops out
    at g = 0.

    Parameters
    ----------
    u : ndarray, shape (n, dim)
        The failing points of one region.
    g, weights : ndarray, shape (n,)
        Each point's finite margin, and the weight with which it counts in the fit.
    mean_direction : ndarray, shape (dim,)
        The unit vector from the origin towards the points' weighted mean.

    Returns
    -------
    ndarray, shape (dim,)
        The normal, which points into failure. It is `mean_direction` if there are too few points, or the fit is poor.
    """
    count, dim = u.shape
    heights = u @ mean_direction
    depths = g / (np.abs(g).mean() or 1)
    sideways = u - np.outer(heights, mean_direction)
    terms = np.column_stack([sideways, np.ones(count), depths, depths**2, sideways * depths[:, None]])
    if count <= _SAMPLES_PER_TERM * terms.shape[1]:
        terms = terms[:, : dim + 2]  # These are the linear terms alone.
    if count <= _SAMPLES_PER_TERM * terms.shape[1]:
        return mean_direction
    root_weights = np.sqrt(weights)
    coefficients = np.linalg.lstsq(terms * root_weights[:, None], heights * root_weights, rcond=1e-9)[0]
    misfit = norm((terms @ coefficients - heights) * root_weights)
    scatter = norm((heights - np.average(heights, weights=weights)) * root_weights)
    if misfit**2 > (1 - _LEAST_EXPLAINED) * scatter**2:
        return mean_direction
    tilted = mean_direction - coefficients[:dim]
    return floats(unit_rows(tilted[None])[0])
