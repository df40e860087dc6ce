"""A command's calls as folders, each named by its id, with its filled templates and a script that runs it.

The user runs the folders elsewhere, and their results are then read back. A call is open while it has neither a
result nor an error. A deck is the filled templates and the arguments of one call.

A command is an external solver as the `model` of a `problem`, and a template is one of its input files with
placeholders for the values. A layout gives the names and lengths of the outputs. `words` are a program and its
arguments. A store is the file that keeps the calls.
"""

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.errors import InputError, ModelError
from tailprob.exchange.returns import Returns, never_handed_out
from tailprob.models.base import CallResults
from tailprob.models.commands.command import CommandModel
from tailprob.models.commands.decks import Deck
from tailprob.models.commands.process import STDERR, STDOUT
from tailprob.models.offline import OfflineModel
from tailprob.models.outputs import Layout
from tailprob.models.storage.ledger import Ledger
from tailprob.problems.problem import Problem

# The scripts leave this file empty while the solver runs, since a half-written output can look like a result.
EXIT_CODE = "exit-code.txt"


class _FolderState(NamedTuple):
    """What one call's folder shows. With neither an outcome nor an error, the call is open.

    Attributes
    ----------
    outcome
        The outputs, if the call has finished.
    error
        The reason, if the call has failed.
    open_reason
        Why the call counts as open although its folder has some output, or "".
    """

    outcome: CallResults | None = None
    error: str | None = None
    open_reason: str = ""


def command_of(problem: Problem) -> CommandModel:
    """Return the problem's command, or raise `InputError` if its model is of another kind."""
    model = problem.model.inner if isinstance(problem.model, OfflineModel) else problem.model
    if not isinstance(model, CommandModel):
        raise InputError("Folders hold a command's filled templates, and this model is no command. Use a table.")
    return model


def write(problem: Problem, parent: Path, rows: Mapping[int, Array]) -> None:
    """Write a folder in `parent` for each call. `rows` has the inputs and parameters of each, by its id.

    A folder that is there already keeps its files, with whatever its solver has written.
    """
    model = command_of(problem)
    try:
        for call_id, row in rows.items():
            folder = parent / str(call_id)
            deck = model.deck(row)
            changed = _changed_file(deck, folder)
            if changed:
                raise InputError(f"{folder / changed} is not this call's, and was left as it is. Name another folder.")
            folder.mkdir(parents=True, exist_ok=True)
            files = {**_scripts(deck, folder, model), **deck.files}
            missing_files = {name: data for name, data in files.items() if not (folder / name).exists()}
            deck._replace(files=missing_files).write(folder)
    except OSError as error:
        raise InputError(f"{error.filename or parent} cannot be written: {error.strerror}.") from None


def read(problem: Problem, parent: Path, ledger: Ledger | None) -> tuple[Returns, Layout | None]:
    """Return what the calls' folders in `parent` hold, and the layout of their outputs if any call has finished.

    `ledger` is the access to the store that handed out the calls, or None if there is no such store.

    The rows come one for each folder, with its id, its outputs, any error, and whether it is still open. InputError is
    raised for a folder whose id the store never handed out, or whose filled templates were edited.
    """
    model = command_of(problem)
    requests = {str(request.id): request for request in ledger.requests.all()} if ledger else {}
    try:
        folders = sorted(path for path in parent.iterdir() if path.is_dir() and path.name.isdecimal())
        if not folders:
            raise InputError(f"{parent} holds no folder of a call. Name the one that ask wrote them into.")
        for folder in folders:
            if folder.name not in requests:
                raise InputError(f"{folder}: {never_handed_out(folder.name)}")
        assert ledger is not None
        rows = ledger.rows_for(model, [requests[folder.name] for folder in folders])
        for folder, row in zip(folders, rows):
            changed = _changed_file(model.deck(row), folder)
            if changed:
                raise InputError(
                    f"{folder / changed} is not what its template gives for this call. Undo the edit of either; or "
                    "remove the folder, and ask again."
                )
        # The longest outputs go first, since they show how often each pattern matches in a finished call.
        longest_first = sorted(folders, key=lambda folder: -_output_size(model, folder))
        states = {folder: _state_of(model, folder) for folder in longest_first}
    except OSError as error:
        raise InputError(f"{error.filename or parent} cannot be read: {error.strerror}.") from None
    return _returns(folders, [states[folder] for folder in folders])


def _returns(folders: list[Path], states: list[_FolderState]) -> tuple[Returns, Layout | None]:
    """Gather the folders' states into one table, and return it with the layout of the first finished call."""
    layout = next((state.outcome.layout for state in states if state.outcome), None)
    outputs = np.full((len(states), layout.width if layout else 0), np.nan)
    warnings: list[str] = []
    for row, (folder, state) in enumerate(zip(folders, states)):
        outcome = state.outcome
        if outcome and outcome.layout and layout:
            difference = outcome.layout.difference(layout)
            if difference:
                raise InputError(f"{folder}: {difference}. Is it still running? Every call must give the same outputs.")
            outputs[row] = outcome.values[0]
            warnings += outcome.warnings
    returns = Returns(
        places=list(map(str, folders)),
        ids=[int(folder.name) for folder in folders],
        inputs={},
        names=layout.labels if layout else (),
        outputs=outputs,
        errors=[state.error for state in states],
        is_open=np.array([state.outcome is None and state.error is None for state in states]),
        notes=[*dict.fromkeys(warnings), *_notes_on_unclear_folders(folders, states)],
    )
    return returns, layout


