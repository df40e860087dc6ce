"""The results of an estimate with evidence, and of one over time."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, effective_size, normalised, safe_log
from tailprob.conditioning.course import Course
from tailprob.conditioning.estimating import Outcome, estimated
from tailprob.conditioning.learning import Learner
from tailprob.conditioning.particles import resampled
from tailprob.conditioning.signs import Drawn
from tailprob.conditioning.tallies import Means
from tailprob.details import AutoDetails
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar
from tailprob.methods.auto.policy import Auto
from tailprob.methods.base import Method
from tailprob.models.evaluator import BudgetExhausted
from tailprob.models.ledger import Earlier
from tailprob.result import Diagnostics, Result, Status
from tailprob.sampling.average import status_for
from tailprob.sampling.diagnostics import MIN_FAILURES, Tally
from tailprob.sampling.keeper import Keeper
from tailprob.sampling.modes import ModeTally
from tailprob.sampling.run import Batch, Run

_POSTERIOR_NUMBERS, _LEAST_POSTERIOR, _MOST_POSTERIOR = 2**17, 1000, 8000
_BY_SIGNS = "A stand-in picked samples that fail and fit the evidence, and the model itself judged them."
_BY_SIZES = "The answer is a stand-in's. Fresh calls showed how far off it is, and the intervals allow for that."
_RAN_OUT = "max_calls ran out before there was an estimate."


def automatic(method: Method, what: str) -> Auto:
    if not isinstance(method, Auto):
        raise InputError(f'"{method.name}" cannot take {what}. Use the method "auto".')
    return method


def with_evidence(run: Run, method: Auto, estimate_before: Callable[[Run], Result] | None) -> Result:
    """`estimate_before` runs the problem without its evidence, and those calls then train the stand-in."""
    # With the randomness of a plain run, the estimate before the evidence finds that run's calls in a store.
    plain, run.rng = run.rng, run.rng.spawn(1)[0]
    learner, before, seen = Learner(run, Course(run.problem), method.effort, method.batch_size), None, None
    if estimate_before is not None:
        with run.branch(run.problem.without_evidence(), run.remaining // 3) as own, own.keeping_calls():
            own.rng = plain
            before = estimate_before(own)
        run.failed_calls += own.failed_calls
        seen = Earlier(*own.earlier, np.zeros(len(own.earlier[0]), bool)) if own.earlier else None
    outcome = _outcome(learner, seen, before)
    fields = _shared_fields(learner, outcome)
    fields["before"] = before and replace(before, _samples=None, _predicted=None, proposal=None, problem=None)
    if outcome is None:
        return _without_estimate(run, fields)
    cv, run.system = float(outcome.curves.cvs[1, 0]), None
    if outcome.drawn is not None and outcome.means is not None:
        run.system = learner.course.system
        fields |= _of_samples(run, outcome.drawn, outcome.means)
    return run.result(safe_log(outcome.curves.probabilities[1, 0]), ErrorBar(cv), status_for(run, cv), **fields)


def over_time(run: Run, method: Auto, course: Course) -> tuple[Result, Outcome | None, int]:
    """A result for the whole span, which has the warnings; the curves; and the number of steps that had a call."""
    learner = Learner(run, course, method.effort, method.batch_size)
    outcome = _outcome(learner, None, None)
    fields, called = (
        _shared_fields(learner, outcome),
        int(np.isin(course.setting_of, list(learner.caller.called_settings)).sum()),
    )
    if outcome is None:
        return _without_estimate(run, fields), None, called
    probability, cv = outcome.curves.probabilities[1, -1], float(outcome.curves.cvs[1, -1])
    if (
        outcome.means is not None
        and outcome.means.sizes.min(initial=np.inf, where=outcome.means.values > 0) < MIN_FAILURES
        and cv > 0.2
    ):
        run.doubts.append("The estimate rests on too few failing samples. Raise max_calls.")
    run.system = None
    return run.result(safe_log(probability), ErrorBar(cv), Status.CONVERGED, **fields), outcome, called


def _without_estimate(run: Run, fields: dict[str, Any]) -> Result:
    return (run.without_estimate if _RAN_OUT in run.doubts else run.nothing_found)(**fields | {"explanation": ""})


def _outcome(learner: Learner, seen: Earlier | None, before: Result | None) -> Outcome | None:
    run, outcome = learner.run, None
    try:
        learner.begin(f"{run.method} with evidence {run.seed} {len(learner.course.steps)} {learner.course.past}", seen)
        outcome = estimated(learner, before.proposal if before else None)
    except BudgetExhausted:
        run.doubts.append(_RAN_OUT)
    with contextlib.suppress(BudgetExhausted):
        run.finish_checks()
    run.warnings += learner.warnings()
    if learner.course.paid and learner.caller.has_crashes:
        run.warnings.append("A call that gave no number for the evidence was taken to contradict it.")
    return outcome


def _shared_fields(learner: Learner, outcome: Outcome | None) -> dict[str, Any]:
    by_signs = outcome is None or outcome.drawn is not None
    samples = len(outcome.drawn.g) if outcome and outcome.drawn else 0
    details = AutoDetails(
        "surrogate",
        (1.0,),
        max(learner.run.calls - samples, 0),
        np.zeros((learner.run.dim, 0)),
        estimate="signs" if by_signs else "sizes",
    )
    return {
        "details": details,
        "explanation": _BY_SIGNS if by_signs else _BY_SIZES,
        "_posterior": _posterior(learner, outcome),
    }


def _posterior(learner: Learner, outcome: Outcome | None) -> Array | None:
    """Equally weighted u. Where the evidence rests on a rough stand-in, they are the true model's few."""
    course, rng = learner.course, learner.run.rng
    if not (course.occasions or course.past) or (learner.stand_in is None and (course.paid or course.past)):
        return None
    count = int(np.clip(_POSTERIOR_NUMBERS / course.problem.dim, _LEAST_POSTERIOR, _MOST_POSTERIOR))
    z, logs = learner.belief.proposal.draw(rng, 4 * count)
    logs += learner.stand_in.log_likelihood(z) if learner.stand_in else course.log_likelihood(z, None)
    if course.past and learner.forecast is not None:
        z, logs = learner.forecast.survivors(rng, count)
    if outcome and outcome.drawn and (rows := (outcome.drawn.steps < 0) & (outcome.drawn.factors > 0)).any():
        true = outcome.drawn.log_weights[rows]
        if effective_size(normalised(true)) < (outcome.drawn.steps < 0).sum() / 2:
            z, logs = outcome.drawn.z[rows], true
    if logs.max() == -np.inf:
        z, logs = learner.belief.particles, np.zeros(len(learner.belief.particles))
    z = z[rng.permutation(resampled(rng, normalised(logs), count))]
    return course.u_of(z, rng.standard_normal((count, len(course.renewed))))


