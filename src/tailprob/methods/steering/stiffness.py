"""The stiffness of the equation along the routes, or paths, that really lead to the level.

Stiffness is the time step times the fastest rate at which a state changes. A stop or a wall may be stiff where ordinary
paths never go. A step that is too long for it can hide its own error, since two half steps that both jump over it
agree. So the rate is measured directly, by the power method on the drift's response to small offsets of the state.

The level is the value that the observed quantity must pass for a failure. A `simulator` holds the equation, the length
h of a time step, and how far each state typically moves in one. Its run is charged for the measurements.
"""

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, squared_norms
from tailprob.methods.steering.simulator import PathSimulator

# The drift is read from a step that is this many times shorter, which is stable wherever a time grid could be.
_SHORTER = 256
# The rate is measured at no more than this many even times, and at each route's end.
_MOST_TIMES = 256
# Measuring one route is charged as this many calls.
CALLS_PER_ROUTE = 5


def stiffness_on_routes(simulator: PathSimulator, states: Array, ends: Indices, substeps: int = 1) -> float:
    """Return the highest stiffness within one step's typical move of these routes, up to the level.

    Parameters
    ----------
    simulator : PathSimulator
        The simulator, whose `typical_moves` have been measured.
    states : Array
        The states followed by the random parameters, with the shape (steps + 1, components, routes).
    ends : Indices
        The step at which each route reaches the level.
    substeps : int
        The number of the routes' steps in each of the simulator's.
    """
    size = simulator.equation.system.size
    count = states.shape[2]
    simulator.run.charge(CALLS_PER_ROUTE * count)
    routes = np.arange(count)
    states = states.copy()
    states[ends, :size, routes] = _moved_onto_the_level(simulator, states[ends, :, routes].T).T
    stiffness = 0.0
    for step in np.union1d(np.linspace(0, ends.max(), _MOST_TIMES).astype(np.intp), ends).tolist():
        squares = _squared_stiffnesses(simulator, states[step], step, substeps)
        is_before_level = np.tile(step <= ends, 2)
        largest_square = float(np.nan_to_num(squares[is_before_level], posinf=0).max(initial=0))
        stiffness = max(stiffness, largest_square**0.5)
    return stiffness


def _squared_stiffnesses(simulator: PathSimulator, states: Array, step: int, substeps: int) -> Array:
    """Return the squared stiffness beside each column of `states`: for a random offset, and then for its opposite.

    Parameters
    ----------
    simulator : PathSimulator
        The simulator, whose `typical_moves` set the size of the offsets.
    states : Array
        The states followed by the random parameters, with the shape (components, routes).
    step : int
        The time of those states, in the routes' steps.
    substeps : int
        The number of the routes' steps in each of the simulator's.

    Returns
    -------
    Array
        An entry for each route with the random offset, and then one for each with the opposite offset.
    """
    equation = simulator.equation
    size = equation.system.size
    count = states.shape[1]
    h = simulator.h / substeps
    scales = np.maximum(simulator.typical_moves[:, None] / substeps**0.5, 1e-300)
    is_moving = simulator.typical_moves[:, None] > 0
    no_noise = np.zeros((equation.noise.count, 3 * count))
    inputs = np.tile(states, 3)
    x = states[:size]

    signs = simulator.run.rng.choice([-1.0, 1.0], (size, count)) * is_moving
    offsets = np.hstack([signs, -signs])
    growth = np.ones(2 * count)
    # Two rounds of the power method give the square of an oscillator's frequency, whichever way the offset points.
    for _ in range(2):
        points = np.hstack([x, np.tile(x, 2) + scales * offsets])
        drifts = (equation.step(step * h, h / _SHORTER, points, no_noise, inputs)[0] - points) * _SHORTER
        responses = (drifts[:, count:] - np.tile(drifts[:, :count], 2)) / scales * is_moving
        ratios = np.sqrt(squared_norms(responses.T) / np.maximum(squared_norms(offsets.T), 1e-300))
        growth *= ratios
        # The next offset keeps the side of the last, as a stop is stiff on one side only.
        sides = np.where((responses * offsets).sum(axis=0) < 0, -1, 1)
        offsets = np.nan_to_num(responses * sides / np.maximum(ratios, 1e-300))
    return growth


def _moved_onto_the_level(simulator: PathSimulator, states: Array) -> Array:
    """Return each column of states, less its parameters, moved along the observed value's gradient to a level.

    The move is one Newton step towards the nearest of the levels, so it ends on that level if the value is linear.
    """
    equation = simulator.equation
    x = states[: equation.system.size]
    values = equation.seen(0.0, x, states)[0]
    gradients = equation.gradient(x)
    levels = floats([sign * height for sign, height in simulator.problem.barriers])
    gaps = levels[np.abs(levels[:, None] - values).argmin(axis=0)] - values
    return floats(x + np.nan_to_num(gradients * gaps / squared_norms(gradients.T), posinf=0, neginf=0))
