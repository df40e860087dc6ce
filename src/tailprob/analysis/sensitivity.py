"""How the probability changes with the inputs' distributions."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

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

_POSITIVE: dict[str, Callable[..., Distribution]] = {
    "lognorm": families.lognormal,
    "weibull_min": families.weibull,
    "gamma": families.gamma,
    "expon": families.gamma,
}
_STEP = 1e-4
_FARTHEST_SHIFT = 1.0  # of the inputs' Renyi divergence from those that were sampled


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of the probability by one input's mean and by its sd, with their standard errors.

    An elasticity is the probability's change in percent for one percent of the mean or the sd, so inputs can be
    compared by it. All are NaN for a discrete input, and for one without a finite sd.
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


def sensitivities(result: Result, *, mode: str | None = None) -> dict[str, Sensitivity]:
    """By input. Each keeps its family and its copula. One with bounds is shifted or stretched with them."""
    result = of_mode(result, mode)
    average, inputs = FailureAverage(samples_of(result)), inputs_of(result)
    scale = math.exp(average.log_probability)
    found, usual = {}, _after_evidence(result)
    # Given evidence, a change of an input also changes the chance of that evidence, which is the denominator.
    of_evidence = {label: scores for label, _, _, scores in _scores(inputs, usual)} if usual else {}
    for label, mean, sd, scores in _scores(inputs, fullest_failures(result)):
        bases = [_mean_and_error(own) for own in of_evidence[label]] if usual else [(0.0, 0.0)] * 2
        parts = ((average.mean_and_error(score - base), error) for score, (base, error) in zip(scores, bases))
        a, a_error, b, b_error = (x for (own, error), of_base in parts for x in (own, math.hypot(error, of_base)))
        derivatives = [scale * part for part in (a, a_error, b, b_error)]
        found[label] = Sensitivity(mean, sd, *derivatives, *[mean * a, abs(mean) * a_error, sd * b, sd * b_error])
    return found


def _after_evidence(result: Result) -> Failures | None:
    """A sample of the inputs given the evidence alone, if there is any."""
    if (u := result.posterior_points) is None:
        return None
    inputs = inputs_of(result)
    return Failures(inputs.to_x(u), u, np.zeros(len(u)), np.full(len(u), 1 / len(u)), inputs.labels)


def _mean_and_error(values: Array) -> tuple[float, float]:
    """Of points that were resampled, so that copies count as one."""
    counts = np.unique(values, return_counts=True)[1]
    return float(values.mean()), float(values.std() / math.sqrt(effective_size(floats(counts))))


def _scores(inputs: Inputs, failing: Failures) -> Iterator[tuple[str, float, float, list[Array]]]:
    """The derivatives of the log density at the failing points."""
    z = inputs.correlated(failing.u)
    copula_slopes = inputs.copula_slopes(failing.u)
    column_of = {label: column for column, label in enumerate(inputs.labels)}
    for column, distribution in inputs.scalar_distributions().items():
        label, slope = inputs.u_labels[column], copula_slopes[:, column]
        mean, sd = float(distribution.mean()), float(distribution.std())
        x = failing.x[:, column_of[label]]
        if family_of(distribution) == "norm":
            pull = (z[:, column] - slope) / sd
            yield label, mean, sd, [pull, pull * z[:, column] - 1 / sd]
        elif math.isfinite(sd) and (rebuild := _family(distribution, mean, sd)):
            step = _STEP * sd
            pairs = [[rebuild(mean + way * a, sd + way * b) for way in (step, -step)] for a, b in np.eye(2)]
            logs = [[d.logpdf(x) + slope * normal_score(d, x) for d in pair] for pair in pairs]
            yield label, mean, sd, [(ahead - behind) / (2 * step) for ahead, behind in logs]
        elif math.isfinite(sd) and not is_discrete(distribution) and not getattr(distribution, "has_atoms", False):
            terms = shift_and_stretch_terms(distribution, x, failing.weights, mean, sd)
            by_x = slope * np.exp(distribution.logpdf(x) - log_normal_density(z[:, column])) if slope.any() else 0
            yield label, mean, sd, [terms[0] - by_x, terms[1] - by_x * (x - mean) / sd]
        else:
            yield label, mean, sd, [np.full(len(x), np.nan)] * 2
    for block, u_part, x_part in inputs.gaussian_vectors():
        pulls = np.linalg.solve(block.factor.T, failing.u[:, u_part].T)
        sds = np.linalg.norm(block.factor, axis=1)
        for label, pull, x, mean, sd in zip(inputs.labels[x_part], pulls, failing.x[:, x_part].T, block.mean, sds):
            yield label, float(mean), float(sd), [pull, (pull * (x - mean) - 1) / sd]


def _family(distribution: Distribution, mean: float, sd: float) -> Callable[[float, float], Distribution] | None:
    """The same kind of distribution by its mean and sd, if that leaves its support as it is."""
    if is_discrete(distribution) or not family_of(distribution):
        return None
    parameters = parameters_of(distribution)
    loc, scale = parameters.get("loc", 0.0), parameters.get("scale", 1.0)
    if positive := _POSITIVE.get(family_of(distribution)):

        def above_loc(new_mean: float, new_sd: float) -> Distribution:
            unshifted = positive(new_mean - loc, new_sd)
            return unshifted.dist(**parameters_of(unshifted), loc=loc)

        return above_loc
    if np.isfinite(distribution.support()).any():
        return None
    return lambda m, s: distribution.dist(**parameters | {"loc": m + (loc - mean) * s / sd, "scale": scale * s / sd})


def reweight(result: Result, inputs: InputsLike, *, mode: str | None = None) -> Result:
    """The probability under other input distributions, from the same samples.

    `inputs` is as for a Problem; a dict may name only those that change. Raises InputError where the
    samples cannot carry the change.
    """
    result = of_mode(result, mode)
    old, failing, average = inputs_of(result), fullest_failures(result), FailureAverage(samples_of(result))
    if isinstance(inputs, Mapping) and old.named:
        inputs = old.replacing(inputs)
    new = as_inputs(inputs)
    if (new.size, new.dim) != (old.size, old.dim) or (new.named and new.labels != old.labels):
        raise InputError(f"The new inputs must be the old ones, in their order: {', '.join(old.labels[:10])}.")
    with np.errstate(all="ignore"):
        _refuse_distant(old, new)
        ratios = np.exp(new.log_density(failing.x) - old.log_density(failing.x))
        tally = Tally()
        tally.add(np.log(average.terms(ratios)))
    if complaint := tally.complaint():
        raise _refusal(complaint)
    factor, error = average.mean_and_error(ratios)
    cv = math.hypot(error / factor, 2 / average.count)
    if usual := _after_evidence(result):
        base, of_base = _mean_and_error(np.exp(new.log_density(usual.x) - old.log_density(usual.x)))
        factor, cv = factor / base, math.hypot(cv, of_base / base)
    if cv > 0.25:
        raise _refusal(f"The estimate would have a cv of {cv:.2f}")
    return replace(
        result,
        log_probability=min(average.log_probability + math.log(factor), 0.0),
        status=Status.UNRELIABLE if result.status == Status.UNRELIABLE else Status.CONVERGED,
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
        _error_bar=ErrorBar(cv, is_trusted=result.status != Status.UNRELIABLE),
    )


def _refuse_distant(old: Inputs, new: Inputs) -> None:
    """Failing samples cannot show a region that only the new inputs reach, so the inputs are compared."""
    u = np.random.default_rng(0).standard_normal((max(100, min(4000, 2**22 // new.size)), new.dim))
    x, extremes = new.to_x(u), new.to_x(np.vstack([2 * u[:20], np.full((2, new.dim), [[-5.0], [5.0]])]))
    is_flat = old.dim < old.size and not np.allclose(old.to_x(old.to_u(x[:20])), x[:20])
    if is_flat or not np.isfinite(old.log_density(extremes)).all():
        raise _refusal("The new inputs take values that the old ones never do")
    if not np.log(np.mean(np.exp(floats(new.log_density(x) - old.log_density(x))))) <= _FARTHEST_SHIFT * 1.1:
        raise _refusal("The new inputs lie more than about one standard deviation from the old")


def _refusal(reason: str) -> InputError:
    return InputError(f"{reason}, so the old samples cannot carry this change. Estimate the changed problem anew.")
