"""What a coarse model saves: on formulas, and on two meshes in CalculiX."""

import copy
import functools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import offline
from common import FIRST_SEED, ROOT, SCORE_HEADER, Scores, in_parallel, publish, score, score_row, table
from structures import models

import tailprob as tp


def _chords_alone(E, chord, P):
    """A unity check that leaves out the diagonals."""
    return {"sag": P @ [36, 100, 140, 140, 100, 36] / (E[:, 0] * chord) / 0.12}


def _few_cells(x):
    terms, recharge = (own.reshape(25, 20, -1).mean(axis=1) for own in offline._aquifer())
    slopes = (recharge.T - 1 + 0.2**0.5 * x[:, :1]) / np.exp(1 + x[:, 1:] @ terms.T)
    return {"head": 1 + np.cumsum(slopes[:, ::-1] / 25, axis=1).max(axis=1, initial=0)}


def _pair(name, has_coarse):
    if name == "hangers, one output":
        fine = next(example for example in models() if example.name == "hangers-13, one output").problem()
        model, states = fine.model.function, None

        def coarse(strengths, load):  # all take the same share
            return strengths.min(axis=1) - load

    else:
        fine = offline._problems(name)[1]
        model, states, coarse = fine.model.function, fine.limit_states.modes, _COARSE[name]
    more = {"coarse": coarse, "coarse_cost": 0.001} if has_coarse else {}
    return tp.Problem(model, fine.inputs, limit_states=states, **more)


_COARSE = {"23-bar truss": _chords_alone, "groundwater": _few_cells}


def pairs():
    truths = {name: offline._truth(name) for name in _COARSE}
    truths["hangers, one output"] = next(own.probability for own in models() if own.name == "hangers-13, one output")
    rows = []
    for name, truth in truths.items():
        for title, has_coarse, budget in (("without", False, 10**5), ("with", True, 10**5), ("with, in 64", True, 64)):
            found = score(functools.partial(_pair, name, has_coarse), truth, seeds=10, max_calls=budget)
            rows.append([name, title, *found.cells()])
    publish("coarse", table(["10 seeds", "coarse model", *SCORE_HEADER], rows))


def _on_meshes(path, truth, job):
    has_coarse, budget, seed = job
    problem = copy.copy(tp.load_study(path).problem)
    problem.coarse_model = problem.coarse_model if has_coarse else None
    result = tp.estimate(problem, max_calls=budget, seed=FIRST_SEED + seed)
    return *score_row(result, truth), result.coarse_calls * problem.coarse_cost


def meshes():
    with tempfile.TemporaryDirectory() as folder:
        bracket = Path(shutil.copytree(ROOT / "examples" / "bracket", Path(folder, "bracket")))
        for mesh in (("42", "14", "fine.template"), ("12", "4", "coarse.template")):
            subprocess.run([sys.executable, "mesh.py", *mesh], cwd=bracket, check=True)
        run, rows = functools.partial(_on_meshes, bracket / "two-meshes.toml", _fine_truth(bracket)), []
        for has_coarse, budget in ((True, 24), (False, 24), (False, 48)):
            *scores, cost = np.array(in_parallel(run, [(has_coarse, budget, seed) for seed in range(6)])).T
            rows.append(["yes" if has_coarse else "no", *Scores(*scores).cells(), f"{cost.mean():.0f}"])
    publish(
        "coarse-mesh", table(["with the coarse mesh, 6 seeds", *SCORE_HEADER, "the coarse ones, in fine calls"], rows)
    )


def _fine_truth(bracket):
    """The plate is linear, so two calls give its response to any load, and a formula does the rest."""
    problem = tp.load_study(bracket / "two-meshes.toml").problem
    by_down, by_pull = (problem.model(np.array([[1, 1, 12, 12, *loads]], float)).values[0] for loads in np.eye(2))

    def response(E, t, down, pull):
        values = (np.outer(down, by_down) + np.outer(pull, by_pull)) * 12 / t[:, None]
        return {"tip": values[:, 0] / E, "sxx": values[:, 1:]}

    inputs = {name: law for name, law in problem.inputs.marginals.items() if name != "nominal"}
    exact = tp.Problem(response, inputs, limit_states=problem.limit_states.modes)
    return tp.estimate(exact, "design-point", target_cv=0.003, max_calls=5e6, seed=0).probability


STUDIES = [pairs, meshes]
