"""Targets and ranges, as users give them."""

import math
from collections.abc import Collection, Mapping, Sequence

from scipy import special

from tailprob.basics import checks
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimates import Estimate
from tailprob.models.functions.definitions import number_in
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.result import Result

Target = float | Mapping[str, float] | None
_SURE = 0.99  # the level at which a run must contradict a design, to move it
_TOLERANCE = 2e-3  # in the index, for a method without an error bar


class TargetNotMet(ConvergenceError):
    """No value or design within the range meets the target. `result` is the run that came nearest."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[object, ...]:
        return TargetNotMet, (str(self), self.result)


def design_problem(problem: object, names: Collection[str]) -> Problem:
    """One in which all these names can vary."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a tp.Problem with parameters, not {problem!r:.60}.")
    if isinstance(problem, Excursion):
        raise InputError("An excursion's constants can be swept or solved for, but not optimised.")
    problem = problem.varying(names)
    known = [*problem.parameters, *problem.inputs.constants] * (type(problem) is Problem)
    for name in (name for name in names if name not in known):
        known += [own for own, text in problem.definitions.items() if number_in(text) is not None]
        hint = checks.suggestion(name, known) if known else 'It has none: give it some, as in parameters={"h": 400}.'
        raise InputError(f"{name!r} is no parameter of the problem, and no constant among its inputs. {hint}")
    return problem


def indices_from(reliability_index: Target, probability: Target) -> dict[str | None, float]:
    """The target index of the system, under None, or of each mode."""
    if (reliability_index is None) == (probability is None):
        raise InputError("Give the target as exactly one of reliability_index and probability.")
    given = probability if reliability_index is None else reliability_index
    targets = dict[str | None, object](given.items() if isinstance(given, Mapping) else [(None, given)])
    if not targets:
        raise InputError("The targets are empty. Give a number, or a dict by mode.")
    if reliability_index is None:
        return {mode: -float(special.ndtri(checks.fraction("probability", p))) for mode, p in targets.items()}
    return {mode: checks.finite_number("reliability_index", index) for mode, index in targets.items()}


def index_range(found: Estimate) -> tuple[float, float]:
    """The indices that a run does not contradict."""
    if found.cv is None:
        return found.reliability_index - _TOLERANCE, found.reliability_index + _TOLERANCE
    high, low = -special.ndtri_exp(found.log_interval(_SURE))
    return float(low), float(high)


def none_in_range(
    name: str, ends: tuple[float, float], target: float, nearest: float, result: Result, scanned: int
) -> TargetNotMet:
    index = result.reliability_index
    extreme = "no failure was found" if index > 0 else "failure is certain"
    reached = f"the index is {index:.3f}" if math.isfinite(index) else extreme
    return TargetNotMet(
        f"No value of {name} between {ends[0]:g} and {ends[1]:g} gives an index of {target:.4g}: "
        f"the whole range is {'safer' if index > target else 'less safe'}, at each of {scanned} values. "
        f"It comes nearest at {nearest:.6g}, where {reached}. Widen the range.",
        result,
    )


def jump(name: str, value: float, target: float) -> str:
    return (
        f"The index jumps past {target:.4g} at {name} = {value:.6g}. This value lies just on the safe side of the jump."
    )


def several_values(others: Sequence[float]) -> tuple[str, ...]:
    listed = ", ".join(f"{value:.4g}" for value in others)
    warning = f"The range holds several values that meet the target. This is the lowest; others lie near {listed}."
    return (warning,) * bool(others)


def described(names: Sequence[str], point: Sequence[float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point))
