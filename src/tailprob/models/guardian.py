"""Ending a solver with all that it started. Run as a script, it does so for a parent that has died.

It imports only the standard library, so that it starts at once.
"""

import contextlib
import os
import signal
import subprocess
import sys

MARK = "TAILPROB_CALL"  # in the environment, where every descendant inherits it


def kill_family(leader: int, mark: str) -> None:
    """The solver's process group, and the children that have left it."""
    for _ in range(3):  # one may be starting another
        others = _marked(mark) | _descendants(leader)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)
        for other in others:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(other, signal.SIGKILL)
        if not others:
            return


def _marked(mark: str) -> set[int]:
    return {pid for pid in _pids() if f"{MARK}={mark}\0".encode() in _read(pid, "environ")}


def _descendants(leader: int) -> set[int]:
    parents = {pid: int(fields[1]) for pid in _pids() if (fields := _read(pid, "stat").rpartition(b")")[2].split())}
    if not parents:
        with contextlib.suppress(OSError, ValueError):
            listed = subprocess.run(["ps", "-A", "-o", "pid=", "-o", "ppid="], capture_output=True, check=False).stdout
            parents = {int(pid): int(parent) for pid, parent in map(bytes.split, listed.splitlines())}
    family = {leader}
    while more := {pid for pid, parent in parents.items() if parent in family} - family:
        family |= more
    return family - {leader}


def _pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()] if os.path.isdir("/proc/self") else []


def _read(pid: int, name: str) -> bytes:
    try:
        with open(f"/proc/{pid}/{name}", "rb") as file:
            return file.read()
    except OSError:
        return b""


if __name__ == "__main__":
    # A line "pid mark" starts a call and a line "pid" ends it. The pipe closes when the parent is gone.
    running: dict[str, list[str]] = {}
    for pid, *marks in map(str.split, sys.stdin):
        running[pid] = marks
        if not marks:
            del running[pid]
    for pid, marks in running.items():
        kill_family(int(pid), marks[0])
