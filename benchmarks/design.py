"""Sweeps, targets and optima: their true errors over many seeds, and their cost beside separate runs."""

import functools
from typing import NamedTuple

import numpy as np
from common import FIRST_SEED, SEED_SHARE, in_parallel, publish, table
from scipy import optimize, special, stats

import tailprob as tp

VALUES, TARGET = 20, 3.8
Phi = special.ndtr


class Curve(NamedTuple):
    """`truth` gives the probability at a value of the parameter s."""

    problem: tp.Problem
    truth: object
    between: tuple[float, float]

    def value_at(self, probability):
        return optimize.brentq(lambda s: np.log(max(self.truth(s), 1e-300) / probability), *self.between, xtol=1e-9)


def _beam():
    R, M = tp.lognormal(30, 4.5), tp.lognormal(3e7, 7.5e6)
    problem = tp.Problem(lambda R, M, s: 140 * s**2 * R / 6 - M, {"R": R, "M": M}, parameters={"s": 400})
    spread = np.sqrt(np.log(1.0225 * 1.0625))
    return Curve(problem, lambda s: Phi(-np.log(140 * s**2 * R.median() / 6 / M.median()) / spread), (250, 600))


def _bar_forces():
    """Of a Warren truss of 23 bars, 24 m by 2 m: under each top node's load, and under one at mid-span."""
    nodes = np.array([(2.0 * i, 2.0 * (i % 2)) for i in range(13)])
    bars = np.array([(i, i + 2) for i in range(11)] + [(i, i + 1) for i in range(12)])
    spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths, balance = np.hypot(*spans.T), np.zeros((13, 2, 23))
    balance[bars[:, 0], :, np.arange(23)], balance[bars[:, 1], :, np.arange(23)] = (
        spans / lengths[:, None],
        -spans / lengths[:, None],
    )
    free, loads = np.setdiff1d(np.arange(26), [0, 1, 25]), np.eye(26)[:, [3, 7, 11, 15, 19, 23, 13]]
    return np.linalg.solve(balance.reshape(26, 23)[free], loads[free]), lengths


def _truss():
    """The 23-bar truss, with the chords' section scaled by s."""
    forces, lengths = _bar_forces()
    work = forces[:, :6] * (forces[:, 6] * lengths)[:, None]
    chords, diagonals, load = work[:11].sum(axis=0), work[11:].sum(axis=0), tp.gumbel(5e4, 7.5e3)
    inputs = {"E": [tp.lognormal(2.1e11, 2.1e10)] * 2, "A": [tp.lognormal(2e-3, 2e-4), tp.lognormal(1e-3, 1e-4)]}

    def margin(E, A, P, s):
        return 0.12 - P @ chords / (s * E[:, 0] * A[:, 0]) - P @ diagonals / (E[:, 1] * A[:, 1])

    @functools.cache
    def sums():
        """Quasi-random loads and diagonals, drawn wide. The chords' lognormal stiffness is integrated exactly."""
        z = special.ndtri(stats.qmc.Sobol(7, rng=0).random(2**19))
        u = z * 1.25 + 0.7
        weights = np.exp((z**2 - u**2).sum(axis=1) / 2) * 1.25**7
        P, stiffness = load.isf(Phi(-u[:, :6])), 2.1e8 / 1.01 * np.exp(-np.sqrt(2 * np.log(1.01)) * u[:, 6])
        return np.log(P @ chords / np.maximum(0.12 - P @ diagonals / stiffness, 1e-9) / (4.2e8 / 1.01)), weights

    def truth(s):
        needed, weights = sums()
        return np.mean(weights * Phi((needed - np.log(s)) / np.sqrt(2 * np.log(1.01))))

    return Curve(tp.Problem(margin, inputs | {"P": [load] * 6}, parameters={"s": 1}), truth, (0.8, 1.8))


