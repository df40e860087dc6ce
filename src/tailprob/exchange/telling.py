"""`tell`: taking the results of handed-out calls, and the user's own runs, into a store.

A call is one evaluation of a model that the user runs elsewhere. `ask` hands it out under an id, and it is open
until its result is told. A store is the file that keeps the calls, and takes all of a table or none of it.
"""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from numpy.typing import ArrayLike

from tailprob.errors import InputError
from tailprob.exchange import cells, folders
from tailprob.exchange.accepting import open_calls, store_results
from tailprob.exchange.own_runs import own_block, without_their_ids
from tailprob.exchange.returns import Returns, returns_in
from tailprob.files.text import FilePath
from tailprob.models.base import attempt
from tailprob.models.offline import ID
from tailprob.models.outputs import Layout
from tailprob.models.storage import own_runs
from tailprob.models.storage.ledger import Ledger
from tailprob.models.storage.store import Store, layout_in
from tailprob.problems.problem import Problem


class Frame(Protocol):
    """A DataFrame, of pandas or of Polars."""

    @property
    def columns(self) -> object:
        """The names of the columns."""


@dataclass(frozen=True)
class Told:
    """What one `tell` has stored. Printing it gives a summary with the notes.

    Attributes
    ----------
    results : int
        The number of new results of calls that were handed out.
    failed : int
        The number of calls that were newly marked as failed.
    own : int
        The number of new runs of your own, which are the rows without an id.
    repeated : int
        The number of rows that the store already had.
    open : int
        The number of calls of the latest batch whose results are still to come.
    notes : tuple of str
        How the table was read, and what was left out.
    """

    results: int
    failed: int
    own: int
    repeated: int
    open: int
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        stored = []
        for count, singular, plural in (
            (self.results, "result", "results"),
            (self.failed, "failed call", "failed calls"),
            (self.own, "run of your own", "runs of your own"),
        ):
            if count:
                stored.append(f"{count:,} {plural if count > 1 else singular}")
        text = f"Stored {' and '.join(stored) or 'nothing new'}."
        if self.repeated:
            text += f" Already stored: {self.repeated:,}."
        text += f" Still open: {self.open:,}." if self.open else " No call is open."
        return "\n".join([text, *self.notes])


def tell(
    problem: Problem,
    results: FilePath | Mapping[str, ArrayLike] | Frame,
    *,
    store: FilePath,
    sheet: str | None = None,
    replace: bool = False,
    trust_store: bool = False,
) -> Told:
    """Store the results of calls that `ask` handed out, and any runs of your own.

    A row with an `id` is that call's result. Rows may come in any order, twice, or rounded. A row with empty outputs
    stays open. One with `failed` in place of its numbers, or with an `error`, is a failed call, and follows the
    problem's `on_error`. A row without an id is a run of your own, and needs its inputs. It trains the surrogate,
    and never enters an estimate.

    If any row is refused, nothing is stored.

    Parameters
    ----------
    problem : Problem
        The problem that was given to `ask`.
    results : str, path, dict or DataFrame
        A CSV file, a workbook, a dict of columns, a DataFrame, or the folder that `Batch.to_folders` wrote.
        A table has a column for each output. Any inputs beside an id are checked against those handed out.
    store : str or path
        The store that handed out the calls. For runs of your own alone, it is created if it does not exist.
    sheet : str, optional
        The sheet to read, if the results are a workbook.
    replace : bool, default False
        Whether a result takes the place of a different one that is stored for its id. By default it is refused.
    trust_store : bool, default False
        Whether to use a store although the model has changed since its calls were made.

    Returns
    -------
    Told
        The counts of what was stored and of what is still open, with notes on how the results were read.

    Raises
    ------
    InputError
        If an id is unknown, a row's inputs are not those of its call, a result contradicts a stored one, a column
        or a cell is unclear, no row has a result, or the store is another model's.

    Examples
    --------
    >>> import tailprob as tp
    >>> problem = tp.Problem(tp.Offline(), {"R": tp.normal(10, 1), "S": tp.normal(5, 1)})
    >>> batch = tp.ask(problem, store="calls.db", seed=1)
    >>> margins = batch.inputs["R"] - batch.inputs["S"]
    >>> told = tp.tell(problem, {"id": batch.ids, "g": margins}, store="calls.db")
    >>> told.results == len(batch), told.open
    (True, 0)
    """
    return tell_all(problem, [results], store=store, sheet=sheet, replace=replace, trust_store=trust_store)


