"""Counting the rows of a record of injections that violate a limit, in the DC model or in AC.

A row holds the changes of all random injections at one time, in MW. A constraint is one side of a limit in one state of
the network, which is intact or has one outage. Its margin is the room that is left, and is negative at a violation.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats, squared_norms
from tailprob.details import Constraint
from tailprob.estimates import Expectation
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.overloads import Overloads

# At most this many margins are held at a time. More would take memory, and save little time.
MOST_MARGINS = 2**22
# An injection's sd counts as at least this many MW, so that one that never varies can be divided by it.
_LEAST_SD = 1e-9


class RowSolver(Protocol):
    """What gives the margins of a grid's constraints at given injections. Each constraint is a column.

    Attributes
    ----------
    chances : ndarray
        The chance of each column's state of the network. It is 1 if the outages have no rates.
    groups : ndarray of int
        A group for each column. Columns of different groups are never violated together.
    is_flow : ndarray of bool
        Whether each column limits a flow, so that its margin is in MW or MVA.
    """

    chances: Array
    groups: Indices
    is_flow: Mask

    def margins(self, x: Array) -> Array:
        """Return the margins at each row of changes `x`, with shape (rows, columns)."""

    def described(self, columns: Indices, probabilities: Array, shares: Array) -> list[Constraint]:
        """Return the descriptions of these `columns`, which have these probabilities and shares of the risk.

        `columns` are numbers of constraints. For each of them, `probabilities` has the share of the rows that violate
        it, and `shares` its part of the probability of any violation.
        """


class Count(NamedTuple):
    """The violations among the rows of a record.

    Attributes
    ----------
    terms : ndarray
        Each row's chance of a violation, which without outage rates is 0 or 1.
    constraints : list of Constraint
        The constraints that some row violates.
    likeliest : Constraint or None
        The one of those with the largest probability, counting the chance of its outage.
    nearest : int or None
        Of the rows that violate the likeliest constraint, the one whose changes have the least sum of squares, with
        each in units of its injection's standard deviation.
    overload : Expectation or None
        The mean overload of the worst branch, given a violation.
    """

    terms: Array
    constraints: list[Constraint]
    likeliest: Constraint | None
    nearest: int | None
    overload: Expectation | None


def row_blocks(count: int, width: int) -> Iterator[slice]:
    """Return slices that cover `count` rows, each small enough to hold `width` numbers for each of its rows."""
    size = max(MOST_MARGINS // max(width, 1), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def count_violations(solver: RowSolver, x: Array) -> Count:
    """Count the violations among the rows of changes `x`.

    An event is a row together with a group of constraints in which it violates any. The chance of an event is shared
    evenly among the constraints that it violates.

    `x` has a column for each random injection, and `solver` gives the constraints' margins at its rows.
    """
    width = len(solver.chances)
    _, group_of_column = np.unique(solver.groups, return_inverse=True)
    rows_by_distance = np.argsort(squared_norms(x / np.maximum(x.std(axis=0), _LEAST_SD)), kind="stable")
    distance_ranks = np.argsort(rows_by_distance)

    terms = np.zeros(len(x))
    hits = np.zeros(width)
    shared_chances = np.zeros(width)
    nearest_ranks = np.full(width, len(x))
    overloads = Overloads()
    for block in row_blocks(len(x), width):
        margins = solver.margins(x[block])
        # Each entry of these two arrays is one violation.
        rows, columns = np.nonzero(is_violated(margins))
        _, first_of_event, events, event_sizes = np.unique(
            rows * width + group_of_column[columns], return_index=True, return_inverse=True, return_counts=True
        )
        chance_shares = solver.chances[columns] / event_sizes[events]
        np.add.at(terms, block.start + rows, chance_shares)
        hits += np.bincount(columns, minlength=width)
        shared_chances += np.bincount(columns, chance_shares, width)
        np.minimum.at(nearest_ranks, columns, distance_ranks[block.start + rows])
        largest_overloads = np.zeros(len(event_sizes))
        np.maximum.at(largest_overloads, events, -margins[rows, columns] * solver.is_flow[columns])
        overloads.add(largest_overloads, np.log(solver.chances[columns[first_of_event]]))

    violated = np.flatnonzero(hits)
    if not len(violated):
        return Count(terms, constraints=[], likeliest=None, nearest=None, overload=None)
    shares = floats(shared_chances[violated] / shared_chances.sum())
    constraints = solver.described(violated, floats(hits[violated] / len(x)), shares)
    likeliest = int((hits * solver.chances)[violated].argmax())
    nearest_row = int(rows_by_distance[nearest_ranks[violated[likeliest]]])
    return Count(terms, constraints, likeliest=constraints[likeliest], nearest=nearest_row, overload=overloads.mean())
