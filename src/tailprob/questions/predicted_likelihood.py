"""The likelihood without a call: exact for evidence on the inputs, and by a surrogate of the outputs for the rest."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, floats, log_sum_rows, squared_norms, thinned, unit_rows
from tailprob.engine.calls import Calls
from tailprob.engine.surrogates.interface import remoteness
from tailprob.engine.surrogates.kriging import training_rows
from tailprob.engine.tuning import FIRST_CALLS
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.counting.budget import HUGE
from tailprob.problems.likelihoods import Agreement
from tailprob.questions.likelihood import JointLikelihood, Occasion
from tailprob.questions.particles import FARTHEST, Judge
from tailprob.surrogates.features import InputFeatures
from tailprob.surrogates.kernel import Metric
from tailprob.surrogates.kriging import Data, Kriging

_JUDGED = 16  # of the latest calls, whose leave-one-out errors stand for the surrogate's
_BLUR = 1.5  # times such an error, by which a cautious likelihood moves the outputs
_LOG_UNLEARNT = np.log(0.1)  # the likelihood that is assumed in a region which the surrogate may not know


class OutputSurrogate:
    """A Gaussian process of the model's outputs at one setting, with the leave-one-out `errors` of its latest calls."""

    def __init__(
        self, rng: Rng, occasion: Occasion, calls: Calls, centre: Array, earlier: "OutputSurrogate | None"
    ) -> None:
        calls = calls.among((calls.settings == occasion.setting) & (np.abs(calls.outputs) < HUGE).all(axis=1))
        u = calls.u[:, : occasion.problem.dim]
        distinct = np.unique(u, axis=0, return_index=True)[1]
        oldest_first = distinct[np.lexsort([distinct, calls.rounds[distinct]])]
        rows = oldest_first[training_rows(calls.in_focus[oldest_first], u.shape[1])]
        if len(rows) < FIRST_CALLS // 2:
            raise BudgetExhausted
        u, outputs, near = u[rows], calls.outputs[rows], np.flatnonzero(calls.in_focus[rows])
        near = near if len(near) > 3 else np.arange(len(u))
        # Failure lies further out than the evidence alone, and the likelihood must be right there too.
        data = Data(u, outputs, remoteness(u - centre, 5.0), np.zeros(len(u)), near[-max(_JUDGED, len(near) // 3) :])
        features = earlier.process.features if earlier else InputFeatures(occasion.problem.inputs)
        start = earlier.process if earlier else Kriging(features, data, Metric.even(u.shape[1]))
        slopes = start.gradients(u[np.resize(thinned(near, 96), 96)], rng.integers(outputs.shape[1], size=96))
        self.process: Kriging = Kriging(features, data, Metric.of(unit_rows(slopes)), start, may_round=False)
        self.errors: Array = (outputs - self.process.restore(self.process.left_out))[
            np.resize(near[-_JUDGED:], _JUDGED)
        ]

    def __call__(self, u: Array) -> Array:
        return self.process.restore(self.process.means(u))


class PredictedLikelihood:
    """`surrogates` has one for each of the likelihood's calls.

    Beyond the design points in `unlearnt`, the search found inputs that explain the evidence where a surrogate did not
    expect them. The likelihood is taken to be fair there, whatever the surrogates say.
    """

    def __init__(self, likelihood: JointLikelihood, surrogates: Sequence[OutputSurrogate], unlearnt: Array) -> None:
        self.likelihood, self.surrogates, self.unlearnt = likelihood, surrogates, unlearnt

    def outputs(self, u: Array) -> list[Array]:
        return [surrogate(call.points(u)) for surrogate, call in zip(self.surrogates, self.likelihood.calls)]

    def agreements(self, u: Array) -> Iterator[Agreement]:
        u = np.clip(u, -FARTHEST, FARTHEST)
        return self.likelihood.agreements(self.likelihood.rows(u), self.outputs(u), is_guess=True)

    def __call__(self, u: Array, *, is_cautious: bool = False) -> Array:
        """The log likelihood. A cautious one is the mean over the prediction and a few that are off by usual errors."""
        logs = self.with_errors(u, self._blurs if is_cautious else [])
        logs = log_sum_rows(logs) - np.log(logs.shape[1]) if logs.shape[1] > 1 else logs[:, 0]
        return np.where(self._is_unlearnt(u), np.maximum(logs, _LOG_UNLEARNT), logs)

    def with_errors(self, u: Array, errors: Sequence[Sequence[Array]]) -> Array:
        """The log likelihood as predicted, and then a column for each of these errors of the calls' outputs."""
        if not len(u):
            return np.zeros((0, 1 + len(errors)))
        u = np.clip(u, -FARTHEST, FARTHEST)
        rows, outputs = self.likelihood.rows(u), self.outputs(u)
        trials = [outputs, *([values + error for values, error in zip(outputs, by_call)] for by_call in errors)]
        return floats(np.column_stack([self.likelihood.at_rows(rows, trial, is_guess=True) for trial in trials]))

    def judge(self, rng: Rng) -> Judge:
        """For particles: the log likelihood, and how far a point is from what was observed, in each piece's units."""
        plain = rng.standard_normal((500, self.likelihood.dim))
        shortfalls = (shortfall[(shortfall > 0) & (shortfall < np.inf)] for _, shortfall in self.agreements(plain))
        units = [float(np.median(shortfall)) if len(shortfall) else 1.0 for shortfall in shortfalls]

        def judge(u: Array) -> tuple[Array, Array]:
            logs, excess = np.zeros(len(u)), np.zeros(len(u))
            for (log_likelihood, shortfall), unit in zip(self.agreements(u), units):
                logs, excess = logs + log_likelihood, excess + shortfall / unit
            is_unlearnt = self._is_unlearnt(u)
            logs = np.where(is_unlearnt, np.maximum(np.where(excess > 0, -np.inf, logs), _LOG_UNLEARNT), logs)
            return np.maximum(logs, -1e250), np.where(is_unlearnt, 0, excess)

        return judge

    def _is_unlearnt(self, u: Array) -> Mask:
        return np.asarray((u @ self.unlearnt.T > squared_norms(self.unlearnt)).any(axis=1))

    @functools.cached_property
    def usual_errors(self) -> list[list[Array]]:
        """The latest leave-one-out errors of the calls' outputs, from the least to the largest."""
        if not self.surrogates:
            return []
        sizes = sum(squared_norms(s.errors / (np.abs(s.errors).mean(axis=0) + 1e-300)) for s in self.surrogates)
        return [[surrogate.errors[row] for surrogate in self.surrogates] for row in np.argsort(sizes).tolist()]

    @functools.cached_property
    def _blurs(self) -> list[list[Array]]:
        typical = [self.usual_errors[rank] for rank in (_JUDGED // 2, _JUDGED - 2)] if self.surrogates else []
        return [[sign * _BLUR * error for error in by_call] for by_call in typical for sign in (1, -1)]
