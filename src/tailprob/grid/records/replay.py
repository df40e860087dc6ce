"""The answer for a grid with a record. The rows outrank any law that was fitted to them.

Rows that violate a limit give the answer themselves. A law is used only to go beyond a record that has no such row,
and only if the record does not contradict it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.basics.text_tables import format_log
from tailprob.details import Constraint, GridDetails, Injection
from tailprob.estimates import ErrorBar
from tailprob.grid.descriptions import ranked
from tailprob.grid.planes.rows import record_cv
from tailprob.grid.records.counting import Count, RowSolver, count_violations
from tailprob.grid.records.record import InjectionRecord
from tailprob.grid.scenario import Scenario, Setting
from tailprob.result import Result, Search, Status
from tailprob.sampling.run import Run, marked_unreliable
from tailprob.sampling.status import status

HOURS_A_YEAR = 8760
# Where the grid's own method samples the rows, a replay only checks it, with at most so many power flows.
_CHECK_FLOWS = 4000
# Gaussian injections are drawn beside the rows for at most so many numbers.
_MOST_DRAWS = 2**24
# A model is set aside if it lies outside the record's interval at this level: for one that draws the rows, and a law.
_SAMPLED_LEVEL, _FITTED_LEVEL = 0.9999, 0.95
# A record that shows no such row may still miss an event that it would show this often, with a chance of 2.5%.
_UNSEEN_ROWS = -math.log(0.025)


class RecordedGrid(Protocol):
    """What a replay needs of a grid problem."""

    scenario: Scenario
    setting: Setting

    def flows_a_row(self) -> int: ...
    def row_solver(self, run: Run, x: Array) -> RowSolver: ...
    def violated_constraints(self) -> list[Constraint]: ...
    def injections_at(self, changes: Array, of_farms: Array) -> list[Injection]: ...


class _Replay(NamedTuple):
    """The changes `x` of the rows that were solved, which are all of the record's if it `is_whole`."""

    x: Array
    counted: Count
    is_whole: bool

    @property
    def hits(self) -> int:
        return int(np.count_nonzero(self.counted.terms))

    @property
    def error_bar(self) -> ErrorBar:
        if not self.hits:
            return ErrorBar(math.inf, safe_draws=len(self.x))
        log_omitted = math.log(_UNSEEN_ROWS / len(self.x)) if self.lacks_likely_states else -math.inf
        return ErrorBar(max(record_cv(self.counted.terms), 1e-12), log_omitted=log_omitted)

    @property
    def lacks_likely_states(self) -> bool:
        """Whether only rare outages were seen to violate a limit, so that one unseen hour could outweigh them."""
        return bool(0 < self.counted.terms.max() < 0.5)

    @property
    def log_probability(self) -> float:
        return math.log(self.counted.terms.mean()) if self.hits else -math.inf

    def contradicts(self, result: Result, level: float) -> bool:
        low, high = self.error_bar.log_interval(self.log_probability, level)
        return result.log_interval()[1] < low or result.log_interval()[0] > high

    def __str__(self) -> str:
        rows = f"the record's {len(self.x):,} rows" if self.is_whole else f"{len(self.x):,} rows drawn from the record"
        return f"{self.hits:,} of {rows} violate a limit" if self.hits else f"None of {rows} violates a limit"


def estimate_with_record(
    grid: RecordedGrid, record: InjectionRecord, run: Run, by_model: Callable[[], Result], *, is_automatic: bool
) -> Result:
    """`by_model` runs the user's method. A method that was asked for by name is only checked against the record."""
    run.announce("replaying the record")
    replay = _replayed(grid, record, run)
    if not is_automatic:
        return _checked(_beyond_the_record(by_model(), record, run), replay, record)
    is_final = replay.is_whole and record.is_everything and not record.has_errors
    if is_final or (replay.hits and not record.is_sampled):
        return _from_the_rows(grid, replay, run)
    result = by_model()
    if not result.probability and replay.hits:
        return _from_the_rows(grid, replay, run)
    if record.has_errors and record.contradicts_its_gaussian():
        return _from_the_rows(grid, replay, run, _gaussian_set_aside(result))
    if replay.contradicts(result, _SAMPLED_LEVEL):
        return _from_the_rows(grid, replay, run)
    result = _beyond_the_record(result, record, run)
    how = "The samples are rows of the record." if record.is_sampled else f"{replay}, so a fitted law went beyond it."
    return replace(result, explanation=f"{how} {result.explanation} {_hours(result.probability)}".strip())


