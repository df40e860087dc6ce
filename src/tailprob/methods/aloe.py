"""ALOE: sampling with at least one rare event (Owen, Maximov and Chertkov 2019).

Failure is the union of events H_j whose probabilities P_j are known. An event is picked with a chance in proportion to
P_j, and x is drawn given that event. With S(x) the number of events that happen at x, the estimate is

    (P_1 + ... + P_J) * mean of f(x) / S(x)

The first factor is the union bound. f is 1, or the indicator of a sub-event of the union.

The `run` holds the problem, the budget of calls, the random generator and the warnings. A `method` is an `ALOE` with
its settings. A term is one sample's value of the union bound times f(x) / S(x), and the cv is a relative standard
error.
"""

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

# A batch holds about this many pairs of a sample and an event, which bounds its memory.
_PAIRS_PER_BATCH = 2**20
# However many events there are, a batch may have this many samples.
_LEAST_BATCH_LIMIT = 64
# Without a target cv, the events that were left out may hold this share of the estimate.
_OMITTED_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class ALOE(Method):
    """Importance sampling for a union of known events (Owen, Maximov and Chertkov 2019).

    Each sample is drawn given one of the events, and weighted by one over the number of events that then happen. The
    problem must be a `HalfSpaces`, an `EventUnion`, or a grid in DC with Gaussian injections.

    Parameters
    ----------
    within : callable, optional
        Narrows the union to a sub-event. `within(x)` takes a batch of samples, and returns one boolean for each.
        By default the whole union counts.
    along_lines : bool, default False
        Whether to integrate exactly over the line through each sample and the mean. This needs half-spaces, none of
        which holds the mean.
    min_samples : int, default 1000
        The number of samples before the error is first judged.

    Raises
    ------
    InputError
        If `min_samples` is under 2, or `along_lines` is combined with `within`.

    Examples
    --------
    Either of two standard normals exceeds 4:

    >>> import tailprob as tp
    >>> union = tp.HalfSpaces([[1, 0], [0, 1]], [4, 4])
    >>> print(f"{tp.estimate(union, tp.ALOE(), seed=1).probability:.1e}")
    6.3e-05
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
        """Sample the union of events until the target cv or the budget is reached, and return the estimate."""
        problem: object = run.problem
        if not isinstance(problem, HalfSpaces | EventUnion):
            raise InputError('ALOE needs a HalfSpaces, an EventUnion or a Gaussian grid in DC. For others, use "auto".')
        run.search = Search.not_needed("Every event is known, so each was sampled or is bounded in the interval.")
        if problem.log_probabilities.max() == -math.inf:
            run.warnings.append("None of the events can happen, so the probability is exactly 0.")
            return run.result(-math.inf, ErrorBar(cv=0.0, log_ceiling=math.log(math.ulp(0))))
        sampler = _HalfSpaceSampler(self, run) if isinstance(problem, HalfSpaces) else _EventSampler(self, run)
        average = Average(run, self.min_samples, checks_weights=self.within is not None)
        run.announce("sampling")
        batch_limit = max(_LEAST_BATCH_LIMIT, _PAIRS_PER_BATCH // len(sampler.events))
        average.accumulate(sampler.log_terms, limit=batch_limit, patience=math.inf)
        return self._conclude(run, average, sampler, float(problem.log_probabilities.max()))

    def _conclude(self, run: Run, average: Average, sampler: "_UnionSampler", log_largest: float) -> Result:
        """Return the result, held within the paper's bounds. `log_largest` is the likeliest event's log probability.

        `average` holds the running mean of the terms that the `sampler` drew.
        """
        tally = average.tally
        cv_bound = math.sqrt(relative_variance_bound(sampler.log_probabilities) / tally.count)
        details = ALOEDetails(
            lower_bound=sampler.problem.bounds[0],
            union_bound=sampler.problem.bounds[1],
            omitted=math.exp(sampler.log_omitted),
            cv_bound=cv_bound,
            overlaps=sampler.overlaps,
            events=sampler.events,
            shares=sampler.event_masses / max(sampler.event_masses.sum(), 1e-300),
        )
        log_omitted = sampler.log_omitted
        if not tally.failures:
            run.unreliable_reasons.append("No sample lay in the sub-event, so only an upper bound is known.")
            error_bar = ErrorBar(
                cv=math.inf, log_ceiling=sampler.log_union_bound, log_omitted=log_omitted, safe_draws=tally.count
            )
            return run.result(-math.inf, error_bar, details=details)

        # The events that were left out can add no more than what the likeliest event leaves below 1.
        omitted_share = min(math.exp(min(log_omitted - tally.log_mean, 0)), -math.expm1(log_largest))
        if omitted_share > (run.target_cv or _OMITTED_SHARE):
            run.unreliable_reasons.append(
                "The events that were left out could matter here. The interval's upper end has them."
            )
        log_ceiling = min(sampler.log_union_bound, 0.0)
        if self.within is None:
            error_bar = ErrorBar(
                cv=max(min(tally.cv, cv_bound), 1e-12),
                log_floor=log_largest,
                log_ceiling=log_ceiling,
                log_omitted=log_omitted,
            )
        else:
            error_bar = ErrorBar(cv=tally.cv, log_floor=-math.inf, log_ceiling=log_ceiling, log_omitted=log_omitted)
        return average.conclude(error_bar=error_bar, details=details, **sampler.result_fields())


class _UnionSampler:
    """Draws ALOE's terms for one run, and keeps count of what the samples show.

    Attributes
    ----------
    events : Indices
        The places, among the problem's events, of those that are sampled.
    log_probabilities : Array
        The log probability of each sampled event.
    log_omitted : float
        The log of a bound on the probability of all other events.
    log_union_bound : float
        The log of the sum of the sampled events' probabilities.
    overlaps : int
        How many samples so far lay in more than one event.
    event_masses : Array
        For each sampled event, the sum of f(x) / S(x) over the samples that are credited to it.
    """

    def __init__(self, method: ALOE, run: Run, events: Indices, log_probabilities: Array, log_omitted: float) -> None:
        self.method = method
        self.run = run
        self.problem: Any = run.problem
        self.events = events
        self.log_probabilities = log_probabilities
        self.log_omitted = log_omitted
        self.log_union_bound = log_sum(log_probabilities)
        self.overlaps = 0
        self.event_masses = np.zeros(len(events))

    def log_terms(self, count: int) -> Array:
        """Draw `count` samples, and return the logs of the terms whose mean is the estimate.

        This is a hook, which `_EventSampler` and `_HalfSpaceSampler` implement.
        """
        raise NotImplementedError

    def result_fields(self) -> dict[str, Any]:
        """Return further fields for the result, of which there are none here.

        This is a hook. `_HalfSpaceSampler` overrides it to add its samples and a proposal.
        """
        return {}

    def _ratios(self, event_counts: Indices, get_samples: Callable[[], Any]) -> Array:
        """Charge a batch to the run, and return f(x) / S(x) for each sample.

        `event_counts` holds S(x). `get_samples` returns x, and is called only if `within` needs it.

        The samples that lie in several events are added to `overlaps`.
        """
        self.run.charge(len(event_counts))
        self.overlaps += int((event_counts > 1).sum())
        if self.method.within is None:
            return np.asarray(1 / event_counts)
        inside = np.asarray(self.method.within(get_samples()))
        if inside.shape != event_counts.shape or inside.dtype != bool:
            raise InputError(
                f"within must return {len(event_counts)} booleans, not {inside.dtype} of shape {inside.shape}."
            )
        return np.asarray(inside / event_counts)

    def _log_terms_from(self, ratios: Array) -> Array:
        """Return the log of the union bound times each of these `ratios`, which are f(x) / S(x)."""
        with np.errstate(divide="ignore"):
            return self.log_union_bound + np.log(ratios)


class _EventSampler(_UnionSampler):
    """The sampler for an `EventUnion`, whose own function draws a sample given an event."""

    def __init__(self, method: ALOE, run: Run) -> None:
        if method.along_lines:
            raise InputError("along_lines needs half-spaces.")
        assert isinstance(run.problem, EventUnion)
        log_probabilities = run.problem.log_probabilities
        super().__init__(method, run, np.arange(len(log_probabilities)), log_probabilities, run.problem.log_unlisted)

    def log_terms(self, count: int) -> Array:
        """Draw `count` samples, credit each to the event that it was drawn from, and return their log terms."""
        chosen = draw_indices(self.run.rng, normalised(self.log_probabilities), count)
        samples, event_counts = self.problem.draw(self.run.rng, chosen)
        ratios = self._ratios(event_counts, lambda: samples)
        self.event_masses += np.bincount(chosen, ratios, len(self.event_masses))
        return self._log_terms_from(ratios)


class _HalfSpaceSampler(_UnionSampler):
    """The sampler for half-spaces of a Gaussian. It works in the span of their normals, in standard normal space."""

    def __init__(self, method: ALOE, run: Run) -> None:
        assert isinstance(run.problem, HalfSpaces)
        # This holds the half-spaces that are sampled, with their normals in a basis of the space that those span.
        span = run.problem.span
        if method.along_lines and span.distances.min() <= 0:
            raise InputError("along_lines needs the mean to lie outside every half-space.")
        self.union = HalfSpaceUnion(span.normals, span.distances)
        self.basis = span.basis
        self.sample_buffer = SampleBuffer(span.basis, reach=0.0)
        super().__init__(method, run, span.index, self.union.log_probabilities, span.log_omitted)

    def log_terms(self, count: int) -> Array:
        """Draw `count` samples, credit each to all the half-spaces that hold it, and return their log terms."""
        run = self.run
        # For each sample and half-space, these are its position along the normal, and whether it lies inside.
        u, heights, inside = self.union.sample(run.rng, count)
        # There is one entry for each pair of a sample and a half-space that holds it, in the order of the samples.
        samples, half_spaces = np.divmod(np.flatnonzero(inside), inside.shape[1])
        ratios = self._ratios(np.bincount(samples), lambda: run.problem.inputs.to_x(lift(run.rng, u, self.basis)))
        self.event_masses += np.bincount(half_spaces, ratios[samples], len(self.event_masses))
        log_terms = self._log_terms_from(ratios)
        if self.method.within is None and not self.sample_buffer.is_full:
            margins = self.union.distances[half_spaces] - heights[samples, half_spaces]
            first_entries = np.flatnonzero(np.diff(samples, prepend=-1))
            g = np.minimum.reduceat(margins, first_entries)
            self.sample_buffer.add(SampleBatch(u, np.minimum(g, 0), log_terms))
        if self.method.along_lines:
            return self.log_union_bound + self.union.log_line_shares(u, heights)
        return log_terms

    def result_fields(self) -> dict[str, Any]:
        """Return the samples that were kept, and a proposal of unit Gaussians at the half-spaces."""
        # The conditional densities vanish outside the union, so they would be biased on any changed problem.
        centres = self.union.normals * np.maximum(self.union.distances, 0)[:, None]
        proposal = on_subspace(ShiftedNormals(centres, normalised(self.log_probabilities)), self.basis)
        return {"proposal": proposal, "_samples": self.sample_buffer.samples()}
