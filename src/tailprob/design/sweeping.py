"""The probability at many values of one or two parameters."""

import itertools
import math
from collections.abc import Mapping
from typing import Unpack

from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import floats
from tailprob.design.answers import Sweep
from tailprob.design.direct import Direct, sweep_directly
from tailprob.design.targets import described, design_problem
from tailprob.engine.running.driver import Effort
from tailprob.engine.task import Tasks
from tailprob.errors import ConvergenceError, InputError, ModelError
from tailprob.estimation import Campaign, Options, opened
from tailprob.methods.automatic import MOST_INPUTS
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.estimate import family_result
from tailprob.questions.family import IntegralFamily
from tailprob.questions.ranges import Range
from tailprob.questions.space import Point, Space
from tailprob.result import Result
from tailprob.sampling.truncation_check import with_truncation_named

MOST_VALUES = 2500
Outcomes = dict[Point, Result | ModelError | ConvergenceError]


def sweep(
    problem: Problem | Direct,
    values: Mapping[str, ArrayLike],
    method: Method | str = "auto",
    *,
    smooth: bool = False,
    **options: Unpack[Options],
) -> Sweep:
    """The probability at each of the `values` of one parameter, or at each combination of those of two.

    Every value is searched for failure regions of its own. `smooth` is your word that the model changes gradually
    between the values, so that they may share their probes.

    The options are those of `estimate`; `max_calls` is for the whole sweep. Where the model fails at some values,
    their results are `unreliable` and say why, and the others stand.
    """
    lists, smooth = _checked(values), checks.flag("smooth", smooth)
    points: list[Point] = list(itertools.product(*lists.values()))
    if isinstance(problem, Direct | Excursion):
        return sweep_directly(problem, tuple(lists), points, method, **options)
    problem = design_problem(problem, values)
    ranges = {name: Range(min(given), max(given), tuple(sorted(set(given)))) for name, given in lists.items()}
    with opened(problem, method, **options) as campaign:
        space, distinct, effort = Space(problem, ranges), sorted(set(points)), campaign.method.engine_effort()
        if effort is not None and (problem.dim <= MOST_INPUTS or problem.evidence):
            outcomes = _by_the_engine(campaign, space, distinct, effort, smooth)
        else:
            outcomes = _by_separate_runs(campaign, space, distinct)
        results = _with_errors_named(campaign, space, outcomes)
    run, failures = campaign.run, campaign.run.all_failures
    accounted = (results[p].accounting_for(failures.at(dict(zip(lists, p))).account(problem)) for p in points)
    counts = run.calls, run.gradient_calls
    return Sweep(tuple(lists), floats(points), tuple(accounted), *counts, failures.account(problem), run.coarse_calls)


def _checked(values: Mapping[str, ArrayLike]) -> dict[str, list[float]]:
    if not isinstance(values, Mapping) or len(values) not in (1, 2):
        raise InputError('A sweep takes the values of one or two parameters, such as {"h": [300, 350, 400]}.')
    # A range of a billion values is refused by its length, before it is made an array.
    _check_count(math.prod(len(given) for given in values.values() if isinstance(given, range | list | tuple)))
    lists = {name: checks.number_array(f"The values of {name}", given, 1).tolist() for name, given in values.items()}
    _check_count(math.prod(map(len, lists.values())))
    return lists


def _check_count(count: int) -> None:
    if count > MOST_VALUES:
        raise InputError(f"The sweep has {count:,} values, past the limit of {MOST_VALUES:,}.")


def _by_the_engine(campaign: Campaign, space: Space, points: list[Point], effort: Effort, is_smooth: bool) -> Outcomes:
    run, problems = campaign.run, [space.at(point) for point in points]
    question = IntegralFamily(MarginReader(problems[0]), problems, space, points)
    question.name = f" sweep {space.names} {points} {is_smooth}"
    question.is_smooth, question.outlives_errors = is_smooth, True
    try:
        outcome = question.answered(run, effort)
    except BudgetExhausted:
        return dict.fromkeys(points, ConvergenceError(f"max_calls = {run.max_calls:,} ran out. Raise it."))
    tasks, values, outcomes = Tasks(outcome.engine, outcome.state), outcome.values, Outcomes()
    for index, (point, state) in enumerate(zip(points, outcome.state.integrals)):
        if state.error is not None:
            outcomes[point] = state.error
            continue
        result = family_result(run.part(problems[index], state.spent), question, outcome, tasks, values, index)
        result = campaign.with_coarse_named(result, run, run.coarse_calls)
        outcomes[point] = with_truncation_named(campaign.finished(result, problems[index]))
    return outcomes


def _by_separate_runs(campaign: Campaign, space: Space, points: list[Point]) -> Outcomes:
    run, outcomes = campaign.run, Outcomes()
    for left, point in zip(range(len(points), 0, -1), points):
        # Each may take twice its share, but no more: a value at which failure is impossible would take all.
        most_calls = run.remaining // left * (min(left, 2) if run.target_cv else 1)
        try:
            with run.branch(space.at(point), most_calls) as at_point:
                outcomes[point] = campaign.result_of(at_point)
        except (ModelError, ConvergenceError) as error:
            outcomes[point] = error
    return outcomes


def _with_errors_named(campaign: Campaign, space: Space, outcomes: Outcomes) -> dict[Point, Result]:
    """A value that ended with an error gets a result that says so. If the model failed at all, its error is raised."""
    errors = [outcome for outcome in outcomes.values() if not isinstance(outcome, Result)]
    if len(errors) == len(outcomes):
        raise errors[0]
    results = {}
    for point, outcome in outcomes.items():
        if not isinstance(outcome, Result):
            run = campaign.run.part(space.at(point), 0)
            run.unreliable_reasons.append(f"There is no estimate at {described(space.names, point)}. {outcome}")
            outcome = campaign.finished(run.without_estimate(), run.problem)
        results[point] = outcome
    return results
