"""Finds the levels and their frequencies in hazard tables, as agencies and programs write them.

There are two layouts. One has a column of levels and a column of frequencies, in either order. The other has a row for
each site, with the levels in its header. A frequency, or *figure*, may be a rate, a probability or a return period.

A *level* is an intensity of the load, such as a wind speed. Throughout, `kind` says what the figures are, and `years`
is the span of time that they are for. Either is None where it has not been stated. A `table` holds a file's rows as
cells of text, with the header first, and a *title* is a column's header in lower case.
"""

import re
from typing import Literal, NamedTuple

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.files.dialects import read_source
from tailprob.files.tables import Row, Table, first_rows, header_key, is_number, table_from, without_footer
from tailprob.files.text import FilePath

Kind = Literal["rate", "probability", "percent", "period"]
# In a table by site, a header that is a level is a number, which "poe-" precedes if the figures are probabilities.
_LEVEL_CELL = re.compile(r"(poe-)?([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)", re.IGNORECASE)
# Such a table also has a header that begins in one of these ways.
_SITE_HEADERS = ("lon", "lat", "nam", "sit", "id")
# Headers that begin like these describe a place, and hold no site's name.
_PLACE_HEADERS = ("lon", "lat", "dep", "vs3", "ele", "x", "y")
# These words in a lower-case header show what its column holds. The first kind that matches is taken.
_WORDS: dict[Kind, str] = {
    "period": r"return|recurrence|period|\bari\b|^\W*(?:t|tr|rp|years?)\b|\b1 ?(?:in|:) ?[a-z]\b",
    "probability": r"prob|\b(?:aep|a?poes?\d*|chance)\b|^\W*p\b(?! ?[(\[](?!-|%|exceed|\w+ ?>))",
    "rate": r"freq|exceed|lambda|\u03bb|\bm?a[fr]e?\b|(?<!flow )(?<!discharge )(?<!strain )\brate\b|1/y|per year",
}
# This matches spans other than years, and factors on the figures. None of those is converted.
_OTHER_SCALE = re.compile(
    r"month|week|\bda(?:ys?|ily)\b|hour|centur|decade|millenn|\b[km](?:yr|a)\b(?<!\bma)"
    r"|\u2030|per ?mil|10\^|10[-\u2212]\d\b|\de[-+]?\d"
)
# This matches a number of years, as in "in 50" or "50-year".
_TIME = re.compile(
    r"(?:\bin|\bper|\bpoes?|\bt ?=|investigation.time\W*)\s*(\d+\.?\d*)"
    r"|(\d+\.?\d*)[- ]?(?:years?|yrs?|jahren?|ans|[ya])\b"
)
_YEARLY = re.compile(r"annual|annum|yearly|per year|/ ?(?:y|a\b)|\b(?:aep|apoes?|m?a[fr]e)\b")
# A file's investigation time is looked for in its comments, and in this many of its first characters.
_SEARCHED_CHARACTERS = 10_000
# Without telling headers, the first column can be the rates only if it spans this many times the other's decades.
_WIDER = 1.3


class HazardColumns(NamedTuple):
    """The n entries of a hazard curve, as its source gives them.

    Attributes
    ----------
    levels : ndarray of shape (n,)
        The levels of the load, in any order.
    figures : ndarray of shape (n,)
        How often each is exceeded.
    kind : {"rate", "probability", "percent", "period"}
        What the figures are.
    years : float or None
        The time that they are for. None means one year.
    places : list of str
        Where each entry stands in its source, for messages.
    note : str
        A sentence on what was taken for the levels and for the figures, or "".
    """

    levels: Array
    figures: Array
    kind: Kind
    years: float | None
    places: list[str]
    note: str


def read_columns(
    path: FilePath,
    *,
    site: int | str | None,
    years: float | None,
    names: tuple[str, str] | None,
    kind: Kind | None,
    sheet: str | None,
) -> HazardColumns:
    """Return the entries of the hazard table in the file at `path`.

    `site` picks a row of a table by site, by its name, its id or its number from 0. `names` holds the headers of the
    column of levels and of that of figures. `sheet` names a workbook's sheet. `years` and `kind` are what the user says
    of the figures. Whatever is None is worked out from the file.
    """
    text, comments, *_ = read_source(path, sheet)
    mentions = re.findall(r"investigation_time\W*[\d.]+", comments + text[:_SEARCHED_CHARACTERS])
    years_of_file = _years_in(" ".join(mentions))
    if any(map(_is_header_of_sites, first_rows(text))):
        table = table_from(str(path), text, _is_header_of_sites)
        if _is_header_of_sites(table.rows[0].cells) and len(table.rows) > 1:
            return _from_row_of_site(table, site, _agreed_years(table, years, years_of_file), kind)
    if site not in (None, 0):
        raise InputError(f"{path} holds one curve, and no row for each site. Leave out site.")
    table = table_from(str(path), without_footer(text), lambda cells: sum(map(is_number, cells)) > 1, is_data=True)
    return _from_two_columns(table, names, years, kind, years_of_file)


