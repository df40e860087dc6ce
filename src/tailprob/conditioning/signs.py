"""Samples that the stand-in picks and the true model judges. Their mean is unbiased, whatever the stand-in believes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import (
    Array,
    Indices,
    Rng,
    draw_indices,
    effective_size,
    floats,
    log_sum,
    log_sum_rows,
    normalised,
)
from tailprob.conditioning.calls import FOR_EVIDENCE, Caller, Table
from tailprob.conditioning.integral import Sampler
from tailprob.conditioning.stand_in import StandIn
from tailprob.conditioning.tuning import DEFENCE, FARTHEST
from tailprob.methods.auto.prediction import log_guide
from tailprob.proposals.base import Proposal
from tailprob.sampling.importance import WEIGHTLESS

SURVIVOR = FOR_EVIDENCE  # in place of a step, for a sample of the denominator
_TRIAL, _EFFECTIVE = 3000, 15  # candidates that size the pool; and the effective ones that a pool should hold
_CANDIDATES, _SMALL_POOL = 300_000, 64  # in a round, unless its pools would be smaller than this
_SOFTENINGS = 3


class Guide(NamedTuple):
    """`failing` has the candidates for a step, and `surviving` those for the denominator.

    The stand-in's margin at each step is taken to be off by about its `doubts`.
    """

    stand_in: StandIn
    failing: Sampler
    surviving: Proposal
    doubts: Array


class Drawn(NamedTuple):
    """A sample's term is exp(`log_weights`), which holds the likelihood, times its `factors`: 1 or 0 for most."""

    z: Array
    q: Array
    steps: Indices
    log_weights: Array
    factors: Array
    g: Array
    modes: Array

    def joined(self, other: "Drawn") -> "Drawn":
        return Drawn._make(map(np.concatenate, zip(self, other)))


def drawn(caller: Caller, guide: Guide, steps: Indices, *, learns: bool) -> Drawn:
    """A sample for each of these steps: of a first failure there, or of a structure that has survived so far."""
    run, course, has_step = caller.run, caller.course, steps >= 0
    parts = [_picks(run.rng, guide, steps[own]) for own in (has_step, ~has_step) if own.any()]
    choice = *map(np.concatenate, zip(*parts)), np.concatenate([steps[has_step], steps[~has_step]])
    z, q, log_weights, steps = run.decisions.kept("samples", choice)
    has_step, guess = steps >= 0, log_weights + course.log_likelihood(z, None)
    is_possible = guess > -np.inf
    usual = np.where(has_step, *(np.median(guess[own & is_possible].tolist() or [0]) for own in (has_step, ~has_step)))
    rows = np.flatnonzero(is_possible)
    calls, evidence = caller.with_evidence(z[rows], q[rows], steps[rows], (guess > usual - WEIGHTLESS)[rows])
    assert course.system is not None
    modes, logs = np.full((len(z), len(course.system.names)), np.inf), np.full(len(z), -np.inf)
    modes[has_step & is_possible] = course.modes_at(calls.u, calls.outputs, calls.steps)
    logs[rows] = course.log_likelihood(z[rows], [own.outputs for own in evidence])
    g = course.value(modes)
    factors = floats(((g <= 0) | ~has_step) & (logs > -np.inf))
    if len(counted := np.flatnonzero(factors)):
        known = calls.among(np.isin(np.flatnonzero(has_step & is_possible), counted))
        factors[counted] = _survival(caller, guide, z[counted], np.where(has_step, steps, course.past)[counted], known)
    for table in (*evidence, calls) if learns else ():
        caller.learn(table)
    return Drawn(z, q, steps, log_weights + logs, factors, g, modes)


