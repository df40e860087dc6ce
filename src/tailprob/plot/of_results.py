"""Plots of one estimate: its convergence, its failing samples, and what drives failure.

g is the limit state's value, which is <= 0 at failure. A *mode* is one of a system's limit states. *Typical* points
are drawn from the inputs' distribution, whether they fail or not. A cv is a standard error over its estimate.
"""

from typing import TYPE_CHECKING

import numpy as np

from tailprob.analysis.exceedance import exceedance as exceedance_of
from tailprob.analysis.importance import input_importance as importance_of
from tailprob.analysis.samples import fullest_failures, inputs_of, of_mode, threshold_of
from tailprob.basics import checks
from tailprob.details import CrossEntropyDetails
from tailprob.errors import InputError
from tailprob.grid.findings import rank_constraints
from tailprob.plot.drawing import BLUE, RED, Z_95, draw_bars, draw_samples, input_label, labelled_axes, literal
from tailprob.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TYPICAL_POINTS = 300
# The plane of the failures is fitted to at most this many of them, to keep the decomposition quick.
_MOST_FITTED_POINTS = 500


def convergence(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the estimate and its 95% interval against the model calls that were spent.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a sampling method.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If no failure was sampled.
    """
    if result.diagnostics is None or not len(result.diagnostics.history):
        raise InputError("This result has no sampled failures, so it has no convergence to plot.")
    calls, log_probabilities, cvs = result.diagnostics.history.T
    cvs = np.append(cvs[:-1], result.cv or 0)  # The last bar shows the result's whole error.
    estimates = np.exp(log_probabilities)
    factors = np.exp(Z_95 * np.minimum(cvs, 2))
    lows = estimates / factors
    highs = estimates * factors
    ax = labelled_axes(ax, "Model calls", "Probability")
    ax.errorbar(
        calls, estimates, [estimates - lows, highs - estimates], color=BLUE, marker="o", markersize=4, capsize=3
    )
    ax.set_xlim(0, 1.05 * calls[-1])
    ax.set_ylim(0, 1.15 * highs.max())
    return ax


def input_importance(result: Result, ax: "Axes | None" = None, *, most: int = 12, mode: str | None = None) -> "Axes":
    """Plot the inputs that drive failure most, with their shares from `tailprob.input_importance` as bars.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples or finds design points.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    most : int, default 12
        The most inputs to show.
    mode : str, optional
        The name of one of a system's modes, to plot that mode. By default the whole system is plotted.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the result has neither failing samples nor design points.
    """
    shares = list(importance_of(result, mode=mode).items())
    most = checks.whole_number("most", most)
    return draw_bars(labelled_axes(ax, "Share of the departure from typical inputs", ""), shares[:most])


def modes(result: Result, ax: "Axes | None" = None, *, most: int = 12) -> "Axes":
    """Plot each failure mode's share of a system's probability as a bar.

    Parameters
    ----------
    result : Result
        What `estimate` returned for a problem with several modes.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    most : int, default 12
        The most modes to show.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the result has fewer than two modes.
    """
    if len(result.modes) < 2:
        raise InputError("This result has no modes to compare.")
    shares = sorted(((name, mode.share) for name, mode in result.modes.items()), key=lambda item: -item[1])
    ax = labelled_axes(ax, "Share of the probability", "")
    return draw_bars(ax, shares[: checks.whole_number("most", most)])


def exceedance(result: Result, ax: "Axes | None" = None, *, mode: str | None = None) -> "Axes":
    """Plot P[g <= t] against the threshold t, with its 95% band, as `tailprob.exceedance` gives it.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    mode : str, optional
        The name of one of a system's modes, to plot that mode. By default the whole system is plotted.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the result has no failing samples.
    """
    curve = exceedance_of(result, mode=mode)
    x_label = "Threshold t"
    if mode is None and len(result.modes) > 1:
        x_label += ", in spreads of the modes"
    margin_name = literal(str(mode or "g"))
    ax = labelled_axes(ax, x_label, f"P[{margin_name} \u2264 t]")
    ax.fill_between(curve.thresholds, curve.low, curve.high, color=BLUE, alpha=0.2, linewidth=0)
    ax.semilogy(curve.thresholds, curve.probabilities, color=BLUE)
    ax.axvline(threshold_of(result), color=RED, linestyle="--", linewidth=1)
    return ax


def failure_samples(
    result: Result, ax: "Axes | None" = None, *, inputs: tuple[str, str] | None = None, mode: str | None = None
) -> "Axes":
    """Plot failing samples beside typical ones, in two of the inputs and in the user's units.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    inputs : tuple of two str, optional
        The labels of the inputs on the two axes. By default they are the two that matter most.
    mode : str, optional
        The name of one of a system's modes, to plot that mode. By default the whole system is plotted.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the result has no failing samples, or there are not two such inputs.
    """
    result = of_mode(result, mode)
    failing = fullest_failures(result)
    ranked = [name for name in importance_of(result) if name in failing.labels]
    # A random field is ranked as a whole and has no column, so the first two columns make up any shortfall.
    candidates = list(dict.fromkeys([*ranked, *failing.labels[:2]]))
    names = inputs or candidates[:2]
    if len(names) != 2:
        raise InputError("A scatter plot needs two inputs.")
    for name in names:
        checks.one_of("input", name, failing.labels)
    columns = [failing.labels.index(name) for name in names]
    joint = inputs_of(result)
    count = max(20, min(_TYPICAL_POINTS, 2**21 // joint.size))  # Many inputs get fewer points, to bound the memory.
    typical = joint.to_x(np.random.default_rng(0).standard_normal((count, joint.dim)))
    x_label, y_label = (input_label(name, joint.unit_of(name)) for name in names)
    ax = labelled_axes(ax, x_label, y_label)
    return draw_samples(ax, typical[:, columns], failing.x[:, columns], failing.weights)


def failure_plane(result: Result, ax: "Axes | None" = None, *, mode: str | None = None) -> "Axes":
    """Plot failing samples in standard normal space, on the two directions that inform failure most.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    mode : str, optional
        The name of one of a system's modes, to plot that mode. By default the whole system is plotted.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the result has no failing samples, or the problem has only one dimension.
    """
    failing = fullest_failures(result, mode=mode)
    if failing.u.shape[1] < 2:
        raise InputError("A plane needs two dimensions.")
    # Some methods keep the directions in which g was seen to vary. The plane is then fitted within those.
    basis = getattr(result.details, "basis", None)
    points = failing.u @ basis if basis is not None and basis.shape[1] >= 2 else failing.u
    weighted_points = points * np.sqrt(failing.weights)[:, None]
    _, _, directions = np.linalg.svd(weighted_points[:_MOST_FITTED_POINTS], full_matrices=False)
    first_two = np.resize(directions, (2, points.shape[1]))  # A single failure has one direction, which is repeated.
    plane = points @ first_two.T
    # Each axis is turned so that the failures' mean is positive on it.
    plane *= np.where(failing.weights @ plane < 0, -1, 1)
    ax = labelled_axes(ax, "First failure-informed direction", "Second direction")
    typical = np.random.default_rng(0).standard_normal((_TYPICAL_POINTS, 2))
    return draw_samples(ax, typical, plane, failing.weights)


def eigenvalues(result: Result, ax: "Axes | None" = None) -> "Axes":
    """Plot the decay of iCEred's eigenvalues at its last level, with a line after the rank that was kept.

    Parameters
    ----------
    result : Result
        What `estimate` returned with the method "icered".
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the result has no eigenvalues.
    """
    details = result.details
    if not isinstance(details, CrossEntropyDetails) or not len(details.eigenvalues):
        raise InputError('Eigenvalues come from the method "icered".')
    ax = labelled_axes(ax, "Index", "Eigenvalue")
    ax.semilogy(np.arange(1, len(details.eigenvalues) + 1), details.eigenvalues, "o-", color=BLUE, markersize=4)
    ax.axvline(details.ranks[-1] + 0.5, color=RED, linestyle="--", linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax


def branches(result: Result, ax: "Axes | None" = None, *, most: int = 12) -> "Axes":
    """Plot the riskiest constraints of a power grid, with their shares of the probability as bars.

    Parameters
    ----------
    result : Result
        What `estimate` returned for a problem from `tailprob.grid`.
    ax : matplotlib.axes.Axes, optional
        The Axes to draw on. By default a new figure is made.
    most : int, default 12
        The most constraints to show.

    Returns
    -------
    matplotlib.axes.Axes
        The Axes that were drawn on.

    Raises
    ------
    InputError
        If the result is not that of a grid.
    """
    ranked = [constraint for constraint in rank_constraints(result) if not constraint.is_set_aside]
    shares = []
    for constraint in ranked[: checks.whole_number("most", most)]:
        if constraint.outage:
            name = constraint.name.replace(" after the loss of", ", without")
        else:
            name = f"{constraint.name}, {constraint.side}"
        shares.append((name, constraint.share))
    return draw_bars(labelled_axes(ax, "Share of the probability", ""), shares)
