"""What an editor sees of the public names."""

import ast
import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tailprob as tp


def annotations_of(node):
    """Of a function; or of a class's constructor, public fields and public methods."""
    if isinstance(node, ast.FunctionDef) and (node.name == "__init__" or not node.name.startswith("_")):
        arguments = [part for part in ast.walk(node.args) if isinstance(part, ast.arg) and part.annotation]
        yield from ((node.name, part) for part in (*(argument.annotation for argument in arguments), node.returns))
    elif isinstance(node, ast.AnnAssign) and not node.target.id.startswith("_"):
        yield node.target.id, node.annotation
    elif isinstance(node, ast.ClassDef):
        yield from ((f"{node.name}.{name}", part) for member in node.body for name, part in annotations_of(member))


def test_no_public_signature_hides_a_type_behind_any():
    modules = tp, tp.grid, tp.plot, tp.examples, tp.details
    things = [thing for module in modules for name in module.__all__ if callable(thing := getattr(module, name))]
    nodes = [ast.parse(inspect.getsource(thing)).body[0] for thing in things]
    hiding = {
        name
        for node in nodes
        for name, annotation in annotations_of(node)
        if re.search(r"\b(Any|Distribution)\b", ast.unparse(annotation))
    }
    # These hold values of every kind: plain data for JSON, settings, and the outcomes of a user's own events.
    hiding.remove("Inputs.scalar_distributions")  # private, as the API page says
    assert hiding == {
        "Batch.to_dict",
        "Expectation.to_dict",
        "Lifetime.to_dict",
        "Posterior.to_dict",
        "Result.to_dict",
        "Mode.to_dict",
        "Sweep.to_dict",
        "Result.settings",
        "EventUnion.draw",
    }


def test_a_saved_result_opens_without_loading_any_method():
    program = """
import sys, tailprob as tp
for path in sys.argv[1:]:
    tp.Result.load(path)
assert not [name for name in sys.modules if name.startswith("tailprob.methods")]
"""
    samples = sorted((Path(__file__).parent / "formats").glob("results-*/*.json"))
    done = subprocess.run([sys.executable, "-c", program, *samples], capture_output=True, text=True)
    assert samples and done.returncode == 0, done.stderr


def test_a_misspelt_option_of_a_sweep_is_named():
    problem = tp.Problem(lambda x, h: h - x[:, 0], 1, parameters={"h": 3})
    with pytest.raises(tp.InputError, match="Did you mean 'seed'"):
        tp.sweep(problem, {"h": [3, 4]}, sead=1)


def test_a_union_of_events_says_that_it_has_no_inputs():
    union = tp.EventUnion([0.1], lambda rng, events: events, lambda outcomes: outcomes[:, None] == 0)
    with pytest.raises(tp.InputError, match="no inputs to analyse"):
        tp.input_importance(tp.estimate(union, seed=1))


def test_a_missed_target_crosses_processes_with_its_result():
    result = tp.estimate(tp.examples.linear(2), "form")
    again = pickle.loads(pickle.dumps(tp.TargetNotMet("too low", result)))  # noqa: S301
    assert (str(again), again.result) == ("too low", result)
