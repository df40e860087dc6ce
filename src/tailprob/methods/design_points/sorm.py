"""The second-order reliability method."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, log_sum, norm, safe_log
from tailprob.details import DesignPointDetails, SORMDetails
from tailprob.errors import ConvergenceError
from tailprob.methods.design_points.by_mode import linear_system, search_modes
from tailprob.methods.design_points.curvatures import Curvatures, curvatures_at
from tailprob.methods.design_points.finder import DesignPointMethod, Finder
from tailprob.methods.design_points.form import (
    approximation,
    continuous_start,
    describe,
    first_order_parts,
    system_approximation,
)
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.regions.local_search import Point
from tailprob.result import Result
from tailprob.sampling.run import Run

_FORMULAS = ("breitung", "hohenbichler", "tvedt")
_FLAT = 1e-2  # 1 + beta * kappa under this is a saddle or a ring, where no formula holds
_MOST_SADDLES = 4  # with more, it is taken to be a ring
_NOTABLE = 0.05  # of beta times the curvatures that were left out


@dataclass(frozen=True, kw_only=True)
class SORM(DesignPointMethod):
    """FORM corrected for the curvatures, of which at most the `max_curvatures` leading ones are found."""

    name = "sorm"
    rests_on_gradient = True
    formula: Literal["breitung", "hohenbichler", "tvedt"] = "breitung"
    max_curvatures: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("formula", self.formula, _FORMULAS)
        checks.counts(self, max_curvatures=1)

    def _run(self, run: Run) -> Result:
        is_system, at_origin = continuous_start(self, run)
        if is_system:
            return self._for_system(run)
        finder = Finder.of(self, run)
        finder.find(at_origin)
        curvatures = self._curvatures(finder)
        points = finder.points
        first_order = first_order_parts(run, points)
        parts = first_order[:, None] + [_log_corrections(p.beta, curvatures[p].values) for p in points]
        totals = [math.nan if np.isnan(column).any() else log_sum(column) for column in parts.T]
        chosen = _FORMULAS.index(self.formula)
        if not totals[chosen] <= 0:
            raise ConvergenceError(f'The curvatures are too strong for the {self.formula} formula. Try "auto".')
        details = SORMDetails(
            describe(run, points, parts[:, chosen]),
            curvatures[points[0]].values,
            *map(math.exp, [log_sum(first_order), *totals]),
        )
        return approximation(finder, totals[chosen], details)

    def _for_system(self, run: Run) -> Result:
        """Each design point's half-space moves to where it holds that point's second-order probability."""
        curvatures: dict[Point, Curvatures] = {}
        searched = search_modes(self, run, then=lambda finder: curvatures.update(self._curvatures(finder)))

        def distances(formula: int) -> list[list[float]]:
            return [[_equivalent_beta(p, curvatures.get(p), formula) for p in mode.points] for mode in searched]

        def probability(by_mode: list[list[float]] | None) -> float:
            if by_mode is not None and np.isnan(np.concatenate(by_mode)).any():
                return math.nan
            return math.exp(linear_system(run, searched, by_mode).solve(run.rng)[0])

        chosen = distances(_FORMULAS.index(self.formula))
        for mode, own in zip(searched, chosen):
            if np.isnan(own).any():
                raise ConvergenceError(
                    f'The curvatures of the mode {mode.name} are too strong for the {self.formula} formula. Try "auto".'
                )
        result = system_approximation(self, run, searched, chosen)
        first_order = result.details
        assert isinstance(first_order, DesignPointDetails)
        nearest = min(curvatures, key=lambda point: norm(point.u - first_order.design_points[0].u), default=None)
        details = SORMDetails(
            first_order.design_points,
            np.zeros(0) if nearest is None else curvatures[nearest].values,
            probability(None),
            *(result.probability if f == self.formula else probability(distances(i)) for i, f in enumerate(_FORMULAS)),
            by_mode=first_order.by_mode,
        )
        return replace(result, details=details)

    def _curvatures(self, finder: Finder) -> dict[Point, Curvatures]:
        try:
            curvatures = self._curvatures_at_minima(finder)
        except BudgetExhausted:
            raise ConvergenceError("max_calls ran out before the curvatures were found. Raise it.") from None
        if curvatures[finder.points[0]].left_out * abs(finder.points[0].beta) > _NOTABLE:
            finder.run.warnings.append("The curvatures past max_curvatures are not negligible. Raise it, or sample.")
        return {point: curvatures[point] for point in finder.points}

    def _curvatures_at_minima(self, finder: Finder) -> dict[Point, Curvatures]:
        """A point with 1 + beta * kappa <= 0 is a saddle, and the search goes on from beside it."""
        found: dict[Point, Curvatures] = {}
        saddles = 0
        while pending := [point for point in finder.points if point not in found]:
            point = pending[0]
            found[point] = curvatures = curvatures_at(finder.run, point, self.max_curvatures)
            stiffness = 1 + point.beta * curvatures.values
            if stiffness.min(initial=1) < _FLAT:
                finder.points.remove(point)
                finder.add_from(point.u + np.outer([1, -1], curvatures.directions[:, stiffness.argmin()]))
                saddles += 1
                if saddles > _MOST_SADDLES or not finder.points:
                    raise ConvergenceError(
                        'The limit state curves around the origin as a sphere does, so SORM has no answer. Try "auto".'
                    )
        return found


def _equivalent_beta(point: Point, curvatures: Curvatures | None, formula: int) -> float:
    if curvatures is None:
        return point.beta
    log_probability = special.log_ndtr(-point.beta) + _log_corrections(point.beta, curvatures.values)[formula]
    return -float(special.ndtri_exp(log_probability))


def _log_corrections(beta: float, curvatures: Array) -> Array:
    """Each formula's log ratio to the first-order probability."""
    if beta < 0:  # the formulas are for the side away from the origin
        safe = np.exp(special.log_ndtr(beta) + _log_corrections(-beta, -curvatures))
        return floats(np.log1p(-np.where(safe < 1, safe, np.nan)) - special.log_ndtr(-beta))
    hazard = math.sqrt(2 / math.pi) / special.erfcx(beta / math.sqrt(2))

    def log_product(factor: complex) -> complex:
        terms = 1 + factor * curvatures.astype(complex)
        return complex(-np.log(terms).sum() / 2) if (terms.real > 0).all() else complex(math.nan)

    breitung = log_product(beta).real
    next_level, turned = (np.exp(log_product(beta + shift) - breitung).real for shift in (1, 1j))
    tvedt = 1 + (beta - hazard) * (1 - next_level + (beta + 1) * (1 - turned))
    return floats([breitung, log_product(hazard).real, breitung + safe_log(tvedt) if tvedt > 0 else math.nan])
