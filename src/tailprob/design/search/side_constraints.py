"""The cost of a design, and the side constraints that it must meet beside its targets. Neither needs the model.

A design is a *point* of parameter values, or their *shares* of the ranges, from 0 to 1. A constraint gives either a
*slack*, which is 0 or more where it holds, or only True and False.

`space` holds the varied parameters and their ranges, and a discrete parameter has a list of *choices*. A *test* is a
function that gives a design's slack, or True or False, for one condition. A design is *allowed* if it passes all tests.
Its *anchor* is an allowed design near the middle of the allowed ones, from which their edge is looked for.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Rng, floats, squared_norms
from tailprob.basics.formula import Formula
from tailprob.design.targets import described
from tailprob.errors import InputError, TailprobError
from tailprob.models.arguments import keywords_of
from tailprob.problems.evidence import split_outside_brackets
from tailprob.questions.space import Point, Space

Constraint = str | Callable[..., float | bool]
# Allowed designs are looked for among this many random ones. More would find smaller regions, and take longer.
_RANDOM_DESIGNS = 2000
# If none of those is allowed, this many of them start a descent towards one.
_DESCENT_STARTS = 8
# An anchor with a design's own choices is looked for among this many of the most central allowed designs.
_ANCHORS_TRIED = 50
# The edge of the allowed designs is found by this many bisections, which is to about 1e-12 of the way.
_BISECTIONS = 40
# The two sides of a comparison count as equal within this share of their size, so that 3 * 0.1 <= 0.3 holds.
_ROUNDING = 1e-12
_TINY = 1e-290  # This keeps that allowance above 0 where both sides are 0, so that 0 < 0 does not hold.


def function_of_design(what: str, rule: Any, space: Space, numbers: Mapping[str, float]) -> Callable[[Point], Any]:
    """Turn a user's formula or function of the parameters by name into a function of a design.

    Parameters
    ----------
    what : str
        What messages call it, such as "The cost".
    rule : str or callable
        The formula or the function.
    space : Space
        The parameters that a design sets.
    numbers : mapping
        All the numbers that the rule may name, with their values where the design does not set them.

    Returns
    -------
    callable
        A function that returns a bool or a finite float, and otherwise raises an InputError.
    """
    is_formula = isinstance(rule, str)
    if not is_formula and not callable(rule):
        raise InputError(f"{what} is a function or a formula of the parameters, not {rule!r:.60}.")
    function = Formula(rule, numbers) if is_formula else rule
    # These are the names that the rule takes, and those that it needs but that do not exist. A rule whose signature
    # does not tell gets all numbers if it is a formula, and else the varied parameters.
    taken, missing = keywords_of(function, numbers) or (list(numbers if is_formula else space.names), [])
    if missing:
        raise InputError(
            f"{what} takes {missing[0]!r}, which is no parameter. {checks.suggestion(missing[0], numbers)}"
        )

    def value_at(point: Point) -> Any:
        # A function gets integers for choices that were given as integers.
        design = dict(zip(space.names, point)) if is_formula else space.as_given(point)
        values = {**numbers, **design}
        try:
            value = function(**{name: values[name] for name in taken})
            number = float(value)
        except TailprobError:
            raise
        except Exception as error:
            raise InputError(
                f"{what} raised {type(error).__name__} at {described(space.names, point)}: {error}"
            ) from error
        if np.asarray(value).dtype == bool:
            return bool(value)
        if np.isfinite(number):
            return number
        return checks.finite_number(f"{what} at {described(space.names, point)}", number)

    return value_at


class SideConstraints:
    """The conditions that a design must meet beside its reliability targets.

    Parameters
    ----------
    constraints : sequence, str or callable
        Each holds where its comparison is true, or where its function gives True or a number that is not negative.
    space : Space
        The parameters and their ranges.
    numbers : mapping
        All the numbers that a constraint may name, with their values where the design does not set them.
    rng : numpy.random.Generator
        Draws the designs among which allowed ones are looked for.
    """

    def __init__(
        self, constraints: Sequence[Constraint] | Constraint, space: Space, numbers: Mapping[str, float], rng: Rng
    ) -> None:
        listed = [constraints] if isinstance(constraints, str) or callable(constraints) else constraints
        if not isinstance(listed, Sequence):
            raise InputError('constraints is a list of formulas or functions, such as ["h <= 2 * b"].')
        self._space = space
        self._tests = [test for constraint in listed for test in _tests_of(constraint, space, numbers)]
        random_shares = rng.random((_RANDOM_DESIGNS if listed else 0, len(space.names)))
        designs = [space.middle, *map(space.scaled, random_shares)]
        values = floats([[test(point) for test in self._tests] for point in designs])
        self._is_boolean = [isinstance(test(space.middle), bool) for test in self._tests]
        # Each test's values are divided by their standard deviation over those designs, so that slacks are comparable.
        self._scales = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
        allowed = [point for point in designs if self.allow(point)] or self._found_by_descent(designs[:_DESCENT_STARTS])
        if not allowed:
            raise InputError("No design within the bounds was found that meets the constraints. Check both.")
        shares = floats([space.shares(point) for point in allowed])
        most_central_first = np.argsort(squared_norms(shares - shares.mean(axis=0)), kind="stable")
        self._allowed: list[Point] = [allowed[i] for i in most_central_first]

    def __len__(self) -> int:
        return len(self._tests)

    def allow(self, point: Point) -> bool:
        """Return whether a design meets all the constraints."""
        return all(_holds(test(point)) for test in self._tests)

    def slacks(self, point: Point) -> Array:
        """Return scaled slacks for an optimiser that follows slopes. All are 0 or more where the design is allowed.

        The constraints that give only True or False share one last slack: the signed distance to the allowed edge.

        There is one entry for each test that gives a number, divided by that test's spread over random designs.
        """
        slacks = [
            test(point) / scale
            for test, scale, is_boolean in zip(self._tests, self._scales, self._is_boolean)
            if not is_boolean
        ]
        if any(self._is_boolean):
            slacks.append(self._distance_to_edge(point))
        return floats(slacks)

    def admitted(self, point: Point) -> Point:
        """Return the design if it is allowed, or else the last allowed one on the way to it from a central one.

        A forbidden `point` is moved along the straight line to its anchor, and ends just inside the allowed designs.
        """
        return point if self.allow(point) else self._last_allowed(self._anchor(point), self._space.shares(point))

    def _anchor(self, point: Point) -> Point:
        """Return a central allowed design, with this design's discrete choices if there is such a one."""
        for central in self._allowed[:_ANCHORS_TRIED]:
            with_same_choices = tuple(np.where(self._space.is_discrete, point, central).tolist())
            if self.allow(with_same_choices):
                return with_same_choices
        return self._allowed[0]

    def _last_allowed(self, start: Point, outside: Array) -> Point:
        """Return the last allowed design on the line from the allowed `start` to the shares `outside`, by bisection."""
        last = start
        inside = self._space.shares(start)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            design = self._space.scaled(middle)
            if self.allow(design):
                last = design
                inside = middle
            else:
                outside = middle
        return last

    def _distance_to_edge(self, point: Point) -> float:
        """Return the distance in shares to the edge of the allowed designs, along the line from the design's anchor.

        It is negative outside them, and 1 where no edge is near.
        """
        anchor = self._anchor(point)
        shares = self._space.shares(point)
        if not self.allow(point):
            edge = self._last_allowed(anchor, shares)
            return -float(np.linalg.norm(self._space.shares(edge) - shares))
        twice_as_far = 2 * shares - self._space.shares(anchor)
        if self.allow(self._space.scaled(twice_as_far)):
            return 1.0
        edge = self._last_allowed(point, twice_as_far)
        return float(np.linalg.norm(self._space.shares(edge) - shares))

    def _found_by_descent(self, starts: list[Point]) -> list[Point]:
        """Return allowed designs that descents find, where such designs are too few to be met by chance.

        From each of the designs `starts`, the Nelder-Mead method minimises the largest scaled violation.
        """

        def worst_violation(shares: Array) -> float:
            # Subtracting 1 from True and False makes them slacks of 0 and -1.
            slacks = floats([test(self._space.scaled(shares)) for test in self._tests]) - self._is_boolean
            return float(-(slacks / self._scales).min())

        bounds = [(0, 1)] * len(self._space.names)
        allowed = []
        for start in starts:
            shares = optimize.minimize(
                worst_violation, self._space.shares(start), method="Nelder-Mead", bounds=bounds
            ).x
            design = self._space.scaled(shares)
            if self.allow(design):
                allowed.append(design)
        return allowed


