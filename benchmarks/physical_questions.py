"""The random trial of grids in AC and of equations with noise.

`python physical_questions.py grids|equations FIRST COUNT` runs those seeds, and prints a line for each.
"""

import sys
import time
from functools import partial

import numpy as np
import random_equations
import random_grids
from common import FIRST_SEED, SEED_SHARE, each_in_parallel, publish, table
from questions import Outcome, summary_of

import tailprob as tp

FAMILIES = {
    "grids": (random_grids.RandomGrid, random_grids.KINDS),
    "equations": (random_equations.RandomEquation, random_equations.KINDS),
}
MAX_CALLS = 30_000


def run_question(family, seed):
    """The reference's own error counts in the miss, and widens the interval."""
    question = FAMILIES[family][0](seed)
    (exact, error), start = question.reference(), time.monotonic()
    result = tp.estimate(question.problem(), seed=seed, max_calls=MAX_CALLS)
    miss = (result.probability - exact) / max(np.hypot(result.std_error, error), 1e-300)
    low, high = np.hypot(np.array(result.interval()) - result.probability, 1.96 * error)
    is_covered = -low <= exact - result.probability <= high
    figures = result.status == "converged", np.array([miss]), np.array([is_covered]), result.calls
    return Outcome(seed, question.kind, "none", str(question), *figures, time.monotonic() - start)


def run_trial(family, seeds):
    outcomes = []
    for outcome in each_in_parallel(partial(run_question, family), seeds):
        print(outcome, flush=True)
        outcomes.append(outcome)
    groups = {kind: [outcome for outcome in outcomes if outcome.kind == kind] for kind in FAMILIES[family][1]}
    rows = [[name, *summary_of(group)] for name, group in (groups | {"all": outcomes}).items() if group]
    header = [f"seeds {seeds[0]} to {seeds[-1]}", "asked", "converged", "and 4 errors off", "coverage", "median calls"]
    return table(header, rows)


def grids():
    publish("trial-grids", run_trial("grids", range(FIRST_SEED, FIRST_SEED + round(100 * SEED_SHARE))))


def equations():
    publish("trial-equations", run_trial("equations", range(FIRST_SEED, FIRST_SEED + round(100 * SEED_SHARE))))


STUDIES = [grids, equations]

if __name__ == "__main__":
    first, count = map(int, sys.argv[2:])
    print(run_trial(sys.argv[1], range(first, first + count)))
