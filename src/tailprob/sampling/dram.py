"""Delayed-rejection adaptive Metropolis (DRAM, Haario et al. 2006), for many Markov chains in one batch.

Each chain proposes Gaussian steps, whose covariance adapts to the chain's own history. Where a step is rejected, a
second and shorter one is tried, with an acceptance ratio that keeps the chain reversible.
"""

from collections.abc import Callable

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, floats, squared_norms

# A log density takes points and the index of each one's chain, since every chain may have its own target.
LogDensity = Callable[[Array, Indices], Array]

# The second proposal is this share of the first one's size. A shorter one is accepted more often, and moves less.
_SECOND_SCALE = 0.3

# The first guess of the covariance weighs as much as this many steps. Fewer adapt sooner, and to more noise.
_PRIOR_STEPS = 30

# The proposal's covariance is factorised anew after this many steps.
_ADAPT_EVERY = 10

# A random walk on a Gaussian mixes best with steps of this many standard deviations, over the root of the dimension.
_OPTIMAL_SCALE = 2.38


def dram(rng: Rng, log_density: LogDensity, starts: Array, covariances: Array, steps: int) -> Array:
    """Run the chains, and return their states with shape (steps, chains, dim).

    Parameters
    ----------
    rng
        The source of randomness.
    log_density
        Takes points with shape (n, dim) and the number of each one's chain, and returns the log of that chain's target
        density there, up to a constant. A step evaluates it at most twice for each chain.
    starts
        The first point of each chain, with shape (chains, dim). It is not among the states returned.
    covariances
        A first guess at the covariance of each chain's target, with shape (chains, dim, dim).
    steps
        The number of steps that every chain takes.
    """
    chain_count, dim = starts.shape
    state = starts.copy()
    at_state = log_density(starts, np.arange(chain_count))
    mean = starts.copy()
    scatter = np.zeros((chain_count, dim, dim))
    states = np.empty((steps, chain_count, dim))
    for step in range(steps):
        if step % _ADAPT_EVERY == 0:
            blended = (_PRIOR_STEPS * covariances + scatter) / (_PRIOR_STEPS + step)
            factors = np.linalg.cholesky(_OPTIMAL_SCALE**2 / dim * blended)
        _move(rng, log_density, state, at_state, factors)
        states[step] = state
        offset = state - mean
        mean += offset / (step + 2)
        scatter += offset[:, :, None] * (state - mean)[:, None, :]
    return states


def _move(rng: Rng, log_density: LogDensity, state: Array, at_state: Array, factors: Array) -> None:
    """Take one step of every chain, and write over `state` and `at_state`, which is the log density there.

    `factors` are the Cholesky factors of the first proposal's covariance, with shape (chains, dim, dim).
    """
    first_noise, second_noise = rng.standard_normal((2, *state.shape))
    second_noise *= _SECOND_SCALE
    first = state + np.einsum("cij,cj->ci", factors, first_noise)
    second = state + np.einsum("cij,cj->ci", factors, second_noise)
    log_uniforms = -rng.standard_exponential((2, len(state)))
    with np.errstate(invalid="ignore", divide="ignore"):
        at_first = log_density(first, np.arange(len(state)))
        takes_first = at_first - at_state > log_uniforms[0]
        retrying = np.flatnonzero(~takes_first)
        at_second = log_density(second[retrying], retrying)
        # The reverse path must propose the same first point and reject it too.
        reverse_squares = squared_norms((first_noise - second_noise)[retrying])
        log_reverse = at_second - reverse_squares / 2 + _log_rejection(at_first[retrying] - at_second)
        log_forward = at_state - squared_norms(first_noise) / 2 + _log_rejection(at_first - at_state)
        takes_second = log_reverse - log_forward[retrying] > log_uniforms[1, retrying]
    state[takes_first] = first[takes_first]
    at_state[takes_first] = at_first[takes_first]
    rescued = retrying[takes_second]
    state[rescued] = second[rescued]
    at_state[rescued] = at_second[takes_second]


def _log_rejection(log_ratio: Array) -> Array:
    """Return the log of the chance that Metropolis rejects a move with this log ratio of densities."""
    return floats(np.log(-np.expm1(np.minimum(log_ratio, 0))))
