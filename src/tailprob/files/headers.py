"""Finding named columns among a table's headers."""

import re
from collections.abc import Callable, Sequence

# Matches a unit in brackets at the end of a header, as in "load (kN)" or "load [kN]". The index of "x[3]" is no unit.
_UNIT = re.compile(r"\s*\(.*\)$|\s+\[.*\]$|\[(?!\d+\])[^\[\]]*\]$")
# Matches a character that only spaces words, such as the underscore in "wind_speed".
_SPACING = re.compile(r"[\s_-]")


def _bare(header: str) -> str:
    """Return a header without its unit, and without the apostrophe that marks text in a spreadsheet."""
    return _UNIT.sub("", header.strip().removeprefix("'"))


def _loose(header: str) -> str:
    """Return a header without its unit, spacing and letter case."""
    return _SPACING.sub("", _bare(header).casefold())


def columns_named(headers: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Return the position of each name among the headers, or None for a name that has no clear match.

    Exact matches are taken first, then those without a unit, then those without spacing and letter case. A match
    counts only if exactly one name and one header are spelt that way.
    """
    column_of: dict[str, int] = {}
    spellings: tuple[Callable[[str], str], ...] = (str.strip, _bare, _loose)
    for spelling in spellings:
        taken = set(column_of.values())
        free_columns: dict[str, list[int]] = {}
        for column, header in enumerate(headers):
            if column not in taken:
                free_columns.setdefault(spelling(header), []).append(column)
        unmatched_names: dict[str, list[str]] = {}
        for name in names:
            if name not in column_of:
                unmatched_names.setdefault(spelling(name), []).append(name)
        for key, alike in unmatched_names.items():
            columns = free_columns.get(key, [])
            if len(alike) == len(columns) == 1:
                column_of[alike[0]] = columns[0]
    return [column_of.get(name) for name in names]


def similar_headers(headers: Sequence[str], name: str) -> list[str]:
    """Return the `headers` that could be meant by `name`: they equal it but for units, spacing and letter case."""
    return [header for header in headers if _loose(header) == _loose(name)]
