"""The answer for a grid that has a record of past injections, whose rows outrank any distribution fitted to them.

To replay a record is to solve the network at each of its rows. If rows violate a limit, their share is the answer. A
fitted distribution, "the model", is used only to go beyond a record that has no such row, and only if the record does
not contradict it.

A row holds the changes of all random injections in one hour. A record holds either forecast errors, to which a Gaussian
is fitted, or the outputs of plants. A `run` is one estimate in progress, with its random generator, its budget of power
flows and its warnings. A "state" of the network is intact or has one outage, and may have a chance. A row's "term" is
the summed chance of the states in which it violates a limit, or 0 or 1 if outages have no chances. A cv is a standard
error over its estimate.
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
# A replay that only checks a method takes at most this many power flows. More would check it more sharply.
_CHECK_FLOWS = 4000
# At most this many Gaussian numbers are drawn beside the rows. More would take memory, and replay more rows.
_MOST_DRAWS = 2**24
# "auto" sets its model aside if it lies outside the record's interval at this level, so that chance rarely does it.
_AUTOMATIC_LEVEL = 0.9999
# A method that was named is marked unreliable if it lies outside the record's interval at this level.
_NAMED_LEVEL = 0.95
# A record may show no row of an event that it would show this often on average, with a chance of 2.5%.
_UNSEEN_ROWS = -math.log(0.025)
# A state of the network with less than this chance counts as a rare outage.
_LIKELY_STATE = 0.5
# A count's cv is at least this, so that it never passes for an exact answer.
_LEAST_CV = 1e-12
# A result without a cv is compared with the record as if it had this one.
_NOMINAL_CV = 1e-6


class RecordedGrid(Protocol):
    """What a replay needs of a grid problem.

    Attributes
    ----------
    scenario : Scenario
        The case and the user's options.
    setting : Setting
        The network and its random injections.
    """

    scenario: Scenario
    setting: Setting

    def flows_a_row(self) -> int:
        """Return the number of power flows that it takes to solve one row."""

    def row_solver(self, run: Run, x: Array) -> RowSolver:
        """Return a solver for the constraints' margins at the rows of `x`, which are changes of injections in MW.

        Any power flows count against the budget of the `run`.
        """

    def violated_constraints(self) -> list[Constraint]:
        """Return the constraints that are violated with no randomness."""

    def injections_at(self, changes: Array, of_farms: Array) -> list[Injection]:
        """Return the injections after the Gaussian ones move by `changes` and the others by `of_farms`, in MW."""


class _Replay(NamedTuple):
    """The rows that were solved, and what they showed. As text, it is a clause that says how many violate a limit.

    Attributes
    ----------
    x : ndarray
        The changes of the injections in MW, with one row for each that was solved.
    counted : Count
        The violations among them.
    is_whole : bool
        Whether they are all the rows of the record.
    """

    x: Array
    counted: Count
    is_whole: bool

    @property
    def hits(self) -> int:
        """The number of rows that violate a limit."""
        return int(np.count_nonzero(self.counted.terms))

    @property
    def probability(self) -> float:
        """The mean of the rows' chances of a violation."""
        return float(self.counted.terms.mean())

    @property
    def log_probability(self) -> float:
        """The log of the mean of the rows' chances of a violation."""
        return math.log(self.probability) if self.hits else -math.inf

    @property
    def error_bar(self) -> ErrorBar:
        """The error of the rows' probability as an estimate of the long run."""
        if not self.hits:
            return ErrorBar(cv=math.inf, safe_draws=len(self.x))
        log_omitted = math.log(_UNSEEN_ROWS / len(self.x)) if self.lacks_likely_states else -math.inf
        return ErrorBar(max(record_cv(self.counted.terms), _LEAST_CV), log_omitted=log_omitted)

    @property
    def lacks_likely_states(self) -> bool:
        """Whether only rare outages were seen to violate a limit, so that one unseen hour could outweigh them."""
        return bool(0 < self.counted.terms.max() < _LIKELY_STATE)

    def contradicts(self, result: Result, level: float) -> bool:
        """Return whether the result's interval lies wholly outside the rows' interval at this confidence `level`."""
        low, high = self.error_bar.log_interval(self.log_probability, level)
        return result.log_interval()[1] < low or result.log_interval()[0] > high

    def __str__(self) -> str:
        rows = f"the record's {len(self.x):,} rows" if self.is_whole else f"{len(self.x):,} rows drawn from the record"
        return f"{self.hits:,} of {rows} violate a limit" if self.hits else f"None of {rows} violates a limit"


