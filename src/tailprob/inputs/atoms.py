"""A distribution with point masses (atoms) beside a continuous part.

Its cdf is F(x) = w F_parent(x) + the sum of the atoms' probabilities up to x, where w is the share of the continuous
part. The normal score of a value is z = Phi^-1(F(x)), so each atom takes up an interval of scores.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.descriptions import as_given
from tailprob.inputs.laws import LARGEST_Z, Law, cumulative_chances, score_of
from tailprob.inputs.quantiles import Distribution, Quantiles, normal_score


class WithAtoms(Law):
    """A law that takes a few exact values, and otherwise follows a continuous one.

    Parameters
    ----------
    parent : distribution
        The continuous part.
    values : ndarray
        The atoms, in rising order.
    chances : ndarray
        The probability of each atom.
    continuous_share : float
        The probability of the continuous part, which is 1 less the sum of `chances`.
    """

    has_atoms = True

    def __init__(self, parent: Distribution, values: Array, chances: Array, continuous_share: float) -> None:
        self.parent = parent
        self.values = values
        self.chances = chances
        self._continuous_share = continuous_share
        self._quantiles = Quantiles(parent)
        # Entry k is the atoms' mass below, or above, a point that has k atoms below it.
        self._mass_below, self._mass_above = cumulative_chances(chances)

    def from_score(self, z: Array) -> Array:
        """Return the values that have the normal scores `z`."""
        starts, ends = self._steps
        atoms_below = np.searchsorted(ends, z)
        below = special.ndtr(z) - self._mass_below[atoms_below]
        above = special.ndtr(-z) - self._mass_above[atoms_below]
        parent_tail = np.clip(np.minimum(below, above) / self._continuous_share, 0, 1)
        parent_score = np.where(below < above, 1, -1) * special.ndtri(parent_tail)
        between_atoms = self._quantiles(np.clip(parent_score, -LARGEST_Z, LARGEST_Z))
        is_on_atom = z > np.append(starts, np.inf)[atoms_below]
        return np.where(is_on_atom, np.append(self.values, 0)[atoms_below], between_atoms)

    def score(self, x: Any) -> Array:
        """Return the normal scores of `x`. That of an atom is the upper end of its interval."""
        return self._score(x, np.searchsorted(self.values, x, side="right"))

    def logpdf(self, x: Any) -> Array:
        """Return the log density at `x`, or the log probability where `x` is an atom."""
        place = np.minimum(np.searchsorted(self.values, x), len(self.values) - 1)
        between = math.log(self._continuous_share) + self.parent.logpdf(x)
        return floats(np.where(self.values[place] == x, np.log(self.chances[place]), between))

    def support(self) -> tuple[float, float]:
        """Return the lowest and the highest possible value."""
        low, high = self.parent.support()
        return min(low, self.values[0]), max(high, self.values[-1])

    def describe(self) -> str:
        """Return the atoms and the continuous part in words, each with its probability."""
        atoms = ", ".join(f"{chance:.6g} of {value:g}" for chance, value in zip(self.chances, self.values))
        return f"mixture: {atoms}, {self._continuous_share:.6g} of ({as_given(self.parent)})"

    @cached_property
    def _steps(self) -> tuple[Array, Array]:
        """The normal scores at which each atom's interval begins, and those at which it ends."""
        atoms_below = np.arange(len(self.values))
        return self._score(self.values, atoms_below), self._score(self.values, atoms_below + 1)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean and the standard deviation, by the law of total variance."""
        parent_mean, parent_sd = float(self.parent.mean()), float(self.parent.std())
        mean = self._continuous_share * parent_mean + float(self.chances @ self.values)
        from_parent = self._continuous_share * (parent_sd**2 + (parent_mean - mean) ** 2)
        from_atoms = self.chances @ (self.values - mean) ** 2
        return mean, math.sqrt(from_parent + from_atoms)

    def _score(self, x: Any, atoms_below: Any) -> Array:
        """Return the normal scores of `x`, counting the first `atoms_below` atoms as lying below each value.

        `atoms_below` holds a count for each entry of `x`. At an atom, a count that leaves it out gives the start of its
        interval of scores, and one that includes it gives the end.
        """
        z = normal_score(self.parent, floats(x))
        log_share = math.log(self._continuous_share)
        with np.errstate(divide="ignore"):
            log_below = np.logaddexp(log_share + special.log_ndtr(z), np.log(self._mass_below[atoms_below]))
            log_above = np.logaddexp(log_share + special.log_ndtr(-z), np.log(self._mass_above[atoms_below]))
        return score_of(log_below, log_above)
