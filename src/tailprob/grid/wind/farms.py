"""A grid's injections that are not Gaussian, as a function of standard normals. Each is called a farm here.

Independent standard normals u are correlated into normal scores, one for each farm. A score gives the farm's input,
which is its MW, or for a wind farm its wind speed. So a wind farm's MW can fall as its score rises, when a storm stops
it. A farm's "change" is its MW less its mean. For searches, the changes are tabulated over a fine grid of scores.

Throughout, `case` is the grid, whose bus table gives the buses' numbers. A "record" is a farm's past MW, with a value
for each hour. The "table" is `_table`, which has a row for each score of the grid and a column for each farm.
"""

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
from tailprob.grid.wind.tables import InjectionLaws, read_injections
from tailprob.grid.wind.turbines import WindFarm
from tailprob.inputs import covariance, nataf
from tailprob.inputs.copulas import Copula
from tailprob.inputs.joint import Inputs
from tailprob.inputs.laws import with_moments

# The table reaches this far, in normal scores. Beyond it lies a chance of under 1e-38.
REACH = 13.0
# These are the scores of the table's rows. More rows would place jumps more closely, and take more memory.
_SCORES = np.linspace(-REACH, REACH, 5201)
_SCORE_STEP = _SCORES[1] - _SCORES[0]
# The farms' covariance comes from this many samples. It only orders searches and scales margins, so it may be rough.
_COVARIANCE_SAMPLES = 4000
# An edge within this score is not reported, since a search from the median meets it by itself.
_COMMON_SCORE = 2.0
# An edge is ignored if the farm then moves by under this share of its sd. A smaller share would start more searches.
_LEAST_MOVE_PAST_EDGE = 0.02
# A farm that does not move for more than this many rows of the table is on a flat stretch.
_FLAT_ROWS = 20


