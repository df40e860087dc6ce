"""The parameters of the Gaussian process's kernel, and their fit by maximum likelihood.

The covariance of the calls is a sum of matrices:

    K = constant + sum over j of v_j G_j + v_q C^2 + v_m (1 + r + r^2 / 3) exp(-r) + diag(noises @ noise variances)

Each "gram" G_j holds the inner products of the calls in one block of features. C = rate_0 G_0 + rate_1 G_1 holds those
in the curved coordinates, and r is sqrt(5) times the distances there. Powers and products are elementwise. All outputs
share K, each up to a variance of its own.

Throughout, `targets` are the standardised outputs with shape (calls, outputs), and `noises` says how much of each of
the three kinds of noise each call has, with shape (calls, 3).

"Calls" are the points at which the model's outputs are known. The "curved" coordinates are the weighted standard
normals and their parts along the leading directions, each divided by a length scale. The "loss" is minus the log
likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tailprob.basics.arrays import Array, floats

# A kernel's parameters are twelve logarithms, at these places.
LINEAR = slice(0, 5)  # the variances v_j of the terms in u, the leading directions, each u squared, x and log x
QUADRATIC = 5  # the variance v_q of the full quadratic term
MATERN = 6  # the variance v_m of the Matern term
RATES = slice(7, 9)  # the inverse squared lengths of the inputs and of the directions
NOISES = slice(9, 12)  # the noise variances of every call, of remote calls, and of calls far from failure

# A first fit starts from a nearly linear model with little noise.
FIRST_PARAMETERS = np.array([0, 0, -3, -1, -1, -3, -3, -1, -1, -9, -6, -8.0])
_LOWER_BOUNDS, _UPPER_BOUNDS = np.array([(-20.0, 3.0)] * 7 + [(-9.0, 4.0)] * 2 + [(-19.0, 3.0)] * 3).T
_IS_VARIANCE = np.array([True] * 7 + [False] * 2 + [True] * 3)

# The constant term has this variance, which leaves room for any mean of a standardised output.
CONSTANT_VARIANCE = 3.0

# A log variance starts from at least this, since one that has vanished has no slope to come back by.
_LEAST_STARTING_LOG_VARIANCE = -14.0

# A Newton step moves each logarithm by at most this. Longer steps arrive sooner, and overshoot more often.
_LONGEST_STEP = 3.0

# Newton's method is damped by at least this share of the gradient. More makes its steps safer, and shorter.
_LEAST_DAMPING = 0.3

# With more calls than this, a second start costs too much time.
_MOST_CALLS_FOR_RESTART = 300

# A gain in log likelihood under this is not worth another step.
_LEAST_GAIN = 0.7


class CovarianceTerms(NamedTuple):
    """The covariance of the calls, with the parts that its derivatives need. All have the shape (calls, calls).

    Attributes
    ----------
    covariance
        The matrix K, noise included.
    curved_gram
        The inner products C in the curved coordinates.
    r
        sqrt(5) times the distances in the curved coordinates.
    decay
        exp(-r).
    """

    covariance: Array
    curved_gram: Array
    r: Array
    decay: Array


def matern_distances(gram: Array, row_squares: Array, column_squares: Array) -> Array:
    """Return sqrt(5) times the distances between two sets of points, as a Matern 5/2 kernel takes them.

    `gram` has their inner products, with a row for each point of the first set and a column for each of the second.
    `row_squares` and `column_squares` are the squared lengths of the points of those two sets.
    """
    squares = gram * -10
    squares += 5 * row_squares[:, None]
    squares += 5 * column_squares
    np.sqrt(np.abs(squares, out=squares), out=squares)
    return squares


def covariance_terms(parameters: Array, grams: list[Array], noises: Array) -> CovarianceTerms:
    """Return the covariance of the calls for these twelve log `parameters`, with the parts that it is made of.

    `grams` are the matrices G_j, each with shape (calls, calls).
    """
    values = np.exp(parameters)
    curved_gram = values[RATES][0] * grams[0] + values[RATES][1] * grams[1]
    r = matern_distances(curved_gram, np.diag(curved_gram), np.diag(curved_gram))
    decay = np.exp(-r)
    matern_variance = values[MATERN]
    covariance = (matern_variance + r * (matern_variance + r * (matern_variance / 3))) * decay + CONSTANT_VARIANCE
    covariance += values[QUADRATIC] * curved_gram**2
    for variance, gram in zip(values[LINEAR], grams):
        covariance += variance * gram
    covariance[np.diag_indices(len(r))] += noises @ values[NOISES]
    return CovarianceTerms(covariance, curved_gram, r, decay)


def cholesky_factor(covariance: Array) -> Array:
    """Return the lower Cholesky factor of a covariance, with its diagonal raised as far as rounding makes necessary."""
    jitter = 1e-12
    while True:
        factor, has_failed = lapack.dpotrf(covariance, lower=1)
        if not has_failed:
            return floats(factor)
        covariance = covariance + jitter * np.diag(np.diag(covariance))
        jitter *= 10


def likeliest_parameters(earlier: Array, grams: list[Array], targets: Array, noises: Array, steps: int) -> Array:
    """Return the log parameters that at most `steps` Newton steps reach, starting near the `earlier` ones.

    Parameters
    ----------
    earlier
        The twelve log parameters of an earlier fit, or `FIRST_PARAMETERS`.
    grams
        The matrices G_j, each with shape (calls, calls).
    targets
        The standardised outputs, with shape (calls, outputs).
    noises
        How much of each kind of noise each call has, with shape (calls, 3).
    steps
        The most Newton steps from each start. If the earlier fit is noisy and the calls are few, a second start is
        tried, and the likelier fit is returned.
    """
    start = np.where(_IS_VARIANCE, np.maximum(earlier, _LEAST_STARTING_LOG_VARIANCE), earlier)
    starts = [start]
    log_noise = start[NOISES.start]
    # The noise counts as large if its variance is over exp(-8), and over exp(-4) times the Matern term's.
    is_noisy = log_noise > max(start[MATERN] - 4, -8)
    if is_noisy and len(targets) <= _MOST_CALLS_FOR_RESTART:
        # What passes for noise may be a quick wave, and no slope of the likelihood leads from one to the other.
        wavy_start = start.copy()
        # So a second start moves the noise's variance into the Matern term, with a short length along the directions.
        wavy_start[MATERN] = log_noise + 1
        wavy_start[RATES.stop - 1] = 3
        wavy_start[NOISES.start] = log_noise - 3
        starts.append(wavy_start)
    fits = [_newton(np.clip(start, _LOWER_BOUNDS, _UPPER_BOUNDS), grams, targets, noises, steps) for start in starts]
    _, parameters = min(fits, key=lambda fit: fit[0])
    return parameters


def _newton(parameters: Array, grams: list[Array], targets: Array, noises: Array, steps: int) -> tuple[float, Array]:
    """Minimise the loss from these log `parameters`, and return the least loss and the parameters that give it.

    The method is Newton's, damped and bounded, with the average information in place of the Hessian (Gilmour et al.
    1995).

    It takes at most `steps` steps.
    """
    least_loss, gradient, information = loss(parameters, grams, targets, noises)
    damping = _LEAST_DAMPING
    for _ in range(steps):
        # A parameter is held where it lies at a bound and the gradient points beyond.
        is_free = ((parameters > _LOWER_BOUNDS) | (gradient < 0)) & ((parameters < _UPPER_BOUNDS) | (gradient > 0))
        curvature = information * np.outer(is_free, is_free) + np.diag(damping * np.abs(gradient) + 1e-3)
        step = np.clip(np.linalg.solve(curvature, -gradient * is_free), -_LONGEST_STEP, _LONGEST_STEP)
        if abs(step @ gradient) < _LEAST_GAIN:
            break
        trial = np.clip(parameters + step, _LOWER_BOUNDS, _UPPER_BOUNDS)
        at_trial = loss(trial, grams, targets, noises)
        if at_trial[0] < least_loss:
            parameters = trial
            least_loss, gradient, information = at_trial
            damping = max(damping / 2, _LEAST_DAMPING)
        else:
            damping *= 5
    return least_loss, parameters


def loss(parameters: Array, grams: list[Array], targets: Array, noises: Array) -> tuple[float, Array, Array]:
    """Return minus the log likelihood, its gradient in the log `parameters`, and the average information matrix.

    All three are means over the outputs, with each output's own variance profiled out.

    The gradient has the shape (12,). The information matrix has the shape (12, 12), and approximates the Hessian.
    """
    call_count, output_count = targets.shape
    values = np.exp(parameters)
    terms = covariance_terms(parameters, grams, noises)
    factor = cholesky_factor(terms.covariance)
    inverse = lapack.dpotri(factor, lower=1)[0]
    inverse += np.tril(inverse, -1).T
    alpha = inverse @ targets
    output_variances = np.maximum(np.einsum("ij,ij->j", alpha, targets) / call_count, 1e-300)
    alpha /= np.sqrt(output_variances)

    # With D the derivative of K by a parameter, these are trace(K^-1 D) and D alpha.
    traces = np.zeros(len(values))
    products = np.zeros((len(values), call_count, output_count))
    for k, derivative in _covariance_derivatives(values, grams, terms).items():
        traces[k] = np.vdot(inverse, derivative)
        products[k] = derivative @ alpha
    traces[NOISES] = np.diag(inverse) @ noises
    products[NOISES] = noises.T[:, :, None] * alpha

    # A derivative by a parameter's logarithm has that parameter as a factor.
    products *= values[:, None, None]
    quadratic_forms = np.einsum("kij,ij->k", products, alpha) / output_count
    information = np.einsum("kij,lij->kl", products, inverse @ products) / output_count
    information = information - np.outer(quadratic_forms, quadratic_forms) / call_count
    value = call_count * np.log(output_variances).mean() / 2 + np.log(np.diag(factor)).sum()
    return float(value), (traces * values - quadratic_forms) / 2, information / 2


def _covariance_derivatives(values: Array, grams: list[Array], terms: CovarianceTerms) -> dict[int, Array]:
    """Return the derivative of K by each parameter except the noises, keyed by its place.

    `values` are the parameters themselves, not their logarithms, and `terms` are the parts of K at those values.
    """
    _, curved_gram, r, decay = terms
    derivatives = dict(enumerate(grams))
    derivatives[QUADRATIC] = curved_gram**2
    derivatives[MATERN] = (1 + r * (1 + r / 3)) * decay
    # This is minus the derivative of the Matern term by the squared distance.
    matern_slope = (1 + r) * decay * (5 / 6 * values[MATERN])
    for k, gram in enumerate(grams[:2], RATES.start):
        squared_lengths = np.diag(gram)
        through_products = (2 * values[QUADRATIC] * curved_gram + 2 * matern_slope) * gram
        derivatives[k] = through_products - matern_slope * (squared_lengths[:, None] + squared_lengths)
    return derivatives
