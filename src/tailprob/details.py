"""What each method adds to a result, as `result.details`. `isinstance` tells a type checker which one it is."""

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
    """`path` is "plain", "surrogate" or "mixture"; an earlier release's may be "subset".

    `region_shares` sum to 1, largest first.
    `basis` spans the gradients that were taken, and `search_calls` were spent before the final samples.
    The `estimate` is by the "signs" of fresh calls, or by the "sizes" of a stand-in's errors in them.
    `own_runs` of the user's trained the surrogate.
    """

    path: str
    region_shares: tuple[float, ...]
    search_calls: int
    basis: Array = field(repr=False)
    estimate: str | None = field(default=None, kw_only=True, metadata=added_later)
    own_runs: int = field(default=0, kw_only=True, metadata=added_later)


@dataclass(frozen=True, eq=False)
class DesignPoint(Record, stored_as="DesignPoint"):
    """`x` is in the user's units, by name if the inputs are. `importance` sums to 1 over the standard normals."""

    beta: float
    u: Array
    x: InputValues
    importance: Array
    share: float


@dataclass(frozen=True, eq=False)
class DesignPointDetails(Record, stored_as="DesignPointDetails"):
    """The design points, nearest first. A system also has those of each mode alone, in `by_mode`."""

    design_points: tuple[DesignPoint, ...]
    by_mode: Mapping[str, tuple[DesignPoint, ...]] = field(default_factory=dict, kw_only=True, metadata=added_later)

    @property
    def design_point(self) -> InputValues:
        return self.design_points[0].x

    @property
    def importance_factors(self) -> Array:
        return self.design_points[0].importance


@dataclass(frozen=True, eq=False)
class SORMDetails(DesignPointDetails, stored_as="SORMDetails"):
    """The nearest point's curvatures, largest first, and each formula's probability (NaN where it fails)."""

    curvatures: Array
    form: float
    breitung: float
    hohenbichler: float
    tvedt: float


@dataclass(frozen=True, eq=False)
class SubsetDetails(Record, stored_as="SubsetDetails"):
    """The levels of g, the probability of each in the first pass, and the chains' step sizes."""

    thresholds: tuple[float, ...]
    probabilities: tuple[float, ...]
    steps: tuple[float, ...]
    passes: int


@dataclass(frozen=True, eq=False)
class CrossEntropyDetails(Record, stored_as="CrossEntropyDetails"):
    """One entry for each fit. `thresholds` are CE's levels of g, or the smooth indicator's widths.

    The rest is iCEred's: `eigenvalues` and `basis` are those of the last level, and `kl_bound` is half
    the sum of the eigenvalues left out there.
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
    """`events` are the indices that were sampled, and `shares` their parts of the probability.

    `omitted` bounds the mass of the others. `overlaps` counts samples in two or more events, and
    `cv_bound` is what theory guarantees for this many samples.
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
    """`expected_upcrossings` is Rice's approximation for the linearised process, and has no error bar.

    `times` and `betas` are the time profile, and `pairs` the sampled crossings (time, slope).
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
    """`inverse` is "surrogate". Rice's formula is linearised about the likeliest failing samples."""


@dataclass(frozen=True, eq=False)
class NoiseDetails(Record, stored_as="NoiseDetails"):
    """Of an excursion with noise. `path` is "steering", "subset" or "plain".

    The paths had so many `steps`, whose relative `step_error` is part of the result's cv. `probabilities` are those of
    a passage by each of the `times`. `paths` has a row for each of a few failing ones: its values at the `path_times`.
    The likeliest `forcing` is dW/dt at the `forcing_times`, with a column for each Wiener process, and it gives the
    `likeliest_path`. Only steering finds those.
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
    """One side of one limit, perhaps after an `outage`. Angles are in degrees, and flows count from the first bus.

    `row` counts from 1 in the branch table, or in the bus table, and `circuit` among parallel branches. `base_value` is
    with no randomness. `probability` is the constraint's own, given its outage, and `share` its part of the whole.
    The `kind` is flow, angle, voltage, power, slack, or the divergence of an AC power flow.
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
    measure: str = field(default="", metadata=added_later)  # the unit, where the AC model has its own

    @property
    def unit(self) -> str:
        return self.measure or {"angle": "deg", "voltage": "pu", "divergence": ""}.get(self.kind, "MW")

    @property
    def name(self) -> str:
        own = f"{self.kind} {self.element or '-'.join(map(str, self.buses))}".strip()
        return own.removesuffix("#1") if self.outage is None else f"{own} after the loss of {self.outage}"


@dataclass(frozen=True)
class Injection(Record, stored_as="Injection"):
    """A bus's net injection in MW, in the base case and at the instanton.

    Where the bus has one of the problem's `injections`, `injected_mw` is that one's own part at the instanton.
    """

    bus: int
    base_mw: float
    mw: float
    injected_mw: float | None = None

    @property
    def change_mw(self) -> float:
        return self.mw - self.base_mw


@dataclass(frozen=True, eq=False)
class GridDetails(Record, stored_as="GridDetails"):
    """Of a grid in AC, with farms or with a record. The `instanton` violates the `likeliest` constraint.

    In AC, `setup_calls` were made before the final samples, of which so many `diverged`. The `screened_outages` were
    left out as harmless, or as less harmful than others.

    A grid with a record has the `hours_a_year` in violation. Where the answer is a count, `violating_rows` of the
    `replayed_rows` gave it. Where rows were sampled, `record_cv` is the part of the error that their number leaves.
    """

    model: str
    constraints: tuple[Constraint, ...]
    likeliest: Constraint | None
    instanton: tuple[Injection, ...]
    setup_calls: int = 0
    diverged: int = 0
    screened_outages: tuple[str, ...] = ()
    overload: Expectation | None = field(default=None, metadata=added_later)  # as `tailprob.grid.overload` gives it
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
    return details.design_points if isinstance(details, DesignPointDetails) else ()
