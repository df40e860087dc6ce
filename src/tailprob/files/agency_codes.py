"""The codes that agencies put into their records: for a gap, for a kind of peak, and for the station.

A gap is a missing value. The USGS is the United States Geological Survey, and its peaks are a river's largest flow in
each year. `path` names the file in messages.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from tailprob.basics.arrays import Array, Mask
from tailprob.errors import InputError

# The figure for a gap in each column of the National Data Buoy Center's historical files.
_BUOY_GAPS = (
    dict.fromkeys(["WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"], 99)
    | dict.fromkeys(["WDIR", "WD", "MWD", "ATMP", "WTMP", "DEWP"], 999)
    | dict.fromkeys(["PRES", "BAR"], 9999)
)
# Headers that only the buoy files have.
_BUOY_MARKS = {"WSPD", "GST", "WVHT", "DPD", "MWD", "WTMP"}
# A header that only the German weather service's files have, and their figure for a gap.
_DWD_MARK = "MESS_DATUM"
_DWD_GAP = -999
# Matches the USGS's reasons why a gauge gave no value, such as "Ice" or "Eqp" (equipment).
_USGS_GAP = re.compile(r"Ice|Eqp|Ssn|Bkw|Dis|Fld|Mnt|Pr|Rat|Tst|\*\*\*")
# The USGS's qualification codes for peaks that are not a measured year of the systematic record.
_USGS_PEAKS = {
    "3": "from a dam failure",
    "4": "less than the value given",
    "7": "historic",
    "8": "greater than the value given",
    "O": "opportunistic",
}
# Headers that always mean a station.
_STATIONS = ("site_no", "stations_id", "station_id", "station", "stn")
# Matches within a header that may mean a station, such as "Gauge name", or the whole header "id".
_PLACES = re.compile(r"station|site|gau?ge|buoy|location|place|name|sensor|pegel|^id$", re.IGNORECASE)
# A message lists at most this many stations or values.
_SHOWN = 5


def is_gap_word(cell: str) -> bool:
    """Return whether the cell holds one of the USGS's words for a missing value, such as "Ice"."""
    return bool(_USGS_GAP.fullmatch(cell))


def gap_codes(names: Sequence[str], name: str) -> tuple[float, ...] | None:
    """Return the numbers that stand for a gap in the column `name`, judging the format by all the headers `names`.

    The result is empty for a format that has no such numbers, and None for an unknown format.
    """
    if name in _BUOY_GAPS and _BUOY_MARKS & set(names):
        return (_BUOY_GAPS[name],)
    if _DWD_MARK in names:
        return (_DWD_GAP,)
    return () if "site_no" in names else None


def check_one_station(path: str, columns: Mapping[str, np.ndarray], *, has_repeats: bool) -> None:
    """Raise if a table holds several stations, whose values together are no record of any one.

    `columns` holds the cells of the columns beside the values, by header. If many dates are repeated, as
    `has_repeats` says, more headers are taken to mean a station.
    """
    for name, cells in columns.items():
        if not (name.lower() in _STATIONS or (has_repeats and _PLACES.search(name))):
            continue
        stations = sorted(set(cells.tolist()) - {""})
        if len(stations) > 1:
            raise InputError(
                f"{path} holds {len(stations):,} stations under {name} ({', '.join(stations[:_SHOWN])}). "
                "Keep the rows of one."
            )


def unsystematic_peaks(path: str, codes: np.ndarray, values: Array) -> tuple[Mask, list[str]]:
    """Return which USGS peaks to leave out, and a warning for each reason.

    `codes` holds each peak's cell in the column peak_cd, and `values` its flow, which is NaN for a gap.
    """
    is_left_out = np.zeros(len(values), bool)
    warnings = []
    for code, meaning in _USGS_PEAKS.items():
        has_code = np.array([code in cell for cell in codes.tolist()], bool)
        rows = has_code & ~np.isnan(values) & ~is_left_out
        if rows.any():
            largest = ", ".join(f"{value:g}" for value in np.sort(values[rows])[::-1][:_SHOWN])
            warnings.append(
                f"{rows.sum():,} peaks that {path} marks as {meaning} (peak_cd {code}) were left out: {largest}. "
                "Check that the fit allows for such floods."
            )
        is_left_out |= rows
    return is_left_out, warnings
