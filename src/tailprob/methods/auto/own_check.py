"""Whether the user's own runs are this model's. A few are made again, with the first round."""

import numpy as np

from tailprob.basics.arrays import squared_norms
from tailprob.methods.auto.calls import Answer, Batch, Calls, Role
from tailprob.methods.auto.state import State
from tailprob.methods.auto.tuning import MISMATCH, REPEATS


def repeats(state: State) -> Batch:
    """From the nearest to failure to the safest, since runs of another model tend to lie at an end."""
    own = np.flatnonzero((state.calls.roles == Role.OWN) & (not state.round))
    ranks = np.linspace(0, len(own) - 1, min(REPEATS, len(own))).round().astype(np.intp)
    return Batch.of(state.calls.u[own[np.argsort(state.calls.g[own], kind="stable")[ranks]]], Role.REPEAT)


def mismatch(calls: Calls, batch: Batch, answer: Answer) -> float:
    """The most that a margin differs by, as a share of its spread; or 0 if that is too little to matter."""
    is_repeat, own = batch.roles == Role.REPEAT, calls.among(calls.roles == Role.OWN)
    if not is_repeat.any() or not own.size or answer.margins.shape[1] != own.margins.shape[1]:
        return 0.0
    columns = np.zeros(1, np.intp) if calls.system is None else calls.system.used_columns
    rows = [squared_norms(own.u - point).argmin() for point in batch.u[is_repeat]]
    seen = np.vstack([own.margins, answer.margins[batch.roles == Role.PLAIN]])[:, columns]
    with np.errstate(all="ignore"):
        quartiles = np.quantile(np.nan_to_num(seen), [0.16, 0.84], axis=0)
        gaps = np.abs(answer.margins[is_repeat] - own.margins[rows])[:, columns]
        # Rounding to four digits is no mismatch, even of a margin that hardly varies.
        spreads = np.maximum(np.ptp(quartiles, axis=0) / 2, 1e-3 / MISMATCH * np.abs(quartiles).max(axis=0))
        worst = float(np.nan_to_num(gaps / spreads, posinf=1e9).max())
    return worst * (worst > MISMATCH)
