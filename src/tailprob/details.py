"""What each method adds to a result, as `result.details`. `isinstance` tells a type checker which class it is.

g is the limit state, which is <= 0 at failure. u is a point in standard normal space, which has `dim` dimensions.

A *call* is one evaluation of the model, and a *surrogate* is a cheap fit to the calls. The *final samples* are those
from which the probability is computed, after any search. A *mode* is one of a system's limit states. The cv is a
standard error over its estimate. Each class is a `Record`, which is saved with the result under its `stored_as`
name. A field that is marked `added_later` may be missing from older files.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tailprob.basics.arrays import Array, Indices
from tailprob.basics.records import Record, added_later
from tailprob.errors import InputValues
from tailprob.estimates import Expectation

__all__ = [
    "ALOEDetails",
    "AutoDetails",
    "CrossEntropyDetails",
    "DesignPoint",
    "DesignPointDetails",
    "ExcursionDetails",
    "GridDetails",
    "NoiseDetails",
    "RiceDetails",
    "SORMDetails",
    "SubsetDetails",
]


@dataclass(frozen=True, eq=False)
class AutoDetails(Record, stored_as="AutoDetails"):
    """How the methods "auto" and "active-learning" reached their estimate.

    Attributes
    ----------
    path : {"plain", "surrogate", "mixture"}
        Where the final samples came from: plain Monte Carlo, a surrogate of the model, or a mixture that was fitted to
        failing samples. A result that an earlier release saved may have "subset".
    region_shares : tuple of float
        Each failure region's part of the probability, largest first. They sum to 1.
    search_calls : int
        The model calls that were spent before the final samples.
    basis : ndarray, shape (dim, rank)
        Directions in standard normal space that span the gradients that were taken.
    estimate : {"sizes", "signs"} or None
        "sizes" is a residual correction: the surrogate's probability, corrected by the sizes of its errors at fresh
        calls. "signs" is importance sampling, which uses only whether each fresh call fails.
    own_runs : int
        How many of the runs that the user added to the store trained the surrogate.
    """

    path: str
    region_shares: tuple[float, ...]
    search_calls: int
    basis: Array = field(repr=False)
    estimate: str | None = field(default=None, kw_only=True, metadata=added_later)
    own_runs: int = field(default=0, kw_only=True, metadata=added_later)


@dataclass(frozen=True, eq=False)
class DesignPoint(Record, stored_as="DesignPoint"):
    """The most likely point of one failure region: the point of its boundary nearest the origin of normal space.

    Attributes
    ----------
    beta : float
        The point's distance from the origin. It is negative if the origin fails.
    u : ndarray, shape (dim,)
        The point in standard normal space.
    x : mapping or ndarray
        The point in the user's units: by name, if the inputs have names.
    importance : ndarray, shape (dim,)
        The importance factor (alpha squared) of each random input. They sum to 1.
    share : float
        This point's part of the probability, among all the design points.
    """

    beta: float
    u: Array
    x: InputValues
    importance: Array
    share: float


@dataclass(frozen=True, eq=False)
class DesignPointDetails(Record, stored_as="DesignPointDetails"):
    """The design points that FORM, SORM, design-point sampling or line sampling found.

    Attributes
    ----------
    design_points : tuple of DesignPoint
        The design points, nearest first.
    by_mode : mapping of str to tuple of DesignPoint
        For a system, the design points of each mode alone, by its name.
    """

    design_points: tuple[DesignPoint, ...]
    by_mode: Mapping[str, tuple[DesignPoint, ...]] = field(default_factory=dict, kw_only=True, metadata=added_later)

    @property
    def design_point(self) -> InputValues:
        """The nearest design point in the user's units: by name, if the inputs have names."""
        return self.design_points[0].x

    @property
    def importance_factors(self) -> Array:
        """The importance factors at the nearest design point, with shape (dim,). They sum to 1."""
        return self.design_points[0].importance


