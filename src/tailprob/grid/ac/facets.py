"""Planes that touch the edge of a violation, and where each is likeliest to be passed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_normal_density
from tailprob.grid.ac.state import DIVERGENCE, ACModel
from tailprob.grid.planes.chains import Floor, Scout
from tailprob.grid.planes.curvature import FarmFeatures
from tailprob.grid.planes.planes import Planes


class Bend(NamedTuple):
    """What the farms add to a tangent's margin: these `coefficients` times their `features`."""

    features: FarmFeatures
    coefficients: Array


class Facet(NamedTuple):
    """In this `state`, the `side` is violated about where slopes @ x passes the gap, which varies by the `bend`.

    Over the likely violations, the true margin is off by about `blur`. The gap itself may be off by `doubt`.
    """

    state: int
    side: int
    slopes: Array
    gap: float
    blur: float = 0.0
    doubt: float = 0.0
    bend: Bend | None = None

    @property
    def is_divergence(self) -> bool:
        return self.side == DIVERGENCE

    def margins(self, x: Array) -> Array:
        """Its predictions at the rows of x."""
        margins = self.gap - x @ self.slopes
        if self.bend is not None:
            features, coefficients = self.bend
            margins += features(x[:, : len(features.middles)]) @ coefficients
        return floats(margins)


class Aims(NamedTuple):
    """A typical violation of each facet, as x and as particles of the farms, and how far such ones pass it.

    One that is too unlikely stops short by its level, and its mass is that of coming so near.
    """

    x: Array
    particles: Array
    log_masses: Array
    levels: Array
    depths: Array


def planes_of(model: ACModel, facets: Sequence[Facet], log_chances: Array) -> Planes:
    """Without their blur. `log_chances` are those of the states."""
    slopes, count = (
        floats([facet.slopes for facet in facets]).reshape(-1, model.origin.shape[1]),
        len(model.setting.farms),
    )
    by_normals = floats(slopes[:, count:] @ model.setting.uncertainty.factor)
    states: Indices = np.array([facet.state for facet in facets], np.intp)
    none = np.zeros(len(facets))
    features = next((facet.bend.features for facet in facets if facet.bend is not None), None)
    bends = np.zeros((len(facets), 0 if features is None else len(features)))
    for row, facet in enumerate(facets):
        if facet.bend is not None:
            bends[row] = facet.bend.coefficients
    gaps = floats([facet.gap for facet in facets])
    return Planes(slopes[:, :count], by_normals, gaps, none, log_chances[states], 0 * states, bends, features)


def aims_of(model: ACModel, scout: Scout, planes: Planes, log_floor: float = -math.inf) -> Aims:
    chains, farms = scout.chains(planes, Floor(log_floor)), model.setting.farms
    order = np.lexsort((-chains.log_masses, chains.levels, chains.planes))
    best = chains.among(order[np.unique(chains.planes[order], return_index=True)[1]])
    w = farms.rough_changes(farms.scores(best.u.reshape(math.prod(best.u.shape[:2]), len(farms)))).reshape(best.u.shape)
    sds = np.maximum(planes.sds, 1e-30)[:, None]
    margins = planes.particle_margins(w, np.arange(len(planes))) - np.minimum(best.levels, 1e30)[:, None]
    scores = np.clip(margins / sds, -38, 38)
    heights = np.exp(log_normal_density(scores) - special.log_ndtr(-scores))
    depths = np.where(scores > -38, (heights - scores) * sds, -margins).mean(axis=1)
    # Where a facet is passed in two separate ranges of the farms, their mean may lie in neither.
    typical = np.square((w - w.mean(axis=1, keepdims=True)) / np.maximum(farms.sds, 1e-9)).sum(axis=2).argmin(axis=1)
    rows = np.arange(len(planes))
    v = planes.by_normals / sds * np.maximum(scores[rows, typical], 0)[:, None]
    return Aims(
        model.x_of(w[rows, typical], v), best.u, best.log_masses, best.levels, scout.limited_depths(planes, depths)
    )
