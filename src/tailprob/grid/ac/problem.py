"""The probability that a grid violates a limit in the AC model.

Linearisations choose the samples, and true power flows judge every one:

1. A search finds a facet, which is a tangent plane, for each violation that matters in each state of the network. A
   state is the intact network or one outage.
2. Pilot samples correct the facets, and add any that are missing.
3. Importance samples are drawn beyond the facets, and each is solved in AC.

If a limit is violated in too many directions for facets, the power flow is treated as any other model would be.

A `question` holds the network, its random injections, limits and outages, and the user's options. The farms are the
injections that are not Gaussian. A `run` holds the budget of calls, the target cv and the warnings. `counted` solves
power flows and charges them to the run, a `scout` finds the farms' outputs at which a plane is likeliest to be passed,
and a `sampler` draws and solves samples beyond the facets. Probes are power flows at wide random points. A constraint
is one limit in one state, as a result reports it. A record is a table of measured injections.
"""

import math
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import Array, effective_size, normalised
from tailprob.details import Constraint, GridDetails, Injection
from tailprob.engine.running.driver import Effort
from tailprob.grid.ac.counted import CountedFlows
from tailprob.grid.ac.facets import Facet
from tailprob.grid.ac.findings import (
    SOLVED_AGAIN,
    ViolationTally,
    constraints_of_samples,
    likeliest_violation,
    violated_at_the_mean,
)
from tailprob.grid.ac.outage_search import search_all
from tailprob.grid.ac.rows import ACRows
from tailprob.grid.ac.sampling import FacetSampler, JudgedSamples
from tailprob.grid.ac.search import FacetSearch
from tailprob.grid.ac.state import ACModel, states_of
from tailprob.grid.base import GridQuestion
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.descriptions import ranked, some_names, violation_warning
from tailprob.grid.planes.chains import Scout
from tailprob.grid.records.counting import RowSolver
from tailprob.grid.sampled import SampledGrid
from tailprob.questions.estimate import estimate_probability
from tailprob.regions import tuning
from tailprob.result import Result
from tailprob.sampling.average import Average
from tailprob.sampling.run import Run, SampleBatch
from tailprob.sampling.sample_buffer import SampleBuffer

# A pilot has this many samples. They correct the facets, and do not count in the estimate.
_PILOT_SAMPLES = 120
# There are at most this many pilots.
_MOST_PILOTS = 8
# The pilots end once this share of one's samples is effective, and it shows no facet to be missing.
_GOOD_EFFICIENCY = 0.25
# The error is first judged after this many samples, times the effort.
_LEAST_SAMPLES = 800
_ALL_AROUND = "A limit is violated in too many directions for linearisations to follow."
_EXPLANATION = (
    "The power flow was linearised at each limit's likeliest violation, after wide probes had shown which "
    "limits can matter. Samples were drawn there, each was solved in AC, and weighted by how likely it really is."
)


