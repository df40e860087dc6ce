"""One input's law, from its table of keys."""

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
from tailprob.inputs.fields import AXES, RandomField
from tailprob.inputs.fitting import fit
from tailprob.inputs.quantiles import Distribution
from tailprob.inputs.truncation import truncated
from tailprob.study.in_space import InSpace

REMARKS = ("unit", "note")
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
_SCIPY_ONLY = {"gamma": "a", "beta": "a", "triangular": "c"}  # the key by which SciPy's own form is told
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
    return _KEY_ALIASES.get(header_key(written), written.lower())


def law_from(entry: Mapping[str, Any], folder: Path) -> Distribution:
    """The keys are spelt as `key_of` gives them. A number may be an array, with a row for each sample."""
    keys = dict(entry)
    if not isinstance(written := keys.pop("distribution", None), str):
        raise InputError('it needs a distribution, such as distribution = "normal".')
    family = re.sub(r"[\s_-]", "", written.lower())
    family = _ALIASES.get(family, family)
    if "points" in keys:
        return _field(family, keys, folder)
    wrappers = {key: keys.pop(key) for key in _WRAPPERS if key in keys}
    if {"maximum_of", "minimum_of"} <= wrappers.keys():
        raise InputError("give maximum_of or minimum_of, not both.")
    is_own = family in FAMILIES and _SCIPY_ONLY.get(family) not in keys
    has_own_bounds = is_own and (
        family in ("beta", "triangular") or (family == "uniform" and keys.keys() <= {"lower", "upper"})
    )
    bounds = [
        end if has_own_bounds else _bound(key, keys.pop(key, end))
        for key, end in (("lower", -math.inf), ("upper", math.inf))
    ]
    if family == "constant" and len(keys) == 1 and keys.keys() <= {"value", "mean"} and not wrappers:
        return Constant(checks.finite_number(*next(iter(keys.items()))))
    if "data" in keys:
        law = _from_data(family, keys, folder)
    elif family in ("mixture", "table"):
        law = _mixture(keys, folder) if family == "mixture" else _table(keys)
    elif is_own:
        law = _from_family(family, keys)
    else:
        law = _from_scipy(written, _SCIPY_NAMES.get(family, family), keys)
    if np.isfinite(bounds[0]).any() or np.isfinite(bounds[1]).any():
        law = truncated(law, *bounds)
    for key, value in wrappers.items():
        law = _WRAPPERS[key](law, value)
    return law


def _number(key: str, value: Any) -> Any:
    return value if isinstance(value, np.ndarray) else checks.finite_number(key, value)


def _bound(key: str, value: Any) -> Any:
    return value if isinstance(value, float) and math.isinf(value) else _number(key, value)


def _from_family(family: str, keys: dict[str, Any]) -> Distribution:
    parameters = inspect.signature(FAMILIES[family]).parameters
    keys = {"location" if key == "loc" and "location" in parameters else key: value for key, value in keys.items()}
    _check_keys(keys, [name for name, p in parameters.items() if p.default is p.empty], list(parameters))
    if family == "uniform" and not keys:
        raise InputError("a uniform input needs lower < upper, or its mean and sd.")
    return FAMILIES[family](**{key: _number(key, value) for key, value in keys.items()})


def _from_scipy(written: str, family: str, keys: dict[str, Any]) -> Distribution:
    kinds = {
        n.replace("_", ""): k for n, k in vars(stats).items() if isinstance(k, stats.rv_continuous | stats.rv_discrete)
    }
    if family not in kinds:
        known = [*FAMILIES, "mixture", "table", *_SCIPY_NAMES, *kinds]
        raise InputError(f"Unknown distribution {written!r}. {checks.suggestion(family, known)}")
    keys = {key: _number(key, value) for key, value in keys.items()}
    if family == "expon" and set(keys) == {"mean"}:
        checks.positive("mean", float(np.min(keys["mean"])))
        keys = {"scale": keys["mean"]}
    shapes = (kinds[family].shapes or "").replace(",", " ").split()
    by_lower = {shape.lower(): shape for shape in shapes}
    _check_keys(keys, list(by_lower), ["loc"] if isinstance(kinds[family], stats.rv_discrete) else ["loc", "scale"])
    return kinds[family](**{by_lower.get(key, key): value for key, value in keys.items()})


