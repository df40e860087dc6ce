"""What an AC run reports beside its probability: the constraints with their shares, and the likeliest violation.

A constraint is one side, or limit, of a monitored quantity in one state of the network, or that state's divergence. x
holds the changes in MW of the wind farms, and then of the Gaussian injections. A facet is a plane in x that touches the
boundary of one violation.

A state is the intact network, numbered INTACT, or one outage. Divergence is a power flow without a solution. `counted`
solves power flows and charges them to the budget of calls. A `sampler` holds the facets and draws samples beyond them,
and `judged` is a batch of those with a row (sample, state, side) for each violation. A constraint's share is its part
of the whole probability, with a sample split evenly among the constraints that it violates.
"""

import contextlib
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, draw_indices, floats, log_sum, normalised, squared_norms
from tailprob.details import Constraint
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.facets import Facet, planes_of
from tailprob.grid.ac.linear import Linearisation
from tailprob.grid.ac.sampling import FacetSampler, JudgedSamples
from tailprob.grid.ac.state import DIVERGENCE, NetworkState
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.descriptions import Figures, constraint_of
from tailprob.grid.overloads import Overloads
from tailprob.grid.planes.instanton import likeliest_point
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.result import Result

# After a general method, this many of its failures are solved again, to see which constraints they violate.
SOLVED_AGAIN = 200
# A constraint that fewer samples than this violate takes its probability from its facet.
_LEAST_HITS = 30
# The likeliest violation is refined by at most this many power flows.
_MOST_MOVES = 6
# It is aimed past its limit by this share of a typical violation's depth, so that it really is a violation.
_OVERSHOOT_SHARE = 0.01


def constraint_for(
    state: NetworkState, side: int, slopes: Array | None, probability: float, share: float
) -> Constraint:
    """Return the description of one side in one state, with its probability and its share of all violations.

    Parameters
    ----------
    state : NetworkState
        The network, intact or with one outage.
    side : int
        Twice the quantity's number, plus 1 for its lower limit, or else DIVERGENCE.
    slopes : Array or None
        The slopes of the quantity by x, from which its sd follows. Without them the sd is 0.
    probability : float
        The probability that this limit is violated, given the state.
    share : float
        Its part of the probability that any limit is violated.
    """
    model = state.model
    monitored = model.monitored
    network, uncertainty, farms, _, outages = model.setting
    sets_aside = model.scenario.set_aside
    if side == DIVERGENCE:
        figures = Figures(value=0.0, gap=1.0 if state.is_solved else -1.0, sd=0.0, probability=probability, share=share)
        return constraint_of(
            network,
            outages,
            kind="divergence",
            row=-1,
            is_lower=False,
            outage=state.outage,
            figures=figures,
            sets_aside=sets_aside,
        )
    sd = 0.0
    if slopes is not None:
        by_farm_normals = farms.covariance_root @ slopes[: len(farms)]
        by_gaussian_normals = slopes[len(farms) :] @ uncertainty.factor
        sd = float(np.linalg.norm(np.concatenate([by_farm_normals, by_gaussian_normals])))
    quantity = side // 2
    is_lower = bool(side % 2)
    kind = str(monitored.kinds[quantity])
    limit = float(monitored.limits[int(state.outage != INTACT), side]) * (-1 if is_lower else 1)
    # A flow that runs the other way has further to go than its margin says, since it must pass through 0.
    margin = float(state.base_margins[side])
    gap = margin if margin < 0 else abs(limit - float(state.signed_values[quantity]))
    base_value = limit + gap if is_lower else limit - gap
    figures = Figures(
        value=base_value,
        gap=gap,
        sd=sd,
        probability=probability,
        share=share,
        measure=monitored.flow_unit if kind == "flow" else "",
    )
    row = int(monitored.rows[quantity])
    return constraint_of(
        network,
        outages,
        kind=kind,
        row=row,
        is_lower=is_lower,
        outage=state.outage,
        figures=figures,
        sets_aside=sets_aside,
    )


@dataclass
class _ConstraintSums:
    """Sums over the samples that violate one constraint.

    Attributes
    ----------
    hits : int
        Their number.
    weight : float
        Their importance weights, on the tally's scale.
    shared_weight : float
        The same, with each weight split evenly among the constraints that its sample violates.
    """

    hits: int = 0
    weight: float = 0.0
    shared_weight: float = 0.0


