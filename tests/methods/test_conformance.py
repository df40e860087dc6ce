"""What every method must do. ALOE and Rice take structured problems, and have their turn at the end."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import tailprob as tp
from tailprob.methods.registry import METHODS

GENERAL = [name for name in METHODS if name not in ("aloe", "rice")]
BENT = integrate.quad(lambda v: stats.norm.pdf(v) * special.ndtr(-2.3 - 0.02 * v * v), -9, 9)[0]
PROBLEMS = {
    "bent": (lambda u: 2.3 - u[:, 0] + 0.02 * u[:, 1] ** 2, None, 3, BENT),
    "product": (
        lambda x: 3 - x.prod(axis=1),
        lambda x: -x[:, ::-1],
        [stats.lognorm(0.3), stats.lognorm(0.4)],
        special.ndtr(-np.log(3) / 0.5),
    ),
    "two-sided": (lambda u: 6.25 - u[:, 0] ** 2, None, 2, 2 * special.ndtr(-2.5)),
}


def problem(name, scale=1.0, seen=None):
    g, gradient, inputs, _ = PROBLEMS[name]

    def wrapped(function):
        def call(x):
            if seen is not None:
                seen.append(len(x))
            return scale * function(x)

        return call

    return tp.Problem(wrapped(g), inputs, gradient=gradient and wrapped(gradient))


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("method", GENERAL)
def test_right_counted_repeatable_and_free_of_scale(agrees, method, name):
    seen, truth, state = [], PROBLEMS[name][3], np.random.get_bit_generator().state["state"]["pos"]
    result = tp.estimate(problem(name, seen=seen), method, seed=7)
    assert result.calls + result.gradient_calls == sum(seen)
    assert result == tp.estimate(problem(name), method, seed=7)
    assert np.random.get_bit_generator().state["state"]["pos"] == state
    assert tp.estimate(problem(name, 2.0**-30), method, seed=7).probability == pytest.approx(
        result.probability, rel=1e-6
    )
    if method in ("form", "sorm"):
        assert (result.status, result.std_error) == ("approximate", None)
        assert result.probability == pytest.approx(truth, rel=0.06 if method == "form" else 0.01)
    else:
        agrees(result, truth)
        assert 0 < result.interval()[0] < result.probability < result.interval()[1]


@pytest.mark.parametrize("budget", [1, 7, 60, 300, 1500])
@pytest.mark.parametrize("method", GENERAL)
def test_the_budget_is_kept(method, budget):
    for name, (*_, truth) in PROBLEMS.items():
        seen = []
        try:
            result = tp.estimate(problem(name, seen=seen), method, max_calls=budget, seed=1)
        except tp.ConvergenceError:
            assert method in ("form", "sorm")
        else:
            assert result.calls + result.gradient_calls == sum(seen)
            low, high = result.interval(0.9999)
            assert low <= truth <= high
        assert sum(seen) <= budget


@pytest.mark.parametrize("method", [name for name in GENERAL if name not in ("form", "sorm")])
def test_no_target_spends_the_budget(method):
    result = tp.estimate(problem("bent"), method, target_cv=None, max_calls=12_000, seed=1)
    assert result.status == "converged" and 11_900 <= result.calls <= 12_000


def structured(method, scale):
    if method == "aloe":
        return tp.HalfSpaces(scale * np.eye(2), [3 * scale] * 2)
    return tp.Excursion(
        lambda t, x: [1 + 0 * x[0], 0 * x[1]],
        [tp.normal(-4, 1), 0.0],
        horizon=1,
        level=0,
        observe=[scale, 0],
        backend="scipy",
    )


@pytest.mark.parametrize(("method", "truth"), [("aloe", 1 - special.ndtr(3) ** 2), ("rice", special.ndtr(-3))])
def test_the_structured_methods(agrees, method, truth):
    result = tp.estimate(structured(method, 1.0), method, seed=1)
    agrees(result, truth)
    assert result == tp.estimate(structured(method, 1.0), method, seed=1)
    assert tp.estimate(structured(method, 2.0**20), method, seed=1).probability == pytest.approx(result.probability)
    for budget in (1, 7, 60, 300):
        small = tp.estimate(structured(method, 1.0), method, max_calls=budget, seed=1)
        assert small.calls + small.gradient_calls <= budget
        assert small.interval(0.9999)[0] <= truth <= small.interval(0.9999)[1]
    with pytest.raises(tp.InputError, match="needs a"):
        tp.estimate(problem("bent"), method)
