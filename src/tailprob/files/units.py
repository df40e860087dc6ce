"""The unit that a column's header names. None is ever converted: a column is in the unit that is wanted, or refused."""

import re
import unicodedata

# Matches the symbol of one unit, perhaps with a prefix, such as "kN", "MPa" or "hr".
_SYMBOL = r"(?:[kmgcu\u00b5\u03bc]?(?:wh?|var?|nm?|pa|hz|[mgsvajtk])|hr?|min|d|yr|deg|rad|\u00b0c?|bar|[kp]si|1)"
# Matches a product or a ratio of symbols with their powers, such as "m3/s" or "kN m^-2".
SYMBOLS = rf"{_SYMBOL}(?:\^?-?\d)?(?:[/*. \u00b7]{_SYMBOL}(?:\^?-?\d)?)*"
# Matches a unit that is a word or an abbreviation, such as "knots", "cfs" or "megawatts".
_WORDS = r"knots?|kts?|kn|mph|kph|kmh|fps|bft|beaufort|ft|feet|in|inch(?:es)?|cfs|hp|p\.?u\.?|kips?|lbf?|\w*watts?"
# Matches a sign of a unit within longer text, as in "kWp", "in knots" or "% of rated".
_WITHIN_A_PHRASE = r"[%\u2030/\d]|[kg]w|\b(?:p\.?u|knots?|mph)\b"
# Matches text that names a unit in any of those ways, such as "m/s at 100 m", but not a remark such as "forecast".
_IS_UNIT = re.compile(rf"{SYMBOLS}|{_WORDS}|.*(?:{_WITHIN_A_PHRASE}).*", re.IGNORECASE)
# Matches a mention of per cents: "%", "per cent" or "pct".
_PER_CENT = re.compile(r"%|per ?cent|\bpct\b", re.IGNORECASE)
# Matches brackets and captures their text, such as the "kN" of "load (kN)". It skips an index, as in "x[3]".
_IN_BRACKETS = re.compile(r"[(\[](?!\d+\])(.*?)[)\]]")
# Matches what only qualifies a unit, such as the " at 100 m" of "m/s at 100 m" or the "e" of "mwe".
_QUALIFIER = re.compile(r",.*| (?:at|above|@|aod|asl|msl)\b.*|(?<=w)e$")
# Matches a sign of a product or a power, such as the space and the "^" of "m s^-1".
_PRODUCT_SIGN = re.compile(r"[\s^*.\u00b7]")
# Matches a last divisor and captures its symbol and power, such as the "/s2" of "m/s2".
_DIVISOR = re.compile(r"/([a-z]+)(\d?)$")


def in_brackets(header: str) -> list[str]:
    """Return the text within each pair of brackets in a header, except for an index as in x[3]."""
    return [text.strip() for text in _IN_BRACKETS.findall(header)]


def unit_in(header: str) -> str:
    """Return the unit in a header's last brackets, "%" if it speaks of per cents, or "" if it names none."""
    bracketed = in_brackets(header)
    searched = bracketed[-1] if bracketed else header.replace("_", " ")
    if _PER_CENT.search(searched) and "percentile" not in header.lower():
        return "%"
    return bracketed[-1] if bracketed else ""


def is_other_unit(named: str, wanted: str) -> bool:
    """Return whether `named` is a unit, and differs from the `wanted` one.

    It is False if no unit is wanted, or if `named` is only a remark, such as "forecast".
    """
    if not wanted.strip("- ") or not _IS_UNIT.fullmatch(unicodedata.normalize("NFKC", named)):
        return False
    return _spelling(named) != _spelling(wanted)


def _spelling(unit: str) -> str:
    """Return one spelling for m/s, ms-1 and m s^-1, without a datum or a height such as that of "m/s at 100 m"."""
    unit = unicodedata.normalize("NFKC", unit).lower().replace("\u2212", "-")
    unit = _QUALIFIER.sub("", unit)
    unit = _PRODUCT_SIGN.sub("", unit).replace("sec", "s")
    return _DIVISOR.sub(lambda divisor: f"{divisor[1]}-{divisor[2] or 1}", unit)
