"""Searches each integral of a question on a cheap model, and leaves it with a plan for its importance samples.

An integral is one of the probabilities that a question estimates, and is named by its `index`. Those with the same
evidence are searched one after another, so that each starts from its neighbour's importance density, and keeps that
while it serves. Each still has its own calls at all the probes. A `state` is the progress of the whole run, `engine`
has its fixed options, and the `run` makes and counts the calls.

Points u lie in standard normal space, and fail if their `margin` is <= 0. A "plain" sample follows the inputs' own
density. A "relative variance" is that of one importance sample over the squared probability.
"""

import functools
import math

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.engine.cheap.cover import FIRST_LIMIT, limit_for
from tailprob.engine.cheap.given_evidence import SearchGivenEvidence
from tailprob.engine.cheap.model import margin_at, mode_margins_at
from tailprob.engine.cheap.pilot import Forecast
from tailprob.engine.cheap.search import CheapSearch
from tailprob.engine.density import InputDensity
from tailprob.engine.state import CheapPlan, EngineState, Stage
from tailprob.engine.task import EngineSettings
from tailprob.engine.tuning import USUAL_CV
from tailprob.errors import ModelError
from tailprob.models.calling.blas import one_thread
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.reused_points import reused
from tailprob.proposals.base import Proposal
from tailprob.result import Search
from tailprob.sampling.run import Run

# So many plain samples show whether failure is common. They also meet the calls that give no number, if any matter.
_PLAIN_SAMPLES = 2500

# Failure counts as common from this many failures among those, if plain samples then take less time than a search.
_LEAST_PLAIN_FAILURES = 3

# A search takes about as long as plain samples with this many numbers, where each has two more than its inputs.
_WORK_OF_A_SEARCH = 1e6

# A search that starts from a neighbour's takes about this share of that time.
_SHARE_FOR_A_NEIGHBOUR = 0.12

# From this probability on, no importance density does much better than plain samples.
_ALWAYS_PLAIN = 0.1

# The estimate has at least this many samples for each multiple of the probability that a covered failure may weigh.
# Such failures then come up often enough to show in its error.
_SAMPLES_OVER_LIMIT = 36

# An estimate by plain samples has at least this many.
_LEAST_PLAIN_SAMPLES = 1000

# Where no failure is found, plain samples with this many numbers bound the probability.
_WORK_OF_A_BOUND = 2e6

# Fitting a density takes about as long as this many samples, and is always worth it from this relative variance.
_SAMPLES_FOR_A_FIT = 100_000
_POOR_VARIANCE = 50

# A subset simulation gives up at this log probability, and in a service life this far under what could matter.
_DEEPEST = -700.0
_UNDER_THE_FLOOR = 3.0

# A search may take this share of the calls that are left, so that an unfinished one still leaves an estimate.
_MOST_SEARCH_SHARE = 0.7

_UNFINISHED = Search(
    probes=0, complete=False, clear=0, width=0.0, least_share=1.0, miss_chance=1.0, followed=0, found=0
)


def with_plans(run: Run, engine: EngineSettings, state: EngineState) -> EngineState:
    """Return the state with a plan for each integral that is to be searched, and with the calls of those searches.

    The last integral goes first, since in a service life it is usually the likeliest, and shows which others matter.
    """
    question = engine.question
    planners = dict[int | None, _Planner]()
    log_probabilities = np.full(len(state.integrals), -math.inf)
    changed = {}
    with one_thread():
        for index, integral in reversed(list(enumerate(state.integrals))):
            if integral.stage is not Stage.SEARCH:
                continue
            evidence = question.integrals[index].evidence
            remaining_before = run.remaining
            if evidence not in planners:
                planners[evidence] = _Planner(engine, engine.rng(0, 5, index), integral.density)
            deepest = _DEEPEST
            if question.survival is not None:
                deepest = max(question.survival.log_floors(log_probabilities)[index] - _UNDER_THE_FLOOR, _DEEPEST)
            try:
                with run.capped(int(_MOST_SEARCH_SHARE * run.remaining)):
                    plan = planners[evidence].plan(run, index, deepest)
            except ModelError as error:
                if not question.outlives_errors:
                    raise
                integral = integral._replace(error=error, stage=Stage.DONE)
            else:
                log_probabilities[index] = plan.log_probability
                integral = integral._replace(plan=plan, stage=Stage.UNPLANNED)
                if plan.search is not None:
                    integral = integral._replace(search=integral.search._replace(lost=planners[evidence].search.lost))
            changed[index] = integral._replace(spent=integral.spent + remaining_before - run.remaining)
    spent = sum(integral.spent - state.integrals[index].spent for index, integral in changed.items())
    return state.with_integrals(changed)._replace(spent=state.spent + spent)


