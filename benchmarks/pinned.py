"""Seeded results of every question and method, to show that a change of the code has moved no digit.

`python pinned.py save FILE` before the change, and `python pinned.py check FILE [WORD ...]` after it. Words choose the
cases whose names have them. Digits depend on the processor and the libraries, so the file is not kept in the project.
"""

import hashlib
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import tailprob as tp

WIND = tp.weibull(shape=2, scale=8)
LOADS = {"random": "loads", "relative_sd": 0.03, "flow_limits": True}


def member(**options):
    inputs = {"R": tp.lognormal(10, 1), "S": tp.gumbel(4, 0.6), "W": tp.normal(0, 1)}
    return tp.Problem(lambda R, S, W, t: R - 0.05 * t - S - 0.1 * W**2, inputs, parameters={"t": 1.0}, **options)


def system():
    inputs = {"a": tp.normal(0, 1), "b": tp.weibull(shape=2, scale=1), "c": stats.bernoulli(1e-3)}
    modes = {"first": "3.6 - a", "second": "3.4 - b - 1.2 * c"}
    return tp.Problem(lambda a, b, c: {"y": a + b}, inputs, limit_states=modes)


def with_a_field():
    field = tp.RandomField(np.linspace(0, 1, 30), mean=5, sd=0.5, length=0.4)
    inputs = tp.Inputs({"f": field, "x": tp.gamma(2, 0.3), "y": tp.normal(0, 0.2)}, {("x", "y"): 0.4})
    return tp.Problem(lambda f, x, y: f.mean(axis=1) - x - y - 0.8, inputs)


def grid(**options):
    farms = {"injections": dict.fromkeys([4, 8, 16], tp.grid.wind_farm(500, WIND)), "injection_correlation": 0.6}
    options = LOADS | (farms if options.pop("has_farms", False) else {}) | options
    return tp.grid.limit_violation(tp.grid.read_case("case39"), participation="pmax", **options)


def replayed():
    errors = {4: 45 * np.random.default_rng(1).standard_t(4, 20_000)}
    return tp.grid.limit_violation(tp.grid.read_case("case39"), forecast_errors=errors, flow_limits=True)


def noisy():
    options = {"horizon": 3, "observe": 0, "level": 3.5, "backend": "scipy", "parameters": {"z": stats.bernoulli(1e-4)}}
    return tp.Excursion(lambda t, x, z: -x, [0.0], noise=lambda t, x, z: [1 + z], **options)


def oscillator():
    start, options = [tp.normal(0, 1), tp.normal(0, 1)], {"horizon": 4, "observe": 0, "level": 3, "backend": "scipy"}
    return tp.Excursion(lambda t, x: [x[1], -x[0] - 0.2 * x[1]], start, rtol=1e-4, **options)


def offline():
    problem = tp.Problem(tp.Offline({"g": 0}), {"a": tp.normal(0, 1), "b": tp.normal(0, 1)})
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "calls.sqlite"
        while True:
            try:
                return tp.estimate(problem, tp.Auto(batch_size=96), store=store, seed=1)
            except tp.CallsNeeded as needed:
                x = needed.batch.inputs
                tp.tell(problem, {"id": needed.batch.ids, "g": 4.5 - x["a"] - x["b"]}, store=store)


def fitted():
    values = stats.gumbel_r(10, 2).rvs(40, random_state=1)
    return [float(tp.fit(values, family).isf(1e-3)) for family in ("normal", "gumbel", "gev", "weibull")]


def analysed():
    result = tp.estimate(member(), seed=1)
    return [str(tp.sensitivities(result)), str(tp.design_values(result)), str(tp.input_importance(result))]


def estimate(build, method="auto", **options):
    return lambda: tp.estimate(build(), method, seed=1, **options)


def given():
    return member().given(tp.measured("R", 9.2, sd=0.5), tp.observed("S < 6.5"))


METHODS = ["form", "sorm", "design-point", "line", "directional", "subset", "ce", "icered", "active-learning"]
CASES = {
    "engine estimate": estimate(member),
    "engine system": estimate(system),
    "engine field": estimate(with_a_field),
    "engine coarse": estimate(lambda: member(coarse=lambda R, S, W, t: R - S, coarse_cost=0.001)),
    "engine evidence": estimate(given),
    "engine offline": offline,
    "design sweep": lambda: tp.sweep(member(), {"t": [0, 10, 20]}, seed=1),
    "design solve": lambda: tp.solve(member(), "t", (0, 60), reliability_index=3, seed=1),
    "design optimize": lambda: tp.optimize(member(), "-t", {"t": (0, 60)}, reliability_index=3, seed=1),
    "design lifetime": lambda: tp.lifetime(given(), "t", until=6, renewed=["W"], seed=1),
    "analysis threshold": lambda: tp.find_threshold(member(), 1e-3, seed=1),
    "analysis of a result": analysed,
    "inputs fits": fitted,
    **{f"methods {name}": estimate(member, name, target_cv=0.1) for name in METHODS},
    "methods rice": estimate(oscillator, "rice", target_cv=0.2, max_calls=1500),
    "methods noise": estimate(noisy, target_cv=0.1),
    "grid aloe": estimate(lambda: grid(outages="branches", flow_limits=1.7)),
    "grid rates": estimate(lambda: grid(outages="branches", outage_rates=1e-4)),
    "grid wind": estimate(lambda: grid(has_farms=True, outages=["16-17", "4-14"], flow_limits=1.2)),
    "grid ac": estimate(lambda: grid(has_farms=True, model="ac", outages="branches", flow_limits=1.8)),
    "grid dispatch": estimate(lambda: grid(dispatch_risk=1e-3, flow_limits=0.95)),
    "grid record": estimate(replayed),
}


def numbers_in(data):
    """All numbers in order, without the keys and the messages, which may be reworded."""
    if isinstance(data, dict):
        return [number for value in data.values() for number in numbers_in(value)]
    if isinstance(data, list | tuple):
        return [number for value in data for number in numbers_in(value)]
    return [data] if isinstance(data, int | float) else []


def digest(name):
    answer = CASES[name]()
    if isinstance(answer, tp.Threshold):
        answer = [answer.value, *answer.interval, answer.result.calls]
    if isinstance(answer, list):
        answer = [[c for c in part if c.isdigit()] if isinstance(part, str) else part for part in answer]
    data = answer if isinstance(answer, list) else numbers_in(answer.to_dict())
    return hashlib.sha256(repr(data).encode()).hexdigest()[:16]


if __name__ == "__main__":
    action, path, *words = sys.argv[1:]
    digests = {name: digest(name) for name in CASES if not words or any(word in name for word in words)}
    if action == "save":
        Path(path).write_text(json.dumps(digests, indent=1))
    pinned = json.loads(Path(path).read_text())
    moved = [name for name, value in digests.items() if pinned[name] != value]
    print(f"{len(digests) - len(moved)} of {len(digests)} results are unchanged.", *moved, sep="\n")
    sys.exit(bool(moved))
