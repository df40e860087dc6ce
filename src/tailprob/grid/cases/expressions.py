"""The arithmetic that MATPOWER case files use, interpreted on NumPy arrays. Nothing is run as code.

The parser is one of recursive descent, and works out each value as it goes. As in MATLAB, every value is a table with
two dimensions, and indices count from 1.

To "take" a token is to move past it. Each method that takes tokens leaves the position after what it has read.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats

# Deeper nesting is refused, before it can exhaust Python's stack.
_MAX_DEPTH = 40
# A value with more entries is refused, before it can exhaust the memory.
_MAX_ELEMENTS = 50_000_000
# This captures any blanks, and then a token: a number, a name, an operator of two characters, or any one character.
_TOKEN = re.compile(
    r"(\s*)("
    r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
    r"|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
    r"|\.[*/^]|[<>=~]=|&&|\|\|"
    r"|\S)"
)


class NotUnderstood(Exception):
    """The text is outside the small part of MATLAB that is interpreted."""


def _check_size(element_count: float) -> None:
    """Raise NotUnderstood if a value with `element_count` entries would be too large."""
    if element_count > _MAX_ELEMENTS:
        raise NotUnderstood("its value is too large")


def _range(first: float, last: float) -> Array:
    """Return MATLAB's first:last, as a row."""
    if not last - first < _MAX_ELEMENTS:  # This refuses NaN too.
        raise NotUnderstood("its value is too large")
    return np.arange(first, last + 1e-9)[None]


def _find(table: Array) -> Array:
    """Return MATLAB's find: where the entries are not 0, counted down the columns. Only a row gives a row."""
    positions = np.flatnonzero(table.T) + 1.0
    return floats(positions.reshape((1, -1) if len(table) == 1 else (-1, 1)))


_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": True, "false": False}
_AS_IN_NUMPY = ("sqrt", "abs", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "isinf", "isnan")
_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _AS_IN_NUMPY} | {"find": _find}
BUILT_IN = {*_CONSTANTS, *_FUNCTIONS}
# These are the binary operators, from those that bind least to those that bind most.
_OPERATOR_LEVELS: list[dict[str, Any]] = [
    {"||": lambda a, b: np.atleast_2d(bool(a.item()) or bool(b.item()))},
    {"&&": lambda a, b: np.atleast_2d(bool(a.item()) and bool(b.item()))},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "~=": np.not_equal},
    {":": lambda first, last: _range(first.item(), last.item())},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, "/": np.divide, ".*": np.multiply, "./": np.divide},
]


