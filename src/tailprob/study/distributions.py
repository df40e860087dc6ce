"""One input's distribution, from its table of keys in a study file.

A table such as `{ distribution = "gumbel", mean = 10, cv = 0.2, maximum_of = 50 }` is read in three steps. The family
and its parameters or data make a distribution. `lower` and `upper` then truncate it, and `chance`, `maximum_of` and
`minimum_of` wrap it. In every function, `folder` is the study's, which file names are relative to.

`entry` and `keys` hold such a table, or what is left of it once the keys that have been dealt with are removed.
`family` is the value of the key `distribution` in lower case, without spaces, hyphens and underscores. A law is a
distribution of one variable.
"""

import inspect
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.files.columns import read_columns
from tailprob.files.tables import header_key
from tailprob.files.units import is_other_unit, unit_in
from tailprob.inputs import derived
from tailprob.inputs.adapters import adapted, mixture
from tailprob.inputs.blocks import Constant
from tailprob.inputs.extremes import record_of
from tailprob.inputs.families import FAMILIES
from tailprob.inputs.field_arguments import AXES
from tailprob.inputs.fields import RandomField
from tailprob.inputs.fitting import fit
from tailprob.inputs.quantiles import Distribution
from tailprob.inputs.truncation import truncated
from tailprob.study.in_space import InSpace

# These keys are only shown, and do not change the distribution.
REMARKS = ("unit", "note")
# Text under these keys is taken as it is. Under any other key it is a formula.
TEXT_KEYS = (
    "distribution",
    "data",
    "column",
    "kernel",
    "points",
    "measured",
    "sheet",
    "yearly",
    "separation",
    *REMARKS,
)
_ALIASES = {"gaussian": "normal", "gauss": "normal", "deterministic": "constant", "fixed": "constant"}
_SCIPY_NAMES = {"exponential": "expon", "binomial": "binom", "triangular": "triang"}
# Where a family is both tailprob's and SciPy's, this key shows that SciPy's parameters are meant.
_SCIPY_ONLY = {"gamma": "a", "beta": "a", "triangular": "c"}
_WRAPPERS = {"chance": derived.intermittent, "maximum_of": derived.maximum, "minimum_of": derived.minimum}
_KEY_ALIASES = {
    **dict.fromkeys(["std", "stdev", "standarddeviation"], "sd"),
    **dict.fromkeys(["notes", "comment", "comments", "description"], "note"),
    "dist": "distribution",
    "min": "lower",
    "max": "upper",
    "units": "unit",
    **{
        key.replace("_", ""): key
        for key in ("log_mean", "log_sd", "maximum_of", "minimum_of", "variance_share", "measurement_sd", "start_month")
    },
}
_LABELS = ("id", "no", "nr", "hole", "borehole", "sample", "index")  # headers that number the rows


def key_of(written: str) -> str:
    """Return the standard spelling of the key that was `written`, such as "sd" for "Standard deviation"."""
    return _KEY_ALIASES.get(header_key(written), written.lower())


def law_from(entry: Mapping[str, Any], folder: Path) -> Distribution:
    """Return the distribution, constant or random field that a table of keys describes.

    The keys are spelt as `key_of` gives them. In a conditional input, a number is an array with one entry a sample.
    """
    keys = dict(entry)
    written = keys.pop("distribution", None)
    if not isinstance(written, str):
        raise InputError('it needs a distribution, such as distribution = "normal".')
    family = re.sub(r"[\s_-]", "", written.lower())
    family = _ALIASES.get(family, family)
    if "points" in keys:
        return _field(family, keys, folder)
    wrappers = {key: keys.pop(key) for key in _WRAPPERS if key in keys}
    if {"maximum_of", "minimum_of"} <= wrappers.keys():
        raise InputError("give maximum_of or minimum_of, not both.")
    is_tailprob_family = family in FAMILIES and _SCIPY_ONLY.get(family) not in keys
    are_bounds_parameters = is_tailprob_family and (
        family in ("beta", "triangular") or (family == "uniform" and keys.keys() <= {"lower", "upper"})
    )
    lower, upper = -math.inf, math.inf
    if not are_bounds_parameters:
        lower = _bound("lower", keys.pop("lower", lower))
        upper = _bound("upper", keys.pop("upper", upper))
    if family == "constant" and len(keys) == 1 and keys.keys() <= {"value", "mean"} and not wrappers:
        (key,) = keys
        return Constant(checks.finite_number(key, keys[key]))
    if "data" in keys:
        law = _from_data(family, keys, folder)
    elif family == "mixture":
        law = _mixture(keys, folder)
    elif family == "table":
        law = _table(keys)
    elif is_tailprob_family:
        law = _from_family(family, keys)
    else:
        law = _from_scipy(written, _SCIPY_NAMES.get(family, family), keys)
    if np.isfinite(lower).any() or np.isfinite(upper).any():
        law = truncated(law, lower, upper)
    for key, value in wrappers.items():
        law = _WRAPPERS[key](law, value)
    return law


