"""What came back: which column of a table is what, and what each row says."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Mask
from tailprob.errors import InputError
from tailprob.exchange.cells import Cells, Word
from tailprob.files.headers import columns_named, rivals
from tailprob.files.numbers import is_summary
from tailprob.files.units import is_other_unit, unit_in
from tailprob.models.offline import ID
from tailprob.models.outputs import Layout
from tailprob.models.storage.own_runs import output_columns

_OF_FAILURE = ("error", "failed", "exit code", "exit status", "return code")  # true or not 0 where a call failed
_OF_SUCCESS = (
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
_OF_STATE = ("status", "state")
_MARKS = (*_OF_FAILURE, *_OF_SUCCESS, *_OF_STATE)
_TRUE, _FALSE = (re.compile(words, re.IGNORECASE) for words in (r"1(?:\.0*)?|true|y(?:es)?", r"0(?:\.0*)?|false|no?"))
_NO_ERROR = re.compile(r"0(?:\.0*|:0)?|false|no|ok|done|finished|completed?|converged|success(?:ful)?", re.IGNORECASE)
_SAYS_FAILED = re.compile(
    r"fail|error\b|crash|abort|diverg|time.?out|timed out|killed|cancel|(?:not|no|un).?conv", re.I
)
_SHOWN = 8  # names in a sentence


class Returns(NamedTuple):
    """A row without an id is one of the user's own. A failed one has an `error`, and one that is not back `is_open`.

    `inputs` has the columns that were given, with NaN in empty cells. `notes` say how the source was read.
    """

    places: Sequence[str]
    ids: Sequence[int | None]
    inputs: dict[str, Array]
    names: Sequence[str]
    outputs: Array
    errors: Sequence[str | None]
    is_open: Mask
    notes: Sequence[str]


def returns_in(cells: Cells, labels: Sequence[str], layout: Layout | None, units: Sequence[str]) -> Returns:
    """Without a `layout`, any column of numbers that is no input may be an output. The `labels` have these `units`."""
    headers = cells.headers
    names = list(dict.fromkeys([*labels, *(layout.labels if layout else ()), ID, *_MARKS]))
    found = dict(zip(names, columns_named(headers, names)))
    free = [header for column, header in enumerate(headers) if column not in found.values()]
    for name, own in ((name, rivals(free, name)) for name in names if found[name] is None and free):
        if own:
            raise InputError(f"In {cells.name}, it is unclear which column is {name}: {listed(own)}. Keep one.")
    inputs = {label: column for label in labels if (column := found[label]) is not None}
    for label, unit in zip(labels, units):
        if label in inputs and is_other_unit(unit_in(header := headers[inputs[label]]), unit):
            raise InputError(f"In {cells.name}, the column {header!r} is not in {unit}, as {label} is. Convert it.")
    taken = {*labels, *(layout.labels if layout else ())}
    marks = {name: column for name in (ID, *_MARKS) if name not in taken and (column := found[name]) is not None}
    rest = [column for column in range(len(headers)) if column not in {*inputs.values(), *marks.values()}]
    outputs = _outputs(cells, rest, layout)
    ignored = [column for column in rest if column not in outputs.values()]
    _refuse_summaries(cells, ignored)
    values, is_empty = cells.numbers(list(outputs.values()))
    states = [_state(cells, row, marks) for row in range(len(cells))]
    errors = [state if isinstance(state, str) else None for state in states]
    is_open = np.array([state is Word.OPEN for state in states], bool)
    is_unmarked = np.array([state is None for state in states], bool)
    _refuse_unread_failures(cells, ignored, np.asarray(is_unmarked & np.isfinite(values).any(axis=1)))
    for row in np.flatnonzero(np.isnan(values).any(axis=1) & ~is_open).tolist():
        if errors[row] is None and is_empty[row].all():
            is_open[row] = True
        elif errors[row] is None and np.isnan(values[row]).all():
            errors[row] = ""
        elif errors[row] is None and is_empty[row].any():
            lacking = listed([name for name, lacks in zip(outputs, is_empty[row]) if lacks])
            raise cells.error(row, f"{lacking} is missing. Give its number, or write failed, or leave all empty.")
    given = dict(zip(inputs, cells.numbers(list(inputs.values())).values.T))
    renamed = [f"{headers[own]!r} as {name}" for name, own in (inputs | outputs).items() if headers[own] != name]
    notes = [f"Columns were read by their names alone, and no unit was converted: {listed(renamed)}."] * any(
        unit_in(headers[own]) for own in (inputs | outputs).values()
    ) or [f"Columns were read so: {listed(renamed)}."] * bool(renamed)
    notes += [f"Columns that were not read: {listed([headers[own] or 'one without a name' for own in ignored])}."] * (
        len(ignored) > 0
    )
    notes += _last_line(cells, [*inputs.values(), *outputs.values()])
    ids = [_id(cells, row, marks[ID]) if ID in marks else None for row in range(len(cells))]
    return Returns(list(map(cells.place, range(len(cells)))), ids, given, list(outputs), values, errors, is_open, notes)


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_SHOWN]) + f" and {len(names) - _SHOWN:,} more" * (len(names) > _SHOWN)


def _outputs(cells: Cells, rest: list[int], layout: Layout | None) -> dict[str, int]:
    if layout is None:
        if not (numeric := {cells.headers[own]: own for own in rest if cells.headers[own] and _is_numeric(cells, own)}):
            raise InputError(f"{cells.name} has no column of numbers beside the inputs. Add the model's outputs.")
        return numeric
    headers = [cells.headers[column] for column in rest]
    found = dict(zip(layout.labels, output_columns(headers, layout)))
    for label in (label for label, own in found.items() if own is None):
        hint = checks.suggestion(label, headers).replace("Choose from", "Its other columns are") if headers else ""
        raise InputError(f"There is no column for the output {label} in {cells.name}. {hint}".rstrip())
    return {label: rest[own] for label, own in found.items() if own is not None}


def _is_numeric(cells: Cells, column: int) -> bool:
    """Most of its cells hold numbers. A stray word among them is then refused with its row."""
    filled = [str(cell) for cell in cells.columns[column][:200]]
    filled = [cell for cell in filled if not (Word.OPEN.fits(cell) or Word.FAILED.fits(cell))]
    return 2 * sum(bool(re.fullmatch(r"[-+\u2212]?[\d., ]+(?:[eE][-+]?\d+)?", cell)) for cell in filled) > len(filled)


def _refuse_summaries(cells: Cells, columns: list[int]) -> None:
    for column in columns:
        rows = [row for row, cell in enumerate(cells.columns[column]) if isinstance(cell, str) and is_summary(cell)]
        if rows and rows[0] > 0 and rows == list(range(rows[0], len(cells))):
            raise cells.error(rows[0], "this row sums up the others, and is no run. Remove it.")


def _refuse_unread_failures(cells: Cells, columns: list[int], is_result: Mask) -> None:
    """A solver that gives up often leaves a 0, and says so under a header of its own."""
    for column, row in itertools.product(columns, np.flatnonzero(is_result).tolist()):
        if _SAYS_FAILED.match(text := str(cells.columns[column][row])):
            raise cells.error(
                row,
                f"it is unclear whether {cells.headers[column]} = {text!r:.40} marks a failed call. "
                "Head that column status if it does, and remove it if it does not.",
            )


def _last_line(cells: Cells, columns: list[int]) -> list[str]:
    """A file without a last line end may have been cut within its last number. One that looks so is refused."""
    last, row = len(cells.columns) - 1, len(cells) - 1
    if cells.has_line_end or last not in columns or not re.search(r"\d", text := cells.columns[last][row]):
        return []
    others = [len(cell.lstrip("+-")) for cell in cells.columns[last][:-1] if re.search(r"\d", cell)]
    lacks_exponent = all("e" in cell.lower() for cell in cells.columns[last][:-1]) and "e" not in text.lower()
    if others and (len(text.lstrip("+-")) < min(others) or lacks_exponent):
        raise cells.error(row, f"the file may be cut within its last number, {text}. If that is whole, end the line.")
    return [f"{cells.place(row)} has no line end. Check that its last number, {text}, is whole."]


def _state(cells: Cells, row: int, marks: dict[str, int]) -> str | Word | None:
    """The reason why a row is marked as failed, or that it is open, whatever its outputs hold."""
    for name in (name for name in _MARKS if name in marks):
        text = str(cells.columns[marks[name]][row])
        if text.isalpha() and name in _OF_STATE and Word.OPEN.fits(text):
            return Word.OPEN
        if name in _OF_SUCCESS and _FALSE.fullmatch(text):
            return ""
        is_fine = _NO_ERROR.fullmatch(text) or (name in _OF_SUCCESS and _TRUE.fullmatch(text))
        if is_fine or Word.OPEN.fits(text) or text.lower() == "nan":
            continue
        is_measure = re.fullmatch(r"[-+]?\d*[.,]\d*[1-9].*|\d.*e-\d+", text)
        if is_measure or (name not in _OF_FAILURE and not _SAYS_FAILED.match(text)):
            raise cells.error(
                row,
                f"it is unclear whether {name} = {text!r:.40} marks a failed call. Write ok or failed, or rename "
                "the column.",
            )
        return "" if name != "error" else " ".join(text.split())
    return None


def _id(cells: Cells, row: int, column: int) -> int | None:
    cell = cells.columns[column][row]
    if Word.OPEN.fits(text := str(cell)) or text.lower() == "nan":
        return None
    # A spreadsheet may show an id with a thousands separator, or with decimals.
    if found := re.fullmatch(r"(\d{1,3}(?:[., '\u2019]\d{3})+|\d{1,15})(?:[.,]0*)?", text):
        return int(re.sub(r"\D", "", found[1]))
    try:
        if (number := cells.number(row, column)).is_integer():
            return int(number)
    except InputError:
        pass
    raise cells.error(row, unknown_id(text))


def unknown_id(given: object) -> str:
    return (
        f"this store never handed out the id {given!s:.40}. Is it another store's? "
        "For runs of your own, leave the id empty, or rename that column."
    )
