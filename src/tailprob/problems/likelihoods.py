"""Evaluates the likelihood of one piece of evidence at points of the inputs.

The likelihood of an observation is 1 where it holds and 0 elsewhere. That of a measurement is the product of the
error's density at each measured value less the quantity. A user's own likelihood is taken as it is.

Throughout, `rows` are what the model is given, with shape (n, inputs + parameters). `outputs` are what it returned,
with shape (n, outputs), and their `layout` names those columns. u is a point in standard normal space.

A piece of evidence has *quantities*: the formulas or functions that were observed or measured, or the user's likelihood
itself. A vector quantity has several *elements*. An observation holds if any of its *alternatives* does, and each of
those is a set of comparisons that must all hold. A comparison is given as the name of a quantity, which is the
difference of its two sides, and the `sign` by which that is compared with 0. A *mode* is a named limit state, and a
*definition* is a named formula.
"""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Mask, floats, whole_rows
from tailprob.basics.formula import CONSTANTS
from tailprob.errors import InputError
from tailprob.inputs.quantiles import Quantiles, family_of
from tailprob.models.arguments import Arguments, keywords_of
from tailprob.models.outputs import Layout
from tailprob.problems.counting import audit
from tailprob.problems.evidence import Evidence
from tailprob.problems.systems.limit_states import LimitStates, Margins

# Evidence on the inputs is tried at this many samples as soon as it is given. More would show rarer faults, later.
_TRIAL_SAMPLES = 1000
# A measurement's errors are evaluated in chunks of about this many numbers, which trades memory against speed.
_ERRORS_AT_ONCE = 2**20
# These keep a logarithm finite, and a shortfall positive.
_TINY = 1e-100
_LARGEST_LIKELIHOOD = 1e300
_NO_OUTPUTS = Layout(names=(), lengths=())


class Agreement(NamedTuple):
    """How well each of n points agrees with some evidence.

    Attributes
    ----------
    log_likelihood : ndarray of shape (n,)
        The log likelihood, up to a constant. It is given as 0 where the evidence rules the point out.
    shortfall : ndarray of shape (n,)
        0 where the point is possible. Elsewhere it is positive, and smaller the nearer the point is to agreeing.
    """

    log_likelihood: Array
    shortfall: Array


class _CompiledEvidence(NamedTuple):
    """The functions that compute a piece of evidence's quantities, once the model's outputs are known.

    Attributes
    ----------
    quantities : Margins
        Computes the quantities from the outputs, followed by the columns below.
    modes : Margins or None
        Computes the margins of those failure modes that the evidence names.
    repeats_output_as_g : bool
        Whether the model's one unnamed output comes again at the end, under the name `g`.
    """

    quantities: Margins
    modes: Margins | None
    repeats_output_as_g: bool


