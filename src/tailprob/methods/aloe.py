"""ALOE: sampling with at least one rare event (Owen, Maximov and Chertkov 2018)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, draw_indices, log_sum, normalised
from tailprob.details import ALOEDetails
from tailprob.errors import InputError
from tailprob.estimates import ErrorBar
from tailprob.methods.base import Method
from tailprob.problems.unions.events import EventUnion
from tailprob.problems.unions.halfspaces import HalfSpaces
from tailprob.problems.unions.union_bounds import relative_variance_bound
from tailprob.proposals.gaussian import ShiftedNormals, lift, on_subspace
from tailprob.result import Result, Search
from tailprob.sampling.average import Average
from tailprob.sampling.run import Run, SampleBatch
from tailprob.sampling.sample_buffer import SampleBuffer
from tailprob.sampling.unions import HalfSpaceUnion


@dataclass(frozen=True, kw_only=True)
class ALOE(Method):
    """Samples conditional on one event each, weighted by the number of events that then happen.

    `within(x)` narrows the union to a sub-event. `along_lines` integrates exactly over the line through
    each sample and the mean.
    """

    name = "aloe"
    within: Callable[..., ArrayLike] | None = None
    along_lines: bool = False
    min_samples: int = 1000

    def __post_init__(self) -> None:
        checks.counts(self, min_samples=2)
        if self.along_lines and self.within is not None:
            raise InputError("along_lines cannot be combined with within.")

    def _run(self, run: Run) -> Result:
        problem: object = run.problem
        if not isinstance(problem, HalfSpaces | EventUnion):
            raise InputError('ALOE needs a HalfSpaces, an EventUnion or a Gaussian grid in DC. For others, use "auto".')
        run.search = Search.not_needed("Every event is known, so each was sampled or is bounded in the interval.")
        if problem.log_probabilities.max() == -math.inf:
            run.warnings.append("None of the events can happen, so the probability is exactly 0.")
            return run.result(-math.inf, ErrorBar(0.0, log_ceiling=math.log(math.ulp(0))))
        sampler = (_HalfSpaceSampler if isinstance(problem, HalfSpaces) else _EventSampler)(self, run)
        average = Average(run, self.min_samples, checks_weights=self.within is not None)
        run.announce("sampling")
        average.accumulate(sampler.log_terms, limit=max(64, 2**20 // len(sampler.events)), patience=math.inf)
        return self._conclude(run, average, sampler, problem.log_probabilities)

    def _conclude(self, run: Run, average: Average, sampler: "_Sampler", logs: Array) -> Result:
        count = average.tally.count
        cv_bound = math.sqrt(relative_variance_bound(sampler.logs) / count)
        details = ALOEDetails(
            lower_bound=sampler.problem.bounds[0],
            union_bound=sampler.problem.bounds[1],
            omitted=math.exp(sampler.log_omitted),
            cv_bound=cv_bound,
            overlaps=sampler.overlaps,
            events=sampler.events,
            shares=sampler.masses / max(sampler.masses.sum(), 1e-300),
        )
        ceiling, omitted = min(sampler.log_union, 0.0), sampler.log_omitted
        room = min(math.exp(min(omitted - average.tally.log_mean, 0)), -math.expm1(logs.max()))
        if average.tally.failures and room > (run.target_cv or 0.05):
            run.unreliable_reasons.append(
                "The events that were left out could matter here. The interval's upper end has them."
            )
        if not average.tally.failures:
            run.unreliable_reasons.append("No sample lay in the sub-event, so only an upper bound is known.")
            bar = ErrorBar(math.inf, log_ceiling=sampler.log_union, log_omitted=omitted, safe_draws=count)
            return run.result(-math.inf, bar, details=details)
        if self.within is None:
            bar = ErrorBar(max(min(average.tally.cv, cv_bound), 1e-12), float(logs.max()), ceiling, omitted)
        else:
            bar = ErrorBar(average.tally.cv, -math.inf, ceiling, omitted)
        return average.conclude(error_bar=bar, details=details, **sampler.extras())


class _Sampler:
    def __init__(self, method: ALOE, run: Run, events: Indices, logs: Array, log_omitted: float) -> None:
        self.method, self.run, self.events, self.logs, self.log_omitted = (method, run, events, logs, log_omitted)
        self.problem: Any = run.problem
        self.log_union, self.overlaps, self.masses = log_sum(logs), 0, np.zeros(len(events))

    def log_terms(self, count: int) -> Array:
        raise NotImplementedError

    def extras(self) -> dict[str, Any]:
        return {}

    def _shares(self, counts: Indices, outcomes: Callable[[], Any]) -> Array:
        """f(x) / S(x)."""
        self.run.charge(len(counts))
        self.overlaps += int((counts > 1).sum())
        if self.method.within is None:
            return np.asarray(1 / counts)
        inside = np.asarray(self.method.within(outcomes()))
        if inside.shape != counts.shape or inside.dtype != bool:
            raise InputError(f"within must return {len(counts)} booleans, not {inside.dtype} of shape {inside.shape}.")
        return np.asarray(inside / counts)

    def _scaled(self, shares: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.log_union + np.log(shares)


class _EventSampler(_Sampler):
    def __init__(self, method: ALOE, run: Run) -> None:
        if method.along_lines:
            raise InputError("along_lines needs half-spaces.")
        assert isinstance(run.problem, EventUnion)
        logs = run.problem.log_probabilities
        super().__init__(method, run, np.arange(len(logs)), logs, run.problem.log_unlisted)

    def log_terms(self, count: int) -> Array:
        chosen = draw_indices(self.run.rng, normalised(self.logs), count)
        outcomes, counts = self.problem.draw(self.run.rng, chosen)
        shares = self._shares(counts, lambda: outcomes)
        self.masses += np.bincount(chosen, shares, len(self.masses))
        return self._scaled(shares)


class _HalfSpaceSampler(_Sampler):
    def __init__(self, method: ALOE, run: Run) -> None:
        assert isinstance(run.problem, HalfSpaces)
        span = run.problem.span
        if method.along_lines and span.distances.min() <= 0:
            raise InputError("along_lines needs the mean to lie outside every half-space.")
        self.union, self.basis = HalfSpaceUnion(span.normals, span.distances), span.basis
        self.sample_buffer = SampleBuffer(span.basis, reach=0.0)
        super().__init__(method, run, span.index, self.union.log_probabilities, span.log_omitted)

    def log_terms(self, count: int) -> Array:
        run = self.run
        u, heights, inside = self.union.sample(run.rng, count)
        rows, columns = np.divmod(np.flatnonzero(inside), inside.shape[1])
        shares = self._shares(np.bincount(rows), lambda: run.problem.inputs.to_x(lift(run.rng, u, self.basis)))
        self.masses += np.bincount(columns, shares[rows], len(self.masses))
        log_weights = self._scaled(shares)
        if self.method.within is None and not self.sample_buffer.is_full:
            margins = self.union.distances[columns] - heights[rows, columns]
            g = np.minimum.reduceat(margins, np.flatnonzero(np.diff(rows, prepend=-1)))
            self.sample_buffer.add(SampleBatch(u, np.minimum(g, 0), log_weights))
        if self.method.along_lines:
            return self.log_union + self.union.log_line_shares(u, heights)
        return log_weights

    def extras(self) -> dict[str, Any]:
        # Conditionals vanish outside the union, so they would be biased on any changed problem.
        centres = self.union.normals * np.maximum(self.union.distances, 0)[:, None]
        proposal = on_subspace(ShiftedNormals(centres, normalised(self.logs)), self.basis)
        return {"proposal": proposal, "_samples": self.sample_buffer.samples()}
