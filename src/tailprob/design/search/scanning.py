"""The index along the parameters, read from the true model at two points a design.

A smooth surrogate rounds off a step and passes over a narrow window. These calls do neither, and whole runs judge
what they point to.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.analysis.design_values import design_direction
from tailprob.basics.arrays import Array, floats, unit_rows
from tailprob.design.search.joint import Joint
from tailprob.design.search.locating import Goal
from tailprob.errors import InputError, ModelError
from tailprob.estimates import Estimate
from tailprob.questions.space import Point
from tailprob.result import Result

SCANNED = 49  # values along an interval
_RADII, _FARTHEST = (
    floats([-0.25, 0.25]),
    3.0,
)  # about the target; and the most that an index is taken to differ from it
_SAME_WAY = 0.95  # the cosine from which two directions are one


class _Ray(NamedTuple):
    """A way to fail for one goal. `bias` is the true index less the one along it."""

    goal: int
    direction: Array
    bias: float


class Scanner:
    def __init__(self, joint: Joint, goals: Sequence[Goal]) -> None:
        self._joint, self._goals, self._seen = joint, goals, dict[tuple[Point, int, bytes], float]()
        rays = [_Ray(i, goal.worst.directions[0], 0.0) for i, goal in enumerate(goals) if goal.worst]
        self._rays = [_Ray(*ray) for ray in joint.kept("rays", rays)]

    def learn(self, point: Point, result: Result, found: Sequence[Estimate]) -> None:
        """A whole run gives each goal's way to fail, and sets right the index along it."""
        for i, (goal, own) in enumerate(zip(self._goals, found)):
            with contextlib.suppress(InputError):
                way = design_direction(own) if isinstance(own, Result) else design_direction(result, goal.mode)
                ray = _Ray(i, self._joint.kept(f"way {i}", unit_rows(way[None])[0]), 0.0)
                miss, along = own.reliability_index - goal.target, self._along([point], [ray])[0, 0]
                # Far from its target, the two points say too little of the index to be set right by it.
                ray = ray._replace(bias=miss - along if max(abs(miss), abs(along)) < _FARTHEST / 2 else 0.0)
                others = (old for old in self._rays if old.goal != i or old.direction @ ray.direction < _SAME_WAY)
                self._rays = [*(old for old in others if old.goal != i or old.bias), ray]

    def excesses(self, points: Sequence[Point]) -> Array:
        """The least of the indices over their targets. It is NaN where the model gave no number."""
        return floats((self._along(points, self._rays) + [ray.bias for ray in self._rays]).min(axis=1))

    def _along(self, points: Sequence[Point], rays: Sequence[_Ray]) -> Array:
        keys = [(ray.goal, ray.direction.tobytes()) for ray in rays]
        u = self._joint.in_u(np.vstack([np.outer(self._goals[r.goal].target + _RADII, r.direction) for r in rays]))
        if due := [point for point in dict.fromkeys(points) if any((point, *key) not in self._seen for key in keys)]:
            self._joint.run.announce("scanning the range")
            with self._joint.together([(point, u) for point in due]):
                for point in due:
                    self._seen |= {(point, *key): excess for key, excess in zip(keys, self._read(point, u, rays))}
        return floats([[self._seen[point, *key] for key in keys] for point in points]).reshape(len(points), len(rays))

    def _read(self, point: Point, u: Array, rays: Sequence[_Ray]) -> list[float]:
        reader = self._joint.reader
        try:
            margins = self._joint.margins(point, u)
        except ModelError:
            return [math.nan] * len(rays)
        g, modes, excesses = reader.value(margins), reader.modes(margins), []
        for row, ray in zip(range(0, len(u), 2), rays):
            mode = self._goals[ray.goal].mode
            values = g if mode is None or reader.system is None else modes[:, reader.system.names.index(mode)]
            pair = values[row : row + 2]
            excesses.append(math.nan if reader.is_refused(pair).any() else _root(*pair.tolist()))
        return excesses


def _root(inner: float, outer: float) -> float:
    """Where the margin crosses 0, counted from the target."""
    if not (math.isfinite(inner) and math.isfinite(outer) and inner > outer):
        return _FARTHEST if min(inner, outer) > 0 else -_FARTHEST if max(inner, outer) <= 0 else 0.0
    return float(np.clip(_RADII[0] + np.ptp(_RADII) * inner / (inner - outer), -_FARTHEST, _FARTHEST))
