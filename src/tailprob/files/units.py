"""The unit that a column's header names. None is ever converted: a column is in the unit that is wanted, or refused."""

import re
import unicodedata

_SYMBOL = r"(?:[kmgcu\u00b5\u03bc]?(?:wh?|var?|nm?|pa|hz|[mgsvajtk])|hr?|min|d|yr|deg|rad|\u00b0c?|bar|[kp]si|1)"
SYMBOLS = rf"{_SYMBOL}(?:\^?-?\d)?(?:[/*. \u00b7]{_SYMBOL}(?:\^?-?\d)?)*"
_WORDS = r"knots?|kts?|kn|mph|kph|kmh|fps|bft|beaufort|ft|feet|in|inch(?:es)?|cfs|hp|p\.?u\.?|kips?|lbf?|\w*watts?"
_WITHIN_A_PHRASE = r"[%\u2030/\d]|[kg]w|\b(?:p\.?u|knots?|mph)\b"  # as in "kWp" or "in knots"
_IS_UNIT = re.compile(rf"{SYMBOLS}|{_WORDS}|.*(?:{_WITHIN_A_PHRASE}).*", re.IGNORECASE)
_PER_CENT = re.compile(r"%|per ?cent|\bpct\b", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"[(\[](?!\d+\])(.*?)[)\]]")


def in_brackets(header: str) -> list[str]:
    return [text.strip() for text in _IN_BRACKETS.findall(header)]


def unit_in(header: str) -> str:
    """What the header gives in brackets, or else "%" if it speaks of per cents. An index, as in x[3], is no unit."""
    found = in_brackets(header)
    if _PER_CENT.search(found[-1] if found else header.replace("_", " ")) and "percentile" not in header.lower():
        return "%"
    return found[-1] if found else ""


def is_other_unit(named: str, wanted: str) -> bool:
    """Whether both are given, and the first is a unit that is not the second. A remark such as "forecast" is none."""
    if not wanted.strip("- ") or not _IS_UNIT.fullmatch(unicodedata.normalize("NFKC", named)):
        return False
    return _spelling(named) != _spelling(wanted)


def _spelling(unit: str) -> str:
    """The same for m/s, ms-1 and m s^-1, and without a datum or a height such as that of "m/s at 100 m"."""
    unit = unicodedata.normalize("NFKC", unit).lower().replace("\u2212", "-")
    unit = re.sub(r",.*| (?:at|above|@|aod|asl|msl)\b.*|(?<=w)e$", "", unit)
    unit = re.sub(r"[\s^*.\u00b7]", "", unit).replace("sec", "s")
    return re.sub(r"/([a-z]+)(\d?)$", lambda found: f"{found[1]}-{found[2] or 1}", unit)