def _is_header_of_sites(cells: list[str]) -> bool:
    """Return whether a row's `cells` head a table by site: several levels, and a site's name or coordinates."""
    level_count = sum(bool(_LEVEL_CELL.fullmatch(cell)) for cell in cells)
    return level_count > 1 and any(header_key(cell)[:3] in _SITE_HEADERS for cell in cells)


def _from_row_of_site(table: Table, site: int | str | None, years: float | None, kind: Kind | None) -> HazardColumns:
    """Return the entries of one site, from a table with a row for each site and the levels in its header.

    `site` is the row's name, its id or its number from 0, and may be None if there is only one row. Without a `kind`,
    the figures are probabilities if `years` is known or a header begins with "poe-", and else rates.
    """
    header, *rows = table.rows
    matches = [_LEVEL_CELL.fullmatch(cell) for cell in header.cells]
    level_cells = {i: match for i, match in enumerate(matches) if match}
    if site is None and len(rows) > 1:
        raise table.error(header, f"the table has {len(rows):,} sites. Choose one with site= or --site, from 0.")
    row = _find_site(table, site or 0, [i for i, match in enumerate(matches) if not match])
    if kind is None:
        has_poe_prefix = any(match[1] for match in level_cells.values())
        kind = "probability" if years or has_poe_prefix else "rate"
    if kind == "probability" and years is None:
        raise table.error(header, "nothing says what time these probabilities are for. Give years= or --years.")
    levels = floats([float(match[2]) for match in level_cells.values()])
    figures = floats([table.number(row, i) for i in level_cells])
    places = [f"{table.path}, line {row.line}, column {i + 1}" for i in level_cells]
    note = f"In {table.path}, the header was taken for the levels, and line {row.line} for {_meaning(kind, years)}."
    return HazardColumns(levels, figures, kind, years, places, note)


def _find_site(table: Table, site: int | str, other_columns: list[int]) -> Row:
    """Return a site's row. Text is a name or an id in one of the `other_columns`, and a number counts rows from 0.

    `other_columns` holds the indices of the columns whose headers are no levels. An InputError is raised unless `site`
    picks exactly one row.
    """
    header, *rows = table.rows
    name_columns = [
        i for i in other_columns if header.cells[i] and not header_key(header.cells[i]).startswith(_PLACE_HEADERS)
    ]
    matching = [row for row in rows if any(row.cells[i] == site for i in name_columns)]
    if len(matching) == 1:
        return matching[0]
    # Where the table has numeric ids, digits in text mean an id and never a row.
    is_an_id = isinstance(site, str) and any(table.has_numbers(i) for i in name_columns)
    if is_an_id or not str(site).isdigit() or int(site) >= len(rows):
        by_row = "" if is_an_id else f", or its row from 0 to {len(rows) - 1:,}"
        raise table.error(header, f"no one site is {site!r}. Give its name or its id{by_row}.")
    return rows[int(site)]


def _from_two_columns(
    table: Table, names: tuple[str, str] | None, years: float | None, kind: Kind | None, years_of_file: float | None
) -> HazardColumns:
    """Return the entries of a table with a column of levels and one of figures.

    `names`, `years` and `kind` are what the user said, and `years_of_file` is the time that the file's comments state.
    """
    header, *rows = table.rows
    columns = _numeric_columns(table, names)
    values = floats([[table.number(row, i) for row in rows] for i in columns])
    titles = [header.cells[i].lower().replace("_", " ") for i in columns]
    of_figures = 1 if names else _which_holds_figures(table, titles, values)
    of_levels = 1 - of_figures
    title = titles[of_figures]
    kind = _kind_of_column(table, columns[of_figures], title, kind)
    other_scale = _OTHER_SCALE.search(title)
    if other_scale:
        raise table.error(
            header,
            f"{other_scale[0]!r} in {header.cells[columns[of_figures]]!r} is a span or a factor that is not converted. "
            "Give plain rates or probabilities for a number of years, or return periods in years, and head the column "
            "so.",
        )

    stated_years = _years_in(title)
    if stated_years is None and _YEARLY.search(title):
        stated_years = 1.0
    if stated_years is None and kind != "rate":
        stated_years = years_of_file
    years = None if kind == "period" else _agreed_years(table, years, stated_years)

    labels = [repr(header.cells[i]) if header.cells[i] else f"column {i + 1}" for i in columns]
    note = (
        f"In {table.path}, {labels[of_levels]} was taken for the levels, "
        f"and {labels[of_figures]} for {_meaning(kind, years)}."
    )
    places = [f"{table.path}, line {row.line}" for row in rows]
    return HazardColumns(values[of_levels], values[of_figures], kind, years, places, note)


