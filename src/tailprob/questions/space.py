"""Inputs and parameters together, in the coordinates of one surrogate.

A sweep, a design or a service life varies some parameters, and a "point" of their space has a value for each. One
surrogate serves all points. Its coordinates are the inputs' normal scores, followed by the scaled parameters. An input
whose distribution moves with a parameter enters by its physical value instead, so what the model did there holds for
every value of that parameter. Arrays `u` hold independent standard normals, with shape (n, dim).

A "design" here is a choice of the parameters' values. An input's normal score is the standard normal quantile of its
distribution function. A "law" is a SciPy distribution. `names` are those of the varied parameters. A parameter is
"paid" if a new value of it needs new model calls, and "free" if only the limit states read it.
"""

import bisect
import copy
import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.families import STANDARD_NORMAL
from tailprob.inputs.joint import Inputs
from tailprob.inputs.quantiles import Quantiles, is_discrete
from tailprob.problems.problem import Problem
from tailprob.questions.ranges import Range
from tailprob.surrogates.features import InputFeatures

Point = tuple[float, ...]

# Each end of a range has this coordinate, since a surrogate is made for points within a few standard deviations.
_EDGE = 2.5

# A positive input that moves enters by its logarithm if its upper tail is this many times as long as its lower one.
_SKEWED = 1.2

# The slope of such an input's coordinate is taken over this change of its normal score, to each side.
_DIFFERENCE_STEP = 1e-5

# A discrete parameter's neighbours lie this many choices away, the boldest first, so that a long list is crossed fast.
_CHOICE_JUMPS = [sign * 4**power for power in range(6, -1, -1) for sign in (-1, 1)]


class Axis(NamedTuple):
    """The map from a quantity's values to a coordinate that is spread like a standard normal.

    Attributes
    ----------
    centre
        The value, or its logarithm, that has the coordinate 0.
    scale
        The change of the value, or of its logarithm, that changes the coordinate by 1.
    is_log
        Whether the map is linear in the logarithm.
    """

    centre: float
    scale: float
    is_log: bool

    @classmethod
    def over(cls, low: float, high: float, is_log: bool) -> "Axis":
        """Build the axis on which `low` has the coordinate `-_EDGE` and `high` has `_EDGE`."""
        if is_log:
            low, high = np.log([low, high])
        return cls(centre=(low + high) / 2, scale=(high - low) / (2 * _EDGE) or 1.0, is_log=is_log)

    @property
    def law(self) -> Any:
        """A distribution whose normal score is the coordinate, from which a surrogate makes its features."""
        return stats.lognorm(self.scale, scale=np.exp(self.centre)) if self.is_log else STANDARD_NORMAL

    def __call__(self, values: Any) -> Array:
        """Return the coordinates of these values."""
        if self.is_log:
            values = np.log(np.maximum(values, 1e-300))
        return floats((values - self.centre) / self.scale)


class SpaceChart(NamedTuple):
    """The map from standard normals to a shared surrogate's coordinates, at one point of a space.

    Attributes
    ----------
    features
        What the surrogate makes of those coordinates.
    space
        The space.
    point
        The values of the parameters.
    last
        The coordinates that follow the inputs', and stand for the point.
    """

    features: InputFeatures
    space: "Space"
    point: Point
    last: Array

    def coordinates(self, u: Array) -> Array:
        """Return the surrogate's coordinates of `u`. Columns of `u` beyond the problem's own are ignored."""
        inputs = self.space.input_coordinates(u[:, : self.space.dim], self.point)
        return np.hstack([inputs, np.broadcast_to(self.last, (len(u), len(self.last)))])

    def pull_back(self, u: Array, gradients: Array) -> Array:
        """Return a function's gradients in `u`, given its `gradients` in the surrogate's coordinates there."""
        by_u = self.space.pull_back(u[:, : self.space.dim], self.point, gradients)
        return np.pad(by_u, [(0, 0), (0, u.shape[1] - self.space.dim)])


