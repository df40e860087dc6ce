"""Where many lines enter and leave the failure set g <= 0, found for all of them at once.

A line is origin + t * direction in standard normal space. Line sampling and directional sampling both need the
probability of its failing part. They differ in the distribution of t, which `log_beyond` gives as log P(T > t).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import elementwise

from tailprob.basics.arrays import Array, Indices
from tailprob.problems.counting.budget import HUGE
from tailprob.sampling.average import Average
from tailprob.sampling.radial import log_difference

# Refining one root takes about this many calls, which is what a budget plans for.
CALLS_PER_ROOT = 6

# The search in a dip of g takes at most this many steps. More would find thinner failing stretches.
_DIP_STEPS = 16

# A golden-section search tries the point at this share of the longer gap.
_GOLDEN_SHARE = 0.382

# Past this many standard deviations, a line has no probability.
_FARTHEST = 40.0

# So many bisections place a point within a stretch far more finely than its ends are known.
_BISECTIONS = 30

# This gives g at the positions t on the lines with these numbers. It is never 0, and is negative at failure.
SignedMargin = Callable[[Array, Indices], Array]


class Stretches(NamedTuple):
    """Lines that are cut into stretches, each of which fails or is safe as a whole.

    Attributes
    ----------
    origins, directions
        Each line's point at t = 0 and its direction, with shape (lines, dim).
    edges
        The positions t at which the stretches begin and end, with shape (lines, stretches + 1).
    log_masses
        The log probability of each failing stretch, and -inf for a safe one, with shape (lines, stretches).
    log_beyond
        The function that gives log P(T > t) along a line.
    """

    origins: Array
    directions: Array
    edges: Array
    log_masses: Array
    log_beyond: Callable[[Array], Array]

    @property
    def log_failing_mass(self) -> Array:
        """The log probability of failure along each line."""
        return np.asarray(np.logaddexp.reduce(self.log_masses, axis=1))

    def tell_modes(self, average: Average, log_terms: Array, families: Indices | None = None) -> None:
        """Call the model at a random failing point of each line, and add the modes that fail there to `average`.

        `average` is the running estimate, which holds the run and the sums for each failure mode. `log_terms` has the
        log of each line's part of the estimate. `families` numbers the independent term that each line belongs to, and
        None makes each line a term of its own. Nothing is called unless the system has several modes.
        """
        run = average.run
        lines = np.flatnonzero(log_terms > -np.inf)
        if run.system is None or len(run.system.names) < 2 or not len(lines):
            return
        # The largest log mass after Gumbel noise is a draw of a stretch in proportion to its mass.
        log_masses = self.log_masses[lines]
        stretch = (log_masses + run.rng.gumbel(size=log_masses.shape)).argmax(axis=1)
        low = self.edges[lines, stretch]
        high = self.edges[lines, stretch + 1]

        # The position within the stretch is drawn by inverting the distribution of t.
        log_mass_within = self.log_masses[lines, stretch] - run.rng.standard_exponential(len(lines))
        log_tail = np.logaddexp(self.log_beyond(high), log_mass_within)
        low = np.maximum(low, -_FARTHEST)
        high = np.minimum(high, np.maximum(low, 0) + _FARTHEST)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_too_near = self.log_beyond(middle) > log_tail
            low = np.where(is_too_near, middle, low)
            high = np.where(is_too_near, high, middle)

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
    """Find the stretches of each line that fail.

    g is read at each line's nodes, and each change of sign is refined. Beyond the outer nodes nothing is taken to
    change. A stretch that lies wholly between two nodes is found only if g dips towards it.

    Parameters
    ----------
    g
        The limit state, which takes points with shape (n, dim).
    origins, directions
        Each line's point at t = 0 and its direction, with shape (lines, dim).
    nodes
        The rising positions t at which g is read, with shape (lines, nodes).
    log_beyond
        The function that gives log P(T > t) along a line.
    starts
        The position t at which each line begins, with shape (lines,).

    Returns
    -------
    Stretches
        The lines, each cut into one stretch for each node, with the log probability of those that fail.
    """

    def signed(t: Array, lines: Indices) -> Array:
        """Return g at the positions `t` on these `lines`, clipped to a finite size and with 0 made negative."""
        values = np.clip(g(origins[lines] + t[:, None] * directions[lines]), -HUGE, HUGE)
        return np.where(values == 0, -1e-300, values)

    line_count, node_count = nodes.shape
    values = signed(nodes.ravel(), np.repeat(np.arange(line_count), node_count)).reshape(line_count, node_count)
    nodes = nodes.copy()
    _move_into_dips(signed, nodes, values)
    fails = values < 0

    # Each change of sign brackets a root, between this node of this line and the next node.
    line, node = np.nonzero(fails[:, :-1] != fails[:, 1:])
    low = nodes[line, node]
    high = nodes[line, node + 1]

    def within_brackets(t: Array, brackets: Indices) -> Array:
        """Return g at one position in each of these brackets, with no new call at a bracket's ends."""
        at_low = values[line[brackets], node[brackets]]
        at_high = values[line[brackets], node[brackets] + 1]
        margins = np.where(t == low[brackets], at_low, at_high)
        is_new = (t != low[brackets]) & (t != high[brackets])
        margins[is_new] = signed(t[is_new], line[brackets][is_new])
        return margins

    # Stretch i of a line holds node i, and ends at the root after it, or else at the node.
    edges = np.column_stack([starts, nodes[:, :-1], np.full(line_count, np.inf)])
    if len(line):
        tolerances = {"xatol": 1e-3, "fatol": 0}
        with np.errstate(all="ignore"):
            roots = elementwise.find_root(
                within_brackets, (low, high), args=(np.arange(len(line)),), tolerances=tolerances, maxiter=30
            )
        edges[line, node + 1] = roots.x
    log_tails = log_beyond(edges)
    log_masses = np.where(fails, log_difference(log_tails[:, :-1], log_tails[:, 1:]), -np.inf)
    return Stretches(origins, directions, edges, log_masses, log_beyond)


