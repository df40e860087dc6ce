"""Cutting a batch into tasks without changing a bit of its values.

An adaptive method amplifies the last bit of a value, and that of a matrix product depends on where its row
falls in the kernel's groups of rows. Cuts at multiples of the group's size keep every row in its place, so
they may follow the workers: one worker gets a batch whole, and a thousand get a piece each.
"""

import itertools

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.models.base import Model

_ROW_GROUP = 4
_MOST_ROWS = 2**14  # keeps a model's own work arrays small
_FIXED_PIECES = 16  # a kill or a crash costs one piece of a batch, and every piece costs a start
_LEAST_SAVED_ROWS = 64


class Cutter:
    def __init__(self, workers: int, is_saving: bool = False) -> None:
        self._workers, self._is_saving = workers, is_saving
        self._started: set[Model] = set()
        self._crashed: set[Model] = set()

    def cut(self, model: Model, x: Array, *, is_proven: bool = False) -> list[slice]:
        """The rows of a task share their parameters, so a batch is also cut wherever those change."""
        parameters = x[:, x.shape[1] - model.parameter_count :]
        edges = [0, *(np.flatnonzero(np.diff(parameters, axis=0).any(axis=1)) + 1).tolist(), len(x)]
        pieces = [piece for start, stop in itertools.pairwise(edges) for piece in self._pieces(model, start, stop)]
        # On a square piece, a function of one point returns the right shape with wrong numbers. One row shows it up.
        is_square = any(piece.stop - piece.start == x.shape[1] - model.parameter_count for piece in pieces)
        is_doubtful = model.takes_one_array and model not in self._started and not is_proven and is_square
        self._started.add(model)
        if is_doubtful:
            return [slice(0, 1), *(slice(max(piece.start, 1), piece.stop) for piece in pieces if piece.stop > 1)]
        return pieces

    def follows_workers(self, model: Model) -> bool:
        return model.block is None and model not in self._crashed

    def note_crash(self, model: Model) -> None:
        """What a crash costs depends on the cut, so from now on the cut may not depend on the workers."""
        self._crashed.add(model)

    def _pieces(self, model: Model, start: int, stop: int) -> list[slice]:
        count = stop - start
        if not self.follows_workers(model):
            return even_pieces(stop, model.block or max(2, -(-count // _FIXED_PIECES)), start)
        pieces = max(self._workers, self._is_saving * min(count // _LEAST_SAVED_ROWS, _FIXED_PIECES))
        if pieces > self._workers and (rows := count // (pieces * _ROW_GROUP) * _ROW_GROUP) <= _MOST_ROWS:
            edges = [*range(start, start + pieces * rows, rows), stop]  # the last takes the rest, so that none is small
            return list(map(slice, edges, edges[1:]))
        rows = min(_ROW_GROUP * max(1, -(-count // (pieces * _ROW_GROUP))), _MOST_ROWS)
        # The rows after the last whole group stay behind it: alone, they would take another kernel.
        edges = [*range(start, max(stop - _ROW_GROUP + 1, start + 1), rows), stop]
        return list(map(slice, edges, edges[1:])) if count else []


def even_pieces(stop: int, rows: int, start: int = 0) -> list[slice]:
    return [slice(first, min(first + rows, stop)) for first in range(start, stop, rows)]
