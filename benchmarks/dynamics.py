"""Rice's method on the excursion examples, and the speed of their trajectories."""

from functools import partial

import numpy as np
from common import SCORE_HEADER, publish, score, score_each, seconds, table
from scipy.integrate import solve_ivp

import tailprob as tp
from tailprob.examples.dynamics import DYNAMICS, damped_oscillator

SEEDS = {"profile": 100, "map": 12, "mcmc": 12, "neural": 4}


def accuracy():
    rows, wrong, total = [], 0, 0
    for example in DYNAMICS:
        methods = [(tp.Rice(inverse=inverse), seeds) for inverse, seeds in SEEDS.items()]
        if example.name == "lotka-volterra":  # the papers' own problem
            methods[-1] = (methods[-1][0], 12)
        elif example.name == "lorenz-96":  # its network has a table of its own
            methods.pop()
        for inverse, runs in zip(SEEDS, score_each(example.problem, example.probability, methods)):
            wrong += int((runs.converged * (np.abs(runs.ratio - 1) > 3 * runs.error)).sum())
            total += len(runs.ratio)
            rows.append(
                [
                    example.name,
                    inverse,
                    f"{runs.converged.sum():.0f} of {len(runs.ratio)}",
                    *runs.cells(),
                    f"{runs.total_calls.max():,.0f}",
                ]
            )
            print(rows[-1], flush=True)
    note = f"{wrong} of these {total} runs were `converged` and more than 3 standard errors off."
    publish("rice", table(["problem", "inverse", "converged", *SCORE_HEADER, "most calls"], rows) + f"\n\n{note}")


def network():
    example = tp.examples.get("lorenz-96")
    runs = score(example.problem, example.probability, tp.Rice(inverse="neural"), seeds=12)
    row = ["lorenz-96, neural", f"{runs.converged.sum():.0f} of 12", *runs.cells()]
    publish("network", table(["100 inputs", "converged", *SCORE_HEADER], [row]))


def automatic():
    rows = [[e.name, e.problem().dim, *score(e.problem, e.probability, seeds=12).cells()] for e in DYNAMICS]
    publish("dynamics-auto", table(["12 seeds", "inputs", *SCORE_HEADER], rows))


def upcrossings():
    t, frequency = np.linspace(0, 10, 1001), np.sqrt(0.99)
    sine = np.sin(frequency * t) / frequency
    flow, rng = np.exp(-0.1 * t) * np.array([np.cos(frequency * t) + 0.1 * sine, sine]), np.random.default_rng(0)
    rows = []
    for level in (0.5, 1.0, 2.0):
        paths = (rng.normal([0, 1], 0.5, (20_000, 2)) @ flow for _ in range(25))
        counts = np.concatenate([((path[:, :-1] < level) & (path[:, 1:] >= level)).sum(axis=1) for path in paths])
        methods = [tp.Rice(linearisation=kind) for kind in ("start", "mean", "map")]
        results = [
            tp.estimate(damped_oscillator(level, backend="scipy"), method, target_cv=0.2, seed=1) for method in methods
        ]
        direct = f"{counts.mean():.4g} \u00b1 {counts.std() / len(counts) ** 0.5:.0e}"
        rows.append([level, direct, *(f"{result.details.expected_upcrossings:.4g}" for result in results)])
    publish("upcrossings", table(["level", "direct count", "start", "mean", "map"], rows))


def _scipy_loop(problem, starts):
    system = problem.solver.system
    for x in starts:
        solve_ivp(partial(system.rate, row=x), (0, system.horizon), x, rtol=system.rtol, atol=system.atol)


def speed():
    rows = []
    for name in ("lotka-volterra", "lorenz-96"):
        problem = tp.examples.get(name).problem()
        sample = partial(tp.estimate, problem, "monte-carlo", target_cv=None, seed=1)
        compiling = seconds(partial(sample, max_calls=1), 1)
        adjoint = seconds(partial(problem.adjoint, np.ones((1, problem.inputs.size + 3))), 1)
        ours = 4096 / seconds(partial(sample, max_calls=4096))
        starts = problem.inputs.to_x(np.random.default_rng(0).standard_normal((100, problem.dim)))
        theirs = 100 / seconds(partial(_scipy_loop, problem, starts))
        rows.append(
            [name, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.1f}", f"{compiling:.1f} + {adjoint:.1f}"]
        )
    publish(
        "ode-speed",
        table(["trajectories a second", "Diffrax", "solve_ivp loop", "ratio", "compiling: value + adjoint, s"], rows),
    )


def thousand_sites():
    problem, rows = tp.examples.lorenz_96(1000), []
    for method in ("rice", "icered"):
        result = tp.estimate(problem, method, target_cv=0.03, seed=1)
        rows.append(
            [
                method,
                f"{result.probability:.3e} \u00b1 {result.std_error:.0e}",
                result.status,
                f"{result.calls:,}",
                result.gradient_calls,
            ]
        )
    publish("lorenz-1000", table(["method", "probability", "status", "calls", "gradients"], rows))


STUDIES = [automatic, accuracy, network, upcrossings, speed, thousand_sites]
