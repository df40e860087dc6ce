"""Active learning: a surrogate of the model says where to sample, and calls of the true model make the estimate.

A surrogate is a cheap function that is fitted to the calls so far. Probes are calls at wide random points, which look
for failure regions that it has missed. The `run` holds the problem and the budget of calls.
"""

from dataclasses import dataclass

from tailprob.basics import checks
from tailprob.engine.running.driver import USUAL_BATCH, Effort
from tailprob.methods.base import Method
from tailprob.questions.estimate import estimate_probability
from tailprob.regions.tuning import PROBES
from tailprob.result import Result
from tailprob.sampling.run import Run

# A search for failure regions with fewer probes than this would promise next to nothing.
LEAST_PROBES = 6


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Method):
    """The surrogate-based engine of `Auto`, used whatever structure the problem has.

    A Gaussian process is fitted to the calls so far, and chooses the next ones. The estimate is then made from calls of
    the true model, by a residual correction or by importance sampling.

    Parameters
    ----------
    batch_size : int, default 16
        The least number of calls in a round. Raise it to the number of workers.
    probes : int, default 130
        How many probes in a row must meet no new failure region before the search for regions ends. At least 6.
    max_training_calls : int, optional
        The most calls that the surrogate learns from. By default this grows with the number of inputs.

    Raises
    ------
    InputError
        If a setting is out of its range.
    """

    name = "active-learning"
    batch_size: int = USUAL_BATCH
    probes: int = PROBES
    max_training_calls: int | None = None

    def __post_init__(self) -> None:
        checks.counts(self, batch_size=1, probes=LEAST_PROBES, max_training_calls=1)

    def engine_effort(self) -> Effort:
        """Return these settings in the form that the engine takes."""
        return Effort(self.batch_size, self.probes, self.max_training_calls)

    def _run(self, run: Run) -> Result:
        """Return the estimate by the surrogate-based engine, with these settings."""
        return estimate_probability(run, self.engine_effort())
