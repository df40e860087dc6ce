"""`help()` is enough for every public name: its parameters and its result are described, and its examples run."""

import dataclasses
import doctest
import enum
import inspect
import re

import pytest

import tailprob as tp

MODULES = tp, tp.grid, tp.plot, tp.examples, tp.details
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if callable(getattr(module, name))
}
WITH_EXAMPLES = [
    *(f"tailprob.{name}" for name in ("Problem", "estimate", "sweep", "solve", "optimize", "lifetime", "fit")),
    *(f"tailprob.{name}" for name in ("find_threshold", "measured", "observed", "Inputs", "Excursion", "Result")),
    "tailprob.grid.limit_violation",
]


def described(thing, *sections):
    """The names that these sections of its docstring have entries for."""
    parts = re.split(r"^([A-Z][\w ]+)\n-+$", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    text = "".join(body for title, body in zip(parts[1::2], parts[2::2]) if title in sections)
    entries = re.findall(r"^(\S.*?)(?: :.*)?$", text, re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def public_names(names):
    return {name for name in names if not name.startswith("_")} - {"self", "cls"}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_parameters_and_the_result_are_described(name):
    thing = PUBLIC[name]
    assert inspect.getdoc(thing)
    if inspect.isfunction(thing):
        assert public_names(inspect.signature(thing).parameters) <= described(thing, "Parameters")
        if inspect.signature(thing).return_annotation not in (None, "None"):
            assert described(thing, "Returns")
    elif dataclasses.is_dataclass(thing) and "__dataclass_fields__" in vars(thing):
        fields = [field.name for field in dataclasses.fields(thing) if field.name in inspect.get_annotations(thing)]
        assert public_names(fields) <= described(thing, "Parameters", "Attributes")
    elif "__init__" in vars(thing) and not issubclass(thing, enum.Enum):
        assert public_names(inspect.signature(thing).parameters) <= described(thing, "Parameters", "Attributes")


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in inspect.getsource(thing)])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(example)
    assert runner.tries
    assert not runner.failures


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_main_names_have_an_example(name):
    assert ">>>" in inspect.getdoc(PUBLIC[name])
