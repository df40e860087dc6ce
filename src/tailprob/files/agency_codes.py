"""The codes that agencies put into their records: for a gap, for a kind of peak, and for the station."""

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
_BUOY_MARKS = {"WSPD", "GST", "WVHT", "DPD", "MWD", "WTMP"}  # headers that no other format has
_DWD_MARK, _DWD_GAP = "MESS_DATUM", -999  # of the German weather service
_USGS_GAP = re.compile(r"Ice|Eqp|Ssn|Bkw|Dis|Fld|Mnt|Pr|Rat|Tst|\*\*\*")  # why a gauge gave no value
# The USGS's qualification codes for peaks that are not a measured year of the systematic record.
_USGS_PEAKS = {
    "3": "from a dam failure",
    "4": "less than the value given",
    "7": "historic",
    "8": "greater than the value given",
    "O": "opportunistic",
}
_STATIONS = ("site_no", "stations_id", "station_id", "station", "stn")
_PLACES = re.compile(r"station|site|gau?ge|buoy|location|place|name|sensor|pegel|^id$", re.IGNORECASE)
_SHOWN = 5


def is_gap_word(cell: str) -> bool:
    return bool(_USGS_GAP.fullmatch(cell))


def gap_codes(names: Sequence[str], name: str) -> tuple[float, ...] | None:
    """The figures that stand for a gap in this column, if the headers' `names` are those of a format that says."""
    if name in _BUOY_GAPS and _BUOY_MARKS & set(names):
        return (_BUOY_GAPS[name],)
    if _DWD_MARK in names:
        return (_DWD_GAP,)
    return () if "site_no" in names else None


def check_one_station(path: str, columns: Mapping[str, np.ndarray], *, has_repeats: bool) -> None:
    """Dated values of several stations are no record of any one. If dates repeat, more headers can mean a station."""
    for name in columns:
        if not (name.lower() in _STATIONS or (has_repeats and _PLACES.search(name))):
            continue
        if len(stations := sorted(set(columns[name].tolist()) - {""})) > 1:
            raise InputError(
                f"{path} holds {len(stations):,} stations under {name} ({', '.join(stations[:_SHOWN])}). "
                "Keep the rows of one."
            )


def unsystematic_peaks(path: str, codes: np.ndarray, values: Array) -> tuple[Mask, list[str]]:
    """Which USGS peaks to leave out for their `codes`, and a warning for each kind."""
    is_left_out, warnings = np.zeros(len(values), bool), []
    for code, meaning in _USGS_PEAKS.items():
        rows = np.array([code in cell for cell in codes.tolist()], bool) & ~np.isnan(values) & ~is_left_out
        if rows.any():
            largest = ", ".join(f"{value:g}" for value in np.sort(values[rows])[::-1][:_SHOWN])
            warnings.append(
                f"{rows.sum():,} peaks that {path} marks as {meaning} (peak_cd {code}) were left out: {largest}. "
                "Check that the fit allows for such floods."
            )
        is_left_out |= rows
    return is_left_out, warnings