def _number(key: str, value: Any) -> Any:
    """Return a key's value as a checked finite number, or as it is if a formula made it an array."""
    return value if isinstance(value, np.ndarray) else checks.finite_number(key, value)


def _bound(key: str, value: Any) -> Any:
    """Return the checked value of `lower` or `upper`, which may be infinite."""
    return value if isinstance(value, float) and math.isinf(value) else _number(key, value)


def _from_family(family: str, keys: dict[str, Any]) -> Distribution:
    """Return a distribution of one of tailprob's families, whose arguments are the keys."""
    parameters = inspect.signature(FAMILIES[family]).parameters
    keys = {"location" if key == "loc" and "location" in parameters else key: value for key, value in keys.items()}
    _check_keys(keys, [name for name, p in parameters.items() if p.default is p.empty], list(parameters))
    if family == "uniform" and not keys:
        raise InputError("a uniform input needs lower < upper, or its mean and sd.")
    return FAMILIES[family](**{key: _number(key, value) for key, value in keys.items()})


def _from_scipy(written: str, family: str, keys: dict[str, Any]) -> Distribution:
    """Return a distribution of the SciPy `family` (without underscores), which the user spelt as `written`."""
    scipy_families = {
        name.replace("_", ""): member
        for name, member in vars(stats).items()
        if isinstance(member, stats.rv_continuous | stats.rv_discrete)
    }
    if family not in scipy_families:
        choices = [*FAMILIES, "mixture", "table", *_SCIPY_NAMES, *scipy_families]
        raise InputError(f"Unknown distribution {written!r}. {checks.suggestion(family, choices)}")
    unfrozen = scipy_families[family]
    keys = {key: _number(key, value) for key, value in keys.items()}
    if family == "expon" and set(keys) == {"mean"}:
        checks.positive("mean", float(np.min(keys["mean"])))
        keys = {"scale": keys["mean"]}
    shapes = (unfrozen.shapes or "").replace(",", " ").split()
    by_lower = {shape.lower(): shape for shape in shapes}
    _check_keys(keys, list(by_lower), ["loc"] if isinstance(unfrozen, stats.rv_discrete) else ["loc", "scale"])
    return unfrozen(**{by_lower.get(key, key): value for key, value in keys.items()})


def _from_data(family: str, keys: dict[str, Any], folder: Path) -> Distribution:
    """Return a fit to the key `data`, which is a file or a list, or its kernel density or histogram.

    `family` is "kde", "histogram", or the family to fit. This removes some entries from `keys`.
    """
    is_fit = family not in ("kde", "histogram")
    fit_keys = ["predictive", "threshold"] if is_fit else []
    extremes_keys = ["yearly", "start_month", "coverage", "separation", "years"]
    _check_keys(keys, ["data"], ["column", "sheet", "missing", *fit_keys, *extremes_keys])
    data = keys.pop("data")
    predictive = keys.pop("predictive", True)
    if not isinstance(predictive, bool):
        raise InputError(f"predictive is true or false, not {predictive!r}.")
    # The threshold of peaks goes to the record, and any other to the fit.
    threshold = None if keys.get("yearly") == "peaks" else keys.pop("threshold", None)
    unit = str(keys.pop("unit", ""))
    record: Any = record_of(folder / data if isinstance(data, str) else data, **keys)
    if is_other_unit(unit_in(record.name), unit):
        raise InputError(f"its unit is {unit}, but its data are headed {record.name!r}. Convert them, or mend either.")
    if is_fit:
        return fit(record, family, predictive, threshold=threshold)
    if not np.ptp(record.values):
        raise InputError("the data are constant, so they have no density.")
    if family == "kde":
        law = adapted(stats.gaussian_kde(record.values))
    else:
        law = adapted(stats.rv_histogram(np.histogram(record.values, "sturges"), density=False))
    assert law is not None
    law.warnings = record.warnings
    return law


def _mixture(keys: dict[str, Any], folder: Path) -> Distribution:
    """Return the mixture of the key `components`: tables that each have a weight, and a distribution or a value."""
    _check_keys(keys, ["components"], [])
    components = keys["components"]
    if not isinstance(components, list) or not all(
        isinstance(component, Mapping) and "weight" in component for component in components
    ):
        raise InputError("components is a list of tables, each with a weight and a distribution.")
    laws = []
    for component in components:
        entry = {key_of(key): value for key, value in component.items() if key != "weight"}
        if "value" in entry:
            entry.setdefault("distribution", "constant")
        law = law_from(entry, folder)
        laws.append(law.value if isinstance(law, Constant) else law)
    return mixture(laws, [component["weight"] for component in components])


