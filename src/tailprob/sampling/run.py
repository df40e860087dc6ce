"""One run of a method: its counted model, randomness, target and progress."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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
from tailprob.sampling.modes import ModeTally, advice
from tailprob.sampling.status import status

_NOISE_ADVICE = (
    "Its own randomness counts as one more input, but no sample can be aimed at it. "
    "Make it an input, or fix the model's seed."
)


@dataclass(frozen=True)
class Progress:
    """What `estimate(progress=...)` is called with. There is no probability before the final stage."""

    calls: int
    stage: str
    probability: float | None = None
    cv: float | None = None


class SampleBatch(NamedTuple):
    u: Array
    g: Array
    log_weights: Array
    modes: Array | None = None

    @property
    def failed(self) -> Mask:
        return self.g <= 0

    @property
    def log_terms(self) -> Array:
        """The terms whose mean is the probability."""
        return np.where(self.failed, self.log_weights, -np.inf)


class Cost(NamedTuple):
    calls: int
    rounds: int


class CostForecast(NamedTuple):
    """While a batch is open: the estimate so far, and the calls and rounds that may follow that batch."""

    result: Result | None
    calls: int | None = None
    rounds: int | None = None
    notes: tuple[str, ...] = ()


class Run(AuditedModel):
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
        self.given = problem  # a method may put a plainer one in its place
        self.method, self.target_cv, self.seed = method, target_cv, seed
        self.warnings: list[str] = []
        self.unreliable_reasons: list[str] = []  # warnings that make the result unreliable
        self.search: Search | None = None
        self.safe_draws = 0  # plain samples in batches without a failure
        self.decisions = Decisions()
        self.coarse: CoarseCalls | None = None
        self.cost_forecast: Callable[[], CostForecast] | None = None
        self.later: Cost | None = None  # a forecast for the steps of the question that follow the present one
        self.is_waiting = False  # for calls that were handed out, so the budget has not run out
        self._progress, self._latest = progress, Progress(0, "starting")

    @property
    def coarse_calls(self) -> int:
        """Those of the whole question."""
        return self.coarse.calls if self.coarse else 0

    @property
    def stage(self) -> str:
        return self._latest.stage

    def announce(self, stage: str, probability: float | None = None, cv: float | None = None) -> None:
        self._latest = Progress(self.calls + self.gradient_calls, stage, probability, cv)
        if self._progress is not None:
            self._progress(self._latest)

    def charge(self, calls: int, counter: str = "calls") -> None:
        super().charge(calls, counter)
        if not self.is_together:
            self.announce(self._latest.stage, self._latest.probability, self._latest.cv)

    @contextlib.contextmanager
    def capped(self, calls: int) -> Iterator[None]:
        """Within this block, the budget is at most `calls` more."""
        whole = self.max_calls
        self.max_calls -= max(0, self.remaining - max(calls, 0))
        try:
            yield
        finally:
            self.max_calls = whole

    @contextlib.contextmanager
    def branch(self, problem: Problem, most_calls: int) -> Iterator["Run"]:
        """A run of its own for the same model, whose calls are charged to this one."""
        run = self._child(problem, max(min(most_calls, self.remaining), 0))
        try:
            yield run
        finally:
            self.calls, self.gradient_calls = self.calls + run.calls, self.gradient_calls + run.gradient_calls
            self.take_over_checks(run)
            if run.cost_forecast is not None or run.later is not None:  # it has stopped to wait for a batch
                self.cost_forecast, self._latest = lambda: run.forecast()._replace(result=None), run._latest

    def part(self, problem: Problem, calls: int) -> "Run":
        """For one of the results of this run, which took so many of its calls. It makes none itself."""
        run = self._child(problem, calls)
        run.calls, run.is_waiting, run.failures = calls, self.is_waiting, self.failures.at(problem.varied)
        run.failed_calls = errors.count if (errors := run.failures.account(problem)) else 0
        return run

    @contextlib.contextmanager
    def followed_by(self, cost: Cost) -> Iterator[None]:
        """If a batch is handed out within this block, the forecast counts this cost for what follows the block."""
        before = self.later
        self.later = cost if before is None else Cost(before.calls + cost.calls, before.rounds + cost.rounds)
        yield
        self.later = before

    def forecast(self) -> CostForecast:
        """While a batch is open."""
        cost_forecast = self.cost_forecast() if self.cost_forecast else CostForecast(None)
        if self.later is None:
            return cost_forecast
        calls, rounds = (cost_forecast.calls or 0) + self.later.calls, (cost_forecast.rounds or 0) + self.later.rounds
        return cost_forecast._replace(calls=min(calls, self.remaining), rounds=rounds)

    def _child(self, problem: Problem, max_calls: int) -> "Run":
        before, show = self.calls + self.gradient_calls, self._progress
        run = Run(
            problem,
            method=self.method,
            target_cv=self.target_cv,
            max_calls=max_calls,
            seed=self.seed,
            evaluator=self.evaluator,
            progress=show and (lambda progress: show(replace(progress, calls=before + progress.calls))),
        )
        run.rng, run.call_log, run.all_failures = self.rng.spawn(1)[0], self.call_log, self.all_failures
        run.decisions, run.coarse = self.decisions, self.coarse
        run.take_over_checks(self)
        return run

    def start_over(self) -> None:
        """Drop what was said about an estimate that is being replaced. Its calls stay counted."""
        self.warnings, self.unreliable_reasons, self.safe_draws, self.search = [], [], 0, None

    def draw(self, proposal: Proposal, count: int) -> SampleBatch:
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
        """A result with this run's counts, warnings and search. The two flags are those of `status`."""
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
        tally, count = fields.pop("mode_tally", (ModeTally(), 0))
        if self.system is not None and self.system.has_modes and "modes" not in fields:
            fields["modes"] = tally.modes(self.system, count, min(log_probability, 0.0), error_bar)
        warnings = [*self.unreliable_reasons, *self.warnings, *(advice(fields.get("modes", {})) if count else ())]
        warnings += self.model_warnings()
        undecided = fields.pop("undecided", None)
        if errors := self.failures.account(self.problem):
            errors = undecided.weighed(errors, count, min(log_probability, 0.0)) if undecided and count else errors
            warnings.append(str(errors))
        return Result(
            log_probability=min(log_probability, 0.0),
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
        """A warning of how many calls the target would take, if this cv misses it."""
        if cv is None or self.target_cv is None or not self.target_cv < cv < math.inf:
            return []
        needed = float(f"{(self.calls + self.gradient_calls) * (cv / self.target_cv) ** 2:.2g}")
        return [f"max_calls ran out at a cv of {cv:.2g}. About {needed:,.0f} calls would reach the target."]

    def model_warnings(self) -> list[str]:
        """From the checks of the model."""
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
        self.unreliable_reasons.append(
            "No failure was found, so only an upper bound is known. Check that failure means g <= 0 and "
            "can happen; then try a larger max_calls or another method."
        )
        return self.without_estimate(**fields)

    def without_estimate(self, **fields: Any) -> Result:
        return self.result(-math.inf, ErrorBar(math.inf, safe_draws=self.safe_draws), **fields)


def marked_unreliable(result: Result, doubt: str) -> Result:
    """A finished result, made unreliable for this reason."""
    error_bar = replace(result.error_bar, is_trusted=False)
    return replace(result, status=Status.UNRELIABLE, warnings=(doubt, *result.warnings), _error_bar=error_bar)
