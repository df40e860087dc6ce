"""The calls that gave no number: how many of each kind, where they lie, and what the answer owes to them.

Such a call crashed or returned NaN. The problem's `on_error` says whether it counts as a failure of the structure.

A *setting* holds the names and values of the parameters that a sweep or a design search varies, and is empty if none is
varied. A *kind* of error is a class of similar messages. `by_setting` holds a summary of one kind's calls for each
setting. An input's *normal score* is Phi^-1 of its distribution function.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array
from tailprob.basics.records import Record
from tailprob.basics.text_tables import TextTable, format_log
from tailprob.models.error_kinds import KEPT, headline, kind_of
from tailprob.problems.problem import Problem

Setting = tuple[tuple[str, float], ...]  # These are the names and values of the parameters that a question varies.
# A sentence names at most this many kinds of error, inputs and settings. More would be fuller, and harder to read.
_KINDS_NAMED = 3
_INPUTS_NAMED = 4
_SETTINGS_NAMED = 8
# An input is blamed for failed calls that all lie beyond this many standard deviations of it, on one side.
_TAIL_SCORE = 1.0
# The weight of the failed calls is only a hint if it rests on fewer effective samples than this.
LEAST_WEIGHED = 5


@dataclass(frozen=True, eq=False)
class ErrorKind(Record, stored_as="ErrorKind"):
    """A group of calls that failed in much the same way.

    Attributes
    ----------
    message : str
        The first line of the first one's error.
    count : int
        The number of such calls.
    where : str
        What their inputs and parameters have in common, in words.
    """

    message: str
    count: int
    where: str


@dataclass(frozen=True, eq=False)
class FailedCalls(Record, stored_as="FailedCalls"):
    """An account of the calls of the model that crashed or returned NaN.

    Attributes
    ----------
    kinds : tuple
        The kinds of error, the commonest first. Each has a `message`, a `count`, and a text on `where` its calls lie.
    on_error : {"raise", "failure", "safe"}
        What such calls counted as.
    log_if_failures : float or None
        The natural logarithm of the probability if such calls are failures, or None where no sample can tell.
    log_if_safe : float or None
        The natural logarithm of the probability if such calls are safe, or None where no sample can tell.
    samples : float
        The effective number of samples without a number on which those two probabilities rest.
    """

    kinds: tuple[ErrorKind, ...]
    on_error: str
    log_if_failures: float | None = None
    log_if_safe: float | None = None
    samples: float = 0.0

    @property
    def count(self) -> int:
        """The number of calls that gave no number."""
        return sum(kind.count for kind in self.kinds)

    @property
    def if_failures(self) -> float | None:
        """The probability if such calls are failures, or None where no sample can tell."""
        return None if self.log_if_failures is None else math.exp(self.log_if_failures)

    @property
    def if_safe(self) -> float | None:
        """The probability if such calls are safe, or None where no sample can tell."""
        return None if self.log_if_safe is None else math.exp(self.log_if_safe)

    def to_dict(self) -> dict[str, object]:
        """Return the count, the kinds, `on_error`, both probabilities and the samples, by name."""
        names = ("count", "kinds", "on_error", "if_failures", "if_safe", "samples")
        return {name: getattr(self, name) for name in names}

    def table(self) -> TextTable:
        """Return a printable table with a row for each kind of error."""
        rows = [[kind.message, f"{kind.count:,}", kind.where] for kind in self.kinds]
        return TextTable("Calls that gave no number", ["error", "calls", "where"], rows)

    def __str__(self) -> str:
        return f"{self.summary()} {self._consequence()}"

    def summary(self) -> str:
        """Return one sentence on how many calls failed, how, and where."""
        clauses = []
        for kind in self.kinds[:_KINDS_NAMED]:
            how_many = f"{kind.count:,} as " if len(self.kinds) > 1 else ""
            clauses.append(f"{how_many}{kind.message} ({kind.where})")
        others = self.kinds[_KINDS_NAMED:]
        if others:
            clauses.append(f"and {sum(kind.count for kind in others):,} in {len(others):,} other ways")
        noun = "calls" if self.count > 1 else "call"
        return f"{self.count:,} {noun} gave no number: {'; '.join(clauses)}."

    def _consequence(self) -> str:
        """Return sentences on what such calls counted as, and on the probability if they counted the other way."""
        if self.on_error == "raise":
            return "No estimate rests on such calls: one that has any weight stops its run."
        if self.on_error == "safe":
            text = "Such calls count as safe."
            opposite = "failures"
            advice = 'on_error="failure"'
            log_otherwise = self.log_if_failures
        else:
            text = "Such calls count as failures."
            opposite = "safe"
            advice = 'on_error="safe"'
            log_otherwise = self.log_if_safe
        if log_otherwise is None:
            return f"{text} A run with {advice} shows what that decides."
        if log_otherwise == -math.inf:
            return f"{text} No other failure was sampled, so use {advice} for the probability without them."
        text += f" If such calls were {opposite}, the probability would be about {format_log(log_otherwise, 2)}"
        if self.on_error == "safe" and self.samples < LEAST_WEIGHED:
            return f"{text}, or far more: few samples fell among them, and {advice} would weigh them."
        return f"{text}."


class _FailedGroup(NamedTuple):
    """A summary of some failed calls, whose size does not grow with their number.

    Attributes
    ----------
    calls : int
        The number of calls.
    reason : str
        Why the first one failed.
    first_x : ndarray of shape (inputs,)
        The first one's inputs.
    x_range : ndarray of shape (2, inputs)
        The least and the largest value of each input.
    score_range : ndarray of shape (2, dim)
        The least and the largest normal score of each random input.
    """

    calls: int
    reason: str
    first_x: Array
    x_range: Array
    score_range: Array

    def merged(self, later: "_FailedGroup") -> "_FailedGroup":
        """Return the summary of these calls and some later ones together."""
        return self._replace(
            calls=self.calls + later.calls,
            x_range=_column_ranges(np.vstack([self.x_range, later.x_range])),
            score_range=_column_ranges(np.vstack([self.score_range, later.score_range])),
        )


class FailureLog:
    """Collects the calls that gave no number, by kind of error and by setting, in bounded memory."""

    def __init__(self) -> None:
        self._groups: dict[tuple[str, Setting], _FailedGroup] = {}

    def add(self, problem: Problem, u: Array, x: Array, reasons: Sequence[str]) -> None:
        """Log failed calls, given their points u in standard normal space, their inputs x, and why each failed.

        u has the shape (n, dim), x the shape (n, inputs), and `reasons` holds n messages. `problem` gives the setting.
        """
        kinds = np.array([kind_of(reason) for reason in reasons])
        scores = problem.inputs.correlated(u)
        for kind in dict.fromkeys(kinds.tolist()):
            rows = np.flatnonzero(kinds == kind)
            first = rows[0]
            group = _FailedGroup(
                calls=len(rows),
                reason=reasons[first],
                first_x=x[first],
                x_range=_column_ranges(x[rows]),
                score_range=_column_ranges(scores[rows]),
            )
            key = (kind, tuple(problem.varied.items()))
            self._groups[key] = self._groups[key].merged(group) if key in self._groups else group

    def at(self, values: Mapping[str, float]) -> "FailureLog":
        """Return the log of only those calls that were made at these values of the varied parameters."""
        log = FailureLog()
        for (kind, setting), group in self._groups.items():
            if dict(setting) == values:
                log._groups[kind, setting] = group
        return log

    def account(self, problem: Problem) -> FailedCalls | None:
        """Return the account of the logged calls for the user, or None if no call has failed."""
        by_kind: dict[str, dict[Setting, _FailedGroup]] = {}
        for (kind, setting), group in self._groups.items():
            by_kind.setdefault(kind, {})[setting] = group
        kinds = [_error_kind(problem, by_setting) for by_setting in by_kind.values()]
        kinds.sort(key=lambda kind: -kind.count)
        return FailedCalls(tuple(kinds), problem.on_error) if kinds else None


def setting_text(setting: Iterable[tuple[str, float]]) -> str:
    """Return pairs of a name and a value as text, such as "b = 140, h = 400"."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in setting)


