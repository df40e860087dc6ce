"""Symmetric matrices in CSV files."""

from collections.abc import Callable

import numpy as np

from tailprob.arrays import Array
from tailprob.files.tables import read_table
from tailprob.files.text import FilePath


def read_labelled_matrix(path: FilePath, label_of: Callable[[str], str | None]) -> tuple[list[str], Array]:
    """Labels in the first row, and perhaps in the first column too. One triangle may be left empty.

    `label_of` gives the label that a cell spells, or None.
    """
    table = read_table(path, lambda cells: sum(label_of(cell) is not None for cell in cells) > 1)
    header, body = table.rows[0], table.rows[1:]
    skip = int(label_of(header.cells[0]) is None)
    labels = []
    for cell in header.cells[skip:]:
        if (label := label_of(cell)) is None or label in labels:
            raise table.error(header, f"{cell!r} is unknown or repeated. The first row must name each column once.")
        labels.append(label)
    if len(body) != len(labels):
        raise table.error(header, f"{len(labels)} columns are named, but {len(body)} rows follow. It must be square.")
    matrix = np.full((len(labels), len(labels)), np.nan)
    for position, row in enumerate(body):
        label = label_of(row.cells[0]) if skip else labels[position]
        if label not in labels or np.isfinite(matrix[labels.index(label)]).any():
            raise table.error(row, f"{row.cells[0]!r} is not one of the columns, or is repeated.")
        numbers = [table.number(row, i) if row.cells[i] else np.nan for i in range(skip, len(row.cells))]
        matrix[labels.index(label)] = numbers
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    for i, j in np.argwhere(np.isnan(matrix))[:1]:
        raise table.error(body[i], f"the entry for ({labels[i]}, {labels[j]}) is empty.")
    return labels, matrix
