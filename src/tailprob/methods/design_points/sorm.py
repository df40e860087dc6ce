"""The second-order reliability method (SORM): FORM corrected for the curvature of the boundary g = 0.

At a design point with the distance beta in standard normal space, and the principal curvatures k_i,

    Breitung (1984):                   p = Phi(-beta) * product of (1 + beta k_i)^(-1/2)
    Hohenbichler and Rackwitz (1988):  the same, with phi(beta) / Phi(-beta) in place of beta in the product

Tvedt's formula adds two further terms to Breitung's.

Failure is g <= 0. A design point is a point of the boundary that is locally nearest to the origin, and a saddle is a
point where a search stopped although the boundary comes nearer beside it. The `run` calls g within a budget, and holds
the warnings. A `finder` searches for design points and keeps them in its `points`. A system has several failure modes,
each with its limit state.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, log_sum, norm, safe_log
from tailprob.details import DesignPointDetails, SORMDetails
from tailprob.errors import ConvergenceError
from tailprob.methods.design_points.by_mode import linear_system, probe_origin, search_modes
from tailprob.methods.design_points.curvatures import Curvatures, curvatures_at
from tailprob.methods.design_points.finder import Finder
from tailprob.methods.design_points.form import (
    approximation,
    describe,
    first_order_log_parts,
    require_continuous_inputs,
    system_approximation,
)
from tailprob.methods.design_points.settings import DesignPointMethod
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.regions.local_search import Point
from tailprob.result import Result
from tailprob.sampling.run import Run

_FORMULAS = ("breitung", "hohenbichler", "tvedt")
# A point where some 1 + beta * k is under this is a saddle or lies on a ring, where no formula holds.
_LEAST_FACTOR = 1e-2
# After more saddles than this, the boundary is taken to be a ring about the origin.
_MOST_SADDLES = 4
# A warning is given if beta times the curvatures that were left out is over this.
_NOTABLE_REMAINDER = 0.05


@dataclass(frozen=True, kw_only=True)
class SORM(DesignPointMethod):
    """The second-order reliability method: `FORM` corrected for the curvatures at each design point.

    The result is an approximation whose error is not known, so it has no cv. Its details have the values of all three
    formulas. `estimate` raises a ConvergenceError if there is no design point, or the curvatures are too strong for the
    chosen formula.

    Parameters
    ----------
    max_points : int, default 32
        The most design points that are kept. With 1, there is no search for further points.
    probes : int, default 48
        The number of distant points at which the limit state is read, in each round of the search for further points.
    tolerance : float, default 1e-4
        The distance, in standard deviations, within which a local search has converged.
    max_iterations : int, default 100
        The most steps of one local search.
    formula : {"breitung", "hohenbichler", "tvedt"}, default "breitung"
        The formula that gives the result's probability.
    max_curvatures : int, default 100
        The most principal curvatures that are found at a point. The largest come first, and the others count as 0.

    Raises
    ------
    InputError
        If a setting is out of its range.

    Examples
    --------
    With beta = 3 and a curvature of 1, Breitung's formula halves FORM's 1.35e-03:

    >>> import tailprob as tp
    >>> problem = tp.Problem(lambda a, b: 3 - a + b**2 / 2, {"a": tp.normal(0, 1), "b": tp.normal(0, 1)})
    >>> print(f"{tp.estimate(problem, tp.SORM(), seed=1).probability:.0e}")
    7e-04
    """

    name = "sorm"
    rests_on_gradient = True
    formula: Literal["breitung", "hohenbichler", "tvedt"] = "breitung"
    max_curvatures: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("formula", self.formula, _FORMULAS)
        checks.counts(self, max_curvatures=1)

    def _run(self, run: Run) -> Result:
        """Find the design points and their curvatures, and return the probability by the chosen formula."""
        require_continuous_inputs(self, run)
        is_system, g_at_origin = probe_origin(run)
        if is_system:
            return self._run_on_system(run)
        finder = Finder(self, run)
        finder.find(g_at_origin)
        curvatures = self._curvatures(finder)
        points = finder.points
        first_order = first_order_log_parts(run, points)
        # There is a row for each design point, and a column for each formula.
        log_parts = first_order[:, None] + [_log_corrections(point.beta, curvatures[point].values) for point in points]
        log_totals = [math.nan if np.isnan(column).any() else log_sum(column) for column in log_parts.T]
        chosen = _FORMULAS.index(self.formula)
        if math.isnan(log_totals[chosen]) or log_totals[chosen] > 0:
            raise ConvergenceError(f'The curvatures are too strong for the {self.formula} formula. Try "auto".')
        details = SORMDetails(
            describe(run, points, log_parts[:, chosen]),
            curvatures[points[0]].values,
            *map(math.exp, [log_sum(first_order), *log_totals]),
        )
        return approximation(finder, log_totals[chosen], details)

    def _run_on_system(self, run: Run) -> Result:
        """Return the result for a system. Each half-space moves to where it holds its second-order probability."""
        curvatures: dict[Point, Curvatures] = {}
        modes = search_modes(self, run, after_search=lambda finder: curvatures.update(self._curvatures(finder)))

        def distances_by(formula: str) -> list[list[float]]:
            return [
                [_equivalent_beta(point, curvatures.get(point), formula) for point in mode.points] for mode in modes
            ]

        def system_probability(distances: list[list[float]] | None) -> float:
            if distances is not None and np.isnan(np.concatenate(distances)).any():
                return math.nan
            return math.exp(linear_system(run, modes, distances).solve(run.rng)[0])

        distances = distances_by(self.formula)
        for mode, mode_distances in zip(modes, distances):
            if np.isnan(mode_distances).any():
                raise ConvergenceError(
                    f'The curvatures of the mode {mode.name} are too strong for the {self.formula} formula. Try "auto".'
                )
        result = system_approximation(self, run, modes, distances)
        assert isinstance(result.details, DesignPointDetails)
        design_points = result.details.design_points
        nearest = min(curvatures, key=lambda point: norm(point.u - design_points[0].u), default=None)
        first_order = system_probability(None)
        by_formula = [
            result.probability if formula == self.formula else system_probability(distances_by(formula))
            for formula in _FORMULAS
        ]
        details = SORMDetails(
            design_points,
            np.zeros(0) if nearest is None else curvatures[nearest].values,
            *(first_order, *by_formula),
            by_mode=result.details.by_mode,
        )
        return replace(result, details=details)

    def _curvatures(self, finder: Finder) -> dict[Point, Curvatures]:
        """Return the curvatures at each of the finder's points, once saddles among them have been replaced."""
        try:
            curvatures = self._curvatures_leaving_saddles(finder)
        except BudgetExhausted:
            raise ConvergenceError("max_calls ran out before the curvatures were found. Raise it.") from None
        nearest = finder.points[0]
        if curvatures[nearest].left_out * abs(nearest.beta) > _NOTABLE_REMAINDER:
            finder.run.warnings.append("The curvatures past max_curvatures are not negligible. Raise it, or sample.")
        return {point: curvatures[point] for point in finder.points}

    def _curvatures_leaving_saddles(self, finder: Finder) -> dict[Point, Curvatures]:
        """Return the curvatures at all points examined. A saddle is dropped, and searches go on from both its sides.

        This changes `finder.points`. A ConvergenceError is raised if the saddles are too many, or no point is left.
        """
        examined: dict[Point, Curvatures] = {}
        saddles = 0
        while True:
            point = next((point for point in finder.points if point not in examined), None)
            if point is None:
                return examined
            curvatures = curvatures_at(finder.run, point, self.max_curvatures)
            examined[point] = curvatures
            factors = 1 + point.beta * curvatures.values
            if factors.min(initial=1) < _LEAST_FACTOR:
                finder.points.remove(point)
                finder.add_from(point.u + np.outer([1, -1], curvatures.directions[:, factors.argmin()]))
                saddles += 1
                if saddles > _MOST_SADDLES or not finder.points:
                    raise ConvergenceError(
                        'The limit state curves around the origin as a sphere does, so SORM has no answer. Try "auto".'
                    )


