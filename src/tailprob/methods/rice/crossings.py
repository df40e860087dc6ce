"""Rice's formula (Rice 1944) for a linearised process, and four ways of linearising.

With f_t the joint density of the observed value and its slope y at the time t, the expected number of upcrossings is

    integral over t and over y > 0 of  y f_t(level, y)

The integrand is the density of crossings in time and slope. If the value and its slope are linear in u, a point in
standard normal space, then f_t is Gaussian (Rao and Anitescu 2020).

The process is the observed value of a differential equation whose random start and parameters are given by u. An
upcrossing is a passage of the level from below. `paths` solves its trajectories, with the sign turned for a lower
level, and charges them to the budget of calls. The median is u = 0. A design point is the u nearest to the origin whose
trajectory is at the level at a given time, and a `profile` holds one for each of many times.
"""

import importlib
from dataclasses import dataclass, replace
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
from tailprob.methods.rice.paths import DIFFERENCE_STEP, ObservedPaths, difference_offsets
from tailprob.methods.rice.profile import Profile
from tailprob.models.ode.backends import precision
from tailprob.sampling.dram import dram

# A linearisation is tabulated at this many even times.
_TIMES = 801
# This beta stands for a level that cannot be reached.
_UNREACHABLE = 60.0
# Whole trajectories are differenced with this step in u. It is wide, since slopes in time are differenced too.
_WIDE_STEP = 10 * DIFFERENCE_STEP
# Each crossing is the end of a Markov chain of this many steps, which cost no calls.
_CHAIN_STEPS = 200
# Each gap between two times of a profile is cut into this many parts.
_PROFILE_SUBDIVISIONS = 16
# A cubic interpolation of beta is trusted where it is within this of the linear one.
_CUBIC_TOLERANCE = 0.3


@dataclass(frozen=True, eq=False)
class Crossings:
    """The Gaussian distribution of a process and its slope, tabulated over time.

    Attributes
    ----------
    times : Array
        The times, in rising order. The other fields have an entry for each.
    betas : Array
        How many standard deviations the level lies above the mean of the process.
    value_sds : Array
        The standard deviation of the process.
    slope_means, slope_sds : Array
        The mean and the standard deviation of its slope, given that the process is at the level.
    """

    times: Array
    betas: Array
    value_sds: Array
    slope_means: Array
    slope_sds: Array

    @classmethod
    def of_gaussian(
        cls, times: Array, gaps: Array, slopes: Array, value_gradients: Array, slope_gradients: Array
    ) -> "Crossings":
        """Return the table for a process whose value and slope in time are linear in u.

        Parameters
        ----------
        times : Array
            The times, in rising order.
        gaps : Array
            The level less the value at u = 0, at each time.
        slopes : Array
            The value's slope in time at u = 0, at each time.
        value_gradients, slope_gradients : Array
            The gradients of the value and of its slope by u, with the shape (times, dim).
        """
        value_sds = np.sqrt(squared_norms(value_gradients)) + 1e-150
        slope_per_sd = np.einsum("ij,ij->i", value_gradients, slope_gradients) / value_sds
        betas = np.clip(np.nan_to_num(gaps / value_sds, nan=_UNREACHABLE), -_UNREACHABLE, _UNREACHABLE)
        slope_means = np.nan_to_num(slopes + slope_per_sd * betas)
        slope_sds = np.sqrt(np.maximum(np.nan_to_num(squared_norms(slope_gradients) - slope_per_sd**2), 0))
        # With one input the value fixes the slope, and a density needs some width.
        slope_sds = np.maximum(slope_sds, 1e-3 * np.abs(slope_means) + 1e-150)
        return cls(times, betas, np.nan_to_num(value_sds, nan=1.0), slope_means, slope_sds)

    def at(self, times: Array) -> "Crossings":
        """Return the table at other times, by linear interpolation."""
        columns = (self.betas, self.value_sds, self.slope_means, self.slope_sds)
        return Crossings(times, *(np.interp(times, self.times, column) for column in columns))

    def log_density(self, pairs: Array) -> Array:
        """Return the log of y f_t(level, y) for each row (t, y) of `pairs`."""
        times, slopes = pairs.T
        local = self.at(times)
        is_upcrossing = (slopes > 0) & (times >= self.times[0]) & (times <= self.times[-1])
        slope_scores = np.clip((slopes - local.slope_means) / local.slope_sds, -1e100, 1e100)
        log_factors = np.log(np.where(is_upcrossing, slopes, 1) / local.slope_sds) - np.log(local.value_sds)
        log_densities = log_factors + log_normal_density(local.betas) + log_normal_density(slope_scores)
        return np.where(is_upcrossing, log_densities, -np.inf)

    @cached_property
    def log_counts(self) -> Array:
        """The log of the expected number of upcrossings in the interval about each time."""
        z = self.slope_means / self.slope_sds
        # This is the mean of the positive part of the slope, in its standard deviations.
        positive_parts = np.maximum(z * special.ndtr(z) + np.exp(log_normal_density(z)), 1e-300)
        edges = np.concatenate([self.times[:1], (self.times[1:] + self.times[:-1]) / 2, self.times[-1:]])
        log_factors = np.log(positive_parts) + np.log(self.slope_sds) - np.log(self.value_sds) + np.log(np.diff(edges))
        return floats(log_factors + log_normal_density(self.betas))

    @property
    def log_expected(self) -> float:
        """The log of the expected number of upcrossings within the horizon."""
        return log_sum(self.log_counts)

    def sample(self, rng: Rng, count: int) -> Array:
        """Return `count` crossings as rows (t, y), drawn from their density.

        Each is the end of a separate DRAM chain (Haario et al. 2006). The chains start spread over the peaks in time.
        """
        local = self.at(self.times[draw_indices(rng, normalised(self.log_counts), count)])
        starts = np.column_stack([local.times, np.maximum(local.slope_means, 0) + local.slope_sds / 2])
        step_sds = np.column_stack([np.full(count, self.times[-1] / 200), local.slope_sds])
        covariances = step_sds[:, :, None] ** 2 * np.eye(2)
        return floats(dram(rng, lambda pairs, _: self.log_density(pairs), starts, covariances, _CHAIN_STEPS)[-1])


