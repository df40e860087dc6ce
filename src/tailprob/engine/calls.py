"""What the engine asks of the model, what the model replies, and the table of calls that surrogates learn from."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.models.storage import store_format
from tailprob.problems.counting.budget import HUGE

NO_SETTING = -1  # of an integral without a margin, whose points are called for the evidence alone


class Role(enum.IntEnum):
    """Why a call was made. The numbers are stored, so they never change."""

    PLAIN = 0  # a sample of the inputs, before the estimate
    TRAINING = 1
    DIFFERENCE = 2  # for a gradient
    PROBE = store_format.PROBE
    WALK = 4
    PILOT = 5  # a weighted sample that shapes the importance density, and has no share in the estimate
    SAMPLE = 6
    STORED = 7  # made by another run
    OWN = 8  # made by the user
    REPEAT = 9  # one of the user's own runs, made again to see whether it is this model's
    BOUNDARY = 10  # on the surrogate's boundary, for its residual
    INTERIOR = 11  # likewise, inside its failure region
    COURSE = 12  # one point at every setting, which shows how the model changes between them


def is_exploring(roles: Indices) -> Mask:
    """Whether each call explores the model, and so may lie where the inputs have no weight."""
    return np.asarray((roles == Role.PROBE) | (roles == Role.WALK) | (roles == Role.COURSE))


class Query(NamedTuple):
    """The points `u` that one integral asks for in one round.

    A sample has its `log_weights`: the inputs' density over the one that it was drawn from. A point of the search has
    the number of its walk in `walks`, and that walk's move in `moves`.
    """

    u: Array
    roles: Indices
    log_weights: Array
    walks: Indices
    moves: Indices
    wants_gradient: Mask

    @classmethod
    def of(cls, u: Array, role: Role, log_weights: Array | None = None) -> "Query":
        if log_weights is None:
            log_weights = np.full(len(u), 0.0 if role is Role.PLAIN else np.nan)
        no_walk = np.full(len(u), -1)
        return cls(u, np.full(len(u), role, np.intp), log_weights, no_walk, no_walk, np.zeros(len(u), bool))

    def joined(self, other: "Query") -> "Query":
        return Query._make(map(np.concatenate, zip(self, other)))

    def among(self, rows: Mask | slice) -> "Query":
        return Query._make(column[rows] for column in self)


class EarlierSteps(NamedTuple):
    """Calls at the steps before an integral's own, in a service life.

    Each belongs to a row of the query, and to the integral of the earlier step. It was made with the given chance, at
    the point `u`, which differs from the row's in the renewed inputs. One that `can_wait` is made only
    if none of its row's other calls fails. `g` is its margin, and NaN if it has not been made.
    """

    rows: Indices
    integrals: Indices
    u: Array
    chances: Array
    can_wait: Mask
    g: Array

    def among(self, calls: Mask) -> "EarlierSteps":
        return EarlierSteps._make(column[calls] for column in self)


class Reply(NamedTuple):
    """The model's reply to a query, which took `cost` calls with their checks and second tries.

    `margins` has the shape (points, elements), and is NaN where a call gave no number. There the system's margin `g`
    is infinite, and the call `is_refused` unless it counts as a failure. `gradients` has a row for each point that
    wanted one. `log_likelihood` is that of the evidence, 0 without any, and NaN where the search did not pay for it.
    `evidence_outputs` has the outputs behind it, for each of the evidence's calls.
    """

    setting: int
    outputs: Array
    margins: Array
    g: Array
    is_refused: Mask
    gradients: Array
    log_likelihood: Array
    evidence_outputs: tuple[Array, ...] = ()
    earlier_steps: EarlierSteps | None = None
    cost: int = 0

    def survival(self) -> Array:
        """An unbiased estimate, for each point, of whether it survived the earlier steps.

        A failure at a step that was called only by chance stands for those that were not, so it can be negative.
        """
        factors, earlier = np.ones(len(self.g)), self.earlier_steps
        if earlier is not None:
            failed = earlier.g <= 0
            np.multiply.at(factors, earlier.rows[failed], 1 - 1 / earlier.chances[failed])
        return factors


class Calls(NamedTuple):
    """The table of calls. Differences and most samples would teach a surrogate nothing more, so they are left out.

    It holds the raw `outputs` at each of the `settings`, and the `margins` and `g` of the integral that asked for them.
    `rounds` says when each was made.
    """

    u: Array
    settings: Indices
    outputs: Array
    margins: Array
    g: Array
    log_likelihood: Array
    roles: Indices
    rounds: Indices

    @classmethod
    def none(cls, dim: int) -> "Calls":
        numbers, labels = np.zeros(0), np.zeros(0, np.intp)
        return cls(np.zeros((0, dim)), labels, np.zeros((0, 0)), np.zeros((0, 1)), numbers, numbers, labels, labels)

    @classmethod
    def of_outputs(cls, u: Array, setting: int, outputs: Array, role: Role, round_number: int = -1) -> "Calls":
        """Calls that no integral has read margins from. Those of other runs have the round -1."""
        unknown, labels = np.full(len(u), np.nan), np.ones(len(u), np.intp)
        return cls(
            u, setting * labels, outputs, unknown[:, None], unknown, unknown, role * labels, round_number * labels
        )

    @classmethod
    def joined(cls, parts: Sequence["Calls"]) -> "Calls":
        """Until a call has worked, the number of outputs is not known, so such rows are widened with NaN."""
        outputs = max(part.outputs.shape[1] for part in parts)
        elements = max(part.margins.shape[1] for part in parts)
        widened = [
            part._replace(outputs=_widened(part.outputs, outputs), margins=_widened(part.margins, elements))
            for part in parts
        ]
        return cls._make(map(np.concatenate, zip(*widened)))

    @property
    def size(self) -> int:
        return len(self.g)

    @property
    def in_focus(self) -> Mask:
        """The calls that lie where the inputs have weight, so that a surrogate is judged by them."""
        return ~is_exploring(self.roles)

    def with_rows(
        self, query: Query, reply: Reply, round_number: int, rows: Mask | Indices | slice = slice(None)
    ) -> "Calls":
        """A call that was refused is left out, and so is a distant crash: neither says anything of the margins."""
        rows = np.arange(len(query.u))[rows]
        is_distant_crash = is_exploring(query.roles[rows]) & np.isinf(reply.g[rows])
        rows = rows[~reply.is_refused[rows] & ~is_distant_crash]
        new = Calls(
            query.u[rows],
            np.full(len(rows), reply.setting),
            reply.outputs[rows],
            reply.margins[rows],
            reply.g[rows],
            reply.log_likelihood[rows],
            query.roles[rows],
            np.full(len(rows), round_number),
        )
        return Calls.joined([self, new])

    def has_new_probes(self, seen: int) -> bool:
        """Whether there is a probe after the first `seen` calls."""
        return bool((self.roles[seen:] == Role.PROBE).any())

    def among(self, rows: Mask | Indices) -> "Calls":
        return Calls._make(column[rows] for column in self)


def learnable(margins: Array) -> Array:
    """The margins as a surrogate should learn them.

    One without a number has a side but no size, so it gets a typical one.
    """
    is_known = np.abs(margins) < HUGE / 2
    if is_known.all():
        return floats(margins)
    sizes = np.nanmedian(np.where(is_known, np.abs(margins), np.where(is_known.any(axis=0), np.nan, 1)), axis=0)
    sides = np.where(margins > 0, 1.0, -1.0)
    return floats(np.where(is_known, margins, sides * np.where(sizes > 0, sizes, 1)))


def _widened(values: Array, width: int) -> Array:
    return values if values.shape[1] == width else np.full((len(values), width), np.nan)
