"""The figures of the methods pages. Most show one curved limit state in two standard normals."""

import numpy as np
from common import ROOT
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from scipy import special, stats

import tailprob as tp

BLUE, RED, GREY, GOLD, GREEN = "#2166ac", "#b2182b", "#8c8c8c", "#e08214", "#1b7837"
BETA, CURVATURE = 3.2, 0.22
ALONG, ACROSS = np.array([0.8, 0.6]), np.array([-0.6, 0.8])
DESIGN_POINT = BETA * ALONG


def margin(u):
    return BETA + CURVATURE / 2 * (u @ ACROSS) ** 2 + 0.025 * (u @ ACROSS) ** 3 - u @ ALONG


def with_a_second_region(u):
    return np.minimum(margin(u), 12 * (3.4 + u[:, 0]))


def panels(count=1, width=5.2, height=4.2):
    figure = Figure(figsize=(width * count, height), layout="constrained")
    return figure, figure.subplots(1, count)


def plane(axes, g=margin, title="", limits=(-3.5, 6)):
    """The plane of u, with the failure region shaded."""
    grid = np.linspace(*limits, 300)
    values = g(np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)).reshape(300, 300)
    axes.contourf(grid, grid, values, [-1e9, 0], colors=[RED], alpha=0.12)
    axes.contour(grid, grid, values, [0], colors=[RED], linewidths=1.5)
    axes.set(xlabel="$u_1$", ylabel="$u_2$", xlim=limits, ylim=limits, aspect="equal", title=title)


def dots(axes, u, colour, label=None, size=9):
    axes.scatter(*u.T, s=size, color=colour, label=label, linewidths=0)


def save(figure, name):
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0] and not axes.get_legend():
            axes.legend(fontsize=8, framealpha=0.9)
    figure.savefig(ROOT / "docs" / "methods" / f"{name}.png", dpi=100)


def normals(count, seed=1):
    return np.random.default_rng(seed).standard_normal((count, 2))


def importance_sampling():
    figure, (left, right) = panels(2, 4.2)
    for axes, u, title in ((left, normals(500), "500 plain samples"), (right, normals(500) + DESIGN_POINT, "500 of q")):
        plane(axes, title=title)
        dots(axes, u[margin(u) > 0], GREY, "safe")
        dots(axes, u[margin(u) <= 0], RED, "fails")
    save(figure, "importance-sampling")


def staged_calls(g):
    """The points of one run, by the stage that asked for them."""
    stage, calls = [""], {}

    def model(u):
        calls.setdefault(stage[-1], []).append(u.copy())
        return g(u)

    tp.estimate(tp.Problem(model, 2), seed=1, progress=lambda progress: stage.append(progress.stage))
    return {name: np.vstack(points) for name, points in calls.items()}


def engine():
    figure, axes = panels(height=4.8)
    plane(axes, limits=(-7, 7))
    for (name, u), colour in zip(staged_calls(margin).items(), [BLUE, GREY, GOLD, GREEN, "black"]):
        dots(axes, u, colour, f"{name} ({len(u)})", 18)
    axes.legend(fontsize=8, loc="upper right")
    save(figure, "engine")


def residual_correction():
    figure, (left, right) = panels(2, 4.2)
    offsets = stats.norm.ppf((np.arange(9) + 0.5) / 9)
    line, points = (3.05 * ALONG + np.outer(t, ACROSS) for t in (np.array([-6, 6]), offsets))
    residuals, levels = margin(points), np.linspace(-0.7, 0.3, 100)
    plane(left, limits=(0, 4.5))
    left.plot(*line.T, color=BLUE, label="the surrogate's boundary, s = 0")
    for point, residual in zip(points, residuals):
        left.plot(*np.array([point, point + residual * ALONG]).T, color=GOLD)
    dots(left, points, GOLD, "fresh calls, and their residuals r", 20)
    right.semilogy(levels, special.ndtr(levels - 3.05), color=BLUE, label="F(t), from the surrogate")
    right.plot(-residuals, special.ndtr(-residuals - 3.05), "o", color=GOLD, label="F(-r)")
    right.axhline(special.ndtr(-residuals - 3.05).mean(), color=RED, label="their mean: the estimate")
    right.set(xlabel="level t", ylabel="probability")
    save(figure, "residual-correction")


