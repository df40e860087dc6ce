"""Whether a model is still the one that made a store's calls.

There are two checks. The digests of the model's parts are compared with the stored ones, and one or two stored
calls are made again. A model whose repeats differ from each other is noisy, and is allowed to differ by its noise.
Failed calls are tried again too, in case their cause has been mended.

A store is the file that keeps a model's calls. Each has its inputs x and its values, which are the model's outputs.
A failed call is one that lacks some or all of its values.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.models.base import CallResults, Model
from tailprob.models.error_kinds import kind_of
from tailprob.models.fingerprint import IN_PYTHON
from tailprob.models.storage.store import FailedStoredCall, Store

# Under this share of an output's spread, a difference is a solver's tolerance, and moves no probability by 0.1%.
_OF_SPREAD = 1e-4
# A noisy model repeats each call this often. More repeats would measure its noise better, at a call each.
_REPEATS = 4
# A noisy output may be this many standard deviations off. It is wide, since so few repeats give them only roughly.
_NOISE_MARGIN = 8.0
# Under this share of the noisy values may be off by more, since among many outputs some are so by chance.
_CHANCE_SHARE = 0.05
# One failed call is made again for each of at most this many kinds of error, since each try costs a call.
_MOST_KINDS = 20


class RecheckVerdict(NamedTuple):
    """What making stored calls again has shown.

    Attributes
    ----------
    is_noisy
        Whether repeats of the same call differ from each other.
    column
        The column of the outputs that differs most from the store, or None if the model passes.
    then, now
        The stored value in that column, and the value of the first repeat.
    """

    is_noisy: bool = False
    column: int | None = None
    then: float = 0.0
    now: float = 0.0


def changed_parts(then: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """Return the names of the model's parts whose digests differ between the store (`then`) and the model (`now`).

    Code that another version of Python compiled cannot be compared, and is left out.
    """
    keys = [key for key in {**then, **now} if IN_PYTHON not in key or (key in then and key in now)]
    return [key.partition(IN_PYTHON)[0] for key in keys if then.get(key) != now.get(key)]


def most_telling(values: Array) -> list[int]:
    """Return the one or two rows of the stored `values`, with shape (calls, columns), whose calls to make again.

    One is the first call, which is a typical one. If there is a single output and it is ever <= 0, the other is the
    call with its smallest value. Otherwise it is the call with an output farthest from its median, in units of that
    output's spread.
    """
    values = np.nan_to_num(values, posinf=0, neginf=0)
    departures = np.abs(values - np.median(values, axis=0)) / np.maximum(_spread(values), 1e-300)
    has_failures = values.shape[1] == 1 and values.min() <= 0
    extreme_row = values.argmin() if has_failures else departures.max(axis=1, initial=0).argmax()
    return sorted({0, int(extreme_row)})


def compare(
    call_again: Callable[[Array], Array], points: Array, stored: Array, others: Array, precision: float
) -> RecheckVerdict:
    """Make stored calls again, and return whether the model still gives their values.

    Parameters
    ----------
    call_again
        Calls the model at one stored x, and returns its outputs as the store would keep them.
    points
        The x of the calls to repeat, with a row for each.
    stored
        Their stored outputs, with shape (points, columns).
    others
        The outputs of many stored calls, which show the spread of each column.
    precision
        The share of a value by which the model may differ between batches.

    Returns
    -------
    RecheckVerdict
        Whether the model is noisy, and the output that differs most. Its `column` is None if the model passes.
    """

    def repeat_all() -> Array:
        return floats([call_again(point) for point in points])

    with np.errstate(invalid="ignore", over="ignore"):
        tolerance = _OF_SPREAD * _spread(np.nan_to_num(others, posinf=0, neginf=0))
        tolerance = tolerance + precision * np.abs(stored)
    repeats = [repeat_all()]
    differences = _difference_in_tolerances(stored, repeats[0], tolerance)
    if not differences.max(initial=0) > 1:
        return RecheckVerdict()
    repeats.append(repeat_all())
    is_noisy = bool(_difference_in_tolerances(repeats[0], repeats[1], tolerance).max() > 1)
    if is_noisy:
        repeats += [repeat_all() for _ in range(_REPEATS - 2)]
        with np.errstate(invalid="ignore"):
            noise = np.nan_to_num(np.std(repeats, axis=0, ddof=1)).max(axis=0)
            differences = _difference_in_tolerances(stored, np.mean(repeats, axis=0), tolerance + _NOISE_MARGIN * noise)
        steady_columns_agree = differences[:, noise == 0].max(initial=0) <= 1
        if steady_columns_agree and np.mean(differences[:, noise > 0] > 1) < _CHANCE_SHARE:
            return RecheckVerdict(is_noisy)
    row, column = np.unravel_index(differences.argmax(), differences.shape)
    return RecheckVerdict(is_noisy, int(column), float(stored[row, column]), float(repeats[0][row, column]))


def retry_failures(store: Store, model: Model, call_again: Callable[[Array], CallResults], worked: Array) -> None:
    """Make one failed call of each kind of error again. If it now works, forget all failed calls of that kind.

    `call_again` calls the model at one stored x. `worked` holds the stored x of calls that have worked. Of each kind,
    the call nearest to their median, in their standard deviations, is tried. Forgetting deletes calls from the
    `store`. Kinds beyond the `_MOST_KINDS` commonest are deleted without a try.
    """
    by_kind: dict[str, list[FailedStoredCall]] = {}
    for failed in store.failed_calls(model.name):
        error = failed.call.error or ""
        # Only errors that the model cannot judge from their message are tried. It can judge a time limit.
        if model.would_repeat(error) is None:
            by_kind.setdefault(kind_of(error), []).append(failed)
    commonest_first = sorted(by_kind.values(), key=len, reverse=True)
    scales = np.where(np.ptp(worked, axis=0) > 0, worked.std(axis=0), np.inf)
    for failures in commonest_first[:_MOST_KINDS]:
        # An outage strikes ordinary points too, and a lasting fault with the same message only unusual ones.
        offsets = np.abs(np.array([failed.x for failed in failures]) - np.median(worked, axis=0))
        most_ordinary = failures[int((offsets / scales).max(axis=1).argmin())]
        outcome = call_again(most_ordinary.x)
        stored_value = most_ordinary.call.value
        missing_before = np.isnan(stored_value).sum() if len(stored_value) else outcome.values.size
        if outcome.crash is None and np.isnan(outcome.values).sum() < missing_before:
            store.forget(failed.id for failed in failures)
    # Where every call has a message of its own, each is its own kind, and is simply made again when it is due.
    store.forget(failed.id for failures in commonest_first[_MOST_KINDS:] for failed in failures)


def _spread(values: Array) -> Array:
    """Return a robust spread of each column of `values`: the 90% quantile of its distances from its median."""
    return floats(np.quantile(np.abs(values - np.median(values, axis=0)), 0.9, axis=0))


def _difference_in_tolerances(a: Array, b: Array, tolerance: Array) -> Array:
    """Return |a - b| / tolerance. It is 0 where both are equal or both NaN, and infinite where only one is NaN."""
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(np.abs(a - b) / tolerance, nan=np.inf)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, ratios)
