"""Preimages from a network that is trained on the trajectories of its own proposals."""

import importlib

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.basics.extras import require
from tailprob.methods.rice.paths import ObservedPaths
from tailprob.proposals.base import Proposal, StandardNormal
from tailprob.proposals.gaussian import ShiftedNormals

_TIMES_PER_TRAJECTORY = 50
_ROUNDS = 3
_FEW_INPUTS = 5  # up to so many, every direction is learnt
_ASKED, _LEFT_OUT = 8, 0.01  # crossings whose gradients are taken, and the share of their squares that may be dropped


def require_network() -> None:
    for module in ("equinox", "optax"):
        require(module, "jax", 'inverse="neural"')


def learn_preimages(paths: ObservedPaths, pairs: Array, trajectories: int, epochs: int) -> tuple[Array, Array]:
    """A start for each crossing, and a row for each epoch with its training and validation loss.

    No trajectory from the prior reaches the level, so the first round can only extrapolate. Later rounds
    add trajectories from around the predictions.
    """
    run, count = paths.run, trajectories // _ROUNDS
    queries = np.column_stack([pairs[:, 0], np.full(len(pairs), paths.height), pairs[:, 1]])
    proposal: Proposal = StandardNormal(run.dim)
    centres = np.zeros((len(pairs), run.dim))
    starts, features, network = np.zeros((0, run.dim)), np.zeros((0, 3)), None
    for round_number in range(_ROUNDS):
        run.announce(f"training the inverse map, round {round_number + 1}")
        u = proposal.sample(run.rng, count)
        times = run.rng.uniform(0, paths.problem.horizon, (count, _TIMES_PER_TRAJECTORY))
        times[:, ::2] = run.rng.choice(pairs[:, 0], times[:, ::2].shape)
        seen = np.concatenate([times[:, None], paths.along(u, times)], axis=1).transpose(0, 2, 1)
        is_whole = np.isfinite(seen).all(axis=(1, 2))
        starts, features = np.vstack([starts, u[is_whole]]), np.vstack([features, *seen[is_whole]])
        if network is None:
            network = importlib.import_module("tailprob.methods.rice.network").InverseMap(run.rng, run.dim, features)
        axes = _informed_axes(paths, centres, pairs[:, 0])
        network.train(features, starts @ axes @ axes.T, np.arange(len(starts)).repeat(_TIMES_PER_TRAJECTORY), epochs)
        # The network gives conditional means; unit Gaussians restore the variance that this loses.
        centres = network(queries) @ axes @ axes.T
        proposal = ShiftedNormals(centres, np.full(len(centres), 1 / len(centres)))
    assert network is not None
    return centres, np.column_stack([network.training_losses, network.validation_losses])


def _informed_axes(paths: ObservedPaths, starts: Array, times: Array) -> Array:
    """The directions that move the value or the slope at these crossings, as columns.

    A crossing says nothing of the others. A network would fit noise there, which grows with the number of inputs.
    """
    if paths.run.dim <= _FEW_INPUTS:
        return np.eye(paths.run.dim)
    asked = np.unique(np.argsort(times)[np.linspace(0, len(times) - 1, _ASKED).round().astype(int)])
    gradients = np.nan_to_num(paths.jacobians(starts[asked], times[asked])).reshape(-1, paths.run.dim)
    _, sizes, axes = np.linalg.svd(gradients / (np.linalg.norm(gradients, axis=1)[:, None] + 1e-300), False)
    return floats(axes[np.cumsum(sizes[::-1] ** 2)[::-1] >= _LEFT_OUT * sizes @ sizes].T)
