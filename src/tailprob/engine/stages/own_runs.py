"""Checks that the runs which the user has supplied are runs of this model.

A few of them are made again with an integral's first round, and their margins (the limit states' values) are compared.

An integral is one of the probabilities that a run estimates. `calls` is its table of model calls, in which the user's
runs have the role OWN. A `query` has the points that an integral asks for in one round, and its `reply` has the model's
values there.
"""

import numpy as np

from tailprob.basics.arrays import Array, squared_norms
from tailprob.engine.calls import Calls, Query, Reply, Role
from tailprob.engine.surrogates.kriging import used_columns
from tailprob.engine.tuning import MISMATCH, REPEATS
from tailprob.problems.systems.system import System

# A relative difference of this size is taken for rounding to four digits, even in a margin that hardly varies.
_ROUNDING = 1e-3

# These quantiles lie one standard deviation on each side of a normal's mean.
_ONE_SIGMA_QUANTILES = (0.16, 0.84)


def repeats(calls: Calls) -> Query:
    """Return the user's runs to make again, out of `calls`.

    They range from the nearest to failure to the safest, since runs of another model tend to lie at an end.
    """
    runs = calls.among(calls.roles == Role.OWN)
    ranks = np.linspace(0, runs.size - 1, min(REPEATS, runs.size)).round().astype(np.intp)
    return Query.of(runs.u[np.argsort(runs.g, kind="stable")[ranks]], Role.REPEAT)


def mismatch(calls: Calls, query: Query, reply: Reply, system: System | None) -> float:
    """Return the most that a repeated run's margin differs by, as a share of its spread, or 0 if that is negligible.

    `system` says which margins are used, and is None for a single margin.
    """
    is_repeat = query.roles == Role.REPEAT
    runs = calls.among(calls.roles == Role.OWN)
    if not is_repeat.any() or not runs.size or reply.margins.shape[1] != runs.margins.shape[1]:
        return 0.0
    rows = [squared_norms(runs.u - point).argmin() for point in query.u[is_repeat]]
    all_margins = np.vstack([runs.margins, reply.margins[query.roles == Role.PLAIN]])
    columns = used_columns(system)
    return largest_gap(runs.margins[rows][:, columns], reply.margins[is_repeat][:, columns], all_margins[:, columns])


def largest_gap(original: Array, repeated: Array, reference: Array) -> float:
    """Return the largest difference between the `original` and the `repeated` margins, or 0 if it is under MISMATCH.

    All three arrays have a row for each run and a column for each margin. Each column's difference is measured as a
    share of the spread of that column of `reference`.
    """
    with np.errstate(all="ignore"):
        quantiles = np.quantile(np.nan_to_num(reference), _ONE_SIGMA_QUANTILES, axis=0)
        least_spreads = _ROUNDING / MISMATCH * np.abs(quantiles).max(axis=0)
        spreads = np.maximum(np.ptp(quantiles, axis=0) / 2, least_spreads)
        gaps = np.nan_to_num(np.abs(repeated - original) / spreads, posinf=1e9)
        worst = float(gaps.max(initial=0))
    return worst if worst > MISMATCH else 0.0
