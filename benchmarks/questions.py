"""The random trial of questions: every kind of question, with every aid, on structures that have exact answers.

`python questions.py FIRST COUNT` runs those seeds, and prints a line for each.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import FIRST_SEED, SEED_SHARE, each_in_parallel, publish, table
from random_structures import FINDINGS, Structure, hidden_mode, random_regions

import tailprob as tp

KINDS = ["estimate", "evidence on inputs", "evidence on outputs", "sweep", "service life", "solve", "threshold"]
AIDS = ["none", "none", "none", "coarse model", "old runs", "offline"]
# An offline round replays all before it. So that the trial ends within an hour, the batches are large, and after these
# rounds the function takes over the store.
OFFLINE_BATCH, OFFLINE_ROUNDS = 256, 6
OLD_RUNS = 120


class Outcome(NamedTuple):
    """`errors` are the misses of the question's values in their own standard errors, and `covered` their intervals'."""

    seed: int
    kind: str
    aid: str
    description: str
    is_converged: bool
    errors: np.ndarray
    covered: np.ndarray
    calls: int
    seconds: float

    @property
    def is_missed(self):
        return bool(self.is_converged and np.abs(self.errors).max() > 4)

    def __str__(self):
        verdict = "MISSED" if self.is_missed else "converged" if self.is_converged else "not converged"
        worst = self.errors[np.abs(self.errors).argmax()]
        return (
            f"{self.seed}: {verdict}, {worst:+.1f} errors, {self.calls:,} calls, {self.seconds:.0f} s; "
            f"{self.kind}, {self.description}, aid: {self.aid}"
        )


class Question:
    """The parameter h runs from 0 to 1. In a service life it is the time over the life's length."""

    def __init__(self, seed, is_cheap=False):
        rng = np.random.default_rng([seed, 1])
        self.seed, self.kind, self.aid = seed, KINDS[seed % len(KINDS)], str(rng.choice(AIDS))
        self.is_cheap = is_cheap
        if is_cheap:
            self.aid = "none"  # A cheap model takes no coarse one, and no store.
        self.length = int(rng.integers(3, 9))
        is_life, is_family = self.kind == "service life", self.kind in ("sweep", "service life")
        self.values = np.arange(1, self.length + 1) / self.length if is_family else rng.uniform(0.2, 0.8, 1)
        has_evidence = self.kind.startswith("evidence") or (self.kind != "estimate" and rng.random() < 0.3)
        regions = random_regions(
            rng, rng.choice([1, 2, 3], p=[0.55, 0.35, 0.1]), (-1, 1) if self.kind == "sweep" else (0.6, 1.2)
        )
        layout = {
            "rho": rng.choice([0.5, 0.8] if has_evidence else [0.5, 0.8, 1] if is_life else [1]),
            "idle": round(np.exp(rng.uniform(0, np.log(16)))) - 1,
            "finding": rng.choice(FINDINGS)(rng) if has_evidence else None,
            "is_read_on_outputs": has_evidence and self.kind != "evidence on inputs" and rng.random() < 0.5,
            "are_modes_apart": rng.random() < 0.35,
        }
        layout["is_read_on_outputs"] |= self.kind == "evidence on outputs"
        self.visible = len(regions)
        if is_family and rng.random() < 0.6:
            value = rng.choice(self.values)
            usual = Structure(seed, regions, **layout).probability(value)
            regions.append(hidden_mode(rng, min(usual * 10 ** rng.uniform(-0.3, 1.5), 0.01), value))
        self.structure = Structure(seed, regions, **layout)
        self.offset = rng.uniform(-2, 2) if self.kind == "threshold" else 0.0
        self.coarse_bias, self.coarse_regions = rng.uniform(-0.4, 0.4), rng.integers(1, self.visible + 1)
        self.are_old_runs_wrong = rng.random() < 0.3

    def __str__(self):
        structure, parts = self.structure, [region.name.replace("_", " ") for region in self.structure.regions]
        text = " + ".join(parts) + (" apart" if structure.are_modes_apart else "")
        if structure.finding is not None:
            text += f", given {structure.finding.name} on {'outputs' if structure.is_read_on_outputs else 'inputs'}"
        return f"{text}, {self.problem().dim} inputs" + (f", {len(self.values)} values" if len(self.values) > 1 else "")

    def model(self, h, **values):
        return self.structure.outputs(values, self._share(h))

    def coarse(self, h, **values):
        return self.structure.outputs(values, self._share(h), self.coarse_regions, self.coarse_bias)

    def problem(self, *, is_offline=False):
        model, structure = self.model, self.structure
        if is_offline:
            outputs = {"margin": len(structure.regions) if structure.are_modes_apart else 0}
            model = tp.Offline(outputs | ({"y": 0} if structure.is_read_on_outputs else {}))
        problem = tp.Problem(
            model,
            structure.inputs,
            parameters={"h": float(self._parameter(self.values[0]))},
            limit_states={"g": f"margin + {self.offset}"},
            cheap=self.is_cheap,
            **({"coarse": self.coarse, "coarse_cost": 0.001} if self.aid == "coarse model" else {}),
        )
        # The evidence does not depend on the parameter, so it is taken at one value of it.
        evidence = [piece_at(piece, problem.parameters) for piece in structure.evidence()]
        return problem.given(*evidence) if evidence else problem

    def ask(self, problem, **options):
        structure, method = self.structure, tp.Auto(batch_size=OFFLINE_BATCH) if self.aid == "offline" else "auto"
        if self.kind == "sweep":
            return tp.sweep(problem, {"h": self.values}, method, **options)
        if self.kind == "service life":
            return tp.lifetime(problem, "h", method, until=self.length, renewed=structure.renewed, **options)
        exact = structure.probability(self.values[0])
        if self.kind == "solve":
            return tp.solve(problem, "h", (-0.5, 1.5), method, probability=exact, **options)
        if self.kind == "threshold":
            return tp.find_threshold(problem, exact, method, **options)
        return tp.estimate(problem, method, **options)

    def answer(self, folder):
        problem, options = self.problem(), {"seed": self.seed}
        if self.aid in ("old runs", "offline"):
            options |= {"store": Path(folder) / "calls.sqlite", "trust_store": True}
        if self.aid == "old runs":
            tp.tell(problem, self._old_runs(problem), store=options["store"])
        for _ in range(OFFLINE_ROUNDS if self.aid == "offline" else 0):
            offline = self.problem(is_offline=True)
            try:
                return self.ask(offline, **options)
            except tp.CallsNeeded as needed:
                tp.tell(offline, {"id": needed.batch.ids, **self._by_row(needed.batch.inputs)}, store=options["store"])
        return self.ask(problem, **options)

    def judged(self, answer):
        """Whether it is converged; each value's error, in standard errors; and whether each interval holds."""
        if self.kind in ("solve", "threshold"):
            exact, (low, high) = self.offset if self.kind == "threshold" else self.values[0], answer.interval
            reach = (high - answer.value) if exact > answer.value else (answer.value - low)
            error = (answer.value - exact) / max(reach / 1.96, 1e-300)
            return answer.result.status == "converged", [error], [low <= exact <= high]
        if self.kind == "service life":
            results, annual = [*answer.annual, *answer.cumulative], self.structure.first_failures(self.values)
            exact, is_converged = [*annual, *-np.expm1(np.log1p(-annual).cumsum())], answer.status == "converged"
        else:
            results = answer.results if self.kind == "sweep" else [answer]
            exact = [self.structure.probability(value) for value in self.values]
            is_converged = all(result.status == "converged" for result in results)
        errors = [(result.probability - p) / max(result.std_error, 1e-300) for result, p in zip(results, exact)]
        return is_converged, errors, [r.interval()[0] <= p <= r.interval()[1] for r, p in zip(results, exact)]

    def _share(self, parameter):
        return parameter / self.length if self.kind == "service life" else parameter

    def _parameter(self, share):
        return round(share * self.length) if self.kind == "service life" else share

    def _by_row(self, columns):
        """The model's outputs at rows that may each have their own h."""
        h, outputs = np.broadcast_to(columns["h"], len(columns["lasting"])), {}
        for value in np.unique(h):
            found = self.model(value, **{name: x[h == value] for name, x in columns.items() if name != "h"})
            for name, part in found.items():
                outputs.setdefault(name, np.zeros((len(h), *part.shape[1:])))[h == value] = part
        return outputs

    def _old_runs(self, problem):
        rng, inputs = np.random.default_rng(self.seed), problem.inputs
        columns = dict(inputs.by_name(inputs.to_x(1.5 * rng.standard_normal((OLD_RUNS, inputs.dim)))))
        columns["h"] = np.array([self._parameter(value) for value in rng.choice(self.values, OLD_RUNS)], float)
        outputs = self._by_row(columns)
        return columns | outputs | ({"margin": 0.7 * outputs["margin"] + 0.5} if self.are_old_runs_wrong else {})


