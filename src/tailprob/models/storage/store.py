"""The call store: an SQLite file with every model call, written as each one finishes.

A call has a point `u` in standard normal space, and a row `x` with what the model sees of it in the user's units.
Its `key` is the hash of x, and its `draw` is the hash of u. `model` is the name under which one model's calls are
kept, such as "value" or "gradient". The tables are defined in `store_format`.

A call has worked if it gave any values. A coarse model is a cheap approximation of the real, fine one. A `layout`
gives the names and lengths of a model's outputs. A run is one estimation, and a round is a group of points that it
asks for at once. A question is what the user asks of the model, such as a probability or a quantile.

In the queries, `+model` keeps SQLite from using the index on that column where another order is faster.
"""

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
# The check of a model looks at this many of the latest calls at most, which bounds the time to open a store.
_MOST_TELLING = 1000
# A run learns from this many of the latest calls of other runs at most, which bounds its time and memory.
_MOST_EARLIER = 20_000
# SQLite limits the parameters of one statement, so a long list is looked up in parts of this size.
_MOST_PARAMETERS = 500


class StoredCall(NamedTuple):
    """The result of one call.

    Attributes
    ----------
    value
        The outputs as a vector, which is empty if the call gave nothing.
    cost
        The number of calls that it took: 2 if it was tried again alone after its batch crashed, and otherwise 1.
    error
        Why the call gave nothing, or NaN in some outputs. It is None if the call gave all its numbers.
    """

    value: Array
    cost: int
    error: str | None


class FailedStoredCall(NamedTuple):
    """A stored call that has an error.

    Attributes
    ----------
    id
        Its id in the table of calls.
    x
        The row at which it was made.
    call
        Its result.
    """

    id: int
    x: Array
    call: StoredCall


class Round(NamedTuple):
    """The n points that a run of the automatic method asked for at once.

    Attributes
    ----------
    options
        A text that identifies the settings of the run.
    machine
        A text that identifies the machine that chose the points.
    u
        The points in standard normal space, with shape (n, dim).
    log_weights
        The logarithm of each sample's importance weight.
    labels
        Five whole numbers for each point: its role, its walk in the search for failure regions, that walk's move,
        whether its gradient is wanted, and its integral.
    """

    options: str
    machine: str
    u: Array
    log_weights: Array
    labels: Indices


def rows_as_bytes(rows: Iterable[Array]) -> Iterator[bytes]:
    """Yield each row as little-endian doubles, which is how a store keeps numbers."""
    return (row.astype("<f8", copy=False).tobytes() for row in rows)


def entry_of(identity: Mapping[str, str], layout: Layout) -> dict[str, Any]:
    """Return the JSON entry that a store keeps on one of its models: its digests and its outputs.

    `identity` has the digest of each part of the model, such as its code, by the part's name.
    """
    return {"identity": identity, "outputs": dict(zip(layout.names, layout.lengths)), "named": layout.is_named}


def layout_in(entry: Mapping[str, Any]) -> Layout | None:
    """Return the layout of the outputs in a store's entry on a model, or None if the entry has none."""
    outputs = entry.get("outputs")
    return None if outputs is None else Layout(tuple(outputs), tuple(outputs.values()), entry["named"])


def numbers_in(data: bytes) -> Array:
    """Return the read-only vector that the little-endian doubles in `data` hold."""
    return np.frombuffer(data, "<f8")


