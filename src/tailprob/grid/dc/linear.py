"""The base class of the grid problems in the DC model, where every limited quantity is linear in the injections.

A constraint is one side of a limit, with no outage or after one. Its margin is the room that is left to the limit. A
record is a table of past injections, with a row for each hour.
"""

from tailprob.basics.arrays import Array
from tailprob.details import Constraint
from tailprob.grid.base import Grid
from tailprob.grid.dc.constraints import Constraints
from tailprob.grid.records.counting import RowSolver
from tailprob.grid.records.dc_rows import DCRows
from tailprob.sampling.run import Run


class LinearGrid(Grid):
    """A grid problem in the DC model.

    The base class `Grid` gives `setting` (the network, its injections and its outages), `angle_limit` in radians or
    None, and `flow_limits`, a multiple of the ratings.

    Attributes
    ----------
    constraints : Constraints
        The constraints that can matter, and those that are violated with no randomness.
    """

    constraints: Constraints

    def flows_a_row(self) -> int:
        """Return 0, the power flows for one row of a record of injections: the constraints' slopes serve all rows."""
        return 0

    def row_solver(self, run: Run, x: Array) -> RowSolver:
        """Return a solver for the constraints' margins at the rows of `x`, which are changes of injections in MW.

        `run`, the estimate in progress, is not used: these rows take nothing from its budget of power flows.
        """
        return DCRows(self.setting, self.constraints, limits=(self.angle_limit or 0.0, self.flow_limits), x=x)

    def violated_constraints(self) -> list[Constraint]:
        """Return the constraints that are violated with no randomness."""
        return self.constraints.described_violations()
