"""One surrogate over inputs and parameters, for an outer search. It learns from every run of the question."""

import contextlib
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, thinned, whole_rows
from tailprob.design.search.old_runs import OldRuns
from tailprob.design.search.slices import Slice
from tailprob.engine.calls import learnable
from tailprob.engine.density import InputDensity, PriorDensity
from tailprob.engine.running.driver import Effort
from tailprob.engine.running.evaluation import ModelCalls, outputs_of
from tailprob.engine.surrogates.interface import remoteness
from tailprob.engine.surrogates.kriging import (
    KrigingSurrogate,
    TrainingData,
    capacity,
    fit_process,
    training_rows,
    used_columns,
)
from tailprob.engine.surrogates.prediction import Prediction, predict_failure
from tailprob.errors import ModelError
from tailprob.estimation import Campaign
from tailprob.models.calling.blas import one_thread
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.counting.call_log import LoggedCalls
from tailprob.problems.counting.failed_calls import FailedCalls
from tailprob.problems.systems.margins import MarginReader
from tailprob.proposals.framed import unwhitened
from tailprob.proposals.gaussian import Gaussian
from tailprob.questions.family import IntegralFamily
from tailprob.questions.posterior import PosteriorDensity
from tailprob.questions.space import Point, Space
from tailprob.regions.steps import Steps
from tailprob.result import Result
from tailprob.surrogates.kriging import Kriging

_MOST_COUNTED = 4  # times the calls that a surrogate can take


class _CallsAtPoint(NamedTuple):
    point: Point
    u: Array
    outputs: Array