def at_the_start(paths: ObservedPaths) -> Crossings:
    """Return the crossings as the papers find them: with the right-hand side linearised at t = 0, about the median."""
    problem = paths.problem
    system = problem.solver.system
    paths.run.charge(1)
    origins = np.zeros((_TIMES, paths.run.dim))
    median = problem.inputs.to_x(origins[:1])[0]
    steps = 1e-6 * np.maximum(np.abs(median), 1e-3)

    def rates_and_value(x: Array) -> Array:
        """Return the rates of the states, and then the signed observed value, for the starts and parameters x."""
        state = x[: system.size]
        state = importlib.import_module("jax.numpy").asarray(state) if problem.backend == "diffrax" else state.copy()
        return np.append(floats(system.rate(0.0, state, x)), paths.barrier.sign * float(system.observe(state)))

    with precision(problem.backend):
        centre = rates_and_value(median)
        differences = [rates_and_value(median + move) - rates_and_value(median - move) for move in np.diag(steps)]
        jacobian = floats(differences).T / (2 * steps)
    # The constant term is one more state, so the Jacobian need not be invertible.
    generator = np.zeros((len(median) + 1, len(median) + 1))
    generator[: system.size] = np.column_stack([jacobian[:-1], centre[:-1]])
    times = np.linspace(0, problem.horizon, _TIMES)
    propagator = linalg.expm(generator * times[1])
    # Row k gives the change of the value by the time k, from the deviations of x and, last, the constant term.
    rows = [np.append(jacobian[-1], 0)]
    with np.errstate(all="ignore"):
        for _ in times[1:]:
            rows.append(np.clip(rows[-1] @ propagator, -1e100, 1e100))
    value_rows = floats(rows)
    slope_rows = value_rows @ generator
    value_gradients = problem.inputs.pull_back(origins, value_rows[:, :-1])
    slope_gradients = problem.inputs.pull_back(origins, slope_rows[:, :-1])
    gaps = paths.height - centre[-1] - value_rows[:, -1]
    return Crossings.of_gaussian(times, gaps, slope_rows[:, -1], value_gradients, slope_gradients)


