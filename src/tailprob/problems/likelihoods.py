"""How well each point agrees with one piece of evidence."""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, floats, whole_rows
from tailprob.basics.formula import CONSTANTS
from tailprob.errors import InputError
from tailprob.inputs.quantiles import Quantiles, family_of
from tailprob.models.arguments import Arguments, keywords_of
from tailprob.models.outputs import Layout
from tailprob.problems.counting import audit
from tailprob.problems.evidence import Evidence
from tailprob.problems.systems.limit_states import LimitStates, Margins

_TRIED = 1000  # samples of the inputs, at which evidence on them is tried as soon as it is given
_NO_OUTPUTS = Layout((), ())
_TINY = 1e-100
_ERRORS_AT_ONCE = 2**20


class Agreement(NamedTuple):
    """A point that the evidence rules out has a positive `shortfall`, which is smaller the nearer it is to agreeing."""

    log_likelihood: Array
    shortfall: Array


class Likelihood:
    """Evidence may also name the `modes` of the problem, and `g` for a model's one unnamed output."""

    def __init__(self, piece: Evidence, arguments: Arguments, modes: LimitStates | None, vectorized: bool) -> None:
        self.piece, self._modes = piece, modes
        self._states = LimitStates(piece.quantities, arguments, vectorized, "evidence")
        known = {*arguments.lengths, *arguments.definitions.texts}
        self.names = self._states.names_used()
        taken = [keywords_of(own, known) for own in piece.quantities.values() if callable(own)]
        self._others = (self.names | {name for own in taken if own for name in own[1]}) - known - set(CONSTANTS)
        self.needs_model = bool(self._others) or None in taken
        self._elements = 1  # of a measured quantity, once it has been evaluated
        self._compiled: tuple[Margins, Margins | None, bool] | None = None

    def depends_on(self, sees: Collection[str] | None, name: str) -> bool:
        """Whether a parameter may move it, for a model that `sees` these names."""
        in_modes = (
            self._modes is not None and bool(self._others & {*self._modes.modes}) and name in self._modes.names_used()
        )
        in_model = self.needs_model and (sees is None or name in sees)
        return name in self.names or in_modes or in_model

    def check(self, rows_at: Callable[[Array], Array], dim: int, outputs: Layout | None) -> None:
        """Whatever can be told without a call."""
        if self.needs_model:
            if outputs is not None:
                self(rows_at(np.zeros((2, dim))), np.ones((2, outputs.width)), outputs, is_guess=True)
            return
        u = np.random.default_rng(0).standard_normal((_TRIED, dim))
        values = self._quantities(rows_at(u), u[:, :0], _NO_OUTPUTS)[0]
        if np.isnan(values).any():
            raise InputError(
                f"The evidence {self.piece.name!r} is NaN at {np.isnan(values).any(axis=1).mean():.1%} of the inputs' "
                "values. Look for the root or the logarithm of a negative number."
            )
        audit.refuse_mixing(
            lambda own: self._quantities(rows_at(own), own[:, :0], _NO_OUTPUTS)[0], u, values, "evidence"
        )
        self(rows_at(u), u[:, :0], _NO_OUTPUTS)

    def __call__(self, rows: Array, outputs: Array, layout: Layout | None, *, is_guess: bool = False) -> Agreement:
        """Outputs that are a guess may be such as the model never gives, so nothing is refused for them."""
        values, columns = self._values(rows, outputs, layout)
        with np.errstate(all="ignore"):
            if self.piece.kind == "observed":
                logs, shortfall = np.zeros(len(rows)), self._unmet(values, columns)
            elif self.piece.kind == "measured":
                logs, shortfall = self._of_readings(values)
            else:
                if not (is_guess and self.needs_model):
                    self._refuse_negative(values)
                logs, shortfall = np.log(np.clip(values, 0, 1e300)).sum(axis=1), np.zeros(len(rows))
        shortfall = np.where(np.isnan(values).any(axis=1), np.inf, shortfall)
        shortfall = np.where((shortfall <= 0) & ~(logs > -np.inf), 1.0, shortfall)
        return Agreement(np.where(shortfall > 0, 0.0, logs), shortfall)

    @property
    def degrees_of_freedom(self) -> int:
        """The numbers of this piece that the inputs could fit apart. Repeated readings of one quantity are one."""
        return self._elements if self.piece.kind == "measured" else 1

    @property
    def log_peak(self) -> float | None:
        """The log likelihood of the best fit, where that is known without a search."""
        if self.piece.kind == "likelihood":
            return None
        if self.piece.kind == "observed" or self._elements > 1:
            return 0.0
        values = self.piece.values - self._error_quantiles[1]
        with np.errstate(all="ignore"):
            return float(self._of_readings(floats([[values.mean()], [np.median(values)]]))[0].max())

    def sides(self, rows: Array, outputs: Array, layout: Layout | None) -> Array:
        """For `margins`: on which side of each reading ordinary points lie, or their best likelihood."""
        values = self._values(rows, outputs, layout)[0]
        values = values[whole_rows(values)] if whole_rows(values).any() else np.nan_to_num(values)
        if self.piece.kind == "measured":
            return np.where(self._expected(values) > np.median(values, axis=0), 1.0, -1.0)
        return floats(np.log(np.clip(values, _TINY, 1e300)).sum(axis=1).max(keepdims=True))

    def margins(self, rows: Array, outputs: Array, layout: Layout | None, sides: Array) -> Array:
        """Columns that are at most 0 where a point reaches or passes what was found, coming from ordinary points."""
        values, columns = self._values(rows, outputs, layout)
        if self.piece.kind == "measured":
            error = np.ptp(self._error_quantiles) / 2 / math.sqrt(len(self.piece.values) / values.shape[1])
            return floats(sides * (self._expected(values) - values) - 2 * error)
        if self.piece.kind == "likelihood":
            return floats(sides - np.log(np.clip(values, _TINY, 1e300)).sum(axis=1, keepdims=True))

        def margin(text: str, sign: str) -> Array:
            differences = values[:, columns.columns[text]].reshape(len(values), -1)
            by_sign = {"==": np.abs(differences), "!=": np.where(differences == 0, 1.0, -1.0)}
            return floats(by_sign.get(sign, -differences).max(axis=1))

        ways = [np.max([margin(*comparison) for comparison in way.items()], axis=0) for way in self.piece.alternatives]
        return floats(np.min(ways, axis=0))[:, None]

    def _expected(self, values: Array) -> Array:
        """The value of each element of the quantity that the readings point to."""
        readings = self.piece.values if values.shape[1] == len(self.piece.values) else np.median(self.piece.values)
        return floats(readings - self._error_quantiles[1])

    def _values(self, rows: Array, outputs: Array, layout: Layout | None) -> tuple[Array, Layout]:
        if not self.needs_model or layout is None:
            outputs, layout = outputs[:, :0], _NO_OUTPUTS
        values, columns = self._quantities(rows, outputs, layout)
        self._elements = values.shape[1]
        return values, columns

    def _quantities(self, rows: Array, outputs: Array, layout: Layout) -> tuple[Array, Layout]:
        if self._compiled is None:
            self._compiled = self._compile(rows[:1], outputs[:1], layout)
        own, modes, has_alias = self._compiled
        more = [modes(rows, outputs)[0]] if modes else []
        return own(rows, np.hstack([outputs, *more, *[outputs] * has_alias]))

    def _compile(self, rows: Array, outputs: Array, layout: Layout) -> tuple[Margins, Margins | None, bool]:
        names, lengths, modes = layout.names, layout.lengths, None
        if self._modes and (wanted := {k: v for k, v in self._modes.modes.items() if k in self._others - {*names}}):
            modes = Margins(LimitStates(wanted, self._modes.arguments, self._modes.vectorized), layout)
            own = modes(rows, outputs)[1]
            names, lengths = names + own.names, lengths + own.lengths
        if has_alias := "g" in self._others - {*names} and not layout.is_named:
            names, lengths = (*names, "g"), lengths + layout.lengths
        return Margins(self._states, Layout(names, lengths)), modes, has_alias

    def _unmet(self, values: Array, layout: Layout) -> Array:
        def gap(text: str, sign: str) -> Array:
            own = values[:, layout.columns[text]].reshape(len(values), -1)
            holds = {">": own > 0, ">=": own >= 0, "==": own == 0, "!=": own != 0}[sign]
            return floats(np.where(holds, 0, np.abs(own) + _TINY).sum(axis=1))

        ways = [np.sum([gap(*own) for own in way.items()], axis=0) for way in self.piece.alternatives]
        return floats(np.min(ways, axis=0))

    def _of_readings(self, values: Array) -> tuple[Array, Array]:
        """Each reading's log density is taken over that of a usual error, so that a perfect fit has about 0."""
        piece = self.piece
        if values.shape[1] not in (1, len(piece.values)):
            raise InputError(
                f"The evidence {piece.name!r} has {values.shape[1]} elements, and {len(piece.values)} measured "
                f"value{'s' * (len(piece.values) > 1)}. Give one for each, or pick an element, as in x[0]."
            )
        law: Any = piece.error
        if family_of(law) == "norm":
            # The mean and the scatter of repeated readings say all that they do.
            low, bias, high = self._error_quantiles
            readings = piece.values if values.shape[1] > 1 else piece.values.mean(keepdims=True)
            squares = len(piece.values) / len(readings) * np.square(readings - bias - values).sum(axis=1)
            squares += 0 if values.shape[1] > 1 else len(piece.values) * piece.values.var()
            return -2 * squares / (high - low) ** 2, np.zeros(len(values))
        (low, high), usual = law.support(), np.nan_to_num(law.logpdf(self._error_quantiles[1]), neginf=0)
        logs, outside = [], []
        for chunk in np.array_split(values, 1 + len(values) * len(piece.values) // _ERRORS_AT_ONCE):
            errors = piece.values - chunk
            logs.append((law.logpdf(errors) - usual).sum(axis=1))
            outside.append(np.nan_to_num(np.maximum(low - errors, 0) + np.maximum(errors - high, 0)).sum(axis=1))
        return np.concatenate(logs), np.concatenate(outside)

    @functools.cached_property
    def _error_quantiles(self) -> Array:
        """Of a reading's error, at -1, 0 and 1 standard deviations."""
        return Quantiles(self.piece.error)(np.array([-1.0, 0.0, 1.0]))

    def _refuse_negative(self, values: Array) -> None:
        if (values < 0).any():
            raise InputError(
                f"The likelihood {self.piece.name!r} is negative, {values[values < 0][0]:.3g}, at some values of the "
                "inputs. It is a chance or a density, and not its logarithm. To cut it off, write max(0, ...)."
            )
