"""Reading numbers among a solver's text.

Each number is read rightly or refused with `ModelError`: never a piece of one, and never without its sign. So
"1,234.5", "3 x 10^4" and "2024-01-05" are refused, since a plain search would read each as another number.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tailprob.errors import ModelError

# The escape sequences with which a program colours a terminal.
_COLOUR = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(?:\x07|\x1b\\)|\([0-~])")
# Typographic dashes and signs, with their plain forms.
_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-") | {"\uff0b": "+"})
# Fortran writes 1.0D+03, and drops the letter from three-digit exponents.
_NUMBER = (
    r"[-+]?(?:[0-9]?\.[0-9]+[-+][0-9]{3}(?![0-9.])|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdDqQ][-+]?[0-9]+)?"
    r"|(?i:nan[qs]?(?:\(\w*\))?|inf(?:inity)?)(?!\w))"
)
_WORD = r"[^\W\d]\w*(?:(?:\^|\*\*)[({]?[-+]?[0-9.]+[)}]?)?"  # with the power of a unit, as in mm^2
# A line is split into dot leaders, numbers, words, and the stars or hashes of a field that has overflowed.
_PIECE = re.compile(rf"\.{{3,}}|(?P<number>{_NUMBER})|(?P<word>{_WORD})|(?P<stars>\*{{3,}}|#{{4,}})")
_WHOLE = re.compile(_NUMBER)
# Thousands separators other than the comma and the point.
_GROUP_MARK = "['\u2019_\u00a0\u2009\u202f]"
# After these, digits are no value by themselves: a plus-minus sign, a power, a product, a time of day, or "1.#".
_SPOILT_BEFORE = re.compile(r"(?:\u00b1|\+/-|\+-)\s*$|\+/$|\^$|\d\*\*$|\d\s*[x*\u00d7\u00b7]\s*$|\d:\d+:$|\d\.#$")
# Before these, digits are no value by themselves: a second point, a power, a broken exponent, a trailing minus,
# hexadecimal digits, "x 10", an imaginary unit, a scale suffix such as k or meg, thousands, or a superscript.
_SPOILT_AFTER = re.compile(
    rf"\.[0-9]|#|\^|\*\*[-+\d]|[eE][-+]?(?!\w)|[dDqQ][-+]|-(?![\w.>-])|x[0-9a-fA-F]|\s*[x*\u00d7\u00b7]\s*10"
    rf"|\s+[eE][-+][0-9]|(?:[ijkunp\u00b5]|meg|Meg|MEG)(?![\w/])|{_GROUP_MARK}[0-9]{{3}}|[\u2070-\u207b\u00b2\u00b3\u00b9]"
)
# The end of a line whose label has no value, such as "g = n/a" or "g =".
_NO_VALUE = re.compile(
    r"(?:[=:]\s*(?:n/?a|none|null|undefined|missing|error|failed|overflow|-+|\?+)|=)\s*$", re.IGNORECASE
)
# A heading or a rule of stars or hashes, which is no overflow.
_BANNER = re.compile(r"\s*(?:([*#]{3,})\s.*\s\1|[*#]{26,}|(?:\*{3,4}|#+)\s*[^\W\d].*)\s*")
_CONTEXT = 40  # characters on each side of a number that are looked at


class Token(NamedTuple):
    """Something in a line that stands where a number might.

    Attributes
    ----------
    start, end
        Its place in the line.
    is_clean
        Whether it is a complete number by itself, and neither an overflow nor a part of something longer.
    """

    start: int
    end: int
    is_clean: bool


def plain(text: str) -> str:
    """Return the text without colour codes, and with plain plus and minus signs."""
    text = _COLOUR.sub("", text) if "\x1b" in text else text
    return text if text.isascii() else text.translate(_SIGNS)


def to_float(text: str) -> float:
    """Return the value of a text that is exactly one number, in Python's or Fortran's spelling."""
    text = plain(text).strip()
    if not _WHOLE.fullmatch(text):
        raise unreadable(text)
    if "nan" in text.lower():
        return float("nan")
    return float(re.sub(r"(?<=[\d.])(?:[dDqQ]|(?=[-+]\d))", "e", text))


def unreadable(text: str) -> ModelError:
    """Return the error for a solver that wrote this text in place of a number."""
    return ModelError(f"it wrote {text.strip()[-60:]!r} where the number should be")


def numbers_in(line: str, *, last_only: bool = False) -> list[float]:
    """Return the numbers in a line, or with `last_only` at most its last one. Any that is not clean is refused."""
    line_tokens = list(tokens(line))
    if last_only:
        line_tokens = line_tokens[-1:]
        # A label without its value must not leave its place to an earlier number.
        is_rule = not line.strip(" =\t") or line.rstrip().endswith("==")
        if _NO_VALUE.search(line[-_CONTEXT:]) and not is_rule:
            raise unreadable(line)
    for token in line_tokens:
        if not token.is_clean:
            raise unreadable(line[max(token.start - _CONTEXT, 0) : token.end + _CONTEXT // 2])
    return [to_float(line[token.start : token.end]) for token in line_tokens]


def tokens(line: str) -> Iterator[Token]:
    """Yield the numbers and the overflowed fields of a line. The 1 of "1/s" and versions such as v2.1.3 are skipped."""
    is_banner = ("*" in line or "#" in line) and bool(_BANNER.fullmatch(line))
    follows_number = False
    for piece in _PIECE.finditer(line):
        start, end = piece.span()
        before = line[max(start - _CONTEXT, 0) : start]
        after = line[end : end + _CONTEXT]
        if piece["stars"]:
            if not is_banner or before.rstrip().endswith(("=", ":")):
                yield Token(start, end, is_clean=False)
        elif piece["number"]:
            is_unit = follows_number and piece[0] == "1" and re.match(r"/[^\W\d]", after)
            follows_numbered_word = re.search(r"[^\W\d]\d+(?:\.\d+)*$", before)
            is_version = follows_numbered_word and re.search(r"\.\d+\.\d", before[-6:] + piece[0] + after[:2])
            if not is_unit and not is_version:
                yield Token(start, end, _stands_alone(before, piece[0], after, follows_number))
                follows_number = True


def _stands_alone(before: str, number: str, after: str, follows_number: bool) -> bool:
    """Return whether the text `number` is a complete number, and no part of a date, a power or a longer number.

    `before` and `after` are the characters next to it in its line, and `follows_number` says whether the line has
    an earlier number.
    """
    is_signed = number[0] in "+-"
    is_integer = number.lstrip("+-").isdigit()
    # The minus of "+-" or "+/-" has been taken for the number's sign.
    lead_in = before + number[0] if is_signed and before[-1:] in "+/" else before
    if _SPOILT_BEFORE.search(lead_in) or _SPOILT_AFTER.match(after):
        return False
    if is_signed:
        # A sign that is joined to what precedes it may be that of a date, a range, or the power in s-1.
        is_joined = before[-1:].isdigit() or (follows_number and before[-1:].isalpha())
        return not (is_integer and is_joined) and not before.endswith(("-", "+")) and not _is_split(number, after)
    follows_word_point_or_loose_minus = re.search(r"(?:\w|(?<!\.\.)\.|(?<!-)-\s+)$", before)
    ends_fraction_or_time = is_integer and re.search(r"\d[/:]$", before)
    if follows_word_point_or_loose_minus or ends_fraction_or_time:
        return False
    starts_with_three_digits = re.match(r"\d{3}(?!\d)", number)
    if starts_with_three_digits and re.search(rf"\d{_GROUP_MARK}$", before):
        return False
    digits_and_comma = re.search(r"[\d.,]*\d(?:[eE][-+]?\d+)?,$", before)
    if digits_and_comma:
        # The comma parts the items of a list, unless it may be a decimal comma or a thousands separator.
        previous = digits_and_comma[0]
        is_list = "." in previous + number or previous.count(",") > 1
        is_decimal_comma = re.fullmatch(r"[1-9]\d{0,2}(?:\.\d{3})+,", previous) and "." not in number
        is_thousands_comma = starts_with_three_digits and re.search(r"(?:^|,)\d{1,3},$", previous)
        return is_list and not is_decimal_comma and not is_thousands_comma
    return not _is_split(number, after)


def _is_split(number: str, after: str) -> bool:
    """Return whether the text `after` a number may continue it, with a decimal comma or a thousands separator."""
    if not number.lstrip("+-").isdigit():
        return bool(re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", number) and re.match(r",\d+(?![\d.,])", after))
    return bool(re.match(r",\d{3}(?!\d)|,\d+(?![\d.,])", after))
