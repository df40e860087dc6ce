"""The starts that lead to given crossings, from a neural network (Rao, Maulik, Constantinescu and Anitescu 2020).

The network maps a time, with the observed value and its slope then, to the trajectory's start u in standard normal
space. No trajectory from the prior reaches the level, so the first round of training can only extrapolate. Later rounds
add trajectories from around the network's predictions.

A crossing is a time and a slope with which the observed value passes the level. `paths` solves the trajectories of the
differential equation, and charges them to the budget of calls.
"""

import importlib

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.basics.extras import require
from tailprob.methods.rice.paths import ObservedPaths
from tailprob.proposals.base import Proposal, StandardNormal
from tailprob.proposals.gaussian import ShiftedNormals

# Each trajectory gives this many training examples, at no further calls.
_TIMES_PER_TRAJECTORY = 50
# The trajectories are split evenly among this many rounds of training.
_ROUNDS = 3
# Up to this many inputs, every direction of u is learnt.
_FEW_INPUTS = 5
# With more, the gradients at this many crossings show which directions to learn.
_GRADIENT_CROSSINGS = 8
# The directions that are dropped hold less than this share of those gradients' squares.
_LEFT_OUT_SHARE = 0.01


def require_network() -> None:
    """Raise an error that says what to install, if the libraries of the network are missing."""
    for module in ("equinox", "optax"):
        require(module, "jax", 'inverse="neural"')


def learn_preimages(paths: ObservedPaths, pairs: Array, trajectories: int, epochs: int) -> tuple[Array, Array]:
    """Train the network on so many `trajectories`, for so many `epochs` a round, and ask it for the crossings' starts.

    `pairs` has a row (time, slope) for each crossing. Return a row of u for each, and a row for each epoch with its
    training loss and its validation loss.
    """
    run = paths.run
    crossing_times = pairs[:, 0]
    queries = np.column_stack([crossing_times, np.full(len(pairs), paths.height), pairs[:, 1]])
    proposal: Proposal = StandardNormal(run.dim)
    predictions = np.zeros((len(pairs), run.dim))
    starts = np.zeros((0, run.dim))
    features = np.zeros((0, 3))
    network = None
    for round_number in range(_ROUNDS):
        run.announce(f"training the inverse map, round {round_number + 1}")
        new_starts, new_features = _training_data(paths, proposal, trajectories // _ROUNDS, crossing_times)
        starts = np.vstack([starts, new_starts])
        features = np.vstack([features, *new_features])
        if network is None:
            # The module is imported only here, since it needs JAX.
            network = importlib.import_module("tailprob.methods.rice.network").InverseMap(run.rng, run.dim, features)
        axes = _informed_axes(paths, predictions, crossing_times)
        trajectory_of_row = np.arange(len(starts)).repeat(_TIMES_PER_TRAJECTORY)
        network.train(features, starts @ axes @ axes.T, trajectory_of_row, epochs)
        predictions = network(queries) @ axes @ axes.T
        # The network gives conditional means. Unit Gaussians restore the variance that this loses.
        proposal = ShiftedNormals(predictions, np.full(len(predictions), 1 / len(predictions)))
    assert network is not None
    return predictions, np.column_stack([network.training_losses, network.validation_losses])


def _training_data(paths: ObservedPaths, proposal: Proposal, count: int, crossing_times: Array) -> tuple[Array, Array]:
    """Solve `count` trajectories from the proposal, and return the starts and the features of those that are finite.

    The features are the time, the value and the slope, with the shape (trajectories, times, 3). Half of the times are
    drawn from `crossing_times`, and the others are spread over the horizon.
    """
    rng = paths.run.rng
    u = proposal.sample(rng, count)
    times = rng.uniform(0, paths.problem.horizon, (count, _TIMES_PER_TRAJECTORY))
    times[:, ::2] = rng.choice(crossing_times, times[:, ::2].shape)
    features = np.concatenate([times[:, None], paths.along(u, times)], axis=1).transpose(0, 2, 1)
    is_finite = np.isfinite(features).all(axis=(1, 2))
    return u[is_finite], features[is_finite]


def _informed_axes(paths: ObservedPaths, starts: Array, times: Array) -> Array:
    """Return, as columns, the directions of u that move the value or the slope at these starts and their times.

    A crossing says nothing of the others. A network would fit noise there, which grows with the number of inputs.
    """
    dim = paths.run.dim
    if dim <= _FEW_INPUTS:
        return np.eye(dim)
    even_ranks = np.linspace(0, len(times) - 1, _GRADIENT_CROSSINGS).round().astype(int)
    chosen = np.unique(np.argsort(times)[even_ranks])
    gradients = np.nan_to_num(paths.jacobians(starts[chosen], times[chosen])).reshape(-1, dim)
    unit_gradients = gradients / (np.linalg.norm(gradients, axis=1)[:, None] + 1e-300)
    _, singular_values, axes = np.linalg.svd(unit_gradients, full_matrices=False)
    squares_from_here = np.cumsum(singular_values[::-1] ** 2)[::-1]
    return floats(axes[squares_from_here >= _LEFT_OUT_SHARE * singular_values @ singular_values].T)
