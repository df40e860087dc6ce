"""How bad a failure is: the mean of a quantity given failure, from the samples that a result already has.

g is the limit state, whose value (the *margin*) is <= 0 at failure. The mean of f given failure is estimated as
sum(w_i f_i) / sum(w_i) over the failing samples, whose importance weights are w_i. Where the samples are a surrogate's,
two more errors are added to that of sampling: the surrogate's error at g = 0 (the samples' `allowance`), and its growth
further into failure (their `drift`).

A *surrogate* is a cheap fit to the model. A *family* is a group of dependent samples, such as one Markov chain. A
*mode* is one of a system's limit states. The type `LimitState` is a formula as text, or a function. The samples'
margins count from `threshold_of(result)`, which is 0 unless the result comes from `find_threshold`.
"""

import math
from dataclasses import replace

import numpy as np

from tailprob.analysis.samples import inputs_of, of_mode, samples_of, threshold_of
from tailprob.basics.arrays import Array, Mask, floats, normalised
from tailprob.errors import InputError
from tailprob.estimates import Expectation
from tailprob.models.arguments import keywords_of
from tailprob.models.outputs import layout_of
from tailprob.problems.problem import Problem
from tailprob.problems.systems.limit_states import LimitState, LimitStates, Margins
from tailprob.result import Result, Samples, Status
from tailprob.sampling.tail_means import by_family, weighted_mean, with_tail_check

# Messages about the user's formula or function call it by this word.
_NOUN = "quantity"


def expectation(result: Result, f: LimitState, *, mode: str | None = None) -> Expectation:
    """Return the mean of a quantity given failure, with no further call of the model.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples.
    f : str or callable
        The quantity: a formula such as "S - R", or a function. It is written like a limit state, and may use the
        inputs, the parameters and the limit state's value `g`. If the problem itself has something named g, that value
        is called `margin`.
    mode : str, optional
        The name of one of a system's modes, to have the mean given that this mode fails. By default it is given that
        the system fails.

    Returns
    -------
    Expectation
        The mean's `value`, its `std_error` and its `interval()`, in the unit of the quantity.

    Raises
    ------
    InputError
        If the result has no failing samples, or `f` does not give one finite number at each of them.
    """
    samples = samples_of(of_mode(result, mode))
    inputs_of(result)  # This raises unless the result has a problem with inputs.
    assert isinstance(result.problem, Problem)
    failed = samples.g <= 0
    values = values_of(result.problem, f, samples.u[failed], samples.g[failed] + threshold_of(result, mode))
    if not np.isfinite(values).all():
        raise InputError(
            f"The quantity has no finite value at {np.sum(~np.isfinite(values)):,} of the {len(values):,} failing "
            "samples, so it has no mean. A call that gave no number has no g."
        )
    mean = weighted_mean(values, samples.log_weights[failed], samples.families[failed])
    deviations = values - mean.value
    weighted_deviations = normalised(samples.log_weights[failed]) * deviations
    sd_given_failure = math.sqrt(float(weighted_deviations @ deviations))
    surrogate_error = (samples.allowance or 0) * sd_given_failure
    std_error = math.hypot(mean.std_error, surrogate_error, _drift_error(samples, failed, weighted_deviations))
    return with_run_warnings(replace(mean, std_error=std_error), result)


def shortfall(result: Result, threshold: float, probability: float) -> Expectation:
    """Return the mean of g under the `threshold` t at which P[g <= t] is `probability`.

    It is computed as t - E[max(t - g, 0)] / probability. In that form an error of the threshold has no effect to the
    first order (Rockafellar and Uryasev 2000).

    `result` is an estimate whose samples reach up to t, such as the last one of `find_threshold`. The answer has the
    mean as its `value`, with its standard error. It is NaN if a call that gave no number counts as a failure.
    """
    samples = samples_of(result)
    all_excesses = threshold - threshold_of(result) - samples.g
    is_beyond = all_excesses >= 0
    excesses = all_excesses[is_beyond]
    if np.isinf(excesses).any():
        warning = "Calls that gave no number count as failures, and have no g. So g has no mean there."
        return Expectation(math.nan, math.inf, heavy_tail="lower", warnings=(warning,))
    weights = np.exp(samples.log_weights[is_beyond] - math.log(samples.count * probability))
    weighted_excesses = weights * excesses
    terms = by_family(weighted_excesses, samples.families[is_beyond])
    mean_excess = float(terms.sum())
    # Each of the other samples adds a term of 0.
    zero_terms = np.zeros(max(samples.count - len(terms), 0))
    deviations = np.append(terms, zero_terms) - mean_excess / samples.count
    variance = float(deviations @ deviations)
    skewness = -float(np.sum((deviations / variance**0.5) ** 3)) if variance else 0.0
    surrogate_error = (samples.allowance or 0) * mean_excess
    std_error = math.hypot(variance**0.5, surrogate_error, _drift_error(samples, is_beyond, weighted_excesses))
    mean = Expectation(threshold - mean_excess, std_error, skewness)
    # If the excesses have too heavy a tail, this gives the mean an infinite error and a warning.
    with_heavy_tails_named = with_tail_check(mean, -excesses, weights / weights.sum())
    return with_run_warnings(with_heavy_tails_named, result)


