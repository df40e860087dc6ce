import datetime
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from scipy import stats

import tailprob as tp

DAYS = pd.date_range("1990-01-01", "2001-12-31")
FLOW = pd.Series(np.round(np.random.default_rng(1).gumbel(200, 60, len(DAYS)), 1), DAYS)
YEARLY = FLOW.groupby(DAYS.year).max().to_numpy()
FEW = [512.0, 498.0, 733.0, 605.0, 580.0]


def lines(row, dates="%Y-%m-%d"):
    return "".join(row.format(date, flow) + "\n" for date, flow in zip(DAYS.strftime(dates), FLOW))


@pytest.mark.parametrize(
    ("head", "row", "dates"),
    [
        ("date,Q\n", "{},{}", "%Y-%m-%d"),
        ("", "{},{}", "%Y-%m-%dT09:00:00Z"),
        ("Gauge 7\nStation,1234\nSaved,2020-01-01\n\nDatum,Q\n", "{},{}", "%d.%m.%Y"),
        ("date;Q\n", "{};{}", "%d/%m/%Y %H:%M"),
        ("Q\tdate\n", "{1}\t{0}", "%m/%d/%y"),
        ("date,Q\n", '"{}",{}', "%b %d, %Y"),
        ("date,Q\n", "{},{}", "%d-%b-%y"),
        ("date,Q\n", "{},{}", "%Y%m%d"),
        ("date,01542500\n", "{},{}", "%Y-%m-%d"),
        (",0\n", "{},{}", "%Y-%m-%d"),
        ("date  Q\n", "{}   {}", "%Y-%m-%d"),
        ("date time Q\n", "{} 09:00 {}", "%Y-%m-%d"),
        ("date,Q\n", "{},{}", "%d %b %Y"),
        ("year,month,day,mm\n", "{},{}", "%Y,%m,%d"),
        ("#YY  MM DD hh mm WVHT\n#yr  mo dy hr mn m\n", "{}  {}", "%Y %m %d %H %M"),
        (
            "# note, and more\n" * 300 + "agency\tsite_no\tdatetime\tq\tcd\n5s\t15s\t20d\t14n\t10s\n",
            "USGS\t015\t{}\t{}\tA",
            "%F",
        ),
    ],
    ids=lambda value: value[-24:],
)
def test_a_record_as_people_save_it_gives_the_same_maxima(write, head, row, dates):
    yearly = tp.maxima(write("flows.txt", head + lines(row, dates)))
    assert (yearly.values.tolist(), yearly.warnings) == (YEARLY.tolist(), ())
    assert "dated 1990-01-01 to 2001-12-31" in str(yearly)


def test_water_years_leave_out_the_two_part_years_and_say_so():
    expected = FLOW.groupby(DAYS.year - (DAYS.month < 10)).min()[1:-1]
    low = tp.minima((DAYS, FLOW.clip(lower=expected.min()).to_numpy()), start_month=10)
    assert list(low) == expected.tolist()
    assert "1989, 2001" in low.warnings[0]


def test_a_year_with_gaps_is_kept_only_for_the_largest_flood():
    flow = FLOW.mask((DAYS.month > 3) & DAYS.year.isin([1993, 1995]))
    flow["1995-03-31"] = 5000
    yearly = tp.maxima(flow)
    assert (len(yearly), max(yearly)) == (11, 5000)
    assert all(words in str(yearly) for words in ("550 of 4,383 values are gaps", "left out: 1993.", "1995 has large"))


def test_peaks_are_one_for_each_storm_and_their_rate_allows_for_gaps():
    flow = pd.Series(0.0, DAYS).mask(DAYS.year == 1995)
    flow.iloc[[10, 11, 14, 18, 500]] = [5, 7, 6, 9, 3]
    storms = tp.peaks(flow, 2, "72 hours")
    assert list(storms) == [7, 9, 3]
    assert storms.rate == pytest.approx(3 / 11, rel=1e-3)


