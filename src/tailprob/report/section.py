"""The parts that a report is made of. The template `page.html` turns them into HTML."""

from collections.abc import Sequence
from typing import NamedTuple

from tailprob.basics.text_tables import TextTable

# A table in a report is cut off after this many rows.
MOST_ROWS = 60


class Figure(NamedTuple):
    """A plot in a report.

    Attributes
    ----------
    caption : str
        The text above the plot.
    address : str
        A data URL that holds the image itself.
    """

    caption: str
    address: str


class ReportSection(NamedTuple):
    """One section of a report, whose parts are shown in the order of these fields.

    Attributes
    ----------
    title : str
        The heading.
    leads : sequence of str
        The sentences that give the answer. They are shown in a box.
    verdict : str
        A sentence on how far to trust the answer, which ends that box.
    status : str
        The text of the result's status, which also sets the colour of the box.
    warnings : sequence of str
        The items of a list of warnings.
    text : sequence of str
        Paragraphs.
    tables : sequence of TextTable
        Tables. Those without rows are not shown.
    figures : sequence of Figure
        Plots.
    listings : sequence of str
        Commands or files, which are quoted as they are.
    """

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
        """Whether the section has nothing to show but text, and so is left out of the report."""
        return not (self.leads or self.figures or self.listings or any(table.rows for table in self.tables))

    def with_paragraph(self, paragraph: str) -> "ReportSection":
        """Return the section with one more paragraph at the end of its text."""
        return self._replace(text=[*self.text, paragraph])


def non_empty(*texts: str) -> list[str]:
    """Return those of the texts that are not empty."""
    return [text for text in texts if text]
