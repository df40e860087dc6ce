"""Finds the cheapest design on a surrogate, by sequential optimisation (Du and Chen 2004).

A *design* gives a value to each parameter. It is held as a `point` of those values, or as their *shares* of the ranges,
from 0 to 1. A discrete parameter has a list of *choices*. The *surrogate* is a cheap fit to the model's margins, which
are <= 0 at failure, so nothing here calls the model.

A *goal* is the target reliability index of the system or of one failure mode. Each goal has a sphere in standard normal
space, whose radius is near that index. A margin's *worst point* is where it is least on the sphere, and its value there
is its *reserve*. A design meets a goal if no reserve is negative. A *descent* finds the worst points, minimises the
cost with their directions *held* fixed, and repeats.
"""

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

# In every so many rounds, this many random starts are added. More would find other optima, and take longer.
_ROUNDS_PER_RESTART = 3
_RANDOM_STARTS = 3
# The worst points are found and the cost is minimised at most this many times in one descent.
_SEQUENCES = 6
# A descent ends sooner once no share moves by this much.
_LEAST_MOVE = 1e-3
# A reserve above this counts as met, which allows for the optimiser's tolerance.
_FEASIBLE = -1e-4
# The design of a random start must be cheaper by this share of the costs' range, or it would hop between equals.
_CLEARLY_CHEAPER = 1e-3
# The costs' range is taken from this many random designs.
_COST_SAMPLES = 16
# If all parameters are discrete, up to this many designs are simply tried in the order of their cost.
_MOST_LISTED = 2000
# These are the options of SLSQP. With longer differences, its line search fails near the optimum, at many evaluations.
_SLSQP_OPTIONS = {"eps": 1e-5, "ftol": 1e-6, "maxiter": 25}
# A design outside the side constraints is given this reserve, so that it ranks last.
_FORBIDDEN = -1e9


class _LocalOptimum(NamedTuple):
    """The design at which one descent ends.

    Attributes
    ----------
    shares : ndarray of shape (parameters,)
        The design, as shares of the ranges.
    cost : float
        Its cost, in units of the costs' range.
    reserve : float
        Its least reserve over all targets.
    """

    shares: Array
    cost: float
    reserve: float

    def rank(self, handicap: float = 0.0) -> tuple[float, float]:
        """Return the key (violation, cost + `handicap`), which sorts designs that meet the goals first, by their cost.

        The violation is 100 times the amount by which the reserve is under `_FEASIBLE`. It is rounded, so that the cost
        decides between designs that miss by about as much. `handicap` is in units of the costs' range.
        """
        violation = round(min(self.reserve - _FEASIBLE, 0) * -100, 1)
        return violation, self.cost + handicap


