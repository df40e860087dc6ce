"""Output that outlives its reader. A closed pipe or terminal must not end a run, or lose its files."""

import errno
import os
from typing import Any, TextIO

# These mean a closed pipe, a closed terminal, and a closed pipe on Windows.
_READER_IS_GONE = (errno.EPIPE, errno.EIO, errno.EINVAL)


class ForgivingStream:
    """A wrapper of a text stream that discards all further output once the stream's reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        """Write the text, or discard it if the reader has gone, and return its length."""
        try:
            return self._stream.write(text)
        except OSError as error:
            self._detach(error)
            return len(text)

    def flush(self) -> None:
        """Flush the stream, unless the reader has gone."""
        try:
            self._stream.flush()
        except OSError as error:
            self._detach(error)

    def __getattr__(self, name: str) -> Any:
        """Return the attribute `name` of the wrapped stream."""
        return getattr(self._stream, name)

    def _detach(self, error: OSError) -> None:
        """Point the stream at the null device if this error means that the reader has gone, and otherwise raise it."""
        if error.errno not in _READER_IS_GONE:
            raise error
        with open(os.devnull, "wb") as null_device:
            os.dup2(null_device.fileno(), self._stream.fileno())
