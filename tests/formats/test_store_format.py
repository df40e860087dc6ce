import csv
import shutil
from pathlib import Path

import pytest

import tailprob as tp

SEEN = []


def margin(u):
    SEEN.append(len(u))
    return 1.5 - u[:, 0]


def test_version_1_opens_whole_and_replays_without_a_call(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-1.sqlite"), tmp_path)
    result = tp.estimate(tp.Problem(margin, 2), "monte-carlo", max_calls=50, store=store)
    assert (result.seed, result.calls, SEEN) == (11, 50, [])
    assert tp.export_calls(store, tmp_path / "calls.csv") == 50
    with (tmp_path / "calls.csv").open() as file:
        assert all(float(row["g"]) == 1.5 - float(row["x[0]"]) for row in csv.DictReader(file))


def test_an_excursions_store_is_still_its_own_and_no_other(tmp_path):
    store = shutil.copy(Path(__file__).with_name("excursion-store-1.sqlite"), tmp_path)
    study = tp.load_study(Path(__file__).with_name("excursion-1.toml"))
    assert tp.export_calls(store, tmp_path / "calls.csv") == 20
    assert tp.estimate(study.problem, "monte-carlo", max_calls=20, store=store).seed == 11
    assert tp.export_calls(store, tmp_path / "calls.csv") == 20
    for old, new in [
        ("1.5", "1.6"),
        ("= 10", "= 11"),
        ("2 * zeta", "zeta"),
        ('observe = "x"', 'observe = "v"'),
        ("0.1", "0.2"),
    ]:
        (tmp_path / "changed.toml").write_text(study.text.replace(old, new))
        with pytest.raises(tp.InputError, match="holds the calls of"):
            tp.estimate(tp.load_study(tmp_path / "changed.toml").problem, "monte-carlo", max_calls=20, store=store)
