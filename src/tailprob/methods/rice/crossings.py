"""Rice's formula for a linearised process: the density of upcrossings in time and slope."""

import importlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, linalg, special

from tailprob.basics.arrays import (
    Array,
    Rng,
    draw_indices,
    floats,
    log_normal_density,
    log_sum,
    normalised,
    squared_norms,
)
from tailprob.methods.rice.paths import DIFFERENCE_STEP, ObservedPaths
from tailprob.methods.rice.profile import Profile
from tailprob.models.ode.backends import precision
from tailprob.sampling.dram import dram

_TIMES = 801
_UNREACHABLE = 60.0


@dataclass(frozen=True, eq=False)
class Crossings:
    """At each time the level lies `betas` standard deviations of size `scales` above the process.

    Given that the process is at the level, its slope is normal.
    """

    times: Array
    betas: Array
    scales: Array
    slope_means: Array
    slope_sds: Array

    @classmethod
    def of_gaussian(cls, times: Array, gaps: Array, slopes: Array, a: Array, b: Array) -> "Crossings":
        """The process is level - gap + a @ u, and its slope is slope + b @ u."""
        scales = np.sqrt(squared_norms(a)) + 1e-150
        along = np.einsum("ij,ij->i", a, b) / scales
        betas = np.clip(np.nan_to_num(gaps / scales, nan=_UNREACHABLE), -_UNREACHABLE, _UNREACHABLE)
        means = np.nan_to_num(slopes + along * betas)
        sds = np.sqrt(np.maximum(np.nan_to_num(squared_norms(b) - along**2), 0))
        return cls(times, betas, np.nan_to_num(scales, nan=1.0), means, np.maximum(sds, 1e-3 * np.abs(means) + 1e-150))

    def at(self, times: Array) -> "Crossings":
        columns = (self.betas, self.scales, self.slope_means, self.slope_sds)
        return Crossings(times, *(np.interp(times, self.times, column) for column in columns))

    def log_density(self, pairs: Array) -> Array:
        """log of y * phi_t(level, y), for rows (t, y)."""
        times, slopes = pairs.T
        local = self.at(times)
        inside = (slopes > 0) & (times >= self.times[0]) & (times <= self.times[-1])
        deviation = np.clip((slopes - local.slope_means) / local.slope_sds, -1e100, 1e100)
        logs = np.log(np.where(inside, slopes, 1) / local.slope_sds) - np.log(local.scales)
        return np.where(inside, logs + log_normal_density(local.betas) + log_normal_density(deviation), -np.inf)

    @cached_property
    def log_counts(self) -> Array:
        """The expected upcrossings near each time."""
        z = self.slope_means / self.slope_sds
        positive_part = np.maximum(z * special.ndtr(z) + np.exp(log_normal_density(z)), 1e-300)
        edges = np.concatenate([self.times[:1], (self.times[1:] + self.times[:-1]) / 2, self.times[-1:]])
        logs = np.log(positive_part) + np.log(self.slope_sds) - np.log(self.scales) + np.log(np.diff(edges))
        return floats(logs + log_normal_density(self.betas))

    @property
    def log_expected(self) -> float:
        return log_sum(self.log_counts)

    def sample(self, rng: Rng, count: int) -> Array:
        """Rows (t, y), each the end of its own DRAM chain. The chains start spread over the peaks in time."""
        local = self.at(self.times[draw_indices(rng, normalised(self.log_counts), count)])
        starts = np.column_stack([local.times, np.maximum(local.slope_means, 0) + local.slope_sds / 2])
        spreads = np.column_stack([np.full(count, self.times[-1] / 200), local.slope_sds])
        covariances = spreads[:, :, None] ** 2 * np.eye(2)
        return floats(dram(rng, lambda pairs, _: self.log_density(pairs), starts, covariances, 200)[-1])


def at_the_start(paths: ObservedPaths) -> Crossings:
    """The papers' own: the right-hand side linearised at t = 0, about the median."""
    problem, run, system = paths.problem, paths.run, paths.problem.solver.system
    run.charge(1)
    origin = np.zeros((_TIMES, run.dim))
    row = problem.inputs.to_x(origin[:1])[0]
    steps = 1e-6 * np.maximum(np.abs(row), 1e-3)

    def both(point: Array) -> Array:
        state = point[: system.size]
        state = importlib.import_module("jax.numpy").asarray(state) if problem.backend == "diffrax" else state.copy()
        return np.append(floats(system.rate(0.0, state, point)), paths.barrier.sign * float(system.observe(state)))

    with precision(problem.backend):
        centre = both(row)
        jacobian = floats([both(row + move) - both(row - move) for move in np.diag(steps)]).T / (2 * steps)
    # The constant term is one more state, so the Jacobian need not be invertible.
    generator = np.zeros((len(row) + 1,) * 2)
    generator[: system.size] = np.column_stack([jacobian[:-1], centre[:-1]])
    times = np.linspace(0, problem.horizon, _TIMES)
    advance, rows = linalg.expm(generator * times[1]), [np.append(jacobian[-1], 0)]
    with np.errstate(all="ignore"):
        for _ in times[1:]:
            rows.append(np.clip(rows[-1] @ advance, -1e100, 1e100))
    values, slopes = floats(rows), floats(rows) @ generator
    a, b = (problem.inputs.pull_back(origin, part[:, :-1]) for part in (values, slopes))
    return Crossings.of_gaussian(times, paths.height - centre[-1] - values[:, -1], slopes[:, -1], a, b)


