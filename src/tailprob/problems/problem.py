"""`Problem`: a model with its random inputs, and what counts as failure.

The probability sought is P[g(X) <= 0]. The value of a limit state g is called a margin. A problem may have several
failure modes, each with a margin, which form a system. Methods work in standard normal space, whose points u the
inputs map to the physical values x.
"""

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
from tailprob.models.commands.command import CommandModel
from tailprob.models.functions.definitions import Definitions, number_in
from tailprob.models.functions.function import FunctionModel
from tailprob.models.offline import Offline, OfflineModel
from tailprob.models.outputs import Outputs
from tailprob.models.storage.ledger import RowLayout
from tailprob.problems.assembly import (
    ModelSpec,
    arguments_of,
    check_before_any_call,
    checked_parameters,
    declared_modes,
    gradient_model_of,
    inputs_at,
    is_made_of_formulas,
    model_of,
    unused_names,
)
from tailprob.problems.evidence import Evidence
from tailprob.problems.likelihoods import Likelihood
from tailprob.problems.reused_points import values_at
from tailprob.problems.systems.gates import ANY, parse_gate
from tailprob.problems.systems.limit_states import LimitState, LimitStates, identity_of
from tailprob.problems.systems.system import check_mode

# A command's number formats are tried at this many typical points, which costs no call.
_REVIEWED_POINTS = 32
_CHEAP_AND_COARSE = "A cheap model needs no coarse one. Leave out either cheap or coarse."

OnError = Literal["raise", "failure", "safe"]


