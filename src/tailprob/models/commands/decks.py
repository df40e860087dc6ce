"""Decks: the filled templates and the arguments that one call of an external program is given.

A placeholder, such as `{R}` or `{load[2]:.6e}`, marks where a value goes. A row holds the inputs of one call, and
then the problem's parameters. A definition is a named formula of those, such as area = b * h. A placeholder's stem
is its name without any index.
"""

import difflib
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.files.text import MEGABYTE, FilePath, decode, read_bytes
from tailprob.models.arguments import Arguments
from tailprob.models.commands.placeholders import Placeholder, fill, look_alikes, placeholders_in
from tailprob.models.outputs import element_labels

_TEMPLATE_LIMIT = 256 * MEGABYTE
# Rounding by more than this share of a value's spread moves a small probability by several per cent.
_COARSE = 0.1


class Deck(NamedTuple):
    """All that one call of the program is given.

    Attributes
    ----------
    files
        The contents of each filled template, by its name in the call's folder.
    arguments
        The program and its arguments. One that names a file of the user's is a `Path`.
    """

    files: Mapping[str, bytes]
    arguments: Sequence[str | Path]

    def write(self, folder: Path) -> None:
        """Write the files into the call's folder."""
        for name, data in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)


class DeckBuilder:
    """Fills the placeholders of a command's templates and arguments.

    Parameters
    ----------
    command_line
        The program and its arguments, as the user wrote them.
    templates
        The path of each template, by the name of its file in the call's folder.
    folder
        The folder that relative paths start from.
    in_call_folder
        The names of files that belong to the call's folder, and so are not looked for in `folder`.
    arguments
        The names that placeholders may use, and their places in a row.

    Attributes
    ----------
    argument_texts
        The program and its arguments as text, with their placeholders.
    template_texts
        The text of each template, by the name of its file in the call's folder.
    user_files
        The full path of each argument that names a file in `folder`.
    derived
        The definitions that the placeholders use.
    sees
        All the names that the placeholders depend on.
    """

    def __init__(
        self,
        command_line: Sequence[FilePath],
        templates: Mapping[str, FilePath],
        folder: FilePath,
        in_call_folder: Collection[str | None],
        arguments: Arguments,
    ) -> None:
        self._arguments = arguments
        base = Path(folder).absolute()
        self.template_texts = {
            name: _template_text(read_bytes(base / source, _TEMPLATE_LIMIT)) for name, source in templates.items()
        }
        self.argument_texts = [str(argument) for argument in command_line]
        self.user_files = {
            word: base / word
            for word in self.argument_texts
            if word not in in_call_folder and os.path.isfile(base / word)
        }

        # The texts that may hold placeholders, by the words that a message calls them.
        self._texts = {"the command": " ".join(self.argument_texts), **self.template_texts}
        self._names = {*arguments.lengths, *arguments.definitions.texts}
        self._placeholder_sources = {
            placeholder: where
            for where, text in self._texts.items()
            for placeholder in placeholders_in(text, self._names)
        }
        self._names_used = {placeholder.stem for placeholder in self._placeholder_sources}
        self.sees = arguments.definitions.reach(self._names_used)
        self.derived = arguments.definitions.compiled(self._names_used, arguments.lengths)
        self._check_placeholder_names()
        self._rounded = self._rounded_columns()

    def placeholder_values(self, row: Array) -> dict[str, float]:
        """Return the value of each name such as "R" or "load[2]", from a row with shape (1, columns)."""
        x, parameters = self._arguments.split(row)
        with np.errstate(all="ignore"):
            values = self.derived({**self._arguments.by_name(x[0]), **parameters})
        return {
            label: value
            for name in self._names_used
            for label, value in zip(element_labels(name, self.derived.lengths[name]), np.ravel(values[name]).tolist())
        }

    def build(self, values: Mapping[str, float]) -> Deck:
        """Return the templates and the arguments with these `values` in their placeholders."""
        files = {
            name: fill(text, values, self._names).encode(errors="surrogateescape")
            for name, text in self.template_texts.items()
        }
        arguments = [self.user_files.get(word) or fill(word, values, self._names) for word in self.argument_texts]
        return Deck(files, arguments)

    def as_written(self, x: Array) -> Array:
        """Return the rows `x` with each value rounded as its placeholders write it for the program."""
        seen = x.copy()
        for column, placeholders in self._rounded.items():
            seen[:, column] = [_nearest_as_written(placeholders, value) for value in x[:, column].tolist()]
        return seen

    def review(self, rows: Array) -> list[str]:
        """Return warnings about the placeholders, judged at these typical rows.

        There is one for each text that seems to be a misspelt placeholder, and one for each format whose root mean
        square rounding error is above the share `_COARSE` of the value's standard deviation. A format that writes a
        varying value as a constant, or any other value as 0, raises `InputError`.
        """
        warnings = self._look_alike_warnings()
        formatted = {
            placeholder: where for placeholder, where in self._placeholder_sources.items() if placeholder.format
        }
        values_by_row = [self.placeholder_values(row[None]) for row in rows] if formatted else []
        for placeholder, where in formatted.items():
            exact = floats([values[placeholder.name] for values in values_by_row])
            written = floats([float(placeholder.text(value)) for value in exact.tolist()])
            spread = exact.std() if np.ptp(exact) else 0.0
            example = f"{exact[0]:.6g} as {placeholder.text(float(exact[0])).strip()}"
            is_written_as_constant = spread and not np.ptp(written)
            is_written_as_zero = exact.any() and not written.any()
            if is_written_as_constant or is_written_as_zero:
                raise InputError(
                    f"{placeholder} in {where} writes {example}, and loses the value. Give it more digits."
                )
            # A constant has no spread, so a share of its size takes that place.
            scale = spread or _COARSE * abs(exact[0])
            if np.sqrt(np.mean((written - exact) ** 2)) > _COARSE * scale:
                warnings.append(
                    f"{placeholder} in {where} writes {example}, which is coarse enough to move the answer."
                )
        return warnings

    def _look_alike_warnings(self) -> list[str]:
        """Return a warning for each text that is not filled in, but looks like a placeholder for an unused name."""
        unused_names = self._names - self.sees
        warnings = []
        for where, text in self._texts.items():
            for look_alike in dict.fromkeys(look_alikes(text, self._names)):
                nearest = difflib.get_close_matches(look_alike.stem, unused_names, 1)
                if nearest:
                    warnings.append(
                        f"{look_alike} in {where} stays as it is, since it has no known name or no known format. "
                        f"For a value, write it as in {{{nearest[0]}:.6e}}."
                    )
        return warnings

    def _check_placeholder_names(self) -> None:
        """Raise `InputError` for a placeholder that names no scalar and no element of a vector."""
        labels = dict.fromkeys(
            label for name, length in self.derived.lengths.items() for label in element_labels(name, length)
        )
        for placeholder, where in self._placeholder_sources.items():
            if placeholder.name not in labels:
                hint = checks.suggestion(placeholder.name, [*labels, *self._arguments.definitions.texts])
                raise InputError(
                    f"The placeholder {placeholder} in {where} names no input. {hint} "
                    f"For literal braces, write {{{placeholder}}}."
                )

    def _rounded_columns(self) -> dict[int, list[Placeholder]]:
        """Return the placeholders of each column that reaches the program only through them, and so may be rounded.

        A column that a definition uses enters that definition exactly, and is left out.
        """
        definitions = self._arguments.definitions
        exact_names = definitions.reach(self._names_used & definitions.texts.keys())
        # With a row that holds its own column numbers, each placeholder's value is its column.
        numbered_row = np.arange(self._arguments.size + len(self._arguments.parameters), dtype=float)[None]
        column_of = self.placeholder_values(numbered_row)
        columns: dict[int, list[Placeholder]] = {}
        for placeholder in self._placeholder_sources:
            if placeholder.stem not in exact_names:
                columns.setdefault(round(column_of[placeholder.name]), []).append(placeholder)
        return columns


def _template_text(data: bytes) -> str:
    """Return `data`, the bytes of a template's file, as text.

    Bytes that are not UTF-8 pass through untouched. Only UTF-16, which no solver reads, is converted.
    """
    if b"\0" in data[:64]:
        return decode(data) or data.decode(errors="replace")
    return data.decode("utf-8-sig", errors="surrogateescape")


def _nearest_as_written(placeholders: list[Placeholder], value: float) -> float:
    """Return the nearest to `value` of the rounded numbers that these placeholders write for it."""
    return min(
        (float(placeholder.text(value)) for placeholder in placeholders), key=lambda written: abs(written - value)
    )
