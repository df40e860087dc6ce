"""A model with its random inputs, and what counts as failure."""

import copy
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any, Literal, Self, cast

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.basics.periods import parse_period
from tailprob.errors import InputError
from tailprob.inputs.joint import Inputs, InputsLike, as_inputs
from tailprob.inputs.laws import LARGEST_Z
from tailprob.inputs.quantiles import Quantiles, typical_score
from tailprob.models.arguments import Arguments
from tailprob.models.base import Model
from tailprob.models.calling.coarse import check_outputs
from tailprob.models.commands.command import Command, CommandModel
from tailprob.models.fingerprint import code_identity
from tailprob.models.functions.definitions import Definitions, number_in
from tailprob.models.offline import Offline, OfflineModel
from tailprob.models.outputs import Outputs
from tailprob.models.storage.ledger import RowLayout
from tailprob.problems.assembly import (
    ModelSpec,
    arguments_of,
    check_before_any_call,
    checked_parameters,
    gradient_model_of,
    inputs_at,
    model_of,
    untaken_names,
)
from tailprob.problems.evidence import Evidence
from tailprob.problems.likelihoods import Likelihood
from tailprob.problems.systems.gates import ANY, parse_gate
from tailprob.problems.systems.limit_states import LimitState, LimitStates
from tailprob.problems.systems.system import check_mode

_REVIEWED = 32  # points at which a command's formats are tried
OnError = Literal["raise", "failure", "safe"]