class Farms:
    """The farms of a grid, from the user's options `injections` (the `source`) and `injection_correlation`.

    `source` is a CSV file or a dict by bus number, or None for no farms. `correlation` is a number, a matrix with its
    buses, or a copula. With None, records of equal length keep their correlation, and other farms are independent.

    Attributes
    ----------
    buses : ndarray of int
        The row of each farm's bus in the bus table.
    numbers : list of int
        The number of each farm's bus.
    laws : list of Distribution
        The distribution of each farm's MW, at a scale of 1.
    scale : float
        The multiple of every farm's MW.
    inputs : Inputs or None
        The joint distribution of the farms' inputs, or None if there are no farms.
    dependence : str
        A few words on how the farms move together.
    record : ndarray
        The farms' joint record in MW, with a row for each hour. It has no rows if the records differ in length, or if
        the user has given a correlation for them.
    recorded : ndarray of int
        The farm that each column of `record` belongs to.
    shortest_record : int
        The length of the shortest record of any farm, or 0 if none has one.
    warnings : list of str
        What the user should know about the farms.
    """

    def __init__(self, case: Case, source: Any = None, correlation: Any = None) -> None:
        if source is None and correlation is not None:
            raise InputError("injection_correlation joins the injections, so it needs injections.")
        injections = (
            InjectionLaws(buses=np.zeros(0, np.intp), laws=[]) if source is None else read_injections(case, source)
        )
        self.buses: Indices = injections.buses
        self.numbers = case.bus[self.buses, col.BUS_I].astype(int).tolist()
        self.laws = injections.laws
        self.scale = 1.0
        self.warnings = list(injections.warnings)
        for number, law in zip(self.numbers, self.laws):
            self.warnings += [f"At bus {number}: {warning}" for warning in getattr(law, "warnings", ())]

        self._means = floats([with_moments(law).mean() for law in self.laws])
        self._sds = floats([with_moments(law).std() for law in self.laws])
        for number, sd in zip(self.numbers, self._sds):
            if not 0 < sd < np.inf:
                raise InputError(f"The injection at bus {number} needs a finite spread. Truncate it.")

        record_lengths = {len(values) for values in injections.records.values()}
        is_joint = len(record_lengths) == 1 and (correlation is None or len(self) == 1)
        self.recorded: Indices = np.array(list(injections.records) if is_joint else [], np.intp)
        self.record = np.column_stack(list(injections.records.values())) if is_joint else np.zeros((0, 0))
        self.shortest_record = min(record_lengths, default=0)

        self.inputs: Inputs | None = None
        self.dependence = ""
        self._table = np.zeros((len(_SCORES), 0))  # This has the changes at a scale of 1, with a column for each farm.
        if self.laws:
            self.inputs, self.dependence = self._joint_inputs(case, correlation)
            inputs_at_scores = [block.to_x(_SCORES[:, None].copy())[:, 0] for block, _ in self.inputs.marginal_blocks()]
            self._table = np.column_stack([self._mw(farm, x) for farm, x in enumerate(inputs_at_scores)]) - self._means

    def __len__(self) -> int:
        return len(self.laws)

    def scaled(self, scale: float) -> "Farms":
        """Return the same farms with their MW at this multiple of what the user gave."""
        farms = copy.copy(self)
        farms.scale = scale
        return farms

    @property
    def means(self) -> Array:
        """Each farm's mean, in MW."""
        return self.scale * self._means

    @property
    def sds(self) -> Array:
        """Each farm's standard deviation, in MW."""
        return self.scale * self._sds

    @property
    def is_recorded(self) -> bool:
        """Whether the joint record has every farm."""
        return 0 < len(self.recorded) == len(self)

    def recorded_changes(self) -> Array:
        """Return the joint record as changes in MW, with shape (hours, recorded farms)."""
        return self.scale * floats(self.record - self._means[self.recorded])

    @cached_property
    def covariance_root(self) -> Array:
        """A triangular matrix R such that R.T @ R is about the covariance of the farms' MW."""
        changes = self.changes(np.random.default_rng(0).standard_normal((_COVARIANCE_SAMPLES, len(self))))
        return floats(np.linalg.qr(changes / len(changes) ** 0.5, mode="r"))

    def reach(self, slopes: Array, score: float) -> Array:
        """Return the most that each row of `slopes @ changes` can be, with all normal scores within `score` of 0.

        `slopes` has the shape (quantities, farms), and is per MW. Each farm is taken at its worst, whatever the
        correlation.
        """
        table = self.scale * self._table[np.abs(_SCORES) <= score]
        return floats(np.maximum(slopes, 0) @ table.max(axis=0) + np.minimum(slopes, 0) @ table.min(axis=0))

    def levels(self, rng: Rng, farm: int, count: int, score: float) -> Array:
        """Return `count` changes in MW that one `farm` can take while its normal score is within `score` of 0.

        The first two are its least and its greatest. The others are evenly spaced in MW from a random start. Each is
        then moved to the nearest change that can occur, so a rare state is among them however small its chance is.
        """
        possible = self.scale * self._table[np.abs(_SCORES) <= score, farm]
        shares = np.append([0, 1], (np.arange(count - 2) + rng.random()) / (count - 2))
        wanted = possible.min() + shares * np.ptp(possible)
        return floats(possible[np.abs(possible - wanted[:, None]).argmin(axis=1)])

    def log_beyond(self, score: float) -> float:
        """Return the log of a bound on the chance that some farm leaves the range that it has within `score` of 0."""
        inner_ranges = np.ptp(self._table[np.abs(_SCORES) <= score], axis=0)
        reaches_further = inner_ranges < np.ptp(self._table, axis=0) * (1 - 1e-9)
        return safe_log(2 * int(reaches_further.sum())) + float(special.log_ndtr(-min(score, REACH)))

    def changes(self, u: Array) -> Array:
        """Return the farms' changes in MW at the independent standard normals `u`. Both have the shape (n, farms)."""
        return u if self.inputs is None else self.changes_at(self.inputs.to_x(u))

    def changes_at(self, x: Array) -> Array:
        """Return the farms' changes in MW at their inputs `x`, which are MW or wind speeds, with shape (n, farms)."""
        no_columns = x[:, :0]  # This gives the result its rows, even if there are no farms.
        mw = np.column_stack([no_columns, *(self._mw(farm, x[:, farm]) for farm in range(len(self)))])
        return self.scale * floats(mw - self._means)

    def scores(self, u: Array) -> Array:
        """Return the farms' correlated normal scores at the independent standard normals `u`.

        Both have the shape (n, farms).
        """
        return u if self.inputs is None else self.inputs.correlated(u)

    def rough_changes(self, scores: Array) -> Array:
        """Return the changes at these normal `scores` quickly, from the nearest row of the table.

        `scores` and the result, which is in MW, have the shape (n, farms).
        """
        rows = ((np.clip(scores, -REACH, REACH) + REACH) / _SCORE_STEP + 0.5).astype(np.intp)
        return self.scale * floats(self._table.take(rows * len(self) + np.arange(len(self))))

    def smooth_changes(self, u: Array) -> Array:
        """Return the changes at the standard normals `u` by interpolation in the table, so that they have slopes.

        `u` and the result, which is in MW, have the shape (n, farms).
        """
        positions = (np.clip(self.scores(u), -REACH, REACH - 1e-9) + REACH) / _SCORE_STEP
        rows = positions.astype(np.intp)
        below = self._table[rows, np.arange(len(self))]
        above = self._table[rows + 1, np.arange(len(self))]
        return self.scale * floats(below + (above - below) * (positions % 1))

    def edges(self) -> list[tuple[int, int, float]]:
        """Return where, far out, a farm moves again after a flat stretch or turns back, as at its cut-out speed.

        No slope leads a search to such an edge. Each is given by the farm, the sign of its score, and the size of that
        score. Only a farm's first edge on each side is listed.
        """
        outward_scores = _SCORES[_SCORES >= 0]
        edges = []
        for farm, side in itertools.product(range(len(self)), (1, -1)):
            outward_changes = self._table[::side, farm][_SCORES >= 0]
            steps = side * np.diff(outward_changes)
            moving_rows = np.flatnonzero(steps)
            resumes = np.diff(moving_rows, prepend=-1) > _FLAT_ROWS
            turns = np.diff(np.sign(steps[moving_rows]), prepend=1) != 0
            edge_rows = moving_rows[(resumes | turns) & (outward_scores[moving_rows] > _COMMON_SCORE)]
            if len(edge_rows) and np.ptp(outward_changes[edge_rows[0] :]) > _LEAST_MOVE_PAST_EDGE * self._sds[farm]:
                edges.append((farm, side, float(outward_scores[edge_rows[0]])))
        return edges

    def _mw(self, farm: int, x: Array) -> Array:
        """Return one farm's MW at a scale of 1, from values `x` of its input."""
        law = self.laws[farm]
        return law.power(x) if isinstance(law, WindFarm) else x

    def _joint_inputs(self, case: Case, correlation: Any) -> tuple[Inputs, str]:
        """Return the joint distribution of the farms' inputs, and a few words on how they move together.

        `correlation` is the user's option `injection_correlation`: a number, a matrix with its buses, a copula, or
        None. If several farms are independent only by default, this adds to `warnings`.
        """
        input_laws: dict[str, Any] = {}
        for number, law in zip(self.numbers, self.laws):
            if isinstance(law, WindFarm):
                input_laws[f"wind at bus {number}"] = law.speed
            else:
                input_laws[f"MW at bus {number}"] = law
        names = list(input_laws)
        if isinstance(correlation, Copula):
            # The user's copula names buses, and the inputs need their own names.
            copula = copy.copy(correlation)
            buses = bus_tables.bus_rows(case, [("The copula", name) for name in copula.names])
            copula.names = tuple(names[farm] for farm in self._farms_at(case, buses))
            return Inputs(input_laws, copulas=[copula]), f"joined by a copula: {copula.describe()}"

        matrix, text = self._score_correlations(case, correlation, names)
        if correlation is None and len(self) > 1 and not self.is_recorded:
            self.warnings.append(
                "Injections without a joint record were taken to be independent, which farms in one region are not. "
                "Give injection_correlation, or 0 to confirm it."
            )
        return Inputs(input_laws, matrix if len(self) > 1 else None, correlation_kind="normal"), text

    def _score_correlations(self, case: Case, correlation: Any, names: list[str]) -> tuple[Array, str]:
        """Return the correlation matrix of the farms' normal scores, and a few words on where it came from.

        `correlation` is the user's number or matrix, or None. `names` are those of the inputs, for messages.
        """
        matrix = np.eye(len(self))
        if isinstance(correlation, Real):
            least = -1 / max(len(self) - 1, 1)
            if not least < checks.finite_number("injection_correlation", correlation) < 1:
                raise InputError(f"injection_correlation must lie between {least:.3g} and 1, not {correlation!r}.")
            return matrix + float(correlation) * (1 - matrix), f"correlated at {correlation:g}"
        if correlation is not None:
            buses, listed_matrix = bus_tables.read_correlation(case, correlation)
            farms = self._farms_at(case, buses)
            labels = [f"bus {number:.0f}" for number in case.bus[buses, col.BUS_I]]
            matrix[np.ix_(farms, farms)] = covariance.correlation_matrix("injection_correlation", listed_matrix, labels)
            return matrix, "correlated as given"
        if len(self.recorded) > 1:
            farms = self.recorded.tolist()
            matrix[np.ix_(farms, farms)] = nataf.matching_correlations(
                self.record, [self.laws[farm] for farm in farms], [names[farm] for farm in farms]
            )
            return matrix, "together as in their records"
        return matrix, "independent"

    def _farms_at(self, case: Case, buses: Indices) -> list[int]:
        """Return the farm at each of these rows of the bus table, or raise an InputError if one has none."""
        without_farm = np.setdiff1d(buses, self.buses)
        if len(without_farm):
            number = case.bus[without_farm[0], col.BUS_I]
            raise InputError(f"injection_correlation has bus {number:.0f}, which has no injection.")
        return [self.buses.tolist().index(bus) for bus in buses.tolist()]
