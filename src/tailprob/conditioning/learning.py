"""Learning a stand-in where the evidence and failure meet, and searching for what it lacks."""

import contextlib
import functools
import math

import numpy as np

from tailprob.basics.arrays import Array, Indices, draw_indices, floats, norm, safe_log
from tailprob.conditioning.belief import Belief, belief_of
from tailprob.conditioning.calls import FOR_EVIDENCE, Caller
from tailprob.conditioning.course import Course
from tailprob.conditioning.forecast import Forecast, forecast_of
from tailprob.conditioning.search import Searches, searched
from tailprob.conditioning.signature import coordinates_from, far_apart, plain_coordinates
from tailprob.conditioning.stand_in import StandIn
from tailprob.conditioning.tuning import SEARCH_FACTOR, SEARCHED_TIMES, TIMES_CALLED, UNLIKELY
from tailprob.errors import InputError
from tailprob.methods.auto.active_learning import LEAST_PROBES
from tailprob.methods.auto.tuning import FIRST_CALLS
from tailprob.models.blas import one_thread
from tailprob.models.evaluator import BudgetExhausted
from tailprob.models.ledger import Earlier
from tailprob.problems.likelihoods import Likelihood
from tailprob.regions.box import box_points
from tailprob.regions.coverage import index_of
from tailprob.regions.tuning import CLOSE, PROBES
from tailprob.sampling.run import Run

_DESIGN_TIMES = 5
_BLIND_ROUNDS = 5  # in which the stand-in sees no failure, or nothing that agrees with the evidence