def region_search():
    figure, axes = panels(height=4.8)
    plane(axes, with_a_second_region, limits=(-7, 7))
    u = (1.2 * BETA + 2.2) * np.cos(np.pi * stats.qmc.Sobol(2, seed=1).random(128))
    u = u[margin(u) > 0]
    dots(axes, u[with_a_second_region(u) > 0], GREY, "safe probes", 18)
    dots(axes, u[with_a_second_region(u) <= 0], RED, "probes in a new region", 18)
    axes.annotate("", DESIGN_POINT, (0, 0), arrowprops={"arrowstyle": "->", "color": BLUE})
    axes.text(-1.4, -0.8, "downhill", color=BLUE)
    axes.legend(fontsize=8, loc="upper right")
    save(figure, "region-search")


def form_sorm():
    figure, axes = panels()
    plane(axes, limits=(-2, 6))
    t = np.linspace(-6, 6, 100)
    axes.plot(*(DESIGN_POINT + np.outer(t, ACROSS)).T, "--", color=BLUE, label="FORM")
    bent = DESIGN_POINT + np.outer(t, ACROSS) + np.outer(CURVATURE / 2 * t**2, ALONG)
    axes.plot(*bent.T, ":", color=GREEN, linewidth=2, label="SORM")
    axes.plot([], [], color=RED, label="g = 0")
    axes.add_patch(Ellipse((0, 0), 2 * BETA, 2 * BETA, fill=False, color=GREY))
    axes.plot(*np.array([[0, 0], DESIGN_POINT]).T, "o-", color="black")
    axes.text(1.0, 1.1, r"$\beta$")
    axes.text(*DESIGN_POINT + 0.15, "$u^*$")
    save(figure, "form-sorm")


def lines():
    figure, (first, second, third) = panels(3, 3.3, 3.5)
    for axes, title in ((first, "design-point"), (second, "line"), (third, "directional")):
        plane(axes, title=title)
    dots(first, normals(150) + DESIGN_POINT, BLUE)
    reach, angles = np.linspace(0, 9, 300)[:, None], np.linspace(0, 2 * np.pi, 18, endpoint=False)
    parallel = [offset * ACROSS + reach * ALONG for offset in normals(10)[:, 1] * 1.4]
    for axes, paths in ((second, parallel), (third, [reach * [np.cos(a), np.sin(a)] for a in angles])):
        for path in paths:
            axes.plot(*path.T, color=GREY, linewidth=0.7)
            axes.plot(*path[margin(path) <= 0].T, color=BLUE, linewidth=1.6)
    save(figure, "lines")


def subset():
    figure, axes = panels()
    plane(axes)
    u, grid = normals(600_000), np.linspace(-3.5, 6, 200)
    values = margin(np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)).reshape(200, 200)
    for level, colour in enumerate([GREY, BLUE, GREEN, GOLD], 1):
        dots(axes, u[:300], colour, f"level {level}")
        if (threshold := np.quantile(margin(u), 0.1)) > 0:
            axes.contour(grid, grid, values, [threshold], colors=[colour], linewidths=1, linestyles="--")
        u = u[margin(u) <= threshold]
    save(figure, "subset")


def cross_entropy():
    figure, axes = panels()
    plane(axes)
    u = 2 * normals(400_000)
    weights = np.exp(-3 / 8 * np.square(u).sum(axis=1))
    for width, colour in zip([np.inf, 1.5, 0.7, 0.1], [GREY, BLUE, GREEN, GOLD]):
        smoothed = weights * special.expit(-2 * margin(u) / width)
        variances, directions = np.linalg.eigh(np.cov(u.T, aweights=smoothed))
        shape = {"angle": np.degrees(np.arctan2(*directions[::-1, 0])), "fill": False, "linewidth": 2}
        label = "the inputs" if width == np.inf else f"s = {width}"
        mean = np.average(u, 0, smoothed)
        axes.add_patch(Ellipse(mean, *(4 * np.sqrt(variances)), color=colour, label=label, **shape))
    save(figure, "cross-entropy")


def aloe():
    figure, axes = panels()
    angles, distances, rng = np.radians([10, 35, 70, 200]), np.array([3.0, 3.1, 3.0, 3.2]), np.random.default_rng(1)
    directions, chances = np.column_stack([np.cos(angles), np.sin(angles)]), special.ndtr(-distances)
    plane(axes, lambda u: (distances - u @ directions.T).min(axis=1), limits=(-5, 5))
    chosen, u = rng.choice(4, 300, p=chances / chances.sum()), normals(300)
    heights = -special.ndtri(rng.random(300) * chances[chosen])
    u += (heights - (u * directions[chosen]).sum(axis=1))[:, None] * directions[chosen]
    for count, colour in enumerate([BLUE, GOLD, GREEN], 1):
        dots(axes, u[(u @ directions.T >= distances).sum(axis=1) == count], colour, f"S = {count}", 12)
    axes.legend(fontsize=8, loc="center")
    save(figure, "aloe")


