"""The search for regions, as a test that can be stated.

Probes go where no failure is known. Each one that fails is followed to its region, and a region that matters starts
the count again. The search is complete when the count of safe probes is full and no walk is under way.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng, extended_basis, floats, squared_norms
from tailprob.proposals.base import Proposal
from tailprob.proposals.framed import whitened
from tailprob.proposals.gaussian import Gaussian
from tailprob.regions.box import draw_probes, far_share, front_probes, half_width, is_thinnest
from tailprob.regions.coverage import index_of, is_uncovered, log_masses, reach_for
from tailprob.regions.known import Boundary, KnownRegions, TangentPlanes
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import CLOSE, FRONT_PROBES, FRONTS, LINE, MATTERS, NARROWING, NEWS, SPARE_PROBES
from tailprob.regions.walk import BoundaryWalk, Move, Terrain
from tailprob.regions.walks import ask_walk, switches, tell_walk

PROBE, FILLER, FRONT = -1, -2, -3  # the owners of the rows that belong to no walk
_BRIEF_MOVES = (Move.RETREAT, Move.MIRROR, Move.SWITCH)  # these never wait for their turn


class SearchSettings(NamedTuple):
    """What a search is told: how many safe `probes` complete it, and what is known of failure without it."""

    probes: int
    log_probability: float
    steps: Steps
    has_gradient: bool
    surrogate: Boundary | None = None
    proposal: Proposal | None = None  # a region that it covers is no find
    probe_frame: Gaussian | None = None  # where evidence narrows the inputs, the box is laid in its coordinates
    clearance: float = 0.0  # the probes keep this far from a surrogate's boundary, where other calls have checked that


class RegionSearch(NamedTuple):
    """`clear` probes were safe since the last find, in a box of half-width `box` that has narrowed to `width`.

    The latest of them had a share `far_share` of their inputs far out.
    A call is still due in front of each of the `fronts`, and at each of the `trials`.
    `normals` are the directions of its gradients, and `span` is a basis of them. `lost` are the failures that led
    to no region. `found` has the design point of each region that mattered, and slopes led to `planar_finds` of them.
    """

    tangent_planes: TangentPlanes
    normals: Array
    span: Array
    lost: Array
    fronts: Array
    trials: Array
    found: Array
    walks: tuple[BoundaryWalk, ...] = ()
    clear: int = 0
    box: float = math.inf
    width: float = math.inf
    density: float = 1.0
    far_share: float = 1.0
    limit: float = math.inf
    log_found: float = -math.inf
    probes: int = 0
    followed: int = 0
    planar_finds: int = 0

    @classmethod
    def start(cls, dim: int) -> "RegionSearch":
        none = np.zeros((0, dim))
        return cls(TangentPlanes.of(none), none, none.T, none, none, none, none)

    @property
    def finds(self) -> int:
        return len(self.found)

    @property
    def has_leads(self) -> bool:
        """Whether any call is due, apart from the probes."""
        return bool(self.walks) or len(self.fronts) + len(self.trials) > 0

    def is_complete(self, settings: SearchSettings) -> bool:
        return not self.has_leads and self.clear >= settings.probes

    def with_trials(self, u: Array) -> "RegionSearch":
        """With points at which failure is suspected, where none is known."""
        return self._replace(trials=np.vstack([self.trials, u]))

    def restarted(self) -> "RegionSearch":
        return self._replace(clear=0, width=math.inf, density=1.0, log_found=-math.inf)

    def with_fronts(self, design_points: Array) -> "RegionSearch":
        """Among very few inputs there is less room beside a design point, and with one there is none."""
        count = min(FRONT_PROBES, 5 * (len(self.span) - 1)) * min(len(design_points), FRONTS)
        return self._replace(fronts=np.vstack([self.fronts, np.resize(design_points, (count, len(self.span)))]))

    def with_normals(self, normals: Array) -> "RegionSearch":
        return self._replace(normals=np.vstack([self.normals, normals]), span=extended_basis(self.span, normals))

    def reviewed(self, known: KnownRegions, unbegun: tuple[Move, ...] = (Move.INWARD,)) -> "RegionSearch":
        """Without the walks that have not yet set out, and whose failures are now explained."""
        places = floats([walk.u for walk in self.walks]).reshape(-1, len(self.span))
        is_explained = known.explains(places)
        kept = (walk for walk, known in zip(self.walks, is_explained) if not known or walk.move not in unbegun)
        return self._replace(walks=tuple(kept))

    def with_refusals(self, u: Array) -> "RegionSearch":
        return self._replace(limit=min(self.limit, float(np.abs(u).max(axis=1, initial=0).min(initial=math.inf))))

    def bound(self, log_probability: float) -> float:
        """For each input: short of where the model has refused, but no nearer than a region that matters may lie."""
        return max(self.limit - 2 * CLOSE, reach_for(log_probability))

    def with_suspects(self, failing: Array, surrogate: Boundary | None) -> "RegionSearch":
        """With a walk from each of these failures."""
        walks = _admitted(failing, KnownRegions(self.tangent_planes, surrogate))
        return self._replace(walks=self.walks + walks, followed=self.followed + len(walks))


class SearchBatch(NamedTuple):
    """One round's points. `owners` gives each one's walk, and the model's own gradient is wanted where `is_sloped`."""

    u: Array
    owners: Indices
    is_sloped: Mask


