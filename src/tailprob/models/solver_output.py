"""Finding the number in what an external solver wrote."""

import json
import re
from pathlib import Path

from tailprob.errors import ModelError
from tailprob.files.text import MEGABYTE, decode

SEARCHED_BYTES = 16 * MEGABYTE

# NaN and Fortran's overflow stars count as numbers, so that an earlier number is never taken in their place.
_NUMBER = re.compile(
    r"(?<![\w.])(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+|(?<=\.\d)[-+]\d{3}|(?<=\d\d)[-+]\d{3})?(?![\d.]\d)"
    r"|[-+]?(?:nan|inf(?:inity)?)\b|(?<==)\s*\*{3,})",
    re.IGNORECASE | re.ASCII,
)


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
        return _json_number(text, json_key)
    if pattern is None:
        for line in reversed(text.splitlines()):
            if numbers := _NUMBER.findall(line):
                return _to_float(numbers[-1])
        raise ModelError("its output has no number")
    matches = list(re.finditer(pattern, text, re.MULTILINE))
    if not matches:
        raise ModelError(f"nothing in its output matches {pattern!r}")
    return _to_float(matches[-1][1 if matches[-1].re.groups else 0] or "")


def _to_float(text: str) -> float:
    # Fortran writes 1.0D+03, and drops the letter from three-digit exponents.
    spelled = re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]\d))", "e", text.strip())
    try:
        return float(spelled)
    except ValueError:
        raise ModelError(f"it wrote {text.strip()[:40]!r} where the number should be") from None


def _json_number(text: str, key: str) -> float:
    for candidate in (text, text.strip().rpartition("\n")[2]):
        try:
            value = json.loads(candidate)
            for part in [key] if key in value else key.split("."):
                value = value[int(part) if isinstance(value, list) else part]
        except (ValueError, LookupError, TypeError, RecursionError):
            continue
        return _to_float(str(value))
    raise ModelError(f"its output is not JSON with the key {key!r}")
