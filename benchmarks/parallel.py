"""Workers, the store, and how long the command line takes to start."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import publish, seconds, table

import tailprob as tp


def bent(u):
    return 4 - u.sum(axis=-1) / u.shape[-1] ** 0.5 + 0.1 * (u[..., 0] - u[..., 1]) ** 2


def slope(u):
    return np.r_[0.2 * (u[0] - u[1]) * np.array([1, -1]), np.zeros(len(u) - 2)] - len(u) ** -0.5


def busy(u):
    """Fifty milliseconds of this process's own CPU time."""
    end = time.process_time() + 0.05
    while time.process_time() < end:
        pass
    return bent(u)


def sleeping(function, pause):
    return lambda u: (time.sleep(pause), function(u))[1]


def speed_up():
    problem = tp.Problem(busy, 6, vectorized=False)
    solve = partial(tp.estimate, problem, "monte-carlo", max_calls=600, seed=1)
    rows = [
        [
            "50 ms of CPU, Monte Carlo, 600 calls",
            "2 processes",
            f"{seconds(solve, 1) / seconds(partial(solve, workers=2), 1):.2f}",
        ]
    ]
    slow = {
        ("auto", 8): tp.Problem(sleeping(bent, 0.1), 6, vectorized=False),
        ("icered", 32): tp.Problem(sleeping(bent, 0.05), 100, gradient=sleeping(slope, 0.05), vectorized=False),
    }
    for (method, threads), problem in slow.items():
        solve = partial(tp.estimate, problem, method, seed=1)
        with ThreadPoolExecutor(threads) as executor:
            ratio = seconds(solve, 1) / seconds(partial(solve, executor=executor), 1)
        rows.append([f"{100 if method == 'auto' else 50} ms of sleep, {method}", f"{threads} threads", f"{ratio:.1f}"])
    publish("speed-up", table(["model and method", "workers", "speed-up"], rows))


def batch_sizes():
    from tailprob.methods.registry import METHODS  # not at the top, where it would load SciPy in every worker

    filling = [
        tp.Auto(batch_size=1000),
        tp.ICERed(samples_per_level=1000),
        tp.SubsetSimulation(samples_per_level=10_000),
    ]
    names = [
        "`Auto(batch_size=1000)`",
        "`ICERed(samples_per_level=1000)`",
        "`SubsetSimulation(samples_per_level=10000)`",
    ]
    rows = []
    for name, method in [*((name, name) for name in METHODS if name != "aloe"), *zip(names, filling)]:
        problem = tp.examples.get("swing").problem(backend="scipy") if name == "rice" else tp.Problem(bent, 6)
        seen = [0]
        tp.estimate(problem, method, seed=1, progress=lambda progress, seen=seen: seen.append(progress.calls))
        sizes = np.diff(np.unique(seen))
        busy_share = {w: sizes.sum() / np.ceil(sizes / w).sum() / w for w in 2 ** np.arange(13)}
        most = max(workers for workers, share in busy_share.items() if share >= 0.5)
        rows.append([name, f"{sizes.sum():,}", len(sizes), f"{sizes.max():,}", f"{most:,}"])
    publish("batches", table(["method", "calls", "batches", "largest", "workers kept half busy"], rows))


def rounds():
    """Of a smooth model, with `batch_size=64`."""
    inputs = {"R": tp.lognormal(mean=30, sd=3), "P": tp.gumbel(mean=10, sd=2), "L": tp.normal(mean=100, sd=5)}
    beam, method = (
        tp.Problem("R * h**2 / 6e6 - P * L / 4e3", inputs, parameters={"h": 400.0}, cheap=False),
        tp.Auto(batch_size=64),
    )
    questions = {
        "an estimate, 6 inputs": partial(tp.estimate, tp.Problem(bent, 6), method),
        "an estimate, 3 inputs": partial(tp.estimate, beam, method),
        "a sweep of 20 values": partial(tp.sweep, beam, {"h": np.linspace(300, 420, 20)}, method),
        "the value for an index of 4": partial(tp.solve, beam, "h", (250, 500), method, reliability_index=4),
    }
    rows = []
    for name, question in questions.items():
        runs = []
        for seed in range(10):
            seen = [0]
            question(seed=seed, progress=lambda progress, seen=seen: seen.append(progress.calls))
            runs.append(np.diff(np.unique(seen)))
        counts = [len(sizes) for sizes in runs]
        calls, smallest = np.mean([sizes.sum() for sizes in runs]), min(sizes.min() for sizes in runs)
        rows.append([name, f"{calls:,.0f}", f"{np.mean(counts):.1f}", max(counts), smallest])
    publish("rounds", table(["10 seeds", "calls", "rounds", "most rounds", "smallest round"], rows))


def store():
    with tempfile.TemporaryDirectory() as folder:
        model, points = sleeping(bent, 0.02), np.zeros((500, 6))
        bare = seconds(lambda: [model(point) for point in points], 1)
        solve = partial(tp.estimate, tp.Problem(model, 6, vectorized=False), "monte-carlo", max_calls=500, seed=1)
        with ThreadPoolExecutor(1) as executor:
            options = {"store": {}, "store and an executor": {"executor": executor}}
            costs = {
                name: seconds(partial(solve, store=Path(folder, name), **more), 1) for name, more in options.items()
            }
        rows = [[f"added to a 20 ms model by the {name}", f"{cost / bare - 1:.1%}"] for name, cost in costs.items()]
        for count in (10_000, 100_000):
            resume = partial(
                tp.estimate,
                tp.Problem(bent, 6),
                "monte-carlo",
                max_calls=count,
                target_cv=None,
                store=Path(folder, str(count)),
            )
            resume()
            rows.append([f"resuming {count:,} stored calls", f"{seconds(resume):.3f} s"])
    publish("store", table(["", "cost"], rows))


def start_up():
    commands = [Path(sys.executable).with_name("tailprob"), "--help"], [sys.executable, "-c", "import scipy.stats"]
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package is compiled already
    run = partial(subprocess.run, capture_output=True, check=True, env=env)
    ours, theirs = (seconds(partial(run, command), 9) for command in commands)
    publish(
        "start-up",
        table(
            ["`tailprob --help`, s", "`import scipy.stats`, s", "ratio"],
            [[f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"]],
        ),
    )


STUDIES = [speed_up, batch_sizes, rounds, store, start_up]
