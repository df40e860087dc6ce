"""How the probability of failure p changes with the inputs' distributions, from the samples that a result already has.

Let f be the inputs' joint density, and theta the mean or the sd of one input. Then

    d log p / d theta = E[d log f(X) / d theta | failure],

so a derivative is a weighted mean of the *score function* d log f / d theta over the failing samples. In the same way,
the probability under another density f_new is p * E[f_new(X) / f(X) | failure].

x is a point in the user's units, and u is that point in standard normal space. An input's *normal score* is
z = Phi^-1(F(x)), where F is its distribution function. A copula's density is a function of the normal scores.

A *mode* is one of a system's limit states. *Evidence* is what was observed of the structure, and the *posterior* is
the inputs' distribution given it. `Inputs` is a joint distribution: its x has `size` entries, and its u has `dim`.
`Failures` holds weighted points as both x and u. A `FailureAverage` takes weighted means over the failing samples.
The sd is a standard deviation, and the cv is a standard error over its estimate.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tailprob.analysis.bounded import shift_and_stretch_terms
from tailprob.analysis.samples import FailureAverage, Failures, fullest_failures, inputs_of, of_mode, samples_of
from tailprob.basics.arrays import Array, effective_size, floats, log_normal_density
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar
from tailprob.inputs import families
from tailprob.inputs.joint import Inputs, InputsLike, as_inputs
from tailprob.inputs.quantiles import Distribution, family_of, is_discrete, normal_score, parameters_of
from tailprob.result import Result, Status
from tailprob.sampling.diagnostics import Tally

# The families with a lower bound that can be built from a mean and an sd, by SciPy's name.
_POSITIVE_FAMILIES: dict[str, Callable[..., Distribution]] = {
    "lognorm": families.lognormal,
    "weibull_min": families.weibull,
    "gamma": families.gamma,
    "expon": families.gamma,
}
# The step of a central difference, as a share of the sd. A smaller one has less bias and more rounding error.
_STEP = 1e-4
# New inputs may have this Renyi divergence from the old ones: 1 is a shift by one sd, and the rest allows for noise.
_MOST_DIVERGENCE = 1.1
# A reweighted estimate with a larger cv than this is refused, since its error bar could not be trusted.
_WORST_CV = 0.25


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of the probability by one input's mean and by its standard deviation (sd).

    The derivatives and elasticities are NaN for a discrete input, and for one without a finite sd.

    Attributes
    ----------
    mean, sd : float
        The input's mean and sd.
    by_mean, by_mean_error : float
        The derivative of the probability by the mean, and its standard error.
    by_sd, by_sd_error : float
        The derivative of the probability by the sd, and its standard error.
    mean_elasticity, mean_elasticity_error : float
        The probability's change in percent for one percent of the mean, and its standard error.
    sd_elasticity, sd_elasticity_error : float
        The probability's change in percent for one percent of the sd, and its standard error.
    """

    mean: float
    sd: float
    by_mean: float
    by_mean_error: float
    by_sd: float
    by_sd_error: float
    mean_elasticity: float = math.nan
    mean_elasticity_error: float = math.nan
    sd_elasticity: float = math.nan
    sd_elasticity_error: float = math.nan


class _ScoreFunctions(NamedTuple):
    """One input's score functions at some points.

    Attributes
    ----------
    label : str
        The input's name.
    mean, sd : float
        The input's mean and standard deviation.
    by_mean, by_sd : ndarray, shape (n,)
        The derivatives of the log joint density by that mean and by that sd, at each point.
    """

    label: str
    mean: float
    sd: float
    by_mean: Array
    by_sd: Array


