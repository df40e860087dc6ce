"""The Clayton, Gumbel and Frank copulas in any dimension, as maps between independent and dependent normals.

An Archimedean copula is C(v_1, ..., v_d) = psi(t_1 + ... + t_d), where t_i = psi^-1(v_i) is the generator of the
uniform value v_i. Given m earlier values whose generators sum to s, the next value has the conditional cdf

    F(t | s) = psi^(m)(s + t) / psi^(m)(s),

where psi^(m) is the m-th derivative. Applying this to one input after another is the Rosenblatt transform.

Here u holds independent standard normals, and z = Phi^-1(v) the dependent normal scores. The "surprise" is
-log F(t | s). All of it is computed in logarithms, so that both tails keep their digits.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import integrate, optimize, special

from tailprob.basics.arrays import Array, floats
from tailprob.inputs.laws import score_of

# Scores are clipped to this size, a little before Phi(-z) underflows.
_LARGEST_SCORE = 37.0
# A search for a root gives up after this many steps, which is enough even for bisection alone.
_MOST_STEPS = 80
# A root is accepted at this relative error, which is a little above rounding.
_TOLERANCE = 1e-12
# The logarithm of a root is taken to lie within this distance of that of the first guess.
_LOG_BRACKET = 60
# The step of the forward difference for Newton's slope, which trades truncation against rounding.
_LOG_STEP = 1e-6


class Archimedean(ABC):
    """An Archimedean copula with the parameter `theta`. A subclass gives the formulas of one family.

    In the private methods, `log_t` is the log generator of the value at hand, and `log_s` is the log of the sum of
    the generators of the `m` values before it. Each array has one entry for each point.
    """

    def __init__(self, theta: float) -> None:
        self.theta = theta

    @abstractmethod
    def _log_generator(self, z: Array) -> Array:
        """Return log t for the normal scores `z`."""

    @abstractmethod
    def _score(self, log_t: Array) -> Array:
        """Return the normal scores that have these log generators."""

    @abstractmethod
    def _surprise(self, log_t: Array, log_s: Array, m: int) -> Array:
        """Return -log F(t | s), minus the log of the conditional cdf given `m` earlier values."""

    @abstractmethod
    def _log_generator_for(self, surprise: Array, log_s: Array, m: int) -> Array:
        """Return the log t at which -log F(t | s) equals `surprise`."""

    def scores(self, u: Array) -> Array:
        """Return the dependent normal scores for independent normals `u`, both of shape (n, d)."""
        z = np.clip(u, -_LARGEST_SCORE, _LARGEST_SCORE)
        with np.errstate(all="ignore"):
            log_s = self._log_generator(z[:, 0])
            for m in range(1, u.shape[1]):
                log_t = self._log_generator_for(-special.log_ndtr(z[:, m]), log_s, m)
                z[:, m] = np.clip(self._score(log_t), -_LARGEST_SCORE, _LARGEST_SCORE)
                log_s = np.logaddexp(log_s, log_t)
        return z

    def independent(self, z: Array) -> Array:
        """Return the independent normals for dependent normal scores `z`, both of shape (n, d)."""
        u = np.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE)
        with np.errstate(all="ignore"):
            log_generators = self._log_generator(u)
            log_sums = np.logaddexp.accumulate(log_generators, axis=1)
            for m in range(1, z.shape[1]):
                u[:, m] = special.ndtri_exp(-self._surprise(log_generators[:, m], log_sums[:, m - 1], m))
        return u


class Clayton(Archimedean):
    """Clayton's copula, in which low values come together. Its generator is t = v^-theta - 1.

    The base class holds `theta`. In the methods, `log_t` is the log generator of the value at hand, and `log_s` is the
    log of the sum of the generators of the `m` values before it. Each array has one entry for each point.
    """

    @classmethod
    def by_tau(cls, tau: float) -> "Clayton":
        """Return the copula that has this Kendall's tau."""
        return cls(2 * tau / (1 - tau))

    def _log_generator(self, z: Array) -> Array:
        """Return log t for the normal scores `z`, where v = Phi(z)."""
        return _log_expm1(-self.theta * special.log_ndtr(z))

    def _score(self, log_t: Array) -> Array:
        """Return the normal scores of v = (1 + t)^(-1 / theta)."""
        return floats(special.ndtri_exp(-np.logaddexp(0, log_t) / self.theta))

    def _surprise(self, log_t: Array, log_s: Array, m: int) -> Array:
        """Return -log F(t | s), which is (1 / theta + m) log(1 + t / (1 + s))."""
        return floats((1 / self.theta + m) * np.logaddexp(0, log_t - np.logaddexp(0, log_s)))

    def _log_generator_for(self, surprise: Array, log_s: Array, m: int) -> Array:
        """Return the log t at which -log F(t | s) equals `surprise`, in closed form."""
        return floats(np.logaddexp(0, log_s) + _log_expm1(surprise / (1 / self.theta + m)))


