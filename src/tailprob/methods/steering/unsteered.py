"""Plain paths, and splitting: every step's noise is one more input of Monte Carlo or of subset simulation."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, draw_indices, floats, normalised
from tailprob.methods.base import Method
from tailprob.methods.steering.course import PathSimulator
from tailprob.methods.steering.paths import FinishedPaths, Passages, Recorder, margins_of
from tailprob.methods.steering.stiffness import fastest_on_routes
from tailprob.problems.counting.counted import Assessment
from tailprob.result import Result
from tailprob.sampling.run import Run

_SOLVED_AGAIN = 256  # failing paths, for their times and for the error of the step
_ROUTES = 3  # of those, for the fastest rate on their way
_ALL_OF_IT = 2.0  # times what a halving changes, if the error is of the first order


class _WithNoise(Run):
    """Its u are the problem's own, then each step's normals, and then one for each step's bridge if it has any."""

    def __init__(self, course: PathSimulator, substeps: int) -> None:
        run = course.run
        super().__init__(
            course.problem,
            method=run.method,
            target_cv=run.target_cv,
            max_calls=run.max_calls,
            seed=run.seed,
            evaluator=run.evaluator,
        )
        self.rng, self.warnings, self.unreliable_reasons = run.rng, run.warnings, run.unreliable_reasons
        self.search = run.search
        self.failures, self._course, self._substeps = run.failures, course, substeps
        self._shape = (course.steps * substeps, course.equation.noise.count + course.has_bridges)
        self.dim += math.prod(self._shape)
        self._catch_up()

    def announce(self, stage: str, probability: float | None = None, cv: float | None = None) -> None:
        self._course.run.announce(stage, probability, cv)

    def assess(self, u: Array, weightless: Mask | None = None) -> Assessment:
        self.require(len(u))
        walk = self._course.walk(own := u[:, : self.problem.dim], self._substeps)
        for normals, exponentials in self._steps(u):
            walk.step(normals, exponentials)
        g = margins_of(self._course, own, walk)
        self._catch_up()
        return Assessment(g, u[:, :0])

    def solved_again(self, u: Array) -> tuple[FinishedPaths, Array, float]:
        """With how much further each is at its first passage if every step is halved, and its noise split at random.

        The last value is a step times the fastest rate along the first few of them.
        """
        own, changes = u[:, : self.problem.dim], np.full(len(u), np.nan)
        walk, finer = (self._course.walk(own, parts * self._substeps) for parts in (1, 2))
        recorder, start = Recorder(walk, self._shape[0]), walk.value
        routes = [walk.state[:, :_ROUTES]]
        for normals, exponentials in self._steps(u):
            walk.step(normals, exponentials)
            recorder.note()
            routes.append(walk.state[:, :_ROUTES])
            split = self.rng.standard_normal(normals.shape)
            for half in (normals + split, normals - split):
                finer.step(half / 2**0.5)
            changes = np.where(
                walk.passed == walk.time, (finer.value - walk.value) * np.sign(walk.value - start), changes
            )
        passed, fastest = walk.passed[:_ROUTES], 0.0
        if (has_passed := np.isfinite(passed)).any():
            ends = np.round(passed[has_passed] / walk.h).astype(np.intp)
            fastest = fastest_on_routes(self._course, floats(routes)[..., has_passed], ends, self._substeps)
        return recorder.paths(own, np.zeros(len(u))), changes[np.isfinite(changes)], fastest

    def _steps(self, u: Array) -> Iterator[tuple[Array, Array | float]]:
        count = self._course.equation.noise.count
        for step in np.ascontiguousarray(u[:, self.problem.dim :].T).reshape(*self._shape, -1):
            yield step[:count], -special.log_ndtr(step[count]) if len(step) > count else 0.0

    def _catch_up(self) -> None:
        run = self._course.run
        self.calls, self.gradient_calls, self.failed_calls = run.calls, run.gradient_calls, run.failed_calls


def unsteered(course: PathSimulator, method: Method, substeps: int) -> tuple[Result, Passages, float, float]:
    """With the relative error of the step, which is not yet in the result's, and the step times the fastest rate."""
    run, passages, inner = course.run, Passages(course), _WithNoise(course, substeps)
    inner.reserved = held = min(2 * _SOLVED_AGAIN + 5 * _ROUTES, run.remaining // 5)
    result = replace(method._run(inner), proposal=None)
    if (samples := result.samples) is None or not len(fails := np.flatnonzero(samples.g <= 0)):
        return replace(result, _samples=None), passages, 0.0, 0.0
    error, fastest = math.inf, 0.0
    if (count := min((held - 5 * _ROUTES) // 2, len(fails))) > 0:
        weights = normalised(samples.log_weights[fails])
        rows = fails[draw_indices(run.rng, weights, count)]
        paths, changes, fastest = inner.solved_again(samples.u[rows])
        passages.add(paths, samples.g[rows])
        passages.families = len(np.unique(samples.families[rows]))
        # The log probability is taken to fall with the level as that of a normal tail does.
        slope = max(2 * abs(result.log_probability), 1) / course.problem.headroom
        effects = np.expm1(np.clip(slope * changes, -1, 1))
        error = _ALL_OF_IT * math.hypot(effects.mean(), effects.std() / len(effects) ** 0.5) if len(effects) else 0.0
    own = replace(samples, coordinates=samples.u[:, : course.problem.dim].copy())
    return replace(result, calls=run.calls, _samples=own), passages, error, fastest
