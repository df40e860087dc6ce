"""Plots of a dynamical system."""

from typing import TYPE_CHECKING

import numpy as np

from tailprob.analysis.samples import fullest_failures
from tailprob.basics import checks
from tailprob.basics.arrays import draw_indices
from tailprob.details import NoiseDetails
from tailprob.errors import InputError
from tailprob.plot.drawing import BLUE, RED, labelled
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trajectories(result: Result, ax: "Axes | None" = None, *, count: int = 20) -> "Axes":
    """Failing trajectories with their first crossings.

    With noise they are those that the result kept. Otherwise they are solved again here, outside the result's count.
    """
    if not isinstance(problem := result.problem, Excursion):
        raise InputError("Trajectories need the result of an Excursion.")
    count = checks.whole_number("count", count)
    if problem.equation is not None:
        details = _with_passages(result)
        times, paths = details.path_times, details.paths[:count]
        line, label = (details.forcing_times, details.likeliest_path), "likeliest"
    else:
        failing, times = fullest_failures(result), np.linspace(0, problem.horizon, 600)
        chosen = draw_indices(np.random.default_rng(0), failing.weights, count)
        solved = problem.observed(np.vstack([problem.inputs.to_x(0 * failing.u[:1]), failing.x[chosen]]), times)
        paths, line, label = solved[1:], (times, solved[0]), "median start"
    ax = labelled(ax, "Time", "Observed value")
    ax.plot(times, paths.T, color=BLUE, alpha=0.3, linewidth=0.8)
    for sign, height in problem.barriers:
        ax.axhline(sign * height, color=RED, linestyle="--", linewidth=1)
        passed = sign * paths >= height
        first = times[passed.argmax(axis=1)[passed.any(axis=1)]]
        ax.plot(first, np.full(len(first), sign * height), "o", color=RED, markersize=4)
    if problem.equation is not None:
        # A path may run away once it has passed the level.
        start, (low, high) = float(np.median(paths[:, 0])), ax.get_ylim()
        reach = 1.5 * max(height - sign * start for sign, height in problem.barriers)
        ax.set_ylim(max(low, start - reach), min(high, start + reach))
    if len(line[0]):
        ax.plot(*line, color="black", label=label)
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def passage(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The probability that a system with noise has passed its level by each time, with its 95% band."""
    details, ax = _with_passages(result), labelled(ax, "Time", "Probability of a passage so far")
    band = 1.96 * details.std_errors
    low, high = np.maximum(details.probabilities - band, 0), np.minimum(details.probabilities + band, 1)
    ax.fill_between(details.times, low, high, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(details.times, details.probabilities, color=BLUE)
    return ax


def forcing(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The likeliest white noise that takes a system to its level, with a line for each Wiener process."""
    if not (details := _with_passages(result)).forcing.size:
        raise InputError("This run found no likeliest forcing: only steering does.")
    ax = labelled(ax, "Time", "Forcing, dW/dt")
    ax.plot(details.forcing_times, details.forcing, color=BLUE if details.forcing.shape[1] == 1 else None)
    ax.set_xlim(0, details.times[-1])
    return ax


def _with_passages(result: Result) -> NoiseDetails:
    if not isinstance(details := getattr(result, "details", None), NoiseDetails) or not len(details.times):
        raise InputError("This needs the result of an Excursion with noise, in which some path passed the level.")
    return details
