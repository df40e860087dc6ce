"""ALOE against the experiments of Owen et al., and against a dense implementation."""

import numpy as np
from common import publish, seconds, table
from scipy import integrate, special

import tailprob as tp
from tailprob.grid.dc.network import Network

PRINTED = {2: 3.99e-4, 3: 4.51e-4, 4: 5.49e-4, 5: 6.00e-4, 6: 5.43e-4, 7: 5.59e-4, 8: 5.40e-4}


def run(problem, seed, count=1000):
    return tp.estimate(problem, "aloe", target_cv=None, max_calls=count, seed=seed)


def polygon_probability(sides, radius):
    return (
        sides
        / np.pi
        * integrate.quad(lambda a: np.exp(-((radius / np.cos(a)) ** 2) / 2), 0, np.pi / sides, epsabs=0)[0]
    )


def random_half_spaces(rng, dim, count, union_bound):
    normals = rng.standard_normal((count, dim))
    return normals / np.linalg.norm(normals, axis=1, keepdims=True), np.full(count, -special.ndtri(union_bound / count))


def paper():
    rows = []
    for radius, printed in PRINTED.items():
        problem, truth = tp.examples.polygon(360, radius), polygon_probability(360, radius)
        error = np.mean([(run(problem, 1000 * radius + seed).probability / truth - 1) ** 2 for seed in range(400)])
        rows.append([f"polygon, tau = {radius}: mean square relative error", f"{error:.2e}", f"{printed:.2e}"])
    angles = np.radians([n for n in range(2, 361) if all(n % k for k in range(2, n))])
    primes = tp.HalfSpaces(np.column_stack([np.sin(angles), np.cos(angles)]), 6)
    ratios = np.array([run(primes, seed).probability for seed in range(400)]) / np.exp(-18)
    rows.append(
        [
            "prime angles: mean and variance of estimate / exp(-18)",
            f"{ratios.mean():.3f}, {ratios.var():.2e}",
            "0.94, 7.7e-04",
        ]
    )
    theta = np.linspace(0, 2 * np.pi, 36_000, endpoint=False)
    exact = np.exp(18 - 18 / np.cos(theta[:, None] - angles).max(axis=1) ** 2).mean()
    rows.append(["prime angles: that ratio by quadrature", f"{exact:.3f}", ""])
    rng, results = np.random.default_rng(0), []
    for seed in range(200):
        dim = rng.choice([20, 50, 100, 200, 500])
        count = int(dim * rng.choice([0.5, 1, 2]))
        results.append(run(tp.HalfSpaces(*random_half_spaces(rng, dim, count, 10 ** -rng.uniform(4, 8))), seed))
    rows.append(
        [
            "200 random problems: runs with no overlap",
            f"{np.mean([r.details.overlaps == 0 for r in results]):.1%}",
            "77.5%",
        ]
    )
    least = min(r.probability / r.details.union_bound for r in results)
    rows.append(["200 random problems: least estimate / union bound", f"{least:.3f}", "very close to 1"])
    publish("aloe-paper", table(["experiment, n = 1,000", "tailprob", "paper"], rows))


def dense(normals, distances, count=10_000):
    """The paper's algorithm in plain NumPy: every half-space, every dimension."""
    rng, chances = np.random.default_rng(0), special.ndtr(-distances)
    chosen = rng.choice(len(chances), count, p=chances / chances.sum())
    z, heights = rng.standard_normal((count, normals.shape[1])), -special.ndtri(rng.random(count) * chances[chosen])
    own = normals[chosen]
    x = z + own * (heights - np.einsum("ij,ij->i", own, z))[:, None]
    return chances.sum() * np.mean(1 / np.maximum((x @ normals.T >= distances).sum(axis=1), 1))


def polish_half_spaces():
    network = Network(tp.grid.read_case("case2383wp"))
    sd = 0.5 * np.abs(network.generation(1)) / network.case.base_mva
    sd[network.slacks] = 0
    loads = np.eye(len(network.state), len(sd))[:, sd > 0] * sd[sd > 0]
    rows, base = network.differences @ network.solve(loads), network.differences @ network.state
    lengths = np.tile(np.maximum(np.linalg.norm(rows, axis=1), 1e-30), 2)
    return np.vstack([rows, -rows]) / lengths[:, None], np.concatenate([1 - base, 1 + base]) / lengths


def speed():
    rows = []
    cases = {
        "case2383wp": polish_half_spaces(),
        "d = 500, J = 1,000": random_half_spaces(np.random.default_rng(0), 500, 1000, 1e-6),
    }
    for name, (normals, distances) in cases.items():
        problem = tp.HalfSpaces(normals, distances)
        result = run(problem, 0, 10_000)
        assert abs(result.probability / dense(normals, distances) - 1) < 0.01
        ours = seconds(lambda problem=problem: run(problem, 0, 10_000), 9)
        theirs = seconds(lambda pair=(normals, distances): dense(*pair), 9)
        rows.append(
            [
                name,
                f"{len(result.details.events):,} of {len(distances):,}",
                f"{1e3 * ours:.1f}",
                f"{1e3 * theirs:.0f}",
                f"{theirs / ours:.3g}",
            ]
        )
    publish(
        "aloe-speed", table(["10,000 samples", "half-spaces kept", "tailprob, ms", "dense NumPy, ms", "ratio"], rows)
    )


STUDIES = [paper, speed]
