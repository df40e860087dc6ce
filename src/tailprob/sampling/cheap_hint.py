"""The hint that a model is quick enough to be declared cheap. It is only shown, so no result rests on a timing."""

from tailprob.models.calling.evaluator import Evaluator
from tailprob.models.functions.function import FunctionModel
from tailprob.problems.problem import Problem

# A run that has taken fewer seconds than this gets no hint.
_LEAST_SECONDS = 0.2

# The run must have taken this many times the model's time, since a cheap model is called far more often.
_FAR_MORE = 50


def cheap_hint(problem: object, evaluator: Evaluator, seconds: float) -> str:
    """Return the hint for a run that has taken so many `seconds` with this `evaluator`, or "" if it needs none."""
    if seconds < _LEAST_SECONDS or seconds < _FAR_MORE * evaluator.model_seconds:
        return ""
    if type(problem) is not Problem or not isinstance(problem.model, FunctionModel):
        return ""
    if problem.cheap or problem.coarse_model or evaluator.ledger:
        return ""
    return (
        f"The model took only {evaluator.model_seconds:.2g} s of {seconds:.2g} s. "
        "With --cheap (cheap=True), the run would be faster and search more finely."
    )
