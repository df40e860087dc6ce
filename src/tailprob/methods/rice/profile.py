"""The time profile of an excursion: for each time, the likeliest start that is at the level just then.

Each is a design point in standard normal space, at a distance beta from the origin, for the limit state "level less
observed value at that time". Distances are in standard deviations.

An excursion is the event that the observed value of a differential equation passes a level, and a barrier is the upper
or the lower level. u is a trajectory's random start and parameters, and the median trajectory has u = 0. `paths` solves
the trajectories and charges them to the budget of calls. Of two design points, the better has the lower beta.
"""

import contextlib
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats, norm, normalised, unit_rows
from tailprob.methods.rice.paths import ObservedPaths, difference_offsets
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.proposals.base import Mixture
from tailprob.proposals.clusters import squared_distances
from tailprob.proposals.gaussian import Gaussian, ShiftedNormals
from tailprob.regions.local_search import Point, Surface, search_from

# The median trajectory is read at this many times, to find its peaks.
_MEDIAN_TIMES = 1001
# Times are added and searched again in at most this many rounds.
_REFINING_ROUNDS = 8
# A gap between two times is not halved once it is under the horizon over this.
_FINEST_DIVISOR = 2000
# A time matters if its beta is within this of the least.
_MATTERS = 1.5
# A local minimum of beta over time is refined if it is within this of the least, since it may hide a lower one.
_MAY_HIDE = 4.0
# Where a time matters, its gap to a neighbour is halved if beta rises by more than this across it.
_LARGEST_RISE = 0.4
# The gap is also halved if the two design points are further apart than this.
_LARGEST_GAP = 1
# A time is searched again from its better neighbour's design point if that is further from its own than this.
_OTHER_BRANCH = 2
# A search ends within this distance of its design point. The points only place Gaussians, so that is enough.
_TOLERANCE = 0.02
# A search takes at most this many steps.
_MOST_ITERATIONS = 10
# Up to this many inputs, gradients by differences are cheap enough to search at every time.
_CHEAP_DIFFERENCES = 10
# With more, one linearisation with this step picks the times.
_SCREENING_STEP = 0.02
# A point gets no Gaussian if its log probability is this much under the largest.
_LOG_NEGLIGIBLE = 12
# The narrow Gaussians have this sd across the boundary.
_NARROW_SD = 0.55

# A time, and the point from which to search for its design point.
_SearchTask = tuple[float, Array]


