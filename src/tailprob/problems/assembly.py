"""Checks the arguments of `Problem`, and builds its inputs and its models from them.

A *model* computes outputs from the inputs and the parameters. A *limit state* turns those into a margin, which is <= 0
at failure. A *definition* is a named formula that either of them may use.

`spec` is the model as the user gave it: a function, a formula or a dict of them, a `Command` that starts a program, an
`Offline` solver that the user runs elsewhere, or None. `arguments` holds the names that formulas and functions may use.
A failure *mode* is a named limit state. The inputs' `sources` are the parameters that their distributions depend on.
"""

from collections.abc import Callable, Mapping
from typing import Any

from tailprob.basics import checks
from tailprob.errors import InputError
from tailprob.inputs.joint import Inputs, as_inputs
from tailprob.models.arguments import Arguments, keywords_of
from tailprob.models.base import Model
from tailprob.models.commands.command import Command, CommandModel
from tailprob.models.functions.definitions import Definitions
from tailprob.models.functions.function import FormulaModel, FunctionModel
from tailprob.models.functions.gradients import GradientModel, JaxGradientModel
from tailprob.models.offline import Offline, OfflineModel
from tailprob.models.outputs import Layout, Outputs
from tailprob.problems.systems.limit_states import LimitStates, Margins, names_used

# The ways in which a user may give a model. None means that the limit states read the inputs directly.
ModelSpec = Callable[..., Outputs] | Command | Offline | str | Mapping[str, str] | None


def checked_parameters(parameters: Mapping[str, float]) -> dict[str, float]:
    """Return the parameters as floats by name, and refuse any that is not a finite number."""
    if not isinstance(parameters, Mapping):
        raise InputError('parameters is a dict by name, such as {"h": 400}.')
    return {name: checks.finite_number(f"The parameter {name}", value) for name, value in parameters.items()}


def inputs_at(function: Callable[..., Any], parameters: Mapping[str, float]) -> Inputs:
    """Return the inputs that a user's function of the parameters gives at these values.

    The parameters that the function takes are added to the inputs' `sources`.
    """
    taken, missing = keywords_of(function, parameters) or (list(parameters), [])
    if missing:
        raise InputError(f"The function that gives the inputs takes {missing[0]!r}, which is not among the parameters.")
    inputs = as_inputs(function(**{name: parameters[name] for name in taken}))
    inputs.sources = inputs.sources | set(taken)
    return inputs


def arguments_of(inputs: Inputs, parameters: Mapping[str, float], definitions: Definitions) -> Arguments:
    """Return the names that a problem's formulas and functions may use, and refuse a name that is given twice."""
    names = [*inputs.columns, *parameters, *definitions.texts]
    for name in (*parameters, *definitions.texts):
        if names.count(name) > 1:
            raise InputError(f"{name!r} is given twice, among the inputs, parameters and definitions. Rename one.")
    return Arguments(
        inputs.columns, inputs.size, inputs.named, tuple(parameters), definitions, frozenset(inputs.sources)
    )


def model_of(spec: ModelSpec, arguments: Arguments, *, in_jax: bool, block: int | None, **options: bool) -> Model:
    """Return the model for a user's command, offline solver, formulas or function.

    Parameters
    ----------
    spec : callable, str, dict of str, Command, Offline or None
        The model as the user gave it. None gives a model without outputs.
    arguments : Arguments
        The names that it may use.
    in_jax : bool
        Whether formulas or a function are called with JAX arrays.
    block : int or None
        A fixed number of rows for each of their calls, or None for any number.
    **options : bool
        Keywords for a function's model only: `vectorized` says whether it takes all points at once.
    """
    if isinstance(spec, Command):
        return CommandModel(spec, arguments)
    if isinstance(spec, Offline):
        return OfflineModel.of(spec, arguments)
    if spec is None or isinstance(spec, str | Mapping):
        if isinstance(spec, Mapping) and not (spec and all(isinstance(text, str) for text in spec.values())):
            raise InputError("A dict as the model holds formulas. For functions by mode, use limit_states.")
        return FormulaModel({} if spec is None else spec, arguments, in_jax=in_jax, block=block)
    return FunctionModel(spec, arguments, in_jax=in_jax, block=block, **options)


def gradient_model_of(
    gradient: Any, model: Model, inputs: Inputs, arguments: Arguments, options: Mapping[str, Any]
) -> Model | None:
    """Return the model that computes the gradient of `model`, or None if the user gave no `gradient`.

    Parameters
    ----------
    gradient : callable, "jax" or None
        The user's function for the derivatives, or "jax" to have JAX differentiate the model.
    model : Model
        The problem's model.
    inputs : Inputs
        The joint distribution, which says which columns are random.
    arguments : Arguments
        The names that the function may take.
    options : mapping
        How the function is called: `vectorized` and `block`, as for `Problem`.
    """
    if model.is_offline and gradient is not None:
        raise InputError("An offline model takes no gradient. Leave it out.")
    if isinstance(gradient, str):
        if gradient != "jax" or not isinstance(model, FunctionModel):
            raise InputError(f'gradient is a function, or "jax" for a function of JAX arrays, not {gradient!r}.')
        return JaxGradientModel(model)
    if gradient is None:
        return None
    gradient_model = GradientModel(gradient, arguments, **options)
    gradient_model.sees = model.sees
    gradient_model.random_columns = inputs.random_columns
    return gradient_model


def is_made_of_formulas(spec: ModelSpec, limit_states: Mapping[str, object] | None) -> bool:
    """Return whether the model and all the limit states are formulas, which makes a problem cheap by default."""
    are_limit_states_formulas = all(isinstance(mode, str) for mode in (limit_states or {}).values())
    return isinstance(spec, str | Mapping | None) and are_limit_states_formulas


def declared_modes(spec: ModelSpec, limit_states: Mapping[str, object] | None) -> tuple[str, ...] | None:
    """Return the names of the failure modes, or None if only a call of the model can show them."""
    if limit_states:
        return tuple(limit_states)
    if isinstance(spec, Offline):
        return tuple(dict.fromkeys(spec.outputs))
    outputs = spec.outputs if isinstance(spec, Command) else spec
    return tuple(outputs) if isinstance(outputs, Mapping) else None


def check_before_any_call(limit_states: LimitStates, spec: ModelSpec) -> None:
    """Refuse limit states with unknown names, as far as that can be told without calling the model."""
    arguments = limit_states.arguments
    if spec is None:
        Margins(
            limit_states, Layout(names=(), lengths=())
        )  # Without outputs they can be compiled at once, which checks them.
    if isinstance(spec, Command | Offline) and spec.outputs:
        available = [*spec.outputs, *arguments.lengths, *arguments.definitions.texts]
        for name, mode in limit_states.modes.items():
            names_used(name, mode, available)


def unused_names(
    arguments: Arguments, limit_states: LimitStates | None, spec: ModelSpec, model: Model
) -> frozenset[str]:
    """Return the inputs and parameters that reach neither the model nor a limit state.

    That is checked for a function, and for an offline model that lists its inputs. For other models the set is empty.
    """
    if not (callable(spec) or (isinstance(spec, Offline) and spec.inputs and limit_states)):
        return frozenset()
    # `sees` holds the names that the model is given, and `reach` adds those that definitions lead to.
    used = {*(model.sees or ()), *arguments.sources}
    if limit_states:
        used |= limit_states.names_used()
    return frozenset(arguments.lengths.keys() - arguments.definitions.reach(used))
