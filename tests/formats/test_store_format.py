import csv
import shutil
from pathlib import Path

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
