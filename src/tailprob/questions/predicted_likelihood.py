"""The likelihood of evidence without a model call: exact for evidence on the inputs, and by surrogates for the rest.

Points u lie in standard normal space, with shape (n, dim). An "occasion" is the evidence that was found at one set of
parameter values. An "error" of the outputs is a list with a vector for each occasion that needs the model.

A "piece" of evidence is one measurement or observation, and a point's "shortfall" is positive if the piece rules it
out. `likelihood.calls` lists the occasions that need the model. A "setting" is a set of parameter values at which the
model is called. Calls are "in focus" if the surrogate's errors are to be measured at them. A design point is a region's
nearest point to the origin, and "particles" are the points that are moved to follow the posterior.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, Rng, floats, log_sum_rows, squared_norms, thinned, unit_rows
from tailprob.engine.calls import Calls
from tailprob.engine.running.evaluation import ModelCalls, outputs_of
from tailprob.engine.surrogates.interface import remoteness
from tailprob.engine.surrogates.kriging import training_rows
from tailprob.engine.tuning import FIRST_CALLS
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.counting.budget import HUGE
from tailprob.problems.likelihoods import Agreement
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.likelihood import JointLikelihood, Occasion
from tailprob.questions.particles import FARTHEST, LEAST_LOG_WEIGHT, Judge
from tailprob.sampling.run import Run
from tailprob.surrogates.features import InputFeatures
from tailprob.surrogates.kernel import Metric
from tailprob.surrogates.kriging import Data, Kriging

# The leave-one-out errors of this many of the latest calls stand for a surrogate's. More would include staler ones.
_ERROR_COUNT = 16

# A cautious likelihood moves the outputs by this many times such an error. More misses less, and wastes more samples.
_BLUR = 1.5

# This log likelihood is assumed in a region that a surrogate may not know, so that samples still go there.
_LOG_UNLEARNT = np.log(0.1)

# Calls count fully out to this reliability index. Failure lies further out than the evidence alone, and the likelihood
# must be right there too.
_FITTED_REACH = 5.0

# So many gradients of a first fit show which inputs and directions matter.
_GRADIENT_COUNT = 96

# So many plain samples of the inputs set the unit in which each piece's shortfall is measured.
_UNIT_SAMPLES = 500


class OutputSurrogate:
    """A Gaussian process of the model's outputs on one occasion.

    Parameters
    ----------
    rng
        The source of randomness.
    occasion
        The occasion, which names the setting of the calls to use.
    calls
        All the calls so far.
    centre
        The centre of the posterior, in the occasion's standard normal space.
    earlier
        The surrogate that this one replaces, from which the fit starts.

    Attributes
    ----------
    process
        The Gaussian process.
    errors
        The leave-one-out errors of the latest calls in the outputs' own units, with a row for each call.

    Raises
    ------
    BudgetExhausted
        If there are too few calls to fit.
    """

    def __init__(
        self, rng: Rng, occasion: Occasion, calls: Calls, centre: Array, earlier: "OutputSurrogate | None"
    ) -> None:
        dim = occasion.problem.dim
        # Outputs are clipped at HUGE, so this also drops the calls that gave no number.
        calls = calls.among((calls.settings == occasion.setting) & (np.abs(calls.outputs) < HUGE).all(axis=1))
        distinct = np.unique(calls.u[:, :dim], axis=0, return_index=True)[1]
        oldest_first = distinct[np.lexsort([distinct, calls.rounds[distinct]])]
        rows = oldest_first[training_rows(calls.in_focus[oldest_first], dim)]
        # FIRST_CALLS is the usual number of calls before a first fit, and half of that is the least that will do.
        if len(rows) < FIRST_CALLS // 2:
            raise BudgetExhausted
        u = calls.u[:, :dim][rows]
        outputs = calls.outputs[rows]
        in_focus = np.flatnonzero(calls.in_focus[rows])
        if len(in_focus) <= 3:
            in_focus = np.arange(len(u))
        latest_in_focus = in_focus[-max(_ERROR_COUNT, len(in_focus) // 3) :]
        # Remote calls may count for less. `offside` would do the same far from a failure boundary, and there is none
        # here.
        data = Data(
            u,
            values=outputs,
            remoteness=remoteness(u - centre, _FITTED_REACH),
            offside=np.zeros(len(u)),
            in_focus=latest_in_focus,
        )

        # A first process gives gradients, from which the final one takes its metric: the directions in which outputs
        # change.
        start = earlier.process if earlier else Kriging(InputFeatures(occasion.problem.inputs), data, Metric.even(dim))
        gradient_rows = np.resize(thinned(in_focus, _GRADIENT_COUNT), _GRADIENT_COUNT)
        gradients = start.gradients(u[gradient_rows], rng.integers(outputs.shape[1], size=_GRADIENT_COUNT))
        self.process: Kriging = Kriging(start.features, data, Metric.of(unit_rows(gradients)), start, may_round=False)
        # `left_out` has each call's prediction from the other calls, and `restore` brings it into the outputs' units.
        all_errors = outputs - self.process.restore(self.process.left_out)
        self.errors: Array = all_errors[np.resize(in_focus[-_ERROR_COUNT:], _ERROR_COUNT)]

    def __call__(self, u: Array) -> Array:
        """Return the predicted outputs in their own units, with shape (n, outputs)."""
        return self.process.restore(self.process.means(u))


class TrueOutputs(NamedTuple):
    """A cheap model's own outputs on one `occasion`, in place of a surrogate of them. The `run` counts the calls."""

    run: Run
    reader: MarginReader
    occasion: Occasion

    def __call__(self, u: Array) -> Array:
        """Return the outputs at the points `u`, with shape (n, outputs). They are NaN where a call gives no number."""
        return outputs_of(self.run, self.reader, ModelCalls(self.occasion.problem, u))


