"""Reading a MATPOWER .m file, with the statements that convert its units.

Such a file is a MATLAB function that fills in a struct, usually called mpc. Nothing is executed: assignments and `if`
blocks are interpreted. A statement that is not understood is refused if it could change the case, and else passed over.

A "case" is a grid as MATPOWER's tables, which are the fields of that struct. In a `Statement`, the word TABLE takes the
place of a table in brackets, whose text is kept apart. A "branch" here is one part of an `if` block.
"""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.grid.cases.case import UNREAD, Case, make_case
from tailprob.grid.cases.columns import INDEX_FUNCTIONS, LEAST_COLUMNS
from tailprob.grid.cases.expressions import BUILT_IN, Expression, NotUnderstood
from tailprob.grid.cases.statements import Statement, read_numbers, rows_with_lines, statements

# A power flow needs these fields of the struct.
_NEEDED_FIELDS = ("baseMVA", *LEAST_COLUMNS)
# Only a dispatch needs this field, so it is read where it can be.
_COSTS = "gencost"
# These commands only print.
_HARMLESS = ("disp", "fprintf", "printf", "warning", "clc", "format")
_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_CLOSERS = ("end", "endif", "endfor", "endwhile", "endfunction", "endswitch", "end_try_catch")
# This matches "name = formula" or "name(subscripts) = formula", and captures those three parts.
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*(?:\.\w+)*)\s*([({].*?[)}])?\s*(?<![<>~=])=(?!=)\s*(.*)", re.DOTALL)
# This matches "[a, b] = function ...", and captures the names and the function.
_MULTIPLE_ASSIGNMENT = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(\w+)(.*)", re.DOTALL)
# This matches the formulas that make an empty struct.
_EMPTY_STRUCT = re.compile(r"struct\s*(\(\s*\))?|\[\s*\]")
# A file with more statements is refused, which bounds the time that reading takes.
_MAX_STATEMENTS = 200_000


def parse_case(source: str, text: str) -> Case:
    """Return the case that the `text` of a .m file defines. `source` is what messages call the file."""
    if not re.search(r"\.\s*(?:baseMVA|bus)\s*=", text):
        is_old = re.search(r"^\s*function\s*\[\s*baseMVA", text, re.MULTILINE)
        cause = "it has MATPOWER's version 1 format; convert it with savecase" if is_old else "it is no MATPOWER case"
        raise InputError(f"{source} defines no mpc.bus: {cause}.")
    reader = _CaseReader(source)
    for count, statement in enumerate(statements(source, text)):
        if count > _MAX_STATEMENTS:
            raise InputError(f"{source} has more than the limit of {_MAX_STATEMENTS:,} statements.")
        try:
            reader.take(statement)
        except NotUnderstood as error:
            raise InputError(
                f"{source}, line {statement.line}: {statement.text[:60]!r} could change the case, and is not "
                f"understood ({error}). Remove it, or run the file in MATLAB and save the result with savecase."
            ) from None
        if reader.has_ended:
            break
    return reader.case()


def _has_increment(statement: Statement) -> bool:
    """Return whether a statement has ++ or -- outside its comments and before any quotes."""
    table = statement.table or ""
    # Most tables have neither, and taking out a large table's comments is slow.
    bare_table = re.sub(r"[%#].*", "", table) if "--" in table or "++" in table else ""
    return bool(re.search(r"^[^'\"]*(?:--|\+\+)", statement.text + bare_table))


class _BlockState(Enum):
    """The state of an open block: its branch runs, it waits for a branch whose condition holds, or it is skipped."""

    RUNNING = auto()
    WAITING = auto()
    SKIPPED = auto()


