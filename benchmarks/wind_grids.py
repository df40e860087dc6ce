"""Grids with bounded wind and in AC: against references, beside pandapower and the Gaussian model, and the dispatch."""

import sys
import time
from functools import partial

import numpy as np
from common import SCORE_HEADER, SEED_SHARE, publish, score, seconds, table
from isolated import measure
from random_grids import by_monte_carlo
from scipy import optimize

import tailprob as tp

SEEDS = max(round(20 * SEED_SHARE), 2)
WIND = tp.weibull(shape=2, scale=8)


def farms(mw, correlation=0.6, buses=(4, 8, 16, 21, 27)):
    injections = dict.fromkeys(buses, tp.grid.wind_farm(mw, WIND))
    return {"injections": injections, "injection_correlation": correlation, "participation": "pmax"}


def loads(sd, **options):
    return {"random": "loads", "relative_sd": sd} | options


def problem(name, options):
    return tp.grid.limit_violation(tp.grid.read_case(name), **{"model": "ac"} | options)


FIVE, LIMITED, SHARED = loads(0.03, flow_limits=True) | farms(380), {"reactive_limits": True}, {"participation": "pmax"}
# Each has its case, its options, its reference and the cv of that.
PUBLISHED = {
    "case39, DC": ("case39", FIVE | {"model": "dc"}, 9.02e-4, 0.024),
    "case39, AC": ("case39", FIVE, 5.39e-4, 0.03),
    "with voltages of 0.94 to 1.065": ("case39", FIVE | {"voltage_limits": (0.94, 1.065)}, 1.552e-2, 0.011),
    "case118, voltages over 0.936": ("case118", loads(0.1, voltage_limits=(0.936, None)) | SHARED, 5.58e-9, 0.01),
}
HARDER = {
    "a voltage that rises and falls": (
        "case30",
        loads(
            0.05, voltage_limits=(0.954, 1.154), injections={26: tp.grid.wind_farm(160, tp.weibull(shape=2, scale=4))}
        ),
        1.246e-3,
        0.028,
    ),
    "a collapse": ("case39", loads(0.28, angle_limit=3.0), 6.00e-4, 0.053),
    "a collapse, with reactive limits": ("case57", loads(0.5, angle_limit=3.0) | LIMITED, 9.13e-3, 0.013),
    "voltages, with reactive limits": (
        "case39",
        loads(0.07, voltage_limits=(0.96, 1.072)) | LIMITED | farms(300),
        5.90e-3,
        0.017,
    ),
    "wind alone": ("case39", {"flow_limits": True} | farms(380), 1.98e-4, 0.092),
    "farms correlated at 0.95": ("case39", loads(0.01, flow_limits=True) | farms(520, 0.95), 6.80e-4, 0.049),
    "currents, with random generators": (
        "case39",
        loads(0.06, random="both", flow_limits=1.08, flow_measure="current"),
        3.40e-4,
        0.07,
    ),
    "20 farms": (
        "case118",
        loads(0.05, angle_limit="19deg", voltage_limits=(0.93, 1.06)) | farms(150, 0.3, range(2, 118, 6)),
        1.33e-4,
        0.11,
    ),
    "four outages": (
        "case39",
        loads(0.04, flow_limits=1.25, outages=["16-17", "4-14", "gen 3", "gen 2"]) | farms(200),
        1.45e-3,
        0.065,
    ),
    "every branch out": (
        "case39",
        loads(0.05, flow_limits=1.68, voltage_limits=(0.89, 1.1), outages="branches") | farms(200),
        4.07e-3,
        0.09,
    ),
    "every branch out, by its chance": (
        "case39",
        FIVE | {"flow_limits": 1.05, "outages": "branches", "outage_rates": 1e-4},
        5.738e-4,
        0.003,
    ),
}


def _scored(cases, seeds):
    rows = []
    for title, (name, options, truth, cv) in cases.items():
        scores = score(partial(problem, name, options), truth, seeds=seeds)
        beyond = max(scores.rmse**2 - cv**2, 0) ** 0.5
        mean, _, _, calls = scores.cells()
        errors = abs(scores.ratio.mean() - 1) / np.hypot(cv, scores.ratio.std(ddof=1) / seeds**0.5)
        figures = f"{truth:.3g}", f"{cv:.1%}", mean, f"{errors:.1f}", f"{scores.ratio.std(ddof=1):.3f}", f"{beyond:.3f}"
        rows.append([title, *figures, calls, f"{scores.total_calls.max():,.0f}", f"{scores.converged.mean():.0%}"])
        print(rows[-1], flush=True)
    header = [
        "reference",
        "its cv",
        SCORE_HEADER[0],
        "errors off",
        "scatter",
        "beyond",
        "calls",
        "at most",
        "converged",
    ]
    return table([f"{seeds} seeds", *header], rows)


