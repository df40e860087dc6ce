"""Reading a table of results: which column is what, and what each row says.

A column holds the ids, an input, an output, or a mark such as "status" that says whether a call has failed. A row
is a result, or has failed, or is open because its result is not back yet. What is unclear raises `InputError`.

A call is one evaluation of a model that the user runs elsewhere. tailprob hands it out under an id, and keeps it in
a file called the store. A row without an id is a run that the user made on their own.

Throughout, `cells` is the table, with its `headers` and the cells of each column. `roles` says which column is
what. A `layout` gives the names and lengths of the model's outputs, and a label names one column, such as
"load[2]".
"""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Mask
from tailprob.errors import InputError
from tailprob.exchange.cells import Cells, Word
from tailprob.files.headers import columns_named, similar_headers
from tailprob.files.numbers import is_summary
from tailprob.files.units import is_other_unit, unit_in
from tailprob.models.offline import ID
from tailprob.models.outputs import Layout
from tailprob.models.storage.own_runs import output_columns

# The headers of marks that are true, or not 0, where a call has failed.
_FAILURE_MARKS = ("error", "failed", "exit code", "exit status", "return code")
# The headers of marks that are true where a call has worked.
_SUCCESS_MARKS = (
    "converged",
    "success",
    "succeeded",
    "ok",
    "valid",
    "is converged",
    "has converged",
    "is valid",
    "solved",
)
# The headers of marks that hold a word, such as "done" or "running".
_STATE_MARKS = ("status", "state")
_MARKS = (*_FAILURE_MARKS, *_SUCCESS_MARKS, *_STATE_MARKS)
_TRUE = re.compile(r"1(?:\.0*)?|true|y(?:es)?", re.IGNORECASE)
_FALSE = re.compile(r"0(?:\.0*)?|false|no?", re.IGNORECASE)
_NO_ERROR = re.compile(r"0(?:\.0*|:0)?|false|no|ok|done|finished|completed?|converged|success(?:ful)?", re.IGNORECASE)
_SAYS_FAILED = re.compile(
    r"fail|error\b|crash|abort|diverg|time.?out|timed out|killed|cancel|(?:not|no|un).?conv", re.I
)
_SHOWN = 8  # names in a sentence
_SAMPLED_CELLS = 200  # at the top of a column, which show whether it holds numbers


class Returns(NamedTuple):
    """The n rows that came back, from a table or from the calls' folders.

    Attributes
    ----------
    places
        What a message calls each row, such as its file and line.
    ids
        The id of each row's call, or None for a run of the user's own.
    inputs
        The input columns that the table had, by label, with NaN in empty cells.
    names
        The label of each column of `outputs`.
    outputs
        The outputs, with shape (n, columns), and with NaN where a row has no number.
    errors
        For each row, None unless it has failed. It is then the reason, or "" if none was given.
    is_open
        Whether each row's result is not back yet.
    notes
        Sentences for the user on how the source was read.
    """

    places: Sequence[str]
    ids: Sequence[int | None]
    inputs: dict[str, Array]
    names: Sequence[str]
    outputs: Array
    errors: Sequence[str | None]
    is_open: Mask
    notes: Sequence[str]


class _ColumnRoles(NamedTuple):
    """What each column of a table is, as column numbers.

    Attributes
    ----------
    inputs, outputs
        The column of each input that the table has, and of each output, by label.
    marks
        The column of the id and of each mark that the table has, by name.
    ignored
        The columns that are not read.
    """

    inputs: dict[str, int]
    outputs: dict[str, int]
    marks: dict[str, int]
    ignored: list[int]


