"""A problem's evidence as the weight of an integral: its likelihood L, its posterior, and how well the inputs fit it.

The posterior is the density phi(u) L(u) / E[L], where u is a point of standard normal space with the density phi. A
"piece" of evidence is one measurement or observation. A point's "shortfall" is positive if a piece rules it out.

An "occasion" holds the pieces that were found at the same parameter values, such as in one inspection. `self.calls`
lists the occasions that need the model, whereas an argument `calls` holds model calls that were made, with their
outputs. A "plain" sample is drawn from phi. A "mode" is one peak of the posterior, and is found by a population of
points, the "particles". A `judge` is the function that they follow: it gives each point's log likelihood and the sum of
its scaled shortfalls. A region that explains the evidence is given by its design point, its nearest to the origin.
"""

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
from tailprob.questions.predicted_likelihood import OutputSurrogate, PredictedLikelihood, TrueOutputs
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import STEP

# Evidence gets a warning under this chance. A larger one would also name what is merely surprising.
UNLIKELY = 1e-3

# Particles start from at most this many of the regions that explain the evidence. Each population takes time.
_MOST_STARTS = 8

# A value of a discrete input is rare from this normal score on. Particles keep a commoner one by themselves.
_LEAST_RARE_SCORE = 1.3

# At most this many steps of discrete inputs are tried for their effect on the likelihood, each at so many points.
_MOST_STEPS_TRIED = 200
_POINTS_FOR_A_STATE = 50

# A mode of the posterior is dropped if its log mass lies this far under that of the heaviest.
_LEAST_LOG_SHARE = -30.0

# The fit of the evidence is judged on this many points, which cost no call.
_JUDGED_POINTS = 2000

# A piece is reached if a plain sample's log likelihood is within this of the best.
_WITHIN_REACH = 3


