"""Records of injections and forecast errors, against a count of their rows by PYPOWER's distribution factors."""

import json

import numpy as np
import pytest
from pypower.api import ext2int, makePTDF
from scipy import special

import tailprob as tp


@pytest.fixture(scope="module")
def case39():
    return tp.grid.read_case("case39")


def flows_of(case, changes, lost=None):
    """Each branch's DC flow in MW, for each row of these changes by bus."""
    branch = case.branch.copy()
    if lost is not None:
        branch[lost, 10] = 0
    inner = ext2int({"baseMVA": case.base_mva, "bus": case.bus.copy(), "gen": case.gen.copy(), "branch": branch})
    factors = makePTDF(inner["baseMVA"], inner["bus"], inner["branch"])
    net = np.bincount(case.gen[:, 0].astype(int) - 1, case.gen[:, 1], len(case.bus)) - case.bus[:, 2]
    flows = factors @ net + sum(np.outer(mw, factors[:, bus - 1]) for bus, mw in changes.items())
    return flows, inner["branch"][:, 5], factors


def violates(case, changes, share=1.0, lost=None):
    flows, ratings, _ = flows_of(case, changes, lost)
    return (np.abs(flows) > share * ratings).any(axis=1)


def run(case, method="auto", **options):
    return tp.estimate(tp.grid.limit_violation(case, **{"flow_limits": True} | options), method, seed=1)


def solar(mw, days=1825):
    """Hourly output of three farms under common clouds, with a dependence that no Gaussian copula has."""
    rng, sun = np.random.default_rng(5), np.maximum(np.sin(np.pi * (np.arange(24) - 6) / 12), 0)
    clear = special.ndtr(0.8 * rng.standard_normal((days, 1, 1)) + 0.6 * rng.standard_normal((days, 24, 3)))
    return dict(zip([4, 16, 21], (mw * sun[:, None] * clear).reshape(-1, 3).T))


@pytest.mark.parametrize(
    "errors",
    [
        {4: 60 / 2**0.5 * np.random.default_rng(1).standard_t(4, 35_040)},
        {8: np.random.default_rng(2).laplace(0, 70, 20_000), 16: np.random.default_rng(3).exponential(60, 20_000)},
    ],
    ids=["heavy tails", "skewed and biased"],
)
def test_forecast_errors_that_violate_a_limit_are_counted(case39, errors):
    rows, result = violates(case39, errors), run(case39, forecast_errors=errors)
    assert result.probability == pytest.approx(rows.mean()) != 0
    assert (result.status, result.details.violating_rows) == ("approximate", rows.sum())
    assert result.cv >= 0.99 / rows.sum() ** 0.5
    assert sum(constraint.share for constraint in tp.grid.rank_constraints(result)) == pytest.approx(1)
    changes = {injection.bus: [injection.change_mw] for injection in tp.grid.instanton(result)}
    assert violates(case39, changes).all()


def test_a_named_method_is_not_converged_against_the_record(case39):
    errors = {4: 60 / 2**0.5 * np.random.default_rng(1).standard_t(4, 35_040)}
    result = run(case39, "aloe", forecast_errors=errors)
    assert result.status == "unreliable"
    assert "its own record contradicts" in result.warnings[0]


@pytest.mark.parametrize("draw", [lambda rng: 20 * rng.standard_t(5, 5000), lambda rng: rng.uniform(-150, 150, 5000)])
def test_a_gaussian_with_other_tails_than_its_record_does_not_go_beyond_it(case39, draw):
    result = run(case39, forecast_errors={4: draw(np.random.default_rng(1))})
    assert (result.probability, result.status) == (0, "unreliable")
    assert result.interval()[1] == pytest.approx(3.69 / 5000, rel=0.01)


def test_a_gaussian_that_fits_its_record_goes_beyond_it_with_the_error_of_the_fit(case39):
    exact = run(case39, sd={4: 100}).probability
    records = [{4: np.random.default_rng(seed).normal(0, 100, 2000)} for seed in range(40)]
    intervals = np.array([run(case39, forecast_errors=errors).interval() for errors in records])
    assert ((intervals[:, 0] < exact) & (exact < intervals[:, 1])).sum() >= 34
    assert np.median(intervals[:, 1]) < 10 * exact < 1e-5


