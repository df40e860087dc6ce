"""Cheap models: their time beside OpenTURNS and plain NumPy, their memory, and their random trial."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
import openturns as ot
import peers
import questions
from common import FIRST_SEED, SEED_SHARE, each_in_parallel, publish, score_row, seconds, table
from scoreboard import in_standard_space
from structures import models
from unions import random_union

import tailprob as tp
from tailprob.examples.structural import STRUCTURAL

SEEDS = max(2, round(16 * SEED_SHARE))
PEER_SIZE = 5000
MEMBER = {"R": tp.lognormal(110, 11), "a": tp.lognormal(0.004, 0.0016), "G": tp.normal(25, 2.5), "Q": tp.gumbel(22, 3)}


def declared_cheap(example):
    problem = example.problem()
    problem._set_cheap(True)
    return problem


def timed(estimate, truth, seeds):
    """The mean seconds of a run, and the true relative RMSE."""
    start = time.process_time()
    ratios = np.array([estimate(FIRST_SEED + seed) for seed in range(seeds)]) / truth
    return (time.process_time() - start) / seeds, np.sqrt(np.mean((ratios - 1) ** 2))


def our_seconds(problem, truth, error, seeds):
    """We get no credit for doing better than was asked."""
    duration, rmse = timed(lambda seed: tp.estimate(problem, seed=seed, target_cv=error).probability, truth, seeds)
    return duration * max(1, (rmse / error) ** 2)


def peer_seconds(problem, truth, seeds):
    """The peer's time is scaled to a true error of 5%, down as well as up."""
    event = peers.event_of(in_standard_space(problem), problem.dim)

    def estimate(seed):
        ot.RandomGenerator.SetSeed(seed)
        return peers.subset(event, PEER_SIZE if problem.dim <= 100 else PEER_SIZE // 5)

    duration, rmse = timed(estimate, truth, seeds)
    return duration * (rmse / 0.05) ** 2


def beside_the_peer(examples):
    rows, gains, tight_gains = [], {}, []
    for example in examples:
        problem, truth = declared_cheap(example), example.probability
        seeds = SEEDS if problem.dim <= 100 else max(2, SEEDS // 4)
        tp.estimate(problem, seed=0)  # loads the modules
        ours, theirs = our_seconds(problem, truth, 0.05, seeds), peer_seconds(problem, truth, seeds)
        gains[example.name], tight = theirs / ours, ""
        if problem.dim <= 20:
            tight_seconds = our_seconds(problem, truth, 0.01, max(2, seeds // 2))
            tight_gains.append(theirs / tight_seconds)
            tight = f"{tight_seconds:.3f}"
        rows.append([example.name, problem.dim, f"{theirs:.3f}", f"{ours:.3f}", f"{theirs / ours:.1f}", tight])
        print(rows[-1], flush=True)
    worst = min(gains, key=gains.get)
    header = ["problem", "inputs", "OpenTURNS at 5%", "ours at 5%", "times as fast", "ours at 1%"]
    return (
        f"{table(header, rows)}\n\nAs a geometric mean, we are {geometric_mean([*gains.values()]):.1f} times as "
        f"fast, and {gains[worst]:.1f} times at worst ({worst}). With up to 20 inputs, the peer's 5% takes "
        f"{geometric_mean(tight_gains):.1f} times as long as our 1%."
    )


def geometric_mean(values):
    return np.exp(np.mean(np.log(values)))


def speed():
    engineering = [example for example in models() if "12 outputs" not in example.name]  # The peer takes one output.
    publish("cheap-peer", beside_the_peer([tp.examples.get("quadratic-blind"), *STRUCTURAL, *engineering]))


def mean_seconds(ask, repeats=8):
    return seconds(lambda: [ask(seed=seed) for seed in range(repeats)]) / repeats


def baselines():
    rows = []
    for dim in (2, 10, 50):
        # The sum of lognormal loads passes this capacity once in 100, and 39,600 samples then give 5%.
        def loads(seed, count, dim=dim):
            return np.random.default_rng(seed).lognormal(0, 0.3, (count, dim)).sum(axis=1)

        capacity = np.quantile(loads(0, 400_000), 0.99)
        problem = tp.Problem(f"{capacity} - sum(x)", {"x": [tp.lognormal(median=1, cv=np.expm1(0.09) ** 0.5)] * dim})
        plain = mean_seconds(lambda seed, loads=loads, capacity=capacity: (loads(seed, 39_600) >= capacity).mean())
        ours = mean_seconds(partial(tp.estimate, problem))
        rows.append([f"p = 1e-2, {dim} inputs", "39,600 samples in NumPy", plain, ours])
    member = tp.Problem("R * exp(-a * t) - G - Q", MEMBER, parameters={"t": 80})
    life = mean_seconds(partial(tp.lifetime, member, "t", until=80, renewed="Q"), repeats=3)
    one = np.mean([mean_seconds(partial(tp.estimate, member.at(t=year)), repeats=3) for year in range(10, 81, 10)])
    rows.append(["a member's 80 years", "an estimate at one of its years", one, life])
    cells = [[name, beside, f"{base:.4f}", f"{ours:.4f}", f"{ours / base:.1f}"] for name, beside, base, ours in rows]
    publish("cheap-baselines", table(["question", "beside", "its seconds", "ours", "ratio"], cells))


MEMORY_CASES = {
    "30 million samples of 2 inputs": "tp.estimate(linear(2), target_cv=None, max_calls=30_000_000)",
    "1,000 inputs": "tp.estimate(linear(1000), target_cv=0.01)",
    "a sweep of 1,000 values, 20 inputs": "tp.sweep(linear(20), {'b': np.linspace(2, 6, 1000)})",
    "a life of 150 steps, to 1%": "tp.lifetime(linear(2), 't', until=150, renewed='q', target_cv=0.01)",
}
MEMORY_SCRIPT = """
import numpy as np, tailprob as tp
def linear(dim):
    inputs = {{"x": [tp.normal(0, 1)] * (dim - 1), "q": tp.normal(0, 1)}}
    return tp.Problem(f"b - t / 150 - (sum(x) + q) / sqrt({{dim}})", inputs, parameters={{"b": 4.5, "t": 0}})
{}
# This peak starts anew with the process, where that of getrusage begins at its parent's.
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1024)
"""


def memory():
    rows = []
    for name, call in MEMORY_CASES.items():
        done = subprocess.run([sys.executable, "-c", MEMORY_SCRIPT.format(call)], capture_output=True, check=True)
        rows.append([name, int(done.stdout)])
    publish("cheap-memory", table(["run", "peak MB, with Python and its libraries"], rows))


def union_outcome(seed):
    example, start = random_union(seed), time.monotonic()
    result = tp.estimate(declared_cheap(example), seed=seed)
    ratio, error, covered, calls, _, is_converged = score_row(result, example.probability)
    figures = is_converged, np.array([(ratio - 1) / max(error, 1e-300)]), np.array([covered]), calls
    return questions.Outcome(seed, "union", "none", example.description, *figures, time.monotonic() - start)


def trial():
    first, outcomes = 200 * FIRST_SEED, []
    for function, count in ((partial(questions.run_question, is_cheap=True), 500), (union_outcome, 1500)):
        for outcome in each_in_parallel(function, range(first, first + round(count * SEED_SHARE))):
            print(outcome, flush=True)
            outcomes.append(outcome)
    publish("cheap-trial", f"{questions.table_of(outcomes, ['union', *questions.KINDS])} The seeds begin at {first}.")


STUDIES = [speed, baselines, memory, trial]
