"""Getting the calls out of a store of any format, whole or damaged, without ever changing it."""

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
from tailprob.models.storage.store import Store, layout_in
from tailprob.models.storage.store_format import key_of


class _Call(NamedTuple):
    model: str
    draw: bytes
    cost: int
    error: str | None
    x: bytes
    value: bytes


class _Contents(NamedTuple):
    """`loss` says what is missing, if the store is damaged."""

    about: dict[str, Any]
    calls: Iterable[_Call]
    is_format_1: bool
    exchange: dict[str, list[tuple[Any, ...]]]  # the rows of the calls that were handed out, and of the user's own
    loss: str = ""


def export_calls(store: FilePath, destination: FilePath) -> int:
    """Write a store's calls of the model, with all their outputs, as CSV, and return how many there are.

    Of a damaged store it writes those that are still whole, and warns of the others.
    """
    with _contents(store, destination) as contents:
        calls = [call for call in contents.calls if call.model == "value"]
    inputs, width = np.max([(0, 0), *((len(call.x) // 8, len(call.value) // 8) for call in calls)], axis=0).tolist()
    labels = contents.about.get("labels") or [f"x{i + 1}" for i in range(inputs)]
    outputs = (layout_in(contents.about.get("model value") or {}) or Layout.unnamed(width or 1)).labels
    lacking = np.full(len(outputs), np.nan).tobytes()
    rows = ([*np.frombuffer(call.x + (call.value or lacking), "<f8").tolist(), call.error or ""] for call in calls)
    write_table(destination, [*labels, *outputs, "error"], rows)
    if contents.loss:
        warnings.warn(contents.loss, stacklevel=2)
    return len(calls)


def mend_store(store: FilePath, destination: FilePath) -> int:
    """Copy the calls that are still whole into a new store, from which a run can go on. Returns how many there are."""
    if Path(destination).exists():
        raise InputError(f"{destination} is there already, and was left as it is. Give another name.")
    with _contents(store, destination) as contents:
        calls, about, exchange = list(contents.calls), contents.about, contents.exchange
    about = store_format.about_from_1(about, {c.model for c in calls if c.value}) if contents.is_format_1 else about
    if calls and not {"labels", "model value"} <= about.keys():
        raise InputError(f"{store} has lost the names of its inputs or outputs, so its calls can only be exported.")
    with contextlib.closing(Store(destination)) as mended, mended.writing():
        # A question's mark is the id of a call, and the new store numbers its calls anew.
        for key in (key for key in about if not key.startswith("question ")):
            mended.describe(key, about[key])
        mended.insert((c.model, key_of(c.x), c.draw, c.cost, c.error, c.x, c.value) for c in calls)
        headers = {row[0] for row in exchange.get("headers", ())}
        for table, rows in exchange.items():
            kept = [row for row in rows if table == "headers" or row[2 if table == "asked" else 1] in headers]
            if kept:
                mended.change(f"INSERT OR IGNORE INTO {table} VALUES (?{', ?' * (len(kept[0]) - 1)})", kept)
    if contents.loss:
        warnings.warn(contents.loss, stacklevel=2)
    return len(calls)


@contextlib.contextmanager
def _contents(store: FilePath, destination: FilePath) -> Iterator[_Contents]:
    if not (path := Path(store).resolve()).is_file() or not path.stat().st_size:
        raise InputError(f"{store}: no such store.")
    if Path(destination).exists() and path.samefile(destination):
        raise InputError("The CSV would overwrite the store. Give it another name.")
    # Even a reader makes the log's files, unless it is told that nothing writes.
    mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "immutable=1"
    mode = "mode=rw" if path.with_name(f"{path.name}-journal").exists() else mode  # a killed write is undone first
    with contextlib.ExitStack() as stack:
        try:
            db = stack.enter_context(contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)))
            contents = _read(db, path)
        except (sqlite3.DatabaseError, json.JSONDecodeError):
            contents = _salvaged(path, readable_rows(path))
        yield contents


def _read(db: sqlite3.Connection, path: Path) -> _Contents:
    is_format_1 = (version := store_format.checked_version(db, path)) == 1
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
    """From the rows that SQLite could still read, by table and by id. A page of zeros within a row is caught here."""
    about, calls, is_format_1 = dict[str, Any](), dict[int, _Call](), False
    for key, text in tables.get("about", {}).values():
        with contextlib.suppress(ValueError, TypeError):
            about[key] = json.loads(text)
    for number, row in tables.get("calls", {}).items():
        match row:
            case (int(), str(model), bytes(key), bytes(draw), int(cost), str() | None as error, bytes(x), bytes(value)):
                if key == key_of(x) and not len(value) % 8 and (any(value[-8:]) or error is not None):
                    calls[number] = _Call(model, draw, cost, error, x, value)
            case (str(model), bytes(draw), bytes(x), bytes(value), int(cost), str() | None as error):
                calls[number], is_format_1 = _Call(model, draw, cost, error, x, b"" if error else value), True
    if not calls:
        raise InputError(f"{path} is damaged or is not a tailprob store, and no call can be read. Restore a copy.")
    exchange = {table: list(tables.get(table, {}).values()) for table in store_format.EXCHANGE_TABLES}
    exchange["own_runs"] = [row for row in exchange["own_runs"] if row[2] == key_of(row[3])]
    last = dict(tables.get("sqlite_sequence", {}).values()).get("calls", 0)
    lost = max(last, *calls) - len(calls)
    count = (
        f"at most {lost:,} are lost" if last >= max(calls) else f"any later ones are lost, and at most {lost:,} before"
    )
    names = "" if "labels" in about else " So are the inputs' names."
    loss = f"{path} is damaged. {len(calls):,} of its calls are whole; {count}.{names}"
    return _Contents(about, [calls[number] for number in sorted(calls)], is_format_1, exchange, loss)
