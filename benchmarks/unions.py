"""Random unions of independent regions, each with an exact probability.

Each shape has a margin, which is a function of a few normals and then of its discrete `states`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from invented import Phi, any_of, axes, case, expectation
from scipy import optimize, special, stats


class Shape(NamedTuple):
    """`chance` is the probability of failure given the margin's first normal."""

    margin: Callable
    chance: Callable
    states: tuple = ()

    @property
    def normals(self):
        return self.margin.__code__.co_argcount - len(self.states)


def plane(rng, p):
    beta = stats.norm.isf(p)
    return Shape(lambda a: beta - a, lambda a: 1.0 * (a > beta))


def bent(rng, p):
    bend = rng.choice([0, 0, -0.06, 0.05, 0.15])
    beta = _solve(lambda b: expectation(lambda v: Phi(-b - bend * v**2), points=2001), p)

    def chance(a):
        if bend == 0:
            return 1.0 * (a > beta)
        law = stats.chi2(1)
        return (law.cdf if bend > 0 else law.sf)((a - beta) / bend)

    return Shape(lambda a, b: beta - a + bend * b**2, chance)


def band(rng, p):
    """A resonance: failure between two parallel planes, with safe points behind them."""
    width = rng.uniform(0.3, 1.0)
    near = _solve(lambda b: Phi(-b) - Phi(-b - width), p)
    return Shape(lambda a: np.abs(a - near - width / 2) - width / 2, lambda a: 1.0 * ((a > near) & (a < near + width)))


def wedge(rng, p):
    first = p ** rng.uniform(0.5, 0.8)
    edge, other = stats.norm.isf(first), stats.norm.isf(p / first)
    return Shape(lambda a, b: np.maximum(edge - a, other - b), lambda a: (a > edge) * p / first)


def disc(rng, p):
    radius = rng.uniform(2, 4)
    centre = _solve(lambda c: stats.ncx2.cdf(radius**2, 2, (c + radius) ** 2), p) + radius
    return Shape(
        lambda a, b: np.hypot(a - centre, b) - radius, lambda a: stats.chi2.cdf(radius**2 - (a - centre) ** 2, 1)
    )


def step(rng, p):
    edge, drop = rng.uniform(0, 2), rng.uniform(0.5, 1.5)
    beta = _solve(lambda b: Phi(edge) * Phi(-b) + Phi(-edge) * Phi(drop - b), p)
    return Shape(
        lambda a, b: beta - a - drop * (b > edge), lambda a: Phi(edge) * (a > beta) + Phi(-edge) * (a > beta - drop)
    )


def on_off(rng, p):
    """A strength against a load that a Bernoulli input switches on."""
    chance = p ** rng.uniform(0.3, 0.9)
    beta = stats.norm.isf(p / chance)
    return Shape(
        lambda a, switch: beta - a + 12 * (1 - switch),
        _chance_by_state(beta + np.array([12, 0]), [1 - chance, chance]),
        (stats.bernoulli(chance),),
    )


def rare_state(rng, p):
    """A load that grows with a discrete input, whose last state has a chance of as little as 1e-7."""
    rarest = 10 ** rng.uniform(np.log10(max(1e-7, 3 * p)), -2)
    chances = [[1 - rarest, rarest], [0.9 - rarest, 0.1, rarest]][rng.integers(2)]
    loads = np.append(np.linspace(0, 1, len(chances) - 1), rng.uniform(6, 9))
    beta = _solve(lambda b: Phi(loads - b) @ chances, p, 20)
    return Shape(
        lambda a, state: beta - a - loads[np.rint(state).astype(int)],
        _chance_by_state(beta - loads, chances),
        (stats.rv_discrete(values=(range(len(chances)), chances)),),
    )


def rare_pair(rng, p):
    """Two faults that matter together, with a joint chance of as little as 1e-7. Alone, each may leave no trace."""
    both = 10 ** rng.uniform(np.log10(max(1e-7, 3 * p)), -2)
    first = both ** rng.uniform(0.3, 0.7)
    second, drop = both / first, rng.uniform(6, 9)
    alone = rng.choice([0, 0.2]) * drop
    chances = [(1 - first) * (1 - second), first + second - 2 * both, both]
    beta = _solve(lambda b: Phi(np.array([0, alone, drop]) - b) @ chances, p, 20)
    return Shape(
        lambda a, one, other: beta - a - alone * (one + other) - (drop - 2 * alone) * one * other,
        _chance_by_state(beta - np.array([0, alone, drop]), chances),
        (stats.bernoulli(first), stats.bernoulli(second)),
    )


def parallel(rng, p):
    """Three members, of which the first two are correlated, must all fail."""
    third, rho = p ** rng.uniform(0.2, 0.4), rng.uniform(0.3, 0.8)
    rest = np.sqrt(1 - rho**2)

    def both(beta):
        return expectation(lambda v: Phi((rho * v - beta) / rest), span=(beta, beta + 12), points=2001)

    beta, last = _solve(both, p / third), stats.norm.isf(third)
    return Shape(
        lambda a, b, c: np.max([beta - a, beta - rho * a - rest * b, last - c], axis=0),
        lambda a: (a > beta) * Phi((rho * a - beta) / rest) * third,
    )


def sum_of_loads(rng, p):
    """Three exponential loads together."""
    capacity = stats.gamma.isf(p, 3)
    return Shape(
        lambda a, b, c: (capacity + special.log_ndtr(-np.array([a, b, c])).sum(axis=0)) / 5,
        lambda a: stats.gamma.sf(capacity + special.log_ndtr(-a), 2),
    )


def _chance_by_state(edges, chances):
    return lambda a: (a[:, None] > edges) @ np.array(chances)


def _solve(probability_at, p, farthest=9):
    return optimize.brentq(lambda b: np.log(probability_at(b) / p), 0, farthest)


SHAPES = [bent, wedge, disc, step, on_off, parallel, sum_of_loads, rare_state, rare_pair]
DISTORTIONS = [np.positive, np.positive, np.arctan, np.arcsinh, lambda margin: np.expm1(margin / 3)]


def random_union(seed):
    """Two or three independent regions that all matter, each with its own shape, scale and distortion of g."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 4)
    dim = round(np.exp(rng.uniform(np.log(2 * count), np.log(80))))
    parts = 10 ** rng.uniform(-9, -3.3) * rng.uniform(0.4, 1, count)
    kinds = rng.choice(SHAPES, count)
    regions = [(kind(rng, p), rng.choice(DISTORTIONS), np.exp(rng.uniform(-2, 2))) for kind, p in zip(kinds, parts)]
    states = [shape.states for shape, _, _ in regions]
    discrete = [state for of_shape in states for state in of_shape]
    ends = np.cumsum([shape.normals for shape, _, _ in regions])
    normals = max(dim - len(discrete), int(ends[-1]))
    # The discrete inputs follow the normals, as they do among a margin's arguments.
    turned = np.split(np.pad(axes(normals, ends[-1], seed).T, [(0, 0), (0, len(discrete))]), ends[:-1])
    picked = np.split(np.eye(normals + len(discrete))[normals:], np.cumsum([*map(len, states)])[:-1])
    planes = [np.vstack(rows) for rows in zip(turned, picked)]

    def g(x):
        margins = [scale * f(shape.margin(*rows @ x.T)) for (shape, f, scale), rows in zip(regions, planes)]
        return np.min(margins, axis=0)

    inputs = [stats.norm()] * normals + discrete if discrete else normals
    description = ", ".join(kind.__name__.replace("_", " ") for kind in kinds)
    return case(f"union-{seed}", description, any_of(*parts), g, inputs)
