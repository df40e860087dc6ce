"""Awkward but ordinary questions with exact answers, and what evidence and many times cost.

`python hard_questions.py SEEDS [WORD ...]` prints a line for each run of the cases whose names hold one of the words.
"""

import functools
import math
import sys
import time
from typing import NamedTuple

import numpy as np
from common import FIRST_SEED, SEED_SHARE, each_in_parallel, in_parallel, publish, table
from lifetimes import member
from scipy import integrate, special, stats

import tailprob as tp

SEEDS = max(round(20 * SEED_SHARE), 2)
MOST_CALLS = 12_000
NODES = np.linspace(-9, 9, 3601)
WEIGHTS = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()
STANDARD = tp.normal(0, 1)
PROOF_LOADED = {"R": tp.lognormal(720, 79.2), "G": tp.normal(260, 18.2), "Q": tp.gumbel(210, 25.2)}
DYKE = {"R": tp.normal(7, 0.5), "h": tp.gumbel(4, 0.5)}


class Verdict(NamedTuple):
    """`errors` are the misses of a question's values, in their own standard errors."""

    is_converged: bool
    errors: np.ndarray
    calls: int

    @property
    def is_missed(self):
        return bool(self.is_converged and np.abs(self.errors).max() > 4)


def judged(results, exact, calls, is_converged=None):
    errors = [
        (result.probability - p) / max(result.std_error, 1e-300) for result, p in zip(results, exact, strict=True)
    ]
    if is_converged is None:
        is_converged = all(result.status == "converged" for result in results)
    return Verdict(is_converged, np.array(errors), calls)


def estimated(problem, exact, seed):
    result = tp.estimate(problem, seed=seed)
    return judged([result], [exact], result.calls)


def judged_life(life, annual):
    cumulative = -np.expm1(np.log1p(-annual).cumsum())
    return judged([*life.annual, *life.cumulative], [*annual, *cumulative], life.calls, life.status == "converged")


def life_of_30_years(model, chance, seed, W=STANDARD):
    """`chance` gives that of failure in year t, from the normal score of a failure of a = R - 0.02 t - Q."""
    alive, annual = WEIGHTS, []
    for t in range(1, 31):
        chances = chance(3 + 0.02 * t - (10 + NODES), t)
        annual.append(np.average(chances, weights=alive))
        alive = alive * (1 - chances)
    problem = tp.Problem(model, {"R": tp.normal(10, 1), "Q": tp.normal(3, 1), "W": W}, parameters={"t": 0})
    return judged_life(tp.lifetime(problem, "t", until=30, renewed=["Q", "W"], seed=seed), np.array(annual))


def either(first, second):
    return first + second - first * second


def stage(seed):
    return life_of_30_years(
        lambda R, Q, W, t: {"a": R - 0.02 * t - Q, "stage": 3 - (t == 12) * W},
        lambda score, t: either(special.ndtr(score), (t == 12) * special.ndtr(-3)),
        seed,
    )


def rare_load(seed):
    def chance(score, t):
        return special.ndtr(score) + (t == 12) * 0.05 * (special.ndtr((score + 3) / 1.25**0.5) - special.ndtr(score))

    load = tp.intermittent(tp.normal(3, 0.5), 0.05)
    return life_of_30_years(lambda R, Q, W, t: R - 0.02 * t - Q - (t == 12) * W, chance, seed, load)


def weak_years(seed):
    def capacity(t):
        return 12 - 8.5 * np.exp(-(((t - 12) / 3) ** 2))

    return life_of_30_years(
        lambda R, Q, W, t: np.minimum(R - 0.02 * t - Q, 5 * (capacity(t) - W)),
        lambda score, t: either(special.ndtr(score), special.ndtr(-capacity(t))),
        seed,
    )


def sweep_with(second_index, seed):
    problem = tp.Problem(
        lambda u, h: np.minimum(3.5 + h - u[:, 0], 20 * (second_index(h) - u[:, 1])), 4, parameters={"h": 0}
    )
    values = np.linspace(0, 1, 11)
    curve = tp.sweep(problem, {"h": values}, seed=seed)
    return judged(curve.results, either(special.ndtr(-3.5 - values), special.ndtr(-second_index(values))), curve.calls)


def defect(on_outputs, seed):
    def model(u1, u2, d):
        return {"margin": 4 - u2 - 2.5 * d, "y": u1 + 5 * d}

    inputs = {"u1": STANDARD, "u2": STANDARD, "d": stats.bernoulli(1e-4)}
    problem = tp.Problem(model, inputs, limit_states={"g": "margin"})
    odds = np.array([1 - 1e-4, 1e-4]) * stats.norm.pdf(5.5, [0, 5], math.hypot(1, 0.3))
    exact = np.average(special.ndtr([-4, -1.5]), weights=odds)
    return estimated(problem.given(tp.measured("y" if on_outputs else "u1 + 5 * d", 5.5, sd=0.3)), exact, seed)


