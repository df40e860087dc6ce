"""A constraint in a planner's terms, and the warnings that name constraints and outages."""

from collections.abc import Sequence
from typing import NamedTuple

from tailprob.details import Constraint
from tailprob.grid.cases import columns as col
from tailprob.grid.contingencies.outages import Outages
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.screening import is_violated

NAMED = 3  # constraints in a warning


class Figures(NamedTuple):
    """The `gap` lies between the `value` with no randomness and the limit."""

    value: float
    gap: float
    sd: float
    probability: float
    share: float
    measure: str = ""


def constraint_of(
    network: Network,
    outages: Outages | None,
    kind: str,
    row: int,
    is_lower: bool,
    outage: int,
    figures: Figures,
    *,
    sets_aside: bool,
) -> Constraint:
    """A divergence has the row -1."""
    is_branch, violated = kind in ("angle", "flow"), bool(is_violated(figures.gap))
    buses = network.case.branch[row, :2] if is_branch else network.case.bus[row, [col.BUS_I] * (row >= 0)]
    return Constraint(
        kind=kind,
        buses=tuple(map(int, buses)),
        row=row + 1,
        side="lower" if is_lower else "upper",
        base_value=figures.value,
        limit=figures.value - figures.gap if is_lower else figures.value + figures.gap,
        sd=figures.sd,
        probability=figures.probability,
        share=figures.share,
        violated_in_base_case=violated,
        outage=None if outages is None or outage == INTACT else outages.name(network, outage),
        circuit=network.names.circuit(row) if is_branch else 1,
        element=network.names.branch(row) if is_branch else "",
        is_set_aside=violated and sets_aside,
        measure=figures.measure,
    )


def ranked(constraints: Sequence[Constraint]) -> list[Constraint]:
    """Those that are violated with no randomness, and then the others by their share. Of twins, the last stays."""
    once = {(c.kind, c.row, c.side, c.outage): c for c in constraints}
    return sorted(once.values(), key=lambda c: (not c.violated_in_base_case, -round(c.share, 3), -c.probability))


def violation_warning(first: Sequence[Constraint], count: int, *, sets_aside: bool, may_be_rare: bool) -> list[str]:
    """For so many constraints that are violated with no randomness."""
    if not count:
        return []
    listed = "; ".join(
        c.name if c.kind == "divergence" else f"{c.name} is {c.base_value:.4g} {c.unit} against {c.limit:.4g}"
        for c in first[:NAMED]
    )
    listed, number = listed + ("; ..." if count > NAMED else "."), f"{count:,} constraint{'s' * (count > 1)}"
    if sets_aside:
        return [f"The answer leaves out {number} violated with no randomness at all: {listed}"]
    verdict = "" if may_be_rare else ", so this is no rare event"
    return [f"The base case already violates {number}{verdict}: {listed} See dispatch and set_aside."]


def left_out_warnings(outages: Outages | None) -> list[str]:
    return [
        f"{len(names):,} outage{'s' * (len(names) > 1)} that would {reason} {'are' if len(names) > 1 else 'is'} "
        f"left out: {some_names(names)}"
        for reason, names in (outages.left_out.items() if outages is not None else ())
    ]


def some_names(names: Sequence[str]) -> str:
    """To end a sentence with."""
    return f"{', '.join(names[:8])}{', ...' if len(names) > 8 else '.'}"
