"""Finding a facet for every violation that matters.

The linearisation about the mean names the limits that could matter, once wide probes have shown how far it can be off.
Each facet then moves to its own likeliest violation. A probe that fails where no facet foresaw it starts another.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.grid.ac.counted import Counted, solved_part
from tailprob.grid.ac.facets import Facet, aims_of, planes_of
from tailprob.grid.ac.screen import LinearScreen
from tailprob.grid.ac.state import DIVERGENCE, Flows
from tailprob.grid.planes.chains import Scout
from tailprob.grid.screening import is_violated
from tailprob.regions.coverage import index_of

LOG_NEGLIGIBLE = math.log(1e-4)  # of the likeliest facet's probability
PROBES = 128
_MET = 1.7  # the probes' sd is the index over this, so that one in 22 meets a violation that is as likely
_LEADING, _AT_ONCE, _TURNS, _EDGES = 4, 64, 4, 3  # facets: tried first; moved together; their moves; and of divergence
_SETTLED, _UNFORESEEN, _ALIKE = 0.5, 0.25, 0.98  # of a depth; of a probe's rise; and the cosine of twins
_RESTARTS = 3  # from probes, for one limit, beyond which it is too curved for planes
_LOG_LEAST = math.log(1e-300)


class Probes(NamedTuple):
    """They were drawn with this `sd`. Those that `diverged` were drawn in to `x`."""

    sd: float
    x: Array
    flows: Flows
    diverged: Array


class Search:
    """`log_known` is the probability of the likeliest of its `facets`, with the chance of its state.

    A violation that `is_all_around` the mean lies in too many directions for facets.
    """

    def __init__(self, counted: Counted, scout: Scout, probes: int) -> None:
        self._counted, self._model, self._scout, self._count = counted, counted.model, scout, probes
        self.facets, self.log_known = list[Facet](), -math.inf
        self._tried, self.is_all_around = list[Facet](), False

    def begin(self, states: Sequence[int]) -> None:
        """With the nearest limits of these states, to learn how rare a violation is."""
        none = np.zeros(2 * self._model.watch.count)
        self.follow([facet for state in states for facet in self.screen(state).facets(38, none, _LEADING)])

    def screen(self, state: int) -> LinearScreen:
        return LinearScreen(self._counted.run.rng, self._counted.states[state], self._counted.linear(state))

    def score(self, state: int) -> float:
        """A half-space this far out is negligible in this state."""
        return index_of(max(self.log_known + LOG_NEGLIGIBLE, _LOG_LEAST) - self._counted.log_chances[state])

    def probed(self, state: int) -> tuple[Probes, Array]:
        """The whole search of one state. It returns its probes, and each side's largest surprise among them."""
        screen = self.screen(state)
        while True:
            probes = self._probes(state)
            self._follow_divergence(state, probes)
            if probes.sd < 1.5 * self._probes_sd(state) and probes.flows.is_solved.any():
                break
            if probes.sd == self._probes_sd(state):
                return probes, np.zeros(2 * self._model.watch.count)
        surprises = screen.surprises(probes.x, probes.flows.margins)[probes.flows.is_solved]
        doubts, blurs = np.maximum(surprises.max(axis=0), 0), np.sqrt((surprises**2).mean(axis=0)) / probes.sd**2

        def blurred(facets: list[Facet]) -> list[Facet]:
            return [f if f.state != state or f.is_divergence else f._replace(blur=float(blurs[f.side])) for f in facets]

        self.facets, done = blurred(self.facets), {facet.side for facet in self.facets if facet.state == state}
        facets = screen.facets(self.score(state), doubts)
        self.follow(blurred([facet for facet in facets if facet.side not in done]))
        sides, restarts = {facet.side for facet in facets}, 0
        while not self.is_all_around and (facets := self._unforeseen(state, probes, sides)):
            restarts += 1
            self.follow(blurred(facets))
            sides &= {facet.side for facet in self.facets if facet.state == state}
            self.is_all_around = restarts > _RESTARTS
        return probes, doubts

    def follow(self, facets: list[Facet]) -> None:
        """Each is dropped once it is negligible even if it is off by its doubt, and kept once a flow bears it out."""
        self._tried += facets
        for start in range(0, len(facets), _AT_ONCE):
            own = [(facet, math.inf) for facet in facets[start : start + _AT_ONCE]]
            for turn in range(_TURNS + 1):
                own = self._moved(own, is_last=turn == _TURNS) if own else own

    def _moved(self, facets: list[tuple[Facet, float]], *, is_last: bool) -> list[tuple[Facet, float]]:
        """Each comes with the surprise of its last move. Those that are still open are returned."""
        planes = planes_of(self._model, [facet for facet, _ in facets], self._counted.log_chances)
        aims, moved = aims_of(self._model, self._scout, planes, max(self.log_known + LOG_NEGLIGIBLE, _LOG_LEAST)), []
        for i, (facet, surprise) in enumerate(facets):
            if aims.levels[i] > facet.doubt + 3 * facet.blur:
                continue
            if is_last or surprise <= _SETTLED * aims.depths[i] + facet.blur:
                self._keep(facet._replace(blur=max(facet.blur, min(surprise, aims.depths[i]))))
                self.log_known = max(self.log_known, aims.log_masses[i] if aims.levels[i] <= 0 else -math.inf)
            elif found := self._observed(facet, aims.x[i]):
                moved.append(found)
        self._tried += [facet for facet, _ in moved]
        return moved

    def _observed(self, facet: Facet, x: Array) -> tuple[Facet, float] | None:
        if facet.is_divergence:
            if (new := self._counted.edge(facet.state, x)) is None:
                return None
            points, blur = x[None], new.blur
        else:
            (points, flows), blur = solved_part(self._counted, facet.state, x[None]), facet.blur
            if not flows.is_solved[0]:
                return None
            (new,) = self._counted.tangents(facet.state, np.array([facet.side]), points, flows, 0)
        surprise = abs(new.gap - facet.gap - float((new.slopes - facet.slopes) @ points[0]))
        return new._replace(blur=blur, doubt=2 * surprise), surprise

    def _keep(self, facet: Facet) -> None:
        twins = [facet, *(own for own in self.facets if own[:2] == facet[:2])]
        planes = planes_of(self._model, twins, self._counted.log_chances)
        normals = np.hstack([planes.by_farms * self._model.setting.farms.sds, planes.by_normals])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        self.facets += [facet] * (not (normals[1:] @ normals[0] > _ALIKE).any())

    def _probes_sd(self, state: int) -> float:
        return max(index_of(self.log_known - self._counted.log_chances[state]) / _MET, 1.3)

    def _probes(self, state: int) -> Probes:
        model, rng, sd = self._model, self._counted.run.rng, self._probes_sd(state)
        u, v = (
            sd * rng.standard_normal((self._count, dim))
            for dim in (len(model.setting.farms), model.setting.uncertainty.factor.shape[1])
        )
        wide = model.x_of(model.setting.farms.changes(np.clip(u, -30, 30)), v)
        x, flows = solved_part(self._counted, state, wide)
        return Probes(sd, x, flows, wide[(x != wide).any(axis=1)])

    def _follow_divergence(self, state: int, probes: Probes) -> None:
        points = probes.diverged
        for _ in range(_EDGES):
            for facet in (own for own in self._tried if own[:2] == (state, DIVERGENCE)):
                points = points[points @ facet.slopes < 0.5 * facet.gap]
            if len(points) and (edge := self._counted.edge(state, points[0], is_beyond=True)):
                self.follow([edge._replace(doubt=1.0)])
            points = points[1:]

    def _unforeseen(self, state: int, probes: Probes, sides: set[int]) -> list[Facet]:
        """For each of these sides, a tangent at its worst probe among those that its facets make little of."""
        own, margins = (
            self._counted.states[state],
            np.where(probes.flows.is_solved[:, None], probes.flows.margins, np.inf),
        )
        at_mean = own.limits - self._model.watch.sides(own.base_values()[None])[0]
        for facet in (facet for facet in self._tried if facet.state == state and facet.side in sides):
            column = margins[:, facet.side]
            column[
                facet.gap - probes.x @ facet.slopes < (1 - _UNFORESEEN) * at_mean[facet.side] + _UNFORESEEN * column
            ] = np.inf
        open_sides: Indices = np.intersect1d(
            np.flatnonzero(is_violated(margins).any(axis=0) & (at_mean > 0)), floats(list(sides))
        ).astype(np.intp)
        worst = margins[:, open_sides].argmin(axis=0)
        return [
            facet._replace(doubt=float(at_mean[facet.side]))
            for row in np.unique(worst).tolist()
            for facet in self._counted.tangents(state, open_sides[worst == row], probes.x, probes.flows, row)
        ]
