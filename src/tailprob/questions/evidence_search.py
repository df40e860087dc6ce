"""The search for what explains the evidence.

The probability of the evidence is an integral with hidden regions of its own, such as a rare defect that explains a
reading. So a piece of evidence is made a margin, which is at most 0 where the inputs reach what was found, and the
search for failure regions looks for those. Evidence on the inputs costs no call. Evidence on the model's outputs gets a
run of the engine that learns and searches, and estimates nothing.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailprob.basics.arrays import Array, Mask, Rng, floats, whole_rows
from tailprob.engine.calls import Role
from tailprob.engine.density import PriorDensity
from tailprob.engine.question import Combination, Integral, IntegralEstimate, Question
from tailprob.engine.reporting.outcome import findings_of
from tailprob.engine.running.driver import Effort, answer
from tailprob.engine.running.evaluation import ModelCalls, outputs_of
from tailprob.engine.stages.proposing import has_missed
from tailprob.engine.stages.training_points import first_design
from tailprob.engine.task import Tasks
from tailprob.engine.tuning import FIRST_CALLS
from tailprob.models.calling.blas import one_thread
from tailprob.problems.counting.call_log import EvidenceRegions, LoggedCalls
from tailprob.problems.likelihoods import Likelihood
from tailprob.problems.problem import Problem
from tailprob.problems.systems.margins import MarginReader
from tailprob.questions.evidence import WeightOfEvidence
from tailprob.questions.likelihood import Occasion
from tailprob.regions.region_search import RegionSearch, SearchSettings, ask_search, tell_search
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import PROBES
from tailprob.sampling.run import Run
from tailprob.surrogates.warps import spread_of

_SURPRISING = 1.0  # in spreads of a quantity: a nearer finding is explained by ordinary inputs, so regions hold little
_MOST_SEARCHED = 3  # findings on the inputs, the most surprising first
_FREE_PROBES, _MOST_FREE_ROUNDS = 4 * PROBES, 300
_PLAIN_SAMPLES = 1000


class _Finding(NamedTuple):
    """One number of one piece of evidence, as a `margin` of the model's rows and outputs, with its `surprise`."""

    occasion: Occasion
    margin: Callable[[Array, Array], Array]
    surprise: float


def search_evidence(run: Run, evidence: WeightOfEvidence, effort: Effort) -> None:
    """Gives the evidence its `regions`. A question's later runs use the same ones."""
    name = _name_of(evidence)
    if name not in run.call_log.evidence_regions:
        # Its own stream, so that the run's later draws do not depend on how long this search took.
        rng = np.random.default_rng([run.seed, int(name[:8], 16)])
        with one_thread():
            on_inputs = _regions_on_inputs(rng, evidence)
        regions = EvidenceRegions(on_inputs, on_inputs[:0])
        if evidence.calls:
            regions = _regions_on_outputs(run, rng, evidence, effort, name)
            regions = regions._replace(design_points=np.vstack([on_inputs, regions.design_points]))
        run.call_log.evidence_regions[name] = regions
    evidence.regions = run.call_log.evidence_regions[name]


def _name_of(evidence: WeightOfEvidence) -> str:
    """It differs wherever the evidence does, and is the same on any processor."""
    u = 3 * np.sin(np.outer(np.arange(1, 4), np.arange(1, evidence.dim + 1)))
    parts = []
    for occasion in evidence.occasions:
        problem, layout = occasion.problem, occasion.problem.row_layout()
        is_read = [
            any(piece.depends_on(problem.model.sees, name) for piece in occasion.likelihoods) for name in layout.names
        ]
        parts.append([f"{value:.5g}" for value in occasion.rows(u)[:, is_read].ravel()])
    return hashlib.sha256(repr((parts, [piece.piece.identity() for piece in evidence.pieces])).encode()).hexdigest()


def _findings(
    occasion: Occasion, piece: Likelihood, reader: MarginReader, rows: Array, outputs: Array
) -> list[_Finding]:
    """From plain samples of the model's rows and outputs. Of a piece with many numbers, the most surprising few."""
    layout = reader.output_layout
    sides = piece.sides(rows, outputs, layout)
    margins = piece.margins(rows, outputs, layout, sides)
    margins = margins[whole_rows(margins)]
    if not len(margins):
        return []
    surprises = np.median(margins, axis=0) / spread_of(margins)

    def margin_of(column: int) -> Callable[[Array, Array], Array]:
        return lambda rows, outputs: piece.margins(rows, outputs, layout, sides)[:, column]

    columns = np.argsort(-surprises)[:_MOST_SEARCHED].tolist()
    return [_Finding(occasion, margin_of(column), float(surprises[column])) for column in columns]


def _regions_on_inputs(rng: Rng, evidence: WeightOfEvidence) -> Array:
    plain, findings = rng.standard_normal((_PLAIN_SAMPLES, evidence.dim)), []
    for occasion in evidence.occasions:
        rows = occasion.rows(plain)
        for piece in occasion.likelihoods:
            if not piece.needs_model:
                findings += _findings(occasion, piece, evidence.reader, rows, rows[:, :0])
    findings.sort(key=lambda finding: -finding.surprise)
    regions = [
        _searched_freely(rng, finding) for finding in findings[:_MOST_SEARCHED] if finding.surprise > _SURPRISING
    ]
    lifted = [_lifted(points, finding.occasion, evidence.dim) for points, finding in zip(regions, findings)]
    return np.vstack([plain[:0], *lifted])


