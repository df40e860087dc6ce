"""All that a run of the engine leaves behind, and the warnings that follow from it for each integral.

A run estimates a family of integrals, which are named by their index. Each has a search for failure regions, whose
"probes" are far-out calls, and is estimated by importance sampling or by a residual correction of its surrogate.

`outcome` is the `EngineOutcome`, and `state` is the final progress of one integral. `tasks(index)` gives an integral's
`task`: its definition and its share of the budget. `queries` and `replies` have a round's points and the model's values
there, by the integral's index. A "plain" sample follows the inputs' own density, and a "crash" is a call that gives no
number. `search.clear` counts the safe probes in a row, `search.finds` the failure regions found, and `search.lost`
holds failures that belong to no region.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Indices, log_sum
from tailprob.basics.text_tables import format_log
from tailprob.engine.calls import Query, Reply, Role
from tailprob.engine.combining import QuestionValues, values_of
from tailprob.engine.estimators.correction import Correction
from tailprob.engine.question import Question
from tailprob.engine.stages import sampling, searching
from tailprob.engine.state import EngineState, IntegralState
from tailprob.engine.surrogates.design_points import rare_states
from tailprob.engine.task import EngineSettings, Task, Tasks
from tailprob.engine.tuning import LARGEST_SHIFT, LEAST_SAMPLES
from tailprob.problems.counting.own_runs import OwnRuns
from tailprob.regions.verdict import search_record, search_warnings
from tailprob.result import Search
from tailprob.sampling.average import Average
from tailprob.sampling.modes import ModeTally
from tailprob.sampling.run import Run, SampleBatch
from tailprob.sampling.sample_buffer import SampleBuffer


class SampleLog:
    """Keeps each integral's importance samples and the sums of their modes, which only the results need.

    `run` is the run that reports their progress, and `question` defines the integrals.

    Attributes
    ----------
    averages
        The running mean of each integral that has had samples.
    sample_buffers
        The samples that are kept for each of those integrals.
    weighted
        The indices of the integrals that have had any sample but a plain one.
    """

    def __init__(self, run: Run, question: Question) -> None:
        self._run = run
        self._question = question
        self.averages = dict[int, Average]()
        self.sample_buffers = dict[int, SampleBuffer]()
        self.weighted = set[int]()

    @property
    def shows_progress(self) -> bool:
        """Whether the user is being shown a running estimate, which then replaces the message "sampling".

        An `Average` announces its mean after each round if its flag `shows_progress` is on and a sample has failed. The
        flag is on only if the question has a single integral.
        """
        return any(average.shows_progress and average.tally.failures for average in self.averages.values())

    def add(self, queries: Mapping[int, Query], replies: Mapping[int, Reply]) -> None:
        """Take in the importance samples of one round. Queries of other stages are ignored.

        `queries` has the round's points and `replies` has the model's values there, both by the integral's index.
        """
        for index, reply in replies.items():
            if len(reply.g) and queries[index].roles[0] == Role.SAMPLE:
                self._add(index, queries[index], reply)

    def _add(self, index: int, query: Query, reply: Reply) -> None:
        """Add one round of importance samples to the running mean of integral `index`.

        The integral's first round creates its entries in `averages` and `sample_buffers`. Any log weight but 0 puts it
        into `weighted`. If the question keeps its samples, those with a weight also go into the buffer and into the
        sums for each failure mode, and the run is given the `system` that combines those modes.

        Parameters
        ----------
        index
            The integral's index in the question.
        query
            The samples' points in standard normal space, and their log importance weights.
        reply
            The model's margins at those points (<= 0 at failure), and the log likelihood of any observed data there.
        """
        question = self._question
        reader = question.reader
        log_weights = query.log_weights + reply.log_likelihood
        if index not in self.averages:
            is_only_integral = len(question.integrals) == 1
            self.averages[index] = Average(
                self._run, checks_weights=False, modes=ModeTally(plain_share=1.0), shows_progress=is_only_integral
            )
            self.sample_buffers[index] = SampleBuffer(sharers=len(question.integrals))
        average = self.averages[index]
        if log_weights.any():
            self.weighted.add(index)
            # The modes' errors can no longer be computed as for plain Monte Carlo.
            average.modes.forget_plain()
        if question.keeps_samples:
            has_modes = question.integrals[index].has_margin and reader.system is not None and reader.system.has_modes
            # This has a column with the margin of each named failure mode, or no column if there are no modes.
            modes = reader.modes(reply.margins) + reader.threshold if has_modes else reply.margins[:, :0]
            rows = np.flatnonzero(log_weights > -np.inf)
            samples = SampleBatch(query.u, reply.g, log_weights, modes)
            if len(rows) < len(log_weights):
                samples = SampleBatch(query.u[rows], reply.g[rows], log_weights[rows], modes[rows])
            self._run.system = reader.system
            self._keep(self.sample_buffers[index], samples, rows, len(log_weights))
            average.note(samples)
        if question.survival is None:  # A service life reports no integral's own history.
            average.take(*sampling.terms_of(query, reply))

    @staticmethod
    def _keep(buffer: SampleBuffer, samples: SampleBatch, rows: Indices, count: int) -> None:
        """Add the `samples`, which are these `rows` of a round of `count`, up to the first failure without room.

        A buffer drops no failure that it was given, and a round of a cheap model may have far too many.
        """
        assert samples.modes is not None
        surplus = np.flatnonzero(samples.failed)[buffer.room(samples.u.shape[1] + samples.modes.shape[1]) :]
        if len(surplus):
            end = int(surplus[0])
            samples = SampleBatch(samples.u[:end], samples.g[:end], samples.log_weights[:end], samples.modes[:end])
            count, rows = int(rows[end]), rows[:end]
        buffer.add(samples, count=count, families=rows.astype(float))


class EngineOutcome(NamedTuple):
    """All that a run of the engine leaves behind.

    Attributes
    ----------
    engine
        The settings of the run.
    state
        Its final state.
    samples
        Its importance samples.
    own_runs
        The account of the runs that the user has supplied, or None.
    has_stored_calls
        Whether the run began with calls that other questions had made.
    """

    engine: EngineSettings
    state: EngineState
    samples: SampleLog
    own_runs: OwnRuns | None
    has_stored_calls: bool

    @property
    def values(self) -> QuestionValues:
        """The values that the question reports, with their errors."""
        return values_of(self.engine.question, self.state)

    @property
    def has_calls_left(self) -> bool:
        """Whether the run ended with much of its budget unspent, because more calls would not have helped."""
        calls_left = self.engine.budget - self.state.spent
        return self.state.is_done and calls_left > max(LEAST_SAMPLES, self.engine.budget / 10)


class Findings(NamedTuple):
    """What a result should say of one integral, beside its value.

    Attributes
    ----------
    search
        The record of its search for failure regions, or None if it has no margin.
    unreliable_reasons
        Sentences that each make the estimate unreliable.
    warnings
        Sentences that the user should read, but that leave the estimate standing.
    is_unfinished
        Whether it lacks calls that its estimator had planned.
    """

    search: Search | None
    unreliable_reasons: list[str]
    warnings: list[str]
    is_unfinished: bool


def findings_of(outcome: EngineOutcome, tasks: Tasks, index: int) -> Findings:
    """Return the record of the search and the warnings of integral `index`."""
    state = outcome.state.integrals[index]
    task = tasks(index)
    correction = state.correction
    unreliable_reasons = list[str]()
    is_unfinished = False
    if correction is not None and correction.residuals.boundary_count > 1:
        unreliable_reasons = _faults_of_correction(correction, state.search.finds)
        is_unfinished = not correction.is_usable
    # The pool tallies the importance samples of the estimate.
    elif state.pool and state.pool.tally.failures:
        complaint = sampling.complaint(state, state.pool)
        if complaint:
            unreliable_reasons.append(f"{complaint}. Try a larger max_calls or another method.")
    # An integral without a margin is the probability of observed data, and has no failure regions.
    if not task.integral.has_margin:
        return Findings(None, unreliable_reasons, [], is_unfinished)
    search = _search_record_of(outcome, tasks, index)
    warnings = _warnings(outcome, task, state, search)
    reasons_of_search, warnings_of_search = search_warnings(state.search, search)
    return Findings(search, unreliable_reasons + reasons_of_search, warnings + warnings_of_search, is_unfinished)


def _faults_of_correction(correction: Correction, finds: int) -> list[str]:
    """Return the reasons why a correction is unreliable. `finds` is the search's final count of failure regions."""
    reasons = []
    if correction.finds < finds:
        reasons.append("The search found a region after the estimate, which leaves it out. Raise max_calls.")
    residuals = correction.residuals
    if max(residuals.scatter, residuals.bias) > LARGEST_SHIFT / 2 or not np.isfinite(residuals.shifts).all():
        reasons.append(
            "Fresh calls on the surrogate's boundary show errors too large to correct for, and no calls were left "
            "to do better. Raise max_calls."
        )
    return reasons


