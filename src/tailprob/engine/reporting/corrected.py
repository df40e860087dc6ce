"""What a result holds after a residual correction: its calls, its modes, and the surrogate's own samples."""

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
    """The fields of the result. Advice on its modes is added to the run's warnings."""
    reader, residuals = task.question.reader, correction.residuals
    predicted = _predicted_batch(reader, correction, log_probability)
    called = None
    if correction.rounds:
        columns = ((query.u, reply.margins, query.log_weights) for query, reply in correction.rounds)
        u, margins, log_weights = map(np.concatenate, zip(*columns))
        called = _batch(reader, u, margins, log_weights, log_probability)
    counts = (len(called.u), int(called.failed.sum())) if called else (0, 0)
    samples = _kept(reader, predicted)
    fields: dict[str, Any] = {
        "diagnostics": Diagnostics(*counts, residuals.boundary_count, None, _history(run, correction, log_probability)),
        "proposal": correction.proposal,
        "_samples": _kept(reader, called) if called else None,
        "_predicted": samples and replace(samples, allowance=cv, drift=residuals.drift),
    }
    if reader.system is not None and reader.system.has_modes:
        whole = ErrorBar(cv, is_trusted=not run.unreliable_reasons)
        fields["modes"] = _modes(run, task, correction, predicted, log_probability, whole)
        run.warnings += advice(fields["modes"])
    return fields


def _history(run: Run, correction: Correction, log_probability: float) -> Array:
    """The estimate from half, three quarters and all of the calls. They are drawn in order, so they are shuffled."""
    residuals, rows = correction.residuals, list[tuple[float, float, float]]()
    order = np.random.default_rng(0).permutation(residuals.size)
    for share in (0.5, 0.75, 1):
        count = round(share * residuals.size)
        part = correction._replace(round_residuals=(residuals.among(order[:count]),), pooling=None)
        if part.residuals.boundary_count > 1:
            calls = run.calls + run.gradient_calls - residuals.size + count
            rows.append((calls, log_probability + part.log_value - correction.log_value, part.cv))
    return floats(rows)


def _predicted_batch(reader: MarginReader, correction: Correction, log_probability: float) -> SampleBatch:
    """The surrogate's samples, with its boundary moved by the mean residual that the calls have shown."""
    distribution, residuals = correction.distribution, correction.residuals
    factor = residuals._replace(weight_shifts=np.zeros(residuals.size)).factor
    shift = float(distribution.value_at(floats([math.log(factor)]))[0])
    u, log_weights = distribution.first
    return _batch(reader, u, correction.prediction.surrogate.in_units(u, shift), log_weights, log_probability)


def _batch(reader: MarginReader, u: Array, margins: Array, log_weights: Array, log_probability: float) -> SampleBatch:
    """With weights that give this probability."""
    g, has_modes = reader.value(margins), reader.system is not None and reader.system.has_modes
    modes = reader.modes(margins) + reader.threshold if has_modes else margins[:, :0]
    log_failing = log_sum(log_weights[g <= 0])
    scale = log_probability + math.log(len(u)) - log_failing if log_failing > -math.inf else 0.0
    return SampleBatch(u, g, log_weights + scale, modes)


def _kept(reader: MarginReader, batch: SampleBatch) -> Samples | None:
    """Without the points that the evidence rules out."""
    assert batch.modes is not None
    sample_buffer, rows = SampleBuffer(), np.flatnonzero(batch.log_weights > -np.inf)
    sample_buffer.add(
        SampleBatch(batch.u[rows], batch.g[rows], batch.log_weights[rows], batch.modes[rows]),
        len(batch.u),
        floats(rows),
    )
    return sample_buffer.samples(reader.system)


def _modes(
    run: Run, task: Task, correction: Correction, predicted: SampleBatch, log_probability: float, whole: ErrorBar
) -> dict[str, Mode]:
    system, tally, prediction = task.system, ModeTally(), correction.prediction
    assert system is not None and predicted.modes is not None
    tally.add(system, predicted.modes, predicted.log_weights)
    modes = tally.modes(system, len(predicted.u), log_probability, whole)
    if len(modes) == 1:
        return modes
    count = correction.residuals.boundary_count
    modes = {name: _with_its_calls(mode, whole.cv or 0.0, count, log_probability) for name, mode in modes.items()}
    if not isinstance(prediction.surrogate, KrigingSurrogate) or not whole.is_trusted:
        return modes
    steps = task.steps(task.states[task.number])
    with one_thread():
        return with_minor_modes(run.rng, modes, prediction.surrogate, prediction.density, steps, log_probability)


def _with_its_calls(mode: Mode, whole_cv: float, calls: int, log_whole: float) -> Mode:
    """A mode has had its share of the calls, so its error is that of so many. With under one, it has a bound."""
    if not mode.is_resolved:
        return mode
    share = math.exp(min(mode.log_probability - log_whole, 0))
    is_called = share * calls >= 1
    omitted = mode.error_bar.log_omitted if is_called else log_whole - math.log(calls)
    bar = replace(mode.error_bar, cv=math.hypot(mode.cv or 0, whole_cv / math.sqrt(share)), log_omitted=omitted)
    return replace(mode, is_resolved=is_called, _error_bar=bar)
