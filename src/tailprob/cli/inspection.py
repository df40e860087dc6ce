"""The commands that estimate nothing."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from tailprob.basics.text_tables import TextTable
from tailprob.cli.options import Shared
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


def list_examples(shared: Shared) -> None:
    if shared.as_json:
        return print_json(
            [
                {key: getattr(e, key) for key in ("name", "description", "probability", "basis")}
                for e in EXAMPLES.values()
            ]
        )
    width = max(map(len, EXAMPLES))
    say(*(f"{e.name:<{width}}  {e.probability:<9.3g} {e.description}" for e in EXAMPLES.values()))


def check_study(path: Path, constants: Mapping[str, float]) -> None:
    study = load_study(path, constants)
    problem = study.problem
    say(study.title, str(input_table(problem.inputs, _MOST_ROWS, with_medians=True)))
    if (dependence := dependence_table(problem.inputs, _MOST_ROWS)).rows:
        say(str(dependence))
    if problem.evidence:
        say("Evidence", *(f"  {piece}" for piece in problem.evidence[:_MOST_ROWS]))
    if problem.model.is_offline:
        return say("The study is valid. Its model is offline, so no call was made.", *problem.warnings)
    problem.on_error = "raise"
    model = CountedModel(problem, 1, np.random.default_rng(0), Evaluator())
    g, modes = model.assess(np.zeros((1, problem.dim)))
    if coarse := problem.coarse_model:
        say(_coarse_at_the_medians(problem, coarse, model.evaluator.shapes[problem.model][0]))
    verdict = "safe." if g[0] > 0 else "a failure. Failure is g <= 0: is the sign right?"
    if model.system is not None and model.system.has_modes:
        rows = [[name, f"{v:.6g}", "safe" if v > 0 else "fails"] for name, v in zip(model.system.names, modes[0])]
        say(str(TextTable("Modes at the medians", ["mode", "margin", "state"], rows[:_MOST_ROWS])))
        say(f"The study is valid. At the medians the system is {verdict}", *problem.warnings)
    else:
        where = "At the medians" + ", without the noise," * has_noise(problem)
        say(f"The study is valid. {where} g = {g[0]:.6g}, which is {verdict}", *problem.warnings)


def _coarse_at_the_medians(problem: Problem, coarse: Model, layout: Layout) -> str:
    calls = CoarseCalls(coarse, problem.coarse_cost, 1, Dispatcher(), None, problem.row_layout())
    u = np.zeros((1, problem.dim))
    outputs = calls.outputs(u, problem.model_rows(u), layout)[0]
    if calls.complaint:
        return f"warning: The coarse model gives no number at the medians: {calls.complaint}."
    return f"There the coarse model gives {layout.labels[0]} = {outputs[0]:.6g}."
