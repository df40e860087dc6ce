"""Plots of a probability along a parameter or a time, and against its target."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from tailprob.basics.arrays import floats
from tailprob.design.answers import Optimum, Solution, Sweep
from tailprob.design.life.service_life import Lifetime
from tailprob.estimates import Estimate
from tailprob.plot.drawing import BLUE, RED, band, labelled, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 4


def sweep(curve: Sweep, ax: "Axes | None" = None, *, index: bool = False) -> "Axes":
    """The probability, or the reliability `index`, with its 95% band. A second parameter gives several curves."""
    ax = labelled(ax, literal(curve.names[0]), "Reliability index" if index else "Probability")
    others = curve.points[:, 1] if len(curve.names) > 1 else np.zeros(len(curve.points))
    for other in np.unique(others):
        rows = [i for i in np.argsort(curve.points[:, 0]) if others[i] == other and curve.results[i].probability]
        x, results = curve.points[rows, 0], [curve.results[i] for i in rows]
        label = literal(f"{curve.names[1]} = {other:g}") if len(curve.names) > 1 else "system"
        band(ax, x, results, index, marker="o", markersize=3, label=label)
        for name in curve.leading_modes()[:_MOST_CURVES] if len(curve.names) == 1 else ():
            own = [i for i, result in enumerate(results) if name in result.modes and result.modes[name].is_resolved]
            if own:
                band(ax, x[own], [results[i].modes[name] for i in own], index, linestyle="--", label=literal(name))
    if not index and 0 < curve.probabilities.max() < 0.5:
        ax.set_yscale("log")
    if 1 < len(ax.lines) <= 3 * _MOST_CURVES:
        ax.legend(frameon=False)
    return ax


def targets(found: Solution | Optimum, ax: "Axes | None" = None) -> "Axes":
    """The reliability index that a design reaches, and that of its modes, beside the targets."""
    result, is_optimum = found.result, isinstance(found, Optimum)
    wanted = found.targets if isinstance(found, Optimum) else {"system": found.target}
    estimates: dict[str, Estimate] = {"system": result} | {
        name: mode for name, mode in result.modes.items() if mode.is_resolved and len(result.modes) > 1
    }
    reached = {name: own.reliability_index for name, own in estimates.items()} | dict(getattr(found, "indices", {}))
    names = list(dict.fromkeys([*wanted, *([] if is_optimum else reached)]))[:12]
    ax = labelled(ax, "Reliability index", "")
    bars = ax.barh(range(len(names)), [min(reached[name], 40) for name in names], 0.6, color=BLUE, label="reached")
    ax.bar_label(bars, fmt="%.2f", padding=6)
    places = [i for i, name in enumerate(names) if name in wanted]
    ax.vlines([wanted[names[i]] for i in places], floats(places) - 0.42, floats(places) + 0.42, RED, label="target")
    ax.set_yticks(range(len(names)), list(map(literal, names)))
    ax.set_ylim(max(len(names), 3) - 0.4, -0.6)
    ax.margins(x=0.15)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def lifetime(life: Lifetime, ax: "Axes | None" = None, *, index: bool = False) -> "Axes":
    """The annual and the cumulative probability, or their reliability `index`, with 95% bands and any target."""
    ax = labelled(ax, literal(life.name or "Time"), "Reliability index" if index else "Probability")
    for name, colour in (("annual", BLUE), ("cumulative", "0.35")):
        results = getattr(life, name)
        if known := [i for i, result in enumerate(results) if result.probability]:
            marker = "o" if len(known) < 5 else ""
            band(ax, life.times[known], [results[i] for i in known], index, color=colour, marker=marker, label=name)
    if (deadline := life.deadline) is not None:
        level = deadline.target if index else special.ndtr(-deadline.target)
        kind = "cumulative" if deadline.is_cumulative else "annual"
        ax.axhline(level, color=RED, linestyle="--", linewidth=1, label=f"{kind} target")
        if deadline.span[0] < deadline < deadline.span[1]:
            ax.axvline(deadline, color=RED, linestyle=":", linewidth=1)
    if ax.lines:
        ax.set_yscale("linear" if index else "log")
        ax.legend(frameon=False)
    return ax
