"""The command line. Numerical modules load inside the commands, so that --help answers at once."""

import signal
import sys

from tailprob.cli.commands import app
from tailprob.cli.streams import Forgiving
from tailprob.errors import TailprobError


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch system's time limit, like Ctrl-C
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # nohup ignores it
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    if hasattr(signal, "SIGBREAK"):
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    sys.stdout, sys.stderr = Forgiving(sys.stdout), Forgiving(sys.stderr)
    try:
        app(prog_name="tailprob")
    except TailprobError as error:
        from tailprob.report.terminal import printable

        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(error.exit_code)
    except MemoryError:
        sys.exit("error: The problem does not fit in memory.")