class ACProblem(SampledGrid):
    """The problem that `limit_violation` returns for the AC model.

    A call is one power flow, and a gradient call is one linearisation. Every state is solved at the mean of the
    injections when the problem is built.

    The base class gives `setting`, which holds the network with its injections and outages, and `case`, which holds its
    tables. Its `_describe` sets those, and its `_define` sets up the inputs and the limit state. `needs_own_method` is
    true if there are outages, since the limit state covers the intact network alone.
    """

    def __init__(self, question: GridQuestion) -> None:
        outages = question.setting.outages
        self._model = ACModel(question)
        self._states = states_of(self._model)
        # With rates, one state holds at a time. Without them, a violation in any state counts.
        self._is_rated = outages is not None and outages.chances is not None
        self._log_chances = np.zeros(1) if outages is None else outages.log_chances
        self._violated, self._setup_linearisations = violated_at_the_mean(self._states)

        intact = self._states[INTACT]
        warning = violation_warning(
            self._violated,
            sum(len(state.violated) for state in self._states),
            sets_aside=question.scenario.set_aside,
            may_be_rare=self._is_rated and not len(intact.violated),
        )
        constraint_count = sum(int(np.isfinite(state.base_margins).sum()) for state in self._states)
        self.warnings = (
            *self._describe(question, constraint_count, warning),
            *self._model.monitored.warnings,
            *intact.set_point_warnings(),
            *self.case.ac_notes,
        )
        self._define()
        self.needs_own_method = outages is not None

    def least_margin(self, w: Array, changes: Array) -> Array:
        """Return the intact network's least margin as a share of its limit, or -1 where the flow has no solution.

        w has the changes of the farms in MW, and `changes` those of the Gaussian injections, with a row for each point.
        """
        intact = self._states[INTACT]
        scales = np.where(np.isfinite(intact.limits), np.maximum(np.abs(intact.limits), 1), 1)
        x = np.hstack([w, changes])
        least_margins = []
        for chunk in np.array_split(x, 1 + len(x) // self._model.most_rows):
            flows = intact.flows(chunk)
            least_margins.append(np.where(flows.is_solved, (flows.margins / scales).min(axis=1, initial=1e6), -1.0))
        return np.concatenate(least_margins)

    def flows_a_row(self) -> int:
        """Return the number of power flows that one row of a record takes, which is one for each state."""
        return len(self._states)

    def row_solver(self, run: Run, x: Array) -> RowSolver:
        """Return the solver for the rows of a record, which charges this run. It does not depend on the rows x."""
        return ACRows(CountedFlows(run, self._states, self._log_chances), is_rated=self._is_rated)

    def violated_constraints(self) -> list[Constraint]:
        """Return the constraints that are violated at the mean of the injections."""
        return self._violated

    def estimate_in(self, run: Run, effort: float) -> Result:
        """Estimate the probability of a violation. `effort` multiplies the probes and the least number of samples."""
        run.charge(sum(state.attempts for state in self._states))
        run.charge(self._setup_linearisations, "gradient_calls")
        counted = CountedFlows(run, self._states, self._log_chances)
        scout = Scout(run.rng, self.setting.farms)
        probe_count = math.ceil(tuning.PROBES * effort)

        run.announce("searching")
        search = FacetSearch(counted, scout, probe_count)
        screened_out = search_all(counted, search, is_rated=self._is_rated)
        if search.is_all_around:
            if not self.needs_own_method:
                return self._estimate_as_any_model(counted, probe_count)
            run.unreliable_reasons.append(f"{_ALL_AROUND} Study each outage as a case of its own.")
        run.search = search.record()

        run.announce("refining the proposal")
        sampler = _sampler_after_pilots(counted, scout, search.facets, screened_out if self._is_rated else None)
        skipped_outages = self._report_skipped_outages(run, sampler)
        if not sampler.facets:
            run.warnings.append("No limit was within reach of the injections, in any linearisation or probe.")
            details = GridDetails(
                model="ac",
                constraints=tuple(self._violated),
                likeliest=None,
                instanton=(),
                setup_calls=run.calls,
                diverged=0,
                screened_outages=skipped_outages,
            )
            return run.nothing_found(details=details)
        return self._estimate_by_sampling(counted, sampler, round(_LEAST_SAMPLES * effort), skipped_outages)

    def _estimate_by_sampling(
        self, counted: CountedFlows, sampler: FacetSampler, min_samples: int, skipped_outages: tuple[str, ...]
    ) -> Result:
        """Sample until the target is met, and return the result with its constraints and its likeliest violation.

        A warning is added to the run if any sample has no AC solution.

        Parameters
        ----------
        counted : CountedFlows
            Solves the power flows, and holds the run.
        sampler : FacetSampler
            Draws and solves the samples. It must have at least one facet.
        min_samples : int
            The number of samples after which the error is first judged.
        skipped_outages : tuple of str
            The names of the outages that no sample is solved for, which go into the result's details.
        """
        run = counted.run
        setup_calls = run.calls
        tally = ViolationTally(counted, sampler, is_rated=self._is_rated)
        average = Average(run, min_samples)
        sample_buffer = SampleBuffer(reach=0.0)
        # Samples can be kept only where the standard normals alone decide the limit state.
        keeps_samples = not (self.needs_own_method or self.setting.farms.is_recorded)

        def log_terms(count: int) -> Array:
            judged = sampler.sample(count)
            tally.add(judged)
            if keeps_samples:
                sample_buffer.add(self._as_sample_batch(judged))
            return judged.log_terms

        run.announce("sampling")
        average.accumulate(log_terms, limit=sampler.most_rows, cost=sampler.cost)
        sampled = tally.constraints() if average.tally.count else []
        likeliest, facet = _likeliest_constraint(sampled, counted.log_chances)
        constraints = tuple(ranked([*self._violated, *(constraint for constraint, _ in sampled)]))
        details = GridDetails(
            model="ac",
            constraints=constraints,
            likeliest=likeliest,
            instanton=self._instanton(counted, sampler, facet),
            setup_calls=setup_calls,
            diverged=tally.diverged,
            screened_outages=skipped_outages,
            overload=tally.overloads.mean(),
            record_cv=sampler.record_cv or None,
        )
        if tally.diverged:
            share = sum(constraint.share for constraint in constraints if constraint.kind == "divergence")
            run.warnings.append(
                f"{tally.diverged:,} of the samples have no AC solution that Newton's method finds. Each counts as a "
                f"violation, named divergence, and they hold {share:.1%} of the probability."
            )
        return average.conclude(details=details, explanation=_EXPLANATION, _samples=sample_buffer.samples())

    def _as_sample_batch(self, judged: JudgedSamples) -> SampleBatch:
        """Return the samples in standard normal space, with g as in `least_margin` for a failure and 1 for others.

        `judged` holds the samples with the violations that their power flows showed.
        """
        samples, _, sides = judged.violations.T
        # The last entry serves for a divergence, whose side is -1.
        limits = np.append(self._states[INTACT].limits, 1.0)
        g = np.ones(len(judged.x))
        np.minimum.at(g, samples, -judged.excesses / np.maximum(np.abs(limits[sides]), 1))
        return SampleBatch(np.hstack([judged.drawn.u, judged.drawn.passing.v]), g, judged.log_weights)

    def _estimate_as_any_model(self, counted: CountedFlows, probe_count: int) -> Result:
        """Estimate by the general surrogate-based engine, and name the constraints that its failures violate.

        `probe_count` is the number of probes for the engine's search. A few calls are kept back to solve failures
        again.
        """
        run = counted.run
        with run.capped(run.remaining - min(SOLVED_AGAIN, run.remaining // 10)):
            result = estimate_probability(run, Effort(probes=probe_count))
        constraints, x = constraints_of_samples(counted, result)
        instanton: tuple[Injection, ...] = ()
        if x is not None:
            w, changes = np.split(x, [len(self.setting.farms)])
            instanton = tuple(self.injections_at(changes, w))
        likeliest = max(constraints, key=lambda constraint: constraint.share, default=None)
        details = GridDetails(
            model="ac",
            constraints=tuple(ranked([*self._violated, *constraints])),
            likeliest=likeliest,
            instanton=instanton,
        )
        return replace(result, details=details, calls=run.calls, explanation=f"{_ALL_AROUND} {result.explanation}")

    def _report_skipped_outages(self, run: Run, sampler: FacetSampler) -> tuple[str, ...]:
        """Return the names of the outages that no sample will be solved for, and warn if there are any."""
        if self._is_rated:
            return ()
        solvable = [state.outage for state in self._states[:-1] if state.is_solved]
        skipped = [outage for outage in solvable if outage not in sampler.distinct_states]
        if not skipped:
            return ()
        assert self.setting.outages is not None
        names = tuple(self.setting.outages.name(self.setting.network, outage) for outage in skipped)
        run.warnings.append(
            f"{len(names):,} of the {len(self._states) - 1:,} outages were screened out, since their own AC flows show "
            f"them to be harmless, or less harmful than others. The samples were not solved for: {some_names(names)}"
        )
        return names

    def _instanton(self, counted: CountedFlows, sampler: FacetSampler, facet: Facet | None) -> tuple[Injection, ...]:
        """Return the injections at the likeliest violation of this facet's limit, or none if that is not found.

        `facet` is None if no constraint has one. A warning is added to the run if those injections are not possible.
        """
        x = None if facet is None else likeliest_violation(counted, sampler, facet)
        if x is None:
            return ()
        w, changes = np.split(x, [len(self.setting.farms)])
        counted.run.warnings += self.impossible_output(changes, w)
        return tuple(self.injections_at(changes, w))


def _sampler_after_pilots(
    counted: CountedFlows, scout: Scout, facets: list[Facet], like_intact: list[int] | None
) -> FacetSampler:
    """Return a sampler for the `facets`, once pilot samples have corrected them and added missing ones.

    `like_intact` lists the outages that are sampled by the intact network's facets, or is None if the outages have no
    rates.

    The pilots' flows are charged to the run of `counted`. The sampler has no facets if none is within reach.
    """
    sampler = FacetSampler(counted, scout, facets, like_intact)
    for _ in range(_MOST_PILOTS):
        if not sampler.facets:
            break
        # A pilot may take a quarter of the calls that are left, and is not worth much at under a quarter of its size.
        count = min(_PILOT_SAMPLES, counted.run.remaining // (4 * sampler.cost))
        if count < _PILOT_SAMPLES / 4:
            break
        pilot = sampler.sample(count, is_pilot=True)
        missing = sampler.missing_facets(pilot)
        sampler = FacetSampler(counted, scout, sampler.corrected_facets(pilot) + missing, like_intact)
        if not missing and pilot.fails.any() and effective_size(normalised(pilot.log_terms)) > _GOOD_EFFICIENCY * count:
            break
    return sampler


def _likeliest_constraint(
    constraints: list[tuple[Constraint, Facet | None]], log_chances: Array
) -> tuple[Constraint | None, Facet | None]:
    """Return the pair whose violation is likeliest, with the chance of its state. Pairs with a facet come first.

    `constraints` pairs each with its facet or None, and `log_chances` has the log chance of each state. An empty list
    gives (None, None).
    """
    if not constraints:
        return None, None
    chances = [
        -1 if facet is None else constraint.probability * math.exp(log_chances[facet.state])
        for constraint, facet in constraints
    ]
    return constraints[int(np.argmax(chances))]
