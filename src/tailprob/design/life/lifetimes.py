"""`lifetime`: the probability of failure at every time of a service life.

The life is a series of steps, and the structure fails at the first one whose margin is <= 0. *Renewed* inputs, such as
a year's largest load, are drawn anew at each step. All others, such as a resistance, are *lasting*.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, floats
from tailprob.design.life.life_results import RAN_OUT, LifeResults, bare_result, life_results
from tailprob.design.life.service_life import Lifetime, one_target
from tailprob.design.targets import design_problem
from tailprob.engine.cheap.budget import estimates_of_a_life
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar
from tailprob.estimation import Options, method_from, open_campaign
from tailprob.inputs.joint import Inputs
from tailprob.methods.automatic import automatic
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.problem import Problem
from tailprob.questions.service_life import ServiceLife
from tailprob.sampling.modes import some_of
from tailprob.sampling.truncation_check import with_truncation_named

MOST_STEPS = 2500
# A time may be off a whole number of steps by this share of a step.
_STEP_TOLERANCE = 1e-6
# Renewed and lasting inputs are tested for dependence at this many random points, which costs no call.
_TEST_POINTS = 8
# In that test, an input has moved if it changes by more than this.
_MOVED = 1e-9


def lifetime(
    problem: Problem,
    time: str | None = None,
    method: Method | str = "auto",
    *,
    until: float,
    renewed: Sequence[str] | str = (),
    survived: float = 0,
    step: float = 1,
    reliability_index: float | None = None,
    probability: float | None = None,
    cumulative: bool = False,
    smooth: bool = False,
    **options: Unpack[Options],
) -> Lifetime:
    """Estimate the annual and the cumulative probability of failure at each step of a service life.

    All times are in the problem's own unit, and count from the start of the life. "Annual" means in one such unit.

    Parameters
    ----------
    problem : Problem
        A problem whose margin is that of one step. It may have evidence.
    time : str, optional
        The name of the parameter or constant that is the time. Without it, each mode is a history: a vector with a
        margin for every step, the survived ones too.
    method : Method or str, default "auto"
        "auto", or an `Auto` with other settings. No other method can follow a service life.
    until : float
        The end of the life. It must be a whole number of steps, and at most 2,500.
    renewed : str or sequence of str, optional
        The inputs that are drawn anew at each step, so their distributions must be for one step. By default all last.
    survived : float, default 0
        The time up to which the structure has stood. That is evidence too, and the curves begin after it.
    step : float, default 1
        The length of a step. The margin is taken at `step`, 2 `step` and so on.
    reliability_index : float, optional
        A target index, which gives the answer a `deadline`.
    probability : float, optional
        A target probability, in place of `reliability_index`.
    cumulative : bool, default False
        Whether the target is for the cumulative probability, and not the annual one.
    smooth : bool, default False
        Your word that the model changes gradually with time, so that the times may share their probes. By default every
        time is searched for failure regions of its own.
    **options
        The keywords of `estimate`: `target_cv`, `max_calls`, `seed`, `workers`, `executor`, `store`, `progress` and
        `trust_store`. `max_calls` is for the whole life.

    Returns
    -------
    Lifetime
        The `annual` and the `cumulative` result at each of the `times`.

    Raises
    ------
    InputError
        If a time is no whole number of steps, or if a renewed input is a constant or is correlated with a lasting one.

    Examples
    --------
    >>> import tailprob as tp
    >>> inputs = {"R": tp.normal(10, 0.6), "S": tp.normal(5, 0.8)}
    >>> member = tp.Problem("R - 0.5 * t - S", inputs, parameters={"t": 0})
    >>> life = tp.lifetime(member, "t", until=4, renewed="S", seed=1)
    >>> life.times.tolist()
    [1.0, 2.0, 3.0, 4.0]
    >>> round(life.annual[0].reliability_index, 1)
    4.5
    >>> float(life.time_at(reliability_index=3.8))
    2.0
    """
    if type(problem) is not Problem:
        raise InputError(f"A lifetime needs a tp.Problem whose margin is that of one step, not {problem!r:.60}.")
    settings = automatic(method_from(method), "a service life")
    times, past = _step_times(until, survived, step)
    has_target = cumulative or reliability_index is not None or probability is not None
    target = one_target(reliability_index, probability) if has_target else None
    renewed_names = tuple(dict.fromkeys([renewed] if isinstance(renewed, str) else renewed))
    if time is not None:
        problem = design_problem(problem, [time])
    renewed_columns = _renewed_columns(problem.inputs, renewed_names)
    smooth = checks.flag("smooth", smooth)

    with open_campaign(problem, settings, estimates_of_a_life(len(times)), **options) as campaign:
        run = campaign.run
        question = ServiceLife(problem, time, times, past, renewed_columns, is_smooth=smooth)
        run.warnings += _assumption_warnings(question, time, renewed_names, step)
        try:
            outcome = question.answered(run, settings.engine_effort())
            results = life_results(run, question, outcome, times)
        except BudgetExhausted:
            run.unreliable_reasons.append(RAN_OUT)
            unknown = (bare_result(run, ErrorBar(cv=math.inf)),) * (len(times) - past)
            results = LifeResults(whole=run.without_estimate(), per_step=unknown, cumulative=unknown, annual=unknown)
        whole = campaign.with_coarse_calls(results.whole, run, earlier_coarse_calls=0)
        whole = with_truncation_named(campaign.finished(whole, problem))
    # The problem's period is that of one step, so it would give the whole span a wrong return period.
    whole = replace(whole, settings={name: value for name, value in whole.settings.items() if name != "period"})
    return Lifetime(
        name=time,
        times=times[past:],
        cumulative=results.cumulative,
        annual=results.annual,
        survived=float(survived),
        renewed=renewed_names,
        result=whole,
        calls=run.calls,
        gradient_calls=run.gradient_calls,
        errors=whole.errors,
        coarse_calls=run.coarse_calls,
        target=target,
        is_target_cumulative=bool(cumulative),
        _per_step=None if step == 1 else results.per_step,
    )


def _step_times(until: float, survived: float, step: float) -> tuple[Array, int]:
    """Return the time at the end of every step from the start of the life, and the number of steps survived.

    `until` is the end of the life, `survived` the time up to which the structure has stood, and `step` a step's length.
    An InputError is raised unless the first two are whole numbers of steps.
    """
    step = checks.positive("step", step)
    until = checks.positive("until", until)
    if not 0 <= checks.finite_number("survived", survived) < until:
        raise InputError(f"survived must be 0 or more, and under until = {until:g}, which counts from the start too.")
    if until / step > MOST_STEPS + 0.5:
        raise InputError(f"The life has {until / step:,.0f} steps, past the limit of {MOST_STEPS:,}. Take longer ones.")
    for name, value in (("until", until), ("survived", survived)):
        if abs(value / step - round(value / step)) > _STEP_TOLERANCE or 0 < value < step / 2:
            raise InputError(f"{name} = {value:g} is no whole number of steps of {step:g}. Change one of the two.")
    # Twelve digits make three steps of 0.1 exactly 0.3.
    times = floats([float(f"{step * number:.12g}") for number in range(1, round(until / step) + 1)])
    return times, round(survived / step)


def _renewed_columns(inputs: Inputs, renewed: Sequence[str]) -> dict[str, Indices]:
    """Return the columns in standard normal space of each `renewed` input, and refuse one that cannot be renewed."""
    for name in renewed:
        checks.one_of("input in renewed", name, inputs.columns)
        if name not in inputs.u_owners:
            raise InputError(f"{name!r} is in renewed, but it is a constant. Only a random input can be drawn anew.")
    entangled = _entangled_inputs(inputs, renewed)
    if entangled:
        raise _correlation_error(inputs, renewed, min(entangled))
    owners = np.array(inputs.u_owners)
    return {name: np.flatnonzero(owners == name) for name in renewed}


def _entangled_inputs(inputs: Inputs, renewed: Sequence[str]) -> set[str]:
    """Return the lasting inputs that move when the `renewed` ones are drawn anew, and the reverse.

    At a few random points, the standard normal coordinates of one group are redrawn, and the other group is watched.
    The result holds names of inputs, and is empty if the groups may be drawn separately.
    """
    # `u_owners` names the input of each column in standard normal space, and `owners` that of each column of x.
    is_renewed = np.isin(inputs.u_owners, renewed)
    owners_in_u = np.array(inputs.u_owners)
    u, other_u = 2 * np.random.default_rng(0).standard_normal((2, _TEST_POINTS, inputs.dim))

    def with_moved_scores(changed_u: Array) -> list[str]:
        has_moved = np.abs(inputs.correlated(changed_u) - inputs.correlated(u)).max(axis=0) > _MOVED
        return list(owners_in_u[has_moved])

    with_new_renewed = np.where(is_renewed, other_u, u)
    is_same = np.isclose(inputs.to_x(with_new_renewed), inputs.to_x(u), rtol=_MOVED, atol=0, equal_nan=True)
    moved_by_renewed = {*with_moved_scores(with_new_renewed), *np.array(inputs.owners)[~is_same.all(axis=0)]}
    # A renewed input may be conditional on a lasting one, as a load is on its uncertain mean, so only scores count.
    moved_by_lasting = set(with_moved_scores(np.where(is_renewed, u, other_u)))
    return (moved_by_renewed - {*renewed}) | (moved_by_lasting & {*renewed})


def _correlation_error(inputs: Inputs, renewed: Sequence[str], name: str) -> InputError:
    """Return the error for the input `name`, which depends on one on the other side of renewed and lasting."""
    is_renewed = name in renewed
    pairs = [ordered for pair in inputs.correlated_pairs() for ordered in (pair, pair[::-1])]
    # A label such as "x[2]" belongs to the input "x".
    partners = [second for first, second in pairs if first.partition("[")[0] == name]
    opposite = [label for label in partners if (label.partition("[")[0] in renewed) != is_renewed]
    if is_renewed:
        renewed_label = name
        lasting_label = opposite[0] if opposite else "a lasting input"
    else:
        renewed_label = opposite[0] if opposite else some_of(renewed)
        lasting_label = name
    return InputError(
        f"{renewed_label} is in renewed, but is correlated with {lasting_label}, which lasts. Renew both, drop the "
        "correlation, or make the renewed one a tp.Conditional of the lasting one."
    )


def _assumption_warnings(question: ServiceLife, time: str | None, renewed: Sequence[str], step: float) -> list[str]:
    """Return warnings where the evidence, the step or the period may not mean what the user thinks.

    `question` holds the problem and its evidence. `time` is the name of the parameter that is the time, or None.
    `renewed` names the renewed inputs, and `step` is a step's length. The *period* is the span of time that the user
    said the problem's probability is for.
    """
    problem = question.reader.problem
    warnings = []
    likelihoods = question.evidence[0].pieces if question.evidence else ()
    for likelihood in likelihoods:
        name = likelihood.piece.name
        # The evidence depends on the time, but its `at` does not say at which time it was found.
        if time and time not in likelihood.piece.at and likelihood.depends_on(problem.model.sees, time):
            warnings.append(
                f"The evidence {name!r} was taken at {time} = {problem.settable[time]:g}. "
                f'For another time, add at={{"{time}": ...}}.'
            )
        random_inputs_read = likelihood.names & {*problem.inputs.u_owners}
        if not likelihood.needs_model and random_inputs_read and random_inputs_read <= {*renewed}:
            warnings.append(f"The evidence {name!r} is on renewed inputs alone, so it says nothing of later steps.")
    if step != 1 and renewed:
        warnings.append(
            f"A step is {step:g}. The renewed inputs are drawn anew at each, so their distributions must be for that "
            "length. `per_step` is the probability in one step, and `annual` that in one unit of time."
        )
    if problem.period and not math.isclose(problem.period[0], step):
        length, unit = problem.period
        warnings.append(f"The problem's period is {length:g} {unit}, and a step is {step:g}: are they the same time?")
    return warnings
