"""Evidence and service life, against quadrature and closed forms."""

import functools
import math

import numpy as np
from common import FIRST_SEED, SCORE_HEADER, SEED_SHARE, Scores, in_parallel, publish, score, score_row, table
from scipy import integrate, special, stats

import tailprob as tp

SEEDS = max(round(20 * SEED_SHARE), 2)
MEMBER = {"R": tp.lognormal(110, 11), "a": tp.lognormal(0.004, 0.0016), "G": tp.normal(25, 2.5), "Q": tp.gumbel(22, 3)}
# Each piece as tailprob takes it, and as a weight for the quadrature, whose step is smoothed over one cell.
FINDINGS = {
    "the proof load": (
        tp.observed("R * exp(-30 * a) > G + 60"),
        lambda R, a, G: np.clip(0.5 + np.log(R * np.exp(-30 * a) / (G + 60)) / 0.01, 0, 1),
    ),
    "the thickness": (
        tp.measured("exp(-30 * a)", 0.8, sd=0.02),
        lambda R, a, G: stats.norm.pdf(np.exp(-30 * a), 0.8, 0.02),
    ),
    "nothing found": (
        tp.likelihood("exp(-(1 - exp(-30 * a)) / 0.05)"),
        lambda R, a, G: np.exp((np.exp(-30 * a) - 1) / 0.05),
    ),
}
GIVEN = {"nothing more": [], **{name: [name] for name in FINDINGS}, "all three": list(FINDINGS)}


def margin(R, a, G, Q, t):
    return R * np.exp(-a * t) - G - Q


def member(names=()):
    return tp.Problem(margin, MEMBER, parameters={"t": 0}).given(*(FINDINGS[name][0] for name in names))


@functools.cache
def by_quadrature(until, survived=0, names=(), step=1):
    """The annual and the cumulative probabilities, on a grid over what lasts."""
    u = np.linspace(-8, 8, 161)
    nodes = {"R": u, "a": u, "G": u[::4]}
    R, a, G = np.meshgrid(*(MEMBER[k].isf(special.ndtr(-z)) for k, z in nodes.items()), indexing="ij", sparse=True)
    alive = math.prod(np.meshgrid(*map(stats.norm.pdf, nodes.values()), indexing="ij", sparse=True))
    alive, annual = alive * math.prod(FINDINGS[name][1](R, a, G) for name in names), []
    for t in step * np.arange(1, round(until / step) + 1):
        chances = MEMBER["Q"].sf(margin(R, a, G, 0, t))
        annual.append(np.average(chances, weights=alive))
        alive = alive * (1 - chances)
    annual = np.array(annual[round(survived / step) :])
    return annual, -np.expm1(np.log1p(-annual).cumsum())


def _life(until, survived, names, step, smooth, seed):
    life = tp.lifetime(
        member(names), "t", until=until, survived=survived, step=step, renewed="Q", smooth=smooth, seed=seed
    )
    return life.per_step, life.cumulative, life.time_at(reliability_index=4.2).value


def _lives(until, survived=0, names=(), step=1, seeds=SEEDS, smooth=False):
    """The scores of each curve at each time, and the last times at an index of 4.2."""
    run = functools.partial(_life, until, survived, names, step, smooth)
    *curves, deadlines = zip(*in_parallel(run, range(FIRST_SEED, FIRST_SEED + seeds)))
    truths = by_quadrature(until, survived, names, step)
    scores = [
        [Scores(*np.array([score_row(results[i], p) for results in runs]).T) for i, p in enumerate(own)]
        for runs, own in zip(curves, truths)
    ]
    return scores, truths, deadlines


def _pooled(scores):
    return Scores(*map(np.concatenate, zip(*scores)))


def ageing():
    scores, truths, deadlines = _lives(80)
    rows = [
        [f"{name}, year {year}", f"{truths[k][year - 1]:.3e}", *scores[k][year - 1].cells()]
        for k, name in enumerate(["annual", "cumulative"])
        for year in (1, 10, 30, 50, 80)
    ]
    rows.append(["both, every year", "", *_pooled([*scores[0], *scores[1]]).cells()])
    exact = int((truths[0] <= special.ndtr(-4.2)).sum())
    note = f"The annual index is last 4.2 or more in year {exact}, as {deadlines.count(exact)} of {SEEDS} runs say."
    note += f" The dearest run took {scores[0][0].calls.max():,.0f} calls."
    publish("life-ageing", table([f"{SEEDS} seeds", "exact", *SCORE_HEADER], rows) + f"\n\n{note}")


