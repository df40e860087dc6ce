"""The options that several commands take, and the reading of numbers from their texts.

A *study* is a TOML file that describes a problem, and its *constants* are the named numbers in it. The *store* is a
file that keeps the model's calls. A *mode* is one of a system's limit states, and g is a limit state's value. A
model is *offline* if the user makes its calls elsewhere.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from tailprob.errors import InputError

# This is the heading in --help of the options for a model whose calls are made elsewhere.
_OFFLINE = "Offline model"


def option(text: str, *names: str, metavar: str | None = None, panel: str = "Estimate") -> Any:
    """Return a Typer option with this help `text`, under the heading `panel`. `names` replace its default flag.

    `metavar` is the placeholder for the option's value in --help, such as "FILE".
    """
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


@dataclass(frozen=True)
class SharedOptions:
    """The options that every estimating command takes. Each field's help text says what it holds.

    None leaves a setting to the study file, or else to the default of `estimate`.
    """

    method: Annotated[
        str | None, option("auto (the default), monte-carlo, form, subset, icered, ...", metavar="NAME")
    ] = None
    target_cv: Annotated[str | None, option("Relative standard error to reach (0.05), or none.", metavar="CV")] = None
    max_calls: Annotated[float | None, option("Most calls (100000; more if cheap).", metavar="N")] = None
    cheap: Annotated[bool | None, option("A call takes microseconds (so for formulas).", "--cheap/--no-cheap")] = None
    effort: Annotated[float | None, option("Multiplies auto's search for hidden regions (1).", metavar="X")] = None
    batch_size: Annotated[int | None, option("The least calls in a round of auto (16).", metavar="N")] = None
    seed: Annotated[int | None, option("Makes the run repeatable.", metavar="S")] = None
    workers: Annotated[int | None, option("Local workers for the model.", metavar="N")] = None
    scheduler: Annotated[str | None, option("A Dask scheduler to run the model on.", metavar="ADDRESS")] = None
    store: Annotated[Path | None, option("Keep every call here, and go on from it.", metavar="FILE")] = None
    trust_store: Annotated[bool, option("Use the store without checking the model.", "--trust-store")] = False
    out: Annotated[Path | None, option("Write the open calls as a table.", metavar="FILE.csv", panel=_OFFLINE)] = None
    folders: Annotated[Path | None, option("Write a folder for each of them.", metavar="DIR", panel=_OFFLINE)] = None
    as_json: Annotated[bool, option("Print the result as JSON.", "--json", panel="Output")] = False
    report: Annotated[Path | None, option("Write a self-contained report.", metavar="FILE.html", panel="Output")] = None
    save: Annotated[Path | None, option("Save the result with its samples.", metavar="FILE.json", panel="Output")] = (
        None
    )


StudyPath = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="A study file.", show_default=False)]
SmoothOption = Annotated[
    bool, option("The model changes gradually, so the probes are shared.", "--smooth", panel="Search")
]
ModeOption = Annotated[str | None, option("Take this mode alone.", "--mode", metavar="NAME")]
PlotOption = Annotated[Path | None, option("Write a plot.", "--plot", metavar="FILE.png", panel="Output")]
TargetProbabilityOption = Annotated[float | None, option("Find the t at which P(g <= t) is this.", metavar="P")]
ExpectOption = Annotated[
    list[str] | None, option("Give this formula's mean given failure. Repeat for more.", "--expect", metavar="FORMULA")
]
SetOption = Annotated[
    list[str] | None, option("Give a constant another value. Repeat for more.", "--set", metavar="NAME=VALUE")
]


def number_from(flag: str, text: str) -> float:
    """Return the finite number in a text, or raise an InputError that names the `flag` it was given for."""
    with contextlib.suppress(ValueError):
        value = float(text)
        if math.isfinite(value):
            return value
    raise InputError(f"{flag} needs a number, such as 450.5, where it has {text!r}.")


def constants_from(settings: list[str] | None) -> dict[str, float]:
    """Return the constants by name, from the `settings` that --set was given, such as "h=450.5"."""
    constants = {}
    for setting in settings or ():
        name, _, value = setting.partition("=")
        try:
            constants[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"--set takes NAME=VALUE, with a number such as h=450.5, not {setting!r}.") from None
    return constants


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command with the fields of `SharedOptions` as further options.

    The command receives their values as one `SharedOptions`, in its first argument.
    """
    _, *command_parameters = inspect.signature(command).parameters.values()
    # Only a study's model can be offline or cheap, so the other commands lack those options.
    takes_study = any(parameter.name == "study" for parameter in command_parameters)
    left_out = () if takes_study else ("out", "folders", "cheap")
    shared_parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in inspect.signature(SharedOptions).parameters.values()
        if parameter.name not in left_out
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        shared_arguments = {parameter.name: arguments.pop(parameter.name) for parameter in shared_parameters}
        command(SharedOptions(**shared_arguments), **arguments)

    # Typer finds a command's options in its signature and its annotations.
    parameters = [*command_parameters, *shared_parameters]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
