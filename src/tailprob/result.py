"""What an estimate returns."""

import enum
import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from tailprob.basics import records
from tailprob.basics.arrays import Array
from tailprob.basics.periods import convert_probability
from tailprob.basics.records import Record, added_later
from tailprob.basics.text_tables import TextTable, format_log
from tailprob.details import Details
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar, Estimate, Mode
from tailprob.files.documents import read_document, write_document
from tailprob.files.text import FilePath
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.proposals.base import Proposal
from tailprob.proposals.gaussian import lift

FORMAT, FORMAT_VERSION = "tailprob-result", 4
_MODES_SHOWN = 12


class Status(enum.StrEnum):
    """How far to trust a result. Only `converged` has met its target and passed its checks."""

    CONVERGED = "converged"
    APPROXIMATE = "approximate"
    BUDGET_EXHAUSTED = "budget_exhausted"
    UNRELIABLE = "unreliable"


@dataclass(frozen=True, eq=False)
class Diagnostics(Record, stored_as="Diagnostics"):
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
class Search(Record, stored_as="Search"):
    """The search for hidden failure regions. It is `complete` if it ran its course and traced every failure.

    Of its `probes`, the last `clear` ones in a row met no new region, each input within `width` standard deviations.
    A region that a probe hits with a chance of `least_share` escapes so many with a chance of `miss_chance`.
    It `followed` so many unexplained failures, and `found` so many regions that matter. Where most of that
    range fails or is refused, the probes take only a `far_share` of their inputs far out at a time. Where the
    user has said that the model is smooth, the probes are `shared_among` so many times or values.

    A grid in AC and an equation with noise are probed with `spread` times their usual randomness. Where no probes are
    needed, `exhaustive` says why.
    """

    probes: int
    complete: bool
    clear: int
    width: float
    least_share: float
    miss_chance: float
    followed: int
    found: int
    far_share: float | None = field(default=None, metadata=added_later)
    shared_among: int = field(default=0, metadata=added_later)
    spread: float | None = field(default=None, metadata=added_later)
    exhaustive: str = field(default="", metadata=added_later)

    @classmethod
    def not_needed(cls, reason: str) -> "Search":
        """The record of a method that can miss no region, for this reason."""
        return cls(0, True, 0, 0.0, 0.0, 0.0, 0, 0, exhaustive=reason)

    def __str__(self) -> str:
        if self.exhaustive:
            return self.exhaustive
        if not self.clear:
            return "Plain samples meet every region in proportion." if self.complete else "No search was completed."
        start = "" if self.complete else "Incomplete. "
        if self.spread is not None:
            return (
                f"{start}{self.clear:,} probes in a row, with {self.spread:.2g} times the usual spread, met no new way "
                f"to fail. One that {self.least_share:.1%} of such probes meet is found {1 - self.miss_chance:.0%} of "
                "the time; a rarer one could be missed."
            )
        where = "each input" if self.far_share is None else f"about {self.far_share:.0%} of the inputs at a time"
        shared = ""
        if self.shared_among:
            shared = (
                f" The probes are shared among {self.shared_among:,} times or values, since the model was declared "
                "smooth, so a region that exists at only a few of those could be missed too."
            )
        return (
            f"{start}{self.clear:,} probes in a row, out to {self.width:.1f} sd in {where}, met no new failure "
            f"region. One that fills {self.least_share:.1%} of that range is found {1 - self.miss_chance:.0%} of the "
            f"time; a smaller one could be missed.{shared}"
        )


