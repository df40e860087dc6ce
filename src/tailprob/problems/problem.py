"""A limit state with its random inputs."""

from collections.abc import Callable
from typing import Any, Literal

from tailprob import checks
from tailprob.errors import InputError
from tailprob.inputs.joint import as_inputs
from tailprob.models.base import Model
from tailprob.models.command import Command, CommandModel
from tailprob.models.function import FunctionModel, GradientModel, JaxGradientModel, JaxModel

OnError = Literal["raise", "failure", "safe"]


class Problem:
    """The event limit_state(X) <= 0.

    `inputs` is an int (that many standard normals), a list of SciPy marginals, a frozen
    `multivariate_normal`, a dict by name, or `Inputs`. A dict reaches the function as keyword arrays,
    and the others as one `(n, d)` array; it returns `(n,)`. With `vectorized=False` it gets one point.
    `gradient` takes the same arguments and returns `(n, d)` in the user's units, or is `"jax"`.
    `on_error` says what a NaN or a crashed call means.
    """

    _warnings: tuple[str, ...] = ()

    def __init__(
        self,
        limit_state: Callable[..., Any] | Command,
        inputs: Any,
        *,
        gradient: Callable[..., Any] | Literal["jax"] | None = None,
        vectorized: bool = True,
        on_error: OnError = "raise",
    ) -> None:
        inputs = as_inputs(inputs)
        model: Model
        gradient_model: Model | None = None
        if isinstance(limit_state, Command):
            model = CommandModel(limit_state, inputs)
        else:
            model = (JaxModel if gradient == "jax" else FunctionModel)(limit_state, inputs, vectorized)
        if isinstance(gradient, str):
            if gradient != "jax" or isinstance(limit_state, Command):
                raise InputError(f'gradient is a function, or "jax" for a function of JAX arrays, not {gradient!r}.')
            gradient_model = JaxGradientModel(limit_state, inputs, vectorized)
        elif gradient is not None:
            gradient_model = GradientModel(gradient, inputs, vectorized)
        self._assemble(inputs, model, gradient_model, on_error)

    def _assemble(self, inputs: Any, model: Model, gradient_model: Model | None, on_error: OnError) -> None:
        checks.one_of("on_error", on_error, ("raise", "failure", "safe"))
        self.inputs, self.on_error = as_inputs(inputs), on_error
        self._model, self._gradient_model = model, gradient_model

    @property
    def dim(self) -> int:
        """The number of independent standard normals behind the inputs."""
        return self.inputs.dim

    def _unstructured(self) -> "Problem":
        """The same model as a plain limit state."""
        plain = Problem.__new__(Problem)
        plain._assemble(self.inputs, self._model, self._gradient_model, self.on_error)
        return plain

    def _fingerprints(self) -> dict[str, str]:
        models = (self._model, self._gradient_model)
        return {model.name: model.fingerprint() for model in models if model is not None}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} in {self.dim} dimensions>"
