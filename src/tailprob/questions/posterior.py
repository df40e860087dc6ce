"""The inputs given evidence, as the density that the engine integrates against.

    P[failure | evidence] = E[L(u) 1{g(u) <= 0}] / E[L(u)]

Its particles and proposals only say where to look. The answer rests on the likelihood L itself.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from tailprob.basics.arrays import (
    Array,
    Rng,
    effective_size,
    floats,
    log_sum,
    log_sum_rows,
    normalised,
    squared_norms,
    unit_rows,
)
from tailprob.engine.density import InputDensity, Margin, SubsetDescent, all_around
from tailprob.engine.estimators.density_fits import best_shares, fit_families
from tailprob.engine.tuning import DEFENSIVE_SHARE, LARGEST_SHIFT, ROUGHLY_CORRECTABLE
from tailprob.proposals.base import Mixture, Proposal, StandardNormal
from tailprob.proposals.framed import Framed, fitted_density, fitted_frame, unwhitened, whitened
from tailprob.proposals.gaussian import Gaussian, ShiftedNormals
from tailprob.questions.particles import Judge, PosteriorParticles, descended, resampled
from tailprob.questions.posterior_modes import DEEPEST, HalfSpace, PosteriorMode, posterior_mode
from tailprob.questions.predicted_likelihood import PredictedLikelihood
from tailprob.regions.known import TangentPlanes
from tailprob.regions.tuning import CLOSE
from tailprob.sampling.diagnostics import Tally

_PRIOR_SHARE = 0.03  # of the plain proposal, which bounds every weight
_MOST_DESCENTS, _MOST_PLANES = 3, 4  # modes, and half-spaces, that get a population of their own at one time
_TRIED = 400  # points on which an error of the likelihood is tried
_PROBE_WIDTH = 2.0  # times the posterior's spread, since a tail that evidence cuts off is longer than a Gaussian's
_EVIDENCE_CV, _MOST_NUMBERS = 0.005, 2**25  # the mean of an exact likelihood is taken to this error, within this work


class PosteriorDensity(InputDensity):
    """Made of the `modes` of a predicted likelihood, heaviest first. Its centre stays that of an `earlier` one."""

    has_evidence = True

    def __init__(
        self,
        rng: Rng,
        likelihood: PredictedLikelihood,
        judge: Judge,
        modes: Sequence[PosteriorMode],
        earlier: InputDensity | None,
    ) -> None:
        self.likelihood, self.modes, self._judge = likelihood, modes, judge
        self._log_shares = floats([mode.log_mass for mode in modes]) - max(mode.log_mass for mode in modes)
        # A mode with little of the posterior may hold most of the failures, so each gets a fair share.
        shares = normalised(self._log_shares) + 0.5 * normalised(self._log_shares / 10)
        whole = Mixture.of([mode.proposal for mode in modes], shares)
        self._plain = Mixture.of([whole, StandardNormal(whole.dim)], [1 - _PRIOR_SHARE, _PRIOR_SHARE])
        self._seed, self._half_spaces = int(rng.integers(2**62)), dict[bytes, PosteriorMode | None]()
        self.log_evidence, self.evidence_cv = self._mean_likelihood(rng)
        points = np.vstack([mode.particles for mode in modes])
        weights = np.repeat(normalised(self._log_shares / 3), [len(mode.particles) for mode in modes])
        self.frame = modes[0].frame if len(modes) == 1 else fitted_frame(points, len(modes[0].particles), weights)
        if earlier is not None:
            self.centre, self.probe_frame = earlier.centre, earlier.probe_frame
        else:
            # On a grid, so that the search of a run that is resumed on another processor has the same centre.
            self.centre = floats(np.round(self.frame.mean / CLOSE) * CLOSE)
            scales = np.minimum(_PROBE_WIDTH * self.frame.scales, np.maximum(self.frame.scales, 1))
            self.probe_frame = Gaussian(np.zeros(whole.dim), self.frame.axes[:, scales != 1], scales[scales != 1])

    def plain(self) -> Proposal:
        return self._plain

    def particles(self, rng: Rng, count: int) -> Array:
        u, log_weights = self._plain.draw(rng, max(8 * count, 500))
        log_weights = log_weights + self.log_weights(u)
        if log_weights.max() == -np.inf:
            u, log_weights = self.modes[0].particles, np.zeros(len(self.modes[0].particles))
        return floats(u[rng.permutation(resampled(rng, normalised(log_weights), count))])

    def all_around(self, index: float) -> Mixture:
        wide = all_around(self.dim, index)
        about_centre = Framed(wide, Gaussian.isotropic(self.centre))
        return Mixture.of([self._plain, Framed(wide, self.frame), about_centre], [1, 2, 1])

    def log_weights(self, u: Array, *, is_cautious: bool = False) -> Array:
        return self.likelihood(u, is_cautious=is_cautious) - self.log_evidence

    def log_masses(self, design_points: Array, log_least: float = -math.inf) -> Array:
        """A concave log likelihood leaves no tail heavier than a unit Gaussian's, which gives the bound."""
        normals = unit_rows(design_points)
        heights = np.einsum("ij,ij->i", normals, self.centre + design_points)[:, None]
        gaps = heights - normals @ floats([mode.frame.mean for mode in self.modes]).T
        log_masses = np.minimum(log_sum_rows(special.log_ndtr(-gaps) + self._log_shares), 0)
        for row in np.flatnonzero(log_masses > log_least).tolist():
            mode = self._mode_beyond(design_points[row])
            log_masses[row] = -np.inf if mode is None else min(mode.log_mass - self.log_evidence, 0)
        return floats(log_masses)

    def beyond(self, design_points: Array, shares: Array | None = None, *, is_quick: bool = False) -> Proposal:
        """The posterior's Gaussians, each moved to the half-spaces; and fits of their own for the likeliest few."""
        if shares is None:
            shares = 0.8 * normalised(self.log_masses(design_points, math.inf)) + 0.2 / len(design_points)
        parts: list[Proposal] = [ShiftedNormals(self.centre + design_points, shares)]
        parts += [self._moved(mode.frame, design_points, shares) for mode in self.modes[:_MOST_DESCENTS]]
        part_shares = [DEFENSIVE_SHARE, *normalised(self._log_shares[:_MOST_DESCENTS] / 10)]
        for row in () if is_quick else np.argsort(-shares)[:_MOST_PLANES].tolist():
            if (mode := self._mode_beyond(design_points[row])) is not None:
                parts.append(mode.proposal)
                part_shares.append(2 * shares[row])
        return Mixture.of(parts, part_shares)

    def uncovered(self, design_points: Array, failing: Array) -> Array:
        lengths = np.sqrt(squared_norms(design_points))
        is_beyond = (failing - self.centre) @ unit_rows(design_points).T > lengths - 2 * CLOSE
        rows = np.flatnonzero(is_beyond.sum(axis=0) <= len(failing) / 4)
        return floats(design_points[rows[np.argsort(lengths[rows])[:_MOST_PLANES]]])

    def descents(self, rng: Rng, margin: Margin, deepest: float = DEEPEST) -> list[SubsetDescent]:
        def judge(u: Array) -> tuple[Array, Array]:
            logs, excess = self._judge(u)
            return np.where(excess > 0, -1e250, logs), margin(u)

        found = []
        for mode, log_share in zip(self.modes[:_MOST_DESCENTS], self._log_shares.tolist()):
            start = rng.permutation(mode.particles)[: min(300 + 4 * self.dim, 1000)]
            end = descended(
                rng, PosteriorParticles.of(start, judge)._replace(log_mass=log_share), judge, deepest, mode.frame
            )
            found.append(SubsetDescent(end.x, end.excess, end.log_mass))
        return found

    def fitted(
        self,
        rng: Rng,
        u: Array,
        weights: Array,
        size: float,
        basis: Array,
        others: list[Proposal],
        planes: TangentPlanes | None = None,
    ) -> Mixture:
        """In the posterior's own coordinates, where a precise reading's thin sheet is round.

        The usual fits tell regions apart, and a mixture of many small parts follows a sheet that is bent.
        """
        by_region = Framed(fit_families(rng, whitened(self.frame, u), weights, size, basis[:, :0], []), self.frame)
        parts = [fitted_density(rng, self.frame, u, weights, size / effective_size(weights)), by_region, *others]
        shares = best_shares(np.column_stack([part.log_ratio(u) for part in parts]), weights / weights.sum())
        shares[:2] = np.maximum(shares[:2], DEFENSIVE_SHARE)
        return Mixture.of(parts, shares)

    def weight_variance(self, u: Array, log_weights: Array) -> float:
        if not self.likelihood.surrogates:
            return 0.0
        ratios = self._ratios(u, log_weights, self.likelihood.usual_errors[1::2])
        variance = float(np.mean((ratios[:, 1:] - ratios[:, :1]) ** 2)) / max(float(ratios[:, 0].mean()), 1e-3) ** 2
        # No correction can be trusted where the search has found an explanation that the surrogate lacked.
        return variance + (ROUGHLY_CORRECTABLE if len(self.likelihood.unlearnt) else 0.0)

    def weight_shifts(self, u: Array, log_weights: Array, called: Array, outputs: Sequence[Array]) -> Array:
        """The points lack those that an observation rules out. What an error would let in is what its opposite shuts
        out, so the larger of the two changes is taken.
        """
        if not outputs:
            return np.zeros(len(called))
        errors = [true - predicted for true, predicted in zip(outputs, self.likelihood.outputs(called))]
        both_ways = [[sign * error[row] for error in errors] for sign in (1, -1) for row in range(len(called))]
        means = self._ratios(u, log_weights, both_ways).mean(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            along, against = np.clip(np.log(means[1:] / means[0]), -2 * LARGEST_SHIFT, 2 * LARGEST_SHIFT).reshape(2, -1)
        is_smooth = all(piece.piece.kind != "observed" for piece in self.likelihood.likelihood.pieces)
        shifts = (along - against) / 2 if is_smooth else np.where(np.abs(along) >= np.abs(against), along, -against)
        return np.where(np.minimum(along, against) < -1, 2 * LARGEST_SHIFT, shifts)

    def _ratios(self, u: Array, log_weights: Array, errors: Sequence[Sequence[Array]]) -> Array:
        """At some of these points: the likelihood as predicted and with each error, over the cautious one."""
        u = u[resampled(np.random.default_rng(self._seed), normalised(log_weights), _TRIED)]
        logs = self.likelihood.with_errors(u, errors) - self.likelihood(u, is_cautious=True)[:, None]
        return floats(np.exp(np.minimum(np.nan_to_num(logs, nan=-np.inf), 20)))

    def _mode_beyond(self, design_point: Array) -> PosteriorMode | None:
        key = design_point.tobytes()
        if key not in self._half_spaces:
            rng = np.random.default_rng([self._seed, int.from_bytes(hashlib.sha256(key).digest()[:8])])
            within = HalfSpace.beyond(design_point, self.centre)
            self._half_spaces[key] = posterior_mode(rng, self._judge, self.dim, min(300 + 8 * self.dim, 2000), within)
        return self._half_spaces[key]

    def _moved(self, frame: Gaussian, design_points: Array, shares: Array) -> Proposal:
        """This Gaussian, moved to the likeliest point of each half-space."""
        normals = unit_rows(design_points)
        gaps = np.einsum("ij,ij->i", normals, self.centre + design_points - frame.mean)
        stretched = unwhitened(frame, normals) - frame.mean
        distances = np.clip(gaps / np.maximum(np.sqrt(squared_norms(stretched)), 1e-9), 0, 40)
        return Framed(ShiftedNormals(distances[:, None] * unit_rows(stretched), shares), frame)

    def _mean_likelihood(self, rng: Rng) -> tuple[float, float]:
        """With its cv. A predicted likelihood only sets a scale, so a rough mean of it will do."""
        tally, wanted = Tally(1.0), 0.05 if self.likelihood.surrogates else _EVIDENCE_CV
        while not tally.count or (
            tally.cv > wanted and tally.count * (20 + self._plain.dim) < _MOST_NUMBERS * _EVIDENCE_CV / wanted
        ):
            u, log_weights = self._plain.draw(rng, 6000)
            tally.add(log_weights + self.likelihood(u))
        if not tally.failures:
            return log_sum(floats([mode.log_mass for mode in self.modes])), math.inf
        return tally.log_mean, tally.cv
