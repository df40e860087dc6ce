"""Cutting a batch into pieces for parallel workers, without changing a bit of its values.

A batch is a matrix with a row for each call of a model: the inputs, and then the problem's fixed parameters. A
piece is a slice of its rows that one worker computes as one task. A store is the file that keeps finished calls,
and a crash is an exception that the model raises for a whole piece.

An adaptive method amplifies the last bit of a value, and that of a matrix product depends on where its row falls in
the kernel's groups of rows. Cuts at multiples of the group's size keep every row in its place, so they may follow
the workers: one worker gets a batch whole, and a thousand get a piece each.
"""

import itertools
import math

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.models.base import Model

# The kernels of a matrix product take rows in groups of this size.
_ROW_GROUP = 4
# Larger tasks cost fewer starts, and smaller ones keep a model's work arrays small.
_MOST_ROWS = 2**14
# A kill or a crash loses one piece of a batch, so more pieces lose less, but every piece costs a start.
_FIXED_PIECES = 16
# A batch is cut for the sake of the store only into pieces of this many rows or more, which are worth a start.
_LEAST_SAVED_ROWS = 64


class Cutter:
    """Cuts the batches of one run into pieces, each of which is one task for one of the `workers`.

    If the run `is_saving` its calls in a store, large batches are cut finer, so that a kill loses less.
    """

    def __init__(self, workers: int, is_saving: bool = False) -> None:
        self._workers = workers
        self._is_saving = is_saving
        self._started: set[Model] = set()
        self._crashed: set[Model] = set()

    def cut(self, model: Model, x: Array, *, is_proven: bool = False) -> list[slice]:
        """Return the pieces of a batch, as slices of its rows `x`.

        The rows of a task share their parameters, so a batch is also cut wherever those change. `is_proven` says
        that the model is known to work, because a store has calls of it. This also notes the model as tried.
        """
        input_count = x.shape[1] - model.parameter_count
        parameters_change = x[1:, input_count:] != x[:-1, input_count:]
        edges = [0, len(x)]
        if parameters_change.any():
            edges[1:1] = (np.flatnonzero(parameters_change.any(axis=1)) + 1).tolist()
        pieces = [piece for start, stop in itertools.pairwise(edges) for piece in self._pieces(model, start, stop)]
        is_untried = model not in self._started and not is_proven
        self._started.add(model)
        # On a piece with as many rows as inputs, a function that was written for one point returns the right shape
        # with wrong numbers. Sending the first row alone shows that mistake up.
        has_square_piece = any(piece.stop - piece.start == input_count for piece in pieces)
        # `takes_one_array` says that the user's function gets a batch of several inputs as one matrix.
        if model.takes_one_array and is_untried and has_square_piece:
            after_first_row = [slice(max(piece.start, 1), piece.stop) for piece in pieces if piece.stop > 1]
            return [slice(0, 1), *after_first_row]
        return pieces

    def follows_workers(self, model: Model) -> bool:
        """Return whether the size of this model's pieces may depend on the number of workers.

        It may not if the model fixes the number of rows in a piece by its `block`, or has crashed before.
        """
        return model.block is None and model not in self._crashed

    def note_crash(self, model: Model) -> None:
        """Make this model's later cuts independent of the workers, since what a crash costs depends on the cut."""
        self._crashed.add(model)

    def _pieces(self, model: Model, start: int, stop: int) -> list[slice]:
        """Return the pieces of the rows from `start` to `stop`, which share their parameters.

        If the cuts for this `model` follow the workers, there is about one piece for each worker, or more for the
        sake of a store or of `_MOST_ROWS`. Otherwise a piece has `model.block` rows, or without a block there are
        up to `_FIXED_PIECES` pieces.
        """
        count = stop - start
        if not self.follows_workers(model):
            return even_pieces(stop, model.block or max(2, math.ceil(count / _FIXED_PIECES)), start)
        pieces_for_store = min(count // _LEAST_SAVED_ROWS, _FIXED_PIECES) if self._is_saving else 0
        piece_count = max(self._workers, pieces_for_store)
        if piece_count > self._workers:
            rows_each = count // (piece_count * _ROW_GROUP) * _ROW_GROUP
            if rows_each <= _MOST_ROWS:
                # The last piece takes the remainder, so that none is small.
                return _slices_between([*range(start, start + piece_count * rows_each, rows_each), stop])
        if not count:
            return []
        groups_each = max(1, math.ceil(count / (piece_count * _ROW_GROUP)))
        rows_each = min(_ROW_GROUP * groups_each, _MOST_ROWS)
        # The rows after the last whole group stay behind it: alone, they would take another kernel.
        starts = range(start, max(stop - _ROW_GROUP + 1, start + 1), rows_each)
        return _slices_between([*starts, stop])


def _slices_between(edges: list[int]) -> list[slice]:
    """Return the slice from each of the ascending row numbers in `edges` to the next."""
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def even_pieces(stop: int, rows: int, start: int = 0) -> list[slice]:
    """Return slices of `rows` rows each that cover `start` to `stop`. The last may be shorter."""
    return [slice(first, min(first + rows, stop)) for first in range(start, stop, rows)]
