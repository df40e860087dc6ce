"""A study's inputs as the rows of a CSV file, with the columns name and distribution and one for each key.

A key is a parameter of an input, such as `mean` or `sd`. A `table` is the parsed file, whose `rows[0]` is the header.
Columns are given by their position in it, and `keys` holds the key that each column's header spells.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tailprob.errors import InputError
from tailprob.files.tables import Table, header_key, read_table
from tailprob.files.text import FilePath
from tailprob.study.distributions import REMARKS, key_of
from tailprob.study.inputs import input_from

# These keys are in the input's unit.
_IN_INPUT_UNITS = (
    *("mean", "median", "mode", "characteristic", "value", "loc", "location"),
    *("sd", "scale", "lower", "upper"),
)
# These keys are shares, which a column may give in per cent.
_SHARES = ("cv", "fractile", "chance")
# These columns must hold numbers. Any other is read only if it has some.
_COMMON_KEYS = (*_IN_INPUT_UNITS, *_SHARES, "size")


def _scales(table: Table, keys: Mapping[int, str]) -> dict[int, float]:
    """Return the factor for the numbers of each column in `keys`: 0.01 for a share in per cent, and otherwise 1.

    No other unit is converted, so the columns that are in the input's unit must all name the same one.
    """
    units = {i: table.unit(i) for i, key in keys.items() if key in _IN_INPUT_UNITS and table.unit(i).strip("-")}
    if len(set(units.values())) > 1:
        named = " and ".join(repr(table.rows[0].cells[i]) for i in units)
        raise table.error(table.rows[0], f"the columns {named} have different units. Convert them to one.")
    return {i: 0.01 if key in _SHARES and table.unit(i) == "%" else 1 for i, key in keys.items()}


def read_inputs(path: FilePath) -> dict[str, Any]:
    """Return each input's keys by its name, from the CSV file at `path`, as an [inputs] section would hold them."""
    table = read_table(path, lambda cells: any(header_key(cell) in ("distribution", "dist") for cell in cells))
    name_column = table.find_column("name", "input", "variable")
    family_column = table.find_column("distribution", "dist")
    if name_column is None or family_column is None:
        raise table.error(table.rows[0], "a header with the columns name and distribution is needed.")
    keys = [key_of(header_key(cell)) for cell in table.rows[0].cells]
    text_columns = [i for i, key in enumerate(keys) if key in (*REMARKS, "data", "column")]
    number_columns = _number_columns(table, keys, [name_column, family_column, *text_columns])
    scales = _scales(table, {i: keys[i] for i in number_columns})
    inputs: dict[str, Any] = {}
    for row in table.rows[1:]:
        name = row.cells[name_column]
        if not name or name in inputs:
            raise table.error(row, f"the name {name!r} is empty or repeated.")
        numbers = {keys[i]: scales[i] * table.number(row, i) for i in number_columns if row.cells[i]}
        texts = {keys[i]: row.cells[i] for i in text_columns if row.cells[i]}
        inputs[name] = {"distribution": row.cells[family_column], **numbers, **texts}
        # The input is built here only to check it, while a message can still name its line.
        try:
            input_from(name, inputs[name], Path(path).parent)
        except InputError as error:
            raise table.error(row, str(error)) from None
    return inputs


def _number_columns(table: Table, keys: list[str], text_columns: list[int]) -> list[int]:
    """Return the positions of the columns that hold numeric parameters, which are never among `text_columns`.

    This raises if two of them have the same key, or if a column of numbers other than the first has no header.
    """
    columns = [
        i
        for i, key in enumerate(keys)
        if key and i not in text_columns and (key in _COMMON_KEYS or table.has_numbers(i))
    ]
    if len({keys[i] for i in columns}) < len(columns):
        raise table.error(table.rows[0], "two columns have the same header. Keep one.")
    # The first column may number the rows without a header.
    for i in range(1, len(keys)):
        if not keys[i] and table.has_numbers(i):
            raise table.error(table.rows[0], f"column {i + 1} has numbers but no header. Name it, or remove it.")
    return columns
