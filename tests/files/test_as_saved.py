"""A column is what its header and its format say, or it is refused."""

import datetime

import numpy as np
import openpyxl
import pytest
import xlsxwriter
import xlwt

import tailprob as tp

OFFLINE = tp.Problem(tp.Offline(), {"R": tp.normal(10, 1), "S": tp.normal(4, 1)})
LEVELS = [0.1, 0.2, 0.4]


def xlsx(path, rows, number_format="General"):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for row in book.active.iter_rows(min_row=2, min_col=2):
        row[0].number_format = number_format
    book.save(path)
    return path


def xls(path, rows, number_format="General"):
    book = xlwt.Workbook()
    sheet, styles = book.add_sheet("Sheet"), [xlwt.easyxf(), xlwt.easyxf(num_format_str=number_format)]
    for i, j, cell in ((i, j, cell) for i, row in enumerate(rows) for j, cell in enumerate(row)):
        if str(cell).startswith("#"):
            sheet.row(i).set_cell_error(j, cell)
        else:
            sheet.write(i, j, cell, styles[j == 1])
    book.save(path)
    return path


@pytest.mark.parametrize("header", ["AEP (%)", "AEP", "annual probability, per cent"])
@pytest.mark.parametrize("form", ["csv", xlsx, xls])
def test_a_per_cent_counts_once(tmp_path, write, header, form):
    if form == "csv":
        path = write("hazard.csv", f"PGA;{header}\n0,1;10%\n0,2;1 %\n0,4;0,1%\n")
    else:
        path = form(tmp_path / "hazard.book", [["PGA", header], *zip(LEVELS, [0.1, 0.01, 0.001])], "0.0%")
    assert tp.read_hazard(path).rates == pytest.approx(-np.log1p(-np.array([0.1, 0.01, 0.001])))


def test_a_sign_that_is_only_shown_scales_nothing(tmp_path):
    path = xlsx(tmp_path / "hazard.xlsx", [["PGA", "AEP (%)"], *zip(LEVELS, [10, 1, 0.1])], '0.0"%"')
    assert tp.read_hazard(path).rates[0] == pytest.approx(-np.log(0.9))


@pytest.mark.parametrize("error", ["#NUM!", "#DIV/0!"])
@pytest.mark.parametrize("form", [xlsx, xls])
def test_a_cell_with_an_error_is_refused_with_its_place(tmp_path, form, error):
    path = form(tmp_path / "tests.book", [["name", "strength"], ["a", 31.0], ["b", error], ["c", 29.0], ["d", 30.5]])
    with pytest.raises(tp.InputError, match=f"line 3: column 2 .*{error}"):
        tp.fit(path, "normal")


@pytest.mark.parametrize("writer", ["xlsxwriter", "openpyxl"])
def test_a_formula_that_was_never_calculated_is_refused(tmp_path, writer):
    rows, path = [["R", "S", "g"], [10, 4, 6], [9, 5, "=A3-B3"]], tmp_path / "runs.xlsx"
    if writer == "openpyxl":
        xlsx(path, rows)
    else:
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    with pytest.raises(tp.InputError, match="line 3: the formula in column 3 was never calculated"):
        tp.tell(OFFLINE, path, store=tmp_path / "calls.sqlite")


def test_a_batch_goes_out_and_comes_back_as_a_workbook(tmp_path):
    batch = tp.ask(OFFLINE, store=tmp_path / "calls.sqlite", seed=1)
    batch.to_csv(tmp_path / "batch.xlsx")
    book = openpyxl.load_workbook(tmp_path / "batch.xlsx")
    for _, R, S, g in book.active.iter_rows(min_row=2):
        g.value = R.value - S.value
    book.save(tmp_path / "batch.xlsx")
    assert tp.tell(OFFLINE, tmp_path / "batch.xlsx", store=tmp_path / "calls.sqlite").results == len(batch)


@pytest.mark.parametrize(
    ("header", "fine", "failed"),
    [
        ("state", "COMPLETED", "FAIL"),
        ("exit code", "0", "137"),
        ("converged", "TRUE", "FALSE"),
        ("Success", "1", "0"),
        ("return_code", "0", "-9"),
        ("status", "ok", "not converged"),
    ],
)
def test_a_failed_run_is_one_under_any_usual_header(tmp_path, write, header, fine, failed):
    first, second = tp.ask(OFFLINE, store=tmp_path / "calls.sqlite", seed=1).ids[:2]
    path = write("runs.csv", f"id,g,{header}\n{first},5.5,{fine}\n{second},0,{failed}\n")
    told = tp.tell(OFFLINE, path, store=tmp_path / "calls.sqlite")
    assert (told.results, told.failed) == (1, 1)


def test_a_word_of_failure_under_an_unknown_header_is_refused(tmp_path, write):
    with pytest.raises(tp.InputError, match="line 3: it is unclear whether solver = 'diverged at step 4'"):
        tp.tell(OFFLINE, write("runs.csv", "R,S,g,solver\n10,4,6,\n9,5,0,diverged at step 4\n"), store=tmp_path / "s")