def band(seed):
    problem = tp.Problem(lambda u: np.abs(u.sum(axis=1) / 2 - 4.225) - 0.225, 4)
    return estimated(problem, special.ndtr(-4) - special.ndtr(-4.45), seed)


def coarse_without_step(seed):
    def coarse(u):
        return 4 - u[:, :3].sum(axis=1) / 3**0.5

    problem = tp.Problem(lambda u: coarse(u) - 0.7 * (u[:, 3] > 2.05), 4, coarse=coarse, coarse_cost=0.001)
    return estimated(problem, special.ndtr([-4, -3.3]) @ special.ndtr([2.05, -2.05]), seed)


def other_step(step, seed):
    """The year that ends at 50, and the last one with an annual index of 4.2, which is year 31."""
    problem = tp.Problem(lambda u, t: 5 - 0.04 * t - u[:, 0], 1, parameters={"t": 0})
    life = tp.lifetime(problem, "t", until=50, step=step, reliability_index=4.2, seed=seed)
    exact = (special.ndtr(-3) - special.ndtr(-3.04)) / special.ndtr(3.04)
    verdict = judged(life.annual[-1:], [exact], life.calls, life.status == "converged")
    low, high = life.deadline.interval
    return verdict._replace(errors=np.append(verdict.errors, 0 if low - 1 <= 31 <= high + 1 else math.inf))


def after_proof_load(load):
    R, G = (
        PROOF_LOADED[name].ppf(special.ndtr(nodes))
        for name, nodes in (("R", NODES[400:-400]), ("G", NODES[400:-400:8]))
    )
    reserve, weights = R[:, None] - G, np.outer(WEIGHTS[400:-400], WEIGHTS[400:-400:8])
    weights = weights * np.clip(0.5 + (reserve - load) / np.gradient(R)[:, None], 0, 1)
    return np.average(PROOF_LOADED["Q"].sf(reserve), weights=weights)


def least_proof_load(on_outputs, seed):
    """The error is that of the index which the answer truly has, in the errors of its own last run."""
    model = (lambda R, G: {"reserve": R - G}) if on_outputs else (lambda R, G, Q: R - G - Q)
    limits = {"limit_states": {"g": "reserve - Q"}} if on_outputs else {}
    problem = tp.Problem(model, PROOF_LOADED, parameters={"proof": 300}, **limits)
    problem = problem.given(tp.observed("reserve > proof" if on_outputs else "R > G + proof"))
    best = tp.optimize(problem, "proof", {"proof": (250, 400)}, reliability_index=3.8, seed=seed)
    error = math.log(after_proof_load(best.values["proof"]) / special.ndtr(-3.8)) / best.result.cv
    return Verdict(best.result.status == "converged", np.array([error]), best.calls)


def seen_load(seed):
    problem = tp.Problem(lambda R, h: R - h, DYKE).given(tp.observed("g > 0", at={"h": 6.4}))
    failing = integrate.quad(lambda r: DYKE["R"].pdf(r) * DYKE["h"].sf(r), 6.4, 14)[0]
    return estimated(problem, failing / DYKE["R"].sf(6.4), seed)


def fragility_after_survival(seed):
    problem = tp.Problem(lambda R, h: R - h, {"R": DYKE["R"]}, parameters={"h": 6})
    levels = np.array([5.6, 6, 6.3, 6.5, 6.8, 7.2, 7.6])
    curve = tp.sweep(problem.given(tp.observed("g > 0", at={"h": 6.4})), {"h": levels}, seed=seed)

    def fragility(level):
        return np.maximum(1 - DYKE["R"].sf(level) / DYKE["R"].sf(6.4), 0)

    verdict, table_levels = judged(curve.results, fragility(levels), curve.calls), np.linspace(4, 10, 25)
    risk = curve.risk((table_levels, DYKE["h"].sf(table_levels)))
    exact = integrate.quad(lambda level: fragility(level) * DYKE["h"].pdf(level), 6.4, 14)[0]
    reach = risk.interval[1] - risk.rate if exact > risk.rate else risk.rate - risk.interval[0]
    return verdict._replace(errors=np.append(verdict.errors, (risk.rate - exact) / (reach / 1.96)))


def fatigue(seed):
    """Paris' law, with nothing renewed, so each year's first failures are a thin layer."""
    inputs = {"a0": stats.expon(scale=0.11), "growth": stats.lognorm(0.81, scale=math.exp(-3.83))}
    problem = tp.Problem(lambda a0, growth, t: a0**-0.5 - growth * t - 0.2, inputs, parameters={"t": 0})
    reserves = np.maximum(inputs["a0"].isf(special.ndtr(-NODES[300:-300])) ** -0.5 - 0.2, 1e-300)
    failed = np.array([0, *(WEIGHTS[300:-300] @ inputs["growth"].sf(reserves / t) for t in range(1, 31))])
    return judged_life(tp.lifetime(problem, "t", until=30, seed=seed), np.diff(failed) / (1 - failed[:-1]))


