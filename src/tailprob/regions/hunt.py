"""The search for regions, as a test that can be stated.

Probes go where no failure is known. Each one that fails is followed to its region, and a region that matters starts
the count again. The search is complete when the count of safe probes is full and no walk is under way.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng, floats, squared_norms
from tailprob.proposals.base import Proposal
from tailprob.regions.box import draw_probes, far_share, front_probes, half_width, is_thinnest
from tailprob.regions.coverage import index_of, is_uncovered, log_masses, reach_for
from tailprob.regions.known import Boundary, Fences, Known
from tailprob.regions.stencils import extended
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import CLOSE, FRONT_PROBES, FRONTS, LINE, MATTERS, NARROWING, NEWS, SPARE_PROBES
from tailprob.regions.walk import Move, Terrain, Walk
from tailprob.regions.walks import ask_walk, switches, tell_walk

PROBE, FILLER, FRONT = -1, -2, -3  # the owners of the rows that belong to no walk
_BRIEF_MOVES = (Move.RETREAT, Move.MIRROR, Move.SWITCH)  # these never wait for their turn


class Brief(NamedTuple):
    """What a search is told: how many safe `probes` complete it, and what is known of failure without it."""

    probes: int
    log_probability: float
    steps: Steps
    has_gradient: bool
    surrogate: Boundary | None = None
    proposal: Proposal | None = None  # a region that it covers is no find


class Hunt(NamedTuple):
    """`clear` probes were safe since the last find, in a box of half-width `box` that has narrowed to `width`.

    The latest of them had a share `far_share` of their inputs far out.
    A call is still due in front of each of the `fronts`.
    `normals` are the directions of its gradients, and `span` is a basis of them. `lost` are the failures that led
    to no region. `finds` counts the regions that mattered, and `planar_finds` those of them that slopes led to.
    """

    fences: Fences
    normals: Array
    span: Array
    lost: Array
    fronts: Array
    walks: tuple[Walk, ...] = ()
    clear: int = 0
    box: float = math.inf
    width: float = math.inf
    density: float = 1.0
    far_share: float = 1.0
    limit: float = math.inf
    log_found: float = -math.inf
    probes: int = 0
    followed: int = 0
    finds: int = 0
    planar_finds: int = 0

    @classmethod
    def start(cls, dim: int) -> "Hunt":
        none = np.zeros((0, dim))
        return cls(Fences.of(none), none, none.T, none, none)

    def is_complete(self, brief: Brief) -> bool:
        return not self.walks and not len(self.fronts) and self.clear >= brief.probes

    def restarted(self) -> "Hunt":
        return self._replace(clear=0, width=math.inf, density=1.0, log_found=-math.inf)

    def with_fronts(self, design_points: Array) -> "Hunt":
        """Among very few inputs there is less room beside a design point, and with one there is none."""
        count = min(FRONT_PROBES, 5 * (len(self.span) - 1)) * min(len(design_points), FRONTS)
        return self._replace(fronts=np.vstack([self.fronts, np.resize(design_points, (count, len(self.span)))]))

    def with_normals(self, normals: Array) -> "Hunt":
        return self._replace(normals=np.vstack([self.normals, normals]), span=extended(self.span, normals))

    def reviewed(self, known: Known, unbegun: tuple[Move, ...] = (Move.INWARD,)) -> "Hunt":
        """Without the walks that have not yet set out, and whose failures are now explained."""
        places = floats([walk.u for walk in self.walks]).reshape(-1, len(self.span))
        is_explained = known.explains(places)
        kept = (walk for walk, known in zip(self.walks, is_explained) if not known or walk.move not in unbegun)
        return self._replace(walks=tuple(kept))

    def with_refusals(self, u: Array) -> "Hunt":
        return self._replace(limit=min(self.limit, float(np.abs(u).max(axis=1, initial=0).min(initial=math.inf))))

    def bound(self, log_probability: float) -> float:
        """For each input: short of where the model has refused, but no nearer than a region that matters may lie."""
        return max(self.limit - 2 * CLOSE, reach_for(log_probability))

    def with_suspects(self, failing: Array, surrogate: Boundary | None) -> "Hunt":
        """With a walk from each of these failures."""
        walks = _admitted(failing, Known(self.fences, surrogate))
        return self._replace(walks=self.walks + walks, followed=self.followed + len(walks))


class Sortie(NamedTuple):
    """One round's points. `owners` gives each one's walk, and the model's own gradient is wanted where `is_sloped`."""

    u: Array
    owners: Indices
    is_sloped: Mask


