"""Plots of a result. Each function draws on the Axes it is given, or on a new one, and returns it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tailprob import checks
from tailprob.analysis import exceedance as curves
from tailprob.analysis import importance
from tailprob.analysis.samples import failures, inputs_of, of_mode
from tailprob.arrays import draw_indices, floats
from tailprob.errors import InputError
from tailprob.extras import require
from tailprob.grid.findings import rank_constraints
from tailprob.problems.excursion import Excursion
from tailprob.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "branches",
    "convergence",
    "eigenvalues",
    "exceedance",
    "failure_plane",
    "failure_samples",
    "input_importance",
    "modes",
    "trajectories",
]

_BLUE, _RED = "#1f5fa8", "#b3261e"


def convergence(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The estimate and its 95% interval, against the calls spent."""
    if result.diagnostics is None or not len(result.diagnostics.history):
        raise InputError("This result has no sampled failures, so it has no convergence to plot.")
    calls, logs, cvs = result.diagnostics.history.T
    cvs = np.append(cvs[:-1], result.cv or 0)
    estimates, spread = np.exp(logs), np.exp(1.96 * np.minimum(cvs, 2))
    ax = _axes(ax, "Model calls", "Probability")
    errors = [estimates - estimates / spread, estimates * spread - estimates]
    ax.errorbar(calls, estimates, errors, color=_BLUE, marker="o", markersize=4, capsize=3)
    ax.set_xlim(0, 1.05 * calls[-1])
    ax.set_ylim(0, 1.15 * (estimates * spread).max())
    return ax


def input_importance(result: Result, ax: "Axes | None" = None, *, most: int = 12, mode: str | None = None) -> "Axes":
    """The inputs that drive failure most."""
    shares = list(importance.input_importance(result, mode=mode).items())[: checks.whole_number("most", most)]
    return _bars(_axes(ax, "Share of the departure from typical inputs", ""), shares)


def modes(result: Result, ax: "Axes | None" = None, *, most: int = 12) -> "Axes":
    """Each mode's share of the system's probability."""
    if len(result.modes) < 2:
        raise InputError("This result has no modes to compare.")
    shares = sorted(((name, mode.share) for name, mode in result.modes.items()), key=lambda item: -item[1])
    return _bars(_axes(ax, "Share of the probability", ""), shares[: checks.whole_number("most", most)])


def exceedance(result: Result, ax: "Axes | None" = None, *, mode: str | None = None) -> "Axes":
    """P[g <= t] with its 95% band."""
    curve = curves.exceedance(result, mode=mode)
    is_scaled = mode is None and len(result.modes) > 1
    label = "Threshold t" + ", in spreads of the modes" * is_scaled
    ax = _axes(ax, label, f"P[{_literal(str(mode or 'g'))} \u2264 t]")
    ax.fill_between(curve.thresholds, curve.low, curve.high, color=_BLUE, alpha=0.2, linewidth=0)
    ax.semilogy(curve.thresholds, curve.probabilities, color=_BLUE)
    ax.axvline(result.settings.get("threshold", 0.0), color=_RED, linestyle="--", linewidth=1)
    return ax


