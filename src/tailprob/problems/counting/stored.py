"""Reads the calls that were made before a run began, and maps them back to points u in standard normal space.

A store keeps each call's row x: the inputs in their own units, followed by the parameters. This module also computes
the digests by which a store recognises a question that is asked again.

A *store* is a database of the model's calls, and its *ledger* reads and writes them for a run. A *question* is one
request of the user's, which may need several *runs*, or estimates. The argument `model` is a run's counted model, which
holds its problem, its random generator and its log of calls. The user's model *sees* only the columns that it takes as
arguments. A *probe* is a call that looked for new failure regions.
"""

import hashlib
import sys

import numpy as np
import scipy

from tailprob.basics.arrays import Array, Indices, Mask, Rng, whole_rows
from tailprob.models.storage.ledger import Earlier
from tailprob.problems.counting.counted import CountedModel
from tailprob.problems.problem import Problem
from tailprob.version import __version__

# At most this many bytes of earlier calls are read, which trades what can be learnt against memory.
_MOST_BYTES = 2**26
# One point is kept in each cell of this width, in standard deviations, since finite differences leave clusters.
_CELL_WIDTH = 0.02
# An input that the model does not see may take any value. It is drawn with this standard deviation, to reach the tails.
_UNSEEN_SD = 2.0
# For a probe of the region search, it is drawn out to this many standard deviations, as in a usual search box.
_UNSEEN_PROBE_REACH = 7.5
# Beyond this normal score, a tail probability is too small for double precision.
_LARGEST_SCORE = 37
# A value that has no normal score is given this one, so that its row is dropped.
_IMPOSSIBLE_SCORE = 99
# A row maps back if its u gives it again to within this share of each column's spread.
_SPREAD_TOLERANCE = 1e-6


def earlier_rows(model: CountedModel, settings: str) -> Earlier | None:
    """Return the calls in the store, or without a store those of the question's other runs. None if there are none.

    Columns that the model does not see are NaN. `settings` is a text that tells this question from others. The store
    notes how far it reached when the question was first asked, so that a resumed run starts from the same calls.

    The result holds the calls' `rows` and `outputs`, the `layout` that names the outputs, and `is_probe` for each call.
    """
    problem = model.problem
    ledger = model.evaluator.ledger
    if ledger is not None:
        return ledger.earlier_calls(problem.model, question_digest(model, settings), _MOST_BYTES)
    log = model.call_log
    if log.layout is None:
        return None
    # An entry's `setting` is the problem at the parameter values of its calls.
    rows = np.concatenate([entry.setting.model_rows(entry.u) for entry in log.entries])
    outputs = np.concatenate([entry.outputs for entry in log.entries])
    is_probe = np.concatenate([entry.is_probe for entry in log.entries])
    sees = problem.model.sees
    is_unseen = [sees is not None and name not in sees for name in problem.row_layout().names]
    is_whole = whole_rows(outputs)
    return Earlier(np.where(is_unseen, np.nan, rows)[is_whole], outputs[is_whole], log.layout, is_probe[is_whole])


def reseed_from_calls(model: CountedModel, rows: Array) -> None:
    """Replace `model.rng` by one seeded from it and the `rows` of earlier calls, so that none is drawn again."""
    salt = int.from_bytes(hashlib.sha256(rows.tobytes()).digest())
    model.rng = np.random.Generator(np.random.SFC64([int(model.rng.integers(2**62)), salt]))


def mapped_back(
    rng: Rng, problem: Problem, rows: Array, is_probe: Mask, rounding: float = 1e-12
) -> tuple[Array, Array, Indices]:
    """Map the rows of earlier calls to standard normal space.

    Parameters
    ----------
    rng : numpy.random.Generator
        Draws the inputs that the model does not see.
    problem : Problem
        The problem whose inputs and parameters the rows must fit.
    rows : ndarray of shape (n, inputs + parameters)
        The calls' rows, with NaN in the columns that the model does not see.
    is_probe : ndarray of shape (n,)
        Whether each call was a probe of the region search.
    rounding : float
        The share of a value by which it may have been rounded.

    Returns
    -------
    u : ndarray of shape (n, dim)
        Each row's point.
    x : ndarray of shape (n, inputs + parameters)
        The rows with their NaNs filled in.
    usable : ndarray
        The indices of the rows that are distinct points of this problem.
    """
    shape = (len(rows), problem.dim)
    like_probes = _UNSEEN_PROBE_REACH * np.cos(np.pi * rng.random(shape))
    like_samples = _UNSEEN_SD * rng.standard_normal(shape)
    unseen_u = np.where(is_probe[:, None], like_probes, like_samples)
    x = np.where(np.isnan(rows), problem.model_rows(unseen_u), rows)
    with np.errstate(all="ignore"):
        u = problem.inputs.to_typical_u(x[:, : problem.inputs.size])
        u = np.nan_to_num(u, nan=_IMPOSSIBLE_SCORE, posinf=_IMPOSSIBLE_SCORE, neginf=_IMPOSSIBLE_SCORE)
        round_trip = problem.model_rows(np.clip(u, -_LARGEST_SCORE, _LARGEST_SCORE))
    # A call at another constant, or at a value that these inputs cannot take, does not map back.
    tolerance = _SPREAD_TOLERANCE * x.std(axis=0) + rounding * np.abs(x)
    maps_back = (np.abs(round_trip - x) <= tolerance).all(axis=1)
    valid = np.flatnonzero(maps_back & (np.abs(u) < _LARGEST_SCORE).all(axis=1))
    _, first_in_cell = np.unique(np.round(u[valid] / _CELL_WIDTH), axis=0, return_index=True)
    return u, x, valid[np.sort(first_in_cell)]


def question_digest(model: CountedModel, settings: str) -> str:
    """Return a digest of all that a run's calls depend on, other than the model, the target and the budget.

    `settings` describes the method. Numbers are rounded, so that the digest is the same on any processor.
    """
    problem = model.problem
    input_digits = " ".join(f"{value:.5g}" for value in _rows_at_fixed_points(model, count=3).ravel())
    threshold = float(f"{model.threshold:.9g}")
    facts = [settings, threshold, model.has_gradient, problem.criteria(), problem.on_error, __version__, input_digits]
    if problem.coarse_model:
        facts.append((problem.coarse_model.name, problem.coarse_cost))
    return hashlib.sha256(repr(tuple(facts)).encode()).hexdigest()


def arithmetic_digest(model: CountedModel) -> str:
    """Return a digest of this machine's arithmetic, which differs wherever the last bits of a run's sums may.

    It covers the inputs' transform, a matrix product, a factorisation, and the versions of the libraries.
    """
    matrix = np.cos(np.outer(np.arange(37), np.arange(41)))
    digest = hashlib.sha256(_rows_at_fixed_points(model, count=37).tobytes())
    digest.update(np.linalg.cholesky(matrix @ matrix.T + np.diag(np.exp(matrix[1, :37]))).tobytes())
    digest.update(repr((np.__version__, scipy.__version__, sys.version_info[:2])).encode())
    return digest.hexdigest()


def _rows_at_fixed_points(model: CountedModel, count: int) -> Array:
    """Return the model's rows at `count` fixed, scattered points, which identify the inputs and the parameters."""
    u = 3 * np.sin(np.outer(np.arange(1, count + 1), np.arange(1, model.dim + 1)))
    return model.problem.model_rows(u)
