"""The one entry point, and what all the runs of one question share: the budget, the seed, the workers and the store."""

import contextlib
import secrets
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, TypedDict, Unpack, cast

import numpy as np

from tailprob.basics import checks
from tailprob.engine.running.driver import Unstated
from tailprob.errors import InputError
from tailprob.exchange.batch import Batch, CallsNeeded
from tailprob.files.text import FilePath
from tailprob.methods.aloe import ALOE
from tailprob.methods.automatic import Auto, automatic
from tailprob.methods.base import Method, Recorded, Structured
from tailprob.methods.registry import METHODS
from tailprob.methods.steering.method import check_method, first_passage
from tailprob.models.calling.coarse import CoarseCalls
from tailprob.models.calling.dispatch import Dispatcher
from tailprob.models.calling.evaluator import BudgetExhausted, Evaluator
from tailprob.models.offline import ID
from tailprob.models.storage import own_runs
from tailprob.models.storage.ledger import Ledger
from tailprob.models.storage.requests import Request, Waiting
from tailprob.models.storage.store import Store
from tailprob.problems.counting.audited import WrongGradient
from tailprob.problems.counting.decisions import Decisions
from tailprob.problems.counting.stored import question
from tailprob.problems.dynamics.excursion import Excursion, has_noise
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.questions.estimate import estimate_probability
from tailprob.result import Result
from tailprob.sampling.beyond_data import among_common_values, beyond_the_data, not_yearly, past_a_vine
from tailprob.sampling.run import Progress, Run, marked_unreliable
from tailprob.sampling.step_check import checking_steps
from tailprob.sampling.truncation_check import checking_truncation
from tailprob.version import __version__

MAX_CALLS = 100_000


class Options(TypedDict, total=False):
    """The keywords of `estimate`."""

    target_cv: float | None
    max_calls: int
    seed: int | None
    workers: int
    executor: Executor | None
    store: FilePath | None
    progress: Callable[[Progress], object] | None
    trust_store: bool


def estimate(
    problem: Problem | EventUnion,
    method: Method | str = "auto",
    *,
    target_cv: float | None = 0.05,
    max_calls: int = MAX_CALLS,
    seed: int | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    store: FilePath | None = None,
    progress: Callable[[Progress], object] | None = None,
    trust_store: bool = False,
) -> Result:
    """Estimate the probability that `problem` fails.

    Sampling stops once the standard error is `target_cv` of the estimate; None spends all of `max_calls`,
    which bounds calls plus gradient calls. The same `seed` gives the same result, whether the model runs
    here, on `workers` local processes or on an `executor`. `store` names a file that keeps every call, so
    that running again pays only for what is missing. It is refused to a model that seems to have changed,
    unless `trust_store` says that it has not. `progress` is called after every batch.
    """
    options = Options(target_cv=target_cv, max_calls=max_calls, seed=seed, workers=workers, executor=executor)
    options |= Options(store=store, progress=progress, trust_store=trust_store)
    with opened(problem, method, **options) as campaign:
        result = campaign.result_of(campaign.run)
    if result.probability > 0.5 and type(problem) is Problem and "threshold" not in result.settings:
        hint = "Failure is more likely than not. It means g <= 0, as in capacity - demand: is the sign right?"
        return replace(result, warnings=(*result.warnings, hint))
    return result


