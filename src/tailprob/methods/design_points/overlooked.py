"""Looking for failure regions that a proposal leaves out.

A method that follows g downhill can be led away from the main region, and its weights then look
perfect. Distant probes ignore the slope of g, so they fail in other ways.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from tailprob.arrays import Array, Rng, floats, log_sum, norm, normalised, squared_norms
from tailprob.methods.design_points.finder import wide_probes
from tailprob.methods.design_points.inward import Walk
from tailprob.methods.design_points.search import Surface, advance
from tailprob.methods.design_points.signs import settled_by_signs
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.gaussian import ShiftedNormals
from tailprob.sampling.run import Run

_MATTERS = math.log(2e-3)
_CHEAP_SIGNS = 20  # inputs
_MOST_REGIONS = 400
_ROUND = 48  # probes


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
    """`centres` are the regions found so far; `is_complete` says that the last `probes` probes found no more.

    `normals` are the directions of the gradients that it took.
    """

    run: Run
    probes: int = _ROUND
    centres: list[Array] = field(default_factory=list)
    normals: list[Array] = field(default_factory=list)
    is_complete: bool = False
    is_on_a_trail: bool = False  # the budget ended while a failure was still unexplained
    _fences: list[Array] = field(default_factory=list)  # feet of planes beyond which failure is accounted for

    def extend(self, proposal: Proposal, log_probability: float, witnesses: Array | None = None) -> Proposal:
        """The proposal, with a unit Gaussian at each region that it overlooked.

        `witnesses` are points that are already known to fail.
        """
        run, first = self.run, len(self.centres)
        run.announce("looking for other regions")
        self.is_complete, fruitless, at_last_find = False, 0, run.remaining
        size = max(min(self.probes, _ROUND), self.probes // 4)
        try:
            while len(self.centres) < _MOST_REGIONS and not self.is_complete:
                probes = wide_probes(run.rng, size, run.dim, reach_for(log_probability))
                probes = _short_of(run.rng, probes, self._known(proposal, log_probability))
                suspects = pulled_in(run, probes[run.explore(probes) <= 0])
                if witnesses is not None:
                    suspects, witnesses = np.vstack([suspects, witnesses]), None
                fruitless += size
                if self.follow(suspects, proposal, log_probability):
                    fruitless, at_last_find = 0, run.remaining
                # One overlooked region makes another likely. A shell yields suspects for ever, so calls count too.
                needed = self.probes + _ROUND * (len(self.centres) > first)
                self.is_complete = max(fruitless, (at_last_find - run.remaining) / 3) >= needed
        except BudgetExhausted:
            self.is_complete = (len(self.centres) == first or fruitless >= size) and not self.is_on_a_trail
            run.warnings.append("max_calls cut short the search for further failure regions.")
        return rescued(proposal, self.centres, log_probability)

    def follow(self, suspects: Array, proposal: Proposal, log_probability: float) -> bool:
        """Search from the failing points that no known region explains, and say whether any led to a new one."""
        first, misses = len(self.centres), 0
        while misses < (2 if self.run.has_gradient else 4):
            extended = rescued(proposal, self.centres, log_probability)
            known = self._known(proposal, log_probability)
            # Far out, any broad component makes a weight small, so the direction must fit a region too.
            suspects = suspects[~is_beyond(suspects, known) | is_uncovered(extended, suspects, log_probability)]
            if not len(suspects):
                break
            chosen = spread_out(suspects, -squared_norms(suspects), 8 if self.run.has_gradient else 2)
            walks = self._settle(suspects[chosen], known, log_probability)
            suspects, ends = np.delete(suspects, chosen, axis=0), floats([walk.u for walk in walks])
            feet = np.vstack([walk.feet() for walk in walks])
            self._fences += list(feet[~_is_overlooked(extended, feet, log_probability)])
            found = ends[_is_overlooked(extended, ends, log_probability)]
            new = undominated(found[~is_beyond(found, floats(self.centres).reshape(-1, self.run.dim))])
            self.centres += new
            misses += not new
        return len(self.centres) > first

    def doubt_if_incomplete(self) -> None:
        if not self.is_complete:
            self.run.doubts.append(
                "The search for failure regions was cut short while it still found some. Raise max_calls."
            )

    def _known(self, proposal: Proposal, log_probability: float) -> Array:
        """A distant component may sit on the far end of a region, so it explains nothing."""
        landmarks = proposal.landmarks()
        return np.vstack([landmarks[log_masses(landmarks) > log_probability + _MATTERS], *self.centres, *self._fences])

    def _settle(self, suspects: Array, known: Array, log_probability: float) -> list[Walk]:
        """Walks from the suspects, each to its design point or as near to it as could be."""
        run, reach, walks = self.run, reach_for(log_probability), [Walk(suspect) for suspect in suspects]
        surface = Surface(lambda u, _: run.probe(u), lambda u, g, _: run.gradient(u, g))
        advance(surface, [walk.steps(lambda u: bool(is_beyond(u[None], known / 0.88)[0])) for walk in walks])
        self.normals += [normal for walk in walks for normal in walk.normals]
        # Further out than a probe usually lands, a point says nothing of a region that matters.
        usual = reach * (0.75 * math.sqrt(run.dim) + 0.5)
        for row, walk in enumerate(walks):
            # Signs cost a dozen calls an input, and a model with a gradient is unlikely to jump.
            is_worth_it = not walk.normals or not run.has_gradient or run.dim <= _CHEAP_SIGNS
            if is_worth_it and not walk.has_arrived and reach < norm(walk.u) < usual:
                self.is_on_a_trail = True
                before, walk.u = norm(walk.u), settled_by_signs(run, walk.u)
                if reach < norm(walk.u) < 0.9 * before:  # a bent region takes several steps
                    walks[row] = self._settle(walk.u[None], known, log_probability)[0]
                self.is_on_a_trail = False
                break
        return walks


def _is_overlooked(proposal: Proposal, u: Array, log_probability: float) -> np.ndarray:
    return np.asarray(is_uncovered(proposal, u, log_probability) & (log_masses(u) > log_probability + _MATTERS))


def _short_of(rng: Rng, probes: Array, known: Array) -> Array:
    """Probes moved back behind the known regions' planes, where a failure is news."""
    known = known[squared_norms(known) > 1]
    for _ in range(12 if len(known) else 0):
        shares = probes @ known.T / squared_norms(known)
        worst = shares.max(axis=1)
        excess = np.where(worst > 0.85, worst - rng.uniform(0.4, 0.85, len(worst)), 0)
        if not excess.any():
            break
        probes = probes - excess[:, None] * known[shares.argmax(axis=1)]
    return probes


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
