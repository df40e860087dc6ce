"""Functions that a study names as file.py:function."""

import hashlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import cloudpickle

from tailprob.basics import checks
from tailprob.errors import InputError, ModelError
from tailprob.files.text import MEGABYTE, read_bytes


def load_function(folder: Path, reference: str) -> Callable[..., Any]:
    """Return the function that `reference` names as "file.py:function". This runs the file in `folder`."""
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f'A Python function is named as "file.py:function", not {reference!r}.')
    module = _load_module((folder / file).resolve())
    functions = [key for key, value in vars(module).items() if callable(value) and not key.startswith("__")]
    if name not in functions:
        raise InputError(f"{file} defines no function {name!r}. {checks.suggestion(name, functions)}")
    function: Callable[..., Any] = getattr(module, name)
    return function


def formula_or_function(what: str, entry: str | Mapping[str, str], folder: Path) -> str | Callable[..., Any]:
    """Return a formula's text, or the function that `{ python = "file.py:function" }` names.

    `what` is what a message calls the entry, and the file's name is relative to `folder`.
    """
    if isinstance(entry, str):
        return entry
    if set(entry) != {"python"}:
        raise InputError(f'{what} is a formula, or {{ python = "file.py:function" }}.')
    return load_function(folder, entry["python"])


def _load_module(path: Path) -> Any:
    """Run a Python file and return its module. It runs again only if its path or its content is new.

    This adds the module to `sys.modules` and its folder to `sys.path`, and has it pickled by value for worker
    processes.
    """
    source = read_bytes(path, 16 * MEGABYTE)
    name = f"tailprob_study_{hashlib.sha256(bytes(path) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # for the modules beside it
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            kind = InputError if isinstance(error, SyntaxError | ImportError) else ModelError
            raise kind(f"Loading {path.name} raised {type(error).__name__}: {error}") from error
        cloudpickle.register_pickle_by_value(module)  # workers cannot import it by this name
    return sys.modules[name]
