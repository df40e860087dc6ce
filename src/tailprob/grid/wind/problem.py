"""A grid in the DC model whose injections have any distribution. No sample needs a power flow.

The injections that are not Gaussian are called farms. Each constraint is a "plane": it is violated where a linear
function of the farms' changes w, in MW, and of standard normals v passes its gap. The farms are drawn by importance
sampling. Given the farms, the planes are half-spaces in v, and v is drawn inside one of them as in ALOE (Owen, Maximov
and Chertkov 2019).

A constraint is one side of a limit, with no outage or after one, and its gap is the room that is left with no
randomness. A "chain" is a set of particles that was sent towards a plane when the problem was built, and has "arrived"
if it got there. A `run` is one estimate in progress, with its random generator, its budget and its warnings. u holds
the standard normals that drive the farms. A record is a table of the farms' past outputs.
"""

import math
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, floats, log_sum, log_sum_rows
from tailprob.details import GridDetails, Injection
from tailprob.engine.tuning import USUAL_CV
from tailprob.estimates import ErrorBar
from tailprob.grid.base import ALL_LIMITS_KNOWN, GridQuestion
from tailprob.grid.dc.linear import LinearGrid
from tailprob.grid.dc.screening import ROUNDING, Screen
from tailprob.grid.descriptions import ranked
from tailprob.grid.overloads import Overloads
from tailprob.grid.planes.instanton import likeliest_point
from tailprob.grid.planes.sampler import sampler_for
from tailprob.grid.sampled import SampledGrid
from tailprob.grid.wind.constraints import WindConstraints
from tailprob.result import Result, Search
from tailprob.sampling.average import Average
from tailprob.sampling.run import Run, SampleBatch
from tailprob.sampling.sample_buffer import SampleBuffer

# At least this many samples are drawn. Samples are cheap, and fewer would make the estimated cv less trustworthy.
_LEAST_SAMPLES = 8000
# A run that has seen no violation gives up after this many samples.
_PATIENCE = 4 * _LEAST_SAMPLES
# A sample's farms are picked from a pool of candidates, which is sized to raise the sampler's efficiency to about this.
_WANTED_EFFICIENCY = 0.05
# A pool has at most this many candidates. More would lower the variance further, but slow each sample.
_LARGEST_POOL = 16
# A batch may always have this many samples, however much memory each takes.
_LEAST_BATCH_LIMIT = 16
# The limit state is capped here, which is also its value if no constraint can be violated.
_LARGEST_MARGIN = 1e6
_EXPLANATION = (
    "The flows are linear in the injections. The farms were sampled where they bring a limit near, and the Gaussian "
    "injections so that they pass one. Each sample was weighted by how likely it really is."
)


