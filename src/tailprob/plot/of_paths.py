"""Plots of a dynamical system."""

from typing import TYPE_CHECKING

import numpy as np

from tailprob.analysis.samples import fullest_failures
from tailprob.basics import checks
from tailprob.basics.arrays import draw_indices, floats
from tailprob.errors import InputError
from tailprob.plot.drawing import BLUE, RED, labelled
from tailprob.problems.excursion import Excursion
from tailprob.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trajectories(result: Result, ax: "Axes | None" = None, *, count: int = 20) -> "Axes":
    """Failing trajectories with their first crossings. They are solved again here, outside the result's count."""
    if not isinstance(problem := result.problem, Excursion):
        raise InputError("Trajectories need the result of an Excursion.")
    failing = fullest_failures(result)
    chosen = draw_indices(np.random.default_rng(0), failing.weights, checks.whole_number("count", count))
    times = np.linspace(0, problem.horizon, 600)
    median, *paths = problem.observed(np.vstack([problem.inputs.to_x(0 * failing.u[:1]), failing.x[chosen]]), times)
    ax = labelled(ax, "Time", "Observed value")
    ax.plot(times, floats(paths).T, color=BLUE, alpha=0.3, linewidth=0.8)
    ax.plot(times, median, color="black", label="median start")
    for sign, height in problem.barriers:
        ax.axhline(sign * height, color=RED, linestyle="--", linewidth=1)
        passed = sign * floats(paths) >= height
        first = times[passed.argmax(axis=1)[passed.any(axis=1)]]
        ax.plot(first, np.full(len(first), sign * height), "o", color=RED, markersize=4)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
