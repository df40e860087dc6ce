"""All that a run of the engine leaves behind, and what can be said of one integral from it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import log_sum
from tailprob.basics.text_tables import format_log
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.combining import QuestionValues, values_of
from tailprob.engine.question import Question
from tailprob.engine.stages import sampling, searching
from tailprob.engine.state import EngineState, IntegralState
from tailprob.engine.surrogates.design_points import rare_states
from tailprob.engine.task import EngineSettings, Tasks
from tailprob.engine.tuning import LARGEST_SHIFT, LEAST_SAMPLES
from tailprob.problems.counting.own_runs import OwnRuns
from tailprob.regions.verdict import search_record, search_warnings
from tailprob.result import Search
from tailprob.sampling.average import Average
from tailprob.sampling.modes import ModeTally
from tailprob.sampling.run import Run, SampleBatch
from tailprob.sampling.sample_buffer import SampleBuffer


class SampleLog:
    """Each integral's importance samples and the sums of their modes, which the steps have no use for."""

    def __init__(self, run: Run, question: Question) -> None:
        self._run, self._question = run, question
        self.averages, self.sample_buffers = dict[int, Average](), dict[int, SampleBuffer]()
        self.weighted = set[int]()  # the integrals that have had any sample but a plain one

    @property
    def shows_progress(self) -> bool:
        return any(average.shows_progress and average.tally.failures for average in self.averages.values())

    def add(self, queries: Mapping[int, Query], replies: Mapping[int, Reply]) -> None:
        for index, reply in replies.items():
            if len(reply.g) and queries[index].roles[0] == Role.SAMPLE:
                self._add(index, queries[index], reply)

    def _add(self, index: int, query: Query, reply: Reply) -> None:
        question, reader, log_weights = self._question, self._question.reader, query.log_weights + reply.log_likelihood
        if index not in self.averages:
            is_whole = len(question.integrals) == 1
            self.averages[index] = Average(
                self._run, checks_weights=False, modes=ModeTally(1.0), shows_progress=is_whole
            )
            self.sample_buffers[index] = SampleBuffer()
        average = self.averages[index]
        if log_weights.any():
            self.weighted.add(index)
            average.modes.forget_plain()
        if question.keeps_samples:
            has_modes = question.integrals[index].has_margin and reader.system is not None and reader.system.has_modes
            modes = reader.modes(reply.margins) + reader.threshold if has_modes else reply.margins[:, :0]
            rows = log_weights > -np.inf
            samples = SampleBatch(query.u[rows], reply.g[rows], log_weights[rows], modes[rows])
            self._run.system = reader.system
            self.sample_buffers[index].add(samples, len(rows), np.flatnonzero(rows).astype(float))
            average.note(samples)
        average.take(*sampling.terms_of(query, reply))


class EngineOutcome(NamedTuple):
    """The final `state` of a run, its importance `samples`, and the account of the user's `own` runs.

    It `has_stored_calls` if it began with calls that other questions had made.
    """

    engine: EngineSettings
    state: EngineState
    samples: SampleLog
    own: OwnRuns | None
    has_stored_calls: bool

    @property
    def values(self) -> QuestionValues:
        return values_of(self.engine.question, self.state)

    @property
    def has_calls_left(self) -> bool:
        """Whether the run ended because more calls would not have helped."""
        return self.state.is_done and self.engine.budget - self.state.spent > max(
            LEAST_SAMPLES, self.engine.budget / 10
        )


class Findings(NamedTuple):
    """An integral's `search`, the `unreliable_reasons` that make it unreliable, and other `warnings`.

    It `is_unfinished` if it lacks calls that its estimator had planned.
    """

    search: Search | None
    unreliable_reasons: list[str]
    warnings: list[str]
    is_unfinished: bool


