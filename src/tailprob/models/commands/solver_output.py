"""Finding the numbers in what an external solver wrote.

An output is the last number in a text, the last match of a regular expression, or the value at a JSON key. If it
cannot be read beyond question, `ModelError` is raised, and the call has failed.

A call is one run of the solver, in a folder of its own. A `pattern` is the user's regular expression, or None if the
last number is wanted. A token is a number in a line, or the stars of an overflowed field. It is clean if it is a
complete number by itself.
"""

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
_LONGEST_LINE = 4096  # characters at the end of a line that are searched for its last number
_AROUND = 40  # characters on each side of a match that are looked at
# A match may differ by this share from the whole number that it is part of, as when it leaves out late digits.
_PARTIAL_MATCH_TOLERANCE = 1e-2
# What stands in place of a value: the stars of an overflow, NaN, infinity, or the start of a number.
_VALUE_START = r"(?:\*{3}|[-+]?(?i:nan|inf)\b|[-+]?\.?\d)"
# What shows that a number goes on: a decimal comma, the # of 1.#INF, an exponent, or a power of ten.
_GOES_ON = re.compile(r",\d|#|\s*[eE][-+]|\s*[x*\u00d7]\s*10")


class PatternMatches(NamedTuple):
    """The form of one output in one call, for comparison with other calls.

    Attributes
    ----------
    matches
        The value of each match of the pattern. Without a pattern, this is one zero.
    label
        Without a pattern, the word before the last number. Otherwise it is "".
    """

    matches: list[float]
    label: str


@dataclass(frozen=True)
class Reading:
    """Where one output of a solver stands. Without a pattern or a JSON key, it is the last number.

    Attributes
    ----------
    file
        The file in the call's folder, or None for stdout.
    pattern
        A regular expression. The number is its first group, or the whole match if it has none.
    json_key
        The key of the value, with dots between the levels, if the text is JSON.
    all
        Whether the output is a vector of every match, in place of the last one.
    matches
        How often the pattern must match, or "any". With None, the calls so far set the number.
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
        """Build the reading of the output `name` from its `entry`: a pattern, or a dict of this class's fields.

        `file` and `matches` are the command's, and hold where the entry gives none.
        """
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
        """Return these settings as a text, by which a file of stored calls notices that they have changed."""
        settings: list[object] = [self.file, self.pattern, self.json_key, self.all]
        if self.matches not in (None, "any"):
            settings.append(self.matches)
        return repr(tuple(settings))

    def matches_in(self, text: str) -> PatternMatches | None:
        """Return the pattern's matches or the last number's label, or None if calls need not be compared by them.

        If the reading fixes the number of matches, any other number raises `ModelError`.
        """
        if self.json_key is not None or self.matches == "any" or (self.all and self.matches is None):
            return None
        text = _as_searched(text, self.pattern)
        if self.pattern is None:
            return PatternMatches(matches=[0.0], label=_word_before_last_number(text))
        matches = _matches(text, self.pattern)
        if self.matches is None:
            return PatternMatches(matches=[_value_or_nan(match) for match in matches], label="")
        if len(matches) != self.matches:
            raise ModelError(f"{self.pattern!r} has {len(matches):,} of the {self.matches} matches that it should have")
        return None

    def read(self, text: str, may_be_vector: bool) -> float | list[float]:
        """Return the output in this text. A list in JSON is taken as a vector only if it `may_be_vector`."""
        if self.json_key is not None and may_be_vector:
            value = _json_value(text, self.json_key)
            if value and isinstance(value, list):
                return [to_float(str(item)) for item in value]
            return to_float(str(value))
        if not self.all:
            return read_number(text, self.pattern, self.json_key)
        text = _as_searched(text, self.pattern)
        if self.pattern is not None:
            return [_captured(match) for match in _matches(text, self.pattern)]
        numbers = [number for line in text.splitlines() for number in numbers_in(line)]
        if not numbers:
            raise ModelError("its output has no number")
        return numbers


def _word_before_last_number(text: str) -> str:
    """Return the last word before the text's last number on the same line, or "". The text must have a number."""
    line_ends = (line[-_LONGEST_LINE:] for line in reversed(text.splitlines()))
    line = next(line for line in line_ends if any(tokens(line)))
    last_number = list(tokens(line))[-1]
    words = re.findall(r"[^\W\d]+", line[: last_number.start])
    return str(words[-1]) if words else ""


def check_pattern(name: str, pattern: str) -> None:
    """Raise `InputError` unless the pattern is a regular expression. The message calls it `name`."""
    try:
        re.compile(pattern)
    except (re.error, TypeError) as error:
        raise InputError(f"{name} is not a regular expression: {error}.") from None


def line_that_matches(path: Path, pattern: str) -> str | None:
    """Return the first line that matches `pattern` in the file at `path`, or None.

    The file may be of any size. A long line is cut to the part around the match.
    """
    with path.open("rb") as file:
        while True:
            # Each chunk runs on to the end of a line, so that no line is split.
            chunk = file.read(SEARCHED_BYTES) + file.readline(SEARCHED_BYTES)
            if not chunk:
                return None
            text = _as_searched(_decoded(chunk), pattern)
            match = re.search(pattern, text, re.MULTILINE)
            if match:
                line_start = text.rfind("\n", 0, match.start()) + 1
                start = max(line_start, match.start() - 2 * _AROUND)
                return text[start : match.end() + 2 * _AROUND].strip().partition("\n")[0]


