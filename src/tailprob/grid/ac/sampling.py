"""Samples that pass a facet, judged by true power flows.

A facet is only about right, so each is blurred, in three layers of growing width. Pilot samples set it right first.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, draw_indices, floats, log_sum, normalised
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.facets import Facet, aims_of, planes_of
from tailprob.grid.ac.search import LOG_NEGLIGIBLE
from tailprob.grid.ac.state import DIVERGENCE
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.planes.chains import Floor, Scout
from tailprob.grid.planes.planes import Drawn, Planes
from tailprob.grid.planes.sampler import sampler_for

# For each layer: its share of the samples, and its blur in the facet's own blurs and in its depths.
_SHARES, _BLURS, _DEPTHS = floats([[0.8, 0.15, 0.05], [1.3, 2.2, 3.0], [0.1, 0.8, 1.8]])
_MOST_POOL, _PRIOR = 64, 3  # candidates for a sample's farms; and the residuals that a facet's old blur is worth
_HEAVY, _MOST_NEW = 3.0, 8  # times the mean term, from which a pilot sample gets a facet; and how many do


class Judged(NamedTuple):
    """Each violation has a sample, a state and a side. `margins` are those of each sample's own facet, or NaN."""

    drawn: Drawn
    x: Array
    facets: Indices
    log_weights: Array
    violations: Indices
    excesses: Array
    margins: Array
    was_solved: list[tuple[int, Indices]]

    @property
    def fails(self) -> Mask:
        return np.isin(np.arange(len(self.x)), self.violations[:, 0])

    @property
    def log_terms(self) -> Array:
        return np.where(self.fails, self.log_weights, -np.inf)


