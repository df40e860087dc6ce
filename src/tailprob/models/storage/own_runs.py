"""The runs that a user made before, as a store keeps them: apart from the calls, so that no estimate can use them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats
from tailprob.files.headers import columns_named
from tailprob.models.outputs import UNNAMED, Layout
from tailprob.models.storage.store import Store, numbers_in, rows_as_bytes
from tailprob.models.storage.store_format import key_of

_MOST_READ = 20_000  # the latest ones


class RunBlock(NamedTuple):
    """Runs that have the same columns. An input that the table lacked is NaN."""

    names: tuple[str, ...]
    numbers: Array


def add(store: Store, block: RunBlock) -> int:
    """Returns how many of them are new."""
    with store.writing():
        before, header = count(store), store.header(block.names)
        rows = ((header, key_of(row), row) for row in rows_as_bytes(block.numbers))
        store.change("INSERT OR IGNORE INTO own_runs VALUES (NULL, ?, ?, ?)", rows)
        return count(store) - before


def count(store: Store, last: int | None = None) -> int:
    return int(store.rows("SELECT count(*) FROM own_runs WHERE id <= coalesce(?, id)", last)[0][0])


def blocks(store: Store, last: int) -> list[RunBlock]:
    rows = store.rows("SELECT header, numbers FROM own_runs WHERE id <= ? ORDER BY id DESC LIMIT ?", last, _MOST_READ)
    return [
        RunBlock(names, floats(own))
        for header, names in store.headers().items()
        if (own := [numbers_in(numbers) for kept, numbers in reversed(rows) if kept == header])
    ]


def output_columns(headers: Sequence[str], layout: Layout) -> list[int | None]:
    """Where each of the model's outputs stands. One without a name is `g` or `output`, or the only column."""
    found = columns_named(headers, layout.labels)
    if None in found and not layout.is_named:
        found = columns_named(headers, [label.replace("g", UNNAMED, 1) for label in layout.labels])
        return [0] if len(headers) == layout.width == 1 else found
    return found


def arranged(block: RunBlock, labels: Sequence[str], layout: Layout) -> tuple[Array, Array] | None:
    """Its inputs under these labels, and its outputs. None if it has no column for an output."""
    rest = [i for i, name in enumerate(block.names) if name not in labels]
    if None in (outputs := output_columns([block.names[i] for i in rest], layout)):
        return None
    padded, place = np.pad(block.numbers, [(0, 0), (0, 1)], constant_values=np.nan), block.names.index
    x = padded[:, [place(label) if label in block.names else -1 for label in labels]]
    return x, block.numbers[:, [rest[i] for i in outputs if i is not None]]
