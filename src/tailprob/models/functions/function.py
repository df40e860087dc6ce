"""Models that are Python functions or formulas.

A model is called with rows, each of which holds the inputs of one call and then the problem's parameters.

A definition is a named formula of those, such as area = b * h. A layout gives the names and lengths of the outputs.
A store is the file that keeps finished calls. It compares digests to notice that the model has changed, and format
1 is its oldest version.
"""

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
    """A Python function as a model. It is called with those inputs, parameters and definitions that it names.

    `keywords` holds the names that the function is called with, and `derived` computes the definitions among them. The
    constructor also sets attributes of `Model`, such as `sees`, the names that the outputs depend on, and `crash_hint`,
    the advice for a function that fails on a batch.

    Parameters
    ----------
    function
        The user's function.
    arguments
        The names that it may take, and their places in a row.
    vectorized
        Whether it takes a batch of points at once.
    in_jax
        Whether it runs with JAX set to float64.
    block
        The number of rows that a vectorized function gets at once, or None to let the number of workers decide.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Arguments,
        *,
        vectorized: bool = True,
        in_jax: bool = False,
        block: int | None = None,
    ) -> None:
        self.function = function
        self.arguments = arguments
        self.vectorized = vectorized
        self.in_jax = in_jax
        self.parameter_count = len(arguments.parameters)
        self.block = block if vectorized else 1
        self.is_written_by_user = True
        self.may_mix_points = self.block != 1
        self.crash_hint = _SCALAR_HINT if vectorized else ""
        self.takes_one_array = vectorized and not arguments.is_named and arguments.size > 1
        self.keywords = _keywords(function, arguments)
        self.derived = arguments.definitions.compiled(self.keywords, arguments.lengths)
        self.sees = arguments.definitions.reach(self.keywords) | (set() if arguments.is_named else {"x"})

    def __call__(self, x: Array) -> CallResults:
        """Return the function's outputs for the rows `x`, which all have the same parameters."""
        x, parameters = self.arguments.split(x)
        # The function may write to its arguments, and its last bits may depend on their layout.
        x = x.copy(order="F" if self.arguments.is_named else "C")
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            values, layout = self._evaluate(x, parameters)
        return CallResults(values, layout=layout)

    def describe(self) -> str:
        """Return a phrase for a report, with the function's name if it has one."""
        name = getattr(self.function, "__name__", "")
        return f"the Python function {name}" if name.isidentifier() else "a Python function"

    def identity(self) -> dict[str, str]:
        """Return the digests of the function's code and of the definitions that it uses."""
        return code_identity("the model's code", self.function) | self.derived.identity()

    def fingerprint(self) -> str:
        """Return the digest of the function's code that stores of format 1 hold."""
        return fingerprint(self.function)

    def apply(self, x: Any, parameters: Mapping[str, float]) -> Any:
        """Call the function on the inputs `x`, with shape (n, size), and return what it returns, unchecked.

        If the function is not vectorized, n is 1.
        """
        x = x if self.vectorized else x[0]
        if not self.arguments.is_named and not self.keywords:
            return self.function(x)
        values = self.derived({**self.arguments.by_name(x), **parameters})
        keywords = {name: values[name] for name in self.keywords}
        if self.arguments.is_named:
            return self.function(**keywords)
        return self.function(x, **keywords)

    def _evaluate(self, x: Array, parameters: Mapping[str, float]) -> tuple[Array, Layout]:
        """Call the function on the inputs `x`, with shape (n, size), and return a matrix of outputs and its layout."""
        if not self.in_jax:
            return self._collect(self.apply(x, parameters), len(x))
        with require("jax", "jax", 'gradient="jax"').enable_x64(True):
            return self._collect(self.apply(x, parameters), len(x))

    def _collect(self, returned: Any, count: int) -> tuple[Array, Layout]:
        """Convert what the function returned for `count` points to a matrix, and return it with its layout."""
        return collect(returned, count, self.vectorized, "limit state", self.crash_hint)


class FormulaModel(FunctionModel):
    """A model that is one formula, or several formulas by the name of their output.

    `texts` is the one formula, or a dict of formulas by output. With no formulas the model has no outputs, for a
    problem whose limit states need only the inputs. `arguments`, `in_jax` and `block` are as in `FunctionModel`.
    """

    def __init__(
        self, texts: str | Mapping[str, str], arguments: Arguments, *, in_jax: bool = False, block: int | None = None
    ) -> None:
        self.arguments = arguments
        self.vectorized = True
        self.in_jax = in_jax
        self.block = block
        self.parameter_count = len(arguments.parameters)
        self._is_named = not isinstance(texts, str)
        texts = {"": texts} if isinstance(texts, str) else texts
        names_used = arguments.definitions.reach({name for text in texts.values() for name in names_in(text)})
        self.derived = arguments.definitions.compiled(names_used, arguments.lengths)
        self._formulas = {name: formula_over(text, self.derived.lengths) for name, text in texts.items()}
        self.sees = names_used if texts else None
        self.formulas = dict(texts)
        lengths = tuple(formula.length for formula in self._formulas.values())
        self.layout = Layout(tuple(texts), lengths) if self._is_named else Layout.unnamed(lengths[0] or 1)

    def describe(self) -> str:
        """Return "", since a report shows the formulas themselves."""
        return ""

    def identity(self) -> dict[str, str]:
        """Return the texts by which a store knows the formulas, and the definitions that they use."""
        texts = {}
        for name, formula in self._formulas.items():
            key = f"the formula for {name}" if name else "the formula"
            texts[key] = formula.fingerprint()
        return texts | self.derived.identity()

    def fingerprint(self) -> str:
        """Return the digest of the formulas that stores of format 1 hold."""
        return fingerprint(*self._formulas.values())

    def apply(self, x: Any, parameters: Mapping[str, float]) -> Any:
        """Evaluate the formulas on the inputs `x`, with shape (n, size), and return one array or a dict by output."""
        values = self.derived({**self.arguments.by_name(x), **parameters})
        outputs = {name: formula.evaluate(values) for name, formula in self._formulas.items()}
        return outputs if self._is_named else outputs[""]

    def _collect(self, returned: Any, count: int) -> tuple[Array, Layout]:
        """Convert what `apply` returned for `count` points to a matrix, which may have no columns, and its layout."""
        return super()._collect(returned, count) if self._formulas else (np.empty((count, 0)), Layout((), ()))


def _keywords(function: Callable[..., Any], arguments: Arguments) -> Collection[str]:
    """Return the names to pass to the function by keyword, or raise `InputError` if its signature does not fit.

    `arguments` has the names of the problem's inputs, parameters and definitions, and says whether the inputs are
    passed by name or as one array.
    """
    named_inputs = list(arguments.columns) if arguments.is_named else []
    offered = [*named_inputs, *arguments.parameters]
    taken_and_missing = keywords_of(function, [*offered, *arguments.definitions.texts])
    # A function that takes any keyword gets all inputs and parameters, and no definitions.
    taken = offered if taken_and_missing is None else taken_and_missing[0]
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return taken
    positional = [] if arguments.is_named else [None]
    try:
        signature.bind(*positional, **dict.fromkeys(taken))
    except TypeError as error:
        passed = [] if arguments.is_named else ["one array of all inputs"]
        if offered:
            passed.append(f"the keywords {', '.join(offered)}")
        raise InputError(
            f"The function takes {signature} but will be called with {' and '.join(passed)}: {error}. "
            "A dict of inputs is passed by name, and any other kind as one array."
        ) from None
    return taken
