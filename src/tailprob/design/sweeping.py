"""`sweep`: the probability of failure at many values of one or two parameters.

With the method "auto", the engine estimates all values together and they share one surrogate. With other methods,
each value gets a run of its own. A *point* holds a value for each swept parameter.

The *engine* is the algorithm behind "auto", and its *probes* are calls that look for failure regions which the
surrogate has missed. A `campaign` holds the method and the `run`, which has the sweep's budget and its count of calls.
`space` holds the swept parameters, and gives the problem at any point.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Unpack

from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import floats
from tailprob.campaign import Campaign
from tailprob.design.answers import Sweep
from tailprob.design.direct import Direct, sweep_directly
from tailprob.design.targets import described, design_problem
from tailprob.engine.running.driver import Effort
from tailprob.engine.task import Tasks
from tailprob.errors import ConvergenceError, InputError, ModelError
from tailprob.estimation import Options, open_campaign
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
# Each point ends with a result, or with the error that prevented one.
Outcomes = dict[Point, Result | ModelError | ConvergenceError]


def sweep(
    problem: Problem | Direct,
    values: Mapping[str, ArrayLike],
    method: Method | str = "auto",
    *,
    smooth: bool = False,
    **options: Unpack[Options],
) -> Sweep:
    """Estimate the probability of failure at each value of one parameter, or at each combination of those of two.

    Parameters
    ----------
    problem : Problem
        A problem with parameters, an `Excursion`, or a grid.
    values : dict
        The values of one or two parameters by name, such as {"h": [300, 350, 400]}, with at most 2,500 combinations.
        A constant among the inputs, or a definition that is a number, may be swept too.
    method : Method or str, default "auto"
        The method, as for `estimate`. With "auto" the values share one surrogate, so their errors are alike.
    smooth : bool, default False
        Your word that the model changes gradually between the values, so that they may share their probes. By default
        every value is searched for failure regions of its own.
    **options
        The keywords of `estimate`: `target_cv`, `max_calls`, `seed`, `workers`, `executor`, `store`, `progress` and
        `trust_store`. `max_calls` is for the whole sweep, except on a grid, where it is for each value.

    Returns
    -------
    Sweep
        A result for each value. Where the model fails at some values, their results are `unreliable` and say why, and
        the others stand.

    Raises
    ------
    InputError
        If a name cannot vary, or if there are too many parameters or values.
    ModelError, ConvergenceError
        If the model failed, or the calls ran out, at every value.

    Examples
    --------
    >>> import tailprob as tp
    >>> member = tp.Problem("R - S", {"R": tp.normal(10, 1)}, parameters={"S": 6})
    >>> curve = tp.sweep(member, {"S": [6, 7, 8]}, seed=1)
    >>> curve.values
    (6.0, 7.0, 8.0)
    >>> curve.reliability_indices.round(1).tolist()
    [4.0, 3.0, 2.0]
    """
    values_by_name = _checked_values(values)
    smooth = checks.flag("smooth", smooth)
    names = tuple(values_by_name)
    points: list[Point] = list(itertools.product(*values_by_name.values()))
    if isinstance(problem, Direct | Excursion):
        return sweep_directly(problem, names, points, method, **options)

    problem = design_problem(problem, values)
    ranges = {
        name: Range(min(listed), max(listed), tuple(sorted(set(listed)))) for name, listed in values_by_name.items()
    }
    with open_campaign(problem, method, len(set(points)), **options) as campaign:
        space = Space(problem, ranges)
        distinct_points = sorted(set(points))
        effort = campaign.method.engine_effort()
        if effort is not None and (problem.dim <= MOST_INPUTS or problem.evidence):
            outcomes = outcomes_by_the_engine(campaign, space, distinct_points, effort, smooth)
        else:
            outcomes = _by_separate_runs(campaign, space, distinct_points)
        results_by_point = _with_errors_named(campaign, space, outcomes)

    run = campaign.run
    results = []
    for point in points:
        failed_calls = run.all_failures.at(dict(zip(names, point))).account(problem)
        results.append(results_by_point[point].accounting_for(failed_calls))
    errors = run.all_failures.account(problem)
    return Sweep(names, floats(points), tuple(results), run.calls, run.gradient_calls, errors, run.coarse_calls)


def _checked_values(values: Mapping[str, ArrayLike]) -> dict[str, list[float]]:
    """Return the values to sweep as lists of floats by name, and refuse too many parameters or combinations."""
    if not isinstance(values, Mapping) or len(values) not in (1, 2):
        raise InputError('A sweep takes the values of one or two parameters, such as {"h": [300, 350, 400]}.')
    # A range of a billion values is refused by its length, before it is made an array.
    _check_count(math.prod(len(listed) for listed in values.values() if isinstance(listed, range | list | tuple)))
    lists = {name: checks.number_array(f"The values of {name}", listed, 1).tolist() for name, listed in values.items()}
    _check_count(math.prod(map(len, lists.values())))
    return lists


def _check_count(count: int) -> None:
    """Raise an InputError if a sweep of `count` points is too long."""
    if count > MOST_VALUES:
        raise InputError(f"The sweep has {count:,} values, past the limit of {MOST_VALUES:,}.")


def outcomes_by_the_engine(
    campaign: Campaign, space: Space, points: list[Point], effort: Effort, is_smooth: bool
) -> Outcomes:
    """Return the outcome at each point, from one run of the engine that has an integral for each.

    Parameters
    ----------
    campaign : Campaign
        The method, and the run whose budget pays for the calls.
    space : Space
        Gives the problem at any point.
    points : list of tuple
        The distinct points. An *integral* is the probability of failure at one of them.
    effort : Effort
        The user's settings of the engine, such as its batch size.
    is_smooth : bool
        Whether the points may share their probes.

    Returns
    -------
    dict
        For each point, its result or the error that prevented one. If the budget ran out before the engine had an
        outcome, every point has a ConvergenceError.
    """
    run = campaign.run
    problems = [space.at(point) for point in points]
    question = IntegralFamily(MarginReader(problems[0]), problems, space, points)
    question.name = f" sweep {space.names} {points} {is_smooth}"
    question.is_smooth = is_smooth
    # An error of the model at one point then leaves the estimates at the others standing.
    question.outlives_errors = True
    try:
        outcome = question.answered(run, effort)
    except BudgetExhausted:
        return dict.fromkeys(points, ConvergenceError(f"max_calls = {run.max_calls:,} ran out. Raise it."))
    tasks = Tasks(outcome.engine, outcome.state)
    values = outcome.values
    outcomes = Outcomes()
    for index, (point, state) in enumerate(zip(points, outcome.state.integrals)):
        if state.error is not None:
            outcomes[point] = state.error
            continue
        # `state.spent` counts the calls that were made for this point.
        result = family_result(run.part(problems[index], state.spent), question, outcome, tasks, values, index)
        result = campaign.with_coarse_calls(result, run, earlier_coarse_calls=run.coarse_calls)
        outcomes[point] = with_truncation_named(campaign.finished(result, problems[index]))
    return outcomes


def _by_separate_runs(campaign: Campaign, space: Space, points: list[Point]) -> Outcomes:
    """Return the outcome at each point, from a run of its own."""
    run = campaign.run
    outcomes = Outcomes()
    for done, point in enumerate(points):
        points_left = len(points) - done
        # A run may take twice its share, but no more: a value at which failure is impossible would take all.
        shares = min(points_left, 2) if run.target_cv else 1
        most_calls = run.remaining // points_left * shares
        try:
            with run.branch(space.at(point), most_calls) as run_at_point:
                outcomes[point] = campaign.result_of(run_at_point)
        except (ModelError, ConvergenceError) as error:
            outcomes[point] = error
    return outcomes


def _with_errors_named(campaign: Campaign, space: Space, outcomes: Outcomes) -> dict[Point, Result]:
    """Return a result for each point, in which an error becomes an unreliable result that names it.

    If every point ended with an error, the first is raised.

    `outcomes` holds a result or an error for each point.
    """
    errors = [outcome for outcome in outcomes.values() if not isinstance(outcome, Result)]
    if len(errors) == len(outcomes):
        raise errors[0]
    results = {}
    for point, outcome in outcomes.items():
        if isinstance(outcome, Result):
            results[point] = outcome
        else:
            run = campaign.run.part(space.at(point), calls=0)
            run.unreliable_reasons.append(f"There is no estimate at {described(space.names, point)}. {outcome}")
            results[point] = campaign.finished(run.without_estimate(), run.problem)
    return results
