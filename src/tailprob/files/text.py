"""Text files, whatever their encoding and line ends."""

import codecs
import os
import re
import sys
from pathlib import Path

from tailprob.basics import checks
from tailprob.errors import InputError

FilePath = str | os.PathLike[str]
MEGABYTE = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: FilePath, limit: int) -> bytes:
    path = Path(path)
    try:
        with path.open("rb") as file:
            too_large = (size := os.fstat(file.fileno()).st_size) > limit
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
    """The file's text, with plain line ends."""
    return text_of(path, read_bytes(path, limit))


def text_of(path: FilePath, data: bytes) -> str:
    try:
        text = decode(data)
    except UnicodeDecodeError:
        raise InputError(f"{path} is cut off or is not a text file. Save it again as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return data.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode(_code_page(data), errors="replace")


def _code_page(data: bytes) -> str:
    """A guess, which only titles and names depend on: numbers and keys are ASCII in every code page."""
    text = data[:MEGABYTE].decode("utf-8", errors="replace")
    if len(re.findall(r"[^\0-\x7f]", text)) > 3 * text.count("\ufffd"):
        return "utf-8"  # with a stray byte
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return "cp1252"  # a few accents among plain letters are too little for a detector to go on
    import charset_normalizer

    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", data[:MEGABYTE]))
    pages = ["cp1251", "cp1252", "cp1250", "cp1253", "cp1254", "gb18030", "cp932", "cp949", "cp950"]
    guess = charset_normalizer.from_bytes(b" ".join([words] * (1 + 200 // (len(words) + 1))), cp_isolation=pages).best()
    return guess.encoding if guess else "cp1252"


def write_text(path: FilePath, text: str) -> None:
    """Replace the file in one step, so that a failed write leaves the old one whole."""
    path = Path(path)
    in_place = path.exists() and not path.is_file()  # a pipe or a device
    draft = path if in_place else path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_text(text, encoding="utf-8", newline="")
        if not in_place:
            draft.replace(path)
    except OSError as error:
        if not in_place and draft.exists():
            draft.unlink()
        is_held = isinstance(error, PermissionError) and sys.platform == "win32"
        hint = " Is it open in Excel or another program?" * is_held
        raise InputError(f"{path} cannot be written: {error.strerror}.{hint}") from None
