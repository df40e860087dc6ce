"""The generators' costs, from MATPOWER's gencost table, in the convex form that a linear program can take.

A unit is a generator or a flexible load. At an output of P MW, it costs

    quadratic * P^2 + max over its lines of (slope * P + intercept).

A polynomial cost has one line, and a piecewise linear one has a line for each piece and no quadratic term.
"""

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.grid.cases.case import Case

# These are the columns of gencost with the kind of cost, the number of points or coefficients, and the first of those.
_MODEL_COLUMN = 0
_COUNT_COLUMN = 3
_FIRST_COLUMN = 4
# These are the two kinds of cost.
_PIECEWISE = 1
_POLYNOMIAL = 2
# A slope may fall by this share of the steepest and still count as convex, since published points are rounded.
_CONVEXITY_TOLERANCE = 1e-3


class Costs:
    """The costs of the `units`, which are rows (from 0) of the table gencost of the grid `case`.

    Attributes
    ----------
    quadratic : ndarray
        Each unit's coefficient of P^2.
    owners : ndarray of int
        For each straight line, the position of its unit among the `units`.
    slopes, intercepts : ndarray
        The slope and the intercept of each straight line.
    """

    def __init__(self, case: Case, units: Indices) -> None:
        table = case.gencost
        if table is None or len(table) < len(case.gen) or table.shape[1] <= _FIRST_COLUMN:
            # Only a case from pandapower has names of its own.
            hint = " Of pandapower's costs, only poly_cost is read." if case.branch_names else ""
            raise InputError(
                f"{case.name} has no gencost with a row for each generator, so it cannot be dispatched.{hint}"
            )
        self.quadratic = np.zeros(len(units))
        lines = []
        for position, row in enumerate(units.tolist()):
            try:
                self.quadratic[position], unit_lines = _parse_cost(table[row])
            except ValueError as error:
                raise InputError(
                    f"{case.name}: row {row + 1} of gencost {error}, so it cannot be dispatched."
                ) from None
            lines += [(position, slope, intercept) for slope, intercept in unit_lines]
        owners, self.slopes, self.intercepts = floats(lines).T
        self.owners: Indices = owners.astype(int)

    def __call__(self, outputs: Array) -> Array:
        """Return each unit's cost at these `outputs` in MW."""
        highest_line = np.full(len(outputs), -np.inf)
        np.maximum.at(highest_line, self.owners, self.slopes * outputs[self.owners] + self.intercepts)
        return floats(highest_line + self.quadratic * outputs**2)

    def tangents(self, outputs: Array, is_wanted: Mask) -> Array:
        """Return lines that lie under the costs and touch them at these `outputs`, for each unit that `is_wanted`.

        `outputs` in MW and `is_wanted` have an entry for each unit. A wanted unit gets a row for each of its straight
        lines: that line plus the tangent of its quadratic term. The row holds the unit's position, a slope and an
        intercept.
        """
        quadratic = self.quadratic[self.owners]
        touch_mw = outputs[self.owners]
        slopes = self.slopes + 2 * quadratic * touch_mw
        intercepts = self.intercepts - quadratic * touch_mw**2
        return floats(np.column_stack([self.owners, slopes, intercepts])[is_wanted[self.owners]])


def _parse_cost(row: Array) -> tuple[float, list[tuple[float, float]]]:
    """Return the quadratic coefficient of one row of gencost, and the slope and the intercept of each of its lines.

    A ValueError says what is wrong with the row, as the rest of a sentence about it.
    """
    is_piecewise = row[_MODEL_COLUMN] == _PIECEWISE
    numbers_each = 2 if is_piecewise else 1  # A point has its MW and its cost.
    numbers = row[_FIRST_COLUMN : _FIRST_COLUMN + int(np.nan_to_num(row[_COUNT_COLUMN])) * numbers_each]
    is_complete = len(numbers) == row[_COUNT_COLUMN] * numbers_each and np.isfinite(numbers).all()
    if row[_MODEL_COLUMN] not in (_PIECEWISE, _POLYNOMIAL) or not is_complete:
        raise ValueError("is no piecewise linear or polynomial cost")
    if not is_piecewise:
        # The highest power comes first, and the zeros fill in for those that are left out.
        *higher, quadratic, slope, intercept = (0, 0, 0, *numbers)
        if any(higher) or quadratic < 0:
            raise ValueError("is not a convex cost of at most the second degree")
        return float(quadratic), [(float(slope), float(intercept))]

    outputs, costs = numbers.reshape(-1, 2).T
    if len(outputs) < 2 or (np.diff(outputs) <= 0).any():
        raise ValueError("needs two or more points with rising outputs")
    slopes = np.diff(costs) / np.diff(outputs)
    if (np.diff(slopes) < -_CONVEXITY_TOLERANCE * np.abs(slopes).max()).any():
        raise ValueError("is not convex")
    intercepts = costs[:-1] - slopes * outputs[:-1]
    return 0.0, list(zip(slopes.tolist(), intercepts.tolist()))
