"""Random grids in AC, with limits that are passed at a mild level, and their probabilities by plain Monte Carlo.

The reference shares the power flow with the estimate, and nothing of its search or sampling.
"""

from dataclasses import replace

import numpy as np

import tailprob as tp
from tailprob.grid.cases import columns as col

KINDS = ["a voltage that rises and falls", "rare states", "several farms", "outages"]
LOOSE_RATING, LOOSE_BAND = 1e5, (0.01, 1.99)
PILOT_FLOWS, REFERENCE_FLOWS = 20_000, 150_000


def flows_of(problem, rng, count):
    """Plain samples, solved in every state: a list of their flows, with the intact network last."""
    model = problem._model
    sizes = len(model.setting.farms), model.setting.uncertainty.factor.shape[1]
    u, v = (rng.standard_normal((count, size)) for size in sizes)
    x = model.x_of(model.setting.farms.changes(u), v)
    return [state.flows(x) for state in problem._states]


def by_monte_carlo(problem, count, seed=1):
    """The probability and its standard error, from so many samples."""
    rng, chances, terms = np.random.default_rng(seed), np.exp(problem._log_chances), []
    for _ in range(max(count // 2500, 1)):
        fails = np.array([flows.fails for flows in flows_of(problem, rng, 2500)])
        terms.append(chances @ fails if problem._is_rated else fails.any(axis=0))
    return np.mean(terms), np.std(terms) / np.size(terms) ** 0.5


class RandomGrid:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 2])
        self.kind = KINDS[seed % len(KINDS)]
        names = ["case14", "case30"] if self.kind == "outages" else ["case14", "case30", "case39", "case57"]
        self.name = str(rng.choice(names))
        case = tp.grid.read_case(self.name)
        bus, branch = case.bus.copy(), case.branch.copy()
        bus[:, [col.VMIN, col.VMAX]], branch[:, col.RATE_A] = LOOSE_BAND, LOOSE_RATING
        self.case = replace(case, bus=bus, branch=branch)
        self.options = {"model": "ac", "flow_limits": True, "voltage_limits": True}
        if rng.random() < 0.85:
            self.options |= {"random": "loads", "relative_sd": 10 ** rng.uniform(-1.8, -1)}
        load_buses = bus[bus[:, col.BUS_TYPE] == 1, col.BUS_I].astype(int)
        count = rng.integers(3, 7) if self.kind == "several farms" else rng.integers(1, 3)
        self.sites = rng.choice(load_buses, count, replace=False).tolist()
        self.options["injections"] = {site: self._injection(site, count) for site in self.sites}
        self.options["injection_correlation"] = float(rng.choice([0, 0.5, 0.9]))
        if self.kind == "outages":
            self._add_outages()
        self._set_limits()

    def __str__(self):
        outages = len(self.problem()._states) - 1
        rates = " with rates" if "outage_rates" in self.options else ""
        return f"{self.name}, {len(self.sites)} injections" + (f", {outages} outages{rates}" if outages else "")

    def problem(self):
        return tp.grid.limit_violation(self.case, **self.options)

    def reference(self):
        problem = self.problem()
        return by_monte_carlo(problem, max(REFERENCE_FLOWS // len(problem._states), 30_000))

    def _most_mw(self, site, sign):
        """The largest injection of this sign that has a power flow."""
        problem = tp.grid.limit_violation(self.case, model="ac", flow_limits=True, sd={site: 1})
        sizes = np.geomspace(5, 20_000, 120)
        return sizes[problem._states[-1].flows(sign * sizes[:, None]).is_solved.argmin() - 1]

    def _injection(self, site, count):
        rng = self.rng
        if self.kind == "rare states" and (site == self.sites[0] or rng.random() < 0.5):
            sign = rng.choice([-1, 1])
            size = sign * self._most_mw(site, sign) * rng.uniform(0.2, 0.85) / count
            usual, rare = tp.normal(0, 0.02 * abs(size)), tp.normal(size, rng.uniform(0.02, 0.2) * abs(size))
            chance = 10 ** rng.uniform(-3, -2)
            return tp.mixture([usual, rare], [1 - chance, chance])
        share = rng.uniform(0.25, 0.55) if self.kind == "outages" else rng.uniform(0.6, 0.97)
        wind = tp.weibull(shape=2, scale=rng.uniform(3.5, 6))
        return tp.grid.wind_farm(share * self._most_mw(site, 1) / count**0.7, wind)

    def _add_outages(self):
        rng = self.rng
        names = self._with(outages="branches").setting.outages
        network = self.problem().setting.network
        candidates = [names.name(network, outage) for outage in range(len(names))]
        chosen = rng.choice(candidates, min(rng.choice([3, 16]), len(candidates)), replace=False).tolist()
        self.options |= {"outages": chosen} | ({"outage_rates": 0.01} if rng.random() < 0.4 else {})

    def _with(self, **options):
        return tp.grid.limit_violation(self.case, **self.options | options)

    def _set_limits(self):
        """A few limits are each put where the worst state passes them with a small chance."""
        rng, problem = self.rng, self.problem()
        monitored, states = problem._model.monitored, problem._states
        solved = flows_of(problem, rng, max(PILOT_FLOWS // len(states), 5000))
        if problem._is_rated:
            # Limits that only the worst state passes would make a level too rare for plain samples.
            solved, states = solved[-1:], states[-1:]
        values = np.max([monitored.side_values(flows.values) for flows in solved], axis=0).reshape(
            -1, monitored.count, 2
        )
        at_the_mean = np.max([monitored.side_values(state.base_values()[None]) for state in states], axis=0).reshape(
            -1, 2
        )
        voltages = np.flatnonzero((monitored.kinds == "voltage") & (np.ptp(values[..., 0], axis=0) > 1e-6))
        at_a_site = voltages[np.isin(self.case.bus[monitored.rows[voltages], col.BUS_I], self.sites)]
        limits = [(rng.choice(at_a_site), 0)]
        limits += [(rng.choice(voltages), rng.integers(2)) for _ in range(rng.integers(4))]
        limits += [(rng.integers(monitored.flow_count), None) for _ in range(rng.integers(3))]
        for quantity, side in limits:
            sides = slice(None) if side is None else slice(side, side + 1)
            limit = np.quantile(values[:, quantity, sides].max(axis=1), 1 - 10 ** rng.uniform(-3.3, -2.3))
            if limit <= at_the_mean[quantity, sides].max() + 1e-6:
                continue
            # A quantile may fall on an output that has a chance of its own, where rounding would decide.
            limit -= 1e-3 * rng.random() * (limit - at_the_mean[quantity, sides].max())
            if side is None:
                self.case.branch[monitored.rows[quantity], col.RATE_A] = limit
            else:
                self.case.bus[monitored.rows[quantity], (col.VMAX, col.VMIN)[side]] = abs(limit)
