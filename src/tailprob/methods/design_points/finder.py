"""The search for every design point that matters.

u is a point in standard normal space, and failure is g(u) <= 0. A design point is a local minimum of |u| on g = 0, and
beta is its distance, which is negative if the origin fails. Local searches start at the origin, then on both sides of
the point found, to leave a saddle, and then from probes: distant random points at which g is lower than the tangent
planes of the known design points explain. All distances are in standard deviations.

The `run` calls the limit state g within a budget, and holds the random generator. `run.probe` calls g without raising
the model's errors, and `run.noise_complaint` is set if g has proved noisy. A `Point` is where a local search ended: its
u, and the tangent plane there, with its beta, its unit normal into failure, and its slope, the length of g's gradient.
`point.margin(u)` is the distance of u from that plane, and is positive on the safe side. A point matters if it holds
over a thousandth of the nearest one's probability.
"""

import math

import numpy as np

from tailprob.basics.arrays import Array, norm
from tailprob.errors import ConvergenceError
from tailprob.methods.design_points.roughness import refuse_if_rough
from tailprob.methods.design_points.settings import DesignPointMethod
from tailprob.methods.design_points.shares import matters
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.counting.differences import gradient_step
from tailprob.regions.local_search import Point, Surface, search_from, search_within
from tailprob.regions.probes import pulled_in, wide_probes
from tailprob.sampling.run import Run

OUT_OF_CALLS = "max_calls ran out before a design point was found. Raise it."

# This many local searches start together from probes. More would often end at the same point.
_SEARCHES_AT_ONCE = 3
# The search ends after this many fruitless tries.
_PATIENCE = 3
# While no design point is known, the probes reach about this far. The reach doubles with each round.
_FIRST_REACH = 3.0
# Each known point is also probed on the opposite side of the origin, at this multiple of its distance.
_MIRROR = 1.2
# A local search starts at least this share of the way out to its probe.
_NEAREST_START = 0.3
# Where g does not fall towards a probe, its root is put at this multiple of the way, so that the probe is tried last.
_NEVER = 1e6
# A probe that fails this many times deeper than a tangent plane explains may lie in a second region too.
_FAR_DEEPER = 10.0
# The searches that test for a saddle start this far beside the point.
_NUDGE = 0.3
# A search that ends within this distance of a point has come back to it.
_RETURNED = _NUDGE / 10
# Values of beta that differ by less than this count as equal.
_BETA_RESOLUTION = 1e-3
# Two design points are distinct if they are further apart than this.
_DISTINCT = 0.5
# A search that did not converge is taken to be at a corner if its distance is within this of its plane's beta.
_CORNER_GAP = 2
# A search that must stay in failure keeps at least this far inside it.
_LEAST_DEPTH = 0.02
# Such a search also keeps this many steps of its finite differences inside, so that they all fail.
_STEPS_DEEP = 3
# It starts from a probe that this many bisections have pulled in towards the boundary.
_BISECTIONS = 3


