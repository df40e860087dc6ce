"""What a planner acts on: which constraints, and which injections."""

from dataclasses import dataclass

import numpy as np

from tailprob.arrays import normalised
from tailprob.errors import InputError
from tailprob.files.tables import write_table
from tailprob.files.text import FilePath
from tailprob.grid.problem import Constraint, GridProblem
from tailprob.methods.aloe import ALOEDetails
from tailprob.problems.halfspaces import FAR
from tailprob.result import Result


@dataclass(frozen=True)
class Injection:
    """A bus's net injection in MW, in the base case and at the instanton."""

    bus: int
    base_mw: float
    mw: float

    @property
    def change_mw(self) -> float:
        return self.mw - self.base_mw


def rank_constraints(result: Result) -> list[Constraint]:
    """The constraints that the base case violates, and then the others that matter, by their share."""
    problem = _problem(result)
    shares = np.zeros(len(problem._kept))
    if isinstance(result.details, ALOEDetails):
        shares[result.details.events] = result.details.shares
    elif problem._log_probabilities.max() > -np.inf:  # other methods cannot see the overlaps
        shares = normalised(problem._log_probabilities)
    by_index = dict.fromkeys(problem._violated.tolist(), 0.0) | dict(zip(problem._kept.tolist(), shares))
    constraints = [problem._constraint(index, share) for index, share in by_index.items()]
    return sorted(constraints, key=lambda c: (not c.violated_in_base_case, -round(c.share, 3), -c.probability))


def instanton(result: Result) -> list[Injection]:
    """The most likely injections that violate the most likely constraint, largest change first.

    If the base case violates it already, that is the instanton, and nothing changes.
    """
    problem = _problem(result)
    worst = int(problem._distances.argmin())
    if problem._distances[worst] >= FAR:
        return []
    x = problem.inputs.to_x(max(problem._distances[worst], 0) * problem._normals[[worst]])[0]
    injections = map(Injection, problem.random_buses, problem._mean.tolist(), x.tolist())
    return sorted(injections, key=lambda injection: -abs(injection.change_mw))


def write_constraints(result: Result, path: FilePath) -> None:
    """`rank_constraints` as CSV."""
    fields = ("row", "side", "unit", "base_value", "limit", "sd", "probability", "share", "violated_in_base_case")
    rows = [[c.kind, *(*c.buses, "")[:2], *(getattr(c, name) for name in fields)] for c in rank_constraints(result)]
    write_table(path, ["kind", "from_bus", "to_bus", *fields], rows)


def write_instanton(result: Result, path: FilePath) -> None:
    """`instanton` as CSV."""
    rows = [[i.bus, i.base_mw, i.mw, i.change_mw] for i in instanton(result)]
    write_table(path, ["bus", "base_mw", "mw", "change_mw"], rows)


def _problem(result: Result) -> GridProblem:
    if not isinstance(problem := getattr(result, "problem", None), GridProblem):
        raise InputError("This needs the result of estimating a problem from tailprob.grid.limit_violation.")
    return problem
