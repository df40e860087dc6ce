"""Numbers among a solver's text. Each is read rightly or refused: never a piece of one, and never without its sign."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tailprob.errors import ModelError

_COLOUR = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(?:\x07|\x1b\\)|\([0-~])")
_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-") | {"\uff0b": "+"})
# Fortran writes 1.0D+03, and drops the letter from three-digit exponents.
_NUMBER = (
    r"[-+]?(?:[0-9]?\.[0-9]+[-+][0-9]{3}(?![0-9.])|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdDqQ][-+]?[0-9]+)?"
    r"|(?i:nan[qs]?(?:\(\w*\))?|inf(?:inity)?)(?!\w))"
)
_WORD = r"[^\W\d]\w*(?:(?:\^|\*\*)[({]?[-+]?[0-9.]+[)}]?)?"  # with the power of a unit, as in mm^2
_PIECE = re.compile(rf"\.{{3,}}|(?P<number>{_NUMBER})|(?P<word>{_WORD})|(?P<stars>\*{{3,}}|#{{4,}})")
_WHOLE = re.compile(_NUMBER)
_GROUP_MARK = "['\u2019_\u00a0\u2009\u202f]"
_SPOILT_BEFORE = re.compile(r"(?:\u00b1|\+/-|\+-)\s*$|\+/$|\^$|\d\*\*$|\d\s*[x*\u00d7\u00b7]\s*$|\d:\d+:$|\d\.#$")
_SPOILT_AFTER = re.compile(
    rf"\.[0-9]|#|\^|\*\*[-+\d]|[eE][-+]?(?!\w)|[dDqQ][-+]|-(?![\w.>-])|x[0-9a-fA-F]|\s*[x*\u00d7\u00b7]\s*10"
    rf"|\s+[eE][-+][0-9]|(?:[ijkunp\u00b5]|meg|Meg|MEG)(?![\w/])|{_GROUP_MARK}[0-9]{{3}}|[\u2070-\u207b\u00b2\u00b3\u00b9]"
)
_NO_VALUE = re.compile(
    r"(?:[=:]\s*(?:n/?a|none|null|undefined|missing|error|failed|overflow|-+|\?+)|=)\s*$", re.IGNORECASE
)
_BANNER = re.compile(r"\s*(?:([*#]{3,})\s.*\s\1|[*#]{26,}|(?:\*{3,4}|#+)\s*[^\W\d].*)\s*")
_CONTEXT = 40  # characters


class Token(NamedTuple):
    """Something that stands where a number might. If it is not `is_clean`, it is no number or only part of one."""

    start: int
    end: int
    is_clean: bool


def plain(text: str) -> str:
    """Without colours, and with a plain minus."""
    text = _COLOUR.sub("", text) if "\x1b" in text else text
    return text if text.isascii() else text.translate(_SIGNS)


def to_float(text: str) -> float:
    if not _WHOLE.fullmatch(text := plain(text).strip()):
        raise unreadable(text)
    if "nan" in text.lower():
        return float("nan")
    return float(re.sub(r"(?<=[\d.])(?:[dDqQ]|(?=[-+]\d))", "e", text))


def unreadable(text: str) -> ModelError:
    return ModelError(f"it wrote {text.strip()[-60:]!r} where the number should be")


def numbers_in(line: str, *, last_only: bool = False) -> list[float]:
    found = list(tokens(line))[-1 if last_only else 0 :]
    if _NO_VALUE.search(line[-_CONTEXT:]) and last_only and line.strip(" =\t") and not line.rstrip().endswith("=="):
        raise unreadable(line)
    for token in found:
        if not token.is_clean:
            raise unreadable(line[max(token.start - _CONTEXT, 0) : token.end + _CONTEXT // 2])
    return [to_float(line[token.start : token.end]) for token in found]


def tokens(line: str) -> Iterator[Token]:
    is_banner, follows_number = ("*" in line or "#" in line) and bool(_BANNER.fullmatch(line)), False
    for piece in _PIECE.finditer(line):
        start, end = piece.span()
        before, after = line[max(start - _CONTEXT, 0) : start], line[end : end + _CONTEXT]
        if piece["stars"]:
            if not is_banner or before.rstrip().endswith(("=", ":")):
                yield Token(start, end, False)
        elif piece["number"]:
            is_unit = follows_number and piece[0] == "1" and re.match(r"/[^\W\d]", after)
            is_version = re.search(r"[^\W\d]\d+(?:\.\d+)*$", before) and re.search(
                r"\.\d+\.\d", before[-6:] + piece[0] + after[:2]
            )
            if not is_unit and not is_version:
                yield Token(start, end, _stands_alone(before, piece[0], after, follows_number))
                follows_number = True


def _stands_alone(before: str, number: str, after: str, follows_number: bool) -> bool:
    is_signed, is_whole = number[0] in "+-", number.lstrip("+-").isdigit()
    if _SPOILT_BEFORE.search(before + number[0] * (before[-1:] in "+/" and is_signed)) or _SPOILT_AFTER.match(after):
        return False
    if is_signed:  # a date, a range, or the power in s-1
        is_joined = before[-1:].isdigit() or (follows_number and before[-1:].isalpha())
        return not (is_whole and is_joined) and not before.endswith(("-", "+")) and not _is_split(number, after)
    if re.search(r"(?:\w|(?<!\.\.)\.|(?<!-)-\s+)$", before) or (is_whole and re.search(r"\d[/:]$", before)):
        return False
    if re.search(rf"\d{_GROUP_MARK}$", before) and re.match(r"\d{3}(?!\d)", number):
        return False
    if left := re.search(r"[\d.,]*\d(?:[eE][-+]?\d+)?,$", before):
        is_list = "." in left[0] + number or left[0].count(",") > 1
        is_decimal = re.fullmatch(r"[1-9]\d{0,2}(?:\.\d{3})+,", left[0]) and "." not in number
        is_grouped = is_decimal or (re.match(r"\d{3}(?!\d)", number) and re.search(r"(?:^|,)\d{1,3},$", left[0]))
        return is_list and not is_grouped
    return not _is_split(number, after)


def _is_split(number: str, after: str) -> bool:
    """Whether a decimal comma, or a thousands separator, may follow."""
    if not number.lstrip("+-").isdigit():
        return bool(re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", number) and re.match(r",\d+(?![\d.,])", after))
    return bool(re.match(r",\d{3}(?!\d)|,\d+(?![\d.,])", after))
