"""The budget of calls that a cheap model gets by default, and the least that its search and samples need.

`dim` is the number of standard normals behind the inputs. The `estimates` of a question say how much work it is, in
further estimates that start from a neighbour's: a sweep has one for each value.
"""

# With more inputs than this, the gradients and the chains of the search would take minutes.
MOST_INPUTS = 2000

# A search for a target or an optimum is about the work of this many estimates.
ESTIMATES_OF_A_DESIGN = 100

# The default budget maps about this many numbers to values, which takes up to a minute.
_DEFAULT_WORK = 2e9

# A call takes as long as this many further inputs would.
_OVERHEAD_IN_INPUTS = 9

# Without a target cv the whole budget is spent, so by default it is only this many times the least.
_BUDGET_WITHOUT_TARGET = 4

# One estimate needs this many calls, and this many more for each input.
_CALLS_OF_AN_ESTIMATE = 200_000
_CALLS_FOR_EACH_INPUT = 300

# Each further estimate needs this many calls, for its probes and its samples.
_CALLS_OF_A_NEIGHBOUR = 30_000

# Evidence on the model's outputs multiplies the calls of the first estimate by this, for its posterior.
_FACTOR_FOR_EVIDENCE = 10

# In a service life of this many steps, those that come before a step double its calls.
_STEPS_THAT_DOUBLE = 15


def least_budget(dim: int, estimates: float, *, has_evidence_on_outputs: bool) -> int:
    """Return the budget under which a question is better served by a surrogate, however cheap its model is."""
    first = _CALLS_OF_AN_ESTIMATE + _CALLS_FOR_EACH_INPUT * dim
    if has_evidence_on_outputs:
        first *= _FACTOR_FOR_EVIDENCE
    return round(first + _CALLS_OF_A_NEIGHBOUR * (estimates - 1))


def default_budget(dim: int, least: int, *, has_target: bool) -> int:
    """Return the default budget of a question that needs at `least` so many calls, rounded to two digits."""
    calls = _DEFAULT_WORK / (dim + _OVERHEAD_IN_INPUTS)
    if not has_target:
        calls = min(calls, _BUDGET_WITHOUT_TARGET * least)
    return int(float(f"{calls:.2g}"))


def estimates_of_a_life(steps: int) -> float:
    """Return the work of a service life with so many steps, whose failures are called at the earlier steps too."""
    return steps * (1 + steps / _STEPS_THAT_DOUBLE)
