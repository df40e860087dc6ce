"""Digests of a Python function's code, by which a store notices edits that a few repeated calls would not show.

A digest is the SHA-256 of a stream of text tokens. They cover the function's operations, the constants it reads,
and the functions of its own module that it calls. What the function itself updates, such as a counter, is state
and is left out; so are paths. Stores hold these digests, so the tokens and their order must never change.

A store is the file that keeps a model's calls, and format 1 is its oldest version. A `thing` is any Python object
that goes into a digest, and a `step` is one bytecode instruction. An outer name is a global or closure variable.
"""

import dis
import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

# In the key of an exact digest, this text stands before the version of Python.
IN_PYTHON = ", in Python "
_MUTATORS = {"append", "extend", "add", "update", "setdefault", "pop"}
_NAMED_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
_NAMED_STORES = ("STORE_DEREF", "STORE_GLOBAL", "STORE_ATTR")
_OPERATORS = ("BINARY_OP", "COMPARE_OP", "UNARY_")
_BOOKKEEPING = ("NOP", "EXTENDED_ARG", "KW_NAMES")
_JUMPS = frozenset(dis.hasjrel)


def fingerprint(*things: Any) -> str:
    """Return the loose digest of these functions and values, which stores of format 1 hold."""
    return _CodeReader(is_exact=False).digest(things)


def code_identity(part: str, *things: Any) -> dict[str, str]:
    """Return the exact digest of these functions and values, as a dict with one entry.

    The key starts with `part`, the words that a message calls them by. It ends in the version of Python, since
    no two versions compile alike.
    """
    key = f"{part}{IN_PYTHON}{sys.version_info.major}.{sys.version_info.minor}"
    return {key: _CodeReader(is_exact=True).digest(things)}


