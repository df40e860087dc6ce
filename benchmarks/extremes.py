"""Yearly maxima and declustered peaks of made-up daily records, beside pyextremes."""

import time

import numpy as np
import pandas as pd
from common import publish
from pyextremes import get_extremes
from scipy import signal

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


STUDIES = [extremes]
