"""The sections of a report that follow the answer: design values, what moves the probability, and how it was found.

A *mode* is one of a system's limit states, and its value is its *margin*. An analysis or a plot that a result cannot
give raises InputError, and is then left out of the report.

A `result` is what `estimate` returned, and an `Answer` is that of a larger question, such as a sweep. A mode's
*share* is its part of the system's probability. *Evidence* is what was observed of the structure. A grid's
*constraint* is one side of one limit. A result has `NoiseDetails` if its problem is a differential equation that
white noise drives.
"""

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
from tailprob.report import grid_findings, plain_words
from tailprob.report.figures import image_url
from tailprob.report.section import Figure, ReportSection
from tailprob.report.tables import design_value_table, leading_modes, posterior_tables
from tailprob.result import Result

_MOST_INPUTS = 12
_MOST_GRID_ROWS = 15
_MOST_POSTERIOR_PLOTS = 6
# A problem with more inputs than this gets no design values or elasticities, which would take too long.
_MOST_ANALYSED_INPUTS = 2000
# With more inputs than this, no pair of them shows failure, so the samples are plotted on a fitted plane.
_MOST_INPUTS_FOR_A_PAIR = 20
# A mode needs this share of the probability to get tables for itself.
LEAST_SHARE = 0.05
# Convergence is plotted only if the estimate was checked this often, and its logarithm changed by this much.
_LEAST_CHECKS = 3
_LEAST_CHANGE = 0.005
# A constraint's bar can be seen only if it has this share of the probability.
_LEAST_BAR = 0.005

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


# Plot functions by their captions. Each takes a result and the Axes to draw on.
_Plots = dict[str, Callable[..., object]]


def possible_figures(result: Result, plots: _Plots) -> list[Figure]:
    """Return a figure for each of the plots that this result can give. A plot that raises InputError is left out."""
    figures = []
    for caption, draw in plots.items():
        with contextlib.suppress(InputError):
            figures.append(Figure(caption, image_url(functools.partial(draw, result))))
    return figures


def finding_sections(result: Result) -> list[ReportSection]:
    """Return the sections between the answer and the method that suit the result's kind of problem."""
    if isinstance(result.details, NoiseDetails):
        sections = [_passage_section(result)]
        if result.settings["dim"]:  # The problem has random inputs besides its noise.
            sections.append(_influence_section(result))
        return sections
    if isinstance(result.problem, Grid):
        return [_grid_section(result)] if has_findings(result) else []
    return [posterior_section(result), _design_value_section(result), _influence_section(result)]


def _grid_section(result: Result) -> ReportSection:
    """Return the section on which of a grid's constraints carry the risk."""
    visible_bars = [constraint for constraint in rank_constraints(result) if constraint.share >= _LEAST_BAR]
    figures = []
    if len(visible_bars) > 1:
        figures = possible_figures(result, {"The riskiest constraints": plot.branches})
    overload = grid_findings.overload_text(result)
    text = [f"The overload is {overload}.", _CONSTRAINTS] if overload else [_CONSTRAINTS]
    tables = grid_findings.risk_tables(result, _MOST_GRID_ROWS)
    return ReportSection("Where the risk lies", text=text, tables=tables, figures=figures)


def posterior_section(result: Result) -> ReportSection:
    """Return the section on the inputs before and after the evidence. It is empty if there is no evidence."""
    tables = posterior_tables(result, _MOST_INPUTS)
    if not tables:
        return ReportSection("")
    plots: _Plots = {
        f"{name} before and after": functools.partial(plot.posterior, name=name)
        for name in posterior(result).most_changed(_MOST_POSTERIOR_PLOTS)
    }
    figures = possible_figures(result, plots)
    return ReportSection("What is now known of the inputs", text=[_UPDATE], tables=tables, figures=figures)


def _passage_section(result: Result) -> ReportSection:
    """Return the section of plots for a dynamical system with noise."""
    plots: _Plots = {
        "The probability of a passage by each time, with its 95% band": plot.passage,
        "Failing paths, and where they first pass the level": plot.trajectories,
        "The likeliest forcing: the white noise that passes the level with the least effort": plot.forcing,
    }
    return ReportSection("When and how the level is passed", figures=possible_figures(result, plots))


def _design_value_section(result: Result) -> ReportSection:
    """Return the section with a table of design values for each analysed mode. A union of half-spaces gets none."""
    tables = []
    if not isinstance(result.problem, HalfSpaces):
        for mode in _analysed_modes(result):
            with contextlib.suppress(InputError):
                tables.append(design_value_table(result, mode, _MOST_INPUTS))
    return ReportSection("Design values", text=[_DESIGN_VALUES], tables=tables)


def _influence_section(result: Result) -> ReportSection:
    """Return the section with the elasticities of the probability, and the plots of what drives failure."""
    modes = _analysed_modes(result)
    # The whole problem comes first, as None. A single leading mode would only repeat its table.
    tabulated: list[str | None] = [None] if modes else []
    if len(modes) > 1:
        tabulated.extend(modes)
    tables = []
    for mode in tabulated:
        with contextlib.suppress(InputError):
            tables.append(_elasticity_table(result, mode))
    explanation = _ELASTICITIES
    if isinstance(result.details, NoiseDetails):
        explanation += " The noise is left out of those shares."
    text = [explanation] if any(table.rows for table in tables) else []
    figures = possible_figures(result, _influence_plots(result, modes))
    return ReportSection("What moves the probability", text=text, tables=tables, figures=figures)


