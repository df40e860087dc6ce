"""The `Result` of an estimate, the records that it holds, and its file.

g is the limit state, whose value (the *margin*) is <= 0 at failure. u is a point in standard normal space, to which
the inputs are mapped. The cv of an estimate is its standard error divided by its value. In a *residual correction*,
a surrogate of the model gives the probability, and its errors at fresh model calls correct it.

A *call* is one evaluation of the model, and a *surrogate* is a cheap fit to the calls. A *coarse model* is a cheaper
version of the model that the user supplies, and the *store* is a file that keeps the calls. A *mode* is one of a
system's limit states, and a *region* is a separate part of the failure domain. *Evidence* is what was observed of
the structure. A `Record` is saved under its `stored_as` name, and a field that is marked `added_later` may be
missing from older files.
"""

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

FORMAT = "tailprob-result"
FORMAT_VERSION = 4
_MODES_SHOWN = 12
# A mode whose probability is over this share of the system's counts as failing whenever the system does.
_NEARLY_ALL = 0.9
# The attributes that `Result.to_dict` gives as they are, in its order.
_PLAIN_ATTRIBUTES = (
    "probability", "log_probability", "std_error", "cv", "reliability_index", "status", "calls", "gradient_calls",
    "coarse_calls", "failed_calls", "method", "seed", "warnings", "explanation", "settings", "details", "diagnostics",
    "search",
)  # fmt: skip


class Status(enum.StrEnum):
    """How far a result can be trusted. Each member equals its text, so ``result.status == "converged"`` works.

    Attributes
    ----------
    CONVERGED
        The target cv was met (or, with no target, the budget was spent), the search for hidden failure regions was
        complete, and the checks passed.
    APPROXIMATE
        The method has no error bar, as FORM and SORM have none. Or else more calls would not narrow the interval.
    BUDGET_EXHAUSTED
        This is the best estimate so far. Its interval is wider than asked, or its search was cut short.
    UNRELIABLE
        No failure was found, one was left unexplained, the method stalled, or a check failed. The result's `warnings`
        say which, and what to try.
    """

    CONVERGED = "converged"
    APPROXIMATE = "approximate"
    BUDGET_EXHAUSTED = "budget_exhausted"
    UNRELIABLE = "unreliable"


@dataclass(frozen=True, eq=False)
class Diagnostics(Record, stored_as="Diagnostics"):
    """Figures by which to judge the final samples of an estimate.

    Attributes
    ----------
    samples : int
        The number of final samples.
    failures : int
        How many of the final samples failed.
    effective_sample_size : float
        The number of equally weighted failures that the weighted ones are worth.
    tail_index : float or None
        The Pareto shape of the largest weights, where it was fitted. Above 0.7, averages cannot be trusted.
    history : ndarray, shape (checks, 3)
        A row for each check of convergence: the calls so far, the log probability, and the cv.
    failed_share : float
        The probability of the points where the model gave no number, relative to the probability of failure.
    """

    samples: int
    failures: int
    effective_sample_size: float
    tail_index: float | None
    history: Array
    failed_share: float = 0.0