class WindProblem(LinearGrid, SampledGrid):
    """The event that injections of any distribution violate a limit in the DC model.

    Only the constraints that can matter are built. A bound on the others goes into the upper end of the interval.

    `question` holds the network, its injections and the sizes of its limits. `screen` bounds the standard deviations
    that the Gaussian injections give the limited quantities.

    The base classes give `setting` (the network, its farms and its outages), the inputs, and the limit state, which
    calls `least_margin`. `constraints` holds the table of those that are `kept`, with a plane for each and the chains.
    """

    constraints: WindConstraints

    def __init__(self, question: GridQuestion, screen: Screen) -> None:
        self.constraints = WindConstraints(
            question.setting,
            screen,
            angle_limit=question.angle_limit or 0.0,
            flow_share=question.flow_limits,
            sets_aside=question.scenario.set_aside,
        )
        # The first call sets the attributes that all grid problems have, and the second the inputs and the limit state.
        self.warnings = self._describe(question, self.constraints.count, self.constraints.base_case_warning())
        self._define()

    def least_margin(self, w: Array, changes: Array) -> Array:
        """Return the least room that is left to any limit, in standard deviations, at each of n points.

        `w` holds the farms' changes from their means, with shape (n, farms). `changes` holds those of the Gaussian
        injections, with shape (n, buses). Both are in MW.
        """
        constraints = self.constraints
        # A limit that is reached, or passed only by rounding, still holds.
        margins = constraints.planes.margins(w) - changes @ constraints.by_mw.T + 2 * ROUNDING
        return floats((margins / np.maximum(constraints.kept.sd, ROUNDING)).min(axis=1, initial=_LARGEST_MARGIN))

    def estimate_in(self, run: Run, effort: float) -> Result:
        """Estimate the probability of a violation. `effort` multiplies the least number of samples.

        The samples count against the budget of the `run`, which also takes any warnings.
        """
        constraints = self.constraints
        run.search = Search.not_needed(ALL_LIMITS_KNOWN)
        if not constraints.chains.arrived.any():
            return self._result_without_violation(run)
        sampling = _WindSampling(self, run)
        average = Average(run, min_samples=round(_LEAST_SAMPLES * effort))
        run.announce("sampling")
        average.accumulate(sampling.draw_log_terms, limit=sampling.largest_batch, patience=_PATIENCE)
        if not average.tally.failures:
            return self._result_without_violation(run)
        # This holds if the bound on the constraints that are not kept exceeds the standard error that is aimed at.
        if constraints.log_omitted > average.tally.log_mean + math.log(run.target_cv or USUAL_CV):
            run.unreliable_reasons.append(
                "The constraints that were left out could matter here. The interval's upper end has them."
            )
        details = self._details(run, sampling, average.tally.count)
        return average.conclude(
            error_bar=ErrorBar(average.tally.cv, log_omitted=constraints.log_omitted),
            details=details,
            explanation=_EXPLANATION,
            _samples=sampling.sample_buffer.samples(),
        )

    def _details(self, run: Run, sampling: "_WindSampling", sample_count: int) -> GridDetails:
        """Return the ranked constraints and the other findings of a `sampling` that drew `sample_count` samples.

        A warning on impossible outputs may be added to the `run`.
        """
        constraints = self.constraints
        log_sums = sampling.log_probability_sums
        # Taking off `log_factors`, the log chance of each plane's outage, leaves its probability given that outage.
        log_sampled = np.minimum(log_sums - math.log(sample_count) - constraints.planes.log_factors, 0)
        # A plane that no sample reached keeps the probability that was found when it was chosen.
        log_probabilities = np.where(log_sums > -np.inf, log_sampled, constraints.kept.log_probabilities)
        shares = np.exp(sampling.log_share_sums - log_sum(sampling.log_share_sums))
        listed = constraints.described(replace(constraints.kept, log_probabilities=log_probabilities), shares)
        likeliest = int(log_sums.argmax())
        return GridDetails(
            model="dc",
            constraints=tuple(ranked([*self.violated_constraints(), *listed])),
            likeliest=listed[likeliest],
            instanton=self._instanton(run, likeliest),
            overload=sampling.overloads.mean(),
            record_cv=sampling.sampler.record_cv or None,
        )

    def _result_without_violation(self, run: Run) -> Result:
        """Return the result of a run that found no violation: no estimate, a bound from the records, or a proved 0.

        There is no estimate if some constraint was kept. If none was and a farm has a record, the shortest record's
        hours count as that many samples without a violation, which gives an upper bound. Otherwise the probability is
        0. The `run` gets the warning that goes with the answer.
        """
        details = GridDetails(model="dc", constraints=tuple(self.violated_constraints()), likeliest=None, instanton=())
        if len(self.constraints.kept):
            return run.nothing_found(details=details)
        record_length = self.setting.farms.shortest_record
        if record_length:
            run.safe_draws = record_length
            run.unreliable_reasons.append(
                "No limit is violated within the range of the records, so their length gives a bound."
            )
            return run.without_estimate(details=details)
        log_ceiling = max(self.constraints.log_omitted, math.log(math.ulp(0)))
        run.warnings.append("No limit can be violated by any values that the injections take.")
        return run.result(-math.inf, ErrorBar(cv=0.0, log_ceiling=log_ceiling), details=details)

    def _instanton(self, run: Run, plane: int) -> tuple[Injection, ...]:
        """Return the most likely injections that pass this `plane`, or none if the search for them fails.

        `plane` is a position among the kept constraints. If a plant's output there is impossible, the `run` gets a
        warning.
        """
        chains = self.constraints.chains
        farms = self.setting.farms
        starts = chains.u[chains.planes == plane].reshape(-1, len(farms))
        point = likeliest_point(farms, self.constraints.planes[np.array([plane])], starts)
        if point is None:
            return ()
        farm_u, v = point
        gaussian_changes = self.setting.uncertainty.factor @ v
        farm_changes = farms.changes(farm_u[None])[0]
        run.warnings += self.impossible_output(gaussian_changes, farm_changes)
        return tuple(self.injections_at(gaussian_changes, farm_changes))


