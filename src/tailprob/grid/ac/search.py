"""Finding a facet for every violation that matters.

The linearisation about the mean names the limits that could matter, once probes have shown how far it can be off. Each
facet then moves to its likeliest violation. A probe that fails where no facet foresaw it starts another, and the probes
are drawn anew until a whole batch of them brings no news.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.grid.ac.counted import CountedFlows, solved_part
from tailprob.grid.ac.facets import Facet, aims_of, planes_of
from tailprob.grid.ac.probes import Probes, probe
from tailprob.grid.ac.screen import LinearScreen
from tailprob.grid.ac.state import DIVERGENCE
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.planes.chains import Scout
from tailprob.regions.box import least_hit_chance
from tailprob.regions.coverage import index_of
from tailprob.regions.tuning import MISS_CHANCE, NEWS
from tailprob.result import Search

# A facet is dropped under this share of the likeliest one's probability.
LOG_NEGLIGIBLE = math.log(1e-4)
_LOG_LEAST = math.log(1e-300)
# The probes' spread is the reliability index over this, so that one in 22 meets a violation that is as likely.
_INDEX_OVER_SPREAD = 1.7
# So many of each state's nearest limits are followed first, and so many facets are moved together.
_LEADING, _AT_ONCE = 4, 64
# A facet moves at most so often, and has settled when a flow is within this share of its depth of what it predicted.
_MOST_MOVES, _SETTLED = 4, 0.5
# A facet foresees a failing probe if it predicts this share of the way from the margin at the mean to the probe's.
_FORESEEN = 0.25
# A batch of probes may start so many facets on the edge of divergence.
_MOST_EDGES = 3
# A limit that needs more new facets than this from probes is too curved for facets. So is a state with more batches.
_MOST_RESTARTS, _MOST_BATCHES = 3, 6


class FacetSearch:
    """The facets found so far. A violation that `is_all_around` the mean lies in too many directions for facets."""

    def __init__(self, counted: CountedFlows, scout: Scout, batch_size: int) -> None:
        self._counted, self._model, self._scout, self._batch_size = counted, counted.model, scout, batch_size
        self.is_all_around = False
        self._kept = list[tuple[Facet, float]]()
        # Facets that have ended their moves, whether kept or negligible. Only these can account for a probe.
        self._finished = list[Facet]()
        self._batches = list[tuple[float, float]]()
        self._followed = self._news = 0

    @property
    def facets(self) -> list[Facet]:
        return [facet for facet, _ in self._kept]

    @property
    def log_known(self) -> float:
        """The probability of the likeliest facet, with the chance of its state."""
        return max((log_mass for _, log_mass in self._kept), default=-math.inf)

    def add_unsolvable(self, state: int) -> None:
        """A state that has no power flow even at the mean is violated everywhere."""
        self._kept.append((Facet(state, DIVERGENCE, self._model.origin[0], -1.0), self._counted.log_chances[state]))

    def begin(self, states: Sequence[int]) -> None:
        """Follow the nearest limits of these states, to learn how rare a violation is."""
        none = np.zeros(2 * self._model.watch.count)
        self.follow([facet for state in states for facet in self.screen(state).facets(38, none, _LEADING)])

    def screen(self, state: int) -> LinearScreen:
        return LinearScreen(self._counted.run.rng, self._counted.states[state], self._counted.linear(state))

    def score(self, state: int) -> float:
        """A half-space this far out is negligible in this state."""
        return index_of(self._log_floor() - self._counted.log_chances[state])

    def probed(self, state: int) -> tuple[Probes, Array]:
        """The whole search of one state. It returns its last probes, and each side's largest surprise."""
        screen, doubts = self.screen(state), np.zeros(2 * self._model.watch.count)
        restarts = Counter[int]()
        for _ in range(_MOST_BATCHES):
            news = self._news
            probes = probe(self._counted, state, self._batch_size, self._spread(state), self.score(state))
            self._batches.append((probes.spread, probes.width))
            self._follow_divergence(state, probes)
            if probes.spread < 1.5 * self._spread(state) and probes.flows.is_solved.any():
                doubts = self._follow_limits(state, screen, probes, doubts, restarts)
            elif probes.spread > self._spread(state):
                continue
            if self._news == news or self.is_all_around:
                return probes, doubts
        self.is_all_around = True
        return probes, doubts

    def record(self) -> Search:
        """What the search can promise for each state that was probed."""
        clear = 0 if self.is_all_around else self._batch_size
        spread, width = min(self._batches)
        return Search(
            probes=self._batch_size * len(self._batches),
            complete=not self.is_all_around,
            clear=clear,
            width=width,
            least_share=least_hit_chance(clear),
            miss_chance=MISS_CHANCE,
            followed=self._followed,
            found=len(self.facets),
            spread=spread,
        )

    def follow(self, facets: list[Facet]) -> None:
        """Each is dropped once it is negligible even if it is off by its doubt, and kept once a flow bears it out."""
        for start in range(0, len(facets), _AT_ONCE):
            moving = [(facet, math.inf) for facet in facets[start : start + _AT_ONCE]]
            for move in range(_MOST_MOVES + 1):
                if moving:
                    moving = self._moved(moving, is_last=move == _MOST_MOVES)

    def _log_floor(self) -> float:
        return max(self.log_known + LOG_NEGLIGIBLE, _LOG_LEAST)

    def _spread(self, state: int) -> float:
        return max(index_of(self.log_known - self._counted.log_chances[state]) / _INDEX_OVER_SPREAD, 1.3)

    def _follow_limits(
        self, state: int, screen: LinearScreen, probes: Probes, doubts: Array, restarts: Counter[int]
    ) -> Array:
        """Follow every side that the probes bring within reach. It returns the `doubts`, raised by their surprises."""
        observations, is_solved = self._counted.observations, probes.flows.is_solved
        surprises = screen.surprises(probes.x, probes.flows.margins)[is_solved]
        doubts = floats(np.maximum(doubts, surprises.max(axis=0)))
        # What the farms do not explain is of the second order in the probes' spread.
        blurs = np.sqrt(np.square(observations.unexplained(probes.x[is_solved], surprises)).mean(axis=0))
        blurs /= probes.spread**2

        def refitted(facet: Facet) -> Facet:
            if facet.state != state or facet.is_divergence:
                return facet
            return observations.curved(facet)._replace(blur=float(blurs[facet.side]))

        # A facet that was placed before any curvature was known may touch the margin in the wrong place.
        has_farms = bool(len(self._model.setting.farms))
        flat = [f for f in self.facets if has_farms and f.state == state and f.bend is None and not f.is_divergence]
        self._kept = [(refitted(facet), log_mass) for facet, log_mass in self._kept if not _is_among(facet, flat)]
        self._finished = [facet for facet in self._finished if not _is_among(facet, flat)]
        # Moving a facet that was known already is no news.
        news = self._news
        self.follow([refitted(facet) for facet in flat])
        self._news = news
        kept = {facet.side for facet in self.facets if facet.state == state}
        in_reach = screen.facets(self.score(state), doubts)
        # A side that was dropped before any probe had given it a blur is tried again.
        dropped = {facet.side for facet in self._finished if facet.state == state and facet.blur}
        self.follow([refitted(facet) for facet in in_reach if facet.side not in kept | dropped])
        sides, starts = {facet.side for facet in in_reach}, list[Facet]()
        while not self.is_all_around and (unforeseen := self._unforeseen(state, probes, sides, starts)):
            count, self._followed = len(self.facets), self._followed + len(unforeseen)
            starts += [facet._replace(bend=None) for facet in unforeseen]
            self.follow([facet._replace(blur=float(blurs[facet.side])) for facet in unforeseen])
            restarts.update(facet.side for facet in self.facets[count:])
            self.is_all_around = max(restarts.values(), default=0) > _MOST_RESTARTS
        return doubts

    def _moved(self, facets: list[tuple[Facet, float]], *, is_last: bool) -> list[tuple[Facet, float]]:
        """Each comes with the surprise of its last move. Those that are still open are returned."""
        planes = planes_of(self._model, [facet for facet, _ in facets], self._counted.log_chances)
        aims, moved = aims_of(self._model, self._scout, planes, self._log_floor()), []
        for i, (facet, surprise) in enumerate(facets):
            if aims.levels[i] > facet.doubt + 3 * facet.blur:
                self._finished.append(facet)
            elif is_last or surprise <= _SETTLED * aims.depths[i] + facet.blur:
                settled = facet._replace(blur=max(facet.blur, min(surprise, aims.depths[i])))
                self._keep(settled, aims.x[i], aims.depths[i], aims.log_masses[i] if aims.levels[i] <= 0 else -math.inf)
            elif found := self._observed(facet, aims.x[i]):
                moved.append(found)
        return moved

    def _observed(self, facet: Facet, x: Array) -> tuple[Facet, float] | None:
        """The facet that touches the true margin at x, and how far the old one was from it there."""
        if facet.is_divergence:
            if (new := self._counted.edge(facet.state, x)) is None:
                return None
            points, blur = x[None], new.blur
            surprise = abs(float(new.margins(points)[0] - facet.margins(points)[0]))
        else:
            (points, flows), blur = solved_part(self._counted, facet.state, x[None]), facet.blur
            if not flows.is_solved[0]:
                return None
            self._counted.observations.add(facet.state, points, flows)
            (new,) = self._counted.tangents(facet.state, np.array([facet.side]), points, flows, 0)
            surprise = abs(float(flows.margins[0, facet.side] - facet.margins(points)[0]))
        return new._replace(blur=blur, doubt=2 * surprise), surprise

    def _keep(self, facet: Facet, aim: Array, depth: float, log_mass: float) -> None:
        """Keep it, unless another facet of its limit predicts nearly as much at its `aim`."""
        self._finished.append(facet)
        margin = facet.margins(aim[None])[0] + _SETTLED * depth
        if not any(other.margins(aim[None])[0] <= margin for other in self.facets if other[:2] == facet[:2]):
            self._news += log_mass > self.log_known + NEWS
            self._kept.append((facet, log_mass))

    def _follow_divergence(self, state: int, probes: Probes) -> None:
        points = probes.diverged
        for _ in range(_MOST_EDGES):
            for facet in self._finished:
                if facet[:2] == (state, DIVERGENCE):
                    points = points[points @ facet.slopes < 0.5 * facet.gap]
            if len(points) and (edge := self._counted.edge(state, points[0], is_beyond=True)):
                self._followed += 1
                self.follow([edge._replace(doubt=1.0)])
            points = points[1:]

    def _unforeseen(self, state: int, probes: Probes, sides: set[int], starts: list[Facet]) -> list[Facet]:
        """For each of these sides, a facet at its worst failing probe that no finished facet foresees.

        The tangents at earlier such probes, which are the `starts`, account for their own neighbours too.
        """
        network = self._counted.states[state]
        at_mean = network.limits - self._model.watch.sides(network.base_values()[None])[0]
        margins = np.where(probes.flows.is_solved[:, None], probes.flows.margins, np.inf)
        failing = [side for side in np.flatnonzero(is_violated(margins).any(axis=0) & (at_mean > 0)) if side in sides]
        for facet in (*self.facets, *self._finished, *starts):
            if facet.state == state and facet.side in failing:
                column = margins[:, facet.side]
                column[facet.margins(probes.x) < (1 - _FORESEEN) * at_mean[facet.side] + _FORESEEN * column] = np.inf
        open_sides = np.array([side for side in failing if is_violated(margins[:, side]).any()], np.intp)
        worst = margins[:, open_sides].argmin(axis=0)
        return [
            facet._replace(doubt=float(at_mean[facet.side]))
            for row in np.unique(worst).tolist()
            for facet in self._counted.tangents(state, open_sides[worst == row], probes.x, probes.flows, row)
        ]


def _is_among(facet: Facet, facets: list[Facet]) -> bool:
    return any(facet is other for other in facets)
