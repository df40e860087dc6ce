"""The inputs as a surrogate sees them: as standard normals, as physical values, and as their logarithms.

A model is often nearly linear in one of these three views. Here u is a point of independent standard normals, z holds
the correlated normal scores of the inputs, and x their physical values. Each x is a function of its own z, which is
read from a table, since SciPy's quantile functions are far slower than a surrogate.

A "block" is a group of inputs that are transformed together. A table has a row for each normal score of `_GRID`, and a
column for each input.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.inputs.joint import Inputs
from tailprob.inputs.quantiles import family_of, is_discrete, normal_score

# The tables reach this many standard deviations to each side, and are constant beyond.
_REACH = 16.0

# The tables' rows are this many standard deviations apart. Closer ones interpolate better, and take more memory.
_SPACING = 1 / 16

# A standardised value grows only logarithmically beyond this, so that one distant call does not rule the fit.
_LARGEST_LINEAR = 40.0

# The logarithm of an input that can turn negative is cut off at this share of its median.
_LEAST_SHARE_OF_MEDIAN = 0.02

# With more inputs than this, the tables would take too much memory, and the surrogate sees u alone.
_MOST_TABULATED_INPUTS = 5000

_GRID = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)


class Views(NamedTuple):
    """Points in each of the views that a surrogate has of the inputs. Every array has the shape (n, dim).

    Attributes
    ----------
    normal
        The points u, with a step function in place of each discrete input.
    physical
        The standardised x and log x. It is empty if there are no tables, as where all inputs are normal.
    """

    normal: Array
    physical: tuple[Array, ...]


class InputFeatures:
    """The map from points in standard normal space to their `Views`, for one set of inputs."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        # The tables of x and of log x have a row for each score of the grid, and a column for each input.
        self._tables: list[Array] = []
        # These hold the rise from each row of a table to the next.
        self._rises: list[Array] = []
        # For each discrete column, these are the scores at which it steps, and its standardised values between them.
        self._steps: dict[int, tuple[Array, Array]] = {}

        blocks = inputs.marginal_blocks() if inputs.dim <= _MOST_TABULATED_INPUTS else []
        if all(family_of(block.distribution) == "norm" for block, _ in blocks):
            return
        values = np.tile(_GRID[:, None], inputs.dim)
        for block, columns in blocks:
            with np.errstate(all="ignore"):
                has_one_distribution = not np.ndim(block.distribution.support()[0])
                scores = values[:, columns]
                if has_one_distribution:
                    scores = scores[:, :1]
                values[:, columns] = block.to_x(scores.copy())
        values = np.nan_to_num(values, posinf=1e300, neginf=-1e300)
        self._tables = [_standardised(values), _standardised(_logarithms(values))]
        self._rises = [np.diff(table, axis=0) for table in self._tables]
        if any(block.discrete for block, _ in blocks):
            self._tabulate_steps(values)

    def __call__(self, u: Array) -> Views:
        """Return the views of the points `u`, which have the shape (n, dim)."""
        if not self._tables:
            return Views(normal=u, physical=())
        z = self._inputs.correlated(u)
        places, share = _table_places(z)
        physical = tuple(
            rises.take(places) * share + table.take(places) for table, rises in zip(self._tables, self._rises)
        )
        normal = u.copy() if self._steps else u
        for column, (edges, levels) in self._steps.items():
            normal[:, column] = levels[np.searchsorted(edges, z[:, column])]
            for view in physical:
                view[:, column] = normal[:, column]
        return Views(normal, physical)

    def pull_back(self, u: Array, gradients: list[Array]) -> Array:
        """Return a function's gradient in u, with shape (n, dim), given its `gradients` in each physical view.

        `gradients` holds two arrays, by the standardised x and by the standardised log x. Like the points `u` at which
        they are taken, each has the shape (n, dim).
        """
        places, _ = _table_places(self._inputs.correlated(u))
        gradient_in_z = np.zeros_like(u)
        for rises, gradient in zip(self._rises, gradients):
            slopes = rises.take(places) / _SPACING
            # A discrete input has no slope, so its trend across the steps is used.
            slopes[:, list(self._steps)] = 1
            gradient_in_z += gradient * slopes
        return self._inputs.gradient_from_scores(u, gradient_in_z)

    def _tabulate_steps(self, values: Array) -> None:
        """Record the exact steps of each discrete input, given the table of physical `values`.

        This fills `_steps`, by column, with the normal scores at which the input changes its value, and its
        standardised values between them.
        """
        for column, distribution in self._inputs.scalar_distributions().items():
            if is_discrete(distribution):
                levels, rows = np.unique(values[:, column], return_index=True)
                self._steps[column] = normal_score(distribution, levels[:-1]), self._tables[0][rows, column]


def _row_at(table: Array, z: float) -> Array:
    """Return the row of a table that is nearest to the normal score `z`."""
    return floats(table[round((z + _REACH) / _SPACING)])


def _logarithms(values: Array) -> Array:
    """Return a table of log x from that of x. An input that is often negative is left as it is."""
    medians = values[len(_GRID) // 2]
    is_mostly_positive = _row_at(values, -4) > 0
    is_always_positive = _row_at(values, -_REACH) > 0
    floors = np.where(is_always_positive, 1e-300, _LEAST_SHARE_OF_MEDIAN * np.abs(medians) + 1e-300)
    return np.where(is_mostly_positive, np.log(np.maximum(values, floors)), values)


def _standardised(table: Array) -> Array:
    """Return a table with each column shifted to 0 at the median, and scaled to a slope of about 1 in z.

    The slope is taken over the narrowest range of scores in which the input moves at all.
    """
    scale = np.ones(table.shape[1])
    for z in (_REACH, 8.0, 4.0, 2.0):
        slope = _row_at(table, z) / (2 * z) - _row_at(table, -z) / (2 * z)
        scale = np.where(slope > 0, slope * (1 if z == 2 else 2), scale)
    with np.errstate(over="ignore"):
        standard = np.clip((table - _row_at(table, 0)) / scale, -1e100, 1e100)
    excess = np.maximum(np.abs(standard) - _LARGEST_LINEAR, 0)
    sizes = np.minimum(np.abs(standard), _LARGEST_LINEAR) + np.log1p(excess)
    return np.ascontiguousarray(np.sign(standard) * sizes)


def _table_places(z: Array) -> tuple[Indices, Array]:
    """Return each score's index in a flattened table, and its share of the way to the table's next row."""
    # The operations are in place, since every prediction makes them.
    position = np.clip(z, -_REACH, _REACH - _SPACING / 1024)
    position += _REACH
    position *= 1 / _SPACING
    places = position.astype(np.intp)
    position -= places
    places *= z.shape[1]
    places += np.arange(z.shape[1])
    return places, position