@dataclass(frozen=True, eq=False)
class Search(Record, stored_as="Search"):
    """What the search for hidden failure regions did, and what it can promise.

    A *probe* is a model call at a random point far from the typical inputs, where no failure is known.

    Attributes
    ----------
    probes : int
        The number of probes.
    complete : bool
        Whether the search ran to its end, and traced every failing probe to a region.
    clear : int
        How many of the last probes in a row met no new region.
    width : float
        How far the probes reached in each input, in standard deviations.
    least_share, miss_chance : float
        A region that one probe hits with a chance of `least_share` escapes all the `clear` probes with a chance of
        `miss_chance`.
    followed : int
        The number of unexplained failures that were followed to their regions.
    found : int
        The number of regions that the search found and that matter.
    far_share : float or None
        Where most of the probed range fails or is refused by the model, each probe takes only this share of the inputs
        far out.
    shared_among : int
        Where the user has declared the model smooth, the number of times or parameter values that share the probes.
    spread : float or None
        A grid in AC and an equation with noise are probed with this multiple of their usual randomness.
    exhaustive : str
        Where no probes are needed, a sentence that says why.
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
        """Return the record of a method that can miss no region, for the `reason` in this sentence."""
        return cls(
            probes=0,
            complete=True,
            clear=0,
            width=0.0,
            least_share=0.0,
            miss_chance=0.0,
            followed=0,
            found=0,
            exhaustive=reason,
        )

    def __str__(self) -> str:
        """Return what the search can promise, in a few sentences."""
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
        decimals = 1 if self.least_share > 0.005 else 3
        shared = ""
        if self.shared_among:
            shared = (
                f" The probes are shared among {self.shared_among:,} times or values, since the model was declared "
                "smooth, so a region that exists at only a few of those could be missed too."
            )
        return (
            f"{start}{self.clear:,} probes in a row, out to {self.width:.1f} sd in {where}, met no new failure "
            f"region. One that fills {self.least_share:.{decimals}%} of that range is found "
            f"{1 - self.miss_chance:.0%} of the time; a smaller one could be missed.{shared}"
        )


@dataclass(frozen=True, eq=False)
class Samples(Record, stored_as="Samples"):
    """The weighted samples that a result keeps for analysis: those with g <= `reach`, of the first `count` drawn.

    For t <= `reach`, P[g <= t] is estimated by the sum of exp(log_weights) / count over the samples with g <= t.

    Attributes
    ----------
    coordinates : ndarray, shape (n, dim) or (n, rank)
        The points u, or their coordinates on `basis` if there is one.
    g : ndarray, shape (n,)
        The margin at each point.
    log_weights : ndarray, shape (n,)
        The logarithms of the importance weights.
    families : ndarray, shape (n,)
        A label for each sample. Samples with the same label are dependent, as those of one Markov chain are.
    count : int
        The number of samples that were drawn, including those that were not kept.
    reach : float
        The margin up to which every sample was kept.
    basis : ndarray, shape (dim, rank), or None
        The directions in u that matter to failure, if the others do not.
    modes : ndarray, shape (n, modes), or None
        Each mode's margin, where there are several modes.
    mode_reaches : ndarray, shape (modes,), or None
        For each mode, the margin up to which every sample was kept.
    allowance : float or None
        For a surrogate's samples, the relative error that they all share, as a cv at g = 0.
    drift : float or None
        How much that shared error grows for each factor of e by which P[g <= t] differs from P[g <= 0].
    """

    coordinates: Array
    g: Array
    log_weights: Array
    families: Array
    count: int
    reach: float
    basis: Array | None = None
    modes: Array | None = field(default=None, metadata=added_later)
    mode_reaches: Array | None = field(default=None, metadata=added_later)
    allowance: float | None = field(default=None, metadata=added_later)
    drift: float | None = field(default=None, metadata=added_later)

    @cached_property
    def u(self) -> Array:
        """The samples as points in standard normal space, with shape (n, dim).

        Without a `basis` they are the `coordinates` themselves. With one, only each point's part along the basis was
        kept. Its part at right angles to the basis, which does not matter to failure, is filled in with standard normal
        draws. Those are seeded by `count`, so the same samples always give the same points.
        """
        return lift(np.random.default_rng(self.count), self.coordinates, self.basis)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Estimate, Record, stored_as="Result"):
    """A probability of failure with its error bar, its cost, and how far it can be trusted.

    `estimate` returns one. Print it for a summary, and call `interval` for the confidence interval.

    Attributes
    ----------
    probability : float
        The estimate of P[g <= 0].
    log_probability : float
        The natural logarithm of the probability, which holds below 1e-308 too.
    std_error : float or None
        The standard error of the probability. None for FORM and SORM.
    cv : float or None
        The standard error over the probability. It is infinite if nothing failed, and None for FORM and SORM.
    reliability_index : float
        beta = -Phi^-1(probability), where Phi is the standard normal distribution function.
    return_period : float or None
        The mean time between failures, if the problem has a `period`.
    status : Status
        How far the estimate can be trusted:

        - "converged": the target cv was met (or, with no target, the budget was spent), the search for hidden failure
          regions was complete, and the checks passed.
        - "approximate": there is no error bar, as with FORM and SORM. Or else more calls would not narrow the interval.
        - "budget_exhausted": the calls ran out. The interval is wider than asked, or the search was cut short.
        - "unreliable": no failure was found, one was left unexplained, the method stalled, or a check failed. Do not
          rely on the number; `warnings` says why.
    warnings : tuple of str
        Sentences on what may be wrong, and what to try.
    explanation : str
        Which path the method took, and why.
    calls : int
        The number of points at which the model was evaluated.
    gradient_calls : int
        The number of points at which its gradient was evaluated.
    coarse_calls : int
        The calls of the problem's coarse model. They are not in `calls`.
    check_calls : int
        Calls that were made again to check that the store belongs to this model. They are not in `calls`.
    failed_calls : int
        The calls that crashed or gave no number.
    errors : FailedCalls or None
        An account of the `failed_calls`, if there were any.
    method : str
        The name of the method.
    seed : int
        The seed that repeats the run.
    settings : mapping
        What the run was made with: "method", "target_cv", "max_calls", "dim" and "version". Where they apply, it also
        has such entries as "period", "threshold", "backend" and "rounds".
    modes : mapping of str to Mode
        For a system, each failure mode's probability and share, by its name.
    search : Search or None
        What the search for hidden failure regions can promise. Print it for a sentence.
    before : Result or None
        For a problem with evidence, the result without the evidence. Its calls are among this result's. Only
        `estimate` gives it, so it is None at the values of a sweep.
    proposal : Proposal or None
        The density in standard normal space that the final samples came from. `ImportanceSampling` can reuse it.
    details : object or None
        What the method adds, such as design points: one of the classes in `tailprob.details`.
    diagnostics : Diagnostics or None
        The number of final `samples` and of `failures`, their `effective_sample_size`, the Pareto `tail_index` of the
        largest weights, the `failed_share` of calls that gave no number, and the `history` of the estimate.
    problem : Problem, EventUnion or None
        The problem that was estimated. It is neither saved nor pickled, and takes no part in comparisons.

    See Also
    --------
    failures, input_importance, sensitivities, design_values, exceedance, expectation : What else the samples tell.
    write_report : The result as a page.

    Examples
    --------
    >>> import tailprob as tp
    >>> inputs = {"R": tp.normal(mean=40, sd=4), "S": tp.normal(mean=20, sd=3)}
    >>> problem = tp.Problem(lambda R, S: R - S, inputs)
    >>> result = tp.estimate(problem, seed=1)
    >>> result.status == "converged" and result.cv <= 0.05
    True
    >>> round(result.reliability_index, 1)
    4.0
    >>> low, high = result.interval(0.99)
    >>> low < result.probability < high
    True
    >>> result.save("result.json")
    >>> tp.Result.load("result.json", problem) == result
    True
    """

    # Saved results list the fields in this order. Those with an underscore are stored under these very names, and are
    # read through the properties `error_bar`, `samples`, `fullest_samples` and `posterior_points`.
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
        # A saved result holds the status as text.
        object.__setattr__(self, "status", Status(self.status))

    @property
    def samples(self) -> Samples | None:
        """The weighted samples that the model itself evaluated, or None if the method keeps none."""
        return self._samples

    @property
    def fullest_samples(self) -> Samples | None:
        """The samples to analyse: the corrected surrogate's after a residual correction, and otherwise the model's.

        A residual correction makes few model calls, so it also keeps many samples whose margins the surrogate
        predicted. This is None if the method keeps no samples of either kind.
        """
        return self._predicted or self._samples

    @property
    def posterior_points(self) -> Array | None:
        """Equally weighted samples of u given the evidence, with shape (n, dim). None without evidence."""
        return self._posterior

    @property
    def return_period(self) -> float | None:
        """The mean time between failures, in the unit of the problem's `period`. None if the problem has no period."""
        if "period" not in self.settings:
            return None
        period_length = self.settings["period"][0]  # The period is a pair of a length and a unit.
        probability_per_unit = convert_probability(self.probability, period_length, 1)
        return 1 / probability_per_unit if probability_per_unit else math.inf

    @property
    def has_shares(self) -> bool:
        """Whether the modes' shares tell the modes apart. They do not where every failure needs all the modes.

        It is False with fewer than two modes. It is also False if the shares are equal and every mode has over 90% of
        the system's probability.
        """
        shares = [mode.share for mode in self.modes.values()]
        if len(shares) < 2:
            return False
        least_probability = _NEARLY_ALL * self.probability
        all_fail_together = all(mode.probability > least_probability > 0 for mode in self.modes.values())
        return not (all_fail_together and math.isclose(min(shares), max(shares)))

    def accounting_for(self, errors: FailedCalls | None) -> "Result":
        """Return this result with the count and the warning of all the failed calls of a sweep or another larger task.

        A failed call is one in which the model crashed or gave no number. The probability is not changed.

        Parameters
        ----------
        errors : FailedCalls or None
            The account of such calls in the whole task, including those behind this result. None if there were none.

        Returns
        -------
        Result
            This result itself if `errors` is None. Otherwise a copy whose `errors`, `failed_calls` and warning on
            failed calls are those of the whole task. If this result had an account already, its two probabilities are
            kept: the one with such calls counted as failures, and the one with them counted as safe.
        """
        if errors is None:
            return self
        if self.errors:
            # The `kinds` list each error message with its number of calls. The other fields stay this result's.
            errors = replace(self.errors, kinds=errors.kinds)
        # The text of an account is its warning, so this drops the warning that is being replaced.
        other_warnings = [warning for warning in self.warnings if warning != str(self.errors)]
        return replace(self, errors=errors, failed_calls=errors.count, warnings=(*other_warnings, str(errors)))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data for strict JSON, without its samples and its problem.

        Returns
        -------
        dict
            The attributes by name, with the 95% `interval`. A number that is not finite is None.
        """
        data = {name: getattr(self, name) for name in _PLAIN_ATTRIBUTES}
        if "period" in self.settings:
            data["return_period"] = self.return_period
        if self.before:
            data["before"] = self.before.to_dict()
        data["errors"] = self.errors and self.errors.to_dict()
        data["interval"] = self.interval()
        data["proposal"] = None if self.proposal is None else {"kind": self.proposal.stored_kind}
        data["modes"] = {name: mode.to_dict() for name, mode in self.modes.items()}
        return dict(records.plain(data))

    def save(self, path: FilePath) -> None:
        """Write the result as versioned JSON, with its samples but without its problem, which is code.

        Parameters
        ----------
        path : str or path
            The file to write. `Result.load` reads it.
        """
        summary = {key: value for key, value in self.to_dict().items() if key not in ("details", "diagnostics")}
        write_document(path, FORMAT, FORMAT_VERSION, summary, records.encode(self))

    @classmethod
    def load(cls, path: FilePath, problem: Problem | EventUnion | None = None) -> "Result":
        """Read a result that `save` wrote.

        Parameters
        ----------
        path : str or path
            The file to read.
        problem : Problem or EventUnion, optional
            The problem that was estimated. It is needed to analyse or plot the samples in the user's units.

        Returns
        -------
        Result
            A result equal to the one that was saved.

        Raises
        ------
        InputError
            If the file holds no result, or `problem` has another dimension than the result's.
        """
        result = read_document(path, FORMAT, FORMAT_VERSION, records.decode, cls)
        if problem is not None and getattr(problem, "dim", None) != result.settings["dim"]:
            raise InputError(f"{path} belongs to a problem in {result.settings['dim']} dimensions, not to this one.")
        return replace(result, problem=problem)

    def __getstate__(self) -> dict[str, Any]:
        # The problem may hold lambdas, which would keep the result from being pickled for another process.
        return self.__dict__ | {"problem": None}

    def summary_rows(self) -> list[tuple[str, str]]:
        """Return the lines that printing the result shows, apart from the table of modes.

        Returns
        -------
        list of (str, str)
            A label and a text for each line.
        """
        # A fourth digit needs a cv under 1%, and a probability that a float can hold (e^-700 is about 1e-304).
        is_precise = self.cv is not None and self.cv < 0.01 and self.log_probability > -700
        digits = 4 if is_precise else 3
        rows = [("probability", format_log(self.log_probability, digits)), ("95% interval", self._interval_text())]
        if math.isfinite(self.reliability_index):
            rows.append(("reliability", f"index {self.reliability_index:.3f}"))
        if self.return_period and self.probability:
            rows.append(("return period", self.return_period_text()))
        if self.before:
            rows.append(("before", f"{self.before.short_text()}, without the evidence"))
        rows.append(("status", self.status.value))
        rows.append(("calls", self._cost_text()))
        rows.append(("method", f"{self.method}, seed {self.seed}"))
        if self.explanation:
            rows.append(("why", self.explanation))
        if self.search:
            rows.append(("search", str(self.search)))
        rows.extend(("warning", warning) for warning in self.warnings)
        return rows

    def _interval_text(self) -> str:
        """Return the 95% interval and the cv as text."""
        if self.cv is None:
            return "none: an approximation has no error bar"
        low, high = map(format_log, self.log_interval())
        if self.cv and math.isfinite(self.cv):
            return f"{low} to {high}  (cv {self.cv:.2g})"
        return f"{low} to {high}"

    def _cost_text(self) -> str:
        """Return the counts of every kind of call as text."""
        text = f"{self.calls:,}"
        if self.gradient_calls:
            text += f" + {self.gradient_calls:,} gradients"
        if self.coarse_calls:
            text += f", and {self.coarse_calls:,} of the coarse model"
        if self.check_calls:
            text += f", and {self.check_calls} made again to check the store"
        return text

    def short_text(self) -> str:
        """Return the probability as a phrase.

        Returns
        -------
        str
            Such as "3.17e-05 (2.87e-05 to 3.49e-05)", with the 95% interval and any status but "converged". If nothing
            failed, it gives the upper bound.
        """
        low, high = map(format_log, self.log_interval())
        if self.log_probability == -math.inf:
            return "unknown" if high == "1" else f"under {high}"
        status = "" if self.status == Status.CONVERGED else f", {self.status.value}"
        return f"{format_log(self.log_probability)} ({low} to {high}{status})"

    def return_period_text(self) -> str:
        """Return the return period as a phrase. The problem must have a `period`.

        Returns
        -------
        str
            Such as "1,250 years (the probability is for 50 years)".
        """
        length, unit = self.settings["period"]
        rounded = float(f"{self.return_period:.3g}")
        figure = f"{rounded:,.10g}" if rounded < 1e9 else f"{rounded:.3g}"
        length_unit = unit
        if length == 1 and unit != "s":
            length_unit = unit.removesuffix("s")
        return f"{figure} {unit} (the probability is for {length:g} {length_unit})"

    def mode_tables(self, most: int = _MODES_SHOWN) -> list[TextTable]:
        """Return the table of the modes with the largest shares.

        Parameters
        ----------
        most : int, default 12
            The most modes to show.

        Returns
        -------
        list of TextTable
            One table, or none if the problem has fewer than two modes.
        """
        if len(self.modes) < 2:
            return []
        ranked = sorted(self.modes.items(), key=lambda item: (-item[1].share, -item[1].log_probability))
        title = f"Modes (the first {most} of {len(ranked):,})" if len(ranked) > most else "Modes"
        header = ["mode", "probability", "95% interval", "index"]
        if self.has_shares:
            header.append("share")
        rows = [[name, *mode.cells()][: len(header)] for name, mode in ranked[:most]]
        return [TextTable(title, header, rows)]

    def __str__(self) -> str:
        lines = "\n".join(f"{name:<13} {value}" for name, value in self.summary_rows())
        return "\n\n".join([lines, *map(str, self.mode_tables())])

    def __repr__(self) -> str:
        return f"<Result {format_log(self.log_probability)}, {self.status.value}, {self.calls:,} calls>"

    def _repr_html_(self) -> str:
        """Return the summary as HTML, which a notebook shows."""
        row_template = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        modes = "".join(f"<pre>{html.escape(str(table))}</pre>" for table in self.mode_tables())
        rows = "".join(row_template.format(name, html.escape(value)) for name, value in self.summary_rows())
        return f"<table>{rows}</table>{modes}"
