"""A command's calls as folders, each named by its id, with its filled templates and a script that runs it."""

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError, ModelError
from tailprob.exchange.returns import Returns, unknown_id
from tailprob.models.base import CallResults
from tailprob.models.commands.command import CommandModel, Deck
from tailprob.models.commands.process import STDERR, STDOUT
from tailprob.models.offline import OfflineModel
from tailprob.models.outputs import Layout
from tailprob.models.storage.ledger import Ledger
from tailprob.problems.problem import Problem

# The scripts leave this file empty while the solver runs, since a half-written output can look like a result.
EXIT_CODE = "exit-code.txt"


class _Found(NamedTuple):
    """Without an outcome or an error, the call is open, and `doubt` may say why."""

    outcome: CallResults | None = None
    error: str | None = None
    doubt: str = ""


def command_of(problem: Problem) -> CommandModel:
    model = problem.model.inner if isinstance(problem.model, OfflineModel) else problem.model
    if not isinstance(model, CommandModel):
        raise InputError("Folders hold a command's filled templates, and this model is no command. Use a table.")
    return model


def write(problem: Problem, parent: Path, rows: Mapping[int, Array]) -> None:
    """A folder that is there already keeps what its solver has written."""
    model = command_of(problem)
    try:
        for number, row in rows.items():
            folder, deck = parent / str(number), model.deck(row)
            if name := _changed_file(deck, folder):
                raise InputError(f"{folder / name} is not this call's, and was left as it is. Name another folder.")
            folder.mkdir(parents=True, exist_ok=True)
            files = {**_scripts(deck, folder, model), **deck.files}
            deck._replace(files={name: own for name, own in files.items() if not (folder / name).exists()}).write(
                folder
            )
    except OSError as error:
        raise InputError(f"{error.filename or parent} cannot be written: {error.strerror}.") from None


def read(problem: Problem, parent: Path, ledger: Ledger | None) -> tuple[Returns, Layout | None]:
    model, known = command_of(problem), {str(own.id): own for own in (ledger.requests.all() if ledger else ())}
    try:
        folders = sorted(path for path in parent.iterdir() if path.is_dir() and path.name.isdecimal())
        if not folders:
            raise InputError(f"{parent} holds no folder of a call. Name the one that ask wrote them into.")
        for folder in (folder for folder in folders if folder.name not in known):
            raise InputError(f"{folder}: {unknown_id(folder.name).partition(' For ')[0]}")
        assert ledger is not None
        for folder, row in zip(folders, ledger.rows_for(model, [known[folder.name] for folder in folders])):
            if name := _changed_file(model.deck(row), folder):
                raise InputError(
                    f"{folder / name} is not what its template gives for this call. Undo the edit of either; or "
                    "remove the folder, and ask again."
                )
        # The longest outputs go first, since they show how often each pattern matches in a finished call.
        found = {own: _found(model, own) for own in sorted(folders, key=lambda own: -_output_size(model, own))}
    except OSError as error:
        raise InputError(f"{error.filename or parent} cannot be read: {error.strerror}.") from None
    return _returns(folders, [found[folder] for folder in folders])


def _returns(folders: list[Path], found: list[_Found]) -> tuple[Returns, Layout | None]:
    layout = next((own.outcome.layout for own in found if own.outcome), None)
    outputs, notes = np.full((len(found), layout.width if layout else 0), np.nan), dict[str, None]()
    for row, (folder, outcome) in enumerate(zip(folders, (own.outcome for own in found))):
        if outcome and outcome.layout and layout:
            if difference := outcome.layout.difference(layout):
                raise InputError(f"{folder}: {difference}. Is it still running? Every call must give the same outputs.")
            outputs[row], notes = outcome.values[0], notes | dict.fromkeys(outcome.warnings)
    if ambiguities := [(folder, own.doubt) for folder, own in zip(folders, found) if own.doubt]:
        notes[
            f"Folders with output but no result stay open: {len(ambiguities):,}. "
            f"In {ambiguities[0][0]}, {ambiguities[0][1]}."
        ] = None
    if unsure := sum(bool(own.outcome) and not (folder / EXIT_CODE).exists() for folder, own in zip(folders, found)):
        notes[f"Folders without {EXIT_CODE} were taken as finished, since all their outputs are there: {unsure:,}."] = (
            None
        )
    errors = [own.error for own in found]
    is_open = np.array([own.outcome is None and own.error is None for own in found])
    ids, names = [int(folder.name) for folder in folders], layout.labels if layout else ()
    return Returns(list(map(str, folders)), ids, {}, names, outputs, errors, is_open, list(notes)), layout


