"""The integral of a surrogate at a tight target."""

import numpy as np
import pytest
from scipy import special

from tailprob.engine.density import PriorDensity
from tailprob.engine.estimators.margin_distribution import margin_distribution
from tailprob.engine.surrogates.interface import NoMargin
from tailprob.proposals.gaussian import Gaussian


class Plane(NoMargin):
    def margin(self, u):
        return 4 - u[:, 0]


def test_a_refitted_proposal_gives_the_probability_from_fewer_samples():
    unit = Gaussian.isotropic(np.array([4.0, 0, 0]))
    tally = margin_distribution(np.random.default_rng(1), Plane(3), PriorDensity(3), unit, 0.01, 0).tally
    assert np.exp(tally.log_mean) == pytest.approx(special.ndtr(-4), rel=4 * tally.cv)
    unit_variance = np.exp(16) * special.ndtr(-8) / special.ndtr(-4) ** 2 - 1
    assert tally.count * tally.cv**2 < unit_variance / 2