def _notes_on_unclear_folders(folders: list[Path], states: list[_FolderState]) -> list[str]:
    """Return notes on the folders that have output but stay open, and on those taken as finished without proof.

    `states` has what each of the `folders` shows. The proof that a call has finished is its file with the exit
    code.
    """
    notes = []
    unfinished = [(folder, state.open_reason) for folder, state in zip(folders, states) if state.open_reason]
    if unfinished:
        first_folder, reason = unfinished[0]
        notes.append(f"Folders with output but no result stay open: {len(unfinished):,}. In {first_folder}, {reason}.")
    unproven = [folder for folder, state in zip(folders, states) if state.outcome and not (folder / EXIT_CODE).exists()]
    if unproven:
        notes.append(
            f"Folders without {EXIT_CODE} were taken as finished, since all their outputs are there: {len(unproven):,}."
        )
    return notes


def _state_of(model: CommandModel, folder: Path) -> _FolderState:
    """Return whether the call in this folder has finished, has failed, or is still open.

    Without a file with the exit code, a missing output may only mean that the solver is still running.
    """
    has_exit_code = (folder / EXIT_CODE).is_file()
    if has_exit_code:
        # A Windows shell may write UTF-16, whose byte order mark and zero bytes are dropped here.
        code = (folder / EXIT_CODE).read_text(errors="replace").strip("\ufffd\0 \r\n").replace("\0", "")
        if not code:
            return _FolderState()
        if code != "0":
            return _FolderState(error=f"it exited with code {code[:40]}")
    try:
        # This raises if the solver wrote a line that the command's `fails_on` pattern matches.
        model.refuse_messages(folder)
    except ModelError as error:
        return _FolderState(error=str(error))
    try:
        outcome = model.read(folder)
    except ModelError as error:
        if has_exit_code:
            return _FolderState(error=str(error))
        return _FolderState(open_reason=str(error) if _output_size(model, folder) else "")
    # Reading warns if the matches of an output's pattern differ in form from those in other calls.
    if outcome.warnings and not has_exit_code:
        return _FolderState(
            open_reason="a pattern matches less often than in other folders, so its solver may still be running"
        )
    return _FolderState(outcome)


def _output_size(model: CommandModel, folder: Path) -> int:
    """Return the total size, in bytes, of the files in a call's folder that outputs are read from."""
    paths = {folder / (reading.file or STDOUT) for reading in model.command.readings().values()}
    return sum(path.stat().st_size for path in paths if path.is_file())


def _changed_file(deck: Deck, folder: Path) -> str | None:
    """Return the name of the first file in the folder that differs from the deck's, or None.

    A file that is gone does not count, since folders are often tidied. Nor do another system's line ends.
    """
    for name, data in deck.files.items():
        path = folder / name
        if path.is_file() and path.read_bytes().replace(b"\r", b"") != data.replace(b"\r", b""):
            return name
    return None


def _scripts(deck: Deck, folder: Path, model: CommandModel) -> dict[str, bytes]:
    """Return the scripts that run the call in this folder, by file name.

    `deck` holds the call's program and arguments. Paths among them that lie in the `model`'s folder are written
    relative to `folder`. There is always a run.sh, and a run.bat if cmd.exe can quote the arguments.
    """
    base = Path(model.command.folder).absolute()
    words = [word if isinstance(word, str) else _path_from(folder, word, base) for word in deck.arguments]
    needs_python = words[0].lower().endswith(".py") and not (
        os.name == "posix" and os.access(deck.arguments[0], os.X_OK)
    )
    scripts = {"run.sh": _shell_script(["python3", *words] if needs_python else words)}
    # cmd.exe has no way to quote these that holds for every program.
    if not re.search(r'["%^\r\n]|\\(?:\0|$)', "\0".join(words)):
        scripts["run.bat"] = _batch_script(_on_windows(words))
    return scripts


def _shell_script(words: list[str]) -> bytes:
    """Return a POSIX script that runs this command in the script's folder, and writes its exit code there."""
    lines = [
        "#!/bin/sh",
        'cd "$(dirname "$0")" || exit',
        f": > {EXIT_CODE}",
        f"{shlex.join(words)} < /dev/null > {STDOUT} 2> {STDERR}",
        f"echo $? > {EXIT_CODE}",
    ]
    return "\n".join([*lines, ""]).encode()


def _batch_script(words: list[str]) -> bytes:
    """Return a Windows batch file that runs this command in the file's folder, and writes its exit code there."""
    quoted = " ".join(f'"{word}"' for word in words)
    lines = ["@echo off", "setlocal DisableDelayedExpansion"]
    if not quoted.isascii():
        lines.append("chcp 65001 > nul")  # the code page of UTF-8
    lines += [
        'cd /d "%~dp0"',
        f"type nul > {EXIT_CODE}",
        f"call {quoted} < nul > {STDOUT} 2> {STDERR}",
        f"> {EXIT_CODE} echo %errorlevel%",
    ]
    return "\r\n".join([*lines, ""]).encode()


def _on_windows(words: list[str]) -> list[str]:
    """Return a command as Windows needs it: with `python` for Python, and with backslashes in the program's path."""
    program, *arguments = words
    if program.lower().endswith(".py"):
        return ["python", *words]
    return ["python" if program == "python3" else program.replace("/", "\\"), *arguments]


def _path_from(folder: Path, path: Path, base: Path) -> str:
    """Return the `path` of a user's file as the script in `folder` names it.

    A file under the command's folder `base` gets a relative path, so that both can move to another machine together.
    """
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix() if path.is_relative_to(base) else str(path)
    except ValueError:  # on another drive
        return str(path)