class Layers:
    """With rates, the outages that are `like_intact` are sampled by the intact network's facets."""

    def __init__(self, counted: CountedFlows, scout: Scout, facets: list[Facet], like_intact: list[int] | None) -> None:
        self._counted, self._model, self._like_intact = counted, counted.model, like_intact
        self._log_chances = counted.log_chances.copy()
        if like_intact is not None:
            self._log_chances[INTACT] = log_sum(counted.log_chances[[INTACT, *like_intact]])
        planes = replace(planes_of(self._model, facets, self._log_chances), blurs=floats([own.blur for own in facets]))
        aims = aims_of(self._model, scout, planes)
        masses = np.where(aims.levels <= 0, aims.log_masses, -np.inf)
        kept = np.flatnonzero(masses > masses.max(initial=-np.inf) + LOG_NEGLIGIBLE)
        kept = kept[np.argsort(-masses[kept], kind="stable")]
        self.facets, self.planes, self.particles = [facets[i] for i in kept], planes[kept], aims.particles[kept]
        self.log_masses, self.depths = masses[kept], aims.depths[kept]
        self.states: Indices = np.array([facet.state for facet in self.facets], np.intp)
        self.order = list(dict.fromkeys(self.states.tolist()))
        if not len(kept):
            return
        blurs = np.hypot(np.outer(_BLURS, self.planes.blurs), np.outer(_DEPTHS, self.depths)).ravel()
        groups = np.tile(self.states * (like_intact is not None), len(_SHARES))
        layers = replace(Planes.joined([self.planes] * len(_SHARES)), blurs=blurs, groups=groups)
        chains, own = scout.chains(layers, Floor(masses.max() + 2 * LOG_NEGLIGIBLE)), np.full(len(layers), -np.inf)
        np.logaddexp.at(own, chains.planes, np.where(chains.arrived, chains.log_masses, -np.inf))
        wanted = (np.log(_SHARES)[:, None] + self.log_masses).ravel()
        shifts = wanted - np.maximum(own, np.tile(self.log_masses, len(_SHARES)))
        layers, chains = (
            replace(layers, log_factors=layers.log_factors + shifts),
            chains._replace(log_masses=chains.log_masses + shifts[chains.planes]),
        )
        self._sampler = sampler_for(counted.run.rng, self._model.setting.farms, layers, chains, scout.edge_centres)
        self.log_probabilities = (self._sampler.log_masses - layers.log_factors)[: len(kept)]  # each given its state
        self._pool = int(np.clip(4 / max(self._sampler.efficiency, 1e-6), 1, _MOST_POOL))

    @property
    def cost(self) -> int:
        """The most flows that a sample takes."""
        return len(self.order) if self._like_intact is None else 1

    @property
    def record_cv(self) -> float:
        return self._sampler.record_cv

    @property
    def most_rows(self) -> int:
        return min(self._model.most_rows, self._sampler.most_rows)

    def judged(self, count: int, *, is_pilot: bool = False) -> Judged:
        """Without rates, a sample is solved in its facet's state first, and in the others only until one fails."""
        counted, rng = self._counted, self._counted.run.rng
        drawn = self._sampler.draw(rng, count, self._pool)
        x, facets = self._model.x_of(drawn.w, drawn.passing.v), drawn.passing.chosen % len(self.facets)
        firsts, sides = self.states[facets], np.array([facet.side for facet in self.facets])[facets]
        log_weights = np.nan_to_num(drawn.log_weights + self._log_chances[firsts], nan=-np.inf, neginf=-np.inf)
        if self._like_intact:
            members = np.array([INTACT, *self._like_intact])
            others = members[draw_indices(rng, normalised(counted.log_chances[members]), count)]
            firsts = np.where(firsts == INTACT, rng.permutation(others), firsts)
        is_open, margins = log_weights > -np.inf, np.full(count, np.nan)
        violations, excesses, was_solved = [np.zeros((0, 3), np.intp)], [np.zeros(0)], []
        turns = [(state, True) for state in np.unique(firsts).tolist()]
        for state, is_first in turns + [(state, False) for state in self.order] * (self._like_intact is None):
            if not len(rows := np.flatnonzero(is_open & ((firsts == state) == is_first))):
                continue
            flows = counted.flows(state, x[rows])
            if is_pilot:
                counted.observations.add(state, x[rows], flows)
            # The last column stands for a divergence.
            own = np.column_stack(
                [np.where(flows.is_solved[:, None], flows.margins, np.nan), np.where(flows.is_solved, np.nan, -1.0)]
            )
            places, failed = np.nonzero(is_violated(own))
            violations.append(
                np.column_stack(
                    [rows[places], np.full(len(places), state), np.where(flows.is_solved[places], failed, DIVERGENCE)]
                )
            )
            excesses.append(-own[places, failed])
            margins[rows] = own[np.arange(len(rows)), sides[rows]] if is_first else margins[rows]
            is_open[rows[places]] = False
            was_solved.append((state, rows))
        return Judged(
            drawn, x, facets, log_weights, np.vstack(violations), np.concatenate(excesses), margins, was_solved
        )

    def corrected(self, pilot: Judged) -> list[Facet]:
        """Each facet is curved anew, moves by its own samples' mean residual, and takes their spread as its blur."""
        facets = []
        for i, facet in enumerate(map(self._counted.observations.curved, self.facets)):
            rows = np.flatnonzero((pilot.facets == i) & np.isfinite(pilot.margins) & (not facet.is_divergence))
            residuals = pilot.margins[rows] - facet.margins(pilot.x[rows])
            shift = float(residuals.sum() / (len(rows) + 1))
            blur = math.sqrt((np.square(residuals - shift).sum() + _PRIOR * facet.blur**2) / (len(rows) + _PRIOR))
            facets.append(facet._replace(gap=facet.gap + shift, blur=blur))
        return facets

    def lacking(self, pilot: Judged) -> list[Facet]:
        """Tangents at the failures that weigh far more than the others, one for each limit."""
        terms, found = pilot.log_terms, list[Facet]()
        done = set[tuple[int, int]]()
        usual = (
            min(log_sum(self.log_masses), float(np.median(terms[pilot.fails])) + 2) if pilot.fails.any() else math.inf
        )
        for row in [row for row in np.argsort(-terms)[:_MOST_NEW].tolist() if terms[row] > usual + math.log(_HEAVY)]:
            _, state, side = pilot.violations[pilot.violations[:, 0] == row][0].tolist()
            if (state, side) in done:
                continue
            done.add((state, side))
            x = pilot.x[row : row + 1]
            if side == DIVERGENCE:
                new = [edge] if (edge := self._counted.edge(state, x[0], is_beyond=True)) else []
            else:
                new = self._counted.tangents(state, np.array([side]), x, self._counted.flows(state, x), 0)
            owner = INTACT if state in (self._like_intact or ()) else state
            found += [facet._replace(state=owner) for facet in new]
        return found