def _weld():
    """Miner's sum over 49 sea states against a lognormal limit. Damage falls with the cube of the thickness s."""
    limit, total = stats.lognorm(0.3), stats.gamma(98, scale=0.003)
    sums = np.linspace(0.1, 0.8, 4001)

    def truth(s):
        return np.trapezoid(total.pdf(sums) * limit.cdf(sums / s**3), sums)

    inputs = {"damage": [stats.gamma(2, scale=0.003)] * 49, "limit": limit}
    problem = tp.Problem(lambda damage, limit, s: limit - damage.sum(axis=1) / s**3, inputs, parameters={"s": 1})
    return Curve(problem, truth, (0.75, 1.3))


CURVES = {"timber beam, 2 inputs": (_beam, 40), "23-bar truss, 10 inputs": (_truss, 40), "weld, 50 inputs": (_weld, 12)}


def _seeds(count):
    return range(FIRST_SEED, FIRST_SEED + max(2, round(count * SEED_SHARE)))


def _one_seed(build, values, truths, root, seed):
    curve = build()
    swept = tp.sweep(curve.problem, {"s": values}, seed=seed)
    low, high = np.array([result.interval() for result in swept.results]).T
    found = tp.solve(curve.problem, "s", curve.between, reliability_index=TARGET, seed=seed)
    alone = [tp.estimate(curve.problem.at(s=s), seed=seed).calls for s in (values[seed % VALUES], root)]
    squares, covered = np.mean((swept.probabilities / truths - 1) ** 2), np.mean((low <= truths) & (truths <= high))
    return (
        squares,
        covered,
        swept.calls,
        VALUES * alone[0],
        found.interval[0] <= root <= found.interval[1],
        found.calls,
        alone[1],
    )


def curves():
    sweeps, solves = [], []
    for name, (build, count) in CURVES.items():
        curve = build()
        values = np.linspace(curve.value_at(1e-2), curve.value_at(1e-6), VALUES)
        known = values, np.array([curve.truth(s) for s in values]), curve.value_at(Phi(-TARGET))
        runs = in_parallel(functools.partial(_one_seed, build, *known), seeds := _seeds(count))
        squares, covered, calls, separate, holds, solving, alone = np.mean(runs, axis=0)
        sweeps.append(
            [name, len(seeds), f"{squares**0.5:.3f}", f"{covered:.0%}", f"{calls:,.0f}", f"{calls / separate:.2f}"]
        )
        solves.append([name, len(seeds), f"{holds:.0%}", f"{solving:,.0f}", f"{solving / alone:.2f}"])
        print(sweeps[-1], solves[-1], flush=True)
    publish("sweeps", table(["problem", "seeds", "true RMSE", "coverage", "calls", "over 20 separate runs"], sweeps))
    publish("solves", table(["problem", "seeds", "coverage", "calls", "over one run"], solves))


