"""What a planner acts on: which constraints, and which injections."""

import numpy as np

from tailprob.analysis.expectation import with_run_warnings
from tailprob.basics.arrays import normalised
from tailprob.details import ALOEDetails, Constraint, GridDetails, Injection
from tailprob.errors import InputError
from tailprob.estimates import Expectation
from tailprob.files.tables import write_table
from tailprob.files.text import FilePath
from tailprob.grid.base import Grid
from tailprob.grid.dc.problem import GaussianGrid, GridProblem
from tailprob.grid.descriptions import ranked
from tailprob.result import Result


def rank_constraints(result: Result) -> list[Constraint]:
    """The constraints that are violated with no randomness, and then the others that matter, by their share."""
    if (details := _own_details(result)) is not None:
        return list(details.constraints)
    constraints = _gaussian(result).constraints
    kept, violated, shares = constraints.kept, constraints.violated, np.zeros(len(constraints.kept))
    if isinstance(result.details, ALOEDetails):
        shares[result.details.events] = result.details.shares
    elif kept.gains.max() > -np.inf:  # other methods cannot see the overlaps
        shares = normalised(kept.gains)
    return ranked([*constraints.described(violated, np.zeros(len(violated))), *constraints.described(kept, shares)])


def likeliest_constraint(result: Result) -> Constraint | None:
    if (details := _own_details(result)) is not None:
        return details.likeliest
    constraints = _gaussian(result).constraints
    return constraints.described(constraints.kept[:1], np.zeros(1))[0]


def instanton(result: Result) -> list[Injection]:
    """The most likely injections that violate the most likely constraint, largest change first.

    If the base case violates it already, that is the instanton, and nothing changes.
    """
    if (details := _own_details(result)) is not None:
        return list(details.instanton)
    problem = _gaussian(result)
    return [] if (changes := problem.likeliest_changes()) is None else problem.injections_at(changes, np.zeros(0))


def overload(result: Result) -> Expectation:
    """Given a violation, by how much the worst branch is over its rating on average: in MW, or in AC in MVA.

    A violation of another kind alone counts as 0. Times the probability, it is the expected overload.
    """
    problem, details = grid_of(result), _own_details(result)
    mean = None if details is None else details.overload
    if isinstance(problem, GridProblem) and isinstance(result.details, ALOEDetails) and result.samples:
        mean = problem.overloads(result.samples).mean()
    if mean is None:
        raise InputError(
            'No sample of this run shows an overload. That needs a flow limit that is passed, and the method "auto". '
            "Gaussian injections with outage rates, and AC with outages but no rates, keep no such samples."
        )
    return with_run_warnings(mean, result)


def write_constraints(result: Result, path: FilePath) -> None:
    """`rank_constraints` as CSV."""
    fields = ("row", "side", "unit", "base_value", "limit", "sd", "probability", "share", "violated_in_base_case")
    later = ("circuit", "element", "outage", "is_set_aside")
    rows = [
        [c.kind, *(*c.buses, "")[:2], *("" if (x := getattr(c, name)) is None else x for name in (*fields, *later))]
        for c in rank_constraints(result)
    ]
    write_table(path, ["kind", "from_bus", "to_bus", *fields, *later], rows)


def write_instanton(result: Result, path: FilePath) -> None:
    """`instanton` as CSV."""
    found = instanton(result)
    names = ["bus", "base_mw", "mw", "change_mw", *["injected_mw"] * any(i.injected_mw is not None for i in found)]
    write_table(path, names, [["" if (x := getattr(i, name)) is None else x for name in names] for i in found])


def has_findings(result: Result) -> bool:
    return _own_details(result) is not None or isinstance(result.problem, GaussianGrid)


def grid_of(result: Result) -> Grid:
    if not isinstance(problem := getattr(result, "problem", None), Grid):
        raise InputError("This needs the result of estimating a problem from tailprob.grid.limit_violation.")
    return problem


def _own_details(result: Result) -> GridDetails | None:
    return details if isinstance(details := getattr(result, "details", None), GridDetails) else None


def _gaussian(result: Result) -> GaussianGrid:
    if not isinstance(problem := grid_of(result), GaussianGrid):
        raise InputError(
            'With injections or in AC, constraints are ranked only by a finished run of the method "auto".'
        )
    return problem
