"""Steered paths with their importance weights, and the error of their time step.

A control a shifts the mean of each step's standard normal increments, until the path passes the level. The weight
undoes that shift (Girsanov), so the weighted share of paths that pass is unbiased whatever the control is.

The level is the value that the observed quantity must pass for a failure. u holds a path's random start and parameters
in standard normal space. A `simulator` solves paths on an even time grid, and charges them to the budget of calls. An
optimal forcing is the likeliest noise that reaches the level at a given time. `ControlScales` gives each path a random
share of its control. An audit takes every step again in two halves, to measure the error of the step.
"""

import math
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats, normalised
from tailprob.methods.steering.control_scales import ControlScales
from tailprob.methods.steering.feedback_control import FeedbackControl
from tailprob.methods.steering.paths import FinishedPaths, PathRecorder
from tailprob.methods.steering.simulator import PathSimulator
from tailprob.methods.steering.strata import Stratum
from tailprob.models.sde.walk import PathBatch
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.gaussian import ShiftedNormals

# The error of the step is measured on this many paths, each of which costs five calls.
_AUDITED_PATHS = 24
# It is read from the failing ones alone if there are at least this many.
_LEAST_AUDITED_FAILURES = 4
# The error is this many times what one halving changes, for all further halvings and for the peaks between steps.
_ERROR_FACTOR = 3.0


class _PathGroup(NamedTuple):
    """The paths of a batch that follow one control.

    Attributes
    ----------
    control : FeedbackControl or None
        Their control, or None if they are not steered.
    u : Array
        Their random starts and parameters in standard normal space, as rows.
    log_weights : Array
        The log importance weights of those inputs.
    """

    control: FeedbackControl | None
    u: Array
    log_weights: Array


class Steering:
    """Draws steered paths, on the search's time grid with each step cut into `substeps`.

    Each stratum, which is the usual state of the inputs or a rare one, has a control from its optimal forcings. The
    inputs are drawn from a mixture over the strata. A path then follows the control of the rarest state that its inputs
    lie in. A state that fails even without noise has no control.
    """

    def __init__(self, strata: list[Stratum], substeps: int) -> None:
        usual = strata[0].simulator
        self._simulator = PathSimulator(usual.run, usual.problem, usual.steps * substeps)
        self._rare_states = [stratum.simulator.rare_state for stratum in strata]
        self._controls = [
            FeedbackControl(simulator, search, substeps) if search.forcings else None for simulator, search, _ in strata
        ]
        self._input_proposal: Proposal | None = None
        if usual.problem.dim:
            self._input_proposal = self._mixture_over_strata(floats([stratum.log_mass for stratum in strata]))

    def paths(self, count: int) -> FinishedPaths:
        """Return `count` independent steered paths with their weights."""
        groups = [_steer(self._simulator, group)[0] for group in self._draw_groups(count)]
        paths = FinishedPaths._make(map(np.concatenate, zip(*groups)))._replace(times=groups[0].times)
        if len(groups) == 1:
            return paths
        # The order must not depend on the stratum, since the first part of a batch is also used alone.
        return paths.among(self._simulator.run.rng.permutation(count))

    def step_error(self) -> float:
        """Return the error of the time step, relative to the probability.

        Each step of a few paths is taken again in two halves, from the same state.
        """
        self._simulator.run.charge(4 * _AUDITED_PATHS)
        audits = [_steer(self._simulator, group, is_audit=True) for group in self._draw_groups(_AUDITED_PATHS)]
        effects = np.concatenate([effects for _, effects in audits])
        fails = np.concatenate([paths.margins for paths, _ in audits]) <= 0
        if fails.sum() >= _LEAST_AUDITED_FAILURES:
            effects = effects[fails]
        return float(np.nan_to_num(_ERROR_FACTOR * mean_with_its_error(effects), nan=1.0))

    def _mixture_over_strata(self, log_masses: Array) -> Proposal:
        """Return the density of the inputs, given `log_masses`, each stratum's rough log probability of failure."""
        proposals: list[Proposal] = []
        for control, state in zip(self._controls, self._rare_states):
            if control is not None and control.input_proposal is not None:
                proposals.append(control.input_proposal)
            else:
                proposals.append(ShiftedNormals(state.likeliest_point[None], np.ones(1)))
        if len(proposals) == 1:
            return proposals[0]
        # Part of the weight is spread more evenly, since the probabilities are rough.
        shares = 0.7 * normalised(log_masses) + 0.3 * normalised(log_masses / 3)
        return Mixture.of(proposals, shares.tolist())

    def _draw_groups(self, count: int) -> list[_PathGroup]:
        """Draw the inputs of `count` paths, and return them grouped by the control that they follow."""
        if self._input_proposal is None:
            u = np.zeros((count, 0))
            log_weights = np.zeros(count)
        else:
            u, log_weights = self._input_proposal.draw(self._simulator.run.rng, count)
        # Later strata are rarer, and take precedence.
        strata = np.zeros(count, np.intp)
        for stratum, state in enumerate(self._rare_states):
            strata[state.contains(u)] = stratum
        return [
            _PathGroup(self._controls[stratum], u[strata == stratum], log_weights[strata == stratum])
            for stratum in np.unique(strata).tolist()
        ]


