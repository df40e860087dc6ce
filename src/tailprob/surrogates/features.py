"""The inputs as a surrogate sees them: as standard normals, as physical values, and as their logarithms."""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.joint import Inputs
from tailprob.inputs.quantiles import family_of, is_discrete, normal_score

_REACH, _STEP = 16.0, 1 / 16  # of the tables, in standard deviations
_GRID = np.arange(-_REACH, _REACH + _STEP / 2, _STEP)
_LARGEST = 40.0  # a heavy tail is bent back here, so that one distant call does not rule the fit
_LEAST_SHARE = 0.02  # of the median, where the logarithm of an input that can turn negative is cut
_MOST_TABULATED = 5000


class Views(NamedTuple):
    """`normal` is u, with a step in place of each discrete input. `physical` holds x and log x, if they differ."""

    normal: Array
    physical: tuple[Array, ...]


class InputFeatures:
    """Tables of each marginal, since SciPy's quantiles are far slower than a surrogate."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._steps = inputs, dict[int, tuple[Array, Array]]()
        self._tables: list[Array] = []
        blocks = inputs.marginal_blocks() if inputs.dim <= _MOST_TABULATED else []
        if all(family_of(block.distribution) == "norm" for block, _ in blocks):
            return
        values = np.tile(_GRID[:, None], inputs.dim)
        for block, columns in blocks:
            with np.errstate(all="ignore"):
                is_alike = not np.ndim(block.distribution.support()[0])
                values[:, columns] = block.to_x(values[:, columns][:, : 1 if is_alike else None].copy())
        values = np.nan_to_num(values, posinf=1e300, neginf=-1e300)
        median = values[len(_GRID) // 2]
        is_positive = _at(values, -4) > 0
        logs = np.log(
            np.maximum(values, np.where(_at(values, -_REACH) > 0, 1e-300, _LEAST_SHARE * np.abs(median) + 1e-300))
        )
        self._tables = [_standardised(values), _standardised(np.where(is_positive, logs, values))]
        if any(block.discrete for block, _ in blocks):
            self._tabulate_steps(values)

    def __call__(self, u: Array) -> Views:
        if not self._tables:
            return Views(u, ())
        z = self._inputs.correlated(u)
        places, share = _places(z)
        physical = tuple(
            table.take(places) * (1 - share) + table.take(places + z.shape[1]) * share for table in self._tables
        )
        normal = u.copy() if self._steps else u
        for column, (edges, levels) in self._steps.items():
            normal[:, column] = levels[np.searchsorted(edges, z[:, column])]
            for view in physical:
                view[:, column] = normal[:, column]
        return Views(normal, physical)

    def pull_back(self, u: Array, gradients: list[Array]) -> Array:
        """The gradient in u, from those in the physical views."""
        places, total = _places(self._inputs.correlated(u))[0], np.zeros_like(u)
        for table, gradient in zip(self._tables, gradients):
            slopes = (table.take(places + u.shape[1]) - table.take(places)) / _STEP
            slopes[:, list(self._steps)] = 1
            total += gradient * slopes
        return self._inputs.gradient_from_scores(u, total)

    def _tabulate_steps(self, values: Array) -> None:
        for column, distribution in self._inputs.scalar_distributions().items():
            if is_discrete(distribution):
                levels, rows = np.unique(values[:, column], return_index=True)
                self._steps[column] = normal_score(distribution, levels[:-1]), self._tables[0][rows, column]


def _at(table: Array, z: float) -> Array:
    return floats(table[round((z + _REACH) / _STEP)])


def _standardised(table: Array) -> Array:
    """With a slope of about 1, from the narrowest range over which the input moves at all."""
    scale = np.ones(table.shape[1])
    for z in (_REACH, 8.0, 4.0, 2.0):
        rise = _at(table, z) / (2 * z) - _at(table, -z) / (2 * z)
        scale = np.where(rise > 0, rise * (1 if z == 2 else 2), scale)
    with np.errstate(over="ignore"):
        standard = np.clip((table - _at(table, 0)) / scale, -1e100, 1e100)
    excess = np.maximum(np.abs(standard) - _LARGEST, 0)
    return np.ascontiguousarray(np.sign(standard) * (np.minimum(np.abs(standard), _LARGEST) + np.log1p(excess)))


def _places(z: Array) -> tuple[np.ndarray, Array]:
    """Each value's place in a flattened table, and its share of the way to the next row."""
    position = (np.clip(z, -_REACH, _REACH - _STEP / 1024) + _REACH) / _STEP
    row = position.astype(np.intp)
    return row * z.shape[1] + np.arange(z.shape[1]), position - row