def _numeric_columns(table: Table, names: tuple[str, str] | None) -> list[int]:
    """Return the indices of the two columns with these `names`, or else of the only two that hold numbers."""
    header = table.rows[0]
    columns = [i for i in range(len(header.cells)) if table.has_numbers(i)]
    if names is not None:
        for name in names:
            checks.one_of("column of the hazard", name, header.cells)
        columns = [header.cells.index(name) for name in names]
    elif any(is_number(header.cells[i]) for i in columns):
        fix = "If it is data, mend or remove it. If it is the header, name its columns with words."
        raise table.error(header, f"this row has a number in one column, and none in another. {fix}")
    if len(columns) != 2:
        listed = ", ".join(repr(header.cells[i]) for i in columns)
        fix = "Name the levels and their frequency with columns= or --hazard-columns."
        raise table.error(header, f"{len(columns)} columns have numbers ({listed}), where 2 should. {fix}")
    return columns


def _which_holds_figures(table: Table, titles: list[str], values: Array) -> int:
    """Return which of two columns, 0 or 1, holds the figures, given their `titles` and `values` of shape (2, n).

    Return periods rise with the level, and rates fall. Where the headers are silent, rates span more decades.
    """
    changes = values[:, values[0].argmax()] - values[:, values[0].argmin()]
    rise_together = bool(np.prod(changes) > 0)
    kinds = [_kind_in(title) for title in titles]
    non_negative = [i for i in (0, 1) if values[i].min() >= 0]
    fitting_titles = [i for i in non_negative if kinds[i] and (kinds[i] == "period") == rise_together]
    titled = fitting_titles or [i for i in (0, 1) if kinds[i]]
    if len(titled) == 1:
        return titled[0]
    if not rise_together and len(non_negative) == 1:
        return non_negative[0]
    if not rise_together and non_negative and not titled and values.any(axis=1).all():
        first_span, second_span = (float(np.ptp(np.log(column[column > 0]))) for column in values)
        if first_span <= _WIDER * second_span:
            return 1
        if values[0].max() <= 1 < values[1].max():
            return 0
    raise table.error(
        table.rows[0],
        "neither the headers nor the numbers say which column holds the levels. "
        'Head the other one "rate", "AEP" or "return period".',
    )


def _kind_of_column(table: Table, column: int, title: str, kind: Kind | None) -> Kind:
    """Return what the figures in a column are, from the user's `kind`, the column's `title`, and per cent signs.

    `column` is the column's index in the `table`. A heading of "%" turns probabilities into per cents. With no hint at
    all, the figures are rates.
    """
    is_headed_percent = table.unit(column) == "%"
    has_percent_signs = any(row.cells[column].endswith("%") for row in table.rows[1:])
    if has_percent_signs and not is_headed_percent and kind in (None, "percent"):
        return "probability"  # Such cells have been divided by 100 as they were read.
    if kind is None:
        kind_in_title = _kind_in(title)
        if is_headed_percent and kind_in_title != "period":
            return "percent"
        return kind_in_title or "rate"
    return "percent" if is_headed_percent and kind == "probability" else kind


def _kind_in(title: str) -> Kind | None:
    """Return the kind of figures that a lower-case header names, or None."""
    return next((kind for kind, words in _WORDS.items() if re.search(words, title)), None)


def _years_in(text: str) -> float | None:
    """Return the positive number of years that a text names, or None."""
    match = _TIME.search(text)
    if match is None:
        return None
    return float(match[1] or match[2]) or None


def _agreed_years(table: Table, user_years: float | None, stated_years: float | None) -> float | None:
    """Return the `user_years`, or else the `stated_years` of the table. Raise an InputError if the two differ."""
    if user_years is not None and stated_years is not None and user_years != stated_years:
        span = "a year" if stated_years == 1 else f"{stated_years:g} years"
        raise InputError(
            f"{table.path} says that its figures are for {span}, but years is {user_years:g}. Leave out years."
        )
    return user_years or stated_years


def _meaning(kind: Kind, years: float | None) -> str:
    """Return what figures of this kind are in words, such as "rates of exceedance in a year"."""
    if kind == "period":
        return "return periods in years"
    what = {"rate": "rates of exceedance", "probability": "probabilities of exceedance", "percent": "per cent chances"}
    span = "a year" if years in (None, 1) else f"{years:g} years"
    return f"{what[kind]} in {span}"
