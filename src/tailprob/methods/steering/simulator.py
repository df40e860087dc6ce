"""Simulating paths of a stochastic differential equation on an even time grid, with each path charged to the run.

A path is made by u, its random start and parameters in standard normal space, and by the standard normal increments
of the noise at each step, called its normals. The stiffness of a time grid is its step times the fastest rate at which
a state changes.

The `run` holds the budget of calls and the random generator. The `problem` holds the equation, its horizon, and the
level that the observed value must pass for a failure. A path's margin is its nearest approach to that level. An adjoint
is one sweep back in time that gives all slopes of a path. A Brownian bridge gives the peak between two steps.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.methods.steering.rare_state import RareState
from tailprob.models.sde.on_numpy import Equation
from tailprob.models.sde.walk import PathBatch
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.sampling.run import Run

# A time grid has at least this many steps, unless max_steps forbids it.
LEAST_STEPS = 128
# A time grid is refined to this stiffness. A lower one would be more exact, and make every path slower.
RESOLVED_STIFFNESS = 0.25
# Explicit steps are unstable above this stiffness.
UNSTABLE_STIFFNESS = 2.0
# One refinement multiplies the steps by at most this, since a coarse grid's own diagnosis is rough.
MOST_REFINEMENT = 8
# Inputs stay within this many standard deviations, where their distributions can still be evaluated.
FARTHEST_INPUT = 30
# This many trial paths measure the stiffness.
_TRIAL_PATHS = 8
# Their noise is this many times as strong as usual, so that they visit more of the states.
_TRIAL_NOISE_FACTOR = 2.0


class Trace(NamedTuple):
    """A batch of paths with their whole history.

    Attributes
    ----------
    u : Array
        The inputs in standard normal space, with the shape (paths, dim).
    normals : Array
        The increments of the noise, with the shape (steps, Wiener processes, paths).
    states : Array
        The states followed by the random parameters, with the shape (steps + 1, components, paths).
    values : Array
        The observed value, with the shape (steps + 1, paths).
    batch : PathBatch
        The paths after their last step, with their margins and their times of first passage.
    """

    u: Array
    normals: Array
    states: Array
    values: Array
    batch: PathBatch


class PathSimulator:
    """Simulates the paths of one run on a time grid of `steps` steps. Each path counts as one call.

    Attributes
    ----------
    h : float
        The length of a step, in the problem's unit of time.
    most_substeps : int
        Into how many parts each step may be cut before `max_steps` is passed.
    has_bridges : bool
        Whether the noise has been seen to drive the observed value itself, so that Brownian bridges are needed.
    rare_state : RareState
        The part of the inputs' space that the search keeps to. At first it is the whole space.
    typical_moves : Array
        How far each state typically moves in one step. `measure_stiffness` sets it.
    """

    def __init__(self, run: Run, problem: Excursion, steps: int) -> None:
        assert problem.equation is not None
        self.run = run
        self.problem = problem
        self.steps = steps
        self.equation: Equation = problem.equation
        self.h = problem.horizon / steps
        self.most_substeps = max(self.equation.system.max_steps // steps, 1)
        self.has_bridges = False
        self.rare_state = RareState.whole_space(problem.dim)
        self.typical_moves = np.zeros(self.equation.system.size)

    def within(self, rare_state: RareState) -> "PathSimulator":
        """Return a copy whose search keeps to this rare state of the inputs."""
        simulator = copy.copy(self)
        simulator.rare_state = rare_state
        return simulator

    def start_paths(self, u: Array, substeps: int = 1) -> PathBatch:
        """Charge for a path from each row of u, and return them at time 0, with each step cut into `substeps`."""
        self.run.charge(len(u))
        return PathBatch(self.equation, self.problem.barriers, self.steps * substeps, self.problem.inputs.to_x(u))

    def charge_adjoints(self, count: int) -> None:
        """Charge for the adjoints of `count` paths: a gradient call each, or the calls that differences take.

        Only an equation that runs on Diffrax has exact adjoints. Any other takes a path for each input, and one more.
        """
        if self.equation.name == "diffrax":
            self.run.charge(count, "gradient_calls")
        else:
            self.run.charge(count * (self.problem.inputs.size + 1))

    def trace(self, u: Array, normals: Array) -> Trace:
        """Return the paths from these inputs under these normals, which have the shapes that `Trace` gives.

        This sets `has_bridges` once the noise is seen to drive the observed value itself.
        """
        batch = self.start_paths(u)
        stretch = batch.advance(normals)
        self.has_bridges = self.has_bridges or bool(stretch.variances.any())
        return Trace(u, normals, *batch.history(stretch, len(normals)), batch)

    def random_trace(self, count: int, noise_factor: float) -> Trace:
        """Return `count` random paths whose noise and inputs are `noise_factor` times as wide as usual."""
        rng = self.run.rng
        u = np.clip(noise_factor * rng.standard_normal((count, self.problem.dim)), -FARTHEST_INPUT, FARTHEST_INPUT)
        normals = noise_factor * rng.standard_normal((self.steps, self.equation.noise.count, count))
        return self.trace(self.rare_state.moved_inside(u), normals)

    def noise_strengths(self) -> Array:
        """Return the size of the noise at each step if it depends on the time alone, and otherwise ones."""
        noise = self.equation.noise
        median_inputs = self.problem.inputs.to_x(np.zeros((1, self.problem.dim)))[0]
        # Noise without a function has a constant size.
        if noise.function is None or noise.depends_on_state:
            return np.ones(self.steps)
        midpoints = (np.arange(self.steps) + 0.5) * self.h
        values = (noise.value(self.equation.system, t, None, median_inputs) for t in midpoints)
        return floats([np.linalg.norm(floats(value)) for value in values])

    def measure_stiffness(self) -> float:
        """Return the grid's stiffness along a few trial paths, and set `typical_moves` from them.

        Two steps without noise are taken from each point of the paths. A state's stiffness is how much the two differ,
        over how far the first one goes.
        """
        trace = self.random_trace(_TRIAL_PATHS, _TRIAL_NOISE_FACTOR)
        batch = trace.batch
        self.run.charge(2 * _TRIAL_PATHS)
        states = trace.states[:-2, : len(batch.x)]
        no_noise = 0 * trace.normals[0]
        differences = []
        for k, x in enumerate(states):
            first = self.equation.step(k * self.h, self.h, x, no_noise, batch.rows)[0]
            second = self.equation.step((k + 1) * self.h, self.h, first, no_noise, batch.rows)[0]
            differences.append((first - x, second - 2 * first + x))

        # A path counts until it passes the level or blows up, and always for its first steps.
        last_steps = np.maximum(np.minimum(batch.passed, batch.broken) / self.h, 3)
        is_counted = np.arange(1, self.steps)[:, None] < last_steps
        noisy_moves = np.abs(np.diff(states, axis=0)).transpose(1, 0, 2)[:, is_counted[:-1]]
        # The 68% quantile of a normal's absolute value is its sd.
        self.typical_moves = floats(np.quantile(np.nan_to_num(noisy_moves), 0.68, axis=1) / _TRIAL_NOISE_FACTOR)

        sizes = np.nan_to_num(np.abs(differences), nan=1e300).transpose(1, 2, 0, 3)[:, :, is_counted]
        first_differences, second_differences = np.quantile(sizes, 0.9, axis=2, method="higher")
        rounding = 1e-12 * np.abs(states[0]).max(axis=1) + 1e-300
        return float(min((second_differences / np.maximum(first_differences, rounding)).max(), 1e6))


def resolved_simulator(run: Run, problem: Excursion, least_steps: int = LEAST_STEPS) -> PathSimulator:
    """Return a simulator whose time grid follows the fastest state of ordinary paths, and every pulse in time.

    It has at least `least_steps` steps, if `max_steps` allows. Its trial paths are charged to the run. An InputError is
    raised if even the finest grid is unstable.
    """
    assert problem.equation is not None
    system = problem.equation.system
    # These times and the longest step are shares of the horizon.
    # The events are the times at which the equation changes abruptly.
    event_times = np.unique(np.round(np.concatenate([system.found_stops, system.jump_times]) / system.horizon, 7))
    longest_step = min(system.largest_step() / system.horizon, np.diff(event_times).min(initial=1) / 2)
    steps = min(max(least_steps, math.ceil(1 / longest_step)), system.max_steps)
    while True:
        simulator = PathSimulator(run, problem, steps)
        stiffness = simulator.measure_stiffness()
        can_improve = stiffness > RESOLVED_STIFFNESS and steps < system.max_steps
        if not can_improve:
            break
        # The new grid is a little finer than the measure asks for, so that the next one seldom asks for more.
        refinement = min(1.15 * stiffness / RESOLVED_STIFFNESS, MOST_REFINEMENT)
        steps = min(math.ceil(steps * refinement), system.max_steps)
    if stiffness > UNSTABLE_STIFFNESS:
        raise too_stiff_error(simulator)
    return simulator


def too_stiff_error(simulator: PathSimulator) -> InputError:
    """Return the error for an equation that is unstable even on the finest time grid that is allowed."""
    return InputError(
        f"The equation is too stiff for max_steps = {simulator.equation.system.max_steps:,}: a state changes many "
        f"times faster than a step of {simulator.h:.3g}. With noise the steps are even and explicit. Raise max_steps, "
        "shorten the horizon, or replace the fastest states by their equilibrium."
    )
