"""What `sweep`, `solve` and `optimize` return, and their files."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, SupportsIndex, overload

import numpy as np
from scipy import special

from tailprob.basics import records
from tailprob.basics.arrays import Array, floats
from tailprob.basics.records import Record, added_later
from tailprob.basics.text_tables import TextTable, format_log
from tailprob.design.hazards.fragility import Fragility, fitted_fragility
from tailprob.design.hazards.hazard import HazardLike, read_hazard
from tailprob.design.hazards.risk import Risk, risk_under
from tailprob.design.targets import described
from tailprob.errors import InputError
from tailprob.estimates import Estimate
from tailprob.files.documents import read_document, write_document
from tailprob.files.tables import write_table
from tailprob.files.text import FilePath
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.result import Result, Status
from tailprob.sampling.modes import advice

_MODES_SHOWN = 4
_EXCEEDS = 0.1  # in the index, from which a solution lies beyond its target and not on it


class SweepValues(tuple[float | tuple[float, ...], ...]):
    """A number for each result of a sweep, or a pair with two parameters. A parameter's name gives its column."""

    columns: Mapping[str, tuple[float, ...]]

    @overload
    def __getitem__(self, key: str) -> tuple[float, ...]: ...

    @overload
    def __getitem__(self, key: SupportsIndex) -> float | tuple[float, ...]: ...

    @overload
    def __getitem__(self, key: slice) -> tuple[float | tuple[float, ...], ...]: ...

    def __getitem__(self, key: str | SupportsIndex | slice) -> object:
        return self.columns[key] if isinstance(key, str) else super().__getitem__(key)