def with_run_warnings(mean: Expectation, result: Result) -> Expectation:
    """Return the mean, with one more warning if the result that it comes from is unreliable."""
    if result.status != Status.UNRELIABLE:
        return mean
    return replace(mean, warnings=(*mean.warnings, "The run behind this mean is unreliable, so the mean is too."))


def _drift_error(samples: Samples, rows: Mask, terms: Array) -> float:
    """Return the error of sum(terms) that comes from the drift of a surrogate's weights. It is 0 for a model's samples.

    `rows` is a mask over the `samples`, and `terms` has an entry for each sample that it selects. Model calls have
    checked the surrogate only near g = 0, so a sample's weight errs in proportion to its depth in failure. That depth
    is -log(q), where q is the share of the selected weight that lies at or under the sample's margin.
    """
    deepest_first = np.argsort(samples.g[rows])
    weights = normalised(samples.log_weights[rows])
    depths = -np.log(np.maximum(np.cumsum(weights[deepest_first]), 1e-300))
    return (samples.drift or 0.0) * abs(float(terms[deepest_first] @ depths))


def values_of(problem: Problem, f: LimitState, u: Array, g: Array) -> Array:
    """Return the quantity `f` at the points `u` of standard normal space, where the margins are `g`.

    The model is not called.

    Parameters
    ----------
    problem : Problem
        It supplies the inputs and the parameters that `f` may name.
    f : str or callable
        The quantity, as for `expectation`.
    u : ndarray, shape (n, dim)
        The points.
    g : ndarray, shape (n,)
        The limit state's value at each point. `f` gets NaN in place of one that is not finite.

    Returns
    -------
    ndarray, shape (n,)
        The quantity at each point.
    """
    # `arguments` lists the names that a limit state may use. Each of the `rows` is one point in the user's units,
    # followed by the parameters.
    arguments = problem.arguments
    rows = problem.model_rows(u)
    if not (isinstance(f, str) or callable(f)):
        raise InputError(f"The quantity must be a formula or a function, not {f!r:.60}.")
    name = f if isinstance(f, str) else getattr(f, "__name__", "f")
    if not arguments.is_named:
        f = _taking_x(f)
    # The name g is taken if an input, a parameter or a named formula of the problem has it.
    is_g_taken = "g" in arguments.lengths or "g" in arguments.definitions.texts
    # The quantity is evaluated as a limit state would be, of a model whose only output is the margin.
    layout = layout_of({"margin" if is_g_taken else "g": g})
    evaluate = Margins(LimitStates({name: f}, arguments, problem.vectorized, _NOUN), layout)
    outputs = np.where(np.isfinite(g), g, np.nan)[:, None]
    values = evaluate(rows, outputs)[0]
    if values.shape[1] != 1:
        raise InputError(f"The quantity {name!r} has {values.shape[1]} elements. Give one number, such as their sum.")
    return values[:, 0]


def _taking_x(f: LimitState) -> LimitState:
    """Return `f` with its argument renamed `x`, if it is a function with one argument that is named neither g nor x.

    Inputs without names are passed by keyword, as the one array `x`. Any other `f` is returned as it is.
    """
    if not callable(f):
        return f
    _, unknown_names = keywords_of(f, ["g", "x"]) or ((), ())
    if len(unknown_names) != 1:
        return f

    def of_x(x: Array) -> Array:
        return floats(f(x))

    return of_x