def failure_samples(
    result: Result, ax: "Axes | None" = None, *, inputs: tuple[str, str] | None = None, mode: str | None = None
) -> "Axes":
    """Failing samples beside typical ones, in two inputs: by default the two that matter most."""
    failing = failures(result := of_mode(result, mode))
    ranked = [name for name in importance.input_importance(result) if name in failing.labels]
    names = inputs or list(dict.fromkeys([*ranked, *failing.labels[:2]]))[:2]
    if len(names) != 2:
        raise InputError("A scatter plot needs two inputs.")
    for name in names:
        checks.one_of("input", name, failing.labels)
    columns = [failing.labels.index(name) for name in names]
    joint = inputs_of(result)
    typical = joint.to_x(np.random.default_rng(0).standard_normal((max(20, min(300, 2**21 // joint.size)), joint.dim)))
    return _scatter(_axes(ax, *map(_literal, names)), typical[:, columns], failing.x[:, columns], failing.weights)


def failure_plane(result: Result, ax: "Axes | None" = None, *, mode: str | None = None) -> "Axes":
    """Failing samples in standard space, on the two directions that inform failure most."""
    failing = failures(result, mode=mode)
    if failing.u.shape[1] < 2:
        raise InputError("A plane needs two dimensions.")
    basis = getattr(result.details, "basis", None)
    points = failing.u @ basis if basis is not None and basis.shape[1] >= 2 else failing.u
    axes = np.linalg.svd((points * np.sqrt(failing.weights)[:, None])[:500], full_matrices=False)[2]
    plane = points @ np.resize(axes, (2, points.shape[1])).T
    plane *= np.where(failing.weights @ plane < 0, -1, 1)
    ax = _axes(ax, "First failure-informed direction", "Second direction")
    return _scatter(ax, np.random.default_rng(0).standard_normal((300, 2)), plane, failing.weights)


def eigenvalues(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The decay of iCEred's eigenvalues at its last level, with the rank that was kept."""
    values = getattr(result.details, "eigenvalues", ())
    if not len(values):
        raise InputError('Eigenvalues come from the method "icered".')
    ax = _axes(ax, "Index", "Eigenvalue")
    ax.semilogy(np.arange(1, len(values) + 1), values, "o-", color=_BLUE, markersize=4)
    ax.axvline(result.details.ranks[-1] + 0.5, color=_RED, linestyle="--", linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return ax


def trajectories(result: Result, ax: "Axes | None" = None, *, count: int = 20) -> "Axes":
    """Failing trajectories with their first crossings. They are solved again here, outside the result's count."""
    if not isinstance(problem := result.problem, Excursion):
        raise InputError("Trajectories need the result of an Excursion.")
    failing = failures(result)
    chosen = draw_indices(np.random.default_rng(0), failing.weights, checks.whole_number("count", count))
    times = np.linspace(0, problem.horizon, 600)
    median, *paths = problem._observed(np.vstack([problem.inputs.to_x(0 * failing.u[:1]), failing.x[chosen]]), times)
    ax = _axes(ax, "Time", "Observed value")
    ax.plot(times, floats(paths).T, color=_BLUE, alpha=0.3, linewidth=0.8)
    ax.plot(times, median, color="black", label="median start")
    for sign, height in problem._barriers:
        ax.axhline(sign * height, color=_RED, linestyle="--", linewidth=1)
        passed = sign * floats(paths) >= height
        first = times[passed.argmax(axis=1)[passed.any(axis=1)]]
        ax.plot(first, np.full(len(first), sign * height), "o", color=_RED, markersize=4)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def branches(result: Result, ax: "Axes | None" = None, *, most: int = 12) -> "Axes":
    """A grid's riskiest constraints."""
    ranked = rank_constraints(result)[: checks.whole_number("most", most)]
    return _bars(_axes(ax, "Share of the probability", ""), [(f"{c.name}, {c.side}", c.share) for c in ranked])


def _axes(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    assert ax is not None
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _literal(text: str) -> str:
    return text.replace("$", r"\$")[:40]  # a pair of dollars would start mathematics


def _bars(ax: "Axes", shares: list[tuple[str, float]]) -> "Axes":
    shares = [item for i, item in enumerate(shares) if i < 3 or item[1] >= 5e-4]
    bars = ax.barh(range(len(shares)), [share for _, share in shares], color=_BLUE)
    ax.set_yticks(range(len(shares)), [_literal(name) for name, _ in shares])
    ax.bar_label(bars, [f"{share:.1%}" for _, share in shares], padding=3)
    ax.margins(x=0.18)
    ax.invert_yaxis()
    return ax


def _scatter(ax: "Axes", typical: Any, failing: Any, weights: Any) -> "Axes":
    heaviest = np.argsort(-weights)[:600]
    sizes = 3 + 30 * weights[heaviest] / weights.max() * min(1, 0.3 * weights.max() / weights[heaviest].mean())
    ax.scatter(typical[:, 0], typical[:, 1], s=5, color="0.65", linewidths=0, label="typical")
    ax.scatter(
        failing[heaviest, 0],
        failing[heaviest, 1],
        s=sizes,
        color=_RED,
        alpha=0.6,
        linewidths=0,
        label="failing, by weight",
    )
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax
