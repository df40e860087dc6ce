"""A problem's evidence as the weight of an integral: its likelihood, its density, and how well the inputs fit it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from tailprob.basics.arrays import Array, Rng, squared_norms
from tailprob.engine.calls import Calls
from tailprob.engine.density import InputDensity
from tailprob.errors import InputError
from tailprob.problems.counting.call_log import EvidenceRegions
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.likelihood import JointLikelihood, Occasion
from tailprob.questions.particles import Judge
from tailprob.questions.posterior import PosteriorDensity
from tailprob.questions.posterior_modes import HalfSpace, PosteriorMode, posterior_mode, refined
from tailprob.questions.predicted_likelihood import OutputSurrogate, PredictedLikelihood

UNLIKELY = 1e-3  # evidence is named under this chance; a larger one would also name what is merely surprising
_MOST_STARTS = 8  # regions that explain the evidence, from which a population starts
_LEAST_LOG_SHARE = -30.0  # of the posterior, for a mode to be kept


class WeightOfEvidence(JointLikelihood):
    """`regions` is what the search for the evidence's explanations has found. It is set before the engine runs."""

    def __init__(self, occasions: Sequence[Occasion], dim: int, reader: MarginReader) -> None:
        super().__init__(occasions, dim, reader)
        self.regions = EvidenceRegions(np.zeros((0, dim)), np.zeros((0, dim)))

    def density(self, rng: Rng, calls: Calls, earlier: InputDensity | None) -> PosteriorDensity:
        """Evidence that no inputs agree with is refused."""
        last = earlier.likelihood.surrogates if isinstance(earlier, PosteriorDensity) else [None] * len(self.calls)
        centre = np.zeros((1, self.dim)) if earlier is None else earlier.centre[None]
        surrogates = [
            OutputSurrogate(rng, call, calls, call.points(centre)[0], start) for call, start in zip(self.calls, last)
        ]
        likelihood = PredictedLikelihood(self, surrogates, self.regions.unlearnt)
        judge = likelihood.judge(rng)
        modes = self._modes(rng, judge)
        if not modes:
            raise InputError(self._impossibility(likelihood, rng))
        return PosteriorDensity(rng, likelihood, judge, modes, earlier)

    def warnings(self, density: InputDensity) -> list[str]:
        """One, if the inputs make this evidence very unlikely.

        For readings of a linear model, the mean of |u|^2 - 2 log(L / L_max) given the evidence, less the dimension, is
        the chi-square of their misfit.
        """
        assert isinstance(density, PosteriorDensity)
        rng = np.random.default_rng(0)
        particles, plain = density.particles(rng, 2000), rng.standard_normal((2000, self.dim))
        misfit = float(squared_norms(particles).mean()) - self.dim - 2 * math.sqrt(2 * self.dim / len(particles))
        agreements = zip(self.pieces, density.likelihood.agreements(particles), density.likelihood.agreements(plain))
        for piece, (logs, _), (plain_logs, shortfall) in agreements:
            peak = (
                piece.log_peak
                if piece.log_peak is not None
                else max(logs.max(), plain_logs[shortfall <= 0].max(initial=-np.inf))
            )
            misfit += 2 * max(peak - float(logs.mean()), 0)
        chance = float(stats.chi2.sf(misfit, sum(piece.degrees_of_freedom for piece in self.pieces)))
        if chance >= UNLIKELY:
            return []
        said = f"about {chance:.0e}" if chance > 1e-300 else "under 1e-300"
        return [
            f"The inputs make this evidence very unlikely: the chance of any that fits them as badly is {said}. "
            f"The worst fit is that {self._worst_piece(density.likelihood, plain)}. It was taken as it stands, "
            "but such a misfit usually means a wrong unit, or inputs that are too narrow."
        ]

    def _modes(self, rng: Rng, judge: Judge) -> list[PosteriorMode]:
        """Heaviest first. A region's own population is dropped if an earlier one has already reached it."""
        count, origin = min(600 + 12 * self.dim, 4000), np.zeros(self.dim)
        design_points = self.regions.design_points[np.argsort(squared_norms(self.regions.design_points))]
        modes: list[PosteriorMode] = []
        for within in (None, *(HalfSpace.beyond(point, origin) for point in design_points[:_MOST_STARTS])):
            if within is not None and any((m.particles @ within.normal > within.height).mean() > 0.5 for m in modes):
                continue
            if (mode := posterior_mode(rng, judge, self.dim, count, within)) is not None:
                modes.append(refined(rng, judge, mode, within))
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass + _LEAST_LOG_SHARE]

    def _worst_piece(self, likelihood: PredictedLikelihood, plain: Array) -> str:
        """The piece that no plain sample comes near, or else the one that the usual sample fits worst."""
        ranks = []
        for logs, shortfall in likelihood.agreements(plain):
            best = float(np.where(shortfall > 0, np.inf, -logs).min()) - min(-float(logs.max()), 0)
            ranks.append((max(best, 3), float((shortfall > 0).mean() - np.median(logs))))
        return str(self.pieces[ranks.index(max(ranks))].piece)

    def _impossibility(self, likelihood: PredictedLikelihood, rng: Rng) -> str:
        others = ", together with the other evidence" if len(self.pieces) > 1 else ""
        worst = self._worst_piece(likelihood, rng.standard_normal((2000, self.dim)))
        return (
            f"The evidence is impossible: no values of the inputs were found that agree with it{others}. The worst fit "
            f"is that {worst}. Check its units and its sign. A continuous quantity equals no one value, so give that "
            "to tp.measured, with its error."
        )
