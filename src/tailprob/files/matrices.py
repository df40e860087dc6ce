"""Symmetric matrices with labelled rows and columns, such as correlations, in CSV files.

`path` is the file, and `table` holds its first rows, with the header as `rows[0]`. `label_of` gives the label that a
cell's text stands for, or None. Columns are given by their position in the table.
"""

from collections.abc import Callable

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.files.numbers import NumberTable
from tailprob.files.tables import Row, Table, is_number, without_unit
from tailprob.files.text import FilePath


def read_labelled_matrix(path: FilePath, label_of: Callable[[str], str | None]) -> tuple[list[str], Array]:
    """Return the labels and the square matrix in a file, with its rows in the order of its columns.

    The first row holds the labels, and a column may hold those of the rows. One triangle may be left empty, and
    columns of remarks are ignored. `label_of` gives the label that a cell spells, or None if it spells none.
    """
    source = NumberTable(path, lambda cells: sum(label_of(cell) is not None for cell in cells) > 1)
    table = source.head
    header = table.rows[0]
    columns = [i for i, cell in enumerate(header.cells) if label_of(without_unit(cell)) is not None]
    labels = [str(label_of(without_unit(header.cells[i]))) for i in columns]
    others = sorted(set(range(len(header.cells))) - set(columns))
    label_column = _label_column(table, others, label_of)
    _check_header(table, dict(zip(columns, labels)), [i for i in others if i != label_column])

    numbers, texts, lines = source.read(columns, is_missing=lambda cell: not cell)
    if len(numbers) != len(labels):
        raise table.error(
            header, f"{len(labels)} columns are named, but {len(numbers)} rows follow. It must be square."
        )
    order = list(range(len(labels)))
    if label_column is not None:
        label_set = set(labels)
        row_of: dict[str, int] = {}
        for row, cell in enumerate(texts[:, others.index(label_column)].tolist()):
            label = label_of(cell)
            if label is None or label not in label_set or label in row_of:
                raise table.error(Row(lines[row], []), f"{cell!r} is not one of the columns, or is repeated.")
            row_of[label] = row
        order = [row_of[label] for label in labels]
    matrix = numbers[order]
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if np.isnan(matrix).any():
        i, j = np.argwhere(np.isnan(matrix))[0]
        raise table.error(Row(lines[order[i]], []), f"the entry for ({labels[i]}, {labels[j]}) is empty.")
    return labels, matrix


def _label_column(table: Table, others: list[int], label_of: Callable[[str], str | None]) -> int | None:
    """Return the column that labels the rows, among the `others` whose header is no label, or None.

    It is the one whose cells spell the most labels. If none spells any, it is the table's first column.
    """
    counts = [sum(label_of(row.cells[i]) is not None for row in table.rows[1:]) for i in others]
    if any(counts):
        return others[int(np.argmax(counts))]
    return 0 if 0 in others else None


def _check_header(table: Table, labels: dict[int, str], remarks: list[int]) -> None:
    """Raise unless the header names each column of the matrix once.

    `labels` holds the label of each recognised column, by its position. `remarks` lists the columns that are to be
    ignored. One in which about half of the cells or more are numbers is refused, since its label may be misspelt.
    """
    header = table.rows[0]
    last_column = {label: column for column, label in labels.items()}
    faulty = [header.cells[column] for column, label in labels.items() if last_column[label] != column]
    half = len(table.rows) // 2
    for column in remarks:
        if half and sum(is_number(row.cells[column]) for row in table.rows[1:]) >= half:
            faulty.append(header.cells[column])
    if not labels:
        faulty = header.cells
    if faulty:
        raise table.error(header, f"{faulty[0]!r} is unknown or repeated. The first row must name each column once.")