def _influence_plots(result: Result, analysed_modes: Sequence[str | None]) -> _Plots:
    """Return the plots of importance, failing samples, random fields and exceedance curves to try for this result.

    `analysed_modes` is what `_analysed_modes` returned. In a system, each mode that it names gets an exceedance
    curve, which is P[margin <= t] against t.
    """
    dim = result.settings["dim"]
    plots: _Plots = {}
    if dim > 1:
        plots["Which inputs drive failure"] = plot.input_importance
    plots["Failing samples"] = plot.failure_samples if dim <= _MOST_INPUTS_FOR_A_PAIR else plot.failure_plane
    if not isinstance(result.details, NoiseDetails):
        plots["Failing trajectories, and where they first cross"] = plot.trajectories
    if isinstance(result.problem, Problem):
        for name, _, _ in result.problem.inputs.fields():
            draw_field = functools.partial(plot.field, name=name)
            plots[f"The field {name} as it typically fails"] = draw_field
            plots[f"Where {name} is shifted furthest at failure"] = functools.partial(draw_field, shifts=True)
    # A system's modes differ in their units, so each has a curve for itself, and the system has none.
    curve_modes: list[str | None] = [None]
    if len(result.modes) > 1:
        curve_modes = [mode for mode in analysed_modes if mode]
    for mode in curve_modes:
        margin = f"the margin of {mode}" if mode else "the margin"
        plots[f"The chance that {margin} is under t, with its 95% band"] = functools.partial(plot.exceedance, mode=mode)
    return plots


def method_figures(result: Result) -> list[Figure]:
    """Return the figures of the method at work: iCEred's eigenvalues, and the convergence if there is any to see."""
    plots: _Plots = {"Eigenvalues: how many directions matter": plot.eigenvalues}
    # The history has a row for each check of convergence: the calls so far, the log probability, and the cv.
    log_estimates = [] if result.diagnostics is None else result.diagnostics.history[:, 1].tolist()
    if len(log_estimates) >= _LEAST_CHECKS and max(log_estimates) - min(log_estimates) >= _LEAST_CHANGE:
        plots["The estimate as the calls came in"] = plot.convergence
    return possible_figures(result, plots)


def method_section(result: Result, answer: Result | Answer, figures: Sequence[Figure] = ()) -> ReportSection:
    """Return the section on how `result` was found, with the call counts of the whole `answer` that it is part of.

    For a single estimate, the `answer` is the `result` itself. The `figures` are shown in the section as they are.
    """
    counts = {
        "model calls": answer.calls,
        "gradient calls": answer.gradient_calls,
        "calls that gave no number": answer.failed_calls,
    }
    rows = [["method", result.method]]
    rows += [[name, f"{count:,}"] for name, count in counts.items() if count]
    tables = [TextTable("", [], rows)]
    if answer.errors:
        tables.append(answer.errors.table())
    is_conditioned = isinstance(answer, Lifetime) or result.posterior_points is not None
    text = plain_words.method_paragraphs(result, is_conditioned=is_conditioned)
    return ReportSection("How it was found", text=text, tables=tables, figures=figures)


def _analysed_modes(result: Result) -> list[str | None]:
    """Return the names of the modes that get tables, or [None] for the whole problem if no mode stands out.

    The list is empty if the problem has no inputs to analyse, or too many.
    """
    if not isinstance(result.problem, Problem) or result.problem.dim > _MOST_ANALYSED_INPUTS:
        return []
    return [name for name in leading_modes(result) if result.modes[name].share >= LEAST_SHARE] or [None]


def _elasticity_table(result: Result, mode: str | None) -> TextTable:
    """Return the table of the most important inputs' elasticities: for one `mode`, or else for the whole problem."""
    by_input = sensitivities(result, mode=mode)
    rows = []
    for name, share in list(input_importance(result, mode=mode).items())[:_MOST_INPUTS]:
        sensitivity = by_input.get(name)
        if sensitivity is None or not math.isfinite(sensitivity.sd_elasticity):
            continue
        by_mean = "none: the mean is 0"
        if sensitivity.mean:
            by_mean = _with_error(sensitivity.mean_elasticity, sensitivity.mean_elasticity_error)
        by_sd = _with_error(sensitivity.sd_elasticity, sensitivity.sd_elasticity_error)
        rows.append([name, f"{share:.1%}", by_mean, by_sd])
    title = "Elasticities" if mode is None else f"Elasticities of {mode}"
    return TextTable(title, ["input", "importance", "by the mean", "by the sd"], rows)


def _with_error(value: float, error: float) -> str:
    """Return the value plus or minus its error as text, with one to four decimals: enough for two digits of error."""
    first_decimal_of_error = max(-math.floor(math.log10(error or 1)), 0)
    decimals = min(first_decimal_of_error + 1, 4)
    return f"{value:+.{decimals}f} \u00b1 {error:.{decimals}f}"