def test_peaks_give_the_law_of_the_yearly_maximum():
    storms = tp.peaks(FLOW, 450, "3 days")
    law, x = tp.fit(storms, "exponential", predictive=False), np.array([300.0, 460, 700, 2000])
    exact = stats.gumbel_r(450 + (scale := np.mean(storms.values - 450)) * np.log(storms.rate), scale)
    np.testing.assert_allclose([law.logcdf(x[1:]), law.logpdf(x[1:])], [exact.logcdf(x[1:]), exact.logpdf(x[1:])])
    np.testing.assert_allclose(law.isf([0.999, 0.5, 1e-12]), exact.isf([0.999, 0.5, 1e-12]))


def test_a_list_of_peaks_may_all_pass_the_threshold():
    rng = np.random.default_rng(2)
    dates = np.sort(rng.choice(DAYS, 60, replace=False))
    storms = tp.peaks((dates, 100 + rng.exponential(20, 60)), 100, "1 hour", years=12)
    assert tp.fit(storms, "pareto").figures["rate"] == 5


def test_minima_get_the_mirrored_law():
    low = tp.minima(FLOW)
    assert tp.fit(low, "gumbel", predictive=False).cdf(60) == pytest.approx(
        stats.gumbel_l(*stats.gumbel_l.fit(low.values)).cdf(60), rel=1e-3
    )


def test_log_pearson_has_the_moments_of_the_logarithms_and_zeros_have_their_share():
    logs = np.log10(flows := np.exp(stats.gamma(8).rvs(40, random_state=1) / 4))
    own = stats.pearson3(stats.skew(logs, bias=False), logs.mean(), logs.std(ddof=1))
    law = tp.fit([*flows, *[0] * 10], "log-Pearson III", predictive=False)
    assert law.isf(0.01) == pytest.approx(10 ** own.isf(0.01 / 0.8))
    assert law.cdf(0) == pytest.approx(0.2)
    assert law.log_likelihood == pytest.approx(np.log(own.pdf(logs) / flows / np.log(10)).sum())
    assert "10 values are 0" in law.warnings[0]


def test_no_tail_ends_at_the_largest_value_in_silence():
    at_bound = 0
    for seed in range(20):
        data = stats.gumbel_r(900, 200).rvs(100, random_state=seed)
        law = tp.fit(data, "pareto")
        if law.figures["shape"] < -0.5:
            at_bound += 1
            assert "bound" in tp.Inputs({"flow": law}).warnings[0]
            assert 1e-5 < law.sf(2100) < 0.03  # around the true 2.5e-3, as far as ten values can tell
        elif np.isfinite(law.support()[1]):
            assert "has an end" in law.warnings[0]
    assert at_bound >= 5


@pytest.mark.parametrize("gap", ["", "n/a", "MM", "-9999", "NaN", "-999.9", "9999"])
@pytest.mark.parametrize("head", ["", "date,Q\n"])
def test_a_gap_is_left_out_and_counted_even_in_the_first_row(write, gap, head):
    rows = "".join(f"{1990 + i}-03-01,{value}\n" for i, value in enumerate([gap, *FEW]))
    law = tp.fit(write("peaks.csv", head + rows), "normal")
    assert law.mean() == pytest.approx(np.mean(FEW))
    assert "1 of 6 values are gaps" in law.warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("My tests\nTest 1,5\nTest 2,6\nTest 3,8\n", None),
        ("year Q\n1990 5,0\n1991 6,0\n1992 8,0\n", None),
        ("id,Q\nB1,\nB2,5\nB3,6\nB4,8\n", "1 of 4 values are gaps"),
        ("B1,\nB2,5\nB3,6\nB4,8\n", "1 of 4 values are gaps"),
    ],
)
def test_labels_are_told_from_values(write, text, words):
    law = tp.fit(write("tests.csv", text), "normal")
    assert law.observed == (3, 5, 8)
    assert [words in warning for warning in law.warnings] == [True] * bool(words)


