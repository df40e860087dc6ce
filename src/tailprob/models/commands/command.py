"""Models that are external programs."""

import difflib
import functools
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
from typing import Any, Literal, NamedTuple

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError, ModelError, TailprobError
from tailprob.files.text import MEGABYTE, FilePath, decode, read_bytes
from tailprob.models.arguments import Arguments
from tailprob.models.base import CallResults, Model
from tailprob.models.commands import process, solver_output
from tailprob.models.commands.consistency_checks import ConsistencyCheck
from tailprob.models.commands.placeholders import Placeholder, fill, look_alikes, placeholders_in
from tailprob.models.commands.solver_output import PatternMatches, Reading
from tailprob.models.error_kinds import KEPT
from tailprob.models.outputs import Layout, collect

_TEMPLATE_LIMIT = 256 * MEGABYTE
_COARSE = 0.1  # of a value's spread: rounding by more than this moves a small probability by several per cent

Numbers = dict[str, float | list[float]]


@dataclass(frozen=True)
class Command:
    """An external program as the limit state. Each call runs in a fresh folder, with no shell.

    `{name}` in `arguments` and in templates becomes that input's value, and `{{name}}` a literal `{name}`.
    It has at most 20 characters. `{name:.6e}` formats it as Python does, and `{name:8}` fills a field of that width.
    `templates` maps a file name in the call's folder to the template that it is filled in from.
    g is the last number on stdout, or in the file `output`; or the last match of the regular expression
    `pattern`; or the value at `json_key`. Relative paths start from `folder`.

    `outputs` names several outputs instead. Each is a pattern, or a dict with `pattern` or `json_key`, its
    own `file`, and `all=True` for a vector of every match.

    A call has failed if the regular expression `fails_on` matches on stdout, on stderr or in a file that is read. So
    has one whose pattern matches less often than it always has. `matches` fixes that number, or is "any".
    """

    arguments: Sequence[FilePath]
    _: KW_ONLY
    templates: Mapping[str, FilePath] = field(default_factory=dict)
    output: str | None = None
    pattern: str | None = None
    json_key: str | None = None
    outputs: Mapping[str, str | Mapping[str, str | bool | int]] | None = None
    fails_on: str | None = None
    matches: int | Literal["any"] | None = None
    timeout: float | None = None
    retries: int = 0
    folder: FilePath = "."

    def __post_init__(self) -> None:
        if isinstance(self.arguments, str) or not self.arguments:
            raise InputError('A command is a list, such as ["solver", "{R}"]: no shell is there to split it.')
        if self.timeout is not None:
            checks.positive("timeout", self.timeout)
        checks.counts(self, retries=0)
        for name in self.templates:
            solver_output.check_is_inside(name)
        if self.fails_on is not None:
            solver_output.check_pattern("fails_on", self.fails_on)
            if re.search(self.fails_on, ""):
                raise InputError(f"fails_on = {self.fails_on!r} matches any output, even none. Is there a stray |?")
        self.readings()

    def readings(self) -> dict[str, Reading]:
        if self.outputs is None:
            return {"": Reading(self.output, self.pattern, self.json_key, matches=self.matches)}
        if self.pattern is not None or self.json_key is not None:
            raise InputError("With outputs, each output has its own pattern or json_key.")
        if not isinstance(self.outputs, Mapping) or not self.outputs:
            raise InputError(r"""outputs is a dict by name, such as {"gain": r"gain = (\S+)"}.""")
        return {name: Reading.of(name, entry, self.output, self.matches) for name, entry in self.outputs.items()}


class Deck(NamedTuple):
    """One call's filled templates by name, and its command. An argument that is a file of the study is a Path."""

    files: Mapping[str, bytes]
    arguments: Sequence[str | Path]

    def write(self, folder: Path) -> None:
        for name, data in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)