def sensitivities(result: Result, *, mode: str | None = None) -> dict[str, Sensitivity]:
    """Return the derivatives of the probability by each input's mean and sd, with no further call of the model.

    An input keeps its family and its copula as it changes. One with bounds is shifted or stretched with its bounds.
    Random fields and conditional inputs are left out.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples.
    mode : str, optional
        The name of one of a system's modes, to have the derivatives of its probability. By default they are those of
        the system's.

    Returns
    -------
    dict of str to Sensitivity
        By input: its `mean` and `sd`; the derivatives `by_mean` and `by_sd`; and `mean_elasticity` and `sd_elasticity`,
        which are the probability's change in percent for one percent of the mean or the sd. Each of the four has a
        standard error, such as `by_mean_error`. They are NaN for a discrete input, and for one without a finite sd.

    Raises
    ------
    InputError
        If the result has no failing samples, or was loaded without its problem.
    """
    result = of_mode(result, mode)
    average = FailureAverage(samples_of(result))
    inputs = inputs_of(result)
    probability = math.exp(average.log_probability)
    posterior_sample = _posterior_sample(result)
    posterior_scores = {}
    if posterior_sample:
        posterior_scores = {scores.label: scores for scores in _score_functions(inputs, posterior_sample)}
    by_input = {}
    for scores in _score_functions(inputs, fullest_failures(result)):
        given_evidence = posterior_scores.get(scores.label)
        by_mean, by_mean_error = _log_derivative(
            average, scores.by_mean, given_evidence.by_mean if given_evidence else None
        )
        by_sd, by_sd_error = _log_derivative(average, scores.by_sd, given_evidence.by_sd if given_evidence else None)
        by_input[scores.label] = Sensitivity(
            mean=scores.mean,
            sd=scores.sd,
            by_mean=probability * by_mean,
            by_mean_error=probability * by_mean_error,
            by_sd=probability * by_sd,
            by_sd_error=probability * by_sd_error,
            mean_elasticity=scores.mean * by_mean,
            mean_elasticity_error=abs(scores.mean) * by_mean_error,
            sd_elasticity=scores.sd * by_sd,
            sd_elasticity_error=scores.sd * by_sd_error,
        )
    return by_input


def _log_derivative(average: FailureAverage, at_failure: Array, at_posterior: Array | None) -> tuple[float, float]:
    """Return d log p / d theta and its standard error, as the `average` of the score function given failure.

    `at_failure` holds the score function at each failing sample, and `at_posterior` holds it at samples of the
    posterior, or is None without evidence. Given evidence, p is P[failure and evidence] / P[evidence], and theta
    changes the denominator too. So the mean of `at_posterior` is subtracted.
    """
    evidence_part, evidence_error = (0.0, 0.0) if at_posterior is None else _resampled_mean_and_error(at_posterior)
    derivative, error = average.mean_and_error(at_failure - evidence_part)
    return derivative, math.hypot(error, evidence_error)


def _posterior_sample(result: Result) -> Failures | None:
    """Return an equally weighted sample of the inputs given the evidence alone, or None if there is no evidence.

    It has the form of a sample of failures, with all its margins 0.
    """
    u = result.posterior_points
    if u is None:
        return None
    inputs = inputs_of(result)
    return Failures(inputs.to_x(u), u, g=np.zeros(len(u)), weights=np.full(len(u), 1 / len(u)), labels=inputs.labels)


def _resampled_mean_and_error(values: Array) -> tuple[float, float]:
    """Return the mean of values at resampled points, and its standard error, for which copies count as one point."""
    _, copies = np.unique(values, return_counts=True)
    return float(values.mean()), float(values.std() / math.sqrt(effective_size(floats(copies))))


def _score_functions(inputs: Inputs, sample: Failures) -> Iterator[_ScoreFunctions]:
    """Yield the score functions at the sample's points, for each scalar input and each element of a normal vector."""
    z = inputs.correlated(sample.u)
    copula_slopes = inputs.copula_slopes(sample.u)
    x_by_label = dict(zip(inputs.labels, sample.x.T))
    for column, law in inputs.scalar_distributions().items():
        label = inputs.u_labels[column]
        yield _scalar_score_functions(
            label, law, x_by_label[label], z[:, column], copula_slopes[:, column], sample.weights
        )
    for vector, u_columns, x_columns in inputs.gaussian_vectors():
        # With x = mean + L u, the score function of the means is the inverse of L's transpose, times u.
        # L is the vector's `factor`, so the lengths of its rows are the sds.
        by_means = np.linalg.solve(vector.factor.T, sample.u[:, u_columns].T)
        sds = np.linalg.norm(vector.factor, axis=1)
        elements = zip(inputs.labels[x_columns], by_means, sample.x[:, x_columns].T, vector.mean, sds)
        for label, by_mean, x, mean, sd in elements:
            by_sd = (by_mean * (x - mean) - 1) / sd
            yield _ScoreFunctions(label, float(mean), float(sd), by_mean, by_sd)


