"""Plots of an excursion: a dynamical system that fails when its observed value passes a level.

The problem's `barriers` are pairs (sign, height), and a path passes one when sign * value >= height. Only a problem
with noise has an `equation`.
"""

from typing import TYPE_CHECKING

import numpy as np

from tailprob.analysis.samples import fullest_failures
from tailprob.basics import checks
from tailprob.basics.arrays import Array, draw_indices
from tailprob.details import NoiseDetails
from tailprob.errors import InputError
from tailprob.plot.drawing import BLUE, RED, Z_95, labelled_axes, legend_above
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES_IN_A_PATH = 600


def trajectories(result: Result, ax: "Axes | None" = None, *, count: int = 20) -> "Axes":
    """Plot failing trajectories of a dynamical system, and mark where each first crosses the level.

    With noise, they are paths that the result kept. Without noise they are solved again here, and those calls are not
    counted in the result.

    Parameters
    ----------
    result : Result
        What `estimate` returned for an `Excursion`.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    count : int, default 20
        The most trajectories to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the problem is no `Excursion`, or nothing failed.
    """
    problem = result.problem
    if not isinstance(problem, Excursion):
        raise InputError("Trajectories need the result of an Excursion.")
    count = checks.whole_number("count", count)
    has_noise = problem.equation is not None
    if has_noise:
        details = _noise_details(result)
        times = details.path_times
        paths = details.paths[:count]
        reference_times = details.forcing_times
        reference_path = details.likeliest_path
    else:
        times = reference_times = np.linspace(0, problem.horizon, _TIMES_IN_A_PATH)
        reference_path, paths = _solved_paths(result, problem, times, count)
    ax = labelled_axes(ax, "Time", "Observed value")
    ax.plot(times, paths.T, color=BLUE, alpha=0.3, linewidth=0.8)
    for sign, height in problem.barriers:
        ax.axhline(sign * height, color=RED, linestyle="--", linewidth=1)
        passed = sign * paths >= height
        first_steps = passed.argmax(axis=1)[passed.any(axis=1)]
        ax.plot(times[first_steps], np.full(len(first_steps), sign * height), "o", color=RED, markersize=4)
    if has_noise:
        # A path may run away once it has passed the level, so the view ends a little beyond the level.
        start = float(np.median(paths[:, 0]))
        reach = 1.5 * max(height - sign * start for sign, height in problem.barriers)
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, start - reach), min(top, start + reach))
    if len(reference_times):
        ax.plot(reference_times, reference_path, color="black", label="likeliest" if has_noise else "median start")
        legend_above(ax, columns=1)
    return ax


def _solved_paths(result: Result, problem: Excursion, times: Array, count: int) -> tuple[Array, Array]:
    """Return the path from the inputs' medians, and `count` paths from failing samples that are drawn by weight.

    Their shapes are (len(times),) and (count, len(times)).

    The samples are those of the `result`. Each path is the problem's observed value at the `times`, from a new
    solve.
    """
    failing = fullest_failures(result)
    chosen = draw_indices(np.random.default_rng(0), failing.weights, count)
    medians = problem.inputs.to_x(np.zeros_like(failing.u[:1]))
    paths = problem.observed(np.vstack([medians, failing.x[chosen]]), times)
    return paths[0], paths[1:]


def passage(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the probability that a system with noise has passed its level by each time, with its 95% band.

    Parameters
    ----------
    result : Result
        What `estimate` returned for an `Excursion` with noise.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the problem has no noise, or no path passed the level.
    """
    details = _noise_details(result)
    ax = labelled_axes(ax, "Time", "Probability of a passage so far")
    half_widths = Z_95 * details.std_errors
    low = np.maximum(details.probabilities - half_widths, 0)
    high = np.minimum(details.probabilities + half_widths, 1)
    ax.fill_between(details.times, low, high, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(details.times, details.probabilities, color=BLUE)
    return ax


def forcing(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the likeliest white noise that takes a system to its level, with a line for each Wiener process.

    Parameters
    ----------
    result : Result
        What `estimate` returned for an `Excursion` with noise.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the run found no such forcing. Only a run whose ``details.path`` is "steering" does.
    """
    details = _noise_details(result)
    if not details.forcing.size:
        raise InputError("This run found no likeliest forcing: only steering does.")
    ax = labelled_axes(ax, "Time", "Forcing, dW/dt")
    ax.plot(details.forcing_times, details.forcing, color=BLUE if details.forcing.shape[1] == 1 else None)
    ax.set_xlim(0, details.times[-1])
    return ax


def _noise_details(result: Result) -> NoiseDetails:
    """Return the details of an excursion with noise, or raise InputError if the result has no passages."""
    details = getattr(result, "details", None)
    if not isinstance(details, NoiseDetails) or not len(details.times):
        raise InputError("This needs the result of an Excursion with noise, in which some path passed the level.")
    return details
