"""The calls that a store held when a run first began, as points in standard space."""

import hashlib
import sys

import numpy as np
import scipy

from tailprob.basics.arrays import Array, Indices, Mask, Rng, whole_rows
from tailprob.models.storage.ledger import Earlier
from tailprob.problems.counting.counted import CountedModel
from tailprob.problems.problem import Problem
from tailprob.version import __version__

_MOST_BYTES = 2**26
_DISTINCT = 0.02  # in standard deviations: finite differences leave clusters, of which one point is enough
# Inputs that only the limit states use are free to take any value: with this spread, or as a probe's in a usual box.
_UNSEEN_SPREAD, _UNSEEN_WIDTH = 2.0, 7.5


def earlier_rows(model: CountedModel, settings: str) -> Earlier | None:
    """The calls in the store, or else those of the question's other runs. What the model does not see is NaN.

    The store notes how far it reached when this question was first asked, so a run that is resumed starts from the same
    calls.
    """
    problem, ledger, log = model.problem, model.evaluator.ledger, model.call_log
    if ledger is not None:
        return ledger.earlier_calls(problem.model, question(model, settings), _MOST_BYTES)
    if log.layout is None:
        return None
    columns = ((entry.setting.model_rows(entry.u), entry.outputs, entry.is_probe) for entry in log.entries)
    rows, outputs, is_probe = map(np.concatenate, zip(*columns))
    sees, is_whole = problem.model.sees, whole_rows(outputs)
    is_unseen = [sees is not None and name not in sees for name in problem.row_layout().names]
    return Earlier(np.where(is_unseen, np.nan, rows)[is_whole], outputs[is_whole], log.layout, is_probe[is_whole])


def move_past(model: CountedModel, rows: Array) -> None:
    """Give the run randomness that depends on these calls, so that none of them comes back as a fresh sample."""
    salt = int.from_bytes(hashlib.sha256(rows.tobytes()).digest())
    model.rng = np.random.Generator(np.random.SFC64([int(model.rng.integers(2**62)), salt]))


def mapped_back(
    rng: Rng, problem: Problem, rows: Array, is_probe: Mask, rounding: float = 1e-12
) -> tuple[Array, Array, Indices]:
    """Each row's u and its whole x, and which rows are distinct points of this problem."""
    shape = len(rows), problem.dim
    unseen = np.where(
        is_probe[:, None],
        _UNSEEN_WIDTH * np.cos(np.pi * rng.random(shape)),
        _UNSEEN_SPREAD * rng.standard_normal(shape),
    )
    x = np.where(np.isnan(rows), problem.model_rows(unseen), rows)
    with np.errstate(all="ignore"):
        u = np.nan_to_num(problem.inputs.to_typical_u(x[:, : problem.inputs.size]), nan=99, posinf=99, neginf=99)
        # A call at another constant, or at a value that the inputs can no longer take, does not map back.
        again = problem.model_rows(np.clip(u, -37, 37))
    is_same = (np.abs(again - x) <= 1e-6 * x.std(axis=0) + rounding * np.abs(x)).all(axis=1)
    kept = np.flatnonzero(is_same & (np.abs(u) < 37).all(axis=1))
    return u, x, kept[np.sort(np.unique(np.round(u[kept] / _DISTINCT), axis=0, return_index=True)[1])]


def question(model: CountedModel, settings: str) -> str:
    """All that a run's calls depend on but the model, its target and its budget. It is the same on any processor."""
    digits = " ".join(f"{value:.5g}" for value in _telling_rows(model, 3).ravel())
    problem = model.problem
    threshold = float(f"{model.threshold:.9g}")
    given: tuple[object, ...] = (
        settings,
        threshold,
        model.has_gradient,
        problem.criteria(),
        problem.on_error,
        __version__,
        digits,
    )
    given += ((problem.coarse_model.name, problem.coarse_cost),) if problem.coarse_model else ()
    return hashlib.sha256(repr(given).encode()).hexdigest()


def arithmetic(model: CountedModel) -> str:
    """Differs where the last bits of a run's sums may."""
    square = np.cos(np.outer(np.arange(37), np.arange(41)))
    digest = hashlib.sha256(_telling_rows(model, 37).tobytes())
    digest.update(np.linalg.cholesky(square @ square.T + np.diag(np.exp(square[1, :37]))).tobytes())
    digest.update(repr((np.__version__, scipy.__version__, sys.version_info[:2])).encode())
    return digest.hexdigest()


def _telling_rows(model: CountedModel, count: int) -> Array:
    return model.problem.model_rows(3 * np.sin(np.outer(np.arange(1, count + 1), np.arange(1, model.dim + 1))))