def _scalar_score_functions(
    label: str, law: Distribution, x: Array, z: Array, copula_slope: Array, weights: Array
) -> _ScoreFunctions:
    """Return the score functions of the scalar input named `label`. They are NaN if it is discrete or has no finite sd.

    A normal input has a closed form. A family whose support stays fixed takes central differences. An input whose
    bounds move with it gets terms that have the right weighted mean, in place of a true score function.

    Parameters
    ----------
    label : str
        The input's name.
    law : distribution
        Its marginal distribution.
    x, z : ndarray, shape (n,)
        Its value and its normal score at each point.
    copula_slope : ndarray, shape (n,)
        The derivative of the copula's log density by z at each point. It is 0 for an independent input.
    weights : ndarray, shape (n,)
        The points' weights, which sum to 1.

    Returns
    -------
    _ScoreFunctions
        The input's mean and sd, and the derivatives of the log joint density by each at every point.
    """
    mean = float(law.mean())
    sd = float(law.std())
    if family_of(law) == "norm":
        by_mean = (z - copula_slope) / sd
        return _ScoreFunctions(label, mean, sd, by_mean, by_mean * z - 1 / sd)
    with_moments = _family_by_moments(law, mean, sd) if math.isfinite(sd) else None
    if with_moments:
        step = _STEP * sd

        def log_density(new_mean: float, new_sd: float) -> Array:
            # The copula's log density is linearised in the normal score, which is enough for a derivative.
            changed = with_moments(new_mean, new_sd)
            return floats(changed.logpdf(x) + copula_slope * normal_score(changed, x))

        by_mean = (log_density(mean + step, sd) - log_density(mean - step, sd)) / (2 * step)
        by_sd = (log_density(mean, sd + step) - log_density(mean, sd - step)) / (2 * step)
        return _ScoreFunctions(label, mean, sd, by_mean, by_sd)
    # An atom is a single value with a probability above 0, where there is no density to differentiate.
    if math.isfinite(sd) and not is_discrete(law) and not getattr(law, "has_atoms", False):
        by_shift, by_stretch = shift_and_stretch_terms(law, x, weights, mean, sd)
        # This is the slope of the copula's log density by x, since dz/dx = f(x) / phi(z).
        copula_by_x = copula_slope * np.exp(law.logpdf(x) - log_normal_density(z)) if copula_slope.any() else 0
        return _ScoreFunctions(label, mean, sd, by_shift - copula_by_x, by_stretch - copula_by_x * (x - mean) / sd)
    undefined = np.full(len(x), np.nan)
    return _ScoreFunctions(label, mean, sd, undefined, undefined)


def _family_by_moments(law: Distribution, mean: float, sd: float) -> Callable[[float, float], Distribution] | None:
    """Return a function that builds a distribution of the same family from a new mean and a new sd.

    `mean` and `sd` are those of `law`. The answer is None unless such a change leaves the support as it is.
    """
    if is_discrete(law) or not family_of(law):
        return None
    parameters = parameters_of(law)
    loc = parameters.get("loc", 0.0)
    scale = parameters.get("scale", 1.0)
    positive_family = _POSITIVE_FAMILIES.get(family_of(law))
    if positive_family:

        def with_same_lower_bound(new_mean: float, new_sd: float) -> Distribution:
            unshifted = positive_family(new_mean - loc, new_sd)
            return unshifted.dist(**parameters_of(unshifted), loc=loc)

        return with_same_lower_bound
    if np.isfinite(law.support()).any():
        return None

    def shifted_and_stretched(new_mean: float, new_sd: float) -> Distribution:
        new_loc = new_mean + (loc - mean) * new_sd / sd
        new_scale = scale * new_sd / sd
        return law.dist(**parameters | {"loc": new_loc, "scale": new_scale})

    return shifted_and_stretched


