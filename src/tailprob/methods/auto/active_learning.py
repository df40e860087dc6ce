"""A surrogate shapes the proposal, and true calls make the estimate."""

from dataclasses import dataclass

from tailprob.basics import checks
from tailprob.methods.auto.calls import USUAL_BATCH
from tailprob.methods.auto.driver import drive
from tailprob.methods.base import Method
from tailprob.regions.tuning import PROBES
from tailprob.result import Result
from tailprob.sampling.run import Run

LEAST_PROBES = 6


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Method):
    """The loop of `Auto`, on any problem. It learns from at least `batch_size` calls at a time.

    So many `probes` in a row must meet no new region. It learns from at most
    `max_training_calls`, which by default grows with the dimension.
    """

    name = "active-learning"
    batch_size: int = USUAL_BATCH
    probes: int = PROBES
    max_training_calls: int | None = None

    def __post_init__(self) -> None:
        checks.counts(self, batch_size=1, probes=LEAST_PROBES, max_training_calls=1)

    def _run(self, run: Run) -> Result:
        return drive(run, self.batch_size, self.probes, self.max_training_calls)
