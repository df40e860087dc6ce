"""What a timed case is."""

from collections.abc import Callable
from typing import NamedTuple


class Case(NamedTuple):
    """A feature at a `size` of so many `units`, and at ten times that.

    `prepare(size)` is not timed. It returns two functions without arguments: tailprob's, and the baseline's.
    Cases that are `shared_as` one name have the same baseline, which is timed once.
    """

    name: str
    size: int
    units: str
    baseline: str
    prepare: Callable
    shared_as: str = ""