@pytest.mark.parametrize("mw", [380, 420])
def test_joint_records_are_counted_by_the_hour(case39, mw):
    rows, result = violates(case39, solar(mw)), run(case39, injections=solar(mw))
    assert result.probability == pytest.approx(rows.mean()) != 0
    assert result.details.hours_a_year == pytest.approx(rows.sum() / 5)
    assert f"{rows.sum() / 5:.3g} hours a year" in str(result)


@pytest.mark.parametrize(
    "records",
    [solar(100, days=1250), {4: np.arange(30_000) % 50.0, 8: np.arange(40_000) % 7.0}],
    ids=["joint", "apart"],
)
def test_a_record_that_never_violates_gives_a_bound_from_its_length(case39, records):
    result = run(case39, injections=records)
    assert result.status != "converged"
    assert result.interval() == pytest.approx((0, 3.69 / 30_000), rel=0.01)


@pytest.mark.parametrize("mw", [250, 380])
def test_random_loads_beside_a_record_are_integrated_for_each_row(case39, mw):
    records, result = solar(mw), run(case39, injections=solar(mw), sd={8: 25, 20: 30})
    flows, ratings, factors = flows_of(case39, records)
    sds = np.hypot(25 * factors[:, 7], 30 * factors[:, 19]) + 1e-9
    chances = special.ndtr((np.abs(flows) - ratings) / sds)
    assert 0.93 * chances.max(axis=1).mean() < result.probability < 1.07 * chances.sum(axis=1).mean()
    assert result.cv > result.details.record_cv > 0


@pytest.mark.parametrize("rate", [None, 0.01])
def test_a_record_is_replayed_after_each_outage(case39, rate):
    records, lost = solar(420, days=400), [8, 24]
    names = [f"{case39.branch[row, 0]:.0f}-{case39.branch[row, 1]:.0f}" for row in lost]
    result = run(case39, injections=records, outages=names, flow_limits=1.05, outage_rates=rate)
    states = np.array([violates(case39, records, 1.05, row) for row in (None, *lost)])
    chances = np.exp(result.problem.setting.outages.log_chances[[-1, 0, 1]])
    assert result.probability == pytest.approx((chances @ states if rate else states.any(axis=0)).mean()) != 0


def test_a_record_is_replayed_in_ac_or_sampled_if_it_is_too_long(case39):
    problem = tp.grid.limit_violation(case39, injections=solar(450, days=500), flow_limits=True, model="ac")
    whole, sampled = (tp.estimate(problem, seed=1, max_calls=calls) for calls in (20_000, 6000))
    assert (whole.method, whole.calls) == ("replay", 12_000)
    assert whole.probability == pytest.approx(violates(case39, solar(450, days=500)).mean(), rel=0.5)
    assert sampled.probability == pytest.approx(whole.probability, rel=0.1)


def test_a_dispatch_keeps_its_risk_under_the_errors_themselves():
    case = tp.grid.read_case("case30")
    errors = {
        8: 1.2 * np.random.default_rng(1).standard_t(3, 20_000),
        22: np.random.default_rng(2).laplace(0, 2, 20_000),
    }
    dispatched = tp.grid.dispatch(case, probability=5e-3, forecast_errors=errors)
    assert 5e-4 < violates(dispatched, errors).mean() <= 5e-3


def test_the_command_replays_a_record(case39, cli, write):
    records = solar(420, days=200)
    write("solar.csv", "4,16,21\n" + "\n".join(",".join(map(str, row)) for row in zip(*records.values())))
    answer = json.loads(cli("grid", "case39", "--injections", "solar.csv", "--flow-limits", "--json").stdout)
    assert answer["details"]["violating_rows"] == violates(case39, records).sum()


def test_the_scale_at_which_a_record_meets_a_target(case39):
    records = solar(100, days=400)
    problem = tp.grid.limit_violation(case39, injections=records, flow_limits=True)
    scale = tp.solve(problem, "scale", (0, 8), probability=0.02, seed=1).value
    assert violates(case39, {bus: scale * mw for bus, mw in records.items()}).mean() == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize("keyword", ["forecast_errors", "injections"])
@pytest.mark.parametrize("code", [-9999, 32767])
def test_a_code_for_a_gap_is_not_replayed(case39, keyword, code):
    with pytest.raises(tp.InputError, match="code for a gap"):
        run(case39, **{keyword: {4: np.append(np.arange(100.0), code)}})
