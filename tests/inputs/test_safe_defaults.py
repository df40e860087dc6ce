import numpy as np
import pytest
from scipy import integrate, special, stats

import tailprob as tp


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_a_default_fits_level_is_passed_as_often_as_it_says(family):
    truth = stats.norm(10, 2) if family == "normal" else stats.lognorm(0.3)
    records = truth.rvs((300, 10), random_state=np.random.default_rng(1))
    passed, plain = (
        np.array([truth.sf(tp.fit(x, family, **options).isf(0.01)) for x in records])
        for options in ({}, {"predictive": False})
    )
    assert abs(passed.mean() - 0.01) < 4 * stats.sem(passed) and plain.mean() > 0.025


def test_the_rate_of_few_peaks_is_uncertain_too():
    days = np.arange("2000-01-01", "2010-01-01", dtype="datetime64[D]")
    values = np.zeros(len(days))
    values[100::700] = [11, 12.5, 10.4, 13, 11.1, 10.8]
    storms = tp.peaks((days, values), 10)
    law, rate = tp.fit(storms, "exponential"), stats.gamma(6, scale=1 / storms.years)
    assert law.cdf(10) == pytest.approx(rate.expect(lambda r: np.exp(-r)), rel=1e-6)
    assert law.ppf(law.cdf([9, 11, 20])) == pytest.approx([9, 11, 20], rel=1e-4)
    assert integrate.quad(law.pdf, 10, 14)[0] == pytest.approx(law.cdf(14) - law.cdf(10), rel=1e-5)


def test_fits_without_a_variance_can_be_correlated():
    law = tp.fit(np.random.default_rng(1).lognormal(0, 0.2, 200), "lognormal")
    x = tp.Inputs({"a": law, "b": law}, {("a", "b"): 0.6}).to_x(np.random.default_rng(2).standard_normal((20_000, 2)))
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.6, abs=4 * 0.64 / 20_000**0.5)


@pytest.mark.parametrize("months", [(11, 12, 1, 2, 3), (6, 7, 8)])
def test_a_seasons_record_covers_whole_years(months):
    days = np.arange("1980-01-01", "2020-01-01", dtype="datetime64[D]")
    days = days[np.isin(days.astype("M8[M]").astype(int) % 12 + 1, months)]
    record = days, np.random.default_rng(1).exponential(size=len(days))
    assert tp.peaks(record, 4).years == pytest.approx(40, rel=0.01)
    assert len(tp.maxima(record)) == 40


@pytest.mark.parametrize("inputs", [{"R": tp.normal(6, 1), "G": 1}, {"u": np.int64(3), "scale": 2.5}])
def test_a_whole_number_among_inputs_is_refused_with_both_ways_to_write_it(inputs):
    with pytest.raises(tp.InputError, match=r"write \d\.0\. .* write \[tp.normal\(0, 1\)\] \* \d"):
        tp.Inputs(inputs)


@pytest.mark.parametrize(
    ("name", "function"), [("erf", special.erf), ("erfc", special.erfc), ("normcdf", special.ndtr)]
)
@pytest.mark.parametrize("gradient", [None, "jax"])
def test_formulas_have_the_error_function(name, function, gradient):
    sign = -1 if name == "erfc" else 1
    problem = tp.Problem(f"{sign} * ({function(1.2)} - {name}(x))", {"x": tp.normal(0, 1)}, gradient=gradient)
    assert tp.estimate(problem, "form").reliability_index == pytest.approx(1.2, abs=1e-3)


@pytest.mark.parametrize("dry", [0.5, 0.8])
def test_ties_do_not_bias_a_copulas_tau(dry):
    scores = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 20_000)
    rain = np.maximum(scores - special.ndtri(dry), 0)
    inputs = tp.Inputs(dict.fromkeys("ab", tp.normal(0, 1)), copulas=[tp.Copula("gaussian", ["a", "b"], data=rain)])
    x = inputs.to_x(np.random.default_rng(2).standard_normal((100_000, 2)))
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.7, abs=0.02)


def test_yearly_extremes_of_water_years_are_all_kept():
    days = np.array([f"{1990 + i - (i % 3 == 0)}-{11 if i % 3 == 0 else 3:02}-10" for i in range(30)], "datetime64[D]")
    assert len(tp.maxima((days, 100.0 + np.arange(30))).values) == 30


def test_a_threshold_under_most_of_the_record_is_refused():
    days = np.arange("2000-01-01", "2005-01-01", dtype="datetime64[D]")
    with pytest.raises(tp.InputError, match="run together"):
        tp.peaks((days, np.random.default_rng(1).exponential(1, len(days))), 0.2)


def test_a_short_power_curve_runs_on_in_strong_winds():
    curve, wind = {3: 0, 7: 900, 11: 3000}, tp.weibull(shape=2, scale=8)
    assert (
        tp.grid.wind_farm(50, wind, curve=curve).mean() == tp.grid.wind_farm(50, wind, curve=curve, cut_out=25).mean()
    )


def test_a_lone_zero_in_the_first_line_is_refused(write):
    with pytest.raises(tp.InputError, match="header that pandas writes"):
        tp.fit(write("x.csv", "0\n" + "\n".join(str(5 + i / 7) for i in range(12))), "normal")
