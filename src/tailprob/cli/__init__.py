"""The command line. Numerical modules load inside the commands, so that --help answers at once."""

import signal
import sys

from tailprob.cli.commands import app
from tailprob.cli.streams import ForgivingStream
from tailprob.errors import TailprobError


def main() -> None:
    """Run the command in `sys.argv`. A TailprobError is printed without a traceback, and sets the exit code."""
    _treat_termination_as_interrupt()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    sys.stdout = ForgivingStream(sys.stdout)
    sys.stderr = ForgivingStream(sys.stderr)
    try:
        app(prog_name="tailprob")
    except TailprobError as error:
        from tailprob.report.terminal import printable

        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_code)
    except MemoryError:
        sys.exit("error: The problem does not fit in memory.")


def _treat_termination_as_interrupt() -> None:
    """Make a batch system's time limit or a closed terminal end a run as Ctrl-C does, keeping its finished calls."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Under nohup, a hang-up is ignored, and must stay so.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    if hasattr(signal, "SIGBREAK"):
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