def inspected():
    rows = []
    for title, names in GIVEN.items():
        scores, truths, _ = _lives(50, 30, tuple(names))
        for k, i, span in ((0, 0, "year 31"), (1, -1, "years 31 to 50")):
            rows.append([title, span, f"{truths[k][i]:.3e}", *scores[k][i].cells(), f"{scores[k][i].calls.max():,.0f}"])
            print(rows[-1], flush=True)
    publish("life-inspected", table(["30 years' survival, and", "in", "exact", *SCORE_HEADER, "at most"], rows))


def steps():
    rows = []
    for step in (1, 0.1):
        scores = _lives(80, step=step, seeds=max(SEEDS // 4, 2), smooth=True)[0]
        rows.append([f"{80 / step:.0f}", *_pooled([*scores[0], *scores[1]]).cells()])
    publish("life-steps", table([f"steps, {max(SEEDS // 4, 2)} seeds", *SCORE_HEADER], rows))


def _normal_given(target, seen, readings, sd, limit):
    """P[target . u > limit] for standard normals u, given readings of seen @ u."""
    gain = np.linalg.solve(seen @ seen.T + sd**2 * np.eye(len(seen)), seen @ target)
    return stats.norm.sf(limit, gain @ readings, np.sqrt(target @ target - gain @ seen @ target))


def _gauges(count):
    influence = np.exp(-(((np.linspace(0, 1, 40) - np.linspace(0.1, 0.9, count)[:, None]) / 0.2) ** 2))
    return influence / np.linalg.norm(influence, axis=1, keepdims=True)


def deflection(readings, sd=0.05, count=5, gauge=3, limit=2.2):
    """Gauges on a beam under 40 loads. The model gives all their values, and one of them must stay under a limit."""
    influence = _gauges(count)
    problem = tp.Problem(lambda u: {"w": u @ influence.T}, 40, limit_states={"sag": f"{limit} - w[{gauge}]"})
    exact = _normal_given(influence[gauge], influence[list(readings)], list(readings.values()), sd, limit)
    return problem.given(*(tp.measured(f"w[{k}]", value, sd=sd) for k, value in readings.items())), exact


def strength():
    law = stats.weibull_min(3, scale=10)
    below, above = (
        integrate.quad(lambda r: law.pdf(r) * stats.norm.pdf(6 - r), *ends)[0] for ends in ((0, 2), (2, 20))
    )
    return tp.Problem(lambda R: R - 2, {"R": law}).given(tp.measured("R", 6, sd=1)), below / (below + above)


def sums():
    weights, seen = np.array([2, 3, 6, 4, -1, -2, -4, -4]), np.eye(3, 8) + np.eye(3, 8, 1)
    problem = tp.Problem(lambda X: X @ weights, {"X": [tp.normal(10, 2)] * 8})
    evidence = [tp.measured(f"X[{i}] + X[{i + 1}]", 20, sd=1) for i in range(3)]
    return problem.given(*evidence), _normal_given(-2.0 * weights, 2 * seen, np.zeros(3), 1, 10 * weights.sum())


def reading(sd, of="u[0]"):
    target = np.array([0.6, 0.48, 0.64])
    problem = tp.Problem(lambda u: {"first": u[:, 0], "load": u @ target}, {"u": [tp.normal(0, 1)] * 3},
                         limit_states={"g": "4 - load"})  # fmt: skip
    return problem.given(tp.measured(of, 1, sd=sd)), _normal_given(target, np.eye(1, 3), [1], sd, 4)


def _twenty():
    truth = _gauges(30) @ np.random.default_rng(0).standard_normal(40)
    return deflection({k: round(truth[k], 2) for k in range(20)}, count=30, gauge=27, limit=truth[27] + 1.5)


UPDATES = {
    "a deflection in 40 inputs, given three of the model's outputs": lambda: deflection({0: -0.4, 2: 0.9, 4: 0.3}),
    "a Weibull strength that was measured": strength,
    "a sum of 8 inputs, given three sums of two": sums,
    "an input, read to half of its sd": lambda: reading(0.5),
    "to a hundredth": lambda: reading(0.01),
    "an output, read to half of its sd": lambda: reading(0.5, "first"),
    "to a hundredth, likewise": lambda: reading(0.01, "first"),
    "the deflection, given twenty outputs": _twenty,
}


def updates():
    rows = []
    for title, build in UPDATES.items():
        truth = build()[1]
        scores = score(lambda build=build: build()[0], truth, seeds=SEEDS)
        rows.append([title, f"{truth:.3e}", *scores.cells(), f"{scores.calls.max():,.0f}"])
        print(rows[-1], scores.converged.mean(), flush=True)
    publish("life-updates", table([f"{SEEDS} seeds", "exact", *SCORE_HEADER, "at most"], rows))


STUDIES = [ageing, inspected, steps, updates]