class Gumbel(Archimedean):
    """Gumbel's copula, in which high values come together. Its generator is t = (-log v)^theta.

    The base class holds `theta`. In the methods, `log_t` is the log generator of the value at hand, and `log_s` is the
    log of the sum of the generators of the `m` values before it. Each array has one entry for each point.
    """

    @classmethod
    def by_tau(cls, tau: float) -> "Gumbel":
        """Return the copula that has this Kendall's tau."""
        return cls(1 / (1 - tau))

    def _log_generator(self, z: Array) -> Array:
        """Return log t for the normal scores `z`, where v = Phi(z)."""
        return floats(self.theta * np.log(-special.log_ndtr(z)))

    def _score(self, log_t: Array) -> Array:
        """Return the normal scores of v = exp(-t^(1 / theta))."""
        return floats(special.ndtri_exp(-np.exp(log_t / self.theta)))

    def _surprise(self, log_t: Array, log_s: Array, m: int) -> Array:
        """Return -log F(t | s), given `m` earlier values."""
        return self._by_growth(np.logaddexp(0, log_t - log_s), log_s, m)

    def _log_generator_for(self, surprise: Array, log_s: Array, m: int) -> Array:
        """Solve for the growth log(1 + t / s) that gives this surprise, and return its log t."""
        alpha = 1 / self.theta
        s_to_alpha = np.exp(log_s / self.theta)
        # The search starts from an upper bound.
        growth = np.minimum(np.log1p(surprise / s_to_alpha) / alpha, surprise / (m * (1 - alpha)))
        if m > 1:
            growth = _root(lambda trial: self._by_growth(trial, log_s, m), surprise, growth)
        else:
            # The surprise is convex in the growth, so Newton's method comes down without overshooting.
            for _ in range(_MOST_STEPS):
                rise = s_to_alpha * np.expm1(alpha * growth)
                step = (rise + (1 - alpha) * growth - surprise) / (alpha * (rise + s_to_alpha) + 1 - alpha)
                growth = growth - step
                if not (np.abs(step) > 1e-8 * growth).any():
                    break
        return log_s + _log_expm1(growth)

    def _by_growth(self, growth: Array, log_s: Array, m: int) -> Array:
        """Return -log F(t | s) as a function of `growth`, which is log(1 + t / s).

        With alpha = 1 / theta, |psi^(m)(s)| = psi(s) s^-m P(s^alpha). The polynomial P has positive coefficients, so
        its terms can be summed in logarithms.
        """
        alpha = 1 / self.theta
        coefficients = np.ones(1)
        for order in range(m):
            same_power = (order - alpha * np.arange(order + 1)) * coefficients
            coefficients = alpha * np.append(0, coefficients) + np.append(same_power, 0)
        powers = alpha * np.arange(1, m + 1)
        log_shares = special.log_softmax(np.log(coefficients[1:]) + np.outer(log_s, powers), axis=1)
        log_increase = special.logsumexp(log_shares + _log_expm1(np.outer(growth, powers)), axis=1)
        log_polynomial_ratio = np.logaddexp(0, log_increase)
        return floats(np.exp(alpha * log_s + _log_expm1(alpha * growth)) + m * growth - log_polynomial_ratio)


