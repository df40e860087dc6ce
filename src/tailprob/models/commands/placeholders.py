"""Placeholders such as `{R}` and `{load[2]:.6e}`, and how values are written into a solver's files and arguments.

`names` are always the inputs, parameters and definitions that a placeholder may use. Double braces escape one.
A definition is a named formula of the others. A `match` is one of the regular expression `_PLACEHOLDER`.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from tailprob.errors import InputError

# CalculiX and Abaqus read this many characters of a number, and drop the rest without a word.
WIDEST = 20
# The part of Python's format specification that is allowed: alignment, sign, width, precision and kind.
_FORMAT = r"[<>]?[+ ]?#?0?(?P<width>[1-9]\d?)?(?:\.\d\d?)?(?P<kind>[deEfgG])?"
_PLACEHOLDER = re.compile(
    r"\{(?P<escaped>\{)?(?P<name>[^\W\d]\w*(?:\[\d+\])?)(?::(?P<format>[^{}\n]{1,12}))?\}(?(escaped)\})"
)


class Placeholder(NamedTuple):
    """One placeholder in a template or an argument.

    Attributes
    ----------
    name
        The name of the value, with its index if it is an element of a vector.
    format
        The text after the colon, or "".
    """

    name: str
    format: str = ""

    @property
    def stem(self) -> str:
        """The name without its index."""
        return self.name.partition("[")[0]

    def __str__(self) -> str:
        inside = f"{self.name}:{self.format}" if self.format else self.name
        return "{" + inside + "}"

    def text(self, value: float) -> str:
        """Return the value as this placeholder writes it, or raise `InputError` if it cannot be written so.

        The text is never longer than the format's width, since the next field of a fixed-width file would be misread.
        """
        spec = re.fullmatch(_FORMAT, self.format)
        assert spec is not None
        width = int(spec["width"] or 0)
        if spec["kind"] == "d":
            if value % 1:
                fix = f"Vary it among choices, or round it by {{{self.name}:.0f}}."
                raise InputError(f"{self} is for whole numbers, but its value is {value:.6g}. {fix}")
            text = format(int(value), self.format)
        elif spec["kind"] or "." in self.format:
            text = format(value, self.format)
        else:
            text = ""
        if text and (not width or len(text) <= width):
            return text
        # The format sets no digits, or too many for its width, so as many are written as fit.
        text = within(value, width or WIDEST)
        if len(text) > (width or WIDEST):
            raise InputError(f"{value:.6g} does not fit into {self}. Widen the field, or use other units.")
        return text.ljust(width) if self.format.startswith("<") else text.rjust(width)


def within(value: float, width: int) -> str:
    """Return the most accurate text of a value in at most `width` characters, or its `repr` if none fits."""
    text = repr(value)
    if len(text) <= width and ("." in text or width == WIDEST):
        return text
    # Fortran puts a decimal point of its own into a field that has none, so each of these has one.
    # A float has at most 17 significant digits.
    forms = [f"{value:#.{digits}{kind}}" for kind in "fe" for digits in range(min(width, 17))]
    # Shorter spellings leave room for more digits: .5 for 0.5, 1.e5 for 1.e+05, and 1.e-5 for 1.e-05.
    forms += [re.sub(r"(?<![\d.])0(?=\.\d)|(?<=e)\+?0(?=\d)|(?<=e)\+|(?<=e-)0(?=\d)", "", form) for form in forms]
    fitting = [form for form in forms if len(form) <= width and (float(form) or not value)]
    return min(fitting, key=lambda form: abs(float(form) - value)) if fitting else text


def placeholders_in(text: str, names: Collection[str]) -> Iterator[Placeholder]:
    """Yield the placeholders in a text, in order and with repeats."""
    for match in _PLACEHOLDER.finditer(text):
        if not match["escaped"] and _is_placeholder(match, names):
            yield Placeholder(match["name"], match["format"] or "")


def look_alikes(text: str, names: Collection[str]) -> Iterator[Placeholder]:
    """Yield each `{name:format}` in the text that is not filled in, because just one of its two parts is unknown."""
    for match in _PLACEHOLDER.finditer(text):
        if match["format"] and not match["escaped"] and _has_valid_format(match) != _has_valid_name(match, names):
            yield Placeholder(match["name"], match["format"])


def fill(text: str, values: Mapping[str, float], names: Collection[str]) -> str:
    """Return the text with the `values` in its placeholders, and with single braces around the escaped ones."""

    def filled(match: re.Match[str]) -> str:
        if not _is_placeholder(match, names):
            return match[0]
        placeholder = Placeholder(match["name"], match["format"] or "")
        return str(placeholder) if match["escaped"] else placeholder.text(values[placeholder.name])

    return _PLACEHOLDER.sub(filled, text)


def _is_placeholder(match: re.Match[str], names: Collection[str]) -> bool:
    """Return whether a match of `_PLACEHOLDER` is meant as one.

    With a colon it may be a script's own code, so there both its name and its format must be valid.
    """
    return not match["format"] or (_has_valid_name(match, names) and _has_valid_format(match))


def _has_valid_name(match: re.Match[str], names: Collection[str]) -> bool:
    """Return whether the matched name, without any index, is among the `names`."""
    return Placeholder(match["name"]).stem in names


def _has_valid_format(match: re.Match[str]) -> bool:
    """Return whether the matched text after the colon is a format that `_FORMAT` allows."""
    return bool(re.fullmatch(_FORMAT, match["format"]))