def returns_in(cells: Cells, labels: Sequence[str], layout: Layout | None, units: Sequence[str]) -> Returns:
    """Read a table of results, and return what each row says.

    Parameters
    ----------
    cells : Cells
        The table.
    labels : sequence of str
        The labels of the inputs and parameters that the model depends on.
    layout : Layout or None
        The model's outputs. With None, every column of numbers that is no input, id or mark counts as an output.
    units : sequence of str
        The unit of each of the `labels`, or "". A header that names another unit is refused.

    Returns
    -------
    returns : Returns
        Each row's id, inputs and outputs, and whether it has failed or is open.
    """
    roles = _column_roles(cells, labels, layout, units)
    _refuse_summaries(cells, roles.ignored)
    outputs, errors, is_open = _read_outputs(cells, roles)
    inputs = dict(zip(roles.inputs, cells.numbers(list(roles.inputs.values())).values.T))
    notes = _column_notes(cells.headers, roles)
    notes += _check_last_line(cells, [*roles.inputs.values(), *roles.outputs.values()])
    rows = range(len(cells))
    ids = [_call_id(cells, row, roles.marks[ID]) if ID in roles.marks else None for row in rows]
    places = [cells.place(row) for row in rows]
    return Returns(places, ids, inputs, list(roles.outputs), outputs, errors, is_open, notes)


def _column_roles(cells: Cells, labels: Sequence[str], layout: Layout | None, units: Sequence[str]) -> _ColumnRoles:
    """Match the table's headers with the inputs, the outputs and the marks.

    Parameters
    ----------
    cells : Cells
        The table.
    labels : sequence of str
        The labels of the inputs and parameters that the model depends on.
    layout : Layout or None
        The model's outputs, or None if they are not known yet.
    units : sequence of str
        The unit of each of the `labels`, or "". A header that names another unit is refused.

    Returns
    -------
    _ColumnRoles
        The column numbers of the inputs, the outputs and the marks, and those of the columns that are not read.
    """
    headers = cells.headers
    model_labels = [*labels, *(layout.labels if layout else ())]
    names = list(dict.fromkeys([*model_labels, ID, *_MARKS]))
    matches = zip(names, columns_named(headers, names))
    column_of = {name: column for name, column in matches if column is not None}
    unmatched_headers = [header for column, header in enumerate(headers) if column not in column_of.values()]
    for name in names:
        if name not in column_of and unmatched_headers:
            candidates = similar_headers(unmatched_headers, name)
            if candidates:
                raise InputError(
                    f"In {cells.name}, it is unclear which column is {name}: {listed(candidates)}. Keep one."
                )
    inputs = {label: column_of[label] for label in labels if label in column_of}
    for label, unit in zip(labels, units):
        if label in inputs:
            header = headers[inputs[label]]
            if is_other_unit(unit_in(header), unit):
                raise InputError(f"In {cells.name}, the column {header!r} is not in {unit}, as {label} is. Convert it.")
    # An input or an output may have the name of a mark, such as "error", and is then no mark.
    marks = {name: column_of[name] for name in (ID, *_MARKS) if name in column_of and name not in model_labels}
    assigned = {*inputs.values(), *marks.values()}
    other_columns = [column for column in range(len(headers)) if column not in assigned]
    outputs = _output_columns(cells, other_columns, layout)
    ignored = [column for column in other_columns if column not in outputs.values()]
    return _ColumnRoles(inputs, outputs, marks, ignored)


def _read_outputs(cells: Cells, roles: _ColumnRoles) -> tuple[Array, list[str | None], Mask]:
    """Return the `outputs`, `errors` and `is_open` of `Returns`, from each row's marks and its output cells.

    A mark that says open or failed decides its row. Any other row is open if all its output cells are empty, and has
    failed if they hold no number but are not all empty. A row with both numbers and empty cells is refused.
    """
    values, is_empty = cells.numbers(list(roles.outputs.values()))
    states = [_marked_state(cells, row, roles.marks) for row in range(len(cells))]
    errors = [state if isinstance(state, str) else None for state in states]
    is_open = np.array([state is Word.OPEN for state in states], bool)
    is_unmarked = np.array([state is None for state in states], bool)
    _refuse_unread_failures(cells, roles.ignored, np.asarray(is_unmarked & np.isfinite(values).any(axis=1)))
    for row in np.flatnonzero(is_unmarked & np.isnan(values).any(axis=1)).tolist():
        if is_empty[row].all():
            is_open[row] = True
        elif np.isnan(values[row]).all():
            errors[row] = ""
        elif is_empty[row].any():
            missing = listed([name for name, is_missing in zip(roles.outputs, is_empty[row]) if is_missing])
            raise cells.error(row, f"{missing} is missing. Give its number, or write failed, or leave all empty.")
    return values, errors, is_open


