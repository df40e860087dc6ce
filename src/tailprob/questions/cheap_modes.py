"""Estimates the minor failure modes of a cheap model's system, each by a run of its own.

A mode is minor if too few of the system's failing samples belong to it to give more than a bound. The `run` holds the
problem and the budget, and `effort` holds the user's settings of the engine.
"""

import contextlib
from dataclasses import replace

import numpy as np

from tailprob.engine.running.driver import Effort
from tailprob.errors import ModelError
from tailprob.estimates import Mode
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.questions.estimate import estimate_probability
from tailprob.result import Result, Status
from tailprob.sampling.modes import advice
from tailprob.sampling.run import Run

# With more minor modes than this none is estimated, since each takes as long as the system did.
_MOST_MODES = 12

# A minor mode is estimated to this cv, unless the target is looser.
_MODE_CV = 0.1

# Its run may take this many times the calls of the system's.
_MOST_CALLS_FACTOR = 10


def with_minor_modes_estimated(run: Run, effort: Effort, result: Result) -> Result:
    """Return the system's `result` with an estimate in place of each minor mode's bound, and with those calls."""
    minor_names = [name for name, mode in result.modes.items() if not mode.is_resolved]
    if len(result.modes) < 2 or not 0 < len(minor_names) <= _MOST_MODES or result.status != Status.CONVERGED:
        return result
    modes = dict(result.modes)
    for name in minor_names:
        # A mode that gives no number where it fails, or that takes too many calls, keeps its bound.
        with (
            contextlib.suppress(ModelError, BudgetExhausted),
            run.branch(run.problem.mode(name), _MOST_CALLS_FACTOR * result.calls) as branch,
        ):
            branch.target_cv = max(run.target_cv or 0, _MODE_CV)
            alone = estimate_probability(branch, effort)
            if alone.status == Status.CONVERGED:
                modes[name] = Mode(alone.log_probability, modes[name].share, True, alone.error_bar)
    warnings = [warning for warning in result.warnings if warning not in advice(result.modes)]
    samples = result.samples
    if samples is not None and samples.mode_reaches is not None:
        # The system's samples still say too little of these modes, and a reach of -inf keeps analyses from using them.
        is_minor = [name in minor_names for name in result.modes]
        samples = replace(samples, mode_reaches=np.where(is_minor, -np.inf, samples.mode_reaches))
    return replace(result, modes=modes, calls=run.calls, _samples=samples, warnings=(*warnings, *advice(modes)))
