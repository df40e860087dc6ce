"""The result of an estimate by sizes, with the stand-in's own samples for later analysis."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats, log_sum
from tailprob.estimates import ErrorBar, Mode
from tailprob.methods.auto.corrected import Corrected
from tailprob.methods.auto.minor_modes import with_minor_modes
from tailprob.methods.auto.sizes import Sizes
from tailprob.methods.auto.state import Reading
from tailprob.methods.auto.tuning import LARGEST_SHIFT
from tailprob.models.blas import one_thread
from tailprob.regions.steps import Steps
from tailprob.result import Diagnostics, Result, Samples, Status
from tailprob.sampling.average import status_for
from tailprob.sampling.keeper import Keeper
from tailprob.sampling.modes import ModeTally, advice
from tailprob.sampling.run import Batch, Run


def result_of(run: Run, reading: Reading) -> Result:
    sizes, log_probability, bar = reading.sizes, min(reading.log_probability, 0.0), ErrorBar(reading.cv)
    if max(sizes.scatter, sizes.bias) > LARGEST_SHIFT / 2 or not np.isfinite(sizes.shifts).all():
        run.doubts.append(
            "Fresh calls on the surrogate's boundary show errors too large to correct for, and no calls were left to "
            "do better. Raise max_calls."
        )
    u, margins, log_weights = (
        np.concatenate(column) for column in zip(*((b.u, a.margins, b.log_weights) for b, a in reading.rounds))
    )
    called, free = _batch(run, u, margins, log_weights, log_probability), _free(run, reading, log_probability)
    failures = int(called.failed.sum())
    predicted = _kept(run, free)
    fields: dict[str, Any] = {
        "diagnostics": Diagnostics(len(u), failures, float(sizes.count), None, _history(run, reading)),
        "proposal": reading.proposal,
        "_samples": _kept(run, called),
        "_predicted": predicted and replace(predicted, allowance=reading.cv, drift=sizes.drift),
    }
    if run.system is not None and run.system.has_modes:
        fields["modes"] = _modes(run, reading, free, log_probability, replace(bar, is_trusted=not run.doubts))
        run.warnings += advice(fields["modes"])
    status = status_for(run, reading.cv)
    status = Status.BUDGET_EXHAUSTED if status == Status.CONVERGED and not sizes.is_usable else status
    return run.result(log_probability, bar, status, **fields)


def _history(run: Run, reading: Reading) -> Array:
    """The estimate from half, three quarters and all of the calls. They are drawn in order, so they are shuffled."""
    count, rows = len(reading.sizes.shifts), list[tuple[float, float, float]]()
    order = np.random.default_rng(0).permutation(count)
    for share in (0.5, 0.75, 1):
        part = reading._replace(sizes=Sizes._make(own[order[: round(share * count)]] for own in reading.sizes))
        if part.sizes.count > 1:
            rows.append(
                (run.calls + run.gradient_calls - count + len(part.sizes.shifts), part.log_probability, part.cv)
            )
    return floats(rows)


def _free(run: Run, reading: Reading, log_probability: float) -> Batch:
    """The stand-in's samples, with its boundary moved by the mean error that the calls have shown."""
    u, log_weights = reading.curve.first
    shift = float(reading.curve.value_at(floats([math.log(reading.sizes.factor)]))[0])
    return _batch(run, u, reading.stand_in.in_units(u, shift), log_weights, log_probability)


def _batch(run: Run, u: Array, margins: Array, log_weights: Array, log_probability: float) -> Batch:
    """With weights that give this probability."""
    margins = margins + run.threshold
    g, modes = run.judge(margins if run.system is None else run.system.modes(margins))
    scale = log_probability + math.log(len(u)) - log_sum(log_weights[g <= 0]) if (g <= 0).any() else 0.0
    return Batch(u, g, log_weights + scale, modes)


def _kept(run: Run, batch: Batch) -> Samples | None:
    (keeper := Keeper()).add(batch)
    return keeper.samples(run.system)


def _modes(run: Run, reading: Reading, free: Batch, log_probability: float, whole: ErrorBar) -> dict[str, Mode]:
    assert run.system is not None and free.modes is not None
    (tally := ModeTally()).add(run.system, free.modes, free.log_weights)
    modes = tally.modes(run.system, len(free.u), log_probability, whole)
    if len(modes) == 1:
        return modes
    modes = {name: _with_its_calls(mode, reading, log_probability) for name, mode in modes.items()}
    if isinstance(reading.stand_in, Corrected) or not whole.is_trusted:
        return modes
    with one_thread():
        return with_minor_modes(run.rng, modes, reading.stand_in, Steps.of(run.problem.inputs), log_probability)


def _with_its_calls(mode: Mode, reading: Reading, log_whole: float) -> Mode:
    """A mode has had its share of the calls, so its error is that of so many. With under one, it has a bound."""
    share = math.exp(min(mode.log_probability - log_whole, 0))
    if not mode.is_resolved:
        return mode
    cv = math.hypot(mode.cv or 0, reading.cv / math.sqrt(share))
    is_called = share * reading.sizes.count >= 1
    omitted = mode.error_bar.log_omitted if is_called else log_whole - math.log(reading.sizes.count)
    return replace(mode, is_resolved=is_called, _error_bar=replace(mode.error_bar, cv=cv, log_omitted=omitted))
