"""A probability with its error bar: that of a whole result, or of one mode."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import safe_log
from tailprob.basics.records import Record, added_later
from tailprob.basics.text_tables import format_log

_ROUNDING = 1e-12
ONE_SIGMA = 0.6827


@dataclass(frozen=True, eq=False)
class ErrorBar(Record, stored_as="ErrorBar"):
    """All that an interval is made from."""

    cv: float | None
    log_floor: float = -math.inf  # bounds that hold for certain
    log_ceiling: float = 0.0
    log_omitted: float = -math.inf  # mass that was left out of the sampling
    safe_draws: int = 0  # plain samples of the inputs, none of which failed
    is_trusted: bool = True  # an unreliable run may have missed any amount, so its upper end is a bound

    def log_interval(self, log_probability: float, level: float) -> tuple[float, float]:
        tail = (1 - checks.fraction("level", level)) / 2
        low = high = -math.inf
        if log_probability > -math.inf and self.cv is not None and math.isfinite(self.cv):
            # Garwood's interval for the Poisson count that has this cv: positive, and skewed as weights are.
            count = max(self.cv, 1e-6) ** -2
            low = log_probability + safe_log(special.gammaincinv(count, tail) / count)
            high = log_probability + math.log(special.gammainccinv(count + 1, tail) / count)
        if high == -math.inf or not self.is_trusted:
            share = -math.expm1(math.log(tail) / self.safe_draws) if self.safe_draws else 1.0
            high = max(high, self.log_ceiling + math.log(share))
        low, high = max(low, self.log_floor), np.logaddexp(min(high, self.log_ceiling), self.log_omitted)
        slack = _ROUNDING * (1 + abs(log_probability)) if math.isfinite(log_probability) else 0.0
        return low - slack, min(float(high) + slack, 0.0)


class Estimate:
    log_probability: float
    _error_bar: ErrorBar

    @property
    def error_bar(self) -> ErrorBar:
        return self._error_bar

    @property
    def probability(self) -> float:
        return math.exp(self.log_probability)

    @property
    def cv(self) -> float | None:
        """The standard error over the probability: infinite if nothing failed, None for FORM and SORM."""
        return self._error_bar.cv

    @property
    def std_error(self) -> float | None:
        if self.cv is None:
            return None
        return self.cv * self.probability if math.isfinite(self.cv) else self.interval(ONE_SIGMA)[1]

    @property
    def reliability_index(self) -> float:
        return -float(special.ndtri_exp(self.log_probability))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """FORM and SORM have no error bar, and give (0, 1)."""
        low, high = self.log_interval(level)
        return math.exp(low), math.exp(high)

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        return self._error_bar.log_interval(self.log_probability, level)


@dataclass(frozen=True, eq=False, repr=False)
class Mode(Estimate, Record, stored_as="Mode"):
    """The probability that one mode fails, from the samples of the whole system.

    The `share`s of all modes sum to 1: each failure of the system is split evenly among the modes that cause it.
    Unless `is_resolved`, the samples say too little of this mode, and only its `interval` should be used.
    One that `is_predicted` is the surrogate's alone, with that one's own doubt as its error: no call was aimed at it.
    """

    log_probability: float
    share: float
    is_resolved: bool
    _error_bar: ErrorBar
    is_predicted: bool = field(default=False, metadata=added_later)

    @property
    def std_error(self) -> float | None:
        if self.is_resolved or self.cv is None:
            return super().std_error
        return max(self.interval(ONE_SIGMA)[1] - self.probability, super().std_error or 0.0)

    def to_dict(self) -> dict[str, Any]:
        names = ("probability", "log_probability", "std_error", "reliability_index", "share", "is_resolved")
        return {name: getattr(self, name) for name in names} | {
            "interval": self.interval(),
            "is_predicted": self.is_predicted,
        }

    def cells(self) -> list[str]:
        """Its probability, interval, index and share as text."""
        low, high = self.log_interval()
        share = f"{self.share:.1%}"
        if self.is_resolved:
            interval = "none" if self.cv is None else f"{format_log(low)} to {format_log(high)}"
            interval += " (predicted)" * self.is_predicted
            return [format_log(self.log_probability), interval, f"{self.reliability_index:.2f}", share]
        if high < 0:
            return [f"< {format_log(high, 2)}", "a bound", f"> {-special.ndtri_exp(high):.2f}", share]
        if low > -math.inf:
            return [f"> {format_log(low, 2)}", "a bound", f"< {-special.ndtri_exp(low):.2f}", share]
        return ["unknown", "", "", share]

    def __repr__(self) -> str:
        probability, _, _, share = self.cells()
        return f"<Mode {probability}, share {share}>"


@dataclass(frozen=True, eq=False, repr=False)
class Expectation(Record, stored_as="Expectation"):
    """A mean given failure. The `skewness` is the estimate's own, and lengthens its interval on that side.

    Where a `heavy_tail` ("upper", "lower" or "both") is too heavy for a mean to be estimated, the interval has no
    end on that side. The `warnings` say so, and also if the run behind it is not to be trusted.
    """

    value: float
    std_error: float
    skewness: float = 0.0
    heavy_tail: str | None = None
    warnings: tuple[str, ...] = ()

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        z = float(special.ndtri((1 + checks.fraction("level", level)) / 2))
        lean = self.skewness * (2 * z * z + 1) / 6  # Johnson's correction of the t statistic (1978)
        low, high = self.value - self.std_error * (z - min(lean, 0)), self.value + self.std_error * (z + max(lean, 0))
        return (
            -math.inf if self.heavy_tail in ("lower", "both") else low,
            math.inf if self.heavy_tail in ("upper", "both") else high,
        )

    def to_dict(self) -> dict[str, Any]:
        names = ("value", "std_error", "heavy_tail", "warnings")
        return {name: getattr(self, name) for name in names} | {"interval": self.interval()}

    def text(self, unit: str = "") -> str:
        if self.heavy_tail:
            return f"unknown, since its tail is too heavy (the samples give {self.value:.3g}{unit})"
        low, high = self.interval()
        digits = int(np.clip(2 + math.log10(max(abs(self.value), 1e-300) / (self.std_error or math.inf) + 1), 3, 9))
        return f"{self.value:.{digits}g}{unit} (95% interval {low:.{digits}g} to {high:.{digits}g})"

    def __str__(self) -> str:
        return "\n".join([self.text(), *self.warnings])

    def __repr__(self) -> str:
        return f"<Expectation {self.text()}>"
