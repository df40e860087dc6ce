"""Reading a study file, which describes a problem and the settings of its estimate in TOML."""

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
# Matches 50 opening brackets in a row, or a key with 50 dots. Such nesting would exhaust the TOML parser.
_DEEP_NESTING = re.compile(r"(?:[\[{][\s\w=]{0,40}){50}|(?:\w{1,40}\.){50}")


class StudyOptions(Options):
    """The keywords of `estimate` that a study gives.

    Attributes
    ----------
    method : Method
        The method, with its options set.
    """

    method: Method


@dataclass(frozen=True)
class Study:
    """A study file that has been read. `tp.estimate(study.problem, **study.options)` runs it.

    Attributes
    ----------
    title : str
        The study's title, or else its file's name without the suffix.
    problem : Problem
        The problem, given any evidence.
    options : dict
        The keywords of `tp.estimate`, from the [estimate] section.
    text : str
        The file as it was read.
    lifetime : mapping
        The keywords of `tp.lifetime`, from the [lifetime] section.
    expect : tuple of str
        The formulas for `tp.expectation`.
    """

    title: str
    problem: Problem
    options: StudyOptions
    text: str
    lifetime: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    expect: tuple[str, ...] = ()


def load_study(path: FilePath, constants: Mapping[str, float] | None = None) -> Study:
    """Read a study file, and build the problem that it describes.

    A study with a Python or a command model runs that code, like any script. Load only those that you trust.

    Parameters
    ----------
    path : path
        The TOML file. File names within it are relative to its folder.
    constants : mapping of str to float, optional
        Values that replace those of the study's constants, or an excursion's `level` and `horizon`.

    Returns
    -------
    Study
        An object with the `problem`, the `options` for `estimate`, the `title` and the file's `text`. It also has
        the keywords for `lifetime`, and the formulas to `expect`.

    Raises
    ------
    InputError
        If the file cannot be read, or something in it is not valid.
    ModelError
        If a Python file that it names raises an error while it is loaded.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import tailprob as tp
    >>> text = '''
    ... inputs.R = { distribution = "normal", mean = 10, sd = 1 }
    ... inputs.S = 6.0
    ... model.formula = "R - S"
    ... estimate.method = "form"
    ... '''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "bar.toml")
    ...     _ = path.write_text(text)
    ...     study = tp.load_study(path, {"S": 7.0})
    >>> round(tp.estimate(study.problem, **study.options).probability, 5)
    0.00135
    """
    text = read_text(path, SIZE_LIMIT)
    folder = Path(path).parent
    try:
        data = _parse(text)
        version = data.get("version")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(f"It has format version {version}, from a newer tailprob. Upgrade tailprob.")
        study = validated(data)
        options = _options(study.estimate, folder)
        problem = problem_from(study, folder, constants or {})
        lifetime = study.lifetime.model_dump(exclude_none=True)
        problem.check_names()
        return Study(study.title or Path(path).stem, problem, options, text, lifetime, tuple(study.estimate.expect))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    """Return the tables in a TOML text, or raise a message with a hint at the likely slip."""
    if _DEEP_NESTING.search(text):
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
    """Return the checked keywords of `estimate` from an [estimate] section. A store's path is relative to `folder`."""
    method: Any = method_from(section.method)
    for key in section.options:
        checks.one_of(f"option of {method.name}", key, [field.name for field in dataclasses.fields(method)])
    options: StudyOptions = {
        "method": dataclasses.replace(method, **section.options),
        "target_cv": None if section.target_cv == "none" else checks.fraction("target_cv", section.target_cv),
        "max_calls": None if section.max_calls is None else checks.whole_number("max_calls", section.max_calls),
        "seed": None if section.seed is None else checks.whole_number("seed", section.seed, 0),
        "workers": checks.whole_number("workers", section.workers),
        "store": None if section.store is None else folder / section.store,
    }
    if section.trust_store:
        options["trust_store"] = True
    return options
