"""The commands that vary a study's constants."""

from pathlib import Path
from typing import Annotated

from tailprob.cli.options import (
    Constants,
    Mode,
    Picture,
    Shared,
    Smooth,
    StudyPath,
    number,
    option,
    with_shared_options,
)
from tailprob.errors import InputError

_PANEL = "Design"
Indices = Annotated[
    list[str] | None,
    option("The target, or MODE=VALUE. Repeat for more.", "--reliability-index", metavar="BETA", panel=_PANEL),
]
Probabilities = Annotated[
    list[str] | None, option("The target as a probability.", "--probability", metavar="P", panel=_PANEL)
]


@with_shared_options
def sweep(
    shared: Shared,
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
    smooth: Smooth = False,
    csv: Annotated[Path | None, option("Write the table.", metavar="FILE", panel="Output")] = None,
    plot: Picture = None,
    constants: Constants = None,
    mode: Mode = None,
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
    level, _, rate = (part.strip() for part in (hazard_columns or "").partition(","))
    columns = (level, rate) if hazard_columns else None
    curve = None if hazard is None else read_hazard(hazard, site=site, years=years, columns=columns, sheet=sheet)
    session = Session(shared, reads=[study, hazard], writes=[csv], picture=plot)
    loaded = session.load(study, constants, mode)
    with session.running(loaded.options) as options:
        found = sweep(loaded.problem, values, smooth=smooth, **options)
    session.conclude_design(found, loaded.title, csv=csv, hazard=curve)


@with_shared_options
def solve(
    shared: Shared,
    study: StudyPath,
    vary: Annotated[str, option("h=FROM:TO, or choices as for a sweep.", metavar="NAME=VALUES", panel=_PANEL)],
    reliability_index: Indices = None,
    probability: Probabilities = None,
    plot: Picture = None,
    constants: Constants = None,
    mode: Mode = None,
) -> None:
    """Find the value of a study's constant that meets a target."""
    from tailprob.cli.session import Session
    from tailprob.design.solving import solve

    ((name, ends),) = _ranges([vary]).items()
    index, chance = _target("--reliability-index", reliability_index), _target("--probability", probability)
    if isinstance(index, dict) or isinstance(chance, dict):
        raise InputError("solve takes one number as its target. For a mode's, add --mode NAME.")
    session = Session(shared, reads=[study], picture=plot)
    loaded = session.load(study, constants, mode)
    with session.running(loaded.options) as options:
        found = solve(loaded.problem, name, ends, reliability_index=index, probability=chance, **options)
    session.conclude_design(found, loaded.title)


@with_shared_options
def optimize(
    shared: Shared,
    study: StudyPath,
    vary: Annotated[
        list[str], option("h=FROM:TO, or choices as for a sweep. Repeat.", metavar="NAME=VALUES", panel=_PANEL)
    ],
    cost: Annotated[str, option("A formula of the constants.", metavar="FORMULA", panel=_PANEL)],
    constraints: Annotated[
        list[str] | None, option('Such as "h <= 2 * b". Repeat.', "--constraint", metavar="FORMULA", panel=_PANEL)
    ] = None,
    reliability_index: Indices = None,
    probability: Probabilities = None,
    plot: Picture = None,
    constants: Constants = None,
    mode: Mode = None,
) -> None:
    """Find the cheapest values of a study's constants that meet the targets."""
    from tailprob.cli.session import Session
    from tailprob.design.optimizing import optimize

    bounds = _ranges(vary)
    index, chance = _target("--reliability-index", reliability_index), _target("--probability", probability)
    session = Session(shared, reads=[study], picture=plot)
    loaded = session.load(study, constants, mode)
    with session.running(loaded.options) as options:
        found = optimize(
            loaded.problem,
            cost,
            bounds,
            reliability_index=index,
            probability=chance,
            constraints=constraints or (),
            **options,
        )
    session.conclude_design(found, loaded.title)


def _by_name(flag: str, settings: list[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.rpartition("="))
        if not name or name in named:
            raise InputError(f"{flag} takes a name and =, as in h=300:450, with each name once; not {setting!r}.")
        named[name] = text
    return named


def values_from(flag: str, text: str) -> list[float]:
    from tailprob.design.sweeping import MOST_VALUES

    parts = [number(flag, part) for part in text.split(":" if ":" in text else ",")]
    if ":" not in text:
        return parts
    if len(parts) != 3 or not parts[2].is_integer() or not 2 <= parts[2] <= MOST_VALUES or parts[0] == parts[1]:
        raise InputError(f"{flag} needs FROM:TO:COUNT, with two different ends and 2 to {MOST_VALUES:,} values.")
    return [float(f"{parts[0] + (parts[1] - parts[0]) * i / (parts[2] - 1):.12g}") for i in range(int(parts[2]))]


def range_from(flag: str, text: str) -> tuple[float, float]:
    if len(ends := text.split(":")) != 2:
        raise InputError(f"{flag} needs the two ends of a range, as in 250:600, not {text!r}.")
    return number(flag, ends[0]), number(flag, ends[1])


def _ranges(settings: list[str]) -> dict[str, tuple[float, float] | set[float]]:
    return {
        name: range_from(f"--vary {name}", text) if text.count(":") == 1 else _choices(f"--vary {name}", text)
        for name, text in _by_name("--vary", settings).items()
    }


def _choices(flag: str, text: str) -> set[float]:
    if len(choices := set(values_from(flag, text))) < 2:
        raise InputError(f"{flag} needs the two ends of a range, as in 250:600, or choices, as in 3,4,6; not {text!r}.")
    return choices


def _target(flag: str, settings: list[str] | None) -> float | dict[str, float] | None:
    if not settings:
        return None
    if len(settings) == 1 and "=" not in settings[0]:
        return number(flag, settings[0])
    if not all("=" in setting for setting in settings):
        raise InputError(f"{flag} is one number for the system, or MODE=VALUE for each mode.")
    return {mode: number(flag, text) for mode, text in _by_name(flag, settings).items()}