@dataclass(frozen=True, eq=False)
class SORMDetails(DesignPointDetails, stored_as="SORMDetails"):
    """The curvatures that SORM measured, and the probability by each of its formulas.

    It also has the attributes of `DesignPointDetails`.

    Attributes
    ----------
    curvatures : ndarray
        The principal curvatures of the failure boundary at the nearest design point, largest first.
    form : float
        The first-order probability, which takes the boundary to be flat.
    breitung, hohenbichler, tvedt : float
        The probability by the formulas of Breitung (1984), Hohenbichler and Rackwitz (1988), and Tvedt (1990). It is
        NaN where a formula fails.
    """

    curvatures: Array
    form: float
    breitung: float
    hohenbichler: float
    tvedt: float


@dataclass(frozen=True, eq=False)
class SubsetDetails(Record, stored_as="SubsetDetails"):
    """The levels through which subset simulation reached failure.

    Attributes
    ----------
    thresholds : tuple of float
        The value of g that bounds each level.
    probabilities : tuple of float
        The probability that g is under each threshold but the last, as the first pass estimated it.
    steps : tuple of float
        The step size of the Markov chains in each level after the first.
    passes : int
        The number of independent passes through the levels.
    """

    thresholds: tuple[float, ...]
    probabilities: tuple[float, ...]
    steps: tuple[float, ...]
    passes: int


@dataclass(frozen=True, eq=False)
class CrossEntropyDetails(Record, stored_as="CrossEntropyDetails"):
    """The levels through which "ce", "ice" or "icered" fitted its importance density.

    Attributes
    ----------
    levels : int
        The number of fits. `thresholds`, `effective_sample_sizes` and `ranks` have an entry for each.
    thresholds : tuple of float
        For "ce", the levels of g. For the other two, the widths of the smooth indicator of failure.
    effective_sample_sizes : tuple of float
        The number of equally weighted samples that each fit's weighted ones were worth.
    ranks : tuple of int
        The number of directions in which each density was fitted.
    components : int
        The number of components in the fitted mixture.
    eigenvalues : ndarray
        For "icered", the eigenvalues at the last level, which say how much each direction informs failure.
    kl_bound : float
        For "icered", half the sum of the eigenvalues that were left out at the last level. It bounds the
        Kullback-Leibler divergence that leaving out their directions causes.
    basis : ndarray, shape (dim, rank), or None
        For "icered", the directions that were kept at the last level.
    """

    levels: int
    thresholds: tuple[float, ...]
    effective_sample_sizes: tuple[float, ...]
    ranks: tuple[int, ...]
    components: int
    eigenvalues: Array
    kl_bound: float
    basis: Array | None = field(repr=False)


@dataclass(frozen=True, eq=False)
class ALOEDetails(Record, stored_as="ALOEDetails"):
    """The bounds and the sampled events of ALOE, which estimates the probability of a union of events.

    Attributes
    ----------
    lower_bound : float
        The probability of the likeliest single event.
    union_bound : float
        The sum of the events' probabilities, which is an upper bound.
    omitted : float
        A bound on the probability of the events that were too unlikely to be sampled.
    cv_bound : float
        The cv that theory guarantees for this many samples.
    overlaps : int
        The number of samples that lay in two or more events.
    events : ndarray of int
        The indices of the events that were sampled.
    shares : ndarray
        The part of the probability that each of the `events` has.
    """

    lower_bound: float
    union_bound: float
    omitted: float
    cv_bound: float
    overlaps: int
    events: Indices
    shares: Array


