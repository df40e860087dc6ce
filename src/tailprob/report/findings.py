"""The sections that follow a result's answer: design values, what moves the probability, and how it was found."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

from tailprob import plot
from tailprob.analysis.importance import input_importance
from tailprob.analysis.posterior import posterior
from tailprob.analysis.sensitivity import sensitivities
from tailprob.basics.text_tables import TextTable
from tailprob.design.answers import Answer
from tailprob.design.life.service_life import Lifetime
from tailprob.details import NoiseDetails
from tailprob.errors import InputError
from tailprob.grid.base import Grid
from tailprob.grid.findings import has_findings, rank_constraints
from tailprob.problems.problem import Problem
from tailprob.problems.unions.halfspaces import HalfSpaces
from tailprob.report import grids, plain_words
from tailprob.report.figures import image
from tailprob.report.section import Figure, ReportSection
from tailprob.report.tables import design_value_table, leading_modes, posterior_tables
from tailprob.result import Result

_MOST_INPUTS, _MOST_DRAWN, _MOST_ANALYSED = 12, 6, 2000
LEAST_SHARE = 0.05  # of the probability, for a mode to have tables of its own
_LEAST_CHECKS, _LEAST_CHANGE = 3, 0.005  # of the estimate, for a plot of convergence to show any
_LEAST_BAR = 0.005  # of the probability, for a constraint's bar to be seen
_DESIGN_VALUES = (
    "The design point is the most likely way to fail. Alpha is positive for a resistance and negative for a load, and "
    "its square is the input's share of the scatter there. A partial factor leads from the characteristic value to the "
    "design value, at the index that was found. Inputs that were not given by a characteristic value have their 5% "
    "fractile, or their 95% one if they are loads. Inputs with next to no effect are left out."
)
_ELASTICITIES = (
    "An elasticity is the change of the probability, in percent, when an input's mean or standard deviation (sd) grows "
    "by 1%. Each is given with its standard error. Importance is the input's share in driving failure."
)
_UPDATE = (
    "Values that fit the evidence, and any survival so far, gain weight, and the others lose it. "
    "The inputs may then be correlated, so these figures cannot be used in their place."
)
_CONSTRAINTS = (
    "A constraint is one side of one limit. Its base value is with no randomness, and sd is its standard deviation. "
    "Its probability is its own, given the outage that it names. Where several are violated together, they split the "
    "share."
)


def figures(result: Result, choices: dict[str, Callable[..., object]]) -> list[Figure]:
    """Those that this result can give."""
    drawn = []
    for caption, draw in choices.items():
        with contextlib.suppress(InputError):
            drawn.append(Figure(caption, image(functools.partial(draw, result))))
    return drawn


def findings(result: Result) -> list[ReportSection]:
    if isinstance(result.details, NoiseDetails):
        return [_passage_section(result), *([_influence_section(result)] if result.settings["dim"] else [])]
    if not isinstance(result.problem, Grid):
        return [update_section(result), _design_section(result), _influence_section(result)]
    if not has_findings(result):
        return []
    is_shared = sum(c.share >= _LEAST_BAR for c in rank_constraints(result)) > 1
    shown = figures(result, {"The riskiest constraints": plot.branches}) if is_shared else []
    text = [*(f"The overload is {own}." for own in filter(None, [grids.overload_text(result)])), _CONSTRAINTS]
    return [ReportSection("Where the risk lies", text=text, tables=grids.findings(result, 15), figures=shown)]


def update_section(result: Result) -> ReportSection:
    if not (tables := posterior_tables(result, _MOST_INPUTS)):
        return ReportSection("")
    choices: dict[str, Callable[..., object]] = {
        f"{name} before and after": functools.partial(plot.posterior, name=name)
        for name in posterior(result).most_changed(_MOST_DRAWN)
    }
    return ReportSection(
        "What is now known of the inputs", text=[_UPDATE], tables=tables, figures=figures(result, choices)
    )


def _passage_section(result: Result) -> ReportSection:
    choices: dict[str, Callable[..., object]] = {
        "The probability of a passage by each time, with its 95% band": plot.passage,
        "Failing paths, and where they first pass the level": plot.trajectories,
        "The likeliest forcing: the white noise that passes the level with the least effort": plot.forcing,
    }
    return ReportSection("When and how the level is passed", figures=figures(result, choices))


def _design_section(result: Result) -> ReportSection:
    tables = []
    for mode in _modes(result) if not isinstance(result.problem, HalfSpaces) else ():
        with contextlib.suppress(InputError):
            tables.append(design_value_table(result, mode, _MOST_INPUTS))
    return ReportSection("Design values", text=[_DESIGN_VALUES], tables=tables)


def _influence_section(result: Result) -> ReportSection:
    tables, dim, modes = [], result.settings["dim"], _modes(result)
    for mode in [None, *modes] if len(modes) > 1 else [None] * len(modes):
        with contextlib.suppress(InputError):
            tables.append(_elasticity_table(result, mode))
    choices: dict[str, Callable[..., object]] = {"Which inputs drive failure": plot.input_importance} if dim > 1 else {}
    choices["Failing samples"] = plot.failure_samples if dim <= 20 else plot.failure_plane
    if not (has_noise := isinstance(result.details, NoiseDetails)):
        choices["Failing trajectories, and where they first cross"] = plot.trajectories
    for name, _, _ in result.problem.inputs.fields() if isinstance(result.problem, Problem) else ():
        choices[f"The field {name} as it typically fails"] = functools.partial(plot.field, name=name)
        choices[f"Where {name} is pushed furthest at failure"] = functools.partial(plot.field, name=name, shifts=True)
    # A system's modes have their own units, so each has its own curve.
    for mode in filter(None, modes) if len(result.modes) > 1 else [None]:
        caption = f"The chance that {f'the margin of {mode}' if mode else 'the margin'} is under t, with its 95% band"
        choices[caption] = functools.partial(plot.exceedance, mode=mode)
    text = [_ELASTICITIES + " The noise is left out of those shares." * has_noise] * any(table.rows for table in tables)
    return ReportSection("What moves the probability", text=text, tables=tables, figures=figures(result, choices))


def method_figures(result: Result) -> list[Figure]:
    choices: dict[str, Callable[..., object]] = {"Eigenvalues: how many directions matter": plot.eigenvalues}
    logs = [] if result.diagnostics is None else result.diagnostics.history[:, 1].tolist()
    if len(logs) >= _LEAST_CHECKS and max(logs) - min(logs) >= _LEAST_CHANGE:
        choices["The estimate as the calls came in"] = plot.convergence
    return figures(result, choices)


def method_section(result: Result, whole: Result | Answer, shown: Sequence[Figure] = ()) -> ReportSection:
    """The counts are those of the `whole` question."""
    counts = {
        "model calls": whole.calls,
        "gradient calls": whole.gradient_calls,
        "calls that gave no number": whole.failed_calls,
    }
    rows = [["method", result.method], *([name, f"{count:,}"] for name, count in counts.items() if count)]
    tables = [TextTable("", [], rows), *([whole.errors.table()] if whole.errors else [])]
    text = plain_words.method(result, is_conditioned=isinstance(whole, Lifetime) or result.posterior_points is not None)
    return ReportSection("How it was found", text=text, tables=tables, figures=shown)


def _modes(result: Result) -> list[str | None]:
    """Those that get tables, where None is the whole."""
    if not isinstance(result.problem, Problem) or result.problem.dim > _MOST_ANALYSED:
        return []
    return [name for name in leading_modes(result) if result.modes[name].share >= LEAST_SHARE] or [None]


def _elasticity_table(result: Result, mode: str | None) -> TextTable:
    found = sensitivities(result, mode=mode)
    rows = [
        [
            name,
            f"{share:.1%}",
            _with_error(s.mean_elasticity, s.mean_elasticity_error) if s.mean else "none: the mean is 0",
            _with_error(s.sd_elasticity, s.sd_elasticity_error),
        ]
        for name, share in list(input_importance(result, mode=mode).items())[:_MOST_INPUTS]
        if (s := found.get(name)) and math.isfinite(s.sd_elasticity)
    ]
    title = "Elasticities" + f" of {mode}" * (mode is not None)
    return TextTable(title, ["input", "importance", "by the mean", "by the sd"], rows)


def _with_error(value: float, error: float) -> str:
    digits = min(max(-math.floor(math.log10(error or 1)), 0) + 1, 4)
    return f"{value:+.{digits}f} \u00b1 {error:.{digits}f}"
