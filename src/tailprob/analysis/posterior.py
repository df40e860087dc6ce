"""Each input before and after the evidence."""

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


class Summary(NamedTuple):
    """`low` and `high` are the 5% and 95% fractiles."""

    mean: float
    sd: float
    low: float
    median: float
    high: float


class Change(NamedTuple):
    before: Summary
    after: Summary


class HasResult(Protocol):
    @property
    def result(self) -> Result: ...


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Mapping[str, Change]):
    """A `Change` for each random input, by label. `before` and `after` are equally weighted samples, one a row."""

    labels: tuple[str, ...]
    before: Array
    after: Array

    def __getitem__(self, label: str) -> Change:
        if label not in self.labels:
            raise KeyError(label)
        column = self.labels.index(label)
        return Change(*(_summary(x[:, column]) for x in (self.before, self.after)))

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def most_changed(self, most: int) -> list[str]:
        """By the largest gap between the two distribution functions."""
        gaps = []
        for before, after in zip(np.sort(self.before, axis=0).T, np.sort(self.after, axis=0).T):
            shares = [
                np.searchsorted(own, after[:: len(after) // 100], side="right") / len(own) for own in (before, after)
            ]
            gaps.append(np.abs(shares[0] - shares[1]).max())
        return [self.labels[i] for i in np.argsort(gaps, kind="stable")[::-1][:most]]

    def table(self, most: int = _MOST_SHOWN) -> TextTable:
        shown = self.labels if len(self) <= most else self.most_changed(most)
        header = [
            "input",
            *(f"{figure} {when}" for when in ("before", "after") for figure in ("mean", "sd", "5% to 95%")),
        ]
        rows = [[label, *(cell for own in self[label] for cell in _cells(own))] for label in shown]
        some = f" (the {most} that moved most, of {len(self):,})" * (len(self) > most)
        return TextTable(f"The inputs before and after the evidence{some}", header, rows)

    def to_dict(self) -> dict[str, Any]:
        changes = {label: {"before": own.before._asdict(), "after": own.after._asdict()} for label, own in self.items()}
        return dict(records.plain(changes))

    def __str__(self) -> str:
        return str(self.table())

    def __repr__(self) -> str:
        return f"<Posterior of {len(self):,} inputs>"


def posterior(result: Result | HasResult) -> Posterior:
    """From a result of a problem with evidence, or from a lifetime, where survival counts as evidence too."""
    own = getattr(result, "result", result)
    if not isinstance(own, Result) or (u := own.posterior_points) is None:
        raise InputError(
            "This needs what tp.estimate or tp.lifetime gave for a problem with evidence, from problem.given(...)."
        )
    inputs, rng = inputs_of(own), np.random.default_rng(0)
    plain = special.ndtri(qmc.LatinHypercube(inputs.dim, scramble=False, seed=rng).random(len(u)))
    columns = inputs.random_columns
    return Posterior(
        tuple(inputs.labels[i] for i in columns), *(inputs.to_x(points)[:, columns] for points in (plain, u))
    )


def _summary(values: Array) -> Summary:
    return Summary(float(values.mean()), float(values.std()), *np.quantile(values, [0.05, 0.5, 0.95]).tolist())


def _cells(summary: Summary) -> list[str]:
    digits = int(np.clip(np.log10(abs(summary.mean) / (summary.sd or abs(summary.mean) or 1) + 1) + 2.5, 3, 9))
    mean, low, high = (f"{float(f'{x:.{digits}g}'):.9g}" for x in (summary.mean, summary.low, summary.high))
    return [mean, f"{float(f'{summary.sd:.2g}'):g}", f"{low} to {high}"]