def tell_all(
    problem: Problem, sources: Sequence[object], *, store: FilePath, sheet: str | None, replace: bool, trust_store: bool
) -> Told:
    """Do what `tell` does for several `sources` of results, and return the counts of all together.

    All are stored in one transaction, so that a kill leaves all or none, and two processes take turns.

    Parameters
    ----------
    problem : Problem
        The problem that was given to `ask`.
    sources : sequence
        Each is a CSV file, a workbook, a dict of columns, a DataFrame, or a folder of calls.
    store : str or path
        The store that handed out the calls.
    sheet : str or None
        The sheet to read in a workbook.
    replace : bool
        Whether a result takes the place of a different one that is stored for its id.
    trust_store : bool
        Whether to use the store although the model has changed since its calls were made.

    Returns
    -------
    Told
        The counts of what was stored and of what is still open, with the notes of all the sources.
    """
    if type(problem) is not Problem:
        raise InputError(f"tell takes a tp.Problem(model, inputs), not {problem!r:.60}.")
    with contextlib.ExitStack() as stack:

        def open_ledger() -> Ledger:
            opened = stack.enter_context(contextlib.closing(Store(store, seldom_written=True)))
            return Ledger(opened, problem.row_layout(), attempt, is_trusting=trust_store)

        # A new store is created only after the sources have been read, so that a refusal leaves no file behind.
        ledger = open_ledger() if Path(store).exists() else None
        tables = [_read(problem, source, sheet, ledger) for source in sources]
        blocks_and_notes = [own_block(problem, returns) for returns, _ in tables]
        if ledger is None:
            if any(call_id is not None for returns, _ in tables for call_id in returns.ids):
                raise InputError(
                    f"{store}: no such store, so it never handed out these ids. Name the one that ask used."
                )
            ledger = open_ledger()
        with ledger.store.writing():
            counts = [store_results(problem, ledger, returns, layout, replace=replace) for returns, layout in tables]
            new_runs = sum(own_runs.add(ledger.store, block) for block, _ in blocks_and_notes if len(block.numbers))
            waiting = open_calls(problem, ledger)
    notes = [note for returns, _ in tables for note in returns.notes]
    for block, block_notes in blocks_and_notes:
        notes += block_notes + without_their_ids(block, waiting)
    new_results, failed, repeated_results = map(sum, zip(*counts))
    repeated_runs = sum(len(block.numbers) for block, _ in blocks_and_notes) - new_runs
    return Told(
        new_results,
        failed,
        new_runs,
        repeated=repeated_results + repeated_runs,
        open=len(waiting),
        notes=tuple(dict.fromkeys(notes)),
    )


def _read(problem: Problem, results: Any, sheet: str | None, ledger: Ledger | None) -> tuple[Returns, Layout | None]:
    """Read one source of results, and return its rows with the layout of their outputs, if that is known.

    Parameters
    ----------
    problem : Problem
        The problem that was given to `ask`.
    results : str, path, dict or DataFrame
        A table, or the folder that holds the calls' folders.
    sheet : str or None
        The sheet to read in a workbook.
    ledger : Ledger or None
        The access to the store, or None if the store does not exist yet.

    Returns
    -------
    returns : Returns
        Each row's id, inputs and outputs, and whether it has failed or is open.
    layout : Layout or None
        The names and lengths of the outputs.
    """
    model = problem.model
    row = problem.row_layout()
    is_path = isinstance(results, str | os.PathLike)
    if is_path and Path(results).is_dir():
        return folders.read(problem, Path(results), ledger)
    layout = model.layout
    if layout is None and ledger is not None:
        # The model does not state its outputs, so they are taken from its stored calls, if it has any.
        layout = layout_in(ledger.store.about(f"model {model.name}") or {})
    if layout is not None and not layout.width:
        raise InputError("This problem has limit states but no model, so there are no results to tell.")
    labels = row.labels_seen_by(model)
    if is_path:
        table = cells.from_file(results, sheet, [ID, *labels, *(layout.labels if layout else ())])
    else:
        vectors: dict[str, list[str]] = {}
        for name, label in zip(row.names, row.labels):
            vectors.setdefault(name, []).append(label)
        table = cells.from_columns(results, vectors)
    returns = returns_in(table, labels, layout, list(map(problem.inputs.unit_of, labels)))
    if returns.is_open.all():
        raise InputError(
            f"No row of {table.name} has a result. Fill in the outputs; for a call that gave none, write failed."
        )
    return returns, layout
