"""What the search for regions can promise, and problems that are made to be answered wrongly with confidence."""

import numpy as np
from common import SCORE_HEADER, SEED_SHARE, publish, score, table
from invented import Phi, any_of, axes
from scipy import optimize, stats

import tailprob as tp
from tailprob.regions.box import box_points, half_width


def _rare_load():
    inputs = [stats.norm()] * 25 + [stats.bernoulli(1e-5)]
    return tp.Problem(lambda x: 9 - x[:, :25].sum(axis=1) / 5 - 6.6 * x[:, 25], inputs)


def _hidden_corner():
    return tp.Problem(lambda u: np.minimum(0.2 * np.arctan(4.7534 - u[:, 0]), 5 * (2.3263 - u[:, 1:4].min(axis=1))), 8)


def _scattered_crashes():
    def g(u):
        return np.where(1e7 * np.abs(u[:, 0]) % 1 < 0.01, np.nan, 4 - u.sum(axis=1) / 2)

    return tp.Problem(g, 4, on_error="failure")


def traps():
    cases = {
        "a load that is on once in 100,000, among 25 inputs": (_rare_load, 1e-5 * Phi(-2.4) + Phi(-9)),
        "a corner of three conditions, behind a flat g": (_hidden_corner, any_of(Phi(-4.7534), Phi(-2.3263) ** 3)),
        "crashes at 1% of all points, counted as failures": (_scattered_crashes, any_of(0.01, Phi(-4))),
    }
    rows, seeds = [], round(100 * SEED_SHARE)
    for name, (build, truth) in cases.items():
        runs = score(build, truth, seeds=seeds)
        wrong = runs.converged * (np.abs(runs.ratio - 1) > 4 * runs.error)
        rows.append([name, *runs.cells(), f"{runs.converged.sum():.0f}", f"{wrong.sum():.0f}"])
        print(rows[-1], flush=True)
    publish("traps", table([f"{seeds} seeds", *SCORE_HEADER, "converged", "and 4 errors off"], rows))


def _shapes(p):
    """Each holds the probability p, and is a test of a point's first three coordinates."""
    centre = optimize.brentq(lambda c: np.log(stats.ncx2.cdf(4, 2, c**2) / p), 2, 12)
    return {
        "a half-space": lambda v: v[:, 0] > stats.norm.isf(p),
        "a wedge of two conditions": lambda v: (v[:, :2] > stats.norm.isf(p ** (1 / 2))).all(axis=1),
        "a corner of three": lambda v: (v > stats.norm.isf(p ** (1 / 3))).all(axis=1),
        "a disc of radius 2": lambda v: np.hypot(v[:, 0] - centre, v[:, 1]) < 2,
    }


def hits():
    rng, columns = np.random.default_rng(0), {}
    for p in (1e-4, 1e-9):
        u = box_points(rng, 200_000, 20, half_width(stats.norm.isf(p)))
        for name, turned in (("along inputs", u[:, :3]), ("slanting", u @ axes(20, 3, 0))):
            columns[f"p = {p:.0e}, {name}"] = {shape: fails(turned).mean() for shape, fails in _shapes(p / 4).items()}
    rows = [[shape, *(f"{column[shape]:.1%}" for column in columns.values())] for shape in _shapes(1e-4)]
    publish("hits", table(["a quarter of p in", *columns], rows))


STUDIES = [hits, traps]