class _Planner:
    """Makes the plans of integrals that have the same `density` of the inputs, each from what the last has shown.

    Its attribute `search` holds what is known of the latest margin.
    """

    def __init__(self, engine: EngineSettings, rng: Rng, density: InputDensity) -> None:
        self._question = engine.question
        self._rng = rng
        self._density = density
        self._target_cv = engine.target_cv or USUAL_CV
        self._plain = density.plain()
        self._plain_samples = reused(rng.standard_normal((_PLAIN_SAMPLES, density.dim)))
        variance_to_fit = min(_SAMPLES_FOR_A_FIT * self._target_cv**2, _POOR_VARIANCE)
        new_search = functools.partial(CheapSearch, rng, density.dim, engine.probes, variance_to_fit)
        self._given_evidence = SearchGivenEvidence(rng, density, new_search) if density.has_evidence else None
        self.search = new_search() if self._given_evidence is None else self._given_evidence.wide
        self._work_of_a_search = _WORK_OF_A_SEARCH
        if engine.question.survival is not None:
            self._work_of_a_search = 0  # Few failures of a step may be first ones, so plain samples seldom pay.
        elif len(engine.question.integrals) > 2:
            self._work_of_a_search *= _SHARE_FOR_A_NEIGHBOUR

    def plan(self, run: Run, index: int, deepest: float) -> CheapPlan:
        """Return the plan of integral `index`. A subset simulation gives up at the log probability `deepest`."""
        margin = functools.partial(margin_at, run, self._question, index)
        mode_margins = functools.partial(mode_margins_at, run, self._question, index)
        try:
            if self._given_evidence is not None:
                record, proposal, forecast = self._given_evidence.run(margin, mode_margins, deepest)
                return self._sampling_plan(record, proposal, forecast, FIRST_LIMIT)
            plain_plan = self._plain_plan(run, index)
            if plain_plan is not None:
                return plain_plan
            record = self.search.run(margin, mode_margins, deepest)
        except BudgetExhausted:
            record = _UNFINISHED
        covering = self.search.covering
        # Given evidence, a density would take further calls.
        if self._given_evidence is not None or covering is None or not len(covering.cover.centres):
            return self._blind_plan(record)
        return self._sampling_plan(record, covering.cover.proposal, covering.forecast, covering.cover.limit)

    def _sampling_plan(self, record: Search, proposal: Proposal | None, forecast: Forecast, limit: float) -> CheapPlan:
        """Return the plan to sample a `proposal`, whose covered failures weigh up to `limit` times the probability."""
        if proposal is None:
            return self._blind_plan(record)
        least_samples = math.ceil(_SAMPLES_OVER_LIMIT * max(limit, limit_for(forecast.variance)))
        return CheapPlan(proposal, forecast.log_probability, forecast.variance, least_samples, record)

    def _plain_plan(self, run: Run, index: int) -> CheapPlan | None:
        """Return a plan for plain samples if failure is so common that they beat a search, or else None."""
        u = self._plain_samples
        is_strict = self._question.reader.problem.on_error == "raise"
        failures = int(np.count_nonzero(margin_at(run, self._question, index, u, is_strict=is_strict) <= 0))
        if failures < _LEAST_PLAIN_FAILURES:
            return None
        probability = failures / len(u)
        variance = 1 / probability - 1
        work = variance / self._target_cv**2 * (u.shape[1] + 2)
        if work > self._work_of_a_search and probability < _ALWAYS_PLAIN:
            return None
        # The first round is sized for a probability that is a standard error higher, so that it seldom overshoots.
        variance /= 1 + 1 / math.sqrt(failures)
        return CheapPlan(self._plain, math.log(probability), variance, _LEAST_PLAIN_SAMPLES, None, is_plain=True)

    def _blind_plan(self, record: Search) -> CheapPlan:
        """Return the plan of an integral in which the search, with this `record`, has traced no failure region."""
        least_samples = math.ceil(_WORK_OF_A_BOUND / (self._density.dim + 2))
        return CheapPlan(self._plain, -math.inf, 0.0, least_samples, record, is_plain=True)
