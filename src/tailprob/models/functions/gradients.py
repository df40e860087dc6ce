"""The derivatives of every output by every input: from the user's function, or by JAX."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.basics.extras import require
from tailprob.errors import InputError
from tailprob.models.base import CallResults, Model
from tailprob.models.fingerprint import code_identity
from tailprob.models.functions.function import FunctionModel
from tailprob.models.outputs import UNNAMED, Layout, by_label, layout_of, numbers


class GradientModel(FunctionModel):
    """A function that returns, for one output or for each by name, an array or a dict by input."""

    name, is_gradient = "gradient", True
    random_columns: list[int] | None = None  # where some inputs are constants, whose columns may be left out

    def identity(self) -> dict[str, str]:
        return code_identity("the gradient's code", self.function) | self.derived.identity()

    def _collect(self, returned: Any, count: int) -> tuple[Array, Layout]:
        returned = self._by_input_label(returned)
        if not isinstance(returned, Mapping) or self._is_by_input(returned):
            return _flattened({UNNAMED: self._jacobian(returned, count, "gradient")}, is_named=False)
        parts = {name: self._jacobian(part, count, f"gradient of {name!r}") for name, part in returned.items()}
        return _flattened(parts, is_named=True)

    def _by_input_label(self, returned: Any) -> Any:
        """A table whose columns name the inputs. Other labels, such as dg/dR, leave it to the order."""
        labelled = by_label(returned, self.vectorized)
        return labelled if isinstance(labelled, Mapping) and self._is_by_input(labelled) else returned

    def _is_by_input(self, returned: Mapping[str, Any]) -> bool:
        return self.arguments.is_named and bool(returned) and returned.keys() <= self.arguments.columns.keys()

    def _jacobian(self, returned: Any, count: int, what: str) -> Array:
        """Shape (count, inputs) for a scalar output, and (count, m, inputs) for a vector."""
        size, returned = self.arguments.size, self._by_input_label(returned)
        if isinstance(returned, Mapping):
            return self._from_inputs(returned, count, what)
        given = numbers(returned, what)
        values = given if self.vectorized else given[None]
        random = self.random_columns or range(size)
        if len(random) == 1 and values.size == count:
            values = values.reshape(count, 1)
        if values.ndim not in (2, 3) or len(values) != count or values.shape[-1] not in (size, len(random)):
            rows = f"{count}, " * self.vectorized
            raise InputError(
                f"The {what} must return shape ({rows}{size}), or ({rows}m, {size}) for m outputs, "
                f"but returned shape {given.shape}."
            )
        if values.shape[-1] == size:
            return values
        whole = np.zeros((*values.shape[:-1], size))
        whole[..., random] = values
        return whole

    def _from_inputs(self, by_input: Mapping[str, Any], count: int, what: str) -> Array:
        columns, lengths = self.arguments.columns, self.arguments.lengths
        random = set(self.random_columns or range(self.arguments.size))
        for name, column in columns.items():
            is_needed = (column if isinstance(column, int) else column.start) in random and name in (self.sees or ())
            if is_needed and name not in by_input:
                raise InputError(f"The {what} has no entry for the input {name!r}. Give one, if only zeros.")
        try:
            parts = {
                name: numbers(part, what).reshape(count, -1, max(lengths[name], 1)) for name, part in by_input.items()
            }
            whole = np.zeros((count, max(part.shape[1] for part in parts.values()), self.arguments.size))
            for name, part in parts.items():
                whole[:, :, columns[name]] = part if lengths[name] else part[:, :, 0]
        except (ValueError, KeyError) as error:
            raise InputError(f"The {what} must hold an array with a row for each point, by input: {error}") from None
        return whole[:, 0] if whole.shape[1] == 1 else whole


class JaxGradientModel(Model):
    name, is_gradient = "gradient", True

    def __init__(self, model: FunctionModel) -> None:
        self.model, self.block, self.sees, self.crash_hint = model, model.block, model.sees, model.crash_hint
        self.parameter_count = model.parameter_count

    def __call__(self, x: Array) -> CallResults:
        jax = require("jax", "jax", 'gradient="jax"')
        x, parameters = self.model.arguments.split(x)
        shapes: dict[str | None, tuple[int, ...]] = {}

        def outputs(points: Any) -> Any:
            returned = self.model.apply(points, parameters)
            if isinstance(returned, tuple):
                returned = jax.numpy.stack(returned, axis=-1)
            parts = returned if isinstance(returned, Mapping) else {None: returned}
            arrays = [jax.numpy.asarray(part, float) for part in parts.values()]
            shapes.update({name: array.shape[self.model.vectorized :] for name, array in zip(parts, arrays)})
            return jax.numpy.hstack([array.reshape(len(x), -1) for array in arrays] or [points[:, :0]])

        try:
            with jax.enable_x64(True):
                jacobian = _jacobian(jax, outputs, jax.numpy.asarray(x))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f'gradient="jax" cannot trace the limit state ({type(error).__name__}). '
                "Write it with jax.numpy in place of numpy and math."
            ) from None
        layout = Layout(tuple(map(str, shapes)), tuple(map(sum, shapes.values())))
        return CallResults(
            jacobian.reshape(len(x), -1), layout=Layout.unnamed(jacobian.shape[1]) if None in shapes else layout
        )

    def identity(self) -> dict[str, str]:
        return self.model.identity()

    def fingerprint(self) -> str:
        return self.model.fingerprint()


def _jacobian(jax: Any, outputs: Any, x: Any) -> Array:
    """Shape (points, outputs, inputs). Rows are independent, so one pass serves an output, or an input, of all."""
    values, backwards = jax.vjp(outputs, x)
    (count, width), size = values.shape, x.shape[1]

    def seeds(length: int) -> Any:
        return jax.numpy.broadcast_to(jax.numpy.eye(length)[:, None], (length, count, length))

    if width == 1:  # not every custom derivative can be batched
        return floats(backwards(jax.numpy.ones_like(values))[0])[:, None]
    if width <= size:
        return floats(jax.vmap(backwards)(seeds(width))[0]).transpose(1, 0, 2)
    forwards = jax.linear_transpose(backwards, values)
    return floats(jax.vmap(lambda seed: forwards((seed,))[0])(seeds(size))).transpose(1, 2, 0)


def _flattened(parts: Mapping[str, Array], *, is_named: bool) -> tuple[Array, Layout]:
    values = np.hstack([part.reshape(len(part), -1) for part in parts.values()])
    layout = layout_of({name: part[..., 0] for name, part in parts.items()})
    return values, layout if is_named else Layout.unnamed(layout.width)
