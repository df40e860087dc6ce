"""The base class of all grid problems: their common attributes, and the work that does not depend on the model.

A grid problem asks for the probability that random injections (the MW fed in at buses) violate any of a network's
limits. Injections are Gaussian, or they are "farms", which is our word for injections with any other distribution. The
base case is the network with every injection at its mean. A record is a table of past injections, with a row an hour.

A constraint is one side of a limit, with no outage or after one, and its margin is the room that is left to the limit.
The "new injections" are the farms and any fixed MW that the user adds to the case. A `run` is one estimate in progress,
with its random generator and its budget of calls. A `setting` is as in `GridQuestion`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, cast

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.details import Constraint, Injection
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case
from tailprob.grid.descriptions import left_out_warnings
from tailprob.grid.impossible_outputs import impossible_output_warnings
from tailprob.grid.records import replay
from tailprob.grid.records.counting import RowSolver
from tailprob.grid.records.record import InjectionRecord
from tailprob.grid.scenario import Scenario, Setting
from tailprob.inputs.blocks import Block, GaussianVector
from tailprob.problems.unions.halfspaces import independent_normals
from tailprob.result import Result
from tailprob.sampling.run import Run

# A dense matrix has at most this many entries. More would take more memory, and leave fewer constraints to a bound.
MOST_FLOATS = 10_000_000
ALL_LIMITS_KNOWN = "Every limit is linear and known, so each was sampled or is bounded in the interval."


class GridQuestion(NamedTuple):
    """Everything from which one grid problem is built.

    Attributes
    ----------
    scenario : Scenario
        The case and the options, as the user gave them.
    setting : Setting
        The network, the random injections, the limited quantities and the outages that follow from the scenario.
    angle_limit : float or None
        The limit on the angle across each branch, in radians, or None for no limit.
    flow_limits : float
        The limit on each flow as a multiple of its rating, or 0 for no limit.
    rescaled : callable
        Takes a multiple of the new injections, and returns the same problem at that scale.
    """

    scenario: Scenario
    setting: Setting
    angle_limit: float | None
    flow_limits: float
    rescaled: Callable[[float], "Grid"]


class Grid:
    """What every problem from `tailprob.grid.limit_violation` has, in the DC model and in AC.

    Attributes
    ----------
    scenario, setting, angle_limit, flow_limits
        As in `GridQuestion`.
    case : Case
        The base case, with any new dispatch, and with the mean of the new injections taken off their buses' demand.
    constraint_count : int
        The number of constraints, counting each side of each limit, with no outage and after each one.
    base_case_warning : list of str
        The warning that constraints are violated with no randomness. The list is empty if none is.
    random_buses : tuple of int
        The numbers of the buses with Gaussian injections, and then of those that have only a farm.
    base_mw : ndarray
        The net injection at each of the `random_buses` in the base case, in MW.
    parameters : dict
        The parameter "scale", which multiplies the new injections. The dict is empty if there are none.
    record : InjectionRecord or None
        The past injections that an estimate replays, if there are any.
    skipped_outages : tuple of str
        The names of the outages that are left out, because the network has no solution after them.
    is_noisy : bool
        Whether the probability is known only from samples or a record, and so has no exact bounds.
    """

    is_noisy = False

    def _describe(self, question: GridQuestion, constraint_count: int, base_case_warning: list[str]) -> tuple[str, ...]:
        """Set the attributes that all grid problems share, and return the problem's warnings.

        The attributes are those that the class lists. The warnings are not stored.

        Parameters
        ----------
        question : GridQuestion
            The user's options, the solved network and the sizes of the limits.
        constraint_count : int
            The number of all constraints, including the negligible ones.
        base_case_warning : list of str
            The warning that constraints are violated with no randomness, or an empty list.

        Returns
        -------
        tuple of str
            That warning, then those on outages that are left out, and then those on the network's data.
        """
        self.scenario = question.scenario
        self.setting = question.setting
        self.angle_limit = question.angle_limit
        self.flow_limits = question.flow_limits
        self._rescaled = question.rescaled
        self.constraint_count = constraint_count
        self.base_case_warning = base_case_warning
        self.case = self._case_with_new_injections()
        # Records are replayed except in the search for a dispatch, which needs a smooth risk.
        self.record = InjectionRecord.of(self.setting) if self.scenario.replays_records else None
        self.is_noisy = self.is_noisy or self.record is not None

        network, uncertainty, farms, _, outages = self.setting
        random_rows = np.append(uncertainty.buses, np.setdiff1d(farms.buses, uncertainty.buses))
        self.random_buses = tuple(int(bus) for bus in self.case.bus[random_rows, col.BUS_I])
        self.base_mw: Array = network.injections[random_rows] * self.case.base_mva
        self.parameters = {"scale": self.scenario.scale} if self.setting.has_new_injections else {}

        left_out = {} if outages is None else outages.left_out
        self.skipped_outages = tuple(name for names in left_out.values() for name in names)
        return (*base_case_warning, *left_out_warnings(outages), *network.warnings)

    def _case_with_new_injections(self) -> Case:
        """Return the case with the mean new injections taken off their buses' demand, and balanced by generators."""
        network, uncertainty, farms, *_ = self.setting
        case = network.case
        if not self.setting.has_new_injections:
            return case
        # `new_mw` has the fixed MW that the user adds, by bus number and before scaling.
        fixed_mw = np.zeros(len(case.bus))
        fixed_mw[case.rows_of(floats(list(uncertainty.new_mw)))] = floats(list(uncertainty.new_mw.values()))
        added_mw = self.scenario.scale * fixed_mw + np.bincount(farms.buses, farms.means, len(case.bus))

        bus = case.bus.copy()
        bus[:, col.PD] -= added_mw
        gen = case.gen.copy()
        gen[:, col.PG] = np.where(network.is_running, network.outputs(), gen[:, col.PG])
        # The fixed demand is the part of PD that is no load, and so does not vary with random loads.
        fixed_demand = -added_mw if case.fixed_demand is None else case.fixed_demand - added_mw
        return replace(case, bus=bus, gen=gen, fixed_demand=fixed_demand)

    def flows_a_row(self) -> int:
        """Return the number of power flows that it takes to solve one row of a record.

        `LinearGrid` implements this for the DC model, and `ACProblem` for AC.
        """
        raise NotImplementedError

    def row_solver(self, run: Run, x: Array) -> RowSolver:
        """Return a solver for the constraints' margins at the rows of `x`.

        Each row of `x` holds the changes in MW of the farms, and then of the Gaussian injections. Any power flows
        count against the budget of the `run`. `LinearGrid` implements this for the DC model, and `ACProblem` for AC.
        """
        raise NotImplementedError

    def violated_constraints(self) -> list[Constraint]:
        """Return the constraints that are violated with no randomness.

        `LinearGrid` implements this for the DC model, and `ACProblem` for AC.
        """
        raise NotImplementedError

    def estimate_with_record(self, run: Run, by_model: Callable[[], Result], *, is_automatic: bool) -> Result:
        """Return the result of `by_model`, unless a record of the injections gives a better founded one.

        `by_model` runs the user's method on the fitted distributions. `is_automatic` says whether that is "auto".
        """
        if self.record is None:
            return by_model()
        return replay.estimate_with_record(self, self.record, run, by_model, is_automatic=is_automatic)

    def at(self, **parameters: float) -> Self:
        """Return the same problem with the new injections at another scale.

        Parameters
        ----------
        **parameters : float
            The only parameter is `scale`, the multiple of the `mean` and `injections` that the problem was given.

        Returns
        -------
        Grid
            A new problem of the same kind.

        Raises
        ------
        InputError
            If the problem has no new injections, another parameter is named, or the scale is negative.
        """
        for name in parameters:
            if not self.parameters:
                raise InputError(
                    f"{name!r} cannot be set: a grid has a parameter, scale, only if it has a mean or injections."
                )
            checks.one_of("parameter", name, self.parameters)
        return cast(Self, self._rescaled(parameters.get("scale", self.scenario.scale)))

    def injections_at(self, changes: Array, of_farms: Array) -> list[Injection]:
        """Return the injection at each random bus after the given changes, with the largest change first.

        `changes` has one entry for each Gaussian injection, and `of_farms` one for each farm. Both are in MW.
        """
        farms = self.setting.farms
        mw = self.base_mw + np.pad(changes, (0, len(self.base_mw) - len(changes)))
        farm_mw = dict(zip(farms.numbers, (farms.means + of_farms).tolist()))
        mw[[self.random_buses.index(bus) for bus in farm_mw]] += of_farms
        injections = [
            Injection(bus=bus, base_mw=before, mw=after, injected_mw=farm_mw.get(bus))
            for bus, before, after in zip(self.random_buses, self.base_mw.tolist(), mw.tolist())
        ]
        return sorted(injections, key=lambda injection: -abs(injection.change_mw))

    def impossible_output(self, changes: Array, of_farms: Array | None = None) -> tuple[str, ...]:
        """Return a warning if the injections ask for an output that no plant could give, or else an empty tuple.

        `changes` and `of_farms` are the changes in MW of the Gaussian injections and of the farms, at the likeliest
        violation.
        """
        return impossible_output_warnings(self.scenario, self.setting, changes, of_farms)


def gaussian_block(setting: Setting) -> Block:
    """Return the joint distribution of the net injections in MW, at the buses whose changes are Gaussian.

    They are in the order of `setting.uncertainty.buses`. Their mean is the base case, and their covariance is factor @
    factor.T.
    """
    network = setting.network
    uncertainty = setting.uncertainty
    factor = uncertainty.factor
    mean = network.injections[uncertainty.buses] * network.case.base_mva
    if uncertainty.is_independent:
        return independent_normals(mean, factor.diagonal())
    return GaussianVector(mean, factor.toarray() if np.prod(factor.shape) < MOST_FLOATS else factor)
