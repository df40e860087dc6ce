"""The state of a run: all that the engine knows at one moment. Nothing here is ever changed in place.

Each integral E[w(u) 1{g(u) <= 0}] of the question has its own state. u is a point in standard normal space, and g is
the margin, which is <= 0 at failure. A "find" is a failure region that the search has found. A "relative variance" is
the variance of one importance sample over the squared probability.

A "call" is one evaluation of the model, and a "surrogate" is a cheap predictor of g. A "probe" is a far-out call of the
search, and a "setting" is one set of values of the model's parameters. A "tally" holds the running sums of weighted
samples. A "correction" estimates the probability from the surrogate's errors at a few fresh calls on its boundary. The
"coarse model" is a cheap approximation that the user may give beside the true one, and then serves as the surrogate.
"Evidence" is observed data, whose likelihood weights the inputs. In a service life each time step has an integral,
which counts "first failures": those with no failure at an earlier step.
"""

import enum
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, log_sum
from tailprob.engine.calls import Calls, Query, Role
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.correction import Correction
from tailprob.engine.estimators.failures import TrueFailures
from tailprob.engine.estimators.importance_density import ImportanceDensity
from tailprob.engine.surrogates.coarse import CoarseRun
from tailprob.engine.surrogates.interface import Surrogate
from tailprob.engine.surrogates.prediction import Prediction
from tailprob.engine.tuning import ROUGH
from tailprob.errors import ModelError
from tailprob.proposals.base import Proposal
from tailprob.regions.coverage import index_of
from tailprob.regions.region_search import RegionSearch
from tailprob.regions.tuning import LOG_LEAST_REGION_SHARE
from tailprob.result import Search
from tailprob.sampling.diagnostics import Tally
from tailprob.surrogates.kriging import Kriging

# A coarse model may forecast this many times the variance at which another surrogate is dropped. More would keep coarse
# models that save no calls.
_COARSE_TOLERANCE = 2


class Stage(enum.Enum):
    """What an integral asks for next. The values are shown to the user."""

    LEARN = "learning"
    SEARCH = "looking for other regions"
    CORRECT = "reading the surrogate's error"
    PILOT = "refining the proposal"
    SAMPLE = "sampling"
    UNPLANNED = "waiting"
    DONE = "done"


class Learning(NamedTuple):
    """An integral's surrogate, and the progress of its training.

    Attributes
    ----------
    surrogate
        The predictor of the margins, or None before the first fit.
    prediction
        Where the surrogate predicts failure, or None if it predicts none.
    seen
        The number of rows of the integral's table of calls at the last fit.
    rounds
        The rounds of training after the first design.
    blind_rounds
        How many of those rounds began with no failure known.
    trained
        The calls in those rounds.
    finds
        The search's count of finds at the last round of training.
    wants_gradients
        Whether the model's gradients still show new directions.
    wants_design
        Whether a first design must be called before the next fit.
    is_dropped
        Whether the surrogate was given up as too rough. It is then not fitted again.
    has_overruled_store
        Whether fresh calls contradicted the stored ones, which were then set aside.
    coarse
        The run on the coarse model, if that model is the surrogate.
    set_aside
        The reason why the coarse model was set aside, or "".
    own_runs_mismatch
        If the user's own runs were set aside, how far off they were as a share of their spread. Otherwise 0.
    """

    surrogate: Surrogate | None = None
    prediction: Prediction | None = None
    seen: int = 0
    rounds: int = 0
    blind_rounds: int = 0
    trained: int = 0
    finds: int = 0
    wants_gradients: bool = True
    wants_design: bool = False
    is_dropped: bool = False
    has_overruled_store: bool = False
    coarse: CoarseRun | None = None
    set_aside: str = ""
    own_runs_mismatch: float = 0.0

    @property
    def variance(self) -> float:
        """The relative variance that the surrogate forecasts for one importance sample."""
        return math.inf if self.prediction is None else self.prediction.relative_variance

    @property
    def is_good(self) -> bool:
        """Whether the surrogate would choose samples better than unit Gaussians at the design points."""
        if self.prediction is None or self.is_dropped:
            return False
        tolerance = _COARSE_TOLERANCE if self.coarse else 1
        # The relative variance of those Gaussians is about the reliability index, which `index_of` gives.
        return self.variance < ROUGH * index_of(self.prediction.log_probability) * tolerance


class Sampling(NamedTuple):
    """An integral's importance density, and what its samples have shown for the next one.

    Attributes
    ----------
    failures
        The weighted failing samples of the true model, which proposals are fitted to.
    density
        The importance density in use, or None if a new one must be built.
    recent
        The tally of the samples that this density has drawn.
    fitted
        A proposal that was fitted to `failures`.
    first_proposal
        The surrogate's proposal from before any find.
    surrogate_share
        The largest share of the samples that may follow the surrogate.
    variances
        The measured relative variance of each earlier density.
    levels
        The value of g that each earlier density reached, while too few samples failed for a fit.
    drawn
        The number of samples so far, including those of pilots.
    ruled_out
        How many of them failed at points that the evidence rules out.
    """

    failures: TrueFailures
    density: ImportanceDensity | None = None
    recent: Tally = Tally()
    fitted: Proposal | None = None
    first_proposal: Proposal | None = None
    surrogate_share: float = 1.0
    variances: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    drawn: int = 0
    ruled_out: int = 0


