"""The one function that says whether an estimate is `converged`, for every method and every question."""

import math

from tailprob.result import Search, Status


def status(
    cv: float | None,
    target_cv: float | None,
    *,
    is_unreliable: bool = False,
    search: Search | None = None,
    is_unfinished: bool = False,
    is_at_its_limit: bool = False,
) -> Status:
    """An estimate is converged if no check doubts it, its search is complete, and its `cv` meets the target.

    `cv` is None for an approximation that has no error bar. An estimate `is_unfinished` if it lacks calls that it
    had planned, and `is_at_its_limit` if more calls would not narrow its interval.
    """
    if is_unreliable:
        return Status.UNRELIABLE
    if cv is None:
        return Status.APPROXIMATE
    if is_unfinished or (search is not None and not search.complete):
        return Status.BUDGET_EXHAUSTED
    if math.isfinite(cv) and (target_cv is None or cv <= target_cv):
        return Status.CONVERGED
    return Status.APPROXIMATE if is_at_its_limit else Status.BUDGET_EXHAUSTED
