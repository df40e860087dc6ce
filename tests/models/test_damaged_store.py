"""A store gives up every call that is still whole, and reading it changes nothing."""

import contextlib
import shutil
import sqlite3
import warnings
from pathlib import Path

import numpy as np
import pytest

import tailprob as tp

FORMATS, PAGE = Path(__file__).parent.parent / "formats", 4096


def run(store, dim=3, calls=300):
    problem = tp.Problem(lambda u: 1 - u.sum(axis=1), dim)
    return tp.estimate(problem, "monte-carlo", max_calls=calls, target_cv=None, seed=1, store=store)


def exported(store):
    tp.export_calls(store, store.with_suffix(".csv"))
    return store.with_suffix(".csv").read_text().splitlines()[1:]


@pytest.mark.parametrize("dim", [3, 700])
def test_a_lost_page_of_calls_costs_only_those_and_none_gives_a_wrong_call(tmp_path, dim):
    run(whole := tmp_path / "whole.db", dim, 300 if dim == 3 else 12)
    rows, data, refused = exported(whole), whole.read_bytes(), []
    damaged = {"last page": data[:-PAGE], "last bytes": data[:-5]}
    damaged |= {start: data[:start] + bytes(PAGE) + data[start + PAGE :] for start in range(0, len(data), PAGE)}
    for lost, version in damaged.items():
        (tmp_path / "cut.db").write_bytes(version)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                saved = exported(tmp_path / "cut.db")
            except tp.InputError:
                refused.append(lost)
                continue
        assert saved == rows or "is damaged" in str(caught[0].message)
        assert set(saved) <= set(rows) and len(rows) - len(saved) <= max(PAGE // (8 * dim + 50), 4)
        assert (tmp_path / "cut.db").read_bytes() == version
    # SQLite reaches the calls through the file's first page and their table's root.
    assert refused[0] == 0 and len(refused) == 2 and isinstance(refused[1], int)


def test_a_run_goes_on_from_a_mended_store(cli, tmp_path):
    expected = run(store := tmp_path / "calls.db")
    store.write_bytes(store.read_bytes()[: -3 * PAGE])
    with pytest.raises(tp.InputError, match="tailprob mend"):
        run(store)
    assert "are lost" in cli("export", store, "calls.csv").stdout and "are lost" in cli("mend", store, "new.db").stdout
    assert 200 < len(exported(tmp_path / "new.db")) < 300
    assert run(tmp_path / "new.db").probability == expected.probability and len(exported(tmp_path / "new.db")) == 300


def test_calls_in_the_log_of_a_killed_run_are_saved_too(tmp_path):
    run(store := tmp_path / "calls.db", calls=100)
    with contextlib.closing(sqlite3.connect(store)) as reader:
        reader.execute("PRAGMA journal_mode = WAL")
        reader.execute("SELECT count(*) FROM calls").fetchall()  # so that the log outlives the next run
        run(store)
        for suffix in ("", "-wal"):
            shutil.copy(f"{store}{suffix}", f"{tmp_path / 'killed.db'}{suffix}")
    before = (killed := tmp_path / "killed.db").read_bytes()
    assert exported(killed) == exported(store) and killed.read_bytes() == before
    (tmp_path / "link.db").symlink_to(killed)
    assert exported(tmp_path / "link.db") == exported(store)


def test_a_store_at_rest_has_no_write_ahead_log(tmp_path):
    run(tmp_path / "calls.db")
    tp.mend_store(tmp_path / "calls.db", tmp_path / "mended.db")
    for name in ("calls.db", "mended.db"):
        with contextlib.closing(sqlite3.connect(tmp_path / name)) as db:
            assert db.execute("PRAGMA journal_mode").fetchone() == ("delete",)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_reading_changes_no_store(tmp_path, version):
    before = Path(shutil.copy(FORMATS / f"store-{version}.sqlite", store := tmp_path / "calls.db")).read_bytes()
    rows = exported(store)
    assert (
        rows
        and store.read_bytes() == before
        and {path.name for path in tmp_path.iterdir()} == {"calls.db", "calls.csv"}
    )
    tp.mend_store(store, tmp_path / "new.db")
    assert exported(tmp_path / "new.db") == rows


def test_a_file_that_is_no_store_is_refused(tmp_path):
    (tmp_path / "noise.db").write_bytes(np.random.default_rng(0).bytes(50 * PAGE))
    with pytest.raises(tp.InputError, match="no call can be read"):
        exported(tmp_path / "noise.db")
