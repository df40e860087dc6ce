"""Plots of a probability along a parameter or over time, and of a design against its targets.

A *design* is a choice of parameter values, and a *target* is the reliability index that it must reach. A *mode* is
one of a system's limit states, and it is *resolved* if the samples say enough of it.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.design.answers import Optimum, Solution, Sweep
from tailprob.design.life.service_life import Lifetime
from tailprob.plot.drawing import BLUE, RED, draw_band, labelled_axes, legend_above, literal
from tailprob.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MODE_CURVES = 4
_MOST_LEGEND_ENTRIES = 12
_MOST_BARS = 12
# A larger reliability index, such as an infinite one, is drawn as this.
_LONGEST_BAR = 40


def sweep(curve: Sweep, ax: "Axes | None" = None, *, index: bool = False) -> "Axes":
    """Plot the probability against the parameter of a sweep, with its 95% band.

    A second parameter gives a curve for each of its values. With one parameter, a system's leading modes are drawn too.

    Parameters
    ----------
    curve : Sweep
        What `tailprob.sweep` returned.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    index : bool, default False
        Whether to plot the reliability index in place of the probability.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.
    """
    ax = labelled_axes(ax, literal(curve.names[0]), "Reliability index" if index else "Probability")
    has_two_parameters = len(curve.names) > 1
    second_values = curve.points[:, 1] if has_two_parameters else np.zeros(len(curve.points))
    order = np.argsort(curve.points[:, 0])
    for second_value in np.unique(second_values):
        rows = [row for row in order if second_values[row] == second_value and curve.results[row].probability]
        x = curve.points[rows, 0]
        results = [curve.results[row] for row in rows]
        label = literal(f"{curve.names[1]} = {second_value:g}") if has_two_parameters else "system"
        draw_band(ax, x, results, index, marker="o", markersize=3, label=label)
        if not has_two_parameters:
            for name in curve.leading_modes()[:_MOST_MODE_CURVES]:
                _draw_mode(ax, x, results, name, index)
    if not index and 0 < curve.probabilities.max() < 0.5:
        ax.set_yscale("log")
    if 1 < len(ax.lines) <= _MOST_LEGEND_ENTRIES:
        ax.legend(frameon=False)
    return ax


def _draw_mode(ax: "Axes", x: Array, results: Sequence[Result], name: str, index: bool) -> None:
    """Draw the mode `name` as a dashed curve, through those x whose results resolve it.

    `results` has one result for each x. The curve shows the reliability index if `index` is true, and otherwise the
    probability. It is drawn on the Axes `ax`.
    """
    rows = [row for row, result in enumerate(results) if name in result.modes and result.modes[name].is_resolved]
    if rows:
        draw_band(ax, x[rows], [results[row].modes[name] for row in rows], index, linestyle="--", label=literal(name))


def targets(found: Solution | Optimum, ax: "Axes | None" = None) -> "Axes":
    """Plot the reliability indices that a design reaches as bars, beside their targets.

    Parameters
    ----------
    found : Solution or Optimum
        What `solve` or `optimize` returned. A solution also shows those of its modes that have no target.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.
    """
    result = found.result
    reached = {"system": result.reliability_index}
    if len(result.modes) > 1:
        reached |= {name: mode.reliability_index for name, mode in result.modes.items() if mode.is_resolved}
    reached.update(getattr(found, "indices", {}))
    wanted = found.targets if isinstance(found, Optimum) else {"system": found.target}
    names = list(wanted if isinstance(found, Optimum) else reached)[:_MOST_BARS]
    ax = labelled_axes(ax, "Reliability index", "")
    lengths = [min(reached[name], _LONGEST_BAR) for name in names]
    bars = ax.barh(range(len(names)), lengths, 0.6, color=BLUE, label="reached")
    ax.bar_label(bars, fmt="%.2f", padding=6)
    rows = [row for row, name in enumerate(names) if name in wanted]
    ax.vlines([wanted[names[row]] for row in rows], floats(rows) - 0.42, floats(rows) + 0.42, RED, label="target")
    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(max(len(names), 3) - 0.4, -0.6)
    ax.margins(x=0.15)
    legend_above(ax, columns=2)
    return ax


def lifetime(life: Lifetime, ax: "Axes | None" = None, *, index: bool = False) -> "Axes":
    """Plot the annual and the cumulative probability over a service life, with 95% bands and any target.

    Parameters
    ----------
    life : Lifetime
        What `tailprob.lifetime` returned.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    index : bool, default False
        Whether to plot the reliability index in place of the probability.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.
    """
    ax = labelled_axes(ax, literal(life.name or "Time"), "Reliability index" if index else "Probability")
    for label, results, colour in (("annual", life.annual, BLUE), ("cumulative", life.cumulative, "0.35")):
        steps = [step for step, result in enumerate(results) if result.probability]
        if steps:
            marker = "o" if len(steps) < 5 else ""
            estimates = [results[step] for step in steps]
            draw_band(ax, life.times[steps], estimates, index, color=colour, marker=marker, label=label)
    # The deadline is the last time up to which the target holds, and its `span` is the whole time that was estimated.
    deadline = life.deadline
    if deadline is not None:
        level = deadline.target if index else special.ndtr(-deadline.target)
        kind = "cumulative" if deadline.is_cumulative else "annual"
        ax.axhline(level, color=RED, linestyle="--", linewidth=1, label=f"{kind} target")
        if deadline.span[0] < deadline < deadline.span[1]:
            ax.axvline(deadline, color=RED, linestyle=":", linewidth=1)
    if ax.lines:
        ax.set_yscale("linear" if index else "log")
        ax.legend(frameon=False)
    return ax
