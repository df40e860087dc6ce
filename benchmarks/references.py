"""The examples' reference values, computed again by other means than any of the methods."""

import numpy as np
from aloe import polygon_probability
from common import in_parallel, publish, table
from invented import Phi, expectation
from scipy import stats

import tailprob as tp


def polar(name, rays=6000):
    """The midpoint rule on a fine polar grid, with the exact mass of each ring."""
    problem, edges, total = tp.examples.get(name).problem(), np.linspace(0, 9, 9001), 0.0
    masses, radii = -np.diff(np.exp(-(edges**2) / 2)), (edges[1:] + edges[:-1]) / 2
    for angle in 2 * np.pi * (np.arange(rays) + 0.5) / rays:
        x = problem.inputs.to_x(np.outer(radii, [np.cos(angle), np.sin(angle)]))
        total += masses[problem.model(x).values[:, 0] <= 0].sum()
    return total / rays


def conditional(name, tail):
    """Scrambled Sobol points for all inputs but one, whose tail is exact."""
    inputs = tp.examples.get(name).problem().inputs
    return float(
        np.mean(tail(*inputs.to_x(stats.norm.ppf(stats.qmc.Sobol(inputs.dim, seed=1, bits=52).random(2**22))).T))
    )


def rp14_tail(strength, diameter, _, span, torque):
    room = (strength * np.pi * diameter**3 / 32) ** 2 - torque**2
    return tp.gumbel(1500, 350).sf(4 * np.sqrt(np.maximum(room, 0)) / span)


def recomputed():
    resistance = tp.lognormal(450, 45)
    in_a_plane = ("four-branch", "rp25", "rp28", "rp31", "rp35", "rp57", "rp111")
    return dict(zip(in_a_plane, in_parallel(polar, in_a_plane))) | {
        "linear": Phi(-6.361),
        "quadratic": expectation(lambda v: Phi(-4 - 2.5 * v**2)),
        "quadratic-blind": expectation(lambda v: Phi(-4 - 5 * v**2)),
        "polygon": polygon_probability(360, 6),
        "beam": expectation(lambda v: resistance.cdf((75_000 + 5000 * v) / (100 * np.pi))),
        "rp8": conditional("rp8", lambda a, b, c, d, _, v: tp.lognormal(50, 10).sf((a + 2 * b + 2 * c + d) / 5 - v)),
        "rp14": conditional("rp14", rp14_tail),
        "rp54": stats.gamma.cdf(8.951, 20),
        "rp63": expectation(lambda s: Phi(4.5 - 0.1 * s), stats.chi2(99), (0, 300)),
        "rp77": expectation(lambda c: np.where(c <= 1, Phi((c - 6) / 1.25**0.5), Phi(-4 - c))),
        "rp110": 1 - Phi(4) * Phi(5),
    }


def compare():
    rows = []
    for name, value in recomputed().items():
        example = tp.examples.get(name)
        rows.append([name, example.basis, f"{example.probability:.4g}", f"{value:.5g}"])
    publish("references", table(["example", "by", "stored", "recomputed"], rows))


STUDIES = [compare]
