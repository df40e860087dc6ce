"""Saved answers: JSON with a format, a version, a summary to read, and the whole record.

An answer is the result of an analysis, such as an estimate, and its record is that object encoded as JSON values.
`path` is the file.
"""

import json
from collections.abc import Callable
from typing import Any, TypeVar

from tailprob.errors import InputError
from tailprob.files.text import MEGABYTE, FilePath, read_text, write_text

Kind = TypeVar("Kind")
_SIZE_LIMIT = 2048 * MEGABYTE


def write_document(path: FilePath, name: str, version: int, summary: Any, record: Any) -> None:
    """Save an answer as JSON, in the format `name` at this `version`.

    `summary` is for people and other programs to read. `record` is the whole encoded answer, which is what is loaded.
    """
    document = {"format": name, "version": version, "summary": summary, "result": record}
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def read_document(path: FilePath, name: str, version: int, decode: Callable[[Any], Any], kind: type[Kind]) -> Kind:
    """Load an answer of the class `kind`, saved in the format `name` at this `version` or an earlier one.

    `decode` turns the encoded record back into an object. A damaged file, a newer one and one of another class raise.
    """
    text = read_text(path, _SIZE_LIMIT)
    try:
        document = json.loads(text)
        is_newer = document["format"] == name and document["version"] > version
        class_name = None if is_newer else document["result"]["record"]
        record = decode(document["result"]) if class_name == kind.__name__ else None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged, or was not written by {kind.__name__}.save or --save.") from None
    if is_newer:
        raise InputError(f"{path} is a result from a newer tailprob. Upgrade tailprob to open it.")
    if not isinstance(record, kind):
        raise InputError(
            f"{path} holds a {class_name!s:.20}, not a {kind.__name__}. Open it with tp.{class_name!s:.20}.load."
        )
    return record
