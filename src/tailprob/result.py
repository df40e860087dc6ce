"""What an estimate returns."""

import enum
import html
import importlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from tailprob import checks, records
from tailprob.arrays import Array, safe_log
from tailprob.errors import InputError
from tailprob.files.text import MEGABYTE, FilePath, read_text, write_text
from tailprob.proposals.base import Proposal
from tailprob.proposals.gaussian import lift
from tailprob.records import Record

FORMAT_VERSION = 1
_ROUNDING = 1e-12


class Status(enum.StrEnum):
    CONVERGED = "converged"
    APPROXIMATE = "approximate"
    BUDGET_EXHAUSTED = "budget_exhausted"
    UNRELIABLE = "unreliable"


@dataclass(frozen=True, eq=False)
class ErrorBar(Record):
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


@dataclass(frozen=True, eq=False)
class Diagnostics(Record):
    """`tail_index` is the Pareto shape of the largest weights; above 0.7, averages cannot be trusted.

    `history` has a row for each check: calls so far, log probability, cv. `failed_share` is the mass of
    the points where the model gave no number, relative to the probability.
    """

    samples: int
    failures: int
    effective_sample_size: float
    tail_index: float | None
    history: Array
    failed_share: float = 0.0


@dataclass(frozen=True, eq=False)
class Samples(Record):
    """Of the first `count` samples, all with g <= `reach`. Each weighs exp(log_weight) / count."""

    coordinates: Array  # on `basis` if there is one; the other directions do not matter
    g: Array
    log_weights: Array
    families: Array  # samples with the same label are dependent
    count: int
    reach: float
    basis: Array | None = None

    @cached_property
    def u(self) -> Array:
        return lift(np.random.default_rng(self.count), self.coordinates, self.basis)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Record):
    """A probability with its error bar, its cost, and how far to trust it."""

    log_probability: float
    status: Status
    calls: int
    gradient_calls: int
    method: str
    seed: int
    warnings: tuple[str, ...] = ()
    explanation: str = ""
    failed_calls: int = 0
    proposal: Proposal | None = None
    details: Any = None
    diagnostics: Diagnostics | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    problem: Any = field(default=None, compare=False)
    _error_bar: ErrorBar
    _samples: Samples | None = None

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
        return self.cv * self.probability if math.isfinite(self.cv) else self.interval(0.6827)[1]

    @property
    def reliability_index(self) -> float:
        return -float(special.ndtri_exp(self.log_probability))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """FORM and SORM have no error bar, and give (0, 1)."""
        low, high = self.log_interval(level)
        return math.exp(low), math.exp(high)

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        return self._error_bar.log_interval(self.log_probability, level)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON, in which a number that is not finite is None."""
        names = (
            "probability log_probability std_error cv reliability_index status calls gradient_calls "
            "failed_calls method seed warnings explanation settings details diagnostics"
        )
        fields = {name: getattr(self, name) for name in names.split()}
        proposal = None if self.proposal is None else {"kind": type(self.proposal).__name__}
        return dict(records.plain({**fields, "interval": self.interval(), "proposal": proposal}))

    def save(self, path: FilePath) -> None:
        """Write everything but the problem, which is code, as versioned JSON."""
        summary = {key: value for key, value in self.to_dict().items() if key not in ("details", "diagnostics")}
        document = {"format": "tailprob-result", "version": FORMAT_VERSION, "summary": summary}
        write_text(path, json.dumps(document | {"result": records.encode(self)}, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: FilePath, problem: Any = None) -> "Result":
        """Read a saved result. Give its `problem` again to analyse or plot it in the user's units."""
        importlib.import_module("tailprob.estimation")  # defines every method's records
        text = read_text(path, 2048 * MEGABYTE)
        try:
            document = json.loads(text)
            is_newer = document["format"] == "tailprob-result" and document["version"] > FORMAT_VERSION
            result = None if is_newer else records.decode(document["result"])
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError(f"{path} is damaged, or was not written by Result.save or --save.") from None
        if not isinstance(result, cls):
            raise InputError(f"{path} is a result from a newer tailprob. Upgrade tailprob to open it.")
        if problem is not None and getattr(problem, "dim", None) != result.settings["dim"]:
            raise InputError(f"{path} belongs to a problem in {result.settings['dim']} dimensions, not to this one.")
        return replace(result, status=Status(result.status), problem=problem)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"problem": None}  # lambdas must not keep a result from crossing processes

    def _rows(self) -> list[tuple[str, str]]:
        low, high = map(format_log, self.log_interval())
        error = f"{low} to {high}" + (f"  (cv {self.cv:.2g})" if self.cv and math.isfinite(self.cv) else "")
        cost = f"{self.calls:,}" + (f" + {self.gradient_calls:,} gradients" if self.gradient_calls else "")
        digits = 4 if self.cv is not None and self.cv < 0.01 and self.log_probability > -700 else 3
        return [
            ("probability", format_log(self.log_probability, digits)),
            ("95% interval", "none: an approximation has no error bar" if self.cv is None else error),
            ("status", self.status.value),
            ("calls", cost),
            ("method", f"{self.method}, seed {self.seed}"),
            *([("why", self.explanation)] if self.explanation else []),
            *(("warning", warning) for warning in self.warnings),
        ]

    def __str__(self) -> str:
        return "\n".join(f"{name:<13} {value}" for name, value in self._rows())

    def __repr__(self) -> str:
        return f"<Result {format_log(self.log_probability)}, {self.status.value}, {self.calls:,} calls>"

    def _repr_html_(self) -> str:
        cells = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        return f"<table>{''.join(cells.format(name, html.escape(value)) for name, value in self._rows())}</table>"


def format_log(log_value: float, digits: int = 3) -> str:
    """A number from its logarithm, also below the smallest float."""
    if log_value > -700 or log_value == -math.inf:
        value = math.exp(log_value)
        return f"{value:.{digits}g}" if value >= 0.01 or value == 0 else f"{value:.{digits - 1}e}"
    exponent, remainder = divmod(log_value / math.log(10), 1)
    mantissa, carry = f"{10**remainder:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry)}"
