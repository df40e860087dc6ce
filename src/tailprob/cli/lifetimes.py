"""The command for a service life."""

from pathlib import Path
from typing import Annotated, Any

from tailprob.cli.options import Constants, Mode, Picture, Shared, Smooth, StudyPath, option, with_shared_options
from tailprob.errors import InputError

_LIFE, _TARGET = "Service life", "Target"
_AIMS = ("reliability_index", "probability", "cumulative")


@with_shared_options
def lifetime(
    shared: Shared,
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
    smooth: Smooth = False,
    csv: Annotated[Path | None, option("Write both curves.", metavar="FILE", panel="Output")] = None,
    plot: Picture = None,
    constants: Constants = None,
    mode: Mode = None,
) -> None:
    """Estimate the annual and the cumulative probability over a service life."""
    from tailprob.cli.session import Session
    from tailprob.design.life.lifetimes import lifetime

    session = Session(shared, reads=[study], writes=[csv], picture=plot)
    loaded = session.load(study, constants, mode, is_for_life=True)
    names = renewed and [name.strip() for given in renewed for name in given.split(",") if name.strip()]
    flags: dict[str, Any] = {"time": time, "until": until, "renewed": names, "survived": survived, "step": step}
    flags |= {"reliability_index": reliability_index, "probability": probability, "cumulative": cumulative or None}
    flags["smooth"] = smooth or None
    replaced = _AIMS[:2] if (reliability_index, probability) != (None, None) else ()
    keys = {key: value for key, value in loaded.lifetime.items() if key not in replaced}
    keys |= {key: value for key, value in flags.items() if value is not None}
    if "until" not in keys:
        raise InputError("A service life needs its end: give --until, or until under [lifetime] in the study.")
    problem = loaded.problem.without_evidence() if no_evidence else loaded.problem
    with session.running(loaded.options) as options:
        life = lifetime(problem, **keys, **options)
    session.conclude_life(life, loaded.title + ", without the evidence" * no_evidence, csv)
