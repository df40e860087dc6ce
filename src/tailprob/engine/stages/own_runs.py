"""Whether the user's own runs are this model's. A few are made again, with an integral's first round."""

import numpy as np

from tailprob.basics.arrays import Array, squared_norms
from tailprob.engine.calls import Calls, Query, Reply, Role
from tailprob.engine.surrogates.kriging import used_columns
from tailprob.engine.tuning import MISMATCH, REPEATS
from tailprob.problems.systems.system import System


def repeats(calls: Calls) -> Query:
    """From the nearest to failure to the safest, since runs of another model tend to lie at an end."""
    runs = calls.among(calls.roles == Role.OWN)
    ranks = np.linspace(0, runs.size - 1, min(REPEATS, runs.size)).round().astype(np.intp)
    return Query.of(runs.u[np.argsort(runs.g, kind="stable")[ranks]], Role.REPEAT)


def mismatch(calls: Calls, query: Query, reply: Reply, system: System | None) -> float:
    """The most that a repeated run's margin differs by, as a share of its spread; or 0 if that is negligible."""
    is_repeat, runs = query.roles == Role.REPEAT, calls.among(calls.roles == Role.OWN)
    if not is_repeat.any() or not runs.size or reply.margins.shape[1] != runs.margins.shape[1]:
        return 0.0
    rows = [squared_norms(runs.u - point).argmin() for point in query.u[is_repeat]]
    seen = np.vstack([runs.margins, reply.margins[query.roles == Role.PLAIN]])
    columns = used_columns(system)
    return largest_gap(runs.margins[rows][:, columns], reply.margins[is_repeat][:, columns], seen[:, columns])


def largest_gap(then: Array, now: Array, seen: Array) -> float:
    """The largest difference, as a share of the spread among the values `seen`; or 0 if it is under MISMATCH."""
    with np.errstate(all="ignore"):
        quantiles = np.quantile(np.nan_to_num(seen), [0.16, 0.84], axis=0)
        # Rounding to four digits is no mismatch, even of a margin that hardly varies.
        spreads = np.maximum(np.ptp(quantiles, axis=0) / 2, 1e-3 / MISMATCH * np.abs(quantiles).max(axis=0))
        worst = float(np.nan_to_num(np.abs(now - then) / spreads, posinf=1e9).max(initial=0))
    return worst if worst > MISMATCH else 0.0