class CommandModel(Model):
    block, prefers_threads, is_written_by_user = 1, True, True

    def __init__(self, command: Command, arguments: Arguments) -> None:
        self.command, self.arguments, self._readings = command, arguments, command.readings()
        self.parameter_count = len(arguments.parameters)
        base = Path(command.folder).absolute()
        self._templates = {
            name: _template_text(read_bytes(base / source, _TEMPLATE_LIMIT))
            for name, source in command.templates.items()
        }
        written = [str(argument) for argument in command.arguments]
        local = {*command.templates, command.output, *(reading.file for reading in self._readings.values())}
        self._files = {word: base / word for word in written if word not in local and os.path.isfile(base / word)}
        self._written = written
        self._cancelled = threading.Event()
        self._habits = {name: ConsistencyCheck(repr(name) if name else "the output") for name in self._readings}
        self._texts = {"the command": " ".join(written), **self._templates}
        self._names = {*arguments.lengths, *arguments.definitions.texts}
        self._places = {own: where for where, text in self._texts.items() for own in placeholders_in(text, self._names)}
        self._stems = {own.stem for own in self._places}
        self.sees = arguments.definitions.reach(self._stems)
        self._derived = arguments.definitions.compiled(self._stems, arguments.lengths)
        known = dict.fromkeys(
            label for name, length in self._derived.lengths.items() for label in _labels(name, length)
        )
        for own, where in self._places.items():
            if own.name not in known:
                hint = checks.suggestion(own.name, [*known, *arguments.definitions.texts])
                raise InputError(
                    f"The placeholder {own} in {where} names no input. {hint} For literal braces, write {{{own}}}."
                )
        self._rounded = self._rounded_columns()
        if not any(own.all or (name and own.json_key) for name, own in self._readings.items()):
            names = tuple(command.outputs or ())
            self.layout = Layout(names, (0,) * len(names)) if names else Layout.unnamed(1)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cancelled": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _cancelled=threading.Event())

    def __call__(self, x: Array) -> CallResults:
        values, cancelled = self._placeholders(x), self._cancelled
        for tries_left in range(self.command.retries, -1, -1):
            try:
                return self._call_once(values, cancelled, keep=not tries_left)
            except ModelError:
                if not tries_left or cancelled.is_set():
                    raise
            except OSError as error:  # our own files, so on_error must not make a failure of it
                raise TailprobError(
                    f"The solver's folder cannot be written: {error.strerror}. Free some space, or set TMPDIR."
                ) from None
        raise AssertionError("the last try returns or raises")

    def deck(self, row: Array) -> Deck:
        return self._deck(self._placeholders(row[None]))

    def read(self, folder: Path) -> CallResults:
        """What a call has left in its folder. Raises ModelError if that shows a failure, or lacks a number."""
        self.refuse_messages(folder)
        outputs, warnings = self._read_result(folder)
        row, layout = collect(outputs if self.command.outputs else outputs[""], 1, False, "solver")
        return CallResults(row, layout=layout, warnings=tuple(warnings))

    def as_seen(self, x: Array) -> Array:
        seen = x.copy()
        for column, places in self._rounded.items():
            seen[:, column] = [_finest(places, value) for value in x[:, column].tolist()]
        return seen

    def review(self, rows: Array) -> list[str]:
        """Warnings about the placeholders, judged at these typical rows. A format that loses a value is refused."""
        warnings = [
            f"{own} in {where} stays as it is, since it has no known name or no known format. "
            f"For a value, write it as in {{{near[0]}:.6e}}."
            for where, text in self._texts.items()
            for own in dict.fromkeys(look_alikes(text, self._names))
            if (near := difflib.get_close_matches(own.stem, self._names - set(self.sees or ()), 1))
        ]
        formatted = {own: where for own, where in self._places.items() if own.format}
        values = [self._placeholders(row[None]) for row in rows] if formatted else []
        for own, where in formatted.items():
            exact = floats([value[own.name] for value in values])
            written, spread = (
                floats([float(own.text(value)) for value in exact.tolist()]),
                np.ptp(exact) and exact.std(),
            )
            example = f"{exact[0]:.6g} as {own.text(float(exact[0])).strip()}"
            if (spread and not np.ptp(written)) or (exact.any() and not written.any()):
                raise InputError(f"{own} in {where} writes {example}, and loses the value. Give it more digits.")
            if np.sqrt(np.mean((written - exact) ** 2)) > _COARSE * (spread or _COARSE * abs(exact[0])):
                warnings.append(f"{own} in {where} writes {example}, which is coarse enough to move the answer.")
        return warnings

    def would_repeat(self, error: str) -> bool | None:
        if not error.startswith(process.TIMED_OUT):
            return None
        limit_then = float(error.removeprefix(process.TIMED_OUT).split()[0])  # as it was printed, to six digits
        return (self.command.timeout or math.inf) <= limit_then * (1 + 1e-5)

    def cancel(self) -> None:
        self._cancelled.set()
        self._cancelled = threading.Event()

    def describe(self) -> str:
        return f"the command {' '.join(self._written)}"

    def identity(self) -> dict[str, str]:
        return {
            "the command's arguments": repr(self._written),
            **{f"the template {name}": _digest(repr(text).encode()) for name, text in self._templates.items()},
            **{f"the file {word}": _file_digest(path).hex() for word, path in self._files.items()},
            **{f"the reading of {name or 'the output'}": r.identity() for name, r in self._readings.items()},
            **({"fails_on": self.command.fails_on} if self.command.fails_on else {}),
            **self._derived.identity(),
        }

    def fingerprint(self) -> str:
        command = self.command
        parts = [*self._written, *sorted(self._templates.items()), command.output, command.pattern, command.json_key]
        return _digest(b"".join([repr(parts).encode(), *map(_file_digest, self._files.values())]))

    def _rounded_columns(self) -> dict[int, list[Placeholder]]:
        """Those that reach the solver through their own placeholders alone, and not through a definition."""
        arguments, columns = self.arguments, dict[int, list[Placeholder]]()
        exact = arguments.definitions.reach(self._stems & arguments.definitions.texts.keys())
        numbers = self._placeholders(np.arange(arguments.size + self.parameter_count, dtype=float)[None])
        for own in (own for own in self._places if own.stem not in exact):
            columns.setdefault(round(numbers[own.name]), []).append(own)
        return columns

    def _placeholders(self, row: Array) -> dict[str, float]:
        x, parameters = self.arguments.split(row)
        with np.errstate(all="ignore"):
            values = self._derived({**self.arguments.by_name(x[0]), **parameters})
        return {
            label: value
            for name in self._stems
            for label, value in zip(_labels(name, self._derived.lengths[name]), np.ravel(values[name]).tolist())
        }

    def _deck(self, values: Mapping[str, float]) -> Deck:
        return Deck(
            {
                name: fill(text, values, self._names).encode(errors="surrogateescape")
                for name, text in self._templates.items()
            },
            [self._files.get(word) or fill(word, values, self._names) for word in self._written],
        )

    def _call_once(self, values: Mapping[str, float], cancelled: threading.Event, *, keep: bool) -> CallResults:
        folder, kept = Path(tempfile.mkdtemp(prefix="tailprob-")), False
        try:
            (deck := self._deck(values)).write(folder)
            process.run_program(list(map(str, deck.arguments)), folder, self.command.timeout, cancelled)
            return self.read(folder)
        except ModelError as error:
            if shutil.disk_usage(folder).free < MEGABYTE:
                raise OSError(28, "No space left on device") from None
            kept = keep and not cancelled.is_set()
            raise ModelError(f"{error}{KEPT}{folder}{_last_lines(folder)}") from None
        finally:
            if not kept:
                shutil.rmtree(folder, ignore_errors=True)

    def refuse_messages(self, folder: Path) -> None:
        if (pattern := self.command.fails_on) is None:
            return
        names = dict.fromkeys([process.STDOUT, process.STDERR, *(own.file for own in self._readings.values())])
        for path in (folder / name for name in names if name):
            if path.is_file() and (line := solver_output.line_that_matches(path, pattern)) is not None:
                raise ModelError(f"it wrote {line!r}, which fails_on matches")

    def _read_result(self, folder: Path) -> tuple[Numbers, list[str]]:
        outputs, found, text_of = Numbers(), dict[str, PatternMatches | None](), functools.cache(solver_output.tail)
        for name, reading in self._readings.items():
            source = folder / (reading.file or process.STDOUT)
            try:
                if not source.is_file():
                    raise ModelError(f"it did not write {reading.file}")
                if reading.all and source.stat().st_size > solver_output.SEARCHED_BYTES:
                    raise ModelError(
                        f"{source.name} is past the limit of {solver_output.SEARCHED_BYTES // MEGABYTE} MB"
                    )
                text = text_of(source, solver_output.SEARCHED_BYTES)
                outputs[name], found[name] = reading.read(text, may_be_vector=bool(name)), reading.found_in(text)
            except ModelError as error:
                raise ModelError(f"the output {name!r} is missing: {error}" if name else str(error)) from None
        if all(np.isnan(value).all() for value in outputs.values()):
            raise ModelError("it gave NaN")
        return outputs, [warning for name, own in found.items() if own for warning in self._habits[name].judge(own)]


def _labels(name: str, length: int) -> list[str]:
    return [f"{name}[{i}]" for i in range(length)] or [name]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _file_digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _template_text(data: bytes) -> str:
    """Bytes that are not UTF-8 pass through untouched; only UTF-16, which no solver reads, is converted."""
    if b"\0" in data[:64]:
        return decode(data) or data.decode(errors="replace")
    return data.decode("utf-8-sig", errors="surrogateescape")


def _finest(places: list[Placeholder], value: float) -> float:
    return min((float(own.text(value)) for own in places), key=lambda written: abs(written - value))


def _last_lines(folder: Path) -> str:
    report = ""
    for path in (folder / process.STDOUT, folder / process.STDERR):
        if path.stat().st_size > process.OUTPUT_LIMIT // 2:
            path.write_text(solver_output.tail(path, MEGABYTE), encoding="utf-8")
        if lines := solver_output.tail(path, 4096).strip().splitlines()[-5:]:
            report += f"\nThe end of its {path.stem}:" + "".join(f"\n  {line[:200]}" for line in lines)
    return report
