"""Lets the user's own runs train the surrogate of a design search.

Own runs are calls of the model that the user made beforehand and told to the store. One at any value of the parameters
within their ranges is of use. A few are made again, and all are set aside if those differ.

The *store* is the database of the model's calls. A *design* gives a value to each parameter, and a batch's `setting` is
the problem at its design. A *margin* is a limit state's value. A *repeat* is a fresh call at the inputs of an own run.
`run`, in the singular, is the present search and none of the user's runs.
"""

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
    """The user's own runs in the store of `run`, for a search over the parameters of `space`.

    Parameters
    ----------
    run : Run
        The search's problem, store, random generator and log of calls.
    space : Space
        The parameters that are varied, and their ranges.
    reader : MarginReader
        Turns the model's outputs into margins. It is told how the stored outputs are laid out.

    Attributes
    ----------
    calls : list of LoggedCalls
        The runs that lie within the parameters' ranges, in a batch for each design.
    """

    def __init__(self, run: Run, space: Space, reader: MarginReader) -> None:
        self._run = run
        self._space = space
        self._reader = reader
        # This holds the user's runs and their counts. It is None without a store, or if the store has no such runs.
        self._account = own_runs_for(run, f"outer search {run.seed} {space.names} {space.ranges}")
        self._mismatch = 0.0  # This is how far the repeats were off, in spreads of a margin. It is 0 if they agree.
        self._is_checked = False
        self.calls: list[LoggedCalls] = []
        if self._account is not None and self._account.runs is not None:
            reader.note_layout(self._account.runs.layout)
            self.calls = self._within_the_space(self._account.runs)

    def repeats(self) -> list[tuple[Point, Array]]:
        """Return the calls that are still to be made again, each as a design and a point in standard normal space."""
        repeats = [(self._space.point_of(call.setting), call.u) for call in self._calls_to_repeat()]
        return [(point, u) for point, u in repeats if point is not None]

    def check(self) -> None:
        """Compare the margins of the user's runs with those of their repeats, and empty `calls` if they differ.

        The repeats must be in the search's log of calls by now. After this, `repeats` returns none.
        """
        told_margins = []
        fresh_margins = []
        for call in self._calls_to_repeat():
            for entry in self._run.call_log.entries:
                has_same_inputs = entry.u.shape == call.u.shape and np.allclose(entry.u, call.u)
                # A study of several designs often runs each at the same inputs.
                if has_same_inputs and self._space.point_of(entry.setting) == self._space.point_of(call.setting):
                    told_margins.append(self._margins_of(call))
                    fresh_margins.append(self._margins_of(entry))
        if told_margins:
            columns = used_columns(self._reader.system)
            all_margins = np.vstack([self._margins_of(calls) for calls in self.calls])
            self._mismatch = largest_gap(
                np.vstack(told_margins)[:, columns], np.vstack(fresh_margins)[:, columns], all_margins[:, columns]
            )
        if self._mismatch:
            self.calls = []
        self._is_checked = True

    def corrected_warnings(self, warnings: tuple[str, ...]) -> tuple[str, ...]:
        """Return the `warnings` of the estimate at one design, with those on unused own runs replaced.

        That estimate can use only the runs that hold at its design, and the search uses those at all designs. So the
        new warnings count what the whole search left out, or say that the repeats contradicted the runs.
        """
        if self._account is None:
            return warnings
        if self._mismatch:
            return (*self._account.without_omissions(warnings), self._account.contradiction(self._mismatch))
        # `omissions` gives the warnings on unused runs, and `without_omissions` removes the earlier ones.
        account = self._account._replace(usable=sum(len(calls.u) for calls in self.calls))
        return (*account.without_omissions(warnings), *account.omissions())

    def _margins_of(self, calls: LoggedCalls) -> Array:
        """Return the margins that a batch's outputs give, with shape (calls, elements)."""
        return self._reader.margins(calls.setting, calls.u, calls.outputs)

    def _calls_to_repeat(self) -> list[LoggedCalls]:
        """Return a few of the runs, evenly spread and each as a batch of one; or none once they are checked."""
        if self._is_checked:
            return []
        places = [(calls, row) for calls in self.calls for row in range(len(calls.u))]
        chosen = [places[k] for k in thinned(np.arange(len(places)), REPEATS).tolist()]
        return [
            LoggedCalls(calls.setting, calls.u[[row]], calls.outputs[[row]], calls.is_probe[[row]])
            for calls, row in chosen
        ]

    def _within_the_space(self, runs: Earlier) -> list[LoggedCalls]:
        """Return those of the user's `runs` that lie within the parameters' ranges, as one batch for each design.

        They are first thinned to half as many calls as a surrogate can be fitted to. Their inputs are mapped to
        standard normal space, and runs for which that fails are left out.

        `runs.rows` has a row for each run, with its inputs in their own units and then its parameters. `runs.outputs`
        has what the model returned for each.
        """
        space = self._space
        labels = self._run.problem.row_layout().labels
        kept = thinned(np.arange(len(runs.rows)), capacity(space.dim) // 2)
        designs = np.column_stack([runs.rows[kept, labels.index(name)] for name in space.names])
        # A parameter that the model does not see has no column, so any value will do for it.
        designs = np.where(np.isnan(designs), space.middle, designs)
        batches = []
        for point in np.unique(designs, axis=0):
            if not ((space.low <= point) & (point <= space.high)).all():
                continue
            setting = space.at(tuple(point.tolist()))
            rows = kept[(designs == point).all(axis=1)]
            u, _, usable = mapped_back(self._run.rng, setting, runs.rows[rows], runs.is_probe[rows], ROUNDING)
            if len(usable):
                batches.append(LoggedCalls(setting, u[usable], runs.outputs[rows[usable]], runs.is_probe[rows[usable]]))
        return batches
