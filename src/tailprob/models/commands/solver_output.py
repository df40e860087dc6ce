"""Finding the numbers in what an external solver wrote."""

import contextlib
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from tailprob.basics import checks
from tailprob.errors import InputError, ModelError
from tailprob.files.text import MEGABYTE, decode
from tailprob.models.commands.number_text import numbers_in, plain, to_float, tokens, unreadable

SEARCHED_BYTES = 16 * MEGABYTE
_LONGEST_LINE, _AROUND = 4096, 40  # characters that are looked at
_SPOILT = r"(?:\*{3}|[-+]?(?i:nan|inf)\b|[-+]?\.?\d)"
_GOES_ON = re.compile(r",\d|#|\s*[eE][-+]|\s*[x*\u00d7]\s*10")


class PatternMatches(NamedTuple):
    """The values of all a pattern's `matches`. Without a pattern, `label` is the word before the last number."""

    matches: list[float]
    label: str


@dataclass(frozen=True)
class Reading:
    """Where one output stands. Without a `file` it is on stdout, and with `all` it is a vector of every match.

    `matches` is how often the pattern must match, or "any". Without it, the calls so far set the number.
    """

    file: str | None = None
    pattern: str | None = None
    json_key: str | None = None
    all: bool = False
    matches: int | str | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(text, str | None) for text in (self.file, self.pattern, self.json_key)):
            raise InputError("file, pattern and json_key must be text.")
        if not isinstance(self.all, bool):
            raise InputError(f"all must be true or false, not {self.all!r}.")
        if self.pattern is not None and self.json_key is not None:
            raise InputError("Give either pattern or json_key, not both.")
        check_pattern("pattern", self.pattern or "")
        if self.matches not in (None, "any"):
            checks.whole_number('matches, unless it is "any",', self.matches)
            if self.pattern is None:
                raise InputError("matches counts those of a pattern, so give one.")
        check_is_inside(self.file or ".")

    @classmethod
    def of(cls, name: str, entry: Any, file: str | None, matches: int | str | None) -> "Reading":
        """From a pattern, or from a table of this class's fields."""
        try:
            if not isinstance(entry, str | Mapping):
                raise InputError("give a pattern, or a table with file, pattern, json_key, all or matches.")
            keys = {"pattern": entry} if isinstance(entry, str) else entry
            for key in keys:
                checks.one_of("key", key, [field.name for field in fields(cls)])
            return cls(**{"file": file, "matches": matches if "pattern" in keys else None, **keys})
        except InputError as error:
            raise InputError(f"The output {name!r}: {error}") from None

    def identity(self) -> str:
        counted = (self.matches,) * (self.matches not in (None, "any"))
        return repr((self.file, self.pattern, self.json_key, self.all, *counted))

    def found_in(self, text: str) -> PatternMatches | None:
        """What to compare with other calls, where the last of several numbers is taken. A wrong count raises."""
        if self.json_key is not None or self.matches == "any" or (self.all and self.matches is None):
            return None
        text = _as_searched(text, self.pattern)
        if self.pattern is None:
            line = next(line for line in reversed(text.splitlines()) if any(tokens(line[-_LONGEST_LINE:])))
            line = line[-_LONGEST_LINE:]
            return PatternMatches([0.0], "".join(re.findall(r"[^\W\d]+", line[: list(tokens(line))[-1].start])[-1:]))
        matches = _matches(text, self.pattern)
        if self.matches is None:
            return PatternMatches([_roughly(match) for match in matches], "")
        if len(matches) != self.matches:
            raise ModelError(f"{self.pattern!r} has {len(matches):,} of the {self.matches} matches that it should have")
        return None

    def read(self, text: str, may_be_vector: bool) -> float | list[float]:
        if self.json_key is not None and may_be_vector:
            value = _json_value(text, self.json_key)
            return (
                [to_float(str(item)) for item in value] if value and isinstance(value, list) else to_float(str(value))
            )
        if not self.all:
            return read_number(text, self.pattern, self.json_key)
        text = _as_searched(text, self.pattern)
        if self.pattern is not None:
            return [_captured(match) for match in _matches(text, self.pattern)]
        if not (found := [number for line in text.splitlines() for number in numbers_in(line)]):
            raise ModelError("its output has no number")
        return found


