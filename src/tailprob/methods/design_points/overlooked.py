"""Looking for failure regions that a proposal leaves out.

A method that follows g downhill can be led away from the main region, and its weights then look
perfect. Distant probes ignore the slope of g, so they fail in other ways.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from tailprob.arrays import Array, floats, log_sum, norm, normalised, squared_norms
from tailprob.methods.design_points.finder import wide_probes
from tailprob.methods.design_points.search import Surface, search_from
from tailprob.methods.design_points.signs import settled_by_signs
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.gaussian import ShiftedNormals
from tailprob.sampling.run import Run

_MATTERS = math.log(2e-3)
_CHEAP_SIGNS = 20  # inputs
_MOST_REGIONS = 400


def reach_for(log_probability: float) -> float:
    """How far out a region can lie and still matter."""
    return max(-float(special.ndtri_exp(min(log_probability, -1))), 2.0) + 1 if log_probability > -math.inf else 8.0


def is_uncovered(proposal: Proposal, u: Array, log_probability: float) -> np.ndarray:
    """A unit Gaussian at its fair share weighs its own centre about 2.5 beta times the probability."""
    return -proposal.log_ratio(u) > log_probability + math.log(6 * reach_for(log_probability))


def normals_by_distance(centres: Array) -> ShiftedNormals:
    shares = normalised(log_masses(centres))
    return ShiftedNormals(centres, 0.8 * shares + 0.2 / len(shares))


def log_masses(centres: Array) -> Array:
    return floats(special.log_ndtr(-np.sqrt(squared_norms(centres))))


def pulled_in(run: Run, failing: Array) -> Array:
    """Failing points, moved towards the origin for as long as they still fail."""
    failing, moving = failing.copy(), np.arange(len(failing))
    for _ in range(8):
        moving = moving[run.explore(0.82 * failing[moving]) <= 0]
        failing[moving] *= 0.82
    return failing


@dataclass
class Lookout:
    """`centres` are the regions found so far; `is_complete` says that the last look found no more."""

    run: Run
    probes: int = 48
    centres: list[Array] = field(default_factory=list)
    is_complete: bool = False
    is_on_a_trail: bool = False  # the budget ended while a failure was still unexplained

    def extend(self, proposal: Proposal, log_probability: float, witnesses: Array | None = None) -> Proposal:
        """The proposal, with a unit Gaussian at each region that it overlooked.

        `witnesses` are points that are already known to fail.
        """
        run, first = self.run, len(self.centres)
        run.announce("looking for other regions")
        self.is_complete, explained, rounds = False, 0, 0
        try:
            while len(self.centres) < _MOST_REGIONS and not self.is_complete:
                probes = wide_probes(run.rng, self.probes, run.dim, reach_for(log_probability))
                suspects = pulled_in(run, probes[run.explore(probes) <= 0])
                if witnesses is not None:
                    suspects, witnesses = np.vstack([suspects, witnesses]), None
                found = self.follow(suspects, proposal, log_probability)
                explained, rounds = (0, 0) if found else (explained + len(suspects), rounds + 1)
                # Among many regions, one more is hit by only a small share of the failing probes.
                regions = len(undominated(np.vstack([proposal.landmarks(), *self.centres])))
                self.is_complete = not found and (regions <= 2 or explained >= 10 * regions or rounds >= 6)
        except BudgetExhausted:
            self.is_complete = len(self.centres) == first and not self.is_on_a_trail
            run.warnings.append("max_calls cut short the search for further failure regions.")
        return rescued(proposal, self.centres, log_probability)

    def follow(self, suspects: Array, proposal: Proposal, log_probability: float) -> bool:
        """Search from the failing points that no known region explains, and say whether any led to a new one."""
        first, misses, known = len(self.centres), 0, proposal.landmarks()
        while misses < 2:
            extended = rescued(proposal, self.centres, log_probability)
            # Far out, any broad component makes a weight small, so the direction must fit a region too.
            is_known = is_beyond(suspects, np.vstack([known, *self.centres]))
            suspects = suspects[~is_known | is_uncovered(extended, suspects, log_probability)]
            if not len(suspects):
                break
            chosen = spread_out(suspects, -squared_norms(suspects), 8 if self.run.has_gradient else 3)
            found, suspects = self._settle(suspects[chosen], log_probability), np.delete(suspects, chosen, axis=0)
            found = found[is_uncovered(extended, found, log_probability)]
            found = found[log_masses(found) > log_probability + _MATTERS]
            new = undominated(found[~is_beyond(found, floats(self.centres).reshape(-1, self.run.dim))])
            self.centres += new
            misses += not new
        return len(self.centres) > first

    def doubt_if_incomplete(self) -> None:
        if not self.is_complete:
            self.run.doubts.append(
                "The search for failure regions was cut short while it still found some. Raise max_calls."
            )

    def _settle(self, suspects: Array, log_probability: float) -> Array:
        """The design point near each suspect, or the suspect itself where a search does no better."""
        run = self.run
        surface = Surface(lambda u, _: run.probe(u), lambda u, g, _: run.gradient(u, g))
        points = search_from(surface, suspects, 0.05, 8)
        ends = np.array([start if point is None else point.u for start, point in zip(suspects, points)])
        lengths = np.sqrt(squared_norms(ends))
        fails_beyond = run.explore(ends * (1 + 0.3 / np.maximum(lengths, 0.3))[:, None]) <= 0
        # A step that leaves a bent region can slide to another's design point, which explains nothing.
        is_own = np.einsum("ij,ij->i", suspects, ends) > 0.7 * lengths**2
        is_better = fails_beyond & is_own & (lengths**2 < squared_norms(suspects))
        settled = np.where(is_better[:, None], ends, suspects)
        # Further out than a probe usually lands, a point says nothing of a region that matters.
        usual = reach_for(log_probability) * (0.75 * math.sqrt(run.dim) + 0.5)
        # Signs cost a dozen calls an input, and a model with a gradient is unlikely to jump.
        is_worth_it = np.array([point is None for point in points]) | (not run.has_gradient or run.dim <= _CHEAP_SIGNS)
        for row in np.flatnonzero(~is_better & is_worth_it & (squared_norms(suspects) < usual**2))[:1]:
            self.is_on_a_trail = True
            settled[row] = settled_by_signs(run, suspects[row])
            if reach_for(log_probability) < norm(settled[row]) < 0.9 * norm(suspects[row]):
                settled[row] = self._settle(settled[[row]], log_probability)[0]  # a bent region takes several steps
            self.is_on_a_trail = False
        return settled


def is_beyond(u: Array, centres: Array) -> np.ndarray:
    """Whether each point lies past the plane through one of the centres, or nearly."""
    squares = squared_norms(centres)
    return np.asarray(((u @ centres.T >= 0.88 * squares) & (squares > 1)).any(axis=1))


def undominated(points: Array) -> list[Array]:
    """The nearest point of each region: those that lie beyond no nearer one."""
    kept, points = list[Array](), points[np.argsort(squared_norms(points))]
    while len(points) and len(kept) < _MOST_REGIONS:
        kept.append(points[0])
        points = points[1:][~is_beyond(points[1:], points[:1]) & (squared_norms(points[1:] - points[0]) > 1)]
    return kept


def rescued(proposal: Proposal, centres: list[Array], log_probability: float) -> Proposal:
    """The proposal, with a unit Gaussian at each of the centres that it leaves uncovered."""
    points = floats(centres).reshape(-1, proposal.dim)
    if not len(points := points[is_uncovered(proposal, points, log_probability)]):
        return proposal
    share = float(np.clip(special.expit(log_sum(log_masses(points)) - log_probability + 0.7), 0.05, 0.8))
    return Mixture.of([proposal, normals_by_distance(points)], [1 - share, share])