class Space:
    """A problem with ranges for some of its parameters.

    Parameters
    ----------
    problem
        The problem.
    ranges
        The range of each varied parameter, by its name.
    is_linear
        Whether the parameters enter evenly, as a time does. Otherwise a positive one enters by its logarithm.

    Attributes
    ----------
    names, ranges, low, high, is_discrete
        For each parameter: its name, its range, that range's ends, and whether it has choices.
    dim
        The number of the problem's standard normals.
    at
        A cached function that gives the problem at a point.
    middle
        The point in the middle of the ranges.
    paid
        The numbers of the parameters that a call is bound to, so that a new value needs new calls.
    free
        The numbers of the parameters that reach only the limit states, so that one call serves all their values.
    moving_evidence
        The names of the parameters that the evidence moves with.
    """

    def __init__(self, problem: Problem, ranges: Mapping[str, Range], *, is_linear: bool = False) -> None:
        self.names = tuple(ranges)
        self.ranges = tuple(ranges.values())
        self.dim = problem.dim
        self.low, self.high = floats([(bounds.low, bounds.high) for bounds in self.ranges]).T
        self.is_discrete = np.array([bool(bounds.choices) for bounds in self.ranges])
        self.moving_evidence = _parameters_moving_evidence(problem, self.names)
        if not is_linear:
            problem = _with_evidence_warnings(problem, self.names)
        self.at = functools.lru_cache(4096)(lambda point: _varied(problem, dict(zip(self.names, point))))
        self.middle: Point = self.scaled(np.full(len(ranges), 0.5))

        self._input_axes, entangled = self._axes_of_moving_inputs()
        sees = problem.model.sees
        in_limit_states = _names_in_limit_states(problem)
        # `sees` names what the model reads, or is None for everything. An entangled parameter moves an input that has
        # no axis.
        self.paid = [i for i, name in enumerate(self.names) if sees is None or name in sees or i in entangled]
        self.free = [i for i, name in enumerate(self.names) if i not in self.paid and name in in_limit_states]
        self._parameter_axes = {
            i: Axis.over(self.low[i], self.high[i], is_log=self.low[i] > 0 and not is_linear)
            for i in (*self.paid, *self.free)
        }
        laws = self.at(self.middle).inputs.scalar_distributions()
        laws = laws | {column: axis.law for column, axis in self._input_axes.items()}
        self._input_laws = [laws.get(column, STANDARD_NORMAL) for column in range(problem.dim)]
        self._quantiles_at = functools.lru_cache(256)(self._quantiles_of_moving_inputs)
        self._features = functools.cache(self._new_features)

    def chart(self, point: Point, extra: Array | None = None) -> "SpaceChart":
        """Return the map from u to the surrogate's coordinates at a `point`.

        The inputs' coordinates are followed by those of the paid parameters, and then by those of the free ones. If
        `extra` is given, its entries take the place of the free parameters' coordinates. It is a vector of any further
        coordinates by which the caller tells this point from others.
        """
        parameters = self.parameters(point)
        if extra is None:
            return SpaceChart(self._features(len(self._parameter_axes), 0), self, point, parameters)
        last = np.append(parameters[: len(self.paid)], extra)
        return SpaceChart(self._features(len(self.paid), len(extra)), self, point, last)

    def point_of(self, problem: Problem) -> Point | None:
        """Return a problem's point, or None if it is outside the ranges or differs in another parameter."""
        # These are the values of all parameters and constant inputs, by name.
        values = problem.settable
        point = tuple(float(values[name]) for name in self.names)
        is_inside = ((self.low <= point) & (point <= self.high)).all()
        return point if is_inside and values == self.at(point).settable else None

    def input_coordinates(self, u: Array, point: Point) -> Array:
        """Return the surrogate's coordinates of the inputs, with shape (n, dim), for `u` at this point."""
        scores = self.at(point).inputs.correlated(u)
        coordinates = scores.copy()
        for column, quantiles in self._quantiles_at(point).items():
            coordinates[:, column] = self._input_axes[column](quantiles(scores[:, column]))
        return coordinates

    def parameters(self, point: Point) -> Array:
        """Return the surrogate's coordinates of a point: first the paid parameters, and then the free ones."""
        return floats([axis(point[i]) for i, axis in self._parameter_axes.items()])

    def pull_back(self, u: Array, point: Point, gradients: Array) -> Array:
        """Return a function's gradients in `u` at this point, given its `gradients` in the surrogate's coordinates.

        Both arrays have a row for each row of `u`, and the result has the shape of `u`. The columns of `gradients` that
        follow the inputs' are ignored.
        """
        inputs = self.at(point).inputs
        scores = inputs.correlated(u)
        by_scores = gradients[:, : u.shape[1]].copy()
        for column, quantiles in self._quantiles_at(point).items():
            to_both_sides = scores[:, column] + floats([[_DIFFERENCE_STEP], [-_DIFFERENCE_STEP]])
            ahead, behind = self._input_axes[column](quantiles(to_both_sides))
            by_scores[:, column] *= (ahead - behind) / (2 * _DIFFERENCE_STEP)
        return floats(inputs.gradient_from_scores(u, by_scores))

    def scaled(self, shares: Array) -> Point:
        """Return the point at these shares of the ranges, with each discrete parameter at its nearest choice."""
        values = np.minimum(self.low + np.clip(shares, 0, 1) * (self.high - self.low), self.high).tolist()
        return tuple(
            _nearest_choice(bounds.choices, value) if bounds.choices else value
            for bounds, value in zip(self.ranges, values)
        )

    def neighbours(self, point: Point) -> list[Point]:
        """Return the points that differ from `point` in one or two discrete parameters.

        First come those with one parameter moved by 4096, 1024, ..., 4 or 1 places in its list of choices, to either
        side. Then come those with two parameters moved by one place each.
        """
        discrete = [i for i, bounds in enumerate(self.ranges) if bounds.choices]
        changes = [{i: value} for i in discrete for value in self._choices_from(point, i, _CHOICE_JUMPS)]
        next_choices = {i: self._choices_from(point, i, [-1, 1]) for i in discrete}
        for i, j in itertools.combinations(discrete, 2):
            changes += [{i: first, j: second} for first in next_choices[i] for second in next_choices[j]]
        return [tuple(change.get(i, value) for i, value in enumerate(point)) for change in changes]

    def _choices_from(self, point: Point, parameter: int, jumps: list[int]) -> list[float]:
        """Return the choices that lie `jumps` places from a discrete parameter's value at `point`, where they exist.

        `parameter` is its number, and a negative jump leads to a smaller choice.
        """
        choices = self.ranges[parameter].choices
        place = choices.index(point[parameter])
        return [choices[place + jump] for jump in jumps if 0 <= place + jump < len(choices)]

    def as_given(self, point: Point) -> dict[str, float]:
        """Return a point's values by name, as integers where the choices were given so."""
        return {name: bounds.as_given(value) for name, bounds, value in zip(self.names, self.ranges, point)}

    def shares(self, point: Point) -> Array:
        """Return how far along its range each parameter of a point lies, from 0 to 1."""
        return floats((point - self.low) / np.maximum(self.high - self.low, 1e-300))

    def _new_features(self, parameter_count: int, extra_count: int) -> InputFeatures:
        """Return the features of the inputs, `parameter_count` parameters and `extra_count` more coordinates."""
        parameter_laws = [axis.law for axis in self._parameter_axes.values()][:parameter_count]
        return InputFeatures(Inputs([*self._input_laws, *parameter_laws, *[STANDARD_NORMAL] * extra_count]))

    def _quantiles_of_moving_inputs(self, point: Point) -> dict[int, Quantiles]:
        """Return the map from normal score to physical value at a point, by column, for each input that moves."""
        laws = self.at(point).inputs.scalar_distributions() if self._input_axes else {}
        return {column: Quantiles(laws[column]) for column in self._input_axes}

    def _axes_of_moving_inputs(self) -> tuple[dict[int, Axis], set[int]]:
        """Return an axis for each input whose distribution moves with a parameter, by its column.

        Only a continuous scalar input can have one. The second result has the numbers of the parameters that move any
        other kind, and which a call is therefore bound to.
        """
        middle = self.at(self.middle).inputs
        column_by_label = {
            middle.u_labels[column]: column
            for column, law in middle.scalar_distributions().items()
            if not is_discrete(law)
        }
        scores = np.full((3, middle.dim), [[-3.0], [0.0], [3.0]])
        x_in_middle = middle.to_x(scores)
        is_random = np.isin(np.arange(middle.size), middle.random_columns)

        # Each parameter goes to each end of its range in turn, and the inputs that move there give three quantiles.
        quantiles_by_column: dict[int, list[Array]] = {}
        entangled = set()
        for i, ends in itertools.product(range(len(self.names)), (self.low, self.high)):
            inputs = self.at((*self.middle[:i], float(ends[i]), *self.middle[i + 1 :])).inputs
            laws = inputs.scalar_distributions() if inputs is not middle else {}
            has_moved = (inputs.to_x(scores) != x_in_middle).any(axis=0) & is_random
            for x_column in np.flatnonzero(has_moved):
                column = column_by_label.get(middle.labels[x_column])
                if column is None or column not in laws:
                    entangled.add(i)
                else:
                    quantiles_by_column.setdefault(column, []).append(Quantiles(laws[column])(scores[:, 0]))

        axes = {}
        for column, triples in quantiles_by_column.items():
            low, median, high = triples[0]
            values = floats(triples)
            is_log = values.min() > 0 and high - median > _SKEWED * (median - low)
            axes[column] = Axis.over(values.min(), values.max(), is_log)
        return axes, entangled


