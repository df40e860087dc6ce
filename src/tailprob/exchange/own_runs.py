"""The rows without an id in a table of results, which are runs of the model that the user made on their own.

Such runs train a surrogate, a cheap fitted model, and never enter an estimate. A row with an id is the result of a
call that tailprob handed out, and such a call is open until that result is back.

`returns` holds all the rows of the table, and `problem` the model and its inputs. A `block` is a matrix of runs
with the name of each column: the inputs, and then the outputs.
"""

from collections.abc import Sequence

import numpy as np

from tailprob.errors import InputError
from tailprob.exchange.returns import Returns, listed
from tailprob.models.storage.own_runs import RunBlock
from tailprob.models.storage.requests import Request
from tailprob.problems.problem import Problem

# Inputs that agree to this share count as those of an open call, which allows for rounding in a spreadsheet.
_SAME_INPUTS = 1e-3


def own_block(problem: Problem, returns: Returns) -> tuple[RunBlock, list[str]]:
    """Return the user's runs that have all their outputs, and notes on what was left out or assumed.

    The runs are the rows of `returns` without an id. The block's `numbers` have a row for each, and its `names` label
    the columns. A constant or a parameter without a column gets the problem's value. InputError is raised for a row
    that has no result, or lacks an input that the model needs.
    """
    rows = [row for row, call_id in enumerate(returns.ids) if call_id is None]
    for row in rows:
        if returns.is_open[row]:
            raise InputError(
                f"{returns.places[row]}: this row has no id and no result. Fill in its outputs, or remove it."
            )
    complete = [row for row in rows if returns.errors[row] is None and not np.isnan(returns.outputs[row]).any()]
    notes = []
    if len(complete) < len(rows):
        notes.append(f"Runs of your own that failed were left out: {len(rows) - len(complete):,}.")
    if not complete:
        return RunBlock(names=(), numbers=np.zeros((0, 0))), notes
    inputs = {label: values[complete] for label, values in returns.inputs.items()}
    for label, values in inputs.items():
        is_finite = np.isfinite(values)
        if not is_finite.all():
            row = complete[int(is_finite.argmin())]
            raise InputError(f"{returns.places[row]}: a run of your own needs a number for {label}.")
    constants, unused_inputs = _missing_columns(problem, returns, returns.places[complete[0]])
    if constants:
        settings = [f"{label} = {value:.10g}" for label, value in constants.items()]
        notes.append(f"Your own runs are taken to have had {listed(settings)}.")
    if unused_inputs:
        notes.append(f"Your own runs are taken not to depend on {listed(unused_inputs)}, which has no column.")
    inputs |= {label: np.full(len(complete), value) for label, value in constants.items()}
    numbers = np.column_stack([*inputs.values(), returns.outputs[complete]])
    return RunBlock((*inputs, *returns.names), numbers), notes


def _missing_columns(problem: Problem, returns: Returns, place: str) -> tuple[dict[str, float], list[str]]:
    """Return the inputs that have no column in the table and need none, in two groups.

    The first has the value of each constant or parameter, by label. The second lists the inputs that a limit state,
    a formula for failure, uses itself, so that the model may not depend on them. Any other input without a column
    raises `InputError`, whose message starts with `place`.
    """
    row = problem.row_layout()
    model = problem.model
    fixed_values = problem.inputs.constants | problem.parameters
    # `model.sees` lists the names that the model depends on, and is None if the model does not say.
    optional_names = problem.limit_states.names_used() if problem.limit_states and model.sees is None else set()
    constants = {}
    unused_inputs = []
    needed = []
    for column in row.seen_by(model):
        label = row.labels[column]
        name = row.names[column]
        if label in returns.inputs:
            continue
        if name in fixed_values:
            constants[label] = fixed_values[name]
        elif name in optional_names and returns.inputs:
            unused_inputs.append(label)
        else:
            needed.append(label)
    if needed:
        raise InputError(
            f"{place}: a row without an id is a run of your own, and needs its inputs. There is no column for "
            f"{listed(needed)}. For a result of a call that was handed out, give its id."
        )
    return constants, unused_inputs


def without_their_ids(block: RunBlock, waiting: Sequence[Request]) -> list[str]:
    """Return a note if the runs look like the `waiting` calls with their ids dropped, and otherwise no note.

    `waiting` holds the open calls. The runs look like them if any has the inputs of the first one, to within the
    share `_SAME_INPUTS`.
    """
    if not waiting:
        return []
    first_call = waiting[0]
    labels = [label for label in first_call.labels if label in block.names]
    if not labels:
        return []
    run_inputs = block.numbers[:, [block.names.index(label) for label in labels]]
    call_inputs = first_call.x[[first_call.labels.index(label) for label in labels]]
    if not np.isclose(run_inputs, call_inputs, rtol=_SAME_INPUTS, atol=0).all(axis=1).any():
        return []
    return ["These rows have the inputs of open calls, but no ids, so those calls stay open. Tell them with their ids."]
