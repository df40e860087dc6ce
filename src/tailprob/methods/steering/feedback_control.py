"""The feedback control: how far to shift the mean of a path's next noise increments, given its present state.

An optimal forcing is the likeliest noise that reaches the level at a given step, its end. Its slopes predict the
observed value at that end from the present state, linearly. If the level lies b standard deviations beyond the
prediction, the chance of being past it is Phi(-b), and the best control is the normal hazard phi(b) / Phi(-b) times the
direction of the slopes by the noise. The controls of all predictions are averaged by their chances.

A forcing is shifted in time to serve all the ends that are nearer to it than to another of its kind. The lead of a
prediction is the number of steps from the present to its end.

The level is the value that the observed quantity must pass for a failure, and the headroom is its distance from the
starting value. u holds a path's random start and parameters in standard normal space. The median path is the one
without noise. Probes are random paths with a stronger noise, which the search for forcings drew. Forcings are of one
kind if they are alike but for a shift in time. A forcing's reliability index is its length in standard deviations, and
its slack is the part of its minus log probability that its slopes do not account for.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, Indices, floats, log_sum, normalised
from tailprob.methods.steering.optimal_forcing import OptimalForcing, interpolated
from tailprob.methods.steering.search import ForcingSearch, Neighbours, neighbours
from tailprob.methods.steering.simulator import PathSimulator
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.gaussian import ShiftedNormals

# Successive leads share one prediction until its log chance, at a typical state, has changed by this much.
_LOG_CHANCE_RESOLUTION = 1.0
# They also part once the lead has grown by this factor. Finer groups would make every step slower.
_LEAD_GROWTH = 1.4
# A prediction's sd is at least this share of the way from the start to the level, which bounds the last controls.
_LEAST_SD_SHARE = 1e-3
# A forcing is shifted only to times where the mean square of the relative change in the noise's strength is under this.
_MOST_STRENGTH_MISMATCH = 0.5
# A prediction is dropped if its log chance is this much under that of the likeliest end.
_LOG_NEGLIGIBLE = 14.0
# The control of one step is at most this many standard deviations.
_LARGEST_CONTROL = 4
# A reliability index counts as at least this where it is interpolated in logs.
_LEAST_INDEX = 0.5
# The inputs are drawn with these chances: about the forcings' inputs, about the failing probes', and plainly.
_INPUT_SHARES = (0.77, 0.2, 0.03)


class _ServedEnds(NamedTuple):
    """The ends that one forcing serves.

    Attributes
    ----------
    ends : Indices
        The steps, which are consecutive.
    index_factors : Array
        For each, the factor on the forcing's distance to the level, in standard deviations, when it is shifted there.
    log_chances : Array
        For each, the log probability of being past the level at that step.
    """

    ends: Indices
    index_factors: Array
    log_chances: Array


class _EndPredictions(NamedTuple):
    """Linear predictions of the observed value, one in each row.

    The level lies `offsets` - `slopes` @ (state - median state) standard deviations beyond each.

    Attributes
    ----------
    slopes : Array
        The slopes by the state and the random parameters, in standard deviations of the prediction.
    offsets : Array
        The distance to the level from the median state, in those standard deviations.
    directions : Array
        The slopes by the present step's noise increments, in those standard deviations.
    log_multiplicities : Array
        The log of the number of ends that each prediction stands for, less the slack of its forcing.
    """

    slopes: Array
    offsets: Array
    directions: Array
    log_multiplicities: Array


class FeedbackControl:
    """The control from the forcings of a `search`, on the simulator's time grid with each step cut into `substeps`.

    Attributes
    ----------
    input_proposal : Proposal or None
        The density to draw the paths' random starts and parameters from, or None if there are none.
    """

    def __init__(self, simulator: PathSimulator, search: ForcingSearch, substeps: int) -> None:
        self._steps = simulator.steps * substeps
        self._headroom = simulator.problem.headroom
        self._median_states = interpolated(search.median.states[..., 0], substeps)
        self._median_values = interpolated(search.median.values[..., 0], substeps)
        self._covariance_root = search.covariance_root
        self._noise_strengths = simulator.noise_strengths().repeat(substeps)

        forcings = [forcing.refined(substeps) for forcing in search.forcings]
        served = [self._served_ends(forcing, beside) for forcing, beside in zip(forcings, neighbours(forcings))]
        log_best = max(each.log_chances.max() for each in served)
        steps, tables = zip(*(self._predictions_of(forcing, ends, log_best) for forcing, ends in zip(forcings, served)))

        # All predictions go in one table, sorted by the step at which they apply. Single precision makes it faster.
        all_steps = np.concatenate(steps)
        order = np.argsort(all_steps, kind="stable")
        columns = (np.concatenate(parts)[order].astype(np.float32) for parts in zip(*tables))
        self._predictions = _EndPredictions._make(columns)
        self._first_rows = np.searchsorted(all_steps[order], np.arange(self._steps + 1))
        # A path that has fallen far behind is not steered much harder than the likeliest end needs from the start.
        self._largest_hazard = math.sqrt(-2 * log_best) + 3

        self.input_proposal: Proposal | None = None
        if simulator.problem.dim:
            log_masses = floats([log_sum(each.log_chances) for each in served])
            self.input_proposal = _input_proposal(forcings, log_masses, search.failing_inputs)

    def __call__(self, step: int, states: Array) -> Array:
        """Return the mean of this step's noise increments. It and `states` have a column for each path.

        `step` is the number of steps taken so far. The rows of `states` are the states and then the random parameters,
        and those of the result are the Wiener processes.
        """
        predictions, strengths = self._weighted_hazards(step, states)
        return floats(np.clip(predictions.directions.T @ strengths, -_LARGEST_CONTROL, _LARGEST_CONTROL))

    def log_chance_slopes(self, step: int, states: Array) -> Array:
        """Return the gradient of the log chance of a passage by the state, in the shape of `states`.

        `step` and `states` are as in `__call__`.
        """
        predictions, strengths = self._weighted_hazards(step, states)
        return floats(predictions.slopes.T @ strengths)

    def _weighted_hazards(self, step: int, states: Array) -> tuple[_EndPredictions, Array]:
        """Return this step's predictions, and each one's hazard times its share of the chance: (predictions, paths)."""
        rows = slice(self._first_rows[step], self._first_rows[step + 1])
        predictions = _EndPredictions._make(column[rows] for column in self._predictions)
        deviations = np.clip(states - self._median_states[step, :, None], -1e15, 1e15).astype(np.float32)
        distances = np.clip(predictions.offsets[:, None] - predictions.slopes @ deviations, -8, 1e4)
        # This is close to the normal hazard, and much faster. The chance is then the normal density over it.
        hazards = (distances + np.sqrt(distances**2 + 2.55)) / 2
        log_densities = predictions.log_multiplicities[:, None] - np.square(np.maximum(distances, 0)) / 2
        densities = np.exp(np.maximum(log_densities - log_densities.max(axis=0, initial=-1e30), -60))
        # The floor is about phi(0), so a prediction that is well past the level has a chance of about 1.
        chances = densities / np.maximum(hazards, 0.4)
        total_chances = np.maximum(chances.sum(axis=0), 1e-30)
        return predictions, chances * np.minimum(hazards, self._largest_hazard) / total_chances

    def _served_ends(self, forcing: OptimalForcing, beside: Neighbours) -> _ServedEnds:
        """Return the ends that a forcing serves: those up to halfway to its neighbours, where the noise is alike.

        `beside` holds the next earlier and the next later forcing of its kind. Where one is None, the ends run on to
        the first or the last step.
        """
        before, after = beside
        first = 1 if before is None else (before.end + forcing.end) // 2 + 1
        last = self._steps if after is None else (after.end + forcing.end) // 2
        ends = _where_the_noise_is_alike(forcing, np.arange(first, last + 1), self._noise_strengths)
        # The median path's gap to the level is known at every time, so only the index over that gap is interpolated.
        # A barrier's sign is -1 for a lower level, and its height is the level times that sign.
        gaps = np.maximum(forcing.barrier.height - forcing.barrier.sign * self._median_values, 1e-3 * self._headroom)
        knots = [knot for knot in (before, forcing, after) if knot is not None]
        log_index_per_gap = [math.log(max(knot.reliability_index, _LEAST_INDEX) / gaps[knot.end]) for knot in knots]
        index_per_gap = np.exp(np.interp(ends, [knot.end for knot in knots], log_index_per_gap))
        index_factors = index_per_gap * gaps[forcing.end] / max(forcing.reliability_index, _LEAST_INDEX)
        indices = index_per_gap * gaps[ends]
        return _ServedEnds(ends, index_factors, floats(special.log_ndtr(-indices)))

    def _predictions_of(
        self, forcing: OptimalForcing, served: _ServedEnds, log_best: float
    ) -> tuple[Indices, _EndPredictions]:
        """Return the steps at which a forcing's predictions apply, and those predictions.

        `served` are the forcing's ends, and `log_best` is the log chance of the likeliest end of all forcings.
        """
        sds = np.sqrt(forcing.variances_to_come + (_LEAST_SD_SHARE * self._headroom) ** 2)
        slopes = forcing.by_states[:-1] / sds[:, None]
        # For each step, this is what the forcing from then on adds to the value at its end.
        rises = forcing.rises_to_come
        # For each lead, this is the step of the forcing that lies so far before its end.
        row_of_lead = np.maximum(forcing.end - np.arange(self._steps + 1), 0)
        row_of_lead[0] = row_of_lead[1]
        log_chance_slopes = slopes * ((forcing.miss + rises) / sds)[:, None]
        lead_edges = _lead_group_edges(log_chance_slopes[row_of_lead] @ self._covariance_root)
        steps, chosen, multiplicities = _representative_ends(served, lead_edges, self._steps, log_best)

        ends = served.ends[chosen]
        rows = row_of_lead[ends - steps]
        factors = served.index_factors[chosen]
        median_changes = forcing.barrier.sign * (self._median_values[forcing.end] - self._median_values[ends])
        on_the_forced_path = (forcing.miss + rises[rows] + median_changes) / sds[rows]
        back_to_the_median = (slopes * (forcing.states - self._median_states)[:-1]).sum(axis=1)[rows]
        return steps, _EndPredictions(
            slopes=slopes[rows] * factors[:, None],
            offsets=(on_the_forced_path + back_to_the_median) * factors,
            directions=forcing.by_normals[rows] / sds[rows, None],
            log_multiplicities=np.log(multiplicities) - forcing.slack,
        )


def _lead_group_edges(gradients: Array) -> Indices:
    """Return the first lead of each group of leads that share a prediction, followed by one past the last lead.

    Row k of `gradients` holds the slopes of the log chance at the lead k, by the state in its standard deviations.
    """
    by_gradient = np.linalg.norm(np.diff(gradients, axis=0), axis=1) / _LOG_CHANCE_RESOLUTION
    by_lead = np.diff(np.log(np.arange(len(gradients)) + 0.5)) / math.log(_LEAD_GROWTH)
    groups = np.floor(np.cumsum(by_gradient + by_lead))
    return np.append(1 + np.flatnonzero(np.diff(groups, prepend=-1)), len(gradients))


def _representative_ends(
    served: _ServedEnds, lead_edges: Indices, step_count: int, log_best: float
) -> tuple[Indices, Indices, Array]:
    """Choose one end to stand for all that each group of leads reaches from each step: their mean by chance.

    A pair of a step and a group whose chance is negligible is left out.

    Parameters
    ----------
    served : _ServedEnds
        The ends of one forcing, with their chances.
    lead_edges : Indices
        The first lead of each group, followed by one past the last lead.
    step_count : int
        The number of time steps within the horizon.
    log_best : float
        The log chance of the likeliest end of all forcings, beside which a pair may be negligible.

    Returns
    -------
    steps : Indices
        The step of each pair.
    chosen : Indices
        The place of its chosen end in `served.ends`.
    multiplicities : Array
        The chance of all the pair's ends over that of the chosen one, and at most their number.
    """
    ends, _, log_chances = served
    chances = np.exp(log_chances - log_chances.max())
    cumulative_chances = np.append(0, np.cumsum(chances))
    cumulative_moments = np.append(0, np.cumsum(chances * np.arange(len(ends))))
    # These are the places in `ends` at which the groups begin, with the shape (steps, groups + 1).
    places = np.clip(np.arange(step_count)[:, None] + lead_edges - ends[0], 0, len(ends))
    all_masses = np.diff(cumulative_chances[places], axis=1)
    least_mass = max(math.exp(min(log_best - log_chances.max() - _LOG_NEGLIGIBLE, 50)), 1e-9)
    steps, groups = np.nonzero(all_masses > least_mass)

    masses = all_masses[steps, groups]
    starts = places[steps, groups]
    stops = places[steps, groups + 1]
    mean_places = (cumulative_moments[stops] - cumulative_moments[starts]) / masses
    chosen = np.clip(np.round(mean_places).astype(np.intp), starts, stops - 1)
    return steps, chosen, np.minimum(masses / np.maximum(chances[chosen], 1e-300), stops - starts)


def _input_proposal(forcings: list[OptimalForcing], log_masses: Array, failing_inputs: Array) -> Proposal:
    """Return the density from which the inputs u of steered paths are drawn.

    It has a unit Gaussian at each forcing's u, weighted by that forcing's rough log probability in `log_masses`, one at
    each row of `failing_inputs`, which are the u of probes that passed the level, and the standard normal itself.
    """
    dim = len(forcings[0].u)
    # A tenth of the weight is spread more evenly, since the probabilities are rough.
    shares = 0.9 * normalised(log_masses) + 0.1 * normalised(log_masses / 3)
    at_forcings = ShiftedNormals(floats([forcing.u for forcing in forcings]), shares)
    # Slopes cannot lead to a jump in an input, but the failing probes lie beyond it.
    probed = failing_inputs if len(failing_inputs) else np.zeros((1, dim))
    at_probes = ShiftedNormals(probed, np.full(len(probed), 1 / len(probed)))
    return Mixture.of([at_forcings, at_probes, StandardNormal(dim)], list(_INPUT_SHARES))


def _where_the_noise_is_alike(forcing: OptimalForcing, ends: Indices, strengths: Array) -> Indices:
    """Return the run of `ends` about the forcing's end to which it can be shifted, given each step's noise strength.

    A forcing that relies on a burst of noise cannot be shifted to a time that has none.
    """
    variance = forcing.variances_to_come[0]
    has_noise = variance > 0
    if not np.ptp(strengths) or not has_noise:
        return ends
    from scipy import signal  # Its import would add a tenth to the start of every command.

    step_shares = np.square(forcing.by_normals[: forcing.end]).sum(axis=1) / variance
    unshifted = np.maximum(strengths[: forcing.end], 1e-4 * strengths.max())
    padded = np.pad(strengths, (forcing.end, 0), "edge")
    # With r the ratio of the shifted strength to the unshifted, these are the weighted means of r and r^2 at each end.
    mean_ratios = signal.correlate(padded, step_shares / unshifted, "valid")[ends]
    mean_squares = signal.correlate(padded**2, step_shares / unshifted**2, "valid")[ends]
    mismatches = mean_squares - 2 * mean_ratios + 1
    unlike = ends[(mismatches > _MOST_STRENGTH_MISMATCH) & (ends != forcing.end)]
    last_unlike_before = unlike[unlike < forcing.end].max(initial=0)
    first_unlike_after = unlike[unlike > forcing.end].min(initial=ends[-1] + 1)
    return np.arange(max(last_unlike_before + 1, ends[0]), first_unlike_after)
