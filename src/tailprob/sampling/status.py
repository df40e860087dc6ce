"""The rule that says whether an estimate is `converged`, which the methods and the questions share."""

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
    """Return an estimate's status. It is converged if no check fails, its search is complete, and it meets the target.

    Parameters
    ----------
    cv
        The estimate's standard error over its value, or None for an approximation that has no error bar.
    target_cv
        The cv that was asked for, or None if any finite one will do.
    is_unreliable
        Whether a check has found a reason not to trust the estimate.
    search
        The record of the search for failure regions, or None if there was none.
    is_unfinished
        Whether the estimate lacks calls that it had planned.
    is_at_its_limit
        Whether more calls would not narrow its interval.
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
