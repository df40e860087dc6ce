"""Reading a MATPOWER .m file, with the statements that convert its units."""

import itertools
import re
from dataclasses import dataclass, field

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.grid.cases.case import UNREAD, Case, make_case
from tailprob.grid.cases.columns import INDEX_FUNCTIONS, LEAST_COLUMNS
from tailprob.grid.cases.expressions import BUILT_IN, Expression, NotUnderstood
from tailprob.grid.cases.statements import Statement, read_numbers, rows_with_lines, statements

_FIELDS = ("baseMVA", *LEAST_COLUMNS)
_COSTS = "gencost"  # read where it can be
_HARMLESS = ("disp", "fprintf", "printf", "warning", "clc", "format")
_OPENERS = ("if", "for", "parfor", "while", "switch", "try")
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*(?:\.\w+)*)\s*([({].*?[)}])?\s*(?<![<>~=])=(?!=)\s*(.*)", re.DOTALL)
_SEVERAL = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(\w+)(.*)", re.DOTALL)
_MAX_STATEMENTS = 200_000


def parse_case(source: str, text: str) -> Case:
    if not re.search(r"\.\s*(?:baseMVA|bus)\s*=", text):
        is_old = re.search(r"^\s*function\s*\[\s*baseMVA", text, re.MULTILINE)
        cause = "it has MATPOWER's version 1 format; convert it with savecase" if is_old else "it is no MATPOWER case"
        raise InputError(f"{source} defines no mpc.bus: {cause}.")
    reader = _CaseReader(source)
    for count, statement in enumerate(statements(source, text)):
        if count > _MAX_STATEMENTS:
            raise InputError(f"{source} has more than the limit of {_MAX_STATEMENTS:,} statements.")
        try:
            if not reader.take(statement):
                break
        except NotUnderstood as error:
            raise InputError(
                f"{source}, line {statement.line}: {statement.text[:60]!r} could change the case, and is not "
                f"understood ({error}). Remove it, or run the file in MATLAB and save the result with savecase."
            ) from None
    return reader.case()


def _bare(table: str | None) -> str:
    return re.sub(r"[%#].*", "", table) if table and ("--" in table or "++" in table) else ""


@dataclass
class _CaseReader:
    source: str
    struct: str = "mpc"
    variables: dict[str, Array] = field(default_factory=dict)
    literals: dict[str, Statement] = field(default_factory=dict)
    # For each open block: True while it runs, False until a branch is taken, None once it is done.
    blocks: list[bool | None] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    has_begun: bool = False

    def case(self) -> Case:
        def line_of(table: str, row: int) -> int:
            statement = self.literals[f"{self.struct}.{table}"]
            return next(itertools.islice(rows_with_lines(statement), row, None), (statement.line, ""))[0]

        if self.blocks:
            raise InputError(f"{self.source}: an if block has no end. Is the file cut off?")
        names = {name: f"{self.struct}.{name}" for name in (*_FIELDS, _COSTS)}
        fields = {name: self.variables[key] for name, key in names.items() if key in self.variables}
        return make_case(self.source, dict.fromkeys(self.unread, UNREAD) | fields, line_of)

    def take(self, statement: Statement) -> bool:
        """Whether the file goes on."""
        keyword, rest = re.match(r"(\w*)(.*)", statement.text, re.DOTALL).groups()  # type: ignore[union-attr]
        is_running = all(self.blocks)
        if is_running and re.search(r"^[^'\"]*(?:--|\+\+)", statement.text + _bare(statement.table)):
            raise NotUnderstood("-- and ++ mean one thing in MATLAB and another in Octave")
        if keyword == "function":
            if self.has_begun:
                return False
            self.struct = (re.findall(r"(\w+)\s*\]?\s*=", rest) or ["mpc"])[0]
        elif keyword in ("end", "endif", "endfor", "endwhile", "endfunction", "endswitch", "end_try_catch"):
            if not self.blocks:
                return False
            self.blocks.pop()
        elif keyword in ("else", "elseif") and self.blocks:
            self.blocks[-1] = (keyword == "else" or self._holds(rest)) if self.blocks[-1] is False else None
            if keyword == "else" and rest.strip():  # a statement may follow on its line, and `else if` opens a block
                return self.take(statement._replace(text=rest.strip()))
        elif keyword in _OPENERS and (keyword == "if" or not is_running):
            self.blocks.append(self._holds(rest) if is_running else None)
        elif is_running and keyword == "return":
            self.blocks.clear()
            return False
        elif is_running and (keyword not in _HARMLESS or re.match(r"\s*=[^=]", rest)):
            self._execute(statement)
        self.has_begun = True
        return True

    def _holds(self, condition: str) -> bool:
        value = Expression(condition, self.variables).value()
        return bool(value.size and value.all())

    def _execute(self, statement: Statement) -> None:
        if statement.text == "define_constants":
            for numbers in INDEX_FUNCTIONS.values():
                self.variables |= {name: np.full((1, 1), float(number)) for name, number in numbers.items()}
        elif several := _SEVERAL.fullmatch(statement.text):
            self._assign_several(re.findall(r"\w+|~", several[1]), several[2])
        elif assignment := _ASSIGNMENT.fullmatch(statement.text):
            name = assignment[1]
            matters = name == self.struct or name in (f"{self.struct}.{key}" for key in _FIELDS)
            is_costs = name == f"{self.struct}.{_COSTS}"
            if (
                name == self.struct
                and re.fullmatch(r"struct\s*(\(\s*\))?|\[\s*\]", assignment[3])
                and not self.literals
            ):
                return
            try:
                if name == self.struct or (statement.table is not None and not matters and not is_costs):
                    raise NotUnderstood("it replaces the whole case")
                self._assign(statement, name, assignment[2], assignment[3])
            except (NotUnderstood, InputError) as error:
                if matters or name in BUILT_IN or (isinstance(error, InputError) and not is_costs):
                    raise
                owner, _, key = name.partition(".")
                if owner == self.struct and "." not in key and re.search(r"^[^%'\"]*\d", statement.table or "", re.M):
                    self.unread.append(key)
                self.variables.pop(name, None)  # harmless, unless a later statement needs it
        else:
            raise NotUnderstood("it is no assignment")

    def _assign_several(self, names: list[str], function: str) -> None:
        if self.struct in names:
            raise NotUnderstood("it replaces the whole case")
        for name in names:
            self.variables.pop(name, None)
        numbers = INDEX_FUNCTIONS.get(function, {}).values()
        self.variables |= {name: np.full((1, 1), float(number)) for name, number in zip(names, numbers)}

    def _assign(self, statement: Statement, name: str, subscripts: str | None, formula: str) -> None:
        if statement.table is not None:
            self.variables["TABLE"] = read_numbers(self.source, statement, self.variables)
        value = Expression(formula, self.variables).value()
        if subscripts is None:
            self.variables[name], self.literals[name] = value.copy(), statement
            return
        if name not in self.variables:
            raise NotUnderstood(f"{name} is not defined yet")
        table = self.variables[name] = self.variables[name].astype(
            np.result_type(self.variables[name], value), copy=False
        )
        rows, columns = Expression(subscripts, self.variables).subscripts(table)
        if value.shape == (0, 0) and columns.size == table.shape[1]:
            self.variables[name] = np.delete(table, rows.ravel(), axis=0)
        elif value.size == 1 or value.squeeze().shape == table[rows, columns].squeeze().shape:
            table[rows, columns] = value if value.size == 1 else value.reshape(rows.size, columns.size)
        else:
            raise NotUnderstood("its two sides differ in size")