def _column_notes(headers: Sequence[str], roles: _ColumnRoles) -> list[str]:
    """Return notes on the columns that were read under another name, and on those that were not read."""
    read_columns = roles.inputs | roles.outputs
    renamed = [f"{headers[column]!r} as {name}" for name, column in read_columns.items() if headers[column] != name]
    notes = []
    if any(unit_in(headers[column]) for column in read_columns.values()):
        notes.append(f"Columns were read by their names alone, and no unit was converted: {listed(renamed)}.")
    elif renamed:
        notes.append(f"Columns were read so: {listed(renamed)}.")
    if roles.ignored:
        ignored_names = [headers[column] or "one without a name" for column in roles.ignored]
        notes.append(f"Columns that were not read: {listed(ignored_names)}.")
    return notes


def listed(names: Sequence[str]) -> str:
    """Return the first few names with commas between them, and how many more there are."""
    text = ", ".join(names[:_SHOWN])
    if len(names) > _SHOWN:
        text += f" and {len(names) - _SHOWN:,} more"
    return text


def _output_columns(cells: Cells, candidates: list[int], layout: Layout | None) -> dict[str, int]:
    """Return the column of each output by label, from among the `candidates`, which are no inputs and no marks."""
    headers = [cells.headers[column] for column in candidates]
    if layout is None:
        numeric = {
            header: column for header, column in zip(headers, candidates) if header and _is_numeric(cells, column)
        }
        if not numeric:
            raise InputError(f"{cells.name} has no column of numbers beside the inputs. Add the model's outputs.")
        return numeric
    outputs = {}
    for label, position in zip(layout.labels, output_columns(headers, layout)):
        if position is None:
            hint = checks.suggestion(label, headers).replace("Choose from", "Its other columns are") if headers else ""
            raise InputError(f"There is no column for the output {label} in {cells.name}. {hint}".rstrip())
        outputs[label] = candidates[position]
    return outputs


def _is_numeric(cells: Cells, column: int) -> bool:
    """Return whether most filled cells of a column hold numbers. A stray word among them is refused later."""
    texts = [str(cell) for cell in cells.columns[column][:_SAMPLED_CELLS]]
    filled = [text for text in texts if not (Word.OPEN.fits(text) or Word.FAILED.fits(text))]
    numeric = [text for text in filled if re.fullmatch(r"[-+\u2212]?[\d., ]+(?:[eE][-+]?\d+)?", text)]
    return 2 * len(numeric) > len(filled)


def _refuse_summaries(cells: Cells, columns: list[int]) -> None:
    """Raise `InputError` if the table ends in rows that one of these columns labels as a summary, such as a mean."""
    for column in columns:
        rows = [row for row, cell in enumerate(cells.columns[column]) if isinstance(cell, str) and is_summary(cell)]
        if rows and rows[0] > 0 and rows == list(range(rows[0], len(cells))):
            raise cells.error(rows[0], "this row sums up the others, and is no run. Remove it.")


def _refuse_unread_failures(cells: Cells, columns: list[int], is_result: Mask) -> None:
    """Raise `InputError` if one of these unread `columns` has a word such as "failed" in a row with a result.

    `is_result` is a mask of the rows that would be taken as results. A solver that gives up often leaves a 0 as its
    output, and says so under a header of its own.
    """
    for column, row in itertools.product(columns, np.flatnonzero(is_result).tolist()):
        text = str(cells.columns[column][row])
        if _SAYS_FAILED.match(text):
            raise cells.error(
                row,
                f"it is unclear whether {cells.headers[column]} = {text!r:.40} marks a failed call. "
                "Head that column status if it does, and remove it if it does not.",
            )


