"""Finding named columns among a table's headers."""

import re
from collections.abc import Callable, Sequence

# A unit follows the name in brackets. An index, as in x[3], is part of the name.
_UNIT = re.compile(r"\s*\(.*\)$|\s+\[.*\]$|\[(?!\d+\])[^\[\]]*\]$")


def _bare(header: str) -> str:
    return _UNIT.sub("", header.strip().removeprefix("'"))


def _loose(header: str) -> str:
    return re.sub(r"[\s_-]", "", _bare(header).casefold())


def columns_named(headers: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Each name's column, or None. A unit, spacing and letter case are ignored as far as that leaves no doubt."""
    found: dict[str, int] = {}
    spellings: tuple[Callable[[str], str], ...] = (str.strip, _bare, _loose)
    for spelling in spellings:
        taken, columns, wanted = set(found.values()), dict[str, list[int]](), dict[str, list[str]]()
        for column in (column for column in range(len(headers)) if column not in taken):
            columns.setdefault(spelling(headers[column]), []).append(column)
        for name in (name for name in names if name not in found):
            wanted.setdefault(spelling(name), []).append(name)
        found |= {own[0]: columns[key][0] for key, own in wanted.items() if len(own) == len(columns.get(key, ())) == 1}
    return [found.get(name) for name in names]


def rivals(headers: Sequence[str], name: str) -> list[str]:
    """The headers that could be this name."""
    return [header for header in headers if _loose(header) == _loose(name)]
