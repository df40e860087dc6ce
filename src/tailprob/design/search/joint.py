"""One surrogate over the inputs and the parameters together, which learns from every call of a design question.

A *point* is a design, with a value for each parameter, and u is a point of the inputs in standard normal space. A
margin is a limit state's value, and is <= 0 at failure. The model sees *paid* parameters, so a call holds for one value
of those only. *Free* parameters reach only the limit states, so a call holds for every value of them.

A *design question* is one use of `solve` or `optimize`. Its `run` holds the budget, the random generator and the log of
all its calls, and a *whole run* is a full estimate of the probability at one design, paid from that budget. A *mode* is
a named way to fail, and *elements* are the margins of all modes side by side. *Evidence* is what has been observed, on
which the inputs' density is conditioned. An *offline* question has its model run elsewhere, and is replayed from its
start whenever new results come in.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Mask, draw_indices, floats, normalised, thinned, whole_rows
from tailprob.campaign import Campaign
from tailprob.design.search.old_runs import OldRuns
from tailprob.design.search.slices import SurrogateSlice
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

# Training calls are chosen from at most this many times as many as the surrogate can take. More would slow each fit.
_CANDIDATE_FACTOR = 4

# So many failures of a whole run of a cheap model show the surrogate the regions that the run has found.
_CALLS_FROM_A_CHEAP_RUN = 32


class _CallsAtPoint(NamedTuple):
    """A batch of n calls at one design.

    Attributes
    ----------
    point : tuple of float
        The design.
    u : ndarray of shape (n, dim)
        The inputs, in standard normal space.
    outputs : ndarray of shape (n, outputs)
        What the model returned.
    """

    point: Point
    u: Array
    outputs: Array


class JointSurrogate:
    """The calls of one design question, and the kriging surrogate that is fitted to them.

    Parameters
    ----------
    campaign : Campaign
        The question's method, and the run that holds its budget.
    space : Space
        The parameters and their ranges.

    Attributes
    ----------
    run : Run
        The campaign's run, with the budget, the random generator and the log of calls.
    effort : Effort
        The method's settings for searches, such as how many calls look for failure regions.
    batch_size : int
        The number of calls that the method makes at once.
    reader : MarginReader
        Turns the model's outputs into margins.
    broken : dict
        The designs at which a whole batch gave no number, each with the reason.
    kept : callable
        `kept(topic, choice)` returns the choice, or the one that an earlier pass of an offline question stored.
    frame : Gaussian
        A Gaussian in u like the inputs given the evidence, and without evidence the standard one. Worst points are
        looked for in the coordinates v in which it is standard. Probabilities take the evidence as it is.
    """

    def __init__(self, campaign: Campaign, space: Space) -> None:
        self.campaign = campaign
        self.run = campaign.run
        self.space = space
        self.batch_size: int = getattr(campaign.method, "batch_size", 1)
        self.effort = campaign.method.engine_effort() or Effort(self.batch_size)
        self.reader = MarginReader(space.at(space.middle))
        self.broken: dict[Point, str] = {}
        self.kept = self.run.decisions.kept
        self.run.decisions.depend_on(space.names, space.ranges)
        self._old_runs = OldRuns(self.run, space, self.reader)
        self._process: Kriging | None = None
        self._densities: dict[Point, InputDensity] = {}
        # This holds the problem and its evidence with every parameter at the middle of its range.
        self._middle_family = IntegralFamily(self.reader, [space.at(space.middle)])
        self.frame = Gaussian.isotropic(np.zeros(self.run.dim))
        density = self.density(space.middle)
        # The density is of this class only if there is evidence.
        if isinstance(density, PosteriorDensity):
            self.frame = Gaussian(*self.kept("frame", astuple(density.frame)))

    @property
    def call_count(self) -> int:
        """The number of usable calls so far, capped at the number from which training calls are chosen."""
        return min(sum(len(calls.u) for calls in self._usable_calls()), _CANDIDATE_FACTOR * capacity(self.run.dim))

    @property
    def moving_evidence(self) -> list[int]:
        """The positions of the parameters that the evidence depends on, less those where a change would cost calls.

        A change would cost calls if the evidence reads the model's outputs and the model sees that parameter.
        """
        space = self.space
        needs_calls = any(evidence.calls for evidence in self._middle_family.evidence)
        moving = [space.names.index(name) for name in space.moving_evidence]
        return [parameter for parameter in moving if not (needs_calls and parameter in space.paid)]

    def density(self, point: Point) -> InputDensity:
        """Return the density of the inputs given the evidence, as that is at this design.

        The regions that explain the evidence are searched for once, at the middle of the ranges.

        Only the parameters in `moving_evidence` are taken from `point`, and the others stay at the middle. Each density
        is made once. Without evidence it is the standard normal one.
        """
        if not self._middle_family.evidence:
            return PriorDensity(self.run.dim)
        moving = self.moving_evidence
        point = tuple(point[k] if k in moving else value for k, value in enumerate(self.space.middle))
        if point not in self._densities:
            if point == self.space.middle:
                family = self._middle_family
                family.search_evidence(self.run, self.effort)
            else:
                family = IntegralFamily(self.reader, [self.space.at(point)])
                if self.run.is_cheap:
                    family.search_evidence(self.run, self.effort)
                else:
                    # A search at every design would cost calls, so the one at the middle serves all.
                    family.evidence[0].regions = self._middle_family.evidence[0].regions
            self._densities[point] = family.densities(self.run)[0]
        return self._densities[point]

    def in_u(self, v: Array) -> Array:
        """Return the points u of points v in the frame's coordinates. Both have shape (n, dim)."""
        return unwhitened(self.frame, v)

    def together(self, batches: Sequence[tuple[Point, Array]]) -> contextlib.AbstractContextManager[None]:
        """Return a context that sends the `batches`, each a design and its points u, to the model all at once.

        Within its block, `margins` finds those calls ready and need not wait for each design in turn.
        """
        return self.run.together([(self.space.at(point), u) for point, u in batches])

    def margins(self, point: Point, u: Array) -> Array:
        """Call the model at a design, log the calls, and return the margins with shape (n, elements).

        `point` is the design, and u holds n points of the inputs, with shape (n, dim).
        """
        setting = self.space.at(point)
        outputs = outputs_of(self.run, self.reader, ModelCalls(setting, u))
        self.run.call_log.add(
            LoggedCalls(setting, u, outputs, is_probe=np.zeros(len(u), bool)), self.reader.output_layout
        )
        return self.reader.margins(setting, u, outputs)

    def call_for_training(self, batches: Sequence[tuple[Point, Array]]) -> None:
        """Call the model on the `batches`, each a design and its points u, as far as the budget goes.

        The calls are logged for the next `fit`. A call that fails raises nothing, but a design at which all do is added
        to `broken`, unless the problem says how failed calls count. The first use also repeats a few of the runs that
        the user made beforehand, and drops all of those if the repeats differ.
        """
        run = self.run
        calls_left = max(run.remaining, 0)
        affordable = []
        for point, u in self.kept("training", [*batches, *self._old_runs.repeats()]):
            paid_for = u[:calls_left]
            calls_left -= len(paid_for)
            if len(paid_for):
                affordable.append((point, paid_for))
        with contextlib.suppress(BudgetExhausted), self.together(affordable):
            for point, u in affordable:
                failed_before = run.failed_calls
                run.first_failure = ""
                with contextlib.suppress(ModelError):
                    self.margins(point, u)
                if run.failed_calls - failed_before == len(u) and run.problem.on_error == "raise":
                    self.broken[point] = run.first_failure
        self._old_runs.check()

    def estimate(self, point: Point, most_calls: int, mode: str | None = None) -> Result:
        """Return a whole run of the true model at a design, for the system or for one `mode`.

        The run starts from the earlier calls that hold at this design, and may make `most_calls` more. A `mode` of
        None means the system.
        """
        problem = self.space.at(point)
        self.run.later_cost = None  # The forecast of the cost is left to this run.
        with self.run.branch(problem if mode is None else problem.mode(mode), most_calls) as run:
            result = self.campaign.result_of(run)
        if self.run.is_cheap:
            self._learn_from(point, result)
        return replace(result, warnings=self._old_runs.corrected_warnings(result.warnings))

    def _learn_from(self, point: Point, result: Result) -> None:
        """Log a few likely failures of a cheap model's run for the next fit, since such a run keeps no calls."""
        samples = result.samples
        if samples is not None and (samples.g <= 0).any():
            log_weights = np.where(samples.g <= 0, samples.log_weights, -np.inf)
            rows = np.unique(draw_indices(self.run.rng, normalised(log_weights), _CALLS_FROM_A_CHEAP_RUN))
            self.call_for_training([(point, samples.u[rows, : self.run.dim])])

    def failed_calls(self, last: Result) -> tuple[FailedCalls | None, tuple[str, ...]]:
        """Return the account of the question's failed calls, and a warning if the `last` run's are not all of them.

        A failed call crashed or gave NaN, and the account is None if there was none. `last` is the whole run that the
        answer reports. The warning comes in a tuple, which is empty if there is none.
        """
        errors = self.run.all_failures.account(self.run.problem)
        if errors and errors.count > last.failed_calls:
            return errors, (f"In all, {errors.summary()}",)
        return errors, ()

    def fit(self, index: float, points: Sequence[Point]) -> None:
        """Fit the surrogate to the calls so far, and keep it for `at` and `prediction`.

        `index` is the reliability index of the failures that matter, and calls far beyond that distance count for less.
        `points` are the designs of interest, which give the free parameters their values in the training data.
        """
        batches = [self._training_rows(calls, points) for calls in self._usable_calls()]
        u, coordinates, margins = map(np.concatenate, zip(*batches))
        distances = remoteness(u - self.frame.mean, index)
        g = self.reader.value(margins)
        # Calls that gave no number are left out, unless the problem counts them as failures.
        candidates = thinned(np.flatnonzero(~self.reader.is_refused(g)), _CANDIDATE_FACTOR * capacity(self.run.dim))
        rows = candidates[training_rows(_is_in_nearer_half(distances[candidates]), coordinates.shape[1])]
        # Only the margins of modes that the system's failure depends on are fitted.
        values = learnable(margins[np.ix_(rows, used_columns(self.reader.system))])
        is_near = _is_in_nearer_half(distances[rows])
        training = TrainingData(coordinates[rows], values, g[rows], distances[rows], is_near)
        with one_thread():
            # A chart maps points u at one design to the surrogate's coordinates, which include the parameters.
            features = self.space.chart(points[0]).features
            self._process = fit_process(
                features, training, self.reader.system, normals=coordinates[:0], earlier=self._process
            )

    def at(self, point: Point, mode: str | None = None) -> SurrogateSlice:
        """Return the fitted surrogate as a function of the inputs at one design, for the system or for one `mode`."""
        assert self._process is not None
        system = self.reader.system
        whole = KrigingSurrogate(self._process, self.space.chart(point), self.run.dim, system, used_columns(system))
        return SurrogateSlice(whole, mode, self.frame)

    def prediction(self, point: Point, mode: str | None, density: InputDensity) -> Prediction | None:
        """Return where the surrogate predicts failure at a design, for inputs of this density; or None if nowhere.

        `point` is the design, and `mode` names one failure mode, or is None for the system. `fit` must have been
        called. The prediction holds a mixture that covers the failure regions, and their approximate probability.
        """
        steps = Steps.of(self.space.at(point).inputs).about(density.centre)
        surrogate = self.at(point, mode).surrogate
        with one_thread():
            return predict_failure(
                self.run.rng, surrogate, density, steps, anchors=np.zeros((0, self.run.dim)), earlier=None
            )

    def _usable_calls(self) -> list[_CallsAtPoint]:
        """Return the question's calls that lie within the ranges. Evidence may have called the model elsewhere.

        The user's earlier runs come first. A call without a number is dropped, unless the problem says how it counts.
        """
        batches = []
        for entry in (*self._old_runs.calls, *self.run.call_log.entries):
            point = self.space.point_of(entry.setting)
            is_usable = whole_rows(entry.outputs) | (self.run.problem.on_error != "raise")
            if point is not None and is_usable.any():
                batches.append(_CallsAtPoint(point, entry.u[is_usable], entry.outputs[is_usable]))
        return batches

    def _training_rows(self, calls: _CallsAtPoint, points: Sequence[Point]) -> tuple[Array, Array, Array]:
        """Return a batch's points u, their coordinates in the surrogate, and their margins, with a row for each call.

        A call holds for any value of the free parameters, so each is given those of one of the designs `points`. Calls
        in even rows go through the designs in turn. Those in odd rows take the design at which their system's margin is
        nearest 0.

        Parameters
        ----------
        calls : _CallsAtPoint
            A batch of n calls at one design.
        points : sequence of tuple
            The designs whose values of the free parameters may be used.

        Returns
        -------
        u : ndarray of shape (n, dim)
            The batch's points, unchanged.
        coordinates : ndarray with n rows
            The surrogate's coordinates of each point, at the design that was chosen for it.
        margins : ndarray of shape (n, elements)
            The margins at that design.
        """
        space = self.space
        designs = [
            tuple(point[k] if k in space.free else value for k, value in enumerate(calls.point))
            for point in (points if space.free else points[:1])
        ]
        margins = floats([self.reader.margins(space.at(design), calls.u, calls.outputs) for design in designs])
        coordinates = floats([space.chart(design).coordinates(calls.u) for design in designs])
        rows = np.arange(len(calls.u))
        nearest = np.abs([self.reader.value(at_design) for at_design in margins]).argmin(axis=0)
        in_turn = (rows // 2 + len(rows)) % len(designs)
        chosen: Indices = np.where(rows % 2, nearest, in_turn)
        return calls.u, coordinates[chosen, rows], margins[chosen, rows]


def _is_in_nearer_half(distances: Array) -> Mask:
    """Return which distances are at most their median."""
    return np.asarray(distances <= np.median(distances))
