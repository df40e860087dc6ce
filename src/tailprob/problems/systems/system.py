"""Combines the margins of failure modes into the margin g of their system.

A margin is a limit state's value, and is <= 0 at failure. A gate that needs k failed parts has the k-th smallest of
their margins: the minimum for a series system, and the maximum for a parallel one.

Here `margins` has a column for each element of each mode, and `modes` has one column for each mode. Both have a
row for each of n points. A *mode* is a named way to fail, and its *elements* are the entries of its margin if that is a
vector. A gate's *parts* are modes or other gates.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, Indices, Mask, floats
from tailprob.errors import InputError
from tailprob.models.outputs import Layout
from tailprob.problems.systems.gates import Gate

# A mode that does not vary is scaled to lie this many spreads from 0, so that it hides no other mode's slope.
_FLAT_MODE_DISTANCE = 40.0
# A spread under this share of a mode's median is only rounding.
_ROUNDING = 1e-12
# This turns a normal distribution's median absolute deviation into its standard deviation.
_MAD_TO_SD = 1.4826


@dataclass(frozen=True, eq=False)
class Node:
    """A gate whose modes are given by their columns.

    Attributes
    ----------
    needed : int
        The number of its parts that must fail for it to fail.
    modes : ndarray
        The columns of the modes among its parts.
    nodes : tuple of Node
        The gates among its parts.
    """

    needed: int
    modes: Indices
    nodes: tuple["Node", ...] = ()

    @classmethod
    def of(cls, gate: Gate, columns: Mapping[str, int]) -> "Node":
        """Return the node of a gate, given the column of each mode by name."""
        names = [part for part in gate.parts if isinstance(part, str)] if gate.parts else list(columns)
        if (gate.needed or 0) > len(gate.parts or names):
            raise InputError(f"fails asks for at least {gate.needed} modes, but there are {len(names)}.")
        nodes = tuple(cls.of(part, columns) for part in gate.parts if isinstance(part, Gate))
        return cls(gate.needed or len(names), np.array([columns[name] for name in names], np.intp), nodes)

    def value(self, modes: Array) -> Array:
        """Return the gate's margin, with shape (n,), which is <= 0 exactly where the gate fails."""
        part_margins = self._part_margins(modes)
        if self.needed == 1:
            return floats(part_margins.min(axis=1))
        if self.needed == part_margins.shape[1]:
            return floats(part_margins.max(axis=1))
        return np.partition(part_margins, self.needed - 1, axis=1)[:, self.needed - 1]

    def blame(self, modes: Array, weights: Array) -> Array:
        """Return each mode's part of the `weights` of the points that fail the gate, with shape (modes,).

        A point's weight is split evenly among the parts that fail there, and an inner gate splits its part further.

        `modes` holds the modes' margins at n points, and `weights` a weight for each point, with shape (n,).
        """
        fails = self._part_margins(modes) <= 0
        counts = fails.sum(axis=1)
        weight_per_part = np.where(counts >= self.needed, weights / np.maximum(counts, 1), 0)
        mode_weights = weight_per_part @ fails[:, : len(self.modes)]
        direct = np.bincount(self.modes, mode_weights, modes.shape[1]).astype(float)
        return floats(direct + sum(node.blame(modes, weight_per_part) for node in self.nodes))

    def is_failed_by(self, count: int) -> Mask:
        """Return, for each of the system's `count` modes, whether its failure alone fails the gate."""
        failed_parts = np.bincount(self.modes, minlength=count) + sum(node.is_failed_by(count) for node in self.nodes)
        return np.asarray(failed_parts >= self.needed)

    def _part_margins(self, modes: Array) -> Array:
        """Return a column of margins for each part: first the gate's modes, and then its inner gates."""
        takes_all_in_order = np.array_equal(self.modes, np.arange(modes.shape[1]))
        mode_margins = modes if takes_all_in_order else modes[:, self.modes]
        if not self.nodes:
            return mode_margins
        return np.column_stack([mode_margins, *(node.value(modes) for node in self.nodes)])


