"""The search for an optimal forcing for every way and time of passing the level that matters.

An optimal forcing is the likeliest noise that reaches the level at a given step, its end. Its action is about minus the
log of its probability. Two forcings are of one kind if they point the same way once their ends are aligned, and meet
the level at about the same place in state space.

The search starts at a few even times. Probes, which are random paths with a stronger noise, then look for further ways
to the level. Each probe that passes it, and that no known forcing covers, is optimised in turn.

The level is the value that a path of the noisy equation must pass to fail, and u holds its random start and parameters
in standard normal space. A `simulator` solves paths on a grid of `steps` even time steps, and charges each to the
budget of calls. A `Trace` is a batch of paths with their history, one path in each column. To linearise a path is to
find the slopes of its end value by its noise, states and u. A forcing's reliability index is sqrt(2 * action), and the
likeliest forcing has the least action.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.methods.steering.optimal_forcing import ForcingGuess, OptimalForcing, linearised, optimised
from tailprob.methods.steering.simulator import PathSimulator, Trace

# The first forcings end at this many even times. A forcing covers others that end within one such interval.
_FIRST_TIMES = 6
# Forcings are shifted to further times in at most this many rounds.
_FILLING_ROUNDS = 8
# The search is given up if new ways to the level still turn up after this many rounds of probes.
_PROBING_ROUNDS = 10
# More forcings than this would make the control too slow.
_MOST_FORCINGS = 200
# A forcing is shifted to other times if its action is within this of the least.
_WORTH_SHIFTING = 9.0
# A new forcing prolongs the search if its action is within this of the least.
_WORTH_REPORTING = 4.0
# Two forcings of one kind differ much if their actions differ by this.
_ACTION_GAP = 2.0
# At most about this much log probability is lost where one forcing serves for another of its kind.
_LOG_LOSS = 2.0
# Forcings of one kind point the same way, with at least this cosine.
_ALIKE_COSINE = 0.7
# Forcings of one kind are duplicates if their ends are within the horizon over this.
_DUPLICATE_DIVISOR = 256
# A round of probes goes on until this share of a batch has passed the level.
_FAILING_SHARE = 0.25
# The probes' noise is first widened so that the likeliest forcing has this reliability index under it.
_PROBED_INDEX = 2.2
# It is widened by at least this factor.
_LEAST_NOISE_FACTOR = 1.2
# The probes give up when it has been widened by this factor.
_MOST_NOISE_FACTOR = 20.0
_TOO_MANY = "There are more ways to pass the level than steering can cover"

# The nearest forcing of the same kind that ends earlier, and the nearest that ends later.
Neighbours = tuple[OptimalForcing | None, OptimalForcing | None]
# The shifts that have been optimised already: the beta that identifies a forcing, and the step it was shifted to.
_TriedShifts = set[tuple[float, int]]


class ForcingSearch(NamedTuple):
    """The outcome of a search for optimal forcings.

    Attributes
    ----------
    forcings : list of OptimalForcing
        The forcings that were found, the likeliest first.
    median : Trace
        The one path without noise, from the likeliest inputs.
    covariance_root : Array
        A square root of the covariance of the state about that path, as the first probes show it.
    failing_inputs : Array
        The inputs u of the last round's probes that passed the level, as rows.
    probes : int
        The number of probes.
    noise_factor : float
        How many times as strong as usual the noise of the last probes was.
    blown_up : int
        The number of probes that blew up before they reached the level.
    flaw : str
        Why the forcings cannot be relied on, or an empty text.
    clear : int
        The number of last probes that showed no new way to the level.
    followed : int
        The number of probes that were optimised, since no known forcing covered them.
    """

    forcings: list[OptimalForcing]
    median: Trace
    covariance_root: Array
    failing_inputs: Array
    probes: int = 0
    noise_factor: float = 1.0
    blown_up: int = 0
    flaw: str = ""
    clear: int = 0
    followed: int = 0

    @property
    def fails_without_noise(self) -> bool:
        """Whether the path without noise passes the level."""
        return bool(self.median.batch.margins[0] <= 0)


def first_forcings(simulator: PathSimulator) -> ForcingSearch:
    """Return the forcings that are found from the path without noise, at even times. If it fails, there are none."""
    shape = (simulator.steps, simulator.equation.noise.count)
    u = simulator.rare_state.likeliest_point
    median = simulator.trace(u[None], np.zeros((*shape, 1)))
    forcings: list[OptimalForcing] = []
    if median.batch.margins[0] > 0:
        ends = np.unique(np.ceil(np.arange(1, _FIRST_TIMES + 1) * simulator.steps / _FIRST_TIMES).astype(int)).tolist()
        barriers = simulator.problem.barriers
        guesses = [ForcingGuess(end, barrier, u, np.zeros(shape)) for barrier in barriers for end in ends]
        forcings = _without_duplicates(optimised(simulator, guesses), simulator.steps)
    return ForcingSearch(
        forcings=forcings,
        median=median,
        covariance_root=np.zeros((0, 0)),
        failing_inputs=np.zeros((0, simulator.problem.dim)),
    )


def complete_search(simulator: PathSimulator, batch_size: int, first: ForcingSearch) -> ForcingSearch:
    """Extend the `first` forcings by probes, in batches of `batch_size`, until those show no new way to the level.

    The search ends early, with a `flaw`, if a probe cannot be optimised or there are too many forcings to steer by.
    """
    if first.fails_without_noise:
        return first
    steps = simulator.steps
    tried: _TriedShifts = set()
    forcings = _filled_in(simulator, first.forcings, tried)
    prober = _NoiseProber(simulator, first.median, _first_noise_factor(forcings))
    last_fruitful_round = 0
    examined_by_then = 0
    followed = 0
    for round_number in range(1, _PROBING_ROUNDS + 1):
        earlier = forcings
        probes = prober.failing_probes(batch_size)
        uncovered = [probe.guess_for(probe.end) for probe in probes if not _is_covered(probe, earlier, steps)]
        followed += len(uncovered)
        new = optimised(simulator, uncovered, least_index(earlier))
        forcings = _filled_in(simulator, _without_duplicates(earlier + new, steps), tried)
        if not forcings:
            flaw = "No likeliest forcing was found"
            break
        if len(new) < len(uncovered):
            flaw = "No likeliest forcing was found for some of the probes that passed the level"
            break
        likely = [forcing for forcing in forcings if forcing.action < forcings[0].action + _WORTH_REPORTING]
        flaw = "" if len(likely) < _MOST_FORCINGS else _TOO_MANY
        if not all(_is_covered(forcing, earlier, steps) for forcing in likely):
            last_fruitful_round = round_number
            examined_by_then = prober.examined
        # The longer new forcings kept turning up, the more are likely to be left.
        if flaw or round_number >= max(1.5 * last_fruitful_round, last_fruitful_round + 1):
            break
    else:
        flaw = _TOO_MANY
    return ForcingSearch(
        forcings=forcings,
        median=first.median,
        covariance_root=prober.covariance_root,
        failing_inputs=floats([probe.u for probe in probes]),
        probes=prober.count,
        noise_factor=prober.noise_factor,
        blown_up=prober.blown_up,
        flaw=flaw,
        clear=0 if flaw else prober.examined - examined_by_then,
        followed=followed,
    )


def neighbours(forcings: list[OptimalForcing]) -> list[Neighbours]:
    """Return for each forcing the nearest one of its kind that ends before it, and the nearest that ends after it.

    Nearness is in time. An entry is None where there is no forcing of that kind on that side.
    """
    ends = np.array([forcing.end for forcing in forcings])
    boundary_normals = floats([forcing.by_states[forcing.end] for forcing in forcings])
    boundary_normals /= np.linalg.norm(boundary_normals, axis=1, keepdims=True) + 1e-300
    is_same_place = boundary_normals @ boundary_normals.T > _least_boundary_cosine(forcings)

    def nearest(i: int, side: int) -> OptimalForcing | None:
        gaps = np.where(is_same_place[i], side * (ends - ends[i]), 0)
        on_that_side = np.argsort(gaps, kind="stable")[(gaps <= 0).sum() :]
        for j in on_that_side:
            if forcings[i].direction_cosine(forcings[j]) > _ALIKE_COSINE:
                return forcings[int(j)]
        return None

    return [(nearest(i, -1), nearest(i, 1)) for i in range(len(forcings))]


def least_index(forcings: Sequence[OptimalForcing]) -> float:
    """Return the reliability index of the likeliest forcing, or infinity if there is none."""
    return min((forcing.reliability_index for forcing in forcings), default=math.inf)


class _NoiseProber:
    """Draws probes, and widens their noise until enough of them pass the level.

    `simulator` solves the probes, `median` is the path without noise, and `noise_factor` is the factor to begin with.

    Attributes
    ----------
    noise_factor : float
        How many times as wide as usual the noise and the inputs of the next probes are.
    count : int
        The number of probes so far.
    examined : int
        The number of those whose noise was strong enough to find anything.
    blown_up : int
        The number of probes that blew up before they reached the level.
    covariance_root : Array
        A square root of the covariance of the state about the `median` path, under the usual noise.
    """

    def __init__(self, simulator: PathSimulator, median: Trace, noise_factor: float) -> None:
        self._simulator = simulator
        self._median = median
        self.noise_factor = noise_factor
        self.count = 0
        self.examined = 0
        self.blown_up = 0
        self.covariance_root = np.zeros((0, 0))

    def failing_probes(self, batch_size: int) -> list[OptimalForcing]:
        """Draw one round of batches, and return the probes that passed the level, linearised at their first passage.

        Batches of `batch_size` probes are drawn until the passes number a quarter of one batch, or the noise is at its
        limit. This updates the counts, may raise `noise_factor`, and sets `covariance_root` from the very first batch.
        """
        probes: list[OptimalForcing] = []
        wanted = _FAILING_SHARE * batch_size
        while len(probes) < wanted and self.noise_factor < _MOST_NOISE_FACTOR:
            trace = self._simulator.random_trace(batch_size, self.noise_factor)
            batch = trace.batch
            self.count += batch_size
            self.blown_up += int((batch.broken < batch.passed).sum())
            if not self.covariance_root.size:
                self.covariance_root = self._covariance_root_from(trace)
            failing = np.flatnonzero((batch.passed > 0) & (batch.passed < np.inf))
            probes += self._linearised_at_passage(trace, failing)
            if len(probes) < wanted and len(failing) < batch_size / 10:
                # The noise grows faster while hardly any probe passes.
                self.noise_factor *= 1.4 if len(failing) < 3 else 1.15
            else:
                self.examined += batch_size
        return probes

    def _linearised_at_passage(self, trace: Trace, columns: Indices) -> list[OptimalForcing]:
        """Return the paths in these columns of the trace, each linearised at the step of its first passage."""
        simulator = self._simulator
        ends = np.round(trace.batch.passed[columns] / simulator.h).astype(int)
        guesses = []
        for column, end in zip(columns.tolist(), ends.tolist()):
            value = trace.values[end, column]
            margins = {barrier: barrier.height - barrier.sign * value for barrier in simulator.problem.barriers}
            passed_barrier = min(margins, key=margins.__getitem__)
            guesses.append(ForcingGuess(end, passed_barrier, trace.u[column], trace.normals[..., column]))
        # Each probe keeps its noise as it was drawn, and is not optimised here.
        return linearised(simulator, guesses, trace, columns)

    def _covariance_root_from(self, trace: Trace) -> Array:
        """Return a square root of the state's covariance, from the probes up to their passage or blow-up.

        `trace` holds probes that were drawn at the present `noise_factor`. The result is scaled back to the usual
        noise.
        """
        times = np.arange(self._simulator.steps + 1)[:, None] * self._simulator.h
        is_running = times < np.minimum(trace.batch.passed, trace.batch.broken)
        deviations = np.nan_to_num(trace.states - self._median.states).transpose(1, 0, 2)[:, is_running]
        covariance = deviations @ deviations.T / max(deviations.shape[1], 1) / self.noise_factor**2
        variances, axes = np.linalg.eigh(covariance)
        return floats(axes * np.sqrt(np.maximum(variances, 0)))


def _first_noise_factor(forcings: list[OptimalForcing]) -> float:
    """Return the factor on the noise of the first probes, which makes the known forcings fairly likely."""
    if not forcings:
        return _LEAST_NOISE_FACTOR
    return float(np.clip(least_index(forcings) / _PROBED_INDEX, _LEAST_NOISE_FACTOR, _MOST_NOISE_FACTOR / 2))


def _least_boundary_cosine(forcings: Sequence[OptimalForcing]) -> float:
    """Return the cosine of the level's normals above which two forcings meet it at the same place.

    The rarer the passage, the more probability a small angle loses, and the nearer to 1 this is.
    """
    return max(_ALIKE_COSINE, 1 - _LOG_LOSS / max(least_index(forcings), 1) ** 2)


def _are_of_one_kind(first: OptimalForcing, second: OptimalForcing, least_boundary_cosine: float) -> bool:
    """Return whether two forcings meet the level at the same place, and point the same way.

    The place is the same if the cosine of the level's normals at `first` and `second` is over `least_boundary_cosine`.
    """
    return first.boundary_cosine(second) > least_boundary_cosine and first.direction_cosine(second) > _ALIKE_COSINE


def _is_covered(new: OptimalForcing, forcings: Sequence[OptimalForcing], steps: int) -> bool:
    """Return whether one of the `forcings` is of the new one's kind, ends near it, and is not much less likely.

    `steps` is the number of steps within the horizon. Near means within a `_FIRST_TIMES`-th of them.
    """
    least_cosine = _least_boundary_cosine(forcings)
    return any(
        abs(old.end - new.end) <= steps / _FIRST_TIMES
        and old.action < new.action + _ACTION_GAP
        and _are_of_one_kind(new, old, least_cosine)
        for old in forcings
    )


def _without_duplicates(forcings: list[OptimalForcing], steps: int) -> list[OptimalForcing]:
    """Return the forcings, the likeliest first, with only one of those of a kind that end at nearly the same step.

    `steps` is the number of steps within the horizon. Of each such group, the likeliest forcing is the one that stays.
    """
    least_cosine = _least_boundary_cosine(forcings)
    kept: list[OptimalForcing] = []
    for forcing in sorted(forcings, key=lambda forcing: forcing.action):
        simultaneous = (other for other in kept if abs(forcing.end - other.end) <= steps / _DUPLICATE_DIVISOR)
        if not any(_are_of_one_kind(forcing, other, least_cosine) for other in simultaneous):
            kept.append(forcing)
    return kept


def _filled_in(simulator: PathSimulator, forcings: list[OptimalForcing], tried: _TriedShifts) -> list[OptimalForcing]:
    """Return the forcings with more at other times: between neighbours that differ much, and where there are none.

    The shifts that this optimises are added to `tried`, so that none is repeated.
    """
    if not forcings:
        return []
    for _ in range(_FILLING_ROUNDS):
        forcings = forcings[: 2 * _MOST_FORCINGS]
        guesses = []
        for forcing, beside in zip(forcings, neighbours(forcings)):
            is_unlikely = forcing.action > forcings[0].action + _WORTH_SHIFTING
            # The likeliest of its kind is shifted however unlikely it is, since that kind may matter at another time.
            if is_unlikely and any(other is not None and other.action < forcing.action for other in beside):
                continue
            for side, neighbour in zip((-1, 1), beside):
                end = _next_end(forcing, neighbour, side, simulator.steps)
                if end is not None and (forcing.beta, end) not in tried:
                    tried.add((forcing.beta, end))
                    guesses.append(forcing.guess_for(end))
        if not guesses:
            break
        new = optimised(simulator, guesses, least_index(forcings))
        forcings = _without_duplicates(forcings + new, simulator.steps)
    return forcings[:_MOST_FORCINGS]


def _next_end(forcing: OptimalForcing, neighbour: OptimalForcing | None, side: int, steps: int) -> int | None:
    """Return the step to shift a forcing to, earlier for `side` -1 and later for 1, or None if no shift is due.

    Parameters
    ----------
    forcing : OptimalForcing
        The forcing to shift in time.
    neighbour : OptimalForcing or None
        The next forcing of its kind on that side. The shift goes halfway to it, if it is less likely and either its
        action is much larger or its end is far off. Without one, the shift is at most `steps / _FIRST_TIMES`.
    side : int
        The direction in time: -1 for earlier, and 1 for later.
    steps : int
        The number of steps within the horizon.
    """
    interval = steps / _FIRST_TIMES
    if neighbour is not None:
        shift = abs(neighbour.end - forcing.end) / 2
        rise = neighbour.action - forcing.action
        is_due = rise > _ACTION_GAP or (rise >= 0 and shift > interval)
    elif side < 0:
        shift = min(interval, forcing.end / 2)
        is_due = shift > interval / 4
    else:
        shift = min(interval, steps - forcing.end)
        is_due = True
    return forcing.end + side * round(shift) if is_due and shift >= 1 else None
