"""Refining the time grid until it is fine enough for the routes to the level.

An optimal forcing is the likeliest noise that reaches the level, and its route is the path that it drives. The
stiffness of a time grid is its step times the fastest rate at which a state changes.

The level is the value that the observed quantity must pass for a failure. A `simulator` solves paths on one even time
grid, and `substeps` cuts each of its steps into so many parts. Probes are random paths with a stronger noise. The
`strata` are the usual state of the random starts and parameters and any rare ones, each with its simulator and the
forcings that were found in it.
"""

import math

import numpy as np

from tailprob.methods.steering.search import first_forcings
from tailprob.methods.steering.simulator import (
    MOST_REFINEMENT,
    RESOLVED_STIFFNESS,
    UNSTABLE_STIFFNESS,
    PathSimulator,
    resolved_simulator,
    too_stiff_error,
)
from tailprob.methods.steering.stiffness import stiffness_on_routes
from tailprob.methods.steering.strata import Stratum, search_strata, stratum_of
from tailprob.result import Result
from tailprob.sampling.run import marked_unreliable

# The sampled paths may have at most this stiffness on the way to the level.
MOST_PATH_STIFFNESS = 0.35
# The search may have this much, since its forcings only steer. Above it they would mislead.
_MOST_SEARCH_STIFFNESS = 1.2
# A forcing that takes more standard deviations than this in one step is over before the grid can follow it.
_LARGEST_INCREMENT = 3.0
# The stiffness is read along at most this many routes of each stratum.
_MOST_ROUTES = 4
# They are chosen among the forcings whose action, or minus log probability, is within this of the least.
_ROUTE_MATTERS = 5.0


def search_on_a_fine_grid(simulator: PathSimulator, batch_size: int) -> tuple[list[Stratum], float]:
    """Search for optimal forcings with `batch_size` probes a batch, and return the strata and their routes' stiffness.

    Forcings on a time grid that is too coarse for their routes would mislead, so they are found again on a finer one.
    """
    run, problem = simulator.run, simulator.problem
    while True:
        is_finest = simulator.steps >= simulator.equation.system.max_steps
        first = stratum_of(simulator, first_forcings(simulator))
        increment = _largest_increment(first)
        if increment > _LARGEST_INCREMENT and not is_finest:
            steps = math.ceil(simulator.steps * min(increment**2, MOST_REFINEMENT))
            simulator = resolved_simulator(run, problem, steps)
            continue
        stiffness = _route_stiffness([first])
        if stiffness <= _MOST_SEARCH_STIFFNESS or is_finest:
            strata = search_strata(simulator, batch_size, first.search)
            stiffness = _route_stiffness(strata)
            # Explicit steps are unstable above this stiffness, and no finer grid is allowed.
            if is_finest and stiffness > UNSTABLE_STIFFNESS:
                raise too_stiff_error(simulator)
            if is_finest or stiffness <= _MOST_SEARCH_STIFFNESS:
                return strata, stiffness
        steps = math.ceil(2 * simulator.steps * stiffness / _MOST_SEARCH_STIFFNESS)
        simulator = resolved_simulator(run, problem, steps)


def marked_if_stiff(result: Result, simulator: PathSimulator, substeps: int, stiffness: float) -> Result:
    """Return the result, marked unreliable if its paths, with these `substeps`, had too high a `stiffness`."""
    if stiffness <= MOST_PATH_STIFFNESS:
        return result
    # RESOLVED_STIFFNESS is the stiffness that a time grid is refined to.
    needed = simulator.steps * substeps * stiffness / RESOLVED_STIFFNESS
    return marked_unreliable(
        result,
        f"The equation is stiff on the way to the level, and needs about {needed:,.0f} steps there. Allow for that in "
        f"max_steps, and give a max_step of {simulator.problem.horizon / needed:.2g}.",
    )


def _largest_increment(stratum: Stratum) -> float:
    """Return the most standard deviations of noise that the stratum's likeliest forcing takes in one step."""
    forcings = stratum.search.forcings
    return float(np.linalg.norm(forcings[0].normals, axis=1).max()) if forcings else 0.0


def _route_stiffness(strata: list[Stratum]) -> float:
    """Return the highest stiffness along the routes of a few likely forcings of each stratum."""
    stiffnesses = [0.0]
    for simulator, search, _ in strata:
        likely = [forcing for forcing in search.forcings if forcing.action < search.forcings[0].action + _ROUTE_MATTERS]
        if likely:
            chosen = likely[:: math.ceil(len(likely) / _MOST_ROUTES)]
            states = np.stack([forcing.states for forcing in chosen], axis=2)
            ends = np.array([forcing.end for forcing in chosen])
            stiffnesses.append(stiffness_on_routes(simulator, states, ends))
    return max(stiffnesses)