def _youn_choi(x):
    a, b = x.T
    return np.column_stack(
        [a**2 * b / 20 - 1, (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1, 80 / (a**2 + 8 * b + 5) - 1]
    )


def _speed_reducer(x):
    width, module, teeth, first, second, thin, thick = x.T
    pitch = module * teeth
    return np.column_stack(
        [
            1 - 27 / (width * module * pitch),
            1 - 397.5 / (width * pitch**2),
            1 - 1.93 * first**3 / (pitch * thin**4),
            1 - 1.93 * second**3 / (pitch * thick**4),
            1100 - np.sqrt((745 * first / pitch) ** 2 + 16.9e6) / (0.1 * thin**3),
            850 - np.sqrt((745 * second / pitch) ** 2 + 157.5e6) / (0.1 * thick**3),
            40 - pitch,
            width / module - 5,
            12 - width / module,
            1 - (1.5 * thin + 1.9) / first,
            1 - (1.1 * thick + 1.9) / second,
        ]
    )


def _reducer_weight(d):
    gears = 0.7854 * d[0] * d[1] ** 2 * (3.3333 * d[2] ** 2 + 14.9334 * d[2] - 43.0934) - 1.508 * d[0] * (
        d[5] ** 2 + d[6] ** 2
    )
    return gears + 7.477 * (d[5] ** 3 + d[6] ** 3) + 0.7854 * (d[3] * d[5] ** 2 + d[4] * d[6] ** 2)


def _first_order_cost(margins, cost, bounds, sd, index=3):
    """The least cost at which each margin holds at its worst point, `index` standard deviations out."""
    (low, high), steps = np.array(bounds).T, 1e-6 * np.eye(len(bounds))

    def reserves(shares):
        design = low + shares * (high - low)
        worst = np.tile(design, (margins(design[None]).shape[1], 1))
        for _ in range(4):
            slopes = np.array([np.diag(margins(worst + step) - margins(worst - step)) for step in steps]).T / 2e-6
            sizes = np.linalg.norm(slopes, axis=1)
            worst = design - index * sd * slopes / sizes[:, None]
        return np.diag(margins(worst)) / sizes

    found = optimize.minimize(
        lambda shares: cost(low + shares * (high - low)) / cost(low),
        np.full(len(bounds), 0.5),
        bounds=[(0, 1)] * len(bounds),
        constraints={"type": "ineq", "fun": reserves},
        options={"ftol": 1e-10, "eps": 1e-5},
    )
    assert found.success
    return round(found.fun * cost(low), 1)


_REDUCER_BOUNDS = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)]
_REDUCER = _speed_reducer, _reducer_weight, _REDUCER_BOUNDS, 0.005
OPTIMA = {
    "Youn and Choi, 2 parameters, 3 modes": (_youn_choi, np.sum, [(0.1, 10)] * 2, 0.3, 6.729, 40),
    "speed reducer, 7 parameters, 11 modes": (*_REDUCER, _first_order_cost(*_REDUCER), 6),
}


def _one_optimum(margins, cost, bounds, sd, seed):
    names = [f"d{i}" for i in range(len(bounds))]
    start = dict(zip(names, np.mean(bounds, axis=1)))
    problem = tp.Problem(margins, lambda **d: [tp.normal(d[name], sd) for name in names], parameters=start)
    targets = {str(mode): 3 for mode in range(margins(np.ones((1, len(bounds)))).shape[1])}
    best = tp.optimize(
        problem, lambda **d: cost([d[n] for n in names]), dict(zip(names, bounds)), reliability_index=targets, seed=seed
    )
    u = special.ndtri(stats.qmc.Sobol(len(bounds), rng=0).random(2**21))
    worst = (margins(np.array(list(best.values.values())) + sd * u) <= 0).mean(axis=0).max()
    return best.cost, -special.ndtri(worst), best.calls


def optima():
    rows = []
    for name, (*given, known, count) in OPTIMA.items():
        seeds = _seeds(count)
        costs, indices, calls = np.array(in_parallel(functools.partial(_one_optimum, *given), seeds)).T
        found = f"{costs.min():.5g} to {costs.max():.5g}"
        rows.append(
            [name, len(seeds), known, found, f"{indices.min():.3f}", f"{calls.mean():,.0f} ({calls.max():,.0f})"]
        )
        print(rows[-1], flush=True)
    header = ["problem", "seeds", "known cost", "cost found", "least true index", "calls (most)"]
    publish("optima", table(header, rows))


def _one_depth(bounds, seed):
    inputs = {"R": tp.lognormal(30, 4.5), "M": tp.lognormal(3e7, 7.5e6)}
    beam = tp.Problem("140 * h^2 * R / 6 - M", inputs, parameters={"h": 400}, cheap=False)
    best = tp.optimize(beam, "h", {"h": bounds}, reliability_index=TARGET, seed=seed)
    return best.values["h"], best.calls


def choices():
    rows, seeds = [], _seeds(20)
    for name, bounds in {"any": (225, 630), "in steps of 45 mm": range(225, 631, 45)}.items():
        depths, calls = np.array(in_parallel(functools.partial(_one_depth, bounds), seeds)).T
        rows.append([name, f"{depths.min():.1f} to {depths.max():.1f}", f"{calls.mean():,.0f} ({calls.max():,.0f})"])
    publish("choices", table([f"depth, {len(seeds)} seeds", "found, mm", "calls (most)"], rows))


STUDIES = [curves, optima, choices]
