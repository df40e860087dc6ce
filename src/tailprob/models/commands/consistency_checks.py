"""Checks that a solver's output has the same form in every call.

An output is read as the last match of a pattern, or as the last number. A solver that fails in part often leaves an
earlier number as the last, which shows as fewer matches than usual, or as another word before the number.
"""

import math
import threading
from typing import Any

from tailprob.errors import ModelError
from tailprob.models.commands.solver_output import PatternMatches

# This many calls must agree on a number of matches before fewer are a fault. More would refuse fewer good calls,
# and let more bad ones through with only a warning.
_STEADY = 3
# An earlier match within this share of the last one is an iteration that has settled, so either may be read.
_SETTLED = 0.01


class ConsistencyCheck:
    """Compares one output's matches in each call with those of the calls so far. Messages call the output `name`."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lock = threading.Lock()
        self._calls_by_count: dict[int, int] = {}  # how many calls had each number of matches
        self._longest: list[float] = []  # the matches of the latest call that had the most
        self._labels: dict[str, None] = {}  # the words that stood before the last number, in order

    def __reduce__(self) -> tuple[Any, ...]:
        return ConsistencyCheck, (self._name,)

    def judge(self, call: PatternMatches) -> list[str]:
        """Add one call's matches to those seen so far, and return warnings where the calls differ in form.

        `call` holds the value of each match of the pattern, or without a pattern the word before the last number.
        This raises `ModelError` if the call has fewer matches than all earlier ones, at least `_STEADY` of those
        agree on the count, and the missing matches are more than the end of an iteration that had settled.
        """
        with self._lock:
            count = len(call.matches)
            usual_count = len(self._longest)
            may_be_misread = usual_count > 0 and count != usual_count and not _has_settled(call.matches, self._longest)
            was_steady = len(self._calls_by_count) == 1 and self._calls_by_count[usual_count] >= _STEADY
            if may_be_misread and count < usual_count and was_steady:
                raise ModelError(
                    f"the pattern for {self._name} matched {_times(count)}, where it had always matched "
                    f"{_times(usual_count)}, so its last match is another quantity "
                    '(if that is as it should be, set matches = "any")'
                )
            self._calls_by_count[count] = self._calls_by_count.get(count, 0) + 1
            self._longest = max(call.matches, self._longest, key=len)
            self._labels[call.label] = None
            warnings = []
            if may_be_misread:
                warnings.append(
                    f"The pattern for {self._name} matches more often in some calls than in others, and the last match "
                    "was taken. If a missing match means a failed call, set matches to the usual number; if not, to "
                    '"any".'
                )
            if len(self._labels) > 1:
                first, second = sorted(list(self._labels)[:2])
                warnings.append(
                    f"The last number of {self._name} follows {first!r} in some calls and {second!r} in others. "
                    "If those are different quantities, give a pattern."
                )
            return warnings


def _has_settled(matches: list[float], other_matches: list[float]) -> bool:
    """Return whether it hardly matters which of two calls' numbers of matches is the right one.

    `matches` and `other_matches` hold the matched values of the two calls. In the longer list, the value at the
    place where the shorter list ends must be within the share `_SETTLED` of the last value.
    """
    fewer, more = sorted([matches, other_matches], key=len)
    return math.isclose(more[len(fewer) - 1], more[-1], rel_tol=_SETTLED)


def _times(count: int) -> str:
    """Return the `count` as "once", "2 times" and so on."""
    return "once" if count == 1 else f"{count:,} times"
