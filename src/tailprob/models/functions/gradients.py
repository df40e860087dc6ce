"""The derivatives of every output by every input: from the user's function, or by JAX.

A gradient model gives one row for each point. The row holds the first output's derivatives by all inputs, then
the second output's, and so on. Below, `returned` is what the user's function returned for `count` points, and
`what` names it in a message. A layout gives the names and lengths of the outputs.
"""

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
    """The user's gradient function as a model.

    For one output, the function returns an array with a column for each input, or a dict by input. For several
    outputs, it returns a dict of those by output.

    The base class calls the user's `function`. It gives `vectorized`, which says whether that takes a batch;
    `arguments`, with the names and columns of the inputs; `derived`, the named formulas that the function takes; and
    `sees`, the names that it depends on.

    Attributes
    ----------
    random_columns
        The columns of the random inputs, if some inputs are constants. The function may leave out the others.
    """

    name = "gradient"
    is_gradient = True
    random_columns: list[int] | None = None

    def identity(self) -> dict[str, str]:
        """Return the digests of the gradient's code and of the definitions that it uses."""
        return code_identity("the gradient's code", self.function) | self.derived.identity()

    def _collect(self, returned: Any, count: int) -> tuple[Array, Layout]:
        """Return the derivatives with shape (count, outputs * inputs), and the layout of the outputs."""
        returned = self._by_input_label(returned)
        if not isinstance(returned, Mapping) or self._is_by_input(returned):
            return _flattened({UNNAMED: self._jacobian(returned, count, "gradient")}, is_named=False)
        jacobians = {
            name: self._jacobian(gradient, count, f"gradient of {name!r}") for name, gradient in returned.items()
        }
        return _flattened(jacobians, is_named=True)

    def _by_input_label(self, returned: Any) -> Any:
        """Return a table whose columns name inputs as a dict, and anything else as it is.

        A table with other labels, such as dg/dR, is read by the order of its columns.
        """
        labelled = by_label(returned, self.vectorized)
        return labelled if isinstance(labelled, Mapping) and self._is_by_input(labelled) else returned

    def _is_by_input(self, returned: Mapping[str, Any]) -> bool:
        """Return whether the keys of a dict name inputs, as opposed to outputs."""
        return self.arguments.is_named and bool(returned) and returned.keys() <= self.arguments.columns.keys()

    def _jacobian(self, returned: Any, count: int, what: str) -> Array:
        """Return one output's derivatives, with shape (count, inputs), or (count, m, inputs) for a vector."""
        size = self.arguments.size
        returned = self._by_input_label(returned)
        if isinstance(returned, Mapping):
            return self._from_inputs(returned, count, what)
        as_returned = numbers(returned, what)
        values = as_returned if self.vectorized else as_returned[None]
        random_columns = self.random_columns or range(size)
        if len(random_columns) == 1 and values.size == count:
            values = values.reshape(count, 1)
        if values.ndim not in (2, 3) or len(values) != count or values.shape[-1] not in (size, len(random_columns)):
            rows = f"{count}, " if self.vectorized else ""
            raise InputError(
                f"The {what} must return shape ({rows}{size}), or ({rows}m, {size}) for m outputs, "
                f"but returned shape {as_returned.shape}."
            )
        if values.shape[-1] == size:
            return values
        jacobian = np.zeros((*values.shape[:-1], size))
        jacobian[..., random_columns] = values
        return jacobian

    def _from_inputs(self, by_input: Mapping[str, Any], count: int, what: str) -> Array:
        """Assemble one output's derivatives from a dict by input, in the shape that `_jacobian` returns."""
        columns = self.arguments.columns
        lengths = self.arguments.lengths
        random_columns = set(self.random_columns or range(self.arguments.size))
        for name, column in columns.items():
            first_column = column if isinstance(column, int) else column.start
            is_needed = first_column in random_columns and name in (self.sees or ())
            if is_needed and name not in by_input:
                raise InputError(f"The {what} has no entry for the input {name!r}. Give one, if only zeros.")
        try:
            blocks = {
                name: numbers(derivatives, what).reshape(count, -1, max(lengths[name], 1))
                for name, derivatives in by_input.items()
            }
            jacobian = np.zeros(
                (count, max(derivatives.shape[1] for derivatives in blocks.values()), self.arguments.size)
            )
            for name, derivatives in blocks.items():
                jacobian[:, :, columns[name]] = derivatives if lengths[name] else derivatives[:, :, 0]
        except (ValueError, KeyError) as error:
            raise InputError(f"The {what} must hold an array with a row for each point, by input: {error}") from None
        return jacobian[:, 0] if jacobian.shape[1] == 1 else jacobian