class SamplePool(NamedTuple):
    """The importance samples that make up an integral's estimate.

    Attributes
    ----------
    tally
        The tally of all the samples.
    since_find
        The tally of those that were drawn since the search's last find.
    planned
        The count at which sampling may stop. It is set by the samples before those that it adds.
    unscreened
        In a service life, the tally of every failure at this step, whether it is the first or not.
    misjudged
        In a service life, the tally of the samples on the wrong side of the surrogate's boundary.
    """

    tally: Tally
    since_find: Tally
    planned: int
    unscreened: Tally = Tally()
    misjudged: Tally = Tally()


class CheapPlan(NamedTuple):
    """What the search of a cheap model has found for one integral, and how that is to be sampled.

    Attributes
    ----------
    proposal
        The importance density. Integrals that have the very same one share their samples.
    log_probability, variance
        The log failure probability and the relative variance, as a pilot has shown them.
    least_samples
        The number of samples from which the estimate's error holds.
    search
        The record of the search, or None if failure is so common that it needed none.
    is_plain
        Whether the proposal follows the inputs' own density.
    log_alive, alive_cv
        In a service life in which many fail, the log probability of reaching this step, and its cv.
    """

    proposal: Proposal
    log_probability: float
    variance: float
    least_samples: int
    search: Search | None
    is_plain: bool = False
    log_alive: float = 0.0
    alive_cv: float = 0.0


class IntegralState(NamedTuple):
    """The progress of one integral.

    Attributes
    ----------
    density
        The density of the inputs, given any evidence.
    calls
        The integral's part of the table of calls.
    learning, search, sampling
        The state of its surrogate, of its search for failure regions, and of its importance density.
    target_cv
        The coefficient of variation to stop at, or None to spend the budget.
    stage, last_stage
        The stage of its next round, and that of its last one.
    size
        The number of points in its next round, in the stages that sample or correct.
    queued
        The points of its next round, if shared training has chosen them already.
    rounds, spent
        The rounds and the model calls that it has had.
    screened
        The number of rows of `calls` that the search has looked through for unexplained failures.
    is_sharing
        Whether its surrogate is the one that several integrals share.
    plan
        With a cheap model, what its search has found, once that is done.
    pool
        Its estimate by importance sampling, once begun.
    correction
        Its estimate by residual correction, once begun and unless refuted.
    refuted_variance
        The relative variance that the surrogate forecast when a correction was refuted. It is infinite if none was, and
        0 forbids another try.
    refuted_scatter
        The scatter of that correction's terms.
    is_borne_out
        Whether a correction has confirmed the surrogate.
    is_contradicted
        Whether a residual lay far beyond the surrogate's errors, as at a jump, or the surrogate had no integral to
        correct.
    log_survival
        In a service life, the log share of its failures that are first failures, as far as that is known.
    log_bound
        The logarithm of an upper bound, if the integral is too small to estimate.
    error
        The model's error that ended this integral, if any.
    plain_samples
        The number of samples of the inputs themselves, before the estimate.
    safe_draws
        How many of those came in rounds without a failure, and so help to bound the probability.
    has_crashes
        Whether a call that matters gave no number.
    is_common
        Whether most of the first plain samples failed.
    is_search_cut
        Whether the search was stopped for lack of calls.
    is_estimated
        Whether the estimate is finished, so that the search may have the remaining calls.
    """

    density: InputDensity
    calls: Calls
    learning: Learning
    search: RegionSearch
    sampling: Sampling
    target_cv: float | None
    stage: Stage = Stage.UNPLANNED
    last_stage: Stage = Stage.UNPLANNED
    size: int = 0
    queued: Query | None = None
    rounds: int = 0
    spent: int = 0
    screened: int = 0
    is_sharing: bool = False
    plan: CheapPlan | None = None
    pool: SamplePool | None = None
    correction: Correction | None = None
    refuted_variance: float = math.inf
    refuted_scatter: float = 0.0
    is_borne_out: bool = False
    is_contradicted: bool = False
    log_survival: float = 0.0
    log_bound: float | None = None
    error: ModelError | None = None
    plain_samples: int = 0
    safe_draws: int = 0
    has_crashes: bool = False
    is_common: bool = False
    is_search_cut: bool = False
    is_estimated: bool = False

    @property
    def is_asking(self) -> bool:
        """Whether the integral wants calls in the next round."""
        return self.stage not in (Stage.UNPLANNED, Stage.DONE)

    @property
    def log_probability(self) -> float:
        """The best guess at the log probability, given any evidence. It sets scales, and is never the result.

        With a cheap model it is the plan's. With two or more weighted failures of the true model, it is their estimate.
        Otherwise it is the sum over the half-spaces beyond the search's design points, or the surrogate's prediction if
        the surrogate is good and predicts more, or if there is no such half-space. In a service life those count first
        failures only.
        """
        if self.plan is not None:
            return self.log_survival + self.plan.log_probability
        if self.sampling.failures.size > 1:
            return self.sampling.failures.log_integral - self.density.log_evidence
        log_predicted = self.learning.prediction.log_probability if self.learning.prediction else -math.inf
        design_points = self.search.tangent_planes.design_points
        log_of_regions = log_sum(self.density.log_masses(design_points, log_predicted + LOG_LEAST_REGION_SHARE))
        if self.learning.is_good or log_of_regions == -math.inf:
            return self.log_survival + max(log_predicted, log_of_regions)
        return self.log_survival + log_of_regions

    @property
    def regions(self) -> Array:
        """The design points of the regions that the search has found and that may matter, relative to the centre.

        Each row is the likeliest point of one region, less the centre of the inputs' density. The shape is (regions,
        dim).
        """
        design_points = self.search.tangent_planes.design_points
        # Doubling the log share from which a region counts keeps those that may yet prove larger.
        log_least = self.log_probability + 2 * LOG_LEAST_REGION_SHARE
        return design_points[self.density.log_masses(design_points, log_least) > log_least]

    @property
    def has_failure(self) -> bool:
        """Whether a call has failed at a point that the evidence allows."""
        failing = self.calls.g <= 0
        if not self.density.has_evidence or not failing.any():
            return bool(failing.any())
        computed = self.calls.log_likelihood[failing]
        predicted = self.density.log_weights(self.calls.u[failing])
        log_likelihood = np.where(np.isnan(computed), predicted, computed)
        return bool((log_likelihood > -np.inf).any())

    def has_calls_of(self, role: Role) -> bool:
        """Return whether the integral's table has a call with this role."""
        return bool((self.calls.roles == role).any())