def _of_samples(run: Run, drawn: Drawn, means: Means) -> dict[str, Any]:
    """The failing samples, with weights that are relative to the evidence."""
    rows, log_evidence = drawn.steps >= 0, means.log_unit + math.log(means.values[-1])
    modes = np.nan_to_num(
        drawn.modes[rows], nan=np.inf if run.problem.on_error == "safe" else -np.inf, posinf=np.inf, neginf=-np.inf
    )
    batch = Batch(drawn.z[rows], drawn.g[rows], drawn.log_weights[rows] - log_evidence, modes)
    tally, by_mode, keeper = Tally().plus(batch.log_terms), ModeTally(), Keeper(reach=0.0)
    by_mode.add(run.system, modes, batch.log_weights)
    keeper.add(batch._replace(g=np.where(batch.log_weights > -np.inf, batch.g, np.inf)))
    of_evidence = Tally().plus(drawn.log_weights[~rows])
    for complaint in filter(None, (tally.complaint(), of_evidence.count and of_evidence.complaint())):
        run.doubts.append(f"{complaint}. Try a larger max_calls.")
    history = np.array([[run.calls, tally.log_mean, tally.cv]])
    return {
        "diagnostics": Diagnostics(tally.count, tally.failures, tally.effective_size, tally.tail_index(), history),
        "mode_tally": (by_mode, tally.count),
        "_samples": keeper.samples(run.system),
    }