@dataclass(frozen=True)
class Campaign:
    """`run` holds the whole budget. Further runs branch off it, and are charged to it."""

    method: Method
    run: Run

    def result_of(self, run: Run) -> Result:
        run.rests_on_gradient, before = self.method.rests_on_gradient, run.coarse_calls
        try:
            with checking_steps(run) as with_steps, checking_truncation(run) as with_fields:
                try:
                    result = self._estimated(run)
                except WrongGradient:
                    run.has_gradient = False
                    run.start_over()
                    result = self._estimated(run)
            result = with_fields(with_steps(result))
        except BudgetExhausted:
            run.unreliable_reasons.append(
                f"max_calls = {self.run.max_calls:,} ran out before {self.method.name} had an estimate."
            )
            result = run.nothing_found()
        return self.finished(self.with_coarse_named(result, run, before), run.given)

    def with_coarse_named(self, result: Result, run: Run, before: int) -> Result:
        """With the coarse calls since there were `before`."""
        if not run.coarse:
            return result
        unused = f'The coarse model was not used: "{result.method}" has no place for it in this question.'
        warnings = (*result.warnings, *[unused] * (not run.coarse.is_used))
        return replace(result, coarse_calls=run.coarse.calls - before, warnings=warnings)

    def _estimated(self, run: Run) -> Result:
        if has_noise(run.problem):
            return first_passage(run, self.method)
        if isinstance(run.problem, Recorded) and self.method.gives_probability:
            is_automatic = isinstance(self.method, Auto)
            return run.problem.estimate_with_record(run, lambda: self.method._run(run), is_automatic=is_automatic)
        # The steps of a design or of a threshold have no use for the probability without the evidence.
        if getattr(run.problem, "evidence", ()) and run is self.run and isinstance(self.method, Auto):
            return estimate_probability(run, self.method.engine_effort(), with_before=True)
        return self.method._run(run)

    def open_batch(self, requests: Sequence[Request]) -> Batch:
        run, ledger, problem = self.run, self.run.evaluator.ledger, self.run.given
        assert ledger is not None
        run.is_waiting = True
        cost_forecast = run.forecast()
        is_estimate = self.method.gives_probability
        has_forecast = cost_forecast.calls is not None and cost_forecast.rounds is not None
        return Batch(
            np.array([request.id for request in requests], np.intp),
            self.finished(cost_forecast.result, problem) if cost_forecast.result and is_estimate else None,
            max(request.batch for request in requests),
            run.stage,
            len(requests) + (cost_forecast.calls or 0) if has_forecast else None,
            1 + (cost_forecast.rounds or 0) if has_forecast else None,
            (*problem.warnings, *cost_forecast.notes),
            ledger.rows_for(problem.model, requests),
            problem,
        )

    def finished(self, result: Result, problem: Problem | EventUnion) -> Result:
        """With its problem, its settings, and the warnings that come from its inputs and from the store."""
        run, ledger = self.run, self.run.evaluator.ledger
        used: dict[str, Any] = {
            "method": repr(self.method),
            "target_cv": run.target_cv,
            "max_calls": run.max_calls,
            "dim": problem.dim,
        }
        unused = []
        if ledger and not ledger.has_offered_own_runs and own_runs.count(ledger.store):
            unused = [
                f'Your own runs were not used: only a surrogate learns from them, and "{result.method}" has none.'
            ]
        if ledger and run.problem.model.is_offline:
            used["rounds"] = len({request.batch for request in ledger.requests.all()})
        if isinstance(problem, Excursion):
            used["backend"] = problem.backend
        if isinstance(problem, Problem):
            used |= {"period": problem.period} if problem.period else {}
            of_data = [
                *beyond_the_data(result, problem.inputs),
                *(not_yearly(problem.inputs) if problem.period else ()),
            ]
            result = replace(result, warnings=(*result.warnings, *of_data))
            for check in (past_a_vine, among_common_values):
                if reason := check(result, problem.inputs):
                    result = marked_unreliable(result, reason)
        return replace(
            result,
            problem=problem,
            warnings=(
                *problem.warnings,
                *result.warnings,
                *run.evaluator.warnings,
                *unused,
                *dict.fromkeys(ledger.warnings if ledger else ()),
            ),
            settings={**used, **result.settings, "version": __version__},
            check_calls=ledger.check_calls if ledger else 0,
        )


