"""The steps of the search for failure regions: `ask_search` gives a round's points, and `tell_search` takes in g there.

Probes are distant points of standard normal space where no failure is known. A walk follows each probe that fails
(g <= 0) to its region's design point. A new region that matters is a "find", and finds start the count of safe probes
again. The search is complete when that count is full and no walk is under way. So it is a test that can be stated: n
safe probes all miss a region that each hits with the chance h only with the chance (1 - h)^n.

`search` is the search's state, in which `clear` is that count. Its `settings` hold the number of safe probes that
completes it, and what is known of failure beforehand. A walk's `context` is the part of both that walks need. A design
point is a region's nearest point to the origin. Probes fill a box about the origin. "Fronts" are calls just on the safe
side of a known boundary, and "trials" are points where failure is suspected. A failure is "explained" if a known
tangent plane or a surrogate accounts for it. A point's "owner" is the number of the walk that asked for it, or else its
kind. `LINE` is the number of points that a walk tries on a line.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, Rng, squared_norms
from tailprob.proposals.framed import whitened
from tailprob.regions.box import draw_probes, far_share, front_probes, half_width, is_thinnest
from tailprob.regions.coverage import index_of, is_uncovered, log_masses
from tailprob.regions.known import KnownRegions
from tailprob.regions.search_state import RegionSearch, SearchSettings
from tailprob.regions.tuning import FRONTS, LINE, LOG_LEAST_REGION_SHARE, LOG_RESTART_SHARE, NARROWING, SPARE_PROBES
from tailprob.regions.walk import BoundaryWalk, Move, WalkContext
from tailprob.regions.walks import ask_walk, switches, tell_walk

__all__ = [
    "FILLER",
    "FRONT",
    "PROBE",
    "RegionSearch",
    "SearchBatch",
    "SearchSettings",
    "adopted",
    "ask_search",
    "box_width",
    "moves_of",
    "tell_search",
    "with_probes",
]

# A point that belongs to no walk has one of these as its owner.
PROBE = -1  # a probe
FILLER = -2  # a point that only keeps a worker busy
FRONT = -3  # a point in front of a known boundary, or one where failure is suspected

# These moves take few calls, so they never wait for their turn.
_CHEAP_MOVES = (Move.RETREAT, Move.MIRROR, Move.SWITCH)


class SearchBatch(NamedTuple):
    """The points of one round of the search.

    Attributes
    ----------
    u
        The points, with shape (n, dim).
    owners
        For each point, the number of its walk, or else PROBE, FILLER or FRONT.
    is_sloped
        Whether the model's own gradient is wanted at each point.
    """

    u: Array
    owners: Indices
    is_sloped: Mask


def ask_search(
    search: RegionSearch, settings: SearchSettings, rng: Rng, least: int, most: int, *, fills: bool = True
) -> SearchBatch:
    """Return the next round, with between `least` and `most` points, or with none if the next step does not fit.

    Parameters
    ----------
    search, settings
        The search's state, which is not changed, and its settings.
    rng
        The source of randomness.
    least
        The number of calls that the workers can make at once.
    most
        The most calls that the round may have.
    fills
        Whether to reach `least` with calls that only keep a worker busy. Otherwise there may be fewer points.

    Returns
    -------
    SearchBatch
        The walks' points, then any fronts and trials, and then probes or fillers. It goes to `tell_search` with its
        margins.
    """
    context = _walk_context(search, settings)
    width = box_width(search, settings)
    probes_owed = settings.probes - search.clear
    points_by_owner = _walk_points(search, context, rng, least, most, probes_owed)
    count = sum(len(points) for points in points_by_owner.values())

    fronts_due = len(search.fronts) + len(search.trials)
    if 0 < fronts_due <= most - count:
        fronts = front_probes(rng, search.fronts, width, context.known_regions)
        points_by_owner[FRONT] = np.vstack([fronts, search.trials])
        count += fronts_due
    needs_more_than_probes = bool(search.walks) or probes_owed <= 0
    if most <= 0 or (needs_more_than_probes and not points_by_owner):
        return SearchBatch(u=search.normals[:0], owners=np.zeros(0, np.intp), is_sloped=np.zeros(0, bool))

    idle_workers = least - count if fills else min(least - count, probes_owed)
    extra_count = min(max(_probes_wanted(search, settings, least), idle_workers), most - count)
    if extra_count > 0:
        if probes_owed > 0 or not search.walks:
            points_by_owner[PROBE] = draw_probes(
                rng, extra_count, width, search.density, context.known_regions, settings.probe_frame, settings.clearance
            )
        else:
            u = search.walks[0].u
            farthest = np.abs(u).max()
            points_by_owner[FILLER] = np.clip(u + rng.standard_normal((extra_count, len(u))), -farthest, farthest)
    return _batch_of(points_by_owner, search, settings)


def _walk_points(
    search: RegionSearch, context: WalkContext, rng: Rng, least: int, most: int, probes_owed: int
) -> dict[int, Array]:
    """Return the points of the walks that go in a round of `least` to `most` calls, by each walk's number.

    `probes_owed` is the number of safe probes that the count still lacks.
    """
    # A find explains many failures at once, so only a few walks go at a time: more, where finds have been many.
    turns_left = max(1, least // (2 * LINE), search.finds // LINE)
    # A retreat is a test of two calls, of whether a failure is only the error of a fitted boundary.
    room_per_walk = least // max(sum(walk.move is not Move.RETREAT for walk in search.walks), 1)
    points_by_walk = {}
    count = 0
    for number, walk in enumerate(search.walks):
        if walk.move not in _CHEAP_MOVES:
            turns_left -= 1
            has_idle_workers = count < least and probes_owed <= 0
            if turns_left < 0 and not has_idle_workers:
                continue
        points = ask_walk(walk, context, rng, room_per_walk)
        if count + len(points) <= most:
            points_by_walk[number] = points
            count += len(points)
    return points_by_walk


def _probes_wanted(search: RegionSearch, settings: SearchSettings, least: int) -> int:
    """Return how many probes are worth calling in the next round, which has at least `least` calls."""
    probes_owed = settings.probes - search.clear
    if least > settings.probes / 3 and all(walk.move is Move.RETREAT for walk in search.walks):
        # Many workers have calls to spare, and get all the probes at once.
        return math.ceil(SPARE_PROBES * probes_owed)
    if search.walks:
        return 0
    if search.clear:
        return probes_owed
    # The first third shows most finds and refusals, either of which would waste the rest.
    return math.ceil(probes_owed / 3)


def _batch_of(points_by_owner: dict[int, Array], search: RegionSearch, settings: SearchSettings) -> SearchBatch:
    """Return the arrays in `points_by_owner`, each with a row for a point, as one batch.

    If the model has a gradient of its own, that is asked for at the first point of each walk whose move is SLOPE.
    """
    owners = np.repeat(list(points_by_owner), [len(points) for points in points_by_owner.values()])
    taking_slopes = [owner for owner in points_by_owner if owner >= 0 and search.walks[owner].move is Move.SLOPE]
    # No owner has the number len(walks), so the first point of all differs from it too.
    is_first_of_owner = np.diff(owners, prepend=len(search.walks)) != 0
    is_sloped = is_first_of_owner & np.isin(owners, taking_slopes) & settings.has_gradient
    return SearchBatch(np.vstack(list(points_by_owner.values())), owners, is_sloped)


def moves_of(search: RegionSearch, owners: Indices) -> Indices:
    """Return the place in `Move` of the next move of each owner's walk, or -1 where there is no such walk.

    `owners` is that field of a batch, so the result has an entry for each point.
    """
    all_moves = list(Move)
    move_numbers = np.array([*(all_moves.index(walk.move) for walk in search.walks), -1])
    is_walk = (owners >= 0) & (owners < len(search.walks))
    return move_numbers[np.where(is_walk, owners, -1)]


def adopted(search: RegionSearch, batch: SearchBatch, moves: Indices) -> SearchBatch:
    """Return a batch that was recalled from a store, with the points that fit no walk of this search as fillers.

    `moves` is what `moves_of` gave when the batch was made. A replay on another processor may have other walks.
    """
    is_foreign = moves != moves_of(search, batch.owners)
    for number, walk in enumerate(search.walks):
        is_of_walk = batch.owners == number
        takes_gradient = walk.move in (Move.SLOPE, Move.FULL_SLOPE)
        if takes_gradient and is_of_walk.any() and not np.allclose(batch.u[is_of_walk][0], walk.u):
            is_foreign |= is_of_walk
    return batch._replace(owners=np.where(is_foreign, FILLER, batch.owners))


def tell_search(
    search: RegionSearch, settings: SearchSettings, batch: SearchBatch, g: Array, is_refused: Mask, gradients: Array
) -> RegionSearch:
    """Return the search after the points of a `batch` gave the margins `g`.

    Parameters
    ----------
    search, settings
        The state and the settings that `ask_search` was given.
    batch
        What it returned.
    g
        The margin at each point of the batch.
    is_refused
        Whether each call gave no number, where that does not count as a failure.
    gradients
        The model's own gradient by u, with a row for each point of the batch that `is_sloped`.

    Returns
    -------
    RegionSearch
        The search with its walks moved on, its safe probes counted, a new walk from each unexplained failure, and the
        planes and finds of the walks that have ended.
    """
    context = _walk_context(search, settings)
    walks = list(search.walks)
    gradient_by_walk = dict(zip(batch.owners[batch.is_sloped].tolist(), gradients))
    for number in np.unique(batch.owners[batch.owners >= 0]).tolist():
        rows = batch.owners == number
        planes_before = len(walks[number].normals)
        walks[number] = tell_walk(walks[number], context, batch.u[rows], g[rows], gradient_by_walk.get(number))
        search = search.with_normals(walks[number].normals[planes_before:])
    search = search._replace(walks=tuple(walk for walk in walks if not walk.has_ended))

    is_probe = batch.owners == PROBE
    if is_probe.any():
        search = with_probes(search, settings, batch.u[is_probe], g[is_probe], is_refused[is_probe])

    is_front = batch.owners == FRONT
    if is_front.any():
        failing = batch.u[is_front & (g <= 0) & ~is_refused]
        # This near, a failure that the surrogate had ruled out is no error of distance, so one is walked from at once.
        was_ruled_out = context.known_regions.is_sure(failing)
        is_first_ruled_out = was_ruled_out & (np.cumsum(was_ruled_out) == 1)
        search = search._replace(fronts=search.fronts[:0], trials=search.trials[:0])
        search = search.with_suspects(failing[is_first_ruled_out], None)
        search = search.with_suspects(failing[~is_first_ruled_out], settings.surrogate)

    for walk in walks:
        if walk.has_ended:
            search = _with_ended_walk(search, settings, walk)
    return search


def with_probes(search: RegionSearch, settings: SearchSettings, u: Array, g: Array, is_refused: Mask) -> RegionSearch:
    """Return the search with the safe probes among `u` counted, and a walk from each unexplained failure.

    `g` has the probes' margins. One `is_refused` if its call gave no number and that does not count as a failure.

    If many probes were refused or failed, the next ones are kept closer in: the box is narrowed, or fewer of their
    coordinates go far out.
    """
    width = box_width(search, settings)
    box = search.box if search.width < math.inf else half_width(index_of(settings.log_probability))
    failing = u[(g <= 0) & ~is_refused]
    search = search.with_refusals(u[is_refused])
    # This half-width keeps the box short of all refusals, as far as it still reaches the regions that matter.
    bound = search.bound(settings.log_probability)
    is_mostly_refused = is_refused.sum() > (len(g) + 2) / 2
    is_mostly_failing = (g <= 0).sum() > NARROWING * len(g) + 3
    if is_refused.any() and width > bound:
        # Refusals past the reach of the regions that matter cannot matter, so the box shrinks.
        width = bound
    elif is_mostly_refused or is_mostly_failing:
        # The density is the share of a probe's coordinates that go far out.
        search = search._replace(density=NARROWING**2 * search.density)
    else:
        # Refusals within that reach may matter, and the nearest is traced as a failure would be.
        refused = u[(g <= 0) & is_refused]
        failing = np.vstack([failing, refused[np.argsort(squared_norms(refused))[:1]]])

    # Among the thinnest probes every one counts, so that the search has an end.
    safe_count = len(g) if is_thinnest(search.density, u.shape[1]) else int(((g > 0) & ~is_refused).sum())
    in_box_coordinates = u if settings.probe_frame is None else whitened(settings.probe_frame, u)
    search = search._replace(
        probes=search.probes + len(g),
        clear=search.clear + safe_count,
        width=width,
        box=box,
        far_share=far_share(in_box_coordinates, width),
    )
    return search.with_suspects(failing, settings.surrogate)


def _with_ended_walk(search: RegionSearch, settings: SearchSettings, walk: BoundaryWalk) -> RegionSearch:
    """Return the search with what an ended walk has shown: a lost failure, more tangent planes, or a new region."""
    if walk.move is Move.LOST:
        return search._replace(lost=np.vstack([search.lost, walk.u]))
    new_planes = walk.tangent_planes(_walk_context(search, settings))
    if not len(new_planes.design_points):
        return search
    is_new_region = walk.move is Move.ARRIVED and not KnownRegions(search.tangent_planes).explains(walk.u[None])[0]

    # The review drops the waiting walks whose failures the new planes explain.
    newly_known = KnownRegions(new_planes)
    search = search._replace(tangent_planes=search.tangent_planes.joined(new_planes)).reviewed(newly_known)
    if new_planes.is_loose.any():
        # A loose plane was placed by the signs of g alone. Its uncertain tilt may explain the failures near it whose
        # walks have not set out (INWARD), which a retreat tests in two calls.
        walks = []
        for other in search.walks:
            may_be_explained = other.move is Move.INWARD and newly_known.is_near(other.u[None])[0]
            walks.append(BoundaryWalk.at(other.u, Move.RETREAT) if may_be_explained else other)
        search = search._replace(walks=tuple(walks))
    return _with_new_region(search, settings, walk) if is_new_region else search


def _with_new_region(search: RegionSearch, settings: SearchSettings, walk: BoundaryWalk) -> RegionSearch:
    """Return the search after a `walk` has ended at the design point of a new region.

    Walks may be added that test the opposite point, and other states of the discrete inputs. The region is recorded as
    a find unless the proposal covers it or its probability is negligible.
    """
    context = _walk_context(search, settings)
    design_point = walk.u
    if len(walk.normals) and not context.known_regions.explains(-design_point[None])[0]:
        search = search._replace(walks=(*search.walks, BoundaryWalk.at(-design_point, Move.MIRROR)))
    if len(switches(walk, context)):
        search = search._replace(walks=(*search.walks, BoundaryWalk.at(design_point, Move.SWITCH)))

    proposal = settings.proposal
    if proposal is not None and not is_uncovered(proposal, design_point[None], settings.log_probability)[0]:
        return search
    log_mass = log_masses(design_point[None])[0]
    if log_mass < settings.log_probability + LOG_LEAST_REGION_SHARE:
        return search

    # A walk without a cloud of random points got there by gradients alone.
    is_planar = walk.cloud is None
    if is_planar:
        # Only the first few regions get calls in front of them, which bounds the cost.
        if search.planar_finds < FRONTS:
            search = search.with_fronts(design_point[None])
        search = search._replace(planar_finds=search.planar_finds + 1)
    log_found = float(np.logaddexp(search.log_found, log_mass))
    search = search._replace(found=np.vstack([search.found, design_point]), log_found=log_found)
    # The count starts again once the finds add up to the share exp(LOG_RESTART_SHARE) of the failure probability.
    return search.restarted() if log_found > settings.log_probability + LOG_RESTART_SHARE else search


def box_width(search: RegionSearch, settings: SearchSettings) -> float:
    """Return the half-width of the box that the next probes fill, in standard deviations.

    It is fixed once the count has a probe. Until then it follows from the reliability index, and from where the model
    has refused points.
    """
    if search.width < math.inf:
        return search.width
    return min(half_width(index_of(settings.log_probability)), search.bound(settings.log_probability))


def _walk_context(search: RegionSearch, settings: SearchSettings) -> WalkContext:
    """Return what the walks need to know of the search and its settings."""
    known_regions = KnownRegions(search.tangent_planes, settings.surrogate)
    beta = index_of(settings.log_probability)
    return WalkContext(known_regions, settings.steps, search.span, beta, settings.has_gradient)
