"""What all plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.basics.extras import require
from tailprob.estimates import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, RED = "#1f5fa8", "#b3261e"


def labelled(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    assert ax is not None
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    return text.replace("$", r"\$")[:40]


def band(ax: "Axes", x: Array, estimates: Sequence[Estimate], index: bool, **style: Any) -> None:
    logs = floats([[e.log_probability, *(e.log_interval() if e.cv else [e.log_probability] * 2)] for e in estimates])
    middle, low, high = (-special.ndtri_exp(np.minimum(logs, -1e-9)) if index else np.exp(logs)).reshape(-1, 3).T
    (line,) = ax.plot(x, middle, **style)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def bar_chart(ax: "Axes", shares: list[tuple[str, float]]) -> "Axes":
    shares = [item for i, item in enumerate(shares) if i < 3 or item[1] >= 5e-4]
    bars = ax.barh(range(len(shares)), [share for _, share in shares], color=BLUE)
    ax.set_yticks(range(len(shares)), [literal(name) for name, _ in shares])
    ax.bar_label(bars, [f"{share:.1%}" for _, share in shares], padding=3)
    ax.margins(x=0.18)
    ax.invert_yaxis()
    return ax


def scatter(ax: "Axes", typical: Array, failing: Array, weights: Array) -> "Axes":
    heaviest = np.argsort(-weights)[:600]
    sizes = 3 + 30 * weights[heaviest] / weights.max() * min(1, 0.3 * weights.max() / weights[heaviest].mean())
    ax.scatter(typical[:, 0], typical[:, 1], s=5, color="0.65", linewidths=0, label="typical")
    ax.scatter(
        failing[heaviest, 0],
        failing[heaviest, 1],
        s=sizes,
        color=RED,
        alpha=0.6,
        linewidths=0,
        label="failing, by weight",
    )
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax
