"""Pystra 2's active learning on rp8, as JSON rows of estimate, calls and seconds. It needs Python 3.12 or newer."""

import json
import sys
import time
import warnings

import pystra

first_seed, seeds, samples = map(int, sys.argv[1:])
model = pystra.StochasticModel()
for name, (mean, sd) in zip("abcdhv", [(120, 12)] * 4 + [(50, 10), (40, 8)]):
    model.add_variable(pystra.Lognormal(name, mean, sd))
margin = pystra.LimitState(lambda a, b, c, d, h, v: a + 2 * b + 2 * c + d - 5 * h - 5 * v)
warnings.simplefilter("ignore")
rows = []
for seed in range(first_seed, first_seed + seeds):
    start = time.perf_counter()
    found = pystra.ActiveLearning(model, margin, n_candidates=samples // 10, n_estimation=samples, rng=seed).run()
    rows.append([found.estimate.failure_probability, found.n_limit_state_evaluations, time.perf_counter() - start])
print(json.dumps(rows))
