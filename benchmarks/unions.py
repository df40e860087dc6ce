"""Random unions of independent regions, each with an exact probability.

A margin is a function of a few normals, followed by the discrete inputs that it lists as its `states`.
"""

import numpy as np
from invented import Phi, any_of, axes, case, expectation
from scipy import optimize, special, stats


def _bent(rng, p):
    bend = rng.choice([0, 0, -0.06, 0.05, 0.15])
    beta = _solve(lambda b: expectation(lambda v: Phi(-b - bend * v**2), points=2001), p)
    return lambda a, b: beta - a + bend * b**2


def _wedge(rng, p):
    first = p ** rng.uniform(0.5, 0.8)
    return lambda a, b: np.maximum(stats.norm.isf(first) - a, stats.norm.isf(p / first) - b)


def _disc(rng, p):
    radius = rng.uniform(2, 4)
    centre = _solve(lambda c: stats.ncx2.cdf(radius**2, 2, (c + radius) ** 2), p) + radius
    return lambda a, b: np.hypot(a - centre, b) - radius


def _step(rng, p):
    edge, drop = rng.uniform(0, 2), rng.uniform(0.5, 1.5)
    beta = _solve(lambda b: Phi(edge) * Phi(-b) + Phi(-edge) * Phi(drop - b), p)
    return lambda a, b: beta - a - drop * (b > edge)


def _on_off(rng, p):
    """A strength against a load that a Bernoulli input switches on."""
    chance = p ** rng.uniform(0.3, 0.9)
    beta = stats.norm.isf(p / chance)

    def margin(a, switch):
        return beta - a + 12 * (1 - switch)

    margin.states = [stats.bernoulli(chance)]
    return margin


def _rare_state(rng, p):
    """A load that grows with a discrete input, whose last state has a chance of as little as 1e-7."""
    rarest = 10 ** rng.uniform(np.log10(max(1e-7, 3 * p)), -2)
    chances = [[1 - rarest, rarest], [0.9 - rarest, 0.1, rarest]][rng.integers(2)]
    loads = np.append(np.linspace(0, 1, len(chances) - 1), rng.uniform(6, 9))
    beta = _solve(lambda b: Phi(loads - b) @ chances, p, 20)

    def margin(a, state):
        return beta - a - loads[np.rint(state).astype(int)]

    margin.states = [stats.rv_discrete(values=(range(len(chances)), chances))]
    return margin


def _rare_pair(rng, p):
    """Two faults that matter together, with a joint chance of as little as 1e-7. Alone, each may leave no trace."""
    both = 10 ** rng.uniform(np.log10(max(1e-7, 3 * p)), -2)
    first = both ** rng.uniform(0.3, 0.7)
    second, drop = both / first, rng.uniform(6, 9)
    alone = rng.choice([0, 0.2]) * drop
    chances = [(1 - first) * (1 - second), first + second - 2 * both, both]
    beta = _solve(lambda b: Phi(np.array([0, alone, drop]) - b) @ chances, p, 20)

    def margin(a, one, other):
        return beta - a - alone * (one + other) - (drop - 2 * alone) * one * other

    margin.states = [stats.bernoulli(first), stats.bernoulli(second)]
    return margin


def _parallel(rng, p):
    """Three members, of which the first two are correlated, must all fail."""
    third, rho = p ** rng.uniform(0.2, 0.4), rng.uniform(0.3, 0.8)

    def both(beta):
        return expectation(lambda v: Phi((rho * v - beta) / np.sqrt(1 - rho**2)), span=(beta, beta + 12), points=2001)

    beta, last = _solve(both, p / third), stats.norm.isf(third)
    return lambda a, b, c: np.max([beta - a, beta - rho * a - np.sqrt(1 - rho**2) * b, last - c], axis=0)


def _sum(rng, p):
    """Three exponential loads together."""
    capacity = stats.gamma.isf(p, 3)
    return lambda a, b, c: (capacity + special.log_ndtr(-np.array([a, b, c])).sum(axis=0)) / 5


def _solve(probability_at, p, farthest=9):
    return optimize.brentq(lambda b: np.log(probability_at(b) / p), 0, farthest)


_SHAPES = [_bent, _wedge, _disc, _step, _on_off, _parallel, _sum, _rare_state, _rare_pair]
_DISTORTIONS = [np.positive, np.positive, np.arctan, np.arcsinh, lambda margin: np.expm1(margin / 3)]


def random_union(seed):
    """Two or three independent regions that all matter, each with its own shape, scale and distortion of g."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 4)
    dim = round(np.exp(rng.uniform(np.log(2 * count), np.log(80))))
    parts = 10 ** rng.uniform(-9, -3.3) * rng.uniform(0.4, 1, count)
    shapes = rng.choice(_SHAPES, count)
    regions = [(shape(rng, p), rng.choice(_DISTORTIONS), np.exp(rng.uniform(-2, 2))) for shape, p in zip(shapes, parts)]
    states = [getattr(margin, "states", []) for margin, _, _ in regions]
    discrete = [state for own in states for state in own]
    ends = np.cumsum([margin.__code__.co_argcount - len(own) for (margin, _, _), own in zip(regions, states)])
    normals = max(dim - len(discrete), int(ends[-1]))
    # The discrete inputs follow the normals, as they do among a margin's arguments.
    turned = np.split(np.pad(axes(normals, ends[-1], seed).T, [(0, 0), (0, len(discrete))]), ends[:-1])
    picked = np.split(np.eye(normals + len(discrete))[normals:], np.cumsum([len(own) for own in states])[:-1])
    planes = [np.vstack(rows) for rows in zip(turned, picked)]

    def g(x):
        return np.min([scale * f(margin(*plane @ x.T)) for (margin, f, scale), plane in zip(regions, planes)], axis=0)

    inputs = [stats.norm()] * normals + discrete if discrete else normals
    description = ", ".join(shape.__name__[1:].replace("_", " ") for shape in shapes)
    return case(f"union-{seed}", description, any_of(*parts), g, inputs)
