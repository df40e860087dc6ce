"""Refining a surrogate where its doubt holds the most probability, until held-out calls bear it out."""

import contextlib

import numpy as np

from tailprob.arrays import Array, floats
from tailprob.methods.auto.audit import Audit
from tailprob.methods.auto.gaussian_process import GaussianProcess
from tailprob.methods.auto.outlook import Belief, Outlook, outlook_of
from tailprob.methods.auto.survey import Survey
from tailprob.models.blas import one_thread
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.clusters import spread_out
from tailprob.proposals.gaussian import lift, project

_SETTLED = 0.03  # the share of the probability that may be on the wrong side
_USABLE = 0.1


class Learner:
    def __init__(self, survey: Survey, batch_size: int, probes: int) -> None:
        self.survey, self.run, self._batch_size = survey, survey.run, batch_size
        self.outlook: Outlook | None = None
        self._audit, self._rounds, self._errors = Audit(survey, probes), 0, list[float]()
        sizes = np.abs(survey.g[np.isfinite(survey.g) & (survey.g != 0)])
        self._unit = float(np.median(sizes[: survey.plain])) if len(sizes) else 1.0

    def learn(self, most_calls: int) -> bool:
        """Whether the surrogate can be trusted to shape the proposal."""
        run, last, probes = self.run, self.run.remaining - most_calls, self._audit.probes
        has_passed, least_doubt = False, 1.0
        while True:
            run.announce(f"learning, round {self._rounds + 1}")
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
            is_settled = outlook.doubtful_share < bar and self._rounds >= 2
            if is_settled and has_passed:
                return self._audit.is_heeded_by(outlook)
            self._rounds += 1
            if is_settled and run.remaining - last > -probes and run.remaining > 3 * probes:
                has_passed = self._audit.passes(outlook)
            elif is_last:
                return is_settled and run.remaining <= 3 * probes
            else:
                self._train(outlook)
                has_passed = False
                if self._rounds in (2, 4) and least_doubt > 0.9 and self.survey.is_low_rank:
                    last -= self._question_the_subspace()

    def _update(self) -> Outlook | None:
        survey = self.survey
        earlier = self.outlook if self.outlook and self.outlook.belief.dim == survey.active_dim else None
        start = None if earlier is None else earlier.belief.process.parameters
        process = GaussianProcess.fit(project(survey.u, survey.subspace), survey.g, self._unit, start)
        recent = np.abs(self._errors[-2 * self._batch_size :] or [2.0])
        inflation = float(np.clip(np.quantile(recent, 0.85) / 1.44, 1.0, 20.0))
        outlook = outlook_of(self.run.rng, Belief(process, inflation, survey.subspace), earlier)
        self.outlook = outlook or self.outlook
        return outlook

    def _train(self, outlook: Outlook) -> None:
        """Call the model where the doubt is, and note how far the predictions were off."""
        process, points = outlook.belief.process, self._most_doubtful(outlook)
        mean, sd = process.predict(points)
        g = self.survey.explore(lift(self.run.rng, points, outlook.belief.basis))
        self._errors += np.clip((process.warp(g) - mean) / sd, -50, 50).tolist()

    def _most_doubtful(self, outlook: Outlook) -> Array:
        """A spread of points, drawn in proportion to their chance of being on the wrong side."""
        count, merit = self._batch_size, 0.7 * outlook.log_doubts + self.run.rng.gumbel(size=len(outlook.points))
        best = np.argsort(-merit)[: 8 * count]
        chosen = best[spread_out(outlook.points[best], merit[best], count, 0.3)]
        return floats(outlook.points[np.concatenate([chosen, best[~np.isin(best, chosen)]])[:count]])

    def _question_the_subspace(self) -> int:
        """A missing direction looks like noise, so take gradients at the worst predictions. Returns their cost."""
        run, survey, before = self.run, self.survey, self.run.remaining
        errors = np.abs(self._errors[-self._batch_size :])
        rows = np.argsort(-errors)[:2] - len(errors)
        rows = rows[np.isfinite(survey.g[rows])]
        with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // 10):
            if len(rows):
                survey.take_gradients(survey.u[rows], survey.g[rows])
        return before - run.remaining
