"""Finding the few constraints that matter under Gaussian injections, without a sparse solve for every one.

A limit with the gap d (the room that is left with no randomness) is violated with probability Phi(-d / sd), and the
exact sd of its quantity takes one solve. But the quantity's squared responses to k random patterns of injections sum to
sd^2 times a chi-squared variable with k degrees of freedom. So k solves, the "probes", bound every sd from above. Exact
solves then go only to the constraints whose bound lets them matter.

A quantity is a flow, an angle or a generation, in MW or degrees, and a constraint is one side of its limit. `network`
is the solved DC power flow. `uncertainty` describes the Gaussian injections, which change by factor @ u in MW, where u
holds independent standard normals.
"""

import math

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, Mask, floats, log_sum, squared_norms
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.quantities import Quantities
from tailprob.grid.injections.uncertainty import Uncertainty

# These are the total numbers of probes at each stage. More probes give tighter bounds, and so fewer exact solves.
_STAGES = (96, 192, 384, 768, 1536)
# This is the chance that any bound of one stage is wrong. A smaller chance would loosen the bounds.
_MISS_PER_STAGE = 1e-10
# Constraints stay mere bounds if together they add under this share of the others. A smaller share takes more solves.
LOG_NEGLIGIBLE_INTACT = math.log(1e-8)
# So many right-hand sides are solved at once. Larger blocks take more memory, and smaller ones more overhead.
_BLOCK = 16
# A gap or a slope that is smaller than this, in its own unit, is taken for a rounding error.
ROUNDING = 1e-9
# A standard deviation is a rounding error if it is under this share of the largest of its kind, plus the floor below.
_RELATIVE_NOISE = 1e-11
_NOISE_FLOOR = 1e-13


