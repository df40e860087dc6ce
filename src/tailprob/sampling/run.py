"""One run of a method: its counted model, its randomness, its target, its progress and its result.

A method sees the model as a margin g(u), which is <= 0 at failure, where u is a point in standard normal space. The cv
of an estimate is its standard error divided by its value. With an offline model, a run stops at a batch of calls that
it has handed out, and that batch is then "open".

An offline model is one whose calls the user makes outside the program. A "question" is what the user asked for, such as
a sweep, and may take several runs. A "coarse" model is a cheaper and less exact version of the model. A "proposal" is
an importance density, and a "plain" sample is drawn from the inputs' own distribution.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask
from tailprob.estimates import ErrorBar
from tailprob.models.calling.coarse import CoarseCalls
from tailprob.models.calling.evaluator import Evaluator
from tailprob.problems.counting.audited import AuditedModel
from tailprob.problems.counting.decisions import Decisions
from tailprob.problems.problem import Problem
from tailprob.proposals.base import Proposal, StandardNormal
from tailprob.result import Result, Search, Status
from tailprob.sampling.cheap_hint import cheap_hint
from tailprob.sampling.modes import ModeTally, advice
from tailprob.sampling.status import status

_NOISE_ADVICE = (
    "Its own randomness counts as one more input, but no sample can be aimed at it. "
    "Make it an input, or fix the model's seed."
)


@dataclass(frozen=True)
class Progress:
    """The state of a run so far, which the `progress` function of `estimate` is called with.

    That function is called after every batch of model calls, and whenever the run announces a stage.

    Attributes
    ----------
    calls : int
        The calls of the model so far, including those of its gradient.
    stage : str
        A few words on what the method is doing, such as "learning" or "sampling". They are meant for display, and
        differ between methods.
    probability : float or None
        The estimate of the failure probability so far, or None while there is none.
    cv : float or None
        That estimate's coefficient of variation (its standard error over its value), or None while there is none.
    hint : str
        Advice that rests on a timing, such as to declare the model cheap, or "". The result never holds it.

    Examples
    --------
    >>> import tailprob as tp
    >>> updates = []
    >>> problem = tp.Problem(lambda u: 2 - u[:, 0], 2)
    >>> result = tp.estimate(problem, tp.MonteCarlo(), seed=1, progress=updates.append)
    >>> updates[-1].stage
    'sampling'
    >>> updates[-1].calls == result.calls
    True
    """

    calls: int
    stage: str
    probability: float | None = None
    cv: float | None = None
    hint: str = field(default="", repr=False, compare=False)


class SampleBatch(NamedTuple):
    """Weighted samples, with the model's answers.

    Attributes
    ----------
    u
        The points in standard normal space, with shape (n, dim).
    g
        The system's margin at each point.
    log_weights
        The log importance weight of each point.
    modes
        The margin of each failure mode, with shape (n, modes), or None if they were not kept.
    """

    u: Array
    g: Array
    log_weights: Array
    modes: Array | None = None

    @property
    def failed(self) -> Mask:
        """Whether the system fails at each point."""
        return self.g <= 0

    @property
    def log_terms(self) -> Array:
        """The logarithms of the terms whose mean is the probability: the weight at a failure, and 0 elsewhere."""
        return np.where(self.failed, self.log_weights, -np.inf)


class Cost(NamedTuple):
    """What some work is expected to take.

    Attributes
    ----------
    calls
        The number of model calls.
    rounds
        The number of batches that they come in, one after another.
    """

    calls: int
    rounds: int


class CostForecast(NamedTuple):
    """The estimate so far while a batch is open, and what may follow that batch.

    Attributes
    ----------
    result
        The estimate without the open batch, or None if there is none yet.
    calls, rounds
        The calls and the rounds that are expected after the open batch, or None if that is unknown.
    notes
        Sentences for the user that qualify the forecast.
    """

    result: Result | None
    calls: int | None = None
    rounds: int | None = None
    notes: tuple[str, ...] = ()


class Run(AuditedModel):
    """All that a method works with: the counted model and its budget, the random generator, and what it has to report.

    The base class calls and checks the model. It gives `problem`, `dim`, `rng` and the margin `g`; the budget
    `max_calls`, of which `remaining` calls are left; and the counts `calls`, `gradient_calls` and `failed_calls`. It
    also gives `failures`, the record of the calls that gave no number; `system`, which combines the failure modes and
    is None until a call has worked; `threshold`, which is subtracted from the system's margin; and the findings of its
    checks, `gradient_complaint`, `noise_complaint` and `has_skipped_check`.

    Parameters
    ----------
    problem
        The problem whose model is called.
    method
        The method's name, for the result.
    target_cv
        The cv at which sampling may stop, or None to spend the whole budget.
    max_calls
        The budget of model calls.
    seed
        The seed of `rng`, from which a method draws all its randomness.
    evaluator
        What makes the calls, and stores them.
    progress
        A function that is called with each `Progress`.

    Attributes
    ----------
    given
        The problem as the user gave it. A method may put a plainer one in the place of `problem`.
    warnings
        Sentences for the result's warnings.
    unreliable_reasons
        Warnings that also make the result unreliable.
    search
        The record of the search for failure regions, if there was one.
    safe_draws
        The number of plain samples of the inputs in batches without a failure, which bound the probability.
    decisions
        The choices that a replay of an offline run must make again.
    coarse
        The calls of the coarse model, if there is one.
    cost_forecast
        While a batch is open, a function that forecasts the rest of the present step of the question.
    later_cost
        The expected cost of the question's steps after the present one.
    is_cheap
        Whether the engine treats the model as cheap, and so fits no surrogate.
    is_waiting
        Whether the run has stopped for calls that were handed out, and not because its budget ran out.
    """

    def __init__(
        self,
        problem: Any,
        *,
        method: str,
        target_cv: float | None,
        max_calls: int,
        seed: int,
        evaluator: Evaluator,
        progress: Callable[[Progress], object] | None = None,
    ) -> None:
        super().__init__(problem, max_calls, np.random.Generator(np.random.SFC64(seed)), evaluator)
        self.given = problem
        self.method = method
        self.target_cv = target_cv
        self.seed = seed
        self.warnings: list[str] = []
        self.unreliable_reasons: list[str] = []
        self.search: Search | None = None
        self.safe_draws = 0
        self.decisions = Decisions()
        self.coarse: CoarseCalls | None = None
        self.cost_forecast: Callable[[], CostForecast] | None = None
        self.later_cost: Cost | None = None
        self.is_waiting = False
        self.is_cheap = False
        self._show_progress = progress
        self._start_time = time.perf_counter()
        self._latest_progress = Progress(calls=0, stage="starting")

    @property
    def coarse_calls(self) -> int:
        """The number of calls of the coarse model, over all runs of the question."""
        return self.coarse.calls if self.coarse else 0

    @property
    def stage(self) -> str:
        """The stage that was announced last."""
        return self._latest_progress.stage

    def announce(self, stage: str, probability: float | None = None, cv: float | None = None) -> None:
        """Record the present stage and any estimate, and pass them to the user's progress function."""
        self._latest_progress = Progress(self.calls + self.gradient_calls, stage, probability, cv)
        if self._show_progress is not None:
            seconds = time.perf_counter() - self._start_time
            hint = cheap_hint(self.given, self.evaluator, seconds) if self.method == "auto" else ""
            self._show_progress(replace(self._latest_progress, hint=hint))

    def charge(self, calls: int, counter: str = "calls") -> None:
        """Add calls to the attribute that `counter` names, and announce the new count."""
        super().charge(calls, counter)
        # Within a `together` block, the calls of several batches are made at once, and are not announced one by one.
        if not self.is_together:
            latest = self._latest_progress
            self.announce(latest.stage, latest.probability, latest.cv)

    @contextlib.contextmanager
    def capped(self, calls: int) -> Iterator[None]:
        """Limit the budget to at most so many more calls, within a `with` block."""
        whole_budget = self.max_calls
        self.max_calls -= max(0, self.remaining - max(calls, 0))
        try:
            yield
        finally:
            self.max_calls = whole_budget

    @contextlib.contextmanager
    def branch(self, problem: Problem, most_calls: int) -> Iterator["Run"]:
        """Yield a separate run for another problem on the same model, whose calls are then charged to this run.

        Its budget is `most_calls`, or what is left of this run's if that is less.
        """
        child = self._child(problem, max(min(most_calls, self.remaining), 0))
        try:
            yield child
        finally:
            self.calls += child.calls
            self.gradient_calls += child.gradient_calls
            self.take_over_checks(child)
            has_open_batch = child.cost_forecast is not None or child.later_cost is not None
            if has_open_batch:
                # The child's estimate is of another problem, so only its costs are passed on.
                self.cost_forecast = lambda: child.forecast()._replace(result=None)
                self._latest_progress = child._latest_progress

    def part(self, problem: Problem, calls: int) -> "Run":
        """Return a run that makes no calls, and only reports one of this run's several results.

        That result is for `problem`, and took so many of this run's `calls`.
        """
        child = self._child(problem, calls)
        child.calls = calls
        child.is_waiting = self.is_waiting
        # The child keeps only the failed calls that were made at the parameter values of its own problem.
        child.failures = self.failures.at(problem.varied)
        errors = child.failures.account(problem)
        child.failed_calls = errors.count if errors else 0
        return child

    @contextlib.contextmanager
    def followed_by(self, cost: Cost) -> Iterator[None]:
        """Add the `cost` of what follows a `with` block to the forecast of any batch that is handed out within it."""
        before = self.later_cost
        self.later_cost = cost if before is None else Cost(before.calls + cost.calls, before.rounds + cost.rounds)
        # There is no `finally`: an open batch leaves the block by an exception, and its forecast is read afterwards.
        yield
        self.later_cost = before

    def forecast(self) -> CostForecast:
        """Return the estimate so far, and the cost of all that follows the open batch."""
        present_step = self.cost_forecast() if self.cost_forecast else CostForecast(result=None)
        if self.later_cost is None:
            return present_step
        calls = (present_step.calls or 0) + self.later_cost.calls
        rounds = (present_step.rounds or 0) + self.later_cost.rounds
        return present_step._replace(calls=min(calls, self.remaining), rounds=rounds)

    def _child(self, problem: Problem, max_calls: int) -> "Run":
        """Return a new run with its own budget and random stream, which shares this one's evaluator and logs."""
        calls_before = self.calls + self.gradient_calls
        show = self._show_progress

        def show_with_earlier_calls(progress: Progress) -> None:
            if show is not None:
                show(replace(progress, calls=calls_before + progress.calls))

        child = Run(
            problem,
            method=self.method,
            target_cv=self.target_cv,
            max_calls=max_calls,
            seed=self.seed,
            evaluator=self.evaluator,
            progress=show_with_earlier_calls if show else show,
        )
        child.rng = self.rng.spawn(1)[0]
        child.call_log = self.call_log
        child.all_failures = self.all_failures
        child.decisions = self.decisions
        child.coarse = self.coarse
        child.is_cheap = self.is_cheap
        child._start_time = self._start_time
        child.take_over_checks(self)
        return child

    def start_over(self) -> None:
        """Drop what was said about an estimate that is being replaced. Its calls stay counted."""
        self.warnings = []
        self.unreliable_reasons = []
        self.safe_draws = 0
        self.search = None

    def draw(self, proposal: Proposal, count: int) -> SampleBatch:
        """Draw `count` samples of `proposal`, and return them with their weights and the model's margins.

        Plain samples are also added to `safe_draws` if none of them fails.
        """
        u, log_weights = proposal.draw(self.rng, count)
        batch = SampleBatch(u, self.g(u), log_weights)
        if isinstance(proposal, StandardNormal) and not batch.failed.any():
            self.safe_draws += count
        return batch

    def result(
        self,
        log_probability: float,
        error_bar: ErrorBar,
        *,
        is_unfinished: bool = False,
        is_at_its_limit: bool = False,
        **fields: Any,
    ) -> Result:
        """Return a result with this estimate, and with the run's counts, warnings and search.

        If the run is waiting for calls or has missed its target, a warning of that is also added to its `warnings`.

        Parameters
        ----------
        log_probability
            The logarithm of the estimate, which is cut off at a probability of 1.
        error_bar
            The estimate's error.
        is_unfinished
            Whether the estimate lacks calls that it had planned.
        is_at_its_limit
            Whether more calls would not narrow its interval.
        **fields
            Further fields of the `Result`. Two more keywords describe the samples: `mode_tally` is a `ModeTally` with
            its number of terms, and `undecided` is the `Undecided` weight of the calls that gave no number.
        """
        log_probability = min(log_probability, 0.0)
        error_bar = replace(error_bar, is_trusted=not self.unreliable_reasons)
        verdict = status(
            error_bar.cv,
            self.target_cv,
            is_unreliable=bool(self.unreliable_reasons),
            search=self.search,
            is_unfinished=is_unfinished or self.is_waiting,
            is_at_its_limit=is_at_its_limit,
        )
        if self.is_waiting:
            self.warnings.append("This is the estimate so far. It leaves out the round that is still open.")
        elif verdict == Status.BUDGET_EXHAUSTED and not is_at_its_limit:
            self.warnings += self._calls_needed(error_bar.cv)

        mode_tally, term_count = fields.pop("mode_tally", (ModeTally(), 0))
        if self.system is not None and self.system.has_modes and "modes" not in fields:
            fields["modes"] = mode_tally.modes(self.system, term_count, log_probability, error_bar)
        warnings = [*self.unreliable_reasons, *self.warnings]
        if term_count:
            warnings += advice(fields.get("modes", {}))
        warnings += self.model_warnings()

        undecided = fields.pop("undecided", None)
        errors = self.failures.account(self.problem)
        if errors:
            if undecided and term_count:
                errors = undecided.weighed(errors, term_count, log_probability)
            warnings.append(str(errors))
        return Result(
            log_probability=log_probability,
            status=verdict,
            calls=self.calls,
            gradient_calls=self.gradient_calls,
            failed_calls=self.failed_calls,
            errors=errors,
            method=self.method,
            seed=self.seed,
            warnings=tuple(dict.fromkeys(warnings)),
            settings={"threshold": self.threshold} if self.threshold else {},
            search=self.search,
            _error_bar=error_bar,
            **fields,
        )

    def _calls_needed(self, cv: float | None) -> list[str]:
        """Return a warning of how many calls the target would take if this cv misses it, and otherwise none."""
        if cv is None or self.target_cv is None or not self.target_cv < cv < math.inf:
            return []
        needed = (self.calls + self.gradient_calls) * (cv / self.target_cv) ** 2
        rounded = float(f"{needed:.2g}")
        return [f"max_calls ran out at a cv of {cv:.2g}. About {rounded:,.0f} calls would reach the target."]

    def model_warnings(self) -> list[str]:
        """Return the warnings from the checks of the model: of its gradient, of its noise, and of skipped checks."""
        warnings = []
        if self.gradient_complaint:
            use = "It only guided the samples." if self.has_gradient else "Differences were used in its place."
            warnings.append(f"{self.gradient_complaint} {use}")
        if self.noise_complaint:
            warnings.append(f"{self.noise_complaint} {_NOISE_ADVICE}")
        if self.has_skipped_check:
            warnings.append(
                "max_calls left no room to check that the function keeps the points of a batch apart, or its gradient."
            )
        return warnings

    def nothing_found(self, **fields: Any) -> Result:
        """Return the unreliable result of a run that met no failure. The `fields` are those of `result`.

        The reason is also added to the run's `unreliable_reasons`.
        """
        self.unreliable_reasons.append(
            "No failure was found, so only an upper bound is known. Check that failure means g <= 0 and "
            "can happen; then try a larger max_calls or another method."
        )
        return self.without_estimate(**fields)

    def without_estimate(self, **fields: Any) -> Result:
        """Return a result with a probability of 0, and the upper bound that the safe plain samples give."""
        return self.result(-math.inf, ErrorBar(cv=math.inf, safe_draws=self.safe_draws), **fields)


def marked_unreliable(result: Result, reason: str) -> Result:
    """Return a copy of a finished result that is unreliable, with the `reason` as its first warning."""
    error_bar = replace(result.error_bar, is_trusted=False)
    return replace(result, status=Status.UNRELIABLE, warnings=(reason, *result.warnings), _error_bar=error_bar)