def along_the_mean(paths: ObservedPaths, coarse: int) -> Crossings:
    """Linearised about the trajectory from the median, by differences or by adjoints, whichever takes fewer calls."""
    dim, times = paths.run.dim, np.linspace(0, paths.problem.horizon, _TIMES)
    if paths.problem.adjoint is None or dim <= 2 * coarse:
        seen = paths.along(10 * DIFFERENCE_STEP * np.eye(dim + 1, dim, -1), times)
        centre, (a, b) = seen[0], (seen[1:] - seen[0]).transpose(1, 2, 0) / (10 * DIFFERENCE_STEP)
    else:
        centre, knots = paths.along(np.zeros((1, dim)), times)[0], np.linspace(0, times[-1], coarse)
        jacobians = np.nan_to_num(paths.jacobians(np.zeros((coarse, dim)), knots))
        spline = interpolate.CubicHermiteSpline(knots, jacobians[:, 0], jacobians[:, 1])
        a, b = spline(times), spline(times, 1)
    return Crossings.of_gaussian(times, paths.height - centre[0], centre[1], a, b)


def about_points(paths: ObservedPaths, points: Array) -> Crossings:
    """Each time linearised about the point whose trajectory comes nearest to the level then, or passes it least."""
    dim, times, step = paths.run.dim, np.linspace(0, paths.problem.horizon, _TIMES), 10 * DIFFERENCE_STEP
    seen = paths.along((points[:, None] + step * np.eye(dim + 1, dim, -1)).reshape(-1, dim), times)
    seen = np.nan_to_num(seen).reshape(len(points), dim + 1, 2, _TIMES)
    nearest = np.abs(paths.height - seen[:, 0, 0]).argmin(axis=0)
    own, u = seen[nearest, :, :, np.arange(_TIMES)], points[nearest]
    a, b = (own[:, 1:] - own[:, :1]).transpose(2, 0, 1) / step
    gaps, slopes = paths.height - own[:, 0, 0] + (a * u).sum(axis=1), own[:, 0, 1] - (b * u).sum(axis=1)
    crossings = Crossings.of_gaussian(times, gaps, slopes, a, b)
    # Far from its point a linearisation may put a crossing anywhere, and none is likelier than the nearest failure.
    crossings.betas[crossings.betas < np.sqrt(squared_norms(points).min()) - 1] = _UNREACHABLE
    return crossings


def about_the_profile(profile: Profile) -> Crossings:
    """Each time linearised about its own most likely crossing, which puts the peaks where they really are."""
    paths, points = profile.paths, profile.points
    knots = floats(sorted(profile.found))
    known = np.isin(knots, list(points))
    betas, scales, means, sds = np.full((4, len(knots)), [[_UNREACHABLE], [1.0], [0.0], [1.0]])
    if points:
        u, times = floats([point.u for point in points.values()]), knots[known]
        a = floats([point.slope * point.normal for point in points.values()])
        b = paths.jacobians(u, times, (1,))[:, 0]
        gaps, slopes = np.einsum("ij,ij->i", a, u), paths.at(u, times)[:, 1] - np.einsum("ij,ij->i", b, u)
        local = Crossings.of_gaussian(times, gaps, slopes, a, b)
        betas[known] = local.betas
        scales, means, sds = (np.interp(knots, times, c) for c in (local.scales, local.slope_means, local.slope_sds))
    if len(knots) < 2:
        return Crossings(np.array([0, paths.problem.horizon]), np.full(2, _UNREACHABLE), *np.ones((3, 2)))
    fine = np.interp(np.arange(16 * len(knots) - 15) / 16, np.arange(len(knots)), knots)
    crossings = Crossings(knots, betas, scales, means, sds).at(fine)
    # beta falls at the rate slope / scale, so a cubic follows it, wherever one branch of starts goes on.
    cubic = interpolate.CubicHermiteSpline(knots, betas, -means / scales)(fine)
    np.copyto(crossings.betas, cubic, where=np.abs(cubic - crossings.betas) < 0.3)
    return crossings