class Answer(Record):
    stored_as: ClassVar[tuple[str, int]] = "tailprob-design", 3  # the format and its version
    calls: int
    gradient_calls: int
    errors: FailedCalls | None
    coarse_calls: int

    @property
    def failed_calls(self) -> int:
        """Those of the whole question that gave no number. `errors` accounts for them."""
        own = getattr(self, "results", None) or [vars(self)["result"]]
        return self.errors.count if self.errors else sum(result.failed_calls for result in own)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON."""
        fields = {name: value.to_dict() if isinstance(value, Result) else value for name, value in vars(self).items()}
        return dict(records.plain(fields | self._failures()))

    def save(self, path: FilePath) -> None:
        """Write everything but the problem, which is code, as versioned JSON."""
        write_document(path, *self.stored_as, self.to_dict(), records.encode(self))

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` or `--save` wrote."""
        return read_document(path, *cls.stored_as, records.decode, cls)

    def _failures(self) -> dict[str, Any]:
        errors = self.errors and self.errors.to_dict()
        return {"coarse_calls": self.coarse_calls, "failed_calls": self.failed_calls, "errors": errors}

    def _cost_line(self) -> str:
        gradients = f" + {self.gradient_calls:,} gradients" * bool(self.gradient_calls)
        coarse = f" (and {self.coarse_calls:,} of the coarse model)" * bool(self.coarse_calls)
        return f"{'calls':<13} {self.calls:,}{gradients} in all{coarse}"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Answer, stored_as="Sweep"):
    """A result for each of the `values` of the parameters in `names`. With two, the second changes faster."""

    names: tuple[str, ...]
    points: Array
    results: tuple[Result, ...]
    calls: int
    gradient_calls: int
    errors: FailedCalls | None = field(default=None, metadata=added_later)
    coarse_calls: int = field(default=0, metadata=added_later)

    @property
    def values(self) -> SweepValues:
        values = SweepValues(row[0] if len(row) == 1 else tuple(row) for row in self.points.tolist())
        values.columns = dict(zip(self.names, map(tuple, self.points.T.tolist())))
        return values

    @property
    def probabilities(self) -> Array:
        return floats([result.probability for result in self.results])

    @property
    def reliability_indices(self) -> Array:
        return floats([result.reliability_index for result in self.results])

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of all results, each once. One speaks for all the calls that gave no number."""
        own = [f"{self.errors.summary()} The table has them by value."] if self.errors else []
        own += [
            warning for r in self.results for warning in r.warnings if warning not in (*advice(r.modes), str(r.errors))
        ]
        modes = [mode for result in self.results if advice(result.modes) for mode in result.modes.items()]
        bounded = advice(dict(sorted(modes, key=lambda item: not item[1].is_resolved)))
        return (*dict.fromkeys(own), *(f"At some values, {text[0].lower()}{text[1:]}" for text in bounded))

    def fragility(self) -> Fragility:
        """The lognormal fit of a curve that runs from near 0 to near 1."""
        return fitted_fragility(self._axis(), self.results)

    def risk(self, hazard: HazardLike) -> Risk:
        """The rate of failure under a hazard curve: a file, a pair (levels, rates), or what `read_hazard` gave."""
        return risk_under(self._axis(), self.results, read_hazard(hazard))

    def to_dict(self) -> dict[str, Any]:
        results = [result.to_dict() for result in self.results]
        fields = {"names": self.names, "values": self.values, "results": results, "fragility": self._fragility_data()}
        return dict(
            records.plain(fields | {"calls": self.calls, "gradient_calls": self.gradient_calls} | self._failures())
        )

    def to_csv(self, path: FilePath) -> None:
        """A row for each value: the probability and the index with their intervals, and the same for each mode."""
        modes, figures = self.leading_modes(), ("probability", "low", "high", "index", "index_low", "index_high")
        header = [*self.names, *figures, "status", *(f"{mode}_{figure}" for mode in modes for figure in figures)]
        rows = (
            [*point, *figures_of(r), r.status.value, *(x for mode in modes for x in figures_of(r.modes.get(mode)))]
            for point, r in zip(self.points.tolist(), self.results)
        )
        write_table(path, header, rows)

    def table(self) -> TextTable:
        modes = self.leading_modes()[:_MODES_SHOWN]
        rows = [
            [*(f"{x:.6g}" for x in point), *_cells(r), *(r.modes[m].cells()[2] if m in r.modes else "" for m in modes)]
            for point, r in zip(self.points.tolist(), self.results)
        ]
        header = [*self.names, "probability", "95% interval", "index", "status", *(f"{mode} index" for mode in modes)]
        if self.errors:
            header += ["no number", "if safe", "if failures"]
            rows = [[*row, *_failure_cells(result.errors)] for row, result in zip(rows, self.results)]
        return TextTable(f"Sweep of {' and '.join(self.names)}", header, rows)

    def __str__(self) -> str:
        fit = self._fragility_data()
        lines = [f"{'fragility':<13} median {fit['median']:.4g}, dispersion {fit['dispersion']:.3g}"] if fit else []
        lines += [f"{self._cost_line()}, by {self.results[0].method} with seed {self.results[0].seed}"]
        return "\n".join([str(self.table()), "", *lines, *warning_lines(first_warnings(self.warnings, 8))])

    def __repr__(self) -> str:
        return f"<Sweep of {', '.join(self.names)}: {len(self.results)} values, {self.calls:,} calls>"

    def _axis(self) -> Array:
        if len(self.names) > 1:
            raise InputError("A fragility curve is a sweep of one parameter.")
        return self.points[:, 0]

    def _fragility_data(self) -> dict[str, float] | None:
        with contextlib.suppress(InputError):
            return self.fragility()._asdict()
        return None

    def leading_modes(self) -> list[str]:
        """By their largest share, if there are several."""
        names = list(dict.fromkeys(name for result in self.results for name in result.modes))
        names.sort(key=lambda name: -max(r.modes[name].share for r in self.results if name in r.modes))
        return names if len(names) > 1 else []


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Answer, stored_as="Solution"):
    """The `value` at which the index is `target`, with its 95% `interval`.

    `result` is the last run of the true model. It was made at `checked_at`, and the index's slope bridges the rest.
    """

    name: str
    value: float
    interval: tuple[float, float]
    target: float
    checked_at: float
    result: Result
    calls: int
    gradient_calls: int
    warnings: tuple[str, ...]
    errors: FailedCalls | None = field(default=None, metadata=added_later)
    coarse_calls: int = field(default=0, metadata=added_later)

    def sentence(self) -> str:
        if self.value == self.checked_at and self.result.reliability_index > self.target + _EXCEEDS:
            reached = self.result.reliability_index
            given = f"an index of {reached:.4g}" if math.isfinite(reached) else "no failure that could be found"
            return f"{self.name} = {self.value:.6g} meets the target of {self.target:.4g}, with {given}."
        interval = " (95% interval {:.6g} to {:.6g})".format(*self.interval) if self.result.cv else ""
        if self.interval[0] == self.interval[1] == self.checked_at:
            index = f"{self.result.reliability_index:.4g}"
            return f"{self.name} = {self.value:.6g} gives an index of {index}, for a target of {self.target:.4g}."
        return f"{self.name} = {self.value:.6g}{interval} gives an index of {self.target:.4g}."

    def __str__(self) -> str:
        lines = [self.sentence(), self._cost_line(), *warning_lines(self.warnings)]
        return "\n".join([*lines, "", f"The last run, at {self.name} = {self.checked_at:.6g}:", str(self.result)])

    def __repr__(self) -> str:
        return f"<Solution {self.name} = {self.value:.6g}, {self.calls:,} calls>"


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Answer, stored_as="Optimum"):
    """The cheapest `values`, and the `result` of fresh calls there.

    `targets` and the `indices` that were reached go by mode, or by "system". The `binding` ones set the cost.
    For a mode that is far safer than its target, the index is a lower bound.
    """

    values: Mapping[str, float]
    cost: float
    targets: Mapping[str, float]
    indices: Mapping[str, float]
    binding: tuple[str, ...]
    result: Result
    calls: int
    gradient_calls: int
    warnings: tuple[str, ...]
    errors: FailedCalls | None = field(default=None, metadata=added_later)
    coarse_calls: int = field(default=0, metadata=added_later)

    def sentence(self) -> str:
        design = described(list(self.values), list(self.values.values()))
        return f"The cheapest design is {design}, at a cost of {self.cost:.6g}."

    def table(self) -> TextTable:
        is_bound = {name: not mode.is_resolved and name not in self.binding for name, mode in self.result.modes.items()}
        rows = [
            [
                name,
                f"{target:.4g}",
                f"{'> ' * is_bound.get(name, False)}{self.indices[name]:.3f}",
                "yes" if name in self.binding else "no",
            ]
            for name, target in self.targets.items()
        ]
        return TextTable("Targets", ["of", "target index", "reached", "binds"], rows)

    def __str__(self) -> str:
        lines = [self.sentence(), self._cost_line(), *warning_lines(self.warnings), "", str(self.table())]
        return "\n".join([*lines, "", "Fresh calls at that design:", str(self.result)])

    def __repr__(self) -> str:
        return f"<Optimum at a cost of {self.cost:.6g}, {self.calls:,} calls>"


def figures_of(found: Estimate | None) -> list[float | str]:
    if found is None:
        return [""] * 6
    logs = [found.log_probability, *found.log_interval()]
    numbers = [*np.exp(logs).tolist(), *(-special.ndtri_exp(logs))[[0, 2, 1]].tolist()]
    is_told = [getattr(found, "is_resolved", True) and found.log_probability > -np.inf, *[found.cv is not None] * 2]
    return [x if is_there and np.isfinite(x) else "" for x, is_there in zip(numbers, is_told * 2)]


def _cells(result: Result) -> list[str]:
    low, high = map(format_log, result.log_interval())
    if result.status == Status.UNRELIABLE and not result.probability:
        return ["unknown" if high == "1" else f"< {high}", "", "", result.status.value]
    interval = "none" if result.cv is None else f"{low} to {high}"
    return [format_log(result.log_probability), interval, f"{result.reliability_index:.3f}", result.status.value]


def _failure_cells(errors: FailedCalls | None) -> list[str]:
    if errors is None:
        return ["0", "", ""]
    logs = errors.log_if_safe, errors.log_if_failures
    return [f"{errors.count:,}", *("unknown" if log is None else format_log(log, 2) for log in logs)]


def first_warnings(warnings: Sequence[str], most: int) -> list[str]:
    rest = len(warnings) - most
    return [*warnings[:most], *[f"{rest:,} more are in the results, and in the output of --json."] * (rest > 0)]


def warning_lines(warnings: Sequence[str]) -> list[str]:
    return [f"{'warning':<13} {warning}" for warning in warnings]
