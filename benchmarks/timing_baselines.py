"""The member that the timed questions are about, and their answers by OpenTURNS or plain NumPy.

Nothing here imports tailprob, so `timing_baselines.py NAME SIZE` is the baseline of a command.
"""

import sys
from functools import partial

import numpy as np
import openturns as ot
from peers import event_of, finish
from scipy import optimize, special

CV = 0.05
BATCH = 20_000
STRENGTH, RATE, LOAD = 100.0, (0.003, 0.4), (54.0, 4.5)  # a median; a median and a log sd; a mode and a scale
PARAMETERS = {"d": 1.0, "t": 20.0, "extra": 0.0}
FORMULA = "d * sqrt(mean(R^2)) * exp(-a * t) - Q - extra"
READING = (0.93, 0.02)  # of exp(-20 a), with its sd
TARGET = 1e-4
FIELD_STEPS, FIELD_LENGTH, FIELD_SD = 10, 0.3, 0.12
HAZARD = np.array([5.0, 20, 40, 60, 90]), np.array([1e-1, 2e-2, 2e-3, 1e-4, 1e-6])


def member(R, a, Q, d, t, extra):
    """Parallel strands `R` that corrode at the rate `a`, under a yearly load `Q`."""
    return d * np.sqrt(np.mean(R**2, axis=1)) * np.exp(-a * t) - Q - extra


def strand_sd(dim):
    """The log sd of a strand. It grows with their number, so that the probability stays alike."""
    return 0.08 * (dim - 2) ** 0.4


def strand_median(dim):
    return STRENGTH * np.exp(-(strand_sd(dim) ** 2))


def rate_at(u):
    return RATE[0] * np.exp(RATE[1] * u)


def load_at(u):
    return LOAD[0] - LOAD[1] * np.log(-special.log_ndtr(np.minimum(u, 30)))


def strands_at(u):
    dim = u.shape[1] + 2
    return strand_median(dim) * np.exp(strand_sd(dim) * u)


def margin(u, **parameters):
    return member(strands_at(u[:, 2:]), rate_at(u[:, 0]), load_at(u[:, 1]), **PARAMETERS | parameters)


def form(g, dim, kind=ot.FORM):
    solver = ot.AbdoRackwitz()
    solver.setMaximumCallsNumber(100_000)
    solver.setStartingPoint([0.01] * dim)
    analysis = kind(solver, event_of(g, dim))
    analysis.run()
    return analysis.getResult()


def sampled(found, cv=CV):
    """Importance sampling about the design point that FORM has `found`."""
    ot.RandomGenerator.SetSeed(1)
    return finish(ot.PostAnalyticalImportanceSampling(found), 10_000, 200, cv)


def estimate(dim, cv=CV, **parameters):
    return sampled(form(partial(margin, **parameters), dim), cv)


def sensitivities(dim):
    found = form(margin, dim)
    return sampled(found), found.getImportanceFactors(), found.getEventProbabilitySensitivity()


def plain(terms, dim):
    """Monte Carlo, until every column of `terms(u)` has its mean to within CV."""
    rng, sums, squares, count = np.random.default_rng(1), 0.0, 0.0, 0
    while not np.all((sums > 0) & (squares - sums**2 / max(count, 1) <= (CV * sums) ** 2)):
        batch = terms(rng.standard_normal((BATCH, dim))).astype(float)
        sums, squares, count = sums + batch.sum(axis=0), squares + (batch**2).sum(axis=0), count + BATCH
    return sums / count


def evidence(dim):
    def terms(u):
        likelihood = np.exp(-(((np.exp(-20 * rate_at(u[:, 0])) - READING[0]) / READING[1]) ** 2) / 2)
        return np.column_stack([likelihood * (margin(u) <= 0), likelihood])

    return np.divide(*plain(terms, dim))


def _root(name, low, high, dim):
    return optimize.brentq(lambda x: np.log(estimate(dim, **{name: x}) / TARGET), low, high, xtol=(high - low) / 500)


def threshold(dim):
    return _root("extra", -30, 10, dim)


def solve(dim):
    return _root("d", 0.8, 1.6, dim)


def depths(count):
    return np.linspace(0.9, 1.3, count)


def sweep(count):
    return [estimate(4, d=d) for d in depths(count)]


def levels(count):
    return np.linspace(6, 60, count)


def risk(count):
    rates = np.exp(np.interp(levels(count), HAZARD[0], np.log(HAZARD[1])))
    return -np.trapezoid([estimate(4, extra=level) for level in levels(count)], rates)


def cheapest(dim):
    """The least d + 2 / t whose FORM index meets the target, and a sampled check of it."""

    def surplus(x):
        return form(partial(margin, d=x[0], t=x[1]), dim).getHasoferReliabilityIndex() + special.ndtri(TARGET)

    limits = {"bounds": [(0.8, 1.6), (5, 50)], "constraints": {"type": "ineq", "fun": surplus}}
    best = optimize.minimize(lambda x: x[0] + 2 / x[1], [1.2, 20], method="SLSQP", options={"eps": 1e-3}, **limits)
    return estimate(dim, d=best.x[0], t=best.x[1])


def _lives(steps, strands, dim):
    """Each year's chance of a first failure. `strands` makes the strengths from `dim` standard normals."""
    rng, years = np.random.default_rng(2), np.arange(1, steps + 1)

    def terms(u):
        strength = np.sqrt(np.mean(strands(u[:, 1:]) ** 2, axis=1))
        fails = strength[:, None] * np.exp(-rate_at(u[:, :1]) * years) <= rng.gumbel(*LOAD, (len(u), steps))
        return fails & (fails.cumsum(axis=1) == 1)

    return plain(terms, dim + 1)


def life(steps):
    return _lives(steps, strands_at, 2)


def life_with_field(count):
    points = np.linspace(0, 1, count)
    root = np.linalg.cholesky(np.exp(-np.abs(points - points[:, None]) / FIELD_LENGTH))
    log_sd = np.log1p(FIELD_SD**2) ** 0.5
    return _lives(FIELD_STEPS, lambda u: STRENGTH * np.exp(log_sd * u @ root.T - log_sd**2 / 2), len(root))


def hangers(R, Q):
    """A mode for each hanger `R`, which all carry the load `Q`."""
    return R - Q[:, None]


def system(modes):
    return plain(lambda u: hangers(100 * np.exp(0.1 * u[:, 1:]), load_at(u[:, 0])).min(axis=1) <= 0, modes + 1)


if __name__ == "__main__":
    questions = estimate, evidence, threshold, sweep, risk, solve, cheapest, life
    print({question.__name__: question for question in questions}[sys.argv[1]](int(sys.argv[2])))
