"""A part of a report."""

from collections.abc import Sequence
from typing import NamedTuple

from tailprob.basics.text_tables import TextTable

MOST_ROWS = 60


class Figure(NamedTuple):
    caption: str
    address: str


class ReportSection(NamedTuple):
    """Shown in the order of its fields. `leads` and `verdict` stand in a box with the colour of `status`."""

    title: str
    leads: Sequence[str] = ()
    verdict: str = ""
    status: str = ""
    warnings: Sequence[str] = ()
    text: Sequence[str] = ()
    tables: Sequence[TextTable] = ()
    figures: Sequence[Figure] = ()
    listings: Sequence[str] = ()

    @property
    def is_empty(self) -> bool:
        return not (self.leads or self.figures or self.listings or any(table.rows for table in self.tables))
