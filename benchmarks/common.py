"""Running many seeds on all cores, timing, and writing tables into the docs."""

import itertools
import os
import re
import secrets
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import loky
import numpy as np

import tailprob as tp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FIRST_SEED = int(os.environ.get("FIRST_SEED", "1000"))
SEED_SHARE = float(os.environ.get("SEED_SHARE", "1"))  # for a quicker, rougher scoreboard
_built = {}  # a worker's latest problem


class Scores(NamedTuple):
    """One entry for each seed. `ratio` and `error` are in units of the truth."""

    ratio: np.ndarray
    error: np.ndarray
    covered: np.ndarray
    calls: np.ndarray
    gradients: np.ndarray
    converged: np.ndarray

    @property
    def rmse(self):
        return float(np.sqrt(np.mean((self.ratio - 1) ** 2)))

    @property
    def total_calls(self):
        return self.calls + self.gradients

    def cells(self):
        return [
            f"{self.ratio.mean():.3f}",
            f"{self.rmse:.3f}",
            f"{self.covered.mean():.0%}",
            f"{self.total_calls.mean():,.0f}",
        ]


SCORE_HEADER = ["mean / true", "true RMSE", "coverage", "calls"]


def in_parallel(function, items):
    return list(each_in_parallel(function, items))


def each_in_parallel(function, items):
    """The results in order, each as soon as it is there."""
    return loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"}, timeout=600).map(function, items)


def score(build, truth, method="auto", seeds=100, **options):
    return score_each(build, truth, [(method, seeds)], **options)[0]


def score_each(build, truth, methods, **options):
    """`methods` are pairs of a method and its number of seeds. Each core builds the problem once."""
    key, runs = secrets.token_hex(), [(method, seed) for method, seeds in methods for seed in range(seeds)]
    rows = iter(in_parallel(partial(_one_run, key, build, truth, options), runs))
    return [Scores(*np.array(list(itertools.islice(rows, seeds))).T) for _, seeds in methods]


def _one_run(key, build, truth, options, run):
    if key not in _built:
        _built.clear()
        _built[key] = build()
    return score_row(tp.estimate(_built[key], run[0], seed=FIRST_SEED + run[1], **options), truth)


def score_row(result, truth):
    low, high = result.interval()
    is_converged = result.status == "converged"
    return (
        result.probability / truth,
        result.std_error / truth,
        low <= truth <= high,
        result.calls,
        result.gradient_calls,
        is_converged,
    )


def seconds(function, repeats=3):
    """The best of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def publish(name, text):
    """Print the text, and put it between its markers in the docs."""
    block = f"<!-- {name} -->\n{text}\n<!-- /{name} -->"
    print(block, flush=True)
    for page in PAGES:
        old = page.read_text(encoding="utf-8")
        new = re.sub(rf"<!-- {name} -->.*?<!-- /{name} -->", lambda _: block, old, flags=re.DOTALL)
        if new != old:
            page.write_text(new, encoding="utf-8")