def check_is_inside(name: str) -> None:
    """Raise `InputError` if a file name leads out of the call's folder.

    It is judged by the rules of Windows, which has the most ways out, since a study may move there.
    """
    if PureWindowsPath(name).anchor or ".." in PureWindowsPath(name).parts:
        raise InputError(f"{name!r} must be a file name inside the call's own folder.")


def tail(path: Path, size: int) -> str:
    """Return the last `size` bytes of the file at `path` as text, without a first line that the cut has split."""
    with path.open("rb") as file:
        start = max(0, path.stat().st_size - size)
        file.seek(start)
        text = _decoded(file.read(size))
    if start == 0:
        return text
    return text.partition("\n")[2] or text


def _decoded(data: bytes) -> str:
    """Return the bytes `data` as text, with a replacement character for any that cannot be decoded."""
    return decode(data) or data.decode(errors="replace")


def _as_searched(text: str, pattern: str | None) -> str:
    """Return the text as a pattern sees it: without colours, and with a line feed alone at each line's end.

    Carriage returns stay if the pattern itself asks for one.
    """
    if "\r" in text and not re.search(r"\\r|\r", pattern or ""):
        text = re.sub(r"\r+\n?", "\n", text)
    return plain(text)


def _value_or_nan(match: re.Match[str]) -> float:
    """Return the number that a match has caught, or NaN if it is no number."""
    try:
        return to_float(match[1 if match.re.groups else 0] or "")
    except ModelError:
        return math.nan


def read_number(text: str, pattern: str | None, json_key: str | None) -> float:
    """Return the one number in a solver's text: at `json_key`, the last match of `pattern`, or else the last one."""
    if json_key is not None:
        return to_float(str(_json_value(text, json_key)))
    text = _as_searched(text, pattern)
    if pattern is None:
        for line in reversed(text.splitlines()):
            numbers = numbers_in(line[-_LONGEST_LINE:], last_only=True)
            if numbers:
                return numbers[0]
        raise ModelError("its output has no number")
    return _captured(_matches(text, pattern)[-1])


def _matches(text: str, pattern: str) -> list[re.Match[str]]:
    """Return all matches of a pattern in the text, or raise `ModelError` if there is none.

    It is also raised if the pattern's label, which is its part before the first group, appears again after the last
    match with a value that the pattern does not catch, such as NaN or the stars of an overflow.
    """
    matches = list(re.finditer(pattern, text, re.MULTILINE))
    if not matches:
        raise ModelError(f"nothing in its output matches {pattern!r}")
    # A label that is followed by an overflow must not leave its place to the same label's earlier number.
    with contextlib.suppress(re.error):
        label = re.split(r"(?<!\\)\((?!\?)", pattern)[0]  # the pattern up to its first capturing group
        has_word = re.search(r"(?<!\\)[^\W\d]{2}", label)
        if label != pattern and has_word:
            after_last_match = text[matches[-1].end() :]
            missed_value = re.search(rf"(?:{label})\s*{_VALUE_START}.*", after_last_match, re.MULTILINE)
            if missed_value:
                raise unreadable(missed_value[0])
    return matches


def _captured(match: re.Match[str]) -> float:
    """Return the number that a match has caught, or raise `ModelError` if that is only part of a number.

    A pattern that is too narrow may catch the digits without their sign or exponent.
    """
    text = match.string
    group = 1 if match.re.groups else 0
    caught = match[group] or ""
    value = to_float(caught)
    start, end = match.span(group)
    start += len(caught) - len(caught.lstrip())
    end -= len(caught) - len(caught.rstrip())
    if re.search(r"-\(", match.re.pattern):
        context_start = start  # the dash before the group belongs to the pattern, and is no sign
    else:
        context_start = max(text.rfind("\n", 0, start) + 1, start - _AROUND)
    context = text[context_start : end + _AROUND].partition("\n")[0]
    for token in tokens(context):
        overlaps = token.start < end - context_start and token.end > start - context_start
        if not overlaps:
            continue
        whole_value = to_float(context[token.start : token.end])
        is_partial = not math.isclose(whole_value, value, rel_tol=_PARTIAL_MATCH_TOLERANCE) and not math.isnan(value)
        # A group that ends in a count, as in (.{8}), is meant to stop where the next field runs on.
        is_fixed_width = token.end > end - context_start and re.search(r"\{\d+\}\)", match.re.pattern)
        if (is_partial and not is_fixed_width) or (not token.is_clean and _GOES_ON.match(text, end)):
            raise ModelError(f"the pattern caught only {caught.strip()!r} of {context.strip()[-60:]!r}")
    return value


def _json_value(text: str, key: str) -> Any:
    """Return the value at a key of the JSON that is the whole text or its last line. Dots part the key's levels."""
    for candidate in (text, text.strip().rpartition("\n")[2]):
        try:
            value = json.loads(candidate)
            for level in [key] if key in value else key.split("."):
                value = value[int(level) if isinstance(value, list) else level]
        except (ValueError, LookupError, TypeError, RecursionError):
            continue
        return value
    raise ModelError(f"its output is not JSON with the key {key!r}")
