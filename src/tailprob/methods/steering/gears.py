"""How much of its push each path gets.

A linear prediction can push far too hard, as on a path that rests in a well. The paths that resist such a push are
then never drawn, and their share is missing with no sign of it in the weights. So each path changes gear at random
times. Its weight is against the mixture of all such histories, which holds a gentle one for every path.
"""

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats

_GEARS, _CHANCES = floats([0.1, 0.4, 0.75, 1]), floats([0.17, 0.17, 0.16, 0.5])
_CHANGES = 3.0  # on average, within the horizon


class ControlScales:
    def __init__(self, rng: Rng, count: int, steps: int) -> None:
        self._rng, self._rate = rng, _CHANGES / steps
        self._gears = rng.choice(_GEARS, count, p=_CHANCES)
        self._beliefs = np.repeat(_CHANCES[:, None], count, axis=1)  # of each gear, given the path so far
        self.log_weights = np.zeros(count)

    def normals(self, pushes: Array) -> Array:
        """One step's, with a column for each path."""
        rng = self._rng
        if len(changing := np.flatnonzero(rng.random(len(self._gears)) < self._rate)):
            self._gears[changing] = rng.choice(_GEARS, len(changing), p=_CHANCES)
        normals, gears = rng.standard_normal(pushes.shape) + self._gears * pushes, _GEARS[:, None]
        logs = gears * (pushes * normals).sum(axis=0) - gears**2 * np.square(pushes).sum(axis=0) / 2
        largest = logs.max(axis=0)
        beliefs = ((1 - self._rate) * self._beliefs + self._rate * _CHANCES[:, None]) * np.exp(logs - largest)
        self._beliefs = beliefs / (total := beliefs.sum(axis=0))
        self.log_weights = self.log_weights - largest - np.log(total)
        return floats(normals)
