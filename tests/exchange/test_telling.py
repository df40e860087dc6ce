import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tailprob as tp
from tailprob.exchange.rounding import is_rounding_of


@pytest.fixture
def frame(member):
    return pd.DataFrame(member.results(member.ask()))


def stored(member):
    tp.export_calls(member.store, path := member.store.with_suffix(".csv"))
    return pd.read_csv(path).sort_values("R").drop(columns="error").to_numpy()


SAVES = {
    "six digits": lambda frame, path: frame.to_csv(path, index=False, float_format="%.6g"),
    "three decimals": lambda frame, path: frame.to_csv(path, float_format="%.3f"),
    "german": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16", index=False),
    "units and case": lambda frame, path: frame.rename(columns=lambda name: f"{name.upper()} [kN]").to_csv(path),
    "a title": lambda frame, path: path.write_text("Results of round 1\n\n" + frame.to_csv(index=False)),
    "no inputs": lambda frame, path: frame[["demand", "id", "capacity"]].to_csv(path, index=False),
    "grouped ids": lambda frame, path: frame.assign(id=frame.id.map("{:,}".format)).to_csv(path, index=False),
    "workbook": lambda frame, path: frame.to_excel(path, engine="openpyxl"),
}


@pytest.mark.parametrize("name", SAVES)
def test_a_table_as_people_save_it_is_stored_once(member, frame, tmp_path, name):
    SAVES[name](
        frame.sample(frac=1, random_state=0), path := tmp_path / f"done.{'xlsx' if name == 'workbook' else 'csv'}"
    )
    assert (member.tell(path).results, member.tell(frame).repeated) == (len(frame), len(frame))
    np.testing.assert_allclose(stored(member), frame.sort_values("R").to_numpy()[:, 1:], atol=6e-4)


def test_empty_cells_stay_open_and_words_mark_failures(member, frame, tmp_path):
    frame = frame.astype({"capacity": object, "demand": object})
    for row, word in enumerate(["", "#N/A", "running", "failed", "NaN"]):
        frame.loc[row, ["capacity", "demand"]] = word
    frame.loc[5, ["capacity", "demand"]] = "FAILED", ""
    frame.assign(status=["ok"] * (len(frame) - 1) + ["running"]).to_csv(tmp_path / "done.csv")
    told = member.tell(tmp_path / "done.csv")
    assert (told.failed, told.open, told.results) == (3, 4, len(frame) - 7)


def test_nan_is_an_empty_cell_in_a_dataframe_and_a_failed_call_in_a_dict(member, frame):
    frame.loc[:2, ["capacity", "demand"]] = np.nan
    assert (member.tell(frame.set_index("id")).open, member.tell(frame.to_dict("list")).failed) == (3, 3)


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("id", lambda old: 12, "never handed out the id 12"),
        ("id", lambda old: "run-7", "never handed out the id run-7"),
        ("S", lambda old: old * 1.001, "S is .* but call .* was handed out with"),
        ("R", round, "rounding is coarse"),
        ("k", lambda old: 1.1, "k is 1.1"),
        ("demand", lambda old: "", "demand is missing"),
        ("demand", lambda old: "#DIV/0!", "needs a number"),
        ("capacity", lambda old: old * 1.001, "already has capacity"),
        ("capacity", lambda old: "failed", "already has capacity"),
    ],
)
def test_a_bad_row_is_refused_by_its_line_and_nothing_is_stored(member, frame, tmp_path, column, change, message):
    row = int((frame.R - frame.R.round()).abs().argmax())
    member.tell(frame.iloc[[row]])
    before, frame = member.store.read_bytes(), frame.astype(object)
    frame.loc[row, column] = change(frame.loc[row, column])
    frame.to_csv(tmp_path / "done.csv", index=False)
    with pytest.raises(tp.InputError, match=f"line {row + 2}: .*{message}"):
        member.tell(tmp_path / "done.csv")
    assert member.store.read_bytes() == before


def test_a_wrong_result_can_be_replaced_but_not_by_two(member, frame):
    member.tell(frame.assign(demand=0.0))
    with pytest.raises(tp.InputError, match="already has"):
        member.tell(pd.concat([frame, frame.assign(demand=1.0)]), replace=True)
    assert member.tell(frame, replace=True).results == len(frame)
    np.testing.assert_allclose(stored(member)[:, -1], frame.sort_values("R").S)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.drop(columns="demand"), "no column for the output demand"),
        (lambda frame: frame.assign(capacity=np.nan, demand=np.nan), "No row .* has a result"),
        (lambda frame: frame.rename(columns={"demand": "Demand"}).assign(DEMAND=1), "unclear which column is demand"),
        (lambda frame: frame.assign(error=0.003), "unclear whether error"),
        (lambda frame: frame[["capacity", "demand"]], "needs its inputs"),
        (lambda frame: {"id": frame.id, "capacity": [1.0], "demand": [1.0]}, "differ in length"),
        (lambda frame: frame.to_numpy(), "a dict of columns"),
    ],
)
def test_a_table_that_cannot_be_read_says_why(member, frame, change, message):
    with pytest.raises(tp.InputError, match=message):
        member.tell(change(frame))


