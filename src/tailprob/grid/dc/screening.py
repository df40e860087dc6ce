"""Finding the few constraints that matter without a sparse solve for every one.

A quantity's squared responses to k random injection patterns sum to its variance times a chi-squared
variable, which bounds its standard deviation from above. Exact solves then go only to the constraints
whose bound lets them matter.
"""

import math

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Mask, floats, log_sum, squared_norms
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.quantities import Quantities
from tailprob.grid.injections.uncertainty import Uncertainty

_STAGES = (96, 192, 384, 768, 1536)
_MISS_PER_STAGE = 1e-10  # the chance that any one of a stage's bounds is wrong; five stages stay under 1e-9
LOG_NEGLIGIBLE_INTACT = math.log(1e-8)
_BLOCK = 16
ROUNDING = 1e-9


class Screen:
    """`sd` is exact where `is_exact`, and an upper bound elsewhere. What it learns serves every limit of a sweep."""

    def __init__(self, network: Network, uncertainty: Uncertainty, quantities: Quantities) -> None:
        self.network, self.uncertainty, self.quantities = network, uncertainty, quantities
        count = len(quantities.base)
        self.sd, self.is_exact = np.zeros(count), np.zeros(count, bool)
        self._squares, self._probes = np.zeros(count), 0
        self._rng = np.random.default_rng(0)  # the problem must not depend on the estimate's seed
        self._probe_further()
        # Under this, a standard deviation is rounding: the constraint is never or always violated.
        self.noise = np.zeros(count)
        for kind in np.unique(quantities.kinds):
            self.noise[quantities.kinds == kind] = 1e-11 * self.sd[quantities.kinds == kind].max() + 1e-13

    def log_probabilities(self, gaps: Array) -> Array:
        """For each side of each quantity: exact for all that matter, and upper bounds for the rest."""
        while True:
            logs = self._bounds(gaps)
            open_rows = np.flatnonzero(~self.is_exact)
            bounds = np.logaddexp(*logs[open_rows].T)
            order = np.argsort(bounds, kind="stable")
            known = min(log_sum(logs[self.is_exact]), 0.0)
            needed = open_rows[order[np.logaddexp.accumulate(bounds[order]) > known + LOG_NEGLIGIBLE_INTACT]][::-1]
            if not len(needed):
                return logs
            if self.is_exact.any() and len(needed) > 2 * self._probes and self._probes < _STAGES[-1]:
                self._probe_further()
                continue
            for rows in blocks(needed[: max(_BLOCK, min(int(self.is_exact.sum()), len(needed) // 2))]):
                self.sd[rows] = np.sqrt(squared_norms(self.sensitivities(rows) @ self.uncertainty.factor))
                self.is_exact[rows] = True

    def _bounds(self, gaps: Array) -> Array:
        is_fixed = (self.sd <= self.noise)[:, None]
        logs = special.log_ndtr(-gaps / np.maximum(self.sd, self.noise)[:, None])
        logs[~self.is_exact[:, None] & (gaps < 0)] = 0.0  # past a limit, it is the smaller sd that is worse
        return np.where(is_fixed, np.where(is_violated(gaps), 0.0, -np.inf), logs)

    def sensitivities(self, rows: Indices, quantities: Quantities | None = None) -> Array:
        """How these quantities, by default among the limited ones, change with each random injection, per MW."""
        network, own = self.network, quantities or self.quantities
        parts = [network.adjoint(own.on_state[part].T.toarray())[self.uncertainty.buses].T for part in blocks(rows)]
        return floats(np.vstack(parts) / network.case.base_mva + own.on_injections[rows].toarray())

    def responses(self, u: Array, quantities: Quantities) -> Array:
        """Each quantity's change for each column of u."""
        return responses_to(self.network, self.uncertainty, quantities, self.uncertainty.factor @ u)

    def _probe_further(self) -> None:
        total, dim = (next(stage for stage in _STAGES if stage > self._probes), self.uncertainty.factor.shape[1])
        if dim <= total:  # then one solve for each standard normal is cheaper, and exact
            squares = (self._squared_responses(np.eye(dim)[:, columns]) for columns in blocks(np.arange(dim)))
            self.sd = np.sqrt(sum(squares, np.zeros(len(self.sd))))
            self.is_exact[:] = True
            return
        for _ in range((total - self._probes) // _BLOCK):
            self._squares += self._squared_responses(self._rng.standard_normal((dim, _BLOCK)))
        self._probes = total
        least = 2 * special.gammaincinv(total / 2, _MISS_PER_STAGE / len(self.sd))
        self.sd = np.where(self.is_exact, self.sd, np.sqrt(self._squares / least))

    def _squared_responses(self, u: Array) -> Array:
        return squared_norms(self.responses(u, self.quantities))


def responses_to(network: Network, uncertainty: Uncertainty, quantities: Quantities, changes: Array) -> Array:
    """Each quantity's change for each column of `changes`, which are in MW at the buses of the `uncertainty`."""
    loads = np.zeros((len(network.state), changes.shape[1]))
    loads[uncertainty.buses] = changes / network.case.base_mva
    return floats(quantities.on_state @ network.respond(loads) + quantities.on_injections @ changes)


def is_violated(gaps: Array | float) -> Mask:
    """Solved cases sit exactly on some of their limits, which is no violation."""
    return np.less(gaps, -ROUNDING)


def blocks(rows: Indices) -> list[Indices]:
    return [rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK)]
