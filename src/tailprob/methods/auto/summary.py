"""What the automatic method says about its answer. It reads the run, and steers nothing."""

import math
from dataclasses import replace

import numpy as np

from tailprob.basics.arrays import log_sum
from tailprob.basics.text_tables import format_log
from tailprob.details import AutoDetails
from tailprob.estimates import ErrorBar
from tailprob.methods.auto import by_sizes, estimating, proposing, searching
from tailprob.methods.auto.calls import Answer, Batch, Role
from tailprob.methods.auto.design_points import rare_states
from tailprob.methods.auto.outlook import still_to_come
from tailprob.methods.auto.shares import summarised
from tailprob.methods.auto.state import Settings, Stage, State
from tailprob.problems.own import OwnRuns
from tailprob.proposals.base import StandardNormal
from tailprob.regions.verdict import doubts_of, search_of
from tailprob.result import Result, Search
from tailprob.sampling import run as runs
from tailprob.sampling.average import Average
from tailprob.sampling.keeper import Keeper
from tailprob.sampling.modes import ModeTally

_REASONS = {
    "plain": "Failure is common, so plain Monte Carlo was used.",
    "surrogate": "A surrogate chose the samples, and the true model judged them.",
    "mixture": "No surrogate was good enough, so a mixture was fitted to failing samples of the true model.",
    "blind": "No failure was met, so plain samples were drawn.",
}
_BY_SIZES = "The estimate is a surrogate's, corrected by the size of its error in {} fresh calls (typically {})."


