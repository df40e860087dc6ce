"""What the grid problems in the DC model share."""

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.details import Constraint
from tailprob.grid.base import Grid
from tailprob.grid.dc.constraints import Constraints
from tailprob.grid.records.counting import RowSolver
from tailprob.grid.records.dc_rows import DCRows
from tailprob.sampling.run import Run


class LinearGrid(Grid):
    constraints: Constraints

    def flows_a_row(self) -> int:
        """The slopes of the constraints serve all rows of a record, so a row takes no power flow of its own."""
        return 0

    def row_solver(self, run: Run, x: Array) -> RowSolver:
        return DCRows(self.setting, self.constraints, (self.angle_limit or 0.0, self.flow_limits), x)

    def violated_constraints(self) -> list[Constraint]:
        violated = self.constraints.violated
        return self.constraints.described(violated, np.zeros(len(violated)))
