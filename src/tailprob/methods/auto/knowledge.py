"""What is known of failure so far: from the surrogate, from the search, and from samples that were given up."""

import contextlib
import math

import numpy as np

from tailprob.arrays import Array, floats, normalised, squared_norms
from tailprob.methods.auto.calls import USUAL_CV, Calls
from tailprob.methods.auto.defence import Defence
from tailprob.methods.auto.families import best_shares, fit_families
from tailprob.methods.auto.guide import Guide
from tailprob.methods.auto.planes import Planes
from tailprob.methods.auto.prediction import CHAIN_WORTH, Prediction
from tailprob.methods.auto.surrogate import capacity
from tailprob.methods.auto.true_failures import TrueFailures
from tailprob.models.blas import one_thread
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Proposal, StandardNormal
from tailprob.proposals.denoised import KNOWN_DIRECTION
from tailprob.proposals.gaussian import ShiftedNormals
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import log_masses, normals_by_distance
from tailprob.regions.probes import index_of
from tailprob.sampling.diagnostics import Tally
from tailprob.sampling.subsets import levels

# The share of the samples that follow a surrogate: at most; and at most and at least once it has missed something.
MOST_TRUST, SHAKEN_TRUST, _LEAST_TRUST = 0.95, 0.7, 0.3
_WORTHLESS, _LEAST_TO_JUDGE = 0.15, 5  # a share under which the surrogate is dropped; and the failures that can tell
_POOR = 2.5  # times the index: a relative variance at which a surrogate is no gain
_ENOUGH_FAILURES = 30  # of the true model, to go by them alone
_CORNER = 4.0  # by how much, in logarithms, a region may hold less than the half-space at its nearest point
_MOST_DIRECTIONS = 64
_TRAINING_PARTS = 3  # a round fills a third of the surrogate's capacity, and its heaviest failures a third of that
_PLANES_PARTS = 4  # planes may take a quarter of the calls that are left, in one round
_LEADING_SHARE = 0.3  # of a mixture, from which it rests on that component
_FEW_PLANES = 0.03  # the growth in a round that ends their collection
_PROGRESS, _ROUNDS_TO_TELL = 0.75, 3  # the variance must fall to this share in the last two of so many rounds
# Subset simulation on the true model: its particles, which grow with the inputs, and the levels that they allow for.
_LEAST_PARTICLES, _PARTICLES, _MOST_PARTICLES, _LEVELS = 16, 192, 992, 32
_DESCENT_PARTS, _STUCK_STEP, _DEEPEST = 3, 2e-3, -250  # it ends at a third of the budget, this step or this log mass
_LEARNT_OF_DESCENT = 32  # failures that the surrogate gets