def _column_ranges(rows: Array) -> Array:
    """Return the least and the largest value of each column of `rows`, with shape (2, columns)."""
    return np.array([rows.min(axis=0), rows.max(axis=0)])


def _error_kind(problem: Problem, by_setting: Mapping[Setting, _FailedGroup]) -> ErrorKind:
    """Return the description of one kind of error, given its calls at each setting."""
    group, *others = by_setting.values()
    for other in others:
        group = group.merged(other)
    clauses = [_describe_settings(by_setting), _describe_inputs(problem, group)]
    first_line = group.reason.partition("\n")[0]
    # The error of an external program may end with the folder in which that call's files were kept.
    folder = first_line.partition(KEPT)[2]
    if folder:
        clauses.append(f"the first one's folder is {folder}")
    return ErrorKind(headline(group.reason), group.calls, "; ".join(filter(None, clauses)))


def _describe_settings(by_setting: Mapping[Setting, _FailedGroup]) -> str:
    """Return a clause on the parameter values at which calls failed, or "" if no parameter was varied."""
    first = next(iter(by_setting))
    if not first:
        return ""
    if len(by_setting) == 1:
        return f"at {setting_text(first)}"
    if len(by_setting) <= _SETTINGS_NAMED:
        return ", ".join(f"{by_setting[setting].calls:,} at {setting_text(setting)}" for setting in sorted(by_setting))
    ranges = _column_ranges(np.array([[value for _, value in setting] for setting in by_setting]))
    return "at " + ", ".join(f"{name} from {low:.6g} to {high:.6g}" for (name, _), (low, high) in zip(first, ranges.T))


def _describe_inputs(problem: Problem, group: _FailedGroup) -> str:
    """Return a clause on the one input in whose tail all the `group`'s calls lie, or else on its first call."""
    inputs = problem.inputs
    # Only an equation that white noise drives can have no random input.
    if not inputs.dim:
        return "from the noise alone"
    least_scores, largest_scores = group.score_range
    tail_depths = np.maximum(least_scores, -largest_scores)
    column = int(tail_depths.argmax())
    # With fewer calls, some input would lie to one side in all of them by chance.
    has_enough_calls = group.calls > 2 + math.log2(2 * inputs.dim)
    if tail_depths[column] > _TAIL_SCORE and has_enough_calls and inputs.u_labels[column] in inputs.labels:
        label = inputs.u_labels[column]
        least, largest = group.x_range[:, inputs.labels.index(label)]
        bound = f">= {least:.4g}" if least_scores[column] > 0 else f"<= {largest:.4g}"
        chance = format_log(float(special.log_ndtr(-tail_depths[column])), 2)
        return f"all with {label} {bound}, which has a chance of {chance}"
    values = ", ".join(f"{label} = {value:.4g}" for label, value in zip(inputs.labels[:_INPUTS_NAMED], group.first_x))
    if inputs.size > _INPUTS_NAMED:
        values += ", ..."
    return f"the first with {values}"