@dataclass
class _CaseReader:
    """An interpreter that takes a file's statements one by one.

    Attributes
    ----------
    source : str
        What messages call the file.
    struct : str
        The name of the struct that the file's function returns.
    variables : dict
        The value of each variable that is known, as a table. A field has a name such as "mpc.bus".
    definitions : dict
        The statement that last gave each variable its whole value, from which a message takes its line.
    blocks : list of _BlockState
        The blocks that are open, with the innermost last.
    unread : list of str
        The fields of the struct that are tables of numbers, and were passed over.
    has_begun, has_ended : bool
        Whether any statement has been taken, and whether the file's function is over.
    """

    source: str
    struct: str = "mpc"
    variables: dict[str, Array] = field(default_factory=dict)
    definitions: dict[str, Statement] = field(default_factory=dict)
    blocks: list[_BlockState] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    has_begun: bool = False
    has_ended: bool = False

    def case(self) -> Case:
        """Return the case that the statements so far have defined."""
        if self.blocks:
            raise InputError(f"{self.source}: an if block has no end. Is the file cut off?")
        fields: dict[str, object] = dict.fromkeys(self.unread, UNREAD)
        for key in (*_NEEDED_FIELDS, _COSTS):
            if f"{self.struct}.{key}" in self.variables:
                fields[key] = self.variables[f"{self.struct}.{key}"]
        return make_case(self.source, fields, self._line_of)

    def _line_of(self, table: str, row: int) -> int:
        """Return the line that holds this row of a table, or that of the table's statement if it has no such row."""
        statement = self.definitions[f"{self.struct}.{table}"]
        lines = (line for line, _ in rows_with_lines(statement))
        return next(itertools.islice(lines, row, None), statement.line)

    def take(self, statement: Statement) -> None:
        """Interpret the next statement, or raise NotUnderstood if it could change the case in an unknown way."""
        keyword, remainder = re.match(r"(\w*)(.*)", statement.text, re.DOTALL).groups()  # type: ignore[union-attr]
        is_running = all(state is _BlockState.RUNNING for state in self.blocks)
        if is_running and _has_increment(statement):
            raise NotUnderstood("-- and ++ mean one thing in MATLAB and another in Octave")
        if keyword == "function" and self.has_begun:
            self.has_ended = True
        elif keyword == "function":
            results = re.findall(r"(\w+)\s*\]?\s*=", remainder)
            self.struct = results[0] if results else "mpc"
        elif keyword in _CLOSERS and self.blocks:
            self.blocks.pop()
        elif keyword in _CLOSERS:
            self.has_ended = True
        elif keyword in ("else", "elseif") and self.blocks:
            self._next_branch(statement, keyword, remainder)
        elif not is_running:
            if keyword in _OPENERS:
                self.blocks.append(_BlockState.SKIPPED)
        elif keyword == "if":
            self.blocks.append(self._state_for(remainder))
        elif keyword == "return":
            self.blocks.clear()
            self.has_ended = True
        elif keyword not in _HARMLESS or re.match(r"\s*=[^=]", remainder):  # A variable may have a command's name.
            self._execute(statement)
        self.has_begun = True

    def _next_branch(self, statement: Statement, keyword: str, remainder: str) -> None:
        """Move the innermost block on to an "else" or an "elseif". `remainder` is the text after that `keyword`."""
        if self.blocks[-1] is not _BlockState.WAITING:
            self.blocks[-1] = _BlockState.SKIPPED
        elif keyword == "else":
            self.blocks[-1] = _BlockState.RUNNING
        else:
            self.blocks[-1] = self._state_for(remainder)
        # A statement may follow "else" on its line, and "else if" opens a further block.
        if keyword == "else" and remainder.strip():
            self.take(statement._replace(text=remainder.strip()))

    def _state_for(self, condition: str) -> _BlockState:
        """Return the state of a branch with this condition, which holds if it has entries and none is 0."""
        value = Expression(condition, self.variables).value()
        return _BlockState.RUNNING if value.size and value.all() else _BlockState.WAITING

    def _execute(self, statement: Statement) -> None:
        """Interpret a statement that neither opens nor closes a block."""
        if statement.text == "define_constants":
            for numbers in INDEX_FUNCTIONS.values():
                self._define_numbers(numbers.keys(), numbers.values())
            return
        multiple = _MULTIPLE_ASSIGNMENT.fullmatch(statement.text)
        if multiple:
            self._assign_several(re.findall(r"\w+|~", multiple[1]), multiple[2])
            return
        assignment = _ASSIGNMENT.fullmatch(statement.text)
        if not assignment:
            raise NotUnderstood("it is no assignment")
        name, subscripts, formula = assignment.groups()
        self._assign_or_pass_over(statement, name, subscripts, formula)

    def _assign_or_pass_over(self, statement: Statement, name: str, subscripts: str | None, formula: str) -> None:
        """Interpret `name(subscripts) = formula`. If that fails and the case does not need it, forget the variable.

        Parameters
        ----------
        statement : Statement
            The whole statement, with any table that was cut out of it.
        name : str
            The variable that is assigned to, such as "mpc.bus".
        subscripts : str or None
            The text of its subscripts with their brackets, or None if the whole variable is set.
        formula : str
            The text after the equals sign.
        """
        if name == self.struct:
            if _EMPTY_STRUCT.fullmatch(formula) and not self.definitions:
                return
            raise NotUnderstood("it replaces the whole case")
        is_needed = name in (f"{self.struct}.{key}" for key in _NEEDED_FIELDS)
        is_costs = name == f"{self.struct}.{_COSTS}"
        if statement.table is not None and not is_needed and not is_costs:
            self._pass_over(statement, name)
            return
        try:
            self._assign(statement, name, subscripts, formula)
        except (NotUnderstood, InputError) as error:
            # A variable that hides a built-in name would change what later statements mean.
            if is_needed or name in BUILT_IN or (isinstance(error, InputError) and not is_costs):
                raise
            self._pass_over(statement, name)

    def _pass_over(self, statement: Statement, name: str) -> None:
        """Forget the variable that a statement assigns to. That is harmless, unless a later statement needs it.

        If it is a field of the struct with a table of numbers, its name is added to `unread`.
        """
        owner, _, key = name.partition(".")
        is_field = owner == self.struct and "." not in key
        if is_field and re.search(r"^[^%'\"]*\d", statement.table or "", re.MULTILINE):
            self.unread.append(key)
        self.variables.pop(name, None)

    def _assign_several(self, names: list[str], function: str) -> None:
        """Interpret `[names] = function`. Only MATPOWER's idx_* functions are known, so others leave names unknown."""
        if self.struct in names:
            raise NotUnderstood("it replaces the whole case")
        for name in names:
            self.variables.pop(name, None)
        self._define_numbers(names, INDEX_FUNCTIONS.get(function, {}).values())

    def _define_numbers(self, names: Iterable[str], numbers: Iterable[int]) -> None:
        """Give each name its number, as far as both lists reach."""
        for name, number in zip(names, numbers):
            self.variables[name] = np.full((1, 1), float(number))

    def _assign(self, statement: Statement, name: str, subscripts: str | None, formula: str) -> None:
        """Interpret `name = formula`, or with `subscripts` an assignment to a part of that table.

        `subscripts` is a text such as "(:, PD)", or None, and `formula` is the text after the equals sign. The word
        TABLE in it stands for the table of the `statement`. The result goes into `variables`, and a whole assignment is
        noted in `definitions`.
        """
        if statement.table is not None:
            self.variables["TABLE"] = read_numbers(self.source, statement, self.variables)
        value = Expression(formula, self.variables).value()
        if subscripts is None:
            self.variables[name] = value.copy()
            self.definitions[name] = statement
            return
        if name not in self.variables:
            raise NotUnderstood(f"{name} is not defined yet")
        # A table of truth values becomes one of numbers, if numbers are put into it.
        table = self.variables[name].astype(np.result_type(self.variables[name], value), copy=False)
        self.variables[name] = table
        rows, columns = Expression(subscripts, self.variables).subscripts(table)
        if value.shape == (0, 0) and columns.size == table.shape[1]:
            # Assigning [] to whole rows deletes them.
            self.variables[name] = np.delete(table, rows.ravel(), axis=0)
        elif value.size == 1:
            table[rows, columns] = value
        elif value.squeeze().shape == table[rows, columns].squeeze().shape:
            table[rows, columns] = value.reshape(rows.size, columns.size)
        else:
            raise NotUnderstood("its two sides differ in size")
