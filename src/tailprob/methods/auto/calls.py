"""What is asked of the model, what it answers, and the table of calls that a surrogate learns from."""

import enum
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.models import store_format
from tailprob.problems.budget import HUGE
from tailprob.problems.system import System


class Role(enum.IntEnum):
    """Why a call was made. The numbers are stored, so they never change."""

    PLAIN = 0  # a sample of the inputs, before the estimate
    TRAINING = 1
    DIFFERENCE = 2
    PROBE = store_format.PROBE
    WALK = 4
    PILOT = 5  # a weighted sample that shapes the proposal, and has no share in the estimate
    SAMPLE = 6
    STORED = 7  # by another run
    OWN = 8  # by the user
    REPEAT = 9  # one of the user's own runs, made again to see whether it is this model's
    SIZE = 10  # on the surrogate's boundary, to read its error
    DEPTH = 11  # likewise, inside its failure region


class Batch(NamedTuple):
    """One round of points. A sample has its log weight, and a walk's point has its owner and its move.

    The model's own gradient is wanted where `is_sloped`.
    """

    u: Array
    roles: Indices
    log_weights: Array
    owners: Indices
    moves: Indices
    is_sloped: Mask

    @classmethod
    def of(cls, u: Array, role: Role, log_weights: Array | None = None) -> "Batch":
        weights = np.full(len(u), 0.0 if role is Role.PLAIN else np.nan) if log_weights is None else log_weights
        nobody = np.full(len(u), -1)
        return cls(u, np.full(len(u), role, np.intp), weights, nobody, nobody, np.zeros(len(u), bool))

    def joined(self, other: "Batch") -> "Batch":
        return Batch._make(map(np.concatenate, zip(self, other)))


class Answer(NamedTuple):
    """`margins` are less the threshold, and NaN where a call gave no number. There `g` is infinite.

    Such a call `is_refused` unless it counts as a failure. `cost` includes the calls of checks and of second tries.
    """

    margins: Array
    g: Array
    is_refused: Mask
    gradients: Array
    system: System | None
    cost: int


class Calls(NamedTuple):
    """It only grows. Differences and most samples would teach a surrogate nothing more, so they are left out."""

    u: Array
    margins: Array
    g: Array
    roles: Indices
    system: System | None = None

    @classmethod
    def none(cls, dim: int) -> "Calls":
        return cls(np.zeros((0, dim)), np.zeros((0, 1)), np.zeros(0), np.zeros(0, np.intp))

    @property
    def size(self) -> int:
        return len(self.g)

    @property
    def in_focus(self) -> Mask:
        """Those that lie where the inputs have weight, so that a surrogate is judged by them."""
        return np.asarray((self.roles != Role.PROBE) & (self.roles != Role.WALK))

    def with_rows(self, batch: Batch, answer: Answer, rows: Mask | Indices | slice = slice(None)) -> "Calls":
        """A call that was refused is left out, and so is a distant crash: neither says anything of the margins."""
        rows = np.arange(len(batch.u))[rows]
        is_distant = np.isin(batch.roles[rows], (Role.PROBE, Role.WALK))
        rows = rows[~answer.is_refused[rows] & ~(is_distant & np.isinf(answer.g[rows]))]
        earlier = np.broadcast_to(self.margins, (self.size, answer.margins.shape[1]))  # NaN, until a call has worked
        return Calls(
            np.vstack([self.u, batch.u[rows]]),
            np.vstack([earlier, answer.margins[rows]]),
            np.append(self.g, answer.g[rows]),
            np.append(self.roles, batch.roles[rows]),
            answer.system,
        )

    def among(self, rows: Mask) -> "Calls":
        return Calls(self.u[rows], self.margins[rows], self.g[rows], self.roles[rows], self.system)

    def values(self, rows: Indices, columns: Indices) -> Array:
        """The margins to learn. A call without a number has a side but no size, so it gets a typical one."""
        values = self.margins[np.ix_(rows, columns)]
        if (is_known := np.abs(values) < HUGE / 2).all():
            return floats(values)
        sizes = np.nanmedian(np.where(is_known, np.abs(values), np.where(is_known.any(axis=0), np.nan, 1)), axis=0)
        side = np.where(values > 0, 1.0, -1.0)
        return floats(np.where(is_known, values, side * np.where(sizes > 0, sizes, 1)))


class Unstated(int):
    """A default, which an offline model's store overrules with the value that it last ran with."""


USUAL_BATCH = Unstated(16)
