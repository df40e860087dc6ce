"""The search for a facet for every violation that matters.

A facet is a plane that touches the boundary of one violation: one side, or limit, in one state of the network. Probes
are power flows at wide random points.

The linearisation about the mean names the limits that could matter, once probes have shown how far it can be off. Each
facet is then followed: it is linearised again at its likeliest violation, until a power flow there bears it out. A
probe that fails where no facet foresaw it starts another. The probes are drawn anew until a whole batch of them brings
no new facet that matters.

A state is the intact network or one outage, given by its number. x holds the changes in MW of the wind farms and the
Gaussian injections, so the mean is x = 0. A side's margin is the room left to its limit, and is negative at a
violation. Divergence is a power flow without a solution, and counts as one more side. A screen uses a state's
linearisation to pick the sides within reach.

A facet's blur is the typical error of the margin that it predicts, its error bound is how far it may be off before a
flow has checked it, and its bend is a fitted curvature in the farms. Its depth is how far a typical violation lies past
it, and its shortfall is the margin that was left where the search for such a violation stopped.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.facets import Facet, planes_of, typical_violations
from tailprob.grid.ac.probes import Probes, probe
from tailprob.grid.ac.screen import LinearScreen
from tailprob.grid.ac.state import DIVERGENCE
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.planes.chains import Scout
from tailprob.grid.planes.planes import LARGEST_SCORE
from tailprob.regions.box import least_hit_chance
from tailprob.regions.coverage import index_of
from tailprob.regions.tuning import LOG_RESTART_SHARE, MISS_CHANCE
from tailprob.result import Search

# A facet is dropped under this share of the likeliest one's probability.
LOG_NEGLIGIBLE = math.log(1e-4)
# It is always dropped under this probability, which is about the least that a float holds.
_LOG_LEAST = math.log(1e-300)
# The probes' spread is the reliability index over this, so that one in 22 meets a violation that is as likely.
_INDEX_OVER_SPREAD = 1.7
# The probes are always spread at least this many times as widely as plain samples.
_LEAST_SPREAD = 1.3
# Probes that prove to be this many times too wide say little of the likely violations, and are drawn again.
_TOO_WIDE = 1.5
# So many of each state's nearest limits are followed before any probe is drawn.
_FIRST_LIMITS = 4
# So many facets are followed together. More would be faster, but could not be dropped by what the others find.
_AT_ONCE = 64
# A facet is linearised again at most this many times.
_MOST_MOVES = 4
# It has settled when a flow is within this share of a typical violation's depth of what it predicted.
_SETTLED = 0.5
# A facet foresees a failing probe if it predicts this share of the way from the margin at the mean to the probe's.
_FORESEEN = 0.25
# A batch of probes may start so many facets on the boundary of divergence.
_MOST_DIVERGENCE_FACETS = 3
# A limit that needs more new facets than this from probes is too curved for facets.
_MOST_RESTARTS = 3
# A state is too curved for facets if this many batches of probes all bring new ones.
_MOST_BATCHES = 6


class FacetSearch:
    """Collects the facets of all states, with probes in batches of `batch_size`.

    `counted` solves the power flows and charges them to the budget of calls. `scout` finds the outputs of the farms at
    which a plane is likeliest to be passed.

    Attributes
    ----------
    is_all_around : bool
        Whether some limit is violated in too many directions about the mean for facets to follow.
    """

    def __init__(self, counted: CountedFlows, scout: Scout, batch_size: int) -> None:
        self._counted = counted
        self._model = counted.model
        self._scout = scout
        self._batch_size = batch_size
        self.is_all_around = False
        # Each facet that is kept comes with its log probability, which includes the chance of its state.
        self._kept: list[tuple[Facet, float]] = []
        # These facets have ended their moves, whether kept or negligible. Only they can account for a probe.
        self._finished: list[Facet] = []
        self._batch_spreads_and_widths: list[tuple[float, float]] = []
        self._followed_probes = 0
        # This counts the facets that were likely enough, when they were kept, to call for another batch of probes.
        self._discoveries = 0

    @property
    def facets(self) -> list[Facet]:
        """The facets that are kept so far."""
        return [facet for facet, _ in self._kept]

    @property
    def log_likeliest(self) -> float:
        """The log probability of the likeliest facet, with the chance of its state."""
        return max((log_mass for _, log_mass in self._kept), default=-math.inf)

    def add_unsolvable(self, state: int) -> None:
        """Keep a facet that is passed everywhere, for a state that has no power flow even at the mean."""
        self._kept.append(
            (
                Facet(state=state, side=DIVERGENCE, slopes=self._model.origin[0], gap=-1.0),
                self._counted.log_chances[state],
            )
        )

    def begin(self, states: Sequence[int]) -> None:
        """Follow the nearest limits of these states, to learn how rare a violation is.

        `states` are their numbers. The facets that are borne out are added to `facets`.
        """
        no_errors = np.zeros(2 * self._model.monitored.count)
        facets = []
        for state in states:
            # LARGEST_SCORE reaches as far out as a float can hold a normal tail.
            facets += self.screen(state).facets(LARGEST_SCORE, no_errors, _FIRST_LIMITS)
        self.follow(facets)

    def screen(self, state: int) -> LinearScreen:
        """Linearise a state about the mean, and return the screen of its limits."""
        return LinearScreen(self._counted.run.rng, self._counted.states[state], self._counted.linearisation(state))

    def negligible_score(self, state: int) -> float:
        """Return the distance, in standard deviations, beyond which a half-space is negligible in this state."""
        return index_of(self._log_floor() - self._counted.log_chances[state])

    def search_state(self, state: int) -> tuple[Probes, Array]:
        """Run the whole search in one state. Return its last probes, and how far each side's linearisation was off.

        This adds to `facets`, and sets `is_all_around` if new facets keep turning up.
        """
        screen = self.screen(state)
        error_bounds = np.zeros(2 * self._model.monitored.count)
        restarts: Counter[int] = Counter()
        for _ in range(_MOST_BATCHES):
            discoveries_before = self._discoveries
            spread = self._probe_spread(state)
            probes = probe(self._counted, state, self._batch_size, spread, self.negligible_score(state))
            self._batch_spreads_and_widths.append((probes.spread, probes.width))
            # A divergence may be much likelier than any violation so far, and then calls for narrower probes.
            self._follow_divergence(state, probes)
            if spread < _TOO_WIDE * self._probe_spread(state) and probes.flows.is_solved.any():
                error_bounds = self._follow_limits(state, screen, probes, error_bounds, restarts)
            elif spread > self._probe_spread(state):
                continue
            if self._discoveries == discoveries_before or self.is_all_around:
                return probes, error_bounds
        self.is_all_around = True
        return probes, error_bounds

    def record(self) -> Search:
        """Return the result's record of the search. It promises only what holds in each state that was probed."""
        clear = 0 if self.is_all_around else self._batch_size
        spread, width = min(self._batch_spreads_and_widths)
        return Search(
            probes=self._batch_size * len(self._batch_spreads_and_widths),
            complete=not self.is_all_around,
            clear=clear,
            width=width,
            least_share=least_hit_chance(clear),
            miss_chance=MISS_CHANCE,
            followed=self._followed_probes,
            found=len(self.facets),
            spread=spread,
        )

    def follow(self, facets: list[Facet]) -> None:
        """Move each facet until a flow bears it out and it is kept, or it is negligible even within its error bound.

        Those that are kept are added to `self.facets`. A facet is dropped if no flow near its violation can be solved.
        """
        for start in range(0, len(facets), _AT_ONCE):
            moving = [(facet, math.inf) for facet in facets[start : start + _AT_ONCE]]
            for move in range(_MOST_MOVES + 1):
                if not moving:
                    break
                moving = self._move_once(moving, is_last=move == _MOST_MOVES)

    def _log_floor(self) -> float:
        """Return the log probability under which a facet is negligible."""
        return max(self.log_likeliest + LOG_NEGLIGIBLE, _LOG_LEAST)

    def _probe_spread(self, state: int) -> float:
        """Return how many times as widely as plain samples the probes of this state should be drawn."""
        reliability_index = index_of(self.log_likeliest - self._counted.log_chances[state])
        return max(reliability_index / _INDEX_OVER_SPREAD, _LEAST_SPREAD)

    def _follow_limits(
        self, state: int, screen: LinearScreen, probes: Probes, error_bounds: Array, restarts: Counter[int]
    ) -> Array:
        """Follow every side that the probes bring within reach, and return the `error_bounds` raised by their errors.

        `is_all_around` is set if a side restarts too often.

        Parameters
        ----------
        state : int
            The number of the state.
        screen : LinearScreen
            Its linearisation about the mean.
        probes : Probes
            A batch of probes in that state, of which at least one was solved.
        error_bounds : Array
            For each side, the most that the linearisation has overstated its margin at earlier probes.
        restarts : Counter
            For each side, the number of facets that failing probes have started. It is updated.

        Returns
        -------
        Array
            The error bounds with these probes included.
        """
        is_solved = probes.flows.is_solved
        errors = screen.errors(probes.x, probes.flows.margins)[is_solved]
        error_bounds = floats(np.maximum(error_bounds, errors.max(axis=0)))
        # What the farms do not explain is of the second order in the probes' spread.
        blurs = np.sqrt(np.square(self._counted.observations.unexplained(probes.x[is_solved], errors)).mean(axis=0))
        blurs /= probes.spread**2
        self._refit_kept(state, blurs)

        kept_sides = {facet.side for facet in self.facets if facet.state == state}
        # A side that was dropped before any probe had given it a blur is tried again.
        dropped_sides = {facet.side for facet in self._finished if facet.state == state and facet.blur}
        settled_sides = kept_sides | dropped_sides
        in_reach = screen.facets(self.negligible_score(state), error_bounds)
        self.follow([self._refitted(facet, state, blurs) for facet in in_reach if facet.side not in settled_sides])

        sides_in_reach = {facet.side for facet in in_reach}
        earlier_starts: list[Facet] = []
        while not self.is_all_around:
            unforeseen = self._unforeseen(state, probes, sides_in_reach, earlier_starts)
            if not unforeseen:
                break
            count_before = len(self.facets)
            self._followed_probes += len(unforeseen)
            earlier_starts += [facet._replace(bend=None) for facet in unforeseen]
            self.follow([facet._replace(blur=float(blurs[facet.side])) for facet in unforeseen])
            restarts.update(facet.side for facet in self.facets[count_before:])
            self.is_all_around = max(restarts.values(), default=0) > _MOST_RESTARTS
        return error_bounds

    def _refit_kept(self, state: int, blurs: Array) -> None:
        """Curve the kept facets of this state anew, give them their sides' `blurs`, and follow the flat ones again."""
        # A facet that was placed before any curvature was known may touch the margin in the wrong place.
        flat = []
        if len(self._model.setting.farms):
            flat = [
                facet
                for facet in self.facets
                if facet.state == state and facet.bend is None and not facet.is_divergence
            ]
        self._kept = [
            (self._refitted(facet, state, blurs), log_mass)
            for facet, log_mass in self._kept
            if not _is_among(facet, flat)
        ]
        self._finished = [facet for facet in self._finished if not _is_among(facet, flat)]
        # Moving a facet that was known already is no discovery.
        discoveries = self._discoveries
        self.follow([self._refitted(facet, state, blurs) for facet in flat])
        self._discoveries = discoveries

    def _refitted(self, facet: Facet, state: int, blurs: Array) -> Facet:
        """Return the facet curved by all flows so far and with its side's blur, if it is a limit of this state."""
        if facet.state != state or facet.is_divergence:
            return facet
        return self._counted.observations.curved(facet)._replace(blur=float(blurs[facet.side]))

    def _move_once(self, moving: list[tuple[Facet, float]], *, is_last: bool) -> list[tuple[Facet, float]]:
        """Drop, keep or linearise again each facet, and return those that were linearised again.

        `moving` and the result pair each facet with its error against the last true flow, which is infinite at first.
        If `is_last`, every facet that is not dropped is treated as settled.
        """
        planes = planes_of(self._model, [facet for facet, _ in moving], self._counted.log_chances)
        violations = typical_violations(self._model, self._scout, planes, self._log_floor())
        moved = []
        for i, (facet, last_error) in enumerate(moving):
            depth = violations.depths[i]
            shortfall = violations.shortfalls[i]
            if shortfall > facet.error_bound + 3 * facet.blur:
                self._finished.append(facet)
            elif is_last or last_error <= _SETTLED * depth + facet.blur:
                settled = facet._replace(blur=max(facet.blur, min(last_error, depth)))
                log_mass = violations.log_masses[i] if shortfall <= 0 else -math.inf
                self._keep(settled, violations.x[i], depth, log_mass)
            else:
                facet_and_error = self._relinearised(facet, violations.x[i])
                if facet_and_error is not None:
                    moved.append(facet_and_error)
        return moved

    def _relinearised(self, facet: Facet, x: Array) -> tuple[Facet, float] | None:
        """Return the facet that touches the true margin at x and the old one's error there, or else None.

        x is one point, as a vector. If its flow diverges, a point nearer to the mean is used. None means that no flow
        was solved there, or, for a facet of divergence, that no boundary was found on the ray through x.
        """
        counted = self._counted
        if facet.is_divergence:
            new = counted.divergence_facet(facet.state, x)
            if new is None:
                return None
            error = abs(float(new.margins(x[None])[0] - facet.margins(x[None])[0]))
            return new._replace(error_bound=2 * error), error
        points, flows = counted.solvable_flows(facet.state, x[None])
        if not flows.is_solved[0]:
            return None
        counted.observations.add(facet.state, points, flows)
        (new,) = counted.tangents(facet.state, np.array([facet.side]), points, flows, 0)
        error = abs(float(flows.margins[0, facet.side] - facet.margins(points)[0]))
        return new._replace(blur=facet.blur, error_bound=2 * error), error

    def _keep(self, facet: Facet, x: Array, depth: float, log_mass: float) -> None:
        """Keep a settled facet, unless another of its limit predicts nearly as much at its typical violation x.

        `depth` is how far a typical violation lies past the facet, and `log_mass` is the facet's log probability. The
        facet is listed as finished in either case.
        """
        self._finished.append(facet)
        largest_margin = facet.margins(x[None])[0] + _SETTLED * depth
        if any(other.margins(x[None])[0] <= largest_margin for other in self.facets if other.limit == facet.limit):
            return
        # LOG_RESTART_SHARE is the log of the least share of the likeliest probability that calls for more probes.
        if log_mass > self.log_likeliest + LOG_RESTART_SHARE:
            self._discoveries += 1
        self._kept.append((facet, log_mass))

    def _follow_divergence(self, state: int, probes: Probes) -> None:
        """Start facets on the boundary of divergence, from a few diverged probes that no known one accounts for."""
        points = probes.diverged
        for _ in range(_MOST_DIVERGENCE_FACETS):
            for known in self._finished:
                if known.limit == (state, DIVERGENCE):
                    # A facet accounts for the points that are at least halfway to it.
                    points = points[points @ known.slopes < 0.5 * known.gap]
            if not len(points):
                return
            facet = self._counted.divergence_facet(state, points[0], diverges_at_x=True)
            if facet is not None:
                self._followed_probes += 1
                self.follow([facet._replace(error_bound=1.0)])
            points = points[1:]

    def _unforeseen(self, state: int, probes: Probes, sides: set[int], earlier_starts: list[Facet]) -> list[Facet]:
        """Return for each of these sides a tangent at its worst failing probe that no facet foresees, if it has one.

        Parameters
        ----------
        state : int
            The number of the state.
        probes : Probes
            A batch of probes in that state.
        sides : set of int
            The sides to look at. One that has no margin left at the mean is passed over.
        earlier_starts : list of Facet
            The tangents that earlier calls returned. Like the kept and the finished facets, they may foresee a probe.
        """
        network_state = self._counted.states[state]
        at_mean = network_state.limits - network_state.base_side_values()
        margins = np.where(probes.flows.is_solved[:, None], probes.flows.margins, np.inf)
        fails_only_at_probes = is_violated(margins).any(axis=0) & (at_mean > 0)
        failing_sides = [side for side in np.flatnonzero(fails_only_at_probes) if side in sides]
        for facet in (*self.facets, *self._finished, *earlier_starts):
            if facet.state == state and facet.side in failing_sides:
                thresholds = (1 - _FORESEEN) * at_mean[facet.side] + _FORESEEN * margins[:, facet.side]
                is_foreseen = facet.margins(probes.x) < thresholds
                margins[is_foreseen, facet.side] = np.inf
        open_sides = np.array([side for side in failing_sides if is_violated(margins[:, side]).any()], np.intp)
        worst_probes = margins[:, open_sides].argmin(axis=0)
        return [
            facet._replace(error_bound=float(at_mean[facet.side]))
            for row in np.unique(worst_probes).tolist()
            for facet in self._counted.tangents(state, open_sides[worst_probes == row], probes.x, probes.flows, row)
        ]


def _is_among(facet: Facet, facets: list[Facet]) -> bool:
    """Return whether this very facet is in the list. `in` would compare the arrays of slopes."""
    return any(facet is other for other in facets)
