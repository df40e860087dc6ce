"""The calls of an offline model that a question is waiting for, and the files that they are handed out in.

An offline model is one that the user runs elsewhere, and a call is one evaluation of it. A question is what the
user asks of it, such as a probability. A call is open until the user has given its result to `tell`, which writes
it to the store, the file that keeps all calls.
"""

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
    """The calls that `ask` hands out, with the estimate so far.

    `len(batch)` is the number of open calls. The batch is empty, and so false, when nothing is left to ask, and
    `result` is then the answer. Run the calls from `inputs`, `columns`, `to_csv` or `to_folders`, and give their
    results to `tell`.

    Attributes
    ----------
    ids : ndarray of int
        The id of each open call, by which its result is told back.
    result : Result or None
        The answer if the batch is empty. Before that it is the estimate so far, or None if there is none yet.
    round : int
        The number of batches that the store has handed out.
    stage : str
        What the method is doing with these calls.
    calls_left : int or None
        A rough forecast of the calls to come, with this batch, or None where there is none.
    rounds_left : int or None
        A rough forecast of the batches to come, with this one, or None where there is none.
    notes : tuple of str
        Remarks for the user.
    """

    ids: Indices
    result: Result | None
    round: int
    stage: str
    calls_left: int | None
    rounds_left: int | None
    notes: tuple[str, ...]
    # Each open call has a row here, with its inputs in the user's units and then the problem's parameters.
    _rows: Array = field(repr=False)
    _problem: Problem = field(repr=False)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def inputs(self) -> dict[str, Array]:
        """What the model takes, by name and in the user's units, with shape (calls,) or (calls, length)."""
        problem = self._problem
        # These are the names that the model depends on, or None for all of them.
        sees = problem.model.sees
        parameters = dict(zip(problem.parameters, self._rows[:, problem.inputs.size :].T))
        named = problem.inputs.by_name(self._rows) | parameters
        return {name: values.copy() for name, values in named.items() if sees is None or name in sees}

    @property
    def columns(self) -> dict[str, Array | Indices]:
        """The ids and the inputs as one table, as a DataFrame takes it. A vector has a column for each element."""
        # The layout labels the columns of `_rows`, and `seen_by` lists those that the model depends on.
        row = self._problem.row_layout()
        seen = {row.labels[column]: self._rows[:, column].copy() for column in row.seen_by(self._problem.model)}
        return {ID: self.ids, **seen}

    def to_csv(self, path: FilePath) -> None:
        """Write a table with the ids, the inputs, and an empty column for each output.

        Parameters
        ----------
        path : str or path
            The file to write. It is a workbook if its name ends in .xlsx, and otherwise CSV.

        Raises
        ------
        InputError
            If the file holds results for these calls that are not told yet, in which case it is left as it is.
            Also if the name ends in .xls or .ods, or the lengths of a command's outputs are not known.
        """
        layout = self._problem.model.layout
        if layout is None:
            raise InputError("The lengths of this command's outputs are not known, so it has no table. Use folders.")
        check_table_name(path)
        if self._holds_results(Path(path), layout.labels):
            raise InputError(f"{path} holds results that are not told yet, and was left as it is. Tell it first.")
        rows = zip(*(column.tolist() for column in self.columns.values()))
        empty_outputs = [""] * layout.width
        write_table(path, [*self.columns, *layout.labels], ([*row, *empty_outputs] for row in rows))

    def to_folders(self, path: FilePath) -> None:
        """Write a folder for each call of a `Command`, with its filled templates and scripts that run it.

        The scripts are `run.sh` and, if cmd.exe can quote the arguments, `run.bat`. Files that are already there stay.

        Parameters
        ----------
        path : str or path
            The parent folder. Each call's folder in it is named by the call's id.

        Raises
        ------
        InputError
            If the model is not a `Command`, a folder holds another call's files, or a file cannot be written.
        """
        folders.write(self._problem, Path(path), dict(zip(self.ids.tolist(), self._rows)))

    def to_dict(self) -> dict[str, Any]:
        """Return the batch as plain data for strict JSON.

        Returns
        -------
        dict
            The number of `open` calls, and `ids`, `inputs`, `round`, `stage`, `calls_left`, `rounds_left`, `notes`
            and `result`.
        """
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
        to_come = "not known for this question"
        if self.calls_left and self.rounds_left:
            rounds = "rounds" if self.rounds_left > 1 else "round"
            to_come = f"about {self.calls_left:,} calls in {self.rounds_left} {rounds}, with this one"
        calls = "calls" if len(self) > 1 else "call"
        rows = [
            ("open", f"{len(self):,} {calls} of round {self.round} ({self.stage})"),
            ("estimate", so_far),
            ("to come", to_come),
            *(("note", note) for note in self.notes),
        ]
        return "\n".join(f"{name:<13} {value}" for name, value in rows)

    def __repr__(self) -> str:
        return f"<Batch of {len(self):,} calls, round {self.round}>"

    def _holds_results(self, path: Path, outputs: Sequence[str]) -> bool:
        """Return whether the file at `path` is a table with results for any of this batch's calls.

        Anything that is filled in beside a call's id and inputs counts. `outputs` are the labels of the model's
        outputs, which help to find the header row.
        """
        if not path.is_file():
            return False
        try:
            table = cells.from_file(path, None, [*self.columns, *outputs])
            id_column, *input_columns = columns_named(table.headers, list(self.columns))
        except InputError:
            return False
        if id_column is None:
            return False
        open_rows = np.flatnonzero(np.isin(table.columns[id_column], self.ids.astype(str))).tolist()
        other_columns = [column for i, column in enumerate(table.columns) if i not in (id_column, *input_columns)]
        return any(not cells.Word.OPEN.fits(column[row]) for column in other_columns for row in open_rows)


def check_table_name(path: FilePath) -> None:
    """Raise `InputError` if `path` ends in .xls or .ods, which are kinds of spreadsheet that cannot be written."""
    if Path(path).suffix.lower() in (".xls", ".ods"):
        raise InputError(f"A batch is written as CSV or as a workbook, so name {path} with .csv or .xlsx.")


class CallsNeeded(TailprobError):
    """Raised when a question on an offline model needs calls whose results have not been told.

    Run the calls of `batch`, give their results to `tell`, and put the same question again with the same store.
    It then goes on from where it stopped.

    Parameters
    ----------
    batch : Batch
        The calls that the question waits for.

    Attributes
    ----------
    batch : Batch
        The calls that the question waits for.
    exit_code : int
        The code with which the command line exits in this case, which is 4.
    """

    exit_code = 4

    def __init__(self, batch: Batch) -> None:
        super().__init__(
            f"The model is offline, and {len(batch):,} calls are needed. Hand out this error's batch (--out or "
            "--folders), tell the results, and put the same question again."
        )
        self.batch = batch
