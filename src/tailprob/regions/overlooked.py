"""Looking for failure regions that a proposal leaves out.

A method that follows g downhill can be led away from the main region, and its weights then look
perfect. Distant probes ignore the slope of g, so they fail in other ways.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from tailprob.arrays import Array, Mask, floats, norm, squared_norms
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Proposal
from tailprob.proposals.clusters import spread_out
from tailprob.regions.coverage import (
    MOST_REGIONS,
    index_of,
    is_beyond,
    is_uncovered,
    log_masses,
    reach_for,
    rescued,
    undominated,
)
from tailprob.regions.inward import MOST_STEPS, Walk
from tailprob.regions.probes import in_front_of, pulled_in, short_of, usual_distance, wide_probes
from tailprob.regions.search import Surface, advance
from tailprob.regions.signs import along_the_lean, settled_by_signs
from tailprob.regions.switches import Switches
from tailprob.sampling.run import Run

MATTERS = math.log(2e-3)  # the share of the probability from which a region is worth finding
SMALL = math.log(0.05)  # and that under which a region that was found gets few samples
_CHEAP_SIGNS = 20  # inputs
_ROUND, _MOST_ROUNDS = 48, 4  # probes; and the rounds that more of them are sent in
_IN_VAIN = 3  # times the probes, in calls that found nothing
_PATIENCE = 3  # fruitless rounds of walks; one less with the model's own gradient, which walks more at once
_WALKS, _WALKS_BY_DIFFERENCES, _SHORT_WALK = 8, 2, 4  # in a round; and the steps of one that gives up on corners


@dataclass
class RegionSearch:
    """`centres` are the regions found so far; `is_complete` says that the last `probes` probes found no more.

    `normals` are the directions of the gradients that it took.
    """

    run: Run
    probes: int = _ROUND
    centres: list[Array] = field(default_factory=list)
    normals: list[Array] = field(default_factory=list)
    gradient: Callable[[Array, Array], Array] | None = None  # in place of the run's own
    is_explained: Callable[[Array, Array], bool] | None = None  # as for a Walk
    sign_searches: int = MOST_REGIONS  # that may still be made
    is_complete: bool = False
    is_on_a_trail: bool = False  # the budget ended while a failure was still unexplained
    _tries_corners: bool = True  # with long walks and by signs, until that has once been in vain
    _covered: list[Array] = field(default_factory=list)  # feet of planes beyond which failure is accounted for
    _arrivals: list[Array] = field(default_factory=list)

    @cached_property
    def switches(self) -> Switches:
        return Switches.of(self.run.problem.inputs)

    def extend(self, proposal: Proposal, log_probability: float) -> Proposal:
        """The proposal, with a unit Gaussian at each region that it overlooked."""
        run, first = self.run, len(self.centres)
        run.announce("looking for other regions")
        self.is_complete, fruitless, at_last_find = False, 0, run.remaining
        size = max(min(self.probes, _ROUND), self.probes // _MOST_ROUNDS)
        try:
            while len(self.centres) < MOST_REGIONS and not self.is_complete:
                probes = self.new_probes(size, proposal, log_probability)
                suspects = pulled_in(run.explore, probes[run.explore(probes) <= 0])
                fruitless += size
                # A shell yields suspects for ever, so after many calls in vain only the oddest are followed.
                is_weary = at_last_find - run.remaining > _IN_VAIN * self.probes
                if self.follow(suspects, proposal, log_probability, patience=1 if is_weary else None):
                    fruitless, at_last_find = 0, run.remaining
                # One overlooked region makes another likely.
                self.is_complete = fruitless >= self.probes + _ROUND * (len(self.centres) > first)
        except BudgetExhausted:
            self.is_complete = (len(self.centres) == first or fruitless >= size) and not self.is_on_a_trail
            run.warnings.append("max_calls cut short the search for further failure regions.")
        return rescued(proposal, self.centres, log_probability)

    def new_probes(self, count: int, proposal: Proposal, log_probability: float) -> Array:
        """Distant points, short of the known regions."""
        run, reach = self.run, reach_for(log_probability)
        probes = self.switches.turned_on(wide_probes(run.rng, count, run.dim, reach), reach)
        return short_of(run.rng, probes, self.known(proposal, log_probability))

    def follow(self, suspects: Array, proposal: Proposal, log_probability: float, patience: int | None = None) -> bool:
        """Walk from the failing points that no known region explains, and say whether any led to a new one."""
        run, first, misses = self.run, len(self.centres), 0
        while misses < (patience or _PATIENCE - run.has_gradient):
            extended, known = rescued(proposal, self.centres, log_probability), self.known(proposal, log_probability)
            # Far out, any broad component makes a weight small, so the direction must fit a region too.
            is_sampled = is_beyond(suspects, known) & ~is_uncovered(extended, suspects, log_probability)
            suspects = suspects[~is_sampled & ~is_beyond(suspects, self._rows(self._covered))]
            if not len(suspects):
                break
            chosen = spread_out(
                suspects, _promise(suspects, known), _WALKS if run.has_gradient else _WALKS_BY_DIFFERENCES
            )
            walks = [walk for walk in self._settle(suspects[chosen], known, log_probability) if not walk.was_explained]
            arrivals = self._rows([walk.u for walk in walks if walk.has_arrived])
            at_steps = [in_front_of(run, suspects, end) for end in undominated(arrivals[~is_beyond(arrivals, known)])]
            suspects = np.vstack([np.delete(suspects, chosen, axis=0), *at_steps])
            misses += not self._take_in(walks, extended, log_probability)
        return len(self.centres) > first

    def are_design_points(self, centres: Array) -> bool:
        """Whether a walk arrived at each. Any other end may lie far behind its region's nearest point."""
        return all(any(np.array_equal(centre, arrival) for arrival in self._arrivals) for centre in centres)

    def doubt_if_incomplete(self) -> None:
        if not self.is_complete:
            self.run.doubts.append(
                "The search for failure regions was cut short while it still found some. Raise max_calls."
            )

    def _take_in(self, walks: list[Walk], proposal: Proposal, log_probability: float) -> bool:
        """Whether any of them ended in a new region."""
        ends = self._rows([walk.u for walk in walks])
        corners = ends[log_masses(ends) > log_probability + MATTERS]
        feet = np.vstack([corners, *(walk.feet() for walk in walks)])
        self._covered += list(feet[~_is_overlooked(proposal, feet, log_probability)])
        is_new = _is_overlooked(proposal, ends, log_probability) & ~is_beyond(ends, self._rows(self.centres))
        self.centres += undominated(ends[is_new])
        self._arrivals += [walk.u for walk in walks if walk.has_arrived]
        return bool(is_new.any())

    def _rows(self, points: list[Array]) -> Array:
        return floats(points).reshape(-1, self.run.dim)

    def known(self, proposal: Proposal, log_probability: float) -> Array:
        """A distant component may sit on the far end of a region, so it explains nothing."""
        landmarks = proposal.landmarks()
        return np.vstack([landmarks[log_masses(landmarks) > log_probability + MATTERS], *self.centres, *self._covered])

    def _settle(self, suspects: Array, known: Array, log_probability: float) -> list[Walk]:
        """Walks from the suspects, each to its design point or as near to it as could be."""
        run, reach = self.run, reach_for(log_probability)
        steps = MOST_STEPS if self._tries_corners else _SHORT_WALK
        starts = [self.switches.settled(run, suspect) for suspect in suspects]
        walks = [Walk(start, known, self.is_explained, steps, is_held) for start, is_held in starts]
        surface = Surface(lambda u, _: run.probe(u), lambda u, g, _: (self.gradient or run.gradient)(u, g))
        advance(surface, [walk.steps() for walk in walks])
        again = [second for walk in walks if (second := walk.from_its_ledge())]
        advance(surface, [walk.steps() for walk in again])
        walks += again
        self.normals += [normal for walk in walks for normal in walk.normals]
        usual = usual_distance(run.dim, reach)  # further out, a point says nothing of a region that matters
        near = index_of(log_probability + SMALL)  # a stuck walk overstates the distance, so past here it misleads
        stuck = [w for w in walks if not (w.has_arrived or w.was_explained) and near < norm(w.u) < usual]
        # Signs cost dozens of calls an input, and a model with a gradient is unlikely to jump.
        stuck = [walk for walk in stuck if not walk.normals or not run.has_gradient or run.dim <= _CHEAP_SIGNS]
        stuck = [walk for walk in stuck if walk.is_at_a_jump or self._tries_corners]
        for walk in sorted(stuck, key=lambda walk: norm(walk.u))[: min(self.sign_searches, 1)]:
            self.sign_searches -= 1
            self.is_on_a_trail = True
            if not walk.normals:
                walk.u = along_the_lean(run, walk.u)
            if norm(walk.u) > near and (centre := settled_by_signs(run, walk.u, walk.known, reach)) is not None:
                walk.u = centre
            if not walk.is_at_a_jump:
                self._tries_corners = norm(walk.u) < reach and not is_beyond(walk.u[None], known)[0]
            self.is_on_a_trail = False
        return walks


def most_promising(suspects: Array, known: Array, most: int) -> Array:
    return floats(suspects[np.argsort(-_promise(suspects, known))[:most]])


def _promise(suspects: Array, known: Array) -> Array:
    """Ranks that put first, by turns, the suspect least like any known region and the nearest one."""
    likeness = (suspects @ known.T / np.maximum(squared_norms(known), 1)).max(axis=1, initial=-np.inf)
    by_likeness, by_distance = (key.argsort().argsort() for key in (likeness, squared_norms(suspects)))
    return floats(-np.minimum(by_likeness, by_distance + 0.5))


def _is_overlooked(proposal: Proposal, u: Array, log_probability: float) -> Mask:
    return np.asarray(is_uncovered(proposal, u, log_probability) & (log_masses(u) > log_probability + MATTERS))
