"""The answer of `lifetime`, with its deadline, its table and its files.

An *index* is a reliability index, beta = -Phi^-1(P). "Annual" and "year" mean one unit of the problem's time.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from tailprob.basics import records
from tailprob.basics.arrays import Array, floats
from tailprob.basics.records import added_later
from tailprob.basics.text_tables import TextTable, format_log
from tailprob.design.answers import FIGURES, Answer, figures_of, labelled_line, warning_lines
from tailprob.design.life.curves import annual_results
from tailprob.design.targets import indices_from
from tailprob.errors import InputError
from tailprob.files.tables import write_table
from tailprob.files.text import FilePath
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.result import Result, Status

# A printed table has about this many rows at most, and shows every n-th time for the first n here that achieves that.
_ROWS_SHOWN = 25
_ROW_STRIDES = [base * 10**power for power in range(5) for base in (1, 2, 5)]
# A target is judged at every year of a life up to this long. A longer life is judged at its steps, which is faster.
_MOST_YEARS = 2500


class Deadline(float):
    """The last time up to which a target holds. It is the time survived, or 0, if the target fails at once.

    Attributes
    ----------
    interval : tuple of float
        Its 95% interval. The upper end is inf if the target may hold past the end of the life.
    target : float
        The target, as a reliability index.
    is_cumulative : bool
        Whether the target is for the cumulative probability, and not the annual one.
    span : tuple of float
        The time survived, and the end of the life.
    holds_again : float or None
        The first later time that meets the target again, as after a repair.
    """

    interval: tuple[float, float]
    target: float
    is_cumulative: bool
    span: tuple[float, float]
    holds_again: float | None

    @property
    def value(self) -> float:
        """The time, as a plain float."""
        return float(self)

    def sentence(self) -> str:
        """Return the deadline and its interval in words."""
        subject = "The cumulative index" if self.is_cumulative else "The annual index"
        target = f"{self.target:.4g}"
        start, end = self.span
        low, high = self.interval
        upper = f"{high:g}" if high < math.inf else f"past {end:g}"
        interval = f" (95% interval {low:g} to {upper})"
        again = "" if self.holds_again is None else f" It is met again at {self.holds_again:g}."
        if self == start:
            return f"{subject} is under {target} from the first step{interval if high > low else ''}.{again}"
        if self == end:
            return f"{subject} stays at {target} or more up to the end, at {self:g}{interval if low < self else ''}."
        return f"{subject} stays at {target} or more up to time {self:g}{interval}.{again}"

    def to_dict(self) -> dict[str, Any]:
        """Return the deadline as plain data for strict JSON."""
        names = ("value", "interval", "target", "is_cumulative", "holds_again")
        return dict(records.plain({name: getattr(self, name) for name in names}))


@dataclass(frozen=True, eq=False, repr=False)
class Lifetime(Answer, stored_as="Lifetime"):
    """The answer of `lifetime`: the probability of failure at each time of a service life.

    All results are given the evidence, and the survival up to `survived`. Each interval holds at its own time alone.
    A probability that is too small to matter has an upper bound only, and the status `approximate`.

    The base class `Answer` gives `save` and `failed_calls`.

    Attributes
    ----------
    name : str or None
        The name of the parameter that is the time, or None if the model gives whole histories.
    times : ndarray
        The end of each step after `survived`, in the problem's unit of time.
    cumulative : tuple of Result
        For each time, the probability of failure by then.
    annual : tuple of Result
        For each time, the probability of failure in the unit of time that ends then, given survival until it begins.
    survived : float
        The time up to which the structure is known to have stood.
    renewed : tuple of str
        The inputs that are drawn anew at each step.
    result : Result
        The result of the whole span, with its warnings.
    calls, gradient_calls, coarse_calls : int
        The calls of the model, of its gradient and of a coarse model, for the whole life.
    errors : FailedCalls or None
        The account of the calls that gave no number, if there were any.
    target : float or None
        The target reliability index, if one was asked for.
    is_target_cumulative : bool
        Whether that target is for the cumulative probability, and not the annual one.
    """

    stored_as: ClassVar[tuple[str, int]] = "tailprob-lifetime", 2
    name: str | None
    times: Array
    cumulative: tuple[Result, ...]
    annual: tuple[Result, ...]
    survived: float
    renewed: tuple[str, ...]
    result: Result
    calls: int
    gradient_calls: int = 0
    errors: FailedCalls | None = None
    coarse_calls: int = 0
    target: float | None = None
    is_target_cumulative: bool = False
    # This is None where a step is one unit of time, since it would then be the same as `annual`.
    _per_step: tuple[Result, ...] | None = field(default=None, metadata=added_later)

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a service life that `save`, or the command line's `--save`, wrote.

        Parameters
        ----------
        path : str or path
            The file to read.

        Returns
        -------
        Lifetime
            The answer. Its results have no problem.

        Raises
        ------
        InputError
            If the file holds no service life.
        """
        life = super().load(path)
        if life.step == 1 or life._per_step is not None:
            return life
        # Version 1 of the format held each step's probability as `annual`.
        annual = annual_results(life.annual, life.step, is_renewed=bool(life.renewed))
        return replace(life, annual=annual, _per_step=life.annual)

    @property
    def step(self) -> float:
        """The length of a step, in the problem's unit of time."""
        return float(f"{self.times[0] - self.survived:.9g}")

    @property
    def per_step(self) -> tuple[Result, ...]:
        """For each time, the probability of failure in the step that ends then, given survival until it begins."""
        return self._per_step or self.annual

    @property
    def deadline(self) -> Deadline | None:
        """What `time_at` gives for the `target` that was asked for, or None if there was none."""
        if self.target is None:
            return None
        return self.time_at(reliability_index=self.target, cumulative=self.is_target_cumulative)

    @property
    def status(self) -> Status:
        """The status of the whole span, which is converged only if every estimated time is."""
        return self.result.status

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the whole span."""
        return self.result.warnings

    def time_at(
        self, *, reliability_index: float | None = None, probability: float | None = None, cumulative: bool = False
    ) -> Deadline:
        """Return the last time before a target is first missed.

        Parameters
        ----------
        reliability_index : float, optional
            The least index allowed. Give either this or `probability`.
        probability : float, optional
            The largest probability of failure allowed.
        cumulative : bool, default False
            Whether the target is for the cumulative probability. Otherwise it is for the annual one, and is judged at
            each whole unit of time, whatever the step.

        Returns
        -------
        Deadline
            The time, as a float that also has a 95% `interval`, a `sentence()`, and the time at which the target
            `holds_again`. It is `survived` if the target fails at once, and the end of the life if it never does.

        Raises
        ------
        InputError
            Unless there is exactly one target.
        """
        target = one_target(reliability_index, probability)
        times, results = (self.times, self.cumulative) if cumulative else self._years()
        log_limit = special.log_ndtr(-target)
        log_lows, log_highs = floats([result.log_interval() for result in results]).T
        # A time that has a bound only is judged by that.
        log_probabilities = np.where(log_lows > -np.inf, [result.log_probability for result in results], log_highs)

        def count_before_first_miss(curve: Array) -> int:
            return int(np.append(curve > log_limit, True).argmax())

        met = count_before_first_miss(log_probabilities)
        surely_met = count_before_first_miss(log_highs)
        perhaps_met = count_before_first_miss(log_lows)
        time_after = np.append(self.survived, times)  # Entry k is the time after k of the results.
        latest = float(time_after[perhaps_met]) if perhaps_met < len(results) else math.inf
        met_again = times[met:][log_probabilities[met:] <= log_limit]

        deadline = Deadline(time_after[met])
        deadline.interval = (float(time_after[surely_met]), latest)
        deadline.target = target
        deadline.is_cumulative = cumulative
        deadline.span = (self.survived, float(times[-1]))
        deadline.holds_again = float(met_again[0]) if len(met_again) else None
        return deadline

    def _years(self) -> tuple[Array, tuple[Result, ...]]:
        """Return the ends of the whole units of time and of the life, and the annual result at each."""
        end = float(self.times[-1])
        if self.step == 1 or end - self.survived > _MOST_YEARS:
            return self.times, self.annual
        ends = np.unique([*range(math.floor(self.survived) + 1, math.floor(end) + 1), end])
        return ends, annual_results(self.per_step, self.step, ends - self.survived, is_renewed=bool(self.renewed))

    def to_dict(self) -> dict[str, Any]:
        """Return the service life as plain data for strict JSON, in which inf and NaN are None."""

        def figures(result: Result) -> dict[str, Any]:
            names = ("probability", "std_error", "reliability_index", "status", "search")
            return {name: getattr(result, name) for name in names} | {"interval": result.interval()}

        names = ("name", "times", "step", "survived", "renewed", "status", "warnings", "calls")
        fields = {name: getattr(self, name) for name in names}
        deadline = self.deadline
        fields["deadline"] = None if deadline is None else deadline.to_dict()
        for curve in ("cumulative", "annual", "per_step"):
            fields[curve] = [figures(result) for result in getattr(self, curve)]
        for name in ("method", "seed", "explanation", "search", "settings"):
            fields[name] = getattr(self.result, name)
        return dict(records.plain(fields | self._call_accounts()))

    def to_csv(self, path: FilePath) -> None:
        """Write a row for each time: the annual and the cumulative probability and index, with their intervals.

        Where a step is not one unit of time, there are columns for `per_step` too.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        curves = {"annual": self.annual, "cumulative": self.cumulative}
        if self.step != 1:
            curves["per_step"] = self.per_step
        header = [self.name or "time", *(f"{curve}_{figure}" for curve in curves for figure in (*FIGURES, "status"))]
        rows = []
        for time, *results in zip(self.times.tolist(), *curves.values()):
            row = [time]
            for result in results:
                row += [*figures_of(result), result.status.value]
            rows.append(row)
        write_table(path, header, rows)

    def table(self, most: int = _ROWS_SHOWN) -> TextTable:
        """Return a printable table of the annual and the cumulative probability.

        Parameters
        ----------
        most : int, default 25
            The most times to show at even intervals. The first and the last time are shown as well.

        Returns
        -------
        TextTable
            A table with a row for each time that is shown.
        """
        count = len(self.times)
        stride = next(stride for stride in _ROW_STRIDES if count / stride <= most)
        shown = sorted({0, count - 1, *range(stride - 1, count, stride)})
        rows = [[f"{self.times[i]:g}", *_cells(self.annual[i]), *_cells(self.cumulative[i])] for i in shown]
        header = [self.name or "time", "annual", "95% interval", "index", "cumulative", "95% interval", "index"]
        title = "Service life"
        if self.survived:
            title += f", given survival up to {self.survived:g}"
        if len(shown) < count:
            title += f" ({len(shown)} of {count:,} times)"
        return TextTable(title, header, rows)

    def __str__(self) -> str:
        whole = self.result
        deadline = self.deadline
        lines = [] if deadline is None else [deadline.sentence(), ""]
        lines += [str(self.table()), ""]
        lines.append(labelled_line("renewed", ", ".join(self.renewed) or "nothing: every input lasts"))
        lines.append(labelled_line("status", self.status.value))
        lines.append(labelled_line("why", whole.explanation))
        if whole.search:
            lines.append(labelled_line("search", str(whole.search)))
        lines.append(f"{self._cost_line()}, by {whole.method} with seed {whole.seed}")
        return "\n".join([*lines, *warning_lines(self.warnings)])

    def __repr__(self) -> str:
        return (
            f"<Lifetime up to {self.times[-1]:g}: {len(self.times):,} times, {self.status.value}, {self.calls:,} calls>"
        )


def one_target(reliability_index: float | None, probability: float | None) -> float:
    """Return the target as a reliability index, given either it or a `probability`. A dict by mode is refused."""
    target = indices_from(reliability_index, probability).get(None)
    if target is None:
        raise InputError("A service life takes one target. For a mode's, ask for the lifetime of problem.mode(name).")
    return target


def _cells(result: Result) -> list[str]:
    """Return three printed cells for a `result`: its probability, interval and index, or bounds if that is all."""
    log_low, log_high = result.log_interval()
    if result.probability:
        interval = f"{format_log(log_low)} to {format_log(log_high)}"
        return [format_log(result.log_probability), interval, f"{result.reliability_index:.2f}"]
    if log_high < 0:
        return [f"< {format_log(log_high, 2)}", "a bound", f"> {-special.ndtri_exp(log_high):.2f}"]
    return ["unknown", "", ""]
