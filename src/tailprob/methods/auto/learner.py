"""Training a surrogate where its doubt holds the most probability."""

import math

import numpy as np

from tailprob.arrays import Array, Rng, draw_indices, floats, normalised
from tailprob.methods.auto.calls import GRADIENTS_AT_ONCE, USUAL_CV, Calls
from tailprob.methods.auto.planes import Planes
from tailprob.methods.auto.prediction import Prediction, descend, prediction_of
from tailprob.methods.auto.surrogate import Surrogate, capacity
from tailprob.models.blas import one_thread
from tailprob.problems.stored import stored_calls
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import log_masses
from tailprob.regions.probes import index_of, wide_probes
from tailprob.surrogates.features import Features

# The first design: calls beyond one an input, and in batches; at most a share of the capacity and a part of the budget.
FIRST_CALLS, _FIRST_BATCHES, _FIRST_SHARE, _FIRST_PARTS = 12, 1.5, 0.75, 3
_LEAST_DESIGN = 6  # with fewer calls, no surrogate is tried
_PLAIN_PARTS, _LEAST_PLAIN = 3, 4  # a third of it is plain samples, which show whether failure is common
_WIDENING, _FEW_TO_WIDEN = 2.2, 6  # the rest is this much wider, and less so among more inputs than these
_GROWTH = 0.25  # of the calls so far, in one round; twice that while the end is far off
_FAR_OFF = 20  # times the calls so far
# If the estimate's cost falls with the square of the training calls, their sum is least when it is half of them.
PAYBACK = 0.5
_ELSEWHERE = 0.75  # the share of a store's calls that are taken to lie off the new boundary
_COMMON = 0.6  # a share of failures at which plain samples cost less than learning would
_BLIND_ROUNDS = 8  # without a failure, in each of which the probes reach further
_FIRST_REACH, _FURTHER, _FURTHEST = 3.5, 1.3, 20.0
_DEEPER = 10.0  # in log probability, by which each such round looks further down the surrogate
_DIFFERENCES_SHARE, _BESIDE_DIFFERENCES = 0.25, 0.25  # of the spare calls for one gradient; of a round, beside one
_FOCUS = 0.7  # the power of its doubt by which a point is drawn; under 1, lesser doubts get calls too
_CANDIDATES, _APART = 8, 0.3  # for each call; and the least distance between two calls of a round
_MARGIN_PARTS, _EVENNESS = 3, 0.3  # a third of the calls go to the margins, by this power of their probabilities
_ALONG = 2.0  # a call that lies this far along a known gradient would show the same one


