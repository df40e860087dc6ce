"""Rice's method for excursions: its settings, and its four ways from likely crossings to an importance density.

A crossing is a pair of a time and a slope with which the observed value passes the level. Rice's formula gives their
density. A crossing's preimage is the set of starts that lead to it, as points u in standard normal space. The
importance density is a mixture of Gaussians at those starts (Rao and Anitescu 2020).

An excursion is the event that the observed value of a differential equation passes a level within the horizon. A
barrier is the upper or the lower level. A design point is the likeliest u whose trajectory is at the level at a given
time, and a profile holds one for each of many times. `densities` has Rice's density for each barrier. A proposal is an
importance density. The `run` holds the problem, the budget of calls and the warnings.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, log_sum, normalised
from tailprob.details import RiceDetails
from tailprob.errors import InputError
from tailprob.methods.base import Method
from tailprob.methods.rice import neural
from tailprob.methods.rice.crossings import Crossings, about_the_profile, along_the_mean, at_the_start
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

# These options have a meaning only for these values of `inverse`.
_INVERSES_BY_OPTION = {
    "pairs": ("map", "mcmc", "neural"),
    "weights": ("map", "mcmc", "neural"),
    "chain_steps": ("mcmc",),
    "training_trajectories": ("neural",),
    "epochs": ("neural",),
}
# A barrier with under this share of the expected crossings gets no preimages.
_NEGLIGIBLE_SHARE = 1e-3
# This share of the samples comes from widened copies of the preimages' Gaussians, which bounds the weights.
_DEFENSIVE_SHARE = 0.6
# A pilot of at most this many samples gives a rough probability, by which overlooked regions are judged.
_PILOT_SAMPLES = 128
# The error is first judged after this many samples.
_LEAST_SAMPLES = 512
# A run that is unreliable, or has found no crossing, spends at most this many calls on its estimate.
_SAMPLES_AFTER_A_MISS = 2000


@dataclass(frozen=True, kw_only=True)
class Rice(Method):
    """Importance sampling for an `Excursion`, from Gaussians at the starts that lead to likely crossings of the level.

    It follows Rao and Anitescu (2020), and Rao et al. (2020) for the neural network. The default differs from both: it
    finds the likeliest start for each time directly.

    Parameters
    ----------
    inverse : {"profile", "map", "mcmc", "neural"}, default "profile"
        How the starts are found. "profile" searches for the likeliest one at each time. The others draw crossings from
        Rice's density, and invert each by its maximum a posteriori point, by a Markov chain, or by a neural network.
        "neural" needs the extra `jax`.
    linearisation : {"map", "mean", "start"}, default "map"
        Where the system is linearised for Rice's density: about the profile's likeliest trajectory for each time, along
        the trajectory from the medians, or at t = 0 as in the papers.
    times : int, default 40
        The number of even times that the profile begins with. More are added where they matter.
    pairs : int, default 24
        The number of crossings, each a time and a slope, that are drawn. Not for "profile".
    weights : {"equal", "density"}, default "equal"
        Whether the crossings' Gaussians have equal weights, or follow Rice's density. Not for "profile".
    chain_steps : int, default 40
        The length of each Markov chain, at least 10. Only for "mcmc".
    training_trajectories : int, default 450
        The number of trajectories that the network is trained on, at least 60. Only for "neural".
    epochs : int, default 10
        The epochs in each of the three rounds of training. Only for "neural".

    Raises
    ------
    InputError
        If a setting is out of its range, or is changed although it has no meaning for the chosen `inverse`.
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
        for option, inverses in _INVERSES_BY_OPTION.items():
            if getattr(self, option) != getattr(Rice, option) and self.inverse not in inverses:
                raise InputError(
                    f"{option} has no meaning for inverse={self.inverse!r}, only for {', '.join(inverses)}."
                )

    def _run(self, run: Run) -> Result:
        """Build the proposal from the time profiles or from preimages, and return the estimate by sampling it."""
        problem = run.problem
        if not isinstance(problem, Excursion):
            raise InputError('Rice needs an Excursion. For a limit state, use "auto".')
        if self.inverse == "neural":
            neural.require_network()
        profiles = self._profiles(run, problem)
        with run.capped(run.remaining * 2 // 3):
            densities = [self._crossing_density(profile) for profile in profiles]
        points = [point for profile in profiles for point in profile.points.values()]

        uses_profile = self.inverse == "profile" or (self.linearisation == "map" and not points)
        if uses_profile:
            proposal: Proposal = profile_mixture(points) if points else StandardNormal(run.dim)
            pairs = np.zeros((0, 2))
            losses = np.zeros((0, 2))
        else:
            proposal, pairs, losses = self._proposal_from_crossings(run, profiles, densities)
        proposal = _with_overlooked_regions(run, proposal, [point.u for point in points], is_profile=uses_profile)

        training_losses, validation_losses = losses.T.tolist()
        details = RiceDetails(
            backend=problem.backend,
            inverse=self.inverse,
            expected_upcrossings=math.exp(log_sum(floats([density.log_expected for density in densities]))),
            times=floats([time for profile in profiles for time in profile.points]),
            betas=floats([point.beta for point in points]),
            pairs=pairs,
            setup_calls=run.calls + run.gradient_calls,
            training_losses=tuple(training_losses),
            validation_losses=tuple(validation_losses),
        )
        explanation = f"The trajectories ran on {'Diffrax' if problem.backend == 'diffrax' else 'SciPy'}."
        has_missed = bool(run.unreliable_reasons) or isinstance(proposal, StandardNormal)
        with run.capped(_SAMPLES_AFTER_A_MISS if has_missed else run.remaining):
            return importance_sample(
                run, proposal, min_samples=_LEAST_SAMPLES, details=details, explanation=explanation
            )

    def _profiles(self, run: Run, problem: Excursion) -> list[Profile]:
        """Return the time profile for each barrier. The profiles are empty if these settings do not use them."""
        by_barrier = [ObservedPaths(run, problem, barrier) for barrier in problem.barriers]
        if self.inverse != "profile" and self.linearisation != "map":
            return [Profile(paths) for paths in by_barrier]
        run.announce("tracing the time profile")
        profiles = []
        for paths in by_barrier:
            with run.capped(run.remaining // (len(by_barrier) + 1)):
                profiles.append(Profile.trace(paths, self.times))
        return profiles

    def _crossing_density(self, profile: Profile) -> Crossings:
        """Return Rice's density for the profile's barrier, by the chosen linearisation."""
        if self.linearisation == "start":
            return at_the_start(profile.paths)
        # If the trajectory from the medians passes the level, some times have no design point to linearise about.
        if self.linearisation == "mean" or profile.median_crosses:
            return along_the_mean(profile.paths, self.times)
        return about_the_profile(profile)

    def _proposal_from_crossings(
        self, run: Run, profiles: list[Profile], densities: list[Crossings]
    ) -> tuple[Proposal, Array, Array]:
        """Draw crossings of each barrier, and return the mixture at their preimages, the crossings, and any losses.

        The crossings are rows (time, slope). The losses have a row (training, validation) for each epoch of a network.

        `profiles` and `densities` have an entry for each barrier.
        """
        components: list[Gaussian] = []
        weights: list[float] = []
        all_pairs = []
        all_losses = []
        barrier_shares = normalised(floats([density.log_expected for density in densities]))
        for profile, density, share in zip(profiles, densities, barrier_shares):
            if share < _NEGLIGIBLE_SHARE:
                continue
            pairs = density.sample(run.rng, math.ceil(share * self.pairs))
            gaussians, losses = self._preimages(profile, density, pairs)
            log_weights = density.log_density(pairs) if self.weights == "density" else np.zeros(len(pairs))
            components += gaussians
            weights += list(share * normalised(log_weights))
            all_pairs.append(pairs)
            all_losses.append(losses)
        proposal = defended(Mixture.of(components, weights), _DEFENSIVE_SHARE)
        return proposal, np.vstack(all_pairs), np.vstack(all_losses)

    def _preimages(self, profile: Profile, density: Crossings, pairs: Array) -> tuple[list[Gaussian], Array]:
        """Return a Gaussian at the preimage of each row (time, slope) of `pairs`, and the losses of any network.

        `profile` and `density` belong to one barrier. The losses have a row (training, validation) for each epoch, and
        no rows unless `inverse` is "neural".
        """
        paths = profile.paths
        if self.inverse == "neural":
            centres, losses = neural.learn_preimages(paths, pairs, self.training_trajectories, self.epochs)
            return [Gaussian.isotropic(centre) for centre in centres], losses
        paths.run.announce("finding preimages")
        inversion = Inversion.of(paths, density, pairs)
        starts = profile.start_near(pairs[:, 0]) if profile.points else np.zeros((len(pairs), paths.run.dim))
        gaussians = inversion.laplace(starts)
        if self.inverse == "mcmc":
            gaussians = inversion.by_chains(gaussians, self.chain_steps)
        return gaussians, np.zeros((0, 2))


def _with_overlooked_regions(run: Run, proposal: Proposal, design_points: list[Array], *, is_profile: bool) -> Proposal:
    """Return the proposal with Gaussians added where it overlooks failure, such as a second way to cross at one time.

    `design_points` are the u of the time profiles. `is_profile` says whether the proposal was made from them. If it was
    made from preimages instead, and overlooks more than it covers, the run is marked unreliable.
    """
    if is_profile:
        log_rough_estimate = float(log_masses(floats(design_points)).max()) if design_points else -math.inf
    else:
        u, log_weights = proposal.draw(run.rng, max(1, min(_PILOT_SAMPLES, run.remaining // 4)))
        log_rough_estimate = log_sum(log_weights[run.explore(u) <= 0]) - math.log(len(u))
    centres = floats(undominated(floats(design_points)) if design_points else []).reshape(-1, run.dim)
    with run.capped(run.remaining // 3):
        overlooked = overlooked_regions(run, rescued(proposal, centres, log_rough_estimate), log_rough_estimate)
    centres = np.vstack([centres, overlooked])
    if not is_profile:
        uncovered = centres[is_uncovered(proposal, centres, log_rough_estimate)]
        if log_sum(log_masses(uncovered)) >= log_rough_estimate:
            run.unreliable_reasons.append('These preimages miss the most likely excursions. Use inverse="profile".')
    return rescued(proposal, centres, log_rough_estimate)
