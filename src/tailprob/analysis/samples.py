"""A result's failing samples, and the access to them that every analysis shares.

g is the limit state, whose value (the *margin*) is <= 0 at failure. x is a point in the user's units, and u is that
point in standard normal space. A *mode* is one of a system's limit states. After a *residual correction*, a result has
only a few model calls, and also thousands of samples of the surrogate that those calls corrected.

A *surrogate* is a cheap fit to the model. *Evidence* is what was observed of the structure. An input's *normal
score* is the standard normal value at the same fractile. `Samples` holds points u with their margins and log
weights: of the `count` that were drawn, those whose margin is at most its `reach`. A surrogate's samples share a
relative error, their `allowance`. Where `mode` is None, the whole system is meant.
"""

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
    """A weighted sample of the inputs given failure, as `failures` returns it.

    ``failing["R"]`` is the column of `x` with the label "R", so ``failing.weights @ failing["R"]`` is the mean of R
    given failure.

    Attributes
    ----------
    x : ndarray, shape (n, len(labels))
        The failing points in the user's units, one a row.
    u : ndarray, shape (n, dim)
        The same points in standard normal space.
    g : ndarray, shape (n,)
        The value of the limit state at each point.
    weights : ndarray, shape (n,)
        The weight of each point. They sum to 1.
    labels : tuple of str
        The name of each column of `x`, such as "R" or "load[2]".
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
    """Return the model calls that failed, weighted as a sample of the inputs given failure.

    After a residual correction there are only about ten. An estimate with ``target_cv=None`` and a `max_calls` of some
    hundreds gives more. Of a very large run, only those that the result kept are given.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples.
    mode : str, optional
        The name of one of a system's modes, to have the failures of that mode. By default they are the system's.

    Returns
    -------
    Failures
        The points, their values of g and their weights.

    Raises
    ------
    InputError
        If the result has no failing call, or was loaded without its problem.
    """
    result = of_mode(result, mode)
    samples_of(result)  # This raises if the result has no failing samples of any kind.
    if result.samples is None or not (result.samples.g <= 0).any():
        raise InputError("None of the few calls behind this estimate failed so. Estimate that mode alone.")
    return _failures_among(result.samples, result, mode)


def fullest_failures(result: Result, *, mode: str | None = None) -> Failures:
    """Return the failing samples to analyse: the surrogate's after a residual correction, and otherwise the model's."""
    result = of_mode(result, mode)
    return _failures_among(samples_of(result), result, mode)


def _failures_among(samples: Samples, result: Result, mode: str | None) -> Failures:
    """Return those of the `samples` that fail, in the user's units and with weights that sum to 1.

    They belong to the `result`, and have been narrowed to any `mode` already. Their g is given as the limit state's
    value, with any threshold added back.
    """
    inputs = inputs_of(result)
    failed = samples.g <= 0
    u = samples.u[failed]
    g = samples.g[failed] + threshold_of(result, mode)
    return Failures(inputs.to_x(u), u, g, normalised(samples.log_weights[failed]), inputs.labels)


def threshold_of(result: Result, mode: str | None = None) -> float:
    """Return the threshold t at which the result counts failure: its samples store g - t as their margins.

    It is 0 unless the result comes from `find_threshold`. For one `mode` it is always 0.
    """
    if mode is not None:
        return 0.0
    threshold: float = result.settings.get("threshold", 0.0)
    return threshold


def of_mode(result: Result, mode: str | None) -> Result:
    """Return the result as if that mode had been the only one, with g in the mode's units. None changes nothing.

    `mode` is a name in `result.modes`. The copy has that mode's probability, error bar, samples and design points.
    InputError is raised if the name is unknown, or if the system's samples say too little of that mode.
    """
    if mode is None:
        return result
    mode = str(mode)
    check_mode(mode, result.modes)
    model_samples = _samples_of_mode(result, result.samples, mode)
    # `_predicted` holds the surrogate's samples after a residual correction, and is otherwise None.
    surrogate_samples = _samples_of_mode(result, result._predicted, mode)
    details = result.details
    if isinstance(details, DesignPointDetails) and details.by_mode:
        design_points = details.by_mode[mode]
        details = replace(details, design_points=design_points) if design_points else None
    mode_estimate = result.modes[mode]
    return replace(
        result,
        log_probability=mode_estimate.log_probability,
        details=details,
        modes={mode: mode_estimate},
        _error_bar=mode_estimate.error_bar,
        _samples=model_samples,
        _predicted=surrogate_samples,
    )


def _samples_of_mode(result: Result, samples: Samples | None, mode: str) -> Samples | None:
    """Return a system's samples with one mode's margins as their g, or raise if they say too little of that mode.

    The `result` is the system's, and `samples` are its model's or its surrogate's. They are returned as they are if
    they are None, or hold no margins by mode.
    """
    if samples is None or samples.modes is None or samples.mode_reaches is None:
        return samples
    column = list(result.modes).index(mode)
    mode_estimate = result.modes[mode]
    reach = float(samples.mode_reaches[column])
    # A negative reach means that some of the mode's failures were not kept. A predicted mode has no calls aimed at it.
    if reach < 0 or not mode_estimate.is_resolved or mode_estimate.is_predicted:
        raise InputError(
            f"The system's samples say too little of the mode {mode!r}. Estimate problem.mode({mode!r}) alone."
        )
    g = samples.modes[:, column]
    kept = g <= reach
    return Samples(
        coordinates=samples.coordinates[kept],
        g=g[kept],
        log_weights=samples.log_weights[kept],
        families=samples.families[kept],
        count=samples.count,
        reach=reach,
        basis=samples.basis,
        allowance=mode_estimate.cv if samples.allowance else samples.allowance,
        drift=samples.drift,
    )


def samples_of(result: Result) -> Samples:
    """Return the result's samples to analyse, or raise InputError if it has none or none of them failed.

    They are the surrogate's after a residual correction, and otherwise the model's. Safe samples are among them.
    """
    if not isinstance(result, Result):
        raise InputError(f"This needs the result of tp.estimate, not {result!r:.60}.")
    samples = result.fullest_samples
    if samples is None:
        raise InputError(f'This result of "{result.method}" holds no samples to analyse. Estimate with "auto".')
    if not (samples.g <= 0).any():
        raise InputError("No sample of this result failed, so there is nothing to analyse.")
    return samples


def posterior_frame(result: Result) -> Gaussian:
    """Return a Gaussian that is fitted to u given the evidence, or the standard normal if there is no evidence.

    It defines the coordinates in which the posterior (the distribution given the evidence) is about standard normal.
    """
    u = result.posterior_points
    if u is None:
        return Gaussian.isotropic(np.zeros(result.settings["dim"]))
    # The points were resampled, so some are copies, which add no information.
    distinct_count = len(np.unique(u[:, 0]))
    return fitted_frame(u, distinct_count)


def departures_from_posterior(result: Result, u: Array) -> Array:
    """Return how far each input's normal score lies from its posterior mean, in posterior standard deviations.

    The posterior is the distribution given the result's evidence. `u` and the answer both have shape (n, dim).
    """
    assert result.posterior_points is not None
    inputs = inputs_of(result)
    posterior_scores = inputs.correlated(result.posterior_points)
    scores = inputs.correlated(u)
    return floats((scores - posterior_scores.mean(axis=0)) / np.maximum(posterior_scores.std(axis=0), 1e-12))


def inputs_of(result: Result) -> Inputs:
    """Return the inputs of the result's problem, or raise InputError if there are none."""
    if result.problem is None:
        raise InputError("This result has no problem with it. Load it with Result.load(path, problem).")
    if not isinstance(result.problem, Problem):
        raise InputError("A union of events, such as a grid with outage rates, has no inputs to analyse.")
    return result.problem.inputs