@pytest.mark.parametrize("rows", ["10,4,6.012\n9,5,4.131\n11,1,1", "10,4,6.0e-3\n9,5,4.1e-3\n11,1,1.00012"])
def test_a_file_that_is_cut_within_its_last_number_is_refused(tmp_path, write, rows):
    with pytest.raises(tp.InputError, match="line 4: the file may be cut"):
        tp.tell(OFFLINE, write("runs.csv", f"R,S,g\n{rows}"), store=tmp_path / "calls.sqlite")
    told = tp.tell(OFFLINE, write("runs.csv", "R,S,g\n10,4,6.012\n9,5,4.131"), store=tmp_path / "calls.sqlite")
    assert told.own == 2 and "line 3 has no line end" in " ".join(told.notes)


@pytest.mark.parametrize("header", ["PoE (50y)", "PoE_50yr", "probability, 50 a", "P(exceedance) T=50"])
def test_a_time_span_is_read(write, header):
    hazard = tp.read_hazard(write("hazard.csv", f"PGA;{header}\n0.1;0.1\n0.2;0.02\n"))
    assert hazard.rates[0] == pytest.approx(-np.log(0.9) / 50)


OPENQUAKE = (
    "#,,\"kind='mean', investigation_time=50.0\"\nsite_id,lon,lat,poe-0.1,poe-0.2\n1,7,45,0.1,0.02\n2,8,45,0.3,0.05\n"
)


@pytest.mark.parametrize(
    ("text", "years"),
    [("PGA,annual rate\n0.1,0.1\n0.2,0.02\n", 50), ("PGA,PoE in 50 years\n0.1,0.1\n0.2,0.02\n", 1), (OPENQUAKE, 1)],
)
def test_years_that_contradict_the_table_are_refused(write, text, years):
    with pytest.raises(tp.InputError, match="says that its figures are for"):
        tp.read_hazard(write("hazard.csv", text), years=years, site=0)


def test_a_site_is_found_by_its_id_and_a_number_counts_the_rows(write):
    path = write("hazard.csv", OPENQUAKE)
    by_id, by_row = (tp.read_hazard(path, site=site).rates[0] for site in ("1", 1))
    assert (by_id, by_row) == pytest.approx((-np.log(0.9) / 50, -np.log(0.7) / 50))
    with pytest.raises(tp.InputError, match="no one site is '0'"):
        tp.read_hazard(path, site="0")


@pytest.mark.parametrize(
    "header", ["capacity,shape,scale (knots)", "capacity,shape,mean speed [km/h]", "capacity (W),shape,scale"]
)
def test_a_farms_column_in_another_unit_is_refused(write, header):
    with pytest.raises(tp.InputError, match=r"is not in (m/s|MW)"):
        tp.grid.limit_violation(
            tp.grid.read_case("case9"), injections=write("farms.csv", f"bus,{header}\n5,50,2,8\n"), flow_limits=True
        )


def test_a_power_curve_as_makers_write_it(write):
    rows = "\n2,-4\n3,0\n12,3000\n25,3000\nSource: the maker's sheet of 2019\n"
    curve = write("curve.csv", f"Wind speed (m s-1),Power output (kW){rows}")
    plain = tp.grid.wind_farm(50, tp.weibull(shape=2, scale=8), curve={3: 0, 12: 1, 25: 1})
    assert tp.grid.wind_farm(50, tp.weibull(shape=2, scale=8), curve=curve).mean() == pytest.approx(plain.mean(), 1e-3)
    with pytest.raises(tp.InputError, match="is not in m/s"):
        tp.grid.wind_farm(50, tp.weibull(shape=2, scale=8), curve=write("k.csv", f"Wind speed (knots),Power{rows}"))


def test_a_studys_unit_must_be_that_of_its_data_and_of_its_runs(write, tmp_path):
    write("flows.csv", "Q (cfs)\n310\n280\n350\n295\n")
    text = (
        '[inputs]\nQ = {{ distribution = "normal", data = "flows.csv", unit = "{}" }}\n[model]\nformula = "900 - Q"\n'
    )
    with pytest.raises(tp.InputError, match="its unit is m3/s"):
        tp.load_study(write("study.toml", text.format("m3/s")))
    problem = tp.load_study(write("study.toml", text.format("cfs"))).problem
    with pytest.raises(tp.InputError, match="is not in cfs"):
        tp.tell(problem, write("runs.csv", "Q (m3/s),g\n9,600\n"), store=tmp_path / "calls.sqlite")


BUOY = "#YY  MM DD hh mm WDIR  GST  WVHT\n#yr  mo dy hr mn degT  m/s     m\n" + "".join(
    f"2020 01 0{day} 00 50 {direction} {gust} {wave}\n"
    for day, (direction, gust, wave) in enumerate(
        zip([99, 10, 999, 20, 30, 40], [0.5, 12, 99, 8, 52, 99], [1.5, 2.0, "99.00", 3.1, 2.2, 1.9]), 1
    )
)


