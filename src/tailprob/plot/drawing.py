"""What all plots share: the colours, the Axes, and the drawing of bands, bars and scattered samples.

An `Estimate` is a probability with its error bar, and `ax` is the Matplotlib Axes to draw on.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.basics.extras import require
from tailprob.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE = "#1f5fa8"
RED = "#b3261e"
# A normal 95% interval reaches this many standard errors to each side.
Z_95 = 1.96
_LONGEST_LABEL = 40
# After the first few bars, a share that would be shown as 0.0% is left out.
_BARS_ALWAYS_SHOWN = 3
_LEAST_BAR = 5e-4
_MOST_DOTS = 600


def labelled_axes(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    """Return these Axes, or those of a new figure if `ax` is None, with `x_label`, `y_label` and the common style."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        _, ax = pyplot.subplots(layout="constrained")
    assert ax is not None
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    """Return a user's text as a label: cut short, and with no dollar sign that Matplotlib would take for math."""
    return text.replace("$", r"\$")[:_LONGEST_LABEL]


def input_label(name: str, unit: str) -> str:
    """Return the label of an input's axis: its name, and its unit if it has one."""
    return literal(f"{name}, {unit}" if unit else name)


def legend_above(ax: "Axes", columns: int) -> None:
    """Put the legend in this many `columns` above the Axes, where it hides nothing."""
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns)


def draw_band(ax: "Axes", x: Array, estimates: Sequence[Estimate], index: bool, **style: Any) -> None:
    """Draw the `estimates`, one at each `x`, as a line with its 95% band.

    The line shows the reliability index if `index` is true, and otherwise the probability. `style` holds
    Matplotlib's keywords for it. An estimate without an error bar has a band of no width.
    """
    rows = []
    for estimate in estimates:
        log_ends = estimate.log_interval() if estimate.cv else (estimate.log_probability, estimate.log_probability)
        rows.append([estimate.log_probability, *log_ends])
    logs = floats(rows).reshape(-1, 3)
    # A probability of 1 has no finite index, so it is drawn as just under 1.
    values = -special.ndtri_exp(np.minimum(logs, -1e-9)) if index else np.exp(logs)
    middle, low, high = values.T
    (line,) = ax.plot(x, middle, **style)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def draw_bars(ax: "Axes", shares: list[tuple[str, float]]) -> "Axes":
    """Draw a horizontal bar for each pair of a name and a share, from the top down, and return the Axes."""
    shown = [(name, share) for i, (name, share) in enumerate(shares) if i < _BARS_ALWAYS_SHOWN or share >= _LEAST_BAR]
    bars = ax.barh(range(len(shown)), [share for _, share in shown], color=BLUE)
    ax.set_yticks(range(len(shown)), [literal(name) for name, _ in shown])
    ax.bar_label(bars, [f"{share:.1%}" for _, share in shown], padding=3)
    ax.margins(x=0.18)
    ax.invert_yaxis()
    return ax


def draw_samples(ax: "Axes", typical: Array, failing: Array, weights: Array) -> "Axes":
    """Draw typical points in grey and the heaviest failing points in red, sized by weight, and return the Axes.

    `typical` and `failing` have two columns. `weights` has an entry for each failing point.
    """
    heaviest = np.argsort(-weights)[:_MOST_DOTS]
    # Where the weights are nearly equal, all dots would be large, so they are shrunk.
    shrinkage = min(1, 0.3 * weights.max() / weights[heaviest].mean())
    sizes = 3 + 30 * weights[heaviest] / weights.max() * shrinkage
    ax.scatter(typical[:, 0], typical[:, 1], s=5, color="0.65", linewidths=0, label="typical")
    x, y = failing[heaviest].T
    ax.scatter(x, y, s=sizes, color=RED, alpha=0.6, linewidths=0, label="failing, by weight")
    legend_above(ax, columns=2)
    return ax
