"""Random structures whose probability is exact at every parameter value and time, with or without evidence.

A structure has independent failure regions. The first normal of region j is

    a_j = rho z_j + sqrt(1 - rho^2) q_j + shift_j(h)

where z_j is a direction among the lasting inputs, and q_j and all else are loads, which a service life renews. So each
region's chance of failure is a function of z_j alone, and every answer is a product of integrals in one dimension.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from invented import axes
from scipy import stats
from unions import DISTORTIONS, SHAPES, Shape, band, bent, plane

import tailprob as tp

FINE = np.arange(-15, 15, 0.0005)
COARSE = np.arange(-12, 12, 0.02)
ABSENT = -40.0  # the shift of a hidden mode at the values where it does not exist


class Region(NamedTuple):
    name: str
    shape: Shape
    distortion: Callable
    scale: float
    shift: Callable  # of the first normal, as a function of the parameter


class Finding(NamedTuple):
    """Evidence on the lasting inputs of the first region, through the quantity y = `response`(z, w, defect).

    w is one more lasting normal. `likelihood` is that of z and the defect, with w integrated out. A defect has the
    `defect_chance`, and moves the first region's normal by the `defect_shift`.
    """

    name: str
    response: Callable
    evidence: Callable  # from the name of y, or a function that gives y
    likelihood: Callable
    defect_chance: float = 0.0
    defect_shift: float = 0.0


def _reading(rng):
    value, sd = rng.uniform(-2, 2), rng.choice([0.05, 0.3, 1])
    return Finding(
        "a reading",
        lambda z, w, defect: np.exp(z / 4),
        lambda y: tp.measured(y, np.exp(value / 4), sd=sd / 4),
        lambda z, defect: stats.norm.pdf(np.exp(z / 4), np.exp(value / 4), sd / 4),
    )


def _proof_load(rng):
    level = rng.uniform(-0.5, 2)
    return Finding(
        "a proof load",
        lambda z, w, defect: level - z,
        lambda y: tp.observed(f"{y} > 0" if isinstance(y, str) else y),
        lambda z, defect: 1.0 * (z < level),
    )


def _clear_inspection(rng):
    middle = rng.uniform(-1, 2)
    return Finding(
        "a clear inspection",
        lambda z, w, defect: 1 / (1 + np.exp(2 * (z - middle))),
        tp.likelihood,
        lambda z, defect: 1 / (1 + np.exp(2 * (z - middle))),
    )


def _either_sign(rng):
    size = rng.uniform(1, 2.5)
    return Finding(
        "a magnitude",
        lambda z, w, defect: z**2,
        lambda y: tp.measured(y, size**2, sd=0.5),
        lambda z, defect: stats.norm.pdf(z**2, size**2, 0.5),
    )


def _defect(rng):
    value = rng.uniform(3, 5.5)
    return Finding(
        "a reading that a rare defect explains",
        lambda z, w, defect: z + 5 * defect,
        lambda y: tp.measured(y, value, sd=0.3),
        lambda z, defect: stats.norm.pdf(z + 5 * defect, value, 0.3),
        10 ** rng.uniform(-6, -2),
        rng.uniform(0.5, 2.5),
    )


def _second_cause(rng):
    """The reading is the larger of two responses, and the second shows only far out."""
    value = rng.uniform(3, 4.5)
    onset = value + rng.uniform(-1, 0) - value / 3
    w = np.arange(-9, 9, 0.01)

    def likelihood(z, defect):
        on_grid = stats.norm.pdf(np.maximum(COARSE[:, None], 3 * (w - onset)), value, 0.4) @ stats.norm.pdf(w)
        return np.exp(np.interp(z, COARSE, np.log(on_grid + 1e-300)))

    return Finding(
        "a reading with a second cause",
        lambda z, w, defect: np.maximum(z, 3 * (w - onset)),
        lambda y: tp.measured(y, value, sd=0.4),
        likelihood,
    )


FINDINGS = [_reading, _reading, _proof_load, _clear_inspection, _either_sign, _defect, _second_cause]


def random_regions(rng, count, slopes):
    """Each shifts with the parameter, by a slope within this range."""
    parts = 10 ** rng.uniform(-8, -3.6) * rng.uniform(0.4, 1, count)
    regions = []
    for p in parts:
        kind, slope = rng.choice([*SHAPES, bent, band]), rng.uniform(*slopes)
        distortion, scale = rng.choice(DISTORTIONS), np.exp(rng.uniform(-2, 2))
        regions.append(Region(kind.__name__, kind(rng, p), distortion, scale, lambda h, slope=slope: slope * h))
    return regions


def hidden_mode(rng, p, value):
    """A half-space with the probability p, which exists at this value of the parameter alone."""
    scale = np.exp(rng.uniform(0, 3))
    return Region("hidden mode", plane(rng, p), np.positive, scale, lambda h: ABSENT * (abs(h - value) > 1e-9))


class Structure:
    """With `are_modes_apart`, each region is an output of its own. Otherwise the model gives their minimum."""

    def __init__(self, seed, regions, rho, idle, finding=None, *, is_read_on_outputs=False, are_modes_apart=False):
        self.regions, self.rho, self.finding = regions, rho, finding
        self.is_read_on_outputs, self.are_modes_apart = is_read_on_outputs, are_modes_apart and len(regions) > 1
        loads = [region.shape.normals - (rho == 1) for region in regions]
        lasting = len(regions) + (finding is not None)
        self._lasting_axes = axes(lasting + idle // 2, lasting, seed)
        load_axes = axes(max(sum(loads) + idle - idle // 2, 1), sum(loads), seed + 1)
        self._load_axes = np.split(load_axes, np.cumsum(loads)[:-1], axis=1)
        self.inputs = {"lasting": [stats.norm()] * len(self._lasting_axes), "loads": [stats.norm()] * len(load_axes)}
        for j, region in enumerate(regions):
            self.inputs |= {f"state_{j}_{i}": law for i, law in enumerate(region.shape.states)}
        self.renewed = [name for name in self.inputs if name != "lasting"]
        if finding is not None and finding.defect_chance:
            self.inputs["defect"] = stats.bernoulli(finding.defect_chance)

    def outputs(self, values, h, regions=None, bias=0.0):
        """A coarse model has only the first few `regions`, and a `bias` in their first normal."""
        z, margins = values["lasting"] @ self._lasting_axes, []
        for j, region in enumerate(self.regions):
            normals = list((values["loads"] @ self._load_axes[j]).T)
            first = z[:, j] if self.rho == 1 else self.rho * z[:, j] + np.sqrt(1 - self.rho**2) * normals.pop(0)
            first = first + region.shift(h) + bias + ABSENT * (regions is not None and j >= regions)
            if j == 0 and "defect" in values:
                first = first + self.finding.defect_shift * values["defect"]
            states = [values[f"state_{j}_{i}"] for i in range(len(region.shape.states))]
            margins.append(region.scale * region.distortion(region.shape.margin(first, *normals, *states)))
        outputs = {"margin": np.column_stack(margins) if self.are_modes_apart else np.min(margins, axis=0)}
        return outputs | ({"y": self.response(values)} if self.is_read_on_outputs else {})

    def response(self, values):
        z = values["lasting"] @ self._lasting_axes
        return self.finding.response(z[:, 0], z[:, -1], values.get("defect", 0))

    def evidence(self):
        if self.finding is None:
            return []
        if self.is_read_on_outputs:
            return [self.finding.evidence("y")]
        if self.finding.defect_chance:
            return [
                self.finding.evidence(lambda lasting, defect: self.response({"lasting": lasting, "defect": defect}))
            ]
        return [self.finding.evidence(lambda lasting: self.response({"lasting": lasting}))]

    def first_failures(self, values):
        """The probability of failure at each of these values in turn, given survival of those before."""
        log_survival = sum(self._log_survival(j, values) for j in range(len(self.regions)))
        return -np.expm1(log_survival)

    def probability(self, value):
        return float(self.first_failures([value])[0])

    def _log_survival(self, j, values):
        """Of region j in each step, given survival until then."""
        z, finding = self._grid, self.finding if j == 0 else None
        weights, offsets = stats.norm.pdf(z)[None], np.zeros(1)
        if finding is not None:
            chances = [1 - finding.defect_chance, finding.defect_chance]
            weights = np.array([chances[d] * stats.norm.pdf(z) * finding.likelihood(z, d) for d in (0, 1)])
            offsets = np.array([0, finding.defect_shift])
        logs = []
        for value in values:
            chances = np.array([self._chance(j, z, self.regions[j].shift(value) + offset) for offset in offsets])
            logs.append(np.log1p(-np.average(chances, weights=weights)))
            weights = weights * (1 - chances)
        return np.array(logs)

    @property
    def _grid(self):
        return FINE if self.rho == 1 else FINE[::4]

    def _chance(self, j, z, shift):
        """Of failure in one step, given the lasting normal."""
        if self.rho == 1:
            return self.regions[j].shape.chance(z + shift)
        return np.exp(np.interp(self.rho * z + shift, COARSE, self._log_chances[j], left=-700))

    @functools.cached_property
    def _log_chances(self):
        """Of each region, by the mean of its first normal, with the load's part integrated out."""
        sd, tables = np.sqrt(1 - self.rho**2), []
        for region in self.regions:
            chances = region.shape.chance(FINE)
            kernels = (np.exp(-0.5 * ((FINE - mean) / sd) ** 2) for mean in COARSE)
            tables.append(np.log([kernel @ chances / kernel.sum() + 1e-300 for kernel in kernels]))
        return tables
