"""A first guess at the threshold t with P[g <= t] equal to a given probability, where g is the problem's margin.

Each round fits a surrogate, finds its quantile by subset simulation, and calls the model at a few points there. The
median of those calls is the next guess, and all margins are shifted so that the surrogate learns the boundary g = t.

Points u lie in standard normal space. A `run` holds the problem, the budget and the log of the calls. `effort` holds
the user's settings of the default method, such as the batch size. The `question` turns the model's outputs into
margins, and a `density` is that of the inputs, given any evidence.
"""

import functools
import math

import numpy as np

from tailprob.basics.arrays import Array, Rng, floats
from tailprob.engine.calls import Calls, Role
from tailprob.engine.cheap.model import margin_at
from tailprob.engine.density import InputDensity, Margin
from tailprob.engine.running.driver import Effort
from tailprob.engine.running.earlier_calls import earlier_calls
from tailprob.engine.running.evaluation import ModelCalls, outputs_of
from tailprob.engine.surrogates.kriging import fit_own_surrogate
from tailprob.engine.tuning import FIRST_CALLS
from tailprob.models.calling.blas import one_thread
from tailprob.problems.counting.call_log import LoggedCalls
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.family import IntegralFamily
from tailprob.regions.coverage import index_of
from tailprob.sampling.run import Run
from tailprob.surrogates.warps import spread_of

# A round makes this many calls. More give a steadier median, and cost as many calls.
_CALLS_PER_ROUND = 16

# The guess is given up if it has not settled after this many rounds.
_MOST_ROUNDS = 8

# It has settled when a round's margins are off by under this share of the threshold's distance from the usual margin.
_SETTLED_SHARE = 0.05

# A cheap model is called at this many usual points, which show the size of its margins.
_CALLS_FOR_A_SPREAD = 200

# This is added to a predicted margin, so that a subset simulation ends at a probability and never at failure.
_OUT_OF_REACH = 1e6


def rough_quantile(run: Run, probability: float, effort: Effort) -> float | None:
    """Return a guess at the margin's quantile at this `probability`. The calls are logged for the run that follows.

    The result is None if the guess does not settle, if a call gives no number, or if there are several margins.

    The calls are charged to `run`, and its `system` of failure modes is set from their outputs.
    """
    question = IntegralFamily(MarginReader(run.problem), [run.problem])
    question.search_evidence(run, effort)
    density = question.densities(run)[0]
    if run.is_cheap:
        return _quantile_of_cheap_model(run, question, density, probability)
    calls = earlier_calls(run, question, f"quantile {probability} {run.seed}").by_integral[0]
    # The user's own runs are left out, since no fresh call has borne them out yet.
    calls = calls.among(calls.roles != Role.OWN)
    first_count = run.dim + FIRST_CALLS
    needs_first_calls = calls.size < first_count or density.has_evidence
    if needs_first_calls:
        calls = _with_calls(run, question, calls, density.particles(run.rng, first_count), threshold=0.0)
    system = run.system = question.reader.system
    # The system combines the failure modes' margins into g. It is None until a call has worked, and `is_used` marks the
    # modes that it reads.
    if system is None or system.is_used.sum() > 1 or run.failed_calls or not np.isfinite(calls.g).all():
        return None

    usual_margin = float(np.median(calls.g[-first_count:]) if needs_first_calls else calls.g.max())
    index = index_of(math.log(probability))
    threshold = 0.0
    surrogate = None
    for _ in range(_MOST_ROUNDS):
        with one_thread():
            chart = question.chart(0)
            surrogate = fit_own_surrogate(
                chart, calls, system, density.centre, index, normals=calls.u[:0], earlier=surrogate
            )
            u = _points_at_quantile(run.rng, surrogate.margin, density, probability)
            # A run that is replayed from a store gets the points that it chose the first time.
            u = run.decisions.kept(f"quantile {probability}", u)
        calls = _with_calls(run, question, calls, u, threshold)
        if run.failed_calls:
            return None
        new_margins = calls.g[-len(u) :]
        shift = float(np.median(new_margins))
        threshold += shift
        calls = calls._replace(g=calls.g - shift, margins=calls.margins - shift)
        if np.hypot(float(new_margins.std()), shift) < _SETTLED_SHARE * abs(usual_margin - threshold):
            return threshold
    return None


def _quantile_of_cheap_model(
    run: Run, question: IntegralFamily, density: InputDensity, probability: float
) -> float | None:
    """Return the quantile that a subset simulation on a cheap model itself gives, or None if it has several margins."""
    margin = functools.partial(margin_at, run, question, 0)
    usual_margins = margin(density.particles(run.rng, _CALLS_FOR_A_SPREAD))
    (spread,) = spread_of(np.nan_to_num(usual_margins, posinf=0, neginf=0)[:, None])
    system = run.system = question.reader.system
    if system is None or system.is_used.sum() > 1:
        return None
    # This keeps the order of margins of any size, and stays far under `_OUT_OF_REACH`.
    u = _points_at_quantile(run.rng, lambda u: np.arcsinh(margin(u) / spread), density, probability)
    quantile = float(np.median(margin(u)))
    return quantile if math.isfinite(quantile) else None


def _with_calls(run: Run, question: IntegralFamily, calls: Calls, u: Array, threshold: float) -> Calls:
    """Call the model at the points `u`, and return `calls` with the new ones, their margins less `threshold`.

    The new calls are also charged to `run`, and added to its log.
    """
    reader = question.reader
    with run.together([(run.problem, u)]):
        outputs = outputs_of(run, reader, ModelCalls(run.problem, u))
    run.call_log.add(LoggedCalls(run.problem, u, outputs, is_probe=np.zeros(len(u), bool)), reader.output_layout)
    margins = reader.margins(run.problem, u, outputs) - threshold
    new_calls = Calls.of_outputs(u, setting=0, outputs=outputs, role=Role.TRAINING)._replace(
        margins=margins, g=reader.value(margins)
    )
    return Calls.joined([calls, new_calls])


def _points_at_quantile(rng: Rng, predicted: Margin, density: InputDensity, probability: float) -> Array:
    """Return `_CALLS_PER_ROUND` points, one a row, whose `predicted` margin is near its quantile at this `probability`.

    A subset simulation runs from each main peak of the `density`. The points come from the one that gives the lowest
    quantile, with preference for those whose last level holds at least that probability.
    """

    def margin(u: Array) -> Array:
        return predicted(u) + _OUT_OF_REACH

    log_probability = math.log(probability)
    ranks = []
    batches = []
    # A level keeps a fifth of the mass, so the last population still holds the quantile.
    for u, g, log_mass in density.descents(rng, margin, log_probability + math.log(5)):
        quantile_place = round(min(math.exp(log_probability - log_mass), 1) * len(g))
        first = int(np.clip(quantile_place - _CALLS_PER_ROUND // 2, 0, len(g) - _CALLS_PER_ROUND))
        rows = np.argsort(g)[first : first + _CALLS_PER_ROUND]
        is_too_light = log_mass < log_probability
        ranks.append((is_too_light, float(np.median(g[rows]))))
        batches.append(u[rows])
    return floats(batches[ranks.index(min(ranks))])
