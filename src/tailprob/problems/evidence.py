"""Evidence about a structure: conditions that were observed, values that were measured, and any likelihood.

Evidence with the likelihood L turns the probability of failure into E[1{g(X) <= 0} L(X)] / E[L(X)]. This module
describes and checks the evidence, and `likelihoods` evaluates it.
"""

import functools
import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.basics.formula import names_in
from tailprob.errors import InputError
from tailprob.inputs.adapters import marginal
from tailprob.inputs.families import normal
from tailprob.inputs.kinds import Marginal, MarginalLike
from tailprob.inputs.quantiles import Quantiles, is_discrete
from tailprob.problems.systems.limit_states import LimitState, identity_of

Settings = Mapping[str, float] | None
_VALUES_SHOWN = 6  # A description lists at most this many measured values.


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """One piece of evidence, for `Problem.given`.

    Make one with `observed`, `measured` or `likelihood`.

    Attributes
    ----------
    kind : {"observed", "measured", "likelihood"}
        The function that made it.
    name : str
        Its formula, or its function's name, as messages show it.
    quantities : mapping
        The formulas or functions that must be evaluated for it, by name.
    at : mapping
        The values of parameters, or of random inputs, at which the quantities are taken.
    alternatives : tuple of mappings
        For an observation, the ways in which it can hold. Each maps names of quantities to ">", ">=", "==" or "!=".
        The observation holds where all the quantities of one alternative compare so with 0.
    values : ndarray
        For a measurement, the measured values.
    error : distribution or None
        For a measurement, the distribution of the measured value less the true one.
    """

    kind: Literal["observed", "measured", "likelihood"]
    name: str
    quantities: Mapping[str, LimitState]
    at: Mapping[str, float]
    alternatives: tuple[Mapping[str, str], ...] = ()
    values: Array = field(default_factory=lambda: np.zeros(0))
    error: Marginal | None = None

    def __str__(self) -> str:
        if self.kind == "observed":
            text = f"{self.name} was observed"
        elif self.kind == "likelihood":
            text = f"the likelihood is {self.name}"
        else:
            shown = ", ".join(f"{value:g}" for value in self.values[:_VALUES_SHOWN])
            if len(self.values) > _VALUES_SHOWN:
                shown += ", ..."
            low, high = Quantiles(self.error)(np.array([-1.0, 1.0]))
            text = f"{self.name} was measured as {shown}, with errors of about {(high - low) / 2:.3g}"
        if self.at:
            text += ", at " + ", ".join(f"{name} = {value:g}" for name, value in self.at.items())
        return text

    def __repr__(self) -> str:
        return f"<Evidence: {self}>"

    def identity(self) -> object:
        """Return plain data that differs between different pieces of evidence, for a store's digests."""
        codes = [identity_of(quantity) for quantity in self.quantities.values()]
        return str(self), codes, self.values.tolist()


def observed(condition: str | Callable[..., ArrayLike], *, at: Settings = None) -> Evidence:
    """Describe a condition that is known to hold, such as a proof load that was carried.

    Parameters
    ----------
    condition : str or callable
        Comparisons joined by `and` and `or`, such as "R > G + 60" or "2 < depth < 3 and cracked == 0". They may name
        inputs, parameters, definitions, the model's outputs and the modes; `g` is a model's one unnamed output.
        A function takes those by name, and gives True, or a number that is 0 or more, where the condition holds.
        A number helps to find unlikely evidence.
    at : dict, optional
        The values of parameters, or of random inputs, at which it was observed, such as {"t": 30}. By default it is
        taken at the problem's own parameter values, and follows them when they are varied.

    Returns
    -------
    Evidence
        The observation, for `Problem.given`.

    Raises
    ------
    InputError
        If the formula compares nothing, or `at` is no dict of numbers.

    Examples
    --------
    >>> import tailprob as tp
    >>> member = tp.Problem("R - S", {"R": tp.normal(10, 1.5), "S": tp.normal(5, 1)})
    >>> proof_load = tp.observed("R > 8")
    >>> print(proof_load)
    R > 8 was observed
    >>> result = tp.estimate(member.given(proof_load), seed=1)
    >>> result.probability < result.before.probability / 10
    True
    """
    name = _name_of(condition)
    if not isinstance(condition, str):
        return Evidence(
            "observed", name, {name: _as_number(condition)}, _checked_settings(at), alternatives=({name: ">="},)
        )
    alternatives = []
    for alternative in split_outside_brackets(condition, r"\bor\b")[0]:
        signs: dict[str, str] = {}
        for clause in split_outside_brackets(alternative, r"\band\b")[0]:
            signs.update(_comparisons(clause, name))
        alternatives.append(signs)
    differences = {difference: difference for signs in alternatives for difference in signs}
    return Evidence("observed", name, differences, _checked_settings(at), tuple(alternatives))


