"""Fills in a result after a residual correction: its calls, its failure modes, and the surrogate's own samples.

A residual correction multiplies a surrogate's probability by the mean factor that fresh calls on its boundary imply. A
margin is a limit state's value, which is <= 0 at failure, and u is a point in standard normal space.

`run` makes and counts the model calls, and gathers the warnings for the result. `task` has the definition of the
integral (the probability) that was corrected. `reader` computes the margins from the model's outputs. `log_probability`
is always the corrected estimate, and a "cv" is a coefficient of variation. A failure "mode" is one named limit state of
a system.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats, log_sum
from tailprob.engine.estimators.correction import Correction
from tailprob.engine.reporting.minor_modes import with_minor_modes
from tailprob.engine.surrogates.kriging import KrigingSurrogate
from tailprob.engine.task import Task
from tailprob.estimates import ErrorBar, Mode
from tailprob.models.calling.blas import one_thread
from tailprob.problems.systems.margins import MarginReader
from tailprob.result import Diagnostics, Samples
from tailprob.sampling.modes import ModeTally, advice
from tailprob.sampling.run import Run, SampleBatch
from tailprob.sampling.sample_buffer import SampleBuffer


def corrected_fields(run: Run, task: Task, correction: Correction, log_probability: float, cv: float) -> dict[str, Any]:
    """Return the keyword arguments of `Run.result` for an estimate by residual correction.

    Advice on the failure modes is added to the run's warnings.

    Parameters
    ----------
    run, task
        The run that made the calls, and the definition of the corrected integral.
    correction
        The surrogate, its samples, and the fresh calls with their residuals.
    log_probability, cv
        The corrected estimate, and its error.

    Returns
    -------
    dict
        "diagnostics" has the counts and the history of the correction's calls, and "proposal" is the density that the
        surrogate was sampled from. "_samples" has those calls as weighted samples, or None, and "_predicted" has the
        surrogate's samples. For a system with named modes, "modes" has each one's estimate.
    """
    reader = task.question.reader
    residuals = correction.residuals
    predicted = _predicted_batch(reader, correction, log_probability)
    called = None
    if correction.rounds:
        columns = ((query.u, reply.margins, query.log_weights) for query, reply in correction.rounds)
        u, margins, log_weights = map(np.concatenate, zip(*columns))
        called = _batch(reader, u, margins, log_weights, log_probability)
    call_count = len(called.u) if called else 0
    failure_count = int(called.failed.sum()) if called else 0
    predicted_samples = _as_samples(reader, predicted)
    if predicted_samples:
        predicted_samples = replace(predicted_samples, allowance=cv, drift=residuals.drift)
    history = _history(run, correction, log_probability)
    fields: dict[str, Any] = {
        "diagnostics": Diagnostics(
            samples=call_count,
            failures=failure_count,
            effective_sample_size=residuals.boundary_count,
            tail_index=None,
            history=history,
        ),
        "proposal": correction.proposal,
        "_samples": _as_samples(reader, called) if called else None,
        "_predicted": predicted_samples,
    }
    if reader.system is not None and reader.system.has_modes:
        system_error = ErrorBar(cv, is_trusted=not run.unreliable_reasons)
        fields["modes"] = _modes(run, task, correction, predicted, log_probability, system_error)
        run.warnings += advice(fields["modes"])
    return fields


def _history(run: Run, correction: Correction, log_probability: float) -> Array:
    """Return rows of (calls, log probability, cv) from half, three quarters and all of the correction's calls.

    The calls of a row include all that the `run` made before the correction.
    """
    residuals = correction.residuals
    # The calls were drawn in order along the boundary, so they are shuffled to make each subset a fair one.
    order = np.random.default_rng(0).permutation(residuals.size)
    rows = list[tuple[float, float, float]]()
    for share in (0.5, 0.75, 1):
        count = round(share * residuals.size)
        partial = correction._replace(round_residuals=(residuals.among(order[:count]),), pooling=None)
        if partial.residuals.boundary_count > 1:
            calls = run.calls + run.gradient_calls - residuals.size + count
            rows.append((calls, log_probability + partial.log_value - correction.log_value, partial.cv))
    return floats(rows)


def _predicted_batch(reader: MarginReader, correction: Correction, log_probability: float) -> SampleBatch:
    """Return the surrogate's samples, with its boundary moved by the mean residual that the calls have shown."""
    distribution = correction.distribution
    residuals = correction.residuals
    # The factor is the model's probability over the surrogate's, here from the errors of the margin alone.
    factor = residuals._replace(weight_shifts=np.zeros(residuals.size)).factor
    # The surrogate's margin is under `shift` with that factor times its predicted probability of failure.
    shift = float(distribution.value_at(floats([math.log(factor)]))[0])
    u, log_weights = distribution.first
    return _batch(reader, u, correction.prediction.surrogate.in_units(u, shift), log_weights, log_probability)


