"""Plots of the inputs: beside their data, after evidence, and at failure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tailprob.analysis import posterior as updates
from tailprob.analysis.samples import inputs_of
from tailprob.basics import checks
from tailprob.design.life.service_life import Lifetime
from tailprob.errors import InputError
from tailprob.inputs.adapters import marginal
from tailprob.inputs.extremes import Extremes
from tailprob.inputs.fitting import values_of
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.quantiles import Quantiles
from tailprob.plot.drawing import BLUE, labelled, literal
from tailprob.result import Result
from tailprob.sampling.beyond_data import failing_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def probability(
    data: ArrayLike, laws: Mapping[str, MarginalLike], ax: "Axes | None" = None, *, label: str = "Value"
) -> "Axes":
    """Data on normal probability paper, with fitted laws by name. They run on past the data, where they differ."""
    x, scores = np.sort(values_of(data)), np.linspace(-3.72, 3.72, 150)
    shown = np.unique(np.round(special.ndtr(np.linspace(-5, 5, 1500)) * (len(x) - 1)).astype(int))
    ax = labelled(ax, literal(label or "Value"), "Share under the value")
    ax.plot(x[shown], special.ndtri((shown + 0.56) / (len(x) + 0.12)), "o", color="black", markersize=3, label="data")
    for name, law in laws.items():
        ax.plot(Quantiles(marginal(name, law))(scores), scores, linewidth=1.2, label=literal(name))
    shares = [1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 0.9999]
    ax.set_yticks(special.ndtri(shares), [f"{share:g}" for share in shares])
    left, right = ax.get_xlim()
    ax.set_xlim(max(left, x[0] - np.ptp(x)), min(right, x[-1] + 1.5 * np.ptp(x)))
    ax.legend(frameon=False, loc="lower right")
    return ax


def return_levels(
    data: ArrayLike | Extremes, laws: Mapping[str, MarginalLike], ax: "Axes | None" = None, *, label: str = "Value"
) -> "Axes":
    """Yearly extremes or peaks against their return period, with laws by name, and a 95% band for the first fit."""
    kind, rate = (data.kind, data.rate) if isinstance(data, Extremes) else ("maxima", 1.0)
    side = -1 if kind == "minima" else 1
    x = side * np.sort(side * values_of(data))[::-1]
    shares = (np.arange(1, len(x) + 1) - 0.44) / (len(x) + 0.12)  # Gringorten's plotting positions
    periods = 1 + np.geomspace(0.05, 1e4, 80)
    scores = -side * special.ndtri(1 / periods)
    ax = labelled(ax, "Return period (years)", literal(label))
    ax.semilogx(1 / (-np.expm1(-rate * shares) if kind == "peaks" else shares), x, "ko", markersize=3, label="data")
    for name, law in laws.items():
        ax.plot(periods, Quantiles(marginal(name, law))(scores), linewidth=1.2, label=literal(name))
    limits = ax.get_ylim()
    for name, law in list(laws.items())[:1]:
        if alternatives := getattr(law, "alternatives", None):
            low, high = np.quantile([Quantiles(one)(scores) for one in alternatives(400)], [0.025, 0.975], axis=0)
            ax.fill_between(periods, low, high, alpha=0.15, linewidth=0, label=literal(f"95% band of {name}"))
    ax.set_ylim(max(limits[0], x.min() - 2 * np.ptp(x)), min(limits[1], x.max() + 2 * np.ptp(x)))
    ax.legend(frameon=False)
    return ax


def posterior(result: Result | Lifetime, ax: "Axes | None" = None, *, name: str | None = None) -> "Axes":
    """One input before and after the evidence: by default the one that moved most."""
    found = updates.posterior(result)
    checks.one_of("input", name := name or found.most_changed(1)[0], found.labels)
    samples = [own[:, found.labels.index(name)] for own in (found.before, found.after)]
    ends = np.quantile(samples, [0.002, 0.998], axis=1)
    unit = inputs_of(result.result if isinstance(result, Lifetime) else result).unit_of(name)
    ax = labelled(ax, literal(f"{name}, {unit}" if unit else name), "Density")
    for values, own, colour, label in zip(samples, ends.T, ("0.55", BLUE), ("before", "after")):
        ax.hist(values, 36, range=tuple(own), density=True, histtype="stepfilled", color=colour, alpha=0.6, label=label)
    ax.legend(frameon=False)
    return ax


def field(result: Result, ax: "Axes | None" = None, *, name: str | None = None, shifts: bool = False) -> "Axes":
    """A random field's typical shape at failure. With `shifts`, its distance from the median there, in sds."""
    fields = {own: (block, columns) for own, block, columns in inputs_of(result).fields()}
    if not fields:
        raise InputError("This result's inputs hold no random field.")
    checks.one_of("random field", name := name or next(iter(fields)), fields)
    (block, columns), (u, weights) = fields[name], failing_points(result)
    if not len(u):
        raise InputError("This result has no failing point to draw.")
    z = np.average(u[:, columns], axis=0, weights=weights)
    values = block.shifts(z) if shifts else block.to_x(z[None])[0]
    label = literal(f"Shift of {name}, in sd" if shifts else f"{name} at failure")
    if block.points.shape[1] == 1:
        ax, order = labelled(ax, "x", label), np.argsort(block.points[:, 0])
        ax.plot(block.points[order, 0], values[order])
        return ax
    # In three dimensions the view is along z, and the points that moved most are in front.
    ax, order, most = labelled(ax, "x", "y"), np.argsort(np.abs(block.shifts(z))), np.abs(values).max()
    colours: dict[str, Any] = {"cmap": "RdBu", "vmin": -most, "vmax": most} if shifts else {}
    size = min(150, 40_000 / block.size)
    x, y = block.points[order, :2].T
    dots = ax.scatter(x, y, c=values[order], s=size, marker="s", rasterized=True, **colours)
    ax.figure.colorbar(dots, ax=ax, label=label)
    return ax
