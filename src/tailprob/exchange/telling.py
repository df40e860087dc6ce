"""Taking results and the user's own runs into a store: all of a table, or none of it."""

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
    def columns(self) -> object: ...


@dataclass(frozen=True)
class Told:
    """What a `tell` stored: new `results`, calls marked as `failed`, and `own` runs. `repeated` rows were known.

    `open` calls of the latest batch are still to come. `notes` say how the table was read, and what was left out.
    """

    results: int
    failed: int
    own: int
    repeated: int
    open: int
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        counts = {"{} result{}": self.results, "{} failed call{}": self.failed, "{} run{} of your own": self.own}
        parts = [text.format(f"{count:,}", "s" * (count > 1)) for text, count in counts.items() if count]
        text = f"Stored {' and '.join(parts) or 'nothing new'}."
        text += f" Already stored: {self.repeated:,}." * bool(self.repeated)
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
    """Store the `results` of calls that `ask` handed out, and any runs of your own.

    They are a CSV file, a workbook and its `sheet`, a dict of columns, a DataFrame, or a folder of calls' folders.
    A row with an `id` is that call's result. It may come in any order, twice, or rounded. An empty one stays open,
    and one with `failed` in place of its numbers, or with an `error`, follows `on_error`.
    A row without an id is a run of your own, which trains the surrogate and never enters an estimate.

    If any row is refused, nothing is stored. A different result for an id is refused, unless it is to `replace` it.
    """
    return tell_all(problem, [results], store=store, sheet=sheet, replace=replace, trust_store=trust_store)


def tell_all(
    problem: Problem, sources: Sequence[object], *, store: FilePath, sheet: str | None, replace: bool, trust_store: bool
) -> Told:
    """In one transaction, so that a kill leaves all of it or none, and two at once take turns."""
    if type(problem) is not Problem:
        raise InputError(f"tell takes a tp.Problem(model, inputs), not {problem!r:.60}.")
    with contextlib.ExitStack() as stack:

        def opened() -> Ledger:
            kept = stack.enter_context(contextlib.closing(Store(store, seldom_written=True)))
            return Ledger(kept, problem.row_layout(), attempt, is_trusting=trust_store)

        ledger = opened() if Path(store).exists() else None
        tables = [_read(problem, source, sheet, ledger) for source in sources]
        blocks = [own_block(problem, returns) for returns, _ in tables]
        if ledger is None and any(own is not None for returns, _ in tables for own in returns.ids):
            raise InputError(f"{store}: no such store, so it never handed out these ids. Name the one that ask used.")
        ledger = ledger or opened()
        with ledger.store.writing():
            counts = [store_results(problem, ledger, *table, replace=replace) for table in tables]
            own = sum(own_runs.add(ledger.store, block) for block, _ in blocks if len(block.numbers))
            waiting = open_calls(problem, ledger)
    new, failed, repeated = map(sum, zip(*counts))
    notes = [note for returns, _ in tables for note in returns.notes]
    notes += [note for block, said in blocks for note in (*said, *without_their_ids(block, waiting))]
    repeated += sum(len(block.numbers) for block, _ in blocks) - own
    return Told(new, failed, own, repeated, len(waiting), tuple(dict.fromkeys(notes)))


def _read(problem: Problem, results: Any, sheet: str | None, ledger: Ledger | None) -> tuple[Returns, Layout | None]:
    model, row = problem.model, problem.row_layout()
    is_path = isinstance(results, str | os.PathLike)
    if is_path and Path(results).is_dir():
        return folders.read(problem, Path(results), ledger)
    layout = model.layout or layout_in((ledger and ledger.store.about(f"model {model.name}")) or {})
    if layout is not None and not layout.width:
        raise InputError("This problem has limit states but no model, so there are no results to tell.")
    labels = [row.labels[column] for column in row.seen_by(model)]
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