class WeightOfEvidence(JointLikelihood):
    """The joint likelihood of a problem's evidence, with what the engine needs to integrate against it.

    `occasions` holds all the pieces, `dim` is the number of coordinates of a point u, and `reader` knows the layout of
    the model's outputs. The base class keeps those three as attributes. It also gives `pieces`, the likelihood of each
    piece, and `calls`, the occasions that need the model.

    Attributes
    ----------
    regions
        What the search for the evidence's explanations has found. It is set before the engine runs.
    true_outputs
        For a cheap model, its outputs on each occasion that needs it. That search sets them too.
    """

    def __init__(self, occasions: Sequence[Occasion], dim: int, reader: MarginReader) -> None:
        super().__init__(occasions, dim, reader)
        self.regions = EvidenceRegions(design_points=np.zeros((0, dim)), unlearnt=np.zeros((0, dim)))
        self.true_outputs: Sequence[TrueOutputs] = ()

    def density(self, rng: Rng, calls: Calls, earlier: InputDensity | None) -> PosteriorDensity:
        """Return the posterior as far as these model `calls` show it, starting from an `earlier` one if there is one.

        A surrogate of the model's outputs is fitted for each occasion that needs the model, so no new call is made.

        Raises
        ------
        InputError
            If no inputs are found that agree with the evidence.
        """
        earlier_surrogates: Sequence[OutputSurrogate | None] = [None] * len(self.calls)
        if isinstance(earlier, PosteriorDensity):
            earlier_surrogates = earlier.likelihood.surrogates
        centre = np.zeros((1, self.dim)) if earlier is None else earlier.centre[None]
        surrogates: Sequence[OutputSurrogate | TrueOutputs] = self.true_outputs or [
            OutputSurrogate(rng, occasion, calls, centre=occasion.points(centre)[0], earlier=earlier_surrogate)
            for occasion, earlier_surrogate in zip(self.calls, earlier_surrogates)
        ]
        # The unlearnt regions explain the evidence although a surrogate did not expect it, so samples must still go
        # there.
        likelihood = PredictedLikelihood(self, surrogates, self.regions.unlearnt)
        judge = likelihood.judge(rng)
        modes = self._posterior_modes(rng, judge)
        if not modes:
            raise InputError(self._impossibility(likelihood, rng))
        return PosteriorDensity(rng, likelihood, judge, modes, earlier)

    def warnings(self, density: InputDensity) -> list[str]:
        """Return a warning if the inputs make this evidence very unlikely, where `density` is its posterior.

        For measurements of a linear model, the mean of |u|^2 - 2 log(L / L_max) given the evidence, less the dimension,
        is the chi-square of their misfit.
        """
        assert isinstance(density, PosteriorDensity)
        likelihood = density.likelihood
        rng = np.random.default_rng(0)
        particles = density.particles(rng, _JUDGED_POINTS)
        plain = rng.standard_normal((_JUDGED_POINTS, self.dim))
        # Two standard errors of the particles' mean are taken off, so that noise alone raises no warning.
        misfit = float(squared_norms(particles).mean()) - self.dim - 2 * math.sqrt(2 * self.dim / len(particles))
        for piece, at_particles, at_plain in zip(
            self.pieces, likelihood.agreements(particles), likelihood.agreements(plain)
        ):
            # This is log L_max, or None where no formula gives it and the best of the points must do.
            log_peak = piece.log_peak
            if log_peak is None:
                best_of_plain = at_plain.log_likelihood[at_plain.shortfall <= 0].max(initial=-np.inf)
                log_peak = max(at_particles.log_likelihood.max(), best_of_plain)
            misfit += 2 * max(log_peak - float(at_particles.log_likelihood.mean()), 0)
        chance = float(stats.chi2.sf(misfit, sum(piece.degrees_of_freedom for piece in self.pieces)))
        if chance >= UNLIKELY:
            return []
        chance_text = f"about {chance:.0e}" if chance > 1e-300 else "under 1e-300"
        return [
            f"The inputs make this evidence very unlikely: the chance of any that fits them as badly is {chance_text}. "
            f"The worst fit is that {self._worst_piece(likelihood, plain)}. It was taken as it stands, "
            "but such a misfit usually means a wrong unit, or inputs that are too narrow."
        ]

    def _posterior_modes(self, rng: Rng, judge: Judge) -> list[PosteriorMode]:
        """Return the posterior's modes, heaviest first, from particles that start anywhere and in each known region."""
        # More inputs need more particles to show a covariance, and the cap bounds the time.
        particle_count = min(600 + 12 * self.dim, 4000)
        design_points = self.regions.design_points[np.argsort(squared_norms(self.regions.design_points))]
        half_spaces = [HalfSpace.beyond(point, np.zeros(self.dim)) for point in design_points[:_MOST_STARTS]]
        if self.true_outputs or not self.calls:
            half_spaces += self._rare_states(rng, judge)
        modes: list[PosteriorMode] = []
        for within in (None, *half_spaces):
            # A region needs no population of its own if an earlier one has mostly moved there.
            if within is not None and any(within.share_of(mode.particles) > 0.5 for mode in modes):
                continue
            mode = posterior_mode(rng, judge, self.dim, particle_count, within)
            if mode is not None:
                modes.append(refined(rng, judge, mode, within))
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass + _LEAST_LOG_SHARE]

    def _rare_states(self, rng: Rng, judge: Judge) -> list[HalfSpace]:
        """Return the half-spaces in which a discrete input has a rare value that changes the likelihood.

        Such a value, as of a faulty gauge, can explain a reading that surprises no one. It is a small part of the
        posterior, which particles lose, and may hold nearly all of its failures. The likeliest come first.
        """
        steps = Steps.of(self.reader.problem.inputs).about(np.zeros(self.dim))
        u = rng.standard_normal((_POINTS_FOR_A_STATE, self.dim))
        half_spaces: list[HalfSpace] = []
        for step in np.argsort(np.abs(steps.edges))[:_MOST_STEPS_TRIED].tolist():
            owner, edge = steps.owners[step], float(steps.edges[step])
            if abs(edge) < _LEAST_RARE_SCORE or len(half_spaces) == _MOST_STARTS:
                continue
            on_the_edge = u + np.outer(edge - u @ steps.normals[owner], steps.moves[owner])
            before, after = (judge(on_the_edge + side * STEP * steps.moves[owner]) for side in (-1, 1))
            if not np.allclose(before, after):
                half_spaces.append(HalfSpace(np.sign(edge) * steps.normals[owner], abs(edge)))
        return half_spaces

    def _worst_piece(self, likelihood: PredictedLikelihood, plain: Array) -> str:
        """Return the description of the piece of evidence that the `plain` samples, one a row, fit worst.

        Pieces are ranked by the misfit (minus the log likelihood) of the sample that fits them best. Those for which
        that is under `_WITHIN_REACH` are ranked by their median misfit plus the share of the samples that they rule
        out.
        """
        ranks = []
        for logs, shortfall in likelihood.agreements(plain):
            is_ruled_out = shortfall > 0
            least_misfit = float(np.where(is_ruled_out, np.inf, -logs).min()) - min(-float(logs.max()), 0)
            usual_misfit = float(is_ruled_out.mean() - np.median(logs))
            ranks.append((max(least_misfit, _WITHIN_REACH), usual_misfit))
        return str(self.pieces[ranks.index(max(ranks))].piece)

    def _impossibility(self, likelihood: PredictedLikelihood, rng: Rng) -> str:
        """Return the message of the error for evidence that no inputs agree with."""
        others = ", together with the other evidence" if len(self.pieces) > 1 else ""
        worst = self._worst_piece(likelihood, rng.standard_normal((_JUDGED_POINTS, self.dim)))
        return (
            f"The evidence is impossible: no values of the inputs were found that agree with it{others}. The worst fit "
            f"is that {worst}. Check its units and its sign. A continuous quantity equals no one value, so give that "
            "to tp.measured, with its error."
        )
