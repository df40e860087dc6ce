"""Plots of a result. Each function draws on the Axes it is given, or on a new one, and returns it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tailprob.analysis import exceedance as curves
from tailprob.analysis import importance
from tailprob.analysis.samples import fullest_failures, inputs_of, of_mode
from tailprob.basics import checks
from tailprob.basics.arrays import Array, draw_indices, floats
from tailprob.basics.extras import require
from tailprob.design.answers import Optimum, Solution, Sweep
from tailprob.details import CrossEntropyDetails
from tailprob.errors import InputError
from tailprob.estimates import Estimate
from tailprob.grid.findings import rank_constraints
from tailprob.inputs.adapters import marginal
from tailprob.inputs.extremes import Extremes
from tailprob.inputs.fitting import values_of
from tailprob.inputs.kinds import MarginalLike
from tailprob.inputs.quantiles import Quantiles
from tailprob.problems.excursion import Excursion
from tailprob.result import Result
from tailprob.sampling.beyond_data import failing_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "branches",
    "convergence",
    "eigenvalues",
    "exceedance",
    "failure_plane",
    "failure_samples",
    "field",
    "input_importance",
    "modes",
    "probability",
    "return_levels",
    "sweep",
    "targets",
    "trajectories",
]

_BLUE, _RED = "#1f5fa8", "#b3261e"
_MOST_CURVES = 4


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
    labels = (_literal(f"{name}, {unit}" if (unit := joint.unit_of(name)) else name) for name in names)
    return _scatter(_axes(ax, *labels), typical[:, columns], failing.x[:, columns], failing.weights)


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
    ax = _axes(ax, "First failure-informed direction", "Second direction")
    return _scatter(ax, np.random.default_rng(0).standard_normal((300, 2)), plane, failing.weights)


def eigenvalues(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The decay of iCEred's eigenvalues at its last level, with the rank that was kept."""
    if not isinstance(result.details, CrossEntropyDetails) or not len(values := result.details.eigenvalues):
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
    failing = fullest_failures(result)
    chosen = draw_indices(np.random.default_rng(0), failing.weights, checks.whole_number("count", count))
    times = np.linspace(0, problem.horizon, 600)
    median, *paths = problem.observed(np.vstack([problem.inputs.to_x(0 * failing.u[:1]), failing.x[chosen]]), times)
    ax = _axes(ax, "Time", "Observed value")
    ax.plot(times, floats(paths).T, color=_BLUE, alpha=0.3, linewidth=0.8)
    ax.plot(times, median, color="black", label="median start")
    for sign, height in problem.barriers:
        ax.axhline(sign * height, color=_RED, linestyle="--", linewidth=1)
        passed = sign * floats(paths) >= height
        first = times[passed.argmax(axis=1)[passed.any(axis=1)]]
        ax.plot(first, np.full(len(first), sign * height), "o", color=_RED, markersize=4)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def branches(result: Result, ax: "Axes | None" = None, *, most: int = 12) -> "Axes":
    """A grid's riskiest constraints."""
    ranked = [c for c in rank_constraints(result) if not c.is_set_aside][: checks.whole_number("most", most)]
    names = (c.name.replace(" after the loss of", ", without") if c.outage else f"{c.name}, {c.side}" for c in ranked)
    return _bars(_axes(ax, "Share of the probability", ""), [(name, c.share) for name, c in zip(names, ranked)])


