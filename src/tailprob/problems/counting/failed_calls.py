"""The calls that gave no number: how many of each kind, where, and what the answer owes to them."""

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

Setting = tuple[tuple[str, float], ...]  # the values of what a question varies
_KINDS_NAMED, _INPUTS_NAMED, _VALUES_NAMED = 3, 4, 8  # in a sentence
_OUT = 1.0  # in standard deviations: failed calls that all lie beyond this in one input are placed by it
LEAST_WEIGHED = 5  # effective samples, for their weight to be more than a hint


@dataclass(frozen=True, eq=False)
class ErrorKind(Record, stored_as="ErrorKind"):
    """`count` calls failed much as the first did, with this `message`. `where` says what they have in common."""

    message: str
    count: int
    where: str


@dataclass(frozen=True, eq=False)
class FailedCalls(Record, stored_as="FailedCalls"):
    """The `kinds` of error, the commonest first. `on_error` says what such calls counted as.

    The two probabilities are None where no sample can tell. They rest on `samples` effective ones that gave no number.
    """

    kinds: tuple[ErrorKind, ...]
    on_error: str
    log_if_failures: float | None = None
    log_if_safe: float | None = None
    samples: float = 0.0

    @property
    def count(self) -> int:
        return sum(kind.count for kind in self.kinds)

    @property
    def if_failures(self) -> float | None:
        return None if self.log_if_failures is None else math.exp(self.log_if_failures)

    @property
    def if_safe(self) -> float | None:
        return None if self.log_if_safe is None else math.exp(self.log_if_safe)

    def to_dict(self) -> dict[str, object]:
        return {
            name: getattr(self, name) for name in ("count", "kinds", "on_error", "if_failures", "if_safe", "samples")
        }

    def table(self) -> TextTable:
        rows = [[kind.message, f"{kind.count:,}", kind.where] for kind in self.kinds]
        return TextTable("Calls that gave no number", ["error", "calls", "where"], rows)

    def __str__(self) -> str:
        return self.summary() + self._meaning()

    def summary(self) -> str:
        named, others = self.kinds[:_KINDS_NAMED], self.kinds[_KINDS_NAMED:]
        parts = [f"{f'{kind.count:,} as ' * (len(self.kinds) > 1)}{kind.message} ({kind.where})" for kind in named]
        parts += [f"and {sum(kind.count for kind in others):,} in {len(others):,} other ways"] * bool(others)
        return f"{self.count:,} call{'s' * (self.count > 1)} gave no number: {'; '.join(parts)}."

    def _meaning(self) -> str:
        if self.on_error == "raise":
            return " No estimate rests on such calls: one that has any weight stops its run."
        counted, other, value = ("failures", "safe", self.log_if_safe)
        if self.on_error == "safe":
            counted, other, value = ("safe", "failures", self.log_if_failures)
        text, advice = f" Such calls count as {counted}.", f'on_error="{other.removesuffix("s")}"'
        if value is None:
            return f"{text} A run with {advice} shows what that decides."
        if value == -math.inf:
            return f"{text} No other failure was sampled, so use {advice} for the probability without them."
        text += f" If such calls were {other}, the probability would be about {format_log(value, 2)}"
        if self.on_error == "safe" and self.samples < LEAST_WEIGHED:
            return f"{text}, or far more: few samples fell among them, and {advice} would weigh them."
        return f"{text}."


class _Spread(NamedTuple):
    """Of some failed calls: the first one's reason and x, and the least and the most of their x and normal scores."""

    calls: int
    reason: str
    first: Array
    x: Array
    z: Array

    def joined(self, other: "_Spread") -> "_Spread":
        x, z = (_ends(np.vstack(pair)) for pair in ((self.x, other.x), (self.z, other.z)))
        return self._replace(calls=self.calls + other.calls, x=x, z=z)


class FailureLog:
    """By kind of error and by setting, in bounded memory."""

    def __init__(self) -> None:
        self._spreads: dict[tuple[str, Setting], _Spread] = {}

    def add(self, problem: Problem, u: Array, x: Array, reasons: Sequence[str]) -> None:
        kinds, z = np.array(list(map(kind_of, reasons))), problem.inputs.correlated(u)
        for kind in dict.fromkeys(kinds.tolist()):
            rows, key = np.flatnonzero(kinds == kind), (kind, tuple(problem.varied.items()))
            new = _Spread(len(rows), reasons[rows[0]], x[rows[0]], _ends(x[rows]), _ends(z[rows]))
            self._spreads[key] = self._spreads[key].joined(new) if key in self._spreads else new

    def at(self, values: Mapping[str, float]) -> "FailureLog":
        """The calls that were made at these values of the varied parameters."""
        log = FailureLog()
        log._spreads = {key: spread for key, spread in self._spreads.items() if dict(key[1]) == values}
        return log

    def account(self, problem: Problem) -> FailedCalls | None:
        """None if no call has failed."""
        by_kind: dict[str, dict[Setting, _Spread]] = {}
        for (kind, setting), spread in self._spreads.items():
            by_kind.setdefault(kind, {})[setting] = spread
        kinds = sorted((_described(problem, own) for own in by_kind.values()), key=lambda kind: -kind.count)
        return FailedCalls(tuple(kinds), problem.on_error) if kinds else None


def setting_text(setting: Iterable[tuple[str, float]]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in setting)


def _ends(rows: Array) -> Array:
    return np.array([rows.min(axis=0), rows.max(axis=0)])


def _described(problem: Problem, by_setting: Mapping[Setting, _Spread]) -> ErrorKind:
    whole, *others = by_setting.values()
    for other in others:
        whole = whole.joined(other)
    folder = whole.reason.partition("\n")[0].partition(KEPT)[2]
    where = [_settings(by_setting), _place(problem, whole), f"the first one's folder is {folder}" * bool(folder)]
    return ErrorKind(headline(whole.reason), whole.calls, "; ".join(filter(None, where)))


def _settings(by_setting: Mapping[Setting, _Spread]) -> str:
    if not (first := next(iter(by_setting))) or len(by_setting) == 1:
        return f"at {setting_text(first)}" * bool(first)
    if len(by_setting) <= _VALUES_NAMED:
        return ", ".join(f"{by_setting[own].calls:,} at {setting_text(own)}" for own in sorted(by_setting))
    ends = _ends(np.array([[value for _, value in own] for own in by_setting]))
    return "at " + ", ".join(f"{name} from {low:.6g} to {high:.6g}" for (name, _), (low, high) in zip(first, ends.T))


def _place(problem: Problem, spread: _Spread) -> str:
    inputs, beyond = problem.inputs, np.maximum(spread.z[0], -spread.z[1])
    if not inputs.dim:
        return "from the noise alone"
    column = int(beyond.argmax())
    # With fewer calls, some input would lie to one side in all of them by chance.
    if (
        beyond[column] > _OUT
        and spread.calls > 2 + math.log2(2 * inputs.dim)
        and inputs.u_labels[column] in inputs.labels
    ):
        label, is_high = inputs.u_labels[column], spread.z[0, column] > 0
        edge = spread.x[0 if is_high else 1, inputs.labels.index(label)]
        chance = format_log(float(special.log_ndtr(-beyond[column])), 2)
        return f"all with {label} {'>=' if is_high else '<='} {edge:.4g}, which has a chance of {chance}"
    first = ", ".join(f"{label} = {value:.4g}" for label, value in zip(inputs.labels[:_INPUTS_NAMED], spread.first))
    return f"the first with {first}{', ...' * (inputs.size > _INPUTS_NAMED)}"