class Likelihood:
    """The likelihood of one piece of evidence, as a function of the model's rows and outputs.

    Parameters
    ----------
    piece : Evidence
        What was observed or measured.
    arguments : Arguments
        The inputs, parameters and definitions that it may name.
    modes : LimitStates or None
        The problem's failure modes, which it may name too.
    vectorized : bool
        Whether its functions take all points at once.

    Attributes
    ----------
    names : set of str
        The names that the evidence reads, directly or through definitions.
    needs_model : bool
        Whether it may read an output or a mode, so that it needs calls of the model.
    """

    def __init__(self, piece: Evidence, arguments: Arguments, modes: LimitStates | None, vectorized: bool) -> None:
        self.piece = piece
        self._modes = modes
        self._quantities = LimitStates(piece.quantities, arguments, vectorized, "evidence")
        self.names = self._quantities.names_used()
        argument_names = {*arguments.lengths, *arguments.definitions.texts}
        functions = [quantity for quantity in piece.quantities.values() if callable(quantity)]
        signatures = [keywords_of(function, argument_names) for function in functions]
        # A signature is a pair: the names that a function takes, and those that it needs but that are no arguments of
        # the problem. It is None for a function that may take any name.
        missing_keywords = {name for signature in signatures if signature for name in signature[1]}
        # Whatever is no argument of the problem must be an output or a mode.
        self._names_from_model = (self.names | missing_keywords) - argument_names - set(CONSTANTS)
        takes_any_keyword = None in signatures
        self.needs_model = bool(self._names_from_model) or takes_any_keyword
        self._element_count = 1  # The length of a measured quantity shows when it is first evaluated.
        self._compiled: _CompiledEvidence | None = None

    def depends_on(self, sees: Collection[str] | None, name: str) -> bool:
        """Return whether the parameter `name` may change the likelihood.

        `sees` holds the names that the model is given, or is None if it is given all.
        """
        through_modes = (
            self._modes is not None
            and bool(self._names_from_model & {*self._modes.modes})
            and name in self._modes.names_used()
        )
        through_model = self.needs_model and (sees is None or name in sees)
        return name in self.names or through_modes or through_model

    def check(self, rows_at: Callable[[Array], Array], dim: int, layout: Layout | None) -> None:
        """Refuse faulty evidence, as far as that can be told without calling the model.

        `rows_at` maps u, of shape (n, dim), to the model's rows. `layout` names the model's outputs, if known.
        """
        if self.needs_model:
            if layout is not None:
                self(rows_at(np.zeros((2, dim))), np.ones((2, layout.width)), layout, is_guess=True)
            return

        def quantities_at(points: Array) -> Array:
            return self._evaluate(rows_at(points), points[:, :0], _NO_OUTPUTS)[0]

        u = np.random.default_rng(0).standard_normal((_TRIAL_SAMPLES, dim))
        values = quantities_at(u)
        if np.isnan(values).any():
            raise InputError(
                f"The evidence {self.piece.name!r} is NaN at {np.isnan(values).any(axis=1).mean():.1%} of the inputs' "
                "values. Look for the root or the logarithm of a negative number."
            )
        audit.refuse_mixing(quantities_at, u, values, "evidence")
        self(rows_at(u), u[:, :0], _NO_OUTPUTS)

    def __call__(self, rows: Array, outputs: Array, layout: Layout | None, *, is_guess: bool = False) -> Agreement:
        """Return how well each point agrees with the evidence.

        With `is_guess`, the outputs may be such as the model never gives, so a negative likelihood is not refused.
        """
        values, columns = self._values(rows, outputs, layout)
        with np.errstate(all="ignore"):
            if self.piece.kind == "observed":
                log_likelihood = np.zeros(len(rows))
                shortfall = self._observation_shortfall(values, columns)
            elif self.piece.kind == "measured":
                log_likelihood, shortfall = self._measurement_agreement(values)
            else:
                if not (is_guess and self.needs_model):
                    self._refuse_negative(values)
                log_likelihood = _log_product(values, floor=0)
                shortfall = np.zeros(len(rows))
        shortfall = np.where(np.isnan(values).any(axis=1), np.inf, shortfall)
        has_no_likelihood = ~(log_likelihood > -np.inf)
        shortfall = np.where((shortfall <= 0) & has_no_likelihood, 1.0, shortfall)
        return Agreement(np.where(shortfall > 0, 0.0, log_likelihood), shortfall)

    @property
    def degrees_of_freedom(self) -> int:
        """The count of numbers in this piece that the inputs could fit separately. Repeated measurements are one."""
        return self._element_count if self.piece.kind == "measured" else 1

    @property
    def log_peak(self) -> float | None:
        """The log likelihood of the best possible fit, or None if only a search could find that."""
        if self.piece.kind == "likelihood":
            return None
        if self.piece.kind == "observed" or self._element_count > 1:
            return 0.0
        unbiased = self.piece.values - self._error_quantiles[1]
        candidates = floats([[unbiased.mean()], [np.median(unbiased)]])
        with np.errstate(all="ignore"):
            return float(self._measurement_agreement(candidates).log_likelihood.max())

    def sides(self, rows: Array, outputs: Array, layout: Layout | None, is_plain: Mask) -> Array:
        """Return the reference values that `margins` takes as its argument `sides`.

        `rows` and `outputs` are those of ordinary points, drawn without regard to the evidence. `is_plain` marks those
        that follow the inputs' own density, and the rest are spread wider. For a measurement, the result is 1 for each
        element whose measured value lies above the plain points' median, and else -1. Otherwise it is the largest log
        likelihood among all the points, with shape (1,).
        """
        values = self._values(rows, outputs, layout)[0]
        is_whole = whole_rows(values)
        if is_whole.any():
            values, is_plain = values[is_whole], is_plain[is_whole]
        else:
            values = np.nan_to_num(values)
        if self.piece.kind == "measured":
            # Wider points shift the median of a curved quantity, and the search would then look on the wrong side.
            median = np.median(values[is_plain] if is_plain.any() else values, axis=0)
            return np.where(self._indicated_values(values) > median, 1.0, -1.0)
        return floats(_log_product(values, _TINY).max(keepdims=True))

    def margins(self, rows: Array, outputs: Array, layout: Layout | None, sides: Array) -> Array:
        """Restate the evidence as margins, with shape (n, columns), for the search for what explains it.

        A margin is <= 0 where a point reaches or passes what was found, coming from the ordinary points that gave
        `sides`. A measured value counts as reached within two standard errors.

        A measurement has a column for each element, and other evidence has one. For a user's likelihood, the margin is
        <= 0 where the likelihood is at least the largest among the ordinary points.
        """
        values, columns = self._values(rows, outputs, layout)
        if self.piece.kind == "measured":
            repeats = len(self.piece.values) / values.shape[1]
            standard_error = np.ptp(self._error_quantiles) / 2 / math.sqrt(repeats)
            return floats(sides * (self._indicated_values(values) - values) - 2 * standard_error)
        if self.piece.kind == "likelihood":
            return floats(sides - _log_product(values, _TINY)[:, None])

        def margin(name: str, sign: str) -> Array:
            differences = values[:, columns.columns[name]].reshape(len(values), -1)
            if sign == "==":
                return floats(np.abs(differences).max(axis=1))
            if sign == "!=":
                return floats(np.where(differences == 0, 1.0, -1.0).max(axis=1))
            return floats((-differences).max(axis=1))

        by_alternative = [
            np.max([margin(name, sign) for name, sign in alternative.items()], axis=0)
            for alternative in self.piece.alternatives
        ]
        return floats(np.min(by_alternative, axis=0))[:, None]

    def _indicated_values(self, values: Array) -> Array:
        """Return the true value that the measurements point to, for each column of the quantity's `values`."""
        measurements = self.piece.values
        centre = measurements if values.shape[1] == len(measurements) else np.median(measurements)
        return floats(centre - self._error_quantiles[1])

    def _values(self, rows: Array, outputs: Array, layout: Layout | None) -> tuple[Array, Layout]:
        """Return the quantities and the names of their columns, and note their number in `_element_count`.

        The quantities have the shape (n, elements). The `outputs` are ignored if the evidence does not need the model,
        or if `layout` is None because no call has worked yet.
        """
        if not self.needs_model or layout is None:
            outputs = outputs[:, :0]
            layout = _NO_OUTPUTS
        values, columns = self._evaluate(rows, outputs, layout)
        self._element_count = values.shape[1]
        return values, columns

    def _evaluate(self, rows: Array, outputs: Array, layout: Layout) -> tuple[Array, Layout]:
        """Return the quantities and the names of their columns, compiling them at the first call."""
        if self._compiled is None:
            self._compiled = self._compile(rows[:1], outputs[:1], layout)
        readable = [outputs]
        if self._compiled.modes:
            readable.append(self._compiled.modes(rows, outputs)[0])
        if self._compiled.repeats_output_as_g:
            readable.append(outputs)
        return self._compiled.quantities(rows, np.hstack(readable))

    def _compile(self, rows: Array, outputs: Array, layout: Layout) -> _CompiledEvidence:
        """Compile the quantities for outputs of this layout. One point shows the lengths of the modes they name."""
        names = layout.names
        lengths = layout.lengths
        modes = None
        if self._modes:
            not_outputs = self._names_from_model - {*names}
            named_modes = {name: mode for name, mode in self._modes.modes.items() if name in not_outputs}
            if named_modes:
                modes = Margins(LimitStates(named_modes, self._modes.arguments, self._modes.vectorized), layout)
                mode_layout = modes(rows, outputs)[1]
                names += mode_layout.names
                lengths += mode_layout.lengths
        repeats_output_as_g = "g" in self._names_from_model - {*names} and not layout.is_named
        if repeats_output_as_g:
            names += ("g",)
            lengths += layout.lengths
        return _CompiledEvidence(Margins(self._quantities, Layout(names, lengths)), modes, repeats_output_as_g)

    def _observation_shortfall(self, values: Array, layout: Layout) -> Array:
        """Return by how much each point misses the observation's nearest alternative. It is 0 where one holds.

        `values` holds the quantities, with shape (n, elements), and `layout` names their columns. An alternative's miss
        is the sum of the absolute differences in its comparisons that do not hold. The result has the shape (n,).
        """

        def gap(name: str, sign: str) -> Array:
            differences = values[:, layout.columns[name]].reshape(len(values), -1)
            holds = {">": differences > 0, ">=": differences >= 0, "==": differences == 0, "!=": differences != 0}[sign]
            return floats(np.where(holds, 0, np.abs(differences) + _TINY).sum(axis=1))

        by_alternative = [
            np.sum([gap(name, sign) for name, sign in alternative.items()], axis=0)
            for alternative in self.piece.alternatives
        ]
        return floats(np.min(by_alternative, axis=0))

    def _measurement_agreement(self, values: Array) -> Agreement:
        """Compare the quantity's `values`, of shape (n, elements), with the measurements.

        Each error's density is divided by that of the median error, so that a perfect fit has a log likelihood near 0.
        The shortfall is the distance of the errors from their distribution's support.
        """
        measurements = self.piece.values
        if values.shape[1] not in (1, len(measurements)):
            noun = "values" if len(measurements) > 1 else "value"
            raise InputError(
                f"The evidence {self.piece.name!r} has {values.shape[1]} elements, and {len(measurements)} measured "
                f"{noun}. Give one for each, or pick an element, as in x[0]."
            )
        distribution: Any = self.piece.error
        if family_of(distribution) == "norm":
            return Agreement(self._normal_log_likelihood(values), np.zeros(len(values)))
        low, high = distribution.support()
        log_median_density = np.nan_to_num(distribution.logpdf(self._error_quantiles[1]), neginf=0)
        log_likelihoods = []
        shortfalls = []
        for chunk in np.array_split(values, 1 + len(values) * len(measurements) // _ERRORS_AT_ONCE):
            errors = measurements - chunk
            log_likelihoods.append((distribution.logpdf(errors) - log_median_density).sum(axis=1))
            outside_support = np.maximum(low - errors, 0) + np.maximum(errors - high, 0)
            shortfalls.append(np.nan_to_num(outside_support).sum(axis=1))
        return Agreement(np.concatenate(log_likelihoods), np.concatenate(shortfalls))

    def _normal_log_likelihood(self, values: Array) -> Array:
        """Return -sum((measurement - bias - value)^2) / (2 sd^2) for each row of the quantity's `values`."""
        measurements = self.piece.values
        low, bias, high = self._error_quantiles  # high - low is 2 sd.
        if values.shape[1] > 1:
            squares = np.square(measurements - bias - values).sum(axis=1)
        else:
            # The mean and the variance of repeated measurements are sufficient statistics.
            squares = len(measurements) * np.square(measurements.mean(keepdims=True) - bias - values).sum(axis=1)
            squares += len(measurements) * measurements.var()
        return floats(-2 * squares / (high - low) ** 2)

    @functools.cached_property
    def _error_quantiles(self) -> Array:
        """The quantiles of a measurement's error at the normal scores -1, 0 and 1."""
        return Quantiles(self.piece.error)(np.array([-1.0, 0.0, 1.0]))

    def _refuse_negative(self, values: Array) -> None:
        """Raise an InputError if any value of a user's likelihood is negative."""
        if (values < 0).any():
            raise InputError(
                f"The likelihood {self.piece.name!r} is negative, {values[values < 0][0]:.3g}, at some values of the "
                "inputs. It is a chance or a density, and not its logarithm. To cut it off, write max(0, ...)."
            )


def _log_product(likelihoods: Array, floor: float) -> Array:
    """Return the logarithm of the product of each row, whose entries count as at least `floor`."""
    return floats(np.log(np.clip(likelihoods, floor, _LARGEST_LIKELIHOOD)).sum(axis=1))
