"""How fast the equation is along the routes that really lead to the level.

A stop or a wall may be stiff where ordinary paths never go. A step that is too long for it can hide its own error,
since two half steps that both jump over it agree.
"""

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.methods.steering.course import PathSimulator

# The rates are read from a step this much shorter, which is stable wherever a grid could be.
_SHORTER = 256
_MOST_TIMES = 256


def fastest_on_routes(course: PathSimulator, states: Array, ends: Indices, substeps: int = 1) -> float:
    """A step times the fastest rate within one step's move of these routes, up to the level at their `ends`.

    `states` have the shape (step, part, route), with the random parameters, on the course's grid cut into `substeps`.
    """
    size, count, h = course.equation.system.size, states.shape[2], course.h / substeps
    course.run.charge(5 * count)
    states, every = states.copy(), np.arange(count)
    states[ends, :size, every] = _at_the_level(course, states[ends, :, every].T).T
    scales = np.maximum(course.moves[:, None] / substeps**0.5, 1e-300)
    fastest, quiet = 0.0, np.zeros((course.equation.noise.count, 3 * count))
    for step in np.union1d(np.linspace(0, ends.max(), _MOST_TIMES).astype(np.intp), ends).tolist():
        rows, x = np.tile(states[step], 3), states[step, :size]
        signs = course.run.rng.choice([-1.0, 1.0], (size, count)) * (course.moves[:, None] > 0)
        offsets, growth = np.hstack([signs, -signs]), np.ones(2 * count)
        # Two rounds of the power method give an oscillator's frequency, where one would give its square.
        for _ in range(2):
            moved = np.hstack([x, np.tile(x, 2) + scales * offsets])
            drifts = (course.equation.step(step * h, h / _SHORTER, moved, quiet, rows)[0] - moved) * _SHORTER
            changes = (drifts[:, count:] - np.tile(drifts[:, :count], 2)) / scales * (course.moves[:, None] > 0)
            ratios = np.sqrt(squared_norms(changes.T) / np.maximum(squared_norms(offsets.T), 1e-300))
            growth *= ratios
            # The next offset keeps the side of the last, as a stop is stiff on one side only.
            sides = np.where((changes * offsets).sum(axis=0) < 0, -1, 1)
            offsets = np.nan_to_num(changes * sides / np.maximum(ratios, 1e-300))
        fastest = max(fastest, float(np.nan_to_num(growth[np.tile(step <= ends, 2)], posinf=0).max(initial=0)) ** 0.5)
    return fastest


def _at_the_level(course: PathSimulator, rows: Array) -> Array:
    """These states, moved along the observed value's gradient onto the nearest level."""
    x = rows[: course.equation.system.size]
    values, gradients = course.equation.seen(0.0, x, rows)[0], course.equation.gradient(x)
    levels = floats([sign * height for sign, height in course.problem.barriers])
    gaps = levels[np.abs(levels[:, None] - values).argmin(axis=0)] - values
    return floats(x + np.nan_to_num(gradients * gaps / squared_norms(gradients.T), posinf=0, neginf=0))
