"""The probability of failure at every time of a service life."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, safe_log
from tailprob.conditioning.course import Course
from tailprob.conditioning.curves import Curves
from tailprob.conditioning.results import automatic, over_time
from tailprob.conditioning.tuning import TIMES_CALLED
from tailprob.design.service_life import Lifetime, one_target
from tailprob.design.targets import design_problem
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar
from tailprob.estimation import Options, method_from, opened
from tailprob.inputs.joint import Inputs
from tailprob.methods.base import Method
from tailprob.problems.problem import Problem
from tailprob.result import Result, Status
from tailprob.sampling.modes import some_of
from tailprob.sampling.truncation_check import with_truncation_named

MOST_STEPS = 2500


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
    **options: Unpack[Options],
) -> Lifetime:
    """The cumulative and the annual probability at each `step` up to `until`, given survival up to `survived`.

    `time` names a parameter or a constant. Without it, each mode is a history, with a margin for every step.
    The `renewed` inputs are drawn anew at each step, and the others last. A target, on the annual probability
    or the `cumulative` one, gives the answer a `deadline`. The options are those of `estimate`.
    """
    if type(problem) is not Problem:
        raise InputError(f"A lifetime needs a tp.Problem whose margin is that of one step, not {problem!r:.60}.")
    settings, (times, past) = automatic(method_from(method), "a service life"), _times(until, survived, step)
    has_target = cumulative or (reliability_index, probability) != (None, None)
    target = one_target(reliability_index, probability) if has_target else None
    names = tuple(dict.fromkeys([renewed] if isinstance(renewed, str) else renewed))
    problem = problem if time is None else design_problem(problem, [time])
    steps = [problem if time is None else _at(problem, time, value) for value in times.tolist()]
    course = Course(problem, steps, _renewed_columns(problem.inputs, names), past, is_history=time is None)
    with opened(problem, settings, **options) as campaign:
        run = campaign.run
        run.decisions.depend_on(time, times.tolist(), names, past)
        run.warnings += _assumptions(course, time, names, step)
        whole, outcome, called = over_time(run, settings, course)
        whole = with_truncation_named(campaign.finished(campaign.with_coarse_named(whole, run, 0), problem))
    annual, summed = _by_time(whole, outcome.curves if outcome else None, len(times) - past, run.target_cv)
    warnings = _shortfalls(times[past:], annual, summed, run.target_cv)
    if outcome and called < len(times):
        effort = math.ceil(len(times) / TIMES_CALLED)
        remedy = f"effort to {effort}" if effort > settings.effort else "max_calls"
        warnings.append(
            f"The model was called at {called:,} of the {len(times):,} times, and taken to change smoothly between "
            f"them. If one step may stand out, raise {remedy}."
        )
    worst = max(
        (own.status for own in (whole, *annual, *summed) if own.status != Status.APPROXIMATE), key=list(Status).index
    )
    kept = {name: value for name, value in whole.settings.items() if name != "period"}
    whole = replace(whole, status=worst, warnings=(*whole.warnings, *warnings), settings=kept)
    life = Lifetime(time, times[past:], summed, annual, float(survived), names, whole, run.calls, errors=whole.errors)
    return replace(life, target=target, is_target_cumulative=bool(cumulative))


def _times(until: float, survived: float, step: float) -> tuple[Array, int]:
    """All of them, and how many were survived."""
    step, until = checks.positive("step", step), checks.positive("until", until)
    if not 0 <= checks.finite_number("survived", survived) < until:
        raise InputError(f"survived must be 0 or more, and under until = {until:g}, which counts from the start too.")
    if until / step > MOST_STEPS + 0.5:
        raise InputError(f"The life has {until / step:,.0f} steps, past the limit of {MOST_STEPS:,}. Take longer ones.")
    for name, value in (("until", until), ("survived", survived)):
        if abs(value / step - round(value / step)) > 1e-6 or 0 < value < step / 2:
            raise InputError(f"{name} = {value:g} is no whole number of steps of {step:g}. Change one of the two.")
    times = floats([float(f"{step * number:.12g}") for number in range(1, round(until / step) + 1)])
    return times, round(survived / step)


def _at(problem: Problem, name: str, value: float) -> Problem:
    moved = problem.at(**{name: value})
    moved.varied = {name: value}
    return moved


def _renewed_columns(inputs: Inputs, names: Sequence[str]) -> list[int]:
    """In u. Moving them must leave every lasting input as it is."""
    for name in names:
        checks.one_of("input in renewed", name, inputs.columns)
        if name not in inputs.u_owners:
            raise InputError(f"{name!r} is in renewed, but it is a constant. Only a random input can be drawn anew.")
    is_renewed, owners = np.isin(inputs.u_owners, names), np.array(inputs.u_owners)
    u, other = 2 * np.random.default_rng(0).standard_normal((2, 8, inputs.dim))

    def moved(own: bool) -> set[str]:
        changed = np.where(is_renewed == own, other, u)
        scores = np.abs(inputs.correlated(changed) - inputs.correlated(u)).max(axis=0) > 1e-9
        # A renewed input may be conditional on a lasting one, as a load is on its uncertain mean.
        values = ~np.isclose(inputs.to_x(changed), inputs.to_x(u), 1e-9, 0, True).all(axis=0) & own
        return {name for name in (*owners[scores], *np.array(inputs.owners)[values]) if (name in names) != own}

    for name in sorted(moved(True) | moved(False))[:1]:
        pairs = [
            own for pair in inputs.correlated_pairs() for own in (pair, pair[::-1]) if own[0].partition("[")[0] == name
        ]
        across = [own for _, own in pairs if (own.partition("[")[0] in names) != (name in names)]
        partner = across[0] if across else "a lasting input" if name in names else some_of(names)
        renewed, lasting = (name, partner) if name in names else (partner, name)
        raise InputError(
            f"{renewed} is in renewed, but is correlated with {lasting}, which lasts. Renew both, drop the "
            "correlation, or make the renewed one a tp.Conditional of the lasting one."
        )
    return list(np.flatnonzero(is_renewed).tolist())


def _assumptions(course: Course, time: str | None, renewed: Sequence[str], step: float) -> list[str]:
    problem, said = course.problem, list[str]()
    for own in (own for occasion in course.occasions for own in occasion.likelihoods):
        if time and time not in own.piece.at and own.depends_on(problem.model.sees, time):
            value = {**problem.parameters, **problem.inputs.constants}[time]
            said.append(
                f"The evidence {own.piece.name!r} was taken at {time} = {value:g}. "
                f'For another time, add at={{"{time}": ...}}.'
            )
        if not own.needs_model and (read := own.names & {*problem.inputs.u_owners}) and read <= {*renewed}:
            said.append(
                f"The evidence {own.piece.name!r} is on renewed inputs alone, so it says nothing of later steps."
            )
    if step != 1 and renewed:
        said.append(
            f"A step is {step:g}. The renewed inputs are drawn anew at each, so their distributions must be for that "
            "length, and `annual` is the probability in one step."
        )
    if problem.period and not math.isclose(problem.period[0], step):
        said.append(
            "The problem's period is {:g} {}, and a step is {:g}: are they the same time?".format(*problem.period, step)
        )
    return said


def _by_time(whole: Result, curves: Curves | None, count: int, target_cv: float | None) -> list[tuple[Result, ...]]:
    """The annual results, and then the cumulative ones."""
    bare = Result(
        log_probability=-math.inf,
        status=whole.status,
        calls=whole.calls,
        gradient_calls=0,
        method=whole.method,
        seed=whole.seed,
        settings={"dim": whole.settings["dim"]},
        _error_bar=ErrorBar(math.inf),
    )
    if curves is None:
        return [(bare,) * count] * 2

    def result(probability: float, cv: float, is_resolved: bool, bound: float, omitted: float) -> Result:
        if not is_resolved:
            status: Status = Status.APPROXIMATE if whole.status == Status.CONVERGED else whole.status
            return replace(
                bare,
                status=status,
                _error_bar=ErrorBar(math.inf, log_ceiling=safe_log(bound) * whole.error_bar.is_trusted),
            )
        is_short = whole.status == Status.CONVERGED and cv > (target_cv or math.inf)
        bar = ErrorBar(cv, log_omitted=safe_log(omitted), is_trusted=whole.error_bar.is_trusted)
        status = Status.BUDGET_EXHAUSTED if is_short else whole.status
        return replace(bare, log_probability=math.log(probability), status=status, _error_bar=bar)

    return [tuple(map(result, *(part[row].tolist() for part in curves))) for row in range(2)]


def _shortfalls(
    times: Array, annual: Sequence[Result], cumulative: Sequence[Result], target: float | None
) -> list[str]:
    said = []
    if bounded := [f"{time:g}" for time, own in zip(times, annual) if own.status == Status.APPROXIMATE]:
        said.append(f"The annual probability is too small to matter, and has a bound only, at {some_of(bounded)}.")
    for name, results in (("annual", annual), ("cumulative", cumulative)):
        if target and (cvs := [own.cv or 0 for own in results if own.probability and (own.cv or 0) > target]):
            said.append(
                f"The {name} probability misses the target cv of {target:g} at {len(cvs):,} of the {len(times):,} "
                f"times, with up to {max(cvs):.2g}. Its intervals show that. Raise max_calls, or take longer steps."
            )
    return said
