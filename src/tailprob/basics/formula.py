"""Formulas: parsed against a whitelist into a tree of NumPy calls, and never run as code.

A formula is arithmetic on named values, such as "R - sum(loads)". A value is a scalar or a vector, for one point
or for a batch of n points, with shape (n,) or (n, length). A length of 0 stands for a scalar.

A `node` is a part of the syntax tree that Python's parser makes of the formula's `text`, and its `depth` is the
number of levels above it. To compile a node is to turn it into a function of the type `Node`, which computes its
value. The `arguments` of a call are nodes too.
"""

import ast
import functools
import importlib
import keyword
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from tailprob.basics import checks
from tailprob.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 100
_MAX_OPERATORS = 2000

CONSTANTS = {"pi": math.pi, "e": math.e}
_ONE_ARGUMENT_FUNCTIONS = (
    "abs sqrt cbrt exp expm1 log log10 log2 log1p sin cos tan asin acos atan sinh cosh tanh floor ceil sign "
    "radians degrees"
)
_SPECIAL = {"erf": "erf", "erfc": "erfc", "normcdf": "ndtr", "norminv": "ndtri"}  # with their names in SciPy
_REDUCTIONS = ("sum", "mean", "prod")
_ARITY = dict.fromkeys([*_ONE_ARGUMENT_FUNCTIONS.split(), *_SPECIAL, *_REDUCTIONS, "ln"], 1) | {
    "atan2": 2,
    "hypot": 2,
    "where": 3,
}
FUNCTIONS = (*_ARITY, "min", "max")
_BINARY = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_TYPOGRAPHY = str.maketrans({"^": "**", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*"})

# A node takes the values by name and the array library, NumPy or jax.numpy.
Node = Callable[[Mapping[str, Any], Any], Any]


class Formula:
    """A function of named arrays, compiled from text.

    Parameters
    ----------
    text : str
        The formula. It may hold comments that start with `#`.
    names : collection of str
        The names that the formula may use.
    lengths : mapping, optional
        The number of elements of each name that is a vector.
    may_be_vector : bool
        Whether a formula that gives a vector is allowed.

    Attributes
    ----------
    length : int
        The number of elements that the formula gives, or 0 for a scalar.
    """

    def __init__(
        self, text: str, names: Collection[str], lengths: Mapping[str, int] | None = None, may_be_vector: bool = False
    ) -> None:
        self.text = text
        self._names = tuple(names)
        self._lengths = dict(lengths or {})
        self._spellings = {_python_name(name): name for name in names}
        self._tree = _parse(text)
        self._root = self._compile(self._tree, 0)
        self.length = self._length(self._tree)
        if self.length and not may_be_vector:
            raise self._error("gives a vector. Reduce it with sum, mean, min or max, or pick an element")

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, self._names, self._lengths, True)

    def __call__(self, /, **values: Any) -> Any:
        """Evaluate the formula, with the values as keywords."""
        return self.evaluate(values)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Return the formula's value at each point, with shape (n,) or (n, length).

        The first of the `values` gives the batch its shape, so that a constant formula also has a value for each
        point. With JAX arrays the formula is computed in JAX, so that it can be traced.
        """
        first_name, first_value = next(iter(values.items()))
        batch_shape = np.shape(first_value)
        if first_name in self._lengths:
            batch_shape = batch_shape[:-1]
        result = self._root(values, _array_library(values)) + np.zeros(batch_shape)
        return result.T if self.length else result

    def fingerprint(self) -> str:
        """Return the text without comments and spaces, by which a file of stored calls recognises the formula."""
        return "".join(_without_comments(self.text).split())

    def _error(self, complaint: str) -> InputError:
        """Return an error that quotes the formula and goes on with the `complaint`."""
        shown = self.text if len(self.text) <= 80 else f"{self.text[:77]}..."
        return InputError(f"The formula {shown!r} {complaint}{'' if complaint[-1] in '.?' else '.'}")

    def _compile(self, node: ast.expr, depth: int) -> Node:
        """Return the function that evaluates a node of the syntax tree, which lies `depth` levels below the root."""
        if depth > MAX_DEPTH:
            raise self._error(f"is nested more than {MAX_DEPTH} deep. Use a Python model")
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if abs(value) > 1e308:  # about the largest float
                    raise self._error("has a number that is too large")
                return lambda values, library: float(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int() as index)):
                vector = self._name(name)
                length = self._length(node.value)
                if not 0 <= index < length:
                    raise self._error(f"uses {name}[{index}], but {name} has {length or 'no'} elements, from 0")
                return lambda values, library: vector(values, library)[int(index)]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                operand = self._compile(node.operand, depth + 1)
                factor = -1 if isinstance(sign, ast.USub) else 1
                return lambda values, library: factor * operand(values, library)
            case ast.BinOp():
                return self._chain(node, depth)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args, depth)
            case ast.Compare():
                raise self._error("has a comparison outside where(a < b, x, y). For a <= b, write a - b")
        raise self._error(f"has {ast.unparse(node)[:40]!r}, which is not arithmetic on the inputs")

    def _name(self, spelled: str) -> Node:
        """Return the function that looks up a value or a constant. `spelled` is its name as Python parsed it."""
        name = self._spellings.get(spelled)
        if name:
            # Elements come first in a vector, so that it broadcasts against a batch of scalars.
            return lambda values, library: values[name].T if name in self._lengths else values[name]
        if spelled in CONSTANTS:
            return lambda values, library: CONSTANTS[spelled]
        hint = checks.suggestion(spelled, [*self._names, *CONSTANTS])
        raise self._error(f"has the unknown name {spelled!r}. {hint}")

    def _chain(self, node: ast.expr, depth: int) -> Node:
        """Compile a + b - c + ... as a loop, so that a long sum does not count as deep nesting."""
        steps: list[tuple[str, Node]] = []
        while isinstance(node, ast.BinOp):
            if type(node.op) not in _BINARY:
                raise self._error("has an operator other than + - * / ** and ^")
            steps.append((_BINARY[type(node.op)], self._compile(node.right, depth + 1)))
            node = node.left
        first = self._compile(node, depth + 1)

        def evaluate(values: Mapping[str, Any], library: Any) -> Any:
            total = first(values, library)
            for operation, operand in reversed(steps):
                total = getattr(library, operation)(total, operand(values, library))
            return total

        return evaluate

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> Node:
        """Compile a call of the whitelisted function `name`."""
        if name not in FUNCTIONS:
            raise self._error(f"calls the unknown function {name!r}. {checks.suggestion(name, FUNCTIONS)}")
        if len(arguments) != _ARITY.get(name, max(len(arguments), 1)):
            raise self._error(f"gives {name} {len(arguments)} arguments, where it takes {_ARITY.get(name, 2)}")
        operands = [
            self._condition(argument, depth + 1) if (name, i) == ("where", 0) else self._compile(argument, depth + 1)
            for i, argument in enumerate(arguments)
        ]
        if _is_reduction(name, arguments):
            if not self._length(arguments[0]):
                raise self._error(f"gives {name} one value, where it takes a vector")
            return lambda values, library: getattr(library, name)(operands[0](values, library), axis=0)
        if name in ("min", "max"):
            return lambda values, library: functools.reduce(
                getattr(library, f"{name}imum"), (operand(values, library) for operand in operands)
            )
        if name in _SPECIAL:
            return lambda values, library: getattr(_special(library), _SPECIAL[name])(operands[0](values, library))
        function = "log" if name == "ln" else name
        return lambda values, library: getattr(library, function)(*(f(values, library) for f in operands))

    def _condition(self, node: ast.expr, depth: int) -> Node:
        """Compile the comparison that is the first argument of `where`."""
        if not (isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS):
            raise self._error("needs one comparison, such as a < b, as the first argument of where")
        compare = _COMPARISONS[type(node.ops[0])]
        left = self._compile(node.left, depth + 1)
        right = self._compile(node.comparators[0], depth + 1)
        return lambda values, library: compare(left(values, library), right(values, library))

    def _length(self, root: ast.AST) -> int:
        """Return the number of elements that the expression under the node `root` gives, or 0 for a scalar."""
        lengths = set()
        pending = [root]
        while pending:
            node = pending.pop()
            match node:
                case ast.Name(id=name):
                    lengths.add(self._lengths.get(self._spellings.get(name, ""), 0))
                case ast.Call(func=ast.Name(id=name)):
                    if not _is_reduction(name, node.args):
                        pending += node.args
                case _ if not isinstance(node, ast.Subscript):
                    pending += ast.iter_child_nodes(node)
        if len(lengths - {0}) > 1:
            raise self._error("combines vectors of different sizes")
        return max(lengths, default=0)


def _array_library(values: Mapping[str, Any]) -> Any:
    """Return NumPy, or the array library of the first value that is not NumPy's."""
    for value in values.values():
        if not isinstance(value, np.ndarray | np.generic | float | int):
            return value.__array_namespace__()
    return np


def _special(library: Any) -> Any:
    """Return the module of special functions that goes with an array library."""
    return importlib.import_module("scipy.special" if library is np else "jax.scipy.special")


def _is_reduction(name: str, arguments: list[ast.expr]) -> bool:
    """Return whether a call reduces a vector to a scalar, as `sum(v)` and `min(v)` do and `min(a, b)` does not."""
    return name in _REDUCTIONS or (name in ("min", "max") and len(arguments) == 1)


def _python_name(name: str) -> str:
    """Return a name as Python's parser needs it: `lambda` and `yield` are natural for inputs, but reserved."""
    return f"{name}_" if keyword.iskeyword(name) else unicodedata.normalize("NFKC", name)


def _without_comments(text: str) -> str:
    """Return the text without anything from a `#` to the end of its line."""
    return re.sub(r"#[^\r\n]*", "", text)


def names_in(text: str) -> set[str]:
    """Return the names that a formula uses other than as functions, spelled as they are written."""
    nodes = list(ast.walk(_parse(text)))
    functions = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in functions}
    written = re.findall(r"\w+", _without_comments(text))
    spellings = {_python_name(word): word for word in written}
    return {spellings.get(name, name) for name in names}


def _parse(text: str) -> ast.expr:
    """Return the syntax tree of a formula, or raise `InputError` if it is too large or cannot be read."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters, past the limit of {MAX_LENGTH:,}.")
    source = " ".join(_without_comments(text).translate(_TYPOGRAPHY).split())
    if len(re.findall(r"[-+*/]+", source)) > _MAX_OPERATORS:
        raise InputError(f"A formula may hold at most {_MAX_OPERATORS:,} operators.")
    source = re.sub(r"[A-Za-z_]\w*", lambda word: _python_name(word[0]), source, flags=re.ASCII)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", str(error))
        if "nested" not in reason:
            raise InputError(f"The formula {text[:80]!r} cannot be read: {reason}. Write products as a * b.") from None
    except (RecursionError, MemoryError):
        pass
    raise InputError(f"The formula is nested more than {MAX_DEPTH} deep. Use a Python model.")
