"""Limits that are linear in the farms' changes w and in standard normals, and samples that pass one of them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from tailprob.basics.arrays import Array, Indices, Mask, Rng, floats, log_sum_rows, squared_norms
from tailprob.grid.dc.screening import ROUNDING
from tailprob.grid.planes.curvature import FarmFeatures

_BEYOND = 38.0  # standard deviations, past which a chance is no longer a float
_ROWS: tuple[str, ...] = ("by_farms", "by_normals", "gaps", "blurs", "log_factors", "groups", "bends")


@dataclass(frozen=True, eq=False)
class Planes:
    """Plane j is passed where by_farms[j] @ w + by_normals[j] @ v, plus an error of sd `blurs[j]`, is over its gap.

    It counts exp(`log_factors`) times. Only planes of one of the `groups` can be passed together. Where there are
    `features` of the farms, a plane's gap varies with w, by its row of `bends` times those.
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
        none = np.zeros(len(gaps))
        return cls(by_farms, by_normals, gaps, none, none, none.astype(np.intp), np.zeros((len(gaps), 0)))

    @classmethod
    def joined(cls, parts: list["Planes"]) -> "Planes":
        columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ROWS}
        return replace(parts[0], **columns)

    def __len__(self) -> int:
        return len(self.gaps)

    def __getitem__(self, rows: Indices | Mask) -> "Planes":
        return replace(self, **{name: getattr(self, name)[rows] for name in _ROWS})

    @cached_property
    def sds(self) -> Array:
        """Given the farms."""
        return np.sqrt(squared_norms(self.by_normals) + self.blurs**2)

    def in_their_span(self) -> tuple["Planes", Array | None]:
        """With the basis of that, if it is smaller than the whole space."""
        if len(self) >= self.by_normals.shape[1]:
            return self, None
        basis, triangle = linalg.qr(self.by_normals.T, mode="economic")
        return replace(self, by_normals=triangle.T.copy()), basis

    def margins(self, w: Array, v: Array | None = None) -> Array:
        """A column for each plane. Without v, at its mean."""
        margins = self.gaps - w @ self.by_farms.T - (0 if v is None else v @ self.by_normals.T)
        return floats(margins if self.features is None else margins + self.features(w) @ self.bends.T)

    def particle_margins(self, w: Array, rows: Indices) -> Array:
        """Of each of these planes at its own particles, whose w have the shape (plane, particle, farm)."""
        margins = self.gaps[rows, None] - (w @ self.by_farms[rows, :, None])[..., 0]
        if self.features is not None:
            margins += (self.features(w) @ self.bends[rows, :, None])[..., 0]
        return floats(margins)

    def log_chances(self, w: Array) -> Array:
        """Of passing each, given the farms, times its factor."""
        return log_passing(self.margins(w), self.sds) + self.log_factors

    def passing(self, rng: Rng, w: Array) -> "Passing":
        """For each row, a plane by its chance, and normals given that it is passed (Owen et al. 2019)."""
        logs, rows = self.log_chances(w), np.arange(len(w))
        log_unions = log_sum_rows(logs)
        shares = np.cumsum(np.exp(logs - np.nan_to_num(log_unions, neginf=0)[:, None]), axis=1)
        chosen = np.minimum((shares <= rng.random(len(w))[:, None] * shares[:, -1:]).sum(axis=1), len(self) - 1)
        own = np.maximum(logs[rows, chosen] - np.nan_to_num(self.log_factors[chosen], neginf=0), -(_BEYOND**2) / 2)
        heights = -special.ndtri_exp(np.minimum(own, 0) - rng.standard_exponential(len(w)))
        scales = 1 / np.maximum(self.sds[chosen], 1e-300)
        normals, v = self.by_normals[chosen] * scales[:, None], rng.standard_normal((len(w), self.by_normals.shape[1]))
        along = np.einsum("ij,ij->i", v, normals) + self.blurs[chosen] * scales * rng.standard_normal(len(w))
        v += (heights - along)[:, None] * normals
        parts = log_passing(self.margins(w, v), self.blurs)
        parts[rows, chosen] = np.where(self.blurs[chosen], parts[rows, chosen], 0)  # rounding can put it just outside
        parts = np.where(self.groups == self.groups[chosen, None], parts + self.log_factors, -np.inf)
        log_counts = np.nan_to_num(log_sum_rows(parts), neginf=0)
        return Passing(v, chosen, log_unions - log_counts, parts - log_counts[:, None], logs)


class Passing(NamedTuple):
    """`log_weights` undo the choice of v and of the group. `log_shares` split a sample among the planes it passes."""

    v: Array
    chosen: Indices
    log_weights: Array
    log_shares: Array
    log_chances: Array


class Drawn(NamedTuple):
    """Samples of the farms, as standard normals `u` and as changes `w`, with the normals that pass a plane."""

    u: Array
    w: Array
    log_weights: Array
    passing: Passing


def log_passing(margins: Array, sds: Array) -> Array:
    """The chance that a normal error outweighs each margin. Without an error, a limit that is just reached holds."""
    scores = (margins + ROUNDING) / np.maximum(sds, 1e-100)
    logs = np.where(scores < 0, 0.0, -math.inf)
    is_open = (scores > -8) & (scores < _BEYOND)
    logs[is_open] = special.log_ndtr(-scores[is_open])
    return logs
