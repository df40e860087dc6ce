"""The rows without an id, which are runs that the user made."""

from collections.abc import Sequence

import numpy as np

from tailprob.errors import InputError
from tailprob.exchange.returns import Returns, listed
from tailprob.models.storage.own_runs import RunBlock
from tailprob.models.storage.requests import Request
from tailprob.problems.problem import Problem


def own_block(problem: Problem, returns: Returns) -> tuple[RunBlock, list[str]]:
    """With notes on what was left out or assumed."""
    rows = [row for row, own in enumerate(returns.ids) if own is None]
    for row in (row for row in rows if returns.is_open[row]):
        raise InputError(f"{returns.places[row]}: this row has no id and no result. Fill in its outputs, or remove it.")
    whole = [row for row in rows if returns.errors[row] is None and not np.isnan(returns.outputs[row]).any()]
    notes = [f"Runs of your own that failed were left out: {len(rows) - len(whole):,}."] * (len(whole) < len(rows))
    if not whole:
        return RunBlock((), np.zeros((0, 0))), notes
    inputs = {label: values[whole] for label, values in returns.inputs.items()}
    for label, values in inputs.items():
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"{returns.places[whole[i]]}: a run of your own needs a number for {label}.")
    constants, unseen = _lacking(problem, returns, returns.places[whole[0]])
    settings = [f"{label} = {value:.10g}" for label, value in constants.items()]
    notes += [f"Your own runs are taken to have had {listed(settings)}."] * bool(constants)
    notes += [f"Your own runs are taken not to depend on {listed(unseen)}, which has no column."] * bool(unseen)
    inputs |= {label: np.full(len(whole), value) for label, value in constants.items()}
    return RunBlock((*inputs, *returns.names), np.column_stack([*inputs.values(), returns.outputs[whole]])), notes


def _lacking(problem: Problem, returns: Returns, place: str) -> tuple[dict[str, float], list[str]]:
    """The constants that have no column, and the inputs without one that may belong to the limit states alone."""
    row, model = problem.row_layout(), problem.model
    fixed = problem.inputs.constants | problem.parameters
    spare = problem.limit_states.names_used() if problem.limit_states and model.sees is None else set()
    lacking = [column for column in row.seen_by(model) if row.labels[column] not in returns.inputs]
    unseen = [column for column in lacking if row.names[column] not in fixed]
    if needed := [row.labels[own] for own in unseen if row.names[own] not in spare or not returns.inputs]:
        raise InputError(
            f"{place}: a row without an id is a run of your own, and needs its inputs. There is no column for "
            f"{listed(needed)}. For a result of a call that was handed out, give its id."
        )
    constants = {row.labels[own]: fixed[row.names[own]] for own in lacking if own not in unseen}
    return constants, [row.labels[own] for own in unseen]


def without_their_ids(block: RunBlock, waiting: Sequence[Request]) -> list[str]:
    """A note, if these runs look like open calls whose ids were dropped."""
    if not waiting or not (labels := [label for label in waiting[0].labels if label in block.names]):
        return []
    own = block.numbers[:, [block.names.index(label) for label in labels]]
    first = waiting[0].x[[waiting[0].labels.index(label) for label in labels]]
    note = "These rows have the inputs of open calls, but no ids, so those calls stay open. Tell them with their ids."
    return [note] * bool(np.isclose(own, first, rtol=1e-3, atol=0).all(axis=1).any())