CASES = {
    "a stage of one year, as its own output": stage,
    "a rare load in one year": rare_load,
    "a second mode that comes and goes within a few years": weak_years,
    "a second mode at one end of a sweep": functools.partial(sweep_with, lambda h: 3 + 12 * h),
    "a second mode at one inner value": functools.partial(
        sweep_with, lambda h: 9 - 6 * np.exp(-(((h - 0.75) / 0.12) ** 2))
    ),
    "a rare defect explains a reading of the inputs": functools.partial(defect, False),
    "a rare defect explains a reading of an output": functools.partial(defect, True),
    "a narrow band": band,
    "a coarse model lacks a step": coarse_without_step,
    "the annual probability, from steps of 0.25": functools.partial(other_step, 0.25),
    "the annual probability, from steps of 5": functools.partial(other_step, 5),
    "the least proof load, on the inputs": functools.partial(least_proof_load, False),
    "the least proof load, on an output": functools.partial(least_proof_load, True),
    "a dyke stood at a level that is otherwise random": seen_load,
    "its fragility curve, which is 0 under that level": fragility_after_survival,
    "a fatigue life with nothing renewed": fatigue,
}


def _run(name_and_seed):
    start = time.monotonic()
    return CASES[name_and_seed[0]](name_and_seed[1]), time.monotonic() - start


def hard_questions():
    rows, totals = [], np.zeros(3, int)
    for name in CASES:
        verdicts = [verdict for verdict, _ in in_parallel(_run, [(name, FIRST_SEED + k) for k in range(SEEDS)])]
        within = sum(verdict.is_converged and verdict.calls <= MOST_CALLS for verdict in verdicts)
        counts = [SEEDS, within, sum(verdict.is_missed for verdict in verdicts)]
        rows.append([name, *counts, f"{np.median([verdict.calls for verdict in verdicts]):,.0f}"])
        totals += counts
        print(rows[-1], flush=True)
    header = [
        "question",
        "runs",
        f"converged within {MOST_CALLS:,} calls",
        "converged and 4 errors off",
        "median calls",
    ]
    publish("hard-questions", table(header, [*rows, ["all", *totals, ""]]))


THICKNESS = tp.measured("exp(-30 * a)", 0.8, sd=0.02)
TEN_TIMES = {"t": np.linspace(32, 50, 10)}
COSTS = {
    "an estimate in year 50": lambda seed: tp.estimate(member().at(t=50), seed=seed),
    "a sweep of that one year": lambda seed: tp.sweep(member(), {"t": [50]}, seed=seed),
    "a life of one step of 50 years": lambda seed: tp.lifetime(
        member(), "t", until=50, step=50, renewed="Q", seed=seed
    ),
    "the estimate, given a reading of the inputs": lambda seed: tp.estimate(
        member().at(t=50).given(THICKNESS), seed=seed
    ),
    "a sweep of ten years": lambda seed: tp.sweep(member(), TEN_TIMES, seed=seed),
    "that sweep, given the reading": lambda seed: tp.sweep(member().given(THICKNESS), TEN_TIMES, seed=seed),
    "a life of 80 years": lambda seed: tp.lifetime(member(), "t", until=80, renewed="Q", seed=seed),
    "that life, with `smooth=True`": lambda seed: tp.lifetime(
        member(), "t", until=80, renewed="Q", smooth=True, seed=seed
    ),
}


def _calls(name_and_seed):
    return COSTS[name_and_seed[0]](name_and_seed[1]).calls


def costs():
    rows = []
    for name in COSTS:
        calls = in_parallel(_calls, [(name, FIRST_SEED + k) for k in range(SEEDS)])
        rows.append([name, f"{np.mean(calls):,.0f}", f"{max(calls):,}"])
        print(rows[-1], calls, flush=True)
    publish("question-costs", table([f"{SEEDS} seeds", "mean calls", "at most"], rows))


STUDIES = [hard_questions, costs]

if __name__ == "__main__":
    names = [name for name in CASES if any(word in name for word in sys.argv[2:] or [""])]
    runs = [(name, seed) for name in names for seed in range(int(sys.argv[1]))]
    for (name, seed), (verdict, seconds) in zip(runs, each_in_parallel(_run, runs)):
        word = "MISSED" if verdict.is_missed else "converged" if verdict.is_converged else "not converged"
        worst = verdict.errors[np.abs(verdict.errors).argmax()]
        print(f"{name}, seed {seed}: {word}, {worst:+.1f} errors, {verdict.calls:,} calls, {seconds:.0f} s", flush=True)
