"""Gates, which say how many failure modes must fail for a system to fail, and the parser of the argument `fails`.

Every gate is "at least k of these": `or` has k = 1, and `and` needs them all. The grammar is

    expression  = conjunction { "or" conjunction }
    conjunction = term { "and" term }
    term        = name | "(" expression ")" | "at_least" "(" k { "," expression } ")"
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from tailprob.errors import InputError

# These limits on an expression's characters and nesting keep a bad file from exhausting the memory or the stack.
MAX_LENGTH = 100_000
MAX_DEPTH = 50
# A token is a bracket or a comma, a quoted name, a bare word, or a quote that is never closed.
_TOKEN = re.compile(r"""\s*([(),]|"[^"]*"|'[^']*'|[^\s(),"']+|\S)""")
_COMMENT = re.compile(r"(?m)(?:^|(?<=\s))#.*")
_NOT_NAMES = (")", ",", "and", "or", '"', "'")


@dataclass(frozen=True)
class Gate:
    """A gate that fails if at least `needed` of its `parts` do. Its repr goes into a store's digests.

    Attributes
    ----------
    needed : int or None
        The number of parts that must fail. None means all of them.
    parts : tuple
        Names of modes, and other gates. Without parts, the gate is over all the problem's modes.
    """

    needed: int | None
    parts: tuple["Gate | str", ...] = ()

    def names(self) -> Iterator[str]:
        """Yield the name of every mode that this gate, or a gate within it, mentions."""
        for part in self.parts:
            if isinstance(part, str):
                yield part
            else:
                yield from part.names()

    def describe(self) -> str:
        """Return the gate in words, such as "a or (b and c)"."""
        parts = [part if isinstance(part, str) else f"({part.describe()})" for part in self.parts]
        if parts and self.needed == 1:
            return " or ".join(parts)
        if parts and self.needed == len(parts):
            return " and ".join(parts)
        how_many = "all" if self.needed is None else f"at least {self.needed}"
        return f"{how_many} of {', '.join(parts) or 'them'}"


ANY = Gate(1)
ALL = Gate(None)


def parse_gate(text: str) -> Gate:
    """Return the gate for a `text`: "any", "all", or the modes' names with and, or, brackets and at_least(k, ...)."""
    if not isinstance(text, str):
        raise InputError(f'fails is "any", "all" or an expression such as "a or (b and c)", not {text!r:.60}.')
    if len(text) > MAX_LENGTH:
        raise InputError(f"fails has {len(text):,} characters, past the limit of {MAX_LENGTH:,}.")
    word = text.strip().lower()
    if word == "any":
        return ANY
    if word == "all":
        return ALL
    gate = _GateParser(text).parse()
    return Gate(1, (gate,)) if isinstance(gate, str) else gate


class _GateParser:
    """A recursive-descent parser of the one expression in `text`.

    Each rule consumes its tokens, and returns a gate or a lone mode's name. `depth` counts the brackets about it.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        # The next token is the last in this list.
        self._tokens: list[str] = _TOKEN.findall(_COMMENT.sub("", text).rstrip())[::-1]

    def parse(self) -> Gate | str:
        """Parse the whole text, and refuse any that is left over."""
        gate = self._expression(0)
        if self._tokens:
            self._refuse(f"has {self._tokens[-1]!r} where and, or or the end should be")
        return gate

    def _expression(self, depth: int) -> Gate | str:
        """Parse conjunctions that are joined by `or`."""
        if depth > MAX_DEPTH:
            self._refuse(f"is nested more than {MAX_DEPTH} deep")
        options = [self._conjunction(depth)]
        while self._next_is("or"):
            self._tokens.pop()
            options.append(self._conjunction(depth))
        return options[0] if len(options) == 1 else Gate(1, tuple(options))

    def _conjunction(self, depth: int) -> Gate | str:
        """Parse terms that are joined by `and`."""
        terms = [self._term(depth)]
        while self._next_is("and"):
            self._tokens.pop()
            terms.append(self._term(depth))
        return terms[0] if len(terms) == 1 else Gate(len(terms), tuple(terms))

    def _term(self, depth: int) -> Gate | str:
        """Parse a name, an expression in brackets, or an `at_least`."""
        if not self._tokens or self._tokens[-1].lower() in _NOT_NAMES:
            self._refuse("lacks a mode's name")
        token = self._tokens.pop()
        if token == "(":
            inner = self._expression(depth + 1)
        elif token.lower() == "at_least":
            inner = self._at_least(depth)
        else:
            is_quoted = token[0] in "\"'"
            return token[1:-1] if is_quoted else token
        self._expect(")", "lacks a closing bracket")
        return inner

    def _at_least(self, depth: int) -> Gate:
        """Parse what follows the word `at_least`, up to its closing bracket."""
        lacks_count = "needs a whole number of 1 or more first in at_least(k, ...)"
        self._expect("(", lacks_count)
        if not self._tokens or not re.fullmatch(r"[1-9][0-9]{0,8}", self._tokens[-1]):
            self._refuse(lacks_count)
        needed = int(self._tokens.pop())
        parts = []
        while self._next_is(","):
            self._tokens.pop()
            parts.append(self._expression(depth + 1))
        if len(set(parts)) < len(parts):
            self._refuse("names something twice in one at_least")
        if 0 < len(parts) < needed:
            self._refuse(f"asks for at least {needed} of {len(parts)}")
        return Gate(needed, tuple(parts))

    def _next_is(self, word: str) -> bool:
        """Return whether the next token is this word, in upper or lower case."""
        return bool(self._tokens) and self._tokens[-1].lower() == word

    def _expect(self, word: str, complaint: str) -> None:
        """Consume this word, or else refuse the text with the `complaint`."""
        if not self._next_is(word):
            self._refuse(complaint)
        self._tokens.pop()

    def _refuse(self, complaint: str) -> NoReturn:
        """Raise an InputError with the `complaint`, a clause on what is wrong with the text, and what it may hold."""
        raise InputError(
            f"fails = {self._text[:80]!r} {complaint}. It may hold the modes' names, and, or, brackets "
            "and at_least(k, ...); put a name with spaces in quotes."
        )
