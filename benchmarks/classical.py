"""Monte Carlo, SORM and subset simulation."""

import time
from functools import partial

import numpy as np
import openturns as ot
import peers
from common import publish, score, seconds, table
from isolated import measure
from scipy import special

import tailprob as tp


def _plain(count):
    tp.estimate(tp.examples.get("rp8").problem(), "monte-carlo", target_cv=None, max_calls=count, seed=1)


def monte_carlo():
    marginals = [ot.LogNormalMuSigma(*moments).getDistribution() for moments in [(120, 12)] * 4 + [(50, 10), (40, 8)]]
    function = ot.SymbolicFunction(list("abcdhv"), ["a + 2 * b + 2 * c + d - 5 * h - 5 * v"])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.JointDistribution(marginals)))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)

    def peer(size):
        return peers.finish(
            ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment()), 10**7 // size, size, 0.0
        )

    ours, theirs = (
        seconds(partial(_plain, 10**7)),
        min(seconds(partial(peer, size), 1) for size in (10**3, 10**4, 10**5)),
    )
    memory = [f"{measure(partial(_plain, count))[1]:.0f}" for count in (10**6, 10**7, 10**8)]
    row = [f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}", ", ".join(memory)]
    publish("monte-carlo", table(["tailprob, s", "OpenTURNS, s", "ratio", "peak MB at 1e6, 1e7, 1e8 samples"], [row]))


def sorm():
    result = tp.estimate(tp.examples.quadratic(10_000), "sorm", seed=1)
    error = result.probability / (special.ndtr(-4) / np.sqrt(21)) - 1
    publish(
        "sorm", table(["relative error", "calls", "gradients"], [[f"{error:.1e}", result.calls, result.gradient_calls]])
    )


def subset_error():
    rows = []
    for dim in (2, 1000):
        runs = score(partial(tp.examples.linear, dim, 4), special.ndtr(-4), "subset", 200, target_cv=0.9)
        reported, true = np.mean(runs.error / runs.ratio), runs.ratio.std(ddof=1) / runs.ratio.mean()
        rows.append([dim, f"{runs.ratio.mean():.3f}", f"{reported:.3f}", f"{true:.3f}", f"{runs.covered.mean():.0%}"])
    publish("subset-error", table(["inputs", "mean / true", "reported cv", "true scatter", "coverage"], rows))


def subset_speed():
    calls, count = [], 200

    def g(u):
        calls.append(len(u))
        return 4 - u.sum(axis=1) / 10

    def ours(seed):
        return tp.estimate(
            tp.Problem(g, 100), tp.SubsetSimulation(samples_per_level=2170), target_cv=0.9, seed=seed
        ).probability

    def theirs(seed):
        ot.RandomGenerator.SetSeed(seed)
        return peers.subset(peers.event_of(g, 100), 2000)

    def timed(solve, seed):
        calls.clear()
        start = time.perf_counter()
        return solve(seed) / special.ndtr(-4), time.perf_counter() - start, sum(calls)

    ours(count), theirs(count)  # loads the modules
    # In turns of 20 seeds, so that a busy spell of the machine slows both.
    turns = [
        [[timed(solve, first + i) for i in range(20)] for solve in (ours, theirs)] for first in range(0, count, 20)
    ]
    rows, times = [], []
    for name, runs in zip(("tailprob", "OpenTURNS"), np.swapaxes(turns, 0, 1)):
        ratios, durations, spent = runs.reshape(count, 3).T
        times.append(durations.mean())
        rmse = np.sqrt(np.mean((ratios - 1) ** 2))
        rows.append([name, f"{spent.mean():,.0f}", f"{rmse:.3f}", f"{times[-1]:.3f}", f"{times[-1] / times[0]:.1f}"])
    publish("subset-speed", table(["d = 100, 200 seeds", "calls", "true RMSE", "seconds", "time ratio"], rows))


STUDIES = [monte_carlo, sorm, subset_error, subset_speed]
