"""The automatic method beside the best of OpenTURNS's, picked for each problem with hindsight."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial

import numpy as np
import openturns as ot
import peers
from common import FIRST_SEED, ROOT, SCORE_HEADER, SEED_SHARE, Scores, in_parallel, publish, score, score_row, table
from invented import development, late
from structures import models
from unions import random_union

import tailprob as tp
from tailprob.examples.structural import STRUCTURAL

# Limits in calls, not seconds, so that a slow machine does not count against the peer.
PEER_SEEDS, PEER_CALLS = 12, 100_000
# The same answers with 100 inputs: with 1,000, OpenTURNS runs out of memory.
FOR_THE_PEER = {
    name: replace(tp.examples.get(name), problem=partial(tp.examples.get(name).problem, dim=100))
    for name in ("linear", "quadratic")
}


def cost(calls, rmse):
    """Calls, scaled up to a true error of 5%. Sampling would scale so; no method is credited for doing better."""
    return calls * max(1, (rmse / 0.05) ** 2)


def in_standard_space(problem):
    return lambda u: problem.model(problem.inputs.to_x(u)).values[:, 0]


def _peer_cost(example, method):
    """Infinite unless the method runs, and its mean is within 15% or two standard errors of the truth."""
    problem, calls, ratios = example.problem(), 0, []

    def g(u):
        nonlocal calls
        calls += len(u)
        if calls > PEER_CALLS * (len(ratios) + 1):
            raise RuntimeError("out of calls")
        return in_standard_space(problem)(u)

    if problem.dim > peers.METHODS[method]:
        return np.inf
    try:
        for seed in range(PEER_SEEDS):
            ot.RandomGenerator.SetSeed(seed)
            ratios.append(method(peers.event_of(g, problem.dim)) / example.probability)
    except Exception:
        return np.inf
    errors = np.array(ratios) - 1
    if not abs(errors.mean()) < max(0.15, min(2 * errors.std() / len(errors) ** 0.5, 0.5)):
        return np.inf
    return cost(calls / len(errors), np.sqrt(np.mean(errors**2)))


def _best_peer(example):
    """Its name and cost. They do not depend on tailprob, so with KEEP_PEER they are read from the page."""
    if os.environ.get("KEEP_PEER"):
        page = (ROOT / "docs" / "benchmarks" / "automatic-method.md").read_text(encoding="utf-8")
        row = next(
            line for line in page.splitlines() if line.startswith(f"| {example.name} |") and line.count("|") == 10
        )
        name, _, calls = row.split(" | ")[7].partition(", ")
        return name, float(calls.replace(",", "") or "inf")
    costs = in_parallel(partial(_peer_cost, FOR_THE_PEER.get(example.name, example)), peers.METHODS)
    return list(peers.METHODS)[np.argmin(costs)].__name__.replace("_", " "), min(costs)


def _board(name, examples, seeds, with_peer=True):
    rows, gains, coverages, seeds = [], [], [], max(2, round(SEED_SHARE * seeds))
    for example in examples:
        runs = score(example.problem, example.probability, seeds=seeds)
        coverages.append(runs.covered.mean())
        rows.append([example.name, example.problem().dim, f"{example.probability:.1e}", *runs.cells()])
        if with_peer:
            best, peer_cost = _best_peer(example)
            gain = peer_cost / cost(runs.total_calls.mean(), runs.rmse)
            gains += [gain] * bool(np.isfinite(gain))
            rows[-1] += [f"{best}, {peer_cost:,.0f}", f"{gain:.1f}"] if np.isfinite(gain) else ["none is right", ""]
        print(rows[-1], flush=True)
    note = f"{seeds} seeds each. Coverage overall is {np.mean(coverages):.1%}."
    note += f" The geometric mean gain is {np.exp(np.mean(np.log(gains))):.1f}." if gains else ""
    header = ["problem", "inputs", "p", *SCORE_HEADER, *(["best of OpenTURNS, and its cost", "gain"] * with_peer)]
    publish(name, f"{table(header, rows)}\n\n{note}")


def published():
    _board("scoreboard", [*map(tp.examples.get, ("linear", "quadratic", "quadratic-blind")), *STRUCTURAL], 20)


def awkward():
    _board("scoreboard-development", development(), 10, with_peer=False)


def unseen():
    _board("scoreboard-late", late(), 20)


def unions():
    seeds, rows = range(5 * FIRST_SEED, 5 * FIRST_SEED + round(SEED_SHARE * 600)), []
    for start in range(0, len(seeds), 50):
        rows += in_parallel(_union_row, seeds[start : start + 50])
        runs = Scores(*np.array(rows).T)
        wrong = np.flatnonzero(runs.converged * (np.abs(runs.ratio - 1) > 4 * runs.error))
        named = [f"{seeds[i]} ({random_union(seeds[i]).description}: {runs.ratio[i]:.2f} of the truth)" for i in wrong]
        print(f"{len(rows)} unions: coverage {runs.covered.mean():.1%}, and four errors off: {named}", flush=True)
    least = runs.ratio[runs.converged > 0].min()
    cells = [len(rows), *runs.cells(), f"{runs.converged.sum():.0f}", len(wrong), f"{least:.2f}"]
    header = ["problems", *SCORE_HEADER, "converged", "and 4 errors off", "least converged / true"]
    note = f"Seeds {seeds[0]} to {seeds[-1]}. Converged and four errors off: {'; '.join(named) or 'none'}."
    publish("unions", f"{table(header, [cells])}\n\n{note}")


def _union_row(seed):
    example = random_union(seed)
    return score_row(tp.estimate(example.problem(), seed=seed), example.probability)


def engineering():
    _board("scoreboard-engineering", models(), 20, with_peer=False)


def small_budgets():
    rows = []
    for example in map(tp.examples.get, ("rp8", "rp14", "rp28", "rp54", "four-branch", "rp35")):
        rows.append([example.name, *score(example.problem, example.probability, seeds=40, max_calls=64).cells()])
    publish("small-budgets", table(["40 seeds", *SCORE_HEADER], rows))


def own_time():
    """PYSTRA_PYTHON names an interpreter that has Pystra 2 and scikit-learn."""
    example, seeds = tp.examples.get("rp8"), 12

    def auto(seed, **options):
        start, result = time.perf_counter(), tp.estimate(example.problem(), seed=seed, **options)
        return result.probability, result.calls, time.perf_counter() - start

    auto(0)  # loads the modules
    runs = {"`auto`": [auto(FIRST_SEED + seed) for seed in range(seeds)]}
    runs |= {f"`auto`, {n} calls": [auto(FIRST_SEED + s, max_calls=n) for s in range(seeds)] for n in (25, 38)}
    for name, samples in (("its default sizes", 100_000), ("500,000 samples, for a cv of 0.05", 500_000)):
        command = [os.environ.get("PYSTRA_PYTHON", sys.executable), ROOT / "benchmarks" / "pystra_rp8.py"]
        done = subprocess.run([*command, *map(str, (FIRST_SEED, seeds, samples))], capture_output=True, text=True)
        if done.returncode:
            print("Pystra 2 did not run, so its table stays as it is. Set PYSTRA_PYTHON.")
            return
        runs[f"Pystra 2, {name}"] = json.loads(done.stdout)
    rows, times = [], []
    for name, found in runs.items():
        estimates, calls, durations = np.array(found).T
        times.append(durations.mean())
        rmse = np.sqrt(np.mean((estimates / example.probability - 1) ** 2))
        rows.append([name, f"{calls.mean():.0f}", f"{rmse:.3f}", f"{times[-1]:.2f}", f"{times[0] / times[-1]:.2f}"])
    publish("own-time", table([f"rp8, {seeds} seeds", "calls", "true RMSE", "seconds", "`auto` over this"], rows))


STUDIES = [published, engineering, small_budgets, awkward, unseen, unions, own_time]
