"""Yearly maxima and declustered peaks of made-up daily records, beside pyextremes; and how fits' tails hold."""

import time

import numpy as np
import pandas as pd
from common import FIRST_SEED, in_parallel, publish, table
from pyextremes import get_extremes
from scipy import optimize, signal, stats

import tailprob as tp

SEEDS = range(10)


def _record(seed):
    days = pd.date_range("1990-01-01", "2019-12-31")
    weather = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(seed).standard_normal(len(days)))
    # pyextremes' years are all 365.2425 days long, so the floods come in summer, away from where the years differ.
    return pd.Series(np.exp(5 + 0.5 * weather - np.cos(2 * np.pi * days.dayofyear / 365)), days)


def _timed(function, *arguments, **keys):
    start = time.perf_counter()
    return function(*arguments, **keys), time.perf_counter() - start


def extremes():
    cases = {
        "yearly maxima": (tp.maxima, {}, {"method": "BM"}),
        "peaks, 3 days apart": (
            tp.peaks,
            {"threshold": 800, "separation": "3 days"},
            {"method": "POT", "threshold": 800, "r": "72h"},
        ),
    }
    table = (
        "| extremes | ours | pyextremes' | the same date and value | time over pyextremes' |\n" + "| --- " * 5 + "|\n"
    )
    for name, (function, keys, peers) in cases.items():
        totals = np.zeros(5)
        for record in map(_record, SEEDS):
            (own, own_time), (peer, peer_time) = _timed(function, record, **keys), _timed(get_extremes, record, **peers)
            same = set(zip(pd.DatetimeIndex(own.times), own)) & set(peer.items())
            totals += len(own), len(peer), len(same), own_time, peer_time
        table += f"| {name} | {totals[0]:,.0f} | {totals[1]:,.0f} | {totals[2]:,.0f} | {totals[3] / totals[4]:.2g} |\n"
    publish("extremes", table.rstrip())


TRUTHS = {
    "normal": stats.norm(10, 2),
    "lognormal": stats.lognorm(0.3),
    "gumbel": stats.gumbel_r(10, 2),
    "gev": stats.genextreme(-0.1, 10, 2),
    "pareto": stats.genpareto(0.1),
}
SIZES, RECORDS, LEVEL = (10, 20, 50), 400, 1e-4


def _passing(truth, law):
    """The true chance of passing the level that this law gives."""
    high = float(truth.isf(1e-12))
    if law.sf(high) > LEVEL:
        return 0.0
    return truth.sf(optimize.brentq(lambda x: float(law.sf(x)) - LEVEL, truth.median(), high, rtol=1e-4))


def _excess(family_and_size):
    """For the default fit, and for the best fit alone. A Pareto record has as many values again under its threshold."""
    family, size = family_and_size
    truth, options, rng = TRUTHS[family], {}, np.random.default_rng([FIRST_SEED, size])
    records = truth.rvs((RECORDS, size), random_state=rng)
    if family == "pareto":
        records, options = np.hstack([records, -rng.random(records.shape)]), {"threshold": 0}
    laws = ([tp.fit(x, family, predictive, missing=[], **options) for x in records] for predictive in (True, False))
    return [np.mean([_passing(truth, law) for law in fitted]) / LEVEL / (1 + bool(options)) for fitted in laws]


def fits():
    found = iter(in_parallel(_excess, [(family, size) for family in TRUTHS for size in SIZES]))
    rows = [[family, *("{:.2f} ({:.0f})".format(*next(found)) for _ in SIZES)] for family in TRUTHS]
    publish("fits", table(["family", *(f"{size} values" for size in SIZES)], rows))


STUDIES = [fits, extremes]
