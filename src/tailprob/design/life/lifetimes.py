"""The probability of failure at every time of a service life."""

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
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar
from tailprob.estimation import Options, method_from, opened
from tailprob.inputs.joint import Inputs
from tailprob.methods.automatic import automatic
from tailprob.methods.base import Method
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.problem import Problem
from tailprob.questions.service_life import ServiceLife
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
    smooth: bool = False,
    **options: Unpack[Options],
) -> Lifetime:
    """The cumulative and the annual probability at each `step` up to `until`, given survival up to `survived`.

    `time` names a parameter or a constant. Without it, each mode is a history, with a margin for every step.
    The `renewed` inputs are drawn anew at each step, and the others last. A target, on the annual probability
    or the `cumulative` one, gives the answer a `deadline`.

    Every time is searched for failure regions of its own. `smooth` is your word that the model changes gradually
    between the times, so that they may share their probes. The options are those of `estimate`.
    """
    if type(problem) is not Problem:
        raise InputError(f"A lifetime needs a tp.Problem whose margin is that of one step, not {problem!r:.60}.")
    settings, (times, past) = automatic(method_from(method), "a service life"), _times(until, survived, step)
    has_target = cumulative or (reliability_index, probability) != (None, None)
    target = one_target(reliability_index, probability) if has_target else None
    names = tuple(dict.fromkeys([renewed] if isinstance(renewed, str) else renewed))
    problem = problem if time is None else design_problem(problem, [time])
    renewed_columns, smooth = _renewed_columns(problem.inputs, names), checks.flag("smooth", smooth)
    with opened(problem, settings, **options) as campaign:
        run, question = campaign.run, ServiceLife(problem, time, times, past, renewed_columns, is_smooth=smooth)
        run.warnings += _assumptions(question, time, names, step)
        try:
            results = life_results(run, question, question.answered(run, settings.engine_effort()), times)
        except BudgetExhausted:
            run.unreliable_reasons.append(RAN_OUT)
            unknown = (bare_result(run, ErrorBar(math.inf)),) * (len(times) - past)
            results = LifeResults(run.without_estimate(), unknown, unknown, unknown)
        whole = with_truncation_named(campaign.finished(campaign.with_coarse_named(results.whole, run, 0), problem))
    whole = replace(whole, settings={name: value for name, value in whole.settings.items() if name != "period"})
    return Lifetime(
        time,
        times[past:],
        results.cumulative,
        results.annual,
        float(survived),
        names,
        whole,
        run.calls,
        run.gradient_calls,
        whole.errors,
        run.coarse_calls,
        target,
        bool(cumulative),
        None if step == 1 else results.per_step,
    )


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


def _renewed_columns(inputs: Inputs, names: Sequence[str]) -> dict[str, Indices]:
    """Each one's columns in u. Moving them must leave every lasting input as it is."""
    for name in names:
        checks.one_of("input in renewed", name, inputs.columns)
        if name not in inputs.u_owners:
            raise InputError(f"{name!r} is in renewed, but it is a constant. Only a random input can be drawn anew.")
    is_renewed, owners = np.isin(inputs.u_owners, names), np.array(inputs.u_owners)
    u, other = 2 * np.random.default_rng(0).standard_normal((2, 8, inputs.dim))

    def moved(of_renewed: bool) -> set[str]:
        changed = np.where(is_renewed == of_renewed, other, u)
        scores = np.abs(inputs.correlated(changed) - inputs.correlated(u)).max(axis=0) > 1e-9
        # A renewed input may be conditional on a lasting one, as a load is on its uncertain mean.
        values = ~np.isclose(inputs.to_x(changed), inputs.to_x(u), 1e-9, 0, True).all(axis=0) & of_renewed
        return {name for name in (*owners[scores], *np.array(inputs.owners)[values]) if (name in names) != of_renewed}

    for name in sorted(moved(True) | moved(False))[:1]:
        pairs = [ordered for pair in inputs.correlated_pairs() for ordered in (pair, pair[::-1])]
        partners = [second for first, second in pairs if first.partition("[")[0] == name]
        across = [label for label in partners if (label.partition("[")[0] in names) != (name in names)]
        partner = across[0] if across else "a lasting input" if name in names else some_of(names)
        renewed, lasting = (name, partner) if name in names else (partner, name)
        raise InputError(
            f"{renewed} is in renewed, but is correlated with {lasting}, which lasts. Renew both, drop the "
            "correlation, or make the renewed one a tp.Conditional of the lasting one."
        )
    return {name: np.flatnonzero(owners == name) for name in names}


def _assumptions(question: ServiceLife, time: str | None, renewed: Sequence[str], step: float) -> list[str]:
    problem, said = question.reader.problem, list[str]()
    for likelihood in question.evidence[0].pieces if question.evidence else ():
        name, read = likelihood.piece.name, likelihood.names & {*problem.inputs.u_owners}
        if time and time not in likelihood.piece.at and likelihood.depends_on(problem.model.sees, time):
            said.append(
                f"The evidence {name!r} was taken at {time} = {problem.settable[time]:g}. "
                f'For another time, add at={{"{time}": ...}}.'
            )
        if not likelihood.needs_model and read and read <= {*renewed}:
            said.append(f"The evidence {name!r} is on renewed inputs alone, so it says nothing of later steps.")
    if step != 1 and renewed:
        said.append(
            f"A step is {step:g}. The renewed inputs are drawn anew at each, so their distributions must be for that "
            "length. `per_step` is the probability in one step, and `annual` that in one unit of time."
        )
    if problem.period and not math.isclose(problem.period[0], step):
        said.append(
            "The problem's period is {:g} {}, and a step is {:g}: are they the same time?".format(*problem.period, step)
        )
    return said
