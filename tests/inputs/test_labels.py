"""What has labels is matched by label, rare values stay values, and size costs what it must."""

import numpy as np
import pytest
from scipy import special, stats

import tailprob as tp

INPUTS = {"R": stats.norm(10, 1), "S": stats.norm(2, 1), "Q": stats.norm(1, 1)}


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


def index_of(inputs, **options):
    return tp.estimate(tp.Problem(lambda R, S, Q: R - S - Q, inputs, **options), "form", seed=1).reliability_index


def test_a_labelled_correlation_matrix(pd):
    table = pd.DataFrame([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]], list("SQR"), list("SQR"))
    for form in (table, table.loc[list("RSQ")], table.iloc[:2, :2], table.rename(index=str.lower, columns=str.lower)):
        assert special.ndtr(-index_of(tp.Inputs(INPUTS, form))) == pytest.approx(3.18e-4, rel=2e-3)
    with pytest.raises(tp.InputError, match="'Z'"):
        tp.Inputs(INPUTS, table.rename(index={"R": "Z"}, columns={"R": "Z"}))
    with pytest.raises(tp.InputError, match="name no input"):
        tp.Inputs(INPUTS, table.set_axis(list("abc")).set_axis(list("abc"), axis=1))


def test_labelled_gradients_outputs_and_half_spaces(pd):
    result = tp.estimate(
        tp.Problem(
            lambda R, S, Q: R - S - Q, INPUTS, gradient=lambda R, S, Q: pd.DataFrame({"Q": -1, "S": -1, "R": R**0})
        ),
        "form",
    )
    assert result.reliability_index == pytest.approx(7 / 3**0.5) and not result.warnings
    modes = tp.estimate(tp.Problem(lambda R, S, Q: pd.DataFrame({"a": R - S, "b": R - Q}), INPUTS), "form").modes
    assert list(modes) == ["a", "b"]
    normals, mean = pd.DataFrame([[1.0, 0.0]], columns=["a", "b"]), pd.Series({"b": 2.0, "a": 0.0})
    cov = pd.DataFrame(np.diag([9.0, 1.0]), ["b", "a"], ["b", "a"])
    assert tp.HalfSpaces(normals, 3, mean=mean, cov=cov).bounds[0] == pytest.approx(special.ndtr(-3))


@pytest.mark.parametrize("rare", [1e-8, 1e-20])
def test_a_rare_value_of_a_table_is_reached(agrees, rare):
    crack = stats.rv_discrete(values=([0, 0.2, 0.4], [0.99, 0.01 - rare, rare]))()
    agrees(tp.estimate(tp.Problem(lambda R, c: R - 10 * c, {"R": stats.norm(3.5, 0.1), "c": crack}), seed=1), rare)


@pytest.mark.parametrize("law", [stats.poisson(2, loc=0.5), stats.geom(0.5, loc=0.25), stats.binom(90, 0.1, loc=-0.5)])
def test_far_values_lie_on_the_support(law):
    x = tp.Inputs([law]).to_x(np.linspace(-12, 12, 97)[:, None])
    assert (law.pmf(x) > 0).all()


def test_a_correlation_costs_what_its_pairs_need():
    marginals = [tp.lognormal(1, 0.3)] * 100_000
    one = tp.Inputs(marginals, {("x[7]", "x[99999]"): 0.5})
    assert np.count_nonzero(one.correlated(np.eye(1, 100_000, 7))) == 2
    chain = tp.Inputs(marginals[:2000], {(f"x[{i}]", f"x[{i + 1}]"): 0.4 for i in range(1999)})
    u = np.random.default_rng(0).standard_normal((200, 2000))
    x = chain.to_x(u)
    assert np.corrcoef(x[:, :-1].ravel(), x[:, 1:].ravel())[0, 1] == pytest.approx(0.4, abs=0.01)
    assert chain.to_u(x) == pytest.approx(u, abs=1e-8)
    with pytest.raises(tp.InputError, match="not positive definite at x"):
        tp.Inputs(marginals[:2000], {(f"x[{i}]", f"x[{i + 1}]"): 0.6 for i in range(1999)})


def test_a_cut_input_is_described_by_its_own_moments():
    assert "mean 0.797885, sd 0.60281" in tp.Inputs({"a": tp.truncated(stats.norm(), 0)}).describe()[0][1]


STUDY = 'inputs = "inputs.csv"\nmodel.formula = "R - S"\n'


def test_rows_of_units_remarks_and_other_orders(write):
    write("inputs.csv", "name,distribution,mean,cv\n,-,[kN],%\nR,normal,10,10\nS,normal,5,20\n")
    write("corr.csv", "remark,S,input,R\n,-,,-\nfrom tests,0.5,R,1\n,1,S,0.5\n")
    problem = tp.load_study(write("study.toml", f'{STUDY}correlation.file = "corr.csv"')).problem
    assert tp.estimate(problem, "form").reliability_index == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("name,distribution,mean,sd\n,,kN,N\nR,normal,10,1\nS,normal,5,1", "different units"),
        ("name,distribution,mean,sd,\nR,normal,10,1,3\nS,normal,5,1,4", "no header"),
        ("name,distribution,mean,sd\nR,normal,ten,one\nS,normal,5,1\nQ,normal,5,1", "needs a number"),
    ],
)
def test_what_would_be_dropped_is_named(write, table, words):
    write("inputs.csv", table)
    with pytest.raises(tp.InputError, match=words):
        tp.load_study(write("study.toml", STUDY))
