"""The probability at many values of one or two parameters."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats, squared_norms
from tailprob.design.answers import Sweep
from tailprob.design.direct import Direct, sweep_directly
from tailprob.design.joint import Joint
from tailprob.design.pooling import Check, Correction, corrected, correction, cv_of
from tailprob.design.ranges import Range
from tailprob.design.sharing import readings_of, result_at
from tailprob.design.space import Point, Space
from tailprob.design.targets import described, design_problem
from tailprob.details import AutoDetails
from tailprob.errors import ConvergenceError, InputError, ModelError
from tailprob.estimation import Options, opened
from tailprob.methods.auto.learning import most_doubtful
from tailprob.methods.auto.prediction import Prediction
from tailprob.methods.auto.tuning import LEAST_SAMPLES, USUAL_CV
from tailprob.methods.base import Method
from tailprob.problems.excursion import Excursion
from tailprob.problems.problem import Problem
from tailprob.proposals.base import StandardNormal
from tailprob.regions.coverage import index_of
from tailprob.regions.hunt import Brief, Hunt
from tailprob.regions.overlooked import hunted
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import PROBES
from tailprob.regions.verdict import search_of
from tailprob.result import Result, Search, Status
from tailprob.sampling.truncation_check import with_truncation_named

MOST_VALUES = 2500
_SHOWN = 6  # values at which the surrogate is judged and trained in one round
_FIRST_CALLS, _GROWTH, _MOST_ROUNDS = 5, 0.3, 14  # at each of those; and of the training calls so far, in a round
_GOOD, _USELESS = 0.1, 3.0  # relative variances of a surrogate's guide
_NEIGHBOURS, _NEAR = 5, 0.8  # the most values that share calls, and the most that their indices differ by
_RAREST = 1e-15  # the surrogate is not fitted for rarer failures, which would blur it at the other values
_MISMATCH = 0.1  # beyond three errors, between the surrogate and a whole run, from which it is not used


def sweep(
    problem: Problem | Direct,
    values: Mapping[str, ArrayLike],
    method: Method | str = "auto",
    **options: Unpack[Options],
) -> Sweep:
    """The probability at each of the `values` of one parameter, or at each combination of those of two.

    The options are those of `estimate`; `max_calls` is for the whole sweep. Where the model fails at some values,
    their results are `unreliable` and say why, and the others stand.
    """
    lists = _checked(values)
    points: list[Point] = list(itertools.product(*lists.values()))
    if isinstance(problem, Direct | Excursion):
        return sweep_directly(problem, tuple(lists), points, method, **options)
    problem = design_problem(problem, values)
    with opened(problem, method, **options) as campaign:
        joint = Joint(
            campaign,
            Space(problem, {name: Range(min(own), max(own), tuple(sorted(set(own)))) for name, own in lists.items()}),
        )
        sweeper = _Sweeper(joint, sorted(set(points)))
        if campaign.method.name in ("auto", "active-learning") and len(set(points)) > 2 and not problem.evidence:
            sweeper.by_one_surrogate()
        sweeper.by_separate_runs()
    run, log = campaign.run, campaign.run.all_failures
    results = (sweeper.results[point].accounting_for(log.account(problem, dict(zip(lists, point)))) for point in points)
    return Sweep(
        tuple(lists),
        floats(points),
        tuple(results),
        run.calls,
        run.gradient_calls,
        log.account(problem),
        run.coarse_calls,
    )


def _checked(values: Mapping[str, ArrayLike]) -> dict[str, list[float]]:
    if not isinstance(values, Mapping) or len(values) not in (1, 2):
        raise InputError('A sweep takes the values of one or two parameters, such as {"h": [300, 350, 400]}.')
    lists = {name: checks.number_array(f"The values of {name}", own, 1).tolist() for name, own in values.items()}
    if (count := math.prod(map(len, lists.values()))) > MOST_VALUES:
        raise InputError(f"The sweep has {count:,} values, past the limit of {MOST_VALUES:,}.")
    return lists


class _Sweeper:
    def __init__(self, joint: Joint, points: list[Point]) -> None:
        self._joint, self._run, self._points = joint, joint.run, points
        self.results: dict[Point, Result] = {}
        self._searches: dict[Point, tuple[float, Search]] = {}  # with the log probability that each was made for
        self._errors: list[ModelError | ConvergenceError] = []

    def by_one_surrogate(self) -> None:
        """A whole run and a round of probes search for regions. What the surrogate cannot serve is left open."""
        joint, points = self._joint, self._points
        middle = min(points, key=lambda point: squared_norms(joint.space.shares(point)[None] - 0.5)[0])
        if not self._whole_run(middle, self._run.remaining // 3) or not len(joint):
            return
        predictions = self._learn(self.results[middle])
        known = {point: p.log_probability for point, p in predictions.items() if p.log_probability > math.log(_RAREST)}
        self._note_search(middle)
        rarest = min(predictions, key=lambda point: predictions[point].log_probability, default=middle)
        if (chosen := joint.kept("rarest", rarest)) in predictions:
            rarest = chosen
        if rarest != middle:
            # A surrogate that began from these calls might know the far end of a region, and not its near one.
            if self._finds_news(rarest, predictions[rarest]):
                if not self._whole_run(rarest, self._run.remaining // 3, afresh=True):
                    return
                self._note_search(rarest)
            joint.fit(index_of(min(known.values(), default=0)), self._shown(0))
        served = self._served(points)
        usable = self._checks({point: served[point] for point in self.results if point in served})
        is_good = all(_bears_out(result, usable.get(point)) for point, result in self.results.items())
        if not joint.kept("borne out", is_good):
            return
        # Where a whole run could go by sizes, the margin is smooth and nothing crashes.
        if all(getattr(result.details, "estimate", None) == "sizes" for result in self.results.values()):
            self._read({point: own for point, own in served.items() if point not in self.results})
        usable = self._checks({point: own for point, own in served.items() if point not in self.results})
        self._correct(dict(usable), self._run.calls)
        if waiting := [point for point in usable if point not in self.results]:
            joint.fit(index_of(min(known.values(), default=0)), waiting)
            self._correct(self._checks(self._served(waiting)), math.inf)

    def _served(self, points: list[Point]) -> dict[Point, Prediction]:
        """For the values that the surrogate can serve."""
        return {
            point: prediction
            for point in points
            if point not in self._joint.broken and (prediction := self._joint.prediction(point))
            if prediction.relative_variance < _USELESS
        }

    def _read(self, predictions: dict[Point, Prediction]) -> None:
        for point, reading in readings_of(self._joint, predictions, self._near).items():
            where, search = self._search_for(reading.log_probability)
            self._keep(point, result_at(self._joint, point, reading, search), where)

    def _keep(self, point: Point, result: Result, where: str) -> None:
        result = replace(result, explanation=result.explanation + where)
        self.results[point] = with_truncation_named(self._joint.campaign.finished(result, self._joint.space.at(point)))

    def _checks(self, predictions: dict[Point, Prediction]) -> dict[Point, Check]:
        target = self._run.target_cv or USUAL_CV
        checks = {point: Check.of(self._run.rng, prediction, target) for point, prediction in predictions.items()}
        return {point: check for point, check in checks.items() if check.probability > 0}

    def by_separate_runs(self) -> None:
        waiting = [point for point in self._points if point not in self.results]
        for left, point in zip(range(len(waiting), 0, -1), waiting):
            # A value at which failure is impossible would take all that is left.
            self._whole_run(
                point,
                self._run.remaining // left * min(left, 2) if self._run.target_cv else self._run.remaining // left,
            )
        if len(self._errors) == len(self._points):
            raise self._errors[0]

    def _whole_run(self, point: Point, most_calls: int, *, afresh: bool = False) -> bool:
        try:
            self.results[point] = self._joint.estimate(point, most_calls, afresh=afresh)
        except (ModelError, ConvergenceError) as error:
            self._note(point, error)
            return False
        return True

    def _finds_news(self, point: Point, prediction: Prediction) -> bool:
        """Whether a search here finds a region that the surrogate does not know, or cannot be completed."""
        run = self._joint.move_to(point)
        run.announce("looking for other regions")
        steps, probes = Steps.of(run.problem.inputs), max((own.clear for _, own in self._searches.values()), default=0)
        brief = Brief(probes or PROBES, prediction.log_probability, steps, run.has_gradient, self._joint.at(point))
        with run.capped(run.remaining // 3):
            hunt = hunted(run, Hunt.start(run.dim).with_fronts(prediction.landmarks), brief, self._joint.batch_size)
        self._searches[point] = prediction.log_probability, search_of(hunt, is_finished=hunt.is_complete(brief))
        return hunt.finds > 0 or not self._searches[point][1].complete

    def _note_search(self, point: Point) -> None:
        if (result := self.results[point]).search is not None:
            self._searches[point] = result.log_probability, result.search

    def _search_for(self, log_probability: float) -> tuple[str, Search | None]:
        """Where the search that stands for a value was made: the narrowest that reaches as far as the value needs."""
        points = sorted(self._searches, key=lambda point: -self._searches[point][0])
        if not points:
            return "", None
        point = next((point for point in points if self._searches[point][0] <= log_probability), points[-1])
        return f" Regions were searched for at {described(self._joint.space.names, point)}.", self._searches[point][1]

    def _note(self, point: Point, error: ModelError | ConvergenceError) -> None:
        joint, self._errors = self._joint, [*self._errors, error]
        with self._run.branch(joint.space.at(point), 0) as run:
            run.doubts.append(f"There is no estimate at {described(joint.space.names, point)}. {error}")
            self.results[point] = joint.campaign.finished(run.without_estimate(), run.problem)

    def _shown(self, turn: int) -> list[Point]:
        """The two ends, and a spread of values between that changes with each turn."""
        points = [point for point in self._points if point not in self._joint.broken] or self._points
        inner = (np.arange(_SHOWN - 2) + (0.5 + 0.618 * turn) % 1) / (_SHOWN - 2) * len(points)
        return [points[i] for i in sorted({0, len(points) - 1, *inner.astype(int).tolist()})]

    def _learn(self, first: Result) -> dict[Point, Prediction]:
        joint, run, index, before = self._joint, self._run, index_of(first.log_probability), self._run.calls
        if joint.space.paid:
            count, proposal = max(_FIRST_CALLS, -(-joint.batch_size // len(self._shown(0)))), first.proposal
            plain = StandardNormal(run.dim)
            draws = (
                np.vstack([plain.sample(run.rng, 1), (proposal or plain).sample(run.rng, count - 1)])
                for _ in itertools.count()
            )
            joint.call(list(zip(self._shown(0), draws)))
        predictions: dict[Point, Prediction] = {}
        for turn in range(1, _MOST_ROUNDS):
            run.announce(f"learning the sweep, round {turn}")
            joint.fit(index + 1, shown := self._shown(turn))
            predictions = {point: prediction for point in shown if (prediction := joint.prediction(point))}
            variances = floats([min(prediction.relative_variance, _USELESS) for prediction in predictions.values()])
            spent, needed = run.calls - before, variances.sum() / _SHOWN * len(self._points) / _NEIGHBOURS / USUAL_CV**2
            is_done = variances.max(initial=0) < _GOOD or needed < spent or run.remaining < 2 * spent
            if joint.kept("learnt", is_done) or not predictions:
                break
            counts = np.ceil(
                variances / variances.sum() * max(_GROWTH * spent, _SHOWN * _FIRST_CALLS, joint.batch_size)
            )
            wanted = zip(predictions.items(), counts.astype(int).tolist())
            joint.call([(point, most_doubtful(run.rng, prediction, n)) for (point, prediction), n in wanted if n])
        return predictions

    def _correct(self, checks: dict[Point, Check], most_calls: float) -> None:
        """A value is left open once it has cost a run of its own, or the open ones are forecast to cost `most_calls`.

        Past what the surrogate itself has cost, refitting it to these calls is cheaper than going on.
        """
        run, target = self._run, self._run.target_cv or USUAL_CV
        wanted = {point: -(-LEAST_SAMPLES // len(near)) for point, near in self._neighbours(checks).items()}
        cost_alone = max(result.calls + result.gradient_calls for result in self.results.values())
        found, cvs = dict[Point, Correction](), dict[Point, float]()
        topic = f"checks within {most_calls < math.inf}"
        while draws := self._draws(checks, wanted, topic):
            run.announce("checking the sweep")
            with self._joint.together([(point, u) for point, (u, _) in draws.items()]):
                for point, (u, log_weights) in draws.items():
                    try:
                        checks[point].add_calls(self._joint.move_to(point), u, log_weights)
                    except ModelError as error:
                        self._note(point, error)
                        del checks[point]
            found = {point: correction(checks[point], near) for point, near in self._neighbours(checks).items()}
            cvs = {point: cv_of(checks[point], found[point]) for point in checks}
            wanted = {
                point: len(check.residuals) // 2 + 1
                for point, check in checks.items()
                if target < cvs[point] and len(check.residuals) < cost_alone
            }
            if sum(len(checks[p].residuals) * (cvs[p] / max(target, USUAL_CV)) ** 2 for p in wanted) > most_calls:
                wanted = {}
        for point in (point for point, cv in cvs.items() if cv <= target or (wanted and cv < 1)):
            where, search = self._search_for(math.log(checks[point].probability))
            self._keep(point, corrected(self._joint.move_to(point), checks[point], found[point], search), where)

    def _draws(
        self, checks: dict[Point, Check], wanted: dict[Point, int], topic: str
    ) -> dict[Point, tuple[Array, Array]]:
        """A full batch of samples with their log weights, or none if the wanted ones do not fit."""
        run, draws = self._run, list[tuple[Point, tuple[Array, Array]]]()
        if wanted and run.remaining >= sum(wanted.values()):
            more = max(1, min(self._joint.batch_size, run.remaining - len(wanted)) / sum(wanted.values()))
            draws = [(point, checks[point].draw(run.rng, math.ceil(more * count))) for point, count in wanted.items()]
        kept = dict(self._joint.kept(topic, draws, is_binding=bool(draws)))
        # Another processor's surrogate may serve other values than this one's.
        unserved = {point: own for point, own in draws if not len(checks[point].residuals)}
        return unserved | {point: own for point, own in kept.items() if point in checks}

    def _neighbours(self, checks: dict[Point, Check]) -> dict[Point, list[Check]]:
        near = self._near({point: check.probability for point, check in checks.items()})
        return {point: [checks[other] for other in others] for point, others in near.items()}

    def _near(self, probabilities: Mapping[Point, float]) -> dict[Point, list[Point]]:
        """The values that share calls with each, itself included."""
        points = list(probabilities)
        places = floats([self._joint.space.shares(point) for point in points])
        indices = special.ndtri(np.clip(list(probabilities.values()), 1e-300, 0.9))
        nearest = (np.argsort(squared_norms(places - place), kind="stable")[:_NEIGHBOURS].tolist() for place in places)
        return {
            point: [points[j] for j in near if abs(indices[j] - indices[i]) <= _NEAR]
            for i, (point, near) in enumerate(zip(points, nearest))
        }


def _bears_out(result: Result, check: Check | None) -> bool:
    if not result.probability and result.status == Status.UNRELIABLE:
        return True  # it says nothing either way
    has_surrogate = isinstance(result.details, AutoDetails) and result.details.path in ("surrogate", "plain")
    if check is None or result.status != Status.CONVERGED or not has_surrogate:
        return False
    return abs(result.log_probability - math.log(check.probability)) < 3 * (result.cv or 0) + _MISMATCH
