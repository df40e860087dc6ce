"""A result's failing samples."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats, log_sum, normalised
from tailprob.details import DesignPointDetails
from tailprob.errors import InputError
from tailprob.inputs.joint import Inputs
from tailprob.problems.problem import Problem
from tailprob.problems.systems.system import check_mode
from tailprob.proposals.framed import fitted_frame
from tailprob.proposals.gaussian import Gaussian
from tailprob.result import Result, Samples


@dataclass(frozen=True, eq=False)
class Failures:
    """Failing points, one a row: `x` in the user's units with a column for each of `labels`.

    With their `weights`, which sum to 1, they are a sample of the inputs given failure. `g` is the model's own.
    """

    x: Array
    u: Array
    g: Array
    weights: Array
    labels: tuple[str, ...]

    def __getitem__(self, label: str) -> Array:
        if label not in self.labels:
            raise KeyError(label)
        return self.x[:, self.labels.index(label)]


def failures(result: Result, *, mode: str | None = None) -> Failures:
    """The calls of the model that failed, weighted as a sample of the inputs given failure; or as many as were kept."""
    result = of_mode(result, mode)
    samples_of(result)
    if result.samples is None or not (result.samples.g <= 0).any():
        raise InputError("None of the few calls behind this estimate failed so. Estimate that mode alone.")
    return _failing(result, result.samples, mode)


def fullest_failures(result: Result, *, mode: str | None = None) -> Failures:
    """Likewise, but a stand-in's many samples where fresh calls have borne it out."""
    result = of_mode(result, mode)
    return _failing(result, samples_of(result), mode)


def _failing(result: Result, samples: Samples, mode: str | None) -> Failures:
    inputs, failed = inputs_of(result), samples.g <= 0
    u, g = samples.u[failed], samples.g[failed] + (result.settings.get("threshold", 0.0) if mode is None else 0.0)
    return Failures(inputs.to_x(u), u, g, normalised(samples.log_weights[failed]), inputs.labels)


def of_mode(result: Result, mode: str | None) -> Result:
    """The result as if that mode had been the only one, with g in the mode's own units."""
    if mode is None:
        return result
    check_mode(mode := str(mode), result.modes)
    samples, predicted = (_of_one_mode(result, own, mode) for own in (result.samples, result._predicted))
    details, own = result.details, result.modes[mode]
    if isinstance(details, DesignPointDetails) and (by_mode := details.by_mode):
        details = replace(details, design_points=by_mode[mode]) if by_mode[mode] else None
    changes: dict[str, Any] = {"log_probability": own.log_probability, "_error_bar": own.error_bar}
    return replace(result, details=details, modes={mode: own}, _samples=samples, _predicted=predicted, **changes)


def _of_one_mode(result: Result, samples: Samples | None, mode: str) -> Samples | None:
    if samples is None or samples.modes is None or samples.mode_reaches is None:
        return samples
    column, own = list(result.modes).index(mode), result.modes[mode]
    g, reach = samples.modes[:, column], float(samples.mode_reaches[column])
    if reach < 0 or not own.is_resolved or own.is_predicted:
        raise InputError(
            f"The system's samples say too little of the mode {mode!r}. Estimate problem.mode({mode!r}) alone."
        )
    kept = g <= reach
    columns = samples.coordinates[kept], g[kept], samples.log_weights[kept], samples.families[kept]
    errors: dict[str, Any] = {"allowance": samples.allowance and own.cv, "drift": samples.drift}
    return Samples(*columns, samples.count, reach, samples.basis, **errors)


def samples_of(result: Result) -> Samples:
    if not isinstance(result, Result):
        raise InputError(f"This needs the result of tp.estimate, not {result!r:.60}.")
    if (samples := result.fullest_samples) is None:
        raise InputError(f'This result of "{result.method}" holds no samples to analyse. Estimate with "auto".')
    if not (samples.g <= 0).any():
        raise InputError("No sample of this result failed, so there is nothing to analyse.")
    return samples


def posterior_frame(result: Result) -> Gaussian:
    """A Gaussian like u given the evidence; without any, the standard one."""
    if (u := result.posterior_points) is None:
        return Gaussian.isotropic(np.zeros(result.settings["dim"]))
    return fitted_frame(u, len(np.unique(u[:, 0])))


def departures_from_posterior(result: Result, u: Array) -> Array:
    """How far each input's normal score lies from its mean given the evidence, in its sds given the evidence."""
    assert result.posterior_points is not None
    usual, scores = map(inputs_of(result).correlated, (result.posterior_points, u))
    return floats((scores - usual.mean(axis=0)) / np.maximum(usual.std(axis=0), 1e-12))


def inputs_of(result: Result) -> Inputs:
    if result.problem is None:
        raise InputError("This result has no problem with it. Load it with Result.load(path, problem).")
    if not isinstance(result.problem, Problem):
        raise InputError("A union of events, such as a grid with outage rates, has no inputs to analyse.")
    return result.problem.inputs


class FailureAverage:
    """E[value * 1{failure}] for values at the failing samples, in units of the probability."""

    def __init__(self, samples: Samples) -> None:
        failed = samples.g <= 0
        self.count, self.weights = samples.count, normalised(samples.log_weights[failed])
        self._allowance = samples.allowance or 0.0
        self.families = np.unique(samples.families[failed], return_inverse=True)[1]
        self.log_probability = log_sum(samples.log_weights[failed]) - math.log(samples.count)

    def terms(self, values: Any) -> Array:
        """The independent terms, which sum to the average."""
        return floats(np.bincount(self.families, self.weights * values))

    def mean_and_error(self, values: Array) -> tuple[float, float]:
        terms = self.terms(values)
        total = float(terms.sum())
        if not math.isfinite(total):
            return total, math.nan
        # A stand-in's error may lean towards the large values or away from them.
        of_stand_in = self._allowance**2 * float(self.weights @ np.square(values)) if self._allowance else 0.0
        return total, math.sqrt(max(float(terms @ terms) - total**2 / self.count, 0) + of_stand_in)
