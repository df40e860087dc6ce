"""Reading a grid's result as a planner would: which constraints matter, and which injections violate them.

A constraint is one side of one limit, with no outage or after a given one. The instanton is the most likely set of
injections that violates a constraint. A result with `GridDetails` holds these findings already. For Gaussian injections
in the DC model, they are worked out here from the problem.
"""

from collections.abc import Sequence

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

# These attributes of a constraint follow its kind and its buses in a CSV file.
_CONSTRAINT_COLUMNS = (
    *("row", "side", "unit", "base_value", "limit", "sd", "probability", "share", "violated_in_base_case"),
    *("circuit", "element", "outage", "is_set_aside"),
)


def rank_constraints(result: Result) -> list[Constraint]:
    """List the constraints of a grid by how much of the risk they carry.

    Parameters
    ----------
    result : Result
        The result of `tailprob.estimate` on a problem from `limit_violation`.

    Returns
    -------
    list of tailprob.details.Constraint
        First the constraints that are violated with no randomness, and then the others that matter, with the largest
        `share` of the probability first. Negligible constraints are not listed.

    Raises
    ------
    InputError
        If the result is not that of a grid problem. Also if the problem has `injections` or is in AC, and the result
        is not from a finished run of the method "auto".

    Examples
    --------
    >>> import tailprob as tp
    >>> problem = tp.grid.limit_violation(tp.grid.read_case("case9"), sd={2: 25}, flow_limits=True)
    >>> worst = tp.grid.rank_constraints(tp.estimate(problem, seed=1))[0]
    >>> worst.kind, worst.buses, round(worst.share, 2)
    ('flow', (8, 2), 1.0)
    """
    details = _grid_details(result)
    if details is not None:
        return list(details.constraints)
    constraints = _gaussian_grid_of(result).constraints
    kept = constraints.kept
    shares = np.zeros(len(kept))
    # ALOE, the sampler of unions, gives the share of each of its events, which are numbered as `kept` is.
    if isinstance(result.details, ALOEDetails):
        shares[result.details.events] = result.details.shares
    elif kept.log_contributions.max() > -np.inf:
        # Other methods do not see how the constraints overlap, so the shares follow the bounds on what each adds.
        shares = normalised(kept.log_contributions)
    return ranked([*constraints.described_violations(), *constraints.described(kept, shares)])


def likeliest_constraint(result: Result) -> Constraint | None:
    """Return the constraint that the instanton violates, or None if the run found no violation."""
    details = _grid_details(result)
    if details is not None:
        return details.likeliest
    constraints = _gaussian_grid_of(result).constraints
    return constraints.described(constraints.kept[:1], np.zeros(1))[0]


def instanton(result: Result) -> list[Injection]:
    """Find the most likely injections that violate the most likely constraint.

    If the base case violates that constraint already, the base case is the instanton, and every change is 0.

    Parameters
    ----------
    result : Result
        The result of `tailprob.estimate` on a problem from `limit_violation`.

    Returns
    -------
    list of tailprob.details.Injection
        The net injection in MW at each random bus, with the largest change first. The list is empty if no injections
        were found that violate a limit.

    Raises
    ------
    InputError
        For the same results that `rank_constraints` refuses.

    Examples
    --------
    >>> import tailprob as tp
    >>> problem = tp.grid.limit_violation(tp.grid.read_case("case9"), sd={2: 25}, flow_limits=True)
    >>> injection = tp.grid.instanton(tp.estimate(problem, seed=1))[0]
    >>> injection.bus, round(injection.base_mw), round(injection.mw)
    (2, 163, 250)
    """
    details = _grid_details(result)
    if details is not None:
        return list(details.instanton)
    problem = _gaussian_grid_of(result)
    changes = problem.likeliest_changes()
    if changes is None:
        return []
    return problem.injections_at(changes, np.zeros(0))


def overload(result: Result) -> Expectation:
    """Estimate by how much the worst branch is over its flow limit, on average, given a violation.

    A sample that violates only a limit of another kind counts as 0. Times the probability of a violation, this is the
    expected overload.

    Parameters
    ----------
    result : Result
        The result of `tailprob.estimate`, by the method "auto", on a problem from `limit_violation` with flow limits.

    Returns
    -------
    Expectation
        The mean overload with its error, in MW for the DC model and in MVA for AC.

    Raises
    ------
    InputError
        If the result is not that of a grid problem, or none of its samples shows an overload. Gaussian injections with
        outage rates keep no such samples, and neither does AC with outages but no rates.
    """
    problem = grid_of(result)
    details = _grid_details(result)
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
    """Write the list of `rank_constraints` as a CSV file, with a row for each constraint.

    The columns are kind, from_bus, to_bus, row, side, unit, base_value, limit, sd, probability, share,
    violated_in_base_case, circuit, element, outage and is_set_aside. `tailprob.details.Constraint` explains them.

    Parameters
    ----------
    result : Result
        The result of `tailprob.estimate` on a problem from `limit_violation`.
    path : str or path-like
        The file to write.

    Raises
    ------
    InputError
        For the same results that `rank_constraints` refuses.
    """
    rows = []
    for constraint in rank_constraints(result):
        # A limit at a bus has one bus, and a divergence has none.
        bus_cells = (*constraint.buses, "")[:2]
        rows.append([constraint.kind, *bus_cells, *_cells(constraint, _CONSTRAINT_COLUMNS)])
    write_table(path, ["kind", "from_bus", "to_bus", *_CONSTRAINT_COLUMNS], rows)


def write_instanton(result: Result, path: FilePath) -> None:
    """Write the list of `instanton` as a CSV file, with a row for each random bus.

    The columns are bus, base_mw, mw and change_mw. For a problem with `injections`, injected_mw follows.

    Parameters
    ----------
    result : Result
        The result of `tailprob.estimate` on a problem from `limit_violation`.
    path : str or path-like
        The file to write.

    Raises
    ------
    InputError
        For the same results that `rank_constraints` refuses.
    """
    injections = instanton(result)
    header = ["bus", "base_mw", "mw", "change_mw"]
    if any(injection.injected_mw is not None for injection in injections):
        header.append("injected_mw")
    write_table(path, header, [_cells(injection, header) for injection in injections])


def has_findings(result: Result) -> bool:
    """Return whether `rank_constraints` and `instanton` can be applied to this result."""
    return _grid_details(result) is not None or isinstance(result.problem, GaussianGrid)


def grid_of(result: Result) -> Grid:
    """Return the grid problem that the result answers, or raise an InputError if it answers another kind."""
    problem = getattr(result, "problem", None)
    if not isinstance(problem, Grid):
        raise InputError("This needs the result of estimating a problem from tailprob.grid.limit_violation.")
    return problem


def _cells(item: Constraint | Injection, names: Sequence[str]) -> list[object]:
    """Return the named attributes of `item` as cells of a CSV file, with an empty cell for None."""
    values = [getattr(item, name) for name in names]
    return ["" if value is None else value for value in values]


def _grid_details(result: Result) -> GridDetails | None:
    """Return the findings that the run itself stored, or None if it stored none."""
    details = getattr(result, "details", None)
    return details if isinstance(details, GridDetails) else None


def _gaussian_grid_of(result: Result) -> GaussianGrid:
    """Return the result's problem, which must be one of Gaussian injections in the DC model."""
    problem = grid_of(result)
    if not isinstance(problem, GaussianGrid):
        raise InputError(
            'With injections or in AC, constraints are ranked only by a finished run of the method "auto".'
        )
    return problem
