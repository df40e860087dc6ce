"""Importance samples that pass a facet, each judged by true AC power flows.

A facet is a plane that touches the boundary of one violation: one side, or limit, in one state of the network. It is
only about right, so each is sampled in three layers, which add normal errors of growing width to its margin. Pilot
samples correct the facets first. A sample's term is its weight if a true flow violates any limit, and otherwise 0.

A state is the intact network, numbered INTACT, or one outage. A margin is the room left to a limit, and is negative at
a violation. Divergence is a flow without a solution, which is a violation too. A facet's blur is the sd of its error,
its depth is how far a typical violation lies past it, and its gap is its margin at the mean. If the outages have rates,
one state holds at a time, by its chance. Observations are recorded flows, from which facets learn their curvature in
the wind farms.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, draw_indices, floats, log_sum, normalised
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.facets import Facet, planes_of, typical_violations
from tailprob.grid.ac.search import LOG_NEGLIGIBLE
from tailprob.grid.ac.state import DIVERGENCE, Flows
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.planes.chains import Floor, Scout
from tailprob.grid.planes.planes import Drawn, Planes
from tailprob.grid.planes.sampler import sampler_for

# The layers get these shares of the samples. The wide ones cost efficiency, but cover what a facet misses.
_LAYER_SHARES = floats([0.8, 0.15, 0.05])
# One part of a layer's blur is this multiple of the facet's blur.
_LAYER_BLURS = floats([1.3, 2.2, 3.0])
# The other part is this multiple of the depth of the facet's typical violation.
_LAYER_DEPTHS = floats([0.1, 0.8, 1.8])
# The farms of a sample are picked from enough candidates to hold about this many effective ones.
_EFFECTIVE_CANDIDATES = 4
# They are picked from at most this many, which cost time but no power flow.
_MOST_CANDIDATES = 64
# When a pilot corrects a facet, the old blur counts as this many residuals.
_PRIOR_RESIDUALS = 3
# A pilot's failure gets a facet if its term is over this many times the usual one.
_HEAVY_FACTOR = 3.0
# At most this many failures of a pilot do.
_MOST_NEW_FACETS = 8


class JudgedSamples(NamedTuple):
    """A batch of samples with the verdicts of their power flows.

    Attributes
    ----------
    drawn : Drawn
        The samples as the sampler of planes gave them.
    x : Array
        The changes in MW of the farms and of the Gaussian injections, with a row for each sample.
    facets : Indices
        The facet that each sample was drawn for.
    log_weights : Array
        The log importance weight of each sample.
    violations : Indices
        A row (sample, state, side) for each violation. A sample has violations in one state only.
    excesses : Array
        How far each violation passes its limit, or 1 for a divergence.
    margins : Array
        The true margin of each sample's facet. It is -1 or NaN for divergence, and NaN if it is not known.
    solved : list of (int, Indices)
        Each state in which flows were solved, with the samples that they were solved for.
    """

    drawn: Drawn
    x: Array
    facets: Indices
    log_weights: Array
    violations: Indices
    excesses: Array
    margins: Array
    solved: list[tuple[int, Indices]]

    @property
    def fails(self) -> Mask:
        """Whether each sample violates anything."""
        return np.isin(np.arange(len(self.x)), self.violations[:, 0])

    @property
    def log_terms(self) -> Array:
        """The logs of the terms whose mean is the probability."""
        return np.where(self.fails, self.log_weights, -np.inf)


class FacetSampler:
    """Draws samples beyond the facets that matter, and solves them. It cannot draw if no facet is within reach.

    Parameters
    ----------
    counted : CountedFlows
        The power flows.
    scout : Scout
        Finds where the farms pass each plane.
    facets : list of Facet
        The facets to choose from.
    like_intact : list of int, or None
        If the outages have rates, those that are sampled by the intact network's facets. None means that they have no
        rates, and that a violation in any state counts.

    Attributes
    ----------
    facets : list of Facet
        The facets that matter, the likeliest first. The following arrays have a row for each.
    planes : Planes
        The facets as planes.
    particles : Array
        Points of the farms, in standard normal space, at which each is passed.
    log_masses : Array
        The log of each one's rough probability, with the chance of its state.
    log_probabilities : Array
        The log of each one's probability given its state.
    depths : Array
        How far past each a typical violation lies.
    states : Indices
        The state of each.
    distinct_states : list of int
        The states that have a facet, the likeliest first.
    """

    def __init__(self, counted: CountedFlows, scout: Scout, facets: list[Facet], like_intact: list[int] | None) -> None:
        self._counted = counted
        self._model = counted.model
        self._like_intact = like_intact
        self._log_chances = counted.log_chances.copy()
        if like_intact is not None:
            self._log_chances[INTACT] = log_sum(counted.log_chances[[INTACT, *like_intact]])
        blurs = floats([facet.blur for facet in facets])
        planes = replace(planes_of(self._model, facets, self._log_chances), blurs=blurs)
        violations = typical_violations(self._model, scout, planes)
        # A positive shortfall means that the search stopped before it reached the plane.
        log_masses = np.where(violations.shortfalls <= 0, violations.log_masses, -np.inf)
        # LOG_NEGLIGIBLE is the log of the least share of the likeliest facet's probability that is kept.
        kept = np.flatnonzero(log_masses > log_masses.max(initial=-np.inf) + LOG_NEGLIGIBLE)
        kept = kept[np.argsort(-log_masses[kept], kind="stable")]
        self.facets = [facets[i] for i in kept]
        self.planes = planes[kept]
        self.particles = violations.particles[kept]
        self.log_masses = log_masses[kept]
        self.depths = violations.depths[kept]
        self.states: Indices = np.array([facet.state for facet in self.facets], np.intp)
        self.distinct_states = list(dict.fromkeys(self.states.tolist()))
        if self.facets:
            self._fit_layers(scout)

    @property
    def cost(self) -> int:
        """The most power flows that one sample takes."""
        return len(self.distinct_states) if self._like_intact is None else 1

    @property
    def record_cv(self) -> float:
        """The relative error that the length of the farms' record leaves, or 0 if they have none."""
        return self._sampler.record_cv

    @property
    def most_rows(self) -> int:
        """The most samples that should be drawn at one time."""
        return min(self._model.most_rows, self._sampler.most_rows)

    def sample(self, count: int, *, is_pilot: bool = False) -> JudgedSamples:
        """Draw `count` samples and solve them. If `is_pilot`, their flows are also recorded as observations.

        A sample is solved in its facet's state first. Without rates, it is then solved in the others until one fails.
        """
        counted = self._counted
        drawn = self._sampler.draw(counted.run.rng, count, self._pool)
        x = self._model.x_of(drawn.w, drawn.passing.v)
        # The sampler's planes are all facets once for each layer, so this is each sample's facet.
        facets = drawn.passing.chosen % len(self.facets)
        sides = np.array([facet.side for facet in self.facets])[facets]
        log_state_chances = self._log_chances[self.states[facets]]
        log_weights = np.nan_to_num(drawn.log_weights + log_state_chances, nan=-np.inf, neginf=-np.inf)
        first_states = self._draw_states(self.states[facets])

        # A turn is a state, and whether it is for the samples that are solved in that state first.
        turns = [(state, True) for state in np.unique(first_states).tolist()]
        if self._like_intact is None:
            turns += [(state, False) for state in self.distinct_states]
        is_undecided = log_weights > -np.inf
        facet_margins = np.full(count, np.nan)
        violations = [np.zeros((0, 3), np.intp)]
        excesses = [np.zeros(0)]
        solved = []
        for state, is_first_turn in turns:
            is_due = first_states == state if is_first_turn else first_states != state
            rows = np.flatnonzero(is_undecided & is_due)
            if not len(rows):
                continue
            flows = counted.flows(state, x[rows])
            solved.append((state, rows))
            if is_pilot:
                counted.observations.add(state, x[rows], flows)
            margins = _margins_with_divergence(flows)
            if is_first_turn:
                facet_margins[rows] = margins[np.arange(len(rows)), sides[rows]]
            places, columns = np.nonzero(is_violated(margins))
            violated_sides = np.where(flows.is_solved[places], columns, DIVERGENCE)
            violations.append(np.column_stack([rows[places], np.full(len(places), state), violated_sides]))
            excesses.append(-margins[places, columns])
            is_undecided[rows[places]] = False
        return JudgedSamples(
            drawn, x, facets, log_weights, np.vstack(violations), np.concatenate(excesses), facet_margins, solved
        )

    def corrected_facets(self, pilot: JudgedSamples) -> list[Facet]:
        """Return each facet curved anew, shifted by its pilot samples' mean residual, and blurred by their spread."""
        corrected = []
        for i, old in enumerate(self.facets):
            facet = self._counted.observations.curved(old)
            # A flow has no margin to the boundary of divergence, so such a facet has no residuals.
            rows = np.zeros(0, np.intp)
            if not facet.is_divergence:
                rows = np.flatnonzero((pilot.facets == i) & np.isfinite(pilot.margins))
            residuals = pilot.margins[rows] - facet.margins(pilot.x[rows])
            shift = float(residuals.sum() / (len(rows) + 1))
            sum_of_squares = np.square(residuals - shift).sum() + _PRIOR_RESIDUALS * facet.blur**2
            blur = math.sqrt(sum_of_squares / (len(rows) + _PRIOR_RESIDUALS))
            corrected.append(facet._replace(gap=facet.gap + shift, blur=blur))
        return corrected

    def missing_facets(self, pilot: JudgedSamples) -> list[Facet]:
        """Return tangents at the pilot's failures that weigh far more than the others, at most one for each limit.

        `pilot` is a batch from `sample`. Each tangent costs power flows and a linearisation, which are charged to the
        run.
        """
        if not pilot.fails.any():
            return []
        log_terms = pilot.log_terms
        log_usual = min(log_sum(self.log_masses), float(np.median(log_terms[pilot.fails])) + 2)
        heaviest = np.argsort(-log_terms)[:_MOST_NEW_FACETS]
        heavy = heaviest[log_terms[heaviest] > log_usual + math.log(_HEAVY_FACTOR)]
        limits_seen: set[tuple[int, int]] = set()
        facets = []
        for row in heavy.tolist():
            # This is the first of the rows (sample, state, side) that belong to this sample.
            _, state, side = pilot.violations[pilot.violations[:, 0] == row][0].tolist()
            if (state, side) in limits_seen:
                continue
            limits_seen.add((state, side))
            facet = self._facet_at(state, side, pilot.x[row : row + 1])
            if facet is not None:
                is_like_intact = state in (self._like_intact or ())
                facets.append(facet._replace(state=INTACT) if is_like_intact else facet)
        return facets

    def _fit_layers(self, scout: Scout) -> None:
        """Build the sampler for all layers of all facets, with factors that give each layer its share.

        This sets `log_probabilities`, the sampler of planes, and the number of candidates that a sample is picked from.
        """
        layer_count = len(_LAYER_SHARES)
        blurs = np.hypot(np.outer(_LAYER_BLURS, self.planes.blurs), np.outer(_LAYER_DEPTHS, self.depths)).ravel()
        # With rates only one state holds at a time, so facets of different states are never passed together.
        groups = np.zeros_like(self.states) if self._like_intact is None else self.states
        layers = replace(Planes.joined([self.planes] * layer_count), blurs=blurs, groups=np.tile(groups, layer_count))
        chains = scout.chains(layers, Floor(self.log_masses.max() + 2 * LOG_NEGLIGIBLE))

        # A wider blur makes a layer likelier than its facet, and its factor undoes that.
        layer_log_masses = np.full(len(layers), -np.inf)
        np.logaddexp.at(layer_log_masses, chains.planes, np.where(chains.arrived, chains.log_masses, -np.inf))
        wanted_log_masses = (np.log(_LAYER_SHARES)[:, None] + self.log_masses).ravel()
        log_corrections = wanted_log_masses - np.maximum(layer_log_masses, np.tile(self.log_masses, layer_count))
        layers = replace(layers, log_factors=layers.log_factors + log_corrections)
        chains = chains._replace(log_masses=chains.log_masses + log_corrections[chains.planes])

        rng = self._counted.run.rng
        self._sampler = sampler_for(rng, self._model.setting.farms, layers, chains, scout.edge_centres)
        self.log_probabilities = (self._sampler.log_masses - layers.log_factors)[: len(self.facets)]
        self._pool = int(np.clip(_EFFECTIVE_CANDIDATES / max(self._sampler.efficiency, 1e-6), 1, _MOST_CANDIDATES))

    def _draw_states(self, facet_states: Indices) -> Indices:
        """Return the state to solve each sample in, given the state of each sample's facet in `facet_states`.

        The two are the same, except that the intact network's facets also serve the outages in `like_intact`. For their
        samples, the intact network or one of those outages is drawn by its chance.
        """
        if not self._like_intact:
            return facet_states
        rng = self._counted.run.rng
        members = np.array([INTACT, *self._like_intact])
        drawn = members[draw_indices(rng, normalised(self._counted.log_chances[members]), len(facet_states))]
        return np.where(facet_states == INTACT, rng.permutation(drawn), facet_states)

    def _facet_at(self, state: int, side: int, x: Array) -> Facet | None:
        """Return a facet for this side from the one row of x, which violates it, or None if none is found."""
        counted = self._counted
        if side == DIVERGENCE:
            return counted.divergence_facet(state, x[0], diverges_at_x=True)
        return counted.tangents(state, np.array([side]), x, counted.flows(state, x), 0)[0]


def _margins_with_divergence(flows: Flows) -> Array:
    """Return the flows' margins with a last column that is -1 for a divergence. What does not apply is NaN."""
    limit_margins = np.where(flows.is_solved[:, None], flows.margins, np.nan)
    return np.column_stack([limit_margins, np.where(flows.is_solved, np.nan, -1.0)])