def _replayed(grid: RecordedGrid, record: InjectionRecord, run: Run) -> _Replay:
    """All rows, or as many as the budget allows. It leaves half of that to a method that may follow."""
    most = record.count
    if flows := grid.flows_a_row():
        affordable = (run.remaining - flows) // flows
        if not (record.is_everything and record.count <= affordable - _CHECK_FLOWS * record.has_errors):
            most = min(affordable // 2, _CHECK_FLOWS // flows if record.is_sampled else most)
    if record.draws_gaussians:
        most = min(most, _MOST_DRAWS // len(grid.setting.uncertainty.buses))
    rows = np.sort(run.rng.choice(record.count, int(np.clip(most, 1, record.count)), replace=False))
    x = record.points(run.rng, rows)
    return _Replay(x, count_violations(grid.row_solver(run, x), x), len(rows) == record.count)


def _from_the_rows(grid: RecordedGrid, replay: _Replay, run: Run, *warnings: str) -> Result:
    run.start_over()
    run.search = Search.not_needed("The rows were solved as they are, against every limit.")
    count, bar, instanton = replay.counted, replay.error_bar, list[Injection]()
    if count.nearest is not None:
        of_farms, changes = np.split(replay.x[count.nearest], [len(grid.setting.farms)])
        instanton = grid.injections_at(changes, of_farms)
    if not replay.hits:
        run.unreliable_reasons.append(
            f"{replay}, so only an upper bound is known, which takes the rows as independent. To go beyond the record, "
            "give distributions as injections, such as those of tp.fit."
        )
    elif replay.is_whole and (bar.cv or 0) > (run.target_cv or math.inf):
        run.warnings.append(f"The record's length leaves a cv of {bar.cv:.2g}. Only a longer record would lower it.")
    if replay.lacks_likely_states:
        run.warnings.append(
            "Only rare outages violate a limit in the record. The interval allows for unseen hours that need none."
        )
    run.warnings += warnings
    details = GridDetails(
        "ac" if grid.scenario.is_ac else "dc",
        tuple(ranked([*grid.violated_constraints(), *count.constraints])),
        count.likeliest,
        tuple(instanton),
        overload=count.overload,
        replayed_rows=len(replay.x),
        violating_rows=replay.hits,
        hours_a_year=HOURS_A_YEAR * float(count.terms.mean()),
    )
    explanation = f"{replay}. {_hours(float(count.terms.mean()))}".strip()
    result = run.result(
        replay.log_probability, bar, is_at_its_limit=replay.is_whole, details=details, explanation=explanation
    )
    if replay.lacks_likely_states and result.status == Status.CONVERGED:
        cv = math.hypot(bar.cv or 0, 1 / count.terms.sum())
        result = replace(result, status=status(cv, run.target_cv, is_at_its_limit=True))
    return replace(result, method="replay")


def _beyond_the_record(result: Result, record: InjectionRecord, run: Run) -> Result:
    """With the error that the record's length leaves in a model's answer."""
    details = result.details
    cv = record.gaussian_cv(result.reliability_index) if record.has_errors else 0.0
    if isinstance(details, GridDetails):
        cv = cv or details.record_cv or 0.0
        result = replace(result, details=replace(details, hours_a_year=HOURS_A_YEAR * result.probability))
    if not (result.probability and cv) or result.cv is None:
        return result
    bar = replace(result.error_bar, cv=math.hypot(result.cv, cv), log_floor=-math.inf, log_ceiling=0.0)
    warning = f"The record's {record.count:,} rows leave a cv of {cv:.2g}, which is in the interval."
    verdict = status(bar.cv, run.target_cv, is_at_its_limit=True)
    if result.status != Status.CONVERGED or verdict == Status.CONVERGED:
        return replace(result, _error_bar=bar)
    return replace(result, _error_bar=bar, status=verdict, warnings=(*result.warnings, warning))


def _checked(result: Result, replay: _Replay, record: InjectionRecord) -> Result:
    """The result of a named method, which knows only the fitted law."""
    if result.cv is None:
        is_against = replay.contradicts(replace(result, _error_bar=ErrorBar(1e-6)), _FITTED_LEVEL)
    else:
        is_against = replay.contradicts(result, _FITTED_LEVEL)
    if is_against or (record.has_errors and record.contradicts_its_gaussian()):
        doubt = f'"{result.method}" used a law that its own record contradicts. {replay}. Use the method "auto".'
        return marked_unreliable(result, doubt)
    return result


def _gaussian_set_aside(result: Result) -> str:
    return (
        f"A Gaussian with the errors' covariance would give {format_log(result.log_probability)}. It was set aside, "
        "since the record's own tails, or its mean, are not those of that Gaussian."
    )


def _hours(probability: float) -> str:
    return f"That is {HOURS_A_YEAR * probability:.3g} hours a year in violation." if probability else ""
