"""Reading a study file."""

import dataclasses
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tailprob.basics import checks
from tailprob.errors import InputError
from tailprob.estimation import Options, method_from
from tailprob.files.text import MEGABYTE, FilePath, read_text
from tailprob.methods.base import Method
from tailprob.problems.problem import Problem
from tailprob.study.problems import problem_from
from tailprob.study.schema import EstimateSection, validated

FORMAT_VERSION = 4
SIZE_LIMIT = 4 * MEGABYTE


class StudyOptions(Options):
    method: Method


@dataclass(frozen=True)
class Study:
    """`tp.estimate(study.problem, **study.options)` runs it. `text` is the file as it was read.

    `lifetime` holds the keywords of `tp.lifetime` that the study gives, and `expect` its formulas for `tp.expectation`.
    """

    title: str
    problem: Problem
    options: StudyOptions
    text: str
    lifetime: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    expect: tuple[str, ...] = ()


def load_study(path: FilePath, constants: Mapping[str, float] | None = None) -> Study:
    """Read a study. One with a Python or command model runs that code, like any script.

    `constants` overrule the values of the study's own.
    """
    text, folder = read_text(path, SIZE_LIMIT), Path(path).parent
    try:
        data = _parse(text)
        if isinstance(version := data.get("version"), int) and version > FORMAT_VERSION:
            raise InputError(f"It has format version {version}, from a newer tailprob. Upgrade tailprob.")
        study = validated(data)
        options = _options(study.estimate, folder)
        problem, life = problem_from(study, folder, constants or {}), study.lifetime.model_dump(exclude_none=True)
        problem.check_names()
        return Study(study.title or Path(path).stem, problem, options, text, life, tuple(study.estimate.expect))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    if re.search(r"(?:[\[{][\s\w=]{0,40}){50}|(?:\w{1,40}\.){50}", text):
        raise InputError("It is nested more than 50 deep.")
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if re.search("[\u201c\u201d\u2018\u2019]", text):
            hint = ' It has curly quotes, where TOML needs straight ones (").'
        elif re.search(r"=\s*-?\d+,\d", text):
            hint = " Numbers need a decimal point and no commas."
        elif "\\" in text:
            hint = " Put text with backslashes in single quotes."
        raise InputError(f"It is not valid TOML: {error}.{hint}") from None
    except (RecursionError, ValueError):
        raise InputError("It is nested too deep, or holds too long a number.") from None


def _options(section: EstimateSection, folder: Path) -> StudyOptions:
    method: Any = method_from(section.method)
    for key in section.options:
        checks.one_of(f"option of {method.name}", key, [field.name for field in dataclasses.fields(method)])
    options: StudyOptions = {
        "method": dataclasses.replace(method, **section.options),
        "target_cv": None if section.target_cv == "none" else checks.fraction("target_cv", section.target_cv),
        "max_calls": checks.whole_number("max_calls", section.max_calls),
        "seed": None if section.seed is None else checks.whole_number("seed", section.seed, 0),
        "workers": checks.whole_number("workers", section.workers),
        "store": None if section.store is None else folder / section.store,
    }
    if section.trust_store:
        options["trust_store"] = True
    return options
