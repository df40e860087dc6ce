"""The constraints of an AC run by their share, and its likeliest violation."""

import contextlib
from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, draw_indices, floats, log_sum, normalised, squared_norms
from tailprob.details import Constraint
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.facets import Facet, planes_of
from tailprob.grid.ac.linear import Linearisation
from tailprob.grid.ac.sampling import Judged, Layers
from tailprob.grid.ac.state import DIVERGENCE, NetworkState
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.descriptions import Figures, constraint_of
from tailprob.grid.overloads import Overloads
from tailprob.grid.planes.instanton import likeliest_point
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.result import Result

SOLVED_AGAIN = 200
_LEAST_HITS = 30  # with fewer samples, a constraint's own probability is that of its facets
_MOVES, _NEAR = 6, 0.01  # of the likeliest violation; and how far past its limit it is put, in depths


def described(state: NetworkState, side: int, slopes: Array | None, probability: float, share: float) -> Constraint:
    """The `slopes` give its spread."""
    model, watch, sd = state.model, state.model.watch, 0.0
    network, uncertainty, farms, _, outages = model.setting
    sets_aside = model.scenario.set_aside
    if side == DIVERGENCE:
        figures = Figures(0.0, 1.0 if state.is_solved else -1.0, 0.0, probability, share)
        return constraint_of(network, outages, "divergence", -1, False, state.outage, figures, sets_aside=sets_aside)
    if slopes is not None:
        parts = farms.covariance_root @ slopes[: len(farms)], slopes[len(farms) :] @ uncertainty.factor
        sd = float(np.linalg.norm(np.concatenate(parts)))
    (quantity, is_lower), gap = divmod(side, 2), float(state.own_margins[side])
    value, kind = float(state.signed_values[quantity]), str(watch.kinds[quantity])
    limit = float(watch.limits[int(state.outage != INTACT), side]) * (-1 if is_lower else 1)
    gap = gap if gap < 0 else abs(limit - value)
    figures = Figures(
        limit + gap if is_lower else limit - gap, gap, sd, probability, share, watch.flow_unit * (kind == "flow")
    )
    return constraint_of(
        network, outages, kind, int(watch.rows[quantity]), bool(is_lower), state.outage, figures, sets_aside=sets_aside
    )


