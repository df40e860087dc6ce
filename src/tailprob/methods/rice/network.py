"""The neural network of Rao, Maulik, Constantinescu and Anitescu (2020), which inverts a dynamical system.

Its three features are a time, and the observed value and its slope then. Its output is the trajectory's start, in
standard normal space.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from tailprob.basics.arrays import Array, Indices, Rng, floats

# Each of the two hidden layers has this many units.
_WIDTH = 256
# In training, this share of the hidden units is dropped at random.
_DROPOUT = 0.1
# Each step of training sees this many examples.
_BATCH_SIZE = 256
# One trajectory in this many is held out for validation.
_VALIDATION_EVERY = 10
_OPTIMISER = optax.adam(1e-3)


class _Perceptron(eqx.Module):
    """Two hidden ReLU layers with dropout, and a linear layer with `dim` outputs.

    `key` is the JAX random key for its first weights.
    """

    hidden: list[eqx.nn.Linear]
    output: eqx.nn.Linear
    dropout: eqx.nn.Dropout

    def __init__(self, dim: int, key: Any) -> None:
        first_key, second_key, output_key = jax.random.split(key, 3)
        self.hidden = [
            eqx.nn.Linear(3, _WIDTH, dtype=jnp.float32, key=first_key),
            eqx.nn.Linear(_WIDTH, _WIDTH, dtype=jnp.float32, key=second_key),
        ]
        self.output = eqx.nn.Linear(_WIDTH, dim, dtype=jnp.float32, key=output_key)
        self.dropout = eqx.nn.Dropout(_DROPOUT)

    def __call__(self, features: Any, key: Any = None) -> Any:
        """Return the outputs for each row of features. Dropout is applied only if a random `key` is given."""
        activations = features
        for depth, layer in enumerate(self.hidden):
            activations = jax.nn.relu(jax.vmap(layer)(activations))
            if key is not None:
                activations = self.dropout(activations, key=jax.random.fold_in(key, depth))
        return jax.vmap(self.output)(activations)


@eqx.filter_jit
def _training_step(
    model: _Perceptron, optimiser_state: Any, features: Any, targets: Any, seed: Any
) -> tuple[_Perceptron, Any, Any]:
    """Take one step on the mean squared error, and return the new model, the optimiser's new state and the old loss.

    `features` and `targets` have a row for each example, with the inputs and the wanted outputs. `optimiser_state` is
    Adam's state, and `seed` is an integer that sets the dropout.
    """

    def loss_of(weights: Any) -> Any:
        predictions = eqx.combine(weights, model)(features, jax.random.key(seed))
        return jnp.mean((predictions - targets) ** 2)

    loss, gradients = jax.value_and_grad(loss_of)(eqx.filter(model, eqx.is_array))
    updates, optimiser_state = _OPTIMISER.update(gradients, optimiser_state)
    return eqx.apply_updates(model, updates), optimiser_state, loss


class InverseMap:
    """A network with `dim` outputs that can be trained in several rounds.

    The `typical_features` set the scaling of its inputs once, so that training can go on with new data.

    Attributes
    ----------
    training_losses, validation_losses : list of float
        The mean squared error of each epoch so far, on the training data and on the trajectories that are held out.
    """

    def __init__(self, rng: Rng, dim: int, typical_features: Array) -> None:
        self._rng = rng
        self._feature_means = typical_features.mean(axis=0)
        self._feature_sds = typical_features.std(axis=0) + 1e-300
        self._model = _Perceptron(dim, jax.random.key(rng.integers(2**31)))
        self._optimiser_state = _OPTIMISER.init(eqx.filter(self._model, eqx.is_array))
        self.training_losses: list[float] = []
        self.validation_losses: list[float] = []

    def __call__(self, features: Array) -> Array:
        """Return the predicted start for each row (time, value, slope)."""
        return floats(self._model(self._standardised(features)))

    def train(self, features: Array, starts: Array, trajectories: Indices, epochs: int) -> None:
        """Train for so many `epochs`, and append each one's errors to `training_losses` and `validation_losses`.

        Parameters
        ----------
        features : Array
            A row (time, value, slope) for each example.
        starts : Array
            The u of each trajectory, as rows. These are the wanted outputs.
        trajectories : Indices
            For each example, its trajectory's row in `starts`.
        epochs : int
            The number of passes over the training examples.
        """
        is_held_out = trajectories % _VALIDATION_EVERY == _VALIDATION_EVERY - 1
        training_rows = np.flatnonzero(~is_held_out)
        inputs = self._standardised(features)
        targets = starts.astype(np.float32)
        # All batches have one size, since each shape would be compiled anew.
        shape = (max(1, len(training_rows) // _BATCH_SIZE), _BATCH_SIZE)
        for _ in range(epochs):
            losses = []
            for rows in np.resize(self._rng.permutation(training_rows), shape):
                seed = self._rng.integers(2**31, size=(), dtype=np.int32)
                self._model, self._optimiser_state, loss = _training_step(
                    self._model, self._optimiser_state, inputs[rows], targets[trajectories[rows]], seed
                )
                losses.append(loss)
            self.training_losses.append(float(np.mean(losses)))
            errors = self(features[is_held_out]) - starts[trajectories[is_held_out]]
            self.validation_losses.append(float(np.mean(errors**2)))

    def _standardised(self, features: Array) -> Any:
        """Return the features centred, scaled and in single precision."""
        return ((features - self._feature_means) / self._feature_sds).astype(np.float32)
