"""Solvers that run elsewhere: rounds through files, the same answers as an ordinary run, and the user's old runs."""

import csv
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import FIRST_SEED, ROOT, SCORE_HEADER, Scores, in_parallel, publish, score, score_row, table
from scipy import optimize, special

import tailprob as tp

SEEDS, BATCH = 20, 64
# OpenBLAS takes its kernel from this variable, so each round has another processor's last bits.
KERNELS = "Prescott", "Haswell", "Nehalem", "Sandybridge"
_TRUSS = """
[inputs]
E = { distribution = "lognormal", mean = 2.1e11, sd = 2.1e10, size = 2 }
chord = { distribution = "lognormal", mean = 2e-3, sd = 2e-4 }
diagonal = { distribution = "lognormal", mean = 1e-3, sd = 1e-4 }
P = { distribution = "gumbel", mean = 5e4, sd = 7.5e3, size = 6 }
[model]
offline = true
outputs = ["sag"]
[limit_states]
deflection = "0.12 - sag"
"""


def truss(E, chord, diagonal, P):
    """The 23-bar truss of Marelli and Sudret (2018), by the unit-load method."""
    chords, diagonals = P @ [36, 100, 140, 140, 100, 36], np.sqrt(2) * P @ [2, 6, 10, 10, 6, 2]
    return {"sag": chords / (E[:, 0] * chord) + diagonals / (E[:, 1] * diagonal)}


def beam(stiffness, dead, live, b, h, span):
    load = dead + live
    return {"stress": load * span**2 * 6 / (8 * b * h**2), "sag": 60 * load * span**4 / (384 * stiffness * b * h**3)}


@functools.cache
def _aquifer():
    """Fifty Karhunen-Loeve terms of a log conductivity with variance 0.3 and length 0.1, and four sources."""
    x, k = np.linspace(0.001, 0.999, 500), np.arange(1, 51)
    w = np.array([optimize.brentq(lambda w, n=n: w + 2 * np.arctan(w / 10) - n * np.pi, 0, 200) for n in k])
    variances = 20 / (100 + w**2)
    terms = np.sqrt(0.6 * variances / (1 + variances)) * np.sin(x[:, None] * w + np.arctan(w / 10))
    return terms, sum(0.8 * special.ndtr((x - source) / 0.05) for source in (0.2, 0.4, 0.6, 0.8))


def groundwater(x):
    """The highest pressure head along an aquifer, whose far end is held at 1."""
    terms, recharge = _aquifer()
    slopes = (recharge - 1 + 0.2**0.5 * x[:, :1]) / np.exp(1 + x[:, 1:] @ terms.T)
    return {"head": 1 + np.cumsum(slopes[:, ::-1] / 500, axis=1).max(axis=1, initial=0)}


class Case(NamedTuple):
    study: str
    solver: object
    truth: float


CASES = {
    "23-bar truss": Case(_TRUSS, truss, 1.518e-3),
    "glulam beam": Case((ROOT / "examples/beam/offline.toml").read_text(), beam, 0.0),
}


def _problems(name):
    """The offline one, and the same with its solver in Python."""
    if name == "groundwater":
        return [tp.Problem(m, 51, limit_states={"g": "2.7 - head"}) for m in (tp.Offline(["head"]), groundwater)]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(CASES[name].study)
        offline = tp.load_study(path).problem
    return offline, tp.Problem(CASES[name].solver, offline.inputs, limit_states=offline.limit_states.modes)


@functools.cache
def _truth(name):
    """The beam's is by a hundred times the usual samples of its formulas."""
    if name == "groundwater":
        return 3.184e-5
    study = tp.load_study(ROOT / "examples/beam/study.toml")
    return (
        CASES[name].truth
        or tp.estimate(study.problem, "design-point", target_cv=0.003, max_calls=5e6, seed=0).probability
    )


def _by_files(name, seed, question=("ask",), kernels=KERNELS):
    """The answer, and the rows of each round."""
    rng, rounds = np.random.default_rng(seed), []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(CASES[name].study)
        for kernel in itertools.cycle(kernels):
            command = [sys.executable, "-m", "tailprob"]
            env = os.environ | {"OPENBLAS_CORETYPE": kernel}
            run = functools.partial(subprocess.run, cwd=folder, env=env, stdout=subprocess.PIPE, check=True)
            options = ["--store", "calls.db", "--seed", str(seed), "--batch-size", str(BATCH), "--out", "batch.csv"]
            answer = json.loads(run([*command, *question, "study.toml", *options, "--json"]).stdout)
            if not (path := Path(folder, "batch.csv")).exists():
                return answer, rounds
            rounds.append(_solve(path, CASES[name].solver, rng))
            run([*command, "tell", "study.toml", "batch.csv", "--store", "calls.db"])
            path.unlink()
    raise AssertionError


