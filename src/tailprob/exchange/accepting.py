"""Whether a result is that of the call whose id it bears, and what becomes of it."""

from collections.abc import Sequence

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.exchange.returns import Returns, unknown_id
from tailprob.exchange.rounding import is_rounding_of
from tailprob.models.base import Model
from tailprob.models.calling.evaluator import Evaluation
from tailprob.models.outputs import Layout
from tailprob.models.storage.ledger import Ledger
from tailprob.models.storage.requests import Request
from tailprob.models.storage.store import StoredCall
from tailprob.problems.problem import Problem

_COARSE = 0.1  # of an input's spread: a solver that got it rounded by more has made another call
_OF_A_CONSTANT = 1e-3  # likewise, of a value that has no spread
_THREE_DIGITS = 5e-3  # two results that differ by a larger share are not the same one, however they are rounded
_TYPICAL = 64  # points, which show each input's spread


def store_results(
    problem: Problem, ledger: Ledger, returns: Returns, layout: Layout | None, *, replace: bool
) -> tuple[int, int, int]:
    """How many results are new, how many calls are newly marked as failed, and how many rows were known."""
    known = {request.id: request for request in ledger.requests.all()}
    rows = [row for row, own in enumerate(returns.ids) if own is not None]
    for row in (row for row in rows if returns.ids[row] not in known):
        raise InputError(f"{returns.places[row]}: {unknown_id(returns.ids[row])}")
    if not (rows := [row for row in rows if not returns.is_open[row]]):
        return 0, 0, 0
    model, requests = problem.offline().model, [known[returns.ids[row] or 0] for row in rows]
    x = ledger.rows_for(model, requests)
    _check_inputs(problem, returns, rows, x)
    held, stored = dict(zip((own.id for own in requests), ledger.told(model, requests))), ledger.admit(model)
    if layout is None and any(returns.errors[row] is None for row in rows):
        raise InputError("The lengths of this command's outputs are not known yet. Tell its folders, and not a table.")
    changed: dict[int, int] = {}
    for place, (row, request) in enumerate(zip(rows, requests)):
        call, before = _call(returns, row, request, layout, stored), held[request.id]
        if before is not None and (column := _conflict(before, call)) is not None:
            if request.id in changed or not replace:
                raise _second_result(returns.places[row], request, (stored or layout), column, before, call)
        elif before is not None and _numbers(call) <= _numbers(before):
            continue
        held[request.id], changed[request.id] = call, place
    calls = {own: told for own in changed if (told := held[own]) is not None}
    if calls:
        ledger.requests.mark({own: None if len(call.value) else call.error for own, call in calls.items()})
        u, places = [known[own].u for own in calls], list(changed.values())
        ledger.record(model, stored or layout, u, x[places], list(calls.values()))
    failed = sum(not len(call.value) for call in calls.values())
    return len(calls) - failed, failed, len(rows) - len(calls)


def open_calls(problem: Problem, ledger: Ledger) -> Sequence[Request]:
    """Those of the latest batch."""
    if not (known := ledger.requests.all()):
        return []
    try:
        model: Model = problem.offline().model
        latest = [request for request in known if request.batch == known[-1].batch]
        return [request for request, call in zip(latest, ledger.told(model, latest)) if call is None]
    except InputError:  # they are another model's, which is no reason to refuse runs of the user's own
        return []


def _call(returns: Returns, row: int, request: Request, layout: Layout | None, stored: Layout | None) -> StoredCall:
    if (error := returns.errors[row]) is not None:
        return StoredCall(np.zeros(0), 1, f"call {request.id} was told as failed{f': {error}' * bool(error)}")
    assert layout is not None
    if stored and (difference := layout.difference(stored)):
        raise InputError(f"{returns.places[row]}: {difference}. Every call must give the same outputs.")
    values = layout.arrange(returns.outputs[[row]], stored or layout)
    return StoredCall(values[0], 1, Evaluation(values, stored or layout).reason(0))


def _check_inputs(problem: Problem, returns: Returns, rows: list[int], x: Array) -> None:
    labels = list(problem.row_layout().labels)
    typical = problem.model_rows(np.random.default_rng(0).standard_normal((_TYPICAL, problem.dim)))
    for label, given in returns.inputs.items():
        shown, exact, usual = given[rows], x[:, labels.index(label)], typical[:, labels.index(label)]
        is_rounded, gaps = is_rounding_of(shown, exact), np.abs(shown - exact)
        room = _COARSE * usual.std() if np.ptp(usual) else _OF_A_CONSTANT * np.abs(exact)
        for i in np.flatnonzero(~np.isnan(shown) & ~(is_rounded & (gaps <= room)))[:1]:
            cause = (
                "That rounding is coarse enough to move the answer. Run it with more digits; or if the solver "
                "had them all, leave out the inputs' columns."
                if is_rounded[i]
                else "Were the rows sorted apart from their ids? If the run was made so, leave its id empty."
            )
            raise InputError(
                f"{returns.places[rows[i]]}: {label} is {shown[i]:.10g}, but call {returns.ids[rows[i]]} was handed "
                f"out with {exact[i]:.10g}. {cause}"
            )


def _numbers(call: StoredCall) -> int:
    return int((~np.isnan(call.value)).sum())


def _conflict(before: StoredCall, call: StoredCall) -> int | None:
    """The first output that differs. A number may follow a failure, as when a licence is back, but not the reverse."""
    if not len(before.value):
        return None
    old, new = before.value, floats(call.value if len(call.value) else np.nan * before.value)
    with np.errstate(invalid="ignore"):
        is_near = (old == new) | (np.abs(old - new) <= _THREE_DIGITS * np.abs(old))
    differs = ~np.isnan(old) & ~(is_near & (is_rounding_of(old, new) | is_rounding_of(new, old)))
    return int(differs.argmax()) if differs.any() else None


def _second_result(
    place: str, request: Request, layout: Layout | None, column: int, before: StoredCall, call: StoredCall
) -> InputError:
    assert layout is not None
    now = f"{call.value[column]:.10g}" if len(call.value) else "failed"
    return InputError(
        f"{place}: call {request.id} already has {layout.labels[column]} = {before.value[column]:.10g}, and now {now}. "
        "Remove the wrong row. If the stored result is the wrong one, pass replace=True (--replace)."
    )
