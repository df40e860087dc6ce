"""The yearly extremes of a dated record, and its independent peaks over a threshold.

A record is a series of measured values with their dates. It is either sampled evenly, as by a gauge, or a list of
events. Times are to the minute, and lengths of time are in minutes unless a name says otherwise.

The `step` of an evenly sampled record is the time that one value covers, and at least a day. It is 0 for a list of
events. A record's season is the part of the year in which it is kept, such as the summer. A `Series` holds a record as
it was read: its `values`, their `times`, and any `warnings`.
"""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.files.dates import Times
from tailprob.files.series import Codes, Series, series_of
from tailprob.files.text import FilePath

Dated = FilePath | ArrayLike | tuple[ArrayLike, ArrayLike]
_DAY = 1440
_YEAR = 1440 * 365.2425
_MINUTES_IN = {
    **dict.fromkeys(["m", "min", "minute"], 1),
    **dict.fromkeys(["h", "hr", "hour"], 60),
    **dict.fromkeys(["d", "day"], _DAY),
    **dict.fromkeys(["w", "week"], 7 * _DAY),
}
# A number and a unit, whose plural s is left outside the group: "3 days", "36h" or "1.5".
_DURATION = re.compile(r"(\d+\.?\d*)\s*([a-z]*?)s?")
# A record is evenly sampled if this share of its steps is about the usual one. Among random events the share is 0.65.
_EVEN_SHARE = 0.85
# So many days that are absent in every year are an off-season. Fewer could be gaps that happen to coincide.
_LEAST_OFF_SEASON = 20
# A warning names at most this many years.
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class Extremes:
    """The extremes of a record, as `maxima`, `minima` and `peaks` return them and `fit` takes them.

    It also acts as the array of its values, and printing it shows what was read and any warnings.

    Attributes
    ----------
    values : ndarray
        The extremes in the order of time, in the record's unit.
    times : ndarray of datetime64
        When each occurred.
    kind : {"maxima", "minima", "peaks"}
        Which function made them.
    years : float
        The time that the record covers, in years. For yearly extremes it is the number of years kept.
    threshold : float or None
        The level that the peaks pass, or None for yearly extremes.
    name : str
        The header of the column that was read, if the record is a file.
    reading : str
        A sentence that says which column and lines of the file were read.
    warnings : tuple of str
        What was left out or assumed.
    """

    values: Array
    times: Times
    kind: Literal["maxima", "minima", "peaks"]
    years: float
    threshold: float | None = None
    name: str = ""
    reading: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def rate(self) -> float:
        """The mean number of values a year."""
        return len(self) / self.years

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[float]:
        return map(float, self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Return the values as an array. `dtype` and `copy` are as in `numpy.array`."""
        return np.array(self.values, dtype=dtype, copy=copy)

    def __str__(self) -> str:
        what = f"yearly {self.kind}"
        if self.threshold is not None:
            what = f"peaks over {self.threshold:g} in {self.years:.4g} years, or {self.rate:.3g} a year"
        return " ".join(filter(None, [f"{len(self):,} {what}.", self.reading, *self.warnings]))


def maxima(
    record: Dated,
    column: str | None = None,
    *,
    start_month: int = 1,
    coverage: float = 0.8,
    sheet: str | None = None,
    missing: Codes = None,
) -> Extremes:
    """Take the largest value of each year from a dated record.

    Parameters
    ----------
    record : path, pandas.Series or (dates, values)
        The record: a CSV file, a workbook or an agency's file with dates, a pandas Series or table, or a pair.
    column : str, optional
        The column of values. It is needed only if several columns hold measurements.
    start_month : int, default 1
        The month in which a year begins, such as 10 for a water year.
    coverage : float, default 0.8
        A year with data on less than this share of its days is left out, and named in a warning. The year that
        holds the record's extreme is kept all the same.
    sheet : str, optional
        The sheet of a workbook. It is needed only if several sheets have cells.
    missing : float or sequence of float, optional
        The numbers that stand for a gap, such as -999. By default evident codes are recognised.

    Returns
    -------
    Extremes
        One value for each year, with its time. Pass it to `fit`.

    Raises
    ------
    InputError
        If the record cannot be read or has no dates, or if a number could be either a value or a code for a gap.

    Examples
    --------
    >>> import numpy as np
    >>> import tailprob as tp
    >>> days = np.arange("2001-01-01", "2004-01-01", dtype="datetime64[D]")
    >>> tp.maxima((days, np.arange(len(days)) / 100)).values.tolist()
    [3.64, 7.29, 10.94]
    """
    return _yearly(series_of(record, column, sheet, missing), "maxima", start_month, coverage)


def minima(
    record: Dated,
    column: str | None = None,
    *,
    start_month: int = 1,
    coverage: float = 0.8,
    sheet: str | None = None,
    missing: Codes = None,
) -> Extremes:
    """Take the smallest value of each year from a dated record.

    Parameters
    ----------
    record : path, pandas.Series or (dates, values)
        The record: a CSV file, a workbook or an agency's file with dates, a pandas Series or table, or a pair.
    column : str, optional
        The column of values. It is needed only if several columns hold measurements.
    start_month : int, default 1
        The month in which a year begins, such as 7 to keep each northern winter whole.
    coverage : float, default 0.8
        A year with data on less than this share of its days is left out, and named in a warning. The year that
        holds the record's extreme is kept all the same.
    sheet : str, optional
        The sheet of a workbook. It is needed only if several sheets have cells.
    missing : float or sequence of float, optional
        The numbers that stand for a gap, such as -999. By default evident codes are recognised.

    Returns
    -------
    Extremes
        One value for each year, with its time. `fit` mirrors a family of maxima, such as "gumbel", for them.

    Raises
    ------
    InputError
        If the record cannot be read or has no dates, or if a number could be either a value or a code for a gap.
    """
    return _yearly(series_of(record, column, sheet, missing), "minima", start_month, coverage)


def peaks(
    record: Dated,
    threshold: float,
    separation: str | float | datetime.timedelta = "1 day",
    column: str | None = None,
    *,
    years: float | None = None,
    sheet: str | None = None,
    missing: Codes = None,
) -> Extremes:
    """Take the largest value of each storm from a dated record, as independent peaks over a threshold.

    Parameters
    ----------
    record : path, pandas.Series or (dates, values)
        The record: a CSV file, a workbook or an agency's file with dates, a pandas Series or table, or a pair.
    threshold : float
        The level that a storm passes, in the record's unit.
    separation : str, float or timedelta, default "1 day"
        Values over the threshold that are at most this far apart belong to one storm. It is text such as
        "36 hours", or a number of days.
    column : str, optional
        The column of values. It is needed only if several columns hold measurements.
    years : float, optional
        The time that the record covers, in years. By default it follows from the dates. Give it for a list of
        events, whose dates do not show the gaps.
    sheet : str, optional
        The sheet of a workbook. It is needed only if several sheets have cells.
    missing : float or sequence of float, optional
        The numbers that stand for a gap, such as -999. By default evident codes are recognised.

    Returns
    -------
    Extremes
        The peaks, with their times and their yearly `rate`. `fit` makes the law of the yearly maximum from them.

    Raises
    ------
    InputError
        If the record cannot be read or has no dates, or if no value, or most of an even record, passes the threshold.
    """
    series = series_of(record, column, sheet, missing)
    threshold = checks.finite_number("threshold", threshold)
    times, values = _in_order(series)
    over = np.flatnonzero(values > threshold)
    if not len(over):
        raise InputError(f"No value passes the threshold {threshold:g}: the largest is {values.max():g}.")
    begins_a_storm = np.diff(times[over], prepend=times[over[0]]).astype(int) > _minutes(separation)
    storms = np.cumsum(begins_a_storm.astype(np.intp))
    rows = over[_largest(storms, values[over])]
    step = _step(times)
    warnings = list(series.warnings)
    if years is None:
        years, assumptions = _years_covered(times, step)
        warnings += assumptions
    if step and len(over) > len(values) / 2:
        raise InputError(
            f"Most of the record is over the threshold {threshold:g}, so its storms run together. Raise it, such as "
            f"to {np.quantile(values, 0.98):.3g}, which 2% of the values pass."
        )
    years = checks.positive("years", years)
    return Extremes(values[rows], times[rows], "peaks", years, threshold, series.name, series.reading, tuple(warnings))


def record_of(record: Dated, yearly: str | None = None, **keys: Any) -> Extremes | Series:
    """Return a whole record, or its extremes, as a study's keys or the command's flags ask.

    `yearly` is "maxima", "minima", "peaks", or None for all the values. `keys` are the keywords of that function.
    """
    other_keys = keys.keys() - {"column", "sheet", "missing"}
    if yearly is None:
        if other_keys:
            raise InputError(f"{min(other_keys)} goes with yearly: maxima, minima or peaks.")
        return series_of(record, **keys)
    checks.one_of("value of yearly", yearly, ("maxima", "minima", "peaks"))
    allowed = {"threshold", "separation", "years"} if yearly == "peaks" else {"start_month", "coverage"}
    if other_keys - allowed:
        raise InputError(f"{min(other_keys - allowed)} does not go with yearly {yearly}.")
    if yearly == "maxima":
        return maxima(record, **keys)
    if yearly == "minima":
        return minima(record, **keys)
    if "threshold" not in keys:
        raise InputError("Peaks need a threshold.")
    return peaks(record, **keys)


def values_a_year(series: Series) -> float:
    """Return the mean number of values in each calendar year that has any, or 0 if the series has no dates."""
    if series.times is None:
        return 0.0
    return len(series.times) / max(len(np.unique(series.times.astype("M8[Y]"))), 1)


def _years_covered(times: Times, step: int) -> tuple[float, list[str]]:
    """Return the years that a record covers, and warnings on what that assumes. `step` is 0 for a list of events.

    `times` are the record's dates. An evenly sampled record counts only the steps that hold data, and one whole season
    counts as a year. A list of events is taken to have no gaps.
    """
    if step:
        season = _season(times)
        years = len(np.unique(times.astype(int) // step)) * step / (season * _YEAR)
        if season < 1:
            return years, [
                f"The record is of a season, {season:.0%} of the year. No peak was taken to fall outside it."
            ]
        return years, []
    span = float(np.ptp(times).astype(int))
    if not span:
        raise InputError("The record has one date, so it does not show its length. Give years.")
    # On average, n random events span (n - 1) / (n + 1) of the time in which they fell.
    years = span / _YEAR * (len(times) + 1) / (len(times) - 1)
    return years, [f"The record is a list of events, taken to cover {years:.3g} years without a gap. Give years."]


def _yearly(series: Series, kind: Literal["maxima", "minima"], start_month: int, coverage: float) -> Extremes:
    """Return the largest or the smallest value of each year in `series`, as `kind` says.

    Parameters
    ----------
    series : Series
        The dated record.
    kind : {"maxima", "minima"}
        Which extreme to take.
    start_month : int
        The month in which a year begins, from 1 to 12. For a list of events, 1 gives way to another month if that puts
        each value into a different year.
    coverage : float
        In an evenly sampled record, a year with data on less than this share of its days is left out, unless it alone
        holds the record's extreme.

    Returns
    -------
    Extremes
        One value and its time for each year that is kept, with warnings on the years that are not.
    """
    if checks.whole_number("start_month", start_month) > 12:
        raise InputError(f"start_month is from 1 to 12, not {start_month}.")
    if not 0 <= checks.finite_number("coverage", coverage) <= 1:
        raise InputError(f"coverage is a share from 0 to 1, not {coverage:g}.")
    times, values = _in_order(series)
    warnings = list(series.warnings)
    step = _step(times)
    months = times.astype("M8[M]").astype(int)  # since January 1970
    first_month = int(start_month) if step or start_month != 1 else _first_month_of_listed_years(months)
    if first_month != start_month:
        warnings.append(f"The record has one value a year if years begin in month {first_month}, so all were kept.")
    years = (months - first_month + 1) // 12 + 1970
    signed = values if kind == "maxima" else -values
    rows = _largest(years, signed)
    if step:
        is_short = _covered_shares(times, years, step) < coverage
        # A gauge is often lost in its largest flood, which must not be lost with it.
        is_largest = signed[rows] == signed.max()
        is_left_out = is_short & ~(is_largest & (is_largest.sum() == 1))
        if is_left_out.any():
            left_out = _listed(years[rows[is_left_out]])
            warnings.append(f"Years with data on under {coverage:.0%} of their days were left out: {left_out}.")
        if (is_short & ~is_left_out).any():
            warnings.append(
                f"The year {years[signed.argmax()]} has large gaps, but holds the record's extreme and was kept."
            )
        rows = rows[~is_left_out]
    # With under 1.5 values a year, the record may be a list of extremes for another kind of year.
    elif len(rows) < len(values) < 1.5 * len(rows):
        warnings.append(
            f"The record has about one value a year, but {len(values) - len(rows):,} share a year and were "
            "left out. If they are extremes already, set start_month to their year's, or fit them as they are."
        )
    absent = np.setdiff1d(np.arange(years[0], years[-1]), years)
    if len(absent):
        warnings.append(f"Years without any value: {_listed(absent)}.")
    return Extremes(
        values[rows],
        times[rows],
        kind,
        years=len(rows) or 1,
        threshold=None,
        name=series.name,
        reading=series.reading,
        warnings=tuple(warnings),
    )


def _first_month_of_listed_years(months: Indices) -> int:
    """Return the first month with which years can begin so that each holds one value, or 1 if there is none.

    A list of yearly extremes may follow another year than the calendar's, such as a water year. `months` holds each
    value's month since January 1970, in rising order.
    """
    for month in range(1, 13):
        if np.diff((months - month + 1) // 12).all():
            return month
    return 1


def _covered_shares(times: Times, years: Indices, step: int) -> Array:
    """Return, for each distinct year in `years`, the share of its season in which the record has data.

    `years` holds the year that each of the `times` belongs to, and `step` the minutes that one value covers.
    """
    distinct_years = np.unique(years)
    first_of_each_step = np.unique(times.astype(int) // step, return_index=True)[1]
    step_counts = np.bincount(np.searchsorted(distinct_years, years[first_of_each_step]), minlength=len(distinct_years))
    return step_counts * step / (365 * _DAY) / _season(times)


def _in_order(series: Series) -> tuple[Times, Array]:
    """Return the series' times and values in the order of time, or raise if it has no dates or no values."""
    if series.times is None or not len(series.values):
        # `undated` is the message that says why the series has no dates.
        raise InputError(series.undated if len(series.values) else "The record has no values, only gaps.")
    order = np.argsort(series.times, kind="stable")
    return series.times[order], series.values[order]


def _largest(groups: Indices, values: Array) -> Indices:
    """Return the index of each group's largest value, the first one on a tie. `groups` numbers each value's group."""
    order = np.lexsort((-values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def _step(times: Times) -> int:
    """Return the minutes that one value of an even record covers, and at least a day's; or 0 for a list of events."""
    steps = floats(np.diff(np.unique(times)).astype(int))
    usual = float(np.median(steps)) if len(steps) else np.inf
    # Daily or denser values count as even. Sparser ones, up to monthly, must seldom skip a step.
    is_even = usual <= _DAY or (usual <= 31 * _DAY and (steps <= 1.5 * usual).mean() >= _EVEN_SHARE)
    return int(max(usual, _DAY)) if is_even else 0


def _season(times: Times) -> float:
    """Return the share of the year that a record is for.

    It is under 1 if the record spans two years or more, and the same weeks are absent from all of them.
    """
    if np.ptp(times).astype(int) < 2 * _YEAR:
        return 1.0
    # Each date is moved into one leap year.
    months = np.datetime64("2000-01") + times.astype("M8[M]").astype(int) % 12
    days_into_month = times.astype("M8[D]") - times.astype("M8[M]")
    days = np.unique((months + days_into_month).astype(int))
    intervals = np.diff(days, append=days[0] + 366)
    usual = max(_step(times) / _DAY, 1)
    absent_days = (intervals[intervals > usual + _LEAST_OFF_SEASON] - usual).sum()
    return float(1 - absent_days / 366)


def _minutes(separation: Any) -> float:
    """Return `separation` in minutes. It is a timedelta, a number of days, or text such as "36 hours"."""
    if isinstance(separation, datetime.timedelta | np.timedelta64):
        return checks.positive("separation", float(np.timedelta64(separation) / np.timedelta64(1, "m")))
    if not isinstance(separation, str):
        return checks.positive("separation", separation) * _DAY
    match = _DURATION.fullmatch(separation.strip().lower())
    if match:
        # A bare number is in days. A lone "s" would be seconds, which are refused.
        unit = match[2] or ("s" if separation.endswith("s") else "d")
        if unit in _MINUTES_IN:
            return float(match[1]) * _MINUTES_IN[unit]
    raise InputError(f'separation is a time such as "3 days" or "36 hours", not {separation!r}.')


def _listed(years: Indices) -> str:
    """Return the first few years as text, with a count of the others."""
    text = ", ".join(map(str, years[:_MOST_LISTED]))
    if len(years) > _MOST_LISTED:
        text += f" and {len(years) - _MOST_LISTED} more"
    return text