def _move_into_dips(signed: SignedMargin, nodes: Array, values: Array) -> None:
    """Move each node where g has a safe local minimum to a failing point beside it, if there is one.

    `values` holds g at the `nodes`. Both have the shape (lines, nodes), and are changed in place. A golden-section
    search goes on for as long as a convex g could still reach 0.

    `signed` calls the model: it takes positions t and the numbers of their lines, and returns g there.
    """
    inner = values[:, 1:-1]
    line, left_node = np.nonzero((inner > 0) & (inner < values[:, :-2]) & (inner <= values[:, 2:]))
    # Each dip has three positions t and their values g, with the lowest value in the middle.
    triple = line[:, None], left_node[:, None] + np.arange(3)
    t = nodes[triple]
    g = values[triple]
    for _ in range(_DIP_STEPS):
        gaps = np.maximum(np.diff(t), 1e-12)
        rises = g[:, [0, 2]] - g[:, [1]]
        # A convex g falls no further than the slope on one side would take it across the other side's gap.
        deepest_fall = (rises / gaps * gaps[:, ::-1]).max(axis=1)
        goes_on = (g[:, 1] > 0) & (g[:, 1] <= deepest_fall)
        line, left_node, t, g, gaps = (array[goes_on] for array in (line, left_node, t, g, gaps))
        if not len(line):
            break

        trial = t[:, 1] + _GOLDEN_SHARE * np.where(gaps[:, 1] > gaps[:, 0], gaps[:, 1], -gaps[:, 0])
        t = np.column_stack([t, trial])
        g = np.column_stack([g, signed(trial, line)])
        order = t.argsort(axis=1)
        t = np.take_along_axis(t, order, axis=1)
        g = np.take_along_axis(g, order, axis=1)

        first_kept = np.where(g[:, 2] < g[:, 1], 1, 0)
        about_lowest = first_kept[:, None] + np.arange(3)
        t = np.take_along_axis(t, about_lowest, axis=1)
        g = np.take_along_axis(g, about_lowest, axis=1)

        fails = g[:, 1] < 0
        middle_nodes = line[fails], left_node[fails] + 1
        nodes[middle_nodes] = t[fails, 1]
        values[middle_nodes] = g[fails, 1]
