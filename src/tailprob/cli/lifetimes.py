"""The command `lifetime`, for the probability of failure over a service life.

A command's docstring is its --help. It imports the numerical modules inside its body, so that --help answers at once.

A *study* is a TOML file that describes a problem. `shared` holds the options of all estimating commands, such as
--seed. A `Session` loads the study, shows the progress, prints the answer and writes the files.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from tailprob.cli.options import (
    ModeOption,
    PlotOption,
    SetOption,
    SharedOptions,
    SmoothOption,
    StudyPath,
    option,
    with_shared_options,
)
from tailprob.errors import InputError

# These are headings in --help.
_LIFE = "Service life"
_TARGET = "Target"


@with_shared_options
def lifetime(
    shared: SharedOptions,
    study: StudyPath,
    time: Annotated[str | None, option("The constant that is the time.", metavar="NAME", panel=_LIFE)] = None,
    until: Annotated[float | None, option("The last time, from the start.", metavar="T", panel=_LIFE)] = None,
    renewed: Annotated[
        list[str] | None, option("An input that is drawn anew at each step. Repeat.", metavar="NAME", panel=_LIFE)
    ] = None,
    survived: Annotated[float | None, option("The time that it has stood (0).", metavar="T", panel=_LIFE)] = None,
    step: Annotated[float | None, option("The length of a step (1).", metavar="T", panel=_LIFE)] = None,
    no_evidence: Annotated[bool, option("Leave out the study's evidence.", "--no-evidence", panel=_LIFE)] = False,
    reliability_index: Annotated[float | None, option("The annual target.", metavar="BETA", panel=_TARGET)] = None,
    probability: Annotated[float | None, option("The target as a probability.", metavar="P", panel=_TARGET)] = None,
    cumulative: Annotated[bool, option("The target is for all steps so far.", "--cumulative", panel=_TARGET)] = False,
    smooth: SmoothOption = False,
    csv: Annotated[Path | None, option("Write both curves.", metavar="FILE", panel="Output")] = None,
    plot: PlotOption = None,
    constants: SetOption = None,
    mode: ModeOption = None,
) -> None:
    """Estimate the annual and the cumulative probability over a service life."""
    from tailprob.cli.session import Session
    from tailprob.design.life.lifetimes import lifetime

    session = Session(shared, reads=[study], writes=[csv], picture=plot)
    loaded = session.load(study, constants, mode, is_for_life=True)
    # Each --renewed may itself be a list with commas.
    renewed_names = renewed and [name.strip() for text in renewed for name in text.split(",") if name.strip()]
    flags = {
        "time": time,
        "until": until,
        "renewed": renewed_names,
        "survived": survived,
        "step": step,
        "reliability_index": reliability_index,
        "probability": probability,
        "cumulative": cumulative or None,
        "smooth": smooth or None,
    }
    life_options = _life_options(loaded.lifetime, flags)
    problem = loaded.problem.without_evidence() if no_evidence else loaded.problem
    title = f"{loaded.title}, without the evidence" if no_evidence else loaded.title
    with session.running(loaded.options) as options:
        life = lifetime(problem, **life_options, **options)
    session.conclude_life(life, title, csv)


def _life_options(from_study: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords for `tailprob.lifetime`: the study's [lifetime], overridden by any flag that is set.

    `from_study` is that table of the study, and `flags` has the command line's values by keyword, with None for one
    that was not given. InputError is raised if neither has "until".
    """
    life_options = dict(from_study)
    if flags["reliability_index"] is not None or flags["probability"] is not None:
        # A target on the command line replaces the study's, in whichever of the two forms that is.
        life_options.pop("reliability_index", None)
        life_options.pop("probability", None)
    life_options |= {name: value for name, value in flags.items() if value is not None}
    if "until" not in life_options:
        raise InputError("A service life needs its end: give --until, or until under [lifetime] in the study.")
    return life_options