def test_another_stores_results_are_foreign(member, frame, tmp_path):
    tp.ask(member.problem, store=tmp_path / "other.db", seed=2)
    for name, message in ("other.db", "never handed out"), ("none.db", "no such store"):
        with pytest.raises(tp.InputError, match=message):
            tp.tell(member.problem, frame[["id", "capacity", "demand"]], store=tmp_path / name)
    assert not (tmp_path / "none.db").exists()


def test_rows_that_lost_their_ids_close_no_call(member, frame):
    told = member.tell(frame.drop(columns="id"))
    assert (told.own, told.open) == (len(frame), len(frame)) and "no ids" in str(told)


def test_a_name_that_a_spreadsheet_would_run_stays_text_and_reads_back(tmp_path):
    problem, store = tp.Problem(tp.Offline(["=cmd()"]), 1), tmp_path / "calls.db"
    (batch := tp.ask(problem, store=store)).to_csv(path := tmp_path / "batch.csv")
    assert path.read_text().startswith("id,x[0],'=cmd()")
    path.write_text(path.read_text().replace(",\n", ",1.5\n"))
    with pytest.raises(tp.InputError, match="not told yet"):
        batch.to_csv(path)
    assert tp.tell(problem, path, store=store).results == len(batch)


@given(st.floats(1e-12, 1e12), st.integers(1, 15))
def test_any_number_of_digits_is_a_rounding_and_a_unit_more_is_none(value, digits):
    shown = float(f"{value:.{digits - 1}e}")
    assert is_rounding_of(np.array([shown]), np.array([value])).all()
    assert not is_rounding_of(np.array([value * 2.1]), np.array([value])).any()


def test_the_command_line_goes_round_to_a_report(member, cli, write, tmp_path):
    write("study.toml", member.study)
    assert "offline" in cli("check", "study.toml").stdout and "--out" in cli("run", "study.toml", code=4).stderr
    path, flags = tmp_path / "batch.csv", ["study.toml", "--out", "batch.csv", "--batch-size", 64]
    while (answer := json.loads(cli("ask", *flags, "--json").stdout))["open"]:
        table = pd.read_csv(path)
        assert list(table) == ["id", "R", "S", "k", "capacity", "demand"] and table.id.tolist() == answer["ids"]
        table.assign(capacity=table.R, demand=table.S).to_csv(path, float_format="%.6g", index=False)
        assert json.loads(cli("tell", "study.toml", path, "--json").stdout)["results"] == len(table)
        path.unlink()
    assert abs(answer["result"]["probability"] - member.truth) < 4 * answer["result"]["std_error"]
    assert "converged" in cli("ask", *flags, "--report", "report.html").stdout and not path.exists()
    assert "run elsewhere" in (tmp_path / "report.html").read_text()
    assert "to come" in cli("sweep", *flags, "--vary", "k=1.1,1.2,1.3").stdout and path.exists()
    assert "overwrite" in cli("ask", "study.toml", "--out", "calls.db", code=2).stderr


TELL = """
import sys, time, tailprob as tp
from tailprob.exchange import telling
def dawdle(*arguments):
    print(flush=True), time.sleep(float(sys.argv[2]))
    return []
telling.open_calls = dawdle
tp.tell(tp.load_study("study.toml").problem, sys.argv[1], store="calls.db")
"""


def slow_tell(tmp_path, frame, name, seconds):
    """It prints a line once its rows are written, and then waits before it commits them."""
    frame.to_csv(tmp_path / name)
    return subprocess.Popen([sys.executable, "-c", TELL, name, str(seconds)], cwd=tmp_path, stdout=subprocess.PIPE)


def test_a_kill_during_tell_loses_nothing_that_was_stored(member, write, tmp_path):
    write("study.toml", member.study)
    frame = pd.DataFrame(member.results(member.ask(batch_size=12_000)))
    member.tell(frame[:10])
    with slow_tell(tmp_path, frame, "all.csv", 60) as telling:
        assert telling.stdout.readline() and (tmp_path / "calls.db-journal").exists()
        telling.kill()
    time.sleep(0.1)
    assert len(stored(member)) == 10 and len(member.ask()) == len(frame) - 10
    assert member.tell(frame).results == len(frame) - 10


def test_two_tells_at_once_both_land(member, frame, write, tmp_path):
    write("study.toml", member.study)
    with slow_tell(tmp_path, frame[:15], "a.csv", 1) as one, slow_tell(tmp_path, frame[10:], "b.csv", 1) as other:
        assert one.wait() == other.wait() == 0
    assert len(stored(member)) == len(frame) and member.ask().round == 2


def test_a_mended_store_keeps_its_ids_and_the_users_runs(member, frame, tmp_path):
    member.tell(frame[:5]), member.tell({"R": [9.0], "S": [4.0], "capacity": [9.0], "demand": [4.0]})
    whole = member.store.read_bytes()
    for name, data in {"whole": whole, "damaged": whole[:28] + b"\xff" * 12 + whole[40:]}.items():
        (tmp_path / "old.db").write_bytes(data)
        member.store = tmp_path / f"{name}.db"
        with pytest.warns(UserWarning) if name == "damaged" else np.errstate():
            tp.mend_store(tmp_path / "old.db", member.store)
        assert member.tell(frame).results == len(frame) - 5
        assert member.tell({"R": [9.0], "S": [4.0], "capacity": [9.0], "demand": [4.0]}).repeated == 1
