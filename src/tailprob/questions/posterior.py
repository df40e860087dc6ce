"""The posterior, which is the density of the inputs given evidence, as the engine integrates against it.

    P[failure | evidence] = E[L(u) 1{g(u) <= 0}] / E[L(u)]

Here u is standard normal, g is the margin, and L is the likelihood. The particles and proposals of this file only say
where to look, and the answer rests on L itself. A design point is given relative to the posterior's centre, and stands
for the half-space beyond it. Arrays of points have the shape (n, dim).

A "mode" is one peak of the posterior, with the equally weighted points ("particles") that follow it. Its "mass" is its
part of E[L]. A "proposal" is an importance density. A "frame" is a Gaussian that resembles a density, and is standard
normal in its "whitened" coordinates. "Probes" are the distant points that test for unknown failure regions. Where
evidence is on the model's outputs, L is predicted by surrogates, and a "cautious" L is its mean over a few typical
errors of those. An argument `log_weights` holds the log importance weights of the points `u`.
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
from tailprob.questions.particles import LEAST_LOG_WEIGHT, Judge, PosteriorParticles, descended, resampled
from tailprob.questions.posterior_modes import DEEPEST, HalfSpace, PosteriorMode, mode_from, posterior_mode
from tailprob.questions.predicted_likelihood import PredictedLikelihood
from tailprob.regions.known import TangentPlanes
from tailprob.regions.tuning import CLOSE
from tailprob.sampling.diagnostics import Tally

# The prior has this share of the plain proposal, which bounds every weight.
_PRIOR_SHARE = 0.03

# Failure is sought from at most this many modes, the heaviest ones. Each takes a population of particles.
_MOST_MODES_FOLLOWED = 6

# At most this many half-spaces get a population of their own at one time, the likeliest ones.
_MOST_HALF_SPACES = 4

# An error of the predicted likelihood is tried on this many points. More measure its effect better, and take longer.
_TRIED_POINTS = 400

# Probes have this many times the posterior's spread, since a tail that evidence cuts off is longer than a Gaussian's.
_PROBE_WIDTH = 2.0

# The mean of an exact likelihood is integrated to this cv, so that it adds next to nothing to the answer's error.
_EXACT_EVIDENCE_CV = 0.005

# A predicted likelihood only sets a scale, so this cv will do for its mean.
_PREDICTED_EVIDENCE_CV = 0.05

# The integration of an exact likelihood ends after about this many numbers, whatever its cv.
_MOST_NUMBERS = 2**25

# That integration draws this many points at a time.
_POINTS_AT_ONCE = 6000


class PosteriorDensity(InputDensity):
    """The posterior of a predicted likelihood, as a few modes that particles have found.

    The base class `InputDensity` is the engine's view of a density. It gives `dim`, the number of coordinates of u.

    Parameters
    ----------
    rng
        The source of randomness.
    likelihood
        The likelihood, as far as it is known without further calls.
    judge
        The same likelihood, in the form that particles follow.
    modes
        The modes, heaviest first.
    earlier
        The density that this one replaces. Its centre and its probes' frame are kept, so that a search can go on.

    Attributes
    ----------
    frame
        One Gaussian that is like the whole posterior.
    log_evidence, evidence_cv
        The log of the mean likelihood E[L], and the cv (standard error over estimate) of that mean.
    centre
        The point that the search for failure regions is laid about, near the mean of `frame`.
    probe_frame
        A Gaussian about the origin, in whose whitened coordinates that search spreads its probes.
    """

    has_evidence = True

    def __init__(
        self,
        rng: Rng,
        likelihood: PredictedLikelihood,
        judge: Judge,
        modes: Sequence[PosteriorMode],
        earlier: InputDensity | None,
    ) -> None:
        self.likelihood = likelihood
        self.is_exact = not likelihood.surrogates
        self.modes = modes
        self._judge = judge
        self._log_mode_shares = floats([mode.log_mass for mode in modes]) - max(mode.log_mass for mode in modes)
        self._modes_by_half_space: dict[bytes, PosteriorMode | None] = {}

        # A mode with little of the posterior may hold most of the failures, so each gets a fair share.
        shares = normalised(self._log_mode_shares) + 0.5 * normalised(self._log_mode_shares / 10)
        over_modes = Mixture.of([mode.proposal for mode in modes], shares)
        self._plain = Mixture.of([over_modes, StandardNormal(over_modes.dim)], [1 - _PRIOR_SHARE, _PRIOR_SHARE])
        self._seed = int(rng.integers(2**62))
        self.log_evidence, self.evidence_cv = self._mean_likelihood(rng)

        self.frame = modes[0].frame
        if len(modes) > 1:
            points = np.vstack([mode.particles for mode in modes])
            weights = np.repeat(normalised(self._log_mode_shares / 3), [len(mode.particles) for mode in modes])
            self.frame = fitted_frame(points, len(modes[0].particles), weights)
        if earlier is not None:
            self.centre = earlier.centre
            self.probe_frame = earlier.probe_frame
        else:
            # The centre lies on a grid, so that a run which is resumed on another processor has the same one.
            # CLOSE is the distance, in standard deviations, within which two places count as one.
            self.centre = floats(np.round(self.frame.mean / CLOSE) * CLOSE)
            scales = np.minimum(_PROBE_WIDTH * self.frame.scales, np.maximum(self.frame.scales, 1))
            self.probe_frame = Gaussian(
                mean=np.zeros(over_modes.dim), axes=self.frame.axes[:, scales != 1], scales=scales[scales != 1]
            )

    def plain(self) -> Proposal:
        """Return a proposal that follows the posterior, with no regard to failure."""
        return self._plain

    def particles(self, rng: Rng, count: int) -> Array:
        """Return `count` equally weighted points of the posterior, resampled from more importance samples."""
        u, log_weights = self._plain.draw(rng, max(8 * count, 500))
        log_weights = log_weights + self.log_weights(u)
        if log_weights.max() == -np.inf:
            u = self.modes[0].particles
            log_weights = np.zeros(len(u))
        return floats(u[rng.permutation(resampled(rng, normalised(log_weights), count))])

    def all_around(self, index: float) -> Mixture:
        """Return a proposal that bounds every weight, and reaches this reliability index in every direction.

        It mixes the plain proposal with two copies of a wide density: one in the coordinates of `frame`, and one with
        no stretch about `centre`.
        """
        wide = all_around(self.dim, index)
        about_centre = Framed(wide, Gaussian.isotropic(self.centre))
        return Mixture.of([self._plain, Framed(wide, self.frame), about_centre], [1, 2, 1])

    def log_weights(self, u: Array, *, is_cautious: bool = False) -> Array:
        """Return log(L / E[L]) at the points `u`, with the cautious L if `is_cautious`."""
        return self.likelihood(u, is_cautious=is_cautious) - self.log_evidence

    def log_masses(self, design_points: Array, log_least: float = -math.inf) -> Array:
        """Return the log posterior probability beyond each design point, or an upper bound if it is under `log_least`.

        A concave log likelihood leaves no tail heavier than a unit Gaussian's about each mode, which gives the bound.
        """
        normals = unit_rows(design_points)
        heights = np.einsum("ij,ij->i", normals, self.centre + design_points)[:, None]
        distances_from_modes = heights - normals @ floats([mode.frame.mean for mode in self.modes]).T
        log_masses = np.minimum(log_sum_rows(special.log_ndtr(-distances_from_modes) + self._log_mode_shares), 0)
        for row in np.flatnonzero(log_masses > log_least).tolist():
            mode = self._mode_beyond(design_points[row])
            log_masses[row] = -np.inf if mode is None else min(mode.log_mass - self.log_evidence, 0)
        return floats(log_masses)

    def beyond(self, design_points: Array, shares: Array | None = None, *, is_quick: bool = False) -> Proposal:
        """Return a proposal for the half-spaces beyond the design points, with these `shares` or mostly by their mass.

        It has unit Gaussians and the modes' Gaussians, each moved to the half-spaces. Unless it `is_quick`, the
        likeliest few half-spaces also get a fit to particles of their own. `shares` has a weight for each design point.
        """
        if shares is None:
            shares = 0.8 * normalised(self.log_masses(design_points, log_least=math.inf)) + 0.2 / len(design_points)
        components: list[Proposal] = [ShiftedNormals(self.centre + design_points, shares)]
        for mode in self.modes[:_MOST_MODES_FOLLOWED]:
            components.append(self._moved_to_half_spaces(mode.frame, design_points, shares))
        # The unit Gaussians get a small share that bounds the weights. Dividing the logs by 10 evens out the modes.
        weights = [DEFENSIVE_SHARE, *normalised(self._log_mode_shares[:_MOST_MODES_FOLLOWED] / 10)]
        if not is_quick:
            for row in np.argsort(-shares)[:_MOST_HALF_SPACES].tolist():
                mode_beyond = self._mode_beyond(design_points[row])
                if mode_beyond is not None:
                    components.append(mode_beyond.proposal)
                    weights.append(2 * shares[row])
        return Mixture.of(components, weights)

    def uncovered(self, design_points: Array, failing: Array) -> Array:
        """Return those design points whose half-spaces hold at most a quarter of the `failing` particles.

        Only the `_MOST_HALF_SPACES` that are nearest to the centre are returned. A particle that falls just short of a
        half-space counts as within it.
        """
        lengths = np.sqrt(squared_norms(design_points))
        is_beyond = (failing - self.centre) @ unit_rows(design_points).T > lengths - 2 * CLOSE
        rows = np.flatnonzero(is_beyond.sum(axis=0) <= len(failing) / 4)
        return floats(design_points[rows[np.argsort(lengths[rows])[:_MOST_HALF_SPACES]]])

    def descents(self, rng: Rng, margin: Margin, deepest: float = DEEPEST) -> list[SubsetDescent]:
        """Run a subset simulation towards `margin` <= 0 from each heavy mode, down to the log probability `deepest`.

        Parameters
        ----------
        rng
            The source of randomness.
        margin
            Takes points with shape (n, dim), and returns the margin of each. It must be cheap, as a surrogate is.
        deepest
            The log probability under which a simulation gives up.

        Returns
        -------
        list of SubsetDescent
            For each of the heaviest modes: the last population's points `u`, their margins `g`, and the `log_mass` of
            its level. Masses are relative to that of the heaviest mode.
        """

        def judge(u: Array) -> tuple[Array, Array]:
            """Return the log likelihood, which keeps particles within the evidence, and the margin as the excess."""
            logs, excess = self._judge(u)
            return np.where(excess > 0, LEAST_LOG_WEIGHT, logs), margin(u)

        particle_count = min(300 + 4 * self.dim, 1000)
        descents = []
        for mode, log_share in zip(self.modes[:_MOST_MODES_FOLLOWED], self._log_mode_shares.tolist()):
            start = PosteriorParticles.of(rng.permutation(mode.particles)[:particle_count], judge, log_mass=log_share)
            end = descended(rng, start, judge, deepest, mode.frame)
            descents.append(SubsetDescent(u=end.x, g=end.excess, log_mass=end.log_mass))
        return descents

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
        """Fit a proposal to weighted points `u` that are worth `size` independent ones, and mix it with `others`.

        The fits are in the posterior's whitened coordinates, where the thin sheet that a precise measurement leaves is
        round. One fit tells regions apart, and a mixture of many small Gaussians follows a sheet that is bent.

        Parameters
        ----------
        rng
            The source of randomness.
        u, weights
            The points, with shape (n, dim), and the weight of each.
        size
            The effective number of independent points.
        basis, planes
            The directions that are known to matter, as columns, and the known regions' tangent planes. The base class's
            signature has them, but they do not hold in whitened coordinates and are ignored.
        others
            Further proposals, which get a share if they serve the points well.

        Returns
        -------
        Mixture
            The many small Gaussians, the fit by regions, and then the `others`.
        """
        by_region = Framed(
            fit_families(rng, whitened(self.frame, u), weights, size, basis=basis[:, :0], others=[]), self.frame
        )
        along_sheet = fitted_density(rng, self.frame, u, weights, independence=size / effective_size(weights))
        components = [along_sheet, by_region, *others]
        log_ratios = np.column_stack([component.log_ratio(u) for component in components])
        shares = best_shares(log_ratios, weights / weights.sum())
        shares[:2] = np.maximum(shares[:2], DEFENSIVE_SHARE)
        return Mixture.of(components, shares)

    def within_failure(
        self, rng: Rng, margin: Margin, frame: Gaussian, v: Array, log_weights: Array
    ) -> tuple[Proposal, float] | None:
        """Carry a region's failures from the `frame` to the posterior, and return their proposal and log mass."""

        def judge(points: Array) -> tuple[Array, Array]:
            """Return the log of the posterior over the frame, and an excess that rules out all the safe points."""
            u = unwhitened(frame, points)
            logs, excess = self._judge(u)
            return logs - frame.log_ratio(u), np.where(margin(u) <= 0, excess, np.inf)

        start = v[resampled(rng, normalised(log_weights), min(300 + 4 * self.dim, 1000))]
        mode = mode_from(rng, judge, start, log_sum(log_weights))
        return None if mode is None else (Framed(mode.proposal, frame), mode.log_mass - self.log_evidence)

    def weight_variance(self, u: Array, log_weights: Array) -> float:
        """Return the relative variance that the predicted likelihood's errors add to a sample of these points."""
        # Without surrogates, the evidence is on the inputs alone and the likelihood is exact.
        if not self.likelihood.surrogates:
            return 0.0
        # These are every second one of the surrogates' latest leave-one-out errors, in the order of their sizes.
        ratios = self._likelihood_ratios(u, log_weights, self.likelihood.usual_errors[1::2])
        as_predicted, with_errors = ratios[:, :1], ratios[:, 1:]
        variance = float(np.mean((with_errors - as_predicted) ** 2)) / max(float(ratios[:, 0].mean()), 1e-3) ** 2
        if len(self.likelihood.unlearnt):
            # No correction can be trusted where the search has found an explanation that the surrogate lacked.
            # This is the relative variance from which the engine no longer tries to correct a surrogate's estimate.
            variance += ROUGHLY_CORRECTABLE
        return variance

    def weight_shifts(self, u: Array, log_weights: Array, called: Array, outputs: Sequence[Array]) -> Array:
        """Return, for each `called` point, how much the surrogates' error there would change the log mean likelihood.

        The error is the true less the predicted outputs. It is added to the predictions at all of the points `u`.

        Parameters
        ----------
        u, log_weights
            The points over which the mean is taken, with shape (n, dim), and their log importance weights.
        called
            The points at which the model was called, with shape (calls, dim).
        outputs
            The model's true outputs there, with an array of shape (calls, outputs) for each occasion (a set of
            parameter values at which evidence was found) that needs the model.

        Returns
        -------
        ndarray of shape (calls,)
            The changes. One that is too large to correct for is given as `2 * LARGEST_SHIFT`.
        """
        if not outputs:
            return np.zeros(len(called))
        errors = [true - predicted for true, predicted in zip(outputs, self.likelihood.outputs(called))]
        both_ways = [[sign * error[row] for error in errors] for sign in (1, -1) for row in range(len(called))]
        means = self._likelihood_ratios(u, log_weights, both_ways).mean(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            # A shift over LARGEST_SHIFT makes the engine reject the surrogate's estimate, so twice that is enough.
            log_changes = np.clip(np.log(means[1:] / means[0]), -2 * LARGEST_SHIFT, 2 * LARGEST_SHIFT)
        with_error, with_opposite = log_changes.reshape(2, -1)
        # An observation is evidence that only rules points in or out, unlike a measurement with an error.
        has_observation = any(piece.piece.kind == "observed" for piece in self.likelihood.likelihood.pieces)
        if has_observation:
            # The points lack those that an observation rules out. What an error would let in is what its opposite shuts
            # out, so the larger of the two changes is taken.
            shifts = np.where(np.abs(with_error) >= np.abs(with_opposite), with_error, -with_opposite)
        else:
            shifts = (with_error - with_opposite) / 2
        # An error that wipes out most of the likelihood is too large to correct for.
        return np.where(np.minimum(with_error, with_opposite) < -1, 2 * LARGEST_SHIFT, shifts)

    def _likelihood_ratios(self, u: Array, log_weights: Array, errors: Sequence[Sequence[Array]]) -> Array:
        """Return the likelihood over the cautious one, at points that are resampled from the weighted points `u`.

        The result has a row for each resampled point. Its first column is as predicted, and there is one more for each
        of the `errors`. An error has a vector for each surrogate, which is added to its outputs.
        """
        u = u[resampled(np.random.default_rng(self._seed), normalised(log_weights), _TRIED_POINTS)]
        logs = self.likelihood.with_errors(u, errors) - self.likelihood(u, is_cautious=True)[:, None]
        return floats(np.exp(np.minimum(np.nan_to_num(logs, nan=-np.inf), 20)))

    def _mode_beyond(self, design_point: Array) -> PosteriorMode | None:
        """Return the posterior within the half-space beyond a design point, or None if the evidence rules that out.

        The result is found by a new population of particles, and is cached.
        """
        key = design_point.tobytes()
        if key not in self._modes_by_half_space:
            # The point seeds its own stream, so that the answer does not depend on the order of the questions.
            rng = np.random.default_rng([self._seed, int.from_bytes(hashlib.sha256(key).digest()[:8])])
            within = HalfSpace.beyond(design_point, self.centre)
            particle_count = min(300 + 8 * self.dim, 2000)
            self._modes_by_half_space[key] = posterior_mode(rng, self._judge, self.dim, particle_count, within)
        return self._modes_by_half_space[key]

    def _moved_to_half_spaces(self, frame: Gaussian, design_points: Array, shares: Array) -> Proposal:
        """Return a mixture of copies of the Gaussian `frame`, each moved to its likeliest point in one half-space.

        `shares` has the mixture's weight for each design point.
        """
        normals = unit_rows(design_points)
        gaps = np.einsum("ij,ij->i", normals, self.centre + design_points - frame.mean)
        # These are the half-spaces' normals in the frame's whitened coordinates, before they are scaled to length 1.
        stretched = unwhitened(frame, normals) - frame.mean
        distances = np.clip(gaps / np.maximum(np.sqrt(squared_norms(stretched)), 1e-9), 0, 40)
        return Framed(ShiftedNormals(distances[:, None] * unit_rows(stretched), shares), frame)

    def _mean_likelihood(self, rng: Rng) -> tuple[float, float]:
        """Return the log of the mean likelihood E[L] and its cv, by importance sampling at no model call."""
        target_cv = _PREDICTED_EVIDENCE_CV if self.likelihood.surrogates else _EXACT_EVIDENCE_CV
        most_work = _MOST_NUMBERS * _EXACT_EVIDENCE_CV / target_cv
        work_per_point = 20 + self._plain.dim
        # A tally holds the mean and cv of terms that are given as logs. Its `failures` counts those that are not 0.
        tally = Tally(unmet=1.0)
        while not tally.count or (tally.cv > target_cv and tally.count * work_per_point < most_work):
            u, log_weights = self._plain.draw(rng, _POINTS_AT_ONCE)
            tally.add(log_weights + self.likelihood(u))
        if not tally.failures:
            # No sample agreed with the evidence, so only the particles' rough estimate is left.
            return log_sum(floats([mode.log_mass for mode in self.modes])), math.inf
        return tally.log_mean, tally.cv
