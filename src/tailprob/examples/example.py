"""A problem with its reference value."""

from collections.abc import Callable
from dataclasses import dataclass, field

from tailprob.problems.problem import Problem


@dataclass(frozen=True)
class Example:
    """A built-in problem with its reference probability.

    Attributes
    ----------
    name : str
        The name by which `get` and the command ``tailprob example`` know it.
    description : str
        What the problem is, in a phrase.
    probability : float
        The reference value of the probability of failure.
    basis : str
        How the reference value was computed.
    problem : callable
        A function of no arguments that builds the `Problem`.
    method : str
        The name of the method with which the command line runs the example.
    """

    name: str
    description: str
    probability: float
    basis: str
    problem: Callable[[], Problem] = field(repr=False)
    method: str = "auto"
