"""Importance sampling from a fixed proposal, which is the last stage of most methods.

    p = (1 / N) sum of 1{g(u_i) <= 0} phi(u_i) / q(u_i)

The points u_i of standard normal space are drawn from the proposal q, and phi is the standard normal density. A "plain"
sample is one of phi itself.

A `run` makes the model calls, and holds the budget, the target error and the warnings. Its `safe_draws` counts plain
samples without a failure, which give an upper bound if no failure is ever met.
"""

import contextlib
import math
from typing import Any

from tailprob.basics.arrays import Array
from tailprob.proposals.base import Proposal, StandardNormal
from tailprob.result import Result
from tailprob.sampling.average import PATIENCE, Average
from tailprob.sampling.modes import ModeTally
from tailprob.sampling.run import Run, SampleBatch
from tailprob.sampling.sample_buffer import SampleBuffer
from tailprob.sampling.streams import PlainStream, Stream

# A sample whose log weight is this far under the log probability cannot matter, so its call may fail unpunished.
WEIGHTLESS = 9.0

# So many safe plain samples back the upper bound of a run that met no failure. More tighten it, and cost calls.
_PLAIN_SAMPLES_FOR_BOUND = 1000


def batch_limit(width: int) -> int:
    """Return the most rows of `width` numbers in a batch: enough to fill a cluster, and few enough for memory."""
    rows_in_cache = 2**19 // width
    rows_in_memory = 2**23 // width
    return max(32, min(max(rows_in_cache, 4096), rows_in_memory))


def importance_sample(run: Run, proposal: Proposal, *, min_samples: int = 256, **fields: Any) -> Result:
    """Estimate the failure probability from fresh samples of `proposal`, and return the run's result.

    The stopping rule is first checked after `min_samples`. The `fields` go into the `Result`.

    A sample of the `proposal` is weighted by phi / q. Sampling stops when the run's target error is met or its budget
    ends. Unless the samples are plain, it also stops if the first few thousand are all safe. This may update the run's
    `safe_draws`.
    """
    is_plain = isinstance(proposal, StandardNormal)
    chunk_size = max(8, min(512, 2**18 // run.dim))
    stream = PlainStream(run.rng, run.dim) if is_plain else Stream(proposal.draw, run.rng, chunk_size)
    average = Average(run, min_samples, modes=ModeTally(plain_share=1.0 if is_plain else 0.0))
    sample_buffer = SampleBuffer()

    def log_terms(count: int) -> Array:
        """Call the model at up to `count` new samples, and return the logarithms of their terms."""
        # Once a call has shown the system of failure modes, a batch is limited so that its outputs fit in memory.
        u, log_weights = stream.take(min(count, run.most_rows) if run.system else count)
        log_scale = average.tally.log_mean if average.tally.failures else float(log_weights.mean())
        # A wide proposal reaches places that cannot matter. A call that gives no number there raises no error.
        is_weightless = log_weights < log_scale - WEIGHTLESS
        g, modes = run.assess(u, is_weightless)
        batch = SampleBatch(u, g, log_weights, modes)
        sample_buffer.add(batch)
        average.note(batch)
        return batch.log_terms

    run.announce("sampling")
    patience = math.inf if is_plain else PATIENCE
    with contextlib.closing(stream):
        average.accumulate(log_terms, limit=batch_limit(run.dim), patience=patience)
    if is_plain:
        run.safe_draws = 0 if average.tally.failures else run.safe_draws + average.tally.count
    elif not average.tally.failures:
        bound_by_plain_samples(run)
    return average.conclude(proposal=proposal, _samples=sample_buffer.samples(run.system), **fields)


def bound_by_plain_samples(run: Run) -> None:
    """Draw plain samples for a run that has met no failure, so that its `safe_draws` bound the probability.

    That a proposal met no failure says nothing of the probability, but that the inputs themselves met none does.

    If one of the new samples does fail, `safe_draws` is set to 0 and the run gets a warning.
    """
    count = min(run.remaining, max(0, _PLAIN_SAMPLES_FOR_BOUND - run.safe_draws), batch_limit(run.dim))
    if not count:
        return
    batch = run.draw(StandardNormal(run.dim), count)
    if batch.failed.any():
        run.safe_draws = 0
        run.warnings.append("Plain samples of the inputs do fail, where this method's first ones did not.")
