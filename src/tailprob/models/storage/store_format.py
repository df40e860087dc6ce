"""The tables of a call store, and the migration of earlier formats.

A call has a point u in standard normal space, and a row x with what the model sees of it. In the table of calls,
`key` is the hash of x and `draw` is the hash of u. The table `about` holds JSON by key, such as the seed, the labels
of x, and an entry on each model. Each migration runs inside its caller's transaction.

A store is the SQLite file that keeps a model's calls, and `db` is the open connection to it. Its format is the
version of its tables. A round is a group of points that the automatic method asks for at once. A point's role says
what it is for, such as being a probe in the search for failure regions, and its integral is the number of the
estimate that it serves.
"""

import hashlib
import json
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tailprob.errors import InputError

FORMAT_VERSION = 5
# This key of `about` marks a store that began in format 1. Its runs made no calls to check the model, and must
# replay as they were. Opening the store makes a similar check.
PREDATES_CHECKS = "predates checks"
APPLICATION_ID = 0x7461696C  # "tail"
_CALLS = (
    "CREATE TABLE calls (id INTEGER PRIMARY KEY AUTOINCREMENT, model TEXT NOT NULL, key BLOB NOT NULL,"
    " draw BLOB NOT NULL, cost INTEGER NOT NULL, error TEXT, x BLOB NOT NULL, value BLOB NOT NULL,"
    " UNIQUE (model, key, draw))"
)
# The automatic method's rounds. A row of `points` is the call with the same `draw`, and gives its role and weight.
_ROUNDS = (
    "CREATE TABLE rounds (id INTEGER PRIMARY KEY AUTOINCREMENT, run TEXT NOT NULL, number INTEGER NOT NULL,"
    " options TEXT NOT NULL, machine TEXT NOT NULL, UNIQUE (run, number))",
    "CREATE TABLE points (round INTEGER NOT NULL, draw BLOB NOT NULL, role INTEGER NOT NULL, walk INTEGER NOT NULL,"
    " move INTEGER NOT NULL, is_sloped INTEGER NOT NULL, log_weight REAL, u BLOB NOT NULL)",
    "CREATE INDEX points_by_round ON points (round)",
    "CREATE INDEX calls_by_draw ON calls (draw)",
)
# A row of `headers` names the numbers in `asked.x` or in `own_runs.numbers`. An asked call's result is among the calls.
# `decisions` are the choices of an outer search, such as the next design to try.
_EXCHANGE = (
    "CREATE TABLE headers (id INTEGER PRIMARY KEY, names TEXT NOT NULL UNIQUE)",
    "CREATE TABLE asked (id INTEGER PRIMARY KEY, batch INTEGER NOT NULL, header INTEGER NOT NULL, u BLOB NOT NULL,"
    " x BLOB NOT NULL, error TEXT)",
    "CREATE TABLE own_runs (id INTEGER PRIMARY KEY, header INTEGER NOT NULL, key BLOB NOT NULL,"
    " numbers BLOB NOT NULL, UNIQUE (header, key))",
    "CREATE TABLE decisions (key BLOB PRIMARY KEY, value TEXT NOT NULL)",
)
EXCHANGE_TABLES = ("headers", "asked", "own_runs")
COARSE = "coarse"  # how the names of coarse models begin, among the calls
PROBE = 3  # the role of a call that searched for failure regions


def key_of(data: bytes) -> bytes:
    """Return the 16-byte hash by which a store looks up a row of numbers, from the row's bytes `data`."""
    return hashlib.blake2b(data, digest_size=16).digest()


def checked_version(db: sqlite3.Connection, path: Path) -> int:
    """Return the format of the store at `path`, which is open as `db`.

    This raises `InputError` if the file is no store or is too new, and SQLite's `DatabaseError` if it is damaged.
    """
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path} is a database, but not a tailprob store. Name another file.")
    version = int(db.execute("PRAGMA user_version").fetchone()[0])
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} is a store of format {version}, from a newer tailprob. Upgrade tailprob.")
    # SQLite fills a torn last page with zeros, and may not notice.
    is_torn = path.stat().st_size % db.execute("PRAGMA page_size").fetchone()[0] > 0
    if is_torn or db.execute("PRAGMA quick_check").fetchone()[0] != "ok":
        raise sqlite3.DatabaseError("its pages do not fit together")
    return version


def create(db: sqlite3.Connection) -> None:
    """Create the tables of the current format in an empty database."""
    db.execute("CREATE TABLE about (key TEXT PRIMARY KEY, value TEXT NOT NULL)")
    db.execute(_CALLS)
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    migrate_from_2(db)
    migrate_from_3(db)
    migrate_from_4(db)


def migrate_from_4(db: sqlite3.Connection) -> None:
    """Add each point's integral. Format 4 kept only the rounds of plain estimates, which have one integral."""
    db.execute("ALTER TABLE points ADD COLUMN integral INTEGER NOT NULL DEFAULT 0")
    db.execute("PRAGMA user_version = 5")


def migrate_from_3(db: sqlite3.Connection) -> None:
    """Add the tables for calls that are handed out, for the user's own runs, and for decisions."""
    for statement in _EXCHANGE:
        db.execute(statement)
    db.execute("PRAGMA user_version = 4")


def migrate_from_2(db: sqlite3.Connection) -> None:
    """Add the tables of rounds and points. The calls of format 2 have no roles, so none counts as a probe."""
    for statement in _ROUNDS:
        db.execute(statement)
    db.execute("PRAGMA user_version = 3")


def migrate_from_1(db: sqlite3.Connection) -> None:
    """Rebuild the table of calls with the hash of x, since format 1 found a call by its u alone.

    Format 1 knew a model by one fingerprint, which is kept, and which the next run must still match.
    """
    db.create_function("key_of", 1, key_of)
    db.execute("ALTER TABLE calls RENAME TO old_calls")
    db.execute(_CALLS)
    db.execute(
        "INSERT INTO calls (model, key, draw, cost, error, x, value) SELECT model, key_of(x), key, cost, error, x,"
        " CASE WHEN error IS NULL THEN value ELSE x'' END FROM old_calls ORDER BY rowid"
    )
    db.execute("DROP TABLE old_calls")
    about = {key: json.loads(text) for key, text in db.execute("SELECT * FROM about")}
    working_models = {name for (name,) in db.execute("SELECT DISTINCT model FROM calls WHERE error IS NULL")}
    db.execute("DELETE FROM about")
    rows = [(key, json.dumps(value)) for key, value in about_from_1(about, working_models).items()]
    db.executemany("INSERT INTO about VALUES (?, ?)", rows)
    db.execute("PRAGMA user_version = 2")


def about_from_1(about: Mapping[str, Any], working_models: set[str]) -> dict[str, Any]:
    """Return the table `about` of format 1 in its later form. `working_models` are those of which a call has worked."""
    kept = {key: about[key] for key in ("seed", "labels") if key in about}
    if not working_models:
        return kept
    names = sorted(working_models | ({"value", "gradient"} & about.keys()))
    return kept | {f"model {name}": {"fingerprint": about.get(name)} for name in names} | {PREDATES_CHECKS: True}