class Joint:
    """`broken` are the points at which a whole batch gave no number, with the reason.

    Given evidence, worst points are looked for in the coordinates where the `frame`, a Gaussian like the inputs after
    that evidence, is standard. Probabilities take the evidence as it is.
    """

    def __init__(self, campaign: Campaign, space: Space) -> None:
        self.campaign, self.run, self.space = campaign, campaign.run, space
        self.batch_size: int = getattr(campaign.method, "batch_size", 1)
        self.effort = campaign.method.engine_effort() or Effort(self.batch_size)
        self.reader = MarginReader(space.at(space.middle))
        self.broken: dict[Point, str] = {}
        self.kept = self.run.decisions.kept
        self.run.decisions.depend_on(space.names, space.ranges)
        self.old_runs = OldRuns(self.run, space, self.reader)
        self._process: Kriging | None = None
        self._densities: dict[Point, InputDensity] = {}
        self._middle = IntegralFamily(self.reader, [space.at(space.middle)])
        self.frame = Gaussian.isotropic(np.zeros(self.run.dim))
        if isinstance(density := self.density(space.middle), PosteriorDensity):
            self.frame = Gaussian(*self.kept("frame", astuple(density.frame)))

    def __len__(self) -> int:
        """The calls that it has to learn from."""
        return min(sum(len(calls.u) for calls in self._calls()), _MOST_COUNTED * capacity(self.run.dim))

    @property
    def moving_evidence(self) -> list[int]:
        """The parameters that the evidence moves with, as far as that can be followed without calls."""
        space, needs_calls = self.space, any(evidence.calls for evidence in self._middle.evidence)
        moving = [space.names.index(name) for name in space.moving_evidence]
        return [parameter for parameter in moving if not (needs_calls and parameter in space.paid)]

    def density(self, point: Point) -> InputDensity:
        """The inputs given the evidence at this point. What explains the evidence is searched for at the middle."""
        if not self._middle.evidence:
            return PriorDensity(self.run.dim)
        point = tuple(point[k] if k in self.moving_evidence else value for k, value in enumerate(self.space.middle))
        if point not in self._densities:
            family = self._middle if point == self.space.middle else IntegralFamily(self.reader, [self.space.at(point)])
            if family is self._middle:
                family.search_evidence(self.run, self.effort)
            family.evidence[0].regions = self._middle.evidence[0].regions
            self._densities[point] = family.densities(self.run)[0]
        return self._densities[point]

    def in_u(self, v: Array) -> Array:
        """From the coordinates of the frame."""
        return unwhitened(self.frame, v)

    def together(self, parts: Sequence[tuple[Point, Array]]) -> contextlib.AbstractContextManager[None]:
        """These calls go out as one batch. Within this block, those at each point are then ready."""
        return self.run.together([(self.space.at(point), u) for point, u in parts])

    def margins(self, point: Point, u: Array) -> Array:
        """By calls of the model, which are logged."""
        setting = self.space.at(point)
        outputs = outputs_of(self.run, self.reader, ModelCalls(setting, u))
        self.run.call_log.add(LoggedCalls(setting, u, outputs, np.zeros(len(u), bool)), self.reader.output_layout)
        return self.reader.margins(setting, u, outputs)

    def call(self, parts: Sequence[tuple[Point, Array]]) -> None:
        """For training, as far as the budget goes. A call that fails here teaches nothing, and stops nothing."""
        run, parts = self.run, self.kept("training", [*parts, *self.old_runs.repeats()])
        room = np.maximum(run.remaining - np.cumsum([0, *(len(u) for _, u in parts)]), 0)
        parts = [(point, u[:most]) for (point, u), most in zip(parts, room) if len(u[:most])]
        with contextlib.suppress(BudgetExhausted), self.together(parts):
            for point, u in parts:
                before, run.first_failure = run.failed_calls, ""
                with contextlib.suppress(ModelError):
                    self.margins(point, u)
                if run.failed_calls - before == len(u) and run.problem.on_error == "raise":
                    self.broken[point] = run.first_failure
        self.old_runs.check()

    def estimate(self, point: Point, most_calls: int, mode: str | None = None) -> Result:
        """A whole run on the true model. It starts from the calls that hold at this point."""
        problem, self.run.later = self.space.at(point), None
        with self.run.branch(problem if mode is None else problem.mode(mode), most_calls) as run:
            result = self.campaign.result_of(run)
        return replace(result, warnings=self.old_runs.in_place_of(result.warnings))

    def failures(self, last: Result) -> tuple[FailedCalls | None, tuple[str, ...]]:
        """The question's failed calls, with a warning if the `last` run's are not all of them."""
        errors = self.run.all_failures.account(self.run.problem)
        return errors, (f"In all, {errors.summary()}",) if errors and errors.count > last.failed_calls else ()

    def fit(self, index: float, points: Sequence[Point]) -> None:
        """For failures at about this reliability `index`, and at these `points`."""
        parts = [self._training_rows(calls, points) for calls in self._calls()]
        u, coordinates, margins = map(np.concatenate, zip(*parts))
        far, g = remoteness(u - self.frame.mean, index), self.reader.value(margins)
        rows = thinned(np.flatnonzero(~self.reader.is_refused(g)), _MOST_COUNTED * capacity(self.run.dim))
        rows = rows[training_rows(far[rows] <= np.median(far[rows]), coordinates.shape[1])]
        values = learnable(margins[np.ix_(rows, used_columns(self.reader.system))])
        training = TrainingData(coordinates[rows], values, g[rows], far[rows], far[rows] <= np.median(far[rows]))
        with one_thread():
            features = self.space.chart(points[0]).features
            self._process = fit_process(features, training, self.reader.system, coordinates[:0], self._process)

    def at(self, point: Point, mode: str | None = None) -> Slice:
        assert self._process is not None
        system = self.reader.system
        whole = KrigingSurrogate(self._process, self.space.chart(point), self.run.dim, system, used_columns(system))
        return Slice(whole, mode, self.frame)

    def prediction(self, point: Point, mode: str | None, density: InputDensity) -> Prediction | None:
        steps, surrogate = Steps.of(self.space.at(point).inputs).about(density.centre), self.at(point, mode).surrogate
        with one_thread():
            return predict_failure(self.run.rng, surrogate, density, steps, np.zeros((0, self.run.dim)), None)

    def _calls(self) -> list[_CallsAtPoint]:
        """Those of the question that lie within the space. Evidence may have called the model elsewhere."""
        found = []
        for entry in (*self.old_runs.calls, *self.run.call_log.entries):
            point = self.space.point_of(entry.setting)
            is_usable = whole_rows(entry.outputs) | (self.run.problem.on_error != "raise")
            if point is not None and is_usable.any():
                found.append(_CallsAtPoint(point, entry.u[is_usable], entry.outputs[is_usable]))
        return found

    def _training_rows(self, calls: _CallsAtPoint, points: Sequence[Point]) -> tuple[Array, Array, Array]:
        """Their u, their coordinates and their margins.

        A free parameter can take any value for any call. By turns it takes that of each of the `points`, and the one
        that puts the call nearest the boundary.
        """
        space, rows = self.space, np.arange(len(calls.u))
        tried = [
            tuple(point[k] if k in space.free else value for k, value in enumerate(calls.point))
            for point in (points if space.free else points[:1])
        ]
        margins = floats([self.reader.margins(space.at(point), calls.u, calls.outputs) for point in tried])
        coordinates = floats([space.chart(point).coordinates(calls.u) for point in tried])
        nearest = np.abs([self.reader.value(at_point) for at_point in margins]).argmin(axis=0)
        chosen: Indices = np.where(rows % 2, nearest, (rows // 2 + len(rows)) % len(tried))
        return calls.u, coordinates[chosen, rows], margins[chosen, rows]
