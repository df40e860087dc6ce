"""The commands that vary a study's constants: `sweep`, `solve` and `optimize`.

A command's docstring is its --help. It imports the numerical modules inside its body, so that --help answers at once.
The functions that read an option's text take its `flag`, such as "--vary h", only to name it in their errors.

A *study* is a TOML file that describes a problem, and its *constants* are the named numbers in it. A *target* is a
required reliability index or probability, for the system or for one *mode* (one of its limit states). `shared` holds
the options of all estimating commands, such as --seed. A `Session` loads the study, shows the progress, prints the
answer and writes the files.
"""

from pathlib import Path
from typing import Annotated

from tailprob.cli.options import (
    ModeOption,
    PlotOption,
    SetOption,
    SharedOptions,
    SmoothOption,
    StudyPath,
    number_from,
    option,
    with_shared_options,
)
from tailprob.errors import InputError

# This is a heading in --help.
_PANEL = "Design"

IndexTargetsOption = Annotated[
    list[str] | None,
    option("The target, or MODE=VALUE. Repeat for more.", "--reliability-index", metavar="BETA", panel=_PANEL),
]
ProbabilityTargetsOption = Annotated[
    list[str] | None, option("The target as a probability.", "--probability", metavar="P", panel=_PANEL)
]


@with_shared_options
def sweep(
    shared: SharedOptions,
    study: StudyPath,
    vary: Annotated[
        list[str], option("h=300,350,400 or h=FROM:TO:COUNT. Once or twice.", metavar="NAME=VALUES", panel=_PANEL)
    ],
    hazard: Annotated[
        Path | None, option("Levels, and the rates at which they are exceeded.", metavar="CSV", panel=_PANEL)
    ] = None,
    site: Annotated[str | None, option("The hazard's row, from 0 or by name.", metavar="ROW", panel=_PANEL)] = None,
    years: Annotated[float | None, option("The time of its probabilities.", metavar="T", panel=_PANEL)] = None,
    sheet: Annotated[str | None, option("The hazard's sheet in a workbook.", metavar="NAME", panel=_PANEL)] = None,
    hazard_columns: Annotated[str | None, option("Its two columns.", metavar="LEVEL,RATE", panel=_PANEL)] = None,
    smooth: SmoothOption = False,
    csv: Annotated[Path | None, option("Write the table.", metavar="FILE", panel="Output")] = None,
    plot: PlotOption = None,
    constants: SetOption = None,
    mode: ModeOption = None,
) -> None:
    """Estimate a study at many values of one or two of its constants."""
    from tailprob.cli.session import Session
    from tailprob.design.hazards.hazard import read_hazard
    from tailprob.design.sweeping import sweep

    values = {name: values_from(f"--vary {name}", text) for name, text in _by_name("--vary", vary).items()}
    if hazard is None and {site, years, sheet, hazard_columns} != {None}:
        raise InputError(
            "--site, --years, --sheet and --hazard-columns describe a hazard curve, so they need --hazard."
        )
    columns = None
    if hazard_columns:
        level_column, _, rate_column = hazard_columns.partition(",")
        columns = (level_column.strip(), rate_column.strip())
    hazard_curve = None if hazard is None else read_hazard(hazard, site=site, years=years, columns=columns, sheet=sheet)
    session = Session(shared, reads=[study, hazard], writes=[csv], picture=plot)
    loaded = session.load(study, constants, mode)
    with session.running(loaded.options) as options:
        swept = sweep(loaded.problem, values, smooth=smooth, **options)
    session.conclude_sweep(swept, loaded.title, csv, hazard_curve)


@with_shared_options
def solve(
    shared: SharedOptions,
    study: StudyPath,
    vary: Annotated[str, option("h=FROM:TO, or choices as for a sweep.", metavar="NAME=VALUES", panel=_PANEL)],
    reliability_index: IndexTargetsOption = None,
    probability: ProbabilityTargetsOption = None,
    plot: PlotOption = None,
    constants: SetOption = None,
    mode: ModeOption = None,
) -> None:
    """Find the value of a study's constant that meets a target."""
    from tailprob.cli.session import Session
    from tailprob.design.solving import solve

    ((name, bounds),) = _bounds_from([vary]).items()
    index_target = _target_from("--reliability-index", reliability_index)
    probability_target = _target_from("--probability", probability)
    if isinstance(index_target, dict) or isinstance(probability_target, dict):
        raise InputError("solve takes one number as its target. For a mode's, add --mode NAME.")
    session = Session(shared, reads=[study], picture=plot)
    loaded = session.load(study, constants, mode)
    with session.running(loaded.options) as options:
        solution = solve(
            loaded.problem, name, bounds, reliability_index=index_target, probability=probability_target, **options
        )
    session.conclude_design(solution, loaded.title)