def _check_last_line(cells: Cells, read_columns: list[int]) -> list[str]:
    """Return a note if a file has no last line end, so that it may have been cut within a number that is read.

    `read_columns` are the columns of the inputs and outputs, and only a last column among them matters.
    If that number is shorter than all above it, or alone lacks an exponent, the file is refused.
    """
    last_column = len(cells.columns) - 1
    row = len(cells) - 1
    if cells.has_line_end or last_column not in read_columns:
        return []
    text = cells.columns[last_column][row]
    if not re.search(r"\d", text):
        return []
    cells_above = cells.columns[last_column][:-1]
    lengths_above = [len(cell.lstrip("+-")) for cell in cells_above if re.search(r"\d", cell)]
    lacks_exponent = all("e" in cell.lower() for cell in cells_above) and "e" not in text.lower()
    if lengths_above and (len(text.lstrip("+-")) < min(lengths_above) or lacks_exponent):
        raise cells.error(row, f"the file may be cut within its last number, {text}. If that is whole, end the line.")
    return [f"{cells.place(row)} has no line end. Check that its last number, {text}, is whole."]


def _marked_state(cells: Cells, row: int, marks: dict[str, int]) -> str | Word | None:
    """Return what a row's marks say, whatever its outputs hold. `marks` has the column of each mark by name.

    The result is `Word.OPEN` for an open row, the reason or "" for a failed one, and None if the marks say neither.
    """
    for name in _MARKS:
        if name not in marks:
            continue
        text = str(cells.columns[marks[name]][row])
        if text.isalpha() and name in _STATE_MARKS and Word.OPEN.fits(text):
            return Word.OPEN
        if name in _SUCCESS_MARKS and _FALSE.fullmatch(text):
            return ""
        is_fine = _NO_ERROR.fullmatch(text) or (name in _SUCCESS_MARKS and _TRUE.fullmatch(text))
        if is_fine or Word.OPEN.fits(text) or text.lower() == "nan":
            continue
        # A column headed "error" may hold a residual, such as 0.003 or 1e-8, which is no sign of failure.
        is_measure = re.fullmatch(r"[-+]?\d*[.,]\d*[1-9].*|\d.*e-\d+", text)
        if is_measure or (name not in _FAILURE_MARKS and not _SAYS_FAILED.match(text)):
            raise cells.error(
                row,
                f"it is unclear whether {name} = {text!r:.40} marks a failed call. Write ok or failed, or rename "
                "the column.",
            )
        return " ".join(text.split()) if name == "error" else ""
    return None


def _call_id(cells: Cells, row: int, column: int) -> int | None:
    """Return the id in this cell, or None if the cell is empty. Anything but a whole number raises `InputError`."""
    text = str(cells.columns[column][row])
    if Word.OPEN.fits(text) or text.lower() == "nan":
        return None
    # A spreadsheet may show an id with a thousands separator, or with decimals.
    match = re.fullmatch(r"(\d{1,3}(?:[., '\u2019]\d{3})+|\d{1,15})(?:[.,]0*)?", text)
    if match:
        return int(re.sub(r"\D", "", match[1]))
    with contextlib.suppress(InputError):
        number = cells.number(row, column)
        if number.is_integer():
            return int(number)
    raise cells.error(row, unknown_id(text))


def never_handed_out(call_id: object) -> str:
    """Return the message for a call id that the store does not know."""
    return f"this store never handed out the id {call_id!s:.40}. Is it another store's?"


def unknown_id(call_id: object) -> str:
    """Return the message for an unknown call id in a table, where the row may also be a run of the user's own."""
    return f"{never_handed_out(call_id)} For runs of your own, leave the id empty, or rename that column."
