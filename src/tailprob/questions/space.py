"""Inputs and parameters together, in the coordinates of one surrogate.

An input whose distribution moves with a parameter enters by its physical value, so what the model did there holds for
every value of that parameter.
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

Point = tuple[float, ...]  # a value for each parameter
_EDGE = 2.5  # the coordinate at each end of a range, in the standard deviations that a surrogate is made for
_SKEWED = 1.2  # the ratio of the two tails' lengths from which an input enters by its logarithm
_STEP = 1e-5


class Axis(NamedTuple):
    """A range laid onto a standard normal, evenly or by its logarithm."""

    centre: float
    scale: float
    is_log: bool

    @classmethod
    def over(cls, low: float, high: float, is_log: bool) -> "Axis":
        low, high = np.log([low, high]) if is_log else (low, high)
        return cls((low + high) / 2, (high - low) / (2 * _EDGE) or 1.0, is_log)

    @property
    def law(self) -> Any:
        return stats.lognorm(self.scale, scale=np.exp(self.centre)) if self.is_log else STANDARD_NORMAL

    def __call__(self, values: Any) -> Array:
        return floats(((np.log(np.maximum(values, 1e-300)) if self.is_log else values) - self.centre) / self.scale)


def _nearest(choices: tuple[float, ...], value: float) -> float:
    place = bisect.bisect(choices, value)
    return min(choices[max(place - 1, 0) : place + 1], key=lambda choice: abs(choice - value))


def _varied(problem: Problem, values: dict[str, float]) -> Problem:
    moved = problem.at(**values)
    moved.varied = values
    return moved


def _noting_moved_evidence(problem: Problem, names: tuple[str, ...]) -> Problem:
    """What was seen in the past should not change with a time or a design that is tried now."""
    sees, noted = problem.model.sees, copy.copy(problem)
    in_limits = problem.limit_states.names_used() if problem.limit_states else set()
    noted.warnings += tuple(
        f"The evidence {piece.name!r} is taken anew at each value of {name}. If it was found at one of them, "
        f'add at={{"{name}": ...}}.'
        for piece, name in itertools.product(problem.evidence, names)
        if (sees is None or name in sees or name in in_limits) and name not in piece.at
        if problem.likelihood_of(piece).depends_on(sees, name)
    )
    return noted


def _moving_evidence(problem: Problem, names: tuple[str, ...]) -> list[str]:
    """The parameters that the evidence reads, or that move the distributions which it is weighed against."""
    pieces = [problem.likelihood_of(piece) for piece in problem.evidence]
    return [
        name
        for name in names
        if any(
            name not in piece.piece.at
            and (name in problem.inputs.sources or piece.depends_on(problem.model.sees, name))
            for piece in pieces
        )
    ]


class SpaceChart(NamedTuple):
    """The coordinates of the inputs at one `point` of a space, followed by the `last` ones of the point itself."""

    features: InputFeatures
    space: "Space"
    point: Point
    last: Array

    def coordinates(self, u: Array) -> Array:
        inputs = self.space.input_coordinates(u[:, : self.space.dim], self.point)
        return np.hstack([inputs, np.broadcast_to(self.last, (len(u), len(self.last)))])

    def pull_back(self, u: Array, gradients: Array) -> Array:
        by_u = self.space.pull_back(u[:, : self.space.dim], self.point, gradients)
        return np.pad(by_u, [(0, 0), (0, u.shape[1] - self.space.dim)])


class Space:
    """`paid` are the parameters that a call is bound to. `free` ones reach only the limit states.

    A positive parameter enters by its logarithm, unless the space `is_linear`, as that of a time is.
    """

    def __init__(self, problem: Problem, ranges: Mapping[str, Range], *, is_linear: bool = False) -> None:
        self.names, self.ranges, self.dim = tuple(ranges), tuple(ranges.values()), problem.dim
        self.low, self.high = floats([own[:2] for own in self.ranges]).T
        self.is_discrete = np.array([bool(own.choices) for own in self.ranges])
        self.moving_evidence = _moving_evidence(problem, self.names)
        problem = problem if is_linear else _noting_moved_evidence(problem, self.names)
        self.at = functools.lru_cache(4096)(lambda point: _varied(problem, dict(zip(self.names, point))))
        self._laws = functools.lru_cache(256)(self._moved_laws)
        self.middle: Point = self.scaled(np.full(len(ranges), 0.5))
        self._moved: dict[int, Axis] = {}
        sees, in_limits = problem.model.sees, problem.limit_states.names_used() if problem.limit_states else set()
        entangled = self._find_moved()
        self.paid = [i for i, name in enumerate(self.names) if sees is None or name in sees or i in entangled]
        self.free = [i for i, name in enumerate(self.names) if i not in self.paid and name in in_limits]
        self._axes = {
            i: Axis.over(self.low[i], self.high[i], self.low[i] > 0 and not is_linear) for i in (*self.paid, *self.free)
        }
        laws = self.at(self.middle).inputs.scalar_distributions() | {c: axis.law for c, axis in self._moved.items()}
        self._input_laws = [laws.get(column, STANDARD_NORMAL) for column in range(problem.dim)]
        self._features = functools.cache(self._features_with)

    def chart(self, point: Point, extra: Array | None = None) -> "SpaceChart":
        """The inputs and the parameters at this point.

        With `extra` coordinates, those take the free parameters' place.
        """
        parameters = self.parameters(point)
        if extra is None:
            return SpaceChart(self._features(len(self._axes), 0), self, point, parameters)
        last = np.append(parameters[: len(self.paid)], extra)
        return SpaceChart(self._features(len(self.paid), len(extra)), self, point, last)

    def point_of(self, problem: Problem) -> Point | None:
        """The point that this problem is at. None if it lies outside the ranges, or differs in another parameter."""
        values = problem.settable
        point = tuple(float(values[name]) for name in self.names)
        is_inside = ((self.low <= point) & (point <= self.high)).all()
        return point if is_inside and values == self.at(point).settable else None

    def input_coordinates(self, u: Array, point: Point) -> Array:
        z = self.at(point).inputs.correlated(u)
        v = z.copy()
        for column, law in self._laws(point).items():
            v[:, column] = self._moved[column](law(z[:, column]))
        return v

    def parameters(self, point: Point) -> Array:
        """The last coordinates: first the paid parameters, and then the free ones."""
        return floats([axis(point[i]) for i, axis in self._axes.items()])

    def pull_back(self, u: Array, point: Point, gradients: Array) -> Array:
        inputs, by_scores = self.at(point).inputs, gradients[:, : u.shape[1]].copy()
        z = inputs.correlated(u)
        for column, law in self._laws(point).items():
            ahead, behind = self._moved[column](law(z[:, column] + floats([[_STEP], [-_STEP]])))
            by_scores[:, column] *= (ahead - behind) / (2 * _STEP)
        return floats(inputs.gradient_from_scores(u, by_scores))

    def scaled(self, shares: Array) -> Point:
        """The point at these shares of the ranges, or at the nearest choices."""
        values = np.minimum(self.low + np.clip(shares, 0, 1) * (self.high - self.low), self.high).tolist()
        return tuple(_nearest(own.choices, value) if own.choices else value for own, value in zip(self.ranges, values))

    def neighbours(self, point: Point) -> list[Point]:
        """With one discrete parameter at another choice, the boldest moves first; or with two, each at the next."""
        moves = [
            [
                (i, own.choices[place])
                for step in steps
                if 0 <= (place := own.choices.index(point[i]) + step) < len(own.choices)
            ]
            for steps in ([sign * 4**power for power in range(6, -1, -1) for sign in (-1, 1)], [-1, 1])
            for i, own in enumerate(self.ranges)
            if own.choices
        ]
        far, near = moves[: len(moves) // 2], moves[len(moves) // 2 :]
        pairs = (pair for two in itertools.combinations(near, 2) for pair in itertools.product(*two))
        changes = [*({i: value} for own in far for i, value in own), *map(dict, pairs)]
        return [tuple(change.get(i, value) for i, value in enumerate(point)) for change in changes]

    def as_given(self, point: Point) -> dict[str, float]:
        return {name: own.as_given(value) for name, own, value in zip(self.names, self.ranges, point)}

    def shares(self, point: Point) -> Array:
        return floats((point - self.low) / np.maximum(self.high - self.low, 1e-300))

    def _features_with(self, parameters: int, extra: int) -> InputFeatures:
        laws = [axis.law for axis in self._axes.values()][:parameters]
        return InputFeatures(Inputs([*self._input_laws, *laws, *[STANDARD_NORMAL] * extra]))

    def _moved_laws(self, point: Point) -> dict[int, Quantiles]:
        laws = self.at(point).inputs.scalar_distributions() if self._moved else {}
        return {column: Quantiles(laws[column]) for column in self._moved}

    def _find_moved(self) -> set[int]:
        """Lay an axis for each input that moves. Returns the parameters that move any which cannot have one."""
        middle, entangled = self.at(self.middle).inputs, set[int]()
        laws = {middle.u_labels[c]: c for c, law in middle.scalar_distributions().items() if not is_discrete(law)}
        z, ends = np.full((3, middle.dim), [[-3.0], [0.0], [3.0]]), dict[int, list[Array]]()
        usual, is_random = middle.to_x(z), np.isin(np.arange(middle.size), middle.random_columns)
        for i, end in itertools.product(range(len(self.names)), (self.low, self.high)):
            point = (*self.middle[:i], float(end[i]), *self.middle[i + 1 :])
            inputs = self.at(point).inputs
            own = inputs.scalar_distributions() if inputs is not middle else {}
            for label in (middle.labels[c] for c in np.flatnonzero((inputs.to_x(z) != usual).any(axis=0) & is_random)):
                if (column := laws.get(label)) is None or column not in own:
                    entangled.add(i)
                else:
                    ends.setdefault(column, []).append(Quantiles(own[column])(z[:, 0]))
        for column, triples in ends.items():
            (low, centre, high), values = triples[0], floats(triples)
            is_log = values.min() > 0 and high - centre > _SKEWED * (centre - low)
            self._moved[column] = Axis.over(values.min(), values.max(), is_log)
        return entangled
