"""Output that outlives its reader. A closed pipe or terminal must not end a run, or lose its files."""

import errno
import os
from typing import Any, TextIO


class Forgiving:
    """A text stream that goes on into nothing once it cannot be written."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            self._detach(error)
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._detach(error)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _detach(self, error: OSError) -> None:
        if error.errno not in (errno.EPIPE, errno.EIO, errno.EINVAL):  # the last is a closed pipe on Windows
            raise error
        with open(os.devnull, "wb") as nothing:
            os.dup2(nothing.fileno(), self._stream.fileno())