def findings_of(outcome: EngineOutcome, tasks: Tasks, index: int) -> Findings:
    state, task = outcome.state.integrals[index], tasks(index)
    unreliable_reasons, warnings, correction = list[str](), list[str](), state.correction
    has_correction = correction is not None and correction.residuals.boundary_count > 1
    if correction is not None and has_correction:
        residuals = correction.residuals
        if correction.finds < state.search.finds:
            unreliable_reasons.append(
                "The search found a region after the estimate, which leaves it out. Raise max_calls."
            )
        if max(residuals.scatter, residuals.bias) > LARGEST_SHIFT / 2 or not np.isfinite(residuals.shifts).all():
            unreliable_reasons.append(
                "Fresh calls on the surrogate's boundary show errors too large to correct for, and no calls were left "
                "to do better. Raise max_calls."
            )
    elif state.pool and state.pool.tally.failures and (complaint := sampling.complaint(state, state.pool)):
        unreliable_reasons.append(f"{complaint}. Try a larger max_calls or another method.")
    is_unfinished = correction is not None and has_correction and not correction.is_usable
    if not task.integral.has_margin:
        return Findings(None, unreliable_reasons, warnings, is_unfinished)
    search = _search(outcome, tasks, index)
    if state.learning.set_aside:
        warnings.append(f"The coarse model was set aside, since {state.learning.set_aside}.")
    if state.learning.has_overruled_store and outcome.has_stored_calls:
        warnings.append(
            "Fresh calls contradict what the stored ones predict, so the stored ones were set aside. "
            "If the model has changed, use a new store."
        )
    if search.clear and (left_out := rare_states(task.steps(state), state.log_probability)[2]):
        warnings.append(
            f"The discrete inputs have too many pairs of rare states to try each. The {left_out:,} least likely "
            "were left to the probes and the samples, so a failure that needs one such pair could be missed."
        )
    if len(state.search.lost) and search.complete:
        warnings.append(_scattered(state))
    of_search = search_warnings(state.search, search)
    return Findings(search, unreliable_reasons + of_search[0], warnings + of_search[1], is_unfinished)


def own_run_warnings(outcome: EngineOutcome) -> list[str]:
    own, warnings = outcome.own, list[str]()
    if own is None:
        return warnings
    if mismatch := max(integral.learning.own_mismatch for integral in outcome.state.integrals):
        warnings.append(own.contradiction(mismatch))
    return warnings + own.omissions()


def _search(outcome: EngineOutcome, tasks: Tasks, index: int) -> Search:
    state, question = outcome.state.integrals[index], outcome.engine.question
    is_plain = index not in outcome.samples.weighted and state.pool is not None and state.pool.tally.failures > 0
    if is_plain and state.correction is None:
        # Plain samples meet every region in proportion, so they need no search.
        return replace(search_record(state.search.restarted(), is_finished=True), complete=True)

    def is_finished(other: int) -> bool:
        return not searching.is_owed(tasks(other), outcome.state.integrals[other]._replace(is_search_cut=False))

    if not (question.is_smooth and state.is_sharing):
        return search_record(state.search, is_finished=is_finished(index))
    # The user has said that the settings are alike, so the probes at a few of them stand for all.
    searched = {k: outcome.state.integrals[k].search for k in tasks.spread if outcome.state.integrals[k].search.clear}
    clear = sum({question.integrals[k].setting: search.clear for k, search in searched.items()}.values())
    pooled = state.search._replace(
        probes=sum(search.probes for search in searched.values()),
        clear=clear,
        width=min((search.width for search in searched.values()), default=math.inf),
    )
    are_done = all(is_finished(k) or outcome.state.integrals[k].pool is not None for k in {*tasks.spread, index})
    return replace(search_record(pooled, is_finished=are_done), shared_among=len(outcome.state.sharing))


def _scattered(state: IntegralState) -> str:
    if not state.has_crashes:
        return "Some failures lie at scattered points whose neighbours are safe. Check that the model is right there."
    failures = state.sampling.failures
    without = log_sum(failures.log_weights[np.isfinite(failures.g)]) - state.density.log_evidence
    rest = f" Without them, the probability is about {format_log(without, 2)}." if without > -math.inf else ""
    return f"The crashes look unrelated to the margin: they strike scattered points whose neighbours are safe.{rest}"
