"""First passage by plain Monte Carlo or by subset simulation, with every step's noise as further random inputs.

The stiffness of a time grid is its step times the fastest rate at which a state changes.

A path fails if its observed value passes the level. u is a point in standard normal space. A run holds the budget of
calls, the random generator and the warnings. A `simulator` solves paths on an even time grid and charges them to its
run, the outer one. `substeps` cuts each of its steps into so many parts. The cv is a relative standard error.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Mask, draw_indices, floats, normalised
from tailprob.methods.base import Method
from tailprob.methods.steering.paths import FinishedPaths, Passages, PathRecorder, limit_state_of
from tailprob.methods.steering.sampling import mean_with_its_error
from tailprob.methods.steering.simulator import PathSimulator
from tailprob.methods.steering.stiffness import CALLS_PER_ROUTE, stiffness_on_routes
from tailprob.problems.counting.counted import Assessment
from tailprob.result import Result
from tailprob.sampling.run import Run

# At most this many failing paths are solved again, for their times of passage and for the error of the step.
_SOLVED_AGAIN = 256
# Paths are advanced by this many steps at a time. More save calls, and need more memory for their states.
_STEPS_AT_ONCE = 32
# The stiffness is measured along this many of the paths that are solved again.
_ROUTES = 3
# The error of the step is this many times what one halving changes, as it is for an error of the first order.
_ERROR_FACTOR = 2.0


class UnsteeredEstimate(NamedTuple):
    """An estimate on one time grid, with the checks of that grid.

    Attributes
    ----------
    result : Result
        The estimate, whose cv does not yet hold the error of the step.
    passages : Passages
        The times of first passage of some failing paths.
    step_error : float
        The error of the time step, relative to the probability. It is infinite if no calls were left to measure it.
    stiffness : float
        The highest stiffness along a few failing paths.
    """

    result: Result
    passages: Passages
    step_error: float
    stiffness: float


class _RunWithNoiseInputs(Run):
    """A run whose inputs include the noise, so that a general method can estimate it. The outer run is charged.

    Its u holds the problem's inputs, and then for each step the increments of the noise. If the noise drives the
    observed value itself, each step has one more entry, which draws the peak of a Brownian bridge.

    The base class gives `problem`, `dim`, which is the length of u, and `require`, which raises if too few calls are
    left.
    """

    def __init__(self, simulator: PathSimulator, substeps: int) -> None:
        outer = simulator.run
        super().__init__(
            simulator.problem,
            method=outer.method,
            target_cv=outer.target_cv,
            max_calls=outer.max_calls,
            seed=outer.seed,
            evaluator=outer.evaluator,
        )
        self.rng = outer.rng
        self.warnings = outer.warnings
        self.unreliable_reasons = outer.unreliable_reasons
        self.search = outer.search
        self.failures = outer.failures
        self._simulator = simulator
        self._substeps = substeps
        self._step_count = simulator.steps * substeps
        self._inputs_per_step = simulator.equation.noise.count + int(simulator.has_bridges)
        self.dim += self._step_count * self._inputs_per_step
        self._copy_counts()

    def announce(self, stage: str, probability: float | None = None, cv: float | None = None) -> None:
        """Report the `stage`, and any `probability` so far with its `cv`, through the outer run."""
        self._simulator.run.announce(stage, probability, cv)

    def assess(self, u: Array, weightless: Mask | None = None) -> Assessment:
        """Return the limit state of the path that each row of u makes: its nearest approach to the level.

        `weightless` is taken only to match `Run.assess`, and is not used.
        """
        self.require(len(u))
        problem_u = u[:, : self.problem.dim]
        batch = self._simulator.start_paths(problem_u, self._substeps)
        for first_step in range(0, self._step_count, _STEPS_AT_ONCE):
            batch.advance(*self._noise(u, slice(first_step, first_step + _STEPS_AT_ONCE)))
        g = limit_state_of(self._simulator, problem_u, batch)
        self._copy_counts()
        return Assessment(g=g, modes=u[:, :0])

    def solve_again(self, u: Array) -> tuple[FinishedPaths, Array, float]:
        """Solve the paths of these rows of u again, beside copies with every step halved and its noise split at random.

        Returns
        -------
        paths : FinishedPaths
            The paths on the unhalved grid, with equal weights.
        excesses : Array
            For each path that passes the level, how much further out its copy's observed value is at that time.
        stiffness : float
            The highest stiffness along those of the first `_ROUTES` paths that pass, or 0 if none does.
        """
        problem_u = u[:, : self.problem.dim]
        batch = self._simulator.start_paths(problem_u, self._substeps)
        halved = self._simulator.start_paths(problem_u, 2 * self._substeps)
        recorder = PathRecorder(batch, self._step_count)
        start_values = batch.value
        routes = [batch.state[:, :_ROUTES]]
        excesses = np.full(len(u), np.nan)
        for normals, exponentials in zip(*self._noise(u, slice(None))):
            batch.step(normals, exponentials)
            recorder.record_step()
            routes.append(batch.state[:, :_ROUTES])
            split = self.rng.standard_normal(normals.shape)
            halved.step((normals + split) / 2**0.5)
            halved.step((normals - split) / 2**0.5)
            outward_differences = (halved.value - batch.value) * np.sign(batch.value - start_values)
            excesses = np.where(batch.passed == batch.time, outward_differences, excesses)

        stiffness = 0.0
        passage_times = batch.passed[:_ROUTES]
        has_passed = np.isfinite(passage_times)
        if has_passed.any():
            ends = np.round(passage_times[has_passed] / batch.h).astype(np.intp)
            stiffness = stiffness_on_routes(self._simulator, floats(routes)[..., has_passed], ends, self._substeps)
        return recorder.finished(problem_u, np.zeros(len(u))), excesses[np.isfinite(excesses)], stiffness

    def _noise(self, u: Array, steps: slice) -> tuple[Array, Array]:
        """Return the noise increments and the bridges' exponentials, with a row for each of these `steps`.

        Their last axis is for the rows of u.
        """
        count = self._simulator.equation.noise.count
        by_path = u[:, self.problem.dim :].reshape(len(u), self._step_count, self._inputs_per_step)
        entries = np.ascontiguousarray(by_path[:, steps].transpose(1, 2, 0))
        has_bridges = self._inputs_per_step > count
        exponentials = -special.log_ndtr(entries[:, count]) if has_bridges else np.zeros((len(entries), 1))
        return entries[:, :count], exponentials

    def _copy_counts(self) -> None:
        """Take over the outer run's counts of calls, since the simulator charges that one."""
        outer = self._simulator.run
        self.calls = outer.calls
        self.gradient_calls = outer.gradient_calls
        self.failed_calls = outer.failed_calls


