"""The answers of `sweep`, `solve` and `optimize`, with their tables and their files.

An *index* is a reliability index, beta = -Phi^-1(P) for the probability of failure P.
"""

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

# These are the names of the cells that `figures_of` gives.
FIGURES = ("probability", "low", "high", "index", "index_low", "index_high")
# A printed sweep shows at most this many modes and warnings. The results hold all.
_MODES_SHOWN = 4
_WARNINGS_SHOWN = 8
# A solution whose index is this far over the target is said to exceed it, and not to lie on it.
_CLEARLY_SAFER = 0.1


class SweepValues(tuple[float | tuple[float, ...], ...]):
    """The values of a sweep: a number for each result, or a pair with two parameters.

    Indexing it with a parameter's name gives that parameter's value at each result.
    """

    columns: Mapping[str, tuple[float, ...]]

    @overload
    def __getitem__(self, key: str) -> tuple[float, ...]: ...

    @overload
    def __getitem__(self, key: SupportsIndex) -> float | tuple[float, ...]: ...

    @overload
    def __getitem__(self, key: slice) -> tuple[float | tuple[float, ...], ...]: ...

    def __getitem__(self, key: str | SupportsIndex | slice) -> object:
        """Return a parameter's column if `key` is a name, and otherwise index as a tuple does."""
        return self.columns[key] if isinstance(key, str) else super().__getitem__(key)


