"""How each system starts the program that a command names."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tailprob.errors import InputError

# On Windows, Ctrl-C does not end a wait, so there one lasts this many seconds at most.
LONGEST_WAIT = 0.2 if sys.platform == "win32" else None
_PYTHONS = ("python", "python3")
_LIVE_IN_CMD = re.compile(r'[&|<>^%!"\r\n]')


def startable(arguments: Sequence[str], folder: Path) -> list[str] | str:
    """A Python script that cannot start by itself runs on this Python, as does `python3` where there is none."""
    program, *rest = arguments
    is_windows, own = sys.platform == "win32", folder / program
    if program.lower().endswith(".py") and own.is_file() and (is_windows or not os.access(own, os.X_OK)):
        return [sys.executable, *arguments]
    # Windows has a stub of that name, which only opens its store.
    if program in _PYTHONS and "WindowsApps" in (shutil.which(program) or "WindowsApps"):
        return [sys.executable, *rest]
    if not is_windows:
        return list(arguments)
    # Windows looks neither into the call's folder, nor for a batch file whose ending is left out.
    program = str(own) if own.is_file() else shutil.which(program) or program
    if program.lower().endswith((".bat", ".cmd")):
        for word in filter(_LIVE_IN_CMD.search, [program, *rest]):
            raise InputError(f"A batch file would run part of {word!r} as a command. Put that text into a template.")
        # A batch file parts its arguments at these signs too, and Python quotes only those with spaces.
        return " ".join(f'"{word}"' if re.search(r"^$|[\s=,;]", word) else word for word in [program, *rest])
    return [program, *rest]


def apart() -> dict[str, Any]:
    """The keywords of Popen with which Ctrl-C does not reach a program, so that it cannot pass for a failed call."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    return {"start_new_session": True}
