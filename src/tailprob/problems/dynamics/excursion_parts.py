"""Checks the arguments of `Excursion`, and builds from them its inputs, its observer, its barriers and its steps.

An excursion is the event that an observed value of an ODE's state passes a level. Its inputs are the state's starting
values, followed by the equation's random parameters.

The *observer* is the function that gives that value from the state. A *barrier* is a level together with the direction
in which it is passed, and a *band* is a pair of levels between which the value must stay.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.inputs.blocks import Constant
from tailprob.inputs.copulas import Copula
from tailprob.inputs.joint import CorrelationKind, Inputs
from tailprob.models.ode.models import Barrier
from tailprob.models.ode.system import LinearObserver, OdeSystem

Observe = int | ArrayLike | Callable[[Array], ArrayLike]


def with_step_limits(system: OdeSystem, jump_times: Sequence[float], max_step: float | None) -> OdeSystem:
    """Return the system with steps that end at the `jump_times`, and are no longer than `max_step`."""
    times = checks.number_array("jump_times", jump_times, 1).tolist() if np.size(jump_times) else []
    max_step = None if max_step is None else checks.positive("max_step", max_step)
    steps_needed = 2 * len(times) + system.horizon / (max_step or system.horizon)
    if steps_needed > system.max_steps:
        raise InputError(f"max_step and jump_times need {steps_needed:,.0f} steps or more. Raise max_steps above that.")
    return replace(system, jump_times=tuple(sorted(times)), max_step=max_step)


def joint_inputs(
    initial: Any,
    parameters: Mapping[str, Any],
    correlation: Any,
    correlation_kind: CorrelationKind,
    copulas: Sequence[Copula],
    inputs_class: type[Inputs],
) -> Inputs:
    """Return the joint distribution of the starting state and the random `parameters`, as an `inputs_class`.

    Parameters
    ----------
    initial : int, list, dict or Inputs
        The starting state's numbers or distributions. If it is `Inputs`, its correlation and its copulas are kept.
    parameters : mapping
        The distributions of the inputs that follow the state, by name.
    correlation : array_like, dict or None
        Correlation coefficients among any of the inputs. It must be None if `initial` has its own.
    correlation_kind : str
        Which measure of correlation those are, such as "pearson".
    copulas : sequence of Copula
        Further dependence among any of the inputs.
    inputs_class : type
        `Inputs`, or a subclass that allows every input to be fixed.
    """
    is_joint = isinstance(initial, Inputs)
    states = _states_by_name(initial.marginals if is_joint else initial, may_hold_numbers=not is_joint)
    shared_names = set(states) & set(parameters)
    if shared_names:
        raise InputError(f"{min(shared_names)!r} names both a state and a parameter.")
    if is_joint:
        copulas = [*initial.copulas, *copulas]
        if initial.correlation is not None:
            if correlation is not None:
                raise InputError("Give the correlation either in initial or as correlation, not in both.")
            correlation = initial.correlated_pairs()
            correlation_kind = initial.correlation_kind
    return inputs_class({**states, **parameters}, correlation, correlation_kind=correlation_kind, copulas=[*copulas])


def _states_by_name(starts: Any, *, may_hold_numbers: bool) -> dict[str, Any]:
    """Return the starting state's distributions by name. Starts that have no names become the one vector "x".

    With `may_hold_numbers`, a plain number in a dict of `starts` becomes a constant input. In a list it always does.
    """
    if isinstance(starts, Mapping):
        return {name: _as_input(start) if may_hold_numbers else start for name, start in starts.items()}
    if isinstance(starts, Sequence | np.ndarray):
        return {"x": [_as_input(start) for start in starts]}
    return {"x": starts}


def _as_input(start: Any) -> Any:
    """Return a number as a constant input, and a distribution as it is."""
    return Constant(checks.finite_number("A fixed start", start)) if isinstance(start, Real) else start


def observer_of(observe: Observe, size: int) -> Callable[[Array], ArrayLike]:
    """Return the observed value as a function of a state of this `size`, given an index, weights or a function."""
    if callable(observe):
        return observe
    if isinstance(observe, Integral):
        if not -size <= int(observe) < size:
            raise InputError(f"observe is {observe}, but the state has the indices 0 to {size - 1}.")
        return LinearObserver(int(observe))
    weights = checks.number_array("observe", observe, 1)
    if len(weights) != size or not weights.any():
        raise InputError(f"observe must be an index, a function, or {size} weights that are not all 0.")
    return LinearObserver(weights)


def barriers_of(level: Any, side: str | None) -> list[Barrier]:
    """Return one barrier for a single level, or two for a band. A barrier is passed where sign * value >= height.

    `level` is a number or a pair (low, high). For a number, `side` says whether failure is above it ("upper" or None),
    below it ("lower"), or outside the band from its negative to itself ("both").
    """
    if side is not None:
        checks.one_of("side", side, ("upper", "lower", "both"))
    if np.ndim(level) == 0:
        level = checks.finite_number("level", level)
        if side == "lower":
            return [Barrier(sign=-1.0, height=-level)]
        if side != "both":
            return [Barrier(sign=1.0, height=level)]
        level = (-level, level)
    band = checks.number_array("level", level, 1)
    if len(band) != 2 or band[0] >= band[1] or side not in (None, "both"):
        raise InputError(
            'A two-sided level is a pair (low, high) with low < high, or a positive number with side="both".'
        )
    return [Barrier(sign=1.0, height=float(band[1])), Barrier(sign=-1.0, height=-float(band[0]))]
