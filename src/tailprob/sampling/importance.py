"""The one loop that every sampling estimate ends in."""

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

WEIGHTLESS = 9.0  # in log weight, under the probability


def batch_limit(width: int) -> int:
    """Rows in one batch: enough to fill a cluster, few enough for the cache and for memory."""
    return max(32, min(max(2**19 // width, 4096), 2**23 // width))


def importance_sample(run: Run, proposal: Proposal, *, min_samples: int = 256, **fields: Any) -> Result:
    """Estimate from fresh samples of `proposal`."""
    is_plain, chunk = isinstance(proposal, StandardNormal), max(8, min(512, 2**18 // run.dim))
    stream = PlainStream(run.rng, run.dim) if is_plain else Stream(proposal.draw, run.rng, chunk)
    average = Average(run, min_samples, modes=ModeTally(float(is_plain)))
    sample_buffer = SampleBuffer()

    def log_terms(count: int) -> Array:
        u, log_weights = stream.take(min(count, run.most_rows) if run.system else count)
        # A defensive tail reaches places that cannot matter, where the model may well be undefined.
        scale = average.tally.log_mean if average.tally.failures else float(log_weights.mean())
        g, modes = run.assess(u, log_weights < scale - WEIGHTLESS)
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
    """That a proposal met no failure says nothing of the probability; that the inputs met none does."""
    count = min(run.remaining, max(0, 1000 - run.safe_draws), batch_limit(run.dim))
    if count and run.draw(StandardNormal(run.dim), count).failed.any():
        run.safe_draws = 0
        run.warnings.append("Plain samples of the inputs do fail, where this method's first ones did not.")
