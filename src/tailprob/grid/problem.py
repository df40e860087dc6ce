"""A grid's limits as half-spaces."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.arrays import Array, log_sum
from tailprob.grid import columns as col
from tailprob.grid.screening import Screen, is_violated
from tailprob.inputs.blocks import Block, GaussianVector
from tailprob.problems.halfspaces import HalfSpaces, independent_normals

_MOST_FLOATS = 10_000_000  # in the dense normals of the half-spaces that are kept


@dataclass(frozen=True)
class Constraint:
    """One side of one limit. Angles are in degrees and power in MW, from the first bus to the second.

    `row` counts from 1 in the branch table, or in the bus table. `probability` is the constraint's own,
    and `share` its part of the whole.
    """

    kind: str
    buses: tuple[int, ...]
    row: int
    side: str
    base_value: float
    limit: float
    sd: float
    probability: float
    share: float
    violated_in_base_case: bool

    @property
    def unit(self) -> str:
        return "deg" if self.kind == "angle" else "MW"

    @property
    def name(self) -> str:
        return f"{self.kind} {'-'.join(map(str, self.buses))}"


class GridProblem(HalfSpaces):
    """x holds the net injections in MW at the buses `random_buses`.

    Of all `constraint_count` half-spaces only those that can matter are built; a bound on the others
    goes into the interval.
    """

    def __init__(self, screen: Screen, angle_limit: float | None, flow_limits: float) -> None:
        network, uncertainty = screen.network, screen.uncertainty
        self.case, self.angle_limit, self.flow_limits = network.case, angle_limit, flow_limits
        self.random_buses = tuple(int(bus) for bus in self.case.bus[uncertainty.buses, col.BUS_I])
        self._mean = network.injections[uncertainty.buses] * self.case.base_mva
        self._quantities = screen.quantities
        self._gaps = screen.quantities.gaps(angle_limit or 0.0, flow_limits).ravel()
        self.constraint_count = int(np.isfinite(self._gaps).sum())
        logs = screen.log_probabilities(self._gaps.reshape(-1, 2)).ravel()
        self._sd = np.where(screen.sd > screen.noise, screen.sd, 0.0).repeat(2)

        order = np.argsort(-logs, kind="stable")
        left = np.logaddexp.accumulate(logs[order][::-1])[::-1]
        matters = (left > min(left[0], 0) + math.log(1e-8)) & screen.is_exact.repeat(2)[order]
        self._kept = order[matters][: max(200, _MOST_FLOATS // len(self._mean))] if matters.any() else order[:1]
        self._build(screen)
        self._log_unlisted = log_sum(np.delete(logs, self._kept))
        self._violated = np.flatnonzero(is_violated(self._gaps))
        self._warnings = (*self._base_case_warning(), *network.warnings)

    def _build(self, screen: Screen) -> None:
        factor, kept = screen.uncertainty.factor, self._kept
        normals = screen.sensitivities(kept // 2) * (np.where(kept % 2, -1, 1) * (self._sd[kept] > 0))[:, None]
        gaps = np.where(self._sd[kept] > 0, self._gaps[kept], np.where(is_violated(self._gaps[kept]), -1.0, 1.0))
        block: Block
        if screen.uncertainty.is_independent:
            block = independent_normals(self._mean, factor.diagonal())
        else:
            block = GaussianVector(self._mean, factor.toarray() if np.prod(factor.shape) < _MOST_FLOATS else factor)
        self._define(block, normals, gaps + normals @ self._mean, normals @ factor, gaps)
        self.inputs.relabel([f"bus {bus}" for bus in self.random_buses])

    def _constraint(self, index: int, share: float) -> Constraint:
        quantity, is_lower = divmod(int(index), 2)
        kind, row = str(self._quantities.kinds[quantity]), int(self._quantities.rows[quantity])
        buses: Array = self.case.branch[row, :2] if kind in ("angle", "flow") else self.case.bus[row, :1]
        base, gap, sd = (float(self._quantities.base[quantity]), float(self._gaps[index]), float(self._sd[index]))
        violated = bool(is_violated(self._gaps[index]))
        return Constraint(
            kind=kind,
            buses=tuple(map(int, buses)),
            row=row + 1,
            side="lower" if is_lower else "upper",
            base_value=base,
            limit=base - gap if is_lower else base + gap,
            sd=sd,
            probability=float(special.ndtr(-gap / sd) if sd else violated),
            share=float(share),
            violated_in_base_case=violated,
        )

    def _base_case_warning(self) -> list[str]:
        if not (count := len(self._violated)):
            return []
        first = [self._constraint(index, 0) for index in self._violated[:3]]
        listed = "; ".join(f"{c.name} is {c.base_value:.4g} {c.unit} against {c.limit:.4g}" for c in first)
        return [
            f"The base case already violates {count} constraint{'s' * (count > 1)}, so this is no rare event: "
            f"{listed}{'; ...' if count > 3 else '.'}"
        ]
