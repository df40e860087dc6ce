"""The Typer application with all its commands. The short ones are defined here.

A command's docstring is its --help. It imports the numerical modules inside its body, so that --help answers at once.

A *study* is a TOML file that describes a problem, and a *store* is a file that keeps the model's calls. A `Session`
loads the study, runs the estimate, prints the answer and writes the files. `with_shared_options` adds the options of
all estimating commands, such as --seed, and passes them as `shared`. The other options, such as `constants` (--set),
`mode`, `expect` and `target_probability`, are defined with their help in `options.py`.
"""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from tailprob.cli import designing, grids, lifetimes, offline
from tailprob.cli.options import (
    ExpectOption,
    ModeOption,
    SetOption,
    SharedOptions,
    StudyPath,
    TargetProbabilityOption,
    constants_from,
    option,
    with_shared_options,
)
from tailprob.errors import InputError
from tailprob.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(is_asked: bool) -> None:
    """Print the version and exit if `is_asked`, which says whether --version was given."""
    if is_asked:
        print(f"tailprob {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Estimate the probability of rare events, with an error bar that holds."""


@app.command()
@with_shared_options
def run(
    shared: SharedOptions,
    study: StudyPath,
    target_probability: TargetProbabilityOption = None,
    constants: SetOption = None,
    mode: ModeOption = None,
    expect: ExpectOption = None,
) -> None:
    """Estimate the problem in a study file."""
    from tailprob.cli.session import Session

    session = Session(shared, reads=[study])
    loaded = session.load(study, constants, mode)
    session.estimate(loaded.problem, loaded.title, loaded.options, target_probability, expect=expect or loaded.expect)


@app.command()
@with_shared_options
def example(
    shared: SharedOptions,
    name: Annotated[str | None, typer.Argument(help="Leave out to list them.", show_default=False)] = None,
    target_probability: TargetProbabilityOption = None,
) -> None:
    """List the built-in problems, or run one."""
    from tailprob import examples
    from tailprob.cli.inspection import list_examples
    from tailprob.cli.session import Session

    if name is None:
        return list_examples(shared)
    chosen = examples.get(name.lower())
    session = Session(shared)
    note = f"reference     {chosen.probability:.4g} ({chosen.basis})"
    session.estimate(
        chosen.problem(),
        f"{chosen.name}: {chosen.description}",
        {"method": chosen.method},
        target_probability,
        note=note,
    )


# --help lists the commands in the order in which they are added.
app.command()(offline.ask)
app.command()(offline.tell)
app.command()(designing.sweep)
app.command()(designing.solve)
app.command()(designing.optimize)
app.command()(lifetimes.lifetime)
app.command()(grids.grid)


@app.command()
def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE.csv", help="Measurements.", show_default=False)],
    column: Annotated[str | None, option("Needed if several hold numbers.", metavar="NAME", panel="Fit")] = None,
    sheet: Annotated[str | None, option("Of a workbook.", metavar="NAME", panel="Fit")] = None,
    threshold: Annotated[float | None, option("Where peaks or a Pareto tail begin.", metavar="X", panel="Fit")] = None,
    yearly: Annotated[str | None, option("Fit the maxima, minima or peaks.", metavar="KIND", panel="Dates")] = None,
    start_month: Annotated[int | None, option("When a year begins.", metavar="1-12", panel="Dates")] = None,
    coverage: Annotated[float | None, option("Of its days, that a year needs.", metavar="SHARE", panel="Dates")] = None,
    separation: Annotated[str | None, option('Between peaks, as "3 days".', metavar="TIME", panel="Dates")] = None,
    years: Annotated[float | None, option("That a list of peaks covers.", metavar="N", panel="Dates")] = None,
    missing: Annotated[list[str] | None, option("A figure for a gap, or none.", metavar="X", panel="Fit")] = None,
    predictive: Annotated[bool, option("Carry the fit's uncertainty, as by default.", panel="Fit")] = True,
    plot: Annotated[Path | None, option("Plot the data and the fits.", metavar="FILE.png", panel="Output")] = None,
    as_json: Annotated[bool, option("Print the fits as JSON.", "--json", panel="Output")] = False,
) -> None:
    """Compare families of distributions for a column of data."""
    from tailprob.cli.fitting import compare_families

    flags = {
        "column": column,
        "sheet": sheet,
        "threshold": threshold,
        "yearly": yearly,
        "start_month": start_month,
        "coverage": coverage,
        "separation": separation,
        "years": years,
    }
    reading_options = {name: value for name, value in flags.items() if value is not None}
    compare_families(file, reading_options, missing, plot, predictive=predictive, as_json=as_json)


@app.command()
def init(study: StudyPath = Path("study.toml")) -> None:
    """Write a commented study to start from."""
    from importlib import resources

    from tailprob.files.text import write_text

    if study.exists():
        raise InputError(f"{study} is there already, and was left as it is. Give another name.")
    write_text(study, resources.files("tailprob.study").joinpath("starter.toml").read_text(encoding="utf-8"))
    print(f"Wrote {study}. Edit it, then: tailprob check {study} && tailprob run {study}")


@app.command()
def check(study: StudyPath, constants: SetOption = None) -> None:
    """Validate a study, and make one model call at the medians."""
    from tailprob.cli.inspection import check_study

    check_study(study, constants_from(constants))


@app.command()
def export(
    store: Annotated[Path, typer.Argument(help="A store written with --store.", show_default=False)],
    csv: Annotated[Path, typer.Argument(help="The file to write.", show_default=False)],
) -> None:
    """Write a store's calls, with all their outputs, as CSV."""
    from tailprob.models.storage.store_reading import export_calls

    _copy_calls(export_calls, store, csv)


@app.command()
def mend(
    store: Annotated[Path, typer.Argument(help="A damaged store.", show_default=False)],
    new: Annotated[Path, typer.Argument(help="The store to write.", show_default=False)],
) -> None:
    """Copy the calls that are still whole into a new store."""
    from tailprob.models.storage.store_reading import mend_store

    _copy_calls(mend_store, store, new)


def _copy_calls(copy: Callable[[Path, Path], int], store: Path, destination: Path) -> None:
    """Write a store's calls to `destination` with `copy(store, destination)`, and print the count and warnings."""
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        count = copy(store, destination)
    print(f"Wrote {count:,} calls to {destination}.")
    for warning in caught:
        print(f"warning: {warning.message}")
