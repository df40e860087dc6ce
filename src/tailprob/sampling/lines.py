"""Where many lines enter and leave the failure set, found for all of them at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import elementwise

from tailprob.basics.arrays import Array, Indices
from tailprob.problems.counting.budget import HUGE
from tailprob.sampling.average import Average
from tailprob.sampling.radial import log_difference

CALLS_PER_ROOT = 6
_DIP_STEPS, _GOLDEN = 16, 0.382
_FARTHEST = 40.0  # standard deviations, past which a line has no mass


class Stretches(NamedTuple):
    """Lines origin + t * direction, cut at `edges` into stretches. Those that fail have a finite log mass."""

    origins: Array
    directions: Array
    edges: Array
    log_masses: Array
    log_beyond: Callable[[Array], Array]

    @property
    def log_failing_mass(self) -> Array:
        return np.asarray(np.logaddexp.reduce(self.log_masses, axis=1))

    def tell_modes(self, average: Average, log_terms: Array, families: Indices | None = None) -> None:
        """One more call on each line, at a point drawn from its failing part, shows which modes fail there."""
        run, lines = average.run, np.flatnonzero(log_terms > -np.inf)
        if run.system is None or len(run.system.names) < 2 or not len(lines):
            return
        stretch = (self.log_masses[lines] + run.rng.gumbel(size=self.log_masses[lines].shape)).argmax(axis=1)
        low, high = self.edges[lines, stretch], self.edges[lines, stretch + 1]
        goal = np.logaddexp(
            self.log_beyond(high), self.log_masses[lines, stretch] - run.rng.standard_exponential(len(lines))
        )
        low = np.maximum(low, -_FARTHEST)
        high = np.minimum(high, np.maximum(low, 0) + _FARTHEST)
        for _ in range(30):
            middle = (low + high) / 2
            low, high = np.where(self.log_beyond(middle) > goal, (middle, high), (low, middle))
        modes = run.assess(self.origins[lines] + low[:, None] * self.directions[lines]).modes
        average.modes.add(run.system, modes, log_terms[lines], None if families is None else families[lines])


def failing_stretches(
    g: Callable[[Array], Array],
    origins: Array,
    directions: Array,
    nodes: Array,
    log_beyond: Callable[[Array], Array],
    starts: Array,
) -> Stretches:
    """For each line origin + t * direction, the t >= start at which it fails.

    g is read at the line's `nodes`, and each change of sign is refined. Beyond the outer nodes nothing
    is taken to change. A stretch that lies wholly between two nodes is found only if g dips towards it.
    """

    def signed(t: Array, line: Indices) -> Array:
        values = np.clip(g(origins[line] + t[:, None] * directions[line]), -HUGE, HUGE)
        return np.where(values == 0, -1e-300, values)

    count, width = nodes.shape
    values = signed(nodes.ravel(), np.repeat(np.arange(count), width)).reshape(count, width)
    nodes = _into_dips(signed, nodes.copy(), values)
    fails = values < 0
    line, node = np.nonzero(fails[:, :-1] != fails[:, 1:])
    low, high = nodes[line, node], nodes[line, node + 1]

    def refine(t: Array, k: Indices) -> Array:
        known = np.where(t == low[k], values[line[k], node[k]], values[line[k], node[k] + 1])
        new = (t != low[k]) & (t != high[k])
        known[new] = signed(t[new], line[k][new])
        return known

    # Stretch i of a line holds node i, and ends at the root after it, or else at the node.
    edges = np.column_stack([starts, nodes[:, :-1], np.full(count, np.inf)])
    if len(line):
        with np.errstate(all="ignore"):
            found = elementwise.find_root(
                refine, (low, high), args=(np.arange(len(line)),), tolerances={"xatol": 1e-3, "fatol": 0}, maxiter=30
            )
        edges[line, node + 1] = found.x
    tails = log_beyond(edges)
    masses = np.where(fails, log_difference(tails[:, :-1], tails[:, 1:]), -np.inf)
    return Stretches(origins, directions, edges, masses, log_beyond)


def _into_dips(signed: Callable[[Array, Indices], Array], nodes: Array, values: Array) -> Array:
    """Move each node where g has a safe local minimum to a failing point beside it, if there is one.

    A golden-section search goes on for as long as a convex g could still reach 0. It writes over `values`.
    """
    middle = values[:, 1:-1]
    line, node = np.nonzero((middle > 0) & (middle < values[:, :-2]) & (middle <= values[:, 2:]))
    around = line[:, None], node[:, None] + np.arange(3)
    t, g = nodes[around], values[around]
    for _ in range(_DIP_STEPS):
        gaps, rises = np.maximum(np.diff(t), 1e-12), g[:, [0, 2]] - g[:, [1]]
        goes_on = (g[:, 1] > 0) & (g[:, 1] <= (rises / gaps * gaps[:, ::-1]).max(axis=1))
        line, node, t, g, gaps = (part[goes_on] for part in (line, node, t, g, gaps))
        if not len(line):
            break
        trial = t[:, 1] + _GOLDEN * np.where(gaps[:, 1] > gaps[:, 0], gaps[:, 1], -gaps[:, 0])
        t, g = np.column_stack([t, trial]), np.column_stack([g, signed(trial, line)])
        t, g = (np.take_along_axis(part, t.argsort(axis=1), axis=1) for part in (t, g))
        best = (g[:, 2] < g[:, 1])[:, None] + np.arange(3)
        t, g = (np.take_along_axis(part, best, axis=1) for part in (t, g))
        found = g[:, 1] < 0
        nodes[line[found], node[found] + 1], values[line[found], node[found] + 1] = t[found, 1], g[found, 1]
    return nodes
