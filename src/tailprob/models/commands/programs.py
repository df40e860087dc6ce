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
_SPECIAL_IN_CMD = re.compile(r'[&|<>^%!"\r\n]')


def startable(arguments: Sequence[str], folder: Path) -> list[str] | str:
    """Return a command as `Popen` can start it in the call's `folder` on this system.

    `arguments` holds the program and then its arguments.

    A Python script that cannot start by itself runs on this Python, as does `python3` where there is none. For a
    Windows batch file the result is one quoted line.
    """
    program, *program_arguments = arguments
    is_windows = sys.platform == "win32"
    in_folder = folder / program
    if program.lower().endswith(".py") and in_folder.is_file() and (is_windows or not os.access(in_folder, os.X_OK)):
        return [sys.executable, *arguments]
    if program in _PYTHONS:
        location = shutil.which(program)
        # Windows has a stub of that name, which only opens its store.
        if not location or "WindowsApps" in location:
            return [sys.executable, *program_arguments]
    if not is_windows:
        return list(arguments)
    # Windows looks neither into the call's folder, nor for a batch file whose ending is left out.
    program = str(in_folder) if in_folder.is_file() else shutil.which(program) or program
    words = [program, *program_arguments]
    if not program.lower().endswith((".bat", ".cmd")):
        return words
    for word in words:
        if _SPECIAL_IN_CMD.search(word):
            raise InputError(f"A batch file would run part of {word!r} as a command. Put that text into a template.")
    # A batch file parts its arguments at these signs too, and Python quotes only those with spaces.
    return " ".join(f'"{word}"' if re.search(r"^$|[\s=,;]", word) else word for word in words)


def detached_options() -> dict[str, Any]:
    """Return the keywords of `Popen` that keep Ctrl-C from a program, where it would pass for a failed call."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    return {"start_new_session": True}
