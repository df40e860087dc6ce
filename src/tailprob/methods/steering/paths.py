"""Finished paths: what is kept of them, how one that blew up counts, and the curve of first passage over time.

A path fails if its observed value passes the level within the horizon. Its margin is its nearest approach to the
level, and is <= 0 at failure. It blows up if a state becomes infinite or undefined.

u holds a path's random start and parameters in standard normal space, and g is its limit state, which is <= 0 at
failure. A `simulator` holds the problem, the length h of a time step, and the run, which counts and logs the calls. A
`PathBatch` is a set of paths that are being advanced together, step by step.
"""

from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, draw_indices, floats, normalised
from tailprob.errors import ModelError
from tailprob.methods.steering.simulator import PathSimulator
from tailprob.models.sde.walk import PathBatch
from tailprob.problems.counting.budget import HUGE

# A path is recorded for plots at no more than this many intervals of time, which bounds the memory.
_RECORDED_INTERVALS = 400
# A result holds at most this many failing paths.
_SHOWN_PATHS = 20
# The curve of first passage is given at this many even intervals of the horizon.
_CURVE_INTERVALS = 100
_BLEW_UP = "a path blew up before it reached the level"


class FinishedPaths(NamedTuple):
    """Paths that have run to the horizon. All fields but `times` have a row for each path.

    Attributes
    ----------
    u : Array
        The random starts and parameters, in standard normal space.
    log_weights : Array
        The log importance weights.
    margins : Array
        The nearest approach to the level, in the units of the observed value.
    passed : Array
        The time of the first passage, or infinity.
    broken : Array
        The time at which the path blew up, or infinity.
    times : Array
        The times at which `values` were recorded.
    values : Array
        The observed value at those times. Just after a first passage it is the peak that passed the level.
    """

    u: Array
    log_weights: Array
    margins: Array
    passed: Array
    broken: Array
    times: Array
    values: Array

    def among(self, rows: Indices) -> "FinishedPaths":
        """Return the paths in these rows."""
        return FinishedPaths._make(field if field is self.times else field[rows] for field in self)


class PathRecorder:
    """Records the observed value of a batch of paths, which will take `steps` steps, at a limited number of times."""

    def __init__(self, batch: PathBatch, steps: int) -> None:
        self._batch = batch
        self._values = [batch.value]
        self._recorded_steps = np.linspace(0, steps, min(steps, _RECORDED_INTERVALS) + 1).round()
        # A passage between two records would not show, so its peak replaces the next record. NaN means none.
        self._pending_peaks = np.full(len(batch.value), np.nan)

    def record_step(self) -> None:
        """Take note of the step that the batch has just made."""
        batch = self._batch
        has_just_passed = batch.passed == batch.time
        if has_just_passed.any():
            # A path that is above its starting value has passed the upper level, and any other the lower.
            peaks = np.where(batch.value > self._values[0], batch.highest, batch.lowest)
            self._pending_peaks = np.where(has_just_passed, peaks, self._pending_peaks)
        if batch.done == self._recorded_steps[len(self._values)]:
            self._values.append(np.where(np.isnan(self._pending_peaks), batch.value, self._pending_peaks))
            self._pending_peaks = np.full(len(batch.value), np.nan)

    def finished(self, u: Array, log_weights: Array) -> FinishedPaths:
        """Return the paths after their last step, with these inputs and log weights."""
        batch = self._batch
        times = self._recorded_steps * batch.h
        return FinishedPaths(u, log_weights, batch.margins, batch.passed, batch.broken, times, floats(self._values).T)


