"""Points of standard normal space whose physical values are computed once, however many times or values they serve.

A cheap model is called at the same points u for every time of a life, and mapping u to the inputs' values x would
take longer than those calls.
"""

import weakref

from tailprob.basics.arrays import Array
from tailprob.inputs.joint import Inputs

# For each reused array, by its id, this has the inputs that last mapped it and their values, or None before that.
_MAPPED: dict[int, tuple[Inputs, Array] | None] = {}


def reused(u: Array) -> Array:
    """Mark the points `u` as reused and return them. They become read-only, and their values last as long."""
    u.flags.writeable = False
    _MAPPED[id(u)] = None
    weakref.finalize(u, _MAPPED.pop, id(u), None)
    return u


def values_at(inputs: Inputs, u: Array) -> Array:
    """Return `inputs.to_x(u)`, which is computed only once for points that are reused."""
    if id(u) not in _MAPPED:
        return inputs.to_x(u)
    mapped = _MAPPED[id(u)]
    if mapped is None or mapped[0] is not inputs:
        x = inputs.to_x(u)
        if x is u or x.base is u:
            return x  # Keeping these would keep the points alive.
        mapped = _MAPPED[id(u)] = (inputs, x)
    return mapped[1]