def measured(
    quantity: str | Callable[..., ArrayLike],
    value: ArrayLike,
    *,
    sd: float | None = None,
    error: MarginalLike | None = None,
    at: Settings = None,
) -> Evidence:
    """Describe a measurement: the true value of a quantity plus a random error.

    Parameters
    ----------
    quantity : str or callable
        What was measured, as a formula or a function of inputs, parameters, definitions, the model's outputs and the
        modes, by name. `g` is a model's one unnamed output.
    value : float or array_like
        The measured value, in the quantity's units. Several values are repeated measurements, or one for each element
        of a vector. Their errors are independent.
    sd : float, optional
        The standard deviation of a normal error with the mean 0, in the quantity's units. Give either this or `error`.
    error : distribution, optional
        The continuous distribution of the measured value less the true one.
    at : dict, optional
        The values of parameters, or of random inputs, at which it was measured, such as {"t": 30}. By default it is
        taken at the problem's own parameter values, and follows them when they are varied.

    Returns
    -------
    Evidence
        The measurement, for `Problem.given`.

    Raises
    ------
    InputError
        Unless exactly one of `sd` and `error` is given; or if `sd` is not positive, or `error` is discrete.

    Examples
    --------
    >>> import tailprob as tp
    >>> member = tp.Problem("R - S", {"R": tp.normal(10, 1.5), "S": tp.normal(5, 1)})
    >>> tests = tp.measured("R", [9.4, 9.8], sd=0.5)
    >>> print(tests)
    R was measured as 9.4, 9.8, with errors of about 0.5
    >>> round(tp.estimate(member.given(tests), seed=1).reliability_index, 1)
    4.4
    """
    name = _name_of(quantity)
    if (sd is None) == (error is None):
        raise InputError(f"The measurement of {name!r} needs its error: give exactly one of sd and error.")
    if sd is not None and checks.finite_number(f"The sd of the measurement of {name!r}", sd) <= 0:
        raise InputError(
            f"The measurement of {name!r} has an sd of {sd:g}, which must be positive. Give the instrument's error. "
            "An input that is known exactly is a constant."
        )
    distribution = marginal(f"The error of the measurement of {name!r}", error if sd is None else normal(0, sd))
    if is_discrete(distribution):
        raise InputError(f"The error of the measurement of {name!r} must be continuous. Otherwise use tp.likelihood.")
    values = checks.number_array(f"The measured value of {name}", value, 1)
    return Evidence("measured", name, {name: quantity}, _checked_settings(at), values=values, error=distribution)


def likelihood(function: str | Callable[..., ArrayLike], *, at: Settings = None) -> Evidence:
    """Describe any evidence by its likelihood: the chance, or the density, of what was found.

    Parameters
    ----------
    function : str or callable
        The likelihood, and not its logarithm, as a formula or a function of inputs, parameters, definitions, the
        model's outputs and the modes, by name. An example is "exp(-crack / 2)", for an inspection that found nothing.
        A constant factor does not matter. True and False count as 1 and 0.
    at : dict, optional
        The values of parameters, or of random inputs, at which it was found, such as {"t": 30}. By default it is taken
        at the problem's own parameter values, and follows them when they are varied.

    Returns
    -------
    Evidence
        The likelihood, for `Problem.given`.

    Raises
    ------
    InputError
        If `function` is neither a formula nor a function, or `at` is no dict of numbers.
    """
    name = _name_of(function)
    quantity = function if isinstance(function, str) else _as_number(function, if_false=0)
    return Evidence("likelihood", name, {name: quantity}, _checked_settings(at))


def split_outside_brackets(text: str, pattern: str) -> tuple[list[str], list[str]]:
    """Return the parts of the formula `text` between the matches of the regex `pattern`, and those matches.

    A match inside brackets belongs to a call such as `where`, so it does not split the formula.
    """
    matches = [
        match
        for match in re.finditer(pattern, text)
        if text.count("(", 0, match.start()) == text.count(")", 0, match.start())
    ]
    starts = [0, *(match.end() for match in matches)]
    stops = [*(match.start() for match in matches), len(text)]
    return [text[start:stop].strip() for start, stop in zip(starts, stops)], [match[0] for match in matches]


def _name_of(quantity: object) -> str:
    """Return what messages call a `quantity`, which is a formula or a function, and refuse anything else."""
    if isinstance(quantity, str):
        return " ".join(quantity.split())
    if not callable(quantity):
        raise InputError(
            f"Evidence is a formula or a function of inputs, outputs and parameters, not {quantity!r:.60}."
        )
    return f"{getattr(quantity, '__name__', 'a function')}(...)"


def _checked_settings(at: Settings) -> dict[str, float]:
    """Return the argument `at` as floats by name."""
    if not isinstance(at, Mapping | None):
        raise InputError(f'at is a dict of parameters, such as {{"t": 30}}, not {at!r:.60}.')
    return {name: checks.finite_number(f"In at, {name}", value) for name, value in (at or {}).items()}


def _as_number(function: Callable[..., ArrayLike], if_false: float = -1) -> Callable[..., ArrayLike]:
    """Wrap a function so that True becomes 1 and False becomes `if_false`. Numbers pass unchanged."""

    # The wrapper's bytecode is part of the evidence's digest in a store.
    @functools.wraps(function)
    def as_number(**values: Any) -> ArrayLike:
        result = np.asarray(function(**values))
        return np.where(result, 1.0, if_false) if result.dtype == bool else result

    return as_number


def _comparisons(clause: str, observation: str) -> list[tuple[str, str]]:
    """Restate `clause`, a chain of comparisons, as pairs of a difference and its relation to 0.

    For example, "2 < a" becomes ("(a) - (2)", ">"). `observation` is the whole condition, for messages.
    """
    sides, signs = split_outside_brackets(clause.replace("\u2264", "<=").replace("\u2265", ">="), r"[<>=!]=|[<>]")
    if not signs or not all(sides):
        raise InputError(
            f'The observation {observation!r} must compare with <, <=, >, >=, == or !=, as in "R > 60". Join several '
            "with and and or, without brackets about them. For a value that was read, use tp.measured."
        )
    for side in sides:
        names_in(side)  # This refuses a side that is no formula.
    comparisons = []
    for (left, right), sign in zip(itertools.pairwise(sides), signs):
        difference = f"({right}) - ({left})" if "<" in sign else f"({left}) - ({right})"
        comparisons.append((difference, sign.replace("<", ">")))
    return comparisons