class Answer(Record):
    """What the answers to all design questions share: their count of calls, and their files.

    Attributes
    ----------
    calls, gradient_calls, coarse_calls : int
        The calls of the model, of its gradient and of a coarse model, for the whole question.
    errors : FailedCalls or None
        The account of the calls that gave no number, if there were any.
    """

    stored_as: ClassVar[tuple[str, int]] = "tailprob-design", 3  # These are the file format's name and version.
    calls: int
    gradient_calls: int
    errors: FailedCalls | None
    coarse_calls: int

    @property
    def failed_calls(self) -> int:
        """The number of the whole question's calls that gave no number. `errors` accounts for them."""
        if self.errors:
            return self.errors.count
        # An older file has no account of the whole question, so its runs' counts are added.
        results = getattr(self, "results", None) or [vars(self)["result"]]
        return sum(result.failed_calls for result in results)

    def to_dict(self) -> dict[str, Any]:
        """Return the answer as plain data for strict JSON, in which inf and NaN are None."""
        fields = {name: value.to_dict() if isinstance(value, Result) else value for name, value in vars(self).items()}
        return dict(records.plain(fields | self._call_accounts()))

    def save(self, path: FilePath) -> None:
        """Write everything but the problem, which is code, as versioned JSON.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        write_document(path, *self.stored_as, self.to_dict(), records.encode(self))

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read an answer that `save`, or the command line's `--save`, wrote.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        Answer
            The answer, of this class. Its results have no problem.

        Raises
        ------
        InputError
            If the file holds no such answer.
        """
        return read_document(path, *cls.stored_as, records.decode, cls)

    def _call_accounts(self) -> dict[str, Any]:
        """Return the entries of `to_dict` on coarse calls and on calls that gave no number."""
        errors = None if self.errors is None else self.errors.to_dict()
        return {"coarse_calls": self.coarse_calls, "failed_calls": self.failed_calls, "errors": errors}

    def _cost_line(self) -> str:
        """Return the printed line that counts the calls."""
        gradients = f" + {self.gradient_calls:,} gradients" if self.gradient_calls else ""
        coarse = f" (and {self.coarse_calls:,} of the coarse model)" if self.coarse_calls else ""
        return labelled_line("calls", f"{self.calls:,}{gradients} in all{coarse}")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Answer, stored_as="Sweep"):
    """The answer of `sweep`: a result for each value of one parameter, or for each pair of values of two.

    Attributes
    ----------
    names : tuple of str
        The names of the swept parameters.
    points : ndarray of shape (results, parameters)
        Their values at each result. With two parameters, the second changes faster.
    results : tuple of Result
        The estimate at each point, with its interval and its modes.
    calls, gradient_calls, coarse_calls : int
        The calls of the model, of its gradient and of a coarse model, for the whole sweep.
    errors : FailedCalls or None
        The account of the calls that gave no number, if there were any.
    """

    names: tuple[str, ...]
    points: Array
    results: tuple[Result, ...]
    calls: int
    gradient_calls: int
    errors: FailedCalls | None = field(default=None, metadata=added_later)
    coarse_calls: int = field(default=0, metadata=added_later)

    @property
    def values(self) -> SweepValues:
        """The parameter's value at each result, or a pair with two. `values[name]` gives those of one parameter."""
        values = SweepValues(row[0] if len(row) == 1 else tuple(row) for row in self.points.tolist())
        values.columns = dict(zip(self.names, map(tuple, self.points.T.tolist())))
        return values

    @property
    def probabilities(self) -> Array:
        """The probability of failure at each value, with shape (results,)."""
        return floats([result.probability for result in self.results])

    @property
    def reliability_indices(self) -> Array:
        """The reliability index at each value, with shape (results,)."""
        return floats([result.reliability_index for result in self.results])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of all results, each once. Those on failed calls, and on unresolved modes, are merged."""
        warnings = []
        if self.errors:
            warnings.append(f"{self.errors.summary()} The table has them by value.")
        modes_with_advice = []
        for result in self.results:
            # These are the result's warnings on failure modes that have only a bound or a prediction.
            mode_advice = advice(result.modes)
            warnings += [warning for warning in result.warnings if warning not in (*mode_advice, str(result.errors))]
            if mode_advice:
                modes_with_advice += list(result.modes.items())
        # Unresolved entries come last, so that they are the ones which the dict keeps.
        modes_with_advice.sort(key=lambda item: not item[1].is_resolved)
        merged_advice = [f"At some values, {text[0].lower()}{text[1:]}" for text in advice(dict(modes_with_advice))]
        return (*dict.fromkeys(warnings), *merged_advice)

    def fragility(self) -> Fragility:
        """Fit the lognormal curve Phi(log(x / median) / dispersion) to the probabilities.

        Returns
        -------
        Fragility
            The `median`, in the parameter's units; the `dispersion`; and the largest `misfit` in probability.

        Raises
        ------
        InputError
            Unless the sweep is of one parameter, and its probabilities run from under 0.2 to over 0.8.
        """
        return fitted_fragility(self._levels(), self.results)

    def risk(self, hazard: HazardLike) -> Risk:
        """Integrate the probabilities, as a fragility curve, against a hazard curve.

        Parameters
        ----------
        hazard : path, pair of arrays or Hazard
            A table's file, a pair (levels, yearly rates of exceedance), or what `read_hazard` gave. The levels are in
            the swept parameter's units.

        Returns
        -------
        Risk
            The yearly `rate` of failure with its 95% `interval`; the shares of it that come from `beyond` the swept
            range and from `past_table`; and `notes` on how the curves were read.

        Raises
        ------
        InputError
            If the hazard cannot be read, or unless the sweep is of one parameter and its probabilities rise.
        """
        return risk_under(self._levels(), self.results, read_hazard(hazard))

    def leading_modes(self) -> list[str]:
        """Return the names of the modes, in the order of their largest share at any value. One mode gives none.

        A mode is a named way to fail, and its share is its part of the system's probability of failure.
        """

        def largest_share(name: str) -> float:
            return max(result.modes[name].share for result in self.results if name in result.modes)

        names = list(dict.fromkeys(name for result in self.results for name in result.modes))
        names.sort(key=lambda name: -largest_share(name))
        return names if len(names) > 1 else []

    def to_dict(self) -> dict[str, Any]:
        """Return the sweep as plain data for strict JSON, with the fit of its fragility curve where it has one."""
        fields = {
            "names": self.names,
            "values": self.values,
            "results": [result.to_dict() for result in self.results],
            "fragility": self._fragility_data(),
            "calls": self.calls,
            "gradient_calls": self.gradient_calls,
        }
        return dict(records.plain(fields | self._call_accounts()))

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each value: the probability and the index with their intervals, and the same for each mode.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        modes = self.leading_modes()
        header = [*self.names, *FIGURES, "status", *(f"{mode}_{figure}" for mode in modes for figure in FIGURES)]
        rows = []
        for point, result in zip(self.points.tolist(), self.results):
            row = [*point, *figures_of(result), result.status.value]
            for mode in modes:
                row += figures_of(result.modes.get(mode))
            rows.append(row)
        write_table(path, header, rows)

    def table(self) -> TextTable:
        """Return a printable table with a row for each value, and the indices of up to four leading modes."""
        modes = self.leading_modes()[:_MODES_SHOWN]
        header = [*self.names, "probability", "95% interval", "index", "status", *(f"{mode} index" for mode in modes)]
        if self.errors:
            header += ["no number", "if safe", "if failures"]
        rows = []
        for point, result in zip(self.points.tolist(), self.results):
            row = [*(f"{value:.6g}" for value in point), *_result_cells(result)]
            row += [result.modes[mode].cells()[2] if mode in result.modes else "" for mode in modes]
            if self.errors:
                row += _failed_call_cells(result.errors)
            rows.append(row)
        return TextTable(f"Sweep of {' and '.join(self.names)}", header, rows)

    def __str__(self) -> str:
        lines = [str(self.table()), ""]
        fit = self._fragility_data()
        if fit:
            lines.append(labelled_line("fragility", f"median {fit['median']:.4g}, dispersion {fit['dispersion']:.3g}"))
        lines.append(f"{self._cost_line()}, by {self.results[0].method} with seed {self.results[0].seed}")
        lines += warning_lines(first_warnings(self.warnings, _WARNINGS_SHOWN))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Sweep of {', '.join(self.names)}: {len(self.results)} values, {self.calls:,} calls>"

    def _levels(self) -> Array:
        """Return the values of the one swept parameter, and refuse a sweep of two."""
        if len(self.names) > 1:
            raise InputError("A fragility curve is a sweep of one parameter.")
        return self.points[:, 0]

    def _fragility_data(self) -> dict[str, float] | None:
        """Return the lognormal fit as a dict, or None if the sweep is no fragility curve."""
        try:
            return self.fragility()._asdict()
        except InputError:
            return None


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Answer, stored_as="Solution"):
    """The answer of `solve`: the value of a parameter at which the reliability index meets a target.

    Attributes
    ----------
    name : str
        The parameter's name.
    value : float
        Its value at the target, in its own units.
    interval : tuple of float
        The 95% interval of that value. Where the index jumps past the target, it brackets the jump.
    target : float
        The target, as a reliability index.
    checked_at : float
        The value at which `result` was run. It is close to `value`, and the index's slope bridges the gap.
    result : Result
        The last run of the true model.
    calls, gradient_calls, coarse_calls : int
        The calls of the model, of its gradient and of a coarse model, for the whole search.
    warnings : tuple of str
        What the search has to say, as of other values that meet the target.
    errors : FailedCalls or None
        The account of the calls that gave no number, if there were any.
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
        """Return the solution as one sentence."""
        setting = f"{self.name} = {self.value:.6g}"
        index = self.result.reliability_index
        low, high = self.interval
        if self.value == self.checked_at and index > self.target + _CLEARLY_SAFER:
            reached = f"an index of {index:.4g}" if math.isfinite(index) else "no failure that could be found"
            return f"{setting} meets the target of {self.target:.4g}, with {reached}."
        if low == high == self.checked_at:
            return f"{setting} gives an index of {index:.4g}, for a target of {self.target:.4g}."
        interval = f" (95% interval {low:.6g} to {high:.6g})" if self.result.cv else ""
        return f"{setting}{interval} gives an index of {self.target:.4g}."

    def __str__(self) -> str:
        lines = [self.sentence(), self._cost_line(), *warning_lines(self.warnings)]
        return "\n".join([*lines, "", f"The last run, at {self.name} = {self.checked_at:.6g}:", str(self.result)])

    def __repr__(self) -> str:
        return f"<Solution {self.name} = {self.value:.6g}, {self.calls:,} calls>"


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Answer, stored_as="Optimum"):
    """The answer of `optimize`: the cheapest design that was found to meet its targets.

    Attributes
    ----------
    values : mapping
        The design: each parameter's value, by name.
    cost : float
        Its cost.
    targets : mapping
        The target reliability indices, by mode or under "system".
    indices : mapping
        The indices that fresh calls found, with the same keys. For a mode that is far safer than its target, the
        index is a lower bound.
    binding : tuple of str
        The keys of the targets that set the cost.
    result : Result
        A run of the true model at the design.
    calls, gradient_calls, coarse_calls : int
        The calls of the model, of its gradient and of a coarse model, for the whole search.
    warnings : tuple of str
        What the search has to say, as of a design on its bounds.
    errors : FailedCalls or None
        The account of the calls that gave no number, if there were any.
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
        """Return the design and its cost as one sentence."""
        design = described(list(self.values), list(self.values.values()))
        return f"The cheapest design is {design}, at a cost of {self.cost:.6g}."

    def table(self) -> TextTable:
        """Return a printable table with a row for each target: the index that was reached, and whether it binds."""
        rows = []
        for name, target in self.targets.items():
            binds = name in self.binding
            reached = f"{self.indices[name]:.3f}"
            # A mode that is not resolved has too few samples for more than a lower bound on its index.
            if name in self.result.modes and not self.result.modes[name].is_resolved and not binds:
                reached = f"> {reached}"
            rows.append([name, f"{target:.4g}", reached, "yes" if binds else "no"])
        return TextTable("Targets", ["of", "target index", "reached", "binds"], rows)

    def __str__(self) -> str:
        lines = [self.sentence(), self._cost_line(), *warning_lines(self.warnings), "", str(self.table())]
        return "\n".join([*lines, "", "Fresh calls at that design:", str(self.result)])

    def __repr__(self) -> str:
        return f"<Optimum at a cost of {self.cost:.6g}, {self.calls:,} calls>"


def figures_of(estimate: Estimate | None) -> list[float | str]:
    """Return the CSV cells that `FIGURES` names for an `estimate`. An unknown or infinite figure is an empty cell."""
    if estimate is None:
        return [""] * len(FIGURES)
    logs = [estimate.log_probability, *estimate.log_interval()]
    probabilities = np.exp(logs).tolist()
    # The upper end of the probability's interval gives the lower end of the index's.
    index, index_high, index_low = (-special.ndtri_exp(logs)).tolist()
    # A failure mode that is not resolved has only a bound on its probability.
    has_value = getattr(estimate, "is_resolved", True) and estimate.log_probability > -np.inf
    has_interval = estimate.cv is not None
    cells: list[float | str] = []
    for triple in (probabilities, [index, index_low, index_high]):
        for figure, is_known in zip(triple, (has_value, has_interval, has_interval)):
            cells.append(figure if is_known and np.isfinite(figure) else "")
    return cells


def first_warnings(warnings: Sequence[str], most: int) -> list[str]:
    """Return at most `most` of the warnings, followed by a sentence that counts any others."""
    shown = list(warnings[:most])
    if len(warnings) > most:
        shown.append(f"{len(warnings) - most:,} more are in the results, and in the output of --json.")
    return shown


def warning_lines(warnings: Sequence[str]) -> list[str]:
    """Return a printed line for each warning."""
    return [labelled_line("warning", warning) for warning in warnings]


def labelled_line(label: str, text: str) -> str:
    """Return a printed line of a `label` and a `text`, which is aligned with that of a result's lines."""
    return f"{label:<13} {text}"


def _result_cells(result: Result) -> list[str]:
    """Return the printed cells for one `result` of a sweep: the probability, its interval, the index and the status."""
    low, high = map(format_log, result.log_interval())
    if result.status == Status.UNRELIABLE and not result.probability:
        return ["unknown" if high == "1" else f"< {high}", "", "", result.status.value]
    interval = "none" if result.cv is None else f"{low} to {high}"
    return [format_log(result.log_probability), interval, f"{result.reliability_index:.3f}", result.status.value]


def _failed_call_cells(errors: FailedCalls | None) -> list[str]:
    """Return the printed cells for the count of failed calls, and the probability if those are safe or failures.

    `errors` is the account of the calls that gave no number, or None if there were none.
    """
    if errors is None:
        return ["0", "", ""]
    logs = errors.log_if_safe, errors.log_if_failures
    return [f"{errors.count:,}", *("unknown" if log is None else format_log(log, 2) for log in logs)]
