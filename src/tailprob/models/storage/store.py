"""The call store: an SQLite file with every model call, written as each one finishes."""

import contextlib
import json
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError, TailprobError
from tailprob.files.text import FilePath
from tailprob.models.outputs import Layout
from tailprob.models.storage import store_format
from tailprob.models.storage.store_format import COARSE, PROBE, key_of

_HAS_WORKED = "(error IS NULL OR length(value) > 0)"
_IS_FINE = f"model NOT LIKE '{COARSE} %'"
_LOCK_WAIT = 60.0  # seconds
_MOST_TELLING, _MOST_EARLIER = 1000, 20_000


class StoredCall(NamedTuple):
    """A call that gave nothing has an error and no value. One with NaN in some outputs has both."""

    value: Array
    cost: int
    error: str | None


class Round(NamedTuple):
    """The points that a run asked for at once.

    `labels` has a row for each: its role, its walk, that walk's move, whether its gradient is wanted, and its integral.
    """

    options: str
    machine: str
    u: Array
    log_weights: Array
    labels: Indices


def rows_as_bytes(rows: Iterable[Array]) -> Iterator[bytes]:
    return (row.astype("<f8", copy=False).tobytes() for row in rows)


def entry_of(identity: Mapping[str, str], layout: Layout) -> dict[str, Any]:
    """What a store says about one of its models."""
    return {"identity": identity, "outputs": dict(zip(layout.names, layout.lengths)), "named": layout.is_named}


def layout_in(entry: Mapping[str, Any]) -> Layout | None:
    outputs = entry.get("outputs")
    return None if outputs is None else Layout(tuple(outputs), tuple(outputs.values()), entry["named"])


def numbers_in(data: bytes) -> Array:
    return np.frombuffer(data, "<f8")


