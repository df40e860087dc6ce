import numpy as np
import pytest
from scipy import optimize, stats

import tailprob as tp
from tailprob.surrogates.features import InputFeatures
from tailprob.surrogates.kernel import Kernel, Metric
from tailprob.surrogates.kernel_likelihood import loss
from tailprob.surrogates.kriging import Data, Kriging

INPUTS = tp.Inputs([tp.gumbel(5, 1), stats.expon(), tp.normal(3, 0.2), stats.bernoulli(0.2)], {("x[0]", "x[2]"): 0.4})


def fitted(g, count=60):
    u = 1.5 * np.random.default_rng(0).standard_normal((count, 4))
    data, process = Data(u, g(INPUTS.to_x(u)), np.zeros(count), np.zeros(count), np.arange(count)), None
    for _ in range(3):
        process = Kriging(InputFeatures(INPUTS), data, Metric.of(np.random.default_rng(1).random((3, 4))), process)
    return process


@pytest.mark.parametrize(
    "g",
    [
        lambda x: 12 - x @ [[1, 2], [1, 0], [0, 1], [3, 0]],
        lambda x: 40 - x[:, [0]] ** 2 * np.sqrt(x[:, [1]]) / x[:, [2]],
    ],
    ids=["sums", "a product"],
)
def test_what_is_linear_in_the_inputs_or_their_logarithms_is_learnt_from_few_calls(g):
    process, u = fitted(g), np.random.default_rng(2).standard_normal((500, 4))
    means, sds = process.predict(u)
    errors = means - process.standardise(g(INPUTS.to_x(u)))
    assert np.quantile(np.abs(errors), 0.9) < 0.1 * means.std() and np.median(np.abs(errors) / sds) < 2


def test_the_means_gradient():
    process, u = fitted(lambda x: np.sin(x[:, [0]]) + x[:, [1]] * x[:, [2]]), np.array([0.31, -0.52, 1.1, 0.0])
    process._for_errors = process._double
    numeric = optimize.approx_fprime(u, lambda point: process.predict(point[None])[0][0, 0], 1e-4)
    np.testing.assert_allclose(process.gradients(u[None], np.zeros(1, int))[0, :3], numeric[:3], atol=2e-3)


def test_the_likelihoods_gradient():
    rng = np.random.default_rng(0)
    u, noises, start = rng.standard_normal((30, 4)), rng.random((30, 3)), rng.uniform(-3, 1, 12)
    grams = [block @ block.T for block in Kernel.first(Metric.of(u[:2]))._blocks(InputFeatures(INPUTS)(u))]
    targets = np.column_stack([np.exp(u[:, 0]), u[:, 1] ** 2])
    numeric = optimize.approx_fprime(start, lambda p: loss(p, grams, targets, noises)[0], 1e-6)
    np.testing.assert_allclose(loss(start, grams, targets, noises)[1], numeric, atol=1e-4)
