"""The time and peak memory of a function, in a process of its own (Linux)."""

import re
import time
from pathlib import Path

import loky

import tailprob as tp


def _measured(function):
    tp.estimate(tp.examples.linear(2), "form")  # imports are not part of the time
    start = time.perf_counter()
    function()
    elapsed = time.perf_counter() - start
    return elapsed, int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def measure(function):
    """Seconds and megabytes."""
    with loky.ProcessPoolExecutor(1) as executor:
        return executor.submit(_measured, function).result()
