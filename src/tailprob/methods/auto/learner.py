"""Refining a surrogate where its doubt holds the most probability, until held-out calls bear it out."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tailprob.arrays import Array, Rng, effective_size, floats, log_sum, normalised, squared_norms, unit_rows
from tailprob.methods.auto.gaussian_process import GaussianProcess
from tailprob.methods.auto.survey import Survey
from tailprob.methods.design_points.finder import wide_probes
from tailprob.methods.design_points.overlooked import Lookout, is_beyond, is_uncovered, reach_for
from tailprob.models.blas import one_thread
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Mixture, Proposal, defended
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.gaussian import Gaussian, lift, on_subspace, project
from tailprob.proposals.regions import fit_regions
from tailprob.sampling.subsets import levels

_POOL = 2500
_SETTLED = 0.03  # the share of the probability that may be on the wrong side
_USABLE = 0.1
_SMALL_PATCH = 0.02
_SCALES = (1.0, 1.5, 2.2, 3.2, 5.0)


@dataclass(frozen=True, eq=False)
class Belief:
    """The surrogate, with its standard deviations inflated to match its held-out errors."""

    process: GaussianProcess
    inflation: float

    def safety(self, points: Array) -> Array:
        """The predicted g in standard deviations: Phi(-safety) is the chance of failure."""
        mean, sd = self.process.predict(points)
        return mean / (self.inflation * sd)

    def lower_bound(self, points: Array) -> Array:
        mean, sd = self.process.predict(points)
        return mean - self.inflation * sd


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the surrogate alone makes of the problem. It shapes the proposal, and is never the result."""

    belief: Belief
    mixture: Mixture
    log_probability: float
    doubtful_share: float
    points: Array
    log_doubts: Array
    shares: Array  # of the probability, for each component

    @property
    def main_regions(self) -> Mixture:
        """Without the small patches, which hold too little probability to have drawn any calls."""
        is_main = self.shares >= min(_SMALL_PATCH, self.shares.max())
        return Mixture.of(self.mixture.components, self.mixture.weights * is_main)


