"""The automatic method beside the best of OpenTURNS's, picked for each problem with hindsight."""

import time
from functools import partial

import numpy as np
import openturns as ot
import peers
from common import SCORE_HEADER, in_parallel, publish, score, seconds, table
from invented import development, late

import tailprob as tp
from tailprob.examples.structural import STRUCTURAL

PEER_SEEDS, PEER_SECONDS, PEER_CALLS = 12, 2, 100_000


def cost(calls, rmse):
    """Calls, scaled up to a true error of 5%. Sampling would scale so; no method is credited for doing better."""
    return calls * max(1, (rmse / 0.05) ** 2)


def in_standard_space(problem):
    return lambda u: problem._model(problem.inputs.to_x(u)).values[:, 0]


def _peer_cost(example, method):
    """Infinite unless the method runs, and its mean is within 15% or two standard errors of the truth."""
    problem, calls, ratios, start = example.problem(), [], [], time.monotonic()

    def g(u):
        calls.append(len(u))
        if sum(calls) > PEER_CALLS * (len(ratios) + 1) or time.monotonic() > start + 8 * PEER_SECONDS:
            raise TimeoutError
        return in_standard_space(problem)(u)

    if problem.dim > peers.METHODS[method]:
        return np.inf
    try:
        while len(ratios) < PEER_SEEDS and (len(ratios) < 4 or time.monotonic() < start + PEER_SECONDS):
            ot.RandomGenerator.SetSeed(len(ratios))
            ratios.append(method(peers.event_of(g, problem.dim)) / example.probability)
    except Exception:
        return np.inf
    errors = np.array(ratios) - 1
    if not abs(errors.mean()) < max(0.15, min(2 * errors.std() / len(errors) ** 0.5, 0.5)):
        return np.inf
    return cost(sum(calls) / len(errors), np.sqrt(np.mean(errors**2)))


def _board(name, examples, seeds, with_peer=True):
    rows, gains, coverages = [], [], []
    for example in examples:
        runs = score(example.problem, example.probability, seeds=seeds)
        coverages.append(runs.covered.mean())
        rows.append([example.name, example.problem().dim, f"{example.probability:.1e}", *runs.cells()])
        if with_peer:
            costs = dict(zip(peers.METHODS, in_parallel(partial(_peer_cost, example), peers.METHODS)))
            best = min(costs, key=costs.get)
            gain = costs[best] / cost(runs.total_calls.mean(), runs.rmse)
            gains += [gain] * bool(np.isfinite(gain))
            rows[-1] += (
                [f"{best.__name__.replace('_', ' ')}, {costs[best]:,.0f}", f"{gain:.1f}"]
                if np.isfinite(gain)
                else ["none is right", ""]
            )
        print(rows[-1], flush=True)
    note = f"{seeds} seeds each. Coverage overall is {np.mean(coverages):.1%}."
    note += f" The geometric mean gain is {np.exp(np.mean(np.log(gains))):.1f}." if gains else ""
    header = ["problem", "inputs", "p", *SCORE_HEADER, *(["best of OpenTURNS, and its cost", "gain"] * with_peer)]
    publish(name, f"{table(header, rows)}\n\n{note}")


def published():
    _board("scoreboard", [*map(tp.examples.get, ("linear", "quadratic", "quadratic-blind")), *STRUCTURAL], 10)


def awkward():
    _board("scoreboard-development", development(), 10, with_peer=False)


def unseen():
    _board("scoreboard-late", late(), 30)


def own_time():
    problem = tp.examples.get("rp8").problem()
    each = seconds(lambda: [tp.estimate(problem, seed=seed) for seed in range(10)], 1) / 10
    publish("own-time", f"`auto` takes {each:.2f} s a run on rp8, whose model costs nothing.")


STUDIES = [published, awkward, unseen, own_time]
