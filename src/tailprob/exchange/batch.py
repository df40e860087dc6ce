"""The calls that a question is waiting for."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tailprob.basics import records
from tailprob.basics.arrays import Array, Indices
from tailprob.basics.text_tables import format_log
from tailprob.errors import InputError, TailprobError
from tailprob.exchange import cells, folders
from tailprob.files.headers import columns_named
from tailprob.files.tables import write_table
from tailprob.files.text import FilePath
from tailprob.models.offline import ID
from tailprob.problems.problem import Problem
from tailprob.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """The open calls, by their `ids`. It is empty when nothing is left to ask, and `result` is then the answer.

    Before that, `result` is the estimate so far, or None. `round` counts the batches that the store has handed out.
    `calls_left` and `rounds_left` are rough forecasts that include this batch, or None where there is none.
    """

    ids: Indices
    result: Result | None
    round: int
    stage: str
    calls_left: int | None
    rounds_left: int | None
    notes: tuple[str, ...]
    _rows: Array = field(repr=False)
    _problem: Problem = field(repr=False)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def inputs(self) -> dict[str, Array]:
        """What the model takes, by name and in the user's units, with an entry or a row for each call."""
        problem, sees = self._problem, self._problem.model.sees
        parameters = dict(zip(problem.parameters, self._rows[:, problem.inputs.size :].T))
        named = problem.inputs.by_name(self._rows) | parameters
        return {name: values.copy() for name, values in named.items() if sees is None or name in sees}

    @property
    def columns(self) -> dict[str, Array | Indices]:
        """The ids and the inputs as one table, as a DataFrame takes it. A vector has a column for each element."""
        row = self._problem.row_layout()
        seen = {row.labels[column]: self._rows[:, column].copy() for column in row.seen_by(self._problem.model)}
        return {ID: self.ids, **seen}

    def to_csv(self, path: FilePath) -> None:
        """Write the ids, the inputs, and an empty column for each output. Results that are not told yet are kept."""
        if (layout := self._problem.model.layout) is None:
            raise InputError("The lengths of this command's outputs are not known, so it has no table. Use folders.")
        check_table_name(path)
        if self._holds_results(Path(path), layout.labels):
            raise InputError(f"{path} holds results that are not told yet, and was left as it is. Tell it first.")
        rows = zip(*(column.tolist() for column in self.columns.values()))
        write_table(path, [*self.columns, *layout.labels], ([*row, *[""] * layout.width] for row in rows))

    def to_folders(self, path: FilePath) -> None:
        """Write a folder for each call of a command, with its filled templates and scripts that run it."""
        folders.write(self._problem, Path(path), dict(zip(self.ids.tolist(), self._rows)))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON."""
        names = "ids", "inputs", "round", "stage", "calls_left", "rounds_left", "notes"
        fields = {name: getattr(self, name) for name in names}
        return {"open": len(self), **records.plain(fields), "result": self.result and self.result.to_dict()}

    def __str__(self) -> str:
        if not len(self):
            return f"Nothing is left to ask.\n{self.result}"
        so_far = "none yet"
        if self.result is not None:
            low, high = map(format_log, self.result.log_interval())
            so_far = f"{format_log(self.result.log_probability)}, 95% interval {low} to {high}; not final"
        left = "not known for this question"
        if self.calls_left and self.rounds_left:
            left = f"about {self.calls_left:,} calls in {self.rounds_left} round{'s' * (self.rounds_left > 1)}"
            left += ", with this one"
        rows = [
            ("open", f"{len(self):,} call{'s' * (len(self) > 1)} of round {self.round} ({self.stage})"),
            ("estimate", so_far),
            ("to come", left),
            *(("note", note) for note in self.notes),
        ]
        return "\n".join(f"{name:<13} {value}" for name, value in rows)

    def __repr__(self) -> str:
        return f"<Batch of {len(self):,} calls, round {self.round}>"

    def _holds_results(self, path: Path, outputs: Sequence[str]) -> bool:
        if path.is_file():
            with contextlib.suppress(InputError):
                table = cells.from_file(path, None, [*self.columns, *outputs])
                ids, *others = columns_named(table.headers, list(self.columns))
                rest = [column for i, column in enumerate(table.columns) if i not in (ids, *others)]
                is_open = np.isin(table.columns[ids], self.ids.astype(str)) if ids is not None else ()
                return any(
                    not cells.Word.OPEN.fits(own[row]) for own in rest for row in np.flatnonzero(is_open).tolist()
                )
        return False


def check_table_name(path: FilePath) -> None:
    if Path(path).suffix.lower() in (".xls", ".ods"):
        raise InputError(f"A batch is written as CSV or as a workbook, so name {path} with .csv or .xlsx.")


class CallsNeeded(TailprobError):
    """A question on an offline model waits for this `batch`. Tell its results, and put the same question again."""

    exit_code = 4

    def __init__(self, batch: Batch) -> None:
        super().__init__(
            f"The model is offline, and {len(batch):,} calls are needed. Hand out this error's batch (--out or "
            "--folders), tell the results, and put the same question again."
        )
        self.batch = batch