class Store:
    """An open store at `path`. A new file is created, and one of an earlier format is migrated.

    A store that is `seldom_written` keeps no write-ahead log, since two machines cannot share one.
    """

    def __init__(self, path: FilePath, *, seldom_written: bool = False) -> None:
        self.path = Path(path)
        self._is_seldom_written = seldom_written
        with self._translating_errors():
            self._db = sqlite3.connect(self.path, timeout=_LOCK_WAIT, isolation_level=None)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        """Close the file. The last process to do so ends the write-ahead log, so that the file can be shared."""
        with contextlib.suppress(sqlite3.DatabaseError):
            self._db.execute("PRAGMA busy_timeout = 0")
            self._pragma("journal_mode = DELETE")
        self._db.close()

    def about(self, key: str) -> Any:
        """Return the value that `describe` has stored under this key, or None."""
        with self._translating_errors():
            row = self._db.execute("SELECT value FROM about WHERE key = ?", (key,)).fetchone()
        return row and json.loads(row[0])

    def describe(self, key: str, value: Any) -> None:
        """Store a value as JSON under this key, in place of any earlier one."""
        with self.writing():
            self._db.execute("INSERT OR REPLACE INTO about VALUES (?, ?)", (key, json.dumps(value)))

    def rows(self, query: str, *parameters: object) -> list[Any]:
        """Run an SQL query, and return all its rows."""
        with self._translating_errors():
            return self._db.execute(query, parameters).fetchall()

    def change(self, statement: str, rows: Iterable[tuple[object, ...]]) -> None:
        """Run an SQL statement once for each row of parameters, in one transaction."""
        with self.writing():
            self._db.executemany(statement, rows)

    def header(self, names: Sequence[str]) -> int:
        """Return the id that stands for this list of column names, which is added if it is new."""
        text = json.dumps(list(names))
        self.change("INSERT OR IGNORE INTO headers VALUES (NULL, ?)", [(text,)])
        return int(self.rows("SELECT id FROM headers WHERE names = ?", text)[0][0])

    def headers(self) -> dict[int, tuple[str, ...]]:
        """Return every stored list of column names, by its id."""
        return {header: tuple(json.loads(names)) for header, names in self.rows("SELECT id, names FROM headers")}

    def start(self, labels: Sequence[str]) -> None:
        """Store the `labels` of the columns of x, and delete all calls of the fine models.

        The caller must have checked that none of those calls has worked, so that only failed ones are lost.
        """
        with self.writing():
            self._db.execute(f"DELETE FROM calls WHERE {_IS_FINE}")
            self.describe("labels", labels)

    def has_calls(self, model: str | None = None) -> bool:
        """Return whether any call of this model has worked. By default, any model counts that is not a coarse one."""
        query = f"SELECT 1 FROM calls WHERE coalesce(model = ?, {_IS_FINE}) AND {_HAS_WORKED} LIMIT 1"
        with self._translating_errors():
            return self._db.execute(query, (model,)).fetchone() is not None

    def setting(self, name: str, requested: int | None, default: int) -> int:
        """Store and return a setting such as the seed: the `requested` value, else the stored one, else `default`."""
        on_conflict = "IGNORE" if requested is None else "REPLACE"
        value = default if requested is None else requested
        with self.writing():
            self._db.execute(f"INSERT OR {on_conflict} INTO about VALUES (?, ?)", (name, str(value)))
            return int(self.about(name))

    def find(self, model: str, keys: Sequence[bytes]) -> dict[bytes, dict[bytes, StoredCall]]:
        """Return the stored calls that have these `keys`, by key and then by draw, oldest first."""
        calls: dict[bytes, dict[bytes, StoredCall]] = {}
        query = "SELECT id, key, draw, value, cost, error FROM calls WHERE model = ? AND key IN "
        for _, key, draw, value, cost, error in sorted(self._rows_among(query, model, keys)):
            calls.setdefault(key, {})[draw] = StoredCall(numbers_in(value), cost, error)
        return calls

    def find_by_draw(self, model: str, draws: Sequence[bytes]) -> dict[bytes, list[tuple[Array, StoredCall]]]:
        """Return the stored calls that have these `draws`, by draw, each as (x, call)."""
        calls: dict[bytes, list[tuple[Array, StoredCall]]] = {}
        query = "SELECT draw, x, value, cost, error FROM calls WHERE +model = ? AND draw IN "
        for draw, x, value, cost, error in self._rows_among(query, model, draws):
            calls.setdefault(draw, []).append((numbers_in(x), StoredCall(numbers_in(value), cost, error)))
        return calls

    def _rows_among(self, query: str, model: str, wanted: Sequence[bytes]) -> list[Any]:
        """Return the rows of a `query` that ends in IN, for the list `wanted`. Its one other parameter is the model."""
        rows: list[Any] = []
        with self._translating_errors():
            for start in range(0, len(wanted), _MOST_PARAMETERS):
                group = wanted[start : start + _MOST_PARAMETERS]
                question_marks = ",".join("?" for _ in group)
                rows += self._db.execute(f"{query}({question_marks})", (model, *group))
        return rows

    def plan(self, run: str, number: int, planned: Round) -> None:
        """Store `planned` as round `number` of the run with the key `run`, in place of that and all later rounds."""
        with self.writing():
            later = "FROM rounds WHERE run = ? AND number >= ?"
            self._db.execute(f"DELETE FROM points WHERE round IN (SELECT id {later})", (run, number))
            self._db.execute(f"DELETE {later}", (run, number))
            round_row = run, number, planned.options, planned.machine
            round_id = self._db.execute("INSERT INTO rounds VALUES (NULL, ?, ?, ?, ?)", round_row).lastrowid
            points = zip(rows_as_bytes(planned.u), planned.labels.tolist(), planned.log_weights.tolist())
            rows = ((round_id, key_of(u), u, log_weight, *labels) for u, labels, log_weight in points)
            columns = "round, draw, u, log_weight, role, walk, move, is_sloped, integral"
            self._db.executemany(f"INSERT INTO points ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def round(self, run: str, number: int) -> Round | None:
        """Return round `number` of the run with this key, or None if it is not stored."""
        query = (
            "SELECT options, machine, u, log_weight, role, walk, move, is_sloped, integral FROM rounds"
            " JOIN points ON round = id WHERE run = ? AND number = ? ORDER BY points.rowid"
        )
        rows = self.rows(query, run, number)
        if not rows:
            return None
        # A row holds the options, the machine, u, the log weight, and then the five labels of `Round`.
        options, machine = rows[0][:2]
        u = floats([numbers_in(row[2]) for row in rows])
        log_weights = floats([row[3] for row in rows])
        labels = np.array([row[4:] for row in rows], np.intp)
        return Round(options, machine, u, log_weights, labels)

    def record(self, model: str, u: Iterable[Array], x: Array, calls: Sequence[StoredCall]) -> None:
        """Store the `calls` that were made at `u` and `x`, in place of any with the same u and x.

        `u` and `x` have a row for each call, and `x` holds only the columns that the store keeps.
        """
        rows = (
            (model, key_of(point), key_of(draw), call.cost, call.error, point, call.value.astype("<f8").tobytes())
            for draw, point, call in zip(rows_as_bytes(u), rows_as_bytes(x), calls)
        )
        self.insert(rows)

    def insert(self, rows: Iterable[tuple[object, ...]]) -> None:
        """Insert rows (model, key, draw, cost, error, x, value) into the table of calls, which numbers them."""
        self.change("INSERT OR REPLACE INTO calls VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", rows)

    def reach_when_first_asked(self, question: str, table: str = "calls") -> int:
        """Return the id of the last row that a table held when this question was first asked.

        `question` is the text that identifies it. If it is new, the table's present last id is stored for it.
        """
        key = f"question {question}" if table == "calls" else f"question {question} {table}"
        with self.writing():
            last_id = self.about(key)
            if last_id is None:
                last_id = self.rows(f"SELECT coalesce(max(id), 0) FROM {table}")[0][0]
                self.describe(key, last_id)
        return int(last_id)

    def calls_before(self, model: str, last: int, most_bytes: int) -> tuple[Array, Array, Mask]:
        """Return the x and the values of the calls without an error up to the id `last`, and a mask of the probes.

        A probe is a call of the search for failure regions. If the calls take more than about `most_bytes`, only the
        first and the latest ones are returned.
        """
        x, values, draws = self._first_and_latest(
            f"error IS NULL AND id <= {int(last)}", model, most_bytes, _MOST_EARLIER
        )
        with self._translating_errors():
            probes = {draw for (draw,) in self._db.execute("SELECT draw FROM points WHERE role = ?", (PROBE,))}
        return x, values, np.array([draw in probes for draw in draws], bool)

    def telling_calls(self, model: str, most_bytes: int) -> tuple[Array, Array]:
        """Return the x and the values of the first call that worked, and of about `most_bytes` of the latest ones.

        These serve to check that a model is still the one that made the stored calls.
        """
        return self._first_and_latest(_HAS_WORKED, model, most_bytes, _MOST_TELLING)[:2]

    def _first_and_latest(
        self, condition: str, model: str, most_bytes: int, most_calls: int
    ) -> tuple[Array, Array, list[bytes]]:
        """Return the x, values and draws of the first call that meets an SQL `condition`, and of the latest ones.

        The latest ones come newest first. There are at most `most_calls` of them, and they take about `most_bytes`
        at most.
        """
        query = f"SELECT x, value, draw FROM calls WHERE +model = ? AND {condition} ORDER BY id"
        rows = self.rows(f"{query} LIMIT 1", model)
        if rows:
            first_x, first_value, _ = rows[0]
            count = min(most_calls, 1 + most_bytes // (1 + len(first_x) + len(first_value)))
            latest = self.rows(f"{query} DESC LIMIT ?", model, count)
            rows += [row for row in latest if row[:2] != (first_x, first_value)]
        x = floats([numbers_in(x_bytes) for x_bytes, _, _ in rows])
        values = floats([numbers_in(value_bytes) for _, value_bytes, _ in rows])
        return x, values, [draw for _, _, draw in rows]

    def failed_calls(self, model: str) -> list[FailedStoredCall]:
        """Return the model's calls that have an error, oldest first."""
        query = "SELECT id, x, value, cost, error FROM calls WHERE +model = ? AND error IS NOT NULL ORDER BY id"
        return [
            FailedStoredCall(call_id, numbers_in(x), StoredCall(numbers_in(value), cost, error))
            for call_id, x, value, cost, error in self.rows(query, model)
        ]

    def forget(self, ids: Iterable[int]) -> None:
        """Delete the calls with these ids."""
        self.change("DELETE FROM calls WHERE id = ?", zip(ids))

    def forget_failed_calls(self) -> None:
        """Delete every call that gave nothing, so that it is made again when it is due."""
        with self.writing():
            self._db.execute(f"DELETE FROM calls WHERE NOT {_HAS_WORKED}")

    def _prepare(self) -> None:
        """Create the tables of a new file or migrate an earlier format, and switch on the write-ahead log."""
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
        """Run the SQLite PRAGMA with this `text`, such as "user_version", and return its one value."""
        return self._db.execute(f"PRAGMA {text}").fetchone()[0]

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Return a context that is one transaction. Any such context inside it joins that transaction."""
        if self._db.in_transaction:
            yield
            return
        with self._translating_errors(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextlib.contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Turn SQLite's errors within the context into messages that name the store and the remedy."""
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
