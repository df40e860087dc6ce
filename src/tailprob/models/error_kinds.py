"""Telling one cause of failed calls from another, by their messages.

A call is one evaluation of the user's model, and its `reason` is the message that says why it gave no result.
"""

import functools
import re

# In the message of a failed command, this text stands between the cause and the path of the call's folder.
KEPT = ". Its folder is kept: "
_LONGEST_KIND = 120  # characters
_EXITED = re.compile(r"it exited with code -?\d+")
# A path, an id or a number, which may differ between calls that failed for the same cause.
_INCIDENTAL = re.compile(r"(?:[A-Za-z]:)?(?:[/\\][\w.~-]+){2,}|\b(?:0x)?[0-9a-f-]{8,}\b|[-+]?\d[\d.]*(?:[eE][-+]?\d+)?")


def headline(reason: str) -> str:
    """Return the reason for a failed call in one line.

    An exit code says little, so it comes with the last thing that the program printed.
    """
    first_line, *later_lines = reason.splitlines() or [""]
    cause = first_line.partition(KEPT)[0]
    if later_lines and _EXITED.match(cause):
        return f"{cause}, after {later_lines[-1].strip()!r}"
    return cause


@functools.lru_cache(1024)
def kind_of(reason: str) -> str:
    """Return a key that is the same for failed calls whose messages differ only in numbers, paths and ids."""
    line = headline(reason)
    # The exit code is the one number that does tell causes apart.
    exit_match = _EXITED.search(line)
    exit_phrase = exit_match[0] if exit_match else ""
    masked = _INCIDENTAL.sub("#", line.removeprefix(exit_phrase))
    return exit_phrase + " ".join(masked.split())[:_LONGEST_KIND]
