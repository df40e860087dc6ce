"""Reading the rows that SQLite can still reach in a damaged store.

A store is the SQLite file that keeps a model's calls. SQLite keeps a file in pages of a fixed size, and a torn page
is one that was written only in part.
"""

import contextlib
import shutil
import sqlite3
import tempfile
from pathlib import Path
from typing import Any

_PAGE = 4096  # bytes, as SQLite has them by default
_LEAST_ROW = 16  # bytes; a file's size over this bounds the number of its rows
_TABLES = ("about", "calls", "headers", "asked", "own_runs", "sqlite_sequence")


def readable_rows(path: Path) -> dict[str, dict[int, tuple[Any, ...]]]:
    """Return the rows that can still be read of the store at `path`, by table and by row id. It is not changed.

    They are read from a copy without the torn last page, which SQLite would fill with zeros.
    """
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(path, Path(folder, "store")))
        size = path.stat().st_size
        with copy.open("r+b") as file:
            file.truncate(size - size % _PAGE)
        log = path.with_name(f"{path.name}-wal")
        if log.is_file():
            log_copy = Path(shutil.copyfile(log, f"{copy}-wal"))
            size += log_copy.stat().st_size
        with contextlib.closing(sqlite3.connect(copy)) as db:
            try:
                db.execute("PRAGMA writable_schema = ON")  # so that a file which is too short is opened
                names = [name for (name,) in db.execute("SELECT name FROM sqlite_master") if name in _TABLES]
            except sqlite3.DatabaseError:
                return {}
            return {name: _rows_of(db, name, size // _LEAST_ROW) for name in names}


def _rows_of(db: sqlite3.Connection, table: str, most_tries: int) -> dict[int, tuple[Any, ...]]:
    """Return the readable rows of a table in `db` by their ids, in order, with at most `most_tries` queries.

    After a lost page, one id after another is tried until reading can go on.
    """
    rows: dict[int, tuple[Any, ...]] = {}
    next_id = 0
    for _ in range(most_tries):
        try:
            # A cursor reads one row ahead, so each is asked for alone or the last before a lost page would be lost too.
            row = db.execute(f"SELECT rowid, * FROM {table} WHERE rowid >= ? LIMIT 1", (next_id,)).fetchone()
        except sqlite3.DatabaseError:
            next_id += 1
            continue
        if row is None:
            break
        rows[row[0]] = row[1:]
        next_id = max(row[0], next_id) + 1
    return rows
