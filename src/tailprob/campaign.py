"""A campaign: a method with all that the runs of one question share, which checks and completes their results.

A *run* is one estimate in progress: it counts the model calls and holds the random stream. A *question* is what the
user asked for: one probability, a sweep, a design or a service life. `run.given` is the problem as the user gave it.

The *store* is the file that keeps the calls, and the *ledger* looks them up there. A model is *offline* if the user
makes its calls elsewhere. A *coarse model* is a cheaper version of the model, and *evidence* is what was observed of
the structure. An `EventUnion` is a problem that has no limit state, and fails if any of its known events occurs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailprob.exchange.batch import Batch
from tailprob.methods.automatic import Auto
from tailprob.methods.base import Method, Recorded
from tailprob.methods.steering.method import first_passage
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.models.storage import own_runs
from tailprob.models.storage.requests import Request
from tailprob.problems.counting.audited import WrongGradient
from tailprob.problems.dynamics.excursion import Excursion, has_noise
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.questions.cheap_modes import with_minor_modes_estimated
from tailprob.questions.estimate import estimate_probability
from tailprob.result import Result
from tailprob.sampling.beyond_data import among_common_values, beyond_the_data, not_yearly, past_a_vine
from tailprob.sampling.run import Run, marked_unreliable
from tailprob.sampling.step_check import checking_steps
from tailprob.sampling.truncation_check import checking_truncation
from tailprob.version import __version__


@dataclass(frozen=True)
class Campaign:
    """A method, with the budget, the seed, the workers and the store that all the runs of one question share.

    Attributes
    ----------
    method : Method
        The method that each run uses.
    run : Run
        The main run, which holds the whole budget. Further runs branch off it, and their calls are charged to it.
    warnings : tuple of str
        What every result is to say of the options.
    """

    method: Method
    run: Run
    warnings: tuple[str, ...] = ()

    def result_of(self, run: Run) -> Result:
        """Apply the method to the main run or to a branch of it, and return the checked and completed result.

        The calls are charged to the `run`. If the user's gradient proves wrong, the run's `has_gradient` is cleared
        and it starts over. If the budget ends before there is an estimate, the result is an unreliable one, and no
        error is raised.
        """
        # This says whether a wrong gradient would make the method's answer wrong, and not only more costly.
        run.rests_on_gradient = self.method.rests_on_gradient
        earlier_coarse_calls = run.coarse_calls
        try:
            # These set calls aside to check afterwards the solver's time steps and any truncated random field.
            with checking_steps(run) as with_step_check, checking_truncation(run) as with_truncation_check:
                try:
                    result = self._apply_method(run)
                except WrongGradient:
                    # The user's gradient disagrees with the model, so the run begins again without it.
                    run.has_gradient = False
                    run.start_over()
                    result = self._apply_method(run)
            result = with_truncation_check(with_step_check(result))
        except BudgetExhausted:
            run.unreliable_reasons.append(
                f"max_calls = {self.run.max_calls:,} ran out before {self.method.name} had an estimate."
            )
            result = run.nothing_found()
        result = self.with_coarse_calls(result, run, earlier_coarse_calls)
        return self.finished(result, run.given)

    def with_coarse_calls(self, result: Result, run: Run, earlier_coarse_calls: int) -> Result:
        """Return the result with its count of coarse-model calls, and a warning if the coarse model was not used.

        Parameters
        ----------
        result : Result
            The result to complete. It is returned as it is if the problem has no coarse model.
        run : Run
            The run that made it. `run.coarse` counts the coarse model's calls, and is None if there is no such model.
        earlier_coarse_calls : int
            The coarse calls that were made before the work on this result began. They are not counted.

        Returns
        -------
        Result
            A copy with `coarse_calls` set, and with the warning if it applies.
        """
        if not run.coarse:
            return result
        warnings = list(result.warnings)
        if not run.coarse.is_used:
            warnings.append(f'The coarse model was not used: "{result.method}" has no place for it in this question.')
        return replace(result, coarse_calls=run.coarse.calls - earlier_coarse_calls, warnings=tuple(warnings))

    def _apply_method(self, run: Run) -> Result:
        """Return the method's bare result, by the route that the kind of problem needs."""
        if has_noise(run.problem):  # This is a differential equation that white noise drives.
            return first_passage(run, self.method)
        is_automatic = isinstance(self.method, Auto)
        # A measured record of the inputs, such as a grid's past injections, outranks a distribution fitted to it.
        # `gives_probability` is False only in the search for a threshold.
        if isinstance(run.problem, Recorded) and self.method.gives_probability:
            return run.problem.estimate_with_record(run, lambda: self.method._run(run), is_automatic=is_automatic)
        # Only a plain estimate also reports the probability without the evidence, and a cheap model's minor modes: the
        # steps of a design or of a threshold have no use for those.
        if run is not self.run or not isinstance(self.method, Auto):
            return self.method._run(run)
        effort = self.method.engine_effort()
        has_evidence = bool(getattr(run.problem, "evidence", ()))
        result = estimate_probability(run, effort, with_before=True) if has_evidence else self.method._run(run)
        return with_minor_modes_estimated(run, effort, result) if run.is_cheap else result

    def open_batch(self, requests: Sequence[Request]) -> Batch:
        """Return the offline calls that the run waits for, with the estimate so far and a forecast of the cost.

        Each of the `requests` is one call that was handed out, with its id and the number of its round. The main run
        is marked as waiting, so that the estimate so far counts as unfinished.
        """
        run = self.run
        ledger = run.evaluator.ledger
        problem = run.given
        assert ledger is not None
        run.is_waiting = True
        # This holds the estimate so far, and the calls and rounds expected after this batch. Each may be None.
        forecast = run.forecast()
        result_so_far = None
        if forecast.result and self.method.gives_probability:
            result_so_far = self.finished(forecast.result, problem)
        calls_left = rounds_left = None
        if forecast.calls is not None and forecast.rounds is not None:
            calls_left = len(requests) + forecast.calls
            rounds_left = 1 + forecast.rounds
        ids = np.array([request.id for request in requests], np.intp)
        round_number = max(request.batch for request in requests)
        notes = (*problem.warnings, *forecast.notes)
        rows = ledger.rows_for(problem.model, requests)
        return Batch(
            ids=ids,
            result=result_so_far,
            round=round_number,
            stage=run.stage,
            calls_left=calls_left,
            rounds_left=rounds_left,
            notes=notes,
            _rows=rows,
            _problem=problem,
        )

    def finished(self, result: Result, problem: Problem | EventUnion) -> Result:
        """Return the result with its problem, its settings, and the warnings from its inputs and from the store.

        `result` is what the method returned, and `problem` is the problem as the user gave it. The copy also gets
        `check_calls`, the calls that were repeated to check the store. It may be marked unreliable if it asks more of
        the fitted inputs than their data show.
        """
        ledger = self.run.evaluator.ledger
        store_warnings = self._store_warnings(result.method)
        settings = self._settings(problem)
        if isinstance(problem, Problem):
            result = _checked_against_data(result, problem)
        return replace(
            result,
            problem=problem,
            warnings=(
                *problem.warnings,
                *self.warnings,
                *result.warnings,
                *self.run.evaluator.warnings,
                *store_warnings,
            ),
            settings={**settings, **result.settings, "version": __version__},
            check_calls=ledger.check_calls if ledger else 0,
        )

    def _store_warnings(self, method_name: str) -> list[str]:
        """Return the store's warnings, each once.

        If the user added model results to the store and the method `method_name` did not use them, a warning on that
        comes first.
        """
        ledger = self.run.evaluator.ledger
        if not ledger:
            return []
        warnings = []
        # The first test holds if no method has asked for the runs that the user added, and the second counts them.
        if not ledger.has_offered_own_runs and own_runs.count(ledger.store):
            warnings.append(
                f'Your own runs were not used: only a surrogate learns from them, and "{method_name}" has none.'
            )
        warnings.extend(dict.fromkeys(ledger.warnings))
        return warnings

    def _settings(self, problem: Problem | EventUnion) -> dict[str, Any]:
        """Return the entries of `Result.settings` that come from the campaign and the problem."""
        run = self.run
        ledger = run.evaluator.ledger
        settings: dict[str, Any] = {
            "method": repr(self.method),
            "target_cv": run.target_cv,
            "max_calls": run.max_calls,
            "dim": problem.dim,
        }
        if ledger and run.problem.model.is_offline:
            settings["rounds"] = len({request.batch for request in ledger.requests.all()})
        if run.is_cheap:
            settings["cheap"] = True
        if isinstance(problem, Excursion):
            settings["backend"] = problem.backend
        if isinstance(problem, Problem) and problem.period:
            settings["period"] = problem.period
        return settings


def _checked_against_data(result: Result, problem: Problem) -> Result:
    """Return the result with a warning wherever it asks more of the problem's fitted inputs than their data show.

    It is marked unreliable if its probability is too small for a vine copula, or if a correlated input has a rare
    value that no search reaches.
    """
    warnings = [*result.warnings, *beyond_the_data(result, problem.inputs)]
    if problem.period:
        warnings.extend(not_yearly(problem.inputs))
    result = replace(result, warnings=tuple(warnings))
    for check in (past_a_vine, among_common_values):
        reason = check(result, problem.inputs)
        if reason:
            result = marked_unreliable(result, reason)
    return result
