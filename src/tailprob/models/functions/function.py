"""Models that are Python functions or formulas."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.basics.extras import require
from tailprob.basics.formula import names_in
from tailprob.errors import InputError
from tailprob.models.arguments import Arguments, keywords_of
from tailprob.models.base import CallResults, Model
from tailprob.models.fingerprint import code_identity, fingerprint
from tailprob.models.functions.definitions import formula_over
from tailprob.models.outputs import Layout, collect

_SCALAR_HINT = "If the function takes one point at a time, pass vectorized=False."


class FunctionModel(Model):
    """It is called with the names that it takes. `in_jax` runs JAX in float64."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Arguments,
        *,
        vectorized: bool = True,
        in_jax: bool = False,
        block: int | None = None,
    ) -> None:
        self.function, self.arguments, self.vectorized, self.in_jax = function, arguments, vectorized, in_jax
        self.parameter_count = len(arguments.parameters)
        self.block = block if vectorized else 1
        self.is_written_by_user, self.may_mix_points = True, self.block != 1
        self.crash_hint = _SCALAR_HINT if vectorized else ""
        self.takes_one_array = vectorized and not arguments.is_named and arguments.size > 1
        self.keywords = _keywords(function, arguments)
        self.derived = arguments.definitions.compiled(self.keywords, arguments.lengths)
        self.sees = arguments.definitions.reach(self.keywords) | (set() if arguments.is_named else {"x"})

    def __call__(self, x: Array) -> CallResults:
        x, parameters = self.arguments.split(x)
        # The function may write to its arguments, and its last bits may depend on their layout.
        x = x.copy(order="F" if self.arguments.is_named else "C")
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            values, layout = self._evaluate(x, parameters)
        return CallResults(values, layout=layout)

    def describe(self) -> str:
        name = getattr(self.function, "__name__", "")
        return f"the Python function {name}" if name.isidentifier() else "a Python function"

    def identity(self) -> dict[str, str]:
        return code_identity("the model's code", self.function) | self.derived.identity()

    def fingerprint(self) -> str:
        return fingerprint(self.function)

    def apply(self, x: Any, parameters: Mapping[str, float]) -> Any:
        """What the function returns for a batch, which has one row if it is not vectorized."""
        x = x if self.vectorized else x[0]
        if not self.arguments.is_named and not self.keywords:
            return self.function(x)
        values = self.derived({**self.arguments.by_name(x), **parameters})
        return self.function(*[x][self.arguments.is_named :], **{name: values[name] for name in self.keywords})

    def _evaluate(self, x: Array, parameters: Mapping[str, float]) -> tuple[Array, Layout]:
        if not self.in_jax:
            return self._collect(self.apply(x, parameters), len(x))
        with require("jax", "jax", 'gradient="jax"').enable_x64(True):
            return self._collect(self.apply(x, parameters), len(x))

    def _collect(self, returned: Any, count: int) -> tuple[Array, Layout]:
        return collect(returned, count, self.vectorized, "limit state", self.crash_hint)


class FormulaModel(FunctionModel):
    """One formula, or several by name. With none, the limit states need only the inputs."""

    def __init__(
        self, texts: str | Mapping[str, str], arguments: Arguments, *, in_jax: bool = False, block: int | None = None
    ) -> None:
        self.arguments, self.vectorized, self.in_jax, self.block = arguments, True, in_jax, block
        self.parameter_count = len(arguments.parameters)
        self._is_named = not isinstance(texts, str)
        texts = {"": texts} if isinstance(texts, str) else texts
        self.sees = arguments.definitions.reach({name for text in texts.values() for name in names_in(text)})
        self.derived = arguments.definitions.compiled(self.sees, arguments.lengths)
        self._formulas = {name: formula_over(text, self.derived.lengths) for name, text in texts.items()}
        self.sees, self.formulas = self.sees if texts else None, dict(texts)
        lengths = tuple(formula.length for formula in self._formulas.values())
        self.layout = Layout(tuple(texts), lengths) if self._is_named else Layout.unnamed(lengths[0] or 1)

    def describe(self) -> str:
        return ""

    def identity(self) -> dict[str, str]:
        own = {f"the formula{name and ' for '}{name}": f.fingerprint() for name, f in self._formulas.items()}
        return own | self.derived.identity()

    def fingerprint(self) -> str:
        return fingerprint(*self._formulas.values())

    def apply(self, x: Any, parameters: Mapping[str, float]) -> Any:
        values = self.derived({**self.arguments.by_name(x), **parameters})
        outputs = {name: formula.evaluate(values) for name, formula in self._formulas.items()}
        return outputs if self._is_named else outputs[""]

    def _collect(self, returned: Any, count: int) -> tuple[Array, Layout]:
        return super()._collect(returned, count) if self._formulas else (np.empty((count, 0)), Layout((), ()))


def _keywords(function: Callable[..., Any], arguments: Arguments) -> Collection[str]:
    """The names that the function is called with."""
    inputs = list(arguments.columns) if arguments.is_named else []
    found = keywords_of(function, [*inputs, *arguments.parameters, *arguments.definitions.texts])
    taken = [*inputs, *arguments.parameters] if found is None else found[0]
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return taken
    try:
        signature.bind(*[None][arguments.is_named :], **dict.fromkeys(taken))
    except TypeError as error:
        given = ["one array of all inputs"][arguments.is_named :]
        given += [f"the keywords {', '.join(names)}" for names in [[*inputs, *arguments.parameters]] if names]
        raise InputError(
            f"The function takes {signature} but will be called with {' and '.join(given)}: {error}. "
            "A dict of inputs is passed by name, and any other kind as one array."
        ) from None
    return taken