def test_a_masked_value_is_a_gap():
    assert tp.fit(np.ma.masked_equal([-5, *FEW], -5), "normal").observed == (5, 498, 733)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1990-03-01,135000e\n1991-03-01,5\n1992-03-01,6\n", "line 1.*135000e"),
        ("date,Q\n1990-03-01,about 5\n1991-03-01,5\n1992-03-01,6\n", "line 2.*about 5"),
        ("Q\n#DIV/0!\n5\n6\n7\n", "line 2.*DIV"),
        (">135000\n5\n6\n7\n", "line 1.*>135000"),
        ("date,Q\n1990-03-01,4\n1991-03-01,5\nMaximum,5\nCount,2\n", "line 4.*sums up"),
        ("date,Q\n01/02/1990,4\n01/03/1991,5\n", "day or the month"),
        ("date,Q\n1990-02-30,4\n1991-03-01,5\n", "line 2.*no day 30"),
        ("date,Q\n1990-02-03,4\nsoon,5\n", "line 3.*not a date"),
        ("Q,note\n5,\n6,\n6,Maximum\n", "line 4.*sums up"),
        ("Q\n4\n5\n", "no column of dates"),
    ],
)
def test_a_bad_record_is_refused_with_its_line(write, text, words):
    with pytest.raises(tp.InputError, match=words):
        tp.maxima(write("bad.csv", text))


def test_an_nrfa_file_leaves_out_its_rejected_years(write):
    rows = "".join(f"13 Jan {1990 + i},  {value},  1.2\n" for i, value in enumerate([1.0, *FEW]))
    text = f"[STATION NUMBER]\n99001\n[END]\n[AM Rejected]\n1989,1989\n[END]\n[AM Values]\n{rows}[END]\n"
    yearly = tp.maxima(write("99001.am", text), start_month=10)
    assert list(yearly) == FEW
    assert "rejected" in yearly.warnings[0]


@pytest.mark.parametrize("name", ["flows.xlsx", "flows.xls"])
def test_a_workbook_is_read_by_its_sheet(tmp_path, name):
    rows = [["Gauge 7"], [], ["date", "Q"], *([datetime.date(1990 + i, 3, 1), x] for i, x in enumerate(FEW))]
    if name.endswith("x"):
        book = openpyxl.Workbook()
        book.active.append(["notes"])
        sheet = book.create_sheet("Flows")
        for row in rows:
            sheet.append(row)
    else:
        book = xlwt.Workbook()
        book.add_sheet("Sheet").write(0, 0, "notes")
        sheet, styles = book.add_sheet("Flows"), [xlwt.easyxf(num_format_str="DD/MM/YY"), xlwt.easyxf()]
        for i, j, cell in ((i, j, cell) for i, row in enumerate(rows) for j, cell in enumerate(row)):
            sheet.write(i, j, cell, styles[j])
    book.save(tmp_path / name)
    assert list(tp.maxima(tmp_path / name, sheet="flows")) == FEW
    with pytest.raises(tp.InputError, match="Sheet, Flows"):
        tp.maxima(tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:900])
    with pytest.raises(tp.InputError, match="cannot be read as a workbook"):
        tp.maxima(tmp_path / name)


def test_a_workbook_past_its_limits_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(path := tmp_path / "far.xlsx")
    with pytest.raises(tp.InputError, match="20,000,000 cells"):
        tp.fit(path, "normal")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("padding", bytes(101 * 2**20))
    with pytest.raises(tp.InputError, match="100 MB"):
        tp.fit(path, "normal")


def test_daily_values_do_not_pass_as_yearly_ones(write):
    write("flows.csv", "date,Q\n" + lines("{},{}"))
    text = (
        'period = 1\n[inputs]\nQ = {{ distribution = "gumbel", data = "flows.csv"{} }}\n[model]\nformula = "900 - Q"\n'
    )
    daily, yearly = (
        tp.estimate(tp.load_study(write("s.toml", text.format(keys))).problem, "form", seed=1)
        for keys in ("", ', yearly = "maxima"')
    )
    assert any("365 values a year" in warning for warning in daily.warnings)
    assert not any("values a year" in warning for warning in yearly.warnings)
    assert yearly.probability == pytest.approx(tp.fit(YEARLY, "gumbel").sf(900), rel=1e-3)


@pytest.mark.parametrize("flags", [["maxima", "--start-month", "10"], ["minima"], ["peaks", "--threshold", "450"]])
def test_the_command_fits_extremes_and_draws_their_return_levels(cli, write, tmp_path, flags):
    write("flows.csv", "date,Q\n" + lines("{},{}"))
    fits = json.loads(cli("fit", "flows.csv", "--yearly", *flags, "--json", "--plot", "levels.svg").stdout)
    assert not any("bound" in warning for warning in fits[0]["warnings"])
    assert f"95% band of {fits[0]['family']}" in (tmp_path / "levels.svg").read_text()