def _from_data(family: str, keys: dict[str, Any], folder: Path) -> Distribution:
    of_fits = ["predictive", "threshold"] * (family not in ("kde", "histogram"))
    _check_keys(
        keys,
        ["data"],
        ["column", "sheet", "missing", *of_fits, "yearly", "start_month", "coverage", "separation", "years"],
    )
    data, predictive = keys.pop("data"), keys.pop("predictive", True)
    if not isinstance(predictive, bool):
        raise InputError(f"predictive is true or false, not {predictive!r}.")
    threshold = None if keys.get("yearly") == "peaks" else keys.pop("threshold", None)
    unit = str(keys.pop("unit", ""))
    record: Any = record_of(folder / data if isinstance(data, str) else data, **keys)
    if is_other_unit(unit_in(record.name), unit):
        raise InputError(f"its unit is {unit}, but its data are headed {record.name!r}. Convert them, or mend either.")
    if of_fits:
        return fit(record, family, predictive, threshold=threshold)
    values = record.values
    if not np.ptp(values):
        raise InputError("the data are constant, so they have no density.")
    law = adapted(
        stats.gaussian_kde(values)
        if family == "kde"
        else stats.rv_histogram(np.histogram(values, "sturges"), density=False)
    )
    assert law is not None
    law.warnings = record.warnings
    return law


def _mixture(keys: dict[str, Any], folder: Path) -> Distribution:
    _check_keys(keys, ["components"], [])
    components = keys["components"]
    if not isinstance(components, list) or not all(
        isinstance(part, Mapping) and "weight" in part for part in components
    ):
        raise InputError("components is a list of tables, each with a weight and a distribution.")
    entries = ({key_of(key): value for key, value in part.items() if key != "weight"} for part in components)
    laws = [law_from({"distribution": "constant"} | own if "value" in own else own, folder) for own in entries]
    laws = [law.value if isinstance(law, Constant) else law for law in laws]
    return mixture(laws, [part["weight"] for part in components])


def _table(keys: dict[str, Any]) -> Distribution:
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
    optional = ["sd", "cv", "columns", "kernel", "smoothness", "terms", "variance_share", "nodes", "box"]
    _check_keys(keys, ["points", "mean", "length"], [*optional, "measured", "measurement_sd", "column", "sheet"])
    if ("sd" in keys) == ("cv" in keys):
        raise InputError("a field needs exactly one of sd and cv.")
    if "cv" in keys:
        cv, mean = checks.positive("cv", keys.pop("cv")), keys["mean"]
        keys["sd"] = (
            mean.times(cv)
            if isinstance(mean, InSpace)
            else cv * np.abs(checks.number_array("mean", mean, np.ndim(mean)))
        )
    if "measured" in keys:
        keys["measured"] = _measured(
            keys["measured"], keys.get("columns"), keys.pop("column", None), folder, keys.pop("sheet", None)
        )
    elif keys.keys() & {"column", "sheet"}:
        raise InputError("a field's column and sheet name the values in its file of measurements. Give measured too.")
    points, columns = keys.pop("points"), keys.pop("columns", None)
    if isinstance(points, str):
        points = read_columns(folder / points, columns, count=None)[1]
    elif isinstance(points, Mapping):
        if points.keys() != {"start", "stop", "count"} or checks.whole_number("count", points["count"], 2) > 100_000:
            raise InputError("points is a list, a CSV file, or { start, stop, count } with a count of at most 100,000.")
        start, stop = (checks.finite_number(key, points[key]) for key in ("start", "stop"))
        points = np.linspace(start, stop, int(points["count"]))
    return RandomField(points, distribution=family, **keys)  # type: ignore[arg-type]


def _measured(
    given: Any, axes: list[str] | None, column: str | None, folder: Path, sheet: str | None
) -> tuple[Array, Array]:
    """Rows of coordinates and then a value."""
    if not isinstance(given, str):
        rows = checks.number_array("measured", given, 2)
    elif column is None:
        headers, rows = read_columns(folder / given, None, count=None, sheet=sheet)
        rows = rows[:, _in_order_of_axes(given, headers, axes or AXES)]
    elif axes is None:
        raise InputError("with column, give the names of the coordinates too, as columns.")
    else:
        rows = read_columns(folder / given, [*axes, column], sheet=sheet)[1]
    return rows[:, :-1], rows[:, -1]


def _in_order_of_axes(name: str, headers: list[str], axes: Sequence[str]) -> list[int]:
    """The coordinates' columns and then the value's. Where headers name the axes, those decide."""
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
    for key in keys:
        checks.one_of(
            "key", key, list(dict.fromkeys([*needed, *optional, "lower", "upper", "size", *_WRAPPERS, *REMARKS]))
        )
    if missing := [key for key in needed if key not in keys]:
        raise InputError(f"this distribution needs {' and '.join(missing)}.")
