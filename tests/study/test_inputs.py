"""A study's inputs are the ones that Python would build."""

import numpy as np
import pytest
from scipy import stats

import tailprob as tp

LOADS = np.round(stats.gumbel_r(100, 20).rvs(150, random_state=2), 3)
U = np.random.default_rng(0).standard_normal((50, 12)) * 2


@pytest.fixture
def study(write):
    write("loads.csv", "year,load,sea\n" + "".join(f"{i},{x},{x + 9 * (i % 7)}\n" for i, x in enumerate(LOADS)))
    return lambda inputs, rest="": write("s.toml", f'[inputs]\n{inputs}\n[model]\nformula = "500 - sum(x)"\n{rest}')


def assert_same(path, inputs, **constants):
    found = tp.load_study(path, constants).problem.inputs
    assert found.to_x(U[:, : found.dim]) == pytest.approx(inputs.to_x(U[:, : found.dim]), rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ('"lognormal", characteristic = 355, fractile = 0.05, cv = 0.07', tp.lognormal(399.24, cv=0.07)),
        ('"Weibull", median = 10, sd = 1', tp.weibull(median=10, sd=1)),
        ('"gumbel", location = 10, scale = 2, maximum_of = 50', stats.gumbel_r(10 + 2 * np.log(50), 2)),
        ('"weibull", shape = 2, scale = 3, minimum_of = 9', stats.weibull_min(2, scale=1)),
        ('"gev", location = 100, scale = 20, shape = 0.2', stats.genextreme(-0.2, 100, 20)),
        ('"beta", mean = 2, sd = 0.5, lower = 1, upper = 4', tp.beta(2, 0.5, 1, 4)),
        ('"triangular", lower = 1, mode = 2, upper = 5', stats.triang(0.25, 1, 4)),
        ('"normal", mean = 5, sd = 1, chance = 0.3', tp.intermittent(tp.normal(5, 1), 0.3)),
        ('"gumbel", data = "loads.csv", column = "load", predictive = true', tp.fit(LOADS, "gumbel", True)),
        ('"pareto", data = "loads.csv", column = "load", threshold = 130', tp.fit(LOADS, "pareto", threshold=130)),
        ('"kde", data = "loads.csv", column = "load"', stats.gaussian_kde(LOADS)),
        ('"table", values = [1, 4], probabilities = [0.8, 0.2]', stats.rv_discrete(values=([1, 4], [0.8, 0.2]))),
        (
            '"mixture", components = [{ weight = 0.9, distribution = "normal", mean = 1, sd = 1 },'
            ' { weight = 0.1, distribution = "gumbel", mean = 5, sd = 2 }]',
            tp.mixture([tp.normal(1, 1), tp.gumbel(5, 2)], [0.9, 0.1]),
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_each_kind_of_law(study, keys, law):
    found = tp.load_study(study(f"x = {{ distribution = {keys}, size = 2 }}")).problem.inputs
    assert found.to_x(U[:, :2]) == pytest.approx(tp.Inputs([law] * 2).to_x(U[:, :2]), rel=2e-5)


VECTOR = 'x = { distribution = "normal", mean = 0, sd = 1, size = 2 }\n'


def test_a_copula_by_tau_and_by_data(study):
    section = '[[copulas]]\nfamily = "gumbel"\ninputs = ["x[0]", "x[1]"]\n'
    tau = stats.kendalltau(LOADS, LOADS + 9 * (np.arange(150) % 7)).statistic
    inputs = tp.Inputs({"x": 2}, copulas=[tp.Copula("gumbel", ["x[0]", "x[1]"], tau)])
    assert_same(study(VECTOR, f"{section}tau = {tau}"), inputs)
    assert_same(study(VECTOR, f'{section}data = "loads.csv"\ncolumns = ["load", "sea"]'), inputs)


def test_figures_may_be_formulas_of_inputs_and_of_constants(study):
    text = 'k = 3\nh = { distribution = "gamma", mean = "k / 2", cv = 0.3 }\n'
    text += 't = { distribution = "lognormal", median = "k + h", log_sd = 0.2 }\n'
    own = {"k": 5.0, "h": tp.gamma(2.5, cv=0.3), "t": tp.Conditional(lambda h: stats.lognorm(0.2, scale=5 + h))}
    assert_same(study(text + VECTOR), tp.Inputs(own | {"x": [tp.normal(0, 1)] * 2}), k=5)


def test_a_random_field(study):
    keys = 'distribution = "lognormal", mean = 20, cv = 0.1, length = 2, terms = 6'
    field = tp.RandomField(np.linspace(0, 10, 21), mean=20, sd=2, length=2, terms=6, distribution="lognormal")
    assert_same(study(f"x = {{ {keys}, points = {{ start = 0, stop = 10, count = 21 }} }}"), tp.Inputs({"x": field}))


def test_check_describes_an_input_as_it_was_given(study, cli):
    given = 'fy = { distribution = "lognormal", characteristic = 355, fractile = 0.05, cv = 0.07, unit = "MPa" }\n'
    printed = cli("check", study(given + VECTOR)).stdout
    assert "MPa" in printed
    assert "lognormal, characteristic 355, fractile 0.05, cv 0.07: mean 399.2" in printed


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'a = { distribution = "normal", mean = "b", sd = 1 }\nb = { distribution = "normal", mean = "a", sd = 1 }',
            "cycle",
        ),
        ('a = { distribution = "normal", mean = "q", sd = 1 }', "Input a.*q"),
        ('a = { distribution = "gumbel", data = "none.csv" }', "Input a.*none.csv"),
        ('a = { distribution = "gumbel", data = "loads.csv" }', "Input a.*column"),
        ('a = { distribution = "gumbel", data = "loads.csv", column = "load", mean = 3 }', "Input a.*mean"),
    ],
)
def test_mistakes_name_their_input(study, text, words):
    with pytest.raises(tp.InputError, match=words):
        tp.load_study(study(f"{text}\n{VECTOR}"))