@dataclass(frozen=True, eq=False)
class RiceDetails(Record, stored_as="RiceDetails"):
    """What Rice's method learnt of when a dynamical system crosses its level.

    Attributes
    ----------
    backend : {"diffrax", "scipy"}
        The library that solved the differential equation.
    inverse : str
        How a crossing was mapped back to the inputs that cause it: the `inverse` of the method `Rice`.
    expected_upcrossings : float
        Rice's approximation of the mean number of crossings, for the linearised process. It has no error bar.
    times : ndarray, shape (n,)
        The times at which the likeliest crossing was searched for.
    betas : ndarray, shape (n,)
        The reliability index of a crossing at each of the `times`.
    pairs : ndarray, shape (m, 2)
        The time and the slope of each sampled crossing.
    setup_calls : int
        The calls that were spent before the final samples.
    training_losses, validation_losses : tuple of float
        The losses of a neural inverse map as it was trained. They are empty for the other inverses.
    """

    backend: str
    inverse: str
    expected_upcrossings: float
    times: Array
    betas: Array
    pairs: Array
    setup_calls: int
    training_losses: tuple[float, ...]
    validation_losses: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class ExcursionDetails(AutoDetails, RiceDetails, stored_as="ExcursionDetails"):
    """The details of an excursion that "auto" estimated with a surrogate.

    It has the attributes of both `AutoDetails` and `RiceDetails`. Its `inverse` is "surrogate", and Rice's formula is
    linearised about the likeliest failing samples.
    """


@dataclass(frozen=True, eq=False)
class NoiseDetails(Record, stored_as="NoiseDetails"):
    """When and how a dynamical system that is driven by white noise first passes its level.

    Attributes
    ----------
    backend : str
        The library that simulated the paths.
    path : {"steering", "subset", "plain"}
        How the paths were sampled: steered towards the level and weighted, by subset simulation, or by Monte Carlo.
    steps : int
        The number of time steps in a path.
    step_error : float
        The relative error of the probability that comes from the length of the steps. It is part of the result's cv.
    setup_calls : int
        The calls that were spent before the final paths.
    times : ndarray, shape (n,)
        The times at which `probabilities` are given.
    probabilities, std_errors : ndarray, shape (n,)
        The probability of a passage by each of the `times`, and its standard error.
    path_times : ndarray, shape (m,)
        The times at which `paths` are given.
    paths : ndarray, shape (count, m)
        The observed value along each of a few failing paths.
    forcing_times : ndarray, shape (k,)
        The times at which `forcing` and `likeliest_path` are given.
    forcing : ndarray, shape (k, processes)
        The likeliest noise dW/dt that takes the system to its level, with a column for each Wiener process. It is
        empty unless `path` is "steering".
    likeliest_path : ndarray, shape (k,)
        The observed value under that forcing. It is empty unless `path` is "steering".
    """

    backend: str
    path: str
    steps: int
    step_error: float
    setup_calls: int
    times: Array = field(repr=False)
    probabilities: Array = field(repr=False)
    std_errors: Array = field(repr=False)
    path_times: Array = field(repr=False)
    paths: Array = field(repr=False)
    forcing_times: Array = field(repr=False)
    forcing: Array = field(repr=False)
    likeliest_path: Array = field(repr=False)


@dataclass(frozen=True)
class Constraint(Record, stored_as="Constraint"):
    """One side of one limit of a power grid, perhaps after an outage.

    Attributes
    ----------
    kind : {"flow", "angle", "voltage", "power", "slack", "divergence"}
        What is limited. "divergence" stands for an AC power flow that has no solution.
    buses : tuple of int
        The number of the bus, or those of a branch's two ends. A flow counts from the first.
    row : int
        The row in the case's table of branches or of buses, counted from 1.
    side : str
        Which side of the limit this is, such as "upper".
    base_value : float
        The limited quantity with no randomness, in `unit`. Angles are in degrees.
    limit : float
        The limit, in `unit`.
    sd : float
        The standard deviation of the limited quantity, in `unit`.
    probability : float
        The probability that this constraint is violated, given its outage.
    share : float
        This constraint's part of the probability that any constraint is violated.
    violated_in_base_case : bool
        Whether the constraint is violated with no randomness.
    outage : str or None
        The name of the element that is out, or None in the intact grid.
    circuit : int
        The branch's number among parallel branches, counted from 1.
    element : str
        The name of the limited element. If it is empty, the `buses` name it.
    is_set_aside : bool
        Whether the constraint was left out of the estimate, for being violated in the base case.
    measure : str
        The unit, where the AC model does not use the usual one of this `kind`.
    """

    kind: str
    buses: tuple[int, ...]
    row: int
    side: str
    base_value: float
    limit: float
    sd: float
    probability: float
    share: float
    violated_in_base_case: bool
    outage: str | None = None
    circuit: int = 1
    element: str = ""
    is_set_aside: bool = False
    measure: str = field(default="", metadata=added_later)

    @property
    def unit(self) -> str:
        """The unit of `base_value`, `limit` and `sd`."""
        return self.measure or {"angle": "deg", "voltage": "pu", "divergence": ""}.get(self.kind, "MW")

    @property
    def name(self) -> str:
        """The constraint in words, such as "flow 2-3 after the loss of 4-5"."""
        place = self.element or "-".join(map(str, self.buses))
        name = f"{self.kind} {place}".strip()
        if self.outage is None:
            return name.removesuffix("#1")
        return f"{name} after the loss of {self.outage}"


