"""Modes, and the system that they make, as functions of a row of margins."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.models.outputs import Layout
from tailprob.problems.systems.gates import Gate

_FLAT = 40.0  # where a mode without any spread is put, in spreads: it then hides no other mode's slope


@dataclass(frozen=True, eq=False)
class Node:
    """A gate, with its modes as columns."""

    needed: int
    modes: Indices
    nodes: tuple["Node", ...] = ()

    @classmethod
    def of(cls, gate: Gate, columns: Mapping[str, int]) -> "Node":
        names = [part for part in gate.parts if isinstance(part, str)] if gate.parts else list(columns)
        if (gate.needed or 0) > len(gate.parts or names):
            raise InputError(f"fails asks for at least {gate.needed} modes, but there are {len(names)}.")
        nodes = tuple(cls.of(part, columns) for part in gate.parts if isinstance(part, Gate))
        return cls(gate.needed or len(names), np.array([columns[name] for name in names], np.intp), nodes)

    def value(self, modes: Array) -> Array:
        """The margin that decides: at most 0 exactly where the gate fails."""
        parts = self._parts(modes)
        if self.needed in (1, parts.shape[1]):
            return floats(parts.min(axis=1) if self.needed == 1 else parts.max(axis=1))
        return np.partition(parts, self.needed - 1, axis=1)[:, self.needed - 1]

    def blame(self, modes: Array, weights: Array) -> Array:
        """The weights of the rows that fail, split evenly among the parts that fail, and summed by mode."""
        fails = self._parts(modes) <= 0
        counts = fails.sum(axis=1)
        each = np.where(counts >= self.needed, weights / np.maximum(counts, 1), 0)
        total = np.bincount(self.modes, each @ fails[:, : len(self.modes)], modes.shape[1]).astype(float)
        return floats(total + sum(node.blame(modes, each) for node in self.nodes))

    def is_failed_by(self, count: int) -> Mask:
        """Whether each of `count` modes alone fails the gate."""
        parts = np.bincount(self.modes, minlength=count) + sum(node.is_failed_by(count) for node in self.nodes)
        return np.asarray(parts >= self.needed)

    def _parts(self, modes: Array) -> Array:
        own = modes if np.array_equal(self.modes, np.arange(modes.shape[1])) else modes[:, self.modes]
        return np.column_stack([own, *(node.value(modes) for node in self.nodes)]) if self.nodes else own


class System:
    """A mode is a run of columns of the margins, and fails where any of them does.

    Modes are compared in units of their own spread, which the first batch fixes. A lone mode keeps its units.
    """

    def __init__(self, layout: Layout, gate: Gate, only: str | None = None) -> None:
        self.layout = layout
        columns = layout.columns if layout.is_named else {str(i): i for i in range(layout.width)}
        self.has_modes = layout.is_named or layout.width > 1
        for name in [*gate.names(), *[only] * (only is not None)]:
            check_mode(str(name), columns if self.has_modes else ())
        runs = columns if only is None else {only: columns[only]}
        self.names = tuple(runs)
        self._runs = [run if isinstance(run, slice) else slice(run, run + 1) for run in runs.values()]
        self._starts = np.array([run.start for run in self._runs], np.intp)
        self.root = Node.of(gate, {name: i for i, name in enumerate(self.names)})
        self.is_used: Mask = np.isin(self.names, list(gate.names()) or self.names)
        self.is_series = bool(self.root.is_failed_by(len(self.names))[self.is_used].all())
        self.scales: Array | None
        self.forget_scales()

    def forget_scales(self) -> None:
        """For a method whose first points are no fair sample."""
        self.scales = None if self.is_used.sum() > 1 else np.ones(len(self.names))

    @property
    def is_plain(self) -> bool:
        """Whether the one margin is g itself."""
        return self.layout.width == 1

    @property
    def used_columns(self) -> Indices:
        return np.concatenate(
            [np.arange(run.start, run.stop) for run, is_used in zip(self._runs, self.is_used) if is_used]
        )

    def elements(self, mode: int) -> slice:
        return self._runs[mode]

    def modes(self, margins: Array) -> Array:
        """Each mode's least margin, in its own units."""
        if len(self._runs) == self.layout.width:
            return margins
        if len(self._runs) == 1:
            return floats(margins[:, self._runs[0]].min(axis=1, keepdims=True))
        return np.minimum.reduceat(margins, self._starts, axis=1)

    def value(self, modes: Array) -> Array:
        if self.is_plain:
            return modes[:, 0]
        if self.scales is None:
            self.scales = _spreads(modes)
        return self.root.value(modes / self.scales)

    def deciding(self, margins: Array) -> tuple[Indices, Array]:
        """The column of the margins that each row's value comes from, and what it is divided by."""
        modes = self.modes(margins)
        value = self.value(modes)
        assert self.scales is not None
        mode = ((modes / self.scales == value[:, None]) & self.is_used).argmax(axis=1)
        columns, stops = np.arange(margins.shape[1]), np.array([run.stop for run in self._runs])
        is_own = (columns >= self._starts[mode, None]) & (columns < stops[mode, None])
        return np.where(is_own, margins, np.inf).argmin(axis=1), self.scales[mode]


def check_mode(name: str, known: Collection[str]) -> None:
    if not known:
        raise InputError(f"There is no mode {name!r}: the model gives one number. Return a dict, or give limit_states.")
    checks.one_of("mode", name, known)


def _spreads(modes: Array) -> Array:
    """The median absolute deviation; the mean one where that is 0."""
    is_finite = np.isfinite(modes)
    values = np.where(is_finite, modes, np.where(is_finite.any(axis=0), np.nan, 0))
    centre = np.nanmedian(values, axis=0)
    deviations, spreads = np.abs(values - centre), np.ones(modes.shape[1])
    for choice in (np.abs(centre) / _FLAT, np.nanmean(deviations, axis=0), 1.4826 * np.nanmedian(deviations, axis=0)):
        spreads = np.where(choice > 1e-12 * np.abs(centre), choice, spreads)
    return spreads
