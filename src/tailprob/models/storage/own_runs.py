"""The runs that a user made before, as a store keeps them: apart from the calls, so that no estimate can use them.

A store is the SQLite file that keeps the calls of a model that tailprob asked for. A run is one evaluation of the
model at inputs of the user's choice. A `layout` gives the names and lengths of the model's outputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.files.headers import columns_named
from tailprob.models.outputs import UNNAMED, Layout
from tailprob.models.storage.store import Store, numbers_in, rows_as_bytes
from tailprob.models.storage.store_format import key_of

# Only this many of the latest runs are read, which bounds the time and memory that they take.
_MOST_READ = 20_000


class RunBlock(NamedTuple):
    """Runs of the user's own that have the same columns.

    Attributes
    ----------
    names
        The name of each column: the inputs, and then the outputs.
    numbers
        The values, with shape (runs, columns).
    """

    names: tuple[str, ...]
    numbers: Array


def add(store: Store, block: RunBlock) -> int:
    """Store the runs of a block, and return how many of them are new."""
    with store.writing():
        before = count(store)
        header = store.header(block.names)
        rows = ((header, key_of(row), row) for row in rows_as_bytes(block.numbers))
        store.change("INSERT OR IGNORE INTO own_runs VALUES (NULL, ?, ?, ?)", rows)
        return count(store) - before


def count(store: Store, last: int | None = None) -> int:
    """Return the number of the user's runs in the store, or of those whose id is at most `last`."""
    return int(store.rows("SELECT count(*) FROM own_runs WHERE id <= coalesce(?, id)", last)[0][0])


def blocks(store: Store, last: int) -> list[RunBlock]:
    """Return the latest runs whose id is at most `last`, in one block for each set of columns, oldest run first."""
    rows = store.rows("SELECT header, numbers FROM own_runs WHERE id <= ? ORDER BY id DESC LIMIT ?", last, _MOST_READ)
    run_blocks = []
    for header, names in store.headers().items():
        runs = [numbers_in(numbers) for row_header, numbers in reversed(rows) if row_header == header]
        if runs:
            run_blocks.append(RunBlock(names, floats(runs)))
    return run_blocks


def output_columns(headers: Sequence[str], layout: Layout) -> list[int | None]:
    """Return the place among the `headers` of each column of the model's outputs, or None where it has none.

    An output without a name may be headed `g` or `output`, or be the only column.
    """
    columns = columns_named(headers, layout.labels)
    if None in columns and not layout.is_named:
        columns = columns_named(headers, [label.replace("g", UNNAMED, 1) for label in layout.labels])
        return [0] if len(headers) == layout.width == 1 else columns
    return columns


def arranged(block: RunBlock, labels: Sequence[str], layout: Layout) -> tuple[Array, Array] | None:
    """Return a block's inputs in the order of `labels`, and its outputs in the order of `layout`.

    An input that the block lacks is NaN. If it lacks an output, the result is None.
    """
    other_columns = [column for column, name in enumerate(block.names) if name not in labels]
    places = output_columns([block.names[column] for column in other_columns], layout)
    if None in places:
        return None
    # The added last column is NaN, and serves every input that has no column.
    padded = np.pad(block.numbers, [(0, 0), (0, 1)], constant_values=np.nan)
    inputs = padded[:, [block.names.index(label) if label in block.names else -1 for label in labels]]
    outputs = block.numbers[:, [other_columns[place] for place in places if place is not None]]
    return inputs, outputs
