"""The injections that are not Gaussian, as a function of standard normals. Each is called a farm here."""

import copy
import itertools
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, Rng, floats, safe_log
from tailprob.errors import InputError
from tailprob.grid.cases import columns as col
from tailprob.grid.cases.case import Case
from tailprob.grid.injections import bus_tables
from tailprob.grid.wind.tables import Given, read_injections
from tailprob.grid.wind.turbines import WindFarm
from tailprob.inputs import covariance, nataf
from tailprob.inputs.copulas import Copula
from tailprob.inputs.joint import Inputs
from tailprob.inputs.laws import with_moments

REACH = 13.0  # of the tables, in normal scores. Beyond it lies a chance of under 1e-38
_SCORES = np.linspace(-REACH, REACH, 5201)
_COMMON = 2.0  # a search from the median meets, by itself, whatever begins within this score
_RESUMES = 0.02  # of a farm's sd: a smaller move beyond a flat stretch is ignored
_FLAT = 20  # cells of the table


class Farms:
    """`changes` are in MW from the `means`. A wind farm's normal score is that of its wind, so a storm can stop it.

    The farms at the places `recorded` have a joint `record` in MW, with a row for each hour. It has no rows if the
    records differ in length, or if the user has given a correlation of their own for them.
    """

    def __init__(self, case: Case, source: Any = None, correlation: Any = None) -> None:
        if source is None and correlation is not None:
            raise InputError("injection_correlation joins the injections, so it needs injections.")
        given = Given(np.zeros(0, np.intp), []) if source is None else read_injections(case, source)
        self.buses: Indices = given.buses
        self.laws, self.scale, self.numbers = given.laws, 1.0, case.bus[given.buses, col.BUS_I].astype(int).tolist()
        self.warnings = [*given.warnings, *self._warnings_of_laws()]
        self._means, self._sds = (
            floats([getattr(with_moments(law), name)() for law in self.laws]) for name in ("mean", "std")
        )
        for i in np.flatnonzero(~(np.isfinite(self._sds) & (self._sds > 0)))[:1]:
            raise InputError(f"The injection at bus {self.numbers[i]} needs a finite spread. Truncate it.")
        lengths = {len(values) for values in given.records.values()}
        is_joint = len(lengths) == 1 and (correlation is None or len(self) == 1)
        self.recorded: Indices = np.array(list(given.records) if is_joint else [], np.intp)
        self.record = np.column_stack(list(given.records.values())) if is_joint else np.zeros((0, 0))
        self.shortest_record = min(lengths, default=0)
        self.inputs: Inputs | None
        self.inputs, self.dependence = self._joined(case, given, correlation) if self.laws else (None, "")
        blocks = [] if self.inputs is None else self.inputs.marginal_blocks()
        columns = [self._mw(i, block.to_x(_SCORES[:, None].copy())[:, 0]) for i, (block, _) in enumerate(blocks)]
        self._table = np.column_stack([_SCORES[:, None][:, :0], *columns]) - self._means

    def __len__(self) -> int:
        return len(self.laws)

    def scaled(self, scale: float) -> "Farms":
        farms = copy.copy(self)
        farms.scale = scale
        return farms

    @property
    def means(self) -> Array:
        return self.scale * self._means

    @property
    def sds(self) -> Array:
        return self.scale * self._sds

    @property
    def is_recorded(self) -> bool:
        """Whether the joint record has every farm."""
        return 0 < len(self.recorded) == len(self)

    def recorded_changes(self) -> Array:
        return self.scale * floats(self.record - self._means[self.recorded])

    @cached_property
    def covariance_root(self) -> Array:
        """Its columns' products are about the covariances of the changes."""
        w = self.changes(np.random.default_rng(0).standard_normal((4000, len(self))))
        return floats(np.linalg.qr(w / len(w) ** 0.5, mode="r"))

    def reach(self, slopes: Array, score: float) -> Array:
        """How far each row of slopes by the farms can rise, while no farm's normal score is further out than this."""
        table = self.scale * self._table[np.abs(_SCORES) <= score]
        return floats(np.maximum(slopes, 0) @ table.max(axis=0) + np.minimum(slopes, 0) @ table.min(axis=0))

    def levels(self, rng: Rng, farm: int, count: int, score: float) -> Array:
        """Changes that one farm takes within this score: its least, its greatest, and others evenly spaced in MW.

        Each is the nearest that can occur, so a rare state is among them however small its chance is.
        """
        possible = self.scale * self._table[np.abs(_SCORES) <= score, farm]
        shares = np.append([0, 1], (np.arange(count - 2) + rng.random()) / (count - 2))
        wanted = possible.min() + shares * np.ptp(possible)
        return floats(possible[np.abs(possible - wanted[:, None]).argmin(axis=1)])

    def log_beyond(self, score: float) -> float:
        """A bound on the chance that some farm passes what it does within this score."""
        inner = self._table[np.abs(_SCORES) <= score]
        count = int((np.ptp(inner, axis=0) < np.ptp(self._table, axis=0) * (1 - 1e-9)).sum())
        return safe_log(2 * count) + float(special.log_ndtr(-min(score, REACH)))

    def changes(self, u: Array) -> Array:
        return u if self.inputs is None else self.changes_at(self.inputs.to_x(u))

    def changes_at(self, x: Array) -> Array:
        """From the inputs' own values, which for a wind farm are speeds."""
        mw = np.column_stack([x[:, :0], *(self._mw(i, x[:, i]) for i in range(len(self)))])
        return self.scale * floats(mw - self._means)

    def scores(self, u: Array) -> Array:
        return u if self.inputs is None else self.inputs.correlated(u)

    def rough_changes(self, scores: Array) -> Array:
        """From the nearest row of a table, for a search."""
        rows = ((np.clip(scores, -REACH, REACH) + REACH) / (_SCORES[1] - _SCORES[0]) + 0.5).astype(np.intp)
        return self.scale * floats(self._table.take(rows * len(self) + np.arange(len(self))))

    def smooth_changes(self, u: Array) -> Array:
        """Between the rows of that table, for a search that needs slopes."""
        places = (np.clip(self.scores(u), -REACH, REACH - 1e-9) + REACH) / (_SCORES[1] - _SCORES[0])
        below, above = (self._table[places.astype(np.intp) + step, np.arange(len(self))] for step in (0, 1))
        return self.scale * floats(below + (above - below) * (places % 1))

    def edges(self) -> list[tuple[int, int, float]]:
        """Where, far out, a farm moves again after a flat stretch or turns back, as at its cut-out speed.

        No slope leads there. Each has the farm, the side of its score, and how far out that is.
        """
        found = []
        for farm, side in itertools.product(range(len(self)), (1, -1)):
            outward, scores = self._table[::side, farm][_SCORES >= 0], _SCORES[_SCORES >= 0]
            moves = np.flatnonzero(steps := side * np.diff(outward))
            is_news = (np.diff(moves, prepend=-1) > _FLAT) | (np.diff(np.sign(steps[moves]), prepend=1) != 0)
            for start in moves[is_news & (scores[moves] > _COMMON)][:1].tolist():
                found += [(farm, side, float(scores[start]))] * bool(
                    np.ptp(outward[start:]) > _RESUMES * self._sds[farm]
                )
        return found

    def _source(self, i: int) -> Any:
        return law.speed if isinstance(law := self.laws[i], WindFarm) else law

    def _mw(self, i: int, x: Array) -> Array:
        return law.power(x) if isinstance(law := self.laws[i], WindFarm) else x

    def _warnings_of_laws(self) -> list[str]:
        own = (getattr(law, "warnings", ()) for law in self.laws)
        return [f"At bus {number}: {warning}" for number, warnings in zip(self.numbers, own) for warning in warnings]

    def _joined(self, case: Case, given: Given, correlation: Any) -> tuple[Inputs, str]:
        """With a few words on how they move together."""
        kinds = ("wind" if isinstance(law, WindFarm) else "MW" for law in self.laws)
        names = [f"{kind} at bus {number}" for kind, number in zip(kinds, self.numbers)]
        laws = {name: self._source(i) for i, name in enumerate(names)}
        if isinstance(correlation, Copula):
            copula = copy.copy(correlation)
            copula.names = tuple(
                names[i]
                for i in self._places(case, bus_tables.bus_rows(case, [("The copula", name) for name in copula.names]))
            )
            return Inputs(laws, copulas=[copula]), f"joined by a copula: {copula.describe()}"
        matrix, text = np.eye(len(self)), "independent"
        if isinstance(correlation, Real):
            if not -1 / max(len(self) - 1, 1) < checks.finite_number("injection_correlation", correlation) < 1:
                least = -1 / max(len(self) - 1, 1)
                raise InputError(f"injection_correlation must lie between {least:.3g} and 1, not {correlation!r}.")
            matrix, text = matrix + float(correlation) * (1 - matrix), f"correlated at {correlation:g}"
        elif correlation is not None:
            buses, listed = bus_tables.read_correlation(case, correlation)
            places, labels = self._places(case, buses), [f"bus {number:.0f}" for number in case.bus[buses, col.BUS_I]]
            matrix[np.ix_(places, places)] = covariance.correlation_matrix("injection_correlation", listed, labels)
            text = "correlated as given"
        elif len(places := self.recorded.tolist()) > 1:
            matrix[np.ix_(places, places)] = nataf.matching_correlations(
                self.record, [self.laws[i] for i in places], [names[i] for i in places]
            )
            text = "together as in their records"
        if correlation is None and len(self) > 1 and not self.is_recorded:
            self.warnings.append(
                "Injections without a joint record were taken to be independent, which farms in one region are not. "
                "Give injection_correlation, or 0 to confirm it."
            )
        return Inputs(laws, matrix if len(self) > 1 else None, correlation_kind="normal"), text

    def _places(self, case: Case, buses: Indices) -> list[int]:
        for bus in np.setdiff1d(buses, self.buses)[:1]:
            raise InputError(f"injection_correlation has bus {case.bus[bus, col.BUS_I]:.0f}, which has no injection.")
        return [self.buses.tolist().index(bus) for bus in buses.tolist()]
