"""A problem with its reference value."""

from collections.abc import Callable
from dataclasses import dataclass, field

from tailprob.problems.problem import Problem


@dataclass(frozen=True)
class Example:
    """`problem()` builds it. `basis` says how `probability` was computed; `method` is the one to show it with."""

    name: str
    description: str
    probability: float
    basis: str
    problem: Callable[[], Problem] = field(repr=False)
    method: str = "auto"