class ViolationTally:
    """By state and side. A sample is shared among what it violates in the state where it first failed."""

    def __init__(self, counted: CountedFlows, layers: Layers, *, is_rated: bool) -> None:
        self._counted, self._layers, self._is_rated = counted, layers, is_rated
        self._log_scale, self._count, self.diverged = log_sum(layers.log_masses), 0, 0
        self.overloads = Overloads()
        self._sums: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(3))  # hits, weight, and shared weight

    def add(self, judged: Judged) -> None:
        layers, (samples, _, sides) = self._layers, judged.violations.T
        weights = np.exp(np.minimum(judged.log_weights - self._log_scale, 700))
        self._count, self.diverged = self._count + len(weights), self.diverged + int((sides == DIVERGENCE).sum())
        keys, places = np.unique(judged.violations[:, 1:], axis=0, return_inverse=True)
        parts = np.ones(len(samples)), weights[samples], weights[samples] / np.bincount(samples)[samples]
        for key, sums in zip(
            keys.tolist(), np.column_stack([np.bincount(places.ravel(), own, len(keys)) for own in parts])
        ):
            self._sums[key[0], key[1]] += sums
        # Without rates, a failed sample is not solved for every outage, so its worst branch is not known.
        if self._is_rated or len(self._counted.states) == 1:
            is_flow = (self._counted.model.watch.kinds[sides // 2] == "flow") & (sides != DIVERGENCE)
            np.maximum.at(values := np.zeros(len(weights)), samples[is_flow], judged.excesses[is_flow])
            self.overloads.add(values, judged.log_terms)
        if self._is_rated:
            return
        # In the states that a failed sample was not solved in, the facets say what else it violates.
        is_passed = layers.planes.margins(judged.drawn.w, judged.drawn.passing.v) < 0
        for state, rows in judged.was_solved:
            is_passed[np.ix_(rows, layers.states == state)] = False
        for key in {facet[:2] for facet in layers.facets}:
            own = is_passed[:, [facet[:2] == key for facet in layers.facets]].any(axis=1)
            self._sums[key] += [own.sum(), weights[own].sum(), 0]

    def constraints(self) -> list[tuple[Constraint, Facet | None]]:
        """Each with its likeliest facet, if it has one."""
        counted, layers, found = self._counted, self._layers, list[tuple[Constraint, Facet | None]]()
        total = sum(sums[2] for sums in self._sums.values()) or 1.0
        by_key = defaultdict(list)
        for i, (state, side, *_) in enumerate(layers.facets):
            by_key[state, side].append(i)
        for key in dict.fromkeys([*by_key, *self._sums]):
            (hits, weight, shared), own = self._sums[key], by_key.get(key) or by_key.get((INTACT, key[1]), [])
            probability = weight / self._count * np.exp(self._log_scale - counted.log_chances[key[0]])
            if own and hits < _LEAST_HITS:
                probability = np.exp(layers.log_probabilities[own[0]])
            facet = layers.facets[own[0]]._replace(state=key[0]) if own else None
            slopes = None if facet is None else facet.slopes
            found.append(
                (
                    described(
                        counted.states[key[0]], key[1], slopes, min(float(probability), 1.0), float(shared / total)
                    ),
                    facet,
                )
            )
        return found


def likeliest_violation(counted: CountedFlows, layers: Layers, facet: Facet) -> Array | None:
    """As x. The facet moves to it until a true flow there is just past the limit, or calls run out."""
    model, i = counted.model, next(i for i, own in enumerate(layers.facets) if own.slopes is facet.slopes)
    starts, past, x = layers.particles[i], _NEAR * float(layers.depths[i]), None
    with contextlib.suppress(BudgetExhausted):
        for _ in range(_MOVES):
            plane = planes_of(
                model, [facet._replace(gap=facet.gap + past + facet.blur * facet.is_divergence)], counted.log_chances
            )
            if (point := likeliest_point(model.setting.farms, plane, starts)) is None:
                break
            x = model.x_of(model.setting.farms.changes(point[0][None]), point[1][None])
            flows, starts = counted.flows(facet.state, x), point[0][None]
            if not flows.is_solved[0] or (
                not facet.is_divergence and (facet.gap < 0 or -10 * past <= flows.margins[0, facet.side] < 0)
            ):
                break
            if facet.is_divergence:
                facet = counted.edge(facet.state, x[0]) or facet
            else:
                (facet,) = counted.tangents(facet.state, np.array([facet.side]), x, flows, 0)
    return None if x is None else floats(x[0])


def of_samples(counted: CountedFlows, result: Result) -> tuple[list[Constraint], Array | None]:
    """From failures of a general method, solved again: the constraints, and the likeliest x that violates the first."""
    model, samples, count = counted.model, result.samples, min(SOLVED_AGAIN, counted.run.remaining)
    if samples is None or not count or not len(failing := np.flatnonzero(samples.g <= 0)):
        return [], None
    u = samples.u[failing[draw_indices(counted.run.rng, normalised(samples.log_weights[failing]), count)]]
    of_farms, v = np.split(u, [len(model.setting.farms)], axis=1)
    flows = counted.flows(INTACT, x := model.x_of(model.setting.farms.changes(of_farms), v))
    violates = np.column_stack([is_violated(flows.margins) & flows.is_solved[:, None], ~flows.is_solved])
    shares, sides = (
        (violates / np.maximum(violates.sum(axis=1, keepdims=True), 1)).mean(axis=0),
        np.append(np.arange(flows.margins.shape[1]), DIVERGENCE),
    )
    found = [
        described(
            counted.states[INTACT],
            int(sides[i]),
            None,
            result.probability * float(violates[:, i].mean()),
            float(shares[i]),
        )
        for i in np.flatnonzero(shares)
    ]
    return found, x[np.where(violates[:, shares.argmax()], squared_norms(u), np.inf).argmin()] if found else None


def violated_at_the_mean(states: list[NetworkState]) -> tuple[list[Constraint], int]:
    """With the linearisations that gave their spreads. A limit that the intact network violates is listed once."""
    intact, found, count = states[INTACT], list[Constraint](), 0
    for state in (intact, *states[:-1]):
        sides = state.violated if state is intact else np.setdiff1d(state.violated, intact.violated)
        if not state.is_solved:
            found.append(described(state, DIVERGENCE, None, 1.0, 0.0))
        elif len(sides):
            slopes = Linearisation(state, state.start).slopes(*state.model.watch.leading(state.base_values(), sides))
            for side, own in zip(sides.tolist(), slopes):
                c = described(state, side, own, 1.0, 0.0)
                found.append(replace(c, probability=float(special.ndtr(abs(c.limit - c.base_value) / (c.sd or 1e-30)))))
            state.release()
            count += 1
    return found, count
