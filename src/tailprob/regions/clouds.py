"""Finding a failure region's nearest point by signs alone, since no slope leads there at jumps, plateaus and crashes.

A cloud of unit Gaussian points in standard normal space is pulled towards the origin, and moves to the mean of those
that fail. What does not matter to failure fades from its centre, down to a noise that a larger cloud makes smaller.

Throughout, `index` is the reliability index of the problem, which sets how far out failures lie.

`HIT_RATE` is the share of a cloud's points that should fail, and a "hit" is a point that does. `LINE` is the search's
usual number of points in a small round, and sets the cloud's size. A "stall" is a round without progress.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, floats, norm
from tailprob.proposals.denoised import denoised_mean
from tailprob.regions.tuning import HIT_RATE, LINE

# A cloud is pulled in by up to this many times the usual amount, where more of it fails than was aimed for.
_STRONGEST_PULL = 1.5

# A move that gains less than this share of the usual pull is a stall. A larger share grows the cloud sooner.
_LEAST_PROGRESS = 0.075


class Cloud(NamedTuple):
    """The state of a cloud of points between two rounds.

    Attributes
    ----------
    centre
        Where the failures are thought to lie, with shape (dim,).
    axes
        Orthonormal columns that span the cloud, or None if it fills the whole space.
    held
        A unit direction along which the cloud neither moves nor spreads, since a known plane bounds the region there.
    stalls
        The number of rounds in which it got no nearer to the origin.
    rate
        A running mean of the share of its points that fail.
    """

    centre: Array
    axes: Array | None
    held: Array | None = None
    stalls: int = 0
    rate: float = HIT_RATE / 2

    @property
    def dim(self) -> int:
        """The number of directions that the cloud spans."""
        return len(self.centre) if self.axes is None else int(self.axes.shape[1])

    @property
    def size(self) -> int:
        """The number of points in a round. It doubles with each stall, since noise then holds the cloud back."""
        return int((2 * LINE + self.dim // 2) * 2**self.stalls)

    def is_settled(self, index: float) -> bool:
        """Return whether the noise in the centre is down to about 1, or too small to hide a region that matters."""
        squared_noise = self.dim / (HIT_RATE * self.size) * (index + 2)
        is_surely_far = self.stalls > 1 and norm(self.pulled_centre(index)) ** 2 - squared_noise > (index + 1.5) ** 2
        return is_surely_far or self.size > LINE * (self.dim + 4)

    def pulled_centre(self, index: float) -> Array:
        """Return the mean of the next points.

        Keeping only the failures moves a cloud out by about one standard deviation, so it is pulled in by as much.
        """
        pull = min(self.rate / HIT_RATE, _STRONGEST_PULL) / (index + 2)
        return floats(self.centre - pull * self._free_part(self.centre))

    def points(self, rng: Rng, index: float) -> Array:
        """Draw the points of the next round in standard normal space, one a row."""
        noise = rng.standard_normal((self.size, self.dim))
        if self.axes is not None:
            noise = noise @ self.axes.T
        return floats(self.pulled_centre(index) + self._free_part(noise))

    def moved(self, points: Array, fails: Mask, index: float) -> "Cloud":
        """Return the cloud moved towards the mean of those of its `points` that fail.

        `points` has the shape (n, dim), and `fails` says of each whether it counts as a hit. The cloud's `stalls` and
        `rate` are updated too.
        """
        target = self.centre
        if fails.any():
            # Subtracting the mean of all the points takes out the noise that they have in common.
            target = self.pulled_centre(index) + points[fails].mean(axis=0) - points.mean(axis=0)
        # A few hits would bring more noise than they take away, so they move the cloud by less.
        share_of_way = min(fails.mean() / HIT_RATE * 2, 1)
        centre = self.centre + share_of_way * (target - self.centre)
        distance_to_beat = norm(self._free_part(self.centre)) * (1 - _LEAST_PROGRESS / (index + 2))
        is_stalled = norm(self._free_part(centre)) >= distance_to_beat
        stalls = self.stalls + 1 if is_stalled else self.stalls
        rate = (self.rate + 2 * float(fails.mean())) / 3
        return Cloud(centre, self.axes, self.held, stalls, rate)

    def design_point(self, index: float, known_axes: Array) -> Array:
        """Return an estimate of the region's point nearest to the origin.

        `known_axes` has orthonormal columns for the directions that are known to matter. In the other directions, what
        may be only noise is shrunk away, unless the cloud has axes of its own.
        """
        centre = self.pulled_centre(index)
        if self.axes is not None:
            return centre
        effective_size = max(self.rate * self.size / (index + 2), 1)
        return denoised_mean(centre[None], np.ones(1), effective_size, known_axes)

    def _free_part(self, u: Array) -> Array:
        """Return one vector or several without their parts along the held direction."""
        if self.held is None:
            return u
        return floats(u - (u @ self.held)[..., None] * self.held)