class FailureAverage:
    """The estimator of E[value * 1{g <= 0}] / p, for values at the failing samples and the estimated probability p.

    It is built from a result's `samples`, failing or not. The `values` that its methods take have an entry for each
    failing sample, in the order of the samples.

    Attributes
    ----------
    count : int
        The number of samples that were drawn, failing or not.
    weights : ndarray, shape (failures,)
        The weights of the failing samples, which sum to 1.
    families : ndarray of int, shape (failures,)
        The family of each failing sample, numbered from 0. The samples of one family are dependent.
    log_probability : float
        The logarithm of p, as these samples estimate it.
    """

    def __init__(self, samples: Samples) -> None:
        failed = samples.g <= 0
        self.count = samples.count
        self.weights = normalised(samples.log_weights[failed])
        self.families = np.unique(samples.families[failed], return_inverse=True)[1]
        self.log_probability = log_sum(samples.log_weights[failed]) - math.log(samples.count)
        self._surrogate_cv = samples.allowance or 0.0

    def terms(self, values: Any) -> Array:
        """Return the independent terms, one for each family, that sum to the average of these values.

        `values` has an entry for each failing sample. A term is the sum of weight times value over one family.
        """
        return floats(np.bincount(self.families, self.weights * values))

    def mean_and_error(self, values: Array) -> tuple[float, float]:
        """Return the average of one value for each failing sample, and its standard error."""
        terms = self.terms(values)
        total = float(terms.sum())
        if not math.isfinite(total):
            return total, math.nan
        sampling_variance = max(float(terms @ terms) - total**2 / self.count, 0)
        surrogate_variance = 0.0
        if self._surrogate_cv:
            # A surrogate's error may lean towards the large values or away from them.
            surrogate_variance = self._surrogate_cv**2 * float(self.weights @ np.square(values))
        return total, math.sqrt(sampling_variance + surrogate_variance)