def mean_with_its_error(values: Array) -> float:
    """Return the root sum of squares of the values' mean and its standard error: a size that the mean may well have."""
    return math.hypot(values.mean(), values.std() / len(values) ** 0.5)


def _steer(simulator: PathSimulator, group: _PathGroup, *, is_audit: bool = False) -> tuple[FinishedPaths, Array]:
    """Run a group's paths to the horizon, each under the control until it passes the level or blows up.

    Return the paths, and if `is_audit` what halving every step would add to each one's log chance of passing. The paths
    of an audit have no valid weights.
    """
    control = group.control
    count = len(group.u)
    rng = simulator.run.rng
    shape = (simulator.equation.noise.count, count)
    batch = simulator.start_paths(group.u)
    recorder = PathRecorder(batch, simulator.steps)
    scales = ControlScales(rng, count, simulator.steps)
    halving_effects = np.zeros(count)
    for step in range(simulator.steps):
        time_before, x_before = batch.time, batch.x
        running = np.flatnonzero(np.minimum(batch.passed, batch.broken) == np.inf)
        states = batch.state[:, running]
        controls = np.zeros(shape)
        if control is not None:
            controls[:, running] = control(step, states)
        # An audit gives the whole control. With less, a path falls far behind, where the slopes overstate the error.
        normals = rng.standard_normal(shape) + controls if is_audit else scales.draw_normals(controls)
        batch.step(normals, rng.standard_exponential(count))
        recorder.record_step()
        if is_audit and control is not None:
            slopes = np.zeros(batch.x.shape)
            slopes[:, running] = control.log_chance_slopes(step, states)[: len(slopes)]
            effects = _halving_effects(simulator, batch, time_before, x_before, normals, slopes)
            halving_effects += np.where(batch.broken == np.inf, effects, 0)
    return recorder.finished(group.u, group.log_weights + scales.log_weights), halving_effects


def _halving_effects(
    simulator: PathSimulator, batch: PathBatch, t: float, x: Array, normals: Array, slopes: Array
) -> Array:
    """Return what taking the batch's last step in two halves would add to each path's log chance of passing.

    The noise is split between the halves at random, and again with the opposite split.

    Parameters
    ----------
    simulator : PathSimulator
        Holds the equation and the random generator.
    batch : PathBatch
        The paths, just after the step.
    t : float
        The time at which the step began.
    x : Array
        The states at that time, with a column for each path.
    normals : Array
        The step's increments of the noise, with the shape (Wiener processes, paths).
    slopes : Array
        The slopes of the log chance of passing by the states, in the shape of x.
    """
    step = simulator.equation.step
    h = batch.h / 2
    random_split = simulator.run.rng.standard_normal(normals.shape)
    changes = []
    for split in (random_split, -random_split):
        middle = step(t, h, x, (normals + split) / 2**0.5, batch.rows)[0]
        end = step(t + h, h, middle, (normals - split) / 2**0.5, batch.rows)[0]
        changes.append((slopes * (end - batch.x)).sum(axis=0))
    first, second = changes
    # This is log E[exp(change)] to the second order: the mean plus half the variance.
    return floats((first + second) / 2 + (first - second) ** 2 / 8)
