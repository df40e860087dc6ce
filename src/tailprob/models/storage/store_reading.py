"""Getting the calls out of a store of any format, whole or damaged, without ever changing it.

A store is the SQLite file that keeps a model's calls. It holds numbers as little-endian doubles.

Its format is the version of its tables. A call is one evaluation of the model, and is whole if its stored bytes are
undamaged. A header is a stored list of column names, which rows of other tables refer to by its id.
"""

import contextlib
import json
import sqlite3
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tailprob.errors import InputError
from tailprob.files.tables import write_table
from tailprob.files.text import FilePath
from tailprob.models.outputs import Layout
from tailprob.models.storage import store_format
from tailprob.models.storage.salvage import readable_rows
from tailprob.models.storage.store import Store, layout_in, numbers_in
from tailprob.models.storage.store_format import key_of

_DOUBLE = 8  # bytes
# The column with the id of a row's header, in each table that has one.
_HEADER_COLUMN = {"asked": 2, "own_runs": 1}


class _Call(NamedTuple):
    """One row of the table of calls.

    Attributes
    ----------
    model
        The name of the model, which is "value" for the problem's own.
    draw
        The hash of the call's point in standard normal space.
    cost
        The number of tries that it took.
    error
        Why it lacks some or all of its outputs, or None.
    x, value
        Its inputs and its outputs. `value` is empty if it gave nothing.
    """

    model: str
    draw: bytes
    cost: int
    error: str | None
    x: bytes
    value: bytes


class _Contents(NamedTuple):
    """What could be read of a store.

    Attributes
    ----------
    about
        The store's description: its seed, the labels of its inputs, and an entry on each model.
    calls
        Its calls, oldest first. They can be read once, while the store is open.
    is_format_1
        Whether `about` is in the form of format 1.
    exchange
        The rows, by table, of the calls that were handed out and of the user's own runs.
    loss
        A warning on what is missing if the store is damaged, and otherwise "".
    """

    about: dict[str, Any]
    calls: Iterable[_Call]
    is_format_1: bool
    exchange: dict[str, list[tuple[Any, ...]]]
    loss: str = ""


