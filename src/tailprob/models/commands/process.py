"""Running an external program under limits, and ending it with all that it started.

A call is one run of the program. Its `mark` is a random text in the program's environment, which all descendants
inherit, so that they can be found and killed.
"""

import contextlib
import math
import os
import secrets
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from tailprob.errors import InputError, ModelError
from tailprob.files.text import MEGABYTE
from tailprob.models.commands import guardian, programs

OUTPUT_LIMIT = 256 * MEGABYTE
STDOUT = "stdout.txt"
STDERR = "stderr.txt"
TIMED_OUT = "it ran past its time limit of "
_WATCH_SECONDS = 0.05  # between two looks at a running program's limits


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None, cancelled: threading.Event) -> None:
    """Run a program in `folder` to its end, with its stdout and stderr in files there.

    `arguments` holds the program and then its arguments, and a `timeout` of None sets no limit.

    This raises `ModelError` if the program exits with a code other than 0, runs past `timeout` seconds, prints too
    much, or is ended because `cancelled` is set. It raises `InputError` if the program cannot be started.
    """
    with (folder / STDOUT).open("w+b") as stdout, (folder / STDERR).open("w+b") as stderr:
        mark = secrets.token_hex(8)
        try:
            process = subprocess.Popen(
                programs.startable(arguments, folder),
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=os.environ | {guardian.MARK: mark},
                **programs.detached_options(),
            )
        except OSError as error:
            raise InputError(
                f"The program {arguments[0]!r} cannot be started: {error.strerror}. "
                "Give its full path or put it on PATH, and give each argument as an item of its own."
            ) from None
        _tell_guardian(f"{process.pid} {mark}")
        try:
            complaint = _wait_within_limits(process, mark, (stdout, stderr), timeout, cancelled)
        finally:
            _tell_guardian(f"{process.pid}")
        _restore(folder / STDOUT, stdout)
        _restore(folder / STDERR, stderr)
    if complaint or process.returncode:
        raise ModelError(complaint or f"it exited with code {process.returncode}")


def _wait_within_limits(
    process: "subprocess.Popen[bytes]",
    mark: str,
    files: Sequence[BinaryIO],
    timeout: float | None,
    cancelled: threading.Event,
) -> str | None:
    """Wait for the program's `process`, and return why it was ended early, or None if it ended by itself.

    It is killed once `cancelled` is set, after `timeout` seconds, or when `files`, its stdout and stderr, together
    pass `OUTPUT_LIMIT` bytes. In every case, `_kill` then ends the processes that it has left.

    `mark` is the text in the program's environment by which its descendants are found.
    """
    deadline = time.monotonic() + (timeout or math.inf)
    finished = threading.Event()
    complaints: list[str] = []

    def watch() -> None:
        while not complaints and not finished.wait(_WATCH_SECONDS):
            if cancelled.is_set():
                complaints.append("it was interrupted")
            elif time.monotonic() > deadline:
                complaints.append(f"{TIMED_OUT}{timeout:g} s")
            elif sum(os.fstat(file.fileno()).st_size for file in files) > OUTPUT_LIMIT:
                complaints.append(f"it printed more than the limit of {OUTPUT_LIMIT // MEGABYTE} MB")
        _kill(process, mark)

    watchdog = threading.Thread(target=watch)
    watchdog.start()
    try:
        while process.returncode is None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(programs.LONGEST_WAIT)
    finally:
        finished.set()
        watchdog.join()
        process.wait()
    return complaints[0] if complaints else None


def _kill(process: "subprocess.Popen[bytes]", mark: str) -> None:
    """End what is left of a call: all the program's descendants, or after a success only its process group."""
    if process.returncode != 0:
        guardian.kill_family(process.pid, mark)
    else:  # after a good call, a server that has left the group is meant to stay
        guardian.kill_group(process.pid)


def _restore(path: Path, file: BinaryIO) -> None:
    """Write the open `file` to `path` again, if a solver that tidies its folder has deleted what it printed to."""
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        file.seek(0)
        with path.open("wb") as copy:
            shutil.copyfileobj(file, copy)


_guardians: dict[int, "subprocess.Popen[bytes]"] = {}
_guardians_lock = threading.Lock()


def _tell_guardian(line: str) -> None:
    """Send a line to this process's guardian, which is started on first use.

    The guardian is a helper process that ends the running solvers if this process dies, as by a hang-up or by a
    signal that nothing can catch. The line "pid mark" announces a call, and "pid" alone its end.
    """
    import psutil

    with _guardians_lock, contextlib.suppress(OSError):
        if os.getpid() not in _guardians:
            _guardians[os.getpid()] = subprocess.Popen(
                [sys.executable, "-I", "-S", guardian.__file__, str(Path(psutil.__file__).parents[1])],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                **programs.detached_options(),
            )
        pipe = _guardians[os.getpid()].stdin
        if pipe:
            pipe.write(f"{line}\n".encode())