class JaxGradientModel(Model):
    """The gradient of a function or formula `model`, by JAX's automatic differentiation."""

    name = "gradient"
    is_gradient = True

    def __init__(self, model: FunctionModel) -> None:
        self.model = model
        self.block = model.block
        self.sees = model.sees
        self.crash_hint = model.crash_hint
        self.parameter_count = model.parameter_count

    def __call__(self, x: Array) -> CallResults:
        """Return the derivatives at the rows `x`, with shape (n, outputs * inputs)."""
        jax = require("jax", "jax", 'gradient="jax"')
        x, parameters = self.model.arguments.split(x)
        shapes: dict[str | None, tuple[int, ...]] = {}

        def outputs(points: Any) -> Any:
            """Return all outputs as one matrix, and note the shape of each in `shapes`. None names an unnamed one."""
            returned = self.model.apply(points, parameters)
            if isinstance(returned, tuple):
                returned = jax.numpy.stack(returned, axis=-1)
            by_name = returned if isinstance(returned, Mapping) else {None: returned}
            arrays = [jax.numpy.asarray(output, float) for output in by_name.values()]
            for name, array in zip(by_name, arrays):
                shapes[name] = array.shape[1:] if self.model.vectorized else array.shape
            return jax.numpy.hstack([array.reshape(len(x), -1) for array in arrays] or [points[:, :0]])

        try:
            with jax.enable_x64(True):
                jacobian = _jacobian(jax, outputs, jax.numpy.asarray(x))
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f'gradient="jax" cannot trace the limit state ({type(error).__name__}). '
                "Write it with jax.numpy in place of numpy and math."
            ) from None
        if None in shapes:
            layout = Layout.unnamed(jacobian.shape[1])
        else:
            layout = Layout(tuple(map(str, shapes)), tuple(map(sum, shapes.values())))
        return CallResults(jacobian.reshape(len(x), -1), layout=layout)

    def identity(self) -> dict[str, str]:
        """Return the digests of the model that is differentiated."""
        return self.model.identity()

    def fingerprint(self) -> str:
        """Return the digest, for stores of format 1, of the model that is differentiated."""
        return self.model.fingerprint()


def _jacobian(jax: Any, outputs: Any, x: Any) -> Array:
    """Return the derivatives of the function `outputs` at the points `x`, with shape (points, outputs, inputs).

    `jax` is the imported module, and `outputs` maps a matrix of points to one with a row of outputs for each.

    The points are independent, so one reverse pass serves one output at all points, and one forward pass one input.
    The direction that needs fewer passes is taken.
    """
    values, backwards = jax.vjp(outputs, x)
    count, width = values.shape
    size = x.shape[1]

    def seeds(length: int) -> Any:
        """Return each unit vector of this length, repeated for every point."""
        return jax.numpy.broadcast_to(jax.numpy.eye(length)[:, None], (length, count, length))

    if width == 1:  # not every custom derivative can be batched
        return floats(backwards(jax.numpy.ones_like(values))[0])[:, None]
    if width <= size:
        return floats(jax.vmap(backwards)(seeds(width))[0]).transpose(1, 0, 2)
    forwards = jax.linear_transpose(backwards, values)
    return floats(jax.vmap(lambda seed: forwards((seed,))[0])(seeds(size))).transpose(1, 2, 0)


def _flattened(jacobians: Mapping[str, Array], *, is_named: bool) -> tuple[Array, Layout]:
    """Return the outputs' derivatives side by side in one row for each point, and the layout of the outputs.

    `jacobians` has the derivatives of each output by its name, with shape (points, inputs), or (points, m, inputs)
    for a vector. Unless `is_named`, there is one output, and its name is dropped.
    """
    values = np.hstack([jacobian.reshape(len(jacobian), -1) for jacobian in jacobians.values()])
    layout = layout_of({name: jacobian[..., 0] for name, jacobian in jacobians.items()})
    return values, layout if is_named else Layout.unnamed(layout.width)
