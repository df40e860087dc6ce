"""From what a user gives to `Problem`, to the checked parts that it is made of."""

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

ModelSpec = Callable[..., Outputs] | Command | Offline | str | Mapping[str, str] | None


def checked_parameters(parameters: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(parameters, Mapping):
        raise InputError('parameters is a dict by name, such as {"h": 400}.')
    return {name: checks.finite_number(f"The parameter {name}", value) for name, value in parameters.items()}


def inputs_at(function: Callable[..., Any], parameters: Mapping[str, float]) -> Inputs:
    taken, missing = keywords_of(function, parameters) or (list(parameters), [])
    for name in missing:
        raise InputError(f"The function that gives the inputs takes {name!r}, which is not among the parameters.")
    inputs = as_inputs(function(**{name: parameters[name] for name in taken}))
    inputs.sources = inputs.sources | set(taken)
    return inputs


def arguments_of(inputs: Inputs, parameters: Mapping[str, float], definitions: Definitions) -> Arguments:
    names = [*inputs.columns, *parameters, *definitions.texts]
    for name in (name for name in (*parameters, *definitions.texts) if names.count(name) > 1):
        raise InputError(f"{name!r} is given twice, among the inputs, parameters and definitions. Rename one.")
    return Arguments(
        inputs.columns, inputs.size, inputs.named, tuple(parameters), definitions, frozenset(inputs.sources)
    )


def model_of(spec: ModelSpec, arguments: Arguments, *, in_jax: bool, block: int | None, **options: bool) -> Model:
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
    if model.is_offline and gradient is not None:
        raise InputError("An offline model takes no gradient. Leave it out.")
    if isinstance(gradient, str):
        if gradient != "jax" or not isinstance(model, FunctionModel):
            raise InputError(f'gradient is a function, or "jax" for a function of JAX arrays, not {gradient!r}.')
        return JaxGradientModel(model)
    if gradient is None:
        return None
    given = GradientModel(gradient, arguments, **options)
    given.sees, given.random_columns = model.sees, inputs.random_columns
    return given


def check_before_any_call(limit_states: LimitStates, spec: ModelSpec) -> None:
    """Whatever can be told without knowing the outputs' lengths."""
    arguments, modes = limit_states.arguments, limit_states.modes
    if spec is None:
        Margins(limit_states, Layout((), ()))
    if isinstance(spec, Command | Offline) and spec.outputs:
        for name, mode in modes.items():
            names_used(name, mode, [*spec.outputs, *arguments.lengths, *arguments.definitions.texts])


def untaken_names(
    arguments: Arguments, limit_states: LimitStates | None, spec: ModelSpec, model: Model
) -> frozenset[str]:
    """The inputs and parameters that reach neither the model nor a limit state, where that can be told."""
    if not (callable(spec) or (isinstance(spec, Offline) and spec.inputs and limit_states)):
        return frozenset()
    used = {*(model.sees or ()), *arguments.sources, *(limit_states.names_used() if limit_states else ())}
    return frozenset(arguments.lengths.keys() - arguments.definitions.reach(used))
