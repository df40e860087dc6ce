"""From the true model's samples to the curves, and to how many more samples each step needs."""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.conditioning.course import Course
from tailprob.conditioning.signs import Drawn
from tailprob.methods.auto.tuning import UNMET


class Means(NamedTuple):
    """Of the terms at each future step, and last of the denominator's, in units of exp(`log_unit`).

    `sizes` are their effective numbers.
    """

    counts: Indices
    values: Array
    variances: Array
    sizes: Array
    log_unit: float

    @classmethod
    def of(cls, drawn: Drawn, course: Course, evidence: tuple[float, float] | None) -> "Means":
        """`evidence` is the denominator's logarithm and its cv, where it needed no call."""
        places, length = np.where(drawn.steps < 0, len(course.steps), drawn.steps) - course.past, len(course.future) + 1
        logs = np.where(drawn.factors != 0, drawn.log_weights, -np.inf)
        log_unit = evidence[0] if evidence else float(np.nan_to_num(logs.max(), neginf=0))
        terms, largest = np.exp(np.minimum(logs - log_unit, 300)) * drawn.factors, np.zeros(length)
        counts, sums, squares = (np.bincount(places, own, length) for own in (None, terms, terms**2))
        np.maximum.at(largest, places, np.abs(terms))
        some = np.maximum(counts, 1)
        # The error allows for one more term that is larger than any so far.
        variances = (
            np.maximum(squares - sums**2 / some, 0) * some / np.maximum(some - 1, 1) + (UNMET * largest) ** 2
        ) / some**2
        values, sizes = np.maximum(sums, 0) / some, np.maximum(sums, 0) ** 2 / np.maximum(squares, 1e-300)
        if evidence:
            values[-1], variances[-1], sizes[-1] = 1, evidence[1] ** 2, np.inf
        return cls(counts.astype(np.intp), floats(values), floats(variances), floats(sizes), log_unit)

    @property
    def own_cvs(self) -> Array:
        return np.where(self.values > 0, np.sqrt(self.variances) / np.maximum(self.values, 1e-300), np.inf)

    def curves(self) -> tuple[Array, Array]:
        """The annual and the cumulative probabilities, and their cvs."""
        first, own, whole, of_whole = self.values[:-1], self.variances[:-1], self.values[-1], self.variances[-1]
        lost, of_lost = np.cumsum(first), np.cumsum(own)
        alive = np.maximum(np.maximum(whole - lost + first, first), 1e-150)
        probabilities = np.minimum(np.stack([first / alive, lost / max(whole, 1e-150)]), 1)
        of_annual = self.own_cvs[:-1] ** 2 + (of_whole + of_lost - own) / alive**2
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = np.stack([of_annual, of_lost / lost**2 + self.own_cvs[-1] ** 2])
        return probabilities, np.where(probabilities > 0, np.sqrt(squares), np.inf)