def export_calls(store: FilePath, destination: FilePath) -> int:
    """Write the model's calls in a store to a CSV file.

    The file has a row for each call, oldest first. Its columns are the inputs and parameters that the model sees,
    every output, and `error`. A call that gave nothing has NaN outputs and its reason in `error`. Calls of a
    gradient or of a coarse model are left out. The store may be of any earlier format, and is not changed.

    Parameters
    ----------
    store : str or path
        The store, as it was given to `estimate` or `ask`.
    destination : str or path
        The file to write, in place of any that is there. It is a workbook if its name ends in .xlsx.

    Returns
    -------
    int
        The number of calls written.

    Raises
    ------
    InputError
        If there is no such store, no call of it can be read, or the destination is the store itself.

    Warns
    -----
    UserWarning
        If the store is damaged. The calls that are still whole are written.

    Examples
    --------
    >>> import tailprob as tp
    >>> problem = tp.Problem("R - S", {"R": tp.normal(10, 1), "S": tp.normal(5, 1)})
    >>> result = tp.estimate(problem, "form", store="calls.db", seed=1)
    >>> tp.export_calls("calls.db", "calls.csv") > 0
    True
    """
    with _contents(store, destination) as contents:
        calls = [call for call in contents.calls if call.model == "value"]
    # A damaged store may have lost its names, and the sizes of its calls then give the columns.
    input_count = max((len(call.x) // _DOUBLE for call in calls), default=0)
    output_count = max((len(call.value) // _DOUBLE for call in calls), default=0)
    labels = contents.about.get("labels") or [f"x{i + 1}" for i in range(input_count)]
    layout = layout_in(contents.about.get("model value") or {}) or Layout.unnamed(output_count or 1)
    no_outputs = np.full(len(layout.labels), np.nan).tobytes()
    rows = ([*numbers_in(call.x + (call.value or no_outputs)).tolist(), call.error or ""] for call in calls)
    write_table(destination, [*labels, *layout.labels, "error"], rows)
    if contents.loss:
        warnings.warn(contents.loss, stacklevel=2)
    return len(calls)


def mend_store(store: FilePath, destination: FilePath) -> int:
    """Copy the calls that are still whole in a damaged store into a new store, from which a run can go on.

    The calls that were handed out and your own runs are copied too. The damaged store is not changed.

    Parameters
    ----------
    store : str or path
        The damaged store, of any format.
    destination : str or path
        The new store, which must not exist yet.

    Returns
    -------
    int
        The number of calls copied, with those of any gradient or coarse model.

    Raises
    ------
    InputError
        If the destination exists, there is no such store, no call can be read, or the names of the inputs or outputs
        are lost. In the last case `export_calls` still works.

    Warns
    -----
    UserWarning
        If the store is damaged, with the most calls that may be lost.
    """
    if Path(destination).exists():
        raise InputError(f"{destination} is there already, and was left as it is. Give another name.")
    with _contents(store, destination) as contents:
        calls = list(contents.calls)
    about = contents.about
    if contents.is_format_1:
        about = store_format.about_from_1(about, {call.model for call in calls if call.value})
    if calls and not {"labels", "model value"} <= about.keys():
        raise InputError(f"{store} has lost the names of its inputs or outputs, so its calls can only be exported.")
    with contextlib.closing(Store(destination)) as mended, mended.writing():
        # A question is what the user asked, such as a probability. Its mark is the last call stored before it.
        # A question's mark is the id of a call, and the new store numbers its calls anew.
        for key, value in about.items():
            if not key.startswith("question "):
                mended.describe(key, value)
        mended.insert(
            (call.model, key_of(call.x), call.draw, call.cost, call.error, call.x, call.value) for call in calls
        )
        # A row of the table of headers starts with its id.
        headers = {row[0] for row in contents.exchange.get("headers", ())}
        for table, rows in contents.exchange.items():
            # A row whose header is lost has no names for its numbers.
            kept = [row for row in rows if table == "headers" or row[_HEADER_COLUMN[table]] in headers]
            if kept:
                question_marks = ", ".join("?" for _ in kept[0])
                mended.change(f"INSERT OR IGNORE INTO {table} VALUES ({question_marks})", kept)
    if contents.loss:
        warnings.warn(contents.loss, stacklevel=2)
    return len(calls)


@contextlib.contextmanager
def _contents(store: FilePath, destination: FilePath) -> Iterator[_Contents]:
    """Open a store and yield what can be read of it, after checking that `destination` is another file."""
    path = Path(store).resolve()
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"{store}: no such store.")
    if Path(destination).exists() and path.samefile(destination):
        raise InputError("The CSV would overwrite the store. Give it another name.")
    if path.with_name(f"{path.name}-journal").exists():
        mode = "mode=rw"  # a killed write is undone first
    elif path.with_name(f"{path.name}-wal").exists():
        mode = "mode=ro"
    else:
        mode = "immutable=1"  # even a reader makes the log's files, unless it is told that nothing writes
    with contextlib.ExitStack() as stack:
        try:
            db = stack.enter_context(contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)))
            contents = _read(db, path)
        except (sqlite3.DatabaseError, json.JSONDecodeError):
            contents = _salvaged(path, readable_rows(path))
        yield contents


def _read(db: sqlite3.Connection, path: Path) -> _Contents:
    """Return the contents of a whole store, or raise SQLite's `DatabaseError` if it turns out to be damaged.

    `db` is the open connection to the file at `path`.
    """
    version = store_format.checked_version(db, path)
    is_format_1 = version == 1
    tables = store_format.EXCHANGE_TABLES if version >= 4 else ()
    exchange = {table: db.execute(f"SELECT * FROM {table}").fetchall() for table in tables}
    about = {key: json.loads(text) for key, text in db.execute("SELECT * FROM about")}
    rows = db.execute(
        f"SELECT model, {'key' if is_format_1 else 'draw'}, cost, error, x, value FROM calls ORDER BY rowid"
    )
    calls = (call._replace(value=b"") if is_format_1 and call.error else call for call in map(_Call._make, rows))
    # SQLite does not notice that the end of a long row is lost.
    if not is_format_1 and any(key != key_of(x) for key, x in db.execute("SELECT key, x FROM calls")):
        raise sqlite3.DatabaseError("a call does not fit its key")
    return _Contents(about, calls, is_format_1, exchange)


def _salvaged(path: Path, tables: dict[str, dict[int, tuple[Any, ...]]]) -> _Contents:
    """Return the contents of a damaged store, from the rows that SQLite could still read, by table and by id.

    `tables` holds those rows, and `path` names the store in messages.
    """
    about: dict[str, Any] = {}
    for key, text in tables.get("about", {}).values():
        with contextlib.suppress(ValueError, TypeError):
            about[key] = json.loads(text)
    calls, is_format_1 = _whole_calls(tables.get("calls", {}))
    if not calls:
        raise InputError(f"{path} is damaged or is not a tailprob store, and no call can be read. Restore a copy.")
    exchange = {table: list(tables.get(table, {}).values()) for table in store_format.EXCHANGE_TABLES}
    # A run of the user's own is a row (id, header, key, numbers). It is whole if the key is the hash of the numbers.
    exchange["own_runs"] = [row for row in exchange["own_runs"] if row[2] == key_of(row[3])]
    last_id = dict(tables.get("sqlite_sequence", {}).values()).get("calls", 0)
    most_lost = max(last_id, *calls) - len(calls)
    if last_id >= max(calls):
        extent = f"at most {most_lost:,} are lost"
    else:
        extent = f"any later ones are lost, and at most {most_lost:,} before"
    loss = f"{path} is damaged. {len(calls):,} of its calls are whole; {extent}."
    if "labels" not in about:
        loss += " So are the inputs' names."
    return _Contents(about, [calls[call_id] for call_id in sorted(calls)], is_format_1, exchange, loss)


def _whole_calls(rows: dict[int, tuple[Any, ...]]) -> tuple[dict[int, _Call], bool]:
    """Return those salvaged rows that are whole calls, by id, and whether they have the columns of format 1."""
    calls = {}
    is_format_1 = False
    for call_id, row in rows.items():
        match row:
            case (int(), str(model), bytes(key), bytes(draw), int(cost), str() | None as error, bytes(x), bytes(value)):
                # A page of zeros within a row spoils the hash of x, or leaves the last output at exactly 0.
                has_its_end = any(value[-_DOUBLE:]) or error is not None
                if key == key_of(x) and len(value) % _DOUBLE == 0 and has_its_end:
                    calls[call_id] = _Call(model, draw, cost, error, x, value)
            case (str(model), bytes(draw), bytes(x), bytes(value), int(cost), str() | None as error):
                calls[call_id] = _Call(model, draw, cost, error, x, b"" if error else value)
                is_format_1 = True
    return calls, is_format_1
