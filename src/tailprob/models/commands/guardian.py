"""Ending a solver with all the processes that it started. Run as a script, this does so for a parent that has died.

It imports nothing of tailprob, so that it starts at once.
"""

import contextlib
import os
import signal
import sys

MARK = "TAILPROB_CALL"  # in the environment, where every descendant inherits it


def kill_family(leader: int, mark: str) -> None:
    """Kill a solver and its descendants, even those that have left its process group or lost their parent.

    `leader` is the solver's process id, and `mark` is the value of `MARK` in its environment.
    """
    import psutil

    for _ in range(3):  # one may be starting another
        family = set()
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                if process.environ().get(MARK) == mark:
                    family.add(process)
        with contextlib.suppress(psutil.Error, OSError):
            solver = psutil.Process(leader)
            family.add(solver)
            family.update(solver.children(recursive=True))
        kill_group(leader)
        # Parents go first, so that none starts its next step on seeing a child end.
        for process in sorted(family, key=lambda member: (member.pid != leader, member.pid)):
            with contextlib.suppress(psutil.Error, OSError):
                process.kill()
        if {process.pid for process in family} <= {leader}:
            return


def kill_group(leader: int) -> None:
    """Kill the process group of the process with the id `leader`. Windows has no such groups."""
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


if __name__ == "__main__":
    # It starts without site packages, so its argument says where psutil is.
    sys.path.append(sys.argv[1])
    # A line "pid mark" starts a call and a line "pid" ends it. The pipe closes when the parent is gone.
    running: dict[str, list[str]] = {}
    for pid, *marks in map(str.split, sys.stdin):
        running[pid] = marks
        if not marks:
            del running[pid]
    for pid, marks in running.items():
        kill_family(int(pid), marks[0])