class Problem:
    """The event limit_state(X) <= 0, or the failure of a system of such modes.

    Parameters
    ----------
    limit_state : callable, str, dict of str, Command, Offline or None
        The model: a function, a formula, formulas by name, an external solver, or one whose calls are handed out.
        A function gets named inputs as keyword arrays, and other inputs as one array of shape (n, d). It returns
        shape (n,); or several modes, as (n, m) or as a dict of (n,) and (n, m) arrays. A mode fails where any of its
        values is <= 0. With `limit_states`, the outputs are responses instead, and the model may be None.
    inputs : int, list, dict, Inputs or callable
        The random inputs: that many standard normals, a list of marginals, a frozen `multivariate_normal`, a dict by
        name, or `Inputs`. It may also be a function of some of the parameters that returns one of those.
    gradient : callable or "jax", optional
        A function with the model's arguments that returns its derivatives in the inputs' own units: shape (n, d),
        (n, m, d) for several outputs, or a dict of those by output. "jax" differentiates a function of JAX arrays.
        By default, methods that need a gradient take finite differences.
    vectorized : bool, default True
        Whether functions take all points of a batch at once. If False, they get one point in each call.
    on_error : {"raise", "failure", "safe"}, default "raise"
        What a NaN or a crashed call means. "raise" stops a run whose estimate would rest on such a call.
    limit_states : dict, optional
        The failure modes by name, each a formula or a function of the outputs, the inputs and the parameters.
    fails : str, default "any"
        When a system of modes fails: "any", "all", or an expression in the modes' names with `and`, `or`, brackets
        and `at_least(k, ...)`.
    parameters : dict, optional
        Numbers that functions get as keywords and that formulas may name. `at`, `sweep`, `solve` and `optimize` vary
        them.
    define : dict, optional
        Formulas or numbers by name, which the model, the limit states and evidence may all use.
    block : int, optional
        A fixed number of rows for each call of a vectorized function. By default the number varies.
    period : float or str, optional
        The time that the probability is for, in years or as text such as "30 days". A result then has a return period.
    coarse : callable, str, dict of str or Command, optional
        A cheaper model with the same outputs. It may be biased, in other units, or take only some of the inputs.
        It says where to look, and the answer is still the fine model's.
    coarse_cost : float, optional
        The cost of a call of the coarse model, in calls of the fine one. The default is 0.01.
    cheap : bool, optional
        Whether a call costs only microseconds. "auto" then fits no surrogate: it makes many more calls in less time,
        and searches with 10,000 probes. By default, a problem is cheap if it is made of formulas alone.

    Attributes
    ----------
    inputs : Inputs
        The joint distribution of the inputs.
    parameters : dict
        The values of the parameters, by name.
    cheap : bool
        Whether the model counts as cheap.
    evidence : tuple of Evidence
        What `given` has added.
    warnings : tuple of str
        What seemed amiss when the problem was made. Results repeat these.

    Raises
    ------
    InputError
        If an argument has the wrong form, or if a name is unknown or given twice.

    Examples
    --------
    >>> import tailprob as tp
    >>> inputs = {"R": tp.normal(10, 1.5), "S": tp.normal(5, 1)}
    >>> member = tp.Problem(lambda R, S, k: k * R - S, inputs, parameters={"k": 1.0})
    >>> round(tp.estimate(member, "form").reliability_index, 2)
    2.77
    >>> round(tp.estimate(member.at(k=1.2), "form").reliability_index, 2)
    3.4

    Evidence updates the probability. Here the member has carried a proof load:

    >>> tested = member.given(tp.observed("R > 8"))
    >>> tp.estimate(tested, seed=1).reliability_index > 3.5
    True
    """

    warnings: tuple[str, ...] = ()
    limit_states: LimitStates | None = None
    # A problem of one mode alone keeps the limit states of all modes, since evidence may name the others.
    limit_states_of_all: LimitStates | None = None
    gate = ANY  # This says which modes must fail for the system to fail.
    only_mode: str | None = None
    known_modes: tuple[str, ...] | None = None  # This is None where only a call can show the modes.
    definitions: Mapping[str, str] = MappingProxyType({})
    varied: Mapping[str, float] = MappingProxyType({})  # Messages name these values, which a sweep or a search has set.
    # A study sets this to its own way of making the problem again with some definitions as parameters.
    with_parameters: Callable[[Mapping[str, float]], "Problem"] | None = None
    period: tuple[float, str] | None = None
    coarse_model: Model | None = None
    coarse_cost = 0.01
    cheap = False
    is_declared_cheap = False  # This says that the user has asked for it, and is to be told if that has no effect.
    vectorized = True
    evidence: tuple[Evidence, ...] = ()
    _unused_names: frozenset[str] = frozenset()
    _changed_constants: tuple[str, ...] = ()  # These are the constant inputs that `at` has set.
    _inputs_function: Callable[..., InputsLike] | None = None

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
        cheap: bool | None = None,
    ) -> None:
        # This must come first, while the arguments are the only local names.
        self._init_arguments: dict[str, Any] = {name: value for name, value in locals().items() if name != "self"}
        parameter_values = checked_parameters({} if parameters is None else parameters)
        if inspect.isroutine(inputs) or isinstance(inputs, functools.partial):
            self._inputs_function = inputs
            inputs = inputs_at(inputs, parameter_values)
        inputs = as_inputs(inputs)
        self.period = None if period is None else parse_period(period)
        arguments = arguments_of(inputs, parameter_values, Definitions(define))
        block = None if block is None else checks.whole_number("block", block)
        if limit_states is not None:
            self.limit_states = LimitStates(limit_states, arguments, vectorized)
        elif limit_state is None:
            raise InputError("A problem needs a limit state: a function, or else limit_states.")

        options: dict[str, Any] = {"vectorized": vectorized, "block": block}
        model = model_of(limit_state, arguments, in_jax=gradient == "jax", **options)
        self._assemble(inputs, model, gradient_model_of(gradient, model, inputs, arguments, options), on_error)
        self.parameters = parameter_values
        self.gate = parse_gate(fails)
        self.definitions = arguments.definitions.texts
        self.known_modes = declared_modes(limit_state, limit_states)
        self._review_before_any_call(limit_state)
        self._unused_names = unused_names(arguments, self.limit_states, limit_state, model)
        self.arguments = arguments
        self.vectorized = vectorized

        self.cheap = is_made_of_formulas(limit_state, limit_states)
        if cheap is not None:
            self._set_cheap(cheap)
        if coarse is not None:
            self._add_coarse(coarse, coarse_cost, vectorized=vectorized, block=None)
        elif coarse_cost is not None:
            raise InputError("coarse_cost is the cost of a coarse model's call. Give that model as coarse.")

    def _assemble(self, inputs: Inputs, model: Model, gradient_model: Model | None, on_error: OnError) -> None:
        """Set the parts that every problem has. A subclass that builds its own models calls this.

        `gradient_model` computes the gradient of `model`, and is None if the user gave no gradient.
        """
        checks.one_of("on_error", on_error, ("raise", "failure", "safe"))
        self.inputs = inputs
        self.on_error = on_error
        self.parameters = {}
        self.model = model
        self.gradient_model = gradient_model
        self.warnings = (*self.warnings, *self.inputs.warnings)

    def _review_before_any_call(self, spec: ModelSpec) -> None:
        """Refuse unknown names in the gate and the limit states, and warn of a command's number formats.

        `spec` is the model as the user gave it. The *gate* says which modes must fail for the system to fail. Warnings
        are added to `warnings`.
        """
        if self.known_modes is not None:
            for name in self.gate.names():
                check_mode(name, self.known_modes)
        if isinstance(self.model, CommandModel):
            typical_rows = self.model_rows(np.random.default_rng(0).standard_normal((_REVIEWED_POINTS, self.dim)))
            self.warnings += tuple(self.model.review(typical_rows))
        if self.limit_states is not None:
            check_before_any_call(self.limit_states, spec)

    def _set_cheap(self, cheap: bool) -> None:
        """Take the user's word for whether the model is cheap, and refuse it where that cannot be."""
        if checks.flag("cheap", cheap) and (type(self) is not Problem or not isinstance(self.model, FunctionModel)):
            raise InputError("cheap is for a formula or a Python function whose call takes microseconds. Leave it out.")
        if cheap and self.coarse_model:
            raise InputError(_CHEAP_AND_COARSE)
        self.cheap = self.is_declared_cheap = bool(cheap)

    def _add_coarse(self, spec: ModelSpec, cost: float | None, *, vectorized: bool, block: int | None) -> None:
        """Set `coarse_model`, a cheaper approximation of the problem's own, fine model.

        `spec` is that approximation as the user gave it. One of its calls costs the share `cost` of a fine call, and
        None leaves `coarse_cost` as it is. `vectorized` says that it takes many points at once, and `block` fixes how
        many.
        """
        if self.is_declared_cheap:
            raise InputError(_CHEAP_AND_COARSE)
        self.cheap = False
        if cost is not None:
            self.coarse_cost = checks.fraction("coarse_cost", cost)
        # A layout names the outputs. It has no columns if the limit states read the inputs directly.
        has_no_fine_model = self.model.layout and not self.model.layout.width
        if isinstance(spec, Offline) or has_no_fine_model:
            raise InputError("A coarse model runs here, and approximates a fine one: give a model for each.")
        try:
            model = model_of(spec, self.arguments, in_jax=False, block=block, vectorized=vectorized)
        except InputError as error:
            raise InputError(f"The coarse model: {error}") from None
        if model.layout and self.model.layout:
            check_outputs(model.layout, self.model.layout)
        self.coarse_model = model

    @property
    def dim(self) -> int:
        """The number of independent standard normals behind the inputs."""
        return self.inputs.dim

    @functools.cached_property
    def arguments(self) -> Arguments:
        """The names that formulas and functions of this problem may use."""
        return arguments_of(self.inputs, self.parameters, Definitions())

    @property
    def settable(self) -> dict[str, float]:
        """The values of the parameters, and of the constants among the inputs, by name."""
        return {**self.parameters, **self.inputs.constants}

    def mode(self, name: str | int) -> Self:
        """Return the problem of one failure mode alone.

        Parameters
        ----------
        name : str or int
            The mode's name, or its column where the model returns one array.

        Returns
        -------
        Problem
            A copy that fails where that mode does. It has the same model, so it shares a store with the whole.

        Raises
        ------
        InputError
            If the modes are known before any call, and this is none of them.
        """
        name = str(name)
        if self.known_modes is not None:
            check_mode(name, self.known_modes)
        alone = copy.copy(self)
        alone.gate = ANY
        alone.only_mode = name
        alone.known_modes = (name,)
        alone.limit_states_of_all = self.limit_states_of_all or self.limit_states
        if self.limit_states is not None:
            alone.limit_states = self.limit_states.only(name)
        return alone

    def given(self, *evidence: Evidence) -> "Problem":
        """Return the same problem, conditional on some evidence.

        Parameters
        ----------
        *evidence : Evidence
            What `observed`, `measured` and `likelihood` return. It is added to any that the problem has already.

        Returns
        -------
        Problem
            A copy whose probability is P[failure | evidence]. It shares its stores with this one. Only the method
            "auto" can estimate it.

        Raises
        ------
        InputError
            If a piece names something unknown, or if it is NaN or a negative likelihood at ordinary inputs.

        Examples
        --------
        >>> import tailprob as tp
        >>> member = tp.Problem("R - S", {"R": tp.normal(10, 1.5), "S": tp.normal(5, 1)})
        >>> tested = member.given(tp.observed("R > 8"), tp.measured("R", 9.5, sd=1))
        >>> result = tp.estimate(tested, seed=1)
        >>> result.probability < result.before.probability
        True
        """
        for piece in evidence:
            if not isinstance(piece, Evidence):
                raise InputError(
                    f"given takes tp.observed(...), tp.measured(...) or tp.likelihood(...): {piece!r:.60}."
                )
        problem = self.unstructured().varying({name for piece in evidence for name in piece.at})
        for piece in evidence:
            try:
                setting = problem.at_evidence(piece.at)[0]
            except InputError as error:
                raise InputError(f"The evidence {piece.name!r}: {error}") from None
            likelihood = setting.likelihood_of(piece)
            likelihood.check(setting.model_rows, setting.dim, setting.model.layout)
            problem._unused_names -= self.arguments.definitions.reach({*likelihood.names, *piece.at})
        problem.evidence = (*problem.evidence, *evidence)
        return problem

    def at_evidence(self, at: Mapping[str, float]) -> tuple[Self, dict[int, float]]:
        """Return the problem as it was when a piece of evidence was found.

        Parameters
        ----------
        at : mapping
            The values that the evidence sets, of parameters and of random inputs.

        Returns
        -------
        problem : Problem
            A copy at those of the values that are parameters.
        scores : dict
            The normal scores of those that are random inputs, by their columns in u.
        """
        labels = self.inputs.u_labels
        setting = self.at(**{name: value for name, value in at.items() if name not in labels})
        distributions = setting.inputs.scalar_distributions()
        scores = {}
        for name in at.keys() & set(labels):
            column = labels.index(name)
            scores[column] = _normal_score(name, at[name], distributions.get(column))
        return setting, scores

    def check_names(self) -> None:
        """Raise an InputError if an input or a parameter is used by nothing.

        Evidence that is added later may use one, so this is checked only when a question is asked.
        """
        if self._unused_names:
            name = min(self._unused_names)
            raise InputError(f"Neither the model, a limit state nor any evidence takes {name!r}. Is it misspelt?")

    def likelihood_of(self, piece: Evidence) -> Likelihood:
        """Return the likelihood of a piece of evidence, as a function of this problem's inputs and outputs.

        `piece` is what `observed`, `measured` or `likelihood` returned.
        """
        return Likelihood(piece, self.arguments, self.limit_states_of_all or self.limit_states, self.vectorized)

    def without_evidence(self) -> Self:
        """Return a copy of the problem that has no evidence."""
        prior = copy.copy(self)
        prior.evidence = ()
        return prior

    def offline(self) -> Self:
        """Return the same problem, whose model's calls are handed out instead of made.

        Returns
        -------
        Problem
            A copy for `ask` and `tell`. It shares its stores with this one.

        Raises
        ------
        InputError
            If the model is a function, whose outputs are unknown before a call; or if this is no plain `Problem`.
        """
        if type(self) is not Problem:
            raise InputError(f"Only a Problem's calls can be handed out, and not those of {self!r}.")
        model = self.model
        if model.layout is None and not isinstance(model, CommandModel | OfflineModel):
            raise InputError(
                "A function's outputs are not known before it is called, so its calls cannot be handed out. "
                'Put tp.Offline(outputs=["a", "b"]) in its place; in a study, offline = true and outputs.'
            )
        problem = copy.copy(self)
        may_have_outputs = model.layout is None or model.layout.width
        if not model.is_offline and may_have_outputs:
            problem.model = OfflineModel(model.layout, model.sees, model)
            problem.gradient_model = None
        return problem

    def at(self, **parameters: float) -> Self:
        """Return the same problem at other values of its parameters.

        Parameters
        ----------
        **parameters : float
            New values of parameters, of constants among the inputs, or of definitions that are numbers.

        Returns
        -------
        Problem
            A copy with those values. All others stay as they are.

        Raises
        ------
        InputError
            If a name is none of those, or if the inputs have other names or sizes at the new values.
        """
        freed = self.varying(parameters)
        if freed is not self:
            return freed.at(**parameters)
        constants = self.inputs.constants
        for name in parameters:
            if not self.parameters and not constants:
                raise InputError(f"{name!r} cannot be set: the problem has no parameters.")
            checks.one_of("parameter", name, [*self.parameters, *constants])
        values = checked_parameters(parameters)
        moved = copy.copy(self)
        moved.parameters = {name: values.get(name, value) for name, value in self.parameters.items()}
        # The inputs' `sources` are the parameters that their distributions depend on.
        if self._inputs_function is not None and self.inputs.sources & values.keys():
            moved.inputs = inputs_at(self._inputs_function, moved.parameters)
        # Constants that were set earlier are set again, since the inputs may just have been made anew.
        changed = {
            name: values.get(name, value)
            for name, value in constants.items()
            if name in values or name in self._changed_constants
        }
        if changed:
            # Either function takes new constants by name, and returns new inputs. Only a study file's have `rebuild`.
            with_constants = moved.inputs.rebuild or moved.inputs.replacing
            moved.inputs = with_constants(changed)
            moved.inputs.sources = self.inputs.sources
            moved._changed_constants = tuple(changed)
        if moved.inputs.labels != self.inputs.labels or moved.dim != self.dim:
            raise InputError(f"At {values} the inputs have other names or sizes. Only their distributions may change.")
        return moved

    def varying(self, names: Collection[str]) -> Self:
        """Return the same problem, in which the definitions among `names` have become parameters.

        Other names are ignored, and without any definition the problem itself is returned. A definition that is no
        plain number raises an InputError.
        """
        numbers = {}
        for name in names:
            if name in self.definitions:
                number = number_in(self.definitions[name])
                if number is None:
                    raise InputError(f"{name!r} is defined by other names, so it cannot vary. Vary one of those.")
                numbers[name] = number
        if not numbers:
            return self
        remake = self.with_parameters or self._with_parameters
        freed = cast(Self, remake(numbers))
        # The new problem was made from the original arguments, so all later changes are made again.
        changed_constants = {name: self.inputs.constants[name] for name in self._changed_constants}
        freed = freed.at(**self.parameters, **changed_constants)
        if self.model.is_offline:
            freed = freed.offline()
        freed.on_error = self.on_error
        freed.cheap, freed.is_declared_cheap = self.cheap, self.is_declared_cheap
        freed.evidence = self.evidence
        freed._unused_names = self._unused_names
        return freed if self.only_mode is None else freed.mode(self.only_mode)

    def _with_parameters(self, numbers: Mapping[str, Any]) -> Self:
        """Make the problem again from its arguments, with these numbers as parameters in place of definitions."""
        define = {name: text for name, text in self.definitions.items() if name not in numbers}
        changes: dict[str, Any] = {"define": define, "parameters": {**self.parameters, **numbers}}
        return type(self)(**(self._init_arguments | changes))

    def model_rows(self, u: Array) -> Array:
        """Return what the model is given at the points u, of shape (n, dim): x, followed by the parameters."""
        with np.errstate(over="ignore"):
            x = values_at(self.inputs, u)
        if not self.parameters:
            return x
        rows = np.empty((len(x), x.shape[1] + len(self.parameters)), order="F")
        rows[:, : x.shape[1]] = x
        rows[:, x.shape[1] :] = list(self.parameters.values())
        return rows

    def row_layout(self) -> RowLayout:
        """Return the description of the columns of `model_rows` that a store needs.

        For each column it gives a label such as "load[2]", the name of its input or parameter, whether it is a
        continuous random input, and its median. Its `size` is the number of columns that the inputs take.
        """
        inputs = self.inputs
        median_row = self.model_rows(np.zeros((1, self.dim)))[0]
        return RowLayout(
            labels=[*inputs.labels, *self.parameters],
            names=[*inputs.owners, *self.parameters],
            is_continuous=np.append(inputs.is_continuous, np.zeros(len(self.parameters), bool)),
            medians=median_row,
            size=inputs.size,
        )

    def criteria(self) -> object:
        """Return all that decides failure once the outputs are known, as data whose repr goes into digests."""
        modes = {}
        definitions = None
        if self.limit_states is not None:
            modes = {name: identity_of(mode) for name, mode in self.limit_states.modes.items()}
            definitions = self.limit_states.arguments.definitions.texts
        evidence = [piece.identity() for piece in self.evidence]
        return (modes, definitions, self.gate, self.only_mode, self.on_error, *evidence)

    def unstructured(self) -> "Problem":
        """Return a copy that is a plain `Problem`, so that methods use none of a subclass's structure."""
        plain = Problem.__new__(Problem)
        plain.__dict__.update(self.__dict__)
        return plain

    def __repr__(self) -> str:
        return f"<{type(self).__name__} in {self.dim} dimensions>"


def _normal_score(name: str, value: float, distribution: Any) -> float:
    """Return the normal score at which the random input `name` has this value, and refuse a value that it cannot take.

    `distribution` is the input's marginal, or None if it has none of its own.
    """
    if distribution is None:
        raise InputError(f"at cannot fix {name!r}, since it has no distribution of its own. Make it a parameter.")
    score = float(typical_score(distribution, np.array([value]))[0])
    if abs(score) < LARGEST_Z:
        value_at_score = Quantiles(distribution)(np.array([score]))[0]
        if np.isclose(value_at_score, value, rtol=1e-6, atol=1e-12):
            return score
    raise InputError(f"at sets {name} = {value:g}, which its distribution cannot give. Widen that.")
