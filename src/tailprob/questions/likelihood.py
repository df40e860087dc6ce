"""The likelihood of all of a problem's evidence, as a function of a point of standard normals.

A point's first columns are the problem's u. In a service life, evidence meets its own draw of the renewed inputs, so
those have further columns.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices
from tailprob.engine.calls import NO_SETTING
from tailprob.problems.likelihoods import Agreement, Likelihood
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader


class Occasion(NamedTuple):
    """The pieces of evidence that were found at the same values of the parameters, which `problem` has.

    Its u are these `columns` of a point, with the normal scores of some inputs `fixed` at what was seen. `setting` is
    that of the call which it needs, if it needs one.
    """

    problem: Problem
    likelihoods: tuple[Likelihood, ...]
    columns: Indices
    fixed: Mapping[int, float]
    setting: int

    def points(self, u: Array) -> Array:
        return self.problem.inputs.with_scores(u[:, self.columns], self.fixed)

    def rows(self, u: Array) -> Array:
        return self.problem.model_rows(self.points(u))


def occasions_of(
    problem: Problem, setting_of: Callable[[Problem], int], renewed: Mapping[str, Indices]
) -> tuple[list[Occasion], int]:
    """With the number of columns of a point.

    `renewed` has the columns of each input that is drawn anew at each time.
    """
    occasions, dim = [], problem.dim
    for at in dict.fromkeys(tuple(sorted(piece.at.items())) for piece in problem.evidence):
        (there, fixed), columns = problem.at_evidence(dict(at)), np.arange(problem.dim)
        likelihoods = tuple(there.likelihood_of(piece) for piece in problem.evidence if piece.at == dict(at))
        for name, of_input in renewed.items():
            # An input may move another one that is conditional on it, so then any of them may matter.
            if problem.inputs.has_conditional or _reads_any(likelihoods, problem, renewed):
                columns[of_input] = np.arange(dim, dim + len(of_input))
                dim += len(renewed[name])
        needs_model = any(likelihood.needs_model for likelihood in likelihoods)
        occasions.append(Occasion(there, likelihoods, columns, fixed, setting_of(there) if needs_model else NO_SETTING))
    return occasions, dim


def _reads_any(likelihoods: Sequence[Likelihood], problem: Problem, names: Mapping[str, Indices]) -> bool:
    return any(likelihood.depends_on(problem.model.sees, name) for likelihood in likelihoods for name in names)


class JointLikelihood:
    """The product of the pieces' likelihoods, over points with `dim` columns.

    `calls` are the occasions that need the model.
    """

    def __init__(self, occasions: Sequence[Occasion], dim: int, reader: MarginReader) -> None:
        self.occasions, self.dim, self.reader = occasions, dim, reader
        self.calls = [occasion for occasion in occasions if occasion.setting != NO_SETTING]
        self.pieces = [likelihood for occasion in occasions for likelihood in occasion.likelihoods]

    def rows(self, u: Array) -> list[Array]:
        """What the model would be given at each occasion."""
        return [occasion.rows(u) for occasion in self.occasions]

    def agreements(
        self, rows: Sequence[Array], outputs: Sequence[Array], *, is_guess: bool = False
    ) -> Iterator[Agreement]:
        """Of each piece in turn.

        `outputs` are those of the calls, and may be such as no call gives if they are a guess.
        """
        given = iter(outputs)
        for occasion, at_occasion in zip(self.occasions, rows):
            found = next(given) if occasion.setting != NO_SETTING else at_occasion[:, :0]
            for likelihood in occasion.likelihoods:
                if likelihood.needs_model and self.reader.output_layout is None:  # no call has worked
                    yield Agreement(np.zeros(len(found)), np.full(len(found), np.inf))
                else:
                    yield likelihood(at_occasion, found, self.reader.output_layout, is_guess=is_guess)

    def at_rows(self, rows: Sequence[Array], outputs: Sequence[Array], *, is_guess: bool = False) -> Array:
        """The log likelihood. A call that gave no number is taken to contradict the evidence."""
        total = np.zeros(len(rows[0]))
        for logs, shortfall in self.agreements(rows, outputs, is_guess=is_guess):
            total += np.where(shortfall > 0, -np.inf, logs)
        return total

    def log_likelihood(self, u: Array, outputs: Sequence[Array]) -> Array:
        return self.at_rows(self.rows(u), outputs)