class Expression:
    """The `text` of one MATLAB expression in the given `variables`. It can be evaluated once.

    `variables` has the table of each known name, such as "mpc.bus".
    """

    def __init__(self, text: str, variables: Mapping[str, Array]) -> None:
        # Each token comes with the blanks before it. Two empty ones mark the end, so that looking ahead is safe.
        self._tokens: list[tuple[str, str]] = [*_TOKEN.findall(text), ("", ""), ("", "")]
        self._variables = variables
        self._position = 0
        self._depth = 0
        self._end_value = 0  # Inside a subscript, this is what the word "end" stands for.
        self._is_in_list = False  # Directly inside square brackets, a blank can separate two elements.

    def value(self) -> Array:
        """Return the expression's value as a table, or raise NotUnderstood."""
        return self._parse_all(self._binary)

    def subscripts(self, table: Array) -> Any:
        """Return NumPy's index into the `table` for a text of the form `(rows, columns)`, or raise NotUnderstood."""
        return self._parse_all(lambda: self._subscripts(table))

    def _parse_all(self, parse: Callable[[], Any]) -> Array:
        """Return what `parse` gives, which must use up the text. Any error in the arithmetic becomes NotUnderstood."""
        try:
            with np.errstate(all="ignore", invalid="raise"):  # MATLAB would go on with complex numbers.
                result: Array = parse()
        except (ValueError, IndexError, TypeError, ArithmeticError) as error:
            raise NotUnderstood(str(error)) from None
        self._expect("")
        return result

    def _peek(self) -> str:
        """Return the next token without taking it. It is "" at the end."""
        return self._tokens[self._position][1]

    def _next(self) -> str:
        """Take the next token, and return it."""
        token = self._peek()
        self._position += 1
        return token

    def _expect(self, expected: str) -> None:
        """Take the next token, which must be the `expected` one."""
        token = self._next()
        if token != expected:
            raise NotUnderstood(f"unexpected {token!r}" if token else "it ends too early")

    def _has_blank_before(self, ahead: int = 0) -> bool:
        """Return whether there is a blank before the next token, or before the one that lies `ahead` of that."""
        return bool(self._tokens[self._position + ahead][0])

    def _binary(self, level: int = 0) -> Array:
        """Take operands that are joined by operators of this `level` or of higher ones, and return their value.

        `level` is a position in `_OPERATOR_LEVELS`, so that 0 takes a whole expression.
        """
        if level == len(_OPERATOR_LEVELS):
            return self._unary()
        operators = _OPERATOR_LEVELS[level]
        left = self._binary(level + 1)
        operator_count = 0
        while self._peek() in operators and not self._starts_element():
            symbol = self._next()
            right = self._binary(level + 1)
            operator_count += 1
            is_matrix_algebra = right.size > 1 and (symbol == "/" or (symbol == "*" and left.size > 1))
            if is_matrix_algebra or (symbol == ":" and operator_count > 1):
                raise NotUnderstood("matrix algebra and ranges with a step are not supported")
            _check_size(int(np.prod(np.broadcast_shapes(left.shape, right.shape))))
            left = operators[symbol](left.astype(float), right.astype(float))
        return left

    def _starts_element(self) -> bool:
        """Return whether the next token is the sign of a new element. `[1 -2]` is two numbers, and `[1 - 2]` is one."""
        is_sign = self._peek() in ("+", "-")
        return self._is_in_list and is_sign and self._has_blank_before() and not self._has_blank_before(1)

    def _unary(self, *, takes_power: bool = True) -> Array:
        """Take an operand with its signs and powers, and return its value.

        An exponent takes no power of its own (`takes_power` is False), since MATLAB reads a^b^c as (a^b)^c.
        """
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise NotUnderstood(f"it is nested more than {_MAX_DEPTH} deep")
        if self._peek() in ("-", "+", "~"):
            symbol = self._next()
            operand = self._unary(takes_power=takes_power)
            sign = -1.0 if symbol == "-" else 1.0
            value = np.asarray(operand == 0 if symbol == "~" else operand * sign)
        else:
            value = np.atleast_2d(self._atom())
            while takes_power and self._peek() in ("^", ".^"):
                symbol = self._next()
                if symbol == "^" and value.size > 1:
                    raise NotUnderstood("matrix powers are not supported")
                value = value.astype(float) ** self._unary(takes_power=False).item()
        self._depth -= 1
        return value

    def _atom(self) -> Any:
        """Take a number, a bracket, a variable with any subscripts, a call or a constant, and return its value."""
        token = self._next()
        if token.removeprefix(".")[:1].isdigit():
            return float(token.lower().replace("d", "e"))
        if token == "(":
            return self._parenthesised()
        if token == "[":
            return self._list()
        # In a list, "a (1)" is two elements.
        has_arguments = self._peek() == "(" and not (self._is_in_list and self._has_blank_before())
        if token in self._variables:
            table = self._variables[token]
            return table[self._subscripts(table)] if has_arguments else table
        if token in _FUNCTIONS and has_arguments:
            self._next()
            return _FUNCTIONS[token](self._parenthesised().astype(float))
        if token == "end" and self._end_value:
            return float(self._end_value)
        if token in _CONSTANTS:
            return _CONSTANTS[token]
        raise NotUnderstood(f"{token!r} is unknown" if token else "it ends too early")

    def _parenthesised(self) -> Array:
        """Take what follows an opening parenthesis, with the closing one, and return its value."""
        was_in_list = self._is_in_list
        self._is_in_list = False
        value = self._binary()
        self._expect(")")
        self._is_in_list = was_in_list
        return value

    def _list(self) -> Array:
        """Take what follows an opening square bracket, with the closing one, and return its elements as one table."""
        was_in_list = self._is_in_list
        self._is_in_list = True
        rows: list[list[Array]] = [[]]
        while self._peek() != "]":
            if self._peek() == ";":
                self._next()
                rows.append([])
            elif self._peek() == ",":
                self._next()
            else:
                rows[-1].append(self._binary())
            _check_size(sum(element.size for element in rows[-1]) * len(rows))
        self._next()
        self._is_in_list = was_in_list
        # An element [] adds nothing.
        rows = [[element for element in row if element.shape != (0, 0)] for row in rows]
        rows = [row for row in rows if row]
        return np.block(rows) if rows else np.zeros((0, 0))

    def _subscripts(self, table: Array) -> Any:
        """Take `(rows, columns)`, and return NumPy's index for that part of the `table`."""
        was_in_list = self._is_in_list
        outer_end_value = self._end_value
        self._is_in_list = False
        self._expect("(")
        rows = self._subscript(table.shape[0])
        self._expect(",")
        columns = self._subscript(table.shape[1])
        self._expect(")")
        self._is_in_list = was_in_list
        self._end_value = outer_end_value
        _check_size(len(rows) * len(columns))
        return np.ix_(rows, columns)

    def _subscript(self, size: int) -> Indices:
        """Take the subscript of a dimension of this `size`, and return the positions that it means, from 0."""
        self._end_value = size
        if self._peek() == ":":
            self._next()
            return np.arange(size)
        chosen = self._binary().ravel(order="F")
        from_one = floats(np.flatnonzero(chosen) + 1 if chosen.dtype == bool else chosen)
        if ((from_one < 1) | (from_one > size) | (from_one != np.round(from_one))).any():
            raise NotUnderstood("an index lies outside the table")
        return np.asarray(from_one.astype(int) - 1)