class Frank(Archimedean):
    """Frank's copula, which has no tail dependence.

    Its generator is t = -log[(exp(-theta v) - 1) / (exp(-theta) - 1)].

    The base class holds `theta`. In the methods, `log_t` is the log generator of the value at hand, and `log_s` is the
    log of the sum of the generators of the `m` values before it. Each array has one entry for each point.
    """

    @classmethod
    def by_tau(cls, tau: float) -> "Frank":
        """Return the copula that has this Kendall's tau, by inverting tau = 1 + 4 (Debye(theta) - 1) / theta."""

        def tau_at(theta: float) -> float:
            # The integrand t / (exp(t) - 1) adds nothing beyond t = 60.
            debye = integrate.quad(lambda t: 1 / special.exprel(t), 0, min(theta, 60))[0] / theta
            return float(1 + 4 * (debye - 1) / theta)

        if abs(tau) < 1e-3:
            # The formula cancels near 0, where tau is about theta / 9.
            magnitude = 9 * abs(tau)
        else:
            magnitude = optimize.brentq(lambda theta: tau_at(theta) - abs(tau), 1e-3, 1e4, xtol=1e-13)
        return cls(math.copysign(magnitude, tau))

    def _log_generator(self, z: Array) -> Array:
        """Return log t for the normal scores `z`, where v = Phi(z)."""
        theta = self.theta
        # The ratio is exp(-t). Where it is near 1, its complement holds the digits.
        complement = np.expm1(theta * special.ndtr(-z)) / math.expm1(theta)
        ratio = np.expm1(-theta * special.ndtr(z)) / math.expm1(-theta)
        return floats(np.log(-np.where(complement < 0.5, np.log1p(-complement), np.log(ratio))))

    def _score(self, log_t: Array) -> Array:
        """Return the normal scores of v = -log(1 - y) / theta, where y = (1 - exp(-theta)) exp(-t)."""
        t = np.exp(log_t)
        theta = self.theta
        # The probabilities v below and 1 - v above the value are each computed without cancellation.
        y = -math.expm1(-theta) * np.exp(-t)
        below = -np.where(np.abs(y) < 0.5, np.log1p(-y), np.log(self._one_minus_y(t))) / theta
        gap = -np.expm1(-t) * math.expm1(theta)
        above = np.where(np.abs(gap) < 0.5, np.log1p(gap), theta + np.log(self._one_minus_y(t))) / theta
        return score_of(np.log(np.maximum(below, 0)), np.log(np.maximum(above, 0)))

    def _surprise(self, log_t: Array, log_s: Array, m: int) -> Array:
        """Return -log F(t | s).

        With y = (1 - exp(-theta)) exp(-s), |psi^(m)(s)| is proportional to y A(y) / (1 - y)^m, where the coefficients
        of the polynomial A are Eulerian numbers.
        """
        t = np.exp(log_t)
        s = np.exp(log_s)
        if m == 1:
            return floats(np.logaddexp(0, _log_expm1(t) - np.log(self._one_minus_y(s))))
        y = -math.expm1(-self.theta) * np.exp(-s)
        eulerian = np.ones(1)
        for order in range(2, m):
            same_power = np.arange(1, order) * eulerian
            next_power = np.arange(order - 1, 0, -1) * eulerian
            eulerian = np.append(same_power, 0) + np.append(0, next_power)
        powers = np.arange(len(eulerian))
        terms = eulerian * y[:, None] ** powers
        log_polynomial_ratio = np.log1p((terms * np.expm1(-np.outer(t, powers))).sum(axis=1) / terms.sum(axis=1))
        return floats(t + m * np.log1p(-y * np.expm1(-t) / self._one_minus_y(s)) - log_polynomial_ratio)

    def _log_generator_for(self, surprise: Array, log_s: Array, m: int) -> Array:
        """Return the log t at which -log F(t | s) equals `surprise`."""
        # This is exact for m = 1, and the first guess otherwise.
        t = np.logaddexp(0, _log_expm1(surprise / m) + np.log(self._one_minus_y(np.exp(log_s))))
        if m > 1:
            t = _root(lambda trial: self._surprise(np.log(trial), log_s, m), surprise, t)
        return np.log(t)

    def _one_minus_y(self, t: Array) -> Array:
        """Return 1 - y, with y = (1 - exp(-theta)) exp(-t), without cancellation."""
        return floats(np.exp(-self.theta - t) - np.expm1(-t))


def _log_expm1(x: Array) -> Array:
    """Return log(exp(x) - 1) for positive `x`, without overflow."""
    return floats(x + np.log(-np.expm1(-x)))


def _root(rising: Callable[[Array], Array], target: Array, start: Array) -> Array:
    """Solve rising(x) = target for positive x, entry by entry, from the first guess `start`.

    This is Newton's method on the logarithms of both sides. A step that would leave the bracket bisects it instead.

    `rising` is an increasing function with positive values, which acts on each entry of an array by itself.
    """
    log_x = np.log(start)
    log_target = np.log(target)
    low, high = log_x - _LOG_BRACKET, log_x + _LOG_BRACKET
    for _ in range(_MOST_STEPS):
        miss = np.log(rising(np.exp(log_x))) - log_target
        low = np.where(miss < 0, log_x, low)
        high = np.where(miss < 0, high, log_x)
        is_unsolved = (np.abs(miss) > _TOLERANCE) & (high - low > _TOLERANCE)
        if not is_unsolved.any():
            break
        change = np.log(rising(np.exp(log_x + _LOG_STEP))) - log_target - miss
        newton = log_x - miss * _LOG_STEP / change
        next_log_x = np.where((newton > low) & (newton < high), newton, (low + high) / 2)
        log_x = np.where(is_unsolved, next_log_x, log_x)
    return np.exp(log_x)
