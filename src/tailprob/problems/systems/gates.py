"""Which modes must fail for a system to fail."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from tailprob.errors import InputError

MAX_LENGTH = 100_000
MAX_DEPTH = 50
_TOKEN = re.compile(r"""\s*([(),]|"[^"]*"|'[^']*'|[^\s(),"']+|\S)""")


@dataclass(frozen=True)
class Gate:
    """Fails if at least `needed` of its parts do. Without parts it is over all modes, and None needs them all."""

    needed: int | None
    parts: tuple["Gate | str", ...] = ()

    def names(self) -> Iterator[str]:
        for part in self.parts:
            yield from [part] if isinstance(part, str) else part.names()

    def describe(self) -> str:
        parts = [part if isinstance(part, str) else f"({part.describe()})" for part in self.parts]
        if parts and self.needed in (1, len(parts)):
            return (" or " if self.needed == 1 else " and ").join(parts)
        return f"{'all' if self.needed is None else f'at least {self.needed}'} of {', '.join(parts) or 'them'}"


ANY, ALL = Gate(1), Gate(None)


def parse_gate(text: str) -> Gate:
    """From "any", "all", or an expression in names with and, or, brackets and at_least(k, ...)."""
    if not isinstance(text, str):
        raise InputError(f'fails is "any", "all" or an expression such as "a or (b and c)", not {text!r:.60}.')
    if len(text) > MAX_LENGTH:
        raise InputError(f"fails has {len(text):,} characters, past the limit of {MAX_LENGTH:,}.")
    if (word := text.strip().lower()) in ("any", "all"):
        return ANY if word == "any" else ALL
    parser = _Parser(text)
    gate = parser.expression(0)
    if parser.tokens:
        parser.refuse(f"has {parser.tokens[-1]!r} where and, or or the end should be")
    return Gate(1, (gate,)) if isinstance(gate, str) else gate


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[str] = _TOKEN.findall(re.sub(r"(?m)(?:^|(?<=\s))#.*", "", text).rstrip())[::-1]

    def expression(self, depth: int) -> Gate | str:
        if depth > MAX_DEPTH:
            self.refuse(f"is nested more than {MAX_DEPTH} deep")
        options = [self._conjunction(depth)]
        while self._takes("or"):
            options.append(self._conjunction(depth))
        return options[0] if len(options) == 1 else Gate(1, tuple(options))

    def refuse(self, complaint: str) -> NoReturn:
        raise InputError(
            f"fails = {self.text[:80]!r} {complaint}. It may hold the modes' names, and, or, brackets "
            "and at_least(k, ...); put a name with spaces in quotes."
        )

    def _conjunction(self, depth: int) -> Gate | str:
        parts = [self._term(depth)]
        while self._takes("and"):
            parts.append(self._term(depth))
        return parts[0] if len(parts) == 1 else Gate(len(parts), tuple(parts))

    def _term(self, depth: int) -> Gate | str:
        if self._takes("("):
            inner = self.expression(depth + 1)
        elif self._takes("at_least"):
            inner = self._at_least(depth)
        elif not self.tokens or self.tokens[-1].lower() in (")", ",", "and", "or", '"', "'"):
            self.refuse("lacks a mode's name")
        else:
            name = self.tokens.pop()
            return name[1:-1] if name[0] in "\"'" else name
        if not self._takes(")"):
            self.refuse("lacks a closing bracket")
        return inner

    def _at_least(self, depth: int) -> Gate:
        if not self._takes("(") or not self.tokens or not re.fullmatch(r"[1-9][0-9]{0,8}", self.tokens[-1]):
            self.refuse("needs a whole number of 1 or more first in at_least(k, ...)")
        needed, parts = int(self.tokens.pop()), []
        while self._takes(","):
            parts.append(self.expression(depth + 1))
        if len(set(parts)) < len(parts):
            self.refuse("names something twice in one at_least")
        if 0 < len(parts) < needed:
            self.refuse(f"asks for at least {needed} of {len(parts)}")
        return Gate(needed, tuple(parts))

    def _takes(self, word: str) -> bool:
        is_next = bool(self.tokens) and self.tokens[-1].lower() == word
        if is_next:
            self.tokens.pop()
        return is_next