def reweight(result: Result, inputs: InputsLike, *, mode: str | None = None) -> Result:
    """Return the probability under other input distributions, from the same samples and with no call of the model.

    Parameters
    ----------
    result : Result
        What `estimate` returned, by a method that keeps samples.
    inputs : dict, Inputs or sequence
        The new inputs, as for a `Problem`: the same ones in the same order, with other distributions. A dict may name
        only those that change.
    mode : str, optional
        The name of one of a system's modes, to have the probability of that mode. By default it is the system's.

    Returns
    -------
    Result
        The new probability with its error bar. It has no calls, no samples and no problem.

    Raises
    ------
    InputError
        If the samples cannot carry the change: the new inputs lie more than about one standard deviation from the old,
        they take values that the old never do, or the new weights are too uneven.
    """
    result = of_mode(result, mode)
    old = inputs_of(result)
    failing = fullest_failures(result)
    average = FailureAverage(samples_of(result))
    if isinstance(inputs, Mapping) and old.named:
        inputs = old.replacing(inputs)
    new = as_inputs(inputs)
    if (new.size, new.dim) != (old.size, old.dim) or (new.named and new.labels != old.labels):
        raise InputError(f"The new inputs must be the old ones, in their order: {', '.join(old.labels[:10])}.")
    with np.errstate(all="ignore"):
        _refuse_distant(old, new)
        ratios = _density_ratios(old, new, failing.x)
        # The tally complains if the new weights are too uneven for a standard error to be trusted.
        tally = Tally()
        tally.add(np.log(average.terms(ratios)))
    complaint = tally.complaint()
    if complaint:
        raise _refusal(complaint)
    factor, error = average.mean_and_error(ratios)
    # No cv is under 2 / N for N samples, even where all the terms happen to be equal.
    cv = math.hypot(error / factor, 2 / average.count)
    posterior_sample = _posterior_sample(result)
    if posterior_sample:
        # The new inputs also change the probability of the evidence, which is the denominator.
        evidence_factor, evidence_error = _resampled_mean_and_error(_density_ratios(old, new, posterior_sample.x))
        factor = factor / evidence_factor
        cv = math.hypot(cv, evidence_error / evidence_factor)
    if cv > _WORST_CV:
        raise _refusal(f"The estimate would have a cv of {cv:.2f}")
    return _reweighted_result(result, min(average.log_probability + math.log(factor), 0.0), cv)


def _reweighted_result(result: Result, log_probability: float, cv: float) -> Result:
    """Return a copy of the result with this `log_probability` and `cv`, and without its calls, samples and findings."""
    is_trusted = result.status != Status.UNRELIABLE
    return replace(
        result,
        log_probability=log_probability,
        status=Status.CONVERGED if is_trusted else Status.UNRELIABLE,
        explanation="The samples of an earlier run were reweighted to other inputs, at no call.",
        calls=0,
        gradient_calls=0,
        details=None,
        modes={},
        diagnostics=None,
        problem=None,
        settings={**result.settings, "target_cv": None},
        _samples=None,
        _predicted=None,
        _posterior=None,
        before=None,
        coarse_calls=0,
        _error_bar=ErrorBar(cv, is_trusted=is_trusted),
    )


def _density_ratios(old: Inputs, new: Inputs, x: Array) -> Array:
    """Return the new joint density over the old one, at each row of `x`."""
    return floats(np.exp(new.log_density(x) - old.log_density(x)))


def _refuse_distant(old: Inputs, new: Inputs) -> None:
    """Raise InputError if the new inputs go where the old ones seldom or never do.

    The failing samples cannot show a region that only the new inputs reach, so the two distributions are compared.

    Points are drawn from the `new` inputs with a fixed seed. The change is refused if far ones among them are
    impossible under the `old` inputs, or if the log of their mean density ratio passes `_MOST_DIVERGENCE`.
    """
    count = max(100, min(4000, 2**22 // new.size))  # Many inputs get fewer points, to bound the memory.
    u = np.random.default_rng(0).standard_normal((count, new.dim))
    x = new.to_x(u)
    # The far values that are tried are 20 points at twice the usual spread, and all coordinates at -5 and at +5.
    corners = np.full((2, new.dim), [[-5.0], [5.0]])
    extremes = new.to_x(np.vstack([2 * u[:20], corners]))
    # Inputs with fewer dimensions than values, such as a truncated field, lie on a surface that the new ones may leave.
    leaves_surface = old.dim < old.size and not np.allclose(old.to_x(old.to_u(x[:20])), x[:20])
    if leaves_surface or not np.isfinite(old.log_density(extremes)).all():
        raise _refusal("The new inputs take values that the old ones never do")
    divergence = np.log(np.mean(_density_ratios(old, new, x)))
    if np.isnan(divergence) or divergence > _MOST_DIVERGENCE:
        raise _refusal("The new inputs lie more than about one standard deviation from the old")


def _refusal(reason: str) -> InputError:
    """Return the error that refuses a reweighting. `reason` is the first clause of its message."""
    return InputError(f"{reason}, so the old samples cannot carry this change. Estimate the changed problem anew.")
