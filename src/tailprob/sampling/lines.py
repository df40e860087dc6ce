"""Where many lines enter and leave the failure set, found for all of them at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from tailprob.arrays import Array, Indices
from tailprob.problems.counted import HUGE
from tailprob.sampling.radial import log_difference

CALLS_PER_ROOT = 6


def log_failing_mass(
    g: Callable[[Array], Array],
    origins: Array,
    directions: Array,
    nodes: Array,
    log_beyond: Callable[[Array], Array],
    starts: Array,
) -> Array:
    """For each line origin + t * direction, the log mass of the t >= start at which it fails.

    g is read at the line's `nodes`, and each change of sign is refined. Beyond the outer nodes nothing
    is taken to change, and a stretch that lies wholly between two nodes is missed.
    """

    def signed(t: Array, line: Indices) -> Array:
        values = np.clip(g(origins[line] + t[:, None] * directions[line]), -HUGE, HUGE)
        return np.where(values == 0, -1e-300, values)

    count, width = nodes.shape
    values = signed(nodes.ravel(), np.repeat(np.arange(count), width)).reshape(count, width)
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
    return np.asarray(np.logaddexp.reduce(masses, axis=1))