class Problem:
    """The event limit_state(X) <= 0, or the failure of a system of such modes.

    `inputs` is an int (that many standard normals), a list of SciPy marginals, a frozen
    `multivariate_normal`, a dict by name, or `Inputs`. A dict reaches the function as keyword arrays,
    and the others as one `(n, d)` array. With `vectorized=False` it gets one point. `parameters` are
    numbers that it gets as keywords. In place of a function there may be a Command, an Offline, a formula,
    or formulas by name.

    It returns `(n,)`; or several modes, as `(n, m)` or as a dict of `(n,)` and `(n, m)` arrays. `fails` is "any",
    "all", or an expression in the modes' names with `and`, `or` and `at_least(k, ...)`.

    With `limit_states`, the model's outputs are responses, and each mode is a formula or a function of
    outputs, inputs and parameters. The model may then be None. `define` names formulas that all these may use.

    `gradient` takes the model's arguments and returns `(n, d)` in the user's units, `(n, m, d)` for several
    outputs, or a dict of those by output; or it is `"jax"`. `on_error` says what a NaN or a crashed call means.
    `block` fixes the rows in one call of a vectorized function.

    `inputs` may also be a function of some of the parameters that returns them. `period` is the time that the
    probability is for, in years or as "30 days"; a result then has a return period.

    `coarse` is a cheaper model with the same outputs, whose call costs `coarse_cost` fine ones (0.01). It may be
    biased, in other units, or take only some inputs. It says where to look, and the answer is the fine model's.
    """

    warnings: tuple[str, ...] = ()
    limit_states: LimitStates | None = None
    limit_states_of_all: LimitStates | None = None  # where this is one mode alone, since evidence may name the others
    gate = ANY
    definitions: Mapping[str, str] = MappingProxyType({})
    varied: Mapping[str, float] = MappingProxyType({})  # what a sweep or a search has set, for messages to name
    _untaken: frozenset[str] = frozenset()
    _set_constants: tuple[str, ...] = ()
    _inputs_of: Callable[..., InputsLike] | None = None
    with_parameters: Callable[[Mapping[str, float]], "Problem"] | None = (
        None  # a study's own way to free its definitions
    )
    period: tuple[float, str] | None = None
    coarse_model: Model | None = None
    coarse_cost = 0.01
    vectorized = True
    evidence: tuple[Evidence, ...] = ()
    only_mode: str | None = None
    known_modes: tuple[str, ...] | None = None  # where they are known before any call

    def __init__(
        self,
        limit_state: ModelSpec,
        inputs: InputsLike | Callable[..., InputsLike],
        *,
        gradient: Callable[..., Outputs | Mapping[str, Outputs]] | Literal["jax"] | None = None,
        vectorized: bool = True,
        on_error: OnError = "raise",
        limit_states: Mapping[str, LimitState] | None = None,
        fails: str = "any",
        parameters: Mapping[str, float] | None = None,
        define: Mapping[str, str | float] | None = None,
        block: int | None = None,
        period: float | str | None = None,
        coarse: ModelSpec = None,
        coarse_cost: float | None = None,
    ) -> None:
        self._given: dict[str, Any] = {name: value for name, value in locals().items() if name != "self"}
        numbers = checked_parameters({} if parameters is None else parameters)
        if inspect.isroutine(inputs) or isinstance(inputs, functools.partial):
            self._inputs_of, inputs = inputs, inputs_at(inputs, numbers)
        inputs, self.period = as_inputs(inputs), None if period is None else parse_period(period)
        arguments = arguments_of(inputs, numbers, Definitions(define))
        block = None if block is None else checks.whole_number("block", block)
        if limit_states is not None:
            self.limit_states = LimitStates(limit_states, arguments, vectorized)
        elif limit_state is None:
            raise InputError("A problem needs a limit state: a function, or else limit_states.")
        options: dict[str, Any] = {"vectorized": vectorized, "block": block}
        model = model_of(limit_state, arguments, in_jax=gradient == "jax", **options)
        self._assemble(inputs, model, gradient_model_of(gradient, model, inputs, arguments, options), on_error)
        self.parameters, self.gate, self.definitions = numbers, parse_gate(fails), arguments.definitions.texts
        named: object = limit_states or (limit_state.outputs if isinstance(limit_state, Command) else limit_state)
        named = dict.fromkeys(named.outputs) if isinstance(named, Offline) else named
        if isinstance(named, Mapping):
            self.known_modes = tuple(named)
            for name in self.gate.names():
                check_mode(name, named)
        if isinstance(model, CommandModel):
            typical = self.model_rows(np.random.default_rng(0).standard_normal((_REVIEWED, self.dim)))
            self.warnings += tuple(model.review(typical))
        if self.limit_states is not None:
            check_before_any_call(self.limit_states, limit_state)
        self._untaken = untaken_names(arguments, self.limit_states, limit_state, model)
        self.arguments, self.vectorized = arguments, vectorized
        if coarse is not None:
            self._add_coarse(coarse, coarse_cost, vectorized=vectorized, block=None)
        elif coarse_cost is not None:
            raise InputError("coarse_cost is the cost of a coarse model's call. Give that model as coarse.")

    def _add_coarse(self, spec: ModelSpec, cost: float | None, *, vectorized: bool, block: int | None) -> None:
        self.coarse_cost = self.coarse_cost if cost is None else checks.fraction("coarse_cost", cost)
        if isinstance(spec, Offline) or (self.model.layout and not self.model.layout.width):
            raise InputError("A coarse model runs here, and stands in for a fine one: give a model for each.")
        try:
            model = model_of(spec, self.arguments, in_jax=False, block=block, vectorized=vectorized)
        except InputError as error:
            raise InputError(f"The coarse model: {error}") from None
        if model.layout and self.model.layout:
            check_outputs(model.layout, self.model.layout)
        self.coarse_model = model

    def _assemble(self, inputs: Inputs, model: Model, gradient_model: Model | None, on_error: OnError) -> None:
        checks.one_of("on_error", on_error, ("raise", "failure", "safe"))
        self.inputs, self.on_error, self.parameters = inputs, on_error, {}
        self.model, self.gradient_model = model, gradient_model
        self.warnings = (*self.warnings, *self.inputs.warnings)

    @property
    def dim(self) -> int:
        """The number of independent standard normals behind the inputs."""
        return self.inputs.dim

    def mode(self, name: str | int) -> Self:
        """The failure of one mode alone. It is the same model, so it shares a store with the whole."""
        name, alone = str(name), copy.copy(self)
        if self.known_modes is not None:
            check_mode(name, self.known_modes)
        alone.gate, alone.only_mode, alone.known_modes = ANY, name, (name,)
        alone.limit_states_of_all = self.limit_states_of_all or self.limit_states
        alone.limit_states = self.limit_states and self.limit_states.only(name)
        return alone

    @functools.cached_property
    def arguments(self) -> Arguments:
        """The names that formulas and functions of this problem may use."""
        return arguments_of(self.inputs, self.parameters, Definitions())

    def given(self, *evidence: Evidence) -> "Problem":
        """The same problem, given what `observed`, `measured` and `likelihood` describe. It shares its stores."""
        for piece in evidence:
            if not isinstance(piece, Evidence):
                raise InputError(
                    f"given takes tp.observed(...), tp.measured(...) or tp.likelihood(...): {piece!r:.60}."
                )
        problem = self.unstructured().varying({name for piece in evidence for name in piece.at})
        for piece in evidence:
            try:
                there = problem.at_evidence(piece.at)[0]
            except InputError as error:
                raise InputError(f"The evidence {piece.name!r}: {error}") from None
            layout = there.model.layout
            there.likelihood_of(piece).check(there.model_rows, there.dim, layout)
            problem._untaken -= self.arguments.definitions.reach({*there.likelihood_of(piece).names, *piece.at})
        problem.evidence = (*problem.evidence, *evidence)
        return problem

    def at_evidence(self, at: Mapping[str, float]) -> tuple[Self, dict[int, float]]:
        """The problem at those of these values that are parameters, and the normal scores of those that are inputs.

        The scores go by the inputs' columns in u.
        """
        labels = self.inputs.u_labels
        there = self.at(**{name: value for name, value in at.items() if name not in labels})
        laws, scores = there.inputs.scalar_distributions(), {}
        for name in at.keys() & set(labels):
            if (law := laws.get(labels.index(name))) is None:
                raise InputError(
                    f"at cannot fix {name!r}, since it has no distribution of its own. Make it a parameter."
                )
            score = float(typical_score(law, np.array([at[name]]))[0])
            if not abs(score) < LARGEST_Z or not np.isclose(
                Quantiles(law)(np.array([score]))[0], at[name], 1e-6, 1e-12
            ):
                raise InputError(f"at sets {name} = {at[name]:g}, which its distribution cannot give. Widen that.")
            scores[labels.index(name)] = score
        return there, scores

    @property
    def settable(self) -> dict[str, float]:
        """The values of the parameters, and of the constants among the inputs."""
        return {**self.parameters, **self.inputs.constants}

    def check_names(self) -> None:
        """An input or a parameter that nothing takes is refused.

        Evidence may take one, so this waits for a question.
        """
        for name in sorted(self._untaken):
            raise InputError(f"Neither the model, a limit state nor any evidence takes {name!r}. Is it misspelt?")

    def likelihood_of(self, piece: Evidence) -> Likelihood:
        return Likelihood(piece, self.arguments, self.limit_states_of_all or self.limit_states, self.vectorized)

    def without_evidence(self) -> Self:
        before = copy.copy(self)
        before.evidence = ()
        return before

    def offline(self) -> Self:
        """The same problem, whose model's calls are handed out instead of made. It shares its stores with this one."""
        if type(self) is not Problem:
            raise InputError(f"Only a Problem's calls can be handed out, and not those of {self!r}.")
        model, moved = self.model, copy.copy(self)
        if model.layout is None and not isinstance(model, CommandModel | OfflineModel):
            raise InputError(
                "A function's outputs are not known before it is called, so its calls cannot be handed out. "
                'Put tp.Offline(outputs=["a", "b"]) in its place; in a study, offline = true and outputs.'
            )
        if not model.is_offline and (model.layout is None or model.layout.width):
            moved.model, moved.gradient_model = OfflineModel(model.layout, model.sees, model), None
        return moved

    def at(self, **parameters: float) -> Self:
        """The same problem with other values of its parameters, its constant inputs, or its defined numbers."""
        if (freed := self.varying(parameters)) is not self:
            return freed.at(**parameters)
        constants = self.inputs.constants
        for name in parameters:
            if not self.parameters and not constants:
                raise InputError(f"{name!r} cannot be set: the problem has no parameters.")
            checks.one_of("parameter", name, [*self.parameters, *constants])
        moved, values = copy.copy(self), checked_parameters(parameters)
        moved.parameters = {name: values.get(name, value) for name, value in self.parameters.items()}
        if self._inputs_of is not None and self.inputs.sources & values.keys():
            moved.inputs = inputs_at(self._inputs_of, moved.parameters)
        wanted = {name: values.get(name, value) for name, value in constants.items()}
        if changed := {name: value for name, value in wanted.items() if name in values or name in self._set_constants}:
            moved.inputs = (moved.inputs.rebuild or moved.inputs.replacing)(changed)
            moved.inputs.sources, moved._set_constants = self.inputs.sources, tuple(changed)
        if moved.inputs.labels != self.inputs.labels or moved.dim != self.dim:
            raise InputError(f"At {values} the inputs have other names or sizes. Only their distributions may change.")
        return moved

    def varying(self, names: Collection[str]) -> Self:
        """The same problem, in which those of these definitions that are numbers have become parameters."""
        numbers = {name: number_in(self.definitions[name]) for name in names if name in self.definitions}
        for name in (name for name, number in numbers.items() if number is None):
            raise InputError(f"{name!r} is defined by other names, so it cannot vary. Vary one of those.")
        if not numbers:
            return self
        freed = cast(Self, (self.with_parameters or self._with_parameters)(cast(dict[str, float], numbers)))
        freed = freed.at(**self.parameters, **{name: self.inputs.constants[name] for name in self._set_constants})
        freed = freed.offline() if self.model.is_offline else freed
        freed.on_error, freed.evidence, freed._untaken = self.on_error, self.evidence, self._untaken
        return freed if self.only_mode is None else freed.mode(self.only_mode)

    def _with_parameters(self, numbers: Mapping[str, Any]) -> Self:
        define = {name: text for name, text in self.definitions.items() if name not in numbers}
        given: dict[str, Any] = self._given | {"define": define, "parameters": {**self.parameters, **numbers}}
        return type(self)(**given)

    def model_rows(self, u: Array) -> Array:
        """What the model is given: x, and then the parameters."""
        with np.errstate(over="ignore"):
            x = self.inputs.to_x(u)
        return np.hstack([x, np.tile(list(self.parameters.values()), (len(x), 1))]) if self.parameters else x

    def row_layout(self) -> RowLayout:
        inputs, count = self.inputs, len(self.parameters)
        return RowLayout(
            [*inputs.labels, *self.parameters],
            [*inputs.owners, *self.parameters],
            np.append(inputs.is_continuous, np.zeros(count, bool)),
            self.model_rows(np.zeros((1, self.dim)))[0],
            inputs.size,
        )

    def criteria(self) -> object:
        """What decides failure, given the outputs."""
        states = self.limit_states
        modes = (
            {name: mode if isinstance(mode, str) else code_identity("", mode) for name, mode in states.modes.items()}
            if states
            else {}
        )
        own = modes, states and states.arguments.definitions.texts, self.gate, self.only_mode, self.on_error
        return (*own, *(piece.identity() for piece in self.evidence))

    def unstructured(self) -> "Problem":
        """The same model as a plain limit state."""
        plain = Problem.__new__(Problem)
        plain.__dict__.update(self.__dict__)
        return plain

    def __repr__(self) -> str:
        return f"<{type(self).__name__} in {self.dim} dimensions>"