def limit_state_of(simulator: PathSimulator, u: Array, paths: PathBatch | FinishedPaths) -> Array:
    """Return g for each path, whose inputs are the rows of u. It is the path's margin, unless the path blew up.

    A path that blew up before it passed the level is logged as a failed call. By the problem's `on_error`, it raises a
    ModelError, or counts as safe or as a failure.

    Its g is then infinity if it counts as safe, and minus infinity if it counts as a failure.
    """
    run, problem = simulator.run, simulator.problem
    is_lost = paths.broken < paths.passed
    if not is_lost.any():
        # HUGE is a large finite bound, which leaves infinity to mark a failed call.
        return floats(np.clip(paths.margins, -HUGE, HUGE))
    x = problem.inputs.to_x(u[is_lost])
    for log in (run.failures, run.all_failures):
        log.add(problem, u[is_lost], x, [_BLEW_UP] * len(x))
    run.failed_calls += len(x)
    if problem.on_error == "raise":
        time = paths.broken[is_lost][0]
        raise ModelError(
            f"At t = {time:.4g} {_BLEW_UP}: a state became infinite or undefined. If the equation lets that "
            'happen, set on_error to "failure" or "safe". If it does not, give a max_step under '
            f"{simulator.h:.2g}, and keep a root or a logarithm defined where the noise may take the state.",
            problem.inputs.point(x[0]),
            problem.parameters,
        )
    g_if_lost = np.inf if problem.on_error == "safe" else -np.inf
    return floats(np.where(is_lost, g_if_lost, np.minimum(paths.margins, HUGE)))


class Passages:
    """Collects when the failing paths first passed the level, and a few of those paths to show.

    Attributes
    ----------
    families : float
        The number of independent paths that the collected ones descend from. It is infinite if all are independent.
    """

    def __init__(self, simulator: PathSimulator) -> None:
        self._simulator = simulator
        self._passage_times: list[Array] = []
        self._log_weights: list[Array] = []
        self._shown: FinishedPaths | None = None
        self.families = np.inf

    def add(self, paths: FinishedPaths, g: Array) -> None:
        """Collect those of the paths that have g <= 0. One that blew up and counts as a failure passes at that time."""
        fails = g <= 0
        if not fails.any():
            return
        self._passage_times.append(np.minimum(paths.passed, paths.broken)[fails])
        self._log_weights.append(paths.log_weights[fails])
        if self._shown is None or len(self._shown.values) < min(fails.sum(), _SHOWN_PATHS):
            weights = normalised(paths.log_weights[fails])
            # A generator of its own keeps the choice of paths to show from changing the estimate.
            rows = draw_indices(np.random.default_rng(0), weights, min(len(weights), _SHOWN_PATHS))
            self._shown = paths._replace(values=paths.values[fails][rows])

    def detail_fields(self, probability: float, cv: float) -> dict[str, Array]:
        """Return the fields of `NoiseDetails` for the curve of first passage and the paths to show.

        The curve is the `probability` times the share of failures by each time, and has the error of both.

        `cv` is the standard error of the `probability`, over its value.
        """
        if self._shown is None:
            empty_curve = dict.fromkeys(("times", "probabilities", "std_errors", "path_times"), np.zeros(0))
            return empty_curve | {"paths": np.zeros((0, 0))}
        times = np.linspace(0, self._simulator.problem.horizon, _CURVE_INTERVALS + 1)
        shares, share_errors = self._shares_passed_by(times)
        return {
            "times": times,
            "probabilities": probability * shares,
            "std_errors": probability * np.hypot(cv * shares, share_errors),
            "path_times": self._shown.times,
            "paths": self._shown.values,
        }

    def _shares_passed_by(self, times: Array) -> tuple[Array, Array]:
        """Return the weighted share of the failures that have passed the level by each time, and its standard error."""
        seen_times, groups = np.unique(np.concatenate(self._passage_times), return_inverse=True)
        weights = normalised(np.concatenate(self._log_weights))
        step = np.diff(seen_times).min(initial=self._simulator.h)
        # A passage is spread evenly over the step in which it was seen. The shape is (times, seen times).
        passed_parts = np.where(seen_times > 0, np.clip((times[:, None] - seen_times) / step + 1, 0, 1), 1)
        shares = passed_parts @ np.bincount(groups, weights)
        squared_weights = np.bincount(groups, weights**2)
        variances = np.square(passed_parts - shares[:, None]) @ squared_weights + shares * (1 - shares) / self.families
        # Before the first passage that was seen, one more could have been.
        unseen = squared_weights.sum() * (1 - shares)
        return floats(shares), np.sqrt(np.maximum(variances, 0) + unseen**2)
