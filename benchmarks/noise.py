"""First passage under noise, and means beyond the limit."""

import math
from functools import partial

import numpy as np
from common import FIRST_SEED, ROOT, SCORE_HEADER, Scores, in_parallel, publish, score, table
from random_equations import first_passage_probability
from scipy import special, stats

import tailprob as tp

BUILDING = ROOT / "examples/shaking/yielding.toml"


def relaxing(level, horizon=10):
    return tp.Excursion(lambda t, x: -x, [0.0], noise=[2**0.5], horizon=horizon, observe=0, level=level)


def in_a_well(sd, horizon):
    return tp.Excursion(lambda t, x: x - x**3, [-1.0], noise=[sd], horizon=horizon, observe=0, level=0.5)


def growing():
    return tp.Excursion(lambda t, x: 0.05 * x, [1.0], noise=lambda t, x: 0.2 * x, horizon=1, observe=0, level=3)


def oscillator(hardening, level):
    def rhs(t, x):
        return [x[1], -0.4 * x[1] - x[0] - hardening * x[0] ** 3]

    return tp.Excursion(rhs, [0.0, 0.0], noise=[0, 1], horizon=15, observe=0, level=(-level, level))


def in_one_state(drift, noise, start, level, horizon):
    return tp.Excursion(
        lambda t, x: drift(x), [start], noise=lambda t, x: noise(x), horizon=horizon, observe=0, level=level
    )


# The first four are exact. The oscillators' values are from long runs, with a cv of 1.3% and 1.0%.
CASES = {
    "Ornstein-Uhlenbeck, level 5": (partial(relaxing, 5), 6.053e-5),
    "Ornstein-Uhlenbeck, level 7": (partial(relaxing, 7), 5.096e-10),
    "double well": (partial(in_a_well, 0.2, 20), 1.258e-5),
    "geometric Brownian motion": (growing, 8.910e-8),
    "linear oscillator": (partial(oscillator, 0, 6), 1.23e-6),
    "Duffing oscillator": (partial(oscillator, 0.5, 3.2), 1.44e-6),
}
# Each has a drift, a noise, a start, a level, a horizon and a far end.
HARDER = {
    "Ornstein-Uhlenbeck, horizon 100": (lambda x: -x, lambda x: 2**0.5 + 0 * x, 0.0, 5, 100, -6),
    "double well, too short a time": (lambda x: x - x**3, lambda x: 0.15 + 0 * x, -1.0, 0.5, 5, -1.8),
    "two barriers in a row": (lambda x: -x * (x - 1) * (x - 2) - 0.1, lambda x: 0.3 + 0 * x, 0.0, 2.7, 15, -1),
    "friction": (lambda x: -x / (0.01 + x**2) ** 0.5, lambda x: 1 + 0 * x, 0.0, 6, 15, -6),
    "noise that grows with the state": (lambda x: -x, lambda x: 0.3 * (1 + x**2) ** 0.5, 0.0, 1.6, 10, -3),
    "a start far from rest": (lambda x: -x, lambda x: 1 + 0 * x, 2.5, 4, 10, -4),
}


def _row(name, truth, runs):
    row = [name, f"{truth:.3g}", f"{runs.converged.mean():.0%}", *runs.cells(), f"{runs.total_calls.max():,.0f}"]
    print(row, flush=True)
    return row


def passages():
    rows = [_row(name, truth, score(build, truth, seeds=20)) for name, (build, truth) in CASES.items()]
    publish("noise", table(["20 seeds", "probability", "converged", *SCORE_HEADER, "most calls"], rows))


def harder():
    rows = []
    for name, case in HARDER.items():
        truth = first_passage_probability(*case)
        rows.append(_row(name, truth, score(partial(in_one_state, *case[:-1]), truth, seeds=6, max_calls=15_000)))
    publish("noise-harder", table(["6 seeds", "probability", "converged", *SCORE_HEADER, "most calls"], rows))


def _building_by_hand():
    """Heun's rule at 4,000 steps, with 1,000 increments as inputs. It shares only the rates with the study."""
    import jax
    import jax.numpy as jnp

    study = tp.load_study(BUILDING).problem
    system, strength, h = study.solver.system, study.inputs.constants["strength"], study.horizon / 4000
    times = (np.arange(1000) + 0.5) * 4 * h
    rates = jax.vmap(lambda x: system.rhs(0.0, x, strength), 1, 1)

    def step(carry, force):
        x, peak = carry
        first = rates(x).at[1].add(force)
        x = x + h / 2 * (first + rates(x + h * first).at[1].add(force))
        return (x, jnp.maximum(peak, jnp.abs(x[2:5]).max(axis=0))), None

    @jax.jit
    def peaks(forces):
        start = jnp.zeros((11, len(forces))), jnp.zeros(len(forces))
        return jax.lax.scan(step, start, forces.T.repeat(4, axis=0))[0][1]

    def margin(u):
        forces = np.resize(u, (-(-len(u) // 200) * 200, 1000)) * (times / 3) ** 2 * np.exp(2 - 2 * times / 3)
        found = [peaks(part) for part in (forces * strength / (4 * h) ** 0.5).reshape(-1, 200, 1000)]
        return study.barriers[0].height - np.concatenate(found)[: len(u)]

    return tp.Problem(margin, 1000)


def _split(seeds):
    problem, method = _building_by_hand(), tp.SubsetSimulation(samples_per_level=2000)
    results = [tp.estimate(problem, method, seed=FIRST_SEED + seed, target_cv=None, max_calls=12_000) for seed in seeds]
    return [(result.probability, result.calls) for result in results]


def building():
    found, calls = np.concatenate(in_parallel(_split, [range(half, 200, 2) for half in (0, 1)])).T
    truth, scatter = found.mean(), found.std(ddof=1) / found.mean()
    runs = score(lambda: tp.load_study(BUILDING).problem, truth, seeds=12)
    needed = calls.mean() * (scatter / runs.rmse) ** 2
    text = (
        f"The reference is {truth:.3g}, with a cv of {scatter / len(found) ** 0.5:.1%}, from {calls.sum():,.0f} paths. "
        f"For the same error, subset simulation needs {needed:,.0f} paths: {needed / runs.total_calls.mean():.0f} "
        "times as many."
    )
    header = ["12 seeds", "probability", "converged", *SCORE_HEADER, "most calls"]
    publish("noise-building", table(header, [_row("three Bouc-Wen storeys", truth, runs)]) + f"\n\n{text}")


def _shortfall(law, seed):
    found = tp.find_threshold(tp.Problem(lambda x: -x[:, 0], [law]), 1e-5, seed=FIRST_SEED + seed)
    return -found.shortfall.value, *(-end for end in found.shortfall.interval()), found.result.calls


def shortfalls():
    z, rows = -special.ndtri(1e-5), []
    for name, law, truth in [
        ("normal", stats.norm(), stats.norm.pdf(z) / 1e-5),
        ("lognormal", stats.lognorm(1), math.exp(0.5) * special.ndtr(1 - z) / 1e-5),
        ("Pareto, index 3", stats.pareto(3), 1.5 * 1e5 ** (1 / 3)),
    ]:
        values, highs, lows, calls = np.array(in_parallel(partial(_shortfall, law), range(40))).T
        runs = Scores(values / truth, 0 * values, (lows <= truth) & (truth <= highs), calls, 0 * calls, 0 * calls)
        rows.append([name, *runs.cells()])
    publish("shortfalls", table(["40 seeds, at 1e-5", *SCORE_HEADER], rows))


STUDIES = [passages, harder, building, shortfalls]