@contextlib.contextmanager
def opened(problem: Problem | EventUnion, method: Method | str, **options: Unpack[Options]) -> Iterator[Campaign]:
    """With the defaults of `estimate`."""
    for name in options:
        checks.one_of("keyword", name, Options.__annotations__)
    options, settings = cast(Options, {**(estimate.__kwdefaults__ or {}), **options}), method_from(method)
    target_cv, seed, store, progress = options["target_cv"], options["seed"], options["store"], options["progress"]
    _check_problem(problem, settings, store)
    target_cv = None if target_cv is None else checks.fraction("target_cv", target_cv)
    max_calls = checks.whole_number("max_calls", options["max_calls"])
    seed = None if seed is None else checks.whole_number("seed", seed, 0)
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function, such as print; it is called with a tp.Progress.")

    with contextlib.ExitStack() as stack:
        dispatcher = stack.enter_context(contextlib.closing(_dispatcher(options["workers"], options["executor"])))
        ledger, fresh = None, secrets.randbits(31)
        if store is not None:
            assert isinstance(problem, Problem)
            kept = stack.enter_context(contextlib.closing(Store(store, seldom_written=problem.model.is_offline)))
            ledger = Ledger(kept, problem.row_layout(), dispatcher.call, is_trusting=bool(options["trust_store"]))
            ledger.admit(problem.model)
            seed = kept.setting("seed", seed, fresh)
            settings = _with_remembered_batch(settings, kept) if problem.model.is_offline else settings
        run = Run(
            problem,
            method=settings.name,
            target_cv=target_cv,
            max_calls=max_calls,
            seed=fresh if seed is None else seed,
            evaluator=Evaluator(dispatcher, ledger),
            progress=progress,
        )
        if isinstance(problem, Problem) and (coarse := problem.coarse_model):
            place = ledger.store if ledger else None
            run.coarse = CoarseCalls(coarse, problem.coarse_cost, max_calls, dispatcher, place, problem.row_layout())
        if ledger and run.problem.model.is_offline:
            run.decisions = Decisions(ledger.store, question(run, repr((settings, run.seed, target_cv, max_calls))))
        campaign = Campaign(settings, run)
        try:
            yield campaign
        except Waiting as waiting:
            raise CallsNeeded(campaign.open_batch(waiting.requests)) from None


def _with_remembered_batch(method: Method, store: Store) -> Method:
    """Another size would begin another run, so one that is left out must not fall back to the default."""
    return method.with_batch_size(
        lambda size: store.setting("batch size", None if isinstance(size, Unstated) else size, int(size))
    )


def method_from(method: object) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an object or a name: write {method.__name__}() with its brackets.")
    name = method.lower().replace("_", "-") if isinstance(method, str) else method
    checks.one_of("method", name, METHODS)
    return METHODS[str(name)]()


def _check_problem(problem: object, method: Method, store: FilePath | None) -> None:
    if not isinstance(problem, Problem | EventUnion):
        raise InputError(f"problem must be a tp.Problem(limit_state, inputs), not {problem!r:.60}.")
    if isinstance(problem, Problem) and problem.model.is_offline:
        if store is None:
            raise InputError("An offline model needs a store, which keeps its open calls: give store= (--store).")
        if ID in (*problem.row_layout().labels, *(problem.model.layout.labels if problem.model.layout else ())):
            raise InputError(f"{ID!r} names the column of an offline model's ids. Rename that input or output.")
    if isinstance(problem, Problem):
        problem.check_names()
    if isinstance(problem, Problem) and problem.evidence:
        automatic(getattr(method, "inner", method), "evidence")
    if has_noise(problem):
        check_method(method, store is not None)
    if isinstance(problem, Structured) and store is not None:
        raise InputError("A grid with injections, or in AC, is solved here in seconds, and takes no store.")
    if isinstance(problem, Structured) and problem.needs_own_method and not isinstance(method, Auto):
        raise InputError('This grid, with its outages, has no plain limit state: it takes the method "auto".')
    if isinstance(problem, EventUnion) and (store is not None or not isinstance(method, ALOE | Auto)):
        raise InputError(
            'An EventUnion, such as a grid with outage rates, has no limit state: it takes the method "aloe", '
            "and no store."
        )


def _dispatcher(workers: int, executor: Executor | None) -> Dispatcher:
    workers = checks.whole_number("workers", workers)
    if executor is not None and workers != 1:
        raise InputError("Give workers or executor, not both: an executor has its own workers.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor().")
    return Dispatcher(workers, executor)
