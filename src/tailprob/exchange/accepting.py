"""Storing the results that a user tells, after checking that each is that of the call whose id it bears.

The user runs the model elsewhere, and tells tailprob the results. A store is the file that keeps the model's calls,
and the `ledger` reads and writes it. A request is a call that the store has handed out, and it is open until its
result is told.

`problem` holds the model and the distributions of its inputs. `returns` holds the rows that came back. A `layout`
gives the names and lengths of the model's outputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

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

# A solver that got an input rounded by more than this share of its spread has made another call.
_COARSE = 0.1
# A value without a spread may be rounded by this share of its size.
_OF_A_CONSTANT = 1e-3
# Two results that differ by a larger share than this are not the same one, however they are rounded.
_THREE_DIGITS = 5e-3
# This many random points show each input's spread, which is needed only roughly.
_TYPICAL_POINTS = 64


class StoredCounts(NamedTuple):
    """What became of the rows with ids.

    Attributes
    ----------
    results
        The number of results that were new.
    failed
        The number of calls that were newly marked as failed.
    repeated
        The number of rows that the store already had.
    """

    results: int
    failed: int
    repeated: int


def store_results(
    problem: Problem, ledger: Ledger, returns: Returns, layout: Layout | None, *, replace: bool
) -> StoredCounts:
    """Store the finished rows that have ids, or raise `InputError` before any is stored.

    Parameters
    ----------
    problem : Problem
        The problem whose calls were handed out.
    ledger : Ledger
        The access to the store that handed them out.
    returns : Returns
        The rows that came back. Those that are open or have no id are skipped.
    layout : Layout or None
        The names and lengths of the outputs in `returns`, or None if they are not known.
    replace : bool
        Whether a result takes the place of a different one that is already stored.

    Returns
    -------
    StoredCounts
        The numbers of new results, of calls newly marked as failed, and of rows that the store already had.
    """
    rows, requests = _finished_rows(ledger, returns)
    if not rows:
        return StoredCounts(results=0, failed=0, repeated=0)
    model = problem.offline().model
    x = ledger.rows_for(model, requests)
    _check_inputs(problem, returns, rows, x)
    # This holds what was told of each call before, or None for a call that is still open.
    calls_by_id = {request.id: call for request, call in zip(requests, ledger.told(model, requests))}
    # This is the layout of the outputs in the store, or None if it has none yet. Another model's store is refused.
    stored_layout = ledger.admit(model)
    if layout is None and any(returns.errors[row] is None for row in rows):
        raise InputError("The lengths of this command's outputs are not known yet. Tell its folders, and not a table.")
    new_calls: dict[int, StoredCall] = {}
    positions: dict[int, int] = {}  # of each new call among the requests, by id
    for position, (row, request) in enumerate(zip(rows, requests)):
        call = _as_stored_call(returns, row, request, layout, stored_layout)
        before = calls_by_id[request.id]
        if before is not None:
            column = _conflicting_column(before, call)
            if column is None and _count_numbers(call) <= _count_numbers(before):
                continue
            # Two different results within one table are refused even with `replace`.
            if column is not None and (request.id in new_calls or not replace):
                raise _second_result_error(returns.places[row], request, stored_layout or layout, column, before, call)
        calls_by_id[request.id] = call
        new_calls[request.id] = call
        positions[request.id] = position
    if new_calls:
        # A call without outputs is marked as failed, with its reason. None clears an earlier mark.
        ledger.requests.mark({call_id: None if len(call.value) else call.error for call_id, call in new_calls.items()})
        u = [requests[position].u for position in positions.values()]
        ledger.record(model, stored_layout or layout, u, x[list(positions.values())], list(new_calls.values()))
    failed = sum(not len(call.value) for call in new_calls.values())
    return StoredCounts(results=len(new_calls) - failed, failed=failed, repeated=len(rows) - len(new_calls))


def _finished_rows(ledger: Ledger, returns: Returns) -> tuple[list[int], list[Request]]:
    """Return the rows that have an id and are not open, with the request of each. An unknown id is refused.

    The rows are given as positions in `returns`, and the two lists are in the same order.
    """
    requests_by_id = {request.id: request for request in ledger.requests.all()}
    rows = []
    requests = []
    for row, call_id in enumerate(returns.ids):
        if call_id is None:
            continue
        if call_id not in requests_by_id:
            raise InputError(f"{returns.places[row]}: {unknown_id(call_id)}")
        if not returns.is_open[row]:
            rows.append(row)
            requests.append(requests_by_id[call_id])
    return rows, requests


def open_calls(problem: Problem, ledger: Ledger) -> Sequence[Request]:
    """Return the requests of the latest batch that have neither a result nor a mark as failed."""
    requests = ledger.requests.all()
    if not requests:
        return []
    try:
        model: Model = problem.offline().model
        latest = [request for request in requests if request.batch == requests[-1].batch]
        return [request for request, call in zip(latest, ledger.told(model, latest)) if call is None]
    except InputError:  # they are another model's, which is no reason to refuse runs of the user's own
        return []


def _as_stored_call(
    returns: Returns, row: int, request: Request, layout: Layout | None, stored_layout: Layout | None
) -> StoredCall:
    """Return one row as the store keeps it, with its outputs moved from `layout` into the order of `stored_layout`.

    Parameters
    ----------
    returns : Returns
        The rows that came back.
    row : int
        The position of a finished row among them.
    request : Request
        The call that this row answers.
    layout, stored_layout : Layout or None
        The outputs of `returns`, and those of the store. The first may be None only for a failed row. The second is
        None if the store has no results yet.

    Returns
    -------
    StoredCall
        Its `value` holds the outputs, and is empty for a failed call. Its `error` says why any number is missing.
    """
    error = returns.errors[row]
    if error is not None:
        detail = f": {error}" if error else ""
        return StoredCall(value=np.zeros(0), cost=1, error=f"call {request.id} was told as failed{detail}")
    assert layout is not None
    wanted = stored_layout or layout
    difference = layout.difference(wanted)
    if difference:
        raise InputError(f"{returns.places[row]}: {difference}. Every call must give the same outputs.")
    values = layout.arrange(returns.outputs[[row]], wanted)
    return StoredCall(value=values[0], cost=1, error=Evaluation(values, wanted).reason(0))


def _check_inputs(problem: Problem, returns: Returns, rows: list[int], x: Array) -> None:
    """Raise `InputError` if the inputs that came back in these `rows` are not those handed out, finely rounded.

    Parameters
    ----------
    problem : Problem
        It gives the inputs' labels, and their spread, against which a rounding is judged.
    returns : Returns
        The rows that came back. An input without a column or with an empty cell is not checked.
    rows : list of int
        The positions in `returns` of the rows to check.
    x : ndarray, shape (len(rows), columns)
        The inputs and the parameters that were handed out for each of those rows.
    """
    labels = list(problem.row_layout().labels)
    typical_rows = problem.model_rows(np.random.default_rng(0).standard_normal((_TYPICAL_POINTS, problem.dim)))
    for label, returned_values in returns.inputs.items():
        column = labels.index(label)
        shown = returned_values[rows]
        exact = x[:, column]
        typical = typical_rows[:, column]
        is_rounded = is_rounding_of(shown, exact)
        tolerance = _COARSE * typical.std() if np.ptp(typical) else _OF_A_CONSTANT * np.abs(exact)
        is_accepted = np.isnan(shown) | (is_rounded & (np.abs(shown - exact) <= tolerance))
        if is_accepted.all():
            continue
        first = int(is_accepted.argmin())
        if is_rounded[first]:
            cause = (
                "That rounding is coarse enough to move the answer. Run it with more digits; or if the solver "
                "had them all, leave out the inputs' columns."
            )
        else:
            cause = "Were the rows sorted apart from their ids? If the run was made so, leave its id empty."
        row = rows[first]
        raise InputError(
            f"{returns.places[row]}: {label} is {shown[first]:.10g}, but call {returns.ids[row]} was handed "
            f"out with {exact[first]:.10g}. {cause}"
        )


def _count_numbers(call: StoredCall) -> int:
    """Return how many of a call's outputs are not NaN."""
    return int((~np.isnan(call.value)).sum())