def sweep(curve: Sweep, ax: "Axes | None" = None, *, index: bool = False) -> "Axes":
    """The probability, or the reliability `index`, with its 95% band. A second parameter gives several curves."""
    ax = _axes(ax, _literal(curve.names[0]), "Reliability index" if index else "Probability")
    others = curve.points[:, 1] if len(curve.names) > 1 else np.zeros(len(curve.points))
    for other in np.unique(others):
        rows = [i for i in np.argsort(curve.points[:, 0]) if others[i] == other and curve.results[i].probability]
        x, results = curve.points[rows, 0], [curve.results[i] for i in rows]
        label = _literal(f"{curve.names[1]} = {other:g}") if len(curve.names) > 1 else "system"
        _band(ax, x, results, index, marker="o", markersize=3, label=label)
        for name in curve.leading_modes()[:_MOST_CURVES] if len(curve.names) == 1 else ():
            own = [i for i, result in enumerate(results) if name in result.modes and result.modes[name].is_resolved]
            if own:
                _band(ax, x[own], [results[i].modes[name] for i in own], index, linestyle="--", label=_literal(name))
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
    ax = _axes(ax, "Reliability index", "")
    bars = ax.barh(range(len(names)), [min(reached[name], 40) for name in names], 0.6, color=_BLUE, label="reached")
    ax.bar_label(bars, fmt="%.2f", padding=6)
    places = [i for i, name in enumerate(names) if name in wanted]
    ax.vlines([wanted[names[i]] for i in places], floats(places) - 0.42, floats(places) + 0.42, _RED, label="target")
    ax.set_yticks(range(len(names)), list(map(_literal, names)))
    ax.set_ylim(max(len(names), 3) - 0.4, -0.6)
    ax.margins(x=0.15)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def probability(
    data: ArrayLike, laws: Mapping[str, MarginalLike], ax: "Axes | None" = None, *, label: str = "Value"
) -> "Axes":
    """Data on normal probability paper, with fitted laws by name. They run on past the data, where they differ."""
    x, scores = np.sort(values_of(data)), np.linspace(-3.72, 3.72, 150)
    shown = np.unique(np.round(special.ndtr(np.linspace(-5, 5, 1500)) * (len(x) - 1)).astype(int))
    ax = _axes(ax, _literal(label or "Value"), "Share under the value")
    ax.plot(x[shown], special.ndtri((shown + 0.56) / (len(x) + 0.12)), "o", color="black", markersize=3, label="data")
    for name, law in laws.items():
        ax.plot(Quantiles(marginal(name, law))(scores), scores, linewidth=1.2, label=_literal(name))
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
    ax = _axes(ax, "Return period (years)", _literal(label))
    ax.semilogx(1 / (-np.expm1(-rate * shares) if kind == "peaks" else shares), x, "ko", markersize=3, label="data")
    for name, law in laws.items():
        ax.plot(periods, Quantiles(marginal(name, law))(scores), linewidth=1.2, label=_literal(name))
    limits = ax.get_ylim()
    for name, law in list(laws.items())[:1]:
        if alternatives := getattr(law, "alternatives", None):
            low, high = np.quantile([Quantiles(one)(scores) for one in alternatives(400)], [0.025, 0.975], axis=0)
            ax.fill_between(periods, low, high, alpha=0.15, linewidth=0, label=_literal(f"95% band of {name}"))
    ax.set_ylim(max(limits[0], x.min() - 2 * np.ptp(x)), min(limits[1], x.max() + 2 * np.ptp(x)))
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
    label = _literal(f"Shift of {name}, in sd" if shifts else f"{name} at failure")
    if block.points.shape[1] == 1:
        ax, order = _axes(ax, "x", label), np.argsort(block.points[:, 0])
        ax.plot(block.points[order, 0], values[order])
        return ax
    # In three dimensions the view is along z, and the points that moved most are in front.
    ax, order, most = _axes(ax, "x", "y"), np.argsort(np.abs(block.shifts(z))), np.abs(values).max()
    colours: dict[str, Any] = {"cmap": "RdBu", "vmin": -most, "vmax": most} if shifts else {}
    size = min(150, 40_000 / block.size)
    x, y = block.points[order, :2].T
    dots = ax.scatter(x, y, c=values[order], s=size, marker="s", rasterized=True, **colours)
    ax.figure.colorbar(dots, ax=ax, label=label)
    return ax


def _axes(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    if ax is None:
        ax = require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    assert ax is not None
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _literal(text: str) -> str:
    return text.replace("$", r"\$")[:40]  # a pair of dollars would start mathematics


def _band(ax: "Axes", x: Array, estimates: Sequence[Estimate], index: bool, **style: Any) -> None:
    logs = floats([[e.log_probability, *(e.log_interval() if e.cv else [e.log_probability] * 2)] for e in estimates])
    middle, low, high = (-special.ndtri_exp(np.minimum(logs, -1e-9)) if index else np.exp(logs)).reshape(-1, 3).T
    (line,) = ax.plot(x, middle, **style)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _bars(ax: "Axes", shares: list[tuple[str, float]]) -> "Axes":
    shares = [item for i, item in enumerate(shares) if i < 3 or item[1] >= 5e-4]
    bars = ax.barh(range(len(shares)), [share for _, share in shares], color=_BLUE)
    ax.set_yticks(range(len(shares)), [_literal(name) for name, _ in shares])
    ax.bar_label(bars, [f"{share:.1%}" for _, share in shares], padding=3)
    ax.margins(x=0.18)
    ax.invert_yaxis()
    return ax


def _scatter(ax: "Axes", typical: Array, failing: Array, weights: Array) -> "Axes":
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
