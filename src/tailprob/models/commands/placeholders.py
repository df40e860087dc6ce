"""Values as a solver's input files and arguments get them."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from tailprob.errors import InputError

# CalculiX and Abaqus read this many characters of a number, and drop the rest without a word.
WIDEST = 20
_FORMAT = r"[<>]?[+ ]?#?0?(?P<width>[1-9]\d?)?(?:\.\d\d?)?(?P<kind>[deEfgG])?"
_PLACEHOLDER = re.compile(
    r"\{(?P<escaped>\{)?(?P<name>[^\W\d]\w*(?:\[\d+\])?)(?::(?P<format>[^{}\n]{1,12}))?\}(?(escaped)\})"
)


class Placeholder(NamedTuple):
    name: str
    format: str = ""

    @property
    def stem(self) -> str:
        """The name without its index."""
        return self.name.partition("[")[0]

    def __str__(self) -> str:
        return f"{{{self.name}{f':{self.format}' * bool(self.format)}}}"

    def text(self, value: float) -> str:
        """A width is never passed, since the next field of a fixed-width file would then be misread."""
        parts = re.fullmatch(_FORMAT, self.format)
        assert parts is not None
        width = int(parts["width"] or 0)
        if parts["kind"] == "d":
            if value % 1:
                fix = f"Vary it among choices, or round it by {{{self.name}:.0f}}."
                raise InputError(f"{self} is for whole numbers, but its value is {value:.6g}. {fix}")
            text = format(int(value), self.format)
        else:
            text = format(value, self.format) if parts["kind"] or "." in self.format else ""
        if text and len(text) <= (width or len(text)):
            return text
        text = within(value, width or WIDEST)
        if len(text) > (width or WIDEST):
            raise InputError(f"{value:.6g} does not fit into {self}. Widen the field, or use other units.")
        return text.ljust(width) if self.format.startswith("<") else text.rjust(width)


def within(value: float, width: int) -> str:
    """The nearest number that has this many characters at most, or else the shortest one."""
    if len(text := repr(value)) <= width and ("." in text or width == WIDEST):
        return text
    # Fortran puts a decimal point of its own into a field that has none, so each of these has one.
    forms = [f"{value:#.{digits}{kind}}" for kind in "fe" for digits in range(min(width, 17))]
    forms += [re.sub(r"(?<![\d.])0(?=\.\d)|(?<=e)\+?0(?=\d)|(?<=e)\+|(?<=e-)0(?=\d)", "", form) for form in forms]
    fitting = [form for form in forms if len(form) <= width and (float(form) or not value)]
    return min(fitting, key=lambda form: abs(float(form) - value)) if fitting else text


def placeholders_in(text: str, known: Collection[str]) -> Iterator[Placeholder]:
    """With a format, a name that is not `known` may be a script's own, so it is no placeholder."""
    for found in _PLACEHOLDER.finditer(text):
        if not found["escaped"] and _is_ours(found, known):
            yield Placeholder(found["name"], found["format"] or "")


def look_alikes(text: str, known: Collection[str]) -> Iterator[Placeholder]:
    """Those that stay as they are for an unknown name or an unknown format alone."""
    for found in _PLACEHOLDER.finditer(text):
        is_format = bool(found["format"] and re.fullmatch(_FORMAT, found["format"]))
        if found["format"] and not found["escaped"] and is_format != (found["name"].partition("[")[0] in known):
            yield Placeholder(found["name"], found["format"])


def fill(text: str, values: Mapping[str, float], known: Collection[str]) -> str:
    def filled(found: re.Match[str]) -> str:
        if not _is_ours(found, known):
            return found[0]
        placeholder = Placeholder(found["name"], found["format"] or "")
        return str(placeholder) if found["escaped"] else placeholder.text(values[placeholder.name])

    return _PLACEHOLDER.sub(filled, text)


def _is_ours(found: re.Match[str], known: Collection[str]) -> bool:
    return not found["format"] or (
        found["name"].partition("[")[0] in known and bool(re.fullmatch(_FORMAT, found["format"]))
    )