def piece_at(piece, parameters):
    return type(piece)(**vars(piece) | {"at": dict(parameters)})


def run_question(seed, is_cheap=False):
    question, start = Question(seed, is_cheap), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        try:
            answer = question.answer(folder)
        except tp.TailprobError as error:
            calls, figures, refusal = 0, (False, [0.0], []), f" [{str(error)[:80]}]"
        else:
            calls, figures, refusal = getattr(answer, "calls", None) or answer.result.calls, question.judged(answer), ""
    is_converged, errors, covered = figures
    names = seed, question.kind, question.aid, f"{question}{refusal}"
    return Outcome(*names, is_converged, np.array(errors), np.array(covered, bool), calls, time.monotonic() - start)


def run_trial(seeds):
    outcomes = []
    for outcome in each_in_parallel(run_question, seeds):
        print(outcome, flush=True)
        outcomes.append(outcome)
    return f"{table_of(outcomes, KINDS)} The seeds are {seeds[0]} to {seeds[-1]}."


def table_of(outcomes, kinds):
    groups = {kind: [outcome for outcome in outcomes if outcome.kind == kind] for kind in kinds}
    groups |= {f"with {aid}": [outcome for outcome in outcomes if outcome.aid == aid] for aid in AIDS[3:]}
    rows = [[name, *summary_of(group)] for name, group in (groups | {"all": outcomes}).items() if group]
    missed = ", ".join(str(outcome.seed) for outcome in outcomes if outcome.is_missed) or "none"
    header = ["question", "asked", "converged", "and 4 errors off", "coverage", "median calls"]
    return f"{table(header, rows)}\n\nConverged and four errors off: {missed}."


def summary_of(outcomes):
    """Each question counts once in the coverage, however many values it has."""
    coverage = np.mean([outcome.covered.mean() for outcome in outcomes if len(outcome.covered)] or [np.nan])
    return [
        len(outcomes),
        sum(outcome.is_converged for outcome in outcomes),
        sum(outcome.is_missed for outcome in outcomes),
        f"{coverage:.1%}",
        f"{np.median([outcome.calls for outcome in outcomes]):,.0f}",
    ]


def trial():
    publish("questions", run_trial(range(20 * FIRST_SEED, 20 * FIRST_SEED + round(600 * SEED_SHARE))))


STUDIES = [trial]

if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print(run_trial(range(first, first + count)))
