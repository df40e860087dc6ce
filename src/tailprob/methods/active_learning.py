"""A surrogate shapes the proposal, and true calls make the estimate."""

from dataclasses import dataclass

from tailprob.basics import checks
from tailprob.engine.running.driver import USUAL_BATCH, Effort
from tailprob.methods.base import Method
from tailprob.questions.estimate import estimate_probability
from tailprob.regions.tuning import PROBES
from tailprob.result import Result
from tailprob.sampling.run import Run

LEAST_PROBES = 6


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Method):
    """The engine of `Auto`, on any problem. It learns from at least `batch_size` calls at a time.

    So many `probes` in a row must meet no new region. It learns from at most
    `max_training_calls`, which by default grows with the dimension.
    """

    name = "active-learning"
    batch_size: int = USUAL_BATCH
    probes: int = PROBES
    max_training_calls: int | None = None

    def __post_init__(self) -> None:
        checks.counts(self, batch_size=1, probes=LEAST_PROBES, max_training_calls=1)

    def engine_effort(self) -> Effort:
        return Effort(self.batch_size, self.probes, self.max_training_calls)

    def _run(self, run: Run) -> Result:
        return estimate_probability(run, self.engine_effort())