class System:
    """A system of failure modes. Each mode is a block of columns of the margins, and fails where any of them does.

    Modes are compared in units of their own spread, which the first batch fixes. A lone mode keeps its units.

    Parameters
    ----------
    layout : Layout
        The names of the margins' columns. Unnamed columns are modes called "0", "1" and so on.
    gate : Gate
        Which modes must fail for the system to fail.
    only : str, optional
        The one mode to keep.

    Attributes
    ----------
    names : tuple of str
        The names of the modes.
    has_modes : bool
        False if the model gives one unnamed number.
    root : Node
        The gate, over the modes' columns.
    is_used : ndarray of shape (modes,)
        Whether the gate reads each mode.
    is_series : bool
        Whether each mode that is used fails the system alone.
    scales : ndarray of shape (modes,), or None
        What each mode's margin is divided by. It is None until a batch has shown the spreads.
    """

    def __init__(self, layout: Layout, gate: Gate, only: str | None = None) -> None:
        self.layout = layout
        self.has_modes = layout.is_named or layout.width > 1
        columns = layout.columns if layout.is_named else {str(i): i for i in range(layout.width)}
        mentioned = list(gate.names())
        if only is not None:
            mentioned.append(only)
        for name in mentioned:
            check_mode(str(name), columns if self.has_modes else ())
        if only is not None:
            columns = {only: columns[only]}
        self.names = tuple(columns)
        self._slices = [place if isinstance(place, slice) else slice(place, place + 1) for place in columns.values()]
        self._starts = np.array([elements.start for elements in self._slices], np.intp)
        self.root = Node.of(gate, {name: i for i, name in enumerate(self.names)})
        self.is_used: Mask = np.isin(self.names, list(gate.names()) or self.names)
        self.is_series = bool(self.root.is_failed_by(len(self.names))[self.is_used].all())
        self.scales: Array | None
        self.forget_scales()

    def forget_scales(self) -> None:
        """Let the next batch fix the modes' scales anew. A method does so if its first points were no fair sample."""
        self.scales = None if self.is_used.sum() > 1 else np.ones(len(self.names))

    @property
    def is_plain(self) -> bool:
        """Whether there is one margin only, which is then g itself."""
        return self.layout.width == 1

    @property
    def used_columns(self) -> Indices:
        """The columns of the margins that belong to the modes which the gate reads."""
        used = [elements for elements, is_used in zip(self._slices, self.is_used) if is_used]
        return np.concatenate([np.arange(elements.start, elements.stop) for elements in used])

    @functools.cached_property
    def fails_alone(self) -> Mask:
        """Whether each column of the margins belongs to a mode whose failure alone fails the system."""
        fails_alone = np.zeros(self.layout.width, bool)
        for elements, is_enough in zip(self._slices, self.root.is_failed_by(len(self.names))):
            fails_alone[elements] = is_enough
        return fails_alone

    def elements(self, mode: int) -> slice:
        """Return the columns of the margins that belong to the mode with this index."""
        return self._slices[mode]

    def modes(self, margins: Array) -> Array:
        """Return each mode's least margin in its own units, with shape (n, modes)."""
        if len(self._slices) == self.layout.width:
            return margins
        if len(self._slices) == 1:
            return floats(margins[:, self._slices[0]].min(axis=1, keepdims=True))
        return np.minimum.reduceat(margins, self._starts, axis=1)

    def value(self, modes: Array) -> Array:
        """Return the system's margin g, with shape (n,). If the scales are not yet known, these points fix them."""
        if self.is_plain:
            return modes[:, 0]
        if self.scales is None:
            self.scales = _spreads(modes)
        return self.root.value(modes / self.scales)

    def deciding(self, margins: Array) -> tuple[Indices, Array]:
        """Return the column of the margins that each point's g comes from, and the scale that it is divided by.

        Both results have the shape (n,). If the scales are not yet known, these points fix them.
        """
        modes = self.modes(margins)
        g = self.value(modes)
        assert self.scales is not None
        is_deciding = (modes / self.scales == g[:, None]) & self.is_used
        mode = is_deciding.argmax(axis=1)
        columns = np.arange(margins.shape[1])
        stops = np.array([elements.stop for elements in self._slices])
        is_in_mode = (columns >= self._starts[mode, None]) & (columns < stops[mode, None])
        return np.where(is_in_mode, margins, np.inf).argmin(axis=1), self.scales[mode]


def check_mode(name: str, mode_names: Collection[str]) -> None:
    """Raise an InputError unless `name` is among `mode_names`, which is empty for a model that gives one number."""
    if not mode_names:
        raise InputError(f"There is no mode {name!r}: the model gives one number. Return a dict, or give limit_states.")
    checks.one_of("mode", name, mode_names)


def _spreads(modes: Array) -> Array:
    """Return a positive scale for each column of `modes`, from its finite values.

    It is the first of these that is more than rounding: the median absolute deviation, as a standard deviation; the
    mean absolute deviation; a share of the median; and 1.
    """
    is_finite = np.isfinite(modes)
    filler = np.where(is_finite.any(axis=0), np.nan, 0)  # A column without any finite value counts as 0.
    values = np.where(is_finite, modes, filler)
    centre = np.nanmedian(values, axis=0)
    deviations = np.abs(values - centre)
    least_preferred_first = (
        np.abs(centre) / _FLAT_MODE_DISTANCE,
        np.nanmean(deviations, axis=0),
        _MAD_TO_SD * np.nanmedian(deviations, axis=0),
    )
    spreads = np.ones(modes.shape[1])
    for candidate in least_preferred_first:
        spreads = np.where(candidate > _ROUNDING * np.abs(centre), candidate, spreads)
    return spreads
