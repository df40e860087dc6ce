"""What a grid's branches and generators are called, in results and in users' lists.

An element is anything that can be lost in an outage. Elements are numbered from 0 through the branch table, the
generator table, and then those that are several branches, such as transformers with three windings.
"""

import re
from collections import defaultdict
from functools import cached_property

from tailprob.basics import checks
from tailprob.errors import InputError
from tailprob.grid.cases.case import Case

# A user gives an element by a name, by its row of the branch table from 1, or by two buses and perhaps a circuit.
Element = str | int | tuple[int, ...]
# This matches "1-2", "line 1-2#2" or "1-2-2", and captures the two buses and any circuit.
_BY_BUSES = re.compile(r"(?:branch|line)? ?(\d+) ?[-\u2013] ?(\d+)(?: ?[#-] ?(\d+))?")
# This matches "7", "branch 7" or "gen 3", and captures any word and the row.
_BY_ROW = re.compile(r"(branch|row|gen|generator)? ?(\d+)")


class Names:
    """The names of a case's elements.

    A branch is "1-2", by its buses, or "1-2#2" among parallel circuits. A generator is "gen 3", by its row from 1. A
    case with names of its own, as pandapower's have, keeps them. The methods take rows that are counted from 0.
    """

    def __init__(self, case: Case) -> None:
        self._case = case

    def branch(self, row: int) -> str:
        """Return the name of the branch in this row."""
        if self._case.branch_names:
            return self._case.branch_names[row]
        start, end = map(int, self._case.branch[row, :2])
        if len(self._rows_between(start, end)) > 1:
            return f"{start}-{end}#{self.circuit(row)}"
        return f"{start}-{end}"

    def circuit(self, row: int) -> int:
        """Return the place of the branch in this row among those between the same two buses, counted from 1."""
        start, end = map(int, self._case.branch[row, :2])
        return self._rows_between(start, end).index(row) + 1

    def generator(self, row: int) -> str:
        """Return the name of the generator in this row."""
        return self._case.gen_names[row] if self._case.gen_names else f"gen {row + 1}"

    def element(self, number: int) -> str:
        """Return the name of the element with this number."""
        first_generator = len(self._case.branch)
        first_whole = first_generator + len(self._case.gen)
        if number >= first_whole:
            return list(self._case.wholes)[number - first_whole]
        if number >= first_generator:
            return self.generator(number - first_generator)
        return self.branch(number)

    def find(self, written: object) -> list[int]:
        """Return the numbers of the elements that a user means. Two buses alone mean each circuit between them.

        `written` is what the user gave: a name, a row from 1, or a tuple of two buses and perhaps a circuit. An
        InputError is raised if it means no element, or is a name that several share.
        """
        case = self._case
        text = "-".join(map(str, written)) if isinstance(written, tuple | list) else str(written)
        text = _normalised(re.sub(r"\b(\d+)\.0\b", r"\1", text))  # A number that was read from a table is a float.
        if text in self._numbers_by_name:
            if len(self._numbers_by_name[text]) > 1:
                raise InputError(f"{case.name} has several elements named {written!r}. Give its kind and its index.")
            return self._numbers_by_name[text]
        numbers = self._find_by_buses(text) or self._find_by_row(text)
        if numbers:
            return numbers
        if case.branch_names:
            hint = checks.suggestion(text, self._numbers_by_name)
        else:
            hint = 'Give a branch as "1-2", "1-2#2" or its row from 1, and a generator as "gen 3", by its row.'
        raise InputError(f"{case.name} has no branch or generator {written!r}. {hint}")

    def _find_by_buses(self, text: str) -> list[int]:
        """Return the branches that a text such as "1-2" or "1-2#2" means, or an empty list."""
        match = _BY_BUSES.fullmatch(text)
        if not match:
            return []
        start, end = (self._case.fused_buses.get(int(bus), int(bus)) for bus in match.groups()[:2])
        rows = self._rows_between(start, end)
        if not match[3]:
            return rows
        circuit = int(match[3])
        return [rows[circuit - 1]] if 1 <= circuit <= len(rows) else []

    def _find_by_row(self, text: str) -> list[int]:
        """Return the element that a text such as "7" or "gen 3" means, or an empty list.

        A case with names of its own takes no rows, since its users do not see its tables.
        """
        case = self._case
        match = _BY_ROW.fullmatch(text)
        if not match or case.branch_names:
            return []
        row = int(match[2]) - 1
        if match[1] in ("gen", "generator"):
            return [len(case.branch) + row] if 0 <= row < len(case.gen) else []
        return [row] if 0 <= row < len(case.branch) else []

    def _rows_between(self, start: int, end: int) -> list[int]:
        """Return the rows of the branches between the buses with the numbers `start` and `end`, in either direction."""
        return self._rows_by_buses.get((min(start, end), max(start, end)), [])

    @cached_property
    def _rows_by_buses(self) -> dict[tuple[int, int], list[int]]:
        """The rows of the branches, by the lower and the higher of their two bus numbers."""
        rows = defaultdict(list)
        for row, (start, end) in enumerate(self._case.branch[:, :2].astype(int).tolist()):
            rows[min(start, end), max(start, end)].append(row)
        return rows

    @cached_property
    def _numbers_by_name(self) -> dict[str, list[int]]:
        """The elements that each of the case's own names means. "line 3 (North)" is also "line 3" and "North"."""
        case = self._case
        winding_rows = {row for rows in case.wholes.values() for row in rows}
        numbers: dict[str, set[int]] = defaultdict(set)
        for number, name in enumerate((*case.branch_names, *case.gen_names, *case.wholes)):
            kind_and_index, _, users_name = name.partition(" (")
            spellings = [name, kind_and_index]
            # The user's name for a transformer means all of it, and not one winding.
            if number not in winding_rows:
                spellings.append(users_name.removesuffix(")"))
            for spelling in spellings:
                if spelling:
                    numbers[_normalised(spelling)].add(number)
        return {name: sorted(elements) for name, elements in numbers.items() if not name.isdigit()}


def _normalised(text: str) -> str:
    """Return the text in lower case, with single spaces."""
    return " ".join(text.lower().split())
