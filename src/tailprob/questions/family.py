"""The probability of failure at each of several values k of a problem's parameters, given its evidence.

    P_k = E[L_k(u) 1{g_k(u) <= 0}] / E[L_k(u)]

Here u is standard normal, g is the margin, and L is the likelihood of the evidence. A plain estimate is the case of one
value and no evidence. Values at which the evidence is the same share its denominator. Values that the model cannot tell
apart have one "setting", and share their calls. They are then "variants", which differ only in their limit states.

The engine is the default method, which estimates a question's integrals in rounds of model calls. `effort` holds the
user's settings of it, and an `outcome` is its state when it stopped. A `run` holds the budget, the log of the calls and
the seed. An `index` is a place in `integrals`. An "occasion" is the evidence that was found at one set of parameter
values, and `evidence.calls` lists the occasions that need the model. A cv is a standard error over its estimate.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats
from tailprob.engine.calls import NO_SETTING, Calls
from tailprob.engine.density import InputDensity
from tailprob.engine.question import Combination, Integral, IntegralEstimate, Question
from tailprob.engine.reporting.outcome import EngineOutcome
from tailprob.engine.running.driver import Effort, ProvisionalResult, answer
from tailprob.engine.running.earlier_calls import earlier_calls
from tailprob.engine.running.forecast import usual_cost
from tailprob.engine.surrogates.kriging import Chart
from tailprob.engine.weighting import first_densities
from tailprob.models.calling.blas import one_thread
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.evidence import WeightOfEvidence
from tailprob.questions.evidence_search import search_evidence
from tailprob.questions.likelihood import occasions_of
from tailprob.questions.space import Point, Space
from tailprob.sampling.run import Run

# Where the denominator needs calls too, the numerator gets this share of the target cv. Their errors add in squares.
_NUMERATOR_SHARE = 0.85

# The denominator gets this smaller share, since its error is the cheaper to bring down.
_DENOMINATOR_SHARE = 0.5

# Problems are told apart by the values of some of their parameters.
_ParameterValues = tuple[float, ...]


class IntegralFamily(Question):
    """A question with a numerator for each of several problems, in their order, and a denominator for each evidence.

    The base class `Question` is what the engine reads. It gives the method `margins`, which turns the model's outputs
    into one integral's margins, and the defaults of `places` and `shared_charts`.

    Parameters
    ----------
    reader
        What turns the model's outputs into margins.
    problems
        One problem at each of the parameter values.
    space
        The varied parameters with their ranges, if there is more than one value.
    points
        For each problem, the tuple of its varied parameters' values. It is needed only with a `space`.
    renewed
        The columns of u of each input that is drawn anew at each time, by the input's name. The evidence gets further
        columns for those.

    Attributes
    ----------
    result_count
        The number of problems. The denominator of evidence number j is the integral `result_count + j`.
    integrals
        The numerators and then the denominators. Each holds its problem, the numbers of its setting, variant and
        evidence, and its `target_share`, which is its own target cv over the question's.
    evidence
        The likelihood of each distinct evidence.
    settings
        A problem for each distinct set of parameter values at which the model is called. A setting's number is its
        place in this list.
    dim
        The number of columns of u: the problem's own, and then any that only the evidence uses.
    places
        With a `space`, a row for each integral that says how far along its range each parameter lies, from 0 to 1. The
        engine takes integrals with close rows as neighbours. The denominators' rows are 0.
    """

    evidence: list[WeightOfEvidence]
    integrals: list[Integral]

    def __init__(
        self,
        reader: MarginReader,
        problems: Sequence[Problem],
        space: Space | None = None,
        points: Sequence[Point] = (),
        renewed: Mapping[str, Indices] | None = None,
    ) -> None:
        self.reader = reader
        self.dim = reader.problem.dim
        self.result_count = len(problems)
        self.settings: list[Problem] = []
        self.evidence = []
        self.integrals = []
        self._space = space
        self._setting_numbers: dict[_ParameterValues, int] = {}
        self._evidence_numbers: dict[_ParameterValues, int] = {}
        self._misfit_warnings: dict[int, list[str]] = {}

        # The problems' settings are numbered first, before any that only the evidence needs.
        settings = [self._setting_number(problem) for problem in problems]
        self._point_by_setting = dict(zip(settings, points))
        variant_numbers: dict[_ParameterValues, int] = {}
        for problem, setting in zip(problems, settings):
            variant = variant_numbers.setdefault(_variant_values(problem), len(variant_numbers))
            evidence_number = self._evidence_number(self._problem_for_evidence(problem), renewed or {})
            evidence_needs_calls = evidence_number is not None and self.evidence[evidence_number].calls
            target_share = _NUMERATOR_SHARE if evidence_needs_calls else 1.0
            self.integrals.append(
                Integral(problem, setting, variant, evidence=evidence_number, target_share=target_share)
            )
        self._variant_count = len(variant_numbers)
        self._index_by_variant = {(integral.setting, integral.variant): k for k, integral in enumerate(self.integrals)}

        # A denominator is the mean of L alone. It has no margin, which NO_SETTING marks.
        for evidence_number in range(len(self.evidence)):
            self.integrals.append(
                Integral(
                    reader.problem,
                    setting=NO_SETTING,
                    variant=0,
                    evidence=evidence_number,
                    target_share=_DENOMINATOR_SHARE,
                )
            )
        if space is not None:
            shares_of_ranges = floats([space.shares(point) for point in points])
            self.places = np.pad(shares_of_ranges, [(0, len(self.evidence)), (0, 0)])

    def answered(self, run: Run, effort: Effort, so_far: ProvisionalResult | None = None) -> EngineOutcome:
        """Search for the inputs that explain the evidence, and then estimate all the integrals with the engine.

        Parameters
        ----------
        run
            The run, which is charged for the model calls and logs them.
        effort
            The user's settings of the engine, such as the batch size.
        so_far
            A function from an unfinished outcome to a provisional result. It is called when the run has to wait for a
            batch of calls that the user makes offline.

        Returns
        -------
        EngineOutcome
            The engine's final state and samples, from which the results are made.
        """
        self.search_evidence(run, effort)
        return answer(run, self, effort, so_far)

    def search_evidence(self, run: Run, effort: Effort) -> None:
        """Search for the regions of the inputs that explain each evidence, and set that evidence's attribute `regions`.

        Any model calls are charged to `run`. This comes before the search for failure regions, which is centred on the
        inputs that the evidence favours.
        """
        # The usual cost of the estimate that follows is added to any forecast of the calls that are still to come.
        with run.followed_by(usual_cost(run.dim, effort.batch_size, effort.probes, self.result_count)):
            for evidence in self.evidence:
                search_evidence(run, evidence, effort)

    def densities(self, run: Run) -> list[InputDensity]:
        """Return the density of the inputs, given any evidence, for each integral.

        Only calls that `run` already has are used. This serves a caller, such as the search for a quantile, that needs
        the densities without an estimate of the integrals.
        """
        calls = Calls.none(self.dim)
        if any(evidence.calls for evidence in self.evidence) and not run.is_cheap:
            # The text names this selection of calls, so that a resumed run gets the same ones.
            earlier = earlier_calls(run, self, f"densities {run.seed}")
            calls = Calls.joined([*earlier.by_integral, earlier.for_evidence])
        with one_thread():
            return first_densities(self, calls, lambda number: np.random.default_rng([run.seed, number]))

    def evidence_warnings(self, run: Run, outcome: EngineOutcome, index: int) -> list[str]:
        """Return the warnings about the evidence of the integral `index`: that it is unlikely, or that calls failed.

        The list is empty if that integral has no evidence. How well the inputs fit an evidence is judged once, on the
        density of the inputs given that evidence in the `outcome`, and is then cached.
        """
        number = self.integrals[index].evidence
        if number is None:
            return []
        evidence = self.evidence[number]
        if number not in self._misfit_warnings:
            posterior = outcome.state.integrals[self.result_count + number].density
            self._misfit_warnings[number] = evidence.warnings(posterior)
        warnings = list(self._misfit_warnings[number])
        # There is an account only if some call of the model crashed or gave no number.
        if evidence.calls and run.all_failures.account(self.reader.problem) is not None:
            warnings.append("A call that gave no number for the evidence was taken to contradict it.")
        return warnings

    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        """Return each problem's probability: its numerator, divided by its evidence's denominator if it has one.

        Parameters
        ----------
        estimates
            The estimate of each of the `integrals`, in their order.

        Returns
        -------
        Combination
            For each problem: the log probability, which is -inf if its denominator is 0; a row of its derivatives by
            the logs of all integrals; an added error of 0, since the division is exact; and its target cv over the
            question's, which is at least 1.
        """
        count = self.result_count
        log_integrals = floats([estimate.log_value for estimate in estimates])
        log_values = log_integrals[:count].copy()
        sensitivities = np.eye(count, len(log_integrals))
        for index, integral in enumerate(self.integrals[:count]):
            if integral.evidence is not None:
                denominator = count + integral.evidence
                log_evidence = log_integrals[denominator]
                log_values[index] = log_values[index] - log_evidence if log_evidence > -np.inf else -np.inf
                sensitivities[index, denominator] = -1
        target_shares = floats([max(integral.target_share, 1) for integral in self.integrals[:count]])
        return Combination(log_values, sensitivities, allowances=np.zeros(count), target_shares=target_shares)

    def margins_of_variants(self, index: int, u: Array, outputs: Array) -> list[Array]:
        """Return the margins of all the problems that share their model calls with the integral `index`.

        `u` has the shape (n, dim), and `outputs` has a row of the model's outputs for each of those points. The result
        has an array for each variant, in the order of their numbers, with a row for each point and a column for each
        margin.
        """
        setting = self.integrals[index].setting
        indices = [self._index_by_variant[setting, variant] for variant in range(self._variant_count)]
        return [self.margins(variant_index, u, outputs) for variant_index in indices]

    def shared_charts(self, extra: Array) -> Sequence[Chart]:
        """Return each setting's "chart": its map from u to the coordinates of one surrogate that serves them all.

        Those coordinates are the inputs', then the parameters' that need new model calls, and then the setting's row of
        `extra`. Without a space, or with only one setting among the problems, a chart has the inputs alone.

        Parameters
        ----------
        extra
            Further coordinates that tell the settings apart, with a row for each setting and perhaps no columns. The
            engine takes them from calls of one point at every setting, which show how the model changes between those.

        Returns
        -------
        sequence of Chart
            The charts, in the order of the settings' numbers.
        """
        points = self._point_by_setting
        if self._space is None or len(points) < 2:
            return super().shared_charts(extra)
        return [self._space.chart(points[setting], extra[setting]) for setting in range(len(points))]

    def _problem_for_evidence(self, problem: Problem) -> Problem:
        """Return the problem at whose parameter values the evidence of `problem` is taken, which here is itself.

        This is a hook. `ServiceLife` overrides it, since its evidence does not move with the time.
        """
        return problem

    def _setting_number(self, problem: Problem) -> int:
        """Return the number of a problem's setting, and add that to `settings` if it is new.

        Two problems have one setting if they agree in every parameter that the model or the inputs depend on.
        """
        # `settable` has the values of the parameters and of the constant inputs, by name.
        key = tuple(value for name, value in problem.settable.items() if _reaches_model(problem, name))
        if key not in self._setting_numbers:
            self._setting_numbers[key] = len(self.settings)
            self.settings.append(problem)
        return self._setting_numbers[key]

    def _evidence_number(self, problem: Problem, renewed: Mapping[str, Indices]) -> int | None:
        """Return the number of a problem's evidence, or None if it has none.

        The number is a place in `evidence`. Two problems share it if they agree in the varied parameters that the
        evidence depends on. Evidence that is new is appended, which also sets `dim` and may add to `settings`.
        `renewed` has the columns of u of each input that is drawn anew at each time, by name.
        """
        if not problem.evidence:
            return None
        moving_names = [] if self._space is None else self._space.moving_evidence
        key = tuple(problem.varied[name] for name in moving_names if name in problem.varied)
        if key not in self._evidence_numbers:
            self._evidence_numbers[key] = len(self.evidence)
            occasions, self.dim = occasions_of(problem, self._setting_number, renewed)
            self.evidence.append(WeightOfEvidence(occasions, self.dim, self.reader))
        return self._evidence_numbers[key]


def _variant_values(problem: Problem) -> _ParameterValues:
    """Return the values of the varied parameters that only the limit states see.

    Problems with equal results are the same variant. `problem.varied` has the values that a sweep or a search has set,
    by name.
    """
    in_limit_states = problem.limit_states.names_used() if problem.limit_states and problem.varied else set()
    return tuple(
        value for name, value in problem.varied.items() if name in in_limit_states and not _reaches_model(problem, name)
    )


def _reaches_model(problem: Problem, name: str) -> bool:
    """Return whether the model sees the parameter with this `name`, or the inputs' distributions depend on it."""
    # `sees` names what the model reads, or is None for everything. `sources` names what the distributions are made
    # from.
    return problem.model.sees is None or name in problem.model.sees or name in problem.inputs.sources