class Knowledge:
    """`trust` falls to 0 once the true model's own failures make as good a proposal as the surrogate does.

    `variances` are those of the rounds that were given up. While it `lacks_planes`, the proposal rests on tangent
    planes, and fresh failures still show new ones.
    """

    def __init__(self, calls: Calls, planes: Planes) -> None:
        self._calls, self._run, self._planes = calls, calls.run, planes
        self.trust, self.failures, self.defence = MOST_TRUST, TrueFailures(calls.run.dim), Defence(calls.run.dim)
        self.prediction: Prediction | None = None
        self.variances: list[float] = []
        self.has_descended = self.lacks_planes = False
        self._least = 0.0

    @property
    def log_probability(self) -> float:
        if len(self.failures):
            return self.failures.log_probability
        return self.prediction.log_probability if self.prediction else -math.inf

    @property
    def is_stalled(self) -> bool:
        variances = self.variances
        return len(variances) >= _ROUNDS_TO_TELL and min(variances[-2:]) >= _PROGRESS * min(variances[:-2])

    @property
    def least_recent_variance(self) -> float:
        return min(self.variances[-_ROUNDS_TO_TELL:])

    @property
    def basis(self) -> Array:
        """The directions that the model's gradients span, and the others that the surrogate follows."""
        known = self._calls.slopes.basis[:, : 0 if self._run.dim <= FEW_DIMENSIONS else _MOST_DIRECTIONS]
        if self._run.dim <= FEW_DIMENSIONS or self.prediction is None:
            return known
        leading = self.prediction.surrogate.leading()
        others = leading[:, squared_norms(leading.T @ known) < KNOWN_DIRECTION]
        return floats(np.linalg.qr(np.hstack([known, others]))[0])

    def heed(self, prediction: Prediction | None, missed: Array, minor: Array) -> Prediction | None:
        """The prediction, if it is of use. `missed` and `minor` are the regions that the search has found."""
        self.defence.missed, self.defence.minor = missed, minor
        if prediction is None or not self.trust:
            return None
        # Unit Gaussians at the design points have a relative variance of about the index, and cost no time.
        is_poor = prediction.relative_variance > _POOR * index_of(self.log_probability)
        if is_poor and (len(missed) or len(self.failures) > _ENOUGH_FAILURES):
            self.trust = 0.0
            return None
        if not is_poor:
            self.defence.remember(prediction)
        self.prediction = prediction
        return prediction

    def best_proposal(self) -> tuple[Proposal, float]:
        """With the log probability that goes with it."""
        predicted = self.prediction.mixture if self.prediction else StandardNormal(self._run.dim)
        proposal = self.defence.fitted or predicted
        if len(self.failures) > _ENOUGH_FAILURES:
            return proposal, self.log_probability
        # Too high a one would pass over regions that matter, and a surrogate's doubt can inflate it.
        if self.log_probability > -math.inf:
            self._least = min(self._least, self.log_probability)
        failing = np.vstack([self.defence.missed, self._calls.u[self._calls.failed]])
        floor = float(log_masses(failing).max(initial=-np.inf)) - _CORNER
        return proposal, max(self._least, floor) if self._least < 0 else floor

    def learn_from(self, guide: Guide, u: Array, margins: Array, tally: Tally) -> None:
        """A round of the guide's samples that gave no estimate."""
        run, failures = self._run, self.failures
        self.variances.append(tally.count * tally.sample_cv**2)
        g = run.value_of(margins)
        failed = np.flatnonzero(g <= 0)
        failures.add(guide.log_ratio, len(u), u[failed], g[failed])
        log_weights = -guide.log_ratio(u[failed]) if len(failed) else g[:0]
        # The surrogate gets the failures that weighed most, and a fair sample of the rest.
        room = min(capacity(run.dim) // _TRAINING_PARTS, len(u))
        heaviest = failed[np.argsort(-log_weights)][: room // _TRAINING_PARTS]
        rows = np.union1d(heaviest, np.arange(room - len(heaviest)))
        self._calls.add(u[rows], margins[rows])
        if len(failures) < 2:
            if len(self.variances) > 1 and not self.has_descended:
                self.descend()
            return
        if guide.trust and len(failed) >= _LEAST_TO_JUDGE:
            self._judge_surrogate(best_shares(guide.log_parts(u[failed]), normalised(log_weights))[0])
        if len(failures) > _ENOUGH_FAILURES:
            self.defence.note_sampled()
        self._refit_defence(guide, len(u))

    def descend(self) -> None:
        """Subset simulation on the true model, for when the surrogate has led to no failure."""
        run, self.has_descended = self._run, True
        size = max(_LEAST_PARTICLES, min(_PARTICLES + CHAIN_WORTH * run.dim, _MOST_PARTICLES, run.remaining // _LEVELS))
        with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // _DESCENT_PARTS):
            for level in levels(run.explore, run.rng, run.dim, size, 1 / CHAIN_WORTH):
                run.safe_draws += size * (level.log_mass == 0 and level.population.g.min() > 0)
                if level.step < _STUCK_STEP or level.log_mass < _DEEPEST:
                    break
            if len(u := level.population.u[level.population.g <= 0]):
                self._calls.make(u[:: math.ceil(len(u) / _LEARNT_OF_DESCENT)], in_focus=True)
                weights, worth = np.full(len(u), 1 / len(u)), max(len(u) / CHAIN_WORTH, 2)
                with one_thread():
                    self.defence.fitted = fit_families(run.rng, u, weights, worth, self.basis, [])

    def _judge_surrogate(self, best_share: float) -> None:
        """By the share that would have served the last samples best, which it had not seen."""
        is_no_gain = best_share < _WORTHLESS and len(self.variances) > 1
        self.trust = 0.0 if is_no_gain else min(max(best_share, _LEAST_TRUST), SHAKEN_TRUST)

    def _refit_defence(self, guide: Guide, round_size: int) -> None:
        """To the true failures. Among many inputs, those that weighed most get tangent planes first."""
        run, failures, planes, before = self._run, self.failures, self._planes, len(self._planes.feet)
        if run.dim > FEW_DIMENSIONS:
            merits = failures.log_variance_parts(guide.log_ratio(failures.u)) + run.rng.gumbel(size=len(failures))
            order, worth = np.argsort(-merits), min(self.variances[-1] / USUAL_CV**2 / 2, self._calls.spent)
            most_calls = int(min(max(round_size, worth), run.remaining // _PLANES_PARTS))
            planes.cover(failures.u[order], failures.g[order], self.log_probability, most_calls)
        others: list[Proposal] = [self.prediction.mixture] if self.prediction else []
        others += [normals_by_distance(planes.feet)] if len(planes.feet) else []
        with one_thread():
            self.defence.fitted = fitted = failures.fit(run.rng, self.basis, others)
        rests_on_planes = isinstance(fitted.components[-1], ShiftedNormals) and fitted.weights[-1] > _LEADING_SHARE
        self.lacks_planes = rests_on_planes and len(planes.feet) > before + max(1, _FEW_PLANES * before)