class PredictedLikelihood:
    """A joint likelihood, with surrogates in place of the model.

    Attributes
    ----------
    likelihood
        The true likelihood.
    surrogates
        A surrogate for each occasion that needs the model. A cheap model gives its `TrueOutputs` in their place, and
        the attribute is then empty.
    unlearnt
        Design points beyond which the search found inputs that explain the evidence, where a surrogate did not expect
        them. The likelihood is taken to be at least 0.1 there, whatever the surrogates say.
    """

    def __init__(
        self, likelihood: JointLikelihood, surrogates: Sequence[OutputSurrogate | TrueOutputs], unlearnt: Array
    ) -> None:
        self.likelihood = likelihood
        self._outputs = surrogates
        self.surrogates = [surrogate for surrogate in surrogates if isinstance(surrogate, OutputSurrogate)]
        self.unlearnt = unlearnt

    def outputs(self, u: Array) -> list[Array]:
        """Return the predicted outputs at the points `u`, with an array for each occasion that needs the model."""
        return [surrogate(occasion.points(u)) for surrogate, occasion in zip(self._outputs, self.likelihood.calls)]

    def agreements(self, u: Array) -> Iterator[Agreement]:
        """Return how well the points `u` are predicted to agree with each piece of evidence in turn."""
        u = np.clip(u, -FARTHEST, FARTHEST)
        return self.likelihood.agreements(self.likelihood.rows(u), self.outputs(u), is_guess=True)

    def __call__(self, u: Array, *, is_cautious: bool = False) -> Array:
        """Return the log likelihood at the points `u`.

        If `is_cautious`, the likelihood is the mean over the predicted outputs and four copies that are off by typical
        errors.
        """
        by_error = self.with_errors(u, self._blurring_errors if is_cautious else [])
        logs = log_sum_rows(by_error) - np.log(by_error.shape[1]) if by_error.shape[1] > 1 else by_error[:, 0]
        return np.where(self._is_unlearnt(u), np.maximum(logs, _LOG_UNLEARNT), logs)

    def with_errors(self, u: Array, errors: Sequence[Sequence[Array]]) -> Array:
        """Return the log likelihood with shape (n, 1 + errors): as predicted, and then with each error added.

        Each of the `errors` has a vector for each surrogate, which is added to its predicted outputs at every point
        `u`.
        """
        if not len(u):
            return np.zeros((0, 1 + len(errors)))
        u = np.clip(u, -FARTHEST, FARTHEST)
        rows = self.likelihood.rows(u)
        predicted = self.outputs(u)
        trials = [predicted]
        for error in errors:
            trials.append([outputs + shift for outputs, shift in zip(predicted, error)])
        return floats(np.column_stack([self.likelihood.at_rows(rows, trial, is_guess=True) for trial in trials]))

    def judge(self, rng: Rng) -> Judge:
        """Return the function that particles follow, which gives each point's log likelihood and excess.

        The excess is the sum over the pieces of how far the point is from what was observed, each in units of its usual
        shortfall. It is 0 where no piece rules the point out.
        """
        plain = rng.standard_normal((_UNIT_SAMPLES, self.likelihood.dim))
        units = []
        for _, shortfall in self.agreements(plain):
            positive = shortfall[(shortfall > 0) & (shortfall < np.inf)]
            units.append(float(np.median(positive)) if len(positive) else 1.0)

        def judge(u: Array) -> tuple[Array, Array]:
            logs = np.zeros(len(u))
            excess = np.zeros(len(u))
            for (log_likelihood, shortfall), unit in zip(self.agreements(u), units):
                logs = logs + log_likelihood
                excess = excess + shortfall / unit
            is_unlearnt = self._is_unlearnt(u)
            logs_if_unlearnt = np.maximum(np.where(excess > 0, -np.inf, logs), _LOG_UNLEARNT)
            logs = np.where(is_unlearnt, logs_if_unlearnt, logs)
            return np.maximum(logs, LEAST_LOG_WEIGHT), np.where(is_unlearnt, 0, excess)

        return judge

    def _is_unlearnt(self, u: Array) -> Mask:
        """Return whether each point lies beyond one of the `unlearnt` design points."""
        return np.asarray((u @ self.unlearnt.T > squared_norms(self.unlearnt)).any(axis=1))

    @functools.cached_property
    def usual_errors(self) -> list[list[Array]]:
        """The latest leave-one-out errors of the outputs, from the least to the largest."""
        if not self.surrogates:
            return []
        sizes = sum(
            squared_norms(surrogate.errors / (np.abs(surrogate.errors).mean(axis=0) + 1e-300))
            for surrogate in self.surrogates
        )
        return [[surrogate.errors[row] for surrogate in self.surrogates] for row in np.argsort(sizes).tolist()]

    @functools.cached_property
    def _blurring_errors(self) -> list[list[Array]]:
        """The errors of a cautious likelihood: the median and the second largest one, widened, with both signs."""
        if not self.surrogates:
            return []
        typical = [self.usual_errors[_ERROR_COUNT // 2], self.usual_errors[_ERROR_COUNT - 2]]
        return [[sign * _BLUR * shift for shift in error] for error in typical for sign in (1, -1)]
