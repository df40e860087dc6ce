"""A question's budget of calls, and whether its model is treated as cheap. Neither choice ever rests on a timing."""

from typing import NamedTuple

from tailprob.engine.cheap import budget as cheap
from tailprob.methods.automatic import Auto
from tailprob.methods.base import Method
from tailprob.problems.problem import Problem

# This is the default budget, unless the model is treated as cheap.
MAX_CALLS = 100_000

# A user who says that the model is cheap may give a budget that is this many times under the usual least. It is then
# enough for a simple problem, and the result says so where it is not.
_DECLARED_FACTOR = 5


class CallBudget(NamedTuple):
    """The calls that a question may make, and how they are to be spent.

    Attributes
    ----------
    max_calls
        The most calls.
    is_cheap
        Whether the model serves as its own surrogate.
    warnings
        Why it does not, if the user has asked for that.
    """

    max_calls: int
    is_cheap: bool = False
    warnings: tuple[str, ...] = ()


def budget_for(
    problem: object, method: Method, estimates: float, target_cv: float | None, max_calls: int | None, has_store: bool
) -> CallBudget:
    """Return the budget of a question whose work is that of so many `estimates`. `max_calls` is the user's, if any."""
    usual = CallBudget(max_calls or MAX_CALLS)
    if not isinstance(problem, Problem) or not problem.cheap:
        return usual
    on_outputs = any(problem.at_evidence(piece.at)[0].likelihood_of(piece).needs_model for piece in problem.evidence)
    least = cheap.least_budget(problem.dim, estimates, has_evidence_on_outputs=on_outputs)
    if problem.is_declared_cheap and max_calls:
        least //= _DECLARED_FACTOR
    calls = max_calls or cheap.default_budget(problem.dim, least, has_target=target_cv is not None)
    # A search for a threshold wraps the user's method, as its `inner`.
    if type(getattr(method, "inner", method)) is not Auto:
        return CallBudget(calls) if problem.is_declared_cheap and not has_store else usual
    if has_store:
        reason = "a store would have to keep every call"
    elif problem.dim > cheap.MOST_INPUTS:
        reason = f"it has over {cheap.MOST_INPUTS:,} inputs"
    elif calls < least:
        reason = f"that would take a max_calls of at least {least:,}"
    else:
        return CallBudget(calls, is_cheap=True)
    if not problem.is_declared_cheap:
        return usual
    return usual._replace(warnings=(f"The model was not treated as cheap, since {reason}.",))