@pytest.mark.parametrize(("column", "largest"), [("GST", 52), ("WVHT", 3.1), ("WDIR", 99)])
def test_a_buoys_gaps_are_those_of_its_format(write, column, largest):
    assert tp.fit(write("buoy.txt", BUOY), "normal", column=column).observed[2] == largest


def test_a_figure_that_could_be_a_gap_is_refused_until_it_is_named(cli, write):
    gusts = [0.5, 12, 99, 8, 52, 99]
    with pytest.raises(tp.InputError, match=r"entry 2, 99 could be a value or a code"):
        tp.fit(gusts, "normal")
    assert [tp.fit(gusts, "normal", missing=codes).observed[2] for codes in ([99], [])] == [52, 99]
    assert "4 values" in cli("fit", write("gusts.csv", "\n".join(map(str, gusts))), "--missing", 99).stdout


def usgs(rows, header="peak_dt\tpeak_va\tpeak_cd"):
    return f"# USGS\nagency_cd\tsite_no\t{header}\n5s\t15s\t10d\t8n\t10s\n" + "".join(f"USGS\t{row}\n" for row in rows)


PEAKS = [f"0154\t{1950 + i}-03-01\t{1000 + 37 * i}\t{'2,6' * (i == 2)}" for i in range(6)]


@pytest.mark.parametrize(("code", "named"), [("7", "historic"), ("2,8", "greater than"), ("3", "dam failure")])
def test_peaks_outside_the_systematic_record_are_left_out_and_named(write, code, named):
    yearly = tp.maxima(write("peaks.rdb", usgs([f"0154\t1936-03-18\t9000\t{code}", *PEAKS])))
    assert len(yearly) == 6 and named in yearly.warnings[0] and "9000" in yearly.warnings[0]


def test_two_stations_are_not_pooled(write):
    with pytest.raises(tp.InputError, match="2 stations under site_no"):
        tp.fit(write("peaks.rdb", usgs([*PEAKS, "0160\t1950-03-02\t400\t"])), "gumbel")


def test_a_frozen_gauge_is_a_gap(write):
    rows = [f"0154\t2020-01-0{day}\t{flow}\tA" for day, flow in enumerate([31, "Ice", 35, "Eqp", 33], 1)]
    assert tp.fit(write("daily.rdb", usgs(rows, "datetime\tflow\tflow_cd")), "normal").observed == (3, 31, 35)


@pytest.mark.parametrize(
    ("above", "header", "row", "below"),
    [
        ("", "STATIONS_ID;MESS_DATUM;FX;eor", "  44;{:%Y%m%d};  {};eor", ""),
        ("", "STATIONS_ID;MESS_DATUM;FX;eor", "  44;{:%Y%m%d}13;  {};eor", ""),
        (
            "SOURCE: a weather institute, which says this and that\nFX = the largest gust (in m/s)\n\n",
            "# STN,YYYYMMDD,   FX\n",
            "  260,{:%Y%m%d},  {}",
            "",
        ),
        (
            "Gauge 7, on the river\nRetrieved: 2020-01-01\n",
            "date,FX",
            "{:%d.%m.%Y},{}",
            "\nSource: the agency, 2020\nEND\n",
        ),
    ],
)
def test_an_agencys_dates_and_remarks(write, above, header, row, below):
    values = [21.5, 30.1, 25.0, 27.3]
    rows = "".join(f"{row.format(datetime.date(1951 + i, 1, 1), value)}\n" for i, value in enumerate(values))
    yearly = tp.maxima(write("record.txt", f"{above}{header}\n{rows}{below}"), "FX")
    assert list(yearly) == values and str(yearly.times[-1]).startswith("1954-01-01")


def test_a_fields_measurements_may_be_a_workbook(tmp_path, write):
    xlsx(tmp_path / "holes.xlsx", [["x", "c"], [1.0, 30.0], [4.0, 26.0]])
    field = 'distribution = "normal", points = [0, 1, 4], mean = 28, sd = 3, length = 2, measured = "holes.xlsx"'
    study = write("study.toml", f'[inputs]\nc = {{ {field}, sheet = "Sheet" }}\n[model]\nformula = "min(c) - 15"\n')
    inputs = tp.load_study(study).problem.inputs
    assert inputs.to_x(np.ones((1, inputs.dim)))[0, 1:] == pytest.approx([30, 26], abs=1e-3)


@pytest.mark.parametrize("label", ["Cube A north side", "Test 4: top", "Jan 5 2001"])
def test_a_last_row_with_a_long_label_is_no_remark(write, label):
    path = write("tests.csv", f"specimen,strength\na,31.2\nb,28.4\nc,30.1\n{label},35.5\n")
    assert tp.fit(path, "normal").observed == (4, 28.4, 35.5)


@pytest.mark.parametrize("header", ["sd (in kW)", "sd (kWp)", "sd (kW) (forecast)", "sd (p.u. of load)"])
def test_another_unit_is_refused_within_a_phrase_too(write, header):
    with pytest.raises(tp.InputError, match="is not in MW"):
        tp.grid.limit_violation(
            tp.grid.read_case("case9"), sd=write("sd.csv", f"bus,{header}\n5,10\n"), flow_limits=True
        )
