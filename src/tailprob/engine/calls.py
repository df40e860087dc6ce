"""What the engine asks of the model, what the model replies, and the table of calls that surrogates learn from.

u is a point in standard normal space. A margin is a limit state's value, which is <= 0 at failure. A model may have
many margins, called elements, and g is the one margin of the system that they make up. A "setting" is one set of values
of the parameters that the model sees.

An "integral" is one of the probabilities that a run estimates, and a "round" is one batch of calls. A "walk" is a
series of calls from a far-out failure towards its design point. "Evidence" is observed data, whose likelihood weights
the inputs.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.models.storage import store_format
from tailprob.problems.counting.budget import HUGE

# This is the setting of an integral without a margin, whose points are called for the evidence alone.
NO_SETTING = -1


class Role(enum.IntEnum):
    """Why a call was made. The numbers are stored, so they never change."""

    PLAIN = 0  # a sample of the inputs, before the estimate
    TRAINING = 1  # a point chosen to improve the surrogate
    DIFFERENCE = 2  # a point of a finite-difference gradient
    PROBE = store_format.PROBE  # a far-out point that looks for unknown failure regions
    WALK = 4  # a step from a failing probe towards its design point
    PILOT = 5  # a weighted sample that shapes the importance density, and has no share in the estimate
    SAMPLE = 6  # an importance sample of the estimate
    STORED = 7  # made by another run
    OWN = 8  # made by the user
    REPEAT = 9  # one of the user's own runs, made again to see whether it is this model's
    BOUNDARY = 10  # on the surrogate's boundary, for its residual
    INTERIOR = 11  # inside the surrogate's failure region, to check that the model fails there
    PROFILE = 12  # one point at every setting, which shows how the model changes between them


def is_exploring(roles: Indices) -> Mask:
    """Return whether each call explores the model, and so may lie where the inputs have no weight.

    `roles` has the `Role` of each call.
    """
    return np.asarray((roles == Role.PROBE) | (roles == Role.WALK) | (roles == Role.PROFILE))


class Query(NamedTuple):
    """The points that one integral asks for in one round. Each field has a row for each point.

    Attributes
    ----------
    u
        The points, with shape (points, dim).
    roles
        Each point's `Role`.
    log_weights
        For a sample, the log of the inputs' density over the one that it was drawn from. Otherwise NaN.
    walks, moves
        For a point of the search, the number of its walk and that walk's move. Otherwise -1.
    wants_gradient
        Whether the model's own gradient is wanted at the point too.
    """

    u: Array
    roles: Indices
    log_weights: Array
    walks: Indices
    moves: Indices
    wants_gradient: Mask

    @classmethod
    def of(cls, u: Array, role: Role, log_weights: Array | None = None) -> "Query":
        """Return a query of points that all have one role, and belong to no walk."""
        if log_weights is None:
            log_weights = np.full(len(u), 0.0 if role is Role.PLAIN else np.nan)
        roles = np.full(len(u), role, np.intp)
        no_walk = np.full(len(u), -1)
        return cls(u, roles, log_weights, walks=no_walk, moves=no_walk, wants_gradient=np.zeros(len(u), bool))

    def joined(self, other: "Query") -> "Query":
        """Return this query's points followed by those of `other`."""
        return Query._make(map(np.concatenate, zip(self, other)))

    def among(self, rows: Mask | slice) -> "Query":
        """Return the query of these rows alone."""
        return Query._make(column[rows] for column in self)


class EarlierSteps(NamedTuple):
    """Calls that show whether a query's points survived the earlier steps of a service life.

    Attributes
    ----------
    rows
        The row of the query that each call belongs to.
    integrals
        The index of each call's earlier step.
    u
        Each call's point, which differs from its row's in the inputs that are renewed at each step.
    chances
        The probability with which each call was chosen.
    can_wait
        Whether the call is made only if none of its row's other calls fails.
    g
        Each call's margin, or NaN if it has not been made.
    """

    rows: Indices
    integrals: Indices
    u: Array
    chances: Array
    can_wait: Mask
    g: Array

    def among(self, calls: Mask) -> "EarlierSteps":
        """Return the selected calls alone."""
        return EarlierSteps._make(column[calls] for column in self)


