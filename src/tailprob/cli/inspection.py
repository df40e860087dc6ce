"""The commands that estimate nothing."""

from pathlib import Path

import numpy as np

from tailprob.cli.options import Shared
from tailprob.examples import EXAMPLES
from tailprob.models.evaluator import Evaluator
from tailprob.problems.counted import CountedModel
from tailprob.report.tables import TextTable
from tailprob.report.terminal import print_json, say
from tailprob.study.loader import load_study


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


def check_study(path: Path) -> None:
    study = load_study(path)
    problem, origin = study.problem, np.zeros((1, study.problem.dim))
    medians = dict(zip(problem.inputs.labels, problem.inputs.to_x(origin)[0]))
    rows = [
        [name, f"{medians[name]:.6g}" if name in medians else "", text] for name, text in problem.inputs.describe()[:40]
    ]
    say(study.title, str(TextTable("Inputs", ["input", "median", "distribution"], rows)))
    problem.on_error = "raise"
    value = float(CountedModel(problem, 1, np.random.default_rng(0), Evaluator()).g(origin)[0])
    verdict = "safe" if value > 0 else "a failure. Failure is g <= 0: is the sign right?"
    say(
        f"The study is valid. At the medians g = {value:.6g}, which is {verdict}{'.' * (value > 0)}", *problem._warnings
    )
