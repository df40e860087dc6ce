"""A grid in the DC model whose injections have any distribution. No sample needs a power flow."""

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

_LEAST_SAMPLES, _MOST_POOL = 8000, 16
_EXPLANATION = (
    "The flows are linear in the injections. The farms were sampled where they bring a limit near, and the Gaussian "
    "injections so that they pass one. Each sample was weighted by how likely it really is."
)


class WindProblem(LinearGrid, SampledGrid):
    """Only the constraints that can matter are built; a bound on the others goes into the interval."""

    constraints: WindConstraints

    def __init__(self, question: GridQuestion, screen: Screen) -> None:
        limits = question.angle_limit or 0.0, question.flow_limits
        self.constraints = own = WindConstraints(
            question.setting, screen, *limits, sets_aside=question.scenario.set_aside
        )
        self.warnings = self._describe(question, own.count, own.base_case_warning())
        self._define()

    def least_margin(self, w: Array, changes: Array) -> Array:
        own = self.constraints
        margins = own.planes.margins(w) - changes @ own.by_mw.T + 2 * ROUNDING
        return floats((margins / np.maximum(own.kept.sd, ROUNDING)).min(axis=1, initial=1e6))

    def estimate_in(self, run: Run, effort: float) -> Result:
        own, farms = self.constraints, self.setting.farms
        run.search = Search.not_needed(ALL_LIMITS_KNOWN)
        violated = self.violated_constraints()
        if not own.chains.arrived.any():
            return self._without_a_violation(run, GridDetails("dc", tuple(violated), None, ()))
        planes, basis = own.planes.in_their_span()
        sampler = sampler_for(run.rng, farms, planes, own.chains, own.scout.edge_centres)
        pool = int(np.clip(0.05 / max(sampler.efficiency, 1e-6), 1, _MOST_POOL))
        average, masses = Average(run, round(_LEAST_SAMPLES * effort)), np.full((2, len(planes)), -np.inf)
        sample_buffer = SampleBuffer(_with_farms(basis, len(farms)), reach=0.0)
        overloads, is_flow = Overloads(), own.screen.quantities.kinds[own.kept.limits // 2] == "flow"

        def log_terms(count: int) -> Array:
            run.charge(count)
            u, w, logs, (v, chosen, of_normals, log_shares, log_chances) = sampler.draw(run.rng, count, pool)
            of_farms = np.where(logs > -np.inf, logs - np.nan_to_num(of_normals, neginf=0), -np.inf)
            logs = np.nan_to_num(logs + planes.log_factors[chosen], nan=-np.inf, neginf=-np.inf)
            found = [log_sum_rows(part.T + weights) for part, weights in ((log_shares, logs), (log_chances, of_farms))]
            np.logaddexp(masses, found, out=masses)
            margins = planes.margins(w, v)
            counts = is_flow & (planes.groups == planes.groups[chosen, None])
            overloads.add(-margins.min(axis=1, initial=0, where=counts), logs)
            if not (self.needs_own_method or farms.is_recorded or sample_buffer.is_full):
                g = np.minimum((margins / np.maximum(own.kept.sd, ROUNDING)).min(axis=1), 0)
                sample_buffer.add(SampleBatch(np.hstack([u, v]), np.where(logs > -np.inf, g, 1.0), logs))
            return floats(logs)

        run.announce("sampling")
        average.accumulate(log_terms, limit=max(sampler.most_rows // pool, 16), patience=4 * _LEAST_SAMPLES)
        if not average.tally.failures:
            return self._without_a_violation(run, GridDetails("dc", tuple(violated), None, ()))
        if own.log_omitted > average.tally.log_mean + math.log(run.target_cv or USUAL_CV):
            run.unreliable_reasons.append(
                "The constraints that were left out could matter here. The interval's upper end has them."
            )
        sampled = np.minimum(masses[1] - math.log(average.tally.count) - planes.log_factors, 0)
        pairs = replace(own.kept, logs=np.where(masses[1] > -np.inf, sampled, own.kept.logs))
        listed, first = own.described(pairs, np.exp(masses[0] - log_sum(masses[0]))), int(masses[1].argmax())
        details = GridDetails(
            "dc",
            tuple(ranked([*violated, *listed])),
            listed[first],
            self._instanton(run, first),
            overload=overloads.mean(),
            record_cv=sampler.record_cv or None,
        )
        bar = ErrorBar(average.tally.cv, log_omitted=own.log_omitted)
        return average.conclude(
            error_bar=bar, details=details, explanation=_EXPLANATION, _samples=sample_buffer.samples()
        )

    def _without_a_violation(self, run: Run, details: GridDetails) -> Result:
        own = self.constraints
        if len(own.kept):
            return run.nothing_found(details=details)
        if rows := self.setting.farms.shortest_record:
            run.safe_draws = rows
            run.unreliable_reasons.append(
                "No limit is violated within the range of the records, so their length gives a bound."
            )
            return run.without_estimate(details=details)
        ceiling = max(own.log_omitted, math.log(math.ulp(0)))
        run.warnings.append("No limit can be violated by any values that the injections take.")
        return run.result(-math.inf, ErrorBar(0.0, log_ceiling=ceiling), details=details)

    def _instanton(self, run: Run, plane: int) -> tuple[Injection, ...]:
        own, (_, uncertainty, farms, *_) = self.constraints, self.setting
        starts = own.chains.u[own.chains.planes == plane].reshape(-1, len(farms))
        if (point := likeliest_point(farms, own.planes[np.array([plane])], starts)) is None:
            return ()
        changes = uncertainty.factor @ point[1], farms.changes(point[0][None])[0]
        run.warnings += self.impossible_output(*changes)
        return tuple(self.injections_at(*changes))


def _with_farms(basis: Array | None, count: int) -> Array | None:
    """A basis of all standard normals, whose first are the farms'."""
    if basis is None:
        return None
    whole = np.pad(basis, [(count, 0), (count, 0)])
    whole[:count, :count] = np.eye(count)
    return whole