def _found(model: CommandModel, folder: Path) -> _Found:
    has_code = (folder / EXIT_CODE).is_file()
    code = (folder / EXIT_CODE).read_text(errors="replace").strip("\ufffd\0 \r\n").replace("\0", "") if has_code else ""
    if has_code and code != "0":
        return _Found(error=f"it exited with code {code[:40]}") if code else _Found()
    try:
        model.refuse_messages(folder)
    except ModelError as error:
        return _Found(error=str(error))
    try:
        outcome = model.read(folder)
    except ModelError as error:
        return _Found(error=str(error)) if has_code else _Found(doubt=str(error) * bool(_output_size(model, folder)))
    if outcome.warnings and not has_code:
        return _Found(doubt="a pattern matches less often than in other folders, so its solver may still be running")
    return _Found(outcome)


def _output_size(model: CommandModel, folder: Path) -> int:
    paths = {folder / (own.file or STDOUT) for own in model.command.readings().values()}
    return sum(path.stat().st_size for path in paths if path.is_file())


def _changed_file(deck: Deck, folder: Path) -> str | None:
    """A file that is gone is no sign, since folders are often tidied, nor are another system's line ends."""
    for name, data in deck.files.items():
        if (path := folder / name).is_file() and path.read_bytes().replace(b"\r", b"") != data.replace(b"\r", b""):
            return name
    return None


def _scripts(deck: Deck, folder: Path, model: CommandModel) -> dict[str, bytes]:
    """A file of the study is named from the folder, so that the two can move to another machine together."""
    base = Path(model.command.folder).absolute()
    words = [own if isinstance(own, str) else _path_from(folder, own, base) for own in deck.arguments]
    is_script = words[0].lower().endswith(".py") and not (os.name == "posix" and os.access(deck.arguments[0], os.X_OK))
    shell = [
        "#!/bin/sh",
        'cd "$(dirname "$0")" || exit',
        f": > {EXIT_CODE}",
        f"{shlex.join(['python3'] * is_script + words)} < /dev/null > {STDOUT} 2> {STDERR}",
        f"echo $? > {EXIT_CODE}",
    ]
    scripts = {"run.sh": "\n".join([*shell, ""]).encode()}
    # cmd.exe has no way to quote these that holds for every program.
    if not re.search(r'["%^\r\n]|\\(?:\0|$)', "\0".join(words)):
        quoted = " ".join(f'"{word}"' for word in _on_windows(words))
        batch = [
            "@echo off",
            "setlocal DisableDelayedExpansion",
            *["chcp 65001 > nul"] * (not quoted.isascii()),
            'cd /d "%~dp0"',
            f"type nul > {EXIT_CODE}",
            f"call {quoted} < nul > {STDOUT} 2> {STDERR}",
            f"> {EXIT_CODE} echo %errorlevel%",
        ]
        scripts["run.bat"] = "\r\n".join([*batch, ""]).encode()
    return scripts


def _on_windows(words: list[str]) -> list[str]:
    program, *rest = words
    if program.lower().endswith(".py"):
        return ["python", *words]
    return ["python" if program == "python3" else program.replace("/", "\\"), *rest]


def _path_from(folder: Path, path: Path, base: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix() if path.is_relative_to(base) else str(path)
    except ValueError:  # on another drive
        return str(path)