def _table(keys: dict[str, Any]) -> Distribution:
    """Return the discrete distribution of the keys `values` and `probabilities`."""
    _check_keys(keys, ["values", "probabilities"], [])
    values, chances = (checks.number_array(key, keys[key], 1) for key in ("values", "probabilities"))
    if (
        len(set(values)) != len(values)
        or len(values) != len(chances)
        or (chances < 0).any()
        or abs(chances.sum() - 1) > 1e-8
    ):
        raise InputError("a table needs different values, and as many probabilities that sum to 1.")
    return stats.rv_discrete(values=(values, chances))()


def _field(family: str, keys: dict[str, Any], folder: Path) -> RandomField:
    """Return the random field, normal or lognormal as `family` says, of a table that has the key `points`.

    This changes `keys` into the arguments of `RandomField`.
    """
    optional = ["sd", "cv", "columns", "kernel", "smoothness", "terms", "variance_share", "nodes", "box"]
    _check_keys(keys, ["points", "mean", "length"], [*optional, "measured", "measurement_sd", "column", "sheet"])
    if ("sd" in keys) == ("cv" in keys):
        raise InputError("a field needs exactly one of sd and cv.")
    if "cv" in keys:
        cv = checks.positive("cv", keys.pop("cv"))
        mean = keys["mean"]
        if isinstance(mean, InSpace):
            keys["sd"] = mean.times(cv)
        else:
            keys["sd"] = cv * np.abs(checks.number_array("mean", mean, np.ndim(mean)))
    axes = keys.pop("columns", None)
    if "measured" in keys:
        column = keys.pop("column", None)
        sheet = keys.pop("sheet", None)
        keys["measured"] = _measured(keys["measured"], axes, column, folder, sheet)
    elif keys.keys() & {"column", "sheet"}:
        raise InputError("a field's column and sheet name the values in its file of measurements. Give measured too.")
    points = keys.pop("points")
    if isinstance(points, str):
        points = read_columns(folder / points, axes, count=None)[1]
    elif isinstance(points, Mapping):
        if points.keys() != {"start", "stop", "count"} or checks.whole_number("count", points["count"], 2) > 100_000:
            raise InputError("points is a list, a CSV file, or { start, stop, count } with a count of at most 100,000.")
        start, stop = (checks.finite_number(key, points[key]) for key in ("start", "stop"))
        points = np.linspace(start, stop, int(points["count"]))
    return RandomField(points, distribution=family, **keys)  # type: ignore[arg-type]


def _measured(
    source: Any, axes: list[str] | None, column: str | None, folder: Path, sheet: str | None
) -> tuple[Array, Array]:
    """Return the places and the values of a field's measurements.

    `source` is a list of rows that each have coordinates and then a value, or the name of a file. In a file, `axes` and
    `column` may name the columns of the coordinates and of the values.

    `sheet` chooses the sheet of a workbook. The places have the shape (m, axes), and the values the shape (m,).
    """
    if not isinstance(source, str):
        rows = checks.number_array("measured", source, 2)
    elif column is None:
        headers, rows = read_columns(folder / source, None, count=None, sheet=sheet)
        rows = rows[:, _in_order_of_axes(source, headers, axes or AXES)]
    elif axes is None:
        raise InputError("with column, give the names of the coordinates too, as columns.")
    else:
        rows = read_columns(folder / source, [*axes, column], sheet=sheet)[1]
    return rows[:, :-1], rows[:, -1]


def _in_order_of_axes(name: str, headers: list[str], axes: Sequence[str]) -> list[int]:
    """Return the positions of the coordinates' columns and then of the value's, in the file `name`.

    If all the `headers` but one are names of `axes`, those columns are the coordinates. Otherwise the columns are taken
    in the file's order. That is refused if an axis is named in another position, or if the first column numbers the
    rows.
    """
    keys, wanted = list(map(header_key, headers)), list(map(header_key, axes))
    named = [keys.index(axis) for axis in wanted if axis in keys]
    if len({unit_in(headers[column]) for column in named} - {""}) > 1:
        raise InputError(f"the coordinates in {name} are in different units. Convert them to those of the points.")
    if len(named) == len(headers) - 1:
        return [*named, *(column for column in range(len(headers)) if column not in named)]
    if any(keys[column] != wanted[column] for column in named if column < len(wanted)) or keys[0] in _LABELS:
        raise InputError(
            f"it is unclear which of the columns of {name} ({', '.join(headers)}) are the coordinates. "
            "Name them with columns, and the values with column."
        )
    return list(range(len(headers)))


def _check_keys(keys: Mapping[str, Any], needed: list[str], optional: list[str]) -> None:
    """Raise for a key that is not `needed`, `optional` or common to all inputs, and for a needed one that is absent."""
    allowed = list(dict.fromkeys([*needed, *optional, "lower", "upper", "size", *_WRAPPERS, *REMARKS]))
    for key in keys:
        checks.one_of("key", key, allowed)
    missing = [key for key in needed if key not in keys]
    if missing:
        raise InputError(f"this distribution needs {' and '.join(missing)}.")