def check_pattern(name: str, pattern: str) -> None:
    try:
        re.compile(pattern)
    except (re.error, TypeError) as error:
        raise InputError(f"{name} is not a regular expression: {error}.") from None


def line_that_matches(path: Path, pattern: str) -> str | None:
    """The first one, in a file of any size."""
    with path.open("rb") as file:
        while data := file.read(SEARCHED_BYTES) + file.readline(SEARCHED_BYTES):
            text = _as_searched(_decoded(data), pattern)
            if found := re.search(pattern, text, re.MULTILINE):
                start = max(text.rfind("\n", 0, found.start()) + 1, found.start() - 2 * _AROUND)
                return text[start : found.end() + 2 * _AROUND].strip().partition("\n")[0]
    return None


def check_is_inside(name: str) -> None:
    """By the rules of Windows, which has the most ways out, since a study may move there."""
    if PureWindowsPath(name).anchor or ".." in PureWindowsPath(name).parts:
        raise InputError(f"{name!r} must be a file name inside the call's own folder.")


def tail(path: Path, size: int) -> str:
    """The end of a file, from a line's start."""
    with path.open("rb") as file:
        is_cut = file.seek(max(0, path.stat().st_size - size)) > 0
        data = file.read(size)
    text = _decoded(data)
    return text.partition("\n")[2] or text if is_cut else text


def _decoded(data: bytes) -> str:
    return decode(data) or data.decode(errors="replace")


def _as_searched(text: str, pattern: str | None) -> str:
    """Every line ends in a line feed alone, unless the pattern itself asks for a carriage return."""
    if "\r" in text and not re.search(r"\\r|\r", pattern or ""):
        text = re.sub(r"\r+\n?", "\n", text)
    return plain(text)


def _roughly(match: re.Match[str]) -> float:
    try:
        return to_float(match[1 if match.re.groups else 0] or "")
    except ModelError:
        return math.nan


def read_number(text: str, pattern: str | None, json_key: str | None) -> float:
    if json_key is not None:
        return to_float(str(_json_value(text, json_key)))
    text = _as_searched(text, pattern)
    if pattern is None:
        for line in reversed(text.splitlines()):
            if numbers := numbers_in(line[-_LONGEST_LINE:], last_only=True):
                return numbers[0]
        raise ModelError("its output has no number")
    return _captured(_matches(text, pattern)[-1])


def _matches(text: str, pattern: str) -> list[re.Match[str]]:
    matches = list(re.finditer(pattern, text, re.MULTILINE))
    if not matches:
        raise ModelError(f"nothing in its output matches {pattern!r}")
    # A label that is followed by an overflow must not leave its place to the same label's earlier number.
    with contextlib.suppress(re.error):
        label = re.split(r"(?<!\\)\((?!\?)", pattern)[0]
        if label != pattern and re.search(r"(?<!\\)[^\W\d]{2}", label):
            for spoilt in re.finditer(rf"(?:{label})\s*{_SPOILT}.*", text[matches[-1].end() :], re.MULTILINE):
                raise unreadable(spoilt[0])
    return matches


def _captured(match: re.Match[str]) -> float:
    """A pattern that is too narrow catches only part of a number, such as its digits without the exponent."""
    group, text = 1 if match.re.groups else 0, match.string
    value, (start, end) = to_float(caught := match[group] or ""), match.span(group)
    start, end = start + len(caught) - len(caught.lstrip()), end - len(caught) + len(caught.rstrip())
    left = max(text.rfind("\n", 0, start) + 1, start - _AROUND)
    left = start if re.search(r"-\(", match.re.pattern) else left  # the dash is the pattern's own
    line = text[left : end + _AROUND].partition("\n")[0]
    for token in tokens(line):
        if token.start < end - left and token.end > start - left:
            whole = line[token.start : token.end]
            is_part = not math.isclose(to_float(whole), value, rel_tol=1e-2) and not math.isnan(value)
            is_fixed_width = token.end > end - left and re.search(r"\{\d+\}\)", match.re.pattern)
            if (is_part and not is_fixed_width) or (not token.is_clean and _GOES_ON.match(text, end)):
                raise ModelError(f"the pattern caught only {caught.strip()!r} of {line.strip()[-60:]!r}")
    return value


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
