"""Finished paths: what is kept of them, what one that blew up means, and what a result says of them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, draw_indices, floats, normalised
from tailprob.errors import ModelError
from tailprob.methods.steering.course import PathSimulator
from tailprob.models.sde.walk import PathBatch
from tailprob.problems.counting.budget import HUGE

_SHOWN_TIMES, _SHOWN_PATHS, _CURVE_TIMES = 400, 20, 100
_BLEW_UP = "a path blew up before it reached the level"


class FinishedPaths(NamedTuple):
    """`shown` has a row for each path: its value at the `times`, or its peak since the last one where that passes."""

    u: Array
    log_weights: Array
    margins: Array
    passed: Array
    broken: Array
    times: Array
    shown: Array

    def among(self, rows: Indices) -> "FinishedPaths":
        return FinishedPaths._make(part if part is self.times else part[rows] for part in self)


class Recorder:
    def __init__(self, walk: PathBatch, steps: int) -> None:
        self._walk, self._rows = walk, [walk.value]
        self._marks = np.linspace(0, steps, min(steps, _SHOWN_TIMES) + 1).round()
        self._first = np.full(len(walk.value), np.nan)

    def note(self) -> None:
        walk = self._walk
        if (is_new := walk.passed == walk.time).any():
            self._first = np.where(is_new, np.where(walk.value > self._rows[0], walk.highest, walk.lowest), self._first)
        if walk.done == self._marks[len(self._rows)]:
            self._rows.append(np.where(np.isnan(self._first), walk.value, self._first))
            self._first = np.full(len(walk.value), np.nan)

    def paths(self, u: Array, log_weights: Array) -> FinishedPaths:
        walk = self._walk
        return FinishedPaths(
            u, log_weights, walk.margins, walk.passed, walk.broken, self._marks * walk.h, floats(self._rows).T
        )


def margins_of(course: PathSimulator, u: Array, walk: PathBatch | FinishedPaths) -> Array:
    """A path that blew up on the safe side of the level gave no number, and counts as `on_error` says."""
    run, problem = course.run, course.problem
    if not (is_lost := walk.broken < walk.passed).any():
        return floats(np.clip(walk.margins, -HUGE, HUGE))
    x, times = problem.inputs.to_x(u[is_lost]), walk.broken[is_lost]
    for log in (run.failures, run.all_failures):
        log.add(problem, u[is_lost], x, [_BLEW_UP] * len(x))
    run.failed_calls += len(x)
    if problem.on_error == "raise":
        raise ModelError(
            f"At t = {times[0]:.4g} {_BLEW_UP}: a state became infinite or undefined. If the equation lets that "
            'happen, set on_error to "failure" or "safe". If it does not, give a max_step under '
            f"{course.h:.2g}, and keep a root or a logarithm defined where the noise may take the state.",
            problem.inputs.point(x[0]),
            problem.parameters,
        )
    return floats(np.where(is_lost, np.inf if problem.on_error == "safe" else -np.inf, np.minimum(walk.margins, HUGE)))


class Passages:
    """When the failing paths first passed the level, and a few of them drawn by their weights."""

    def __init__(self, course: PathSimulator) -> None:
        self._course, self._parts = course, list[tuple[Array, Array]]()
        self._shown: FinishedPaths | None = None
        self.families = np.inf  # where the paths are dependent, how many independent ones they descend from

    def add(self, paths: FinishedPaths, g: Array) -> None:
        if not (fails := g <= 0).any():
            return
        self._parts.append((np.minimum(paths.passed, paths.broken)[fails], paths.log_weights[fails]))
        if self._shown is None or len(self._shown.shown) < min(fails.sum(), _SHOWN_PATHS):
            weights = normalised(paths.log_weights[fails])
            rows = draw_indices(np.random.default_rng(0), weights, min(len(weights), _SHOWN_PATHS))
            self._shown = paths._replace(shown=paths.shown[fails][rows])

    def fields(self, probability: float, cv: float) -> dict[str, Array]:
        """The curve is the probability times the share of failures by each time, and has the error of both."""
        times, empty = np.linspace(0, self._course.problem.horizon, _CURVE_TIMES + 1), np.zeros(0)
        if self._shown is None:
            curve = dict.fromkeys(("times", "probabilities", "std_errors", "path_times"), empty)
            return curve | {"paths": np.zeros((0, 0))}
        shares, errors = _shares(self._parts, times, self._course.h, self.families)
        return {
            "times": times,
            "probabilities": probability * shares,
            "std_errors": probability * np.hypot(cv * shares, errors),
            "path_times": self._shown.times,
            "paths": self._shown.shown,
        }


def _shares(parts: Sequence[tuple[Array, Array]], times: Array, step: float, families: float) -> tuple[Array, Array]:
    """A passage is spread evenly over the step in which it was seen."""
    passed, log_weights = map(np.concatenate, zip(*parts))
    (seen, owners), weights = np.unique(passed, return_inverse=True), normalised(log_weights)
    step = np.diff(seen).min(initial=step)
    is_by = np.where(seen > 0, np.clip((times[:, None] - seen) / step + 1, 0, 1), 1)
    shares, squares = is_by @ np.bincount(owners, weights), np.bincount(owners, weights**2)
    variances = np.square(is_by - shares[:, None]) @ squares + shares * (1 - shares) / families
    # Before the first passage that was seen, one more could have been.
    return floats(shares), np.sqrt(np.maximum(variances, 0) + (squares.sum() * (1 - shares)) ** 2)
