"""The distribution of each input before the evidence (its prior) and after it (its posterior).

*Evidence* is what was observed of the structure, such as a measurement or a survived load. A *label* is the name of
one scalar input, such as "R" or "load[2]". u is a point in standard normal space, and sd is a standard deviation.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special
from scipy.stats import qmc

from tailprob.analysis.samples import inputs_of
from tailprob.basics import records
from tailprob.basics.arrays import Array
from tailprob.basics.text_tables import TextTable
from tailprob.errors import InputError
from tailprob.result import Result

_MOST_SHOWN = 20
# Two distribution functions are compared at about this many points.
_COMPARED_POINTS = 100


class Summary(NamedTuple):
    """The distribution of one input in five figures, in the input's unit.

    Attributes
    ----------
    mean, sd : float
        The mean and the standard deviation.
    low, median, high : float
        The 5%, 50% and 95% fractiles.
    """

    mean: float
    sd: float
    low: float
    median: float
    high: float


class Change(NamedTuple):
    """What the evidence does to one input.

    Attributes
    ----------
    before, after : Summary
        The input's distribution without the evidence, and given it.
    """

    before: Summary
    after: Summary


class HasResult(Protocol):
    """An answer that holds a `Result`, as a service life does."""

    @property
    def result(self) -> Result:
        """The result behind the answer."""


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Mapping[str, Change]):
    """Each random input before and after the evidence, as `posterior` returns it. Print it for a table.

    It is a mapping by label. An entry has `before` and `after`, and each of those has `mean`, `sd`, `median`, and the
    5% and 95% fractiles `low` and `high`. So ``updated["R"].after.mean`` is the posterior mean of R.

    Attributes
    ----------
    labels : tuple of str
        The names of the random inputs.
    before, after : ndarray, shape (n, len(labels))
        Equally weighted samples of the inputs without the evidence and given it, in the user's units.
    """

    labels: tuple[str, ...]
    before: Array
    after: Array

    def __getitem__(self, label: str) -> Change:
        if label not in self.labels:
            raise KeyError(label)
        column = self.labels.index(label)
        return Change(_summary(self.before[:, column]), _summary(self.after[:, column]))

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def most_changed(self, most: int) -> list[str]:
        """Return the labels of the inputs that the evidence moved most.

        Parameters
        ----------
        most : int
            The most labels to return.

        Returns
        -------
        list of str
            The labels, by the largest gap between the distribution functions before and after, largest first.
        """
        gaps = []
        for before, after in zip(np.sort(self.before, axis=0).T, np.sort(self.after, axis=0).T):
            points = after[:: len(after) // _COMPARED_POINTS]
            shares_before = np.searchsorted(before, points, side="right") / len(before)
            shares_after = np.searchsorted(after, points, side="right") / len(after)
            gaps.append(np.abs(shares_before - shares_after).max())
        largest_first = np.argsort(gaps, kind="stable")[::-1]
        return [self.labels[column] for column in largest_first[:most]]

    def table(self, most: int = _MOST_SHOWN) -> TextTable:
        """Return the table of each input's mean, sd and 90% range, before and after the evidence.

        Parameters
        ----------
        most : int, default 20
            If there are more inputs than this, only those that moved most are shown.

        Returns
        -------
        TextTable
            The table, which prints as text.
        """
        title = "The inputs before and after the evidence"
        labels = list(self.labels)
        if len(self) > most:
            title += f" (the {most} that moved most, of {len(self):,})"
            labels = self.most_changed(most)
        header = ["input", "mean before", "sd before", "5% to 95% before", "mean after", "sd after", "5% to 95% after"]
        rows = []
        for label in labels:
            change = self[label]
            rows.append([label, *_cells(change.before), *_cells(change.after)])
        return TextTable(title, header, rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the summaries as plain data for strict JSON.

        Returns
        -------
        dict
            By label, the figures "before" and "after" the evidence.
        """
        changes = {
            label: {"before": change.before._asdict(), "after": change.after._asdict()}
            for label, change in self.items()
        }
        return dict(records.plain(changes))

    def __str__(self) -> str:
        return str(self.table())

    def __repr__(self) -> str:
        return f"<Posterior of {len(self):,} inputs>"


def posterior(result: Result | HasResult) -> Posterior:
    """Return the distribution of each input before and after the evidence, with no further call of the model.

    Parameters
    ----------
    result : Result or Lifetime
        What `estimate` or `lifetime` returned for a problem with evidence, from ``problem.given(...)``. In a service
        life, the survival so far counts as evidence too.

    Returns
    -------
    Posterior
        Summaries by input, and the samples behind them.

    Raises
    ------
    InputError
        If the problem had no evidence, or the result was loaded without its problem.
    """
    estimate = getattr(result, "result", result)
    if not isinstance(estimate, Result) or estimate.posterior_points is None:
        raise InputError(
            "This needs what tp.estimate or tp.lifetime gave for a problem with evidence, from problem.given(...)."
        )
    inputs = inputs_of(estimate)
    posterior_u = estimate.posterior_points
    # A Latin hypercube gives each input's prior almost without sampling noise.
    hypercube = qmc.LatinHypercube(inputs.dim, scramble=False, seed=np.random.default_rng(0))
    prior_u = special.ndtri(hypercube.random(len(posterior_u)))
    columns = inputs.random_columns
    labels = tuple(inputs.labels[column] for column in columns)
    return Posterior(labels, inputs.to_x(prior_u)[:, columns], inputs.to_x(posterior_u)[:, columns])


def _summary(values: Array) -> Summary:
    """Return the mean, the sd and three fractiles of `values`, which are equally weighted samples of one input."""
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95]).tolist()
    return Summary(float(values.mean()), float(values.std()), low, median, high)


def _cells(summary: Summary) -> list[str]:
    """Return a summary's mean, sd and 90% range as three cells of text, with enough digits to show the spread."""
    mean_over_sd = abs(summary.mean) / (summary.sd or abs(summary.mean) or 1)
    digits = int(np.clip(np.log10(mean_over_sd + 1) + 2.5, 3, 9))

    def rounded(value: float) -> str:
        return format(float(f"{value:.{digits}g}"), ".9g")

    sd = float(f"{summary.sd:.2g}")
    return [rounded(summary.mean), f"{sd:g}", f"{rounded(summary.low)} to {rounded(summary.high)}"]