class Learner:
    """It holds the latest stand-in, with its `belief` and its `forecast`. That is None while it sees no failure."""

    def __init__(self, run: Run, course: Course, effort: float, batch_size: int) -> None:
        self.run, self.course, self.caller = run, course, Caller(run, course)
        self.batch_size, self._effort = batch_size, effort
        self.stand_in: StandIn | None = None
        self.forecast: Forecast | None = None
        self.searches: Searches | None = None
        self._coordinates, self._nearest = plain_coordinates(course.parameters), np.zeros((0, course.dim))
        self._pieces = [own for occasion in course.occasions for own in occasion.likelihoods]
        with one_thread():
            self.belief: Belief = self._believed(None)
        self._refuse_if_impossible([own for own in self._pieces if not own.needs_model])

    @property
    def centre(self) -> Array:
        """In u. What is renewed keeps its own distribution, whatever was seen of it once."""
        return floats(self.course.u_of(self.belief.frame.mean[None], np.zeros((1, len(self.course.renewed))))[0])

    def begin(self, name: str, seen: Earlier | None) -> None:
        """From earlier calls and a first design, up to a stand-in that sees failure if any can be had."""
        self.caller.recall(name, seen)
        self.run.announce("learning")
        self._first_design()
        self.refit()
        if self.stand_in is not None and self.course.setting_of.max() > 1:
            self.run.announce("following one point through time")
            most = min(round(TIMES_CALLED * self._effort), self.run.remaining // 3)
            self._coordinates = coordinates_from(self.caller, self._typical(), most)
            self.refit()
        for turn in range(_BLIND_ROUNDS):
            if self.forecast is not None or self.run.remaining < 4 * self.batch_size * (1 + len(self.course.paid)):
                break
            self._blind_round(turn)
            self.refit()
        if self.stand_in is not None:
            self._refuse_if_impossible(self._pieces)

    def refit(self) -> None:
        if self.caller.size < FIRST_CALLS // 2:
            return
        rng, earlier = self.run.rng, self.forecast
        index = index_of(earlier.log_rarest if earlier else -math.inf)
        with one_thread():
            self.stand_in = stand_in = StandIn(rng, self.caller, self._coordinates, self.centre, index, self.stand_in)
            self.belief = self._believed(stand_in) if self.course.paid else self.belief
            found: Forecast | Array = np.pad(self.belief.particles, ((0, 0), (0, len(self.course.renewed))))
            if self.belief.is_possible:
                anchors = [anchor[1:3] for anchor in self.searches.anchors()] if self.searches else []
                found = forecast_of(rng, stand_in, self.belief, anchors, earlier.sampler if earlier else None)
        self.forecast = found if isinstance(found, Forecast) else None
        self._nearest = self._nearest if isinstance(found, Forecast) else found

    def search(self, most: int) -> bool:
        """With at most so many calls. It tells whether the stand-in was refitted to what was found."""
        run, end, has_news = self.run, self.run.remaining - most, False
        self.searches = self.searches or self._searches()
        while not self.searches.is_complete:
            before, finds = run.remaining, self.searches.finds
            with one_thread():
                self.searches = searched(self.caller, self.searches, self.stand_in, self.batch_size, before - end)
            if self.searches.finds > finds:
                for calls in self.searches.calls:
                    self.caller.learn(calls, in_focus=False)
                self.searches, has_news = self.searches._replace(calls=()), True
                self.refit()
            elif run.remaining == before or not self.searches.is_complete:
                break
        return has_news

    @property
    def lacks_a_region(self) -> bool:
        """Whether the search has found one that the evidence allows, and whose edge the stand-in does not know."""
        if self.searches is None or self.forecast is None or self.stand_in is None:
            return False
        lives = self.forecast.lives
        depths = self.forecast.depths(np.broadcast_to(lives.weights[:, None], self.forecast.alive.shape))
        # A walk also goes by signs where g is merely flat, which the stand-in has no trouble with.
        return any(
            (is_loose and self.stand_in.jump_near(foot, step) > depths[step])
            or self.stand_in.margin((foot + CLOSE * normal)[None], step)[0] > 0
            for (step, foot, normal, is_loose), is_allowed in zip(self.searches.anchors(), self.forecast.anchors)
            if is_allowed
        )

    def warnings(self) -> list[str]:
        if self.belief.surprise >= UNLIKELY:
            return []
        chance = f"about {self.belief.surprise:.0e}" if self.belief.surprise > 1e-300 else "under 1e-300"
        return [
            f"The inputs make this evidence very unlikely: the chance of any that fits them as badly is {chance}. "
            f"The worst fit is that {self._pieces[self.belief.oddest].piece}. It was taken as it stands, "
            "but such a misfit usually means a wrong unit, or inputs that are too narrow."
        ]

    def _believed(self, stand_in: StandIn | None) -> Belief:
        course, readings = self.course, sum(max(len(own.piece.values), 1) for own in self._pieces)
        if stand_in is None:
            return belief_of(self.run.rng, course.dim, functools.partial(course.agreement, outputs=None), readings)
        return belief_of(
            self.run.rng, course.dim, lambda z: course.agreement(z, stand_in.for_evidence(z), is_guess=True), readings
        )

    def _refuse_if_impossible(self, pieces: list[Likelihood]) -> None:
        if not self.belief.is_possible:
            others = ", together with the other evidence" * (len(pieces) > 1)
            raise InputError(
                f"The evidence is impossible: no values of the inputs were found that agree with it{others}. The worst "
                f"fit is that {pieces[self.belief.oddest].piece}. Check its units and its sign. A continuous quantity "
                "equals no one value, so give that to tp.measured, with its error."
            )

    def _first_design(self) -> None:
        """A third follows the evidence on the inputs. The rest is wide, so that the search can rely on it too."""
        run, course, dim = self.run, self.course, self.course.problem.dim
        times = np.unique(np.linspace(0, len(course.steps) - 1, _DESIGN_TIMES).astype(np.intp))
        count = max(FIRST_CALLS + dim, 2 * FIRST_CALLS, self.batch_size) + FIRST_CALLS * (len(course.settings) > 1)
        count = min(count, run.remaining // 3)
        known = (
            np.bincount(self.caller.table.settings, minlength=len(course.settings))
            if self.caller.table
            else np.zeros(len(course.settings))
        )
        wanted = [(course.setting_of[step], step, -(-count // len(times))) for step in times.tolist()]
        wanted *= bool(known[np.unique(course.setting_of)].sum() < count)
        own = {occasion.setting or 0 for occasion in course.paid} - {setting for setting, _, _ in wanted}
        wanted += [
            (setting, FOR_EVIDENCE, max(count // 2 // len(own), 2))
            for setting in sorted(own)
            if known[setting] < count / 2 / len(own)
        ]
        if not wanted:
            return
        settings, steps = (np.repeat([row[i] for row in wanted], [row[2] for row in wanted]) for i in range(2))
        u = self.centre + run.rng.standard_normal((len(steps), dim)) * (1 + 1.8 * math.sqrt(min(1, 6 / dim)))
        is_usual = np.arange(len(u)) % 3 == 0
        u[is_usual] = self.belief.particles[run.rng.integers(len(self.belief.particles), size=is_usual.sum()), :dim]
        u, settings, steps = run.decisions.kept("design", (u, settings, steps))
        (calls,) = self.caller.together([(u, settings, steps)], np.arange(len(u)) % 3 == 0)
        self.caller.learn(calls)

    def _blind_round(self, turn: int) -> None:
        """Half of its calls go where the stand-in came nearest, and half far out."""
        run, course, count = self.run, self.course, max(self.batch_size, FIRST_CALLS)
        x = np.pad(self.belief.frame.mean, (0, len(course.renewed))) + box_points(
            run.rng, count, course.dim + len(course.renewed), 4.5 * 1.3**turn
        )
        if len(self._nearest):
            x[::2] = self._nearest[run.rng.integers(len(self._nearest), size=len(x[::2]))]
        x, steps = run.decisions.kept("blind", (x, run.rng.choice(course.future, count)))
        with contextlib.suppress(BudgetExhausted):
            calls, evidence = self.caller.with_evidence(x[:, : course.dim], x[:, course.dim :], steps, None)
            for table in (*evidence, calls):
                self.caller.learn(table, in_focus=np.arange(count) % 2 == 0)

    def _typical(self, step: int | None = None) -> Array:
        """The u of a failure at this step, or at the middle one."""
        course, forecast = self.course, self.forecast
        if forecast is None or not len(forecast.steps):
            return self.centre + 1 / math.sqrt(len(self.centre))
        step, lives = int(forecast.steps[len(forecast.steps) // 2]) if step is None else step, forecast.lives
        weights = forecast.alive[:, step, None] * lives.q_weights * (lives.g[:, :, step] <= 0)
        rows, repeats = np.divmod(draw_indices(self.run.rng, weights.ravel(), 200), weights.shape[1])
        u = course.u_of(lives.z[rows], lives.q[rows, repeats])
        # The mean has no noise in the inputs that do not matter, but between two regions it is no failure.
        is_one_region = norm(u.mean(axis=0) - self.centre) > 1
        return floats(u.mean(axis=0) if is_one_region else u[0])

    def _searches(self) -> Searches:
        """At the rarest time, at the likeliest, and at others that are unlike them."""
        course, forecast, none = self.course, self.forecast, np.zeros((0, self.course.problem.dim))
        fronts: dict[int, Array] = {}
        if forecast is not None and len(forecast.steps):
            annual = forecast.annual[forecast.steps - course.past]
            fronts = {
                step: self._typical(step)[None] for step in forecast.steps[[annual.argmin(), annual.argmax()]].tolist()
            }
        places: Indices = course.future[
            far_apart(
                np.column_stack(
                    [course.future / len(course.steps), self._coordinates[course.setting_of[course.future]]]
                ),
                SEARCHED_TIMES,
            )
        ]
        fronts |= dict.fromkeys(
            [step for step in places.tolist() if step not in fronts][: SEARCHED_TIMES - len(fronts)], none
        )
        probes = max(PROBES * self._effort * min(1, (course.problem.dim + 2) / 6), LEAST_PROBES)
        probes *= SEARCH_FACTOR if len(fronts) > 1 else 1
        log_rarest = forecast.log_rarest if forecast else safe_log(0)
        steps, fronts_kept, log_rarest, centre = self.run.decisions.kept(
            "searched", (list(fronts), list(fronts.values()), log_rarest, self.centre)
        )
        return Searches.start(self.caller, centre, dict(zip(steps, fronts_kept)), math.ceil(probes), log_rarest)
