"""A question laid out in standard normals: its steps in time, what is renewed at each, and its evidence.

A point z holds what lasts. Its first columns are the problem's u. Evidence at another time meets other values of
the renewed inputs, so those have further columns. At a step, a point q takes the place of the renewed ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.errors import InputError
from tailprob.models.outputs import Layout
from tailprob.problems.likelihoods import Agreement, Likelihood
from tailprob.problems.limit_states import Margins
from tailprob.problems.problem import Problem
from tailprob.problems.system import System


class Occasion(NamedTuple):
    """The evidence that shares its parameters' values. Its u are these `columns` of z.

    `setting` is that of the call which it needs, or None.
    """

    problem: Problem
    likelihoods: tuple[Likelihood, ...]
    columns: Indices
    setting: int | None


class Course:
    """The first `past` of the `steps` were survived. With `is_history`, each mode has an element for each step.

    A setting is a set of values of the parameters that a call depends on. One call serves all steps of its setting.
    """

    def __init__(
        self,
        problem: Problem,
        steps: Sequence[Problem] = (),
        renewed: Sequence[int] = (),
        past: int = 0,
        *,
        is_history: bool = False,
    ) -> None:
        self.problem, self.steps, self.past, self.is_history = problem, tuple(steps) or (problem,), past, is_history
        self.renewed: Indices = np.array(renewed, np.intp)
        self.settings: list[Problem] = []
        self._numbers: dict[tuple[float, ...], int] = {}
        self.setting_of: Indices = np.array([self._setting(step) for step in self.steps], np.intp)
        self.dim, self.occasions = problem.dim, list[Occasion]()
        for at in dict.fromkeys(tuple(sorted(piece.at.items())) for piece in problem.evidence):
            there, columns = problem.at(**dict(at)), np.arange(problem.dim)
            own = tuple(there.likelihood_of(piece) for piece in problem.evidence if piece.at == dict(at))
            if self.occasions:
                columns[self.renewed] = np.arange(self.dim, self.dim + len(renewed))
                self.dim += len(renewed)
            setting = self._setting(there) if any(likelihood.needs_model for likelihood in own) else None
            self.occasions.append(Occasion(there, own, columns, setting))
        self.paid = [occasion for occasion in self.occasions if occasion.setting is not None]
        self.layout: Layout | None = None
        self.system: System | None = None
        self._margins: Margins | None = None

    @property
    def future(self) -> Indices:
        return np.arange(self.past, len(self.steps))

    @property
    def parameters(self) -> Array:
        """A row for each setting, with the values that differ between them."""
        values = floats(list(self._numbers)).reshape(len(self._numbers), -1)
        return floats(values[:, np.ptp(values, axis=0) > 0])

    def u_of(self, z: Array, q: Array) -> Array:
        u = z[:, : self.problem.dim].copy()
        u[:, self.renewed] = q
        return u

    def start(self, layout: Layout, u: Array, outputs: Array, step: int) -> None:
        """With the first calls that worked, whose spread puts the modes on one scale."""
        problem, self.layout = self.problem, layout
        if problem.limit_states is not None:
            self._margins = Margins(problem.limit_states, layout)
            layout = self._margins(problem.model_rows(u), outputs)[1]
        if self.is_history:
            for name, length in zip(layout.names, layout.lengths):
                if max(length, 1) != len(self.steps):
                    raise InputError(
                        f"Without a parameter for the time, each mode is a history with a margin for each of the "
                        f"{len(self.steps):,} steps, the survived ones too. But {name!r} has {max(length, 1):,}."
                    )
            layout = Layout(layout.names, (0,) * len(layout.names), layout.is_named)
        self.system = System(layout, problem.gate, problem.only_mode)
        self.system.value(self.modes(u, outputs, step))

    def modes(self, u: Array, outputs: Array, step: int) -> Array:
        """NaN where the call gave no number."""
        if self.system is None:
            return np.full((len(u), 1), np.nan)
        margins = outputs if self._margins is None else self._margins(self.steps[step].model_rows(u), outputs)[0]
        return self.system.modes(margins[:, step :: len(self.steps)] if self.is_history else margins)

    def modes_at(self, u: Array, outputs: Array, steps: Indices) -> Array:
        """Each row at its own step."""
        modes = np.full((len(u), len(self.system.names) if self.system else 1), np.nan)
        for step in np.unique(steps).tolist():
            modes[steps == step] = self.modes(u[steps == step], outputs[steps == step], step)
        return modes

    def value(self, modes: Array) -> Array:
        """The system's margin. A call that gave no number is +inf if that counts as safe, and otherwise -inf."""
        if np.isnan(modes).any():
            modes = np.where(np.isnan(modes), np.inf if self.problem.on_error == "safe" else -np.inf, modes)
        return modes[:, 0] if self.system is None else self.system.value(modes)

    def agreement(self, z: Array, outputs: Sequence[Array] | None, *, is_guess: bool = False) -> Agreement:
        """With a column for each piece. `outputs` are those of the paid occasions, without which they are left out."""
        parts, given = list[Agreement](), iter(outputs or ())
        for occasion in self.occasions:
            wanted = [own for own in occasion.likelihoods if outputs is not None or not own.needs_model]
            found = next(given) if outputs is not None and occasion.setting is not None else z[:, :0]
            rows = occasion.problem.model_rows(z[:, occasion.columns]) if wanted else z
            parts += [own(rows, found, self.layout, is_guess=is_guess) for own in wanted]
        return Agreement(*(np.column_stack([z[:, :0], *(part[i] for part in parts)]) for i in range(2)))

    def log_likelihood(self, z: Array, outputs: Sequence[Array] | None, *, is_guess: bool = False) -> Array:
        logs, shortfalls = self.agreement(z, outputs, is_guess=is_guess)
        return np.where(shortfalls.any(axis=1), -np.inf, logs.sum(axis=1))

    def _setting(self, problem: Problem) -> int:
        values = {**problem.parameters, **problem.inputs.constants}
        sees, sources = problem.model.sees, problem.inputs.sources
        key = tuple(value for name, value in values.items() if sees is None or name in sees or name in sources)
        if key not in self._numbers:
            self._numbers[key] = len(self.settings)
            self.settings.append(problem)
        return self._numbers[key]
