"""The search for regions, about the middle of what the evidence allows, and at several times at once."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats, unit_rows
from tailprob.conditioning.calls import Caller, Table
from tailprob.conditioning.stand_in import StandIn
from tailprob.models.evaluator import BudgetExhausted
from tailprob.regions.coverage import log_masses
from tailprob.regions.hunt import Brief, Hunt, Sortie, adopted, ask_hunt, moves_of, tell_hunt
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import MATTERS, STEP
from tailprob.regions.verdict import doubts_of, search_of


class AtStep(NamedTuple):
    """The stand-in at one step, as a function of u less the `centre`."""

    stand_in: StandIn
    step: int
    centre: Array

    def margin(self, u: Array) -> Array:
        return self.stand_in.margin(u + self.centre, self.step) if len(u) else np.zeros(0)

    def planes(self, u: Array) -> tuple[Array, Array, Array]:
        moves = STEP * np.eye(u.shape[1] + 1, u.shape[1], -1)
        values = self.margin((u[:, None] + moves).reshape(-1, u.shape[1])).reshape(len(u), -1)
        return values[:, 0], (values[:, 1:] - values[:, :1]) / STEP, np.full(len(u), self.stand_in.doubt)


class Party(NamedTuple):
    """The search at one step."""

    step: int
    hunt: Hunt
    brief: Brief


class Searches(NamedTuple):
    """`calls` are those of the latest rounds, which no stand-in has learnt."""

    centre: Array
    parties: tuple[Party, ...]
    calls: tuple[Table, ...] = ()

    @classmethod
    def start(
        cls, caller: Caller, centre: Array, fronts: dict[int, Array], probes: int, log_probability: float
    ) -> "Searches":
        """At each step that has `fronts`, which are typical failures there, or none."""
        steps = Steps.of(caller.course.problem.inputs)
        steps = steps._replace(edges=steps.edges - (steps.normals @ centre)[steps.owners])
        brief = Brief(math.ceil(probes / len(fronts)), log_probability, steps, has_gradient=False)
        hunt = Hunt.start(len(centre))
        return cls(centre, tuple(Party(step, hunt.with_fronts(own - centre), brief) for step, own in fronts.items()))

    @property
    def is_complete(self) -> bool:
        return all(party.hunt.is_complete(party.brief) for party in self.parties)

    @property
    def finds(self) -> int:
        return sum(party.hunt.finds for party in self.parties)

    def anchors(self) -> list[tuple[int, Array, Array, bool]]:
        """Each region that may matter: its step, its nearest point, its normal, and whether g jumps there."""
        return [
            (party.step, foot + self.centre, unit_rows(foot[None])[0], bool(is_loose))
            for party in self.parties
            for foot, is_loose in zip(*party.hunt.fences[:2])
            if log_masses(foot[None])[0] > party.brief.log_probability + 2 * MATTERS
        ]

    def report(self, caller: Caller) -> None:
        """Put what it may claim into the run."""
        hunts, run = [party.hunt for party in self.parties], caller.run
        whole = hunts[0]._replace(
            lost=np.vstack([own.lost for own in hunts]),
            walks=tuple(walk for own in hunts for walk in own.walks),
            width=min(own.width for own in hunts),
            far_share=min(own.far_share for own in hunts),
            probes=sum(own.probes for own in hunts),
            clear=sum(own.clear for own in hunts),
            followed=sum(own.followed for own in hunts),
            finds=self.finds,
        )
        run.search = search_of(whole, is_finished=self.is_complete)
        doubts, warnings = doubts_of(whole, run.search)
        run.doubts, run.warnings = run.doubts + doubts, run.warnings + warnings


def searched(caller: Caller, searches: Searches, stand_in: StandIn | None, batch_size: int, most: int) -> Searches:
    """Until it is complete, has made `most` calls, or has found a region that the stand-in should learn."""
    run, centre, finds = caller.run, searches.centre, searches.finds
    parties = [
        party._replace(brief=party.brief._replace(surrogate=AtStep(stand_in, party.step, centre) if stand_in else None))
        for party in searches.parties
    ]
    run.announce("looking for other regions")
    with contextlib.suppress(BudgetExhausted), run.capped(most):
        while (searches := searches._replace(parties=tuple(parties))).finds == finds and not searches.is_complete:
            sorties, room = dict[int, Sortie](), run.remaining
            for number, (_, hunt, brief) in enumerate(parties):
                if not hunt.is_complete(brief):
                    sortie = ask_hunt(hunt, brief, run.rng, -(-batch_size // len(parties)), room, fills=False)
                    kept, moves = run.decisions.kept(f"search {number}", (sortie, moves_of(hunt, sortie.owners)))
                    if len((sortie := adopted(hunt, Sortie(*kept), moves)).u):
                        sorties[number], room = sortie, room - len(sortie.u)
            if not sorties:
                break
            steps = np.concatenate([np.full(len(own.u), parties[number].step) for number, own in sorties.items()])
            calls = caller.at_steps(np.vstack([own.u for own in sorties.values()]) + centre, steps)
            searches = searches._replace(calls=(*searches.calls, calls))
            ends = np.cumsum([len(own.u) for own in sorties.values()])
            for (number, sortie), g in zip(sorties.items(), np.split(caller.g(calls), ends)):
                _, hunt, brief = parties[number]
                hunt = tell_hunt(hunt, brief, sortie, floats(g), run.is_refused(g), sortie.u[:0])
                parties[number] = parties[number]._replace(hunt=hunt)
    return searches._replace(parties=tuple(parties))
