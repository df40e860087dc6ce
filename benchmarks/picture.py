"""The README's picture."""

from common import ROOT
from matplotlib.figure import Figure

import tailprob as tp


def draw():
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    tp.plot.failure_samples(tp.estimate(tp.examples.get("four-branch").problem(), seed=1), left)
    tp.plot.trajectories(tp.estimate(tp.examples.lotka_volterra(), seed=1), middle)
    grid = tp.grid.limit_violation(tp.grid.read_case("case118"), random="generators", relative_sd=0.75, angle_limit=1)
    tp.plot.branches(tp.estimate(grid, seed=1), right, most=6)
    figure.savefig(ROOT / "docs" / "overview.png", dpi=110)


STUDIES = [draw]