def along_the_mean(paths: ObservedPaths, knot_count: int) -> Crossings:
    """Return the crossings of the process linearised about the trajectory from the median.

    The gradients come from differences, or from adjoints at `knot_count` times, whichever takes fewer calls.
    """
    dim = paths.run.dim
    times = np.linspace(0, paths.problem.horizon, _TIMES)
    if paths.problem.adjoint is None or dim <= 2 * knot_count:
        observed = paths.along(difference_offsets(dim, _WIDE_STEP), times)
        values, slopes = observed[0]
        value_gradients, slope_gradients = (observed[1:] - observed[0]).transpose(1, 2, 0) / _WIDE_STEP
    else:
        values, slopes = paths.along(np.zeros((1, dim)), times)[0]
        knots = np.linspace(0, times[-1], knot_count)
        jacobians = np.nan_to_num(paths.jacobians(np.zeros((knot_count, dim)), knots))
        spline = interpolate.CubicHermiteSpline(knots, jacobians[:, 0], jacobians[:, 1])
        value_gradients = spline(times)
        slope_gradients = spline(times, 1)
    return Crossings.of_gaussian(times, paths.height - values, slopes, value_gradients, slope_gradients)


def about_points(paths: ObservedPaths, points: Array) -> Crossings:
    """Return the crossings with each time linearised about one of the failing `points`, which are rows of u.

    It is the point whose trajectory is nearest to the level at that time, on either side.
    """
    dim = paths.run.dim
    times = np.linspace(0, paths.problem.horizon, _TIMES)
    observed = paths.along((points[:, None] + difference_offsets(dim, _WIDE_STEP)).reshape(-1, dim), times)
    observed = np.nan_to_num(observed).reshape(len(points), dim + 1, 2, _TIMES)
    nearest = np.abs(paths.height - observed[:, 0, 0]).argmin(axis=0)
    u = points[nearest]
    # The shape is (times, dim + 1, 2): the value and the slope at the chosen point, and beside it along each axis.
    chosen = observed[nearest, :, :, np.arange(_TIMES)]
    value_gradients, slope_gradients = (chosen[:, 1:] - chosen[:, :1]).transpose(2, 0, 1) / _WIDE_STEP
    gaps = paths.height - chosen[:, 0, 0] + (value_gradients * u).sum(axis=1)
    slopes = chosen[:, 0, 1] - (slope_gradients * u).sum(axis=1)
    crossings = Crossings.of_gaussian(times, gaps, slopes, value_gradients, slope_gradients)
    # Far from its point a linearisation may put a crossing anywhere, and none is likelier than the nearest failure.
    crossings.betas[crossings.betas < np.sqrt(squared_norms(points).min()) - 1] = _UNREACHABLE
    return crossings


def about_the_profile(profile: Profile) -> Crossings:
    """Return the crossings with each time linearised about its design point, which puts the peaks where they are."""
    at_knots = _at_the_profile_times(profile)
    knots = at_knots.times
    if len(knots) < 2:
        return Crossings(np.array([0, profile.paths.problem.horizon]), np.full(2, _UNREACHABLE), *np.ones((3, 2)))
    positions = np.arange(_PROFILE_SUBDIVISIONS * (len(knots) - 1) + 1) / _PROFILE_SUBDIVISIONS
    times = np.interp(positions, np.arange(len(knots)), knots)
    crossings = at_knots.at(times)
    # beta falls at the rate slope / sd, so a cubic follows it, wherever one branch of design points goes on.
    cubic = interpolate.CubicHermiteSpline(knots, at_knots.betas, -at_knots.slope_means / at_knots.value_sds)(times)
    np.copyto(crossings.betas, cubic, where=np.abs(cubic - crossings.betas) < _CUBIC_TOLERANCE)
    return crossings


def _at_the_profile_times(profile: Profile) -> Crossings:
    """Return the crossings at the profile's times. At one without a design point, the level is unreachable."""
    paths, points = profile.paths, profile.points
    knots = floats(sorted(profile.by_time))
    betas = np.full(len(knots), _UNREACHABLE)
    if not points:
        return Crossings(knots, betas, np.ones(len(knots)), np.zeros(len(knots)), np.ones(len(knots)))
    has_point = np.isin(knots, list(points))
    times = knots[has_point]
    u = floats([point.u for point in points.values()])
    value_gradients = floats([point.slope * point.normal for point in points.values()])
    slope_gradients = paths.jacobians(u, times, (1,))[:, 0]
    gaps = np.einsum("ij,ij->i", value_gradients, u)
    slopes = paths.at(u, times)[:, 1] - np.einsum("ij,ij->i", slope_gradients, u)
    at_points = Crossings.of_gaussian(times, gaps, slopes, value_gradients, slope_gradients)
    betas[has_point] = at_points.betas
    return replace(at_points.at(knots), betas=betas)
