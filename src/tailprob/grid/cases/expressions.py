"""The arithmetic that MATPOWER case files use, interpreted on NumPy arrays. Nothing is run as code."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, floats

_MAX_DEPTH = 40
_MAX_ELEMENTS = 50_000_000
_TOKEN = re.compile(
    r"(\s*)((?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|[<>=~]=|&&|\|\||\S)"
)
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": True, "false": False}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "isinf", "isnan")
} | {"find": lambda mask: (np.flatnonzero(mask.T) + 1.0).reshape((1, -1) if len(mask) == 1 else (-1, 1))}
BUILT_IN = {*_CONSTANTS, *_FUNCTIONS}
_LEVELS: list[dict[str, Any]] = [
    {"||": lambda a, b: np.atleast_2d(bool(a.item()) or bool(b.item()))},
    {"&&": lambda a, b: np.atleast_2d(bool(a.item()) and bool(b.item()))},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "~=": np.not_equal},
    {":": lambda first, last: _range(first.item(), last.item())},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, "/": np.divide, ".*": np.multiply, "./": np.divide},
]


class NotUnderstood(Exception):
    """The text is outside the small part of MATLAB that is interpreted."""


class Expression:
    def __init__(self, text: str, variables: Mapping[str, Array]) -> None:
        self._tokens: list[tuple[str, str]] = [*_TOKEN.findall(text), ("", ""), ("", "")]
        self._variables, self._at, self._depth = variables, 0, 0
        self._end, self._in_list = 0, False

    def value(self) -> Array:
        return self._whole(self._binary)

    def subscripts(self, table: Array) -> Any:
        """The text is `(rows, columns)`, the place that a statement assigns to."""
        return self._whole(lambda: self._subscripts(table))

    def _whole(self, parse: Callable[[], Any]) -> Array:
        try:
            with np.errstate(all="ignore", invalid="raise"):  # MATLAB would go on with complex numbers
                result: Array = parse()
        except (ValueError, IndexError, TypeError, ArithmeticError) as error:
            raise NotUnderstood(str(error)) from None
        self._expect("")
        return result

    def _peek(self) -> str:
        return self._tokens[self._at][1]

    def _next(self) -> str:
        self._at += 1
        return self._tokens[self._at - 1][1]

    def _expect(self, token: str) -> None:
        if (found := self._next()) != token:
            raise NotUnderstood(f"unexpected {found!r}" if found else "it ends too early")

    def _binary(self, level: int = 0) -> Array:
        if level == len(_LEVELS):
            return self._unary()
        left, steps = self._binary(level + 1), 0
        while self._peek() in _LEVELS[level] and not self._starts_element():
            symbol, right, steps = self._next(), self._binary(level + 1), steps + 1
            is_matrix_algebra = right.size > 1 and (symbol == "/" or (symbol == "*" and left.size > 1))
            if is_matrix_algebra or (symbol == ":" and steps > 1):
                raise NotUnderstood("matrix algebra and ranges with a step are not supported")
            if np.prod(np.broadcast_shapes(left.shape, right.shape)) > _MAX_ELEMENTS:
                raise NotUnderstood("its value is too large")
            left = _LEVELS[level][symbol](*(side.astype(float) for side in (left, right)))
        return left

    def _starts_element(self) -> bool:
        """In brackets, `1 -2` is two numbers and `1 - 2` is one."""
        (before, token), (after, _) = self._tokens[self._at : self._at + 2]
        return self._in_list and token in ("+", "-") and bool(before) and not after

    def _unary(self, *, takes_power: bool = True) -> Array:
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise NotUnderstood(f"it is nested more than {_MAX_DEPTH} deep")
        if self._peek() in ("-", "+", "~"):
            sign, operand = self._next(), self._unary(takes_power=takes_power)
            value = np.asarray(operand == 0 if sign == "~" else operand * (-1.0 if sign == "-" else 1.0))
        else:
            value = np.atleast_2d(self._atom())
            while takes_power and self._peek() in ("^", ".^"):
                if self._next() == "^" and value.size > 1:
                    raise NotUnderstood("matrix powers are not supported")
                value = value.astype(float) ** self._unary(takes_power=False).item()
        self._depth -= 1
        return value

    def _atom(self) -> Any:
        token = self._next()
        if token[:1].isdigit() or (token[:1] == "." and token[1:2].isdigit()):
            return float(token.lower().replace("d", "e"))
        if token == "(":
            return self._enclosed()
        if token == "[":
            return self._list()
        is_call = self._peek() == "(" and not (self._in_list and self._tokens[self._at][0])
        if token in self._variables:
            table = self._variables[token]
            return table[self._subscripts(table)] if is_call else table
        if token in _FUNCTIONS and is_call:
            self._next()
            return _FUNCTIONS[token](self._enclosed().astype(float))
        if token == "end" and self._end:
            return float(self._end)
        if token in _CONSTANTS:
            return _CONSTANTS[token]
        raise NotUnderstood(f"{token!r} is unknown" if token else "it ends too early")

    def _enclosed(self) -> Array:
        outer, self._in_list = self._in_list, False
        value = self._binary()
        self._expect(")")
        self._in_list = outer
        return value

    def _list(self) -> Array:
        outer, self._in_list = self._in_list, True
        rows: list[list[Array]] = [[]]
        while self._peek() != "]":
            if self._peek() in (",", ";"):
                rows += [[]] if self._next() == ";" else []
            else:
                rows[-1].append(self._binary())
            if sum(part.size for part in rows[-1]) * len(rows) > _MAX_ELEMENTS:
                raise NotUnderstood("its value is too large")
        self._next()
        self._in_list = outer
        rows = [[part for part in row if part.shape != (0, 0)] for row in rows]
        return np.block([row for row in rows if row] or [[np.zeros((0, 0))]])

    def _subscripts(self, table: Array) -> Any:
        outer = self._in_list, self._end
        indices = []
        for opening, size in zip("(,", table.shape):
            self._expect(opening)
            self._in_list, self._end = False, size
            if self._peek() == ":":
                self._next()
                indices.append(np.arange(size))
                continue
            chosen = self._binary().ravel(order="F")
            index = floats(np.flatnonzero(chosen) + 1 if chosen.dtype == bool else chosen)
            if ((index < 1) | (index > size) | (index != np.round(index))).any():
                raise NotUnderstood("an index lies outside the table")
            indices.append(index.astype(int) - 1)
        self._expect(")")
        self._in_list, self._end = outer
        if len(indices[0]) * len(indices[1]) > _MAX_ELEMENTS:
            raise NotUnderstood("its value is too large")
        return np.ix_(*indices)


def _range(first: float, last: float) -> Array:
    if not last - first < _MAX_ELEMENTS:
        raise NotUnderstood("its value is too large")
    return np.arange(first, last + 1e-9)[None]
