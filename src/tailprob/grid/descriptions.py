"""Describing constraints to a planner: as `Constraint` objects, in ranked order, and in warnings.

A constraint is one side of one limit, with no outage or after a given one. Its gap is the room between the limit and
the quantity's value with no randomness, and is negative if that value violates the limit.
"""

from collections.abc import Sequence
from typing import NamedTuple

from tailprob.details import Constraint
from tailprob.grid.cases import columns as col
from tailprob.grid.contingencies.outages import Outages
from tailprob.grid.dc.network import Network
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.quantities import BRANCH_KINDS
from tailprob.grid.dc.screening import is_violated

# A warning spells out at most this many constraints.
MOST_NAMED_CONSTRAINTS = 3
# A warning lists at most this many names of outages, branches or buses.
_MOST_NAMES = 8


class Figures(NamedTuple):
    """The numbers that describe one constraint. The first three are in the unit of its quantity.

    Attributes
    ----------
    value : float
        The quantity's value with no randomness.
    gap : float
        The room between that value and the limit.
    sd : float
        The quantity's standard deviation.
    probability : float
        The probability that this constraint is violated.
    share : float
        Its share of the probability that any constraint is violated.
    measure : str
        What a flow's limit applies to in AC. It is empty in the DC model.
    """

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
    """Return the public description of one constraint.

    Parameters
    ----------
    network : Network
        The network, which names the buses and branches.
    outages : Outages or None
        The outages that are studied, if any are.
    kind : str
        The kind of limit, such as "angle", "flow", "power" or "divergence".
    row : int
        The row from 0 in the branch table for an angle or a flow, and otherwise in the bus table. A divergence has -1.
    is_lower : bool
        Whether this is the quantity's lower limit.
    outage : int
        The number of the outage after which the limit is checked, or INTACT for none.
    figures : Figures
        The constraint's numbers.
    sets_aside : bool
        Whether the problem leaves out the constraints that are violated with no randomness.
    """
    is_branch = kind in BRANCH_KINDS
    if is_branch:
        # The first two columns of the branch table are the numbers of the buses at its ends.
        buses = tuple(int(bus) for bus in network.case.branch[row, :2])
    elif row >= 0:
        buses = (int(network.case.bus[row, col.BUS_I]),)
    else:
        buses = ()
    violated_in_base_case = bool(is_violated(figures.gap))
    return Constraint(
        kind=kind,
        buses=buses,
        row=row + 1,
        side="lower" if is_lower else "upper",
        base_value=figures.value,
        limit=figures.value - figures.gap if is_lower else figures.value + figures.gap,
        sd=figures.sd,
        probability=figures.probability,
        share=figures.share,
        violated_in_base_case=violated_in_base_case,
        outage=None if outages is None or outage == INTACT else outages.name(network, outage),
        circuit=network.names.circuit(row) if is_branch else 1,
        element=network.names.branch(row) if is_branch else "",
        is_set_aside=violated_in_base_case and sets_aside,
        measure=figures.measure,
    )


def ranked(constraints: Sequence[Constraint]) -> list[Constraint]:
    """Sort constraints: first those that are violated with no randomness, and then by share and by probability.

    If one constraint is listed twice, only its last description is kept.
    """
    distinct = {(c.kind, c.row, c.side, c.outage): c for c in constraints}
    return sorted(distinct.values(), key=lambda c: (not c.violated_in_base_case, -round(c.share, 3), -c.probability))


def violation_warning(first: Sequence[Constraint], count: int, *, sets_aside: bool, may_be_rare: bool) -> list[str]:
    """Return the warning that constraints are violated with no randomness, as a list that is empty if none is.

    Parameters
    ----------
    first : sequence of Constraint
        The first few of those constraints, which the warning spells out.
    count : int
        How many there are in all.
    sets_aside : bool
        Whether the answer leaves them out.
    may_be_rare : bool
        Whether each of them needs an outage that has a rate, so that a violation can still be a rare event.
    """
    if not count:
        return []
    listed = "; ".join(_violation_text(constraint) for constraint in first[:MOST_NAMED_CONSTRAINTS])
    listed += "; ..." if count > MOST_NAMED_CONSTRAINTS else "."
    how_many = f"{count:,} constraints" if count > 1 else "1 constraint"
    if sets_aside:
        return [f"The answer leaves out {how_many} violated with no randomness at all: {listed}"]
    verdict = "" if may_be_rare else ", so this is no rare event"
    return [f"The base case already violates {how_many}{verdict}: {listed} See dispatch and set_aside."]


def _violation_text(constraint: Constraint) -> str:
    """Return a violated constraint's name, with its value and its limit if it has those."""
    if constraint.kind == "divergence":
        return constraint.name
    return f"{constraint.name} is {constraint.base_value:.4g} {constraint.unit} against {constraint.limit:.4g}"


def left_out_warnings(outages: Outages | None) -> list[str]:
    """Return one warning for each reason for which outages were left out of the study."""
    if outages is None:
        return []
    warnings = []
    for reason, names in outages.left_out.items():
        noun, verb = ("outages", "are") if len(names) > 1 else ("outage", "is")
        warnings.append(f"{len(names):,} {noun} that would {reason} {verb} left out: {some_names(names)}")
    return warnings


def some_names(names: Sequence[str]) -> str:
    """Return the first few names as the end of a sentence: with a full stop, or with "..." if there are more."""
    ending = ", ..." if len(names) > _MOST_NAMES else "."
    return ", ".join(names[:_MOST_NAMES]) + ending
