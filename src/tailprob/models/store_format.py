"""The tables of a call store, and the migration of earlier formats."""

import hashlib
import json
import sqlite3

FORMAT_VERSION = 3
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
PROBE = 3  # the role of a call that searched for failure regions


def key_of(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()


def create(db: sqlite3.Connection) -> None:
    db.execute("CREATE TABLE about (key TEXT PRIMARY KEY, value TEXT NOT NULL)")
    db.execute(_CALLS)
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    migrate_from_2(db)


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
    db.execute("DELETE FROM about WHERE key NOT IN ('seed', 'labels')")
    paid = {name for (name,) in db.execute("SELECT DISTINCT model FROM calls WHERE error IS NULL")}
    for name in paid and paid | ({"value", "gradient"} & about.keys()):
        db.execute("INSERT INTO about VALUES (?, ?)", (f"model {name}", json.dumps({"fingerprint": about.get(name)})))
    if paid:
        db.execute("INSERT INTO about VALUES (?, 'true')", (PREDATES_CHECKS,))
    db.execute("PRAGMA user_version = 2")
