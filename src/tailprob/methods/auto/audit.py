"""Calling the model where a settled surrogate asks for no calls."""

import contextlib

import numpy as np

from tailprob.arrays import Array, floats, squared_norms, unit_rows
from tailprob.methods.auto.outlook import Outlook
from tailprob.methods.auto.survey import Survey
from tailprob.methods.design_points.coverage import is_beyond, is_uncovered
from tailprob.methods.design_points.overlooked import Lookout
from tailprob.methods.design_points.probes import reach_for, wide_probes
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import defended
from tailprob.proposals.gaussian import lift, on_subspace, project


class Audit:
    def __init__(self, survey: Survey, probes: int) -> None:
        self.survey, self.run, self.probes = survey, survey.run, probes
        self._lookout, self._followed = Lookout(self.run), 0
        self._has_news = True  # distant probes are sent again only after they led to something

    def passes(self, outlook: Outlook) -> bool:
        """Whether calls beside the regions, far out and towards stray failures all bring no surprise."""
        held = self._holds_beside(outlook)
        if self._has_news:
            self.survey.explore(self._far_out(outlook))
        self._has_news = self._follow_strays(outlook)
        return held and not self._has_news

    def is_heeded_by(self, outlook: Outlook) -> bool:
        """Whether the surrogate has taken in every region that was found."""
        return not len(self._uncovered(outlook, self._lookout.centres))

    def _holds_beside(self, outlook: Outlook) -> bool:
        """Test points that the surrogate calls safe, and that would matter if they were not."""
        belief, rng = outlook.belief, self.run.rng
        points, log_weights = outlook.mixture.widened().draw(rng, 20 * self.probes)
        points = points[(belief.safety(points) > 0) & (log_weights > outlook.log_probability - 1)]
        points = points[np.argsort(-squared_norms(points))[: self.probes // 4]]
        failed = self.survey.explore(lift(rng, points, belief.basis)) <= 0
        return not (failed & (belief.safety(points) > 2.5)).any()

    def _far_out(self, outlook: Outlook) -> Array:
        rng, count = self.run.rng, 4 * self.probes
        far = wide_probes(rng, count, self.run.dim, reach_for(outlook.log_probability))
        far *= rng.uniform(0.9, 1.6, (count, 1))
        return floats(far[outlook.belief.safety(project(far, outlook.belief.basis)) > 0][: self.probes])

    def _follow_strays(self, outlook: Outlook) -> bool:
        """Search on the true model from failures that surprise, or are cut off from every main region.

        A surrogate takes such a point for a small distant patch, where it may be the far end of a large region.
        Says whether a new region, or a direction outside the subspace, was found.
        """
        run, survey, lookout, first = self.run, self.survey, self._lookout, len(self._lookout.centres)
        main = on_subspace(defended(outlook.main_regions), outlook.belief.basis)
        with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // 4):
            lookout.follow(self._new_strays(outlook), main, outlook.log_probability)
        missed = self._uncovered(outlook, lookout.centres[first:])
        with contextlib.suppress(BudgetExhausted):
            for centre in missed:
                offsets = 0.7 * run.rng.standard_normal((8, run.dim)) * (np.arange(8) > 0)[:, None]
                survey.explore(1.05 * centre + offsets)
        survey.span(lookout.normals)
        return len(missed) > 0 or lookout.is_on_a_trail or survey.active_dim > outlook.belief.dim

    def _new_strays(self, outlook: Outlook) -> Array:
        failing, landmarks = self.survey.failing[self._followed :], outlook.main_regions.landmarks()
        self._followed += len(failing)
        points = project(failing, outlook.belief.basis)
        nearest = landmarks[(points @ unit_rows(landmarks).T).argmax(axis=1)]
        is_cut_off = ~is_beyond(points, 0.3 * landmarks)
        for share in (0.3, 0.6):
            is_cut_off |= outlook.belief.safety(1.05 * (points + share * (nearest - points))) > 0
        is_surprise = outlook.belief.safety(points) > 2.5
        return floats(failing[is_surprise | (is_cut_off & ~is_beyond(points, 0.75 * landmarks))])

    def _uncovered(self, outlook: Outlook, centres: list[Array]) -> Array:
        points = floats(centres).reshape(-1, self.run.dim)
        proposal = on_subspace(defended(outlook.mixture), outlook.belief.basis)
        return floats(points[is_uncovered(proposal, points, outlook.log_probability)])
