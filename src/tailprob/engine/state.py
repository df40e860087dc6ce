"""All that a run knows at one moment. Nothing here is ever changed in place."""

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
from tailprob.regions.tuning import MATTERS
from tailprob.sampling.diagnostics import Tally
from tailprob.surrogates.kriging import Kriging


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
    """An integral's `surrogate`, which has seen its first `seen` calls, and where that predicts failure.

    It has had `rounds` of training with `trained` calls in all, and `blind_rounds` of them knew of no failure. It has
    had a round since the search's last find if `finds` is the search's own count. It is not fitted while it
    `wants_design`, nor once it `is_dropped` as too rough. With a `coarse` run, the surrogate is the coarse model, and
    `set_aside` says why it is not. The user's own runs were set aside if they were off by an `own_mismatch` of their
    spread.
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
    own_mismatch: float = 0.0

    @property
    def variance(self) -> float:
        """The relative variance that the surrogate forecasts for one importance sample."""
        return math.inf if self.prediction is None else self.prediction.relative_variance

    @property
    def is_good(self) -> bool:
        """Whether the surrogate guides samples better than unit Gaussians at the design points would."""
        if self.prediction is None or self.is_dropped:
            return False
        return self.variance < ROUGH * index_of(self.prediction.log_probability) * (2 if self.coarse else 1)


class Sampling(NamedTuple):
    """The importance `density` in use, and the tally of the `recent` samples that it has drawn.

    `fitted` is a proposal that follows the true model's `failures`. `variances` are those of the earlier densities, and
    `levels` are the values of g that they reached while none met a failure. `first` is the surrogate's proposal from
    before any find. `trust` is the share of the samples that may follow the surrogate. Of the samples that were
    `drawn`, so many failed where the evidence has `ruled_out` the inputs.
    """

    failures: TrueFailures
    density: ImportanceDensity | None = None
    recent: Tally = Tally()
    fitted: Proposal | None = None
    first: Proposal | None = None
    trust: float = 1.0
    variances: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    drawn: int = 0
    ruled_out: int = 0


class SamplePool(NamedTuple):
    """The `tally` of all the samples of the estimate, and of those that were drawn `since_find` of the last region.

    It may stop at `planned` samples, a number that the samples before them have set. In a service life, `unscreened`
    counts every failure, whether it is the first or not, and `misjudged` the samples on the wrong side of the
    surrogate.
    """

    tally: Tally
    since_find: Tally
    planned: int
    unscreened: Tally = Tally()
    misjudged: Tally = Tally()


class IntegralState(NamedTuple):
    """One integral's progress. `calls` is its part of the table of calls, and the search has `screened` so many.

    Its next round has `size` points, where the stage leaves that open, or else it is the `queued` query. `told` is the
    stage of its last round. It has `spent` so many calls in so many `rounds`. While it `is_sharing`, its surrogate is
    the one that several integrals share.

    A surrogate that forecast the `refuted_variance` did not do for a correction, whose terms had the `refuted_scatter`.
    It `is_contradicted` if one of them was far beyond its errors, as at a jump, or if it has no integral to correct.
    One that `is_borne_out` did. `log_survival` is the share of its failures that are first failures, as far as that is
    known. An integral that is too small to estimate has a `log_bound` instead.
    """

    density: InputDensity
    calls: Calls
    learning: Learning
    search: RegionSearch
    sampling: Sampling
    target_cv: float | None
    stage: Stage = Stage.UNPLANNED
    told: Stage = Stage.UNPLANNED
    size: int = 0
    queued: Query | None = None
    rounds: int = 0
    spent: int = 0
    screened: int = 0
    is_sharing: bool = False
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
        return self.stage not in (Stage.UNPLANNED, Stage.DONE)

    @property
    def log_probability(self) -> float:
        """The best guess so far, given any evidence. It sets scales, and is never the result."""
        if self.sampling.failures.size > 1:
            return self.sampling.failures.log_integral - self.density.log_evidence
        predicted = self.learning.prediction.log_probability if self.learning.prediction else -math.inf
        found = log_sum(self.density.log_masses(self.search.tangent_planes.design_points, predicted + MATTERS))
        return self.log_survival + (max(predicted, found) if self.learning.is_good or found == -math.inf else found)

    @property
    def regions(self) -> Array:
        """The design points of the regions that the search has found, and that may matter."""
        design_points, log_least = self.search.tangent_planes.design_points, self.log_probability + 2 * MATTERS
        return design_points[self.density.log_masses(design_points, log_least) > log_least]

    @property
    def has_failure(self) -> bool:
        """Whether a call has failed at a point that the evidence allows."""
        failing = self.calls.g <= 0
        if not self.density.has_evidence or not failing.any():
            return bool(failing.any())
        known = self.calls.log_likelihood[failing]
        logs = np.where(np.isnan(known), self.density.log_weights(self.calls.u[failing]), known)
        return bool((logs > -np.inf).any())

    def has_calls_of(self, role: Role) -> bool:
        return bool((self.calls.roles == role).any())


class Suspicion(NamedTuple):
    """A probe `u` of this `integral` had this `residual` in one `column`, in predictive standard deviations.

    The same point is tried at the neighbours, whose `surrogates` are those of that moment.
    """

    integral: int
    u: Array
    column: int
    residual: float
    surrogates: Mapping[int, Surrogate]


class SharedState(NamedTuple):
    """The fit that several integrals share. It has `seen` so many of their calls, and is the `fits`-th.

    `course` has a row for each setting, with further coordinates that follow the model's own changes between them.
    `variances` are the worst forecasts of each round of training, which has taken `trained` calls. `windows` says which
    integrals' residuals each one pools.
    """

    process: Kriging | None = None
    seen: int = 0
    fits: int = 0
    course: Array | None = None
    variances: tuple[float, ...] = ()
    trained: int = 0
    has_searched: bool = False
    suspicions: tuple[Suspicion, ...] = ()
    windows: Mapping[int, tuple[int, ...]] = {}


class EngineState(NamedTuple):
    """`evidence_calls` is the part of the table of calls that was made for the evidence alone."""

    integrals: tuple[IntegralState, ...]
    evidence_calls: Calls
    shared: SharedState = SharedState()
    round: int = 0
    spent: int = 0

    @property
    def is_done(self) -> bool:
        return not any(integral.is_asking for integral in self.integrals)

    @property
    def sharing(self) -> list[int]:
        """The integrals that share a surrogate."""
        return [index for index, integral in enumerate(self.integrals) if integral.is_sharing]

    def table(self) -> Calls:
        """The whole table of calls."""
        return Calls.joined([*(integral.calls for integral in self.integrals), self.evidence_calls])

    def with_integrals(self, changed: Mapping[int, IntegralState]) -> "EngineState":
        integrals = tuple(changed.get(index, integral) for index, integral in enumerate(self.integrals))
        return self._replace(integrals=integrals)
