"""The tables of a call store, and the migration of earlier formats."""

import hashlib
import json
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tailprob.errors import InputError

FORMAT_VERSION = 5
# Such a store's runs made no calls to check the model, and must replay as they were. Opening it makes a like check.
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
    return hashlib.blake2b(data, digest_size=16).digest()


def checked_version(db: sqlite3.Connection, path: Path) -> int:
    """Raises SQLite's own error if the file is damaged."""
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{path} is a database, but not a tailprob store. Name another file.")
    if (version := int(db.execute("PRAGMA user_version").fetchone()[0])) not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} is a store of format {version}, from a newer tailprob. Upgrade tailprob.")
    # SQLite fills a torn last page with zeros, and may not notice.
    is_torn = path.stat().st_size % db.execute("PRAGMA page_size").fetchone()[0] > 0
    if is_torn or db.execute("PRAGMA quick_check").fetchone()[0] != "ok":
        raise sqlite3.DatabaseError("its pages do not fit together")
    return version


def create(db: sqlite3.Connection) -> None:
    db.execute("CREATE TABLE about (key TEXT PRIMARY KEY, value TEXT NOT NULL)")
    db.execute(_CALLS)
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    migrate_from_2(db)
    migrate_from_3(db)
    migrate_from_4(db)


def migrate_from_4(db: sqlite3.Connection) -> None:
    """Format 4 kept the rounds of plain estimates only, whose points all belong to one integral."""
    db.execute("ALTER TABLE points ADD COLUMN integral INTEGER NOT NULL DEFAULT 0")
    db.execute("PRAGMA user_version = 5")


def migrate_from_3(db: sqlite3.Connection) -> None:
    for statement in _EXCHANGE:
        db.execute(statement)
    db.execute("PRAGMA user_version = 4")


def migrate_from_2(db: sqlite3.Connection) -> None:
    """Format 2 knew no roles, so its calls are learnt from and never count as probes."""
    for statement in _ROUNDS:
        db.execute(statement)
    db.execute("PRAGMA user_version = 3")


def migrate_from_1(db: sqlite3.Connection) -> None:
    """Format 1 found a call by its u, and knew a model by one fingerprint, which the next run must still match."""
    db.create_function("key_of", 1, key_of)
    db.execute("ALTER TABLE calls RENAME TO old_calls")
    db.execute(_CALLS)
    db.execute(
        "INSERT INTO calls (model, key, draw, cost, error, x, value) SELECT model, key_of(x), key, cost, error, x,"
        " CASE WHEN error IS NULL THEN value ELSE x'' END FROM old_calls ORDER BY rowid"
    )
    db.execute("DROP TABLE old_calls")
    about = {key: json.loads(text) for key, text in db.execute("SELECT * FROM about")}
    paid = {name for (name,) in db.execute("SELECT DISTINCT model FROM calls WHERE error IS NULL")}
    db.execute("DELETE FROM about")
    rows = [(key, json.dumps(value)) for key, value in about_from_1(about, paid).items()]
    db.executemany("INSERT INTO about VALUES (?, ?)", rows)
    db.execute("PRAGMA user_version = 2")


def about_from_1(about: Mapping[str, Any], paid: set[str]) -> dict[str, Any]:
    """`paid` are the models of which a call has worked."""
    kept = {key: about[key] for key in ("seed", "labels") if key in about}
    if not paid:
        return kept
    names = sorted(paid | ({"value", "gradient"} & about.keys()))
    return kept | {f"model {name}": {"fingerprint": about.get(name)} for name in names} | {PREDATES_CHECKS: True}
