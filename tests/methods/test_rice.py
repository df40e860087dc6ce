import functools

import numpy as np
import pytest

import tailprob as tp
from tailprob.examples.dynamics import DYNAMICS, damped_oscillator


@functools.cache
def lotka_volterra():
    return tp.examples.lotka_volterra(backend="scipy", max_steps=600)


@pytest.mark.parametrize("example", DYNAMICS, ids=lambda example: example.name)
def test_the_default_on_every_reference(agrees, example):
    result = tp.estimate(
        example.problem(backend="diffrax" if example.name == "lorenz-96" else "scipy", max_steps=600), seed=1
    )
    agrees(result, example.probability, slack=5e-3)
    assert result.calls + result.gradient_calls <= 5000


@pytest.mark.parametrize("inverse", ["map", "mcmc", "neural"])
def test_the_papers_variants_from_a_lognormal_start(agrees, inverse):
    example = tp.examples.get("lotka-volterra-lognormal")
    result = tp.estimate(
        example.problem(backend="scipy", max_steps=600),
        tp.Rice(inverse=inverse, weights="density"),
        seed=1,
        target_cv=0.1,
    )
    agrees(result, example.probability)
    assert result.details.pairs.shape == (24, 2) and (result.details.pairs[:, 1] > 0).all()
    if inverse == "neural":
        assert result.details.validation_losses[-1] < result.details.validation_losses[0]


@pytest.mark.parametrize("linearisation", ["start", "mean"])
def test_a_misleading_linearisation_is_never_confidently_wrong(linearisation):
    result = tp.estimate(lotka_volterra(), tp.Rice(inverse="map", linearisation=linearisation), seed=1, max_calls=8000)
    assert result.interval(0.9999)[0] <= 3.267257e-5 <= result.interval(0.9999)[1]


@pytest.mark.parametrize("linearisation", ["start", "mean", "map"])
def test_expected_upcrossings_match_a_direct_count(linearisation):
    level, t, damped = 1.0, np.linspace(0, 10, 501), np.sqrt(0.99)
    flow = np.exp(-0.1 * t) * np.array(
        [np.cos(damped * t) + 0.1 / damped * np.sin(damped * t), np.sin(damped * t) / damped]
    )
    paths = np.random.default_rng(0).normal([0, 1], 0.5, (40_000, 2)) @ flow
    counts = ((paths[:, :-1] < level) & (paths[:, 1:] >= level)).sum(axis=1)
    result = tp.estimate(damped_oscillator(level, backend="scipy"), tp.Rice(linearisation=linearisation), seed=1)
    assert result.details.expected_upcrossings == pytest.approx(counts.mean(), abs=4 * counts.std() / 200)


def test_an_option_of_another_variant_is_refused():
    with pytest.raises(tp.InputError, match="epochs has no meaning"):
        tp.Rice(epochs=3)


def test_the_network_with_a_hundred_inputs(agrees):
    example = tp.examples.get("lorenz-96")
    agrees(tp.estimate(example.problem(), tp.Rice(inverse="neural"), seed=5, target_cv=0.1), example.probability)
