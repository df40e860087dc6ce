"""Models that are external programs."""

import hashlib
import math
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tailprob import checks
from tailprob.arrays import Array
from tailprob.errors import InputError, ModelError, TailprobError
from tailprob.files.text import MEGABYTE, FilePath, decode, read_bytes
from tailprob.inputs.joint import Inputs
from tailprob.models import process, solver_output
from tailprob.models.base import Model, Outcome, even_pieces

_PLACEHOLDER = re.compile(r"\{(\{)?([^\W\d]\w*(?:\[\d+\])?)\}(?(1)\})")
_TEMPLATE_LIMIT = 256 * MEGABYTE


@dataclass(frozen=True)
class Command:
    """An external program as the limit state. Each call runs in a fresh folder, with no shell.

    `{name}` in `arguments` and in templates becomes that input's value, and `{{name}}` a literal `{name}`.
    `templates` maps a file name in the call's folder to the template that it is filled in from.
    g is the last number on stdout, or in the file `output`; or the last match of the regular expression
    `pattern`; or the value at `json_key`. Relative paths start from `folder`.
    """

    arguments: Sequence[FilePath]
    _: KW_ONLY
    templates: Mapping[str, FilePath] = field(default_factory=dict)
    output: str | None = None
    pattern: str | None = None
    json_key: str | None = None
    timeout: float | None = None
    retries: int = 0
    folder: FilePath = "."

    def __post_init__(self) -> None:
        if isinstance(self.arguments, str) or not self.arguments:
            raise InputError('A command is a list, such as ["solver", "{R}"]: no shell is there to split it.')
        if self.pattern is not None and self.json_key is not None:
            raise InputError("Give either pattern or json_key, not both.")
        if self.timeout is not None:
            checks.positive("timeout", self.timeout)
        checks.counts(self, retries=0)
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise InputError(f"pattern is not a regular expression: {error}.") from None
        for name in [*self.templates, self.output or "."]:
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"{name!r} must be a file name inside the call's own folder.")


class CommandModel(Model):
    prefers_threads = True

    def __init__(self, command: Command, inputs: Inputs) -> None:
        self.command, self.labels = command, inputs.labels
        base = Path(command.folder).absolute()
        self._templates = {
            name: _template_text(read_bytes(base / source, _TEMPLATE_LIMIT))
            for name, source in command.templates.items()
        }
        written = [str(argument) for argument in command.arguments]
        local = {*command.templates, command.output}
        self._files = {word: base / word for word in written if word not in local and os.path.isfile(base / word)}
        self._written = written
        self._cancelled = threading.Event()
        for where, text in [("the command", " ".join(written)), *self._templates.items()]:
            for escaped, name in _PLACEHOLDER.findall(text):
                if not escaped and name not in self.labels:
                    raise InputError(
                        f"The placeholder {{{name}}} in {where} names no input. "
                        f"{checks.suggestion(name, self.labels)} For literal braces, write {{{{{name}}}}}."
                    )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cancelled": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _cancelled=threading.Event())

    def __call__(self, x: Array) -> Outcome:
        values, cancelled = dict(zip(self.labels, x[0].tolist())), self._cancelled
        for tries_left in range(self.command.retries, -1, -1):
            try:
                return Outcome(np.array([[self._call_once(values, cancelled, keep=not tries_left)]]))
            except ModelError:
                if not tries_left or cancelled.is_set():
                    raise
            except OSError as error:  # our own files, so on_error must not make a failure of it
                raise TailprobError(
                    f"The solver's folder cannot be written: {error.strerror}. Free some space, or set TMPDIR."
                ) from None
        raise AssertionError("the last try returns or raises")

    def pieces(self, count: int) -> list[slice]:
        return even_pieces(count, 1)

    def cancel(self) -> None:
        self._cancelled.set()
        self._cancelled = threading.Event()

    def fingerprint(self) -> str:
        command = self.command
        parts = [*self._written, *sorted(self._templates.items()), command.output, command.pattern, command.json_key]
        digest = hashlib.sha256(repr(parts).encode())
        for path in self._files.values():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def _call_once(self, values: Mapping[str, float], cancelled: threading.Event, *, keep: bool) -> float:
        folder, kept = Path(tempfile.mkdtemp(prefix="tailprob-")), False
        try:
            for name, text in self._templates.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(_fill(text, values).encode(errors="surrogateescape"))
            arguments = [str(self._files.get(word) or _fill(word, values)) for word in self._written]
            process.run_program(arguments, folder, self.command.timeout, cancelled)
            return self._read_result(folder)
        except ModelError as error:
            if shutil.disk_usage(folder).free < MEGABYTE:
                raise OSError(28, "No space left on device") from None
            kept = keep and not cancelled.is_set()
            raise ModelError(f"{error}. Its folder is kept: {folder}{_last_lines(folder)}") from None
        finally:
            if not kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _read_result(self, folder: Path) -> float:
        source = folder / (self.command.output or process.STDOUT)
        if not source.is_file():
            raise ModelError(f"it did not write {self.command.output}")
        text = solver_output.tail(source, solver_output.SEARCHED_BYTES)
        value = solver_output.read_number(text, self.command.pattern, self.command.json_key)
        if math.isnan(value):
            raise ModelError("it gave NaN")
        return value


def _template_text(data: bytes) -> str:
    """Bytes that are not UTF-8 pass through untouched; only UTF-16, which no solver reads, is converted."""
    if b"\0" in data[:64]:
        return decode(data)
    return data.decode("utf-8-sig", errors="surrogateescape")


def _fill(text: str, values: Mapping[str, float]) -> str:
    return _PLACEHOLDER.sub(lambda found: f"{{{found[2]}}}" if found[1] else repr(values[found[2]]), text)


def _last_lines(folder: Path) -> str:
    report = ""
    for path in (folder / process.STDOUT, folder / process.STDERR):
        if path.stat().st_size > process.OUTPUT_LIMIT // 2:
            path.write_text(solver_output.tail(path, MEGABYTE), encoding="utf-8")
        if lines := solver_output.tail(path, 4096).strip().splitlines()[-5:]:
            report += f"\nThe end of its {path.stem}:" + "".join(f"\n  {line[:200]}" for line in lines)
    return report