class DesignDescent:
    """The search for the cheapest design that meets all goals on the surrogate.

    Parameters
    ----------
    locator : Locator
        The outer loop, which refits the surrogate and adjusts the spheres' radii in each of its rounds. It holds the
        goals, and the present design as its `point`.
    cost_at : callable
        Gives the cost of a design.
    constraints : SideConstraints
        The user's further conditions on the parameters, such as h <= 2 b.
    """

    def __init__(self, locator: Locator, cost_at: Callable[[Point], float], constraints: SideConstraints) -> None:
        self._locator = locator
        self._cost_at = cost_at
        self._constraints = constraints
        # The space holds the parameters and their ranges. Its `shares` turns a point into shares, and `scaled` back.
        self._space = locator.joint.space
        self._rng = locator.joint.run.rng
        self._last_round = 0
        random_shares = self._rng.random((_COST_SAMPLES, len(self._space.names)))
        random_designs = [self._admitted(shares) for shares in random_shares]
        self._cost_range = float(np.ptp([cost_at(point) for point in random_designs])) or 1.0
        self._designs_by_cost: list[Point] = []
        choices = [bounds.choices for bounds in self._space.ranges]
        # A continuous parameter has no choices, so the product is 0 unless all parameters are discrete.
        if 0 < math.prod(map(len, choices)) <= _MOST_LISTED:
            self._designs_by_cost = sorted(filter(constraints.allow, itertools.product(*choices)), key=cost_at)

    def cheapest(self) -> Point:
        """Return the cheapest design that meets the goals, or else the one whose least reserve is largest.

        If all parameters are discrete and the designs are few, they are tried in order of cost. Otherwise a descent
        starts from the locator's present design, and in every few rounds from random ones too. The worst points that
        the goals store are overwritten.
        """
        if self._designs_by_cost:
            return self._cheapest_listed()
        space = self._space
        rounds = self._locator.rounds
        is_restart_due = rounds % _ROUNDS_PER_RESTART == 0 and rounds != self._last_round
        self._last_round = rounds
        random_starts = self._rng.random((_RANDOM_STARTS if is_restart_due else 0, len(space.names)))
        starts = [space.shares(self._locator.point), *random_starts]
        optima = [self._search_choices(space.shares(self._admitted(start))) for start in starts]
        ranks = [optima[0].rank(), *(optimum.rank(_CLEARLY_CHEAPER) for optimum in optima[1:])]
        return self._admitted(optima[ranks.index(min(ranks))].shares)

    def _admitted(self, shares: Array) -> Point:
        """Return the design at these shares, moved if need be to where the side constraints allow it."""
        return self._constraints.admitted(self._space.scaled(shares))

    def _cheapest_listed(self) -> Point:
        """Return the first listed design that meets the goals, or else the one whose least reserve is largest."""
        self._find_worst_points(self._locator.point)
        reserves = []
        for point in self._designs_by_cost:
            reserve = float(self._locator.held_reserves(point).min())
            # Worst points found at another design may overstate this one's reserve, so a pass is checked anew.
            if reserve > _FEASIBLE:
                reserve = self._find_worst_points(point)
            if reserve > _FEASIBLE:
                return point
            reserves.append(reserve)
        return self._designs_by_cost[int(np.argmax(reserves))]

    def _search_choices(self, start: Array) -> _LocalOptimum:
        """Return the best local optimum that changing the discrete parameters leads to, from the shares `start`.

        One or two of them change at a time, and a descent in the continuous parameters follows each change. The search
        moves on whenever that gives a better `rank`, and ends when no change does.
        """
        optima_by_choices: dict[Point, _LocalOptimum] = {}

        def optimum_from(point: Point) -> _LocalOptimum:
            choices = tuple(floats(point)[self._space.is_discrete].tolist())
            if choices not in optima_by_choices:
                optima_by_choices[choices] = self._descend(self._space.shares(point))
            return optima_by_choices[choices]

        best = optimum_from(self._space.scaled(start))
        while True:
            for neighbour in self._space.neighbours(self._space.scaled(best.shares)):
                rival = optimum_from(neighbour)
                if rival.rank() < best.rank():
                    best = rival
                    break
            else:
                return best

    def _find_worst_points(self, point: Point) -> float:
        """Find each goal's worst points at the design `point`, store them in the goal, and return the least reserve."""
        return min(float(self._locator.reserves(goal, point).min()) for goal in self._locator.goals)

    def _descend(self, start: Array) -> _LocalOptimum:
        """Minimise the cost from the shares `start`, in the continuous parameters alone.

        The discrete ones stay, since nothing need be defined between two choices. `free` holds the continuous shares.
        A *slack* is a constraint's value, which is 0 or more where it holds. The goals' worst points are overwritten.
        If the descent ends outside the side constraints, `start` is returned with an infinite cost.

        Parameters
        ----------
        start : ndarray of shape (parameters,)
            The shares of all parameters, the discrete ones too.

        Returns
        -------
        _LocalOptimum
            The design at which the descent ends, with its scaled cost and its least reserve.
        """
        is_continuous = ~self._space.is_discrete

        def design_at(free: Array) -> Point:
            shares = start.copy()
            shares[is_continuous] = free
            return self._space.scaled(shares)

        def cost(free: Array) -> float:
            return self._cost_at(design_at(free)) / self._cost_range

        def side_slacks(free: Array) -> Array:
            return self._constraints.slacks(design_at(free))

        def all_slacks(free: Array) -> Array:
            return np.append(self._locator.held_reserves(design_at(free), held), side_slacks(free))

        def violation(free: Array) -> float:
            return float((np.minimum(self._locator.held_reserves(design_at(free), held), 0) ** 2).sum())

        free = start[is_continuous]
        settings: dict[str, Any] = {"method": "SLSQP", "bounds": [(0, 1)] * len(free), "options": dict(_SLSQP_OPTIONS)}
        side_constraints = [{"type": "ineq", "fun": side_slacks}] if self._constraints else []
        reserve = self._find_worst_points(design_at(free))
        # This lists each goal with the worst points that have just been found.
        held = self._locator.held
        for _ in range(_SEQUENCES if len(free) else 0):
            moved = optimize.minimize(cost, free, constraints={"type": "ineq", "fun": all_slacks}, **settings).x
            if all_slacks(moved).min() < 10 * _FEASIBLE:
                # No design nearby meets the goals, so the one that misses them least is taken.
                moved = optimize.minimize(violation, moved, constraints=side_constraints, **settings).x
            move = np.abs(moved - free).max()
            free = np.clip(moved, 0, 1)
            reserve = self._find_worst_points(design_at(moved))
            if move < _LEAST_MOVE:
                break
            # With the latest points alone, it would swing between designs that each fail where the other is safe.
            held += self._locator.held
        point = design_at(free)
        if self._constraints.allow(point) or (len(free) and side_slacks(free).min() > 10 * _FEASIBLE):
            return _LocalOptimum(shares=self._space.shares(point), cost=cost(free), reserve=reserve)
        return _LocalOptimum(shares=start, cost=math.inf, reserve=_FORBIDDEN)