class Reply(NamedTuple):
    """The model's reply to a query.

    Attributes
    ----------
    setting
        The index of the setting at which the model was called.
    outputs
        The model's raw outputs, with shape (points, outputs).
    margins
        The margins, with shape (points, elements). They are NaN where a call gave no number.
    g
        The system's margin at each point. It is infinite where a call gave no number.
    is_refused
        Whether each call gave no number, and does not count as a failure.
    gradients
        The gradient of g by u, with a row for each point that wanted one.
    log_likelihood
        The log likelihood of the evidence at each point: 0 without evidence, and NaN where it was not computed.
    evidence_outputs
        The outputs behind that likelihood, with an array for each of the evidence's calls.
    earlier_steps
        In a service life, the calls at the earlier steps.
    has_survived
        For a cheap model in place of those, whether each failure has survived all the earlier steps.
    cost
        The model calls that the reply took, including checks and second tries.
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
    has_survived: Mask | None = None
    cost: int = 0

    def survival(self) -> Array:
        """Return an unbiased estimate, for each point, of whether it survived the earlier steps.

        A failure at a step that was called only by chance also counts for the steps that were not called, so the
        estimate can be negative.
        """
        factors = np.ones(len(self.g))
        earlier = self.earlier_steps
        if earlier is not None:
            failed = earlier.g <= 0
            np.multiply.at(factors, earlier.rows[failed], 1 - 1 / earlier.chances[failed])
        return factors


class Calls(NamedTuple):
    """The table of calls that surrogates learn from. Each field has a row for each call.

    Finite differences and most samples would teach a surrogate nothing more, so they are left out.

    Attributes
    ----------
    u
        The points, with shape (calls, dim).
    settings
        The index of the setting at which each call was made.
    outputs
        The model's raw outputs, with shape (calls, outputs).
    margins, g
        The margins of the integral that asked for the call, with shape (calls, elements), and its system's margin.
    log_likelihood
        The log likelihood of the evidence, or NaN where it was not computed.
    roles
        Each call's `Role`.
    rounds
        The round in which each call was made, or -1 for a call of another run.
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
        """Return an empty table for points with `dim` standard normals."""
        numbers = np.zeros(0)
        labels = np.zeros(0, np.intp)
        return cls(
            u=np.zeros((0, dim)),
            settings=labels,
            outputs=np.zeros((0, 0)),
            margins=np.zeros((0, 1)),
            g=numbers,
            log_likelihood=numbers,
            roles=labels,
            rounds=labels,
        )

    @classmethod
    def of_outputs(cls, u: Array, setting: int, outputs: Array, role: Role, round_number: int = -1) -> "Calls":
        """Return a table of calls whose margins no integral has computed yet, and are NaN.

        All have the one `setting` and `role`. `round_number` is the round that made them, or -1 for another run's
        calls.
        """
        unknown = np.full(len(u), np.nan)
        ones = np.ones(len(u), np.intp)
        return cls(
            u=u,
            settings=setting * ones,
            outputs=outputs,
            margins=unknown[:, None],
            g=unknown,
            log_likelihood=unknown,
            roles=role * ones,
            rounds=round_number * ones,
        )

    @classmethod
    def joined(cls, tables: Sequence["Calls"]) -> "Calls":
        """Return the rows of all these tables as one.

        Until a call has worked, the number of outputs is not known, so such rows are widened with NaN.
        """
        outputs = max(table.outputs.shape[1] for table in tables)
        elements = max(table.margins.shape[1] for table in tables)
        widened = [
            table._replace(outputs=_widened(table.outputs, outputs), margins=_widened(table.margins, elements))
            for table in tables
        ]
        return cls._make(map(np.concatenate, zip(*widened)))

    @property
    def size(self) -> int:
        """The number of calls."""
        return len(self.g)

    @property
    def in_focus(self) -> Mask:
        """Whether each call lies where the inputs have weight, so that a surrogate is judged by it."""
        return ~is_exploring(self.roles)

    def with_rows(
        self, query: Query, reply: Reply, round_number: int, rows: Mask | Indices | slice = slice(None)
    ) -> "Calls":
        """Return the table with these `rows` of a query and its reply appended.

        A call that was refused is left out, and so is a distant crash: neither says anything of the margins.

        The new rows are marked as made in the round `round_number`.
        """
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
        """Return whether there is a probe after the first `seen` calls."""
        return bool((self.roles[seen:] == Role.PROBE).any())

    def among(self, rows: Mask | Indices) -> "Calls":
        """Return the table of these rows alone."""
        return Calls._make(column[rows] for column in self)


def learnable(margins: Array) -> Array:
    """Return the (calls, elements) margins with a finite value in every place, for a surrogate to learn.

    A margin without a usable number has a sign but no size, so it gets the median size of its column.
    """
    is_known = np.abs(margins) < HUGE / 2
    if is_known.all():
        return floats(margins)
    # The median skips the unknown margins. A column that has no other gets the size 1.
    filler = np.where(is_known.any(axis=0), np.nan, 1)
    sizes = np.nanmedian(np.where(is_known, np.abs(margins), filler), axis=0)
    signs = np.where(margins > 0, 1.0, -1.0)
    replacements = signs * np.where(sizes > 0, sizes, 1)
    return floats(np.where(is_known, margins, replacements))


def _widened(values: Array, width: int) -> Array:
    """Return `values` if it has `width` columns, and otherwise as many rows of NaN that do."""
    return values if values.shape[1] == width else np.full((len(values), width), np.nan)
