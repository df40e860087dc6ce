"""The calls of the true model, at any of a course's settings, and the table of those that a stand-in learns from."""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats, thinned, whole_rows
from tailprob.conditioning.course import Course
from tailprob.methods.auto.surrogate import capacity
from tailprob.models.evaluator import Evaluation
from tailprob.models.ledger import Earlier
from tailprob.problems.budget import HUGE
from tailprob.problems.stored import earlier_rows, mapped_back, move_past
from tailprob.sampling.run import Run

FOR_EVIDENCE = -1  # in place of a step


class Table(NamedTuple):
    """Calls `in_focus` lie where the answer has weight, so that a stand-in is judged by them."""

    u: Array
    settings: Indices
    steps: Indices
    in_focus: Mask
    outputs: Array

    def among(self, rows: Indices | Mask) -> "Table":
        return Table._make(part[rows] for part in self)


class Caller:
    """`has_crashes` once a call that has weight has given no number."""

    def __init__(self, run: Run, course: Course) -> None:
        self.run, self.course, self.has_crashes = run, course, False
        self.table: Table | None = None
        self.called_settings = set[int]()

    @property
    def size(self) -> int:
        return 0 if self.table is None else len(self.table.u)

    def at_steps(self, u: Array, steps: Indices, strict: Mask | None = None) -> Table:
        return self.together([(u, self.course.setting_of[steps], steps)], strict)[0]

    def with_evidence(self, z: Array, q: Array, steps: Indices, strict: Mask | None) -> tuple[Table, list[Table]]:
        """At these steps, where those are not negative, and at each paid occasion. No call is made twice."""
        course, has_step = self.course, steps >= 0
        parts = [(course.u_of(z, q)[has_step], course.setting_of[steps[has_step]], steps[has_step])]
        none = np.full(len(z), FOR_EVIDENCE)
        parts += [(z[:, own.columns], np.full(len(z), own.setting), none) for own in course.paid]
        if strict is not None:
            strict = np.concatenate([strict[has_step], *[strict] * len(course.paid)])
        at_steps, *others = self.together(parts, strict)
        return at_steps, others

    def together(self, parts: list[tuple[Array, Indices, Indices]], strict: Mask | None = None) -> list[Table]:
        """Each part has points, their settings and their steps. A `strict` call raises if it gives no number."""
        u, settings, steps = (np.concatenate(own) for own in zip(*parts))
        _, first, again = np.unique(np.column_stack([settings, u]), axis=0, return_index=True, return_inverse=True)
        is_strict = None if strict is None or self.course.problem.on_error != "raise" else strict[first]
        outputs = self._outputs(u[first], settings[first], is_strict)[again.ravel()]
        is_whole = whole_rows(outputs)
        self.has_crashes |= strict is not None and bool((strict & ~is_whole).any())
        known = self.run.evaluator.shapes.get(self.course.problem.model)
        if self.course.layout is None and known and is_whole.any():
            self.course.start(known[0], u[is_whole], outputs[is_whole], max(int(steps[is_whole][-1]), 0))
        whole = Table(u, settings, steps, np.ones(len(u), bool), outputs)
        ends = np.cumsum([len(part[0]) for part in parts])
        return [whole.among(rows) for rows in np.split(np.arange(len(u)), ends[:-1])]

    def g(self, calls: Table) -> Array:
        return self.course.value(self.course.modes_at(calls.u, calls.outputs, calls.steps))

    def learn(self, calls: Table, *, in_focus: bool | Mask = True) -> None:
        """A call without a number teaches a stand-in nothing."""
        if self.course.layout is None or calls.outputs.shape[1] != self.course.layout.width:
            return
        is_finite = np.asarray((np.abs(calls.outputs) < HUGE).all(axis=1))
        calls = calls._replace(in_focus=calls.in_focus & in_focus).among(is_finite)
        if self.table is not None:
            calls = Table._make(map(np.concatenate, zip(self.table, calls)))
        first = np.unique(np.column_stack([calls.settings, calls.u]), axis=0, return_index=True)[1]
        self.table = calls.among(np.sort(first)) if len(first) else None

    def recall(self, name: str, seen: Earlier | None = None) -> None:
        """Learn from the calls that this run has `seen`, and from those of a store or of the same question."""
        run, course = self.run, self.course
        for found in filter(None, (earlier_rows(run, name), seen)):
            move_past(run, found.rows)
            tables = [table for setting in range(len(course.settings)) if len((table := self._of(found, setting)).u)]
            if not tables or not whole_rows(found.outputs).any():
                continue
            calls = Table._make(map(np.concatenate, zip(*tables)))
            calls = calls.among(thinned(run.rng.permutation(len(calls.u)), capacity(course.problem.dim) // 3))
            calls = calls.among(whole_rows(calls.outputs))
            run.evaluator.shapes.setdefault(course.problem.model, (found.layout, found.layout.width))
            if course.layout is None and len(calls.u):
                course.start(found.layout, calls.u, calls.outputs, len(course.steps) - 1)
            self.learn(calls)

    def _of(self, found: Earlier, setting: int) -> Table:
        problem = self.course.settings[setting]
        usual = problem.model_rows(np.zeros((1, problem.dim)))[0]
        is_fixed = ~np.isin(np.arange(len(usual)), problem.inputs.random_columns)
        rows = np.flatnonzero(
            ~(np.abs(found.rows[:, is_fixed] - usual[is_fixed]) > 1e-12 * np.abs(usual[is_fixed])).any(axis=1)
        )
        u, kept = np.zeros((0, problem.dim)), rows
        if len(rows):
            u, _, kept = mapped_back(self.run.rng, problem, found.rows[rows], found.is_probe[rows])
        steps = np.flatnonzero(self.course.setting_of == setting)
        step = np.full(len(kept), steps[-1] if len(steps) else FOR_EVIDENCE)
        return Table(u[kept], np.full(len(kept), setting), step, ~found.is_probe[rows][kept], found.outputs[rows][kept])

    def _outputs(self, u: Array, settings: Indices, strict: Mask | None) -> Array:
        run, own, observer, seen = self.run, self.run.problem, self.run.observer, list[Evaluation]()
        groups = {setting: np.flatnonzero(settings == setting) for setting in np.unique(settings).tolist()}

        def observe(u: Array, x: Array, calls: Evaluation) -> None:
            seen.append(calls)
            if observer is not None:
                observer(u, x, calls)

        run.require(len(u))
        found: list[tuple[Indices, Array]] = []
        run.observer = observe
        try:
            with run.together([(self.course.settings[setting], u[rows]) for setting, rows in groups.items()]):
                for setting, rows in groups.items():
                    run.problem = self.course.settings[setting]
                    seen.clear()
                    run.margins(u[rows], None if strict is None else strict[rows])
                    found += [(rows, calls.values) for calls in seen[:1]]
        finally:
            run.problem, run.observer = own, observer
        self.called_settings |= groups.keys()
        known = run.evaluator.shapes.get(own.model)
        outputs = np.full((len(u), known[1] if known else 1), np.nan)
        for rows, values in found:
            outputs[rows] = values
        return floats(np.clip(outputs, -HUGE, HUGE))
