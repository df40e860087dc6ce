"""Headers and cells that say more than their first word: each is read for what it says, or refused."""

import numpy as np
import openpyxl
import pytest

import tailprob as tp

CURVE = "\n1,0.5\n2,0.1\n3,0.02\n"


@pytest.mark.parametrize("header", ["level,PoE_50", "level,poe50", "# investigation_time=50\nlevel,PoE"])
def test_a_hazards_time_span_is_read(write, header):
    assert tp.read_hazard(write("h.csv", header + CURVE)).rates == pytest.approx(-np.log([0.5, 0.9, 0.98]) / 50)


@pytest.mark.parametrize(
    "title", ["rate (1/day)", "monthly rate", "rate [1e-3/yr]", "AEP (\u2030)", "rate per century"]
)
def test_another_span_or_a_factor_is_refused(write, title):
    with pytest.raises(tp.InputError, match="not converted"):
        tp.read_hazard(write("h.csv", f"level,{title}{CURVE}"))


def test_a_title_of_one_cell_above_a_hazard(write):
    assert tp.read_hazard(write("h.csv", f"Site A\nlevel,rate{CURVE}")).rates == pytest.approx([0.5, 0.1, 0.02])


def test_a_per_cent_sign_that_a_workbook_only_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["level", "AEP"], [1, 0.5], [2, 0.2]):
        book.active.append(row)
    for cell in book.active["B"][1:]:
        cell.number_format = '0.0"%"'
    book.save(tmp_path / "h.xlsx")
    assert tp.read_hazard(tmp_path / "h.xlsx").rates == pytest.approx([0.005, 0.002], rel=0.01)


@pytest.mark.parametrize("header", ["speed_kmh", "Windgeschwindigkeit (km/h)"])
def test_a_power_curves_unknown_header_is_not_passed_over(write, header):
    with pytest.raises(tp.InputError, match="line 1"):
        tp.grid.wind_farm(9, tp.weibull(shape=2, scale=8), curve=write("c.csv", f"{header},power\n11,0\n40,9\n90,9\n"))


@pytest.mark.parametrize(
    ("keyword", "text"),
    [
        ("forecast_errors", "time,Farm A,Farm B\n2020-01-01,12,25\n2020-01-02,-3,4\n2020-01-03,1,9\n"),
        ("sd", "bus,sd,unit\n4,100,kW\n"),
    ],
)
def test_a_grids_table_is_refused_at_its_header(write, keyword, text):
    with pytest.raises(tp.InputError, match="line 1"):
        tp.grid.limit_violation(tp.grid.read_case("case39"), flow_limits=True, **{keyword: write("t.csv", text)})


def test_a_fields_measurements_are_matched_by_their_axes(write):
    keys = "points = [[4, 0.5], [16, 1.5]]\nmean = 35\nsd = 6\nlength = [20, 1.5]\nmeasured = 't.csv'"
    study = write("s.toml", f"[inputs.c]\ndistribution = 'normal'\n{keys}\n[model]\nformula = 'min(c) - 20'\n")
    write("t.csv", "y,x,cu\n0.5,4,29.5\n")
    inputs = tp.load_study(study).problem.inputs
    assert inputs.to_x(np.zeros((1, inputs.dim)))[0, 0] == pytest.approx(29.5)
    write("t.csv", "hole,x,cu\n1,4,29.5\n")
    with pytest.raises(tp.InputError, match="coordinates"):
        tp.load_study(study)


@pytest.mark.parametrize("code", [32767, 9.96921e36, -7777])
def test_other_codes_for_a_gap(write, code):
    values = [*np.linspace(500, 700, 20), code]
    assert tp.fit(write("x.csv", "flow\n" + "\n".join(map(str, values))), "normal").mean() == pytest.approx(600)


@pytest.mark.parametrize(
    "text",
    [
        "year,flow\n" + "".join(f"{year},\n" for year in range(1990, 2010)),
        "gauge,date,flow\n" + "".join(f"{g},{y}-01-05,{y % 7}\n" for g in "AB" for y in range(1990, 2010)),
        "date,flow\n" + "".join(f"0{year}0105,{year}\n" for year in range(1, 10)),
    ],
    ids=["no values", "two gauges", "dates of six digits"],
)
def test_what_is_no_record_is_refused(write, text):
    with pytest.raises(tp.InputError):
        tp.maxima(write("x.csv", text))


def test_the_schedulers_words_for_success_and_failure(write, tmp_path):
    problem = tp.Problem(tp.Offline(outputs=["stress"]), {"load": tp.normal(6, 1)}, limit_states={"a": "25 - stress"})
    ids = tp.ask(problem, store=tmp_path / "s.sqlite", batch_size=8, seed=1).ids
    rows = "".join(f"{number},12.5,0:0,{number != ids[0]}\n" for number in ids)
    told = tp.tell(problem, write("r.csv", f"id,stress,ExitCode,is_converged\n{rows}"), store=tmp_path / "s.sqlite")
    assert told.failed == 1


@pytest.mark.parametrize("time", ["25:00", "10:75"])
def test_an_impossible_time_of_day_is_refused(write, time):
    with pytest.raises(tp.InputError, match="time of day"):
        tp.maxima(write("x.csv", f"date,flow\n2000-12-31 10:00,1\n2001-12-31 {time},2\n"))