@dataclass
class Profile:
    """The design points over time, for one barrier.

    Attributes
    ----------
    paths : ObservedPaths
        The trajectories, as that barrier sees them.
    by_time : dict
        The best design point for each time that is listed, or None where none has been found.
    median_crosses : bool
        Whether the median trajectory passes the level. Some times then have no likeliest start but the median itself.
    """

    paths: ObservedPaths
    by_time: dict[float, Point | None] = field(default_factory=dict)
    median_crosses: bool = False

    @classmethod
    def trace(cls, paths: ObservedPaths, count: int) -> "Profile":
        """Return the profile, as far as the budget allows.

        It begins with `count` even times and the median trajectory's peaks. More times are added wherever the likely
        starts lie far apart.
        """
        profile = cls(paths)
        horizon, dim = paths.problem.horizon, paths.run.dim
        with contextlib.suppress(BudgetExhausted):
            median_times = np.linspace(0, horizon, _MEDIAN_TIMES)
            median = paths.along(np.zeros((1, dim)), median_times)[0, 0]
            profile.median_crosses = bool(median.max() >= paths.height)
            times = np.union1d(np.linspace(0, horizon, count), _peak_times(median_times, median, count // 2)).tolist()
            profile.by_time = dict.fromkeys(times)
            profile._search([(time, np.zeros(dim)) for time in _times_worth_a_search(paths, times)])
            restarts: set[tuple[float, Point]] = set()
            for _ in range(_REFINING_ROUNDS):
                tasks = profile._next_tasks(restarts)[: 2 * count]
                if not tasks:
                    break
                profile._search(tasks)
        return profile

    @property
    def points(self) -> dict[float, Point]:
        """The design points that were found, by their times in rising order."""
        return {time: point for time, point in sorted(self.by_time.items()) if point is not None}

    def start_near(self, times: Array) -> Array:
        """Return for each of these times the u of the design point that is nearest in time, as rows."""
        points = self.points
        nearest = np.abs(times[:, None] - list(points)).argmin(axis=1)
        return floats(floats([point.u for point in points.values()])[nearest])

    def _search(self, tasks: list[_SearchTask]) -> None:
        """Run these searches together, and keep each design point that is the best so far for its time.

        Each of the `tasks` is a time, and the u to start from. The points are put into `by_time`.
        """
        paths = self.paths
        times = floats([time for time, _ in tasks])
        starts = floats([start for _, start in tasks])
        surface = Surface(
            value=lambda u, rows: paths.height - paths.at(u, times[rows])[:, 0],
            gradient=lambda u, _, rows: -paths.jacobians(u, times[rows], (0,))[:, 0],
        )
        least_beta = min((point.beta for point in self.points.values()), default=np.inf)
        ends = search_from(surface, starts, _TOLERANCE, _MOST_ITERATIONS, lead=_MAY_HIDE + 2, best=least_beta)
        for time, point in zip(times.tolist(), ends):
            old = self.by_time.setdefault(time, None)
            if point is not None and point.converged and point.beta > 0 and (old is None or point.beta < old.beta):
                self.by_time[time] = point

    def _next_tasks(self, restarts: set[tuple[float, Point]]) -> list[_SearchTask]:
        """Return searches that restart a time from its better neighbour, or halve a gap that matters.

        Each restart is added to `restarts`, so that it is made only once.

        Each search is a time and the u to start from. `restarts` holds pairs of a time and the neighbour's design
        point.
        """
        entries = sorted(self.by_time.items())
        betas = [np.inf if point is None else point.beta for _, point in entries]
        least_beta = min(betas)
        neighbouring_pairs = [pair for k in range(len(entries) - 1) for pair in ((k, k + 1), (k + 1, k))]
        tasks = []
        for i, j in neighbouring_pairs:
            time, point = entries[i]
            other_time, other = entries[j]
            is_local_minimum = betas[i] <= min(betas[max(i - 1, 0) : i + 2])
            largest_beta = least_beta + (_MAY_HIDE if is_local_minimum else _MATTERS)
            if point is None or betas[i] > betas[j] or betas[i] > largest_beta:
                continue
            matters = betas[i] < least_beta + _MATTERS
            gap = np.inf if other is None else norm(point.u - other.u)
            if gap > _OTHER_BRANCH and matters and (other_time, point) not in restarts:
                restarts.add((other_time, point))
                tasks.append((other_time, point.u))
            largest_rise = _LARGEST_RISE if matters else betas[i] - least_beta - 1
            is_coarse = betas[j] - betas[i] > largest_rise or _LARGEST_GAP < gap < np.inf
            if is_coarse and abs(time - other_time) > self.paths.problem.horizon / _FINEST_DIVISOR:
                tasks.append(((time + other_time) / 2, point.u))
        return tasks


def profile_mixture(points: list[Point]) -> Mixture:
    """Return Gaussians at the design points, weighted by Phi(-beta). Points that crowd one place share its weight.

    The mass of failure lies close behind the boundary, so half of the Gaussians are narrow across it. The other half
    have unit variance, which bounds the importance weights.
    """
    log_masses = special.log_ndtr([-point.beta for point in points])
    is_kept = log_masses > log_masses.max() - _LOG_NEGLIGIBLE
    centres = floats([point.u for point in points])[is_kept]
    crowding = np.exp(-squared_distances(centres, centres)).sum(axis=1)
    log_masses = log_masses[is_kept] - np.log(crowding)
    # Part of the weight is spread more evenly, since first-order probabilities are rough.
    shares = 0.85 * normalised(log_masses) + 0.15 * normalised(log_masses / 2)
    narrow = [
        Gaussian(mean=centre, axes=normal[:, None], scales=floats([_NARROW_SD]))
        for centre, normal in zip(centres, unit_rows(centres))
    ]
    return Mixture.of([ShiftedNormals(centres, shares), Mixture.of(narrow, shares)], [0.5, 0.5])


def _times_worth_a_search(paths: ObservedPaths, times: list[float]) -> list[float]:
    """Return those of the `times` at which a design point is to be searched for.

    If gradients are cheap, that is all of them. Otherwise beta is estimated for each time from one linearisation at the
    median, and the times where it is far above the least are left out.
    """
    run = paths.run
    if run.has_gradient or run.dim <= _CHEAP_DIFFERENCES:
        return times
    centre, *moved = paths.along(difference_offsets(run.dim, _SCREENING_STEP), floats(times))[:, 0]
    sds = np.linalg.norm(np.nan_to_num(moved - centre), axis=0) / _SCREENING_STEP + 1e-150
    betas = (paths.height - centre) / sds
    is_far = betas > 1.5 * abs(betas.min()) + _MATTERS
    return [time for time, skip in zip(times, is_far) if not skip]


def _peak_times(times: Array, values: Array, most: int) -> Array:
    """Return the times of the `most` highest local maxima of the values."""
    peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    return times[peaks[np.argsort(-values[peaks])[:most]]]
