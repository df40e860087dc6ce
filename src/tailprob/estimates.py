"""Estimates with their confidence intervals: a probability, one mode's probability, and a mean given failure.

The cv (coefficient of variation) of an estimate is its standard error divided by its value. A Poisson count n has the
cv n^(-1/2), so an estimate p with a given cv is treated as a count of n = cv^-2 events that weigh p / n each. Its
interval is that of Garwood (1936) for this count:

    p * G(a; n) / n   to   p * G(1 - a; n + 1) / n,   with a = (1 - level) / 2,

where G(q; n) is the q-quantile of the gamma distribution with shape n and scale 1. Probabilities are held as natural
logarithms, since they may be smaller than the smallest float.

A *mode* is one of a system's limit states, and a *surrogate* is a cheap fit to the model. A `Record` is saved with a
result under its `stored_as` name, and a field that is marked `added_later` may be missing from older files.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import safe_log
from tailprob.basics.records import Record, added_later
from tailprob.basics.text_tables import format_log

# An interval is widened by this share of the log probability, so that rounding cannot put an exact answer outside it.
_ROUNDING = 1e-12
# A smaller cv is raised to this one, which keeps the equivalent count finite.
_LEAST_CV = 1e-6
# The level of a normal interval that reaches one standard deviation to each side.
ONE_SIGMA = 0.6827


@dataclass(frozen=True, eq=False)
class ErrorBar(Record, stored_as="ErrorBar"):
    """Everything, apart from the estimate itself, from which a probability's interval is computed.

    Attributes
    ----------
    cv : float or None
        The standard error over the probability. It is infinite if no sample failed, and None for an approximation.
    log_floor, log_ceiling : float
        The logarithms of a lower and an upper bound on the probability that hold for certain.
    log_omitted : float
        The logarithm of the probability that was left out of the sampling. It is added to the upper end.
    safe_draws : int
        The number of plain Monte Carlo samples that were drawn, if none of them failed. They bound the probability.
    is_trusted : bool
        False for an unreliable run. It may have missed any amount, so its interval reaches up to a bound.
    """

    cv: float | None
    log_floor: float = -math.inf
    log_ceiling: float = 0.0
    log_omitted: float = -math.inf
    safe_draws: int = 0
    is_trusted: bool = True

    def log_interval(self, log_probability: float, level: float) -> tuple[float, float]:
        """Return the logarithms of the two ends of the interval about `log_probability`, at the confidence `level`.

        The rules are listed under `Estimate.interval`. A `log_probability` of -inf means that no sample failed.
        """
        tail = (1 - checks.fraction("level", level)) / 2
        low = high = -math.inf
        if log_probability > -math.inf and self.cv is not None and math.isfinite(self.cv):
            # Garwood's interval for the Poisson count that has this cv is positive, and skewed as weights are.
            count = max(self.cv, _LEAST_CV) ** -2
            low = log_probability + safe_log(special.gammaincinv(count, tail) / count)
            high = log_probability + math.log(special.gammainccinv(count + 1, tail) / count)
        if high == -math.inf or not self.is_trusted:
            # This is the p at which n safe samples in a row have the chance `tail`: (1 - p)^n = tail.
            bound = -math.expm1(math.log(tail) / self.safe_draws) if self.safe_draws else 1.0
            high = max(high, self.log_ceiling + math.log(bound))
        low = max(low, self.log_floor)
        high = float(np.logaddexp(min(high, self.log_ceiling), self.log_omitted))
        slack = _ROUNDING * (1 + abs(log_probability)) if math.isfinite(log_probability) else 0.0
        return low - slack, min(high + slack, 0.0)


class Estimate:
    """A probability with its error bar: the base of `Result` and of `Mode`.

    Attributes
    ----------
    log_probability : float
        The natural logarithm of the probability.
    """

    log_probability: float
    _error_bar: ErrorBar

    @property
    def error_bar(self) -> ErrorBar:
        """The cv and the bounds from which `interval` is computed."""
        return self._error_bar

    @property
    def probability(self) -> float:
        """The estimated probability of failure. Below 1e-308, use `log_probability`."""
        return math.exp(self.log_probability)

    @property
    def cv(self) -> float | None:
        """The standard error over the probability: infinite if nothing failed, and None for FORM and SORM."""
        return self._error_bar.cv

    @property
    def std_error(self) -> float | None:
        """The standard error of the probability, or None for FORM and SORM.

        If nothing failed, it is the upper end of the 68% interval.
        """
        if self.cv is None:
            return None
        if math.isfinite(self.cv):
            return self.cv * self.probability
        return self.interval(ONE_SIGMA)[1]

    @property
    def reliability_index(self) -> float:
        """The index beta = -Phi^-1(probability), where Phi is the standard normal distribution function."""
        return -float(special.ndtri_exp(self.log_probability))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a two-sided confidence interval for the probability.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.

        Returns
        -------
        low, high : float
            The ends of the interval. FORM and SORM have no error bar, and give (0, 1).

        Raises
        ------
        InputError
            If `level` is not between 0 and 1.

        Notes
        -----
        The estimate p is treated as the Poisson count that has the same cv, which is n = 1 / cv^2. The interval is
        Garwood's (1936) for that count, scaled by p / n. With a = (1 - level) / 2, and ``gamma`` from ``scipy.stats``::

            low  = p * gamma.ppf(a, n) / n
            high = p * gamma.isf(a, n + 1) / n

        For a small cv, the 95% interval is close to p * (1 -+ 1.96 cv). For a large cv it stays positive, and reaches
        further up than down. Three rules then apply:

        - If nothing failed, or the run is unreliable, the upper end is at least 1 - a^(1/m), where m plain Monte Carlo
          samples were all safe, and 1 where there are no such samples. A certain upper bound scales this value.
        - The ends are cut to any bounds that hold for certain, such as the union bound of ALOE.
        - Any probability that the method left out of its sampling is added to the upper end.

        The interval covers the error of the method. It does not cover an error in the model or in the inputs, or a
        failure region that was never found.
        """
        low, high = self.log_interval(level)
        return math.exp(low), math.exp(high)

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the natural logarithms of the ends of `interval`, which hold below 1e-308 too.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.

        Returns
        -------
        log_low, log_high : float
            The logarithms of the two ends.
        """
        return self._error_bar.log_interval(self.log_probability, level)


@dataclass(frozen=True, eq=False, repr=False)
class Mode(Estimate, Record, stored_as="Mode"):
    """The probability that one failure mode of a system fails, from the samples of the whole system.

    `Result.modes` holds one for each mode. Like a `Result`, it has `probability`, `cv`, `std_error`,
    `reliability_index` and `interval()`.

    Attributes
    ----------
    log_probability : float
        The natural logarithm of the mode's probability.
    share : float
        The mode's part of the system's probability. The shares of all modes sum to 1, since each failure of the system
        is split evenly among the modes that cause it.
    is_resolved : bool
        Whether the samples say enough of this mode. If not, only `interval()` should be used.
    is_predicted : bool
        Whether the probability comes from the surrogate alone, with no model call aimed at this mode. Its error then
        comes from the surrogate's predictive standard deviation.
    """

    log_probability: float
    share: float
    is_resolved: bool
    _error_bar: ErrorBar
    is_predicted: bool = field(default=False, metadata=added_later)

    @property
    def std_error(self) -> float | None:
        """The standard error of the probability. For an unresolved mode it reaches the top of the 68% interval."""
        if self.is_resolved or self.cv is None:
            return super().std_error
        return max(self.interval(ONE_SIGMA)[1] - self.probability, super().std_error or 0.0)

    def to_dict(self) -> dict[str, Any]:
        """Return the mode's figures by name.

        Returns
        -------
        dict
            The attributes, with the probability, its standard error, its index and its 95% `interval`.
        """
        return {
            "probability": self.probability,
            "log_probability": self.log_probability,
            "std_error": self.std_error,
            "reliability_index": self.reliability_index,
            "share": self.share,
            "is_resolved": self.is_resolved,
            "interval": self.interval(),
            "is_predicted": self.is_predicted,
        }

    def cells(self) -> list[str]:
        """Return the mode's row in a table of modes.

        Returns
        -------
        list of str
            The probability, the 95% interval, the index and the share. An unresolved mode shows a bound.
        """
        low, high = self.log_interval()
        share = f"{self.share:.1%}"
        if self.is_resolved:
            interval = "none" if self.cv is None else f"{format_log(low)} to {format_log(high)}"
            if self.is_predicted:
                interval += " (predicted)"
            return [format_log(self.log_probability), interval, f"{self.reliability_index:.2f}", share]
        if high < 0:  # The ends are logarithms, so this upper end is under 1.
            return [f"< {format_log(high, 2)}", "a bound", f"> {-special.ndtri_exp(high):.2f}", share]
        if low > -math.inf:
            return [f"> {format_log(low, 2)}", "a bound", f"< {-special.ndtri_exp(low):.2f}", share]
        return ["unknown", "", "", share]

    def __repr__(self) -> str:
        probability, _, _, share = self.cells()
        return f"<Mode {probability}, share {share}>"


@dataclass(frozen=True, eq=False, repr=False)
class Expectation(Record, stored_as="Expectation"):
    """The mean of a quantity given failure, with its error. `expectation` returns one.

    Attributes
    ----------
    value : float
        The estimated mean, in the unit of the quantity.
    std_error : float
        The standard error of `value`.
    skewness : float
        The skewness of the estimate, not of the quantity. It lengthens the interval on its side.
    heavy_tail : {"upper", "lower", "both"} or None
        The side on which the quantity's tail is too heavy for a mean to be estimated. The interval has no end there.
    warnings : tuple of str
        Sentences that name a heavy tail, or say that the run behind the mean is unreliable.
    """

    value: float
    std_error: float
    skewness: float = 0.0
    heavy_tail: str | None = None
    warnings: tuple[str, ...] = ()

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a two-sided confidence interval for the mean.

        It reaches z standard errors to each side, where z is the normal quantile of the level. On the side of the skew
        it is longer by ``|skewness| * (2 z^2 + 1) / 6`` standard errors, which is Johnson's correction (1978).

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.

        Returns
        -------
        low, high : float
            The ends of the interval. An end is infinite on the side of a `heavy_tail`.
        """
        z = float(special.ndtri((1 + checks.fraction("level", level)) / 2))
        correction = self.skewness * (2 * z * z + 1) / 6
        low = self.value - self.std_error * (z - min(correction, 0))
        high = self.value + self.std_error * (z + max(correction, 0))
        if self.heavy_tail in ("lower", "both"):
            low = -math.inf
        if self.heavy_tail in ("upper", "both"):
            high = math.inf
        return low, high

    def to_dict(self) -> dict[str, Any]:
        """Return the mean's figures by name.

        Returns
        -------
        dict
            `value`, `std_error`, `heavy_tail`, `warnings` and the 95% `interval`.
        """
        return {
            "value": self.value,
            "std_error": self.std_error,
            "heavy_tail": self.heavy_tail,
            "warnings": self.warnings,
            "interval": self.interval(),
        }

    def text(self, unit: str = "") -> str:
        """Return the mean and its 95% interval as a phrase.

        Parameters
        ----------
        unit : str, optional
            Text to follow the value, with its leading space, such as " MW".

        Returns
        -------
        str
            The phrase, with three to nine digits: as many as the error leaves meaningful.
        """
        if self.heavy_tail:
            return f"unknown, since its tail is too heavy (the samples give {self.value:.3g}{unit})"
        low, high = self.interval()
        value_over_error = max(abs(self.value), 1e-300) / (self.std_error or math.inf)
        digits = int(np.clip(2 + math.log10(value_over_error + 1), 3, 9))
        return f"{self.value:.{digits}g}{unit} (95% interval {low:.{digits}g} to {high:.{digits}g})"

    def __str__(self) -> str:
        return "\n".join([self.text(), *self.warnings])

    def __repr__(self) -> str:
        return f"<Expectation {self.text()}>"
