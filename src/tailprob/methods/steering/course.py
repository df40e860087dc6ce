"""The counted paths of one run, on one grid of steps."""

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

LEAST_STEPS = 128
RESOLVED, UNSTABLE = 0.25, 2.0  # a step times the fastest rate: what is aimed for, and what cannot be solved
_TRIALS, _WARM = 8, 2.0  # paths that choose the grid, and how much stronger their noise is


class Trace(NamedTuple):
    """Paths with all that made them. Their `normals` and `states` have the shape (step, part, path)."""

    u: Array
    normals: Array
    states: Array
    values: Array
    walk: PathBatch


class PathSimulator:
    """A path is one call. Its adjoint is one gradient call, or by differences a call for each state and parameter.

    The search keeps its inputs within the `rare_state`. `moves` are how far each state typically goes in one step.
    """

    def __init__(self, run: Run, problem: Excursion, steps: int) -> None:
        assert problem.equation is not None
        self.run, self.problem, self.steps = run, problem, steps
        self.equation: Equation = problem.equation
        self.h = problem.horizon / steps
        self.most_substeps = max(self.equation.system.max_steps // steps, 1)
        self.has_bridges = False  # whether the noise has been seen to drive the observed value itself
        self.rare_state, self.moves = RareState.usual(problem.dim), np.zeros(self.equation.system.size)

    def within(self, rare_state: RareState) -> "PathSimulator":
        course = copy.copy(self)
        course.rare_state = rare_state
        return course

    def walk(self, u: Array, substeps: int = 1) -> PathBatch:
        self.run.charge(len(u))
        return PathBatch(self.equation, self.problem.barriers, self.steps * substeps, self.problem.inputs.to_x(u))

    def charge_adjoints(self, count: int) -> None:
        if self.equation.name == "diffrax":
            self.run.charge(count, "gradient_calls")
        else:
            self.run.charge(count * (self.problem.inputs.size + 1))

    def traced(self, u: Array, normals: Array) -> Trace:
        walk = self.walk(u)
        states, values = [walk.state], [walk.value]
        for own in normals:
            walk.step(own)
            states.append(walk.state)
            values.append(walk.value)
            self.has_bridges = self.has_bridges or bool(walk.variance.any())
        return Trace(u, normals, floats(states), floats(values), walk)

    def heated(self, count: int, heat: float) -> Trace:
        """With the noise and the inputs so many times as wide."""
        rng = self.run.rng
        u = self.rare_state.within(np.clip(heat * rng.standard_normal((count, self.problem.dim)), -30, 30))
        return self.traced(u, heat * rng.standard_normal((self.steps, self.equation.noise.count, count)))

    def strengths(self) -> Array:
        """The size of the noise at each step, or ones unless it depends on the time alone."""
        noise, row = self.equation.noise, self.problem.inputs.to_x(np.zeros((1, self.problem.dim)))[0]
        if noise.function is None or noise.depends_on_state:
            return np.ones(self.steps)
        times = (np.arange(self.steps) + 0.5) * self.h
        return floats([np.linalg.norm(floats(noise.value(self.equation.system, t, None, row))) for t in times])

    def fastest(self) -> float:
        """The step times the fastest rate: how much two quiet steps in a row differ, over how far the first goes."""
        _, normals, states, _, walk = self.heated(_TRIALS, _WARM)
        self.run.charge(2 * _TRIALS)
        states, quiet, pairs = states[:-2, : len(walk.x)], 0 * normals[0], []
        for k, x in enumerate(states):
            first = self.equation.step(k * self.h, self.h, x, quiet, walk.rows)[0]
            second = self.equation.step((k + 1) * self.h, self.h, first, quiet, walk.rows)[0]
            pairs.append((first - x, second - 2 * first + x))
        is_before = np.arange(1, self.steps)[:, None] < np.maximum(np.minimum(walk.passed, walk.broken) / self.h, 3)
        steps = np.abs(np.diff(states, axis=0)).transpose(1, 0, 2)[:, is_before[:-1]]
        self.moves = floats(np.quantile(np.nan_to_num(steps), 0.68, axis=1) / _WARM)
        sizes = np.nan_to_num(np.abs(pairs), nan=1e300).transpose(1, 2, 0, 3)[:, :, is_before]
        moves, changes = np.quantile(sizes, 0.9, axis=2, method="higher")
        rounding = 1e-12 * np.abs(states[0]).max(axis=1) + 1e-300
        return float(min((changes / np.maximum(moves, rounding)).max(), 1e6))


def resolved(run: Run, problem: Excursion, least_steps: int = LEAST_STEPS) -> PathSimulator:
    """On a grid that follows the fastest state of ordinary paths, and every pulse."""
    assert problem.equation is not None
    system = problem.equation.system
    marks = np.unique(np.round(np.concatenate([system.found_stops, system.jump_times]) / system.horizon, 7))
    widest = min(system.largest_step() / system.horizon, np.diff(marks).min(initial=1) / 2)
    steps = min(max(least_steps, math.ceil(1 / widest)), system.max_steps)
    while (fastest := (course := PathSimulator(run, problem, steps)).fastest()) > RESOLVED and steps < system.max_steps:
        steps = min(math.ceil(steps * min(1.15 * fastest / RESOLVED, 8)), system.max_steps)
    if fastest > UNSTABLE:
        raise too_stiff(course)
    return course


def too_stiff(course: PathSimulator) -> InputError:
    return InputError(
        f"The equation is too stiff for max_steps = {course.equation.system.max_steps:,}: a state changes many times "
        f"faster than a step of {course.h:.3g}. With noise the steps are even and explicit. Raise max_steps, shorten "
        "the horizon, or replace the fastest states by their equilibrium."
    )
