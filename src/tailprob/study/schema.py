"""The sections and keys of a study file, with their types and defaults.

Each class is one table of the TOML file, and each field one key. docs/reference/study-file.md describes them for users.
"""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from tailprob.basics import checks
from tailprob.errors import InputError
from tailprob.problems.problem import OnError

# Other spellings that are accepted for a copula's keys.
_COPULA_KEYS = {"kind": "family", "type": "family", "copula": "family", "names": "inputs"}


class StudySection(BaseModel):
    """A table of a study file. Its values must have exactly their types, and unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        """Return the table `data` with its keys in lower case and with underscores, or raise for an unknown one."""
        if not isinstance(data, dict):
            return data
        data = {key.lower().replace("-", "_"): value for key, value in data.items()}
        unknown = data.keys() - cls.model_fields.keys()
        if unknown:
            key = min(unknown)
            raise ValueError(f"Unknown key {key!r}. {checks.suggestion(key, cls.model_fields)}")
        return data


class ModelSection(StudySection):
    """The [model] table, which has one of `formula`, `python` and `command`, or is `offline`.

    Attributes
    ----------
    formula : str or dict
        A formula of the inputs, or one for each named output.
    python : str
        A function, as "file.py:function".
    command : list of str
        A program and its arguments.
    gradient : str
        "jax", or a function as "file.py:function".
    vectorized, cheap, block, on_error
        The keywords of `Problem` with these names.
    templates, output, outputs, pattern, json_key, fails_on, matches, timeout, retries
        The keywords of `Command` with these names.
    offline : bool
        Whether the calls are handed out, to be run elsewhere.
    inputs : list of str
        The keyword of `Offline` with this name, which also takes `outputs`.
    """

    formula: str | dict[str, str] | None = None
    python: str | None = None
    gradient: str | None = None
    vectorized: bool = True
    cheap: bool | None = None
    command: list[str] | None = None
    templates: dict[str, str] = {}
    output: str | None = None
    pattern: str | None = None
    json_key: str | None = None
    offline: bool = False
    inputs: list[str] | None = None
    outputs: dict[str, Any] | list[str] | None = None
    fails_on: str | None = None
    matches: int | Literal["any"] | None = None
    block: int | None = None
    timeout: float | None = None
    retries: int = 0
    on_error: OnError = "raise"


class CoarseSection(ModelSection):
    """The [coarse] table: a cheaper, rougher version of the model, with the keys of [model].

    Attributes
    ----------
    cost : float
        The cost of one coarse call, relative to one call of the model.
    """

    cost: float | None = None


class ExcursionSection(StudySection):
    """The [excursion] table: a dynamical system, and a level that it must not pass.

    Attributes
    ----------
    rhs : dict
        A formula for the rate of each state, by the name of the input that gives its start.
    python, states
        In place of `rhs`, a function as "file.py:function", and the inputs that make up its x, in order.
    observe : str
        A formula of the states, for the quantity that is compared with the level.
    level : float, str or list
        A number or a formula of t, or a pair of them.
    noise : dict or str
        For each state, the factor of its own Wiener process or a list for shared ones; or "file.py:function".
    horizon, side, backend, stiff, rtol, atol, max_steps, jump_times, max_step, on_error
        The keywords of `Excursion` with these names.
    """

    rhs: dict[str, str] | None = None
    python: str | None = None
    states: list[str] | None = None
    observe: str
    horizon: float
    level: float | str | list[float | str]
    side: Literal["upper", "lower", "both"] | None = None
    backend: Literal["auto", "diffrax", "scipy"] = "auto"
    stiff: bool = False
    rtol: float = 1e-7
    atol: float = 1e-9
    max_steps: int | None = None
    noise: dict[str, float | str | list[float | str]] | str | None = None
    jump_times: list[float] = []
    max_step: float | None = None
    on_error: OnError = "raise"


class CorrelationSection(StudySection):
    """The [correlation] table, which has one of `pairs`, `matrix` and `file`.

    Attributes
    ----------
    pairs : list
        Entries such as ["R", "S", 0.4].
    matrix : list of lists
        The matrix over the random inputs, in order.
    file : str
        A CSV file with a labelled matrix.
    kind : str
        "pearson", "spearman" or "normal".
    """

    pairs: list[list[str | float]] | None = None
    matrix: list[list[float]] | None = None
    file: str | None = None
    kind: str = "pearson"


class CopulaSection(StudySection):
    """One [[copulas]] table.

    Attributes
    ----------
    inputs : list of str
        The names of the inputs that are joined.
    family, tau, dof, survival, data, columns
        The arguments of `Copula` with these names.
    """

    family: str
    inputs: list[str]
    tau: float | list[list[float]] | None = None
    dof: float | None = None
    survival: bool = False
    data: str | None = None
    columns: list[str] | None = None

    @model_validator(mode="before")
    @classmethod
    def _other_spellings(cls, data: Any) -> Any:
        """Return the table with keys such as `type` or `names` in their standard spelling."""
        if not isinstance(data, dict):
            return data
        return {_COPULA_KEYS.get(key.lower(), key): value for key, value in data.items()}


class EstimateSection(StudySection):
    """The [estimate] table.

    Attributes
    ----------
    method, options
        The method's name, and a table of its settings.
    target_cv, max_calls, seed, workers, store, trust_store
        The keywords of `estimate` with these names. TOML has no None, so `target_cv` may be "none".
    expect : list of str
        Formulas whose expectations are wanted.
    """

    method: str = "auto"
    options: dict[str, Any] = {}
    target_cv: float | Literal["none"] = 0.05
    max_calls: int | float | None = None
    seed: int | None = None
    workers: int = 1
    store: str | None = None
    trust_store: bool = False
    expect: list[str] = []


class EvidenceSection(StudySection):
    """One [[evidence]] table, which has one of `observed`, `measured` and `likelihood`.

    Attributes
    ----------
    observed, measured, likelihood : str or dict
        A formula, or `{ python = "file.py:function" }`, for the function of that name.
    value : float or list of float
        What was measured.
    sd, error
        The measurement's error: its standard deviation, or a table of keys for its distribution.
    at : dict
        The values that parameters or inputs, such as the time, had when the evidence was gathered.
    """

    observed: str | dict[str, str] | None = None
    measured: str | dict[str, str] | None = None
    likelihood: str | dict[str, str] | None = None
    value: float | list[float] | None = None
    sd: float | None = None
    error: dict[str, Any] | None = None
    at: dict[str, float] = {}


class LifetimeSection(StudySection):
    """The [lifetime] table. Each key is the keyword of `lifetime` with that name."""

    time: str | None = None
    until: float | None = None
    renewed: list[str] | str | None = None
    survived: float | None = None
    step: float | None = None
    reliability_index: float | None = None
    probability: float | None = None
    cumulative: bool | None = None
    smooth: bool | None = None


class SystemSection(StudySection):
    """The [system] table.

    Attributes
    ----------
    fails : str
        Which of the limit states must fail for the system to fail, as `Problem` takes it.
    """

    fails: str = "any"


class StudyFile(StudySection):
    """A whole study file. The fields that are not listed here are the sections of their classes.

    Attributes
    ----------
    version : int
        The version of the format that the file was written for.
    title : str
        The title for reports.
    inputs : dict or str
        Each input's table of keys by its name, or the name of a CSV file with a row for each.
    period : float or str
        The time that the probability refers to, in years or as text such as "30 days".
    define : dict
        Named formulas and numbers, for use in other formulas.
    limit_states : dict
        A formula or a Python function for each mode of failure.
    """

    version: int = 1
    title: str = ""
    inputs: dict[str, Any] | str
    correlation: CorrelationSection | None = None
    copulas: list[CopulaSection] = []
    period: float | str | None = None
    define: dict[str, str | float] = {}
    limit_states: dict[str, str | dict[str, str]] | None = None
    system: SystemSection = SystemSection()
    model: ModelSection | None = None
    coarse: CoarseSection | None = None
    excursion: ExcursionSection | None = None
    evidence: list[EvidenceSection] = []
    lifetime: LifetimeSection = LifetimeSection()
    estimate: EstimateSection = EstimateSection()


def validated(data: dict[str, Any]) -> StudyFile:
    """Return the study in the parsed TOML `data`, or raise an InputError that words its first fault for users."""
    try:
        return StudyFile.model_validate(data)
    except ValidationError as error:
        fault = error.errors()[0]
    place = _dotted_key(fault["loc"])
    if fault["type"] == "list_type" and isinstance(fault["input"], dict) and len(fault["loc"]) == 1:
        raise InputError(f"There can be several of [{place}], so each has double brackets: write [[{place}]].")
    if fault["type"] == "missing":
        raise InputError(f"{place} is missing.")
    if fault["type"] == "value_error":
        message = fault["msg"].removeprefix("Value error, ")
        raise InputError(f"In [{place}]: {message}" if place else message)
    raise InputError(f"{place} is {fault['input']!r:.60}: {fault['msg'].replace('Input', 'it')}.")


def _dotted_key(location: tuple[int | str, ...]) -> str:
    """Return the section and key of a fault, such as "model.timeout", without pydantic's indices and type names.

    `location` is pydantic's path to the faulty value, such as ("copulas", 0, "tau").
    """
    # In a list of tables, an index stands between the section and the key.
    depth = 3 if location[:1] in (("copulas",), ("evidence",)) else 2
    return ".".join(str(step) for step in location[:depth] if str(step).isidentifier() and step not in ("str", "dict"))


def exactly_one(section: StudySection, name: str, *keys: str) -> str:
    """Return the one of the `keys` that the section has, or raise a message that calls the section `name`."""
    present = [key for key in keys if getattr(section, key) is not None]
    if len(present) != 1:
        raise InputError(f"{name} needs exactly one of {', '.join(keys)}, but has {' and '.join(present) or 'none'}.")
    return present[0]
