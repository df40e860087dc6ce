"""The method's settings, and its four ways from crossings to a proposal."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, log_sum, normalised
from tailprob.details import RiceDetails
from tailprob.errors import InputError
from tailprob.methods.base import Method
from tailprob.methods.rice import crossings, neural
from tailprob.methods.rice.crossings import Crossings
from tailprob.methods.rice.paths import ObservedPaths
from tailprob.methods.rice.preimages import Inversion
from tailprob.methods.rice.profile import Profile, profile_mixture
from tailprob.problems.dynamics.excursion import Excursion
from tailprob.proposals.base import Mixture, Proposal, StandardNormal, defended
from tailprob.proposals.gaussian import Gaussian
from tailprob.regions.coverage import is_uncovered, log_masses, rescued, undominated
from tailprob.regions.overlooked import overlooked_regions
from tailprob.result import Result
from tailprob.sampling.importance import importance_sample
from tailprob.sampling.run import Run

_NO_LOSSES = np.zeros((0, 2))
_ONLY_FOR = {
    "pairs": ("map", "mcmc", "neural"),
    "weights": ("map", "mcmc", "neural"),
    "chain_steps": ("mcmc",),
    "training_trajectories": ("neural",),
    "epochs": ("neural",),
}


@dataclass(frozen=True, kw_only=True)
class Rice(Method):
    """Gaussians at the starts that lead to likely crossings.

    `inverse` says how those starts are found: a "profile" over about `times` times; or, for `pairs` crossings
    drawn from Rice's density, "map", "mcmc" or a "neural" network. That density is linearised about the
    profile's "map" trajectories, along the "mean" trajectory, or at the "start".
    """

    name = "rice"
    inverse: Literal["profile", "map", "mcmc", "neural"] = "profile"
    linearisation: Literal["map", "mean", "start"] = "map"
    times: int = 40
    pairs: int = 24
    weights: Literal["equal", "density"] = "equal"
    chain_steps: int = 40
    training_trajectories: int = 450
    epochs: int = 10

    def __post_init__(self) -> None:
        checks.one_of("inverse", self.inverse, ("profile", "map", "mcmc", "neural"))
        checks.one_of("linearisation", self.linearisation, ("map", "mean", "start"))
        checks.one_of("value of weights", self.weights, ("equal", "density"))
        checks.counts(self, times=2, pairs=1, chain_steps=10, training_trajectories=60, epochs=1)
        for option, inverses in _ONLY_FOR.items():
            if getattr(self, option) != getattr(Rice, option) and self.inverse not in inverses:
                raise InputError(
                    f"{option} has no meaning for inverse={self.inverse!r}, only for {', '.join(inverses)}."
                )

    def _run(self, run: Run) -> Result:
        if not isinstance(problem := run.problem, Excursion):
            raise InputError('Rice needs an Excursion. For a limit state, use "auto".')
        if self.inverse == "neural":
            neural.require_network()
        sides = [Profile(ObservedPaths(run, problem, barrier)) for barrier in problem.barriers]
        if self.inverse == "profile" or self.linearisation == "map":
            run.announce("tracing the time profile")
            for i, side in enumerate(sides):
                with run.capped(run.remaining // (len(sides) + 1)):
                    sides[i] = Profile.trace(side.paths, self.times)
        with run.capped(run.remaining * 2 // 3):
            densities = [self._crossings(side) for side in sides]
        points = [point for side in sides for point in side.points.values()]
        pairs, losses = np.zeros((0, 2)), _NO_LOSSES
        if self.inverse == "profile" or (self.linearisation == "map" and not points):
            proposal: Proposal = profile_mixture(points) if points else StandardNormal(run.dim)
            proposal = _checked(run, proposal, [point.u for point in points], is_profile=True)
        else:
            proposal, pairs, losses = self._from_crossings(run, sides, densities)
            proposal = _checked(run, proposal, [point.u for point in points], is_profile=False)
        details = RiceDetails(
            problem.backend,
            self.inverse,
            math.exp(log_sum(floats([density.log_expected for density in densities]))),
            floats([time for side in sides for time in side.points]),
            floats([point.beta for point in points]),
            pairs,
            run.calls + run.gradient_calls,
            *map(tuple, losses.T.tolist()),
        )
        with run.capped(2000 if run.unreliable_reasons or isinstance(proposal, StandardNormal) else run.remaining):
            explanation = f"The trajectories ran on {'Diffrax' if problem.backend == 'diffrax' else 'SciPy'}."
            return importance_sample(run, proposal, min_samples=512, details=details, explanation=explanation)

    def _crossings(self, side: Profile) -> Crossings:
        if self.linearisation == "start":
            return crossings.at_the_start(side.paths)
        if self.linearisation == "mean" or side.median_crosses:
            return crossings.along_the_mean(side.paths, self.times)
        return crossings.about_the_profile(side)

    def _from_crossings(
        self, run: Run, sides: list[Profile], densities: list[Crossings]
    ) -> tuple[Proposal, Array, Array]:
        """The proposal, the crossings that were drawn, and the losses of any training."""
        components, weights, drawn, losses = list[Gaussian](), list[float](), list[Array](), list[Array]()
        shares = normalised(floats([density.log_expected for density in densities]))
        for side, density, share in zip(sides, densities, shares):
            if share < 1e-3:
                continue
            pairs = density.sample(run.rng, math.ceil(share * self.pairs))
            gaussians, own_losses = self._preimages(side, density, pairs)
            components += gaussians
            losses.append(own_losses)
            logs = density.log_density(pairs) if self.weights == "density" else np.zeros(len(pairs))
            weights += list(share * normalised(logs))
            drawn.append(pairs)
        return defended(Mixture.of(components, weights), 0.6), np.vstack(drawn), np.vstack(losses)

    def _preimages(self, side: Profile, density: Crossings, pairs: Array) -> tuple[list[Gaussian], Array]:
        paths = side.paths
        if self.inverse == "neural":
            centres, losses = neural.learn_preimages(paths, pairs, self.training_trajectories, self.epochs)
            return [Gaussian.isotropic(centre) for centre in centres], losses
        paths.run.announce("finding preimages")
        inversion = Inversion.of(paths, density, pairs)
        starts = side.start_near(pairs[:, 0]) if side.points else np.zeros((len(pairs), paths.run.dim))
        gaussians = inversion.laplace(starts)
        return (gaussians if self.inverse == "map" else inversion.by_chains(gaussians, self.chain_steps)), _NO_LOSSES


def _checked(run: Run, proposal: Proposal, known: list[Array], *, is_profile: bool) -> Proposal:
    """Add what the proposal overlooks, such as a second mode at one time. A variant that overlooks much has failed."""
    log_guess = float(log_masses(floats(known)).max()) if known else -math.inf
    if not is_profile:
        u, log_weights = proposal.draw(run.rng, max(1, min(128, run.remaining // 4)))
        log_guess = log_sum(log_weights[run.explore(u) <= 0]) - math.log(len(u))
    centres = floats(undominated(floats(known)) if known else []).reshape(-1, run.dim)
    with run.capped(run.remaining // 3):
        centres = np.vstack([centres, overlooked_regions(run, rescued(proposal, centres, log_guess), log_guess)])
    if not is_profile and log_sum(log_masses(centres[is_uncovered(proposal, centres, log_guess)])) >= log_guess:
        run.unreliable_reasons.append('These preimages miss the most likely excursions. Use inverse="profile".')
    return rescued(proposal, centres, log_guess)
