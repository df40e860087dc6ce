"""The work of the commands that estimate nothing: the list of examples, and `tailprob check`.

The inputs' medians are the origin u = 0 of standard normal space. A *margin* is a limit state's value g, and is <= 0 at
failure.

A *study* is a TOML file that describes a `problem`, and its *constants* are the named numbers in it. A *mode* is one
of a system's limit states. A model is *offline* if the user makes its calls elsewhere. A *coarse model* is a cheaper
version of the model, which the user supplies.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tailprob.basics.text_tables import TextTable
from tailprob.cli.options import SharedOptions
from tailprob.examples import EXAMPLES
from tailprob.models.base import Model
from tailprob.models.calling.coarse import CoarseCalls
from tailprob.models.calling.dispatch import Dispatcher
from tailprob.models.calling.evaluator import Evaluator
from tailprob.models.outputs import Layout
from tailprob.problems.counting.counted import CountedModel
from tailprob.problems.dynamics.excursion import has_noise
from tailprob.problems.problem import Problem
from tailprob.report.tables import dependence_table, input_table
from tailprob.report.terminal import print_json, say
from tailprob.study.loader import load_study

_MOST_ROWS = 40


def list_examples(shared: SharedOptions) -> None:
    """Print the built-in problems with their reference probabilities, as lines or as JSON.

    Of the command's options in `shared`, only --json matters here.
    """
    examples = EXAMPLES.values()
    if shared.as_json:
        keys = ("name", "description", "probability", "basis")
        print_json([{key: getattr(example, key) for key in keys} for example in examples])
    else:
        width = max(len(example.name) for example in examples)
        say(*(f"{example.name:<{width}}  {example.probability:<9.3g} {example.description}" for example in examples))


def check_study(path: Path, constants: Mapping[str, float]) -> None:
    """Load a study with these values of its constants, print its inputs, and try its model once at their medians.

    `path` is the study's file. An offline model is not called.
    """
    study = load_study(path, constants)
    problem = study.problem
    say(study.title, str(input_table(problem.inputs, _MOST_ROWS, with_medians=True)))
    dependence = dependence_table(problem.inputs, _MOST_ROWS)
    if dependence.rows:
        say(str(dependence))
    if problem.evidence:
        say("Evidence", *(f"  {piece}" for piece in problem.evidence[:_MOST_ROWS]))
    if problem.model.is_offline:
        say("The study is valid. Its model is offline, so no call was made.", *problem.warnings)
    else:
        _try_at_the_medians(problem)


def _try_at_the_medians(problem: Problem) -> None:
    """Call the model once at the inputs' medians, and print each margin and whether that point is safe.

    The problem's `on_error` is set to "raise", and stays so. Any coarse model is called once too.
    """
    problem.on_error = "raise"  # A check must show a crash, whatever a run would make of it.
    max_calls = 1
    model = CountedModel(problem, max_calls, np.random.default_rng(0), Evaluator())
    g, mode_margins = model.assess(np.zeros((1, problem.dim)))
    coarse_model = problem.coarse_model
    if coarse_model:
        # The call above has shown the names and the shapes of the model's outputs.
        output_layout = model.evaluator.shapes[problem.model][0]
        say(_coarse_at_the_medians(problem, coarse_model, output_layout))
    verdict = "safe." if g[0] > 0 else "a failure. Failure is g <= 0: is the sign right?"
    if model.system is not None and model.system.has_modes:
        rows = [
            [name, f"{margin:.6g}", "safe" if margin > 0 else "fails"]
            for name, margin in zip(model.system.names, mode_margins[0])
        ]
        say(str(TextTable("Modes at the medians", ["mode", "margin", "state"], rows[:_MOST_ROWS])))
        say(f"The study is valid. At the medians the system is {verdict}", *problem.warnings)
    else:
        where = "At the medians, without the noise," if has_noise(problem) else "At the medians"
        say(f"The study is valid. {where} g = {g[0]:.6g}, which is {verdict}", *problem.warnings)


def _coarse_at_the_medians(problem: Problem, coarse_model: Model, output_layout: Layout) -> str:
    """Call the coarse model once at the medians, and return a sentence with its first output, or a warning.

    `output_layout` holds the names and the shapes of the full model's outputs, which the coarse model must give too.
    """
    max_calls = 1
    store = None
    calls = CoarseCalls(coarse_model, problem.coarse_cost, max_calls, Dispatcher(), store, problem.row_layout())
    u = np.zeros((1, problem.dim))
    outputs = calls.outputs(u, problem.model_rows(u), output_layout)[0]
    if calls.complaint:
        return f"warning: The coarse model gives no number at the medians: {calls.complaint}."
    return f"There the coarse model gives {output_layout.labels[0]} = {outputs[0]:.6g}."