class Store:
    """One that is `seldom_written` keeps no write-ahead log, which two machines cannot share."""

    def __init__(self, path: FilePath, *, seldom_written: bool = False) -> None:
        self.path, self._is_seldom_written = Path(path), seldom_written
        with self._translated():
            self._db = sqlite3.connect(self.path, timeout=_LOCK_WAIT, isolation_level=None)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        """The last one to close it ends its write-ahead log, so that the file can go to a shared file system."""
        with contextlib.suppress(sqlite3.DatabaseError):
            self._db.execute("PRAGMA busy_timeout = 0")
            self._pragma("journal_mode = DELETE")
        self._db.close()

    def about(self, key: str) -> Any:
        with self._translated():
            found = self._db.execute("SELECT value FROM about WHERE key = ?", (key,)).fetchone()
        return found and json.loads(found[0])

    def describe(self, key: str, value: Any) -> None:
        with self.writing():
            self._db.execute("INSERT OR REPLACE INTO about VALUES (?, ?)", (key, json.dumps(value)))

    def rows(self, query: str, *parameters: object) -> list[Any]:
        with self._translated():
            return self._db.execute(query, parameters).fetchall()

    def change(self, statement: str, rows: Iterable[tuple[object, ...]]) -> None:
        with self.writing():
            self._db.executemany(statement, rows)

    def header(self, names: Sequence[str]) -> int:
        """The number that stands for these columns."""
        self.change("INSERT OR IGNORE INTO headers VALUES (NULL, ?)", [(text := json.dumps(list(names)),)])
        return int(self.rows("SELECT id FROM headers WHERE names = ?", text)[0][0])

    def headers(self) -> dict[int, tuple[str, ...]]:
        return {own: tuple(json.loads(names)) for own, names in self.rows("SELECT id, names FROM headers")}

    def start(self, labels: Sequence[str]) -> None:
        """Name the columns of x, in a store where no call has worked yet."""
        with self.writing():
            self._db.execute(f"DELETE FROM calls WHERE {_IS_FINE}")
            self.describe("labels", labels)

    def has_calls(self, model: str | None = None) -> bool:
        """Whether any call has worked, of this model or of any that is not a coarse one."""
        query = f"SELECT 1 FROM calls WHERE coalesce(model = ?, {_IS_FINE}) AND {_HAS_WORKED} LIMIT 1"
        with self._translated():
            return self._db.execute(query, (model,)).fetchone() is not None

    def setting(self, name: str, given: int | None, default: int) -> int:
        """The given value, else the one that the store last ran with, else the `default`."""
        with self.writing():
            verb, value = ("IGNORE", default) if given is None else ("REPLACE", given)
            self._db.execute(f"INSERT OR {verb} INTO about VALUES (?, ?)", (name, str(value)))
            return int(self.about(name))

    def find(self, model: str, keys: Sequence[bytes]) -> dict[bytes, dict[bytes, StoredCall]]:
        """The calls at each x, by their draw, oldest first."""
        found: dict[bytes, dict[bytes, StoredCall]] = {}
        query = "SELECT id, key, draw, value, cost, error FROM calls WHERE model = ? AND key IN "
        for _, key, draw, value, cost, error in sorted(self._rows_among(query, model, keys)):
            found.setdefault(key, {})[draw] = StoredCall(numbers_in(value), cost, error)
        return found

    def find_by_draw(self, model: str, draws: Sequence[bytes]) -> dict[bytes, list[tuple[Array, StoredCall]]]:
        """The calls that were made for each u, with their x."""
        found: dict[bytes, list[tuple[Array, StoredCall]]] = {}
        query = "SELECT draw, x, value, cost, error FROM calls WHERE +model = ? AND draw IN "
        for draw, x, value, cost, error in self._rows_among(query, model, draws):
            found.setdefault(draw, []).append((numbers_in(x), StoredCall(numbers_in(value), cost, error)))
        return found

    def _rows_among(self, query: str, model: str, wanted: Sequence[bytes]) -> list[Any]:
        """The query ends in IN. It is made in parts, since SQLite limits the parameters of a statement."""
        rows: list[Any] = []
        with self._translated():
            for start in range(0, len(wanted), 500):
                part = wanted[start : start + 500]
                rows += self._db.execute(f"{query}(?{',?' * (len(part) - 1)})", (model, *part))
        return rows

    def plan(self, run: str, number: int, planned: Round) -> None:
        """Note a round of a run, in place of that one and all later ones."""
        with self.writing():
            later = "FROM rounds WHERE run = ? AND number >= ?"
            self._db.execute(f"DELETE FROM points WHERE round IN (SELECT id {later})", (run, number))
            self._db.execute(f"DELETE {later}", (run, number))
            head = run, number, planned.options, planned.machine
            number_in_store = self._db.execute("INSERT INTO rounds VALUES (NULL, ?, ?, ?, ?)", head).lastrowid
            points = zip(rows_as_bytes(planned.u), planned.labels.tolist(), planned.log_weights.tolist())
            rows = ((number_in_store, key_of(u), u, log_weight, *labels) for u, labels, log_weight in points)
            columns = "round, draw, u, log_weight, role, walk, move, is_sloped, integral"
            self._db.executemany(f"INSERT INTO points ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def round(self, run: str, number: int) -> Round | None:
        query = (
            "SELECT options, machine, u, log_weight, role, walk, move, is_sloped, integral FROM rounds"
            " JOIN points ON round = id WHERE run = ? AND number = ? ORDER BY points.rowid"
        )
        with self._translated():
            rows = self._db.execute(query, (run, number)).fetchall()
        if not rows:
            return None
        u, log_weights = floats([numbers_in(row[2]) for row in rows]), floats([row[3] for row in rows])
        return Round(rows[0][0], rows[0][1], u, log_weights, np.array([row[4:] for row in rows], np.intp))

    def record(self, model: str, u: Iterable[Array], x: Array, calls: Sequence[StoredCall]) -> None:
        rows = (
            (model, key_of(point), key_of(draw), call.cost, call.error, point, call.value.astype("<f8").tobytes())
            for draw, point, call in zip(rows_as_bytes(u), rows_as_bytes(x), calls)
        )
        self.insert(rows)

    def insert(self, rows: Iterable[tuple[object, ...]]) -> None:
        """Rows of the table of calls, but for their ids."""
        self.change("INSERT OR REPLACE INTO calls VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", rows)

    def reach_when_first_asked(self, question: str, table: str = "calls") -> int:
        """The id of the last row that the table held then."""
        key = f"question {question}" + f" {table}" * (table != "calls")
        with self.writing():
            if (reach := self.about(key)) is None:
                self.describe(key, reach := self.rows(f"SELECT coalesce(max(id), 0) FROM {table}")[0][0])
        return int(reach)

    def calls_before(self, model: str, last: int, most_bytes: int) -> tuple[Array, Array, Mask]:
        """The x and values of the calls up to this id that had no error, and which of them were probes.

        They are all such calls, or the first and the latest ones.
        """
        x, values, draws = self._first_and_latest(
            f"error IS NULL AND id <= {int(last)}", model, most_bytes, _MOST_EARLIER
        )
        with self._translated():
            probes = {draw for (draw,) in self._db.execute("SELECT draw FROM points WHERE role = ?", (PROBE,))}
        return x, values, np.array([draw in probes for draw in draws], bool)

    def telling_calls(self, model: str, most_bytes: int) -> tuple[Array, Array]:
        """The x and values of the first call that worked, and of the latest ones."""
        return self._first_and_latest(_HAS_WORKED, model, most_bytes, _MOST_TELLING)[:2]

    def _first_and_latest(
        self, condition: str, model: str, most_bytes: int, most: int
    ) -> tuple[Array, Array, list[bytes]]:
        query = f"SELECT x, value, draw FROM calls WHERE +model = ? AND {condition} ORDER BY id"
        with self._translated():
            rows = self._db.execute(f"{query} LIMIT 1", (model,)).fetchall()
            if rows:
                count = min(most, 1 + most_bytes // (1 + sum(map(len, rows[0][:2]))))
                latest = self._db.execute(f"{query} DESC LIMIT ?", (model, count))
                rows += [row for row in latest if row[:2] != rows[0][:2]]
        x, values = (floats([numbers_in(row[column]) for row in rows]) for column in (0, 1))
        return x, values, [row[2] for row in rows]

    def failed_calls(self, model: str) -> list[tuple[int, Array, StoredCall]]:
        """With the id and the x of each."""
        query = "SELECT id, x, value, cost, error FROM calls WHERE +model = ? AND error IS NOT NULL ORDER BY id"
        with self._translated():
            rows = self._db.execute(query, (model,)).fetchall()
        return [(own, numbers_in(x), StoredCall(numbers_in(value), cost, error)) for own, x, value, cost, error in rows]

    def forget(self, ids: Iterable[int]) -> None:
        self.change("DELETE FROM calls WHERE id = ?", zip(ids))

    def forget_failed_calls(self) -> None:
        """Those that gave nothing."""
        with self.writing():
            self._db.execute(f"DELETE FROM calls WHERE NOT {_HAS_WORKED}")

    def _prepare(self) -> None:
        with self.writing():
            if not self._db.execute("SELECT 1 FROM sqlite_master").fetchone():
                store_format.create(self._db)
        store_format.checked_version(self._db, self.path)
        with self.writing():
            if self._pragma("user_version") == 1:
                store_format.migrate_from_1(self._db)
            if self._pragma("user_version") == 2:
                store_format.migrate_from_2(self._db)
            if self._pragma("user_version") == 3:
                store_format.migrate_from_3(self._db)
            if self._pragma("user_version") == 4:
                store_format.migrate_from_4(self._db)
        if self._is_seldom_written:
            return
        for _ in range(100):  # SQLite does not wait for a lock when it changes the journal mode
            with contextlib.suppress(sqlite3.OperationalError):
                self._pragma("journal_mode = WAL")
                break
            time.sleep(0.02)
        self._db.execute("PRAGMA synchronous = NORMAL")

    def _pragma(self, text: str) -> object:
        return self._db.execute(f"PRAGMA {text}").fetchone()[0]

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """One transaction, which those inside it join."""
        if self._db.in_transaction:
            yield
            return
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
            if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise TailprobError(
                    f"The store {self.path} is locked by another program. Its calls are whole; "
                    "close whatever has it open, and run again."
                ) from None
            raise TailprobError(
                f"The store {self.path} cannot be written: {error}. Its calls so far are whole; "
                "free some disk space and run again."
            ) from None
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path} is damaged or is not a tailprob store ({error}). It was left as it is; "
                "`tailprob mend` copies its whole calls into a new store, and `tailprob export` into a CSV."
            ) from None
