"""Facets, which are planes that touch the boundary of a violation in AC, and a typical violation of each.

x holds the changes in MW of the wind farms, and then of the Gaussian injections. A facet predicts the margin of one
limit as

    gap - slopes @ x + (a curved function of the farms)

and the limit is violated about where that is negative. Facets only choose where to sample.

The `model` holds the grid with its farms and Gaussian injections. `Planes` are facets in a form for sampling, with the
Gaussian injections as standard normals. A plane is passed where its margin is negative. A `scout` finds chains for it:
small sets of particles, which are points of the farms in standard normal space, carried towards the plane.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_normal_density
from tailprob.grid.ac.state import DIVERGENCE, ACModel
from tailprob.grid.planes.chains import Floor, Scout, rough_changes_at
from tailprob.grid.planes.curvature import FarmFeatures
from tailprob.grid.planes.planes import LARGEST_SCORE, Planes


class Bend(NamedTuple):
    """The curved function of the farms that is added to a tangent's margin.

    Attributes
    ----------
    features : FarmFeatures
        The basis functions of the farms' changes.
    coefficients : Array
        The factor on each.
    """

    features: FarmFeatures
    coefficients: Array


class Facet(NamedTuple):
    """An approximation of one limit's margin near one place where it is violated. All errors are in the margin's units.

    Attributes
    ----------
    state : int
        The number of the outage, or INTACT.
    side : int
        The number of the limit, as `MonitoredQuantities` counts them, or DIVERGENCE for a flow without a solution.
    slopes : Array
        How fast the margin falls with each entry of x.
    gap : float
        The tangent's margin at x = 0.
    blur : float
        The typical error of the predicted margin, over the likely violations.
    error_bound : float
        How far the linearisation may be off, while no power flow at its likeliest violation has borne it out.
    bend : Bend or None
        The curved function of the farms, or None for a flat facet.
    """

    state: int
    side: int
    slopes: Array
    gap: float
    blur: float = 0.0
    error_bound: float = 0.0
    bend: Bend | None = None

    @property
    def limit(self) -> tuple[int, int]:
        """The state and the side, which several facets may share."""
        return self.state, self.side

    @property
    def is_divergence(self) -> bool:
        """Whether the facet bounds the injections that have a power flow at all."""
        return self.side == DIVERGENCE

    def margins(self, x: Array) -> Array:
        """Return the predicted margin at each row of x."""
        margins = self.gap - x @ self.slopes
        if self.bend is not None:
            features, coefficients = self.bend
            margins += features(x[:, : len(features.middles)]) @ coefficients
        return floats(margins)


class TypicalViolations(NamedTuple):
    """Where each of some planes is typically passed. Every field has a row for each plane.

    Attributes
    ----------
    x : Array
        A typical point on the plane.
    particles : Array
        Points of the farms in standard normal space that lead there, with the shape (planes, particles, farms).
    log_masses : Array
        The log of a rough probability of passing the plane, or of coming within its shortfall.
    shortfalls : Array
        The margin that was left where the search for an unlikely plane stopped. It is 0 if the plane was reached.
    depths : Array
        How far past the plane a violation lies on average, in the margin's units.
    """

    x: Array
    particles: Array
    log_masses: Array
    shortfalls: Array
    depths: Array


def planes_of(model: ACModel, facets: Sequence[Facet], log_chances: Array) -> Planes:
    """Return the facets as planes with no blur, all in one group. `log_chances` has an entry for each state."""
    farm_count = len(model.setting.farms)
    slopes = floats([facet.slopes for facet in facets]).reshape(-1, model.origin.shape[1])
    states: Indices = np.array([facet.state for facet in facets], np.intp)
    features = next((facet.bend.features for facet in facets if facet.bend is not None), None)
    bends = np.zeros((len(facets), 0 if features is None else len(features)))
    for row, facet in enumerate(facets):
        if facet.bend is not None:
            bends[row] = facet.bend.coefficients
    return Planes(
        by_farms=slopes[:, :farm_count],
        by_normals=floats(slopes[:, farm_count:] @ model.setting.uncertainty.factor),
        gaps=floats([facet.gap for facet in facets]),
        blurs=np.zeros(len(facets)),
        log_factors=log_chances[states],
        groups=np.zeros_like(states),
        bends=bends,
        features=features,
    )


def typical_violations(model: ACModel, scout: Scout, planes: Planes, log_floor: float = -math.inf) -> TypicalViolations:
    """Find where each plane is typically passed, without solving a power flow.

    Parameters
    ----------
    model : ACModel
        The grid with its farms and Gaussian injections.
    scout : Scout
        Carries particles of the farms towards each plane.
    planes : Planes
        The facets, as `planes_of` returns them.
    log_floor : float
        The log probability under which the search for a plane is given up. That plane then has a shortfall.

    Returns
    -------
    TypicalViolations
        A row for each plane, in their order.
    """
    farms = model.setting.farms
    rows = np.arange(len(planes))
    chains = scout.chains(planes, Floor(log_floor))
    # A plane's best chain is the one that came nearest to it, and among those the likeliest.
    order = np.lexsort((-chains.log_masses, chains.levels, chains.planes))
    best = chains.among(order[np.unique(chains.planes[order], return_index=True)[1]])

    w = rough_changes_at(farms, best.u)
    sds = np.maximum(planes.sds, 1e-30)[:, None]
    margins = planes.particle_margins(w, rows) - np.minimum(best.levels, 1e30)[:, None]
    scores = np.clip(margins / sds, -LARGEST_SCORE, LARGEST_SCORE)
    # The mean of a standard normal beyond a score is the normal hazard there.
    mean_scores_beyond = np.exp(log_normal_density(scores) - special.log_ndtr(-scores))
    depths = np.where(scores > -LARGEST_SCORE, (mean_scores_beyond - scores) * sds, -margins).mean(axis=1)

    # Where a plane is passed in two separate ranges of the farms, their mean may lie in neither. So a particle is used.
    deviations = (w - w.mean(axis=1, keepdims=True)) / np.maximum(farms.sds, 1e-9)
    central = np.square(deviations).sum(axis=2).argmin(axis=1)
    v = planes.by_normals / sds * np.maximum(scores[rows, central], 0)[:, None]
    x = model.x_of(w[rows, central], v)
    return TypicalViolations(x, best.u, best.log_masses, best.levels, scout.limited_depths(planes, depths))
