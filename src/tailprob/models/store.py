"""The call store: an SQLite file with every model call, written as each one finishes."""

import contextlib
import hashlib
import json
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tailprob.arrays import Array
from tailprob.errors import InputError, TailprobError
from tailprob.files.tables import write_table
from tailprob.files.text import FilePath
from tailprob.inputs.joint import Inputs

FORMAT_VERSION = 1
_APPLICATION_ID = 0x7461696C  # "tail"
_SCHEMA = (
    "CREATE TABLE about (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE calls (model TEXT NOT NULL, key BLOB NOT NULL, x BLOB NOT NULL, value BLOB NOT NULL,"
    " cost INTEGER NOT NULL, error TEXT, UNIQUE (model, key))",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


class StoredCall(NamedTuple):
    value: Array
    cost: int
    error: str | None


def keys_of(rows: Array) -> list[bytes]:
    return [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in rows.astype("<f8", copy=False)]


class Store:
    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        with self._translated():
            self._db = sqlite3.connect(self.path, timeout=60, isolation_level=None)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def claim(self, inputs: Inputs, fingerprints: dict[str, str]) -> None:
        """Tie a new store to this problem, or refuse one that holds another's calls."""
        probes = 2 * np.sin(np.outer([1, 2, 3], np.arange(1, inputs.dim + 1)))
        values = inputs.to_x(probes)
        about = {"labels": inputs.labels, "inputs": values.tolist(), **fingerprints}
        with self._writing():
            if self._db.execute("SELECT 1 FROM calls WHERE error IS NULL LIMIT 1").fetchone() is None:
                self._db.execute("DELETE FROM about WHERE key != 'seed'")  # nothing was paid for yet
                self._db.execute("DELETE FROM calls")
            rows = [(key, json.dumps(value)) for key, value in about.items()]
            self._db.executemany("INSERT OR IGNORE INTO about VALUES (?, ?)", rows)
            stored = {key: json.loads(text) for key, text in self._db.execute("SELECT * FROM about")}
            same_inputs = tuple(stored["labels"]) == inputs.labels and np.allclose(
                stored["inputs"], values, rtol=1e-12, atol=1e-9 * np.ptp(values, axis=0)
            )
            if not same_inputs or any(stored[key] != value for key, value in fingerprints.items()):
                raise InputError(
                    f"The store {self.path} holds the calls of {'another model' if same_inputs else 'other inputs'}. "
                    "Undo the change, or name a new store."
                )

    def seed(self, given: int | None, fresh: int) -> int:
        """The given seed, else the one that the store last ran with, else `fresh`."""
        with self._writing():
            verb, seed = ("IGNORE", fresh) if given is None else ("REPLACE", given)
            self._db.execute(f"INSERT OR {verb} INTO about VALUES ('seed', ?)", (str(seed),))
            return int(self._db.execute("SELECT value FROM about WHERE key = 'seed'").fetchone()[0])

    def find(self, model: str, keys: Sequence[bytes]) -> dict[bytes, StoredCall]:
        found = {}
        with self._translated():
            for start in range(0, len(keys), 500):
                part = keys[start : start + 500]
                query = (
                    f"SELECT key, value, cost, error FROM calls WHERE model = ? AND key IN (?{',?' * (len(part) - 1)})"
                )
                for key, value, cost, error in self._db.execute(query, (model, *part)):
                    found[key] = StoredCall(np.frombuffer(value, "<f8"), cost, error)
        return found

    def record(self, model: str, keys: Sequence[bytes], x: Array, calls: Sequence[StoredCall]) -> None:
        rows = [
            (model, key, point.astype("<f8").tobytes(), call.value.astype("<f8").tobytes(), call.cost, call.error)
            for key, point, call in zip(keys, x, calls)
        ]
        with self._writing():
            self._db.executemany("INSERT OR REPLACE INTO calls VALUES (?, ?, ?, ?, ?, ?)", rows)

    def forget_failed_calls(self) -> None:
        with self._writing():
            self._db.execute("DELETE FROM calls WHERE error IS NOT NULL")

    def export(self, destination: FilePath) -> int:
        with self._translated():
            labels = self._db.execute("SELECT value FROM about WHERE key = 'labels'").fetchone()
            calls = self._db.execute("SELECT x, value, error FROM calls WHERE model = 'value' ORDER BY rowid")
            rows = [[*np.frombuffer(x + value, "<f8").tolist(), error or ""] for x, value, error in calls]
        write_table(destination, [*(json.loads(labels[0]) if labels else ()), "g", "error"], rows)
        return len(rows)

    def _prepare(self) -> None:
        with self._writing():
            if not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
                for statement in _SCHEMA:
                    self._db.execute(statement)
        if self._pragma("application_id") != _APPLICATION_ID:
            raise InputError(f"{self.path} is a database, but not a tailprob store. Name another file.")
        if (version := self._pragma("user_version")) != FORMAT_VERSION:
            raise InputError(f"{self.path} is a store of format {version}, from a newer tailprob. Upgrade tailprob.")
        if self._pragma("quick_check") != "ok":
            raise sqlite3.DatabaseError("its pages do not fit together")
        for _ in range(100):  # SQLite does not wait for a lock when it changes the journal mode
            with contextlib.suppress(sqlite3.OperationalError):
                self._pragma("journal_mode = WAL")
                break
            time.sleep(0.02)
        self._db.execute("PRAGMA synchronous = NORMAL")

    def _pragma(self, text: str) -> object:
        return self._db.execute(f"PRAGMA {text}").fetchone()[0]

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        with self._translated(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
                raise InputError(
                    f"The store {self.path} cannot be opened. Is its folder there, and writable?"
                ) from None
            raise TailprobError(
                f"The store {self.path} cannot be written: {error}. Its calls so far are whole; "
                "free some disk space and run again."
            ) from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path} is damaged or is not a tailprob store ({error}). It was left as it is; "
                "restore a copy, or name a new store."
            ) from None


def export_calls(store: FilePath, destination: FilePath) -> int:
    """Write a store's limit-state calls as CSV, and return how many there are."""
    if not Path(store).is_file():
        raise InputError(f"{store}: no such store.")
    if Path(store).resolve() == Path(destination).resolve():
        raise InputError("The CSV would overwrite the store. Give it another name.")
    with contextlib.closing(Store(store)) as opened:
        return opened.export(destination)
