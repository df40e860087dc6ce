"""Checks of output paths, and command lines, allowing for the differences between operating systems."""

import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from tailprob.errors import InputError
from tailprob.files.text import FilePath


def could_be_same(first: FilePath, second: FilePath) -> bool:
    """Return whether the paths `first` and `second` name one file, even if it does not exist yet.

    On Windows and macOS, names that differ in letter case alone are one file.
    """
    one, other = Path(first).resolve(), Path(second).resolve()
    if one.exists() and other.exists():
        return one.samefile(other)
    fold = str.casefold if sys.platform in ("win32", "darwin") else str
    return fold(str(one)) == fold(str(other))


def check_destinations(destinations: Sequence[Path], others: Sequence[FilePath]) -> None:
    """Raise if a file in `destinations` cannot be written, or would overwrite another or one of `others`.

    This is called before a run, since the fault would otherwise show only after it.

    `destinations` are the files that a command is going to write, and `others` are further files that it must leave
    intact.
    """
    for place, path in enumerate(destinations):
        if any(could_be_same(path, other) for other in (*others, *destinations[:place])):
            raise InputError(f"{path} would overwrite another file of this run. Give it another name.")
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"{path} cannot be written: it is a folder, or its folder is missing or read-only.")
        if sys.platform == "win32" and path.is_file():
            try:
                path.open("r+b").close()
            except OSError:
                raise InputError(f"{path} cannot be replaced. Is it open in Excel or another program?") from None


def command_line(words: Sequence[str]) -> str:
    """Return the words as one command, quoted for this system's shell."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