class Screen:
    """The standard deviations of some quantities, each exact or bounded from above, and refined on demand.

    The standard deviations do not depend on the limits, so one screen serves every limit of a sweep.

    Attributes
    ----------
    network, uncertainty, quantities
        The network, its Gaussian injections, and the quantities that are screened.
    sd : ndarray
        Each quantity's standard deviation where `is_exact`, and an upper bound on it elsewhere.
    is_exact : ndarray of bool
        Whether each entry of `sd` is exact.
    noise : ndarray
        The level under which each standard deviation is a rounding error. Such a quantity's limits are either never or
        always violated.
    """

    def __init__(self, network: Network, uncertainty: Uncertainty, quantities: Quantities) -> None:
        self.network = network
        self.uncertainty = uncertainty
        self.quantities = quantities
        count = len(quantities.base)
        self.sd = np.zeros(count)
        self.is_exact = np.zeros(count, bool)
        self._sums_of_squares = np.zeros(count)
        self._probe_count = 0
        self._rng = np.random.default_rng(0)  # The problem must not depend on the estimate's seed.
        self._probe_next_stage()
        self.noise = np.zeros(count)
        for kind in np.unique(quantities.kinds):
            is_of_kind = quantities.kinds == kind
            self.noise[is_of_kind] = _RELATIVE_NOISE * self.sd[is_of_kind].max() + _NOISE_FLOOR

    def log_probabilities(self, gaps: Array) -> Array:
        """Return the log probability of passing each limit: exact for all that matter, and a bound for the others.

        `gaps` and the result have the shape (quantities, 2), for the upper and the lower limit. This updates `sd` and
        `is_exact`, with further probes and exact solves.
        """
        while True:
            log_bounds = self._log_bounds(gaps)
            needed = self._inexact_that_matter(log_bounds)
            if not len(needed):
                return log_bounds
            # The next stage doubles the probes, which pays if exact solves would be more than twice as many.
            if self.is_exact.any() and len(needed) > 2 * self._probe_count and self._probe_count < _STAGES[-1]:
                self._probe_next_stage()
                continue
            # Exact values raise the threshold for the others, so each pass at most doubles their number.
            solve_count = max(_BLOCK, min(int(self.is_exact.sum()), len(needed) // 2))
            for rows in blocks(needed[:solve_count]):
                self.sd[rows] = np.sqrt(squared_norms(self.sensitivities(rows) @ self.uncertainty.factor))
                self.is_exact[rows] = True

    def _inexact_that_matter(self, log_bounds: Array) -> Indices:
        """Return the quantities whose bounds are not negligible beside the exact probabilities, the largest first.

        Only quantities whose `sd` is not yet exact are listed. `log_bounds` has the log of each limit's probability, or
        of a bound on it, with shape (quantities, 2).
        """
        inexact = np.flatnonzero(~self.is_exact)
        log_either_side = np.logaddexp(*log_bounds[inexact].T)
        order = np.argsort(log_either_side, kind="stable")
        log_exact_total = min(log_sum(log_bounds[self.is_exact]), 0.0)
        matters = np.logaddexp.accumulate(log_either_side[order]) > log_exact_total + LOG_NEGLIGIBLE_INTACT
        return inexact[order[matters]][::-1]

    def _log_bounds(self, gaps: Array) -> Array:
        """Return the log of an upper bound on the probability of passing each limit, from the present `sd`.

        `gaps` and the result have the shape (quantities, 2), for the upper and the lower limit.
        """
        is_fixed = (self.sd <= self.noise)[:, None]
        log_bounds = special.log_ndtr(-gaps / np.maximum(self.sd, self.noise)[:, None])
        # Past a limit, a smaller sd gives a larger probability, so an upper bound on the sd bounds nothing.
        log_bounds[~self.is_exact[:, None] & (gaps < 0)] = 0.0
        return np.where(is_fixed, np.where(is_violated(gaps), 0.0, -np.inf), log_bounds)

    def sensitivities(self, rows: Indices, quantities: Quantities | None = None) -> Array:
        """Return the change of some quantities per MW of each Gaussian injection, with shape (rows, buses).

        `rows` are numbers among the `quantities`, which by default are the screened ones.
        """
        network = self.network
        quantities = quantities or self.quantities
        # One adjoint solve gives a quantity's slopes by the injections at all buses.
        through_state = [
            network.adjoint(quantities.on_state[block].T.toarray())[self.uncertainty.buses].T for block in blocks(rows)
        ]
        return floats(np.vstack(through_state) / network.case.base_mva + quantities.on_injections[rows].toarray())

    def responses(self, u: Array, quantities: Quantities) -> Array:
        """Return each quantity's change for each column of `u`, which is a point in standard normal space.

        `u` has a row for each standard normal. The result has the shape (`quantities`, points), and the `quantities`
        need not be the screened ones.
        """
        return responses_to(self.network, self.uncertainty, quantities, self.uncertainty.factor @ u)

    def _probe_next_stage(self) -> None:
        """Tighten the bounds in `sd` with the probes of the next stage.

        The stages are the totals of probes in `_STAGES`. If there are no more standard normals than the next total,
        every `sd` is computed exactly, and `is_exact` is set.
        """
        total = next(stage for stage in _STAGES if stage > self._probe_count)
        dim = self.uncertainty.factor.shape[1]
        if dim <= total:
            # One solve for each standard normal is then cheaper, and exact.
            variances = np.zeros(len(self.sd))
            for columns in blocks(np.arange(dim)):
                variances += self._squared_responses(np.eye(dim)[:, columns])
            self.sd = np.sqrt(variances)
            self.is_exact[:] = True
            return
        for _ in range((total - self._probe_count) // _BLOCK):
            self._sums_of_squares += self._squared_responses(self._rng.standard_normal((dim, _BLOCK)))
        self._probe_count = total
        least_chi_squared = 2 * special.gammaincinv(total / 2, _MISS_PER_STAGE / len(self.sd))
        self.sd = np.where(self.is_exact, self.sd, np.sqrt(self._sums_of_squares / least_chi_squared))

    def _squared_responses(self, u: Array) -> Array:
        """Return each screened quantity's sum of squared changes over the columns of `u`."""
        return squared_norms(self.responses(u, self.quantities))


def responses_to(network: Network, uncertainty: Uncertainty, quantities: Quantities, changes: Array) -> Array:
    """Return each quantity's change for each column of `changes`, which are MW at the buses of the `uncertainty`.

    `changes` has a row for each of those buses. The result has a row for each of the `quantities` of the `network`.
    """
    injections = np.zeros((len(network.state), changes.shape[1]))
    injections[uncertainty.buses] = changes / network.case.base_mva
    return floats(quantities.on_state @ network.respond(injections) + quantities.on_injections @ changes)


def is_violated(gaps: Array | float) -> Mask:
    """Return whether each gap is negative by more than rounding. Solved cases sit exactly on some of their limits."""
    return np.less(gaps, -ROUNDING)


def blocks(rows: Indices) -> list[Indices]:
    """Split `rows` into consecutive blocks, each of a size that is solved at once."""
    return [rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK)]
