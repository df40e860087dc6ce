"""The time profile: for each time, the most likely start that is at the level just then."""

import contextlib
import itertools
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats, norm, normalised, unit_rows
from tailprob.methods.rice.paths import ObservedPaths
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.proposals.base import Mixture
from tailprob.proposals.clusters import squared_distances
from tailprob.proposals.gaussian import Gaussian, ShiftedNormals
from tailprob.regions.local_search import Point, Surface, search_from

_FINE, _FINEST = 1001, 2000  # times at which the median path is read; parts of the horizon that are never halved
_MATTERS = 1.5  # in standard deviations beyond the nearest point
_CHEAP_DIFFERENCES = 10  # inputs
_MAY_HIDE = 4.0


@dataclass
class Profile:
    paths: ObservedPaths
    found: dict[float, Point | None] = field(default_factory=dict)
    median_crosses: bool = False  # then some times have no most likely start but the median itself

    @classmethod
    def trace(cls, paths: ObservedPaths, count: int) -> "Profile":
        """Even times and the median path's peaks first; then more, wherever the likely starts lie far apart."""
        profile, horizon = cls(paths), paths.problem.horizon
        with contextlib.suppress(BudgetExhausted):
            fine = np.linspace(0, horizon, _FINE)
            median = paths.along(np.zeros((1, paths.run.dim)), fine)[0, 0]
            profile.median_crosses = bool(median.max() >= paths.height)
            times = np.union1d(np.linspace(0, horizon, count), _peak_times(fine, median, count // 2)).tolist()
            profile.found = dict.fromkeys(times)
            profile._solve([(time, np.zeros(paths.run.dim)) for time in _worth_a_search(paths, times)])
            tried: set[tuple[float, Point]] = set()
            for _ in range(8):
                if not (tasks := profile._next_tasks(tried)[: 2 * count]):
                    break
                profile._solve(tasks)
        return profile

    @property
    def points(self) -> dict[float, Point]:
        return {time: point for time, point in sorted(self.found.items()) if point is not None}

    def start_near(self, times: Array) -> Array:
        points = self.points
        nearest = np.abs(times[:, None] - list(points)).argmin(axis=1)
        return floats(floats([point.u for point in points.values()])[nearest])

    def _solve(self, tasks: list[tuple[float, Array]]) -> None:
        paths, times = self.paths, floats([time for time, _ in tasks])
        surface = Surface(
            lambda u, which: paths.height - paths.at(u, times[which])[:, 0],
            lambda u, _, which: -paths.jacobians(u, times[which], (0,))[:, 0],
        )
        nearest = min((point.beta for point in self.points.values()), default=np.inf)
        ends = search_from(surface, floats([start for _, start in tasks]), 0.02, 10, lead=_MAY_HIDE + 2, best=nearest)
        for time, point in zip(times.tolist(), ends):
            known = self.found.setdefault(time, None)
            if point is not None and point.converged and point.beta > 0 and (known is None or point.beta < known.beta):
                self.found[time] = point

    def _next_tasks(self, tried: set[tuple[float, Point]]) -> list[tuple[float, Array]]:
        """Start each time again from a better neighbour, and halve the gaps that matter."""
        entries = sorted(self.found.items())
        betas = [np.inf if point is None else point.beta for _, point in entries]
        nearest, tasks = min(betas), []
        for i, j in itertools.chain.from_iterable(((k, k + 1), (k + 1, k)) for k in range(len(entries) - 1)):
            (time, point), (other_time, other) = entries[i], entries[j]
            is_dip = betas[i] <= min(betas[max(i - 1, 0) : i + 2])
            if point is None or betas[i] > betas[j] or betas[i] > nearest + (_MAY_HIDE if is_dip else _MATTERS):
                continue
            gap = np.inf if other is None else norm(point.u - other.u)
            if gap > 2 and betas[i] < nearest + _MATTERS and (other_time, point) not in tried:
                tried.add((other_time, point))
                tasks.append((other_time, point.u))
            rise = 0.4 if betas[i] < nearest + _MATTERS else betas[i] - nearest - 1
            can_be_halved = abs(time - other_time) > self.paths.problem.horizon / _FINEST
            if (betas[j] - betas[i] > rise or 1 < gap < np.inf) and can_be_halved:
                tasks.append(((time + other_time) / 2, point.u))
        return tasks


def _worth_a_search(paths: ObservedPaths, times: list[float]) -> list[float]:
    """Where each gradient costs many trajectories, one linearisation picks the times to begin with."""
    run = paths.run
    if run.has_gradient or run.dim <= _CHEAP_DIFFERENCES:
        return times
    centre, *moved = paths.along(0.02 * np.eye(run.dim + 1, run.dim, -1), floats(times))[:, 0]
    betas = (paths.height - centre) / (np.linalg.norm(np.nan_to_num(moved - centre), axis=0) / 0.02 + 1e-150)
    return [time for time, beta in zip(times, betas) if not beta > 1.5 * abs(betas.min()) + _MATTERS]


def _peak_times(times: Array, values: Array, most: int) -> Array:
    peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    return times[peaks[np.argsort(-values[peaks])[:most]]]


def profile_mixture(points: list[Point]) -> Mixture:
    """Gaussians weighted by Phi(-beta), shared among the points that crowd one place.

    Failure's mass lies close behind the boundary, so half are narrow across it. The unit ones bound the weights.
    """
    centres, logs = floats([point.u for point in points]), special.log_ndtr([-point.beta for point in points])
    kept = logs > logs.max() - 12
    centres = centres[kept]
    logs = logs[kept] - np.log(np.exp(-squared_distances(centres, centres)).sum(axis=1))
    shares = 0.85 * normalised(logs) + 0.15 * normalised(logs / 2)
    narrow = [Gaussian(centre, normal[:, None], floats([0.55])) for centre, normal in zip(centres, unit_rows(centres))]
    return Mixture.of([ShiftedNormals(centres, shares), Mixture.of(narrow, shares)], [0.5, 0.5])
