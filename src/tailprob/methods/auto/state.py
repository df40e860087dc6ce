"""What a run is given, and all that it knows at one moment. Nothing here is ever changed in place."""

import enum
import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Rng, log_sum
from tailprob.methods.auto.calls import Answer, Batch, Calls, Role
from tailprob.methods.auto.corrected import Coarse
from tailprob.methods.auto.curve import Curve
from tailprob.methods.auto.failures import Failures
from tailprob.methods.auto.guide import Guide
from tailprob.methods.auto.prediction import Prediction
from tailprob.methods.auto.sizes import Sizes
from tailprob.methods.auto.surrogate import Surrogate
from tailprob.methods.auto.tuning import FIRST_READ, LEAST_READ, LEAST_SAMPLES, READABLE, ROUGH, UNSEEN, USUAL_CV
from tailprob.proposals.base import Proposal
from tailprob.regions.coverage import index_of, log_masses
from tailprob.regions.hunt import Hunt
from tailprob.regions.steps import Steps
from tailprob.sampling.diagnostics import Tally
from tailprob.surrogates.features import Features


class Stage(enum.Enum):
    LEARN = "learning"
    SEARCH = "looking for other regions"
    READ = "reading the surrogate's error"
    PILOT = "refining the proposal"
    ESTIMATE = "sampling"
    DONE = "done"


class Settings(NamedTuple):
    """So many `probes` and `plain_samples` complete a search. At most `most_training` calls are made to learn from."""

    dim: int
    features: Features
    steps: Steps
    has_gradient: bool
    target_cv: float | None
    budget: int
    batch_size: int
    probes: int
    plain_samples: int
    counts_crashes: bool  # as failures or as safe, so that they may lie anywhere
    most_training: int
    riders: int  # the calls of a check that go out with the second round
    entropy: int
    fills_rounds: bool = True  # as it does where the user has given a batch size
    has_coarse: bool = False

    def rng(self, *key: int) -> Rng:
        """Each use has its own stream, so that no step depends on how many numbers another has drawn."""
        return np.random.Generator(np.random.SFC64([self.entropy, len(key), *key]))

    def in_batches(self, count: float) -> int:
        return self.batch_size * max(1, round(count / self.batch_size))


class Learning(NamedTuple):
    """The surrogate has seen the first `seen` calls. It has had `rounds` of training, with `trained` calls in all.

    It has had a round since the search's last find if `finds` is the search's own count. It is not fitted while it
    `wants_design`. The user's own runs were set aside if they were off by an `own_mismatch` of their spread.
    While a `coarse` model is the stand-in, the surrogate is that with its correction; `set_aside` says why one is not.
    """

    surrogate: Surrogate | None = None
    prediction: Prediction | None = None
    seen: int = 0
    rounds: int = 0
    blind_rounds: int = 0
    trained: int = 0
    finds: int = 0
    wants_gradients: bool = True
    is_dropped: bool = False
    has_overruled_store: bool = False
    wants_design: bool = False
    coarse: Coarse | None = None
    set_aside: str = ""
    own_mismatch: float = 0.0

    @property
    def variance(self) -> float:
        """The relative variance of one sample that it forecasts."""
        return math.inf if self.prediction is None else self.prediction.relative_variance

    @property
    def is_good(self) -> bool:
        if self.prediction is None or self.is_dropped:
            return False
        return self.variance < ROUGH * index_of(self.prediction.log_probability) * (1 + bool(self.coarse))


class Sampling(NamedTuple):
    """The `guide` draws the samples, and `recent` sums up those that it has drawn.

    `fitted` follows the true model's `failures`. `variances` are those of the guides before, and `levels` are the
    values of g that they reached while none met a failure. `first` is what the surrogate knew before any find.
    """

    failures: Failures
    guide: Guide | None = None
    recent: Tally = Tally()
    fitted: Proposal | None = None
    first: Proposal | None = None
    trust: float = 1.0
    variances: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    drawn: int = 0


class Pool(NamedTuple):
    """All the samples of the estimate. `since_find` has those that were drawn after the last region was found.

    It may stop at `planned` samples, a number that the samples before them have set.
    """

    tally: Tally
    since_find: Tally
    planned: int


class Reading(NamedTuple):
    """An estimate by sizes, with the `rounds` of its calls. The search had made so many `finds` when it began.

    `forecast` is the relative variance that the stand-in had forecast for the signs. Where calls at other values of a
    sweep are among its sizes, `borrowed` is the error that this adds. It may stop at `planned` calls. Its terms are
    taken to have the `least_scatter`, if they show less.
    """

    stand_in: Surrogate
    proposal: Proposal
    curve: Curve
    sizes: Sizes
    finds: int
    forecast: float
    least_scatter: float
    rounds: tuple[tuple[Batch, Answer], ...] = ()
    borrowed: float = 0.0
    planned: int = 0

    @property
    def log_probability(self) -> float:
        return self.curve.tally.log_mean + math.log(self.sizes.factor)

    @property
    def cv(self) -> float:
        return math.hypot(self.sampling_cv, self.least_cv)

    @property
    def sampling_cv(self) -> float:
        return max(self.sizes.sampling_cv, self.least_scatter / math.sqrt(self.sizes.count))

    @property
    def least_cv(self) -> float:
        """What more calls would leave of the error."""
        unusable = UNSEEN / 2 * (not self.sizes.is_usable)
        return math.hypot(self.sizes.bias, self.curve.tally.cv, self.borrowed, unusable)

    def with_round(self, batch: Batch, answer: Answer) -> "Reading":
        found = Sizes.of(self.curve, self.stand_in, batch, answer.margins)
        return self._replace(sizes=self.sizes.joined(found), rounds=(*self.rounds, (batch, answer)))


class State(NamedTuple):
    """The next round has `size` points, where the stage leaves that open. The search has `screened` so many calls.

    A surrogate that forecast a variance of `least_unread` did not do for an estimate by sizes, whose terms had the
    `unread_scatter`.
    """

    stage: Stage
    calls: Calls
    learning: Learning
    hunt: Hunt
    sampling: Sampling
    pool: Pool | None = None
    reading: Reading | None = None
    least_unread: float = math.inf
    unread_scatter: float = 0.0
    has_crashes: bool = False
    size: int = 0
    round: int = 0
    spent: int = 0
    screened: int = 0
    plain_samples: int = 0
    safe_draws: int = 0
    is_common: bool = False
    is_search_cut: bool = False
    is_estimated: bool = False

    @property
    def log_probability(self) -> float:
        """The best guess so far. It sets scales, and is never the result."""
        if self.sampling.failures.size > 1:
            return self.sampling.failures.log_probability
        predicted = self.learning.prediction.log_probability if self.learning.prediction else -math.inf
        fenced = log_sum(log_masses(self.hunt.fences.feet))
        return max(predicted, fenced) if self.learning.is_good or fenced == -math.inf else fenced

    @property
    def is_borne_out(self) -> bool:
        """Whether the surrogate comes from another run's calls, and fresh ones have agreed with it."""
        return bool((self.calls.roles == Role.STORED).any())

    def spare(self, settings: Settings) -> int:
        """The calls that the estimate leaves for other things. It keeps up to a quarter of the budget."""
        least = min(LEAST_SAMPLES, settings.budget * 3 // 10)
        kept = max(least, min(self.learning.variance / USUAL_CV**2, settings.budget // 4))
        if self.learning.variance < READABLE and self.least_unread == math.inf and not self.has_crashes:
            kept = min(kept, FIRST_READ + LEAST_READ // 2)
        return int(settings.budget - self.spent - kept * (not self.is_estimated))