class Suspicion(NamedTuple):
    """A probe that contradicted the shared surrogate, and is being repeated at the neighbouring settings.

    Attributes
    ----------
    integral
        The index of the integral that made the probe.
    u
        The probe's point.
    column
        The surrogate's output that was contradicted.
    residual
        The true margin less the predicted one, in predictive standard deviations.
    surrogates
        The surrogate of each neighbouring integral at that moment.
    """

    integral: int
    u: Array
    column: int
    residual: float
    surrogates: Mapping[int, Surrogate]


class SharedState(NamedTuple):
    """The surrogate that several integrals share, and the progress of its training.

    Attributes
    ----------
    process
        The Gaussian process, or None before the first fit and with a coarse model.
    seen
        The number of calls that the sharing integrals had at the last fit.
    fits
        The number of fits so far.
    profile
        A row for each setting, with further coordinates that follow the model's changes between settings.
    variances
        The worst relative variance that was forecast in each round of training.
    trained
        The calls in those rounds.
    has_searched
        Whether the search for failure regions has begun.
    suspicions
        The contradicting probes that are still being followed.
    windows
        For each integral, the integrals whose residuals it pools.
    """

    process: Kriging | None = None
    seen: int = 0
    fits: int = 0
    profile: Array | None = None
    variances: tuple[float, ...] = ()
    trained: int = 0
    has_searched: bool = False
    suspicions: tuple[Suspicion, ...] = ()
    windows: Mapping[int, tuple[int, ...]] = {}


class EngineState(NamedTuple):
    """The state of a whole run.

    Attributes
    ----------
    integrals
        The state of each integral.
    evidence_calls
        The part of the table of calls that was made for the evidence alone.
    shared
        The state of the surrogate that integrals share.
    round, spent
        The rounds and the model calls so far.
    """

    integrals: tuple[IntegralState, ...]
    evidence_calls: Calls
    shared: SharedState = SharedState()
    round: int = 0
    spent: int = 0

    @property
    def is_done(self) -> bool:
        """Whether no integral wants more calls."""
        return not any(integral.is_asking for integral in self.integrals)

    @property
    def sharing(self) -> list[int]:
        """The indices of the integrals that share a surrogate."""
        return [index for index, integral in enumerate(self.integrals) if integral.is_sharing]

    def table(self) -> Calls:
        """Return all the calls of the integrals and of the evidence as one table."""
        return Calls.joined([*(integral.calls for integral in self.integrals), self.evidence_calls])

    def with_integrals(self, changed: Mapping[int, IntegralState]) -> "EngineState":
        """Return a copy in which the integrals at the keys of `changed` have new states."""
        integrals = tuple(changed.get(index, integral) for index, integral in enumerate(self.integrals))
        return self._replace(integrals=integrals)
