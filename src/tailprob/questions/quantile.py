"""The threshold with a given probability, roughly, from a surrogate that is trained on the way."""

import math

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.engine.calls import Calls, Role
from tailprob.engine.density import InputDensity
from tailprob.engine.running.driver import Effort
from tailprob.engine.running.earlier_calls import earlier_calls
from tailprob.engine.running.evaluation import ModelCalls, outputs_of
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.surrogates.kriging import fit_own_surrogate
from tailprob.engine.tuning import FIRST_CALLS
from tailprob.models.calling.blas import one_thread
from tailprob.problems.counting.call_log import LoggedCalls
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.family import IntegralFamily
from tailprob.regions.coverage import index_of
from tailprob.sampling.run import Run

_BATCH, _MOST_ROUNDS = 16, 8
_OUT_OF_REACH = 1e6  # added to a margin, so that a descent never ends at failure


def rough_quantile(run: Run, probability: float, effort: Effort) -> float | None:
    """None if the surrogate does not settle. Its calls are logged, for the run that follows."""
    question = IntegralFamily(MarginReader(run.problem), [run.problem])
    question.search_evidence(run, effort)
    density, first = question.densities(run)[0], run.dim + FIRST_CALLS
    calls = earlier_calls(run, question, f"quantile {probability} {run.seed}").by_integral[0]
    calls = calls.among(calls.roles != Role.OWN)  # no fresh call has borne those out yet
    if is_fresh := calls.size < first or density.has_evidence:
        calls = _with_calls(run, question, calls, density.particles(run.rng, first), 0.0)
    system = run.system = question.reader.system
    if system is None or system.is_used.sum() > 1 or run.failed_calls or not np.isfinite(calls.g).all():
        return None
    usual, threshold = float(np.median(calls.g[-first:]) if is_fresh else calls.g.max()), 0.0
    index, surrogate = index_of(math.log(probability)), None
    for _ in range(_MOST_ROUNDS):
        with one_thread():
            surrogate = fit_own_surrogate(
                question.chart(0), calls, system, density.centre, index, calls.u[:0], surrogate
            )
            u = run.decisions.kept(
                f"quantile {probability}", _at_the_quantile(run.rng, surrogate, density, probability)
            )
        calls = _with_calls(run, question, calls, u, threshold)
        if run.failed_calls:
            return None
        move, spread = float(np.median(calls.g[-len(u) :])), float(calls.g[-len(u) :].std())
        threshold += move
        calls = calls._replace(g=calls.g - move, margins=calls.margins - move)
        # It has settled when a batch's values differ by little, beside their distance from the usual value.
        if np.hypot(spread, move) < 0.05 * abs(usual - threshold):
            return threshold
    return None


def _with_calls(run: Run, question: IntegralFamily, calls: Calls, u: Array, threshold: float) -> Calls:
    reader = question.reader
    with run.together([(run.problem, u)]):
        outputs = outputs_of(run, reader, ModelCalls(run.problem, u))
    run.call_log.add(LoggedCalls(run.problem, u, outputs, np.zeros(len(u), bool)), reader.output_layout)
    margins = reader.margins(run.problem, u, outputs) - threshold
    new = Calls.of_outputs(u, 0, outputs, Role.TRAINING)._replace(margins=margins, g=reader.value(margins))
    return Calls.joined([calls, new])


def _at_the_quantile(rng: Rng, surrogate: Surrogate, density: InputDensity, probability: float) -> Array:
    """Points whose predicted margin is about the quantile, in the mode of the density where that is least."""
    goal, batches = math.log(probability), []
    for u, g, log_mass in density.descents(rng, lambda u: surrogate.margin(u) + _OUT_OF_REACH, goal + math.log(5)):
        rank = round(min(math.exp(goal - log_mass), 1) * len(g))
        rows = np.argsort(g)[(first := int(np.clip(rank - _BATCH // 2, 0, len(g) - _BATCH))) : first + _BATCH]
        batches.append((log_mass < goal, float(np.median(g[rows])), u[rows]))
    return floats(min(batches, key=lambda batch: batch[:2])[2])