class Learner:
    def __init__(self, survey: Survey, batch_size: int, probes: int) -> None:
        self.survey, self.run, self._batch_size, self._probes = survey, survey.run, batch_size, probes
        self.basis = survey.basis if survey.is_low_rank else None
        self.rounds = self._followed = 0
        self.outlook: Outlook | None = None
        self.lookout = Lookout(self.run)
        self._has_news = True  # distant probes are sent again only after they led to something
        self._errors: list[float] = []
        sizes = np.abs(survey.g[np.isfinite(survey.g) & (survey.g != 0)])
        self._unit = float(np.median(sizes[: survey.plain])) if len(sizes) else 1.0

    @property
    def dim(self) -> int:
        return self.run.dim if self.basis is None else self.basis.shape[1]

    def learn(self, most_calls: int) -> bool:
        """Whether the surrogate can be trusted to shape the proposal."""
        run, last = self.run, self.run.remaining - most_calls
        was_checked, least_doubt = False, 1.0
        while True:
            run.announce(f"learning, round {self.rounds + 1}")
            with one_thread():
                outlook = self._update()
            if outlook is None:
                return False
            # The bar drops as the calls are spent, and a surrogate that is still far from it is given up.
            spent = 1 - (run.remaining - last) / max(most_calls, 1)
            least_doubt = min(least_doubt, outlook.doubtful_share)
            is_hopeless = least_doubt > np.interp(spent, [0.2, 0.35, 0.7], [1, 0.6, 2 * _USABLE])
            is_last = is_hopeless or run.remaining - last < self._batch_size
            bar = _USABLE if is_last else float(np.interp(spent, [0.4, 0.8], [_SETTLED, _USABLE]))
            is_settled = outlook.doubtful_share < bar and self.rounds >= 2
            if is_settled and was_checked:
                return not len(self._uncovered(outlook, self.lookout.centres))
            self.rounds += 1
            if is_settled and run.remaining - last > -self._probes and run.remaining > 3 * self._probes:
                was_checked = self._check(outlook)
            elif is_last:
                return is_settled and run.remaining <= 3 * self._probes
            else:
                self._test(outlook, self._most_doubtful(outlook, self._batch_size))
                was_checked = False

    def _update(self) -> Outlook | None:
        rng, earlier = self.run.rng, self.outlook
        start = None if earlier is None else earlier.belief.process.parameters
        process = GaussianProcess.fit(project(self.survey.u, self.basis), self.survey.g, self._unit, start)
        recent = np.abs(self._errors[-2 * self._batch_size :] or [2.0])
        belief = Belief(process, float(np.clip(np.quantile(recent, 0.85) / 1.44, 1.0, 20.0)))
        guesses: list[Proposal] = [all_around(self.dim)]
        if earlier is not None:
            guesses += [defended(earlier.mixture, 0.5)]
        if len(particles := _descend(rng, belief, self.dim)):
            even = np.ones(len(particles))
            guesses += [defended(fit_regions(rng, particles, even, len(even) / 8, np.zeros((self.dim, 0))), 0.5)]
        points, log_weights = Mixture.of(guesses, np.ones(len(guesses))).draw(rng, _POOL)
        safety = belief.safety(points)
        log_terms = log_weights + special.log_ndtr(-safety)
        if not (safety < 3).any():
            return None
        log_doubts, weights = log_weights + special.log_ndtr(-np.abs(safety)), normalised(log_terms)
        mixture = fit_regions(rng, points, weights, effective_size(weights), np.zeros((self.dim, 0)))
        share = math.exp(log_sum(log_doubts) - log_sum(log_terms)) if effective_size(weights) > 20 else 1.0
        log_probability, shares = log_sum(log_terms) - math.log(_POOL), weights @ mixture.responsibilities(points)
        self.outlook = Outlook(belief, mixture, log_probability, share, points, log_doubts, shares)
        return self.outlook

    def _most_doubtful(self, outlook: Outlook, count: int) -> Array:
        """A spread of points, drawn in proportion to their chance of being on the wrong side."""
        merit = 0.7 * outlook.log_doubts + self.run.rng.gumbel(size=len(outlook.points))
        best = np.argsort(-merit)[: 8 * count]
        chosen = best[spread_out(outlook.points[best], merit[best], count, 0.3)]
        chosen = np.concatenate([chosen, best[~np.isin(best, chosen)]])[:count]
        return lift(self.run.rng, outlook.points[chosen], self.basis)

    def _test(self, outlook: Outlook, u: Array, *, calibrates: bool = True) -> bool:
        """Call the model, and say whether no point that the surrogate was sure of was on the other side."""
        belief = outlook.belief
        mean, sd = belief.process.predict(project(u, self.basis))
        g = self.survey.explore(u)
        if calibrates:
            self._errors += np.clip((belief.process.warp(g) - mean) / sd, -50, 50).tolist()
        return not (((g <= 0) != (mean <= 0)) & (np.abs(mean) > 2.5 * belief.inflation * sd)).any()

    def _check(self, outlook: Outlook) -> bool:
        """Calls where the surrogate asks for none: beside its regions, far out, and towards stray failures."""
        held = self._test(outlook, self._beside(outlook), calibrates=False)
        if self._has_news:
            self.survey.explore(self._far_out(outlook))
        self._has_news = self._follow_strays(outlook)
        return held and not self._has_news

    def _beside(self, outlook: Outlook) -> Array:
        """Points that the surrogate calls safe, and that would matter if they were not."""
        points, log_weights = outlook.mixture.widened().draw(self.run.rng, 20 * self._probes)
        points = points[(outlook.belief.safety(points) > 0) & (log_weights > outlook.log_probability - 1)]
        return lift(self.run.rng, points[np.argsort(-squared_norms(points))[: self._probes // 4]], self.basis)

    def _far_out(self, outlook: Outlook) -> Array:
        rng, count = self.run.rng, 4 * self._probes
        far = wide_probes(rng, count, self.run.dim, reach_for(outlook.log_probability))
        far *= rng.uniform(0.9, 1.6, (count, 1))
        return floats(far[outlook.belief.safety(project(far, self.basis)) > 0][: self._probes])

    def _follow_strays(self, outlook: Outlook) -> bool:
        """Search on the true model from failures that are cut off from every main region.

        A surrogate takes such a point for a small distant patch, where it may be the far end of a large region.
        Says whether a new region, or a direction outside the subspace, was found.
        """
        run, lookout, first = self.run, self.lookout, len(self.lookout.centres)
        main = on_subspace(defended(outlook.main_regions), self.basis)
        with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // 4):
            lookout.follow(self._new_strays(outlook), main, outlook.log_probability)
        missed = self._uncovered(outlook, lookout.centres[first:])
        with contextlib.suppress(BudgetExhausted):
            for centre in missed:
                offsets = 0.7 * run.rng.standard_normal((8, run.dim)) * (np.arange(8) > 0)[:, None]
                self.survey.explore(1.05 * centre + offsets)
        self.survey.span(lookout.normals)
        if self.basis is not None and self.survey.basis.shape[1] > self.dim:
            self.basis, self.outlook = self.survey.basis, None
            return True
        return len(missed) > 0 or lookout.is_on_a_trail

    def _new_strays(self, outlook: Outlook) -> Array:
        failing, landmarks = self.survey.failing[self._followed :], outlook.main_regions.landmarks()
        self._followed += len(failing)
        points = project(failing, self.basis)
        nearest = landmarks[(points @ unit_rows(landmarks).T).argmax(axis=1)]
        is_cut_off = ~is_beyond(points, 0.3 * landmarks)
        for share in (0.3, 0.6):
            is_cut_off |= outlook.belief.safety(1.05 * (points + share * (nearest - points))) > 0
        return floats(failing[is_cut_off & ~is_beyond(points, 0.75 * landmarks)])

    def _uncovered(self, outlook: Outlook, centres: list[Array]) -> Array:
        points, proposal = floats(centres).reshape(-1, self.run.dim), on_subspace(defended(outlook.mixture), self.basis)
        return floats(points[is_uncovered(proposal, points, outlook.log_probability)])


def all_around(dim: int) -> Mixture:
    return Mixture.of([Gaussian.isotropic(np.zeros(dim), scale) for scale in _SCALES], np.ones(len(_SCALES)))


def _descend(rng: Rng, belief: Belief, dim: int) -> Array:
    """Points that the surrogate thinks may fail, by subset simulation on its lower bound."""
    for depth, level in enumerate(levels(belief.lower_bound, rng, dim, 300 + 10 * dim, 0.2)):
        if depth >= 450 or level.step < 1e-3:
            break
    return floats(level.population.u[level.population.g <= 0])
