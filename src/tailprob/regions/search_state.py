"""The settings and the state of the search for failure regions. `region_search` has the steps that advance it.

A probe is a distant point of standard normal space where no failure is known. A walk follows a failing probe to its
region's design point, which is the nearest point of that region. A "find" is a new region that matters. A "refusal" is
a call that gave no number. Arrays of points have the shape (n, dim), and distances are in standard deviations.

Probes fill a box about the origin. The "count" is the number of safe probes since it last started, which it does again
after finds. A failure is "explained" if a known tangent plane or a surrogate accounts for it. `log_probability` is a
guess at the log failure probability.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, extended_basis, floats, squared_norms
from tailprob.proposals.base import Proposal
from tailprob.proposals.gaussian import Gaussian
from tailprob.regions.coverage import reach_for
from tailprob.regions.known import Boundary, KnownRegions, TangentPlanes
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import CLOSE, FRONT_PROBES, FRONTS
from tailprob.regions.walk import BoundaryWalk, Move

# A region gets at most this many calls in front of it for each direction along its boundary.
_FRONT_PROBES_PER_DIRECTION = 5


class SearchSettings(NamedTuple):
    """What a search is told: when it is complete, and what is known of failure without it.

    Attributes
    ----------
    probes
        The number of safe probes in a row that complete the search.
    log_probability
        A guess at the log failure probability, which sets the size of the box and which regions matter.
    steps
        The steps of the discrete inputs.
    has_gradient
        Whether the model gives its own gradient.
    surrogate
        A surrogate whose predicted failures count as known.
    proposal
        An importance density. A region that it covers is no find.
    probe_frame
        Where evidence narrows the inputs, a Gaussian in whose whitened coordinates the box of probes is laid.
    clearance
        How far the probes keep from the surrogate's boundary, where other calls have checked that boundary.
    """

    probes: int
    log_probability: float
    steps: Steps
    has_gradient: bool
    surrogate: Boundary | None = None
    proposal: Proposal | None = None
    probe_frame: Gaussian | None = None
    clearance: float = 0.0


class RegionSearch(NamedTuple):
    """The state of a search between two rounds.

    Attributes
    ----------
    tangent_planes
        The planes of all the regions that walks have reached.
    normals
        The unit directions of all the gradients so far, one a row.
    span
        Orthonormal columns that span those directions, with shape (dim, directions).
    lost
        The failures that led to no region.
    fronts
        Design points, repeated once for each call that is still due in front of their boundary.
    trials
        Points at which failure is suspected, and a call is still due.
    found
        The design point of each find.
    walks
        The walks that are under way, or waiting for their turn.
    clear
        The number of safe probes since the count last started.
    box
        The half-width of the box that the reliability index called for when the count started.
    width
        The half-width that the probes have, after any narrowing. It is infinite until the count has a probe.
    density
        The share of the next probes' coordinates that go far out. The others are standard normal.
    far_share
        That share as the latest probes show it.
    limit
        The least half-width of a box that holds a refusal.
    log_found
        The log probability of the finds since the count last started.
    probes
        The number of probes in all.
    followed
        The number of failures that started a walk.
    planar_finds
        The number of finds that slopes led to, and not signs alone.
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
        """Build the state of a search in `dim` dimensions that knows nothing yet."""
        empty = np.zeros((0, dim))
        return cls(
            TangentPlanes.of(empty), normals=empty, span=empty.T, lost=empty, fronts=empty, trials=empty, found=empty
        )

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return len(self.span)

    @property
    def finds(self) -> int:
        """The number of regions that were found and mattered."""
        return len(self.found)

    @property
    def has_leads(self) -> bool:
        """Whether any call is due, apart from the probes."""
        return bool(self.walks) or len(self.fronts) + len(self.trials) > 0

    def is_complete(self, settings: SearchSettings) -> bool:
        """Return whether the count of safe probes is full, and no other call is due."""
        return not self.has_leads and self.clear >= settings.probes

    def with_trials(self, u: Array) -> "RegionSearch":
        """Return the search with a call due at each of these points, where failure is suspected and none is known."""
        return self._replace(trials=np.vstack([self.trials, u]))

    def restarted(self) -> "RegionSearch":
        """Return the search with its count of safe probes started again, in a fresh box."""
        return self._replace(clear=0, width=math.inf, density=1.0, log_found=-math.inf)

    def with_fronts(self, design_points: Array) -> "RegionSearch":
        """Return the search with calls due just in front of the boundary about these design points.

        The points are added to `fronts` in turn, until there are as many calls as at most `FRONTS` regions get. Each
        region gets `FRONT_PROBES`, or fewer among very few inputs, and none with one input.
        """
        calls_per_region = min(FRONT_PROBES, _FRONT_PROBES_PER_DIRECTION * (self.dim - 1))
        count = calls_per_region * min(len(design_points), FRONTS)
        return self._replace(fronts=np.vstack([self.fronts, np.resize(design_points, (count, self.dim))]))

    def with_normals(self, normals: Array) -> "RegionSearch":
        """Return the search with the directions of more gradients, which are unit rows."""
        return self._replace(normals=np.vstack([self.normals, normals]), span=extended_basis(self.span, normals))

    def reviewed(self, known_regions: KnownRegions, unbegun: tuple[Move, ...] = (Move.INWARD,)) -> "RegionSearch":
        """Return the search without the walks that have not set out, and whose failures `known_regions` explains.

        A walk has not set out if its next move is one of `unbegun`. INWARD, along the line to the origin, is the usual
        first move.
        """
        places = floats([walk.u for walk in self.walks]).reshape(-1, self.dim)
        kept = [
            walk
            for walk, is_explained in zip(self.walks, known_regions.explains(places))
            if not (is_explained and walk.move in unbegun)
        ]
        return self._replace(walks=tuple(kept))

    def with_refusals(self, u: Array) -> "RegionSearch":
        """Return the search with its `limit` lowered, if a smaller box holds one of the refused points `u`."""
        half_widths = np.abs(u).max(axis=1, initial=0)
        return self._replace(limit=min(self.limit, float(half_widths.min(initial=math.inf))))

    def bound(self, log_probability: float) -> float:
        """Return the largest half-width that the box of probes may have.

        That is a little under the least half-width at which the model refused a point, but never less than the distance
        out to which a region can matter.
        """
        return max(self.limit - 2 * CLOSE, reach_for(log_probability))

    def with_suspects(self, failing: Array, surrogate: Boundary | None) -> "RegionSearch":
        """Return the search with a walk from each `failing` point that neither a plane nor the `surrogate` explains.

        `failing` has the shape (n, dim). A walk starts on the line to the origin (INWARD). Near a boundary that is only
        fitted, it first tests whether that boundary's error is the cause (RETREAT). `followed` counts the new walks.
        """
        known_regions = KnownRegions(self.tangent_planes, surrogate)
        if len(failing):
            failing = failing[~known_regions.explains(failing)]
        # The nearest go first, since their walks are the shortest.
        failing = failing[np.argsort(squared_norms(failing), kind="stable")]
        new_walks = tuple(
            BoundaryWalk.at(u, Move.RETREAT if is_near else Move.INWARD)
            for u, is_near in zip(failing, known_regions.is_near(failing))
        )
        return self._replace(walks=self.walks + new_walks, followed=self.followed + len(new_walks))
