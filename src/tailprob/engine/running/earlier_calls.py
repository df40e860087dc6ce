"""The calls that a run starts from: a store's, those of the question's earlier runs, and the user's own."""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, thinned
from tailprob.engine.calls import Calls, Role
from tailprob.engine.question import Question
from tailprob.engine.surrogates.kriging import capacity
from tailprob.models.storage.ledger import Earlier
from tailprob.problems.counting.own_runs import ROUNDING, OwnRuns, own_runs_for
from tailprob.problems.counting.stored import earlier_rows, mapped_back, move_past
from tailprob.sampling.run import Run


class EarlierCalls(NamedTuple):
    """The calls of each integral, those for the evidence alone, and the account of the user's `own` runs.

    Stored calls that `are_of_other_questions` could be of a model that has changed since.
    """

    by_integral: list[Calls]
    for_evidence: Calls
    own: OwnRuns | None = None
    are_of_other_questions: bool = False

    @classmethod
    def none(cls, question: Question) -> "EarlierCalls":
        return cls([Calls.none(question.dim)] * len(question.integrals), Calls.none(question.dim))


def earlier_calls(run: Run, question: Question, name: str) -> EarlierCalls:
    """A run that is resumed under the same `name` starts from the same calls."""
    calls = EarlierCalls.none(question)
    if (stored := earlier_rows(run, name)) is not None and len(stored.rows):
        calls = _with_rows(run, question, calls, stored, Role.STORED, 1e-12)
        made = max(run.calls, sum(len(entry.u) for entry in run.call_log.entries))
        calls = calls._replace(are_of_other_questions=len(stored.rows) > made)
    if (own := own_runs_for(run, name)) is not None and own.runs is not None:
        calls = _with_rows(run, question, calls, own.runs, Role.OWN, ROUNDING)
    if own is not None:
        own = own._replace(usable=sum(int((part.roles == Role.OWN).sum()) for part in calls.by_integral))
    return calls._replace(own=own)


def _with_rows(
    run: Run, question: Question, calls: EarlierCalls, found: Earlier, role: Role, rounding: float
) -> EarlierCalls:
    """With those of the calls that are points at one of the question's settings, up to a `rounding` of their values."""
    move_past(run, found.rows)
    by_integral, for_evidence = list(calls.by_integral), [calls.for_evidence]
    most, at_setting = capacity(question.dim) * 3 // 4, dict[int, list[int]]()
    for index, integral in enumerate(question.integrals):
        at_setting.setdefault(integral.setting, []).append(index)
    for setting, rows in _rows_by_setting(question, found.rows, rounding).items():
        u, _, kept = mapped_back(run.rng, question.settings[setting], found.rows[rows], found.is_probe[rows], rounding)
        if not len(kept):
            continue
        run.evaluator.shapes.setdefault(run.problem.model, (found.layout, found.layout.width))
        question.reader.note_layout(found.layout)
        u = np.hstack([u[kept], run.rng.standard_normal((len(kept), question.dim - u.shape[1]))])
        table = Calls.of_outputs(u, setting, found.outputs[rows[kept]], role)
        table = table._replace(roles=np.where(found.is_probe[rows[kept]], Role.PROBE, role))
        indices = at_setting.get(setting, [])
        if not indices and role is Role.STORED:
            for_evidence.append(table.among(thinned(np.arange(table.size), most)))
        for turn, index in enumerate(indices):
            read = _read(question, index, table.among(np.arange(turn, table.size, len(indices))))
            # Those nearest the boundary come last, since a surrogate is judged by its latest calls.
            order = thinned(np.argsort(-np.abs(read.g), kind="stable"), most)
            by_integral[index] = Calls.joined([by_integral[index], read.among(order)])
    return calls._replace(by_integral=by_integral, for_evidence=Calls.joined(for_evidence))


def _read(question: Question, index: int, calls: Calls) -> Calls:
    """With this integral's margins, and without the calls that it could not have made or that give it no number."""
    points = question.model_points(index, calls.u)
    calls = calls.among(np.asarray((np.abs(points - calls.u[:, : points.shape[1]]) < 1e-6).all(axis=1)))
    margins = question.margins(index, calls.u, calls.outputs)
    g = question.reader.value(margins)
    return calls._replace(margins=margins, g=g).among(~question.reader.is_refused(g))


def _rows_by_setting(question: Question, rows: Array, rounding: float) -> dict[int, Indices]:
    """Settings that differ in the inputs' distributions alone could each use the same calls, so they take turns."""
    problem = question.settings[0]
    is_fixed = ~np.isin(np.arange(rows.shape[1]), problem.inputs.random_columns) & ~np.isnan(rows).all(axis=0)
    alike = dict[tuple[float, ...], list[int]]()
    for setting, there in enumerate(question.settings):
        alike.setdefault(tuple(there.model_rows(np.zeros((1, problem.dim)))[0, is_fixed]), []).append(setting)
    found = dict[int, Indices]()
    for values, settings in alike.items():
        differs = np.abs(rows[:, is_fixed] - values) > rounding * np.abs(values)
        matching = np.flatnonzero(~differs.any(axis=1))
        found |= {setting: matching[turn :: len(settings)] for turn, setting in enumerate(settings)}
    return {setting: matching for setting, matching in found.items() if len(matching)}
