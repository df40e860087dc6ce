"""A separate search for optimal forcings in each rare state of the random starts and parameters that could matter.

An optimal forcing, the likeliest noise that reaches the level, is found by slopes, and a jump in an input has none. So
each step of a discrete input is tried, and each other input is scanned for jumps that only the equation knows of. u is
a point of the inputs in standard normal space. The headroom is the way from the start to the level.

The level is the value that the observed quantity must pass for a failure, and a path's margin is its nearest approach
to it. A step of a discrete input is a place in u where it changes to its next value. A rare state is a half-space of u
beyond a step or a jump, or the overlap of two. `usual` is the stratum that puts no limit on u. A `simulator` solves
paths within one state. Probes are random paths with a stronger noise, which look for further ways to the level.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tailprob.basics.arrays import Array, floats, unit_rows
from tailprob.engine.surrogates.design_points import rare_states
from tailprob.methods.steering.rare_state import RareState
from tailprob.methods.steering.search import ForcingSearch, complete_search, first_forcings, least_index
from tailprob.methods.steering.simulator import PathSimulator
from tailprob.regions.box import half_width, least_hit_chance
from tailprob.regions.coverage import index_of
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import LOG_LEAST_REGION_SHARE, MISS_CHANCE, PROBES
from tailprob.result import Search

# Each direction of each input is scanned in at least this many stretches, so that a jump can stand out.
_LEAST_STRETCHES = 4
# It is scanned in at most this many, since each costs a path.
_MOST_STRETCHES = 12
# A margin may jump where it falls by over this share of the headroom in one stretch.
_JUMP_SHARE = 0.1
# That fall must also be this many times the median of those in the other stretches.
_JUMP_FACTOR = 3.0
# The stretch is then halved this many times, to place the jump and to tell it from a steep slope.
_BISECTIONS = 4
# States of the discrete inputs that are rarer than this reliability index are never tried.
_RAREST_INDEX = 9.0


class Stratum(NamedTuple):
    """The usual state of the inputs or a rare one, with the search for optimal forcings in it.

    Attributes
    ----------
    simulator : PathSimulator
        The simulator, whose `rare_state` is this stratum's.
    search : ForcingSearch
        What the search found.
    log_mass : float
        A rough log probability that the inputs are in this state and the path fails.
    """

    simulator: PathSimulator
    search: ForcingSearch
    log_mass: float


def search_strata(simulator: PathSimulator, batch_size: int, first: ForcingSearch) -> list[Stratum]:
    """Return the usual stratum, searched from its `first` forcings, and then the rare ones that matter.

    The likeliest states come first. Probes are drawn in batches of `batch_size`.
    """
    usual = stratum_of(simulator, complete_search(simulator, batch_size, first))
    strata = [usual]
    if not simulator.problem.dim or usual.search.fails_without_noise:
        return strata
    for state in sorted(_candidate_states(usual), key=lambda state: -state.log_chance):
        log_floor = max(stratum.log_mass for stratum in strata) + LOG_LEAST_REGION_SHARE
        if state.log_chance < log_floor:
            break
        in_state = simulator.within(state)
        rough = stratum_of(in_state, first_forcings(in_state))
        # A state in which slopes find no forcing cannot be judged by that, so it gets probes too.
        is_undecided = not rough.search.forcings and not usual.search.flaw
        if rough.log_mass > log_floor or is_undecided:
            strata.append(stratum_of(in_state, complete_search(in_state, batch_size, rough.search)))
    return strata


def stratum_of(simulator: PathSimulator, search: ForcingSearch) -> Stratum:
    """Return the stratum of this search, with the probability of failure in it by its likeliest forcing."""
    log_mass = simulator.rare_state.log_chance
    if not search.fails_without_noise:
        log_mass += float(special.log_ndtr(-least_index(search.forcings)))
    return Stratum(simulator, search, log_mass)


def search_record(strata: list[Stratum]) -> Search:
    """Return the result's record of the search. It promises only what holds in every stratum that was probed.

    `strata` are as `search_strata` returns them. Those without a forcing are left out.
    """
    searches = [stratum.search for stratum in strata if stratum.search.forcings]
    clear = min(search.clear for search in searches)
    noise_factor = min(search.noise_factor for search in searches)
    return Search(
        probes=sum(search.probes for search in searches),
        complete=True,
        clear=clear,
        width=-noise_factor * float(special.ndtri(1 / (2 * max(clear, 1)))),
        least_share=least_hit_chance(clear),
        miss_chance=MISS_CHANCE,
        followed=sum(search.followed for search in searches),
        found=sum(len(search.forcings) for search in searches),
        spread=noise_factor,
    )


def _candidate_states(usual: Stratum) -> list[RareState]:
    """Return the rare states to try: each step of a discrete input, each pair of those, and the jumps of a scan."""
    problem = usual.simulator.problem
    # Each step has an edge, which is its signed distance from the origin, along the normal of the input that owns it.
    steps = Steps.of(problem.inputs)
    normals = unit_rows(steps.normals[steps.owners]) * np.sign(steps.edges)[:, None]
    edges = np.abs(steps.edges)
    first_steps, second_steps, _ = rare_states(steps, max(usual.log_mass, special.log_ndtr(-_RAREST_INDEX)))
    # A single step is listed as a pair with itself.
    states = [
        RareState(normals=normals[rows], edges=edges[rows]) for rows in map(np.unique, zip(first_steps, second_steps))
    ]

    # Row i is the direction in u along which the normal score of input i grows fastest.
    axes = unit_rows(problem.inputs.correlated(np.eye(problem.dim)).T)
    discrete_inputs = [int((axes @ normal).argmax()) for normal in steps.normals]
    return states + _scan_for_jumps(usual, np.delete(axes, discrete_inputs, axis=0))


def _scan_for_jumps(usual: Stratum, axes: Array) -> list[RareState]:
    """Return the half-spaces beyond which the margin falls at once, along either direction of the rows of `axes`."""
    if not len(axes):
        return []
    directions = np.vstack([axes, -axes])
    # The scan takes about as many paths as a usual batch of probes.
    stretches = int(np.clip(PROBES // len(directions), _LEAST_STRETCHES, _MOST_STRETCHES))
    # It reaches far enough to meet a region with a thousandth of the probability.
    distances = np.linspace(0, half_width(index_of(usual.log_mass)), stretches + 1)
    points = (directions[:, None] * distances[:, None]).reshape(-1, usual.simulator.problem.dim)
    margins = _relative_margins(usual, points).reshape(len(directions), -1)
    falls = -np.diff(margins, axis=1)
    typical_falls = np.median(np.sort(np.abs(falls), axis=1)[:, :-1], axis=1)
    rows = np.flatnonzero(falls.max(axis=1) > np.maximum(_JUMP_SHARE, _JUMP_FACTOR * typical_falls))
    if not len(rows):
        return []

    steepest = falls.argmax(axis=1)[rows]
    near, far = distances[steepest], distances[steepest + 1]
    near_margins, far_margins = margins[rows, steepest], margins[rows, steepest + 1]
    whole_falls = near_margins - far_margins
    for _ in range(_BISECTIONS):
        middle = (near + far) / 2
        middle_margins = _relative_margins(usual, directions[rows] * middle[:, None])
        is_in_near_half = near_margins - middle_margins > middle_margins - far_margins
        near = np.where(is_in_near_half, near, middle)
        near_margins = np.where(is_in_near_half, near_margins, middle_margins)
        far = np.where(is_in_near_half, middle, far)
        far_margins = np.where(is_in_near_half, middle_margins, far_margins)
    # A smooth fall shrinks with the stretch that is left, and a jump does not.
    is_jump = near_margins - far_margins > whole_falls / _JUMP_FACTOR
    return [
        RareState(normals=directions[[row]], edges=floats([edge])) for row, edge in zip(rows[is_jump], far[is_jump])
    ]


def _relative_margins(usual: Stratum, u: Array) -> Array:
    """Return the margin of a path from each row of u, as a share of the headroom, clipped to [-1, 2].

    Each path is driven by half of the likeliest forcing in the `usual` stratum, or by no noise if there is none.
    """
    simulator = usual.simulator
    normals = np.zeros((simulator.steps, simulator.equation.noise.count))
    if usual.search.forcings:
        normals = min(usual.search.forcings, key=lambda forcing: forcing.action).normals / 2
    batch = simulator.trace(u, np.repeat(normals[..., None], len(u), axis=2)).batch
    return floats(np.clip(np.nan_to_num(batch.margins / simulator.problem.headroom, nan=-1), -1, 2))