def _equivalent_beta(point: Point, curvatures: Curvatures | None, formula: str) -> float:
    """Return the distance of the half-space that holds the point's second-order probability, or NaN if it has none.

    `formula` is one of `_FORMULAS`. If `curvatures` is None, the point's beta is returned as it is.
    """
    if curvatures is None:
        return point.beta
    log_correction = _log_corrections(point.beta, curvatures.values)[_FORMULAS.index(formula)]
    return -float(special.ndtri_exp(special.log_ndtr(-point.beta) + log_correction))


def _log_corrections(beta: float, curvatures: Array) -> Array:
    """Return the log of each formula's ratio to Phi(-beta), in the order of `_FORMULAS`, or NaN where it fails."""
    if beta < 0:
        # The formulas are for the side away from the origin, which here is the safe one.
        safe_probability = np.exp(special.log_ndtr(beta) + _log_corrections(-beta, -curvatures))
        return floats(np.log1p(-np.where(safe_probability < 1, safe_probability, np.nan)) - special.log_ndtr(-beta))

    def log_product(factor: complex) -> complex:
        """Return the log of the product of (1 + factor * k)^(-1/2) over the curvatures k."""
        terms = 1 + factor * curvatures.astype(complex)
        return complex(-np.log(terms).sum() / 2) if (terms.real > 0).all() else complex(math.nan)

    hazard = math.sqrt(2 / math.pi) / special.erfcx(beta / math.sqrt(2))  # phi(beta) / Phi(-beta)
    log_breitung = log_product(beta).real
    log_hohenbichler = log_product(hazard).real
    # Tvedt's further terms have the products at beta + 1 and at beta + i, here as ratios to Breitung's.
    real_shift_ratio = np.exp(log_product(beta + 1) - log_breitung).real
    imaginary_shift_ratio = np.exp(log_product(beta + 1j) - log_breitung).real
    tvedt_ratio = 1 + (beta - hazard) * (1 - real_shift_ratio + (beta + 1) * (1 - imaginary_shift_ratio))
    log_tvedt = log_breitung + safe_log(tvedt_ratio) if tvedt_ratio > 0 else math.nan
    return floats([log_breitung, log_hohenbichler, log_tvedt])
