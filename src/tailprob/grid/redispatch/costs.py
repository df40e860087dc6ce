"""Generators' costs, from MATPOWER's gencost table."""

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.grid.cases.case import Case

_PIECEWISE, _POLYNOMIAL, _COUNT, _FIRST = 1, 2, 3, 4


class Costs:
    """Each of the `units` costs quadratic * P^2 plus the largest of its straight lines, which makes it convex."""

    def __init__(self, case: Case, units: Indices) -> None:
        table = case.gencost
        if table is None or len(table) < len(case.gen) or table.shape[1] <= _FIRST:
            hint = " Of pandapower's costs, only poly_cost is read." * bool(case.branch_names)
            raise InputError(
                f"{case.name} has no gencost with a row for each generator, so it cannot be dispatched.{hint}"
            )
        self.quadratic, lines = np.zeros(len(units)), []
        for i, row in enumerate(units.tolist()):
            try:
                self.quadratic[i], own = _parsed(table[row])
            except ValueError as error:
                raise InputError(
                    f"{case.name}: row {row + 1} of gencost {error}, so it cannot be dispatched."
                ) from None
            lines += [(i, *line) for line in own]
        owners, self.slopes, self.intercepts = floats(lines).T
        self.owners: Indices = owners.astype(int)

    def __call__(self, outputs: Array) -> Array:
        straight = np.full(len(outputs), -np.inf)
        np.maximum.at(straight, self.owners, self.slopes * outputs[self.owners] + self.intercepts)
        return floats(straight + self.quadratic * outputs**2)

    def tangents(self, outputs: Array, is_wanted: np.ndarray) -> Array:
        """Rows of a unit, a slope and an intercept: lines that touch the costs from below at these outputs."""
        curved, at = self.quadratic[self.owners], outputs[self.owners]
        lines = np.column_stack([self.owners, self.slopes + 2 * curved * at, self.intercepts - curved * at**2])
        return floats(lines[is_wanted[self.owners]])


def _parsed(row: Array) -> tuple[float, list[tuple[float, float]]]:
    is_piecewise = row[0] == _PIECEWISE
    numbers = row[_FIRST : _FIRST + int(np.nan_to_num(row[_COUNT])) * (1 + is_piecewise)]
    is_whole = len(numbers) == row[_COUNT] * (1 + is_piecewise) and np.isfinite(numbers).all()
    if row[0] not in (_PIECEWISE, _POLYNOMIAL) or not is_whole:
        raise ValueError("is no piecewise linear or polynomial cost")
    if not is_piecewise:
        *higher, quadratic, slope, intercept = (0, 0, 0, *numbers)
        if any(higher) or quadratic < 0:
            raise ValueError("is not a convex cost of at most the second degree")
        return float(quadratic), [(float(slope), float(intercept))]
    outputs, costs = numbers.reshape(-1, 2).T
    if len(outputs) < 2 or (np.diff(outputs) <= 0).any():
        raise ValueError("needs two or more points with rising outputs")
    slopes = np.diff(costs) / np.diff(outputs)
    if (np.diff(slopes) < -1e-3 * np.abs(slopes).max()).any():
        raise ValueError("is not convex")
    return 0.0, list(zip(slopes.tolist(), (costs[:-1] - slopes * outputs[:-1]).tolist()))
