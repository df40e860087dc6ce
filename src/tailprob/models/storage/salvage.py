"""The rows that SQLite can still read in a damaged file."""

import contextlib
import shutil
import sqlite3
import tempfile
from pathlib import Path
from typing import Any

_PAGE = 4096  # bytes, as SQLite has them by default
_LEAST_ROW = 16  # bytes
_TABLES = ("about", "calls", "headers", "asked", "own_runs", "sqlite_sequence")


def readable_rows(path: Path) -> dict[str, dict[int, tuple[Any, ...]]]:
    """By table and by id. They are read from a copy without the torn last page, which SQLite would fill with zeros."""
    with tempfile.TemporaryDirectory() as folder:
        copy, size = Path(shutil.copyfile(path, Path(folder, "store"))), path.stat().st_size
        with copy.open("r+b") as file:
            file.truncate(size - size % _PAGE)
        if (log := path.with_name(f"{path.name}-wal")).is_file():
            size += Path(shutil.copyfile(log, f"{copy}-wal")).stat().st_size
        with contextlib.closing(sqlite3.connect(copy)) as db:
            try:
                db.execute("PRAGMA writable_schema = ON")  # so that a file which is too short is opened
                names = [name for (name,) in db.execute("SELECT name FROM sqlite_master") if name in _TABLES]
            except sqlite3.DatabaseError:
                return {}
            return {name: _rows_of(db, name, size // _LEAST_ROW) for name in names}


def _rows_of(db: sqlite3.Connection, table: str, most_tries: int) -> dict[int, tuple[Any, ...]]:
    """In order of their ids. After a lost page, it tries one id after another until it can go on."""
    rows, start = dict[int, tuple[Any, ...]](), 0
    for _ in range(most_tries):
        try:
            # A cursor reads one row ahead, so each is asked for alone or the last before a lost page would be lost too.
            row = db.execute(f"SELECT rowid, * FROM {table} WHERE rowid >= ? LIMIT 1", (start,)).fetchone()
        except sqlite3.DatabaseError:
            start += 1
            continue
        if row is None:
            break
        rows[row[0]], start = row[1:], max(row[0], start) + 1
    return rows