class _WindSampling:
    """Draws the weighted samples of one run, and sums up what they say about each plane.

    `problem` gives the planes and the farms. `run` gives the random numbers, and is charged for each sample.

    Attributes
    ----------
    sampler : Sampler
        The importance sampler of the planes.
    largest_batch : int
        The most samples that may be drawn at a time.
    log_share_sums : ndarray
        For each plane, the log of the sum of its shares of the samples' weights.
    log_probability_sums : ndarray
        For each plane, the log of the weighted sum of its probabilities given the sampled farms, times its outage's
        chance.
    overloads : Overloads
        The samples' overloads.
    sample_buffer : SampleBuffer
        The samples that the result keeps.
    """

    def __init__(self, problem: WindProblem, run: Run) -> None:
        constraints = problem.constraints
        farms = problem.setting.farms
        self._run = run
        self._planes, basis = constraints.planes.in_their_span()
        self._sds = constraints.kept.sd
        self._is_flow = constraints.is_flow(constraints.kept)
        # A sample that includes an outage, or is a row of a record, is no point in standard normal space.
        self._keeps_samples = not (problem.needs_own_method or farms.is_recorded)
        self.sampler = sampler_for(run.rng, farms, self._planes, constraints.chains, constraints.scout.edge_centres)
        self._pool_size = int(np.clip(_WANTED_EFFICIENCY / max(self.sampler.efficiency, 1e-6), 1, _LARGEST_POOL))
        self.largest_batch = max(self.sampler.most_rows // self._pool_size, _LEAST_BATCH_LIMIT)
        self.log_share_sums = np.full(len(self._planes), -np.inf)
        self.log_probability_sums = np.full(len(self._planes), -np.inf)
        self.overloads = Overloads()
        self.sample_buffer = SampleBuffer(_basis_with_farms(basis, len(farms)), reach=0.0)

    def draw_log_terms(self, count: int) -> Array:
        """Draw `count` samples, add them to the sums, and return the log of each one's term in the estimate.

        A term is the sample's importance weight times the chance of its outage, and the terms' mean estimates the
        probability. This also adds to `overloads` and `sample_buffer`, and charges the run for `count` calls.
        """
        planes = self._planes
        self._run.charge(count)
        u, w, log_weights, passing = self.sampler.draw(self._run.rng, count, self._pool_size)
        # `chosen` is the plane that each v was drawn beyond. `log_shares` and `log_chances` have a row for each sample
        # and a column for each plane.
        v, chosen, log_weights_of_v, log_shares, log_chances = passing
        log_farm_weights = log_weights - np.nan_to_num(log_weights_of_v, neginf=0)
        log_farm_weights = np.where(log_weights > -np.inf, log_farm_weights, -np.inf)
        log_terms = np.nan_to_num(log_weights + planes.log_factors[chosen], nan=-np.inf, neginf=-np.inf)
        self.log_share_sums = np.logaddexp(self.log_share_sums, log_sum_rows(log_shares.T + log_terms))
        self.log_probability_sums = np.logaddexp(
            self.log_probability_sums, log_sum_rows(log_chances.T + log_farm_weights)
        )

        margins = planes.margins(w, v)
        # A group is one state of the network. Only the flow limits of the sample's own state count for its overload.
        is_flow_in_same_state = self._is_flow & (planes.groups == planes.groups[chosen, None])
        self.overloads.add(-margins.min(axis=1, initial=0, where=is_flow_in_same_state), log_terms)
        if self._keeps_samples and not self.sample_buffer.is_full:
            g = np.minimum((margins / np.maximum(self._sds, ROUNDING)).min(axis=1), 0)
            self.sample_buffer.add(
                SampleBatch(u=np.hstack([u, v]), g=np.where(log_terms > -np.inf, g, 1.0), log_weights=log_terms)
            )
        return floats(log_terms)


def _basis_with_farms(basis: Array | None, farm_count: int) -> Array | None:
    """Return the `basis` of v, extended by one leading row and column for each of `farm_count` farms.

    The columns of `basis` span the directions of v that matter. None stands for the identity, and is returned as it is.
    """
    if basis is None:
        return None
    extended = np.pad(basis, [(farm_count, 0), (farm_count, 0)])
    extended[:farm_count, :farm_count] = np.eye(farm_count)
    return extended
