"""What a grid's buses, branches and generators are called, in results and in users' lists."""

import re
from collections import Counter, defaultdict
from functools import cached_property

from tailprob.basics import checks
from tailprob.errors import InputError
from tailprob.grid.cases.case import Case

Element = str | int | tuple[int, ...]  # a name, a row of the branch table from 1, or two buses and perhaps a circuit
_BY_BUSES = re.compile(r"(?:branch|line)? ?(\d+) ?[-\u2013] ?(\d+)(?: ?[#-] ?(\d+))?")


class Names:
    """A branch is "1-2", or "1-2#2" among parallel circuits; a generator is "gen 3", by its row.

    A case with names of its own, as pandapower's have, keeps them.
    """

    def __init__(self, case: Case) -> None:
        self._case = case

    def branch(self, row: int) -> str:
        if self._case.branch_names:
            return self._case.branch_names[row]
        start, end = map(int, self._case.branch[row, :2])
        return f"{start}-{end}" + f"#{self.circuit(row)}" * (len(self._parallel(start, end)) > 1)

    def circuit(self, row: int) -> int:
        """From 1, among the branches between the same two buses."""
        return self._parallel(*map(int, self._case.branch[row, :2])).index(row) + 1

    def generator(self, row: int) -> str:
        return self._case.gen_names[row] if self._case.gen_names else f"gen {row + 1}"

    def element(self, number: int) -> str:
        """Elements are numbered through the branch table, the generator table, and those that are several branches."""
        case, count = self._case, len(self._case.branch)
        if number >= count + len(case.gen):
            return list(case.wholes)[number - count - len(case.gen)]
        return self.branch(number) if number < count else self.generator(number - count)

    def find(self, written: object) -> list[int]:
        """The elements that a user means. Two buses alone mean each circuit between them."""
        text = "-".join(map(str, written)) if isinstance(written, tuple | list) else str(written)
        text, case = _key(re.sub(r"\b(\d+)\.0\b", r"\1", text)), self._case
        if text in self._own:
            if len(self._own[text]) > 1:
                raise InputError(f"{case.name} has several elements named {written!r}. Give its kind and its index.")
            return self._own[text]
        if by_buses := _BY_BUSES.fullmatch(text):
            ends = (case.fused_buses.get(int(bus), int(bus)) for bus in by_buses.groups()[:2])
            circuits = self._parallel(*ends)
            if chosen := circuits[int(by_buses[3]) - 1 :][: int(by_buses[3]) > 0] if by_buses[3] else circuits:
                return chosen
        elif by_row := re.fullmatch(r"(branch|row|gen|generator)? ?(\d+)", text):
            is_generator = (by_row[1] or "").startswith("gen")
            if not case.branch_names and 1 <= int(by_row[2]) <= len(case.gen if is_generator else case.branch):
                return [int(by_row[2]) - 1 + is_generator * len(case.branch)]
        hint = 'Give a branch as "1-2", "1-2#2" or its row from 1, and a generator as "gen 3", by its row.'
        hint = checks.suggestion(text, self._own) if case.branch_names else hint
        raise InputError(f"{case.name} has no branch or generator {written!r}. {hint}")

    def _parallel(self, start: int, end: int) -> list[int]:
        return self._by_buses.get((min(start, end), max(start, end)), [])

    @cached_property
    def _by_buses(self) -> dict[tuple[int, int], list[int]]:
        rows = defaultdict(list)
        for row, (start, end) in enumerate(self._case.branch[:, :2].astype(int).tolist()):
            rows[min(start, end), max(start, end)].append(row)
        return rows

    @cached_property
    def _own(self) -> dict[str, list[int]]:
        """A name such as "line 3 (North)" may be given whole, or by either part."""
        found: dict[str, Counter[int]] = defaultdict(Counter)
        case = self._case
        is_part = {row for rows in case.wholes.values() for row in rows}
        for number, name in enumerate((*case.branch_names, *case.gen_names, *case.wholes)):
            head, _, given = name.partition(" (")
            for key in filter(None, (name, head, given.removesuffix(")") * (number not in is_part))):
                found[_key(key)][number] += 1
        return {key: list(numbers) for key, numbers in found.items() if not key.isdigit()}


def _key(text: str) -> str:
    return " ".join(text.lower().split())
