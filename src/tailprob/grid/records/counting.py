"""Counting the rows of a record that violate a limit, in the DC model or in AC."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats, squared_norms
from tailprob.details import Constraint
from tailprob.estimates import Expectation
from tailprob.grid.dc.screening import is_violated
from tailprob.grid.overloads import Overloads

# Margins are computed for so many rows and constraints at a time.
MOST_MARGINS = 2**22


class RowSolver(Protocol):
    """The margins of a grid's constraints at given injections. Each constraint is a column.

    A column has the `chances` of its state. Columns of different `groups` are never violated together.
    """

    chances: Array
    groups: Indices
    is_flow: Mask

    def margins(self, x: Array) -> Array:
        """A row for each row of changes in MW."""

    def described(self, columns: Indices, probabilities: Array, shares: Array) -> list[Constraint]: ...


class Count(NamedTuple):
    """`terms` has each row's chance of a violation, which without outage rates is 0 or 1.

    The `nearest` row is the least unusual one that violates the `likeliest` constraint.
    """

    terms: Array
    constraints: list[Constraint]
    likeliest: Constraint | None
    nearest: int | None
    overload: Expectation | None


def row_blocks(count: int, width: int) -> Iterator[slice]:
    """Slices of so many rows, each small enough to hold `width` numbers a row."""
    size = max(MOST_MARGINS // max(width, 1), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def count_violations(solver: RowSolver, x: Array) -> Count:
    """A row that violates several constraints in one group is shared evenly among them."""
    width, groups = len(solver.chances), np.unique(solver.groups, return_inverse=True)[1]
    terms, hits, shared, overloads = np.zeros(len(x)), np.zeros(width), np.zeros(width), Overloads()
    by_distance = np.argsort(squared_norms(x / np.maximum(x.std(axis=0), 1e-9)), kind="stable")
    ranks, nearest = np.argsort(by_distance), np.full(width, len(x))
    for block in row_blocks(len(x), width):
        margins = solver.margins(x[block])
        rows, columns = np.nonzero(is_violated(margins))
        _, first, events, sizes = np.unique(
            rows * width + groups[columns], return_index=True, return_inverse=True, return_counts=True
        )
        parts = solver.chances[columns] / sizes[events]
        np.add.at(terms, block.start + rows, parts)
        hits += np.bincount(columns, minlength=width)
        shared += np.bincount(columns, parts, width)
        np.minimum.at(nearest, columns, ranks[block.start + rows])
        excesses = np.zeros(len(sizes))
        np.maximum.at(excesses, events, -margins[rows, columns] * solver.is_flow[columns])
        overloads.add(excesses, np.log(solver.chances[columns[first]]))
    if not len(violated := np.flatnonzero(hits)):
        return Count(terms, [], None, None, None)
    constraints = solver.described(violated, floats(hits[violated] / len(x)), floats(shared[violated] / shared.sum()))
    likeliest = int((hits * solver.chances)[violated].argmax())
    row = int(by_distance[nearest[violated[likeliest]]])
    return Count(terms, constraints, constraints[likeliest], row, overloads.mean())
