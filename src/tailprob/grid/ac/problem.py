"""A grid in the AC model. Its linearisations choose the samples, and true power flows judge every one."""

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
    likeliest_violation,
    of_samples,
    violated_at_the_mean,
)
from tailprob.grid.ac.outage_search import search_all
from tailprob.grid.ac.rows import ACRows
from tailprob.grid.ac.sampling import Layers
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

_PILOT, _MOST_PILOTS, _GOOD_ENOUGH = 120, 8, 0.25  # samples; their rounds; and the effective share that ends them
_LEAST_SAMPLES = 800
_ALL_AROUND = "A limit is violated in too many directions for linearisations to follow."
_EXPLANATION = (
    "The power flow was linearised at each limit's likeliest violation, after wide probes had shown which "
    "limits can matter. Samples were drawn there, each was solved in AC, and weighted by how likely it really is."
)


class ACProblem(SampledGrid):
    """A call is one power flow, and a gradient call one linearisation."""

    def __init__(self, question: GridQuestion) -> None:
        self._model = model = ACModel(question)
        self._states, outages = states_of(model), question.setting.outages
        self._is_rated = outages is not None and outages.chances is not None
        self._log_chances = np.zeros(1) if outages is None else outages.log_chances
        self._violated, self._linearisations = violated_at_the_mean(self._states)
        is_rare = self._is_rated and not len(self._states[INTACT].violated)
        violations = sum(len(state.violated) for state in self._states)
        warning = violation_warning(
            self._violated, violations, sets_aside=question.scenario.set_aside, may_be_rare=is_rare
        )
        count = sum(int(np.isfinite(state.own_margins).sum()) for state in self._states)
        self.warnings = (
            *self._describe(question, count, warning),
            *model.watch.warnings,
            *self._states[INTACT].held_outside(),
            *self.case.ac_notes,
        )
        self._define()
        self.needs_own_method = outages is not None

    def least_margin(self, w: Array, changes: Array) -> Array:
        x, state = np.hstack([w, changes]), self._states[INTACT]
        scales = np.where(np.isfinite(state.limits), np.maximum(np.abs(state.limits), 1), 1)
        parts = map(state.flows, np.array_split(x, 1 + len(x) // self._model.most_rows))
        return np.concatenate(
            [np.where(own.is_solved, (own.margins / scales).min(axis=1, initial=1e6), -1.0) for own in parts]
        )

    def flows_a_row(self) -> int:
        return len(self._states)

    def row_solver(self, run: Run, x: Array) -> RowSolver:
        return ACRows(CountedFlows(run, self._states, self._log_chances), is_rated=self._is_rated)

    def violated_constraints(self) -> list[Constraint]:
        return self._violated

    def estimate_in(self, run: Run, effort: float) -> Result:
        run.charge(sum(state.attempts for state in self._states))
        run.charge(self._linearisations, "gradient_calls")
        counted, scout = CountedFlows(run, self._states, self._log_chances), Scout(run.rng, self.setting.farms)
        run.announce("searching")
        search = FacetSearch(counted, scout, math.ceil(tuning.PROBES * effort))
        screened = search_all(counted, search, is_rated=self._is_rated)
        if search.is_all_around and not self.needs_own_method:
            return self._as_any_model(counted, effort)
        run.unreliable_reasons += [f"{_ALL_AROUND} Study each outage as a case of its own."] * search.is_all_around
        run.search = search.record()
        run.announce("refining the proposal")
        layers = self._piloted(counted, scout, search.facets, screened if self._is_rated else None)
        left_out = (
            []
            if self._is_rated
            else [own.outage for own in self._states[:-1] if own.is_solved and own.outage not in layers.order]
        )
        names = self._names_of(run, left_out)
        if not layers.facets:
            run.warnings.append("No limit was within reach of the injections, in any linearisation or probe.")
            return run.nothing_found(details=GridDetails("ac", tuple(self._violated), None, (), run.calls, 0, names))
        setup, tally = run.calls, ViolationTally(counted, layers, is_rated=self._is_rated)
        average, sample_buffer = Average(run, round(_LEAST_SAMPLES * effort)), SampleBuffer(reach=0.0)

        def log_terms(count: int) -> Array:
            tally.add(judged := layers.judged(count))
            if not (self.needs_own_method or self.setting.farms.is_recorded):
                limits, g = np.append(self._states[INTACT].limits, 1.0), np.ones(count)
                np.minimum.at(
                    g,
                    judged.violations[:, 0],
                    -judged.excesses / np.maximum(np.abs(limits[judged.violations[:, 2]]), 1),
                )
                sample_buffer.add(
                    SampleBatch(np.hstack([judged.drawn.u, judged.drawn.passing.v]), g, judged.log_weights)
                )
            return judged.log_terms

        run.announce("sampling")
        average.accumulate(log_terms, limit=layers.most_rows, cost=layers.cost)
        found = tally.constraints() if average.tally.count else []
        chances = [c.probability * math.exp(counted.log_chances[facet.state]) if facet else -1 for c, facet in found]
        worst, facet = found[int(np.argmax(chances))] if found else (None, None)
        constraints = tuple(ranked([*self._violated, *(constraint for constraint, _ in found)]))
        details = GridDetails(
            "ac",
            constraints,
            worst,
            self._instanton(counted, layers, facet),
            setup,
            tally.diverged,
            names,
            tally.overloads.mean(),
            record_cv=layers.record_cv or None,
        )
        if tally.diverged:
            share = sum(c.share for c in constraints if c.kind == "divergence")
            run.warnings.append(
                f"{tally.diverged:,} of the samples have no AC solution that Newton's method finds. Each counts as a "
                f"violation, named divergence, and they hold {share:.1%} of the probability."
            )
        return average.conclude(details=details, explanation=_EXPLANATION, _samples=sample_buffer.samples())

    def _as_any_model(self, counted: CountedFlows, effort: float) -> Result:
        run = counted.run
        with run.capped(run.remaining - min(SOLVED_AGAIN, run.remaining // 10)):
            result = estimate_probability(run, Effort(probes=math.ceil(tuning.PROBES * effort)))
        found, x = of_samples(counted, result)
        instanton = () if x is None else tuple(self.injections_at(*np.split(x, [len(self.setting.farms)])[::-1]))
        worst = max(found, key=lambda constraint: constraint.share, default=None)
        details = GridDetails("ac", tuple(ranked([*self._violated, *found])), worst, instanton)
        return replace(result, details=details, calls=run.calls, explanation=f"{_ALL_AROUND} {result.explanation}")

    def _piloted(
        self, counted: CountedFlows, scout: Scout, facets: list[Facet], like_intact: list[int] | None
    ) -> Layers:
        layers = Layers(counted, scout, facets, like_intact)
        for _ in range(_MOST_PILOTS):
            if not layers.facets or (count := min(_PILOT, counted.run.remaining // (4 * layers.cost))) < _PILOT / 4:
                break
            new = layers.lacking(pilot := layers.judged(count, is_pilot=True))
            layers = Layers(counted, scout, layers.corrected(pilot) + new, like_intact)
            if not new and pilot.fails.any() and effective_size(normalised(pilot.log_terms)) > _GOOD_ENOUGH * count:
                break
        return layers

    def _names_of(self, run: Run, left_out: list[int]) -> tuple[str, ...]:
        if not left_out:
            return ()
        assert self.setting.outages is not None
        names = tuple(self.setting.outages.name(self.setting.network, outage) for outage in left_out)
        run.warnings.append(
            f"{len(names):,} of the {len(self._states) - 1:,} outages were screened out, since their own AC flows show "
            f"them to be harmless, or less harmful than others. The samples were not solved for: {some_names(names)}"
        )
        return names

    def _instanton(self, counted: CountedFlows, layers: Layers, facet: Facet | None) -> tuple[Injection, ...]:
        if facet is None or (x := likeliest_violation(counted, layers, facet)) is None:
            return ()
        of_farms, changes = np.split(x, [len(self.setting.farms)])
        counted.run.warnings += self.impossible_output(changes, of_farms)
        return tuple(self.injections_at(changes, of_farms))
