"""What a solver's output usually looks like. One that fails in part often leaves an earlier number as the last."""

import math
import threading
from typing import Any

from tailprob.errors import ModelError
from tailprob.models.commands.solver_output import PatternMatches

_STEADY = 3  # calls that must agree on a number of matches, before fewer are a fault
_SETTLED = 0.01  # of a value: an earlier match this near to the last one is an iteration that has settled


class ConsistencyCheck:
    """Of one output, over the calls so far. `name` is what messages call it."""

    def __init__(self, name: str) -> None:
        self._name, self._lock = name, threading.Lock()
        self._counts: dict[int, int] = {}  # how many calls had each number of matches
        self._usual: list[float] = []
        self._labels: dict[str, None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ConsistencyCheck, (self._name,)

    def judge(self, found: PatternMatches) -> list[str]:
        """Raises ModelError if a steady pattern has lost a match. Where that is unclear, it gives a warning."""
        with self._lock:
            count, usual = len(found.matches), self._usual
            is_lossy = (
                count != len(usual) and bool(usual) and not _has_settled(*sorted([found.matches, usual], key=len))
            )
            if is_lossy and count < len(usual) and len(self._counts) == 1 and self._counts[len(usual)] >= _STEADY:
                raise ModelError(
                    f"the pattern for {self._name} matched {_times(count)}, where it had always matched "
                    f"{_times(len(usual))}, so its last match is another quantity "
                    '(if that is as it should be, set matches = "any")'
                )
            self._counts[count] = self._counts.get(count, 0) + 1
            self._usual = max(found.matches, usual, key=len)
            self._labels[found.label] = None
            warnings = [
                f"The pattern for {self._name} matches more often in some calls than in others, and the last match was "
                'taken. If a missing match means a failed call, set matches to the usual number; if not, to "any".'
            ] * is_lossy
            if len(self._labels) > 1:
                first, second = sorted(list(self._labels)[:2])
                warnings.append(
                    f"The last number of {self._name} follows {first!r} in some calls and {second!r} in others. "
                    "If those are different quantities, give a pattern."
                )
            return warnings


def _has_settled(fewer: list[float], more: list[float]) -> bool:
    return math.isclose(more[len(fewer) - 1], more[-1], rel_tol=_SETTLED)


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"
