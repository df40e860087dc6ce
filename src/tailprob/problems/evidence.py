"""What has been learnt of a structure: things observed, things measured with an error, and any likelihood."""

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
from tailprob.models.fingerprint import code_identity
from tailprob.problems.systems.limit_states import LimitState

Settings = Mapping[str, float] | None


@dataclass(frozen=True, eq=False, repr=False)
class Evidence:
    """One piece, for `Problem.given`. Its `quantities` are taken with the parameters that `at` sets.

    An observation holds where all the quantities of one of its `alternatives` stand so to 0.
    """

    kind: Literal["observed", "measured", "likelihood"]
    name: str
    quantities: Mapping[str, LimitState]
    at: Mapping[str, float]
    alternatives: tuple[Mapping[str, str], ...] = ()
    values: Array = field(default_factory=lambda: np.zeros(0))
    error: Marginal | None = None

    def __str__(self) -> str:
        where = ", ".join(f"{name} = {value:g}" for name, value in self.at.items())
        said = {"observed": f"{self.name} was observed", "likelihood": f"the likelihood is {self.name}"}.get(self.kind)
        if said is None:
            shown = ", ".join(f"{value:g}" for value in self.values[:6]) + ", ..." * (len(self.values) > 6)
            low, high = Quantiles(self.error)(np.array([-1.0, 1.0]))
            said = f"{self.name} was measured as {shown}, with errors of about {(high - low) / 2:.3g}"
        return said + f", at {where}" * bool(where)

    def __repr__(self) -> str:
        return f"<Evidence: {self}>"

    def identity(self) -> object:
        codes = [own if isinstance(own, str) else code_identity("", own) for own in self.quantities.values()]
        return str(self), codes, self.values.tolist()


def observed(condition: str | Callable[..., ArrayLike], *, at: Settings = None) -> Evidence:
    """Something that is known to hold, such as "R > G + 60" or "2 < depth < 3 and cracked == 0".

    A function gives True, or a number that is 0 or more, where it holds. A number helps to find unlikely evidence.
    """
    name = _name_of(condition)
    if not isinstance(condition, str):
        return Evidence("observed", name, {name: _as_number(condition)}, _settings(at), ({name: ">="},))
    alternatives = tuple(
        dict(comparison for part in _split(own, r"\band\b")[0] for comparison in _comparisons(part, name))
        for own in _split(condition, r"\bor\b")[0]
    )
    return Evidence("observed", name, {text: text for own in alternatives for text in own}, _settings(at), alternatives)


def measured(
    quantity: str | Callable[..., ArrayLike],
    value: ArrayLike,
    *,
    sd: float | None = None,
    error: MarginalLike | None = None,
    at: Settings = None,
) -> Evidence:
    """A reading of `quantity` plus an error, which is normal with this `sd`, or has the distribution `error`.

    Several values are repeated readings, or one for each element of a vector. Their errors are independent.
    """
    name = _name_of(quantity)
    if (sd is None) == (error is None):
        raise InputError(f"The measurement of {name!r} needs its error: give exactly one of sd and error.")
    if sd is not None and checks.finite_number(f"The sd of the measurement of {name!r}", sd) <= 0:
        raise InputError(
            f"The measurement of {name!r} has an sd of {sd:g}, which must be positive. Give the instrument's error. "
            "An input that is known exactly is a constant."
        )
    law = marginal(f"The error of the measurement of {name!r}", error if sd is None else normal(0, sd))
    if is_discrete(law):
        raise InputError(f"The error of the measurement of {name!r} must be continuous. Otherwise use tp.likelihood.")
    values = checks.number_array(f"The measured value of {name}", value, 1)
    return Evidence("measured", name, {name: quantity}, _settings(at), values=values, error=law)


def likelihood(function: str | Callable[..., ArrayLike], *, at: Settings = None) -> Evidence:
    """The chance, or the density, of what was found, as a formula or a function. A constant factor does not matter."""
    name = _name_of(function)
    return Evidence(
        "likelihood", name, {name: function if isinstance(function, str) else _as_number(function, 0)}, _settings(at)
    )


def _name_of(given: object) -> str:
    if isinstance(given, str):
        return " ".join(given.split())
    if not callable(given):
        raise InputError(f"Evidence is a formula or a function of inputs, outputs and parameters, not {given!r:.60}.")
    return f"{getattr(given, '__name__', 'a function')}(...)"


def _settings(at: Settings) -> dict[str, float]:
    if not isinstance(at, Mapping | None):
        raise InputError(f'at is a dict of parameters, such as {{"t": 30}}, not {at!r:.60}.')
    return {name: checks.finite_number(f"In at, {name}", value) for name, value in (at or {}).items()}


def _as_number(function: Callable[..., ArrayLike], if_false: float = -1) -> Callable[..., ArrayLike]:
    @functools.wraps(function)
    def as_number(**values: Any) -> ArrayLike:
        found = np.asarray(function(**values))
        return np.where(found, 1.0, if_false) if found.dtype == bool else found

    return as_number


def _split(text: str, pattern: str) -> tuple[list[str], list[str]]:
    """The parts and what stands between them. A match inside brackets belongs to a `where`."""
    found = [m for m in re.finditer(pattern, text) if text.count("(", 0, m.start()) == text.count(")", 0, m.start())]
    edges = [0, *(end for match in found for end in match.span()), len(text)]
    return [text[a:b].strip() for a, b in zip(edges[::2], edges[1::2])], [match[0] for match in found]


def _comparisons(text: str, whole: str) -> list[tuple[str, str]]:
    """Each as a difference, and how that stands to 0."""
    sides, signs = _split(text.replace("\u2264", "<=").replace("\u2265", ">="), r"[<>=!]=|[<>]")
    if not signs or not all(sides):
        raise InputError(
            f'The observation {whole!r} must compare with <, <=, >, >=, == or !=, as in "R > 60". Join several with '
            "and and or, without brackets about them. For a value that was read, use tp.measured."
        )
    for side in sides:
        names_in(side)
    pairs = ((pair[::-1] if "<" in sign else pair, sign) for pair, sign in zip(itertools.pairwise(sides), signs))
    return [(f"({high}) - ({low})", sign.replace("<", ">")) for (high, low), sign in pairs]
