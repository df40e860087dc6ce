"""Random scaling of the control that steers each path, and the importance weight that undoes it.

The control a is a shift of the mean of a step's standard normal increments z. It comes from a linear prediction, and
can be far too strong, as on a path that rests in a well. The paths that resist it are then never drawn, and their share
is missing with no sign of it in the weights. So each path gets only a scale s of its control, and draws s anew at
random times. Given s, the density of a step over that of the plain noise is

    exp(s a.z - s^2 |a|^2 / 2)

A path's weight is against the mixture over all histories of s, which holds a gentle one for every path. That mixture
is summed by the forward recursion of a hidden Markov chain.
"""

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats

# A path gets one of these shares of its control. The small ones cost efficiency where the prediction is right.
_SCALES = floats([0.1, 0.4, 0.75, 1])
# Each scale is drawn with this chance.
_SCALE_CHANCES = floats([0.17, 0.17, 0.16, 0.5])
# A path draws its scale anew this many times within the horizon, on average.
_REDRAWS = 3.0


class ControlScales:
    """The control scales of `count` paths over `steps` time steps.

    Attributes
    ----------
    log_weights : Array
        The log importance weight of each path's increments so far.
    """

    def __init__(self, rng: Rng, count: int, steps: int) -> None:
        self._rng = rng
        self._redraw_chance = _REDRAWS / steps
        self._scales = rng.choice(_SCALES, count, p=_SCALE_CHANCES)
        # This is the chance of each scale given the path so far, with the shape (scales, paths).
        self._posterior = np.repeat(_SCALE_CHANCES[:, None], count, axis=1)
        self.log_weights = np.zeros(count)

    def draw_normals(self, controls: Array) -> Array:
        """Return one step's increments of the noise, each shifted by its path's scale times its control.

        `controls` and the result have the shape (Wiener processes, paths). Some paths first draw their scale anew, and
        `log_weights` is updated.
        """
        rng = self._rng
        redrawn = np.flatnonzero(rng.random(len(self._scales)) < self._redraw_chance)
        if len(redrawn):
            self._scales[redrawn] = rng.choice(_SCALES, len(redrawn), p=_SCALE_CHANCES)
        normals = rng.standard_normal(controls.shape) + self._scales * controls

        scales = _SCALES[:, None]
        log_ratios = scales * (controls * normals).sum(axis=0) - scales**2 * np.square(controls).sum(axis=0) / 2
        log_largest = log_ratios.max(axis=0)
        prior = (1 - self._redraw_chance) * self._posterior + self._redraw_chance * _SCALE_CHANCES[:, None]
        joint = prior * np.exp(log_ratios - log_largest)
        total = joint.sum(axis=0)
        self._posterior = joint / total
        self.log_weights = self.log_weights - log_largest - np.log(total)
        return floats(normals)
