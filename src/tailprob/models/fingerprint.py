"""A digest of what a Python function computes, so that a store can tell when it has changed.

It covers the function's operations, the constants it reads, and the functions of its own module that it
calls. What the function itself updates, such as a counter, is state and is left out; so are paths.
"""

import dis
import functools
import hashlib
import os
from collections.abc import Iterator
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

_MUTATORS = {"append", "extend", "add", "update", "setdefault", "pop"}
_NAMED_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
_OPERATORS = ("BINARY_OP", "COMPARE_OP", "UNARY_")


def fingerprint(*things: Any) -> str:
    digest = hashlib.sha256()
    for token in _tokens(things, set()):
        digest.update(token.encode() + b"\0")
    return digest.hexdigest()


def _tokens(thing: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(thing, np.generic):
        thing = thing.item()
    if isinstance(thing, Number) or (isinstance(thing, str) and os.sep not in thing):
        yield repr(thing)
    elif isinstance(thing, tuple | list):
        for item in thing:
            yield from _tokens(item, seen)
    elif isinstance(thing, dict):
        yield from _tokens(list(thing.items()), seen)
    elif hasattr(thing, "__array__") and not isinstance(thing, type):
        if (array := np.asarray(thing)).dtype.kind in "fiub":
            yield hashlib.sha256(array.tobytes()).hexdigest()
    elif id(thing) not in seen:
        seen.add(id(thing))
        yield from _callable_tokens(thing, seen)


def _callable_tokens(thing: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(thing, functools.partial):
        yield from _tokens((thing.func, thing.args, thing.keywords), seen)
    elif isinstance(thing, FunctionType):
        yield from _function_tokens(thing, {}, seen)
    elif isinstance(thing, MethodType) and isinstance(thing.__func__, FunctionType):
        yield from _function_tokens(thing.__func__, getattr(thing.__self__, "__dict__", {}), seen)
    elif callable(thing) and not isinstance(thing, type):
        if hasattr(thing, "fingerprint"):
            yield thing.fingerprint()
        elif inner := getattr(thing, "__wrapped__", None) or getattr(thing, "pyfunc", None):
            yield from _tokens(inner, seen)
        elif isinstance(thing.__call__, MethodType):
            yield from _callable_tokens(thing.__call__, seen)


def _function_tokens(function: FunctionType, attributes: dict[str, Any], seen: set[int]) -> Iterator[str]:
    steps = list(_instructions(function.__code__))
    written = {step.argval for step in steps if step.opname in ("STORE_DEREF", "STORE_GLOBAL", "STORE_ATTR")}
    # In `log.append(x)` and `count[0] += 1`, the name and the change start at the same place in the source.
    changes = {_place(step) for step in steps if step.opname == "STORE_SUBSCR" or str(step.argval) in _MUTATORS}
    written |= {step.argval for step in steps if step.opname in _NAMED_LOADS and _place(step) in changes}
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or ()))
    yield from _tokens((function.__defaults__, function.__kwdefaults__), seen)
    for step in steps:
        if step.opname.startswith(_OPERATORS):
            yield step.argrepr.removeprefix("bool(").removesuffix(")") or step.opname
        if not step.opname.startswith("LOAD_") or isinstance(step.argval, CodeType):
            continue
        yield from _tokens(step.argval, seen)
        if step.opname == "LOAD_GLOBAL":
            value = function.__globals__.get(step.argval)
        elif step.opname == "LOAD_DEREF" and step.argval in cells:
            value = cells[step.argval].cell_contents
        elif step.opname == "LOAD_ATTR":
            value = attributes.get(step.argval)
        else:
            continue
        is_library = step.opname == "LOAD_GLOBAL" and callable(value) and not _is_beside(value, function)
        if step.argval not in written and not is_library:
            yield from _tokens(value, seen)


def _place(step: dis.Instruction) -> tuple[int | None, int | None]:
    return (step.positions.lineno, step.positions.col_offset) if step.positions else (None, None)


def _is_beside(value: Any, function: FunctionType) -> bool:
    return getattr(value, "__module__", None) == function.__module__ or isinstance(value, functools.partial)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
