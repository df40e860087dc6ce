"""The likelihood of all of a problem's evidence, as a function of a point u of standard normals.

A point's first columns are the problem's own. In a service life, evidence meets its own draw of the renewed inputs, so
those have further columns. A "piece" of evidence is one measurement or observation, and the model's "rows" are the
physical values that it is called with.

A "whole point" has all those columns. "Renewed" inputs are drawn anew at each time, such as a yearly load. A "setting"
is a set of parameter values at which the model is called. An `Agreement` holds each point's log likelihood under one
piece, and its "shortfall", which is positive if the piece rules the point out.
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
    """The pieces of evidence that were found at the same values of the parameters, such as in one inspection.

    Attributes
    ----------
    problem
        The problem at those values.
    likelihoods
        The likelihood of each piece.
    columns
        The columns of a whole point that are this problem's standard normals.
    fixed
        The normal scores of the inputs whose values were seen then, by their columns.
    setting
        The number of the setting at which the model must be called, or NO_SETTING if no piece needs the model.
    """

    problem: Problem
    likelihoods: tuple[Likelihood, ...]
    columns: Indices
    fixed: Mapping[int, float]
    setting: int

    def points(self, u: Array) -> Array:
        """Return the standard normals at which the model is called on this occasion, for the whole points `u`."""
        return self.problem.inputs.with_scores(u[:, self.columns], self.fixed)

    def rows(self, u: Array) -> Array:
        """Return the model's rows on this occasion, for the whole points `u`."""
        return self.problem.model_rows(self.points(u))


def occasions_of(
    problem: Problem, setting_of: Callable[[Problem], int], renewed: Mapping[str, Indices]
) -> tuple[list[Occasion], int]:
    """Group a problem's evidence into occasions, and return them with the number of columns of a whole point.

    Parameters
    ----------
    problem
        The problem. Each piece of its `evidence` has in `at` the values, by name, at which it was found.
    setting_of
        Takes the problem at an occasion's parameter values, and returns the number of that setting. It is called once
        for each occasion that needs the model.
    renewed
        The columns of u of each input that is drawn anew at each time, by the input's name.

    Returns
    -------
    occasions : list of Occasion
        One for each distinct `at`, in the order of the evidence.
    dim : int
        The problem's own columns, plus a further set of the renewed ones for each occasion that may depend on them.
    """
    occasions = []
    dim = problem.dim
    distinct_values = dict.fromkeys(tuple(sorted(piece.at.items())) for piece in problem.evidence)
    for items in distinct_values:
        problem_then, fixed = problem.at_evidence(dict(items))
        likelihoods = tuple(problem_then.likelihood_of(piece) for piece in problem.evidence if piece.at == dict(items))
        columns = np.arange(problem.dim)
        # `model.sees` names the inputs that the model reads, through which a piece may depend on one indirectly.
        reads_renewed = any(
            likelihood.depends_on(problem.model.sees, name) for likelihood in likelihoods for name in renewed
        )
        # An input may move another one that is conditional on it, so then any of them may matter.
        if reads_renewed or problem.inputs.has_conditional:
            for input_columns in renewed.values():
                columns[input_columns] = np.arange(dim, dim + len(input_columns))
                dim += len(input_columns)
        needs_model = any(likelihood.needs_model for likelihood in likelihoods)
        setting = setting_of(problem_then) if needs_model else NO_SETTING
        occasions.append(Occasion(problem_then, likelihoods, columns, fixed, setting))
    return occasions, dim


class JointLikelihood:
    """The product of the likelihoods of all the pieces of evidence.

    Attributes
    ----------
    occasions
        The pieces, grouped by the parameter values at which they were found.
    dim
        The number of columns of a whole point.
    reader
        What knows the layout of the model's outputs.
    calls
        Those of the `occasions` that need a call of the model for each point. They are not calls that were made.
    pieces
        The likelihood of each piece, in the order of the occasions.
    """

    def __init__(self, occasions: Sequence[Occasion], dim: int, reader: MarginReader) -> None:
        self.occasions = occasions
        self.dim = dim
        self.reader = reader
        self.calls = [occasion for occasion in occasions if occasion.setting != NO_SETTING]
        self.pieces = [likelihood for occasion in occasions for likelihood in occasion.likelihoods]

    def rows(self, u: Array) -> list[Array]:
        """Return the model's rows on each occasion, for the whole points `u`."""
        return [occasion.rows(u) for occasion in self.occasions]

    def agreements(
        self, rows: Sequence[Array], outputs: Sequence[Array], *, is_guess: bool = False
    ) -> Iterator[Agreement]:
        """Yield how well some points agree with each piece in turn.

        `rows` has an array for each occasion, and `outputs` has one for each occasion that needs the model. Each array
        has a row for each point. `is_guess` says that the outputs are predicted, and so may have values that no call
        gives.
        """
        remaining_outputs = iter(outputs)
        for occasion, occasion_rows in zip(self.occasions, rows):
            occasion_outputs = next(remaining_outputs) if occasion.setting != NO_SETTING else occasion_rows[:, :0]
            for likelihood in occasion.likelihoods:
                if likelihood.needs_model and self.reader.output_layout is None:
                    # No call has worked yet, so every point is ruled out.
                    yield Agreement(
                        log_likelihood=np.zeros(len(occasion_outputs)), shortfall=np.full(len(occasion_outputs), np.inf)
                    )
                else:
                    yield likelihood(occasion_rows, occasion_outputs, self.reader.output_layout, is_guess=is_guess)

    def at_rows(self, rows: Sequence[Array], outputs: Sequence[Array], *, is_guess: bool = False) -> Array:
        """Return the log likelihood of each point under all the pieces together.

        `rows` has an array for each occasion, and `outputs` has one for each occasion that needs the model, each with a
        row for each point. `is_guess` says that the outputs are predicted. A point that a piece rules out gets -inf,
        and a call that gave no number is taken to contradict the evidence.
        """
        total = np.zeros(len(rows[0]))
        for logs, shortfall in self.agreements(rows, outputs, is_guess=is_guess):
            total += np.where(shortfall > 0, -np.inf, logs)
        return total

    def log_likelihood(self, u: Array, outputs: Sequence[Array]) -> Array:
        """Return the log likelihood at the whole points `u`.

        `outputs` has the model's outputs at those points, with an array for each occasion that needs the model.
        """
        return self.at_rows(self.rows(u), outputs)
