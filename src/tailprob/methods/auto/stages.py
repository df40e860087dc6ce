"""The automatic method as two pure steps: `ask` gives the next points, and `tell` takes in the model's answer.

Neither calls the model or changes its arguments, so the rounds so far are all that a run needs to go on. A coarse
model is called from within them, as the cheap function that it is.
"""

import numpy as np

from tailprob.basics.arrays import Rng
from tailprob.methods.auto import estimating, learning, proposing, reading, searching
from tailprob.methods.auto.calls import Answer, Batch, Calls, Role
from tailprob.methods.auto.corrected import for_signs
from tailprob.methods.auto.failures import Failures
from tailprob.methods.auto.state import Learning, Sampling, Settings, Stage, State
from tailprob.methods.auto.tuning import USUAL_CV
from tailprob.models.blas import one_thread
from tailprob.regions.hunt import Hunt
from tailprob.regions.tuning import SURE
from tailprob.sampling.diagnostics import Tally


def start(settings: Settings, stored: Calls) -> State:
    """Earlier calls take the place of the first design, if there are as many. The user's own are kept in any case."""
    is_short = stored.size < learning.design_size(settings)
    calls = stored.among(stored.roles == Role.OWN) if is_short else stored
    hunt = searching.credited(settings, Hunt.start(settings.dim), calls)
    state = State(
        Stage.LEARN,
        calls,
        Learning(wants_design=is_short or settings.has_coarse),
        hunt,
        Sampling(Failures.none(settings.dim)),
    )
    with one_thread():
        return _planned(settings, state, settings.rng())


def ask(settings: Settings, state: State) -> Batch:
    rng = settings.rng(2 * state.round)
    with one_thread():
        if state.stage is Stage.LEARN:
            return learning.ask(settings, state, rng)
        if state.stage is Stage.SEARCH:
            return searching.ask(settings, state, rng)
        if state.stage is Stage.READ:
            return reading.ask(state, rng)
        return estimating.ask(settings, state)


def tell(settings: Settings, state: State, batch: Batch, answer: Answer) -> State:
    rng, finds = settings.rng(2 * state.round + 1), state.hunt.finds
    with one_thread():
        # The batch says what it is for, since one that is recalled from a store may not be what `ask` would give.
        state = state._replace(stage=_stage_of(batch))
        if state.stage is Stage.LEARN:
            state = learning.tell(settings, state, batch, answer)
        elif state.stage is Stage.SEARCH:
            state = searching.tell(settings, state, batch, answer)
        elif state.stage is Stage.READ:
            state = reading.tell(settings, state, batch, answer)
        else:
            state = estimating.tell(settings, state._replace(reading=None), batch, answer, rng)
        # A model may refuse far-out points and still be smooth wherever the inputs have weight.
        matters = settings.counts_crashes | ~np.isin(batch.roles, (Role.PROBE, Role.WALK, Role.TRAINING))
        state = state._replace(has_crashes=state.has_crashes or bool((np.isinf(answer.g) & matters).any()))
        if state.hunt.finds > finds:
            pool = state.pool and state.pool._replace(since_find=Tally())
            state = state._replace(pool=pool, sampling=state.sampling._replace(guide=None))
        plain = answer.g[batch.roles == Role.PLAIN]
        safe_draws = state.safe_draws + len(plain) * bool((plain > 0).all())
        state = state._replace(plain_samples=state.plain_samples + len(plain), safe_draws=safe_draws)
        state = state._replace(round=state.round + 1, spent=state.spent + answer.cost)
        return _planned(settings, state, rng)


def _stage_of(batch: Batch) -> Stage:
    if np.isin(batch.roles, (Role.TRAINING, Role.REPEAT)).any():
        return Stage.LEARN
    if Role.SIZE in batch.roles:
        return Stage.READ
    return Stage.PILOT if Role.PILOT in batch.roles else Stage.ESTIMATE if Role.SAMPLE in batch.roles else Stage.SEARCH


def _planned(settings: Settings, state: State, rng: Rng) -> State:
    """Learn for as long as that saves calls, then search until the promise holds, then estimate."""
    if state.hunt.walks and state.hunt.probes and searching.wants_second_look(settings, state):
        state = searching.reviewed(settings, learning.refitted(settings, state, rng))
    has_news = (state.calls.g[state.learning.seen :] <= 0).any() and not state.reading
    is_mid_search = state.stage is Stage.SEARCH and state.hunt.clear and not has_news
    if (is_mid_search or state.hunt.walks) and searching.is_owed(settings, state):
        return state._replace(stage=Stage.SEARCH)
    if state.reading and (state := reading.planned(settings, state)).reading:
        return _with_leftover(state)
    if state.sampling.guide is None and not state.is_common:
        state = learning.refitted(settings, state, rng)
        if reason := _against_the_coarse(settings, state, rng):
            state = learning.refitted(settings, learning.without_coarse(settings, state, reason), rng)
        if learning.pays(settings, state) and not reading.is_ripe(settings, state):
            return state._replace(stage=Stage.LEARN)
        state = searching.screened(settings, _judged(state))
        is_plain = proposing.is_plain_best(state)
        if not is_plain and searching.is_owed(settings, state):
            return state._replace(stage=Stage.SEARCH)
        if not is_plain and reading.is_possible(settings, state) and (state := reading.begun(settings, state)).reading:
            return state
    return _with_leftover(estimating.planned(settings, state, rng))


def _against_the_coarse(settings: Settings, state: State, rng: Rng) -> str:
    """Why the run should go on without its coarse model, if it should."""
    known = state.learning
    if known.coarse is None or state.sampling.drawn:
        return ""
    if known.prediction is None:
        return "it has gaps or no failure where the fine model fails"
    feet = learning.regions(state)
    if state.hunt.finds and known.prediction.surrogate.safety(feet).max(initial=0) > SURE:
        return "the search found a failure region that it lacks"
    if learning.pays(settings, state) or reading.is_possible(settings, state):
        return ""
    known = known._replace(prediction=for_signs(rng, known.prediction))
    state = state._replace(learning=known)
    assert known.coarse is not None
    # The run on the coarse model alone has shown what a model of this kind costs without help.
    is_dearer = reading.cost_by_signs(state, USUAL_CV) > known.coarse.calls and state.spare(settings) > settings.probes
    return "it stays too far from the fine model to save calls" * (is_dearer or not known.is_good)


def _with_leftover(state: State) -> State:
    """A search that made way for the estimate gets what that has left."""
    if state.stage is Stage.DONE and state.is_search_cut and not state.is_estimated:
        return state._replace(stage=Stage.SEARCH, is_search_cut=False, is_estimated=True)
    return state


def _judged(state: State) -> State:
    """Once learning has ended, a rough surrogate is dropped. What it knew is kept, since a find may spoil its fit."""
    known, sampling = state.learning._replace(wants_design=False), state.sampling
    if known.prediction is None or not (state.calls.g <= 0).any():
        return state._replace(learning=known)
    return state._replace(
        learning=known._replace(is_dropped=not known.is_good),
        sampling=sampling._replace(first=sampling.first or known.prediction.mixture),
    )
