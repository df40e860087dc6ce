import csv
import math
import shutil
from pathlib import Path

import pytest

import tailprob as tp

SEEN = []


def margin(u):
    SEEN.append(len(u))
    return 1.5 - u[:, 0]


def test_version_1_opens_whole_and_replays_after_two_checks(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-1.sqlite"), tmp_path)
    result = tp.estimate(tp.Problem(margin, 2), "monte-carlo", max_calls=50, store=store)
    assert (result.seed, result.calls, SEEN) == (11, 50, [1, 1])
    assert tp.estimate(tp.Problem(margin, 2), "monte-carlo", max_calls=50, store=store) == result
    assert tp.export_calls(store, tmp_path / "calls.csv") == 50
    with (tmp_path / "calls.csv").open() as file:
        assert all(float(row["g"]) == 1.5 - float(row["x[0]"]) for row in csv.DictReader(file))


def test_an_excursions_store_is_still_its_own_and_no_other(tmp_path):
    store = shutil.copy(Path(__file__).with_name("excursion-store-1.sqlite"), tmp_path)
    study = tp.load_study(Path(__file__).with_name("excursion-1.toml"))
    assert tp.export_calls(store, tmp_path / "calls.csv") == 20
    assert tp.estimate(study.problem, "monte-carlo", max_calls=20, store=store).seed == 11
    assert tp.export_calls(store, tmp_path / "calls.csv") == 20
    for old, new in [("1.5", "1.6"), ("= 10", "= 11"), ("2 * zeta", "zeta"), ('observe = "x"', 'observe = "v"')]:
        (tmp_path / "changed.toml").write_text(study.text.replace(old, new))
        with pytest.raises(tp.InputError, match="holds the calls of"):
            tp.estimate(tp.load_study(tmp_path / "changed.toml").problem, "monte-carlo", max_calls=20, store=store)


def test_version_1_is_refused_to_another_model_before_and_after_its_first_run(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-1.sqlite"), tmp_path)
    for _ in range(2):
        with pytest.raises(tp.InputError, match="another model"):
            tp.estimate(tp.Problem(lambda u: 1.5 - u[:, 1], 2), "monte-carlo", max_calls=50, store=store)
        assert tp.estimate(tp.Problem(margin, 2), "monte-carlo", max_calls=50, store=store).check_calls == 2


def test_version_2_opens_whole_and_replays(tmp_path):
    store = shutil.copy(Path(__file__).with_name("store-2.sqlite"), tmp_path)
    problem = tp.load_study(Path(__file__).with_name("study-2.toml")).problem
    result = tp.estimate(problem, "monte-carlo", max_calls=30, store=store)
    assert (result.seed, result.calls, result.check_calls) == (12, 30, 2)
    assert tp.export_calls(store, tmp_path / "calls.csv") == 30
    with (tmp_path / "calls.csv").open() as file:
        for row in csv.DictReader(file):
            assert float(row["forces[1]"]) == pytest.approx(float(row["loads[1]"]) / math.cos(math.radians(30)))