def ask_hunt(hunt: Hunt, brief: Brief, rng: Rng, least: int, most: int, *, fills: bool = True) -> Sortie:
    """Between `least` and `most` points, or none if the next step does not fit.

    Unless it `fills` its rounds, it makes no call that only keeps a worker busy.
    """
    terrain, parts, count = _terrain(hunt, brief), dict[int, Array](), 0
    # A find explains many failures at once, so only a few walks go at a time: more, where finds have been many.
    walkers, owed = max(1, least // (2 * LINE), hunt.finds // LINE), brief.probes - hunt.clear
    share = least // max(sum(walk.move is not Move.RETREAT for walk in hunt.walks), 1)
    for number, walk in enumerate(hunt.walks):
        if walk.move in _BRIEF_MOVES or (walkers := walkers - 1) >= 0 or (count < least and owed <= 0):
            points = ask_walk(walk, terrain, rng, share)
            if count + len(points) <= most:
                parts[number], count = points, count + len(points)
    if len(hunt.fronts) and count + len(hunt.fronts) <= most:
        parts[FRONT], count = (
            front_probes(rng, hunt.fronts, _width(hunt, brief), terrain.known),
            count + len(hunt.fronts),
        )
    if ((hunt.walks or owed <= 0) and not parts) or most <= 0:
        return Sortie(hunt.normals[:0], np.zeros(0, np.intp), np.zeros(0, bool))
    # The first third shows most finds and refusals, either of which would waste the rest. Many workers
    # have calls to spare, and get them all at once.
    wanted = 0 if hunt.walks else owed if hunt.clear else math.ceil(owed / 3)
    if least > brief.probes / 3 and all(walk.move is Move.RETREAT for walk in hunt.walks):
        wanted = math.ceil(SPARE_PROBES * owed)
    spare = least - count if fills else min(least - count, owed)
    if (room := min(max(wanted, spare), most - count)) > 0:
        if owed > 0 or not hunt.walks:
            parts[PROBE] = draw_probes(rng, room, _width(hunt, brief), hunt.density, terrain.known)
        else:
            u = hunt.walks[0].u
            parts[FILLER] = np.clip(u + rng.standard_normal((room, len(u))), -np.abs(u).max(), np.abs(u).max())
    owners = np.repeat(list(parts), [len(points) for points in parts.values()])
    sloped = [number for number in parts if number >= 0 and hunt.walks[number].move is Move.SLOPE]
    is_first = np.diff(owners, prepend=len(hunt.walks)) != 0
    return Sortie(np.vstack(list(parts.values())), owners, is_first & np.isin(owners, sloped) & brief.has_gradient)


def moves_of(hunt: Hunt, owners: Indices) -> Indices:
    """The number of each owner's next move, or -1 where there is no such walk."""
    moves = np.array([*(list(Move).index(walk.move) for walk in hunt.walks), -1])
    return moves[np.where(owners < 0, -1, np.minimum(owners, len(moves) - 1))]


def adopted(hunt: Hunt, sortie: Sortie, moves: Indices) -> Sortie:
    """A recalled round may be for walks that this processor has not started. Their points then belong to none."""
    is_foreign = moves != moves_of(hunt, sortie.owners)
    for number, walk in enumerate(hunt.walks):
        rows = sortie.owners == number
        if walk.move in (Move.SLOPE, Move.FULL_SLOPE) and rows.any() and not np.allclose(sortie.u[rows][0], walk.u):
            is_foreign |= rows
    return sortie._replace(owners=np.where(is_foreign, FILLER, sortie.owners))


def tell_hunt(hunt: Hunt, brief: Brief, sortie: Sortie, g: Array, is_refused: Mask, gradients: Array) -> Hunt:
    """A point `is_refused` if it gave no number and that does not count as a failure.

    `gradients` has a row for each point that `is_sloped`.
    """
    terrain, walks = _terrain(hunt, brief), list(hunt.walks)
    own = dict(zip(sortie.owners[sortie.is_sloped].tolist(), gradients))
    for number in np.unique(sortie.owners[sortie.owners >= 0]).tolist():
        rows, known = sortie.owners == number, len(walks[number].normals)
        walks[number] = tell_walk(walks[number], terrain, sortie.u[rows], g[rows], own.get(number))
        hunt = hunt.with_normals(walks[number].normals[known:])
    hunt = hunt._replace(walks=tuple(walk for walk in walks if not walk.has_ended))
    if (is_probe := sortie.owners == PROBE).any():
        hunt = _with_probes(hunt, brief, sortie.u[is_probe], g[is_probe], is_refused[is_probe])
    if (is_front := sortie.owners == FRONT).any():
        # This near, a failure that the surrogate had ruled out is no error of distance, so one is walked from at once.
        failing = sortie.u[is_front & (g <= 0) & ~is_refused]
        is_first = np.cumsum(is_sure := terrain.known.is_sure(failing)) * is_sure == 1
        hunt = hunt._replace(fronts=hunt.fronts[:0]).with_suspects(failing[is_first], None)
        hunt = hunt.with_suspects(failing[~is_first], brief.surrogate)
    for walk in walks:
        hunt = _with_end(hunt, brief, walk) if walk.has_ended else hunt
    return hunt


def _with_probes(hunt: Hunt, brief: Brief, u: Array, g: Array, is_refused: Mask) -> Hunt:
    width, failing, refused = _width(hunt, brief), u[(g <= 0) & ~is_refused], u[(g <= 0) & is_refused]
    box = hunt.box if hunt.width < math.inf else half_width(index_of(brief.log_probability))
    hunt = hunt.with_refusals(u[is_refused])
    # Refusals past the reach cannot matter. Within it they may, and the nearest is traced as a failure would be.
    if is_refused.any() and width > hunt.bound(brief.log_probability):
        width = hunt.bound(brief.log_probability)
    elif is_refused.sum() > (len(g) + 2) / 2 or (g <= 0).sum() > NARROWING * len(g) + 3:
        hunt = hunt._replace(density=NARROWING**2 * hunt.density)
    else:
        failing = np.vstack([failing, refused[np.argsort(squared_norms(refused))[:1]]])
    # Among the thinnest probes every one counts, so that the search has an end.
    clear = len(g) if is_thinnest(hunt.density, u.shape[1]) else int(((g > 0) & ~is_refused).sum())
    hunt = hunt._replace(probes=hunt.probes + len(g), clear=hunt.clear + clear, width=width, box=box)
    hunt = hunt._replace(far_share=far_share(u, width))
    return hunt.with_suspects(failing, brief.surrogate)


def _with_end(hunt: Hunt, brief: Brief, walk: Walk) -> Hunt:
    if walk.move is Move.LOST:
        return hunt._replace(lost=np.vstack([hunt.lost, walk.u]))
    if not len((fences := walk.fences(_terrain(hunt, brief))).feet):
        return hunt
    is_news = walk.move is Move.ARRIVED and not Known(hunt.fences).explains(walk.u[None])[0]
    hunt = hunt._replace(fences=hunt.fences.joined(fences)).reviewed(Known(fences))
    if fences.is_loose.any():
        is_near = [other.move is Move.INWARD and Known(fences).is_near(other.u[None])[0] for other in hunt.walks]
        hunt = hunt._replace(
            walks=tuple(Walk.at(w.u, Move.RETREAT) if near else w for w, near in zip(hunt.walks, is_near))
        )
    if is_news and len(walk.normals) and not Known(hunt.fences, brief.surrogate).explains(-walk.u[None])[0]:
        hunt = hunt._replace(walks=(*hunt.walks, Walk.at(-walk.u, Move.MIRROR)))
    if is_news and len(switches(walk, _terrain(hunt, brief))):
        hunt = hunt._replace(walks=(*hunt.walks, Walk.at(walk.u, Move.SWITCH)))
    if brief.proposal is not None:
        is_news = is_news and bool(is_uncovered(brief.proposal, walk.u[None], brief.log_probability)[0])
    if not is_news or (log_mass := log_masses(walk.u[None])[0]) < brief.log_probability + MATTERS:
        return hunt
    hunt = hunt.with_fronts(walk.u[None][: walk.cloud is None and hunt.planar_finds < FRONTS])
    hunt = hunt._replace(finds=hunt.finds + 1, planar_finds=hunt.planar_finds + (walk.cloud is None))
    hunt = hunt._replace(log_found=float(np.logaddexp(hunt.log_found, log_mass)))
    return hunt.restarted() if hunt.log_found > brief.log_probability + NEWS else hunt


def _admitted(failing: Array, known: Known) -> tuple[Walk, ...]:
    """The nearest go first, since their walks are the shortest."""
    failing = failing[~known.explains(failing)] if len(failing) else failing
    failing = failing[np.argsort(squared_norms(failing), kind="stable")]
    return tuple(Walk.at(u, Move.RETREAT if near else Move.INWARD) for u, near in zip(failing, known.is_near(failing)))


def _width(hunt: Hunt, brief: Brief) -> float:
    if hunt.width < math.inf:
        return hunt.width
    return min(half_width(index_of(brief.log_probability)), hunt.bound(brief.log_probability))


def _terrain(hunt: Hunt, brief: Brief) -> Terrain:
    known = Known(hunt.fences, brief.surrogate)
    return Terrain(known, brief.steps, hunt.span, index_of(brief.log_probability), brief.has_gradient)
