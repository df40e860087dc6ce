"""What is done at each step of a sweep over many steps, forwards or back in time, on either back end.

`Equation.scan` repeats such a "body": in a loop on NumPy, and within one compiled call on JAX, where a call for each
step would take most of the time. So a body may use only what both kinds of array can do.

A body takes the equation, the time `t` at which the step begins, its length `h`, the paths' inputs `rows` (the starting
state and then the random parameters), what the step before has carried over, and this step's own items. It returns what
it carries over, and its results. Every array has a last axis for the paths.
"""

from collections.abc import Callable
from typing import Any

Arrays = tuple[Any, ...]
Body = Callable[[Any, Any, Any, Any, Arrays, Arrays], tuple[Arrays, Arrays]]

# A path has blown up when it passes this size, which is still safe to square.
_HUGE = 1e100


def forwards(equation: Any, t: Any, h: Any, rows: Any, carried: Arrays, items: Arrays) -> tuple[Arrays, Arrays]:
    """Take one step. A path that has blown up stays where it was.

    It carries the state, its observed value, and whether the path is intact. The items are the step's normals, perhaps
    followed by gains and slopes: the normals then fall by the gains times the product of the slopes and the state.

    The results are the three that it carries, the observed value's variance in a unit of time, and the normals used.
    """
    x, value, was_intact = carried
    normals, *feedback = items
    where = x.__array_namespace__().where
    if feedback:
        gains, slopes = feedback
        normals = normals - gains * (slopes * x).sum(axis=0)
    next_x, next_value, variance = equation.step(t, h, x, normals, rows)
    is_intact = was_intact & (abs(next_x).sum(axis=0) + abs(next_value) + variance < _HUGE)
    carried = where(is_intact, next_x, x), where(is_intact, next_value, value), is_intact
    return carried, (*carried, where(is_intact, variance, 0), normals)


def backwards(equation: Any, t: Any, h: Any, rows: Any, carried: Arrays, items: Arrays) -> tuple[Arrays, Arrays]:
    """Carry a quantity's slopes by the state and the random parameters back over one step.

    The items are the state before the step, the step's normals, the slopes that the quantity has by that state
    directly, and whether the step comes before the quantity's time. The results are the slopes by that state and the
    parameters, and those by the normals.
    """
    (later_slopes,) = carried
    x, normals, direct_slopes, is_before = items
    arrays = x.__array_namespace__()
    size = len(x)
    by_inputs, by_normals = equation.pull_back(t, h, x, normals, rows, later_slopes[:size])
    slopes = direct_slopes + arrays.where(is_before, by_inputs, 0)
    # A parameter acts at every step, so its slopes add up.
    slopes = arrays.concat([slopes[:size], slopes[size:] + later_slopes[size:]])
    return (slopes,), (slopes, arrays.where(is_before, by_normals, 0))