def _holds(value: float | bool) -> bool:
    """Return whether a constraint that gave this value is met."""
    return value if isinstance(value, bool) else value >= 0


def _tests_of(constraint: Constraint, space: Space, numbers: Mapping[str, float]) -> list[Callable[[Point], Any]]:
    """Return a constraint as functions of a design: one for a user's function, or one for each comparison.

    `numbers` holds all the names that the constraint may use, with their values where the design does not set them.
    """
    if not isinstance(constraint, str):
        return [function_of_design("A constraint", constraint, space, numbers)]
    texts, signs = split_outside_brackets(constraint, r"[<>=!]=?")
    if not signs or any(sign[0] in "=!" for sign in signs):
        raise InputError(
            f'The constraint {constraint!r} must compare with <=, >=, < or >, as in "h <= 2 * b". '
            "To make one parameter a function of another, define it so."
        )
    sides = [function_of_design(f"The constraint {constraint!r}", text, space, numbers) for text in texts]
    return [_slack_of(left, right, sign) for (left, right), sign in zip(itertools.pairwise(sides), signs)]


def _slack_of(left: Callable[[Point], Any], right: Callable[[Point], Any], sign: str) -> Callable[[Point], float]:
    """Return the slack of the comparison `left sign right`, as a function of a design.

    `left` and `right` give the two sides at a design, and `sign` is "<", "<=", ">" or ">=". The slack is the side that
    should be larger less the other. Sides that are equal within rounding pass only if `sign` holds "=".
    """

    def slack_at(point: Point) -> float:
        left_value = left(point)
        right_value = right(point)
        low, high = (left_value, right_value) if "<" in sign else (right_value, left_value)
        rounding = _ROUNDING * (abs(low) + abs(high) + _TINY)
        return float(high - low + rounding) if "=" in sign else float(high - low - rounding)

    return slack_at