def _nearest_choice(choices: tuple[float, ...], value: float) -> float:
    """Return the one of the sorted `choices` that is nearest to a value."""
    place = bisect.bisect(choices, value)
    return min(choices[max(place - 1, 0) : place + 1], key=lambda choice: abs(choice - value))


def _varied(problem: Problem, values: dict[str, float]) -> Problem:
    """Return the problem at these parameter values, which it remembers as the varied ones."""
    moved = problem.at(**values)
    moved.varied = values
    return moved


def _names_in_limit_states(problem: Problem) -> set[str]:
    """Return the names that a problem's limit states use."""
    return set(problem.limit_states.names_used()) if problem.limit_states else set()


def _with_evidence_warnings(problem: Problem, names: tuple[str, ...]) -> Problem:
    """Return a copy of the problem, with a warning wherever a piece of evidence reads one of the varied parameters.

    What was seen in the past should not change with a design that is only being tried.
    """
    sees = problem.model.sees
    in_limit_states = _names_in_limit_states(problem)
    warnings = []
    for piece, name in itertools.product(problem.evidence, names):
        is_used = sees is None or name in sees or name in in_limit_states
        if is_used and name not in piece.at and problem.likelihood_of(piece).depends_on(sees, name):
            warnings.append(
                f"The evidence {piece.name!r} is taken anew at each value of {name}. If it was found at one of them, "
                f'add at={{"{name}": ...}}.'
            )
    warned = copy.copy(problem)
    warned.warnings += tuple(warnings)
    return warned


def _parameters_moving_evidence(problem: Problem, names: tuple[str, ...]) -> list[str]:
    """Return those of the `names` that the `problem`'s evidence reads, or that move the inputs it rests on."""
    likelihoods = [problem.likelihood_of(piece) for piece in problem.evidence]
    moving = []
    for name in names:
        # A piece that was found `at` a stated value of the parameter does not move with it.
        unpinned = [likelihood for likelihood in likelihoods if name not in likelihood.piece.at]
        moves_inputs = name in problem.inputs.sources
        if any(moves_inputs or likelihood.depends_on(problem.model.sees, name) for likelihood in unpinned):
            moving.append(name)
    return moving
