"""Engineering models, each with an answer from a closed form or a quadrature."""

import numpy as np
from invented import Phi, case, expectation
from scipy import stats

import tailprob as tp


def _buckling():
    """Euler's load of a tube, which is a product of lognormals, against a Gumbel load."""
    inputs = {
        "E": stats.lognorm(0.05, scale=210e3),
        "r": stats.lognorm(0.02, scale=50),
        "t": stats.lognorm(0.05, scale=4),
    }
    inputs |= {"length": stats.lognorm(0.01, scale=4000), "load": tp.gumbel(70e3, 12e3)}
    capacity = stats.lognorm(
        np.sqrt(0.05**2 + 0.06**2 + 0.05**2 + 0.02**2), scale=np.pi**3 * 210e3 * 50**3 * 4 / 4000**2
    )
    probability = expectation(inputs["load"].sf, capacity, (1e5, 4e5))
    return case(
        "strut-5",
        "buckling",
        probability,
        lambda E, r, t, length, load: np.pi**3 * E * r**3 * t / length**2 - load,
        inputs,
    )


def _fatigue():
    """Miner's sum over 40 sea states, each with a gamma-distributed damage, against a lognormal limit."""
    limit = stats.lognorm(0.3)
    probability = expectation(limit.cdf, stats.gamma(80, scale=0.003), (0, 1))
    inputs = {"damage": [stats.gamma(2, scale=0.003)] * 40, "limit": limit}
    return case("fatigue-41", "Miner's rule", probability, lambda damage, limit: limit - damage.sum(axis=1), inputs)


def _settlement():
    """The settlement of 60 layers whose compressibilities are a correlated field, under a lognormal pressure."""
    depths = np.linspace(0.25, 29.75, 60)
    covariance = 0.2**2 * np.exp(-np.abs(depths[:, None] - depths) / 4)
    stress, pressure = 1 / (1 + depths / 8) ** 2, stats.lognorm(0.15)
    total = stats.norm(stress.sum(), np.sqrt(stress @ covariance @ stress))
    probability = expectation(lambda s: pressure.sf(2.1 * stress.sum() / s), total, (1, 40))
    inputs = {"soil": stats.multivariate_normal(np.ones(60), covariance), "q": pressure}
    return case(
        "footing-61", "settlement", probability, lambda soil, q: 2.1 * stress.sum() - q * (soil @ stress), inputs
    )


def _hangers(as_outputs):
    """Twelve hangers with their own strengths and load factors, under one traffic load."""
    strength, load, factors = stats.lognorm(0.08, scale=500), tp.gumbel(200, 20), np.linspace(0.85, 1, 12)
    probability = expectation(
        lambda s: -np.expm1(strength.logsf(np.outer(s, factors)).sum(axis=1)), load, (100, 900), 20_001
    )

    def margins(strengths, load):
        values = strengths - load[:, None] * factors
        return values if as_outputs else values.min(axis=1)

    name = "hangers-13, 12 outputs" if as_outputs else "hangers-13, one output"
    return case(name, "a series system", probability, margins, {"strengths": [strength] * 12, "load": load})


def _impact():
    """A pier under wind, and under a ship's impact that comes once in a thousand years."""
    probability = (1 - 1e-3) * Phi(-6.5 / np.hypot(1, 0.8)) + 1e-3 * Phi(-3.5 / np.sqrt(1 + 0.8**2 + 0.7**2))
    inputs = {
        "R": tp.normal(10, 1),
        "wind": tp.normal(3.5, 0.8),
        "ship": tp.normal(3, 0.7),
        "hit": stats.bernoulli(1e-3),
    }
    return case("pier-4", "an on/off load", probability, lambda R, wind, ship, hit: R - wind - hit * ship, inputs)


def _deflection():
    """A cantilever's tip, from a solver that prints it to the millimetre."""
    inputs = {
        "P": stats.lognorm(0.2, scale=4e3),
        "E": stats.lognorm(0.05, scale=210e3),
        "h": stats.lognorm(0.02, scale=100),
    }
    median = 4 * 4e3 * 2000**3 / (210e3 * 50 * 100**3)
    probability = Phi(-np.log(29.5 / median) / np.sqrt(0.2**2 + 0.05**2 + 0.06**2))
    return case(
        "tip-3",
        "rounded output",
        probability,
        lambda P, E, h: 29.5 - np.round(4 * P * 2000**3 / (E * 50 * h**3)),
        inputs,
    )


def models():
    return [_buckling(), _deflection(), _impact(), _hangers(True), _hangers(False), _fatigue(), _settlement()]
