"""Finding every design point that matters."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, norm, normalised
from tailprob.errors import ConvergenceError
from tailprob.methods.base import Method
from tailprob.methods.design_points.roughness import refuse_if_rough
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.counting.differences import gradient_step
from tailprob.proposals.gaussian import ShiftedNormals
from tailprob.regions.local_search import Point, Surface, search_from, search_within
from tailprob.regions.probes import pulled_in, wide_probes
from tailprob.sampling.run import Run

_NEGLIGIBLE = math.log(1e-3)  # of the nearest point's probability
_SEARCHES_PER_ROUND, _PATIENCE = 3, 3  # and the fruitless rounds after which the search ends
_FIRST_REACH = 3.0  # of the probes, while no point is known; it doubles with each round
_MIRROR, _NEAREST_START = 1.2, 0.3  # of the way to a point's mirror image, for a probe; and to a probe, for a start
_NEVER = 1e6  # of the way to a probe, where g does not fall
_FAR_DEEPER = 10.0  # times what a plane explains, from which a probe may be in a second region
_NUDGE, _NEARER = 0.3, 1e-3  # in standard deviations: beside a point, and by how much its neighbours beat a saddle
_DISTINCT, _ASKEW = 0.5, 2  # likewise: between two points, and between a stuck search's distance and its beta
_EVEN_SHARE = 0.3  # of the samples, which go by the roots of the shares
_STEPS_DEEP = 3  # of finite differences, which must all stay in failure
_DEPTH, _BISECTIONS = 0.02, 3  # in standard deviations; and of a probe that is pulled in to the boundary


@dataclass(frozen=True, kw_only=True)
class DesignPointMethod(Method):
    """The settings of the search.

    `tolerance` is a distance in standard deviations. Each round of the search for further points reads g at
    `probes` distant points; `max_points=1` turns that search off.
    """

    max_points: int = 32
    probes: int = 48
    tolerance: float = 1e-4
    max_iterations: int = 100

    def __post_init__(self) -> None:
        checks.counts(self, max_points=1, probes=2, max_iterations=1)
        checks.positive("tolerance", self.tolerance)


@dataclass
class Finder:
    run: Run
    max_points: int
    probes: int
    tolerance: float
    max_iterations: int
    points: list[Point] = field(default_factory=list)
    is_complete: bool = False
    is_out_of_calls: bool = False
    _stuck: list[Point] = field(default_factory=list)
    _ended: list[Point] = field(default_factory=list)
    _smooth: Point | None = None
    _at_origin: float = math.nan

    @classmethod
    def of(cls, method: DesignPointMethod, run: Run) -> "Finder":
        return cls(run, method.max_points, method.probes, method.tolerance, method.max_iterations)

    def find(self, at_origin: float | None = None, starts: Array | None = None) -> list[Point]:
        """The design points, nearest first, from the origin and any `starts`. Raises ConvergenceError for none."""
        run = self.run
        run.announce("searching for design points")
        try:
            at_origin = float(run.probe(np.zeros((1, run.dim)))[0]) if at_origin is None else at_origin
            self._at_origin = at_origin
            self.add_from(np.zeros((1, run.dim)))
            self._leave_saddle()
            if run.noise_complaint:
                self._check_slopes()
            if starts is not None and len(starts):
                self.add_from(starts)
            self.search_further(at_origin)
            self._check_slopes()
        except BudgetExhausted:
            self.is_out_of_calls = True
            if not self.points:
                raise ConvergenceError("max_calls ran out before a design point was found. Raise it.") from None
        if not self.points:
            if math.isnan(at_origin or 0) and run.problem.on_error == "raise":
                run.g(np.zeros((1, run.dim)))
            raise ConvergenceError(
                "No design point was found: g may never reach 0, or may have corners, jumps or flat parts. "
                'Try "auto" or "subset", which need none.'
            )
        return self.points

    def omission(self) -> str | None:
        """Why the points may not be all that matters."""
        if not self.is_complete:
            return (
                f"The search ended at {len(self.points)} design points, by max_points or max_calls; there may be more."
            )
        for point in self._stuck:
            if matters(point.beta, self.points[0].beta) and all(p.margin(point.u) > 1 for p in self.points):
                return "A search stopped at a corner or a jump of the failure region, which no design point describes."
        return None

    def add_from(self, starts: Array) -> int:
        """Search from each start, and say how many new points that matter were found."""
        before = set(self.points)
        self._keep(self._search(starts))
        return len(set(self.points) - before)

    def search_further(self, at_origin: float) -> None:
        """Probe far out, and search from where g is lower than the known points explain."""
        run, fruitless = self.run, 0
        while fruitless < (1 if self.points else _PATIENCE):
            if self.points and (self.max_points == 1 or self.points[0].beta <= 0):
                break
            if len(self.points) >= self.max_points:
                return
            reach = abs(self.points[0].beta) if self.points else _FIRST_REACH * 2**fruitless
            probes = wide_probes(run.rng, self.probes, run.dim, reach + 1)
            probes = np.vstack([probes, *(-_MIRROR * point.u for point in self.points)])
            fruitless = 0 if self._follow(*self._with_overlaps(probes, run.probe(probes)), at_origin) else fruitless + 1
        self.is_complete = True

    def _with_overlaps(self, probes: Array, values: Array) -> tuple[Array, Array]:
        """A probe that fails far deeper than its plane explains may be in two regions. So it steps back."""
        for point in self.points[:1]:
            margins = point.margin(probes)
            deep = np.flatnonzero((margins <= 0) & (values / point.slope < _FAR_DEEPER * (margins - 1)))
            if len(deep := deep[np.argsort(values[deep])][:_SEARCHES_PER_ROUND]):
                moved = probes[deep] + np.outer(margins[deep] - 1, point.normal)
                return np.vstack([probes, moved]), np.append(values, self.run.probe(moved))
        return probes, values

    def _follow(self, probes: Array, values: Array, at_origin: float) -> bool:
        pending, found, misses = np.isfinite(values), False, 0
        with np.errstate(divide="ignore", invalid="ignore"):
            # Where the straight line through g(0) and g(probe) meets zero, as a share of the way.
            shares = np.nan_to_num(np.where(values < at_origin, at_origin / (at_origin - values), _NEVER), nan=1.0)
        while len(self.points) < self.max_points and misses < _PATIENCE:
            for point in self.points:
                margins = point.margin(probes)
                pending &= (margins > 0) & ((values <= 0) | (values / point.slope < (margins - 1) / 2))
            distances = np.abs(shares) * np.linalg.norm(probes, axis=1)
            chosen = np.flatnonzero(pending)[np.argsort(distances[pending])][:_SEARCHES_PER_ROUND]
            pending[chosen] = False
            starts = probes[chosen] * np.clip(np.abs(shares[chosen]), _NEAREST_START, 1)[:, None]
            if len(chosen) and (self.add_from(starts) or self._add_hidden(probes[chosen], values[chosen])):
                found = True
            else:
                misses += 1
                pending &= values <= 0  # a probe that fails unexplained is worth another search
        return found

    def _add_hidden(self, probes: Array, values: Array) -> bool:
        """A probe that fails by far more than the known slopes allow may belong to a mode in other units."""
        run, before = self.run, set(self.points)
        if not self.points or values.min() > -self.points[0].slope:
            return False
        start = pulled_in(run.probe, probes[[values.argmin()]], _BISECTIONS)[0]
        step = 0 if run.has_gradient else gradient_step(run.noise(start))
        depth, tolerance = max(_DEPTH, _STEPS_DEEP * step), max(self.tolerance, step / 2)
        point = search_within(self._surface, start, depth, tolerance, self.max_iterations)
        self._keep([point] if point and point.converged else [])
        return bool(set(self.points) - before)

    @property
    def _surface(self) -> Surface:
        return Surface(lambda u, _: self.run.probe(u), lambda u, g, _: self.run.gradient(u, g))

    def _check_slopes(self) -> None:
        """At the nearest point, or where a search ended. One that searches came back to from both sides is smooth."""
        for point in (self.points or sorted(self._ended, key=lambda point: norm(point.u)))[:1]:
            if self._smooth is None or norm(point.u - self._smooth.u) > _NUDGE / 10:
                refuse_if_rough(self.run, point)
                self._smooth = point

    def _leave_saddle(self) -> None:
        """A search along an axis of symmetry can end on a saddle. Searches from beside one do not return."""
        if not self.points or self.run.dim == 1:
            return
        first = self.points[0]
        nudge = _NUDGE * self.run.rng.standard_normal(self.run.dim)
        nudge -= (nudge @ first.normal) * first.normal
        nudge *= max(1, _NUDGE / norm(nudge))
        beside = self._search(first.u + np.array([nudge, -nudge]))
        if sum(norm(point.u - first.u) < _NUDGE / 10 for point in beside) == 2 and not self.run.noise_complaint:
            self._smooth = first
        if beside and all(abs(point.beta) < abs(first.beta) - _NEARER for point in beside):
            self.points = []
        self._keep(beside)

    def _search(self, starts: Array) -> list[Point]:
        run = self.run
        tolerance = self.tolerance
        if not run.has_gradient:
            tolerance = max(tolerance, gradient_step(run.noise(starts[0])) / 2)
        ended = [point for point in search_from(self._surface, starts, tolerance, self.max_iterations) if point]
        self._ended += ended
        self._stuck += [point for point in ended if not point.converged and abs(norm(point.u) - point.beta) < _ASKEW]
        return [point for point in ended if point.converged]

    def _keep(self, found: list[Point]) -> None:
        # A plane that has the origin on the wrong side is the far side of a region, or a ripple.
        for point in (point for point in found if not point.beta * self._at_origin < 0 or abs(point.beta) < _NEARER):
            if all(norm(point.u - known.u) > _DISTINCT for known in self.points):
                self.points.append(point)
        self.points.sort(key=lambda point: abs(point.beta))
        if self.points:
            nearest = self.points[0]
            # With the origin on the safe side, a negative beta is the far side of a bounded region.
            others = [p for p in self.points[1:] if nearest.beta > 0 < p.beta and matters(p.beta, nearest.beta)]
            self.points = [nearest, *others][: self.max_points]


def matters(beta: float, nearest: float) -> bool:
    return bool(special.log_ndtr(-beta) - special.log_ndtr(-nearest) > _NEGLIGIBLE)


def shares_of(points: list[Point]) -> Array:
    return normalised(floats(special.log_ndtr([-point.beta for point in points])))


def normals_at(points: list[Point]) -> ShiftedNormals:
    """Unit Gaussians at the points. A curved region's first-order share can be far off, so none is tiny."""
    shares = shares_of(points)
    centres = np.array([point.u if point.beta > 0 else 0 * point.u for point in points])
    return ShiftedNormals(centres, (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * np.sqrt(shares) / np.sqrt(shares).sum())
