"""The user's own runs in an outer search, where a run at any value of the parameters trains the surrogate."""

import numpy as np

from tailprob.basics.arrays import Array, thinned
from tailprob.engine.stages.own_runs import largest_gap
from tailprob.engine.surrogates.kriging import capacity, used_columns
from tailprob.engine.tuning import REPEATS
from tailprob.models.storage.ledger import Earlier
from tailprob.problems.counting.call_log import LoggedCalls
from tailprob.problems.counting.own_runs import ROUNDING, own_runs_for
from tailprob.problems.counting.stored import mapped_back
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.space import Point, Space
from tailprob.sampling.run import Run


class OldRuns:
    """`calls` are those that lie within the space. A few are made again, and all are set aside if those differ."""

    def __init__(self, run: Run, space: Space, reader: MarginReader) -> None:
        self._run, self._space, self._reader = run, space, reader
        self._account = own_runs_for(run, f"outer search {run.seed} {space.names} {space.ranges}")
        self.calls: list[LoggedCalls] = []
        self._mismatch, self._is_checked = 0.0, False
        if self._account is not None and self._account.runs is not None:
            reader.note_layout(self._account.runs.layout)
            self.calls = self._within_the_space(self._account.runs)

    def repeats(self) -> list[tuple[Point, Array]]:
        """The calls that must go out with the first batch."""
        points = ((self._space.point_of(calls.setting), calls.u) for calls in self._repeated())
        return [(point, u) for point, u in points if point is not None]

    def check(self) -> None:
        """Against the repeats, which are in the question's log by now."""
        reader, then, now = self._reader, list[Array](), list[Array]()
        for calls in self._repeated():
            for entry in self._run.call_log.entries:
                if entry.u.shape == calls.u.shape and np.allclose(entry.u, calls.u):
                    then.append(reader.margins(calls.setting, calls.u, calls.outputs))
                    now.append(reader.margins(entry.setting, entry.u, entry.outputs))
        if then:
            columns = used_columns(reader.system)
            seen = np.vstack([reader.margins(calls.setting, calls.u, calls.outputs) for calls in self.calls])
            self._mismatch = largest_gap(np.vstack(then)[:, columns], np.vstack(now)[:, columns], seen[:, columns])
        self.calls, self._is_checked = self.calls if not self._mismatch else [], True

    def in_place_of(self, warnings: tuple[str, ...]) -> tuple[str, ...]:
        """A run's warnings, with what the whole search has to say of the user's runs in place of that run's word."""
        if self._account is None:
            return warnings
        if self._mismatch:
            return (*self._account.without_omissions(warnings), self._account.contradiction(self._mismatch))
        account = self._account._replace(usable=sum(len(calls.u) for calls in self.calls))
        return (*account.without_omissions(warnings), *account.omissions())

    def _repeated(self) -> list[LoggedCalls]:
        if self._is_checked:
            return []
        singles = [(calls, [row]) for calls in self.calls for row in range(len(calls.u))]
        chosen = (singles[k] for k in thinned(np.arange(len(singles)), REPEATS).tolist())
        return [LoggedCalls(c.setting, c.u[rows], c.outputs[rows], c.is_probe[rows]) for c, rows in chosen]

    def _within_the_space(self, runs: Earlier) -> list[LoggedCalls]:
        space, labels = self._space, self._run.problem.row_layout().labels
        kept = thinned(np.arange(len(runs.rows)), capacity(space.dim) // 2)
        # A parameter that the model does not see has no column, so any value will do for it.
        values = np.column_stack([runs.rows[kept, labels.index(name)] for name in space.names])
        values, found = np.where(np.isnan(values), space.middle, values), []
        for point in np.unique(values, axis=0):
            if ((space.low <= point) & (point <= space.high)).all():
                setting, rows = space.at(tuple(point.tolist())), kept[(values == point).all(axis=1)]
                u, _, usable = mapped_back(self._run.rng, setting, runs.rows[rows], runs.is_probe[rows], ROUNDING)
                found.append(LoggedCalls(setting, u[usable], runs.outputs[rows[usable]], runs.is_probe[rows[usable]]))
        return [calls for calls in found if len(calls.u)]
