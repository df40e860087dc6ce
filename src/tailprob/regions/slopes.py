"""Gradients that cost little where earlier ones already span them."""

import numpy as np
from scipy import linalg

from tailprob.arrays import Array, floats, norm
from tailprob.problems.differences import gradient_step
from tailprob.sampling.run import Run

_CHECKS = 6  # random directions, which measure what the span leaves out
_LEFT_OUT = 0.02  # of a squared gradient. At an index of 6, that doubles a unit Gaussian's variance.
_NEW, _MOST_DIRECTIONS = 0.03, 96  # of a gradient outside the span, for that to grow; and how far it may


class Slopes:
    """Differences are taken along `basis` first, and across it only if a few random directions show a need."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.basis: Array = np.zeros((run.dim, 0))

    def __call__(self, u: Array, g: Array) -> Array:
        """As `Run.gradient`."""
        gradients = []
        for point, value in [(u, g)] if self._run.has_gradient else zip(u[:, None], g[:, None]):
            is_spanned = not self._run.has_gradient and 0 < self.basis.shape[1] < self._run.dim - 2 * _CHECKS
            gradients.append(
                self._by_differences(point[0], value[0])[None] if is_spanned else self._run.gradient(point, value)
            )
            self._span(gradients[-1])
        return np.vstack(gradients)

    def _by_differences(self, u: Array, g: float) -> Array:
        run, rank = self._run, self.basis.shape[1]
        step = gradient_step(run.noise(u))

        def along(directions: Array) -> Array:
            return floats((run.probe(u + step * directions.T) - g) / step)

        checks = np.linalg.qr(np.hstack([self.basis, run.rng.standard_normal((run.dim, _CHECKS))]))[0][:, rank:]
        taken = np.hstack([self.basis, checks])
        slopes = along(taken)
        if not np.mean(slopes[rank:] ** 2) * (run.dim - rank) > _LEFT_OUT * norm(slopes[:rank]) ** 2:
            return self.basis @ slopes[:rank]
        others = linalg.null_space(taken.T)
        return floats(taken @ slopes + others @ along(others))

    def _span(self, gradients: Array) -> None:
        for gradient in np.nan_to_num(gradients):
            outside = gradient - self.basis @ (self.basis.T @ gradient)
            if norm(outside) > _NEW * norm(gradient) and self.basis.shape[1] < _MOST_DIRECTIONS:
                self.basis = np.column_stack([self.basis, outside / norm(outside)])