def estimate_with_record(
    grid: RecordedGrid, record: InjectionRecord, run: Run, by_model: Callable[[], Result], *, is_automatic: bool
) -> Result:
    """Replay the `record`, and return the answer of its rows or that of the model.

    A method that was asked for by name always gives the answer, and is only checked against the record.

    Parameters
    ----------
    grid : RecordedGrid
        The problem, which solves the rows.
    record : InjectionRecord
        Its past injections.
    run : Run
        The estimate in progress.
    by_model : callable
        Takes no arguments, runs the user's method on the fitted distributions, and returns its result. It is called at
        most once, after the replay.
    is_automatic : bool
        Whether that method is "auto".

    Returns
    -------
    Result
        The answer. Its method is "replay" if it is that of the rows.
    """
    run.announce("replaying the record")
    replay = _replay(grid, record, run)
    if not is_automatic:
        return _checked_against_rows(_with_record_error(by_model(), record, run), replay, record)
    # A record of outputs, unlike one of forecast errors (`has_errors`), has no model that reaches beyond it.
    # `is_everything` says that the record holds every random injection.
    leaves_nothing_to_model = replay.is_whole and record.is_everything and not record.has_errors
    # The rows also give the answer if any of them violates a limit, unless the grid's own method samples these very
    # rows (`is_sampled`).
    if leaves_nothing_to_model or (replay.hits and not record.is_sampled):
        return _result_of_rows(grid, replay, run)

    result = by_model()
    if not result.probability and replay.hits:
        return _result_of_rows(grid, replay, run)
    if record.has_errors and record.contradicts_its_gaussian():
        warning = (
            f"A Gaussian with the errors' covariance would give {format_log(result.log_probability)}. It was set "
            "aside, since the record's own tails, or its mean, are not those of that Gaussian."
        )
        return _result_of_rows(grid, replay, run, warning)
    if replay.contradicts(result, _AUTOMATIC_LEVEL):
        return _result_of_rows(grid, replay, run)
    result = _with_record_error(result, record, run)
    how = "The samples are rows of the record." if record.is_sampled else f"{replay}, so a fitted law went beyond it."
    return replace(result, explanation=f"{how} {result.explanation} {_hours_text(result.probability)}".strip())


def _replay(grid: RecordedGrid, record: InjectionRecord, run: Run) -> _Replay:
    """Solve all the record's rows, or a random choice of as many as the run can afford."""
    rows = np.sort(run.rng.choice(record.count, _affordable_rows(grid, record, run), replace=False))
    x = record.points(run.rng, rows)
    return _Replay(x, count_violations(grid.row_solver(run, x), x), len(rows) == record.count)