def estimate_unsteered(simulator: PathSimulator, method: Method, substeps: int) -> UnsteeredEstimate:
    """Run Monte Carlo or subset simulation on the simulator's time grid with each step cut into `substeps`.

    `method` is one of those two. Up to a fifth of the calls that are left is kept back to solve some failing paths
    again, which gives their times of passage, the error of the step and the stiffness.
    """
    run = simulator.run
    passages = Passages(simulator)
    inner = _RunWithNoiseInputs(simulator, substeps)
    route_calls = CALLS_PER_ROUTE * _ROUTES
    reserved_calls = min(2 * _SOLVED_AGAIN + route_calls, run.remaining // 5)
    inner.reserved = reserved_calls
    result = replace(method._run(inner), proposal=None)
    samples = result.samples
    if samples is None or not (samples.g <= 0).any():
        return UnsteeredEstimate(
            result=replace(result, _samples=None), passages=passages, step_error=0.0, stiffness=0.0
        )

    failing = np.flatnonzero(samples.g <= 0)
    count = min((reserved_calls - route_calls) // 2, len(failing))
    step_error = math.inf
    stiffness = 0.0
    if count > 0:
        rows = failing[draw_indices(run.rng, normalised(samples.log_weights[failing]), count)]
        paths, excesses, stiffness = inner.solve_again(samples.u[rows])
        passages.add(paths, samples.g[rows])
        passages.families = len(np.unique(samples.families[rows]))
        # The log probability is taken to fall with the level as that of a normal tail does.
        # The headroom is the distance from the starting value to the level.
        log_slope = max(2 * abs(result.log_probability), 1) / simulator.problem.headroom
        effects = np.expm1(np.clip(log_slope * excesses, -1, 1))
        step_error = _ERROR_FACTOR * mean_with_its_error(effects) if len(effects) else 0.0
    without_noise = replace(samples, coordinates=samples.u[:, : simulator.problem.dim].copy())
    return UnsteeredEstimate(
        result=replace(result, calls=run.calls, _samples=without_noise),
        passages=passages,
        step_error=step_error,
        stiffness=stiffness,
    )
