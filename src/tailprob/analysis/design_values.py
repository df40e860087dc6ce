"""What a check to a design code needs: design values, signed alphas and partial factors."""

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
from tailprob.proposals.framed import unwhitened, whitened
from tailprob.proposals.regions import MOST_LABELLED, label_regions
from tailprob.result import Result

_USUAL_FRACTILE = 0.05  # of a resistance; a load's is its complement
_ROWS_A_TERM, _EXPLAINED = 2, 0.9  # what a surface through the samples' margins needs, to be used


@dataclass(frozen=True)
class DesignValue:
    """One input at the design point.

    `alpha` is positive for a resistance and negative for a load. The `partial_factor` is the `characteristic` value
    over the design `value` for a resistance, and the inverse for a load. `fractile` is the share under the former.
    """

    value: float
    alpha: float
    characteristic: float
    fractile: float
    partial_factor: float


def design_values(
    result: Result, *, mode: str | None = None, characteristic: Mapping[str, float] | None = None
) -> dict[str, DesignValue]:
    """By input, the most important first; for a system, of the governing mode unless another is named.

    A characteristic value is the one in `characteristic`, or else the one that the input was given by, or else the
    5% fractile of a resistance and the 95% fractile of a load. Given evidence, the design point is that of the
    inputs after it, and an alpha is the input's departure there; characteristic values stay as they were before.
    """
    inputs = inputs_of(result)
    if mode is None and len(result.modes) > 1:
        governing = max(result.modes, key=lambda name: result.modes[name].share)
        mode = governing if result.modes[governing].is_resolved and result.has_shares else None
    u, normal = _design_point(of_mode(result, mode))
    alphas, x = -unit_rows(inputs.own_effects(u[None], normal[None]))[0], inputs.to_x(u[None])[0]
    if result.posterior_points is not None:
        alphas = -unit_rows(departures_from_posterior(result, u[None]))[0]
    laws, columns, found = inputs.scalar_distributions(), {label: i for i, label in enumerate(inputs.labels)}, {}
    for name in characteristic or ():
        checks.one_of("input", name, inputs.u_labels)
    for column in np.argsort(-np.abs(alphas), kind="stable").tolist():
        if (label := inputs.u_labels[column]) not in columns:
            continue  # a term of a field
        law, alpha, value = laws.get(column), float(alphas[column]), float(x[columns[label]])
        given = (characteristic or {}).get(label, getattr(law, "characteristic", None))
        if given is None:
            given = math.nan if law is None else law.ppf(_USUAL_FRACTILE if alpha > 0 else 1 - _USUAL_FRACTILE)
        factor = (given / value if alpha > 0 else value / given) if given * value > 0 else math.nan
        found[label] = DesignValue(
            value, alpha, float(given), float(law.cdf(given)) if law else math.nan, float(factor)
        )
    return found


def design_direction(result: Result, mode: str | None = None) -> Array:
    """The way into failure at the design point, in u; or, given evidence, where the inputs after it are standard."""
    return _design_point(of_mode(result, mode))[1]


def _design_point(result: Result) -> tuple[Array, Array]:
    """The point, and the direction into failure. From samples, it lies at the index along the main region's."""
    if isinstance(result.details, DesignPointDetails):
        point = result.details.design_points[0]
        return point.u, point.u / (point.beta or 1)
    samples = samples_of(result)
    failed = np.flatnonzero(samples.g <= 0)[:MOST_LABELLED]
    frame = posterior_frame(result)
    u, weights = whitened(frame, samples.u[failed]), normalised(samples.log_weights[failed])
    labels = label_regions(np.random.default_rng(0), u, weights, effective_size(weights), np.zeros((u.shape[1], 0)))[0]
    weights = weights * (labels == np.bincount(labels, weights).argmax())
    normal = (weights @ u) / (norm(weights @ u) or 1)
    is_usable = np.isfinite(samples.g[failed]) & (weights > 0)
    normal = _boundary_normal(u[is_usable], samples.g[failed][is_usable], weights[is_usable], normal)
    if not math.isfinite(result.reliability_index):
        raise InputError("Failure is certain, so there is no design point.")
    evidence = getattr(result.problem, "evidence", ())
    # Evidence may rule out the point at the index, since it can cut the inputs off where no Gaussian does.
    if result.reliability_index > 0 and any(piece.kind != "measured" for piece in evidence):
        nearest = _nearest_in_hull(u[weights > 0])
        return floats(unwhitened(frame, nearest[None])[0]), floats(unit_rows(nearest[None])[0])
    return floats(unwhitened(frame, result.reliability_index * normal[None])[0]), floats(normal)


def _nearest_in_hull(points: Array) -> Array:
    """The weighted mean of these points that lies nearest the origin. It obeys any linear bound that they all do."""
    shares = optimize.nnls(np.vstack([points.T, np.ones(len(points))]), np.eye(points.shape[1] + 1)[-1])[0]
    return floats(shares @ points / shares.sum())


def _boundary_normal(u: Array, g: Array, weights: Array, mean_direction: Array) -> Array:
    """The margins show the boundary's tilt far better than the failures' mean does, where they fit a plane.

    Height is fitted to the margin and the other coordinates, so that any distortion of g drops out at g = 0.
    """
    heights, depths = u @ mean_direction, g / (np.abs(g).mean() or 1)
    sideways = u - np.outer(heights, mean_direction)
    terms = np.column_stack([sideways, np.ones(len(g)), depths, depths**2, sideways * depths[:, None]])
    terms = terms if len(g) > _ROWS_A_TERM * terms.shape[1] else terms[:, : u.shape[1] + 2]
    if len(g) <= _ROWS_A_TERM * terms.shape[1]:
        return mean_direction
    roots = np.sqrt(weights)
    slopes = np.linalg.lstsq(terms * roots[:, None], heights * roots, rcond=1e-9)[0]
    misfit = norm((terms @ slopes - heights) * roots)
    if misfit**2 > (1 - _EXPLAINED) * norm((heights - np.average(heights, weights=weights)) * roots) ** 2:
        return mean_direction
    return floats(unit_rows((mean_direction - slopes[: u.shape[1]])[None])[0])
