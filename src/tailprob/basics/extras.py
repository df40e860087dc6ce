"""Importing optional dependencies, which pip installs as extras such as `[jax]`."""

import importlib
from typing import Any

from tailprob.errors import InputError


def missing_extra(extra: str, purpose: str) -> InputError:
    """Return the error that says how to install an extra. `purpose` names the feature that needs it."""
    return InputError(f'{purpose} needs the [{extra}] extra: in the tailprob clone, pip install ".[{extra}]"')


def require(module: str, extra: str, purpose: str) -> Any:
    """Import and return a module, or raise an `InputError` that says that `purpose` needs this `extra`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_extra(extra, purpose) from None