def _warnings(outcome: EngineOutcome, task: Task, state: IntegralState, search: Search) -> list[str]:
    """Return the warnings on what one integral set aside or left out, and on scattered failures.

    Parameters
    ----------
    outcome
        The finished run, which says whether it began with stored calls of other questions.
    task, state
        The integral's definition, and its final progress.
    search
        The record of its search for failure regions, as the result reports it.
    """
    warnings = []
    # The coarse model is the user's cheap approximation, and `set_aside` is the reason for giving it up.
    if state.learning.set_aside:
        warnings.append(f"The coarse model was set aside, since {state.learning.set_aside}.")
    if state.learning.has_overruled_store and outcome.has_stored_calls:
        warnings.append(
            "Fresh calls contradict what the stored ones predict, so the stored ones were set aside. "
            "If the model has changed, use a new store."
        )
    if search.clear and state.plan is None:
        # A rare state is an unlikely value of a discrete input. Only so many pairs of them are searched.
        _, _, left_out = rare_states(task.steps(state), state.log_probability)
        if left_out:
            warnings.append(
                f"The discrete inputs have too many pairs of rare states to try each. The {left_out:,} least likely "
                "were left to the probes and the samples, so a failure that needs one such pair could be missed."
            )
    if len(state.search.lost) and search.complete:
        warnings.append(_scattered_failures_warning(state))
    return warnings