def _batch(reader: MarginReader, u: Array, margins: Array, log_weights: Array, log_probability: float) -> SampleBatch:
    """Return these points as samples, with their weights scaled so that the failing ones give `log_probability`.

    `margins` has shape (points, elements), and `log_weights` has the log importance weight of each point.
    """
    g = reader.value(margins)
    has_modes = reader.system is not None and reader.system.has_modes
    modes = reader.modes(margins) + reader.threshold if has_modes else margins[:, :0]
    log_failing = log_sum(log_weights[g <= 0])
    log_scale = log_probability + math.log(len(u)) - log_failing if log_failing > -math.inf else 0.0
    return SampleBatch(u, g, log_weights + log_scale, modes)


def _as_samples(reader: MarginReader, batch: SampleBatch) -> Samples | None:
    """Return the batch as a result keeps it, without the points that the evidence rules out."""
    assert batch.modes is not None
    rows = np.flatnonzero(batch.log_weights > -np.inf)
    allowed = SampleBatch(batch.u[rows], batch.g[rows], batch.log_weights[rows], batch.modes[rows])
    sample_buffer = SampleBuffer()
    sample_buffer.add(allowed, count=len(batch.u), families=floats(rows))
    return sample_buffer.samples(reader.system)


def _modes(
    run: Run, task: Task, correction: Correction, predicted: SampleBatch, log_probability: float, system_error: ErrorBar
) -> dict[str, Mode]:
    """Return each failure mode's estimate by its name, from the surrogate's samples.

    Among several modes, each error is widened for the mode's share of the correction's calls. A mode with too few
    samples may then be predicted separately, if the surrogate is a Gaussian process and the estimate is trusted.

    Parameters
    ----------
    run
        The run, which supplies the random stream.
    task, correction
        The definition of the integral, and its residual correction.
    predicted
        The surrogate's weighted samples, with the margin of each mode.
    log_probability, system_error
        The estimate and the error of the whole system.
    """
    system = task.system
    prediction = correction.prediction
    tally = ModeTally()
    assert system is not None and predicted.modes is not None
    tally.add(system, predicted.modes, predicted.log_weights)
    modes = tally.modes(system, len(predicted.u), log_probability, system_error)
    if len(modes) == 1:
        return modes
    count = correction.residuals.boundary_count
    modes = {
        name: _with_its_calls(mode, system_error.cv or 0.0, count, log_probability) for name, mode in modes.items()
    }
    if not isinstance(prediction.surrogate, KrigingSurrogate) or not system_error.is_trusted:
        return modes
    steps = task.steps(task.states[task.number])
    with one_thread():
        return with_minor_modes(run.rng, modes, prediction.surrogate, prediction.density, steps, log_probability)


def _with_its_calls(mode: Mode, system_cv: float, calls: int, log_system: float) -> Mode:
    """Return the failure `mode` with its error widened, since only its share of the `calls` bears on it.

    `calls` is the correction's number of calls on the boundary. If the mode's share of them is under one call, it is
    marked as unresolved and gets a bound. `system_cv` and `log_system` are the cv and the log probability of the whole
    system.
    """
    if not mode.is_resolved:
        return mode
    share = math.exp(min(mode.log_probability - log_system, 0))
    is_called = share * calls >= 1
    log_omitted = mode.error_bar.log_omitted if is_called else log_system - math.log(calls)
    cv = math.hypot(mode.cv or 0, system_cv / math.sqrt(share))
    return replace(mode, is_resolved=is_called, _error_bar=replace(mode.error_bar, cv=cv, log_omitted=log_omitted))
