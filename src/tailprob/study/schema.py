"""The keys of a study file."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from tailprob.basics import checks
from tailprob.errors import InputError
from tailprob.problems.problem import OnError

_COPULA_KEYS = {"kind": "family", "type": "family", "copula": "family", "names": "inputs"}


class StudySection(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        data = {key.lower().replace("-", "_"): value for key, value in data.items()}
        for key in data.keys() - cls.model_fields.keys():
            raise ValueError(f"Unknown key {key!r}. {checks.suggestion(key, cls.model_fields)}")
        return data


class ModelSection(StudySection):
    formula: str | dict[str, str] | None = None
    python: str | None = None
    gradient: str | None = None
    vectorized: bool = True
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
    cost: float | None = None


class ExcursionSection(StudySection):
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
    pairs: list[list[str | float]] | None = None
    matrix: list[list[float]] | None = None
    file: str | None = None
    kind: str = "pearson"


class CopulaSection(StudySection):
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
        return (
            {_COPULA_KEYS.get(key.lower(), key): value for key, value in data.items()}
            if isinstance(data, dict)
            else data
        )


class EstimateSection(StudySection):
    method: str = "auto"
    options: dict[str, Any] = {}
    target_cv: float | Literal["none"] = 0.05
    max_calls: int | float = 100_000
    seed: int | None = None
    workers: int = 1
    store: str | None = None
    trust_store: bool = False
    expect: list[str] = []


class EvidenceSection(StudySection):
    observed: str | dict[str, str] | None = None
    measured: str | dict[str, str] | None = None
    likelihood: str | dict[str, str] | None = None
    value: float | list[float] | None = None
    sd: float | None = None
    error: dict[str, Any] | None = None
    at: dict[str, float] = {}


class LifetimeSection(StudySection):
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
    fails: str = "any"


class StudyFile(StudySection):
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
    try:
        return StudyFile.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
    place = ".".join(
        str(part)
        for part in first["loc"][: 2 + (first["loc"][:1] in (("copulas",), ("evidence",)))]
        if str(part).isidentifier() and part not in ("str", "dict")
    )
    if first["type"] == "list_type" and isinstance(first["input"], dict) and len(first["loc"]) == 1:
        raise InputError(f"There can be several of [{place}], so each has double brackets: write [[{place}]].")
    if first["type"] == "missing":
        raise InputError(f"{place} is missing.")
    if first["type"] == "value_error":
        raise InputError(f"{f'In [{place}]: ' if place else ''}{first['msg'].removeprefix('Value error, ')}")
    raise InputError(f"{place} is {first['input']!r:.60}: {first['msg'].replace('Input', 'it')}.")


def exactly_one(section: StudySection, name: str, *keys: str) -> str:
    given = [key for key in keys if getattr(section, key) is not None]
    if len(given) != 1:
        raise InputError(f"{name} needs exactly one of {', '.join(keys)}, but has {' and '.join(given) or 'none'}.")
    return given[0]
