"""Whether a model is still the one that made a store's calls."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.fingerprint import IN_PYTHON

# Under this share of an output's spread, a difference is a solver's tolerance, and moves no probability by 0.1%.
_OF_SPREAD = 1e-4
_REPEATS = 4  # of each call, where the first repeat differs
_NOISE_MARGIN = 8.0  # in standard deviations, which so few repeats estimate only roughly


class Verdict(NamedTuple):
    """The `column` that differs most, if any does, with its values."""

    is_noisy: bool = False
    column: int | None = None
    then: float = 0.0
    now: float = 0.0


def changed_parts(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Code that another version of Python compiled cannot be compared."""
    keys = [key for key in {**then, **now} if IN_PYTHON not in key or (key in then and key in now)]
    return [key.partition(IN_PYTHON)[0] for key in keys if then.get(key) != now.get(key)]


def most_telling(values: Array) -> list[int]:
    """The first call, which is a typical one, and the deepest failure or else the most unusual call."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    departures = np.abs(values - np.median(values, axis=0)) / np.maximum(_spread(values), 1e-300)
    has_failures = values.shape[1] == 1 and values.min() <= 0
    return sorted({0, int(values.argmin() if has_failures else departures.max(axis=1, initial=0).argmax())})


def compare(
    call_again: Callable[[Array], Array], points: Array, stored: Array, others: Array, precision: float
) -> Verdict:
    """Make the calls at `points` again. `others` are stored values that show each output's spread."""
    with np.errstate(invalid="ignore", over="ignore"):
        tolerance = _OF_SPREAD * _spread(np.nan_to_num(others, posinf=0, neginf=0))
        tolerance = tolerance + precision * np.abs(stored)
    repeats = [floats([call_again(point) for point in points])]
    if not (excess := _excess(stored, repeats[0], tolerance)).max(initial=0) > 1:
        return Verdict()
    repeats.append(floats([call_again(point) for point in points]))
    if is_noisy := bool(_excess(repeats[0], repeats[1], tolerance).max() > 1):
        repeats += [floats([call_again(point) for point in points]) for _ in range(_REPEATS - 2)]
        with np.errstate(invalid="ignore"):
            noise = np.nan_to_num(np.std(repeats, axis=0, ddof=1)).max(axis=0)
            excess = _excess(stored, np.mean(repeats, axis=0), tolerance + _NOISE_MARGIN * noise)
        # Among many noisy outputs, some are far off by chance.
        if excess[:, noise == 0].max(initial=0) <= 1 and np.mean(excess[:, noise > 0] > 1) < 0.05:
            return Verdict(is_noisy)
    row, column = np.unravel_index(excess.argmax(), excess.shape)
    return Verdict(is_noisy, int(column), float(stored[row, column]), float(repeats[0][row, column]))


def _spread(values: Array) -> Array:
    return floats(np.quantile(np.abs(values - np.median(values, axis=0)), 0.9, axis=0))


def _excess(a: Array, b: Array, tolerance: Array) -> Array:
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.abs(a - b) / tolerance, nan=np.inf)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, ratios)
