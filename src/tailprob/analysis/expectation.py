"""How bad a failure is: the mean of a value given failure, from the samples that a run already has."""

import math
from dataclasses import replace

import numpy as np

from tailprob.analysis.samples import inputs_of, of_mode, samples_of
from tailprob.basics.arrays import Array, Mask, floats, normalised
from tailprob.errors import InputError
from tailprob.estimates import Expectation
from tailprob.models.arguments import keywords_of
from tailprob.models.outputs import layout_of
from tailprob.problems.problem import Problem
from tailprob.problems.systems.limit_states import LimitState, LimitStates, Margins
from tailprob.result import Result, Samples, Status
from tailprob.sampling.tail_means import by_family, judged, weighted_mean

_NOUN = "quantity"


def expectation(result: Result, f: LimitState, *, mode: str | None = None) -> Expectation:
    """The mean of `f` given failure, or given that one `mode` fails. It makes no call of the model.

    `f` is a formula or a function, like a limit state, of the inputs, the parameters and the margin `g`.
    """
    own = of_mode(result, mode)
    samples, shift = samples_of(own), result.settings.get("threshold", 0.0) if mode is None else 0.0
    inputs_of(result)
    assert isinstance(result.problem, Problem)
    fails = samples.g <= 0
    values = values_of(result.problem, f, samples.u[fails], samples.g[fails] + shift)
    if not np.isfinite(values).all():
        raise InputError(
            f"The quantity has no finite value at {np.sum(~np.isfinite(values)):,} of the {len(values):,} failing "
            "samples, so it has no mean. A call that gave no number has no g."
        )
    mean = weighted_mean(values, samples.log_weights[fails], samples.families[fails])
    centred = normalised(samples.log_weights[fails]) * (values - mean.value)
    spread = math.sqrt(float(centred @ (values - mean.value)))
    error = math.hypot(mean.std_error, (samples.allowance or 0) * spread, _drift(samples, fails, centred))
    return with_run_warnings(replace(mean, std_error=error), result)


def shortfall(result: Result, threshold: float, probability: float) -> Expectation:
    """The mean of g under the `threshold` that has this `probability`.

    It is the threshold less the mean excess over it, divided by the probability. In that form an error of the
    threshold has no effect to the first order (Rockafellar and Uryasev 2000).
    """
    samples = samples_of(result)
    excesses = threshold - result.settings.get("threshold", 0.0) - samples.g
    if np.isinf(excesses := excesses[beyond := excesses >= 0]).any():
        warning = "Calls that gave no number count as failures, and have no g. So g has no mean there."
        return Expectation(math.nan, math.inf, 0.0, "lower", (warning,))
    weights = np.exp(samples.log_weights[beyond] - math.log(samples.count * probability))
    terms = by_family(parts := weights * excesses, samples.families[beyond])
    mean = float(terms.sum())
    deviations = np.append(terms, np.zeros(max(samples.count - len(terms), 0))) - mean / samples.count
    variance = float(deviations @ deviations)
    skewness = -float(np.sum((deviations / variance**0.5) ** 3)) if variance else 0.0
    error = math.hypot(variance**0.5, (samples.allowance or 0) * mean, _drift(samples, beyond, parts))
    return with_run_warnings(
        judged(Expectation(threshold - mean, error, skewness), -excesses, weights / weights.sum()), result
    )


def with_run_warnings(mean: Expectation, result: Result) -> Expectation:
    doubt = "The run behind this mean is unreliable, so the mean is too."
    return replace(mean, warnings=(*mean.warnings, *[doubt] * (result.status == Status.UNRELIABLE)))


def _drift(samples: Samples, rows: Mask, parts: Array) -> float:
    """A stand-in's weights err the more, the deeper a sample lies past the calls that checked it."""
    order, weights = np.argsort(samples.g[rows]), normalised(samples.log_weights[rows])
    depths = -np.log(np.maximum(np.cumsum(weights[order]), 1e-300))
    return (samples.drift or 0.0) * abs(float(parts[order] @ depths))


def values_of(problem: Problem, f: LimitState, u: Array, g: Array) -> Array:
    arguments, rows = problem.arguments, problem.model_rows(u)
    if not (isinstance(f, str) or callable(f)):
        raise InputError(f"The quantity must be a formula or a function, not {f!r:.60}.")
    if (
        callable(function := f)
        and not arguments.is_named
        and len((keywords_of(function, ["g", "x"]) or ((), ()))[1]) == 1
    ):

        def f(x: Array) -> Array:
            return floats(function(x))

    name = f if isinstance(f, str) else getattr(function, "__name__", "f")
    is_taken = "g" in arguments.lengths or "g" in arguments.definitions.texts
    layout = layout_of({"margin" if is_taken else "g": g})
    margins = Margins(LimitStates({name: f}, arguments, problem.vectorized, _NOUN), layout)
    values = margins(rows, np.where(np.isfinite(g), g, np.nan)[:, None])[0]
    if values.shape[1] != 1:
        raise InputError(f"The quantity {name!r} has {values.shape[1]} elements. Give one number, such as their sum.")
    return values[:, 0]