def _affordable_rows(grid: RecordedGrid, record: InjectionRecord, run: Run) -> int:
    """Return how many rows of the `record` to solve, which is at least 1.

    Where rows take power flows, all are solved if they hold every random injection and fit the remaining budget of the
    `run`. Otherwise at least half of that budget is left to the model.
    """
    most = record.count
    flows_a_row = grid.flows_a_row()
    if flows_a_row:
        affordable = (run.remaining - flows_a_row) // flows_a_row
        kept_for_gaussian = _CHECK_FLOWS if record.has_errors else 0
        if not (record.is_everything and record.count <= affordable - kept_for_gaussian):
            # If the grid's own method samples these very rows, the replay is only a check, and may be short.
            wanted = _CHECK_FLOWS // flows_a_row if record.is_sampled else record.count
            most = min(affordable // 2, wanted)
    # Gaussian injections that the record does not hold are drawn for each row, which takes memory.
    if record.draws_gaussians:
        most = min(most, _MOST_DRAWS // len(grid.setting.uncertainty.buses))
    return int(np.clip(most, 1, record.count))


def _result_of_rows(grid: RecordedGrid, replay: _Replay, run: Run, *warnings: str) -> Result:
    """Return the answer of the rows themselves, with these further `warnings`. It replaces any that the model gave.

    The `run` is started over first, so that the model's warnings are dropped.
    """
    run.start_over()
    run.search = Search.not_needed("The rows were solved as they are, against every limit.")
    error_bar = replay.error_bar
    if not replay.hits:
        run.unreliable_reasons.append(
            f"{replay}, so only an upper bound is known, which takes the rows as independent. To go beyond the record, "
            "give distributions as injections, such as those of tp.fit."
        )
    elif replay.is_whole and (error_bar.cv or 0) > (run.target_cv or math.inf):
        run.warnings.append(
            f"The record's length leaves a cv of {error_bar.cv:.2g}. Only a longer record would lower it."
        )
    if replay.lacks_likely_states:
        run.warnings.append(
            "Only rare outages violate a limit in the record. The interval allows for unseen hours that need none."
        )
    run.warnings += warnings

    result = run.result(
        replay.log_probability,
        error_bar,
        is_at_its_limit=replay.is_whole,
        details=_details_of_rows(grid, replay),
        explanation=f"{replay}. {_hours_text(replay.probability)}".strip(),
    )
    if replay.lacks_likely_states and result.status == Status.CONVERGED:
        # One more row that violates a limit with no outage would add 1 to the sum of the terms.
        cv = math.hypot(error_bar.cv or 0, 1 / replay.counted.terms.sum())
        result = replace(result, status=status(cv, run.target_cv, is_at_its_limit=True))
    return replace(result, method="replay")


def _details_of_rows(grid: RecordedGrid, replay: _Replay) -> GridDetails:
    """Return the rows' ranked constraints and other findings.

    The instanton, which stands for the likeliest injections at a violation, is one of the rows that violate the
    likeliest constraint: that whose changes are smallest, in standard deviations.
    """
    counted = replay.counted
    instanton: list[Injection] = []
    if counted.nearest is not None:
        farm_changes, other_changes = np.split(replay.x[counted.nearest], [len(grid.setting.farms)])
        instanton = grid.injections_at(other_changes, farm_changes)
    return GridDetails(
        model="ac" if grid.scenario.is_ac else "dc",
        constraints=tuple(ranked([*grid.violated_constraints(), *counted.constraints])),
        likeliest=counted.likeliest,
        instanton=tuple(instanton),
        overload=counted.overload,
        replayed_rows=len(replay.x),
        violating_rows=replay.hits,
        hours_a_year=HOURS_A_YEAR * replay.probability,
    )


def _with_record_error(result: Result, record: InjectionRecord, run: Run) -> Result:
    """Return the model's `result`, with its interval widened by the error that the record's finite length leaves.

    If the wider interval misses the target cv of the `run`, a converged result gets a new status and a warning.
    """
    details = result.details
    # Forecast errors leave the fitted sd uncertain. For a record of outputs, the sampler has measured the error.
    cv = record.gaussian_cv(result.reliability_index) if record.has_errors else 0.0
    if isinstance(details, GridDetails):
        cv = cv or details.record_cv or 0.0
        result = replace(result, details=replace(details, hours_a_year=HOURS_A_YEAR * result.probability))
    if not (result.probability and cv) or result.cv is None:
        return result
    # The model's exact bounds do not hold for the distribution that the record really came from.
    error_bar = replace(result.error_bar, cv=math.hypot(result.cv, cv), log_floor=-math.inf, log_ceiling=0.0)
    new_status = status(error_bar.cv, run.target_cv, is_at_its_limit=True)
    if result.status != Status.CONVERGED or new_status == Status.CONVERGED:
        return replace(result, _error_bar=error_bar)
    warning = f"The record's {record.count:,} rows leave a cv of {cv:.2g}, which is in the interval."
    return replace(result, _error_bar=error_bar, status=new_status, warnings=(*result.warnings, warning))


def _checked_against_rows(result: Result, replay: _Replay, record: InjectionRecord) -> Result:
    """Return the `result` of a named method, marked unreliable if the record contradicts the model that it used."""
    compared = replace(result, _error_bar=ErrorBar(cv=_NOMINAL_CV)) if result.cv is None else result
    if replay.contradicts(compared, _NAMED_LEVEL) or (record.has_errors and record.contradicts_its_gaussian()):
        reason = f'"{result.method}" used a law that its own record contradicts. {replay}. Use the method "auto".'
        return marked_unreliable(result, reason)
    return result


def _hours_text(probability: float) -> str:
    """Return a sentence that gives the probability as hours a year, or "" if it is 0."""
    return f"That is {HOURS_A_YEAR * probability:.3g} hours a year in violation." if probability else ""