def references():
    publish("grid-wind", _scored(PUBLISHED, SEEDS))


def harder():
    publish("grid-ac", _scored(HARDER, max(SEEDS // 2, 2)))


def _large(name, flow_limits, *, is_gaussian=False, **options):
    case = tp.grid.read_case(name)
    buses, farm = case.bus[np.argsort(-case.bus[:, 2])[:20], 0].astype(int).tolist(), tp.grid.wind_farm(150, WIND)
    wind = farms(150, buses=buses)
    if is_gaussian:
        spreads = dict(zip(case.bus[:, 0].astype(int).tolist(), 0.03 * np.abs(case.bus[:, 2]) * (case.bus[:, 1] != 3)))
        spreads |= {bus: np.hypot(spreads[bus], farm.std()) for bus in buses}
        wind = SHARED | {"sd": spreads, "mean": dict.fromkeys(buses, farm.mean())}
        wind |= {"correlation": (buses, 0.6 + 0.4 * np.eye(20))}
    options |= wind if is_gaussian else loads(0.03) | wind
    result = tp.estimate(tp.grid.limit_violation(case, flow_limits=flow_limits, **options), seed=1)
    assert result.status == "converged"
    return result


def times():
    import pandapower
    import pandapower.networks

    in_ac = partial(_large, "case1354pegase", 1.11, model="ac", voltage_limits=(0.9, 1.095))
    result, net = in_ac(), pandapower.networks.case1354pegase()
    ours, memory, one = seconds(in_ac, 2), measure(in_ac)[1], seconds(partial(pandapower.runpp, net), 10)
    rows = [
        ["case1354pegase, AC", f"{result.probability:.2g}", f"{result.calls:,} flows", f"{ours:.1f}", f"{memory:.0f}"]
    ]
    rows[-1].append(f"{one * result.calls / ours:.0f} times as fast as pandapower's `runpp` for those flows alone")
    for title, options in (
        ("DC", {"flow_limits": 1.04}),
        ("DC, every branch out", {"flow_limits": 1.5, "outages": "branches", "set_aside": True}),
    ):
        in_dc = partial(_large, "case2869pegase", **options)
        result, ours, theirs = in_dc(), seconds(in_dc), seconds(partial(in_dc, is_gaussian=True))
        figures = f"{result.probability:.2g}", f"{result.calls:,} samples", f"{ours:.1f}", f"{measure(in_dc)[1]:.0f}"
        rows.append([f"case2869pegase, {title}", *figures, f"{ours / theirs:.0f} times its Gaussian run"])
    publish("grid-wind-times", table(["case", "probability", "calls", "seconds", "peak MB", "which is"], rows))


def risk():
    case, rows = tp.grid.read_case("pglib_opf_case118_ieee"), []

    def fresh(own):
        return tp.estimate(tp.grid.limit_violation(own, flow_limits=True, **loads(0.03)), seed=1000).probability

    margin = optimize.brentq(lambda margin: np.log(fresh(tp.grid.dispatch(case, margin)) / 1e-4), 0.01, 0.2) + 1e-6
    dispatches = {"no margin": {}, f"a flat margin of {margin:.1%}": {"margin": margin}}
    for title, options in (dispatches | {"for the risk": loads(0.03, probability=1e-4)}).items():
        own = tp.grid.dispatch(case, **options)
        rows.append([title, f"{fresh(own):.2e}", f"{own.dispatch_cost:,.0f}"])
    publish("grid-risk", table(["dispatch", "risk in a fresh run", "cost"], rows))


STUDIES = [references, harder, times, risk]

if __name__ == "__main__":
    for title, (name, options, *_) in HARDER.items():
        start = time.monotonic()
        probability, error = by_monte_carlo(problem(name, options), int(sys.argv[1]))
        print(title, probability, error / probability, f"{time.monotonic() - start:.0f} s", flush=True)