def own_run_warnings(outcome: EngineOutcome) -> list[str]:
    """Return the warnings on the runs that the user has supplied: that they were contradicted, or left out."""
    own_runs = outcome.own_runs
    if own_runs is None:
        return []
    warnings = []
    mismatch = max(integral.learning.own_runs_mismatch for integral in outcome.state.integrals)
    if mismatch:
        warnings.append(own_runs.contradiction(mismatch))
    return warnings + own_runs.omissions()


def _search_record_of(outcome: EngineOutcome, tasks: Tasks, index: int) -> Search:
    """Return the record of the search for failure regions that the result of integral `index` reports.

    There are three cases. An estimate from plain samples, some of which failed, needs no search and is marked as
    complete. If the user has declared the model smooth in its parameters, and the integral shares its surrogate with
    those at other parameter values, the record adds up the probes of a few such integrals. Otherwise it is that of the
    integral's search alone.

    Returns
    -------
    Search
        The number of probes, how many of the last were safe, how far out they reached in standard deviations, and
        whether the search is complete. In the second case, `shared_among` counts the sharing integrals.
    """
    states = outcome.state.integrals
    state = states[index]
    question = outcome.engine.question
    # `weighted` lacks the integrals with only plain samples, and `pool` tallies the samples of the estimate.
    is_plain = index not in outcome.samples.weighted and state.pool is not None and state.pool.tally.failures > 0
    is_planned_plain = state.plan is not None and state.plan.search is None
    if is_planned_plain or (is_plain and state.correction is None):
        # Plain samples meet every region in proportion, so they need no search.
        return replace(search_record(state.search.restarted(), is_finished=True), complete=True)

    if state.plan is not None and state.plan.search is not None:
        return state.plan.search
    if outcome.engine.is_cheap:
        # The calls ran out before this integral had a plan.
        return search_record(state.search, is_finished=False)

    def is_finished(other: int) -> bool:
        """Return whether the search of that integral owes no call, even with an unlimited budget."""
        return not searching.is_owed(tasks(other), states[other]._replace(is_search_cut=False))

    if not (question.is_smooth and state.is_sharing):
        return search_record(state.search, is_finished=is_finished(index))
    # A setting is one set of values of the model's parameters. The user has said that the settings are alike, so the
    # probes at a few serve all. `tasks.spread` has the indices of those few integrals, whose settings lie far apart.
    searches = {k: states[k].search for k in tasks.spread if states[k].search.clear}
    # Integrals of one setting share their probes, so each setting counts once.
    safe_probes_by_setting = {question.integrals[k].setting: search.clear for k, search in searches.items()}
    pooled = state.search._replace(
        probes=sum(search.probes for search in searches.values()),
        clear=sum(safe_probes_by_setting.values()),
        width=min((search.width for search in searches.values()), default=math.inf),
    )
    # A search also counts as done once its integral has gone on to importance sampling.
    are_done = all(is_finished(k) or states[k].pool is not None for k in {*tasks.spread, index})
    return replace(search_record(pooled, is_finished=are_done), shared_among=len(outcome.state.sharing))


def _scattered_failures_warning(state: IntegralState) -> str:
    """Return the warning on failures that belong to no region. It tells crashes from true failures."""
    if not state.has_crashes:
        return "Some failures lie at scattered points whose neighbours are safe. Check that the model is right there."
    warning = "The crashes look unrelated to the margin: they strike scattered points whose neighbours are safe."
    failures = state.sampling.failures
    log_without_crashes = log_sum(failures.log_weights[np.isfinite(failures.g)]) - state.density.log_evidence
    if log_without_crashes > -math.inf:
        warning += f" Without them, the probability is about {format_log(log_without_crashes, 2)}."
    return warning
