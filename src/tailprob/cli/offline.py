"""The commands for an offline model, whose calls the user makes elsewhere: `ask` for calls, and `tell` the results.

A command's docstring is its --help. It imports the numerical modules inside its body, so that --help answers at once.

A *study* is a TOML file that describes a problem, and `constants` holds the texts of --set, which change its named
numbers. The *store* is the file that keeps the calls and their results. `shared` holds the options of all estimating
commands. A `Session` replays the estimate from the store, and lists or writes the calls that are missing.
"""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from tailprob.cli.options import (
    ModeOption,
    SetOption,
    SharedOptions,
    StudyPath,
    constants_from,
    option,
    with_shared_options,
)
from tailprob.errors import InputError

_PANEL = "Results"


@with_shared_options
def ask(shared: SharedOptions, study: StudyPath, constants: SetOption = None, mode: ModeOption = None) -> None:
    """Hand out the calls that an estimate needs next, or print it when none are left."""
    from tailprob.cli.session import Session

    session = Session(shared, reads=[study], is_asking=True)
    loaded = session.load(study, constants, mode)
    session.estimate(loaded.problem, loaded.title, loaded.options, expect=loaded.expect)


def tell(
    study: StudyPath,
    results: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="CSV files or workbooks.", show_default=False)
    ] = None,
    store: Annotated[Path | None, option("The one that ask used.", metavar="FILE", panel=_PANEL)] = None,
    folders: Annotated[Path | None, option("Read a command's calls from here.", metavar="DIR", panel=_PANEL)] = None,
    sheet: Annotated[str | None, option("Of a workbook.", metavar="NAME", panel=_PANEL)] = None,
    replace: Annotated[bool, option("Overwrite results that differ.", "--replace", panel=_PANEL)] = False,
    trust_store: Annotated[bool, option("Do not check the model.", "--trust-store", panel=_PANEL)] = False,
    constants: SetOption = None,
    as_json: Annotated[bool, option("Print the counts as JSON.", "--json", panel="Output")] = False,
) -> None:
    """Store the results of calls that were handed out, or runs of your own."""
    from tailprob.exchange.telling import tell_all
    from tailprob.report.terminal import print_json, say
    from tailprob.study.loader import load_study

    sources = list(results or ())
    if folders:
        sources.append(folders)
    if not sources:
        raise InputError("tell needs the results: a CSV file or a workbook, or --folders DIR.")
    if folders and not folders.is_dir():
        raise InputError(f"{folders}: no such folder. Name the one that ask wrote the calls into.")
    loaded = load_study(study, constants_from(constants))
    store_path = store or loaded.options["store"]
    if store_path is None:
        raise InputError("tell needs a store to keep the results in: give --store FILE.")
    trust_store = trust_store or loaded.options.get("trust_store", False)
    told = tell_all(loaded.problem, sources, store=store_path, sheet=sheet, replace=replace, trust_store=trust_store)
    if as_json:
        print_json(dataclasses.asdict(told))
    else:
        say(str(told))
