"""Plots of one estimate."""

from typing import TYPE_CHECKING

import numpy as np

from tailprob.analysis import exceedance as curves
from tailprob.analysis import importance
from tailprob.analysis.samples import fullest_failures, inputs_of, of_mode
from tailprob.basics import checks
from tailprob.details import CrossEntropyDetails
from tailprob.errors import InputError
from tailprob.grid.findings import rank_constraints
from tailprob.plot.drawing import BLUE, RED, bar_chart, labelled, literal, scatter
from tailprob.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The estimate and its 95% interval, against the calls spent."""
    if result.diagnostics is None or not len(result.diagnostics.history):
        raise InputError("This result has no sampled failures, so it has no convergence to plot.")
    calls, logs, cvs = result.diagnostics.history.T
    cvs = np.append(cvs[:-1], result.cv or 0)
    estimates, spread = np.exp(logs), np.exp(1.96 * np.minimum(cvs, 2))
    ax = labelled(ax, "Model calls", "Probability")
    errors = [estimates - estimates / spread, estimates * spread - estimates]
    ax.errorbar(calls, estimates, errors, color=BLUE, marker="o", markersize=4, capsize=3)
    ax.set_xlim(0, 1.05 * calls[-1])
    ax.set_ylim(0, 1.15 * (estimates * spread).max())
    return ax


def input_importance(result: Result, ax: "Axes | None" = None, *, most: int = 12, mode: str | None = None) -> "Axes":
    """The inputs that drive failure most."""
    shares = list(importance.input_importance(result, mode=mode).items())[: checks.whole_number("most", most)]
    return bar_chart(labelled(ax, "Share of the departure from typical inputs", ""), shares)


def modes(result: Result, ax: "Axes | None" = None, *, most: int = 12) -> "Axes":
    """Each mode's share of the system's probability."""
    if len(result.modes) < 2:
        raise InputError("This result has no modes to compare.")
    shares = sorted(((name, mode.share) for name, mode in result.modes.items()), key=lambda item: -item[1])
    return bar_chart(labelled(ax, "Share of the probability", ""), shares[: checks.whole_number("most", most)])


def exceedance(result: Result, ax: "Axes | None" = None, *, mode: str | None = None) -> "Axes":
    """P[g <= t] with its 95% band."""
    curve = curves.exceedance(result, mode=mode)
    is_scaled = mode is None and len(result.modes) > 1
    label = "Threshold t" + ", in spreads of the modes" * is_scaled
    ax = labelled(ax, label, f"P[{literal(str(mode or 'g'))} \u2264 t]")
    ax.fill_between(curve.thresholds, curve.low, curve.high, color=BLUE, alpha=0.2, linewidth=0)
    ax.semilogy(curve.thresholds, curve.probabilities, color=BLUE)
    ax.axvline(result.settings.get("threshold", 0.0), color=RED, linestyle="--", linewidth=1)
    return ax


def failure_samples(
    result: Result, ax: "Axes | None" = None, *, inputs: tuple[str, str] | None = None, mode: str | None = None
) -> "Axes":
    """Failing samples beside typical ones, in two inputs: by default the two that matter most."""
    failing = fullest_failures(result := of_mode(result, mode))
    ranked = [name for name in importance.input_importance(result) if name in failing.labels]
    names = inputs or list(dict.fromkeys([*ranked, *failing.labels[:2]]))[:2]
    if len(names) != 2:
        raise InputError("A scatter plot needs two inputs.")
    for name in names:
        checks.one_of("input", name, failing.labels)
    columns = [failing.labels.index(name) for name in names]
    joint = inputs_of(result)
    typical = joint.to_x(np.random.default_rng(0).standard_normal((max(20, min(300, 2**21 // joint.size)), joint.dim)))
    labels = (literal(f"{name}, {unit}" if (unit := joint.unit_of(name)) else name) for name in names)
    return scatter(labelled(ax, *labels), typical[:, columns], failing.x[:, columns], failing.weights)


def failure_plane(result: Result, ax: "Axes | None" = None, *, mode: str | None = None) -> "Axes":
    """Failing samples in standard space, on the two directions that inform failure most."""
    failing = fullest_failures(result, mode=mode)
    if failing.u.shape[1] < 2:
        raise InputError("A plane needs two dimensions.")
    basis = getattr(result.details, "basis", None)
    points = failing.u @ basis if basis is not None and basis.shape[1] >= 2 else failing.u
    axes = np.linalg.svd((points * np.sqrt(failing.weights)[:, None])[:500], full_matrices=False)[2]
    plane = points @ np.resize(axes, (2, points.shape[1])).T
    plane *= np.where(failing.weights @ plane < 0, -1, 1)
    ax = labelled(ax, "First failure-informed direction", "Second direction")
    return scatter(ax, np.random.default_rng(0).standard_normal((300, 2)), plane, failing.weights)


def eigenvalues(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The decay of iCEred's eigenvalues at its last level, with the rank that was kept."""
    if not isinstance(result.details, CrossEntropyDetails) or not len(values := result.details.eigenvalues):
        raise InputError('Eigenvalues come from the method "icered".')
    ax = labelled(ax, "Index", "Eigenvalue")
    ax.semilogy(np.arange(1, len(values) + 1), values, "o-", color=BLUE, markersize=4)
    ax.axvline(result.details.ranks[-1] + 0.5, color=RED, linestyle="--", linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax


def branches(result: Result, ax: "Axes | None" = None, *, most: int = 12) -> "Axes":
    """A grid's riskiest constraints."""
    ranked = [c for c in rank_constraints(result) if not c.is_set_aside][: checks.whole_number("most", most)]
    names = (c.name.replace(" after the loss of", ", without") if c.outage else f"{c.name}, {c.side}" for c in ranked)
    return bar_chart(labelled(ax, "Share of the probability", ""), [(name, c.share) for name, c in zip(names, ranked)])
