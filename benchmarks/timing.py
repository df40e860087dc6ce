"""The time of every feature, at a small size and at ten times that, over a baseline's time in the same run."""

import logging
import math
import os
import re
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import threadpoolctl
import timing_commands
import timing_data
import timing_physics
import timing_questions
from common import publish, table

import tailprob as tp

# A function is run up to so many times, but not again once it has taken so many seconds in all.
REPEATS, PATIENCE = 5, 0.5
# With this pattern, only the rows whose names match are run, and the page is left alone.
ONLY = os.environ.get("ONLY_ROWS", "")


class Timed(NamedTuple):
    name: str
    seconds: float
    baseline_seconds: float
    calls: int | None

    @property
    def ratio(self):
        return self.seconds / self.baseline_seconds


def _best(function):
    """The least seconds of a few runs, and what the function returns."""
    times = []
    while len(times) < REPEATS and sum(times) < PATIENCE:
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    return min(times), answer


def _timed(case, size, baselines):
    """`baselines` keeps the timings of those that several cases share."""
    ours, theirs = case.prepare(size)
    key = case.shared_as or case.name, size
    if key not in baselines:
        baselines[key] = _best(theirs)
    (seconds, answer), (baseline_seconds, baseline_answer) = _best(ours), baselines[key]
    timed = Timed(f"{case.name}, with {size:,} {case.units}", seconds, baseline_seconds, getattr(answer, "calls", None))
    probabilities = [getattr(answer, "probability", None), baseline_answer]
    remarks = [getattr(answer, "status", ""), *(f"{p:.3g}" for p in probabilities if isinstance(p, float))]
    print(f"{timed.name}: {seconds:.3g} s beside {baseline_seconds:.3g} s, {timed.calls} calls", *remarks, flush=True)
    return timed


def _rounded(value):
    """Two significant digits, without an exponent."""
    digits = 1 - math.floor(math.log10(value))
    return f"{round(value, digits):,.{max(digits, 0)}f}"


def _row(case, small, large):
    calls = "" if small.calls is None else f"{small.calls:,}; {large.calls:,}"
    figures = map(_rounded, (small.seconds, small.ratio, large.seconds, large.ratio))
    return [case.name, case.baseline, f"{case.units}: {case.size:,}", *figures, calls]


def _import_everything():
    """Imports are timed only in the commands."""
    tp.estimate(tp.examples.linear(2), seed=1)
    tp.estimate(tp.examples.get("damped-oscillator").problem(), "form", seed=1)


def times():
    header = ["", "baseline", "small size", "small, s", "ratio", "ten times, s", "ratio", "calls"]
    blocks, baselines, worst_of_rows = {}, {}, []
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    _import_everything()
    with tempfile.TemporaryDirectory() as name, threadpoolctl.threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pairs = zip(timing_questions.questions("formula"), timing_questions.questions("function"))
        groups = {
            "questions": [case for pair in pairs for case in pair],
            "methods": timing_questions.methods(),
            "data": timing_data.cases(Path(name)),
            "physics": timing_physics.cases(),
            "commands": timing_commands.cases(Path(name)),
        }
        for group, cases in groups.items():
            rows = []
            for case in cases:
                if re.search(ONLY, f"{group} {case.name}"):
                    small, large = (_timed(case, size, baselines) for size in (case.size, 10 * case.size))
                    rows.append(_row(case, small, large))
                    worst_of_rows.append(max(small, large, key=lambda timed: timed.ratio))
            blocks[group] = table(header, rows)
    worst = sorted(worst_of_rows, key=lambda timed: -timed.ratio)[:3]
    cells = [[timed.name, *map(_rounded, (timed.seconds, timed.baseline_seconds, timed.ratio))] for timed in worst]
    blocks["worst"] = table(["", "tailprob, s", "baseline, s", "ratio"], cells)
    if not ONLY:
        for group, block in blocks.items():
            publish(f"times-{group}", block)


STUDIES = [times]