def ask_search(
    search: RegionSearch, settings: SearchSettings, rng: Rng, least: int, most: int, *, fills: bool = True
) -> SearchBatch:
    """Between `least` and `most` points, or none if the next step does not fit.

    Unless it `fills` its rounds, it makes no call that only keeps a worker busy.
    """
    terrain, parts, count = _terrain(search, settings), dict[int, Array](), 0
    # A find explains many failures at once, so only a few walks go at a time: more, where finds have been many.
    walkers, owed = max(1, least // (2 * LINE), search.finds // LINE), settings.probes - search.clear
    share = least // max(sum(walk.move is not Move.RETREAT for walk in search.walks), 1)
    for number, walk in enumerate(search.walks):
        if walk.move in _BRIEF_MOVES or (walkers := walkers - 1) >= 0 or (count < least and owed <= 0):
            points = ask_walk(walk, terrain, rng, share)
            if count + len(points) <= most:
                parts[number], count = points, count + len(points)
    if 0 < (due := len(search.fronts) + len(search.trials)) <= most - count:
        fronts = front_probes(rng, search.fronts, box_width(search, settings), terrain.known)
        parts[FRONT], count = np.vstack([fronts, search.trials]), count + due
    if ((search.walks or owed <= 0) and not parts) or most <= 0:
        return SearchBatch(search.normals[:0], np.zeros(0, np.intp), np.zeros(0, bool))
    # The first third shows most finds and refusals, either of which would waste the rest. Many workers
    # have calls to spare, and get them all at once.
    wanted = 0 if search.walks else owed if search.clear else math.ceil(owed / 3)
    if least > settings.probes / 3 and all(walk.move is Move.RETREAT for walk in search.walks):
        wanted = math.ceil(SPARE_PROBES * owed)
    spare = least - count if fills else min(least - count, owed)
    if (room := min(max(wanted, spare), most - count)) > 0:
        if owed > 0 or not search.walks:
            width, frame = box_width(search, settings), settings.probe_frame
            parts[PROBE] = draw_probes(rng, room, width, search.density, terrain.known, frame, settings.clearance)
        else:
            u = search.walks[0].u
            parts[FILLER] = np.clip(u + rng.standard_normal((room, len(u))), -np.abs(u).max(), np.abs(u).max())
    owners = np.repeat(list(parts), [len(points) for points in parts.values()])
    sloped = [number for number in parts if number >= 0 and search.walks[number].move is Move.SLOPE]
    is_first = np.diff(owners, prepend=len(search.walks)) != 0
    return SearchBatch(
        np.vstack(list(parts.values())), owners, is_first & np.isin(owners, sloped) & settings.has_gradient
    )


def moves_of(search: RegionSearch, owners: Indices) -> Indices:
    """The number of each owner's next move, or -1 where there is no such walk."""
    moves = np.array([*(list(Move).index(walk.move) for walk in search.walks), -1])
    return moves[np.where(owners < 0, -1, np.minimum(owners, len(moves) - 1))]


def adopted(search: RegionSearch, batch: SearchBatch, moves: Indices) -> SearchBatch:
    """A recalled round may be for walks that this processor has not started. Their points then belong to none."""
    is_foreign = moves != moves_of(search, batch.owners)
    for number, walk in enumerate(search.walks):
        rows = batch.owners == number
        if walk.move in (Move.SLOPE, Move.FULL_SLOPE) and rows.any() and not np.allclose(batch.u[rows][0], walk.u):
            is_foreign |= rows
    return batch._replace(owners=np.where(is_foreign, FILLER, batch.owners))


def tell_search(
    search: RegionSearch, settings: SearchSettings, batch: SearchBatch, g: Array, is_refused: Mask, gradients: Array
) -> RegionSearch:
    """A point `is_refused` if it gave no number and that does not count as a failure.

    `gradients` has a row for each point that `is_sloped`.
    """
    terrain, walks = _terrain(search, settings), list(search.walks)
    own = dict(zip(batch.owners[batch.is_sloped].tolist(), gradients))
    for number in np.unique(batch.owners[batch.owners >= 0]).tolist():
        rows, known = batch.owners == number, len(walks[number].normals)
        walks[number] = tell_walk(walks[number], terrain, batch.u[rows], g[rows], own.get(number))
        search = search.with_normals(walks[number].normals[known:])
    search = search._replace(walks=tuple(walk for walk in walks if not walk.has_ended))
    if (is_probe := batch.owners == PROBE).any():
        search = with_probes(search, settings, batch.u[is_probe], g[is_probe], is_refused[is_probe])
    if (is_front := batch.owners == FRONT).any():
        # This near, a failure that the surrogate had ruled out is no error of distance, so one is walked from at once.
        failing = batch.u[is_front & (g <= 0) & ~is_refused]
        is_first = np.cumsum(is_sure := terrain.known.is_sure(failing)) * is_sure == 1
        search = search._replace(fronts=search.fronts[:0], trials=search.trials[:0])
        search = search.with_suspects(failing[is_first], None)
        search = search.with_suspects(failing[~is_first], settings.surrogate)
    for walk in walks:
        search = _with_end(search, settings, walk) if walk.has_ended else search
    return search


def with_probes(search: RegionSearch, settings: SearchSettings, u: Array, g: Array, is_refused: Mask) -> RegionSearch:
    """With the safe probes counted, and a walk from each one that fails where no failure is known."""
    width, failing, refused = box_width(search, settings), u[(g <= 0) & ~is_refused], u[(g <= 0) & is_refused]
    box = search.box if search.width < math.inf else half_width(index_of(settings.log_probability))
    search = search.with_refusals(u[is_refused])
    # Refusals past the reach cannot matter. Within it they may, and the nearest is traced as a failure would be.
    if is_refused.any() and width > search.bound(settings.log_probability):
        width = search.bound(settings.log_probability)
    elif is_refused.sum() > (len(g) + 2) / 2 or (g <= 0).sum() > NARROWING * len(g) + 3:
        search = search._replace(density=NARROWING**2 * search.density)
    else:
        failing = np.vstack([failing, refused[np.argsort(squared_norms(refused))[:1]]])
    # Among the thinnest probes every one counts, so that the search has an end.
    clear = len(g) if is_thinnest(search.density, u.shape[1]) else int(((g > 0) & ~is_refused).sum())
    search = search._replace(probes=search.probes + len(g), clear=search.clear + clear, width=width, box=box)
    search = search._replace(
        far_share=far_share(u if settings.probe_frame is None else whitened(settings.probe_frame, u), width)
    )
    return search.with_suspects(failing, settings.surrogate)


def _with_end(search: RegionSearch, settings: SearchSettings, walk: BoundaryWalk) -> RegionSearch:
    if walk.move is Move.LOST:
        return search._replace(lost=np.vstack([search.lost, walk.u]))
    if not len((tangent_planes := walk.tangent_planes(_terrain(search, settings))).design_points):
        return search
    is_news = walk.move is Move.ARRIVED and not KnownRegions(search.tangent_planes).explains(walk.u[None])[0]
    search = search._replace(tangent_planes=search.tangent_planes.joined(tangent_planes)).reviewed(
        KnownRegions(tangent_planes)
    )
    if tangent_planes.is_loose.any():
        is_near = [
            other.move is Move.INWARD and KnownRegions(tangent_planes).is_near(other.u[None])[0]
            for other in search.walks
        ]
        search = search._replace(
            walks=tuple(BoundaryWalk.at(w.u, Move.RETREAT) if near else w for w, near in zip(search.walks, is_near))
        )
    if (
        is_news
        and len(walk.normals)
        and not KnownRegions(search.tangent_planes, settings.surrogate).explains(-walk.u[None])[0]
    ):
        search = search._replace(walks=(*search.walks, BoundaryWalk.at(-walk.u, Move.MIRROR)))
    if is_news and len(switches(walk, _terrain(search, settings))):
        search = search._replace(walks=(*search.walks, BoundaryWalk.at(walk.u, Move.SWITCH)))
    if settings.proposal is not None:
        is_news = is_news and bool(is_uncovered(settings.proposal, walk.u[None], settings.log_probability)[0])
    if not is_news or (log_mass := log_masses(walk.u[None])[0]) < settings.log_probability + MATTERS:
        return search
    search = search.with_fronts(walk.u[None][: walk.cloud is None and search.planar_finds < FRONTS])
    search = search._replace(
        found=np.vstack([search.found, walk.u]), planar_finds=search.planar_finds + (walk.cloud is None)
    )
    search = search._replace(log_found=float(np.logaddexp(search.log_found, log_mass)))
    return search.restarted() if search.log_found > settings.log_probability + NEWS else search


def _admitted(failing: Array, known: KnownRegions) -> tuple[BoundaryWalk, ...]:
    """The nearest go first, since their walks are the shortest."""
    failing = failing[~known.explains(failing)] if len(failing) else failing
    failing = failing[np.argsort(squared_norms(failing), kind="stable")]
    return tuple(
        BoundaryWalk.at(u, Move.RETREAT if near else Move.INWARD) for u, near in zip(failing, known.is_near(failing))
    )


def box_width(search: RegionSearch, settings: SearchSettings) -> float:
    """The half-width of the box that the next probes fill."""
    if search.width < math.inf:
        return search.width
    return min(half_width(index_of(settings.log_probability)), search.bound(settings.log_probability))


def _terrain(search: RegionSearch, settings: SearchSettings) -> Terrain:
    known = KnownRegions(search.tangent_planes, settings.surrogate)
    return Terrain(known, settings.steps, search.span, index_of(settings.log_probability), settings.has_gradient)
