"""How hard to push a path, from where it is now.

Each plan predicts the observed value at every lead from the present state, linearly. So it gives the chance of being
past the level then, and the push that makes that likeliest. The pushes are averaged by those chances. A plan serves all
the times that are nearer to it than to another of its kind.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from tailprob.basics.arrays import Array, Indices, floats, log_sum, normalised
from tailprob.methods.steering.course import PathSimulator
from tailprob.methods.steering.plans import OptimalForcing, between
from tailprob.methods.steering.search import Beside, ForcingSearch, neighbours
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.gaussian import ShiftedNormals

# Leads share a prediction until its log chance has moved this much, or the lead has grown by this factor.
_APART, _GROWTH = 1.0, 1.4
_LEAST_SPREAD = 1e-3  # of the way from the start to the level
_UNLIKE = 0.5  # the mean square of the relative change in the noise's strength that a moved plan can bear
_NEGLIGIBLE = 14.0  # in the log probability


class _Aims(NamedTuple):
    """At one step. The level lies `offsets` - `slopes` @ state standard deviations beyond each prediction."""

    slopes: Array
    offsets: Array
    pushes: Array
    log_counts: Array


class Policy:
    """On the `course` whose steps are those of the search, each cut into so many `substeps`."""

    def __init__(self, searched: PathSimulator, found: ForcingSearch, substeps: int) -> None:
        self.course = course = PathSimulator(searched.run, searched.problem, searched.steps * substeps)
        self._median, self._values = (
            between(own[..., 0], substeps) for own in (found.median.states, found.median.values)
        )
        self._spread, plans = found.spread, [plan.refined(substeps) for plan in found.plans]
        self._strengths = searched.strengths().repeat(substeps)
        served = [self._served(*own) for own in zip(plans, neighbours(plans))]
        best = max(logs.max() for _, _, logs in served)
        parts = [self._aims_of(plan, *own, best) for plan, own in zip(plans, served)]
        steps = np.concatenate([own for own, _ in parts])
        order = np.argsort(steps, kind="stable")
        self._aims = _Aims._make(
            np.concatenate(own)[order].astype(np.float32) for own in zip(*(aims for _, aims in parts))
        )
        self._edges, self._most = np.searchsorted(steps[order], np.arange(course.steps + 1)), math.sqrt(-2 * best) + 3
        masses = floats([log_sum(logs) for _, _, logs in served])
        self.starts: Proposal | None = None
        if dim := course.problem.dim:
            shifted = ShiftedNormals(
                floats([plan.u for plan in plans]), 0.9 * normalised(masses) + 0.1 * normalised(masses / 3)
            )
            # Slopes cannot lead to a jump in an input, but the failing probes lie beyond it.
            probed = found.failing if len(found.failing) else np.zeros((1, dim))
            beyond = ShiftedNormals(probed, np.full(len(probed), 1 / len(probed)))
            self.starts = Mixture.of([shifted, beyond, StandardNormal(dim)], [0.77, 0.2, 0.03])

    def __call__(self, step: int, states: Array) -> Array:
        """The mean of the step's normals, for each column of states."""
        aims, pulls = self._pulls(step, states)
        return floats(np.clip(aims.pushes.T @ pulls, -4, 4))

    def slopes(self, step: int, states: Array) -> Array:
        """Of the log chance of a passage, by the state."""
        aims, pulls = self._pulls(step, states)
        return floats(aims.slopes.T @ pulls)

    def _pulls(self, step: int, states: Array) -> tuple[_Aims, Array]:
        aims = _Aims._make(part[self._edges[step] : self._edges[step + 1]] for part in self._aims)
        indices = np.clip(
            aims.offsets[:, None]
            - aims.slopes @ np.clip(states - self._median[step, :, None], -1e15, 1e15).astype(np.float32),
            -8,
            1e4,
        )
        # This is close to the normal hazard, and so gives the chance too.
        hazards = (indices + np.sqrt(indices**2 + 2.55)) / 2
        logs = aims.log_counts[:, None] - np.square(np.maximum(indices, 0)) / 2
        chances = np.exp(np.maximum(logs - logs.max(axis=0, initial=-1e30), -60)) / np.maximum(hazards, 0.4)
        return aims, chances * np.minimum(hazards, self._most) / np.maximum(chances.sum(axis=0), 1e-30)

    def _served(self, plan: OptimalForcing, beside: Beside) -> tuple[Indices, Array, Array]:
        """The steps that it serves as ends, the factor by which the level is further at each, and their log chances."""
        before, after = beside
        ends = np.arange(
            1 if before is None else (before.end + plan.end) // 2 + 1,
            self.course.steps + 1 if after is None else (after.end + plan.end) // 2 + 1,
        )
        ends = _where_the_noise_is_alike(plan, ends, self._strengths)
        knots = [own for own in (before, plan, after) if own is not None]
        # The median path's own swings are known at every time, so only the rest is interpolated.
        rooms = np.maximum(plan.barrier.height - plan.barrier.sign * self._values, 1e-3 * self.course.problem.headroom)
        ratios = np.exp(
            np.interp(
                ends, [own.end for own in knots], [math.log(max(own.reach, 0.5) / rooms[own.end]) for own in knots]
            )
        )
        indices = ratios * rooms[ends]
        return ends, ratios * rooms[plan.end] / max(plan.reach, 0.5), floats(special.log_ndtr(-indices))

    def _aims_of(
        self, plan: OptimalForcing, ends: Indices, factors: Array, logs: Array, best: float
    ) -> tuple[Indices, _Aims]:
        """Each with its step. Of the ends that a group of leads comes to from there, one stands for all."""
        count, spreads = (
            self.course.steps,
            np.sqrt(plan.variances + (_LEAST_SPREAD * self.course.problem.headroom) ** 2),
        )
        rows = np.maximum(plan.end - np.arange(count + 1), 0)  # for each lead
        rows[0], slopes = rows[1], plan.by_states[:-1] / spreads[:, None]
        gradients = (slopes * ((plan.miss + plan.planned) / spreads)[:, None])[rows] @ self._spread
        moves = np.linalg.norm(np.diff(gradients, axis=0), axis=1) / _APART + np.diff(
            np.log(np.arange(count + 1) + 0.5)
        ) / math.log(_GROWTH)
        edges = np.append(1 + np.flatnonzero(np.diff(np.floor(np.cumsum(moves)), prepend=-1)), count + 1)
        weights = np.exp(logs - logs.max())
        sums, moments = (np.append(0, np.cumsum(own)) for own in (weights, weights * np.arange(len(ends))))
        places = np.clip(np.arange(count)[:, None] + edges - ends[0], 0, len(ends))
        masses = np.diff(sums[places], axis=1)
        steps, groups = np.nonzero(masses > max(math.exp(min(best - logs.max() - _NEGLIGIBLE, 50)), 1e-9))
        masses, (first, last) = masses[steps, groups], (places[steps, groups + side] for side in (0, 1))
        chosen = np.clip(np.round((moments[last] - moments[first]) / masses).astype(np.intp), first, last - 1)
        rows, scales = rows[ends[chosen] - steps], factors[chosen, None]
        swings = plan.barrier.sign * (self._values[plan.end] - self._values[ends[chosen]])
        offsets = (plan.miss + plan.planned[rows] + swings) / spreads[rows] + (
            slopes * (plan.states - self._median)[:-1]
        ).sum(axis=1)[rows]
        log_counts = np.log(np.minimum(masses / np.maximum(weights[chosen], 1e-300), last - first)) - plan.slack
        return steps, _Aims(
            slopes[rows] * scales, offsets * scales[:, 0], plan.by_normals[rows] / spreads[rows, None], log_counts
        )


def _where_the_noise_is_alike(plan: OptimalForcing, ends: Indices, strengths: Array) -> Indices:
    """The `ends` about its own. A plan that relies on a burst of noise cannot be moved to a time that has none."""
    if not np.ptp(strengths) or not (total := plan.variances[0]) > 0:
        return ends
    shares = np.square(plan.by_normals[: plan.end]).sum(axis=1) / total
    own, padded = np.maximum(strengths[: plan.end], 1e-4 * strengths.max()), np.pad(strengths, (plan.end, 0), "edge")
    first, second = (signal.correlate(padded**power, shares / own**power, "valid")[ends] for power in (1, 2))
    unlike = ends[(second - 2 * first + 1 > _UNLIKE) & (ends != plan.end)]
    after, before = unlike[unlike < plan.end].max(initial=0), unlike[unlike > plan.end].min(initial=ends[-1] + 1)
    return np.arange(max(after + 1, ends[0]), before)
