"""A sweep's surrogate, corrected by the sizes of its errors in fresh calls that neighbouring values share."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from tailprob.design.joint import Joint
from tailprob.design.space import Point
from tailprob.methods.auto import by_sizes
from tailprob.methods.auto.calls import Batch
from tailprob.methods.auto.curve import curve_of
from tailprob.methods.auto.driver import answer_from
from tailprob.methods.auto.prediction import Prediction, all_around
from tailprob.methods.auto.sizes import Sizes, calls_for, has_band
from tailprob.methods.auto.state import Reading
from tailprob.methods.auto.tuning import DEFENCE, FIRST_READ, FORETOLD, ROUGHLY_READABLE, USUAL_CV
from tailprob.models.blas import one_thread
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Mixture
from tailprob.regions.coverage import index_of
from tailprob.result import Result, Search

Neighbours = Callable[[Mapping[Point, float]], dict[Point, list[Point]]]  # from each value's probability
_LEAST_CALLS, _ROUNDS = 4, 3  # at each value in a round
_KEPT = 1000  # of the surrogate's samples, in each value's result


def readings_of(joint: Joint, predictions: Mapping[Point, Prediction], neighbours: Neighbours) -> dict[Point, Reading]:
    """For the values at which the calls bear the surrogate out, and reach the target."""
    run, target = joint.run, joint.run.target_cv or USUAL_CV
    own = {point: reading for point, prediction in predictions.items() if (reading := _opened(joint, prediction))}
    near = neighbours({point: math.exp(reading.curve.tally.log_mean) for point, reading in own.items()})
    pooled, wanted = dict[Point, Reading](), list(own)
    with contextlib.suppress(BudgetExhausted):
        for _ in range(_ROUNDS):
            least = max(_LEAST_CALLS, -(-joint.batch_size // max(len(wanted), 1)))
            with one_thread():
                counts = {point: max(least, -(-FIRST_READ // len(near[point]))) for point in wanted}
                drawn = [(p, calls_for(run.rng, own[p].curve, own[p].stand_in, n)) for p, n in counts.items()]
            batches = {p: Batch(*b) for p, b in joint.kept("sizes", drawn, is_binding=bool(drawn)) if p in own}
            if not batches:
                break
            run.announce("checking the sweep")
            with joint.together([(point, batch.u) for point, batch in batches.items()]):
                own |= {point: _with_calls(joint, point, own[point], batch) for point, batch in batches.items()}
            pooled = {
                point: _pooled(own[point], [own[other] for other in near[point]]) for point in own if own[point].rounds
            }
            wanted = [p for p, r in pooled.items() if r.sizes.is_usable and r.least_cv < 0.8 * target < 0.8 * r.cv]
    return {point: reading for point, reading in pooled.items() if reading.sizes.is_usable and reading.cv <= target}


def result_at(joint: Joint, point: Point, reading: Reading, search: Search | None) -> Result:
    count, pooled = sum(len(batch.u) for batch, _ in reading.rounds), len(reading.sizes.shifts)
    with joint.run.branch(joint.space.at(point), 0) as run:
        run.system, run.search, run.observer = joint.run.system, search, None
        result = by_sizes.result_of(run, reading)
    explanation = f"One surrogate served the sweep, corrected by its errors in {pooled} calls at and near this value."
    return replace(result, calls=count, explanation=explanation)


def _opened(joint: Joint, prediction: Prediction) -> Reading | None:
    stand_in, target = prediction.surrogate, joint.run.target_cv or USUAL_CV
    if prediction.relative_variance > ROUGHLY_READABLE:
        return None
    around = all_around(stand_in.dim, index_of(prediction.log_probability))
    proposal = Mixture.of([prediction.mixture, prediction.mixture.widened(), around], [1, DEFENCE, DEFENCE])
    with one_thread():
        curve = curve_of(joint.run.rng, stand_in, proposal, USUAL_CV, target, stand_in.can_afford(target))
    if curve is None or not has_band(curve) or curve.tally.complaint():
        return None
    curve = curve._replace(first=(curve.first[0][:_KEPT], curve.first[1][:_KEPT]))
    variance = prediction.relative_variance
    return Reading(stand_in, proposal, curve, Sizes.none(), 0, variance, FORETOLD * variance)


def _with_calls(joint: Joint, point: Point, reading: Reading, batch: Batch) -> Reading:
    run = joint.move_to(point)
    return reading.with_round(batch, answer_from(run, run.margins(batch.u)))


def _pooled(own: Reading, neighbours: list[Reading]) -> Reading:
    """What the value's own calls differ by from all of them, beyond their noise, is a true difference."""
    sizes = functools.reduce(Sizes.joined, (reading.sizes for reading in neighbours))
    parts = [np.clip(r.sizes.shifts[~r.sizes.is_deep], -10, 10) for r in (own, *neighbours) if r.sizes.count]
    noise = sum(part.var() * len(part) for part in parts[1:]) / max(sizes.count - len(parts) + 1, 1)
    gap = (parts[0].mean() - np.concatenate(parts[1:]).mean()) ** 2 - noise / len(parts[0])
    between = float(np.var([part.mean() for part in parts[1:]])) - noise / len(parts[0])
    return own._replace(sizes=sizes, borrowed=math.sqrt(max(gap, between, 0)))
