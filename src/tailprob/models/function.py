"""Models that are Python functions."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tailprob.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.extras import require
from tailprob.models.base import Model, Outcome, even_pieces
from tailprob.models.fingerprint import fingerprint

if TYPE_CHECKING:  # workers import this file, and start a second sooner without SciPy
    from tailprob.inputs.joint import Inputs

_SCALAR_HINT = "If the function takes one point at a time, pass vectorized=False."


class FunctionModel(Model):
    def __init__(self, function: Callable[..., Any], inputs: "Inputs", vectorized: bool) -> None:
        self.function, self.vectorized = function, vectorized
        # Only the layout is kept: the model travels to workers, and a random field can be large.
        self.size, self.columns = inputs.size, inputs.columns if inputs.named else {}
        self.crash_hint = _SCALAR_HINT if vectorized else ""
        _check_signature(function, inputs)

    def __call__(self, x: Array) -> Outcome:
        # The function may write to its arguments, and its last bits may depend on their layout.
        x = x.copy(order="F" if self.columns else "C")
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            returned = self._apply(x if self.vectorized else x[0])
        return Outcome(self._checked(returned, len(x)))

    def pieces(self, count: int) -> list[slice]:
        if not self.vectorized:
            return even_pieces(count, 1)
        # On a square batch, a function of one point would return the right shape with wrong numbers.
        pieces = super().pieces(count)
        if self.columns or self.size == 1:
            return pieces
        cuts = {piece.start + 1 for piece in pieces if piece.stop - piece.start == self.size}
        edges = sorted({count, *cuts, *(piece.start for piece in pieces)})
        return list(map(slice, edges, edges[1:]))

    def fingerprint(self) -> str:
        return fingerprint(self.function)

    def _apply(self, x: Any) -> Any:
        if not self.columns:
            return self.function(x)
        return self.function(**{name: x[..., columns][()] for name, columns in self.columns.items()})

    def _checked(self, returned: Any, count: int) -> Array:
        values = _numbers(returned, "limit state")
        if values.shape not in ((count,), (count, 1)) and (self.vectorized or values.shape != ()):
            expected = f"shape ({count},) for a batch of {count}" if self.vectorized else "one number"
            raise InputError(
                f"The limit state must return {expected}, but returned shape {values.shape}. {self.crash_hint}"
            )
        return values.reshape(count, 1)


class GradientModel(FunctionModel):
    name = "gradient"

    def __init__(self, function: Callable[..., Any], inputs: "Inputs", vectorized: bool) -> None:
        super().__init__(function, inputs, vectorized)
        self.width = inputs.size

    def _checked(self, returned: Any, count: int) -> Array:
        if isinstance(returned, Mapping) and set(returned) == set(self.columns):
            rows = (count, -1) if self.vectorized else (-1,)
            returned = np.hstack([np.reshape(returned[name], rows) for name in self.columns])
        values = _numbers(returned, "gradient")
        expected = (count, self.width) if self.vectorized else (self.width,)
        if values.shape != expected and not (self.width == 1 and values.size == count):
            raise InputError(f"The gradient must return shape {expected}, but returned shape {values.shape}.")
        return values.reshape(count, self.width)


class JaxModel(FunctionModel):
    """A function that is written with JAX, run in float64 whatever the global setting."""

    def _apply(self, x: Any) -> Any:
        with require("jax", "jax", 'gradient="jax"').enable_x64(True):
            return super()._apply(x)


class JaxGradientModel(GradientModel):
    def _apply(self, x: Any) -> Any:
        jax = require("jax", "jax", 'gradient="jax"')
        apply = super()._apply
        try:
            with jax.enable_x64(True):
                # Rows are independent, so the gradient of their sum holds each row's own.
                return jax.grad(lambda points: jax.numpy.sum(apply(points)))(jax.numpy.asarray(x))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f'gradient="jax" cannot trace the limit state ({type(error).__name__}). '
                "Write it with jax.numpy in place of numpy and math."
            ) from None


def _numbers(returned: Any, what: str) -> Array:
    try:
        values = np.asarray(returned)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind == "b":
        raise InputError(
            f"The {what} returned True or False. Return a number that is <= 0 on failure, "
            "such as capacity - demand, or np.where(failed, -1, 1)."
        )
    if values.dtype.kind not in "fiu":
        raise InputError(f"The {what} must return real numbers, but returned {returned!r:.60}.")
    return floats(values)


def _check_signature(function: Callable[..., Any], inputs: "Inputs") -> None:
    if not callable(function):
        raise InputError(f"The limit state and its gradient must be functions, not {function!r:.60}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(**inputs.marginals) if inputs.named else signature.bind(None)
    except TypeError as error:
        given = f"the keywords {', '.join(inputs.marginals)}" if inputs.named else "one array of all inputs"
        raise InputError(
            f"The function takes {signature} but will be called with {given}: {error}. "
            "A dict of inputs is passed by name, and any other kind as one array."
        ) from None
