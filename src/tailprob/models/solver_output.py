"""Finding the numbers in what an external solver wrote."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from tailprob import checks
from tailprob.errors import InputError, ModelError
from tailprob.files.text import MEGABYTE, decode

SEARCHED_BYTES = 16 * MEGABYTE

# NaN and Fortran's overflow stars count as numbers, so that an earlier number is never taken in their place.
_NUMBER = re.compile(
    r"(?<![\w.])(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+|(?<=\.\d)[-+]\d{3}|(?<=\d\d)[-+]\d{3})?(?![\d.]\d)"
    r"|[-+]?(?:nan|inf(?:inity)?)\b|(?<==)\s*\*{3,})",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True)
class Reading:
    """Where one output stands. Without a `file` it is on stdout, and with `all` it is a vector of every match."""

    file: str | None = None
    pattern: str | None = None
    json_key: str | None = None
    all: bool = False

    def __post_init__(self) -> None:
        if not all(isinstance(text, str | None) for text in (self.file, self.pattern, self.json_key)):
            raise InputError("file, pattern and json_key must be text.")
        if not isinstance(self.all, bool):
            raise InputError(f"all must be true or false, not {self.all!r}.")
        if self.pattern is not None and self.json_key is not None:
            raise InputError("Give either pattern or json_key, not both.")
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise InputError(f"pattern is not a regular expression: {error}.") from None
        check_is_inside(self.file or ".")

    @classmethod
    def of(cls, name: str, entry: Any, file: str | None) -> "Reading":
        """From a pattern, or from a table of this class's fields."""
        try:
            if not isinstance(entry, str | Mapping):
                raise InputError("give a pattern, or a table with file, pattern, json_key or all.")
            keys = {"pattern": entry} if isinstance(entry, str) else entry
            for key in keys:
                checks.one_of("key", key, [field.name for field in fields(cls)])
            return cls(**{"file": file, **keys})
        except InputError as error:
            raise InputError(f"The output {name!r}: {error}") from None

    def read(self, text: str, may_be_vector: bool) -> float | list[float]:
        if self.json_key is not None and may_be_vector:
            value = _json_value(text, self.json_key)
            return (
                [_to_float(str(item)) for item in value] if value and isinstance(value, list) else _to_float(str(value))
            )
        if not self.all:
            return read_number(text, self.pattern, self.json_key)
        if not (found := _NUMBER.findall(text) if self.pattern is None else _matches(text, self.pattern)):
            raise ModelError("its output has no number")
        return list(map(_to_float, found))


def check_is_inside(name: str) -> None:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"{name!r} must be a file name inside the call's own folder.")


def tail(path: Path, size: int) -> str:
    """The end of a file, from a line's start."""
    with path.open("rb") as file:
        is_cut = file.seek(max(0, path.stat().st_size - size)) > 0
        data = file.read(size)
    try:
        text = decode(data)
    except UnicodeDecodeError:
        text = data.decode(errors="replace")
    return text.partition("\n")[2] or text if is_cut else text


def read_number(text: str, pattern: str | None, json_key: str | None) -> float:
    if json_key is not None:
        return _to_float(str(_json_value(text, json_key)))
    if pattern is None:
        for line in reversed(text.splitlines()):
            if numbers := _NUMBER.findall(line):
                return _to_float(numbers[-1])
        raise ModelError("its output has no number")
    return _to_float(_matches(text, pattern)[-1])


def _matches(text: str, pattern: str) -> list[str]:
    matches = list(re.finditer(pattern, text, re.MULTILINE))
    if not matches:
        raise ModelError(f"nothing in its output matches {pattern!r}")
    return [match[1 if match.re.groups else 0] or "" for match in matches]


def _to_float(text: str) -> float:
    # Fortran writes 1.0D+03, and drops the letter from three-digit exponents.
    spelled = re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]\d))", "e", text.strip())
    try:
        return float(spelled)
    except ValueError:
        raise ModelError(f"it wrote {text.strip()[:40]!r} where the number should be") from None


def _json_value(text: str, key: str) -> Any:
    for candidate in (text, text.strip().rpartition("\n")[2]):
        try:
            value = json.loads(candidate)
            for part in [key] if key in value else key.split("."):
                value = value[int(part) if isinstance(value, list) else part]
        except (ValueError, LookupError, TypeError, RecursionError):
            continue
        return value
    raise ModelError(f"its output is not JSON with the key {key!r}")
