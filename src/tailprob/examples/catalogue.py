"""All the examples by name."""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType

from tailprob.basics import checks
from tailprob.examples.analytic import linear, polygon, quadratic
from tailprob.examples.dynamics import DYNAMICS
from tailprob.examples.example import Example
from tailprob.examples.plate_model import plate
from tailprob.examples.structural import STRUCTURAL

_QUADRATURE = "quadrature in one dimension"
# Each has a name, a description, a reference probability, how that was computed, a builder, and perhaps a method.
_PAPERS = (
    Example("linear", "a half-space at 6.361 sd, with 1,000 inputs", 1.002e-10, "exact",
            partial(linear, beta=6.361), "icered"),
    Example("quadratic", "a parabolic cylinder, with 1,000 inputs", 6.621e-6, _QUADRATURE, quadratic, "icered"),
    Example("quadratic-blind", "a sharper one, with 100 inputs and no gradient", 4.732e-6, _QUADRATURE,
            partial(quadratic, dim=100, curvature=10, gradient=False)),
    Example("polygon", "360 half-spaces about a circle of radius 6", 1.5223e-8, _QUADRATURE, polygon),
    Example("plate", "a finite-element plate with a random field, 869 inputs", 2.108e-4, "conditional Monte Carlo",
            plate, "icered"),
)  # fmt: skip

EXAMPLES: Mapping[str, Example] = MappingProxyType(
    {example.name: example for example in (*_PAPERS, *DYNAMICS, *STRUCTURAL)}
)


def get(name: str) -> Example:
    """Return the built-in example of this name.

    Parameters
    ----------
    name : str
        A key of `EXAMPLES`, such as "beam" or "four-branch".

    Returns
    -------
    Example
        Its ``problem()`` builds the problem, and its `probability` is the reference value.

    Raises
    ------
    InputError
        If there is no such example. The message suggests the nearest name.

    Examples
    --------
    >>> import tailprob as tp
    >>> example = tp.examples.get("beam")
    >>> example.probability
    3.662e-08
    >>> example.problem().dim
    2
    """
    checks.one_of("example", name, EXAMPLES)
    return EXAMPLES[name]
