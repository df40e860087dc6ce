"""The work of `tailprob fit`: fit every family of distributions to a column of data, and compare the fits.

They are ranked by Akaike's criterion, AIC = 2 * (number of parameters) - 2 * (log likelihood), where smaller is better.
A *record* is the column as it was read: a plain series, or the yearly maxima, minima or peaks taken from one.

A record is an `Extremes` in the second case. *Peaks* are the separate values over a threshold, and `are_peaks` says
whether the record holds those. A *law* is a fitted distribution, and its `figures` are its parameters by name.
`fits` is a list of the summaries that `_fit_summary` returns. `yearly_count` is the record's number of values a
year: 1 for any `Extremes`, and 0 if it has no dates. `path` is the data file.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tailprob import plot
from tailprob.basics.text_tables import TextTable
from tailprob.errors import InputError
from tailprob.inputs.descriptions import listed
from tailprob.inputs.extremes import Extremes, record_of, values_a_year
from tailprob.inputs.fitting import OF_EXCESSES, fit
from tailprob.inputs.likelihoods import FAMILIES
from tailprob.inputs.quantiles import Distribution
from tailprob.report.figures import save_figure
from tailprob.report.terminal import print_json, say

# The table gives each fit's fractiles at this probability in both tails.
_TAIL = 1e-4
_MOST_PLOTTED = 4
# A dated series with at most this many values a year is taken to hold yearly extremes.
_MOST_VALUES_A_YEAR = 1.5


def compare_families(
    path: Path,
    reading_options: dict[str, Any],
    missing: list[str] | None,
    picture: Path | None,
    *,
    predictive: bool,
    as_json: bool,
) -> None:
    """Fit the families to a column of a file, and print them with the best first.

    Parameters
    ----------
    path : Path
        The CSV file or the workbook.
    reading_options : dict
        The keywords of `record_of` that the user gave, such as "column" and "yearly". Its "threshold" is where peaks
        begin, or else where a Pareto tail does.
    missing : list of str or None
        The texts of --missing: numbers that stand for a gap, or "none".
    picture : Path or None
        Where to write a plot of the data and the best fits.
    predictive : bool
        Whether each fit carries the uncertainty of its parameters.
    as_json : bool
        Whether to print JSON in place of a table.
    """
    if missing:
        try:
            reading_options["missing"] = [float(code) for code in missing if code.lower() != "none"]
        except ValueError:
            raise InputError(f"--missing is a number or the word none, not {' and '.join(missing)}.") from None
    are_peaks = reading_options.get("yearly") == "peaks"
    tail_threshold = None if are_peaks else reading_options.pop("threshold", None)
    record: Any = record_of(path, **reading_options)
    laws, refusals = _fit_families(path, record, are_peaks, tail_threshold, predictive)
    fits = [_fit_summary(family, law, are_peaks) for family, law in laws.items()]
    fits.sort(key=lambda summary: (summary["aic"] is None, summary["aic"]))
    yearly_count = 1.0 if isinstance(record, Extremes) else values_a_year(record)
    if picture is not None:
        plotted = [summary["family"] for summary in fits[:_MOST_PLOTTED]]
        if tail_threshold is not None:
            plotted.append("pareto")
        _save_plot(picture, record, {family: laws[family] for family in plotted}, yearly_count)
    if as_json:
        print_json(fits)
    else:
        say(str(_fit_table(path, record, fits)), "", *_notes(record, fits, yearly_count), *refusals)


def _fit_families(
    path: Path, record: Any, are_peaks: bool, tail_threshold: float | None, predictive: bool
) -> tuple[dict[str, Distribution], list[str]]:
    """Return the fitted distributions by family, and a sentence for each family that cannot be fitted.

    `tail_threshold` is where a Pareto tail begins, or None if the user gave none. `predictive` says whether each fit
    carries the uncertainty of its parameters.

    InputError is raised if the simplest family cannot be fitted, since the data are then at fault. It is also raised
    if a `tail_threshold` is given and the Pareto tail cannot be fitted.
    """
    required = ["exponential" if are_peaks else "normal"]
    if tail_threshold is not None:
        required.append("pareto")
    # Only a few families can describe the amounts by which peaks pass their threshold.
    families = OF_EXCESSES if are_peaks else FAMILIES
    laws: dict[str, Distribution] = {}
    refusals = []
    for family in families:
        try:
            laws[family] = fit(record, family, predictive, threshold=tail_threshold if family == "pareto" else None)
        except InputError as error:
            if family in required:
                raise InputError(f"{path}: {error}") from None
            refusals.append(f"Not fitted: {error}")
    return laws, refusals


def _fit_summary(family: str, law: Distribution, are_peaks: bool) -> dict[str, Any]:
    """Return one fit as it is printed in JSON: its AIC, its far fractiles, its fitted figures and its warnings.

    A fit to a tail alone or to the values other than 0 has no AIC to compare. Nor has one that `is_at_bound`, whose
    shape parameter or likelihood lies outside the range in which maximum likelihood is regular.
    """
    is_partial = (family == "pareto" and not are_peaks) or "zero_share" in law.figures
    parameter_count = len(law.figures.keys() - {"threshold", "rate"})
    aic = None if is_partial or law.is_at_bound else 2 * parameter_count - 2 * law.log_likelihood
    return {
        "family": family,
        "aic": aic,
        "low": float(law.ppf(_TAIL)),
        "high": float(law.isf(_TAIL)),
        "figures": law.figures,
        "warnings": list(law.warnings),
    }


def _save_plot(picture: Path, record: Any, laws: Mapping[str, Distribution], yearly_count: float) -> None:
    """Plot yearly extremes against their return period, and other data on probability paper.

    The `laws` are drawn beside the data, by family, and the plot is written to the file `picture`.
    """
    label = record.name or "Value"
    if 0 < yearly_count <= _MOST_VALUES_A_YEAR:
        extremes = record if isinstance(record, Extremes) else record.values
        save_figure(lambda ax: plot.return_levels(extremes, laws, ax, label=label), picture)
    else:
        save_figure(lambda ax: plot.probability(record.values, laws, ax, label=label), picture)


def _fit_table(path: Path, record: Any, fits: Sequence[dict[str, Any]]) -> TextTable:
    """Return the table of the fits, which are sorted with the best first."""
    rows = []
    for summary in fits:
        aic_over_best = "" if summary["aic"] is None else f"{summary['aic'] - fits[0]['aic']:.1f}"
        figures = listed("", **summary["figures"]).removeprefix(", ")
        rows.append([summary["family"], aic_over_best, f"{summary['low']:.5g}", f"{summary['high']:.5g}", figures])
    values = record.values
    title = f"{record.name or path.name}: {len(values):,} values from {values.min():.6g} to {values.max():.6g}"
    return TextTable(title, ["family", "AIC over the best", "1 in 10,000 under", "1 in 10,000 over", "fitted"], rows)


def _notes(record: Any, fits: Sequence[dict[str, Any]], yearly_count: float) -> list[str]:
    """Return the lines under the table: how to read it, how the file was read, and the fits' warnings."""
    notes = [
        "The data cannot tell apart families within about 2 of the best AIC. Where their tails differ, try each.",
        str(record) if isinstance(record, Extremes) else " ".join([record.reading, *record.warnings]),
    ]
    if yearly_count > _MOST_VALUES_A_YEAR:
        notes.append(f"There are about {yearly_count:,.0f} values a year. For yearly extremes, give --yearly.")
    for summary in fits:
        notes.extend(warning for warning in summary["warnings"] if warning not in record.warnings)
    return notes
