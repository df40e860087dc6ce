"""Grid limits as planes, and samples that pass at least one of them.

w holds the changes of the wind farms' outputs in MW, and v the standard normals behind the Gaussian injections. The
margin of plane j is

    gaps[j] - by_farms[j] @ w - by_normals[j] @ v

and the plane is passed where that is negative. Given w, the chance of that is exact. So v is drawn given that one plane
is passed, as in ALOE (Owen, Maximov and Chertkov 2019).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from tailprob.basics.arrays import Array, Indices, Mask, Rng, floats, log_sum_rows, squared_norms
from tailprob.grid.dc.screening import ROUNDING
from tailprob.grid.planes.curvature import FarmFeatures

# Past this many standard deviations, a normal tail probability is too small for a float.
LARGEST_SCORE = 38.0
# Under this normal score, a tail probability is 1 to within rounding.
_CERTAIN_SCORE = -8
# At most this many chances of a plane in a sample are held at one time, which bounds the memory.
MOST_CHANCES = 2**22
# However many planes there are, a batch may have this many samples.
_LEAST_BATCH_LIMIT = 16
# These fields of `Planes` have a row for each plane.
_ROW_FIELDS: tuple[str, ...] = ("by_farms", "by_normals", "gaps", "blurs", "log_factors", "groups", "bends")


@dataclass(frozen=True, eq=False)
class Planes:
    """A set of planes. All fields but `features` have a row for each.

    Attributes
    ----------
    by_farms : Array
        The slopes of the limited quantity by the farms' MW, with the shape (planes, farms).
    by_normals : Array
        Its slopes by the standard normals v, with the shape (planes, normals).
    gaps : Array
        The margin at w = 0 and v = 0, in the quantity's units.
    blurs : Array
        The sd of a normal error that is added to the margin, for a plane that only approximates its limit.
    log_factors : Array
        The log of a factor on the plane's probability, such as the chance of its outage.
    groups : Indices
        A label for each plane. Only planes with the same label can be passed together.
    bends : Array
        The margin also gains this row times `features(w)`, which makes the plane curved in the farms.
    features : FarmFeatures or None
        The functions of w for that, or None if all planes are flat.
    """

    by_farms: Array
    by_normals: Array
    gaps: Array
    blurs: Array
    log_factors: Array
    groups: Indices
    bends: Array
    features: FarmFeatures | None = None

    @classmethod
    def exact(cls, by_farms: Array, by_normals: Array, gaps: Array) -> "Planes":
        """Return flat planes with no blur and no factor, all in one group."""
        zeros = np.zeros(len(gaps))
        return cls(
            by_farms=by_farms,
            by_normals=by_normals,
            gaps=gaps,
            blurs=zeros,
            log_factors=zeros,
            groups=zeros.astype(np.intp),
            bends=np.zeros((len(gaps), 0)),
        )

    @classmethod
    def joined(cls, parts: list["Planes"]) -> "Planes":
        """Return the planes of all these `parts` in one set. They must have the same features."""
        fields: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ROW_FIELDS}
        return replace(parts[0], **fields)

    def __len__(self) -> int:
        """Return the number of planes."""
        return len(self.gaps)

    def __getitem__(self, rows: Indices | Mask) -> "Planes":
        """Return the planes in these rows."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _ROW_FIELDS})

    @cached_property
    def sds(self) -> Array:
        """The standard deviation of each margin given the farms, with its blur."""
        return np.sqrt(squared_norms(self.by_normals) + self.blurs**2)

    @property
    def batch_limit(self) -> int:
        """The most samples that should be drawn at one time."""
        width = max(len(self), self.by_normals.shape[1], self.by_farms.shape[1])
        return int(max(MOST_CHANCES // width, _LEAST_BATCH_LIMIT))

    def in_their_span(self) -> tuple["Planes", Array | None]:
        """Return the planes with v in a basis of the span of `by_normals`, and that basis as columns.

        If there are no fewer planes than normals, the planes are returned unchanged, with None.
        """
        if len(self) >= self.by_normals.shape[1]:
            return self, None
        basis, triangle = linalg.qr(self.by_normals.T, mode="economic")
        return replace(self, by_normals=triangle.T.copy()), basis

    def margins(self, w: Array, v: Array | None = None) -> Array:
        """Return the margins at the rows of w and v, with the shape (points, planes). By default v is 0."""
        margins = self.gaps - w @ self.by_farms.T - (0 if v is None else v @ self.by_normals.T)
        return floats(margins if self.features is None else margins + self.features(w) @ self.bends.T)

    def particle_margins(self, w: Array, rows: Indices) -> Array:
        """Return the margin of plane `rows[i]` at each point of `w[i]`, with v = 0.

        w has the shape (rows, particles, farms), and the result (rows, particles).
        """
        margins = self.gaps[rows, None] - (w @ self.by_farms[rows, :, None])[..., 0]
        if self.features is not None:
            margins += (self.features(w) @ self.bends[rows, :, None])[..., 0]
        return floats(margins)

    def log_chances(self, w: Array) -> Array:
        """Return the log of each plane's chance of being passed given w, times its factor: (points, planes)."""
        return log_passing(self.margins(w), self.sds) + self.log_factors

    def passing(self, rng: Rng, w: Array) -> "Passing":
        """For each row of w, pick a plane by its chance, and draw the normals v given that this plane is passed."""
        samples = np.arange(len(w))
        log_chances = self.log_chances(w)
        log_union_bounds = log_sum_rows(log_chances)
        cumulative = np.cumsum(np.exp(log_chances - np.nan_to_num(log_union_bounds, neginf=0)[:, None]), axis=1)
        marks = rng.random(len(w))[:, None] * cumulative[:, -1:]
        chosen = np.minimum((cumulative <= marks).sum(axis=1), len(self) - 1)
        log_tails = log_chances[samples, chosen] - np.nan_to_num(self.log_factors[chosen], neginf=0)
        v = self._normals_beyond(rng, chosen, log_tails)

        # A sample counts for each plane of its group that it passes, and for a blurred one by the chance that it does.
        log_passes = log_passing(self.margins(w, v), self.blurs)
        # The chosen plane always counts if it is sharp, since rounding can put the sample just outside it.
        log_passes[samples, chosen] = np.where(self.blurs[chosen], log_passes[samples, chosen], 0)
        log_passes = np.where(self.groups == self.groups[chosen, None], log_passes + self.log_factors, -np.inf)
        log_counts = np.nan_to_num(log_sum_rows(log_passes), neginf=0)
        return Passing(
            v=v,
            chosen=chosen,
            log_weights=log_union_bounds - log_counts,
            log_shares=log_passes - log_counts[:, None],
            log_chances=log_chances,
        )

    def _normals_beyond(self, rng: Rng, chosen: Indices, log_tails: Array) -> Array:
        """Return a row of normals v that passes each `chosen` plane, whose log chances of being passed are given.

        `log_tails` has those log chances, given the farms and without the planes' factors.
        """
        count = len(chosen)
        log_tails = np.minimum(np.maximum(log_tails, -(LARGEST_SCORE**2) / 2), 0)
        wanted_scores = -special.ndtri_exp(log_tails - rng.standard_exponential(count))
        inverse_sds = 1 / np.maximum(self.sds[chosen], 1e-300)
        directions = self.by_normals[chosen] * inverse_sds[:, None]
        v = rng.standard_normal((count, self.by_normals.shape[1]))
        blur_scores = self.blurs[chosen] * inverse_sds * rng.standard_normal(count)
        scores = np.einsum("ij,ij->i", v, directions) + blur_scores
        v += (wanted_scores - scores)[:, None] * directions
        return v


class Passing(NamedTuple):
    """Normals that each pass a plane, given the farms. Every field has a row for each sample.

    Attributes
    ----------
    v : Array
        The standard normals.
    chosen : Indices
        The plane that the sample was drawn to pass.
    log_weights : Array
        The log importance weight that undoes the choice of v and of the group.
    log_shares : Array
        The log share of the sample that goes to each plane, with the shape (samples, planes).
    log_chances : Array
        The log of each plane's chance given the farms, times its factor, in the same shape.
    """

    v: Array
    chosen: Indices
    log_weights: Array
    log_shares: Array
    log_chances: Array


class Drawn(NamedTuple):
    """Samples of all injections that each pass a plane. Every field has a row for each sample.

    Attributes
    ----------
    u : Array
        The farms in standard normal space.
    w : Array
        The changes of the farms' outputs, in MW.
    log_weights : Array
        The whole log importance weight, of the farms and of the normals.
    passing : Passing
        The normals, and the planes that they pass.
    """

    u: Array
    w: Array
    log_weights: Array
    passing: Passing


def log_passing(margins: Array, sds: Array) -> Array:
    """Return the log chance that a normal error with these `sds` outweighs each margin.

    Where the sd is 0, a limit that is just reached, to within rounding, counts as not passed.
    """
    # ROUNDING is the size under which a margin is taken for a rounding error.
    scores = (margins + ROUNDING) / np.maximum(sds, 1e-100)
    log_chances = np.where(scores < 0, 0.0, -math.inf)
    is_uncertain = (scores > _CERTAIN_SCORE) & (scores < LARGEST_SCORE)
    log_chances[is_uncertain] = special.log_ndtr(-scores[is_uncertain])
    return log_chances
