"""What `lifetime` returns, and its files."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from tailprob.basics import records
from tailprob.basics.arrays import Array, floats
from tailprob.basics.records import added_later
from tailprob.basics.text_tables import TextTable, format_log
from tailprob.design.answers import Answer, figures_of, warning_lines
from tailprob.design.life.curves import annual_results
from tailprob.design.targets import indices_from
from tailprob.errors import InputError
from tailprob.files.tables import write_table
from tailprob.files.text import FilePath
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.result import Result, Status

_ROWS_SHOWN = 25
_MOST_YEARS = 2500  # that are each judged against a target


class Deadline(float):
    """The last time up to which a target holds, with its 95% `interval`, whose upper end is inf if it may hold on.

    It is the time survived, or 0, if the target fails at once. `holds_again` is the first later time that meets it.
    """

    interval: tuple[float, float]
    target: float
    is_cumulative: bool
    span: tuple[float, float]
    holds_again: float | None

    @property
    def value(self) -> float:
        return float(self)

    def sentence(self) -> str:
        what = f"The {'cumulative' if self.is_cumulative else 'annual'} index"
        (low, high), target = self.interval, f"{self.target:.4g}"
        interval = f"(95% interval {low:g} to {f'{high:g}' if high < math.inf else f'past {self.span[1]:g}'})"
        again = "" if self.holds_again is None else f" It is met again at {self.holds_again:g}."
        if self == self.span[0]:
            return f"{what} is under {target} from the first step{f' {interval}' * (high > low)}.{again}"
        if self == self.span[1]:
            return f"{what} stays at {target} or more up to the end, at {self:g}{f' {interval}' * (low < self)}."
        return f"{what} stays at {target} or more up to time {self:g} {interval}.{again}"

    def to_dict(self) -> dict[str, Any]:
        names = ("value", "interval", "target", "is_cumulative", "holds_again")
        return dict(records.plain({name: getattr(self, name) for name in names}))


@dataclass(frozen=True, eq=False, repr=False)
class Lifetime(Answer, stored_as="Lifetime"):
    """At each of the `times`, the probability of failure by then, and in the last unit of time if it stood till then.

    `per_step` is likewise for one step. All are given the evidence, and that the time `survived` was. A probability
    that is too small to matter has an upper bound only, and the status `approximate`. `result` is that of the whole
    span, with its warnings.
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
    _per_step: tuple[Result, ...] | None = field(default=None, metadata=added_later)  # None where a step is one unit

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read what `save` or `--save` wrote. Format 1 held each step's probability as `annual`."""
        life = super().load(path)
        if life.step == 1 or life._per_step is not None:
            return life
        annual = annual_results(life.annual, life.step, is_renewed=bool(life.renewed))
        return replace(life, annual=annual, _per_step=life.annual)

    @property
    def step(self) -> float:
        return float(f"{self.times[0] - self.survived:.9g}")

    @property
    def per_step(self) -> tuple[Result, ...]:
        return self._per_step or self.annual

    @property
    def deadline(self) -> Deadline | None:
        """For the `target` index that was asked for, if there was one."""
        if self.target is None:
            return None
        return self.time_at(reliability_index=self.target, cumulative=self.is_target_cumulative)

    @property
    def status(self) -> Status:
        return self.result.status

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.result.warnings

    def time_at(
        self, *, reliability_index: float | None = None, probability: float | None = None, cumulative: bool = False
    ) -> Deadline:
        """The last time up to which the annual probability meets a target; or else the `cumulative` one.

        An annual target is judged at each whole unit of time, whatever the step.
        """
        target = one_target(reliability_index, probability)
        times, results = (self.times, self.cumulative) if cumulative else self._years()
        limit, (low, high) = special.log_ndtr(-target), floats([result.log_interval() for result in results]).T
        # A time that has a bound only is judged by that.
        logs = np.where(low > -np.inf, [result.log_probability for result in results], high)
        last, surely, perhaps = (int(np.append(curve > limit, True).argmax()) for curve in (logs, high, low))
        later, times = times[last:][logs[last:] <= limit], np.append(self.survived, times)
        found = Deadline(times[last])
        found.interval = float(times[surely]), float(times[perhaps]) if perhaps < len(logs) else math.inf
        found.target, found.is_cumulative, found.span = target, cumulative, (self.survived, float(times[-1]))
        found.holds_again = float(later[0]) if len(later) else None
        return found

    def _years(self) -> tuple[Array, tuple[Result, ...]]:
        """The ends of the whole units of time and that of the life, with their annual results."""
        end = float(self.times[-1])
        if self.step == 1 or end - self.survived > _MOST_YEARS:
            return self.times, self.annual
        ends = np.unique([*range(math.floor(self.survived) + 1, math.floor(end) + 1), end])
        return ends, annual_results(self.per_step, self.step, ends - self.survived, is_renewed=bool(self.renewed))

    def to_dict(self) -> dict[str, Any]:
        def figures(result: Result) -> dict[str, Any]:
            names = ("probability", "std_error", "reliability_index", "status", "search")
            return {name: getattr(result, name) for name in names} | {"interval": result.interval()}

        curves = {name: list(map(figures, getattr(self, name))) for name in ("cumulative", "annual", "per_step")}
        names = ("name", "times", "step", "survived", "renewed", "status", "warnings", "calls")
        fields = {name: getattr(self, name) for name in names}
        whole = {name: getattr(self.result, name) for name in ("method", "seed", "explanation", "search", "settings")}
        fields["deadline"] = None if self.deadline is None else self.deadline.to_dict()
        return dict(records.plain(fields | curves | whole | self._failures()))

    def to_csv(self, path: FilePath) -> None:
        """A row for each time: the probabilities and their indices, with their intervals.

        That of one step has columns where a step is not one unit of time.
        """
        figures = ("probability", "low", "high", "index", "index_low", "index_high", "status")
        curves = ("annual", "cumulative") if self.step == 1 else ("annual", "cumulative", "per_step")
        header = [self.name or "time", *(f"{curve}_{figure}" for curve in curves for figure in figures)]
        rows = (
            [time, *(cell for result in results for cell in (*figures_of(result), result.status.value))]
            for time, *results in zip(self.times.tolist(), *(getattr(self, curve) for curve in curves))
        )
        write_table(path, header, rows)

    def table(self, most: int = _ROWS_SHOWN) -> TextTable:
        every = next(
            gap for power in range(5) for base in (1, 2, 5) if len(self.times) / (gap := base * 10**power) <= most
        )
        shown = sorted({0, len(self.times) - 1, *range(every - 1, len(self.times), every)})
        rows = [[f"{self.times[i]:g}", *_cells(self.annual[i]), *_cells(self.cumulative[i])] for i in shown]
        header = [self.name or "time", "annual", "95% interval", "index", "cumulative", "95% interval", "index"]
        given = f", given survival up to {self.survived:g}" * bool(self.survived)
        some = f" ({len(shown)} of {len(self.times):,} times)" * (len(shown) < len(self.times))
        return TextTable(f"Service life{given}{some}", header, rows)

    def __str__(self) -> str:
        whole = self.result
        lines = {"renewed": ", ".join(self.renewed) or "nothing: every input lasts", "status": self.status.value}
        lines |= {"why": whole.explanation} | ({"search": str(whole.search)} if whole.search else {})
        cost = f"{self._cost_line()}, by {whole.method} with seed {whole.seed}"
        told = (f"{name:<13} {text}" for name, text in lines.items())
        answer = [] if self.deadline is None else [self.deadline.sentence(), ""]
        return "\n".join([*answer, str(self.table()), "", *told, cost, *warning_lines(self.warnings)])

    def __repr__(self) -> str:
        return (
            f"<Lifetime up to {self.times[-1]:g}: {len(self.times):,} times, {self.status.value}, {self.calls:,} calls>"
        )


def one_target(reliability_index: float | None, probability: float | None) -> float:
    if (target := indices_from(reliability_index, probability).get(None)) is None:
        raise InputError("A service life takes one target. For a mode's, ask for the lifetime of problem.mode(name).")
    return target


def _cells(result: Result) -> list[str]:
    low, high = result.log_interval()
    if not result.probability:
        return (
            [f"< {format_log(high, 2)}", "a bound", f"> {-special.ndtri_exp(high):.2f}"]
            if high < 0
            else ["unknown", "", ""]
        )
    return [
        format_log(result.log_probability),
        f"{format_log(low)} to {format_log(high)}",
        f"{result.reliability_index:.2f}",
    ]
