"""Tables and numbers as text, for a terminal or a page."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_WIDEST_FIGURE = 24  # a wider column holds words, and is set to the left
_LEAST_SAFE_LOG = -700  # below this, exp() is about to lose digits and then underflows


class TextTable(NamedTuple):
    """A table of text, which `str` lays out in aligned columns.

    Attributes
    ----------
    title
        The line above the table.
    header
        The name of each column.
    rows
        The cells of each row, already formatted.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows)]
        lines = [self.title]
        for row in (self.header, *self.rows):
            cells = []
            for column, (cell, width) in enumerate(zip(row, widths)):
                holds_words = column == 0 or width > _WIDEST_FIGURE
                cells.append(cell.ljust(width) if holds_words else cell.rjust(width))
            lines.append("  " + "  ".join(cells).rstrip())
        return "\n".join(lines)


def format_log(log_value: float, digits: int = 3) -> str:
    """Return exp(log_value) as text with `digits` significant digits, even if it is below the smallest float."""
    if log_value > _LEAST_SAFE_LOG or log_value == -math.inf:
        value = math.exp(log_value)
        return f"{value:.{digits}g}" if value >= 0.01 or value == 0 else f"{value:.{digits - 1}e}"
    exponent, remainder = divmod(log_value / math.log(10), 1)
    mantissa, carry = f"{10**remainder:.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent) + int(carry)}"
