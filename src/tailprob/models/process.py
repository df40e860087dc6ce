"""Running an external program under limits, and ending it with all that it started."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from tailprob.errors import InputError, ModelError
from tailprob.files.text import MEGABYTE

OUTPUT_LIMIT = 256 * MEGABYTE
STDOUT, STDERR = "stdout.txt", "stderr.txt"
TIMED_OUT = "it ran past its time limit of "


def run_program(arguments: Sequence[str], folder: Path, timeout: float | None, cancelled: threading.Event) -> None:
    """Run to the end, with the output in files in `folder`. Raises ModelError unless the program succeeds."""
    with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
        try:
            process = subprocess.Popen(
                arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, start_new_session=True
            )
        except OSError as error:
            raise InputError(
                f"The program {arguments[0]!r} cannot be started: {error.strerror}. "
                "Give its full path or put it on PATH, and give each argument as an item of its own."
            ) from None
    deadline = time.monotonic() + (timeout or math.inf)
    finished, complaints = threading.Event(), list[str]()

    def watch() -> None:
        while not complaints and not finished.wait(0.05):
            if cancelled.is_set():
                complaints.append("it was interrupted")
            elif time.monotonic() > deadline:
                complaints.append(f"{TIMED_OUT}{timeout:g} s")
            elif sum((folder / name).stat().st_size for name in (STDOUT, STDERR)) > OUTPUT_LIMIT:
                complaints.append(f"it printed more than the limit of {OUTPUT_LIMIT // MEGABYTE} MB")
        _kill_group(process)

    watchdog = threading.Thread(target=watch)
    watchdog.start()
    try:
        code = process.wait()
    finally:
        finished.set()
        watchdog.join()
        process.wait()
    if complaints or code:
        raise ModelError(complaints[0] if complaints else f"it exited with code {code}")


def _kill_group(process: "subprocess.Popen[bytes]") -> None:
    if sys.platform == "win32":
        if process.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True, check=False)
    else:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