@dataclass(frozen=True, eq=False)
class Samples(Record, stored_as="Samples"):
    """Of the first `count` samples, all with g <= `reach`. Each weighs exp(log_weight) / count."""

    coordinates: Array  # on `basis` if there is one; the other directions do not matter
    g: Array
    log_weights: Array
    families: Array  # samples with the same label are dependent
    count: int
    reach: float
    basis: Array | None = None
    modes: Array | None = field(default=None, metadata=added_later)  # each mode's margin, where there are several
    mode_reaches: Array | None = field(default=None, metadata=added_later)  # none under these was left out
    # A stand-in's samples share its error: this cv at g = 0, which grows by `drift` for each factor of e from there.
    allowance: float | None = field(default=None, metadata=added_later)
    drift: float | None = field(default=None, metadata=added_later)

    @cached_property
    def u(self) -> Array:
        return lift(np.random.default_rng(self.count), self.coordinates, self.basis)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Estimate, Record, stored_as="Result"):
    """A probability with its error bar, its cost, and how far to trust it.

    `check_calls` were made again to check a store. They are no part of the run, so they are not in `calls`.
    Nor are the `coarse_calls` of a coarse model. `errors` accounts for the `failed_calls`, which gave no number.
    Where the problem has evidence, `before` is the result without it, whose calls are among this one's.
    """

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
    details: Details | None = None
    diagnostics: Diagnostics | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    modes: Mapping[str, Mode] = field(default_factory=dict, metadata=added_later)
    search: Search | None = field(default=None, metadata=added_later)
    errors: FailedCalls | None = field(default=None, metadata=added_later)
    problem: Problem | EventUnion | None = field(default=None, compare=False)
    check_calls: int = field(default=0, compare=False)
    _error_bar: ErrorBar
    coarse_calls: int = field(default=0, metadata=added_later)
    _samples: Samples | None = None
    _predicted: Samples | None = field(default=None, metadata=added_later)
    before: "Result | None" = field(default=None, metadata=added_later)
    _posterior: Array | None = field(default=None, metadata=added_later)

    def __post_init__(self) -> None:
        object.__setattr__(self, "status", Status(self.status))  # a file holds it as text

    @property
    def samples(self) -> Samples | None:
        """The field keeps the name that saved results know it by."""
        return self._samples

    @property
    def fullest_samples(self) -> Samples | None:
        """Those of a stand-in that fresh calls have borne out, where there is one; otherwise the model's own."""
        return self._predicted or self._samples

    @property
    def posterior_points(self) -> Array | None:
        """Equally weighted samples of u given the evidence, if there is any."""
        return self._posterior

    @property
    def return_period(self) -> float | None:
        """The mean time between failures, in the unit of the problem's `period`. None if it has none."""
        if "period" not in self.settings:
            return None
        yearly = convert_probability(self.probability, self.settings["period"][0], 1)
        return 1 / yearly if yearly else math.inf

    @property
    def has_shares(self) -> bool:
        """Whether the modes' shares tell them apart. They do not where every failure needs all the modes."""
        shares = [mode.share for mode in self.modes.values()]
        always_fail = all(mode.probability > 0.9 * self.probability > 0 for mode in self.modes.values())
        return len(shares) > 1 and not (always_fail and math.isclose(min(shares), max(shares)))

    def accounting_for(self, errors: FailedCalls | None) -> "Result":
        """With these failed calls, among which are its own. What its samples showed of those stands."""
        if errors is None:
            return self
        errors = replace(self.errors, kinds=errors.kinds) if self.errors else errors
        others = (warning for warning in self.warnings if warning != str(self.errors))
        return replace(self, errors=errors, failed_calls=errors.count, warnings=(*others, str(errors)))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON, in which a number that is not finite is None."""
        names = (
            "probability log_probability std_error cv reliability_index status calls gradient_calls "
            "coarse_calls failed_calls method seed warnings explanation settings details diagnostics search"
        )
        fields = {name: getattr(self, name) for name in names.split()}
        fields |= {"return_period": self.return_period} if "period" in self.settings else {}
        fields |= {"before": self.before.to_dict()} if self.before else {}
        fields["errors"] = self.errors and self.errors.to_dict()
        modes = {name: mode.to_dict() for name, mode in self.modes.items()}
        proposal = None if self.proposal is None else {"kind": self.proposal.stored_kind}
        return dict(records.plain({**fields, "interval": self.interval(), "proposal": proposal, "modes": modes}))

    def save(self, path: FilePath) -> None:
        """Write everything but the problem, which is code, as versioned JSON."""
        summary = {key: value for key, value in self.to_dict().items() if key not in ("details", "diagnostics")}
        write_document(path, FORMAT, FORMAT_VERSION, summary, records.encode(self))

    @classmethod
    def load(cls, path: FilePath, problem: Problem | EventUnion | None = None) -> "Result":
        """Read a saved result. Give its `problem` again to analyse or plot it in the user's units."""
        result = read_document(path, FORMAT, FORMAT_VERSION, records.decode, cls)
        if problem is not None and getattr(problem, "dim", None) != result.settings["dim"]:
            raise InputError(f"{path} belongs to a problem in {result.settings['dim']} dimensions, not to this one.")
        return replace(result, problem=problem)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"problem": None}  # lambdas must not keep a result from crossing processes

    def summary_rows(self) -> list[tuple[str, str]]:
        low, high = map(format_log, self.log_interval())
        error = f"{low} to {high}" + (f"  (cv {self.cv:.2g})" if self.cv and math.isfinite(self.cv) else "")
        cost = f"{self.calls:,}" + (f" + {self.gradient_calls:,} gradients" if self.gradient_calls else "")
        cost += f", and {self.coarse_calls:,} of the coarse model" if self.coarse_calls else ""
        cost += f", and {self.check_calls} made again to check the store" if self.check_calls else ""
        index = self.reliability_index
        digits = 4 if self.cv is not None and self.cv < 0.01 and self.log_probability > -700 else 3
        return [
            ("probability", format_log(self.log_probability, digits)),
            ("95% interval", "none: an approximation has no error bar" if self.cv is None else error),
            *([("reliability", f"index {index:.3f}")] if math.isfinite(index) else []),
            *([("return period", self.return_period_text())] if self.return_period and self.probability else []),
            *([("before", f"{self.before.short_text()}, without the evidence")] if self.before else []),
            ("status", self.status.value),
            ("calls", cost),
            ("method", f"{self.method}, seed {self.seed}"),
            *([("why", self.explanation)] if self.explanation else []),
            *([("search", str(self.search))] if self.search else []),
            *(("warning", warning) for warning in self.warnings),
        ]

    def short_text(self) -> str:
        low, high = map(format_log, self.log_interval())
        if self.log_probability == -math.inf:
            return "unknown" if high == "1" else f"under {high}"
        status = f", {self.status.value}" * (self.status != Status.CONVERGED)
        return f"{format_log(self.log_probability)} ({low} to {high}{status})"

    def return_period_text(self) -> str:
        (length, unit), mean = self.settings["period"], float(f"{self.return_period:.3g}")
        shown = f"{mean:,.10g}" if mean < 1e9 else f"{mean:.3g}"
        return f"{shown} {unit} (the probability is for {length:g} {unit.removesuffix('s' * (length == 1)) or unit})"

    def mode_tables(self, most: int = _MODES_SHOWN) -> list[TextTable]:
        """The table of the modes with the largest shares, if there are several."""
        ranked = sorted(self.modes.items(), key=lambda item: (-item[1].share, -item[1].log_probability))
        title = f"Modes (the first {most} of {len(ranked):,})" if len(ranked) > most else "Modes"
        header = ["mode", "probability", "95% interval", "index", *(["share"] if self.has_shares else [])]
        rows = [[name, *mode.cells()][: len(header)] for name, mode in ranked[:most]]
        return [TextTable(title, header, rows)] if len(ranked) > 1 else []

    def __str__(self) -> str:
        lines = "\n".join(f"{name:<13} {value}" for name, value in self.summary_rows())
        return "\n\n".join([lines, *map(str, self.mode_tables())])

    def __repr__(self) -> str:
        return f"<Result {format_log(self.log_probability)}, {self.status.value}, {self.calls:,} calls>"

    def _repr_html_(self) -> str:
        cells = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        modes = "".join(f"<pre>{html.escape(str(table))}</pre>" for table in self.mode_tables())
        rows = "".join(cells.format(name, html.escape(value)) for name, value in self.summary_rows())
        return f"<table>{rows}</table>{modes}"