class Learner:
    def __init__(self, calls: Calls, planes: Planes, most_training: int | None) -> None:
        self._calls, self._run, self._planes = calls, calls.run, planes
        self._room = most_training or capacity(calls.run.dim)
        self._features: Features | None = None
        self._surrogate: Surrogate | None = None
        self._prediction: Prediction | None = None
        self._fitted_to = self._rounds = self._blind_rounds = 0

    def finds_failure_common(self) -> bool:
        """Take in the store's calls, or else make a first design: plain samples, and wider ones among few inputs."""
        run, calls = self._run, self._calls
        run.announce("surveying")
        room = int(_FIRST_SHARE * capacity(run.dim))
        wanted = max(int(_FIRST_BATCHES * calls.batch_size), FIRST_CALLS + run.dim * (not run.has_gradient))
        wanted = min(wanted, max(room, calls.batch_size), calls.budget // _FIRST_PARTS)
        if wanted < _LEAST_DESIGN:
            return True
        if (stored := stored_calls(run, f"{run.method} {run.seed} {calls.batch_size}", room)) is not None:
            calls.stored = len(calls.add(*stored))
            if calls.stored >= wanted:
                self._rounds = 1
                return False
        u = run.rng.standard_normal((wanted, run.dim))
        is_plain = np.arange(wanted) < max(_LEAST_PLAIN, wanted // _PLAIN_PARTS)
        u[~is_plain] *= 1 + _WIDENING * min(1, _FEW_TO_WIDEN / run.dim) ** 0.5
        g = calls.add(u, run.margins(u, is_plain & (run.problem.on_error == "raise")))
        run.safe_draws += int(is_plain.sum() * (g[is_plain] > 0).all())
        self._take_gradients(u, g)
        return bool((g[is_plain] <= 0).mean() > _COMMON)

    def prediction(self) -> Prediction | None:
        """That of a surrogate fitted to all calls so far."""
        if self._fitted_to < len(self._calls):
            self._fitted_to, self._features = len(self._calls), self._features or Features(self._run.problem.inputs)
            index = index_of(self._prediction.log_probability if self._prediction else -math.inf)
            with one_thread():
                self._surrogate = Surrogate(self._features, self._calls, index, self._surrogate)
                self._prediction = prediction_of(self._run.rng, self._surrogate, self._planes.feet, self._prediction)
        return self._prediction

    def is_worth_learning(self) -> bool:
        calls = self._calls
        self.prediction()
        if self._room <= 0 or calls.spare(self._variance) < calls.batch_size / 2:
            return False
        if self._prediction is None or not calls.failed.any():
            return self._blind_rounds < _BLIND_ROUNDS
        return not self._rounds or self._variance / USUAL_CV**2 > PAYBACK * (len(calls) - _ELSEWHERE * calls.stored)

    def learn(self) -> None:
        run, calls = self._run, self._calls
        self._rounds += 1
        run.announce(f"learning, round {self._rounds}")
        is_far_off = min(self._variance / USUAL_CV**2, run.remaining) > _FAR_OFF * len(calls)
        growth = _GROWTH * (1 + is_far_off)
        count = min(
            calls.in_batches(growth * len(calls)), calls.spare(self._variance), max(self._room, calls.batch_size)
        )
        if is_far_off and self._takes_differences(count):
            count = min(calls.in_batches(_BESIDE_DIFFERENCES * count), run.remaining)
        self._blind_rounds += self._prediction is None or not calls.failed.any()
        # Where the surrogate's own choices have not met a failure, half of the calls go far out instead.
        is_lost = self._prediction is None or (not calls.failed.any() and self._blind_rounds > 1)
        near = self._lowest() if self._prediction is None else most_doubtful(run.rng, self._prediction, count)
        near = near[: count // 2 if is_lost else count]
        far = wide_probes(
            run.rng, count - len(near), run.dim, min(_FIRST_REACH * _FURTHER**self._blind_rounds, _FURTHEST)
        )
        u = np.vstack([far, near])
        self._take_gradients(u, calls.make(u, in_focus=True))
        self._room -= count

    @property
    def _variance(self) -> float:
        return math.inf if self._prediction is None else self._prediction.relative_variance

    def _lowest(self) -> Array:
        assert self._surrogate is not None
        with one_thread():
            level = descend(self._run.rng, self._surrogate, deepest=-_DEEPER * self._blind_rounds)
        return floats(self._run.rng.permutation(level.population.u[level.population.g <= level.threshold]))

    def _takes_differences(self, round_size: int) -> bool:
        """Among many inputs, values show a bent model's directions slowly. Differences at the lowest call show one."""
        calls, run = self._calls, self._run
        cost, affordable = run.gradient_cost, min(2 * round_size, _DIFFERENCES_SHARE * calls.spare(self._variance))
        if run.has_gradient or run.dim <= FEW_DIMENSIONS or cost > affordable:
            return False
        order = np.argsort(calls.g)
        order = order[(calls.u[order] @ calls.normals.T).max(axis=1, initial=0) < _ALONG]
        rows = order[: max(1, round_size // cost)]
        log_probability = self._prediction.log_probability if self._prediction else -math.inf
        self._planes.add(calls.take_gradients(calls.u[rows], calls.g[rows]), log_probability)
        return len(rows) > 0

    def _take_gradients(self, u: Array, g: Array) -> None:
        """The model's own, at the lowest points, for as long as they show new directions."""
        calls, run, order = self._calls, self._run, np.argsort(g)
        while run.has_gradient and run.dim > FEW_DIMENSIONS and len(order) and run.remaining > calls.budget // 2:
            known, (rows, order) = calls.slopes.basis, np.split(order, [GRADIENTS_AT_ONCE])
            calls.take_gradients(u[rows], g[rows])
            if calls.slopes.basis.shape[1] == known.shape[1]:
                return


def most_doubtful(rng: Rng, prediction: Prediction, count: int) -> Array:
    """A spread of points, drawn by their part in the variance."""
    merit = _FOCUS * prediction.log_doubts + rng.gumbel(size=len(prediction.points))
    best = np.argsort(-merit)[: _CANDIDATES * count]
    chosen = best[spread_out(prediction.points[best], merit[best], count, _APART)]
    points = floats(prediction.points[np.concatenate([chosen, best[~np.isin(best, chosen)]])[:count]])
    if len(prediction.modes) > 1:
        # A margin's error is known only where it was called, so each gets some calls whatever its doubt.
        chosen = draw_indices(rng, normalised(_EVENNESS * log_masses(prediction.modes)), len(points) // _MARGIN_PARTS)
        centres = prediction.modes[chosen]
        points[len(points) - len(chosen) :] = centres + rng.standard_normal(centres.shape)
    return points
