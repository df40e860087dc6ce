"""A surrogate's probabilities, corrected by the signs of fresh calls, where their sizes will not do.

Each call gives an unbiased estimate of the surrogate's relative error at its own value. That error changes slowly
along a sweep, so it is averaged over the neighbours, unless a value's own calls disagree with them.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats, safe_log
from tailprob.design.slices import Integral, Slice, integral_of
from tailprob.estimates import ErrorBar, Mode
from tailprob.methods.auto.guide import Guide
from tailprob.methods.auto.prediction import Prediction, all_around
from tailprob.methods.auto.tuning import DEFENCE, USUAL_CV
from tailprob.models.blas import one_thread
from tailprob.proposals.base import Mixture
from tailprob.regions.coverage import index_of
from tailprob.result import Diagnostics, Result, Search, Status
from tailprob.sampling.importance import WEIGHTLESS
from tailprob.sampling.keeper import Keeper
from tailprob.sampling.modes import advice
from tailprob.sampling.run import Batch, Run
from tailprob.sampling.undecided import Undecided

_TRUST = 0.85  # the share of the samples that follow the surrogate
_PLANNED = 600  # samples, which sets how many candidates each is picked from
_DISAGREES = 2.5  # standard errors
_LEAST_FAILURES = 5  # of a mode among the pooled calls, for more than a bound


class Correction(NamedTuple):
    """The true model's probabilities less the surrogate's, over the surrogate's of the system."""

    means: Array
    errors: Array
    calls: int


@dataclass(eq=False)
class Check:
    """One value's surrogate, with the fresh calls that were made there."""

    prediction: Prediction
    integral: Integral
    guide: Guide
    residuals: Array
    keeper: Keeper = field(default_factory=Keeper)
    failures: int = 0
    undecided: Undecided = field(default_factory=Undecided)

    @classmethod
    def of(cls, rng: Rng, prediction: Prediction, target_cv: float) -> "Check":
        around = all_around(prediction.surrogate.dim, index_of(prediction.log_probability))
        defence = Mixture.of([prediction.mixture.widened(), around], [1, 3 * DEFENCE])
        with one_thread():
            integral = integral_of(rng, prediction, min(target_cv, USUAL_CV))
            guide = Guide.following(rng, prediction, defence, _TRUST, _PLANNED)
        return cls(prediction, integral, guide, np.zeros((0, len(integral.probabilities))))

    @property
    def probability(self) -> float:
        return float(self.integral.probabilities[0])

    def draw(self, rng: Rng, count: int) -> tuple[Array, Array]:
        with one_thread():
            return self.guide.draw(rng, count, len(self.residuals))

    def add_calls(self, run: Run, u: Array, log_weights: Array) -> None:
        g, modes = run.assess(u, log_weights < math.log(self.probability) - WEIGHTLESS)
        assert isinstance(self.prediction.surrogate, Slice)
        misses = floats(np.column_stack([g, modes]) <= 0) - self.prediction.surrogate.verdicts(u)
        self.residuals = np.vstack([self.residuals, misses * np.exp(log_weights)[:, None] / self.probability])
        self.keeper.add(Batch(u, g, log_weights, modes))
        self.undecided = self.undecided.plus(g, modes, log_weights, run.system, run.threshold)
        self.failures += int((g <= 0).sum())


def correction(own: Check, neighbours: list[Check]) -> Correction:
    """`neighbours` include `own`."""
    pooled = np.vstack([check.residuals for check in neighbours])
    spreads, count = pooled.std(axis=0), len(pooled)
    gap = abs(own.residuals[:, 0].mean() - pooled[:, 0].mean()) * math.sqrt(len(own.residuals))
    if len(neighbours) > 1 and gap > _DISAGREES * spreads[0]:
        return correction(own, [own])
    # What the values' own means scatter by beyond their noise is a true difference between them.
    between = sum(len(c.residuals) * (c.residuals.mean(axis=0) - pooled.mean(axis=0)) ** 2 for c in neighbours)
    excess = np.maximum(between - (len(neighbours) - 1) * spreads**2, 0) / count
    return Correction(pooled.mean(axis=0), np.sqrt(spreads**2 / count + excess + (2 / count) ** 2), count)


def cv_of(check: Check, found: Correction) -> float:
    return math.hypot(found.errors[0], check.integral.errors[0] / check.probability) / max(1 + found.means[0], 1e-9)


def corrected(run: Run, check: Check, found: Correction, search: Search | None) -> Result:
    unit, count = check.probability, len(check.residuals)
    probabilities = np.clip(check.integral.probabilities + unit * found.means, 0, 1)
    cv, modes = cv_of(check, found), dict[str, Mode]()
    if (system := run.system) is not None and system.has_modes:
        is_covered = system.root.is_failed_by(len(system.names))
        for i, name in enumerate(system.names, 1):
            p, error = float(probabilities[i]), math.hypot(unit * found.errors[i], check.integral.errors[i])
            is_resolved = bool(is_covered[i - 1]) and p / unit * found.calls >= _LEAST_FAILURES
            # A mode that does not fail the system by itself may fail where no sample goes.
            unseen = -math.inf if is_resolved else math.log(p + 2 * error) if is_covered[i - 1] else 0.0
            bar = ErrorBar(error / p if is_resolved else math.inf, log_ceiling=0 if is_resolved else min(unseen, 0))
            modes[name] = Mode(safe_log(p), float(check.integral.shares[i - 1]), is_resolved, bar)
    errors = run.all_failures.account(run.problem, run.problem.varied)
    is_precise = run.target_cv is None or cv <= run.target_cv
    return Result(
        log_probability=safe_log(float(probabilities[0])),
        status=Status.CONVERGED if is_precise else Status.BUDGET_EXHAUSTED,
        calls=count,
        gradient_calls=0,
        method=run.method,
        seed=run.seed,
        warnings=(*advice(modes), *run.model_warnings()),
        explanation=f"One surrogate served the sweep. {found.calls} fresh calls at and near this value corrected it.",
        proposal=check.guide.candidates,
        diagnostics=Diagnostics(count, check.failures, float(check.failures), None, np.zeros((0, 3))),
        modes=modes,
        search=search,
        errors=errors and check.undecided.weighed(errors, count, safe_log(float(probabilities[0]))),
        _error_bar=ErrorBar(cv),
        _samples=check.keeper.samples(system),
    )