@with_shared_options
def optimize(
    shared: SharedOptions,
    study: StudyPath,
    vary: Annotated[
        list[str], option("h=FROM:TO, or choices as for a sweep. Repeat.", metavar="NAME=VALUES", panel=_PANEL)
    ],
    cost: Annotated[str, option("A formula of the constants.", metavar="FORMULA", panel=_PANEL)],
    constraints: Annotated[
        list[str] | None, option('Such as "h <= 2 * b". Repeat.', "--constraint", metavar="FORMULA", panel=_PANEL)
    ] = None,
    reliability_index: IndexTargetsOption = None,
    probability: ProbabilityTargetsOption = None,
    plot: PlotOption = None,
    constants: SetOption = None,
    mode: ModeOption = None,
) -> None:
    """Find the cheapest values of a study's constants that meet the targets."""
    from tailprob.cli.session import Session
    from tailprob.design.optimizing import optimize

    bounds = _bounds_from(vary)
    index_target = _target_from("--reliability-index", reliability_index)
    probability_target = _target_from("--probability", probability)
    session = Session(shared, reads=[study], picture=plot)
    loaded = session.load(study, constants, mode)
    with session.running(loaded.options) as options:
        optimum = optimize(
            loaded.problem,
            cost,
            bounds,
            reliability_index=index_target,
            probability=probability_target,
            constraints=constraints or (),
            **options,
        )
    session.conclude_design(optimum, loaded.title)


def _by_name(flag: str, settings: list[str]) -> dict[str, str]:
    """Return the text after "=" by the name before it, for settings such as "h=300:450"."""
    texts: dict[str, str] = {}
    for setting in settings:
        name, _, text = (piece.strip() for piece in setting.rpartition("="))
        if not name or name in texts:
            raise InputError(f"{flag} takes a name and =, as in h=300:450, with each name once; not {setting!r}.")
        texts[name] = text
    return texts


def values_from(flag: str, text: str) -> list[float]:
    """Return the values in a list such as "300,350,400", or the evenly spaced ones that "FROM:TO:COUNT" stands for."""
    from tailprob.design.sweeping import MOST_VALUES

    if ":" not in text:
        return [number_from(flag, piece) for piece in text.split(",")]
    numbers = [number_from(flag, piece) for piece in text.split(":")]
    if len(numbers) == 3:
        first, last, count = numbers
        if count.is_integer() and 2 <= count <= MOST_VALUES and first != last:
            # Rounding to 12 digits gives 0.3, and not 0.30000000000000004.
            return [float(f"{first + (last - first) * i / (count - 1):.12g}") for i in range(int(count))]
    raise InputError(f"{flag} needs FROM:TO:COUNT, with two different ends and 2 to {MOST_VALUES:,} values.")


def range_from(flag: str, text: str) -> tuple[float, float]:
    """Return the two ends of a range such as "250:600"."""
    ends = text.split(":")
    if len(ends) != 2:
        raise InputError(f"{flag} needs the two ends of a range, as in 250:600, not {text!r}.")
    return number_from(flag, ends[0]), number_from(flag, ends[1])


def _bounds_from(settings: list[str]) -> dict[str, tuple[float, float] | set[float]]:
    """Return, by name, what the texts of --vary allow a search: the two ends of a range, or a set of choices.

    `settings` has one text for each --vary, such as "h=250:600" or "bars=3,4,6".
    """
    bounds: dict[str, tuple[float, float] | set[float]] = {}
    for name, text in _by_name("--vary", settings).items():
        flag = f"--vary {name}"
        is_range = text.count(":") == 1
        bounds[name] = range_from(flag, text) if is_range else _choices_from(flag, text)
    return bounds


def _choices_from(flag: str, text: str) -> set[float]:
    """Return the two or more different values in a text that `values_from` reads."""
    choices = set(values_from(flag, text))
    if len(choices) < 2:
        raise InputError(f"{flag} needs the two ends of a range, as in 250:600, or choices, as in 3,4,6; not {text!r}.")
    return choices


def _target_from(flag: str, settings: list[str] | None) -> float | dict[str, float] | None:
    """Return one number as the system's target, or numbers by mode from "MODE=VALUE", or None if there is no text.

    `settings` has one text for each time that the `flag` was given.
    """
    if not settings:
        return None
    if len(settings) == 1 and "=" not in settings[0]:
        return number_from(flag, settings[0])
    if not all("=" in setting for setting in settings):
        raise InputError(f"{flag} is one number for the system, or MODE=VALUE for each mode.")
    return {mode: number_from(flag, text) for mode, text in _by_name(flag, settings).items()}
