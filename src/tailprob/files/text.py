"""Reading and writing files, whatever their encoding and line ends. Every failure becomes an InputError.

`path` is the file, and `data` is its content as bytes. Plain line ends are a single line feed.
"""

import os
import sys
from pathlib import Path

from tailprob.basics import checks
from tailprob.errors import InputError

FilePath = str | os.PathLike[str]
MEGABYTE = 2**20

_ENCODINGS = [
    *("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "gb18030", "cp932", "cp949", "cp950"),
]


def read_bytes(path: FilePath, limit: int) -> bytes:
    """Return a file's bytes, or raise if it cannot be read or is larger than `limit` bytes."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            too_large = size > limit
            data = b"" if too_large else file.read(size or limit + 1)  # a pipe has no size
    except FileNotFoundError:
        nearby = sorted(entry.name for entry in path.parent.glob(f"*{path.suffix}"))
        hint = checks.suggestion(path.name, nearby) if nearby else "Check the path."
        raise InputError(f"{path}: no such file. {hint}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if too_large or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // MEGABYTE} MB for this kind of file.")
    return data


def read_text(path: FilePath, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes, with plain line ends."""
    return text_of(path, read_bytes(path, limit))


def text_of(path: FilePath, data: bytes) -> str:
    """Return the bytes of the file at `path` as text with plain line ends, or raise if they are no text."""
    text = decode(data)
    if text is None or "\0" in text:
        raise InputError(f"{path} is cut off, or is not a text file. Save it again as plain text, in UTF-8.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # These are a byte order mark, and the end-of-file character of old DOS programs.
    return text.lstrip("\ufeff").rstrip("\x1a")


def decode(data: bytes) -> str | None:
    """Return the bytes as text in the likeliest encoding, or None if they are no text.

    Only titles and names depend on the guess at a code page, since numbers are ASCII.
    """
    import charset_normalizer

    guesses = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0)
    # Text in another encoding is hardly ever valid UTF-8 by chance.
    guess = next((guess for guess in guesses if guess.encoding == "utf_8" and b"\0" not in data), guesses.best())
    return None if guess is None else str(guess)


def write_text(path: FilePath, text: str) -> None:
    """Replace a file with this text in UTF-8, in one step."""
    write_bytes(path, text.encode())


def write_bytes(path: FilePath, data: bytes) -> None:
    """Replace the file in one step, so that a failed write leaves the old one whole."""
    path = Path(path)
    in_place = path.exists() and not path.is_file()  # a pipe or a device
    draft = path if in_place else path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(data)
        if not in_place:
            draft.replace(path)
    except OSError as error:
        if not in_place and draft.exists():
            draft.unlink()
        hint = ""
        if isinstance(error, PermissionError) and sys.platform == "win32":
            hint = " Is it open in Excel or another program?"
        raise InputError(f"{path} cannot be written: {error.strerror}.{hint}") from None