class Report:
    """It keeps the samples and the modes' sums, which the steps have no use for."""

    def __init__(self, run: runs.Run, own: OwnRuns | None) -> None:
        self._run, self._keeper, self._own = run, Keeper(), own
        self._average = Average(run, checks_weights=False, modes=ModeTally(1.0))
        self._before, self._is_plain = run.calls + run.gradient_calls, True

    def announce(self, state: State) -> None:
        if state.stage is not Stage.ESTIMATE or not self._average.tally.failures:
            self._run.announce(state.stage.value)

    def note(self, batch: Batch, answer: Answer) -> None:
        if not len(batch.u) or batch.roles[0] != Role.SAMPLE:
            return
        run, average = self._run, self._average
        if batch.log_weights.any():
            self._is_plain = False
            average.modes.forget_plain()
        margins = answer.margins + run.threshold
        modes = run.judge(margins if run.system is None else run.system.modes(margins)).modes
        samples = runs.Batch(batch.u, answer.g, batch.log_weights, modes)
        self._keeper.add(samples)
        average.note(samples)
        average.take(samples.log_terms)

    def outlook(self, settings: Settings, state: State, size: int) -> runs.Outlook:
        """While a round of this `size` is open."""
        so_far = (
            self.result(settings, state)
            if self._average.tally.failures or (state.reading and state.reading.rounds)
            else None
        )
        return runs.Outlook(so_far, *still_to_come(settings, state, size), self._own_warnings(state))

    def result(self, settings: Settings, state: State) -> Result:
        run, average, pool, guide = self._run, self._average, state.pool, state.sampling.guide
        reading = state.reading if state.reading and state.reading.sizes.count > 1 else None
        path = "plain" if self._is_plain else "surrogate" if guide and guide.surrogate else "mixture"
        has_failures, samples = bool(average.tally.failures), average.tally.count
        run.search = _search(settings, state, is_needless=self._is_plain and has_failures)
        run.safe_draws += state.safe_draws + average.tally.count * (self._is_plain and not has_failures)
        if pool and has_failures and (complaint := estimating.complaint(state, pool)):
            run.doubts.append(f"{complaint}. Try a larger max_calls or another method.")
        if reading and reading.finds < state.hunt.finds:
            run.doubts.append("The search found a region after the estimate, which leaves it out. Raise max_calls.")
        self._warn(settings, state, run.search)
        if reading:
            result, path, samples = by_sizes.result_of(run, reading), "surrogate", len(reading.sizes.shifts)
            reason = _BY_SIZES.format(
                samples, f"{scatter:.0%}" if (scatter := reading.sizes.scatter) >= 0.01 else "under 1%"
            )
        else:
            result = average.conclude(
                error_bar=ErrorBar(estimating.cv_of(pool)) if pool and has_failures else None,
                proposal=guide.candidates if guide else StandardNormal(run.dim),
                _samples=self._keeper.samples(run.system),
            )
            reason = _REASONS[path if has_failures or path != "plain" else "blind"]
        if state.learning.coarse:
            reason = reason.replace("A surrogate", "The coarse model").replace("a surrogate's", "the coarse model's")
        search_calls = run.calls + run.gradient_calls - self._before - samples
        surrogate = state.learning.surrogate if state.learning.prediction else None
        result = summarised(result, run.rng, path, reason, proposing.basis(state), search_calls, surrogate)
        assert isinstance(result.details, AutoDetails)
        result = replace(result, details=replace(result.details, estimate="sizes" if reading else "signs"))
        if self._own and (used := int((state.calls.roles == Role.OWN).sum())):
            assert isinstance(result.details, AutoDetails)
            learnt = f" Of your own runs, {used:,} trained the surrogate, and none is in the estimate."
            details = replace(result.details, own_runs=used)
            result = replace(result, explanation=result.explanation + learnt, details=details)
        if path == "mixture" and state.hunt.planar_finds > 1 and state.calls.margins.shape[1] == 1:
            hint = (
                " The margin has kinks, as the least of several margins has. If the model can return those as "
                "separate outputs, the estimate will be far cheaper."
            )
            return replace(result, explanation=result.explanation + hint)
        return result

    def _own_warnings(self, state: State) -> tuple[str, ...]:
        if (own := self._own) is None:
            return ()
        warnings = []
        if mismatch := state.learning.own_mismatch:
            warnings.append(
                "Fresh calls contradict your own runs, so those were set aside: where some were made again, a margin "
                f"is off by {mismatch:.2g} times its spread. Are they of another model, or in other units?"
            )
        if own.lacks_outputs:
            warnings.append("Your own runs were not used, since their columns do not name the model's outputs.")
        elif left_out := own.told - len(own.u):
            warnings.append(
                f"Of your own {own.told:,} runs, {left_out:,} were not used: they are at other constants, outside the "
                "inputs' range or next to another run, or the surrogate has no room for them."
            )
        if own.late:
            warnings.append(
                f"Runs of your own that were told after this question began are not used: {own.late:,}. "
                "A run with a new seed learns from them, and from the calls so far."
            )
        return tuple(warnings)

    def _warn(self, settings: Settings, state: State, search: Search) -> None:
        run = self._run
        run.warnings += self._own_warnings(state)
        if state.learning.set_aside:
            run.warnings.append(f"The coarse model was set aside, since {state.learning.set_aside}.")
        if state.learning.has_overruled_store:
            run.warnings.append(
                "Fresh calls contradict what the stored ones predict, so the stored ones were set aside. "
                "If the model has changed, use a new store."
            )
        if (state.reading or not self._is_plain) and (
            left_out := rare_states(settings.steps, state.log_probability)[2]
        ):
            run.warnings.append(
                f"The discrete inputs have too many pairs of rare states to try each. The {left_out:,} least likely "
                "were left to the probes and the samples, so a failure that needs one such pair could be missed."
            )
        if len(state.hunt.lost) and search.complete:
            run.warnings.append(_scattered(state, run.failed_calls > 0))
        doubts, warnings = doubts_of(state.hunt, search)
        run.doubts, run.warnings = run.doubts + doubts, run.warnings + warnings


def _search(settings: Settings, state: State, *, is_needless: bool) -> Search:
    """Plain samples meet every region in proportion, so they need no search."""
    if is_needless:
        return replace(search_of(state.hunt.restarted(), is_finished=True), complete=True)
    return search_of(state.hunt, is_finished=not searching.is_owed(settings, state._replace(is_search_cut=False)))


def _scattered(state: State, are_crashes: bool) -> str:
    if not are_crashes:
        return "Some failures lie at scattered points whose neighbours are safe. Check that the model is right there."
    failures = state.sampling.failures
    without = log_sum(-failures.log_densities[np.isfinite(failures.g)])
    rest = f" Without them, the probability is about {format_log(without, 2)}." if without > -math.inf else ""
    return f"The crashes look unrelated to the margin: they strike scattered points whose neighbours are safe.{rest}"