def _conflicting_column(before: StoredCall, call: StoredCall) -> int | None:
    """Return the first output column in which a call contradicts the one told `before`, or None.

    Two numbers agree if one is a rounding of the other, and they differ by at most the share `_THREE_DIGITS`.
    A number may follow a failure, as when a licence is back, but a failure may not follow a number.
    """
    if not len(before.value):
        return None
    old = before.value
    new = floats(call.value if len(call.value) else np.nan * before.value)
    with np.errstate(invalid="ignore"):
        is_near = (old == new) | (np.abs(old - new) <= _THREE_DIGITS * np.abs(old))
    differs = ~np.isnan(old) & ~(is_near & (is_rounding_of(old, new) | is_rounding_of(new, old)))
    return int(differs.argmax()) if differs.any() else None


def _second_result_error(
    place: str, request: Request, layout: Layout | None, column: int, before: StoredCall, call: StoredCall
) -> InputError:
    """Return the error for a result that contradicts an earlier one of the same call.

    Parameters
    ----------
    place : str
        What the message calls the new result's row.
    request : Request
        The call that was handed out.
    layout : Layout
        The names and lengths of the outputs.
    column : int
        The position of the output in which the results differ.
    before, call : StoredCall
        The earlier result and the new one.

    Returns
    -------
    InputError
        The error, for the caller to raise.
    """
    assert layout is not None
    now = f"{call.value[column]:.10g}" if len(call.value) else "failed"
    return InputError(
        f"{place}: call {request.id} already has {layout.labels[column]} = {before.value[column]:.10g}, and now {now}. "
        "Remove the wrong row. If the stored result is the wrong one, pass replace=True (--replace)."
    )