class Finder:
    """Searches for the design points of a run's limit state, with the settings of a method.

    Attributes
    ----------
    points : list of Point
        The design points that matter, nearest first.
    is_complete : bool
        Whether the probes stopped finding new points before `max_points` or `max_calls` was reached.
    is_out_of_calls : bool
        Whether `max_calls` ran out during `find`.
    """

    def __init__(self, settings: DesignPointMethod, run: Run) -> None:
        self.settings = settings
        self.run = run
        self.points: list[Point] = []
        self.is_complete = False
        self.is_out_of_calls = False
        self._search_ends: list[Point] = []
        self._corners: list[Point] = []
        self._known_smooth: Point | None = None
        self._g_at_origin = math.nan

    def find(self, g_at_origin: float | None = None, starts: Array | None = None) -> list[Point]:
        """Run the whole search, and return the design points, nearest first.

        Parameters
        ----------
        g_at_origin : float, optional
            The limit state at u = 0, if it is known already.
        starts : Array, optional
            Further points to start local searches from, as rows.

        Raises
        ------
        ConvergenceError
            If no design point is found, or the limit state is too rough for slopes.
        """
        run = self.run
        run.announce("searching for design points")
        origin = np.zeros((1, run.dim))
        try:
            self._g_at_origin = float(run.probe(origin)[0]) if g_at_origin is None else g_at_origin
            self.add_from(origin.copy())
            self._leave_saddle()
            if run.noise_complaint:
                self._check_smoothness()
            if starts is not None and len(starts):
                self.add_from(starts)
            self._search_from_probes()
            self._check_smoothness()
        except BudgetExhausted:
            self.is_out_of_calls = True
            if not self.points:
                raise ConvergenceError(OUT_OF_CALLS) from None
        if not self.points:
            if math.isnan(self._g_at_origin) and run.problem.on_error == "raise":
                # A probe hides the model's error. This call raises it, since it says more than the message below.
                run.g(np.zeros((1, run.dim)))
            raise ConvergenceError(
                "No design point was found: g may never reach 0, or may have corners, jumps or flat parts. "
                'Try "auto" or "subset", which need none.'
            )
        return self.points

    def omission(self) -> str | None:
        """Return a warning that says why the points may not be all that matters, or None if there is no such reason."""
        if not self.is_complete:
            return (
                f"The search ended at {len(self.points)} design points, by max_points or max_calls; there may be more."
            )
        for corner in self._corners:
            if matters(corner.beta, self.points[0].beta) and all(point.margin(corner.u) > 1 for point in self.points):
                return "A search stopped at a corner or a jump of the failure region, which no design point describes."
        return None

    def add_from(self, starts: Array) -> bool:
        """Run a local search from each row of `starts`, and return whether that found a new point that matters.

        The points that are found are merged into `points`.
        """
        return self._keep(self._local_searches(starts))

    def _search_from_probes(self) -> None:
        """Probe far out in rounds, and search from where g is lower than the known points explain.

        New design points are merged into `points`. `is_complete` is set unless the search ends at `max_points`.
        """
        run, settings = self.run, self.settings
        fruitless_rounds = 0
        while fruitless_rounds < (1 if self.points else _PATIENCE):
            if self.points and (settings.max_points == 1 or self.points[0].beta <= 0):
                break
            if len(self.points) >= settings.max_points:
                return
            reach = abs(self.points[0].beta) if self.points else _FIRST_REACH * 2**fruitless_rounds
            probes = wide_probes(run.rng, settings.probes, run.dim, reach + 1)
            probes = np.vstack([probes, *(-_MIRROR * point.u for point in self.points)])
            probes, g = self._with_probes_behind_overlaps(probes, run.probe(probes))
            has_found = self._follow_probes(probes, g)
            fruitless_rounds = 0 if has_found else fruitless_rounds + 1
        self.is_complete = True

    def _with_probes_behind_overlaps(self, probes: Array, g: Array) -> tuple[Array, Array]:
        """Return the probes and their g, with more added where a second region may overlap the nearest one.

        A probe that fails far deeper than the nearest point's plane explains may be in two regions. So it is repeated
        one standard deviation in front of that plane, where only the second region can fail.
        """
        if not self.points:
            return probes, g
        nearest = self.points[0]
        plane_margins = nearest.margin(probes)
        deep = np.flatnonzero((plane_margins <= 0) & (g / nearest.slope < _FAR_DEEPER * (plane_margins - 1)))
        deepest = deep[np.argsort(g[deep])][:_SEARCHES_AT_ONCE]
        if not len(deepest):
            return probes, g
        moved = probes[deepest] + np.outer(plane_margins[deepest] - 1, nearest.normal)
        return np.vstack([probes, moved]), np.append(g, self.run.probe(moved))

    def _follow_probes(self, probes: Array, g: Array) -> bool:
        """Search from the probes that no known point explains, and return whether a new design point was found.

        `probes` has a point u in each row, and g the limit state there. New design points are merged into `points`.
        """
        g_at_origin = self._g_at_origin
        with np.errstate(divide="ignore", invalid="ignore"):
            # The straight line through g(0) and g(probe) meets zero at this share of the way to the probe.
            root_shares = np.where(g < g_at_origin, g_at_origin / (g_at_origin - g), _NEVER)
            root_shares = np.abs(np.nan_to_num(root_shares, nan=1.0))
        is_pending = np.isfinite(g)
        has_found = False
        misses = 0
        while len(self.points) < self.settings.max_points and misses < _PATIENCE:
            for point in self.points:
                plane_margins = point.margin(probes)
                is_lower_than_plane = (g <= 0) | (g / point.slope < (plane_margins - 1) / 2)
                is_pending &= (plane_margins > 0) & is_lower_than_plane
            root_distances = root_shares * np.linalg.norm(probes, axis=1)
            chosen = np.flatnonzero(is_pending)[np.argsort(root_distances[is_pending])][:_SEARCHES_AT_ONCE]
            is_pending[chosen] = False
            is_fruitful = False
            if len(chosen):
                is_fruitful = self.add_from(probes[chosen] * np.clip(root_shares[chosen], _NEAREST_START, 1)[:, None])
                if not is_fruitful:
                    is_fruitful = self._add_hidden_mode(probes[chosen], g[chosen])
            if is_fruitful:
                has_found = True
            else:
                misses += 1
                # After a miss, only a probe that fails unexplained is worth another search.
                is_pending &= g <= 0
        return has_found

    def _add_hidden_mode(self, probes: Array, g: Array) -> bool:
        """Search from the probe with the least g without leaving failure, and return whether `points` gained one.

        A probe that fails by far more than the known slopes allow may belong to a failure mode in other units. In the
        minimum of several margins, such a mode shows only where it fails.

        `probes` has a point u in each row, and g the limit state there.
        """
        run = self.run
        if not self.points or g.min() > -self.points[0].slope:
            return False
        start = pulled_in(run.probe, probes[[g.argmin()]], _BISECTIONS)[0]
        step = 0 if run.has_gradient else gradient_step(run.noise(start))
        depth = max(_LEAST_DEPTH, _STEPS_DEEP * step)
        tolerance = max(self.settings.tolerance, step / 2)
        point = search_within(self._surface, start, depth, tolerance, self.settings.max_iterations)
        return self._keep([point] if point and point.converged else [])

    @property
    def _surface(self) -> Surface:
        """The limit state and its gradient, as a local search takes them."""
        return Surface(value=lambda u, _: self.run.probe(u), gradient=lambda u, g, _: self.run.gradient(u, g))

    def _check_smoothness(self) -> None:
        """Raise if g is rough at the nearest design point, or without one at the nearest end of a search."""
        candidates = self.points or sorted(self._search_ends, key=lambda point: norm(point.u))
        if not candidates:
            return
        nearest = candidates[0]
        if self._known_smooth is None or norm(nearest.u - self._known_smooth.u) > _RETURNED:
            refuse_if_rough(self.run, nearest)
            self._known_smooth = nearest

    def _leave_saddle(self) -> None:
        """Search again from both sides of the first point, and drop it if those searches end nearer to the origin.

        A search along an axis of symmetry can end on a saddle. Searches from beside a saddle do not return to it.
        """
        if not self.points or self.run.dim == 1:
            return
        first = self.points[0]
        nudge = _NUDGE * self.run.rng.standard_normal(self.run.dim)
        nudge -= (nudge @ first.normal) * first.normal
        nudge *= max(1, _NUDGE / norm(nudge))
        ends = self._local_searches(first.u + np.array([nudge, -nudge]))
        returns = sum(norm(point.u - first.u) < _RETURNED for point in ends)
        # On a rough limit state, the two searches would not both have come back.
        if returns == 2 and not self.run.noise_complaint:
            self._known_smooth = first
        if ends and all(abs(point.beta) < abs(first.beta) - _BETA_RESOLUTION for point in ends):
            self.points = []
        self._keep(ends)

    def _local_searches(self, starts: Array) -> list[Point]:
        """Search from each row of `starts`, note where all ended, and return the ends of those that converged."""
        run = self.run
        tolerance = self.settings.tolerance
        if not run.has_gradient:
            tolerance = max(tolerance, gradient_step(run.noise(starts[0])) / 2)
        ends = [point for point in search_from(self._surface, starts, tolerance, self.settings.max_iterations) if point]
        self._search_ends += ends
        self._corners += [end for end in ends if not end.converged and abs(norm(end.u) - end.beta) < _CORNER_GAP]
        return [end for end in ends if end.converged]

    def _keep(self, candidates: list[Point]) -> bool:
        """Merge the candidates into `points`, drop those that do not matter, and return whether any new one stayed."""
        before = set(self.points)
        for candidate in candidates:
            # A plane that has the origin on the wrong side is the far side of a region, or a ripple.
            faces_away = candidate.beta * self._g_at_origin < 0
            is_plausible = not faces_away or abs(candidate.beta) < _BETA_RESOLUTION
            if is_plausible and all(norm(candidate.u - point.u) > _DISTINCT for point in self.points):
                self.points.append(candidate)
        self.points.sort(key=lambda point: abs(point.beta))
        if self.points:
            nearest, *others = self.points
            # With the origin on the safe side, a negative beta is the far side of a bounded region.
            others = [
                point for point in others if nearest.beta > 0 and point.beta > 0 and matters(point.beta, nearest.beta)
            ]
            self.points = [nearest, *others][: self.settings.max_points]
        return bool(set(self.points) - before)
