"""Hazard curves as agencies and programs write them, turned into yearly rates."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.files.dialects import read_source
from tailprob.files.tables import Row, Table, first_rows, header_key, is_number, table_from, without_footer
from tailprob.files.text import FilePath

Kind = Literal["rate", "probability", "percent", "period"]
_LEVEL_CELL = re.compile(r"(poe-)?([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)", re.IGNORECASE)
_WORDS: dict[Kind, str] = {
    "period": r"return|recurrence|period|\bari\b|^\W*(?:t|tr|rp|years?)\b|\b1 ?(?:in|:) ?[a-z]\b",
    "probability": r"prob|\b(?:aep|a?poes?\d*|chance)\b|^\W*p\b(?! ?[(\[](?!-|%|exceed|\w+ ?>))",
    "rate": r"freq|exceed|lambda|\u03bb|\bm?a[fr]e?\b|(?<!flow )(?<!discharge )(?<!strain )\brate\b|1/y|per year",
}
# Spans other than years, and factors on the figures. None of these is converted.
_OTHER_SCALE = re.compile(
    r"month|week|\bda(?:ys?|ily)\b|hour|centur|decade|millenn|\b[km](?:yr|a)\b(?<!\bma)"
    r"|\u2030|per ?mil|10\^|10[-\u2212]\d\b|\de[-+]?\d"
)
_TIME = re.compile(
    r"(?:\bin|\bper|\bpoes?|\bt ?=|investigation.time\W*)\s*(\d+\.?\d*)"
    r"|(\d+\.?\d*)[- ]?(?:years?|yrs?|jahren?|ans|[ya])\b"
)
_YEARLY = re.compile(r"annual|annum|yearly|per year|/ ?(?:y|a\b)|\b(?:aep|apoes?|m?a[fr]e)\b")
_PLACES = ("lon", "lat", "dep", "vs3", "ele", "x", "y")  # how the headers begin that hold no site's name
_ROUNDING = 0.01  # of a rate: a rise by less is the table's rounding
_WIDER = 1.3  # times the decades of the other column, for one to be the rates by its numbers alone


@dataclass(frozen=True, eq=False)
class Hazard:
    """The yearly `rates` at which the `levels` are exceeded. `notes` say how the table was read.

    No level above `ceiling` occurs, where the table says so with a rate of 0.
    """

    levels: Array
    rates: Array
    notes: tuple[str, ...] = ()
    ceiling: float = np.inf

    def __iter__(self) -> Iterator[Array]:
        return iter((self.levels, self.rates))

    def __str__(self) -> str:
        return " ".join(self.notes)


HazardLike = Hazard | FilePath | tuple[ArrayLike, ArrayLike]


class _Columns(NamedTuple):
    """`places` say where each pair of a level and a figure stands in its source."""

    levels: Array
    figures: Array
    kind: Kind
    years: float | None
    places: list[str]
    reading: str


def read_hazard(
    source: HazardLike,
    *,
    site: int | str | None = None,
    years: float | None = None,
    columns: tuple[str, str] | None = None,
    kind: Kind | None = None,
    sheet: str | None = None,
) -> Hazard:
    """From a table, or from a pair (levels, yearly rates). The keywords settle what a header leaves open.

    `site` is a row, from 0 or by its name, where each row is a site. `years` is the time that probabilities are for.
    `columns` name the levels and their frequency, and `kind` says what the latter holds.
    """
    if isinstance(source, Hazard):
        return source
    if kind is not None:
        checks.one_of("kind of hazard", kind, ("rate", "probability", "percent", "period"))
    years = None if years is None else checks.positive("years", years)
    if not isinstance(source, str | os.PathLike):
        if len(pair := checks.number_array("hazard", source, 2)) != 2:
            raise InputError("hazard is a file, or a pair (levels, rates at which they are exceeded).")
        places = [f"The hazard's entry {i}" for i in range(pair.shape[1])]
        return _curve(_Columns(pair[0], pair[1], kind or "rate", years, places, ""))
    text, comments, *_ = read_source(source, sheet)
    stated = _time_in(" ".join(re.findall(r"investigation_time\W*[\d.]+", comments + text[:10_000])))
    if any(map(_names_levels, first_rows(text))) and _is_by_site(table := table_from(str(source), text, _names_levels)):
        return _curve(_of_site(table, site, _agreed_years(table, years, stated), kind))
    if site not in (None, 0):
        raise InputError(f"{source} holds one curve, and no row for each site. Leave out site.")
    table = table_from(str(source), without_footer(text), lambda cells: sum(map(is_number, cells)) > 1, is_data=True)
    return _curve(_of_columns(table, columns, years, kind, stated))


def _names_levels(cells: list[str]) -> bool:
    is_level = [bool(_LEVEL_CELL.fullmatch(cell)) for cell in cells]
    return sum(is_level) > 1 and any(header_key(cell)[:3] in ("lon", "lat", "nam", "sit", "id") for cell in cells)


def _is_by_site(table: Table) -> bool:
    return _names_levels(table.rows[0].cells) and len(table.rows) > 1


def _of_site(table: Table, site: int | str | None, years: float | None, kind: Kind | None) -> _Columns:
    header, *rows = table.rows
    levels = {i: found for i, cell in enumerate(header.cells) if (found := _LEVEL_CELL.fullmatch(cell))}
    if site is None and len(rows) > 1:
        raise table.error(header, f"the table has {len(rows):,} sites. Choose one with site= or --site, from 0.")
    row = _row_of_site(table, site or 0, [i for i in range(len(header.cells)) if i not in levels])
    kind = kind or ("probability" if years or any(found[1] for found in levels.values()) else "rate")
    if kind == "probability" and years is None:
        raise table.error(header, "nothing says what time these probabilities are for. Give years= or --years.")
    figures = floats([table.number(row, i) for i in levels])
    places = [f"{table.path}, line {row.line}, column {i + 1}" for i in levels]
    reading = f"In {table.path}, the header was taken for the levels, and line {row.line} for {_meaning(kind, years)}."
    return _Columns(floats([float(found[2]) for found in levels.values()]), figures, kind, years, places, reading)


def _row_of_site(table: Table, site: int | str, labels: list[int]) -> Row:
    """Text is a name or an id, if any of the columns with `labels` holds those. A number counts the rows from 0."""
    header, *rows = table.rows
    columns = [i for i in labels if header.cells[i] and not header_key(header.cells[i]).startswith(_PLACES)]
    named = [row for row in rows if any(row.cells[i] == site for i in columns)]
    if len(named) == 1:
        return named[0]
    is_an_id = isinstance(site, str) and any(table.has_numbers(i) for i in columns)
    if is_an_id or not str(site).isdigit() or int(site) >= len(rows):
        by_row = "" if is_an_id else f", or its row from 0 to {len(rows) - 1:,}"
        raise table.error(header, f"no one site is {site!r}. Give its name or its id{by_row}.")
    return rows[int(site)]


def _of_columns(
    table: Table, names: tuple[str, str] | None, years: float | None, kind: Kind | None, span_of_file: float | None
) -> _Columns:
    header, *rows = table.rows
    numeric = [i for i in range(len(header.cells)) if table.has_numbers(i)]
    if names is not None:
        for name in names:
            checks.one_of("column of the hazard", name, header.cells)
        numeric = [header.cells.index(name) for name in names]
    elif any(is_number(header.cells[i]) for i in numeric):
        fix = "If it is data, mend or remove it. If it is the header, name its columns with words."
        raise table.error(header, f"this row has a number in one column, and none in another. {fix}")
    if len(numeric) != 2:
        listed = ", ".join(repr(header.cells[i]) for i in numeric)
        fix = "Name the levels and their frequency with columns= or --hazard-columns."
        raise table.error(header, f"{len(numeric)} columns have numbers ({listed}), where 2 should. {fix}")
    values = floats([[table.number(row, i) for row in rows] for i in numeric])
    titles = [header.cells[i].lower().replace("_", " ") for i in numeric]
    own = 1 if names else _frequency_column(table, titles, values)
    said, is_headed_percent = _kind_of(titles[own]), table.unit(numeric[own]) == "%"
    has_signs = any(row.cells[numeric[own]].endswith("%") for row in rows)
    if has_signs and not is_headed_percent and kind in (None, "percent"):
        kind = "probability"  # the cells were read as shares
    kind = kind or ("percent" if is_headed_percent and said != "period" else said or "rate")
    if is_headed_percent and kind == "probability":
        kind = "percent"
    if other := _OTHER_SCALE.search(titles[own]):
        raise table.error(
            header,
            f"{other[0]!r} in {header.cells[numeric[own]]!r} is a span or a factor that is not converted. Give plain "
            "rates or probabilities for a number of years, or return periods in years, and head the column so.",
        )
    stated = _time_in(titles[own]) or (1.0 if _YEARLY.search(titles[own]) else None)
    stated = stated or (None if kind == "rate" else span_of_file)
    years = None if kind == "period" else _agreed_years(table, years, stated)
    level, figure = (
        repr(header.cells[i]) if header.cells[i] else f"column {i + 1}" for i in (numeric[1 - own], numeric[own])
    )
    reading = f"In {table.path}, {level} was taken for the levels, and {figure} for {_meaning(kind, years)}."
    return _Columns(
        values[1 - own], values[own], kind, years, [f"{table.path}, line {row.line}" for row in rows], reading
    )


def _frequency_column(table: Table, titles: list[str], values: Array) -> int:
    """Return periods rise with the level, and rates fall. Where the headers are silent, rates span more decades."""
    do_rise = bool(np.prod(values[:, values[0].argmax()] - values[:, values[0].argmin()]) > 0)
    kinds = [_kind_of(title) for title in titles]
    possible = [i for i in (0, 1) if values[i].min() >= 0]
    said = [i for i in possible if kinds[i] and (kinds[i] == "period") == do_rise] or [i for i in (0, 1) if kinds[i]]
    if len(said) == 1:
        return said[0]
    if not do_rise and len(possible) == 1:
        return possible[0]
    if not do_rise and possible and not said and values.any(axis=1).all():
        first, second = (float(np.ptp(np.log(own[own > 0]))) for own in values)
        if first <= _WIDER * second:
            return 1
        if values[0].max() <= 1 < values[1].max():
            return 0
    raise table.error(
        table.rows[0],
        "neither the headers nor the numbers say which column holds the levels. "
        'Head the other one "rate", "AEP" or "return period".',
    )


def _kind_of(title: str) -> Kind | None:
    return next((kind for kind, words in _WORDS.items() if re.search(words, title)), None)


def _time_in(text: str) -> float | None:
    return (float(found[1] or found[2]) or None) if (found := _TIME.search(text)) else None


def _agreed_years(table: Table, given: float | None, stated: float | None) -> float | None:
    if given is not None and stated is not None and given != stated:
        span = "a year" if stated == 1 else f"{stated:g} years"
        raise InputError(f"{table.path} says that its figures are for {span}, but years is {given:g}. Leave out years.")
    return given or stated


def _meaning(kind: Kind, years: float | None) -> str:
    if kind == "period":
        return "return periods in years"
    what = {"rate": "rates of exceedance", "probability": "probabilities of exceedance", "percent": "per cent chances"}
    return f"{what[kind]} in {'a year' if years in (None, 1) else f'{years:g} years'}"


def _curve(found: _Columns) -> Hazard:
    order = np.lexsort((found.figures * (1 if found.kind == "period" else -1), found.levels))
    levels, figures = found.levels[order], found.figures[order] / (100 if found.kind == "percent" else 1)
    is_chance = found.kind in ("probability", "percent")
    is_impossible = (figures < 0) | (is_chance & (figures > 1)) | ((found.kind == "period") & (figures == 0))
    for i in np.flatnonzero(is_impossible)[:1]:
        fix = "If the column holds something else, such as per cents, say so in its header or with kind=."
        raise InputError(f"{found.places[order[i]]}: {found.figures[order[i]]:g} cannot be a {found.kind}. {fix}")
    with np.errstate(divide="ignore"):
        rates = 1 / figures if found.kind == "period" else -np.log1p(-figures) if is_chance else figures
    rates, notes = rates / (1 if found.kind == "period" else found.years or 1), [found.reading]
    falling = np.minimum.accumulate(rates)
    for i in np.flatnonzero(rates > (1 + _ROUNDING) * falling)[:1]:
        raise InputError(
            f"{found.places[order[i]]}: the level {levels[i]:g} is exceeded more often than a lower one, "
            f"at {rates[i]:.4g} a year against {falling[i]:.4g}. {found.reading}".rstrip()
        )
    if rises := int((rates > falling).sum()):
        notes.append(f"The rate rises a little at {rises:,} of the levels, as by rounding, and was held level there.")
    if certain := int(np.isinf(falling).sum()):
        notes.append(f"A probability of 1 gives no rate, so {certain:,} of the lowest levels were left out.")
    is_kept = np.isfinite(falling) & (falling > 0)
    if not is_kept.any() or not np.ptp(levels[is_kept]) or not np.ptp(falling[is_kept]):
        raise InputError("A hazard curve needs two or more levels with different rates above 0.")
    ceiling = float(levels[falling == 0].min(initial=np.inf))
    return Hazard(levels[is_kept], falling[is_kept], tuple(filter(None, notes)), ceiling)
