"""How often a fit's rare level is really passed, over many made-up records."""

import numpy as np
from common import FIRST_SEED, in_parallel, publish, table
from scipy import optimize, stats

import tailprob as tp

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


STUDIES = [fits]