class _CodeReader:
    """Turns functions and values into tokens, and digests them. An instance serves for one digest.

    With `is_exact`, it reads every instruction and the nesting of lists, and ignores the names of local variables.
    Otherwise it is loose, and takes only the operators and what is loaded.
    """

    def __init__(self, *, is_exact: bool) -> None:
        self._is_exact = is_exact
        self._seen: set[int] = set()  # the ids of objects already read, so that recursion ends

    def digest(self, things: Any) -> str:
        """Return the SHA-256 of the tokens of `things`, in hexadecimal."""
        digest = hashlib.sha256()
        for token in self._tokens(things):
            digest.update(token.encode(errors="backslashreplace") + b"\0")
        return digest.hexdigest()

    def _tokens(self, thing: Any) -> Iterator[str]:
        """Yield the tokens of a number, a text, a container, an array or a callable. Other objects have none."""
        if isinstance(thing, np.generic):
            thing = thing.item()
        if isinstance(thing, Number) or (isinstance(thing, str) and os.sep not in thing):
            yield repr(thing)
        elif isinstance(thing, tuple | list):
            if self._is_exact:
                yield f"[{len(thing)}"
            for item in thing:
                yield from self._tokens(item)
        elif isinstance(thing, dict):
            yield from self._tokens(list(thing.items()))
        elif hasattr(thing, "__array__") and not isinstance(thing, type):
            array = np.asarray(thing)
            if array.dtype.kind in "fiub":
                shape = str(array.shape) if self._is_exact else ""
                yield hashlib.sha256(array.tobytes()).hexdigest() + shape
        elif id(thing) not in self._seen:
            self._seen.add(id(thing))
            yield from self._callable_tokens(thing)

    def _callable_tokens(self, thing: Any) -> Iterator[str]:
        """Yield the tokens of a function, a method, a partial, a wrapper or an object that can be called."""
        if isinstance(thing, functools.partial):
            yield from self._tokens((thing.func, thing.args, thing.keywords))
        elif isinstance(thing, FunctionType):
            yield from self._function_tokens(thing, {})
        elif isinstance(thing, MethodType) and isinstance(thing.__func__, FunctionType):
            yield from self._function_tokens(thing.__func__, getattr(thing.__self__, "__dict__", {}))
        elif callable(thing) and not isinstance(thing, type):
            if hasattr(thing, "fingerprint"):
                yield thing.fingerprint()
                return
            wrapped = getattr(thing, "__wrapped__", None) or getattr(thing, "pyfunc", None)
            if wrapped:
                yield from self._tokens(wrapped)
            elif isinstance(thing.__call__, MethodType):
                yield from self._callable_tokens(thing.__call__)

    def _function_tokens(self, function: FunctionType, attributes: dict[str, Any]) -> Iterator[str]:
        """Yield the tokens of a function's defaults, its instructions, and the outer values that it reads.

        `attributes` are those of `self`, if the function is a method.
        """
        steps = list(_instructions(function.__code__))
        state_names = _names_written(steps)
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or ()))
        yield from self._tokens((function.__defaults__, function.__kwdefaults__))
        if self._is_exact:
            yield from _keyword_tokens(function.__code__)
        for step in steps:
            yield from self._step_tokens(step)
            if step.opname == "LOAD_GLOBAL":
                value = function.__globals__.get(step.argval)
            elif step.opname == "LOAD_DEREF" and step.argval in cells:
                value = cells[step.argval].cell_contents
            elif step.opname == "LOAD_ATTR":
                value = attributes.get(step.argval)
            else:
                continue
            is_library = step.opname == "LOAD_GLOBAL" and callable(value) and not _is_beside(value, function)
            if step.argval not in state_names and not is_library:
                yield from self._tokens(value)

    def _step_tokens(self, step: dis.Instruction) -> Iterator[str]:
        """Yield the tokens of one bytecode instruction."""
        if isinstance(step.argval, CodeType):
            return
        if not self._is_exact:
            if step.opname.startswith(_OPERATORS):
                yield step.argrepr.removeprefix("bool(").removesuffix(")") or step.opname
            if step.opname.startswith("LOAD_"):
                yield from self._tokens(step.argval)
        elif isinstance(step.argval, frozenset):  # its order changes from one process to the next
            yield repr(sorted(map(repr, step.argval)))
        elif step.opname not in _BOOKKEEPING:
            # A local variable counts by its number and a jump by its distance, so that renaming changes nothing.
            is_numbered = "FAST" in step.opname or step.opcode in _JUMPS
            operand = step.arg if is_numbered else step.argval
            yield f"{step.opname} {operand!r}"


def _names_written(steps: list[dis.Instruction]) -> set[Any]:
    """Return the outer names and attributes that these instructions assign to or change in place."""
    assigned = {step.argval for step in steps if step.opname in _NAMED_STORES}
    # In `log.append(x)` and `count[0] += 1`, the name and the change start at the same place in the source.
    changes = {_place(step) for step in steps if step.opname == "STORE_SUBSCR" or str(step.argval) in _MUTATORS}
    changed = {step.argval for step in steps if step.opname in _NAMED_LOADS and _place(step) in changes}
    return assigned | changed


def _keyword_tokens(code: CodeType) -> Iterator[str]:
    """Yield the tuples of names that the code passes by keyword, which `dis` may leave unread."""
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _keyword_tokens(constant)
        elif isinstance(constant, tuple) and all(isinstance(item, str) for item in constant):
            yield repr(constant)


def _place(step: dis.Instruction) -> tuple[int | None, int | None]:
    """Return the line and the column at which an instruction's source starts."""
    return (step.positions.lineno, step.positions.col_offset) if step.positions else (None, None)


def _is_beside(value: Any, function: FunctionType) -> bool:
    """Return whether the callable `value` is the user's code: it is in the module of `function`, or is a partial."""
    return getattr(value, "__module__", None) == function.__module__ or isinstance(value, functools.partial)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of the code, and then those of the functions and comprehensions nested in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
