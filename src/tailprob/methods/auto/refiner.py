"""Improving a mixture on its own weighted samples."""

import math

import numpy as np

from tailprob.arrays import Array, effective_size, floats, log_sum, log_sum_rows, normalised
from tailprob.methods.auto.survey import Survey
from tailprob.methods.design_points.coverage import normals_by_distance, rescued, undominated
from tailprob.proposals.base import Mixture, Proposal, defended
from tailprob.proposals.denoised import denoised_mean
from tailprob.proposals.gaussian import ShiftedNormals
from tailprob.proposals.regions import fit_regions
from tailprob.proposals.shell import Shell
from tailprob.sampling.run import Batch

_LEAST_SHARES = {"fitted": 0.05, "wide": 0.2, "anchors": 0.08, "shell": 0.02}
_SCOUTS = 100  # samples for each anchor
_USUAL_SAMPLES = 400  # what a relative variance of 1 costs at the default target


class Refiner:
    """Keeps several families of densities, and lets samples that none of them was fitted to set their shares.

    `anchors` are unit Gaussians that stay put, so that a region is not lost through a few unlucky rounds.
    """

    def __init__(self, survey: Survey, u: Array, size: float, anchors: list[Array]) -> None:
        self.survey, self.run = survey, survey.run
        self.log_probability, self.relative_variance = -math.inf, math.inf
        self._shares = {"fitted": 0.35, "wide": 0.35, "anchors": 0.2, "shell": 0.1}
        self._rounds: list[tuple[Proposal, int]] = []
        self._failing = np.zeros((0, self.run.dim))
        self._size = 0.0
        self._regions: Mixture
        self._fit(u, np.full(len(u), 1 / len(u)), size)
        self.anchors = undominated(np.vstack([*anchors, self._regions.landmarks()]))

    @property
    def proposal(self) -> Proposal:
        if self.log_probability == -math.inf:
            return self._blend()
        return rescued(self._blend(), self.anchors, self.log_probability)

    def _blend(self) -> Mixture:
        families = self._families()
        return Mixture.of(list(families.values()), [self._shares[name] for name in families])

    def add_anchors(self, centres: list[Array]) -> None:
        self.anchors += centres

    def refine(self, size: int, least: int, most_calls: int) -> None:
        """Rounds of `size` samples, for as long as they cost less than the estimate still would."""
        for done in range(min(most_calls // size, 25)):
            if done >= least and done * size > 0.6 * _USUAL_SAMPLES * self.relative_variance:
                break
            self.run.announce(f"refining the proposal, round {len(self._rounds) + 1}")
            self._round(size)

    def scout(self, most_calls: int) -> None:
        """Samples just short of each anchor alike. A region that seems small draws too few to show that it is not."""
        if 1 < len(self.anchors) <= most_calls // _SCOUTS:
            count = len(self.anchors)
            scouts = ShiftedNormals(0.92 * floats(self.anchors), np.full(count, 1 / count))
            batch = self._draw(scouts, _SCOUTS * count)
            self.learn_from(scouts, len(batch.g), batch.u[batch.failed])

    def _draw(self, proposal: Proposal, size: int) -> Batch:
        u, log_weights = proposal.draw(self.run.rng, size)
        return Batch(u, self.run.explore(u), log_weights)

    def _round(self, size: int) -> None:
        proposal = self.proposal
        batch = self._draw(proposal, size)
        failing = batch.u[batch.failed]
        if len(failing):
            fresh = normalised(batch.log_weights[batch.failed])
            self.relative_variance = size / effective_size(fresh) - 1
            if effective_size(fresh) > 4:
                self._reshare(failing, fresh)
        self.learn_from(proposal, size, failing)

    def learn_from(self, proposal: Proposal, size: int, failing: Array) -> None:
        """Every round's failures count, weighted as if they came from the mixture of all rounds."""
        self._rounds.append((proposal, size))
        if not len(failing):
            return
        self._failing = np.vstack([self._failing, failing])
        ratios = np.column_stack([q.log_ratio(self._failing) + math.log(count) for q, count in self._rounds])
        log_terms = -log_sum_rows(ratios)
        self.log_probability = log_sum(log_terms)
        weights = _tempered(log_terms, least_size=min(12, len(log_terms) / 3))
        if effective_size(weights) > min(self._size / 2, 10):
            earlier = self._regions
            self._fit(self._failing, weights, effective_size(weights))
            # Clustering is random, and now and then it merges two regions.
            self._regions = min(
                self._regions, earlier, key=lambda fit: _log_second_moment(defended(fit), self._failing, weights)
            )
        # One round seldom meets the largest weights, but an earlier one may have.
        pooled = _log_second_moment(self.proposal, self._failing, normalised(log_terms)) - self.log_probability
        self.relative_variance = max(self.relative_variance, math.expm1(min(pooled, 20)))

    def _reshare(self, u: Array, weights: Array) -> None:
        blend, names = self._blend(), list(self._families())
        densities = blend.responsibilities(u) / blend.weights
        shares = np.full(len(names), 1 / len(names))
        for _ in range(15):
            shares *= (weights / (densities @ shares)) @ densities
        self._shares |= {name: max(float(share), _LEAST_SHARES[name]) for name, share in zip(names, shares)}

    def _fit(self, u: Array, weights: Array, size: float) -> None:
        self._size, basis = size, self.survey.basis
        self._regions = fit_regions(self.run.rng, u, weights, size, basis)
        self._shell = Shell.fit(u, weights, denoised_mean(u, weights, size, basis)) if u.shape[1] > 2 else None

    def _families(self) -> dict[str, Proposal]:
        families: dict[str, Proposal] = {"fitted": self._regions, "wide": self._regions.widened()}
        if self.anchors:
            families["anchors"] = normals_by_distance(floats(self.anchors))
        if self._shell is not None:
            families["shell"] = Mixture.of([self._shell, self._shell.widened()], [0.7, 0.3])
        return families


def _log_second_moment(fit: Proposal, u: Array, weights: Array) -> float:
    return log_sum(np.log(weights + 1e-300) - fit.log_ratio(u))


def _tempered(log_weights: Array, least_size: float) -> Array:
    """Weights flattened just enough that a fit does not collapse onto one or two points."""
    while effective_size(weights := normalised(log_weights)) < least_size:
        log_weights = 0.8 * log_weights
    return weights
