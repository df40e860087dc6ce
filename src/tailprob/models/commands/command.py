"""Models that are external programs.

For each call, the inputs' values are written into the placeholders, such as `{R}`, of the program's arguments and
of its template files. The program runs in a fresh folder, and its outputs are read from what it prints or writes.
A row holds the inputs of one call, and then the problem's parameters.

A deck is the filled templates and arguments of one call. A reading says where one output is found: in which file,
and by which pattern or JSON key. A store is the file that keeps finished calls, and format 1 is its oldest version.
The output g is the limit state, which is <= 0 at failure.
"""

import errno
import functools
import hashlib
import math
import re
import shutil
import tempfile
import threading
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.errors import InputError, ModelError, TailprobError
from tailprob.files.text import MEGABYTE, FilePath
from tailprob.models.arguments import Arguments
from tailprob.models.base import CallResults, Model
from tailprob.models.commands import process, solver_output
from tailprob.models.commands.consistency_checks import ConsistencyCheck
from tailprob.models.commands.decks import Deck, DeckBuilder
from tailprob.models.commands.solver_output import PatternMatches, Reading
from tailprob.models.error_kinds import KEPT
from tailprob.models.outputs import Layout, collect


@dataclass(frozen=True)
class Command:
    r"""An external program as the model. Each call runs in a fresh folder, with no shell.

    `{name}` in `arguments` and in templates becomes the value of that input, parameter or definition, in at most
    20 characters. `{name[2]}` is an element of a vector. `{name:.6e}` formats the value as Python does, `{name:8}`
    fills a field of that width, and `{{name}}` is a literal `{name}`.

    By default, g is the last number that the program prints. A call has failed if the program exits with a code
    other than 0, or if its number cannot be read. The folder of a failed call is kept.

    Parameters
    ----------
    arguments : sequence of str or path
        The program and its arguments, one item each, such as ``["solver", "deck.inp"]``. An item that names a file
        in `folder` is passed with its full path.
    templates : dict of str to path, optional
        For each file to write into the call's folder, the template that it is filled in from.
    output : str, optional
        The file in the call's folder to read the result from. By default stdout is read.
    pattern : str, optional
        A regular expression whose last match is g. If it has groups, the first group is the number.
    json_key : str, optional
        The key of g, if the output is JSON. Dots lead into nested objects and lists, as in "results.0.margin".
    outputs : dict, optional
        Several outputs by name, in place of `pattern` and `json_key`. Each is a pattern, or a dict with `pattern`
        or `json_key`, and optionally its own `file` and `matches`, and ``all=True`` for a vector of every match.
    fails_on : str, optional
        A regular expression that marks a failed call if it matches on stdout, on stderr or in a file that is read.
    matches : int or "any", optional
        How often a pattern must match for the call to count. By default, a call has failed if its pattern matches
        less often than it always has. "any" turns that check off.
    timeout : float, optional
        The seconds after which a call is ended and has failed. By default there is no limit.
    retries : int, default 0
        How often a failed call is tried again.
    folder : str or path, default "."
        The folder that relative paths of templates and arguments start from.

    Raises
    ------
    InputError
        If `arguments` is one string, a pattern is not a regular expression, a file name leads out of the call's
        folder, or the ways to read the result conflict.

    Examples
    --------
    >>> import sys
    >>> import tailprob as tp
    >>> solver = tp.Command([sys.executable, "-S", "-c", "print('margin =', {R} - {S})"], pattern=r"margin = (\S+)")
    >>> problem = tp.Problem(solver, {"R": tp.normal(10, 1), "S": tp.normal(5, 1)})
    >>> round(tp.estimate(problem, "form", seed=1).reliability_index, 2)
    3.54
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
        """Return where each output is read from.

        Returns
        -------
        dict of str to Reading
            The file, and the pattern or JSON key, of each output by name. A single unnamed output has the name "".
        """
        if self.outputs is None:
            return {"": Reading(self.output, self.pattern, self.json_key, matches=self.matches)}
        if self.pattern is not None or self.json_key is not None:
            raise InputError("With outputs, each output has its own pattern or json_key.")
        if not isinstance(self.outputs, Mapping) or not self.outputs:
            raise InputError(r"""outputs is a dict by name, such as {"gain": r"gain = (\S+)"}.""")
        return {name: Reading.of(name, entry, self.output, self.matches) for name, entry in self.outputs.items()}


class CommandModel(Model):
    """The model that runs a `Command`, one row a call. `arguments` has the names that its placeholders may use.

    Of the attributes of `Model`, this sets `sees`, the names that the placeholders depend on, and `layout`, the names
    and lengths of the outputs, if those are known before a call. Its workers are threads, since the work happens
    outside Python.
    """

    block = 1
    prefers_threads = True
    is_written_by_user = True

    def __init__(self, command: Command, arguments: Arguments) -> None:
        self.command = command
        self.parameter_count = len(arguments.parameters)
        self._readings = command.readings()
        self._consistency_checks = {
            name: ConsistencyCheck(repr(name) if name else "the output") for name in self._readings
        }
        self._cancelled = threading.Event()

        in_call_folder = {*command.templates, command.output, *(reading.file for reading in self._readings.values())}
        self._decks = DeckBuilder(command.arguments, command.templates, command.folder, in_call_folder, arguments)
        self.sees = self._decks.sees

        # The length of a vector output is only known after a call.
        may_give_vector = any(reading.all or (name and reading.json_key) for name, reading in self._readings.items())
        if not may_give_vector:
            names = tuple(command.outputs or ())
            self.layout = Layout(names, (0,) * len(names)) if names else Layout.unnamed(1)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cancelled": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the pickled attributes in `state`, with a new event for cancelling, since events do not pickle."""
        self.__dict__.update(state, _cancelled=threading.Event())

    def __call__(self, x: Array) -> CallResults:
        """Run the program for the one row in `x`, and return its outputs. Raises `ModelError` if every try fails."""
        values = self._decks.placeholder_values(x)
        cancelled = self._cancelled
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
        """Return the filled templates and the arguments for the call at one row."""
        return self._decks.build(self._decks.placeholder_values(row[None]))

    def read(self, folder: Path) -> CallResults:
        """Return the outputs that a call has left in its folder.

        This raises `ModelError` if the folder shows a failure, or lacks a number.
        """
        self.refuse_messages(folder)
        outputs, warnings = self._read_result(folder)
        returned = outputs if self.command.outputs else outputs[""]
        row, layout = collect(returned, count=1, vectorized=False, what="solver")
        return CallResults(row, layout=layout, warnings=tuple(warnings))

    def as_seen(self, x: Array) -> Array:
        """Return the rows `x` with each value rounded as its placeholders write it for the program."""
        return self._decks.as_written(x)

    def review(self, rows: Array) -> list[str]:
        """Return warnings about placeholders that seem misspelt, or that round too coarsely at these typical `rows`.

        A format that writes a varying value as a constant, or any other value as 0, raises `InputError`.
        """
        return self._decks.review(rows)

    def would_repeat(self, error: str) -> bool | None:
        """Return whether a call that timed out would do so under the present limit, or None for any other error.

        `error` is the message with which the call failed. That of a timeout names the limit at the time.
        """
        if not error.startswith(process.TIMED_OUT):
            return None
        limit_then = float(error.removeprefix(process.TIMED_OUT).split()[0])  # as it was printed, to six digits
        return (self.command.timeout or math.inf) <= limit_then * (1 + 1e-5)

    def cancel(self) -> None:
        """End the calls that are under way. Later calls run as usual."""
        self._cancelled.set()
        self._cancelled = threading.Event()

    def describe(self) -> str:
        """Return a phrase for a report, with the command as the user wrote it."""
        return f"the command {' '.join(self._decks.argument_texts)}"

    def identity(self) -> dict[str, str]:
        """Return the digests by which a store knows the command, each under the words that a message calls it by."""
        return {
            "the command's arguments": repr(self._decks.argument_texts),
            **{
                f"the template {name}": _digest(repr(text).encode())
                for name, text in self._decks.template_texts.items()
            },
            **{f"the file {word}": _file_digest(path).hex() for word, path in self._decks.user_files.items()},
            **{
                f"the reading of {name or 'the output'}": reading.identity() for name, reading in self._readings.items()
            },
            **({"fails_on": self.command.fails_on} if self.command.fails_on else {}),
            **self._decks.derived.identity(),
        }

    def fingerprint(self) -> str:
        """Return the one digest by which a store of format 1 knows the command."""
        command = self.command
        parts = [
            *self._decks.argument_texts,
            *sorted(self._decks.template_texts.items()),
            command.output,
            command.pattern,
            command.json_key,
        ]
        return _digest(b"".join([repr(parts).encode(), *map(_file_digest, self._decks.user_files.values())]))

    def _call_once(self, values: Mapping[str, float], cancelled: threading.Event, *, keep: bool) -> CallResults:
        """Run the program once in a fresh folder, and return its outputs.

        `values` has the number for each placeholder's name. Setting the event `cancelled` ends the program. The
        folder is deleted afterwards, unless `keep` is true and the call has failed without being cancelled.
        """
        folder = Path(tempfile.mkdtemp(prefix="tailprob-"))
        is_kept = False
        try:
            deck = self._decks.build(values)
            deck.write(folder)
            process.run_program(list(map(str, deck.arguments)), folder, self.command.timeout, cancelled)
            return self.read(folder)
        except ModelError as error:
            if shutil.disk_usage(folder).free < MEGABYTE:
                raise OSError(errno.ENOSPC, "No space left on device") from None
            is_kept = keep and not cancelled.is_set()
            raise ModelError(f"{error}{KEPT}{folder}{_last_lines(folder)}") from None
        finally:
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)

    def refuse_messages(self, folder: Path) -> None:
        """Raise `ModelError` if `fails_on` matches in the call's stdout, its stderr or a file that is read."""
        if self.command.fails_on is None:
            return
        output_files = [reading.file for reading in self._readings.values() if reading.file]
        for name in dict.fromkeys([process.STDOUT, process.STDERR, *output_files]):
            if (folder / name).is_file():
                line = solver_output.line_that_matches(folder / name, self.command.fails_on)
                if line is not None:
                    raise ModelError(f"it wrote {line!r}, which fails_on matches")

    def _read_result(self, folder: Path) -> tuple[dict[str, float | list[float]], list[str]]:
        """Return the outputs in a call's folder by name, and warnings on how they differ in form from other calls'.

        This adds the call to each output's `ConsistencyCheck`, which remembers how often the pattern has matched.
        It raises `ModelError` if an output cannot be read, or if all are NaN.
        """
        outputs: dict[str, float | list[float]] = {}
        matches_by_output: dict[str, PatternMatches | None] = {}
        text_of = functools.cache(solver_output.tail)  # several outputs may share a file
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
                outputs[name] = reading.read(text, may_be_vector=bool(name))
                matches_by_output[name] = reading.matches_in(text)
            except ModelError as error:
                raise ModelError(f"the output {name!r} is missing: {error}" if name else str(error)) from None
        if all(np.isnan(value).all() for value in outputs.values()):
            raise ModelError("it gave NaN")
        warnings = []
        for name, matches in matches_by_output.items():
            if matches is not None:
                warnings += self._consistency_checks[name].judge(matches)
        return outputs, warnings


def _digest(data: bytes) -> str:
    """Return the SHA-256 of the data, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def _file_digest(path: Path) -> bytes:
    """Return the SHA-256 of the contents of the file at `path`."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _last_lines(folder: Path) -> str:
    """Return the last lines of a failed call's stdout and stderr, and cut a huge file to its end on disk."""
    report = ""
    for path in (folder / process.STDOUT, folder / process.STDERR):
        if path.stat().st_size > process.OUTPUT_LIMIT // 2:
            path.write_text(solver_output.tail(path, MEGABYTE), encoding="utf-8")
        # The report shows at most 5 lines of 200 characters, from the last 4096 bytes.
        lines = solver_output.tail(path, 4096).strip().splitlines()[-5:]
        if lines:
            report += f"\nThe end of its {path.stem}:" + "".join(f"\n  {line[:200]}" for line in lines)
    return report
