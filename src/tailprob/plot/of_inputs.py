"""Plots of the inputs: beside their data, after evidence, and at failure.

A *normal score* is the standard normal value that has the same fractile as a given value.

*Evidence* is what was observed of the structure, such as a measurement. A random field is built from standard normal
*terms*, which are some of the columns of a point u in standard normal space.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tailprob.analysis.posterior import posterior as posterior_of
from tailprob.analysis.samples import inputs_of
from tailprob.basics import checks
from tailprob.design.life.service_life import Lifetime
from tailprob.errors import InputError
from tailprob.inputs.adapters import marginal
from tailprob.inputs.extremes import Extremes
from tailprob.inputs.fitting import values_of
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.quantiles import Quantiles
from tailprob.plot.drawing import BLUE, input_label, labelled_axes, literal
from tailprob.result import Result
from tailprob.sampling.beyond_data import failing_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The band of a fit comes from this many other distributions that its data also allow.
_ALTERNATIVE_FITS = 400
_HISTOGRAM_BINS = 36


def probability(
    data: ArrayLike, laws: Mapping[str, MarginalLike], ax: "Axes | None" = None, *, label: str = "Value"
) -> "Axes":
    """Plot data on normal probability paper, with fitted distributions.

    The curves run on past the data, to the fractiles 0.0001 and 0.9999, since that is where fits differ.

    Parameters
    ----------
    data : array_like
        The measured values.
    laws : mapping of str to distribution
        The distributions to compare with the data, by their names in the legend.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    label : str, default "Value"
        The label of the axis of the values.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.
    """
    x = np.sort(values_of(data))
    # Of a long record, the tails are drawn in full and the middle is thinned.
    ranks = np.unique(np.round(special.ndtr(np.linspace(-5, 5, 1500)) * (len(x) - 1)).astype(int))
    data_scores = special.ndtri((ranks + 0.56) / (len(x) + 0.12))  # These are Gringorten's plotting positions.
    ax = labelled_axes(ax, literal(label or "Value"), "Share under the value")
    ax.plot(x[ranks], data_scores, "o", color="black", markersize=3, label="data")
    scores = np.linspace(-3.72, 3.72, 150)  # The ends are the normal scores of the fractiles 0.0001 and 0.9999.
    for name, law in laws.items():
        ax.plot(Quantiles(marginal(name, law))(scores), scores, linewidth=1.2, label=literal(name))
    ticks = [1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 0.9999]
    ax.set_yticks(special.ndtri(ticks), [f"{share:g}" for share in ticks])
    left, right = ax.get_xlim()
    ax.set_xlim(max(left, x[0] - np.ptp(x)), min(right, x[-1] + 1.5 * np.ptp(x)))
    ax.legend(frameon=False, loc="lower right")
    return ax


def return_levels(
    data: ArrayLike | Extremes, laws: Mapping[str, MarginalLike], ax: "Axes | None" = None, *, label: str = "Value"
) -> "Axes":
    """Plot yearly extremes or peaks against their return period in years, with fitted distributions.

    Parameters
    ----------
    data : array_like or Extremes
        What `maxima`, `minima` or `peaks` returned. Plain values are taken as yearly maxima.
    laws : mapping of str to distribution
        Distributions of the yearly extreme, by their names in the legend. If the first comes from `fit`, it is
        drawn with a 95% band.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    label : str, default "Value"
        The label of the axis of the values.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.
    """
    kind, rate = (data.kind, data.rate) if isinstance(data, Extremes) else ("maxima", 1.0)
    side = -1 if kind == "minima" else 1
    x = side * np.sort(side * values_of(data))[::-1]  # The most extreme value comes first.
    shares_beyond = (np.arange(1, len(x) + 1) - 0.44) / (len(x) + 0.12)  # These are Gringorten's plotting positions.
    # Peaks come as a Poisson process, with `rate` of them a year.
    yearly_chances = -np.expm1(-rate * shares_beyond) if kind == "peaks" else shares_beyond
    periods = 1 + np.geomspace(0.05, 1e4, 80)
    scores = -side * special.ndtri(1 / periods)
    ax = labelled_axes(ax, "Return period (years)", literal(label))
    ax.semilogx(1 / yearly_chances, x, "ko", markersize=3, label="data")
    for name, law in laws.items():
        ax.plot(periods, Quantiles(marginal(name, law))(scores), linewidth=1.2, label=literal(name))
    bottom, top = ax.get_ylim()  # The band may be far wider than the curves, and must not set the scale.
    if laws:
        first_name, first_law = next(iter(laws.items()))
        alternatives = getattr(first_law, "alternatives", None)
        if alternatives:
            levels = [Quantiles(alternative)(scores) for alternative in alternatives(_ALTERNATIVE_FITS)]
            low, high = np.quantile(levels, [0.025, 0.975], axis=0)
            ax.fill_between(periods, low, high, alpha=0.15, linewidth=0, label=literal(f"95% band of {first_name}"))
    ax.set_ylim(max(bottom, x.min() - 2 * np.ptp(x)), min(top, x.max() + 2 * np.ptp(x)))
    ax.legend(frameon=False)
    return ax


def posterior(result: Result | Lifetime, ax: "Axes | None" = None, *, name: str | None = None) -> "Axes":
    """Plot histograms of one input before and after the evidence.

    Parameters
    ----------
    result : Result or Lifetime
        What `estimate` or `tailprob.lifetime` returned for a problem with evidence.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    name : str, optional
        The input to plot. By default it is the one that the evidence moved most.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the problem had no evidence, or has no random input of that name.
    """
    updated = posterior_of(result)
    name = name or updated.most_changed(1)[0]
    checks.one_of("input", name, updated.labels)
    column = updated.labels.index(name)
    inputs = inputs_of(result.result if isinstance(result, Lifetime) else result)
    ax = labelled_axes(ax, input_label(name, inputs.unit_of(name)), "Density")
    for label, samples, colour in (("before", updated.before, "0.55"), ("after", updated.after, BLUE)):
        values = samples[:, column]
        ends = tuple(np.quantile(values, [0.002, 0.998]))
        ax.hist(
            values,
            _HISTOGRAM_BINS,
            range=ends,
            density=True,
            histtype="stepfilled",
            color=colour,
            alpha=0.6,
            label=label,
        )
    ax.legend(frameon=False)
    return ax


def field(result: Result, ax: "Axes | None" = None, *, name: str | None = None, shifts: bool = False) -> "Axes":
    """Plot the typical shape of a random field at failure: a curve in one dimension, and otherwise a map.

    Parameters
    ----------
    result : Result
        What `estimate` returned for a problem with a `RandomField` among its inputs.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    name : str, optional
        The field to plot. By default it is the first.
    shifts : bool, default False
        Whether to plot the field's distance from its median, in standard deviations, in place of its values.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the problem has no such field, or the result has no failing point.
    """
    fields = {field_name: (random_field, columns) for field_name, random_field, columns in inputs_of(result).fields()}
    if not fields:
        raise InputError("This result's inputs hold no random field.")
    name = name or next(iter(fields))
    checks.one_of("random field", name, fields)
    random_field, columns = fields[name]
    u, weights = failing_points(result)
    if not len(u):
        raise InputError("This result has no failing point to draw.")
    mean_terms = np.average(u[:, columns], axis=0, weights=weights)
    values = random_field.shifts(mean_terms) if shifts else random_field.to_x(mean_terms[None])[0]
    label = literal(f"Shift of {name}, in sd" if shifts else f"{name} at failure")
    if random_field.points.shape[1] == 1:
        ax = labelled_axes(ax, "x", label)
        order = np.argsort(random_field.points[:, 0])
        ax.plot(random_field.points[order, 0], values[order])
        return ax
    ax = labelled_axes(ax, "x", "y")
    # In three dimensions the view is along z, and the points that moved most are in front.
    order = np.argsort(np.abs(random_field.shifts(mean_terms)))
    largest = np.abs(values).max()
    colour_scale: dict[str, Any] = {"cmap": "RdBu", "vmin": -largest, "vmax": largest} if shifts else {}
    dot_size = min(150, 40_000 / random_field.size)
    x, y = random_field.points[order, :2].T
    dots = ax.scatter(x, y, c=values[order], s=dot_size, marker="s", rasterized=True, **colour_scale)
    ax.figure.colorbar(dots, ax=ax, label=label)
    return ax