class ViolationTally:
    """Adds up the samples by the constraints that they violate, in the state where each first failed.

    `is_rated` says whether the outages have rates, so that only one state holds at a time.

    Attributes
    ----------
    diverged : int
        The number of samples whose power flow had no solution.
    overloads : Overloads
        The worst excess of a branch flow in each sample.
    """

    def __init__(self, counted: CountedFlows, sampler: FacetSampler, *, is_rated: bool) -> None:
        self._counted = counted
        self._sampler = sampler
        self._is_rated = is_rated
        # Weights are held as multiples of this rough probability, so that they do not underflow.
        self._log_scale = log_sum(sampler.log_masses)
        self._count = 0
        self._sums: dict[tuple[int, int], _ConstraintSums] = defaultdict(_ConstraintSums)
        self.diverged = 0
        self.overloads = Overloads()

    def add(self, judged: JudgedSamples) -> None:
        """Count a batch of samples.

        This updates the sums of each constraint, `diverged`, and, where each sample's worst branch is known,
        `overloads`.
        """
        samples, _, sides = judged.violations.T
        # The cap keeps the exponential finite.
        weights = np.exp(np.minimum(judged.log_weights - self._log_scale, 700))
        self._count += len(weights)
        self.diverged += int((sides == DIVERGENCE).sum())

        limits, limit_of_violation = np.unique(judged.violations[:, 1:], axis=0, return_inverse=True)
        limit_of_violation = limit_of_violation.ravel()
        hits = np.bincount(limit_of_violation, minlength=len(limits))
        whole = np.bincount(limit_of_violation, weights[samples], len(limits))
        shared = np.bincount(limit_of_violation, weights[samples] / np.bincount(samples)[samples], len(limits))
        for i, (state, side) in enumerate(limits.tolist()):
            sums = self._sums[state, side]
            sums.hits += hits[i]
            sums.weight += whole[i]
            sums.shared_weight += shared[i]

        # Without rates, a failed sample is not solved for every outage, so its worst branch is not known.
        if self._is_rated or len(self._counted.states) == 1:
            is_flow = (self._counted.model.monitored.kinds[sides // 2] == "flow") & (sides != DIVERGENCE)
            worst_excesses = np.zeros(len(weights))
            np.maximum.at(worst_excesses, samples[is_flow], judged.excesses[is_flow])
            self.overloads.add(worst_excesses, judged.log_terms)
        if not self._is_rated:
            self._add_predicted(judged, weights)

    def constraints(self) -> list[tuple[Constraint, Facet | None]]:
        """Return each constraint that has a facet or was violated, with its likeliest facet if it has one."""
        counted, sampler = self._counted, self._sampler
        total_weight = sum(sums.shared_weight for sums in self._sums.values()) or 1.0
        likeliest_facets: dict[tuple[int, int], int] = {}
        for i, candidate in enumerate(sampler.facets):
            likeliest_facets.setdefault(candidate.limit, i)
        described: list[tuple[Constraint, Facet | None]] = []
        for state, side in dict.fromkeys([*likeliest_facets, *self._sums]):
            sums = self._sums[state, side]
            probability = sums.weight / self._count * np.exp(self._log_scale - counted.log_chances[state])
            # An outage without a facet for this side borrows the intact network's.
            index = likeliest_facets.get((state, side), likeliest_facets.get((INTACT, side)))
            facet = None if index is None else sampler.facets[index]._replace(state=state)
            if index is not None and sums.hits < _LEAST_HITS:
                probability = np.exp(sampler.log_probabilities[index])
            slopes = None if facet is None else facet.slopes
            share = float(sums.shared_weight / total_weight)
            constraint = constraint_for(
                counted.states[state], side, slopes=slopes, probability=min(float(probability), 1.0), share=share
            )
            described.append((constraint, facet))
        return described

    def _add_predicted(self, judged: JudgedSamples, weights: Array) -> None:
        """Count what the facets say each sample violates in the states that it was not solved in. It gets no share.

        `weights` are the samples' importance weights, on the tally's scale.
        """
        sampler = self._sampler
        is_passed = sampler.planes.margins(judged.drawn.w, judged.drawn.passing.v) < 0
        for state, rows in judged.solved:
            is_passed[np.ix_(rows, sampler.states == state)] = False
        for limit in {facet.limit for facet in sampler.facets}:
            violates = is_passed[:, [facet.limit == limit for facet in sampler.facets]].any(axis=1)
            sums = self._sums[limit]
            sums.hits += violates.sum()
            sums.weight += weights[violates].sum()


def likeliest_violation(counted: CountedFlows, sampler: FacetSampler, facet: Facet) -> Array | None:
    """Return the likeliest x that violates the limit of one of the sampler's facets, or None if none is found.

    The facet is linearised again at its likeliest point, until a true flow there is just past the limit or the calls
    run out.
    """
    model = counted.model
    farms = model.setting.farms
    # The facet may be a copy for another state, so it is recognised by its array of slopes.
    index = next(i for i, other in enumerate(sampler.facets) if other.slopes is facet.slopes)
    starts = sampler.particles[index]
    overshoot = _OVERSHOOT_SHARE * float(sampler.depths[index])
    x = None
    with contextlib.suppress(BudgetExhausted):
        for _ in range(_MOST_MOVES):
            # The boundary of divergence is known only to within its blur.
            aimed_gap = facet.gap + overshoot + (facet.blur if facet.is_divergence else 0.0)
            plane = planes_of(model, [facet._replace(gap=aimed_gap)], counted.log_chances)
            point = likeliest_point(farms, plane, starts)
            if point is None:
                break
            u, v = point
            starts = u[None]
            x = model.x_of(farms.changes(u[None]), v[None])
            flows = counted.flows(facet.state, x)
            if not flows.is_solved[0]:
                break
            if facet.is_divergence:
                facet = counted.divergence_facet(facet.state, x[0]) or facet
            # The search ends if the tangent is passed even at the mean, or the flow is only just past the limit.
            elif facet.gap < 0 or -10 * overshoot <= flows.margins[0, facet.side] < 0:
                break
            else:
                (facet,) = counted.tangents(facet.state, np.array([facet.side]), x, flows, 0)
    return None if x is None else floats(x[0])


def constraints_of_samples(counted: CountedFlows, result: Result) -> tuple[list[Constraint], Array | None]:
    """Solve some failures of a general method again, in the intact network, and return the constraints they violate.

    Also return the likeliest x among them that violates the constraint with the largest share, or None.

    `result` is that method's result, whose weighted samples the failures are drawn from.
    """
    model = counted.model
    farms = model.setting.farms
    samples = result.samples
    count = min(SOLVED_AGAIN, counted.run.remaining)
    if samples is None or not count or not (samples.g <= 0).any():
        return [], None
    failing = np.flatnonzero(samples.g <= 0)
    u = samples.u[failing[draw_indices(counted.run.rng, normalised(samples.log_weights[failing]), count)]]
    farm_normals, v = np.split(u, [len(farms)], axis=1)
    x = model.x_of(farms.changes(farm_normals), v)
    flows = counted.flows(INTACT, x)

    # There is a column for each side, and a last one for divergence.
    sides = np.append(np.arange(flows.margins.shape[1]), DIVERGENCE)
    violates = np.column_stack([is_violated(flows.margins) & flows.is_solved[:, None], ~flows.is_solved])
    shares = (violates / np.maximum(violates.sum(axis=1, keepdims=True), 1)).mean(axis=0)
    constraints = []
    for column in np.flatnonzero(shares):
        probability = result.probability * float(violates[:, column].mean())
        side = int(sides[column])
        constraints.append(
            constraint_for(
                counted.states[INTACT], side, slopes=None, probability=probability, share=float(shares[column])
            )
        )
    if not constraints:
        return [], None
    nearest = np.where(violates[:, shares.argmax()], squared_norms(u), np.inf).argmin()
    return constraints, x[nearest]


def violated_at_the_mean(states: list[NetworkState]) -> tuple[list[Constraint], int]:
    """Return the constraints that are violated with no randomness, and the number of linearisations their sds took.

    A limit that the intact network violates is listed once, and not again for each outage.
    """
    intact = states[INTACT]
    constraints = []
    linearisations = 0
    for state in (intact, *states[:-1]):
        sides = state.violated if state is intact else np.setdiff1d(state.violated, intact.violated)
        if not state.is_solved:
            constraints.append(constraint_for(state, DIVERGENCE, slopes=None, probability=1.0, share=0.0))
        elif len(sides):
            terms, directions = state.model.monitored.leading_terms(state.base_values(), sides)
            slopes = Linearisation(state, state.start).slopes(terms, directions)
            linearisations += 1
            for side, side_slopes in zip(sides.tolist(), slopes):
                constraint = constraint_for(state, side, slopes=side_slopes, probability=1.0, share=0.0)
                sds_past_limit = abs(constraint.limit - constraint.base_value) / (constraint.sd or 1e-30)
                constraints.append(replace(constraint, probability=float(special.ndtr(sds_past_limit))))
            state.release()
    return constraints, linearisations