def _picks(rng: Rng, guide: Guide, steps: Indices) -> tuple[Array, Array, Array]:
    """Each from a pool of its own, with a weight that undoes the pick."""
    trial = _candidates(rng, guide, np.resize(steps, _TRIAL))
    size = (
        effective_size(normalised(merits))
        if (merits := _levelled(trial[3], np.resize(steps, _TRIAL))).max() > -np.inf
        else 1
    )
    pool = int(np.clip(_EFFECTIVE * _TRIAL / size, 8, max(_CANDIDATES / len(steps), _SMALL_POOL)))
    usual = float(np.quantile(trial[4][draw_indices(rng, normalised(merits), 300)], 0.05)) if size > 1 else -1e200
    parts = []
    for own in np.array_split(steps, 1 + len(steps) * pool * guide.surviving.dim // 2**22):
        z, q, log_weights, merits, by_inputs = _candidates(rng, guide, own.repeat(pool))
        # The defence ignores the stand-in, and keeps to what the evidence on the inputs allows.
        shares = [_shares(logs.reshape(-1, pool)) for logs in (merits, np.minimum(by_inputs - max(usual, -1e200), 0))]
        chances = (1 - DEFENCE) * shares[0] + DEFENCE * shares[1] + 1e-12
        chances /= chances.sum(axis=1, keepdims=True)
        picks = (np.log(chances) + rng.gumbel(size=chances.shape)).argmax(axis=1) + pool * np.arange(len(own))
        parts.append((z[picks], q[picks], log_weights[picks] - np.log(pool * chances.ravel()[picks])))
    z, q, log_weights = map(np.concatenate, zip(*parts))
    return z, q, log_weights


def _candidates(rng: Rng, guide: Guide, steps: Indices) -> tuple[Array, Array, Array, Array, Array]:
    """z, q and their log weights; their merits by the stand-in; and their log likelihood by the inputs alone."""
    stand_in, course, is_failing = guide.stand_in, guide.stand_in.course, steps[0] >= 0
    z, log_weights = (guide.failing.lasting if is_failing else guide.surviving).draw(rng, len(steps))
    z, q = np.clip(z, -FARTHEST, FARTHEST), np.zeros((len(z), len(course.renewed)))
    if is_failing and guide.failing.renewed is not None:
        q, of_renewed = guide.failing.renewed.draw(rng, len(z))
        log_weights = log_weights + of_renewed
    by_inputs = course.log_likelihood(z, None)
    merits, rows = np.full(len(z), -np.inf), np.flatnonzero(by_inputs > by_inputs.max() - 700)
    if len(rows):
        merits[rows] = log_weights[rows] + (_softly(rng, stand_in, z[rows]) if course.paid else by_inputs[rows])
    if is_failing and len(rows):
        u, own = course.u_of(z[rows], q[rows]), steps[rows]
        merits[rows] += log_guide(stand_in.margin(u, own) / guide.doubts[own])
        if own.any() and not len(course.renewed):
            before = stand_in.margin(u, np.maximum(own - 1, 0)) / guide.doubts[own]
            merits[rows] += np.where(own > 0, np.maximum(log_guide(-before), -7), 0)
    return z, q, log_weights, merits, by_inputs


def _softly(rng: Rng, stand_in: StandIn, z: Array) -> Array:
    """The log likelihood, averaged over errors such as the stand-in has shown."""
    outputs, errors = stand_in.for_evidence(z), np.vstack([stand_in.errors, -stand_in.errors])
    tries = [outputs] + [
        [own + 1.5 * errors[rng.integers(len(errors), size=len(z))] for own in outputs]
        for _ in range(_SOFTENINGS * bool(len(errors)))
    ]
    return log_sum_rows(np.column_stack([stand_in.course.log_likelihood(z, own, is_guess=True) for own in tries]))


def _levelled(merits: Array, steps: Indices) -> Array:
    """So that each step's sum to the same."""
    totals = {step: log_sum(merits[steps == step]) for step in np.unique(steps).tolist()}
    return floats(merits - np.nan_to_num([totals[step] for step in steps.tolist()], neginf=0))


def _shares(logs: Array) -> Array:
    return floats(np.exp(logs - np.nan_to_num(log_sum_rows(logs), neginf=0)[:, None]))


def _survival(caller: Caller, guide: Guide, z: Array, ends: Indices, known: Table) -> Array:
    """An unbiased guess at whether each point survived the steps before its end, each with its own renewed inputs.

    The step that is likeliest to have failed is called first. Of the rest, one that the stand-in is sure of is called
    only by chance, and then counts for all those that were not.
    """
    run, course, factors = caller.run, caller.course, np.ones(len(z))
    rows, steps = np.nonzero(np.arange(ends.max()) < ends[:, None])
    if not len(rows):
        return factors
    u = course.u_of(z[rows], run.rng.standard_normal((len(rows), len(course.renewed))))
    if not len(course.renewed) and len(set(course.setting_of.tolist())) == 1:
        # One call gives the whole history, and the failures, which come first, have had theirs.
        outputs = known.outputs
        if count := len(z) - len(known.u):
            more = caller.at_steps(z[-count:], np.zeros(count, np.intp), np.ones(count, bool))
            outputs = np.vstack([outputs, more.outputs])
        factors[rows[course.value(course.modes_at(u, outputs[rows], steps)) <= 0]] = 0
        return factors
    safety = guide.stand_in.margin(u, steps) / guide.doubts[steps]
    chances = np.clip(2 * special.ndtr(-safety / 2), 1 / ends[rows], 1)
    order = np.lexsort([safety, rows])
    is_first = np.zeros(len(rows), bool)
    is_first[order[np.diff(rows[order], prepend=-1) > 0]] = True
    is_called = run.rng.random(len(rows)) < chances
    for is_due in (is_called & is_first, is_called & ~is_first):
        due = np.flatnonzero(is_due & (factors[rows] != 0))
        points, at, owners, shares = run.decisions.kept("earlier steps", (u[due], steps[due], rows[due], chances[due]))
        if len(points):
            fails = caller.g(caller.at_steps(points, at, np.ones(len(points), bool))) <= 0
            np.multiply.at(factors, owners[fails], 1 - 1 / shares[fails])
    return factors


def log_evidence(rng: Rng, caller: Caller, proposal: Proposal, cv: float) -> tuple[float, float]:
    """For evidence that needs no call: the mean likelihood, with its cv."""
    logs = np.zeros(0)
    while True:
        z, log_weights = proposal.draw(rng, max(2000, 2**21 // (20 + proposal.dim) // 4))
        logs = np.append(logs, log_weights + caller.course.log_likelihood(np.clip(z, -FARTHEST, FARTHEST), None))
        found = (
            math.sqrt(max(1 / effective_size(normalised(logs)) - 1 / len(logs), 0))
            if logs.max() > -np.inf
            else math.inf
        )
        if found <= cv or len(logs) * proposal.dim > 2**25:
            return log_sum(logs) - math.log(len(logs)), found