@dataclass(frozen=True)
class Injection(Record, stored_as="Injection"):
    """A bus's net injection of power, in the base case and at the instanton.

    The instanton is the most likely set of injections that violates a limit.

    Attributes
    ----------
    bus : int
        The number of the bus.
    base_mw : float
        The net injection with no randomness, in MW.
    mw : float
        The net injection at the instanton, in MW.
    injected_mw : float or None
        Where the bus has one of the problem's `injections`, such as a wind farm, its output at the instanton, in MW.
    """

    bus: int
    base_mw: float
    mw: float
    injected_mw: float | None = None

    @property
    def change_mw(self) -> float:
        """The net injection at the instanton less that in the base case, in MW."""
        return self.mw - self.base_mw


@dataclass(frozen=True, eq=False)
class GridDetails(Record, stored_as="GridDetails"):
    """Where the risk lies in a power grid that is in AC, or has wind farms or a record of past injections.

    Attributes
    ----------
    model : {"ac", "dc"}
        The power flow model.
    constraints : tuple of Constraint
        The constraints that matter, ranked.
    likeliest : Constraint or None
        The constraint that is most likely to be violated, if a violation was found.
    instanton : tuple of Injection
        The most likely injections that violate the `likeliest` constraint.
    setup_calls : int
        In AC, the power flows that were solved before the final samples.
    diverged : int
        In AC, the number of final samples whose power flow had no solution.
    screened_outages : tuple of str
        The outages that were left out as harmless, or as less harmful than others.
    overload : Expectation or None
        The mean overload of the worst branch given a violation, as `tailprob.grid.overload` gives it.
    hours_a_year : float or None
        For a grid with a record, the hours of a year that are spent in violation.
    replayed_rows, violating_rows : int
        Where the answer is a count over a record: the rows that were replayed, and those that violated a limit.
    record_cv : float or None
        Where a record's rows were sampled, the part of the cv that comes from their limited number.
    """

    model: str
    constraints: tuple[Constraint, ...]
    likeliest: Constraint | None
    instanton: tuple[Injection, ...]
    setup_calls: int = 0
    diverged: int = 0
    screened_outages: tuple[str, ...] = ()
    overload: Expectation | None = field(default=None, metadata=added_later)
    hours_a_year: float | None = field(default=None, metadata=added_later)
    replayed_rows: int = field(default=0, metadata=added_later)
    violating_rows: int = field(default=0, metadata=added_later)
    record_cv: float | None = field(default=None, metadata=added_later)


Details = (
    AutoDetails
    | DesignPointDetails
    | SubsetDetails
    | CrossEntropyDetails
    | ALOEDetails
    | RiceDetails
    | NoiseDetails
    | GridDetails
)


def design_points_in(details: Details | None) -> tuple[DesignPoint, ...]:
    """Return the design points in a result's details, nearest first. They are empty if the method finds none."""
    return details.design_points if isinstance(details, DesignPointDetails) else ()
