"""Gathers the calls that a run starts from: a store's, those of the question's earlier runs, and the user's own.

Earlier calls are kept as rows of the physical values that the model saw. Each is matched to a setting (one set of
parameter values) of the question, and mapped back to a point u in standard normal space.

`question` has the integrals, which are the probabilities to estimate and are named by their `index`. `run` holds the
model, the store and the random stream. A surrogate is a cheap predictor that is fitted to calls, and its "capacity" is
the most calls that it takes. "Evidence" is observed data, whose likelihood weights the inputs.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, thinned
from tailprob.engine.calls import Calls, Role
from tailprob.engine.question import Question
from tailprob.engine.surrogates.kriging import capacity
from tailprob.models.storage.ledger import Earlier
from tailprob.problems.counting.own_runs import ROUNDING, OwnRuns, own_runs_for
from tailprob.problems.counting.stored import earlier_rows, mapped_back, reseed_from_calls
from tailprob.sampling.run import Run

# Stored values match a setting if they differ by less than this relative amount, which allows for rounding alone.
_STORED_ROUNDING = 1e-12

# A call belongs to an integral if that would have called the model within this distance of it, in each coordinate.
_SAME_POINT = 1e-6


class EarlierCalls(NamedTuple):
    """The calls that a run starts from.

    Attributes
    ----------
    by_integral
        A table of calls for each integral.
    for_evidence
        The calls at settings that only the evidence uses.
    own_runs
        The account of the runs that the user has supplied, or None.
    are_of_other_questions
        Whether some stored calls were made for other questions, and so could be of a model that has changed since.
    """

    by_integral: list[Calls]
    for_evidence: Calls
    own_runs: OwnRuns | None = None
    are_of_other_questions: bool = False

    @classmethod
    def none(cls, question: Question) -> "EarlierCalls":
        """Return an empty table for each integral of the question, and for its evidence."""
        return cls([Calls.none(question.dim)] * len(question.integrals), Calls.none(question.dim))


def earlier_calls(run: Run, question: Question, name: str) -> EarlierCalls:
    """Return the earlier calls that the question can use. A run that is resumed under its `name` gets the same ones."""
    calls = EarlierCalls.none(question)
    stored = earlier_rows(run, name)
    if stored is not None and len(stored.rows):
        calls = _with_rows(run, question, calls, stored, Role.STORED, _STORED_ROUNDING)
        made_for_this_question = max(run.calls, sum(len(entry.u) for entry in run.call_log.entries))
        calls = calls._replace(are_of_other_questions=len(stored.rows) > made_for_this_question)
    own_runs = own_runs_for(run, name)
    if own_runs is None:
        return calls
    if own_runs.runs is not None:
        calls = _with_rows(run, question, calls, own_runs.runs, Role.OWN, ROUNDING)
    usable = sum(int((table.roles == Role.OWN).sum()) for table in calls.by_integral)
    return calls._replace(own_runs=own_runs._replace(usable=usable))


def _with_rows(
    run: Run, question: Question, calls: EarlierCalls, earlier: Earlier, role: Role, rounding: float
) -> EarlierCalls:
    """Return `calls` with those of the `earlier` rows that lie at one of the question's settings.

    The layout of the earlier outputs is noted in the run's evaluator and in the question's reader, and the run's random
    stream is reseeded, so that no earlier call comes back as a fresh sample.

    Parameters
    ----------
    run, question
        The run that is about to start, and its question.
    calls
        The earlier calls that have been gathered so far.
    earlier
        The calls to add: their rows of physical values, their outputs, and whether each was a far-out probe.
    role
        STORED for a store's calls, or OWN for the user's runs. Probes get the role PROBE instead.
    rounding
        The relative amount by which the rows' values may be off.
    """
    reseed_from_calls(run, earlier.rows)
    by_integral = list(calls.by_integral)
    for_evidence = [calls.for_evidence]
    # A quarter of a surrogate's capacity is left for fresh calls.
    most_kept = capacity(question.dim) * 3 // 4
    integrals_at_setting = dict[int, list[int]]()
    for index, integral in enumerate(question.integrals):
        integrals_at_setting.setdefault(integral.setting, []).append(index)
    for setting, rows in _rows_by_setting(question, earlier.rows, rounding).items():
        u, _, kept = mapped_back(
            run.rng, question.settings[setting], earlier.rows[rows], earlier.is_probe[rows], rounding
        )
        if not len(kept):
            continue
        run.evaluator.shapes.setdefault(run.problem.model, (earlier.layout, earlier.layout.width))
        question.reader.note_layout(earlier.layout)
        # The model did not see the standard normals that only the evidence uses, so they are drawn here.
        u = np.hstack([u[kept], run.rng.standard_normal((len(kept), question.dim - u.shape[1]))])
        table = Calls.of_outputs(u, setting, earlier.outputs[rows[kept]], role)
        table = table._replace(roles=np.where(earlier.is_probe[rows[kept]], Role.PROBE, role))
        indices = integrals_at_setting.get(setting, [])
        if not indices and role is Role.STORED:
            for_evidence.append(table.among(thinned(np.arange(table.size), most_kept)))
        for turn, index in enumerate(indices):
            # The integrals of one setting take its calls in turns.
            share = _with_margins(question, index, table.among(np.arange(turn, table.size, len(indices))))
            # Those nearest the boundary come last, since a surrogate is judged by its latest calls.
            order = thinned(np.argsort(-np.abs(share.g), kind="stable"), most_kept)
            by_integral[index] = Calls.joined([by_integral[index], share.among(order)])
    return calls._replace(by_integral=by_integral, for_evidence=Calls.joined(for_evidence))


def _with_margins(question: Question, index: int, calls: Calls) -> Calls:
    """Return the calls with the margins of integral `index`, less those that it could not have made or cannot use."""
    points = question.model_points(index, calls.u)
    is_same_point = (np.abs(points - calls.u[:, : points.shape[1]]) < _SAME_POINT).all(axis=1)
    calls = calls.among(np.asarray(is_same_point))
    margins = question.margins(index, calls.u, calls.outputs)
    g = question.reader.value(margins)
    return calls._replace(margins=margins, g=g).among(~question.reader.is_refused(g))


def _rows_by_setting(question: Question, rows: Array, rounding: float) -> dict[int, Indices]:
    """Return the indices of the `rows` whose fixed values match each setting, up to a relative `rounding`.

    Settings that differ in the inputs' distributions alone could each use the same rows, so they take turns.

    `rows` has the physical values of one call in each row. The fixed values are the columns that are not random inputs.
    The result is keyed by the setting's index, and lacks the settings that no row matches.
    """
    problem = question.settings[0]
    is_random = np.isin(np.arange(rows.shape[1]), problem.inputs.random_columns)
    is_fixed = ~is_random & ~np.isnan(rows).all(axis=0)
    settings_with_values = dict[tuple[float, ...], list[int]]()
    for setting, problem_at_setting in enumerate(question.settings):
        fixed_values = tuple(problem_at_setting.model_rows(np.zeros((1, problem.dim)))[0, is_fixed])
        settings_with_values.setdefault(fixed_values, []).append(setting)
    rows_of_setting = dict[int, Indices]()
    for values, settings in settings_with_values.items():
        differs = np.abs(rows[:, is_fixed] - values) > rounding * np.abs(values)
        matching = np.flatnonzero(~differs.any(axis=1))
        rows_of_setting |= {setting: matching[turn :: len(settings)] for turn, setting in enumerate(settings)}
    return {setting: matching for setting, matching in rows_of_setting.items() if len(matching)}