def rice():
    figure, (left, right) = panels(2, 4.4, 3.4)
    result = tp.estimate(tp.examples.lotka_volterra(), "rice", seed=1)
    tp.plot.trajectories(result, left)
    right.plot(result.details.times, result.details.betas, ".", color=BLUE)
    right.set(xlabel="time of the crossing", ylabel="reliability index", ylim=(3, 12))
    save(figure, "rice")


def noise():
    figure, (left, right) = panels(2, 4.4, 3.4)
    problem = tp.Excursion(lambda t, x: -x, [0.0], noise=[1], horizon=4, observe=0, level=3.5, backend="scipy")
    details, x = tp.estimate(problem, seed=1).details, np.zeros((401, 12))
    for step, increments in enumerate(0.1 * np.random.default_rng(1).standard_normal((400, 12))):
        x[step + 1] = 0.99 * x[step] + increments
    left.plot(np.linspace(0, 4, 401), x, color=GREY, linewidth=0.6)
    right.plot(details.path_times, details.paths[:12].T, color=BLUE, linewidth=0.6)
    right.plot(details.forcing_times, details.likeliest_path, color=GOLD, linewidth=2.5, label="optimal forcing's path")
    for axes, title in ((left, "plain paths"), (right, "steered paths that fail")):
        axes.axhline(3.5, color=RED)
        axes.set(xlabel="time", ylabel="x", ylim=(-2.5, 4.5), title=title)
    save(figure, "noise")


def evidence():
    figure, axes = panels(height=4)
    u, loads = normals(40_000), np.array([2, 9])
    strength, load = 8 + 1.2 * u[:, 0], 4 + 0.9 * u[:, 1]
    likelihood = (strength > 6.8) * np.exp(-((strength - 7.2) ** 2) / (2 * 0.6**2))
    is_kept = np.random.default_rng(2).random(len(u)) < likelihood
    dots(axes, np.column_stack([strength, load])[:800], GREY, "before")
    dots(axes, np.column_stack([strength, load])[is_kept][:800], BLUE, "after: over 6.8, and read as 7.2")
    axes.fill_between(loads, loads, 9, color=RED, alpha=0.12, label="failure")
    axes.set(xlabel="strength", ylabel="load", xlim=(3.5, 12), ylim=(1, 8))
    save(figure, "evidence")


def ageing():
    inputs = {"R": tp.lognormal(10, 1), "S": tp.gumbel(4, 0.5)}
    return tp.Problem("R * (1 - 0.006 * t) - S", inputs, parameters={"t": 0}, cheap=False)


def sweeps_and_design():
    figure, axes = panels(height=3.6)
    tp.plot.sweep(tp.sweep(ageing(), {"t": np.arange(0, 51, 10)}, seed=1), axes)
    value = tp.solve(ageing(), "t", (0, 50), probability=1e-4, seed=1).value
    axes.plot([0, value, value], [1e-4, 1e-4, axes.get_ylim()[0]], "--", color=RED, label="a target, and its value")
    save(figure, "sweeps-and-design")


def service_life():
    figure, axes = panels(height=3.6)
    tp.plot.lifetime(tp.lifetime(ageing(), "t", until=40, renewed=["S"], smooth=True, seed=1), axes)
    save(figure, "service-life")


def grids():
    """A farm behind one line, whose voltage has a closed form."""
    figure, axes = panels(height=3.6)
    mw = np.linspace(0, 310, 200)
    active, reactive = (50 - mw) / 100, 0.1
    drop = 1 - 2 * (0.05 * active + 0.2 * reactive)
    voltage = np.sqrt((drop + np.sqrt(drop**2 - 0.17 * (active**2 + reactive**2))) / 2)
    axes.plot(mw, voltage, color=BLUE, label="the power flow")
    axes.plot(mw, voltage[0] + np.gradient(voltage, mw)[0] * mw, "--", color=GREY, label="its tangent at no output")
    axes.axhspan(1.0, 1.1, color=RED, alpha=0.12, label="outside the band")
    axes.axhspan(0.85, 0.93, color=RED, alpha=0.12)
    axes.set(xlabel="the farm's output, MW", ylabel="voltage, pu", ylim=(0.88, 1.06))
    save(figure, "grids")


STUDIES = [
    *(importance_sampling, engine, residual_correction, region_search, evidence, sweeps_and_design, service_life),
    *(form_sorm, lines, subset, cross_entropy, aloe, grids, rice, noise),
]