def _solve(path, solver, rng):
    """As a spreadsheet would: in another order, and with six digits."""
    header, *rows = csv.reader(path.read_text().splitlines())
    exact = rng.permutation([[float(cell) for cell in row if cell] for row in rows])
    x, stems = np.char.mod("%.6g", exact).astype(float), np.array([name.split("[")[0] for name in header])
    inputs = {stem: x[:, stems[: x.shape[1]] == stem] for stem in stems[1 : x.shape[1]]}
    outputs = solver(**{stem: own[:, 0] if own.shape[1] == 1 else own for stem, own in inputs.items()})
    np.savetxt(path, np.column_stack([x, *outputs.values()]), "%.6g", ",", header=",".join(header), comments="")
    return [tuple(row[1:]) for row in exact]


def _row_of_files(job):
    answer, rounds = _by_files(*job)
    rows = list(itertools.chain(*rounds))
    return len(rounds), len(rows), len(rows) - len(set(rows)), answer


def files():
    rows = []
    for name in CASES:
        rounds, calls, twice, answers = zip(*in_parallel(_row_of_files, [(name, FIRST_SEED + s) for s in range(10)]))
        held = sum(a["interval"][0] <= _truth(name) <= a["interval"][1] for a in answers)
        converged = sum(answer["status"] == "converged" for answer in answers)
        counts = ", ".join(f"{count} in {rounds.count(count)}" for count in sorted(set(rounds)))
        rows.append([name, counts, f"{np.mean(calls):,.0f}", sum(twice), converged, held])
    header = ["model", "rounds, in so many runs", "calls", "asked twice", "converged", "interval holds"]
    publish("offline-files", table(header, rows))


def questions():
    asked = {
        "sweep": ("sweep", "--vary", "h=300:440:8"),
        "target": ("solve", "--vary", "h=280:480", "--reliability-index", "3.8"),
        "optimum": ("optimize", "--vary", "h=280:480", "--vary", "b=100:180", "--cost", "b*h", "--probability", "1e-4"),
        "threshold": ("run", "--mode", "deflection", "--target-probability", "1e-6"),
    }
    rows = []
    for title, question in asked.items():
        jobs = [("glulam beam", FIRST_SEED + s, question, own) for own in (KERNELS[:1], KERNELS) for s in range(2)]
        found = np.array([row[:2] for row in in_parallel(_row_of_files, jobs)]).reshape(2, -1, 2).mean(axis=1)
        rows.append([title, *(f"{calls:,.0f} in {rounds:.1f}" for rounds, calls in found)])
        print(rows[-1], flush=True)
    publish("offline-questions", table(["question", "one kernel", "another in each round"], rows))


def _in_python(name, seed):
    offline, solver, rounds = _problems(name)[0], CASES[name].solver, 0
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "calls.db")
        while len(batch := tp.ask(offline, store=store, batch_size=BATCH, seed=FIRST_SEED + seed)):
            tp.tell(offline, {"id": batch.ids, **solver(**batch.inputs)}, store=store)
            rounds += 1
    return score_row(batch.result, _truth(name)), rounds


def parity():
    rows = []
    for name in CASES:
        found, rounds = zip(*in_parallel(functools.partial(_in_python, name), range(SEEDS)))
        ordinary = score(lambda name=name: _problems(name)[1], _truth(name), tp.Auto(batch_size=BATCH), SEEDS)
        rows.append([name, "ask and tell", *Scores(*np.array(found).T).cells(), f"{min(rounds)} to {max(rounds)}"])
        rows.append([name, "ordinary", *ordinary.cells(), ""])
    publish("offline-parity", table(["model", "run", *SCORE_HEADER, "rounds"], rows))


def _with_old_runs(name, scale, seed):
    problem = _problems(name)[1]
    solver = groundwater if name == "groundwater" else CASES[name].solver
    with tempfile.TemporaryDirectory() as folder:
        store, u = Path(folder, "calls.db"), np.random.default_rng([seed, 1]).standard_normal((300, problem.dim))
        x = problem.inputs.by_name(problem.inputs.to_x(u))
        x = {key: own for key, own in x.items() if key in problem.model.sees}
        if scale:
            tp.tell(problem, x | {key: scale * own for key, own in solver(**x).items()}, store=store)
        result = tp.estimate(problem, store=store, seed=FIRST_SEED + seed)
    return *score_row(result, _truth(name)), any("contradict" in warning for warning in result.warnings)


def old_runs():
    rows = []
    for name, (title, scale) in itertools.product(
        ["groundwater", *CASES], {"none": 0, "300": 1, "300, 15% off": 0.85}.items()
    ):
        *scores, warned = np.array(in_parallel(functools.partial(_with_old_runs, name, scale), range(SEEDS))).T
        rows.append([name, title, *Scores(*scores).cells(), f"{warned.mean():.0%}"])
        print(rows[-1], np.median(scores[3]), flush=True)
    publish("offline-old-runs", table(["model", "old runs", *SCORE_HEADER, "warned"], rows))


STUDIES = [files, questions, parity, old_runs]
