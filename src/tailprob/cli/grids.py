"""The command `grid`, for the probability that a power grid violates a limit.

A command's docstring is its --help. It imports the numerical modules inside its body, so that --help answers at once.

The *case* is the network's data. *New injections* are those that the user adds to it, such as wind farms, and the
*scale* multiplies them. The *risk* is the probability of a violation. The *instanton* is the most likely set of
injections that violates a limit. ALOE is the sampler for a union of linear limits on Gaussian injections.

`shared` holds the options of all estimating commands. A `Session` shows the progress, prints the answer under a
`title`, and writes the files. `defaults` are keywords of `estimate` that the command line may override, and
`writers` maps the path of each further file to the function that writes it from a result.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tailprob.cli.designing import range_from, values_from
from tailprob.cli.options import PlotOption, SharedOptions, option, with_shared_options
from tailprob.errors import InputError

if TYPE_CHECKING:
    from tailprob.cli.session import Session, Writers
    from tailprob.grid.kinds import AnyGrid

# These are headings in --help.
_RANDOM = "What is random"
_LIMITS = "What may be violated"
_NETWORK = "The network"
_OUTAGES = "Outages"
# ALOE draws at least this many samples. They are cheap in DC, and fewer would rank the constraints poorly.
_LEAST_ALOE_SAMPLES = 10_000


@with_shared_options
def grid(
    shared: SharedOptions,
    case: Annotated[
        str,
        typer.Argument(
            help="A .m, .mat or pandapower .json file, or a MATPOWER or PGLib case's name.", show_default=False
        ),
    ],
    random: Annotated[str | None, option("generators, loads or both.", metavar="WHAT", panel=_RANDOM)] = None,
    relative_sd: Annotated[float | None, option("Their sd over their size.", metavar="K", panel=_RANDOM)] = None,
    sd: Annotated[Path | None, option("Columns bus and sd, in MW.", metavar="CSV", panel=_RANDOM)] = None,
    correlation: Annotated[Path | None, option("A matrix by bus.", metavar="CSV", panel=_RANDOM)] = None,
    forecast_errors: Annotated[
        Path | None, option("Past errors in MW, a column a bus.", metavar="CSV", panel=_RANDOM)
    ] = None,
    injections: Annotated[
        Path | None, option("Wind farms by bus, or records of MW.", metavar="CSV", panel=_RANDOM)
    ] = None,
    injection_correlation: Annotated[
        str | None, option("Theirs: a number, or a CSV matrix.", metavar="R", panel=_RANDOM)
    ] = None,
    angle_limit: Annotated[
        list[str] | None, option("30deg or 0.5rad. Repeat to sweep.", metavar="ANGLE", panel=_LIMITS)
    ] = None,
    flow_limits: Annotated[bool, option("RATE_A of every branch.", "--flow-limits", panel=_LIMITS)] = False,
    flow_scale: Annotated[
        list[float] | None, option("K times RATE_A. Repeat to sweep.", metavar="K", panel=_LIMITS)
    ] = None,
    flow_measure: Annotated[
        str | None, option("In AC, ratings limit mva or current.", metavar="WHAT", panel=_LIMITS)
    ] = None,
    voltage_limits: Annotated[bool, option("In AC, VMIN and VMAX.", "--voltage-limits", panel=_LIMITS)] = False,
    voltage_band: Annotated[
        str | None, option("In AC, one band in pu: 0.95:1.05.", metavar="LOW:HIGH", panel=_LIMITS)
    ] = None,
    power_limits: Annotated[
        bool, option("PMIN and PMAX of generators that move.", "--power-limits", panel=_LIMITS)
    ] = False,
    slack_limits: Annotated[bool, option("PMIN and PMAX at the slack.", "--slack-limits", panel=_LIMITS)] = False,
    set_aside: Annotated[
        bool, option("Leave out what is violated with no randomness.", "--set-aside", panel=_LIMITS)
    ] = False,
    outages: Annotated[
        str | None, option("branches, generators, all, a CSV, or 1-2,3-4#2.", metavar="WHICH", panel=_OUTAGES)
    ] = None,
    outage_rates: Annotated[
        str | None, option("Each one's chance, or a CSV of them.", metavar="P", panel=_OUTAGES)
    ] = None,
    outage_rating: Annotated[
        str | None, option("The rating after one: A, B or C.", metavar="A", panel=_OUTAGES)
    ] = None,
    ac: Annotated[bool, option("Use the AC power flow.", "--ac", panel=_NETWORK)] = False,
    reactive_limits: Annotated[
        bool, option("In AC, generators keep QMIN and QMAX.", "--reactive-limits", panel=_NETWORK)
    ] = False,
    participation: Annotated[
        str | None, option("Who balances: pmax, or a CSV by bus.", metavar="HOW", panel=_NETWORK)
    ] = None,
    mean: Annotated[Path | None, option("Columns bus and mean: MW to add.", metavar="CSV", panel=_NETWORK)] = None,
    scale: Annotated[
        str | None, option("Of new injections: 1,2,3 or FROM:TO:COUNT.", metavar="VALUES", panel=_NETWORK)
    ] = None,
    probability: Annotated[
        float | None, option("Find the scale in FROM:TO with this risk.", metavar="P", panel=_NETWORK)
    ] = None,
    dispatch: Annotated[bool, option("Dispatch anew, at the least cost.", "--dispatch", panel=_NETWORK)] = False,
    margin: Annotated[
        float | None, option("Of the ratings, for --dispatch (0.1).", metavar="M", panel=_NETWORK)
    ] = None,
    dispatch_risk: Annotated[
        float | None, option("Dispatch anew, to this risk in DC.", metavar="P", panel=_NETWORK)
    ] = None,
    no_dc_lines: Annotated[bool, option("Leave the DC lines off.", "--no-dc-lines", panel=_NETWORK)] = False,
    along_lines: Annotated[
        bool, option("Integrate along each sample's line.", "--along-lines", panel="Estimate")
    ] = False,
    csv: Annotated[Path | None, option("Write the ranked constraints.", metavar="FILE", panel="Output")] = None,
    instanton_csv: Annotated[
        Path | None, option("Write the most likely injections.", metavar="FILE", panel="Output")
    ] = None,
    plot: PlotOption = None,
) -> None:
    """Estimate how likely a power grid is to violate a limit."""
    from tailprob import grid as grids
    from tailprob.cli.session import Session
    from tailprob.methods.aloe import ALOE

    if along_lines and shared.method is not None:
        raise InputError("--along-lines is a form of ALOE, so it takes no --method.")
    if probability is not None and scale is None:
        raise InputError("--probability finds a scale of the new injections, so it needs a range: --scale 0:3.")
    # These options hold a word, a number or the name of a file.
    possible_files = [
        Path(text) for text in (case, outages, outage_rates, participation, injection_correlation) if text
    ]
    reads = [*possible_files, injections, sd, correlation, forecast_errors, mean]
    session = Session(shared, reads=reads, writes=[csv, instanton_csv], picture=plot)
    # The library checks these words against its choices, so they are passed on untyped.
    words: dict[str, Any] = {
        "random": random and random.lower(),
        "outage_rating": outage_rating,
        "flow_measure": flow_measure,
    }
    flow_scales = flow_scale or []
    if flow_limits and not flow_scales:
        flow_scales = [1.0]
    problems = grids.limit_sweep(
        grids.read_case(case, dc_lines=not no_dc_lines),
        relative_sd=relative_sd,
        sd=sd,
        correlation=correlation,
        forecast_errors=forecast_errors,
        angle_limits=angle_limit or (),
        flow_limits=flow_scales,
        power_limits=power_limits,
        slack_limits=slack_limits,
        set_aside=set_aside,
        outages=_outages_from(outages),
        outage_rates=_number_or_file(outage_rates),
        injections=injections,
        injection_correlation=_number_or_file(injection_correlation),
        model="ac" if ac else "dc",
        voltage_limits=voltage_limits if voltage_band is None else _voltage_band_from(voltage_band),
        reactive_limits=reactive_limits,
        dispatch_risk=dispatch_risk,
        participation=participation,
        mean=mean,
        dispatch=dispatch if margin is None else margin,
        **words,
    )
    uses_aloe = along_lines or not problems[0].is_noisy
    defaults = {"method": ALOE(along_lines=along_lines, min_samples=_LEAST_ALOE_SAMPLES) if uses_aloe else "auto"}
    tables = ((csv, grids.write_constraints), (instanton_csv, grids.write_instanton))
    writers = {path: write for path, write in tables if path}
    if len(problems) > 1:
        if scale is not None:
            raise InputError("--scale takes one limit, not a sweep of limits.")
        session.sweep_limits(problems, case, defaults, csv, instanton_csv)
    elif scale is None:
        session.estimate(problems[0], case, defaults, writers=writers)
    elif probability is not None:
        _solve_for_scale(session, problems[0], case, defaults, scale, probability, writers)
    else:
        scales = values_from("--scale", scale)
        if len(scales) == 1:
            session.estimate(problems[0].at(scale=scales[0]), case, defaults, writers=writers)
        elif instanton_csv:
            raise InputError("--instanton-csv takes one scale, not a sweep.")
        else:
            _sweep_scales(session, problems[0], case, defaults, scales, csv)


def _solve_for_scale(
    session: "Session",
    problem: "AnyGrid",
    title: str,
    defaults: Mapping[str, Any],
    scale_range: str,
    probability: float,
    writers: "Writers",
) -> None:
    """Find and print the scale of the new injections, within the range "FROM:TO", whose risk is `probability`.

    `problem` is the grid, and `scale_range` is the text of --scale. The session also writes the files, and exits
    with code 3 if the result is unreliable or ran out of calls.
    """
    from tailprob.design.solving import solve

    with session.running(defaults) as options:
        solution = solve(problem, "scale", range_from("--scale", scale_range), probability=probability, **options)
    session.conclude_design(solution, title, writers)


def _sweep_scales(
    session: "Session",
    problem: "AnyGrid",
    title: str,
    defaults: Mapping[str, Any],
    scales: list[float],
    csv: Path | None,
) -> None:
    """Estimate and print the risk at each of these scales of the new injections.

    `problem` is the grid. The table is also written to `csv`, unless that is None. The session exits with code 3 if
    a result is unreliable or ran out of calls.
    """
    from tailprob.design.sweeping import sweep

    with session.running(defaults) as options:
        swept = sweep(problem, {"scale": scales}, **options)
    session.conclude_sweep(swept, title, csv)


def _outages_from(text: str | None) -> str | list[str] | None:
    """Return the text of --outages as it is if it is a word or names a file, and otherwise split at its commas."""
    if text is None or Path(text).is_file() or text.isalpha() or text.lower().endswith(".csv"):
        return text
    return text.split(",")


def _voltage_band_from(text: str) -> tuple[float | None, float | None]:
    """Return the two ends of the text "LOW:HIGH" in per unit, with None for an end that is left out."""
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise InputError(
            f"--voltage-band takes LOW:HIGH in per unit, such as 0.95:1.05 or 0.9:, not {text!r}."
        ) from None
    return low, high


def _number_or_file(text: str | None) -> float | str | None:
    """Return the text as a number if it is one, and otherwise as it is, to be taken as the name of a file."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