def _searched_freely(rng: Rng, finding: _Finding) -> Array:
    """The design points of a margin that needs no call."""
    problem, fixed = finding.occasion.problem, finding.occasion.fixed
    search = RegionSearch.start(problem.dim)
    settings = SearchSettings(_FREE_PROBES, -np.inf, Steps.of(problem.inputs), has_gradient=False)
    for _ in range(_MOST_FREE_ROUNDS):
        if search.is_complete(settings):
            break
        batch = ask_search(search, settings, rng, PROBES, 10**6, fills=False)
        rows = problem.model_rows(problem.inputs.with_scores(batch.u, fixed))
        g = np.nan_to_num(finding.margin(rows, rows[:, :0]), nan=1e100)
        search = tell_search(search, settings, batch, g, np.zeros(len(g), bool), batch.u[:0])
    return search.found


def _regions_on_outputs(run: Run, rng: Rng, evidence: WeightOfEvidence, effort: Effort, name: str) -> EvidenceRegions:
    """Each setting of the evidence gets a first design, and the most surprising finding gets the search."""
    none = np.zeros((0, evidence.dim))
    findings = _after_first_design(run, rng, evidence, effort)
    if not findings:
        return EvidenceRegions(none, none)
    finding = max(findings, key=lambda finding: finding.surprise)
    with run.branch(finding.occasion.problem.without_evidence(), run.remaining // 3) as alone:
        alone.rng = rng
        question = _EvidenceQuestion(finding, name, evidence.reader)
        outcome = answer(alone, question, effort)
    run.failed_calls += alone.failed_calls
    state = outcome.state.integrals[0]
    search, unreliable_reasons, warnings, _ = findings_of(outcome, Tasks(outcome.engine, outcome.state), 0)
    predicted = [] if state.learning.prediction is None else [state.learning.prediction.design_points]
    design_points = _lifted(np.vstack([state.regions, *predicted]), finding.occasion, evidence.dim)
    unlearnt = _lifted(state.regions, finding.occasion, evidence.dim) if has_missed(state) else none
    is_complete = search is not None and search.complete
    return EvidenceRegions(design_points, unlearnt, is_complete, tuple(unreliable_reasons), tuple(warnings))


def _after_first_design(run: Run, rng: Rng, evidence: WeightOfEvidence, effort: Effort) -> list[_Finding]:
    reader, dim = evidence.reader, evidence.reader.problem.dim
    count = max(FIRST_CALLS + dim, 2 * FIRST_CALLS, effort.batch_size // len(evidence.calls))
    count = min(count, run.remaining // 4 // len(evidence.calls))
    if count < FIRST_CALLS // 2:
        return []
    run.announce("learning")
    query = first_design(rng, PriorDensity(dim), count)
    strict = query.roles == Role.PLAIN if reader.problem.on_error == "raise" else None
    calls = [ModelCalls(c.problem, c.problem.inputs.with_scores(query.u, c.fixed), strict) for c in evidence.calls]
    with run.together([(part.setting, part.u) for part in calls]):
        outputs = [outputs_of(run, reader, part) for part in calls]
    findings = []
    for occasion, part, found in zip(evidence.calls, calls, outputs):
        run.call_log.add(LoggedCalls(part.setting, part.u, found, np.zeros(count, bool)), reader.output_layout)
        for piece in occasion.likelihoods:
            if piece.needs_model and found.shape[1]:
                findings += _findings(occasion, piece, reader, part.setting.model_rows(part.u), found)
    # The design is about twice as wide as the inputs, and so is the spread that it shows.
    return [finding._replace(surprise=2 * finding.surprise) for finding in findings]


def _lifted(design_points: Array, occasion: Occasion, dim: int) -> Array:
    """From the occasion's own u to the columns of a whole point."""
    lifted = np.zeros((len(design_points), dim))
    lifted[:, occasion.columns] = design_points
    return lifted


class _FindingReader(MarginReader):
    """Reads a finding's margin. A call that gives no number explains nothing."""

    def __init__(self, finding: _Finding, reader: MarginReader) -> None:
        super().__init__(finding.occasion.problem)
        self._finding, self.output_layout = finding, reader.output_layout

    def margins(self, setting: Problem, u: Array, outputs: Array) -> Array:
        if not len(u) or not outputs.shape[1]:
            return np.full((len(u), 1), np.nan)
        return floats(self._finding.margin(setting.model_rows(u), outputs)[:, None])

    def modes(self, margins: Array) -> Array:
        return np.where(np.isnan(margins), np.inf, margins)

    def is_refused(self, g: Array) -> Mask:
        return np.isinf(g)


class _EvidenceQuestion(Question):
    """Where do the inputs reach one finding? It asks for the search alone."""

    can_use_gradient = can_use_coarse = keeps_samples = False

    def __init__(self, finding: _Finding, name: str, reader: MarginReader) -> None:
        problem, self._fixed = finding.occasion.problem, finding.occasion.fixed
        self.name, self.reader = f" explanations of {name}", _FindingReader(finding, reader)
        self.dim, self.settings = problem.dim, [problem]
        self.integrals = [Integral(problem, 0, target_share=np.inf, is_by_product=finding.surprise <= _SURPRISING)]

    def model_points(self, index: int, u: Array) -> Array:
        return self.settings[0].inputs.with_scores(u, self._fixed)

    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        return Combination(np.full(1, -np.inf), sparse.csr_array((1, 1)), np.zeros(1))
