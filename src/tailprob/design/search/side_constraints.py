"""The cost of a design, and the conditions that it must meet beside its targets. Neither needs the model."""

import itertools
import re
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
from tailprob.questions.space import Point, Space

Constraint = str | Callable[..., float | bool]
_TRIED, _HALVINGS = 2000, 40  # random designs, to find allowed ones; and steps to the edge of those
_ROUNDING = 1e-12  # of the two sides, so that 3 * 0.1 <= 0.3


def of_design(what: str, given: Any, space: Space, others: Mapping[str, float]) -> Callable[[Point], Any]:
    """A formula or a function of the parameters by name, as a function of a point."""
    if not isinstance(given, str) and not callable(given):
        raise InputError(f"{what} is a function or a formula of the parameters, not {given!r:.60}.")
    function = Formula(given, others) if isinstance(given, str) else given
    taken, missing = keywords_of(function, others) or (list(others if isinstance(given, str) else space.names), [])
    for name in missing:
        raise InputError(f"{what} takes {name!r}, which is no parameter. {checks.suggestion(name, others)}")

    def at(point: Point) -> Any:
        values = {**others, **(dict(zip(space.names, point)) if isinstance(given, str) else space.as_given(point))}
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
        return (
            number
            if np.isfinite(number)
            else checks.finite_number(f"{what} at {described(space.names, point)}", number)
        )

    return at


class SideConstraints:
    """Each holds where its formula is true, or where its function gives True or a number that is not negative."""

    def __init__(
        self, given: Sequence[Constraint] | Constraint, space: Space, others: Mapping[str, float], rng: Rng
    ) -> None:
        listed = [given] if isinstance(given, str) or callable(given) else given
        if not isinstance(listed, Sequence):
            raise InputError('constraints is a list of formulas or functions, such as ["h <= 2 * b"].')
        self._space, self._tests = space, [test for own in listed for test in _tests(own, space, others)]
        tried = [space.middle, *map(space.scaled, rng.random((_TRIED * bool(listed), len(space.names))))]
        values = floats([[test(point) for test in self._tests] for point in tried])
        self._is_verdict = [isinstance(test(space.middle), bool) for test in self._tests]
        self._scales = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
        allowed = [point for point in tried if self.allow(point)] or self._found_by_descent(tried[:8])
        if not allowed:
            raise InputError("No design within the bounds was found that meets the constraints. Check both.")
        shares = floats([space.shares(point) for point in allowed])
        self._allowed = [allowed[i] for i in np.argsort(squared_norms(shares - shares.mean(axis=0)), kind="stable")]

    def __len__(self) -> int:
        return len(self._tests)

    def allow(self, point: Point) -> bool:
        return all(value if isinstance(value := test(point), bool) else value >= 0 for test in self._tests)

    def slacks(self, point: Point) -> Array:
        """For a solver that follows slopes. A mere verdict gets the distance to where it changes."""
        numbers = [
            test(point) / scale
            for test, scale, is_verdict in zip(self._tests, self._scales, self._is_verdict)
            if not is_verdict
        ]
        return floats([*numbers, *([self._room(point)] if any(self._is_verdict) else [])])

    def admitted(self, point: Point) -> Point:
        """The point, or else the last allowed one on the way to it from the middle of those."""
        return point if self.allow(point) else self._last_allowed(self._anchor(point), self._space.shares(point))

    def _anchor(self, point: Point) -> Point:
        """An allowed design that is central, with the same choices if there is one."""
        alike = (tuple(np.where(self._space.is_discrete, point, own).tolist()) for own in self._allowed[:50])
        return next(filter(self.allow, alike), self._allowed[0])

    def _last_allowed(self, start: Point, aim: Array) -> Point:
        inside, shares = start, self._space.shares(start)
        for _ in range(_HALVINGS):
            if self.allow(trial := self._space.scaled(middle := (shares + aim) / 2)):
                inside, shares = trial, middle
            else:
                aim = middle
        return inside

    def _room(self, point: Point) -> float:
        anchor, shares, is_allowed = self._anchor(point), self._space.shares(point), self.allow(point)
        beyond = 2 * shares - self._space.shares(anchor)
        if is_allowed and self.allow(self._space.scaled(beyond)):
            return 1.0
        edge = self._last_allowed(point, beyond) if is_allowed else self._last_allowed(anchor, shares)
        return float(np.linalg.norm(self._space.shares(edge) - shares)) * (1 if is_allowed else -1)

    def _found_by_descent(self, starts: list[Point]) -> list[Point]:
        """For allowed designs that fill too little of the bounds to be met by chance."""

        def shortfall(shares: Array) -> float:
            values = floats([test(self._space.scaled(shares)) for test in self._tests]) - self._is_verdict
            return float(-(values / self._scales).min())

        bounds = [(0, 1)] * len(self._space.names)
        ends = (
            optimize.minimize(shortfall, self._space.shares(s), method="Nelder-Mead", bounds=bounds).x for s in starts
        )
        return list(filter(self.allow, map(self._space.scaled, ends)))


def _tests(given: Constraint, space: Space, others: Mapping[str, float]) -> list[Callable[[Point], Any]]:
    if not isinstance(given, str):
        return [of_design("A constraint", given, space, others)]
    # A comparison inside brackets belongs to a `where`.
    signs = [
        m for m in re.finditer(r"[<>=!]=?", given) if given.count("(", 0, m.start()) == given.count(")", 0, m.start())
    ]
    if not signs or any(sign[0][0] in "=!" for sign in signs):
        raise InputError(
            f'The constraint {given!r} must compare with <=, >=, < or >, as in "h <= 2 * b". '
            "To make one parameter a function of another, define it so."
        )
    edges = [0, *(end for sign in signs for end in sign.span()), len(given)]
    sides = [
        of_design(f"The constraint {given!r}", given[a:b].strip(), space, others)
        for a, b in zip(edges[::2], edges[1::2])
    ]

    def slack(left: Callable[[Point], Any], right: Callable[[Point], Any], sign: str) -> Callable[[Point], float]:
        def at(point: Point) -> float:
            low, high = (left(point), right(point))[:: 1 if "<" in sign else -1]
            return float(high - low + _ROUNDING * (abs(low) + abs(high) + 1e-290) * (1 if "=" in sign else -1))

        return at

    return [slack(*pair, sign[0]) for pair, sign in zip(itertools.pairwise(sides), signs)]
