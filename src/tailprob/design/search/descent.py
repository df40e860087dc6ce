"""The cheapest design on a surrogate, for the present radii of its goals."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from tailprob.basics.arrays import Array, floats
from tailprob.design.search.locating import Locator
from tailprob.design.search.side_constraints import SideConstraints
from tailprob.questions.space import Point

_STARTS = 3  # further ones, in every third round
_SEQUENCES = 6  # of finding the worst points and optimising with them held (Du and Chen 2004)
_FEASIBLE = -1e-4
_CLEARLY = 1e-3  # of the costs' range: a rival must be this much cheaper, or the design would hop between equals
_MOST_LISTED = 2000  # designs that are all tried, where every parameter is discrete


class _End(NamedTuple):
    shares: Array
    cost: float
    reserve: float

    def rank(self, handicap: float = 0.0) -> tuple[float, float]:
        return round(min(self.reserve - _FEASIBLE, 0) * -100, 1), self.cost + handicap


class DesignDescent:
    def __init__(self, locator: Locator, price: Callable[[Point], float], sides: SideConstraints) -> None:
        self._locator, self._price, self._sides = locator, price, sides
        self._space, self._rng, self._searched_in = locator.joint.space, locator.joint.run.rng, 0
        corners = [
            sides.admitted(self._space.scaled(shares)) for shares in self._rng.random((16, len(self._space.names)))
        ]
        self._unit, self._listed = float(np.ptp([price(point) for point in corners])) or 1.0, list[Point]()
        choices = [own.choices for own in self._space.ranges]
        if 0 < math.prod(map(len, choices)) <= _MOST_LISTED:
            self._listed = sorted(filter(sides.allow, itertools.product(*choices)), key=price)

    def cheapest(self) -> Point:
        locator, space = self._locator, self._space
        if self._listed:
            return self._first_that_holds()
        is_wide, self._searched_in = locator.rounds % 3 == 0 and locator.rounds != self._searched_in, locator.rounds
        starts = [space.shares(locator.point), *self._rng.random((_STARTS * is_wide, len(space.names)))]
        ends = [self._by_choices(space.shares(self._sides.admitted(space.scaled(start)))) for start in starts]
        best = min(enumerate(ends), key=lambda pair: pair[1].rank(_CLEARLY * (pair[0] > 0)))[1]
        return self._sides.admitted(space.scaled(best.shares))

    def _first_that_holds(self) -> Point:
        """Held points may be too kind to a design, so each that passes gets a search of its own."""
        reserves = []
        self._search(self._locator.point)
        for point in self._listed:
            reserves.append(float(self._locator.held_reserves(point).min()))
            if reserves[-1] > _FEASIBLE:
                reserves[-1] = self._search(point)
            if reserves[-1] > _FEASIBLE:
                return point
        return self._listed[int(np.argmax(reserves))]

    def _by_choices(self, shares: Array) -> _End:
        """It moves one or two discrete parameters at a time, and descends in the others from each."""
        ends: dict[Point, _End] = {}

        def end_from(point: Point) -> _End:
            if (key := tuple(floats(point)[self._space.is_discrete].tolist())) not in ends:
                ends[key] = self._descend(self._space.shares(point))
            return ends[key]

        best = end_from(self._space.scaled(shares))
        while True:
            point = self._space.scaled(best.shares)
            rivals = (end for end in map(end_from, self._space.neighbours(point)) if end.rank() < best.rank())
            if (better := next(rivals, None)) is None:
                return best
            best = better

    def _search(self, point: Point) -> float:
        return min(float(self._locator.reserves(goal, point).min()) for goal in self._locator.goals)

    def _descend(self, start: Array) -> _End:
        """In the continuous parameters alone, since nothing need be defined between two choices."""
        space, free = self._space, ~self._space.is_discrete

        def point_at(own: Array) -> Point:
            shares = start.copy()
            shares[free] = own
            return space.scaled(shares)

        def reserves(own: Array) -> Array:
            return np.append(self._locator.held_reserves(point_at(own), held), self._sides.slacks(point_at(own)))

        def cost(own: Array) -> float:
            return self._price(point_at(own)) / self._unit

        def shortfall(own: Array) -> float:
            return float((np.minimum(self._locator.held_reserves(point_at(own), held), 0) ** 2).sum())

        # Steps this long stay clear of a surrogate's single precision.
        own, options = start[free], {"eps": 1e-3, "ftol": 1e-6, "maxiter": 25}
        settings: dict[str, Any] = {"method": "SLSQP", "bounds": [(0, 1)] * len(own), "options": options}
        least, held = self._search(point_at(own)), self._locator.held
        sides = [{"type": "ineq", "fun": lambda own: self._sides.slacks(point_at(own))}] * bool(self._sides)
        for _ in range(_SEQUENCES if len(own) else 0):
            moved = optimize.minimize(cost, own, constraints={"type": "ineq", "fun": reserves}, **settings).x
            if reserves(moved).min() < 10 * _FEASIBLE:
                moved = optimize.minimize(shortfall, moved, constraints=sides, **settings).x
            step, own, least = np.abs(moved - own).max(), np.clip(moved, 0, 1), self._search(point_at(moved))
            if step < 1e-3:
                break
            # With the latest points alone, it would swing between designs that each fail where the other is safe.
            held += self._locator.held
        point = point_at(own)
        is_allowed = self._sides.allow(point) or (len(own) and self._sides.slacks(point).min() > 10 * _FEASIBLE)
        return _End(space.shares(point), cost(own), least) if is_allowed else _End(start, math.inf, -1e9)
