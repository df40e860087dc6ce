"""One surrogate over inputs and parameters, trained on every call that any run of the question has made."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from tailprob.analysis.samples import posterior_frame
from tailprob.basics.arrays import Array, floats, thinned
from tailprob.conditioning.frames import unwhitened
from tailprob.design.slices import Slice
from tailprob.design.space import Point, Space
from tailprob.errors import ModelError
from tailprob.estimation import Campaign
from tailprob.methods.auto.calls import Batch, Calls, Role
from tailprob.methods.auto.driver import answer_from
from tailprob.methods.auto.prediction import Prediction, prediction_of
from tailprob.methods.auto.surrogate import Surrogate, capacity, remoteness
from tailprob.models.blas import one_thread
from tailprob.models.evaluator import BudgetExhausted, Evaluation
from tailprob.models.outputs import Layout
from tailprob.problems.failed_calls import FailedCalls
from tailprob.proposals.gaussian import Gaussian
from tailprob.regions.steps import Steps
from tailprob.result import Result
from tailprob.sampling.run import Run
from tailprob.surrogates.features import Features

_DISTINCT = 0.01  # in the surrogate's coordinates: finite differences leave clusters, of which one point is enough
_MOST_OF_A_BATCH = 256  # calls that are remembered
_MOST_REMEMBERED = 4  # times the calls that a surrogate can take


class Joint:
    """`broken` are the points at which a whole batch gave no number, with the reason.

    Given evidence, a design is looked for in the coordinates where the `frame`, a Gaussian like the inputs after
    that evidence, is standard. The whole runs that judge a design take the evidence as it is.
    """

    def __init__(self, campaign: Campaign, space: Space) -> None:
        self.campaign, self.run, self.space = campaign, campaign.run, space
        self.batch_size: int = getattr(campaign.method, "batch_size", 1)
        self.broken: dict[Point, str] = {}
        self.frame: Gaussian | None = None
        self._features = Features(space.reference)
        self._surrogate: Surrogate | None = None
        self._remembered: list[Array] = []  # u, the coordinates, the rows, the outputs, and 1 unless for evidence
        self._layout: Layout | None = None
        self._point = space.middle
        self.run.observer, self.kept = self._remember, self.run.decisions.kept
        self.run.decisions.depend_on(space.names, space.ranges)

    def __len__(self) -> int:
        return len(self._remembered[0]) if self._remembered else 0

    def move_to(self, point: Point) -> Run:
        self.run.problem, self._point = self.space.at(point), point
        return self.run

    def in_u(self, v: Array) -> Array:
        return v if self.frame is None else unwhitened(self.frame, v)

    def together(self, parts: Sequence[tuple[Point, Array]]) -> contextlib.AbstractContextManager[None]:
        """These calls go out as one batch. Within this block, those at each point are then ready."""
        return self.run.together([(self.space.at(point), u) for point, u in parts])

    def call(self, parts: Sequence[tuple[Point, Array]]) -> None:
        """For training, as far as the budget goes. A call that fails here teaches nothing, and stops nothing."""
        parts = self.kept("training", [(point, self.in_u(v)) for point, v in parts])
        room = np.maximum(self.run.remaining - np.cumsum([0, *(len(u) for _, u in parts)]), 0)
        parts = [(point, u[:most]) for (point, u), most in zip(parts, room) if len(u[:most])]
        with contextlib.suppress(BudgetExhausted), self.together(parts):
            for point, u in parts:
                run = self.move_to(point)
                before, run.first_failure = run.failed_calls, ""
                with contextlib.suppress(ModelError):
                    run.margins(u)
                if run.failed_calls - before == len(u) and run.problem.on_error == "raise":
                    self.broken[point] = run.first_failure

    def estimate(self, point: Point, most_calls: int, mode: str | None = None, *, afresh: bool = False) -> Result:
        """A whole run on the true model. Unless `afresh`, it starts from the calls that hold at this point."""
        problem = self.move_to(point).problem
        with self.run.branch(problem if mode is None else problem.mode(mode), most_calls) as run:
            run.starts_afresh = afresh
            if self._layout is not None:
                run.earlier = self._remembered[2], self._remembered[3], self._layout
            result = self.campaign.result_of(run)
        if result.posterior_points is not None:
            self.frame = Gaussian(*self.kept("frame", astuple(posterior_frame(result))))
        return result

    def failures(self, last: Result) -> tuple[FailedCalls | None, tuple[str, ...]]:
        """The question's failed calls, with a warning if the `last` run's are not all of them."""
        errors = self.run.all_failures.account(self.run.problem)
        return errors, (f"In all, {errors.summary()}",) if errors and errors.count > last.failed_calls else ()

    def fit(self, index: float, points: Sequence[Point]) -> None:
        """For failures at about this reliability `index`, and at these `points`."""
        u, v, rows, outputs = (part[self._remembered[-1] > 0] for part in self._remembered[:-1])
        tried = [self._margins_at(point, u, rows, outputs) for point in (points if self.space.free else points[:1])]
        # A free parameter can take any value for any call: by turns, the one that puts it nearest the boundary.
        nearest = np.abs([self.run.value_of(margins) for margins in tried]).argmin(axis=0)
        chosen, v = np.where(np.arange(len(u)) % 2, nearest, np.arange(len(u)) // 2 % len(tried)), v.copy()
        if free := len(self.space.free):
            v[:, -free:] = np.array([self.space.parameters(point)[-free:] for point in points])[chosen]
        answer, far = (
            answer_from(self.run, np.array(tried)[chosen, np.arange(len(u))]),
            remoteness(u - self.in_u(0 * u[:1]), index),
        )
        batch = Batch.of(v, Role.TRAINING)._replace(roles=np.where(far <= np.median(far), Role.TRAINING, Role.PROBE))
        calls = Calls.none(v.shape[1]).with_rows(batch, answer)
        with one_thread():
            self._surrogate = Surrogate(self._features, calls, v[:0], index, self._surrogate)

    def at(self, point: Point, mode: str | None = None) -> Slice:
        assert self._surrogate is not None
        return Slice(self._surrogate, self.space, point, mode, self.frame)

    def prediction(self, point: Point, mode: str | None = None) -> Prediction | None:
        with one_thread():
            steps = Steps.of(self.space.at(point).inputs)
            return prediction_of(self.run.rng, self.at(point, mode), steps, np.zeros((0, self.run.dim)), None)

    def _margins_at(self, point: Point, u: Array, rows: Array, outputs: Array) -> Array:
        """With the free parameters at this point's values."""
        run, labels = copy.copy(self.run), self.run.problem.row_layout().labels
        run.observer, rows = None, rows.copy()
        for i in self.space.free:
            rows[:, labels.index(self.space.names[i])] = point[i]
        # The rows of one batch share their parameters.
        groups = np.unique(rows[:, run.problem.inputs.size :], axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(groups, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)
        margins = np.vstack([run.margins_from(u[p], rows[p], Evaluation(outputs[p], self._layout)) for p in parts])
        self.run.system = self.run.system or run.system
        return margins[np.argsort(order)]

    def _remember(self, u: Array, rows: Array, calls: Evaluation) -> None:
        is_whole = ~np.isnan(calls.values).any(axis=1) | (self.run.problem.on_error != "raise")
        if not len(kept := np.flatnonzero(is_whole)[:_MOST_OF_A_BATCH]):
            return
        u, rows, is_here = u[kept], rows[kept], np.ones(len(kept))
        if self.run.problem.evidence:
            is_here = floats(np.isclose(rows, self.space.at(self._point).model_rows(u), 1e-9, 0).all(axis=1))
        new = [u, self.space.coordinates(u, self._point), rows, calls.values[kept], is_here]
        self._layout = calls.layout
        parts = [np.concatenate(pair) for pair in zip(self._remembered, new)] or new
        places = np.column_stack([np.round(parts[1] / _DISTINCT), parts[-1]])
        kept = np.sort(np.unique(places, axis=0, return_index=True)[1])
        kept = thinned(kept, _MOST_REMEMBERED * capacity(self.run.dim))
        self._remembered = [part[kept] for part in parts]
