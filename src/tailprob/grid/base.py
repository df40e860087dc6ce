"""What every kind of grid problem has."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, cast

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.details import Constraint, Injection
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case
from tailprob.grid.descriptions import left_out_warnings
from tailprob.grid.records import replay
from tailprob.grid.records.counting import RowSolver
from tailprob.grid.records.record import InjectionRecord
from tailprob.grid.scenario import Scenario, Setting
from tailprob.inputs.blocks import Block, GaussianVector
from tailprob.problems.unions.halfspaces import independent_normals
from tailprob.result import Result
from tailprob.sampling.run import Run

MOST_FLOATS = 10_000_000  # in the dense normals of the half-spaces that are kept
ALL_LIMITS_KNOWN = "Every limit is linear and known, so each was sampled or is bounded in the interval."
_OFTEN = 0.05


class GridQuestion(NamedTuple):
    """`rescaled` gives the same problem at another scale."""

    scenario: Scenario
    setting: Setting
    angle_limit: float | None
    flow_limits: float
    rescaled: Callable[[float], "Grid"]


class Grid:
    """With new injections, their multiple is the parameter "scale". One that `is_noisy` has no exact bounds."""

    is_noisy = False

    def _describe(self, question: GridQuestion, constraint_count: int, base_case_warning: list[str]) -> tuple[str, ...]:
        """It returns the problem's warnings."""
        self.scenario, self.setting, self.angle_limit, self.flow_limits, self._rescaled = question
        network, uncertainty, farms, _, outages = self.setting
        self.constraint_count, self.base_case_warning = constraint_count, base_case_warning
        self.case = self._with_new_injections()
        self.record = InjectionRecord.of(self.setting) if self.scenario.replays_records else None
        self.is_noisy = self.is_noisy or self.record is not None
        self._random_rows = np.append(uncertainty.buses, np.setdiff1d(farms.buses, uncertainty.buses))
        self.random_buses = tuple(int(bus) for bus in self.case.bus[self._random_rows, col.BUS_I])
        self.base_mw: Array = network.injections[self._random_rows] * self.case.base_mva
        self.parameters = {"scale": self.scenario.scale} if uncertainty.new_mw or len(farms) else {}
        left_out = {} if outages is None else outages.left_out
        self.skipped_outages = tuple(name for names in left_out.values() for name in names)
        return (*base_case_warning, *left_out_warnings(outages), *network.warnings)

    def _with_new_injections(self) -> Case:
        """The case at the mean: new injections are taken off their buses' demand, and the generators balance them."""
        network, uncertainty, farms, *_ = self.setting
        if not (uncertainty.new_mw or len(farms)):
            return network.case
        case, added = network.case, np.zeros(len(network.case.bus))
        added[case.rows_of(floats(list(uncertainty.new_mw)))] = floats(list(uncertainty.new_mw.values()))
        added = self.scenario.scale * added + np.bincount(farms.buses, farms.means, len(added))
        bus, gen = case.bus.copy(), case.gen.copy()
        bus[:, col.PD] -= added
        gen[:, col.PG] = np.where(network.is_running, network.outputs(), gen[:, col.PG])
        fixed = -added if case.fixed_demand is None else case.fixed_demand - added
        return replace(case, bus=bus, gen=gen, fixed_demand=fixed)

    def flows_a_row(self) -> int:
        """The power flows that one row of a record takes."""
        raise NotImplementedError

    def row_solver(self, run: Run, x: Array) -> RowSolver:
        """What gives the margins of all constraints at these changes of the injections."""
        raise NotImplementedError

    def violated_constraints(self) -> list[Constraint]:
        """Those that are violated with no randomness."""
        raise NotImplementedError

    def estimate_with_record(self, run: Run, by_model: Callable[[], Result], *, is_automatic: bool) -> Result:
        """The answer of `by_model`, unless a record of the injections outranks it."""
        if self.record is None:
            return by_model()
        return replay.estimate_with_record(self, self.record, run, by_model, is_automatic=is_automatic)

    def at(self, **parameters: float) -> Self:
        """The same problem with the new injections at another `scale`."""
        for name in parameters:
            if not self.parameters:
                raise InputError(
                    f"{name!r} cannot be set: a grid has a parameter, scale, only if it has a mean or injections."
                )
            checks.one_of("parameter", name, self.parameters)
        return cast(Self, self._rescaled(parameters.get("scale", self.scenario.scale)))

    def injections_at(self, changes: Array, of_farms: Array) -> list[Injection]:
        """After these changes in MW of the Gaussian injections and of the farms, the largest first."""
        farms, mw = self.setting.farms, self.base_mw + np.pad(changes, (0, len(self.base_mw) - len(changes)))
        own = dict(zip(farms.numbers, (farms.means + of_farms).tolist()))
        mw[[self.random_buses.index(bus) for bus in own]] += of_farms
        found = map(Injection, self.random_buses, self.base_mw.tolist(), mw.tolist(), map(own.get, self.random_buses))
        return sorted(found, key=lambda injection: -abs(injection.change_mw))

    def impossible_output(self, changes: Array, of_farms: Array | None = None) -> tuple[str, ...]:
        """A warning, if these changes of the Gaussian injections, or usual ones, are such as no plant could make."""
        network, uncertainty = self.setting[:2]
        numbers, parts = self.case.bus[uncertainty.buses, col.BUS_I].astype(int).tolist(), uncertainty.generators_part
        added = self.scenario.scale * np.array([uncertainty.new_mw.get(bus, 0) for bus in numbers])
        is_new = (added > 0) & (self.scenario.random is None)
        scheduled, most = (network.generation(column)[uncertainty.buses] for column in (col.PG, col.PMAX))
        outputs = np.where(is_new, added + changes, scheduled + parts * changes)
        is_unit = (parts > 0) & (scheduled > 0) & (not self.scenario.power_limits)
        excess = np.maximum(-outputs * (is_new | is_unit), np.where(is_unit & (most > scheduled), outputs - most, 0))
        sds = np.sqrt(uncertainty.factor.power(2).sum(axis=1))
        negative = special.ndtr(-np.divide(added, sds, out=np.full(len(sds), np.inf), where=is_new & (sds > 0)))
        farms = self.setting.farms
        is_unbounded = np.array([law.support()[0] == -np.inf for law in farms.laws], bool) & (farms.means > 0)
        if of_farms is not None and (is_under := is_unbounded & (farms.means + of_farms < 0)).any():
            worst, count = int(is_under.argmax()), int(is_under.sum())
            mw = farms.means[worst] + of_farms[worst]
            fault = f"the likeliest violation has {mw:.0f} MW from the plant at bus {farms.numbers[worst]}"
        elif count := int((excess > 1e-6).sum()):
            worst = int(excess.argmax())
            limit = f", past its PMAX of {most[worst]:.0f}" * bool(outputs[worst] > 0)
            fault = f"the likeliest violation has {outputs[worst]:.0f} MW from the plant at bus {numbers[worst]}{limit}"
        elif count := int((negative > _OFTEN).sum()):
            fault = f"the plant at bus {numbers[negative.argmax()]} gives under 0 MW {negative.max():.0%} of the time"
        else:
            return ()
        others = f", and the like at {count - 1:,} more" * (count > 1)
        return (
            f"Gaussian injections imply impossible output: {fault}{others}. "
            "So the risk may be far off. Give bounded distributions as injections, such as tp.grid.wind_farm.",
        )


def gaussian_block(setting: Setting) -> Block:
    """The net injections in MW at the buses whose changes are Gaussian."""
    network, uncertainty = setting[:2]
    factor, mean = uncertainty.factor, network.injections[uncertainty.buses] * network.case.base_mva
    if uncertainty.is_independent:
        return independent_normals(mean, factor.diagonal())
    return GaussianVector(mean, factor.toarray() if np.prod(factor.shape) < MOST_FLOATS else factor)
