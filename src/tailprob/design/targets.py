"""Checks the problem and the targets of a design question, and words what a search has to say of them.

A target is a reliability index beta = -Phi^-1(P), which a probability of failure P must meet.

A *design question* varies some parameters of a problem, and a *design* gives a value to each. A *mode* is a named way
to fail. A *run* is one full estimate of the probability. A problem's *definitions* are its named formulas.
"""

import math
from collections.abc import Collection, Mapping, Sequence

from scipy import special

from tailprob.basics import checks
from tailprob.errors import ConvergenceError, InputError
from tailprob.estimates import Estimate
from tailprob.models.functions.definitions import number_in
from tailprob.problems.counting.failed_calls import setting_text
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.result import Result

# A user gives a number for the system, a dict of numbers by mode, or nothing.
Target = float | Mapping[str, float] | None
# A run must contradict a design at this confidence to move it. A lower one would chase the runs' noise.
_CONFIDENCE = 0.99
# A method without an error bar is taken to give the index to within this.
_INDEX_TOLERANCE = 2e-3


class TargetNotMet(ConvergenceError):
    """No value or design within the range was found to meet the target.

    Parameters
    ----------
    message : str
        What was tried, and what to change.
    result : Result
        The run that came nearest. It is kept as the attribute `result`.
    """

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[object, ...]:
        return TargetNotMet, (str(self), self.result)


def design_problem(problem: object, names: Collection[str]) -> Problem:
    """Return the problem in a form in which all these names can vary, and refuse a name that cannot.

    Those of the `names` that are definitions become parameters. The others must be parameters, or constant inputs.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a tp.Problem with parameters, not {problem!r:.60}.")
    if isinstance(problem, Excursion):
        raise InputError("An excursion's constants can be swept or solved for, but not optimised.")
    problem = problem.varying(names)
    settable = [*problem.parameters, *problem.inputs.constants] if type(problem) is Problem else []
    for name in names:
        if name not in settable:
            candidates = [*settable, *defined_numbers(problem)]
            if candidates:
                hint = checks.suggestion(name, candidates)
            else:
                hint = 'It has none: give it some, as in parameters={"h": 400}.'
            raise InputError(f"{name!r} is no parameter of the problem, and no constant among its inputs. {hint}")
    return problem


def defined_numbers(problem: Problem) -> dict[str, float]:
    """Return the values of those of the problem's definitions that are plain numbers, by name."""
    numbers = {name: number_in(text) for name, text in problem.definitions.items()}
    return {name: number for name, number in numbers.items() if number is not None}


def indices_from(reliability_index: Target, probability: Target) -> dict[str | None, float]:
    """Return the target index of each mode by name, or that of the system under None, given exactly one argument."""
    if (reliability_index is None) == (probability is None):
        raise InputError("Give the target as exactly one of reliability_index and probability.")
    target = probability if reliability_index is None else reliability_index
    targets = dict[str | None, object](target.items() if isinstance(target, Mapping) else [(None, target)])
    if not targets:
        raise InputError("The targets are empty. Give a number, or a dict by mode.")
    if reliability_index is None:
        return {mode: -float(special.ndtri(checks.fraction("probability", p))) for mode, p in targets.items()}
    return {mode: checks.finite_number("reliability_index", index) for mode, index in targets.items()}


def index_range(estimate: Estimate) -> tuple[float, float]:
    """Return the lowest and the highest reliability index that an estimate does not contradict.

    Those are the ends of its 99% interval. Without an error bar, they lie `_INDEX_TOLERANCE` to each side.
    """
    if estimate.cv is None:
        return estimate.reliability_index - _INDEX_TOLERANCE, estimate.reliability_index + _INDEX_TOLERANCE
    high, low = -special.ndtri_exp(estimate.log_interval(_CONFIDENCE))
    return float(low), float(high)


def none_in_range(
    name: str, ends: tuple[float, float], target: float, nearest: float, result: Result, scanned: int
) -> TargetNotMet:
    """Return the error for a parameter of which no value between the `ends` has the `target` index.

    Parameters
    ----------
    name : str
        The parameter's name.
    ends : tuple of float
        The lowest and the highest value of its range.
    target : float
        The reliability index to reach.
    nearest : float
        The value whose index came nearest to the target.
    result : Result
        The run at that value, which the error carries.
    scanned : int
        The number of values that were tried.
    """
    index = result.reliability_index
    if math.isfinite(index):
        reached = f"the index is {index:.3f}"
    elif index > 0:
        reached = "no failure was found"
    else:
        reached = "failure is certain"
    return TargetNotMet(
        f"No value of {name} between {ends[0]:g} and {ends[1]:g} gives an index of {target:.4g}: "
        f"the whole range is {'safer' if index > target else 'less safe'}, at each of {scanned} values. "
        f"It comes nearest at {nearest:.6g}, where {reached}. Widen the range.",
        result,
    )


def jump_warning(name: str, value: float, target: float) -> str:
    """Return the warning that the index jumps past its target at this value of the parameter `name`."""
    return (
        f"The index jumps past {target:.4g} at {name} = {value:.6g}. This value lies just on the safe side of the jump."
    )


def other_roots_warnings(other_roots: Sequence[float]) -> tuple[str, ...]:
    """Return a warning that the higher values `other_roots` meet the target too, or no warning if there are none."""
    if not other_roots:
        return ()
    listed = ", ".join(f"{value:.4g}" for value in other_roots)
    return (f"The range holds several values that meet the target. This is the lowest; others lie near {listed}.",)


def described(names: Sequence[str], point: Sequence[float]) -> str:
    """Return the values in `point` of the parameters in `names` as text, such as "b = 140, h = 400"."""
    return setting_text(zip(names, point))
