"""The command that compares families for a column of data."""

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

_TAIL = 1e-4
_MOST_PLOTTED = 4


def compare_families(
    path: Path,
    keys: dict[str, Any],
    missing: list[str] | None,
    picture: Path | None,
    *,
    predictive: bool,
    as_json: bool,
) -> None:
    if missing:
        try:
            keys["missing"] = [float(code) for code in missing if code.lower() != "none"]
        except ValueError:
            raise InputError(f"--missing is a number or the word none, not {' and '.join(missing)}.") from None
    are_peaks = keys.get("yearly") == "peaks"
    threshold = None if are_peaks else keys.pop("threshold", None)
    record: Any = record_of(path, **keys)
    name, data, laws, refusals = record.name, record.values, dict[str, Distribution](), list[str]()
    for family in OF_EXCESSES if are_peaks else FAMILIES:
        try:
            laws[family] = fit(record, family, predictive, threshold=threshold if family == "pareto" else None)
        except InputError as error:
            if family == ("exponential" if are_peaks else "normal") or (family == "pareto" and threshold is not None):
                raise InputError(f"{path}: {error}") from None
            refusals.append(f"Not fitted: {error}")
    rows = [_row(family, law, are_peaks) for family, law in laws.items()]
    rows.sort(key=lambda row: (row["aic"] is None, row["aic"]))
    a_year = 1.0 if isinstance(record, Extremes) else values_a_year(record)
    if picture is not None:
        names = [row["family"] for row in rows[:_MOST_PLOTTED]] + ["pareto"] * (threshold is not None)
        shown, label = {key: laws[key] for key in names}, name or "Value"
        if 0 < a_year <= 1.5:
            points = record if isinstance(record, Extremes) else data
            save_figure(lambda ax: plot.return_levels(points, shown, ax, label=label), picture)
        else:
            save_figure(lambda ax: plot.probability(data, shown, ax, label=label), picture)
    if as_json:
        return print_json(rows)
    cells = [
        [
            row["family"],
            "" if row["aic"] is None else f"{row['aic'] - rows[0]['aic']:.1f}",
            *(f"{row[key]:.5g}" for key in ("low", "high")),
            listed("", **row["figures"])[2:],
        ]
        for row in rows
    ]
    title = f"{name or path.name}: {len(data):,} values from {data.min():.6g} to {data.max():.6g}"
    say(
        str(
            TextTable(title, ["family", "AIC over the best", "1 in 10,000 under", "1 in 10,000 over", "fitted"], cells)
        ),
        "",
        "The data cannot tell apart families within about 2 of the best AIC. Where their tails differ, try each.",
        str(record) if isinstance(record, Extremes) else " ".join([record.reading, *record.warnings]),
        *[f"There are about {a_year:,.0f} values a year. For yearly extremes, give --yearly."] * (a_year > 1.5),
        *(warning for row in rows for warning in row["warnings"] if warning not in record.warnings),
        *refusals,
    )


def _row(family: str, law: Distribution, are_peaks: bool) -> dict[str, Any]:
    """A fit to a tail or to the values other than 0 has no AIC to compare, and nor has one at its bound."""
    is_partial = (family == "pareto" and not are_peaks) or "zero_share" in law.figures
    count = len(law.figures.keys() - {"threshold", "rate"})
    aic = None if is_partial or law.is_at_bound else 2 * count - 2 * law.log_likelihood
    return {
        "family": family,
        "aic": aic,
        "low": float(law.ppf(_TAIL)),
        "high": float(law.isf(_TAIL)),
        "figures": law.figures,
        "warnings": list(law.warnings),
    }
