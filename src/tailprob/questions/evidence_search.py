"""The search for the regions of the inputs that explain the evidence.

The probability of the evidence is an integral with hidden regions of its own, such as a rare defect that explains a
measurement. So each number in the evidence (a "finding") is made a margin, which is <= 0 where the inputs reach what
was found, and the search for failure regions looks for those. That is free for evidence on the inputs or on a cheap
model. Evidence on another model's outputs gets a run of the engine that learns and searches, and estimates nothing.

A region is given by its design point, which is its nearest point in standard normal space. The model's "rows" are the
physical values that it is called with.

A "piece" of evidence is one measurement or observation, and an `occasion` holds the pieces that were found at the same
parameter values. `evidence.calls` lists the occasions that need the model. A "probe" is a distant point that tests for
an unknown region. The engine is the default method, which fits a surrogate and searches in rounds of calls, and
`effort` holds the user's settings of it. A `run` holds the budget and the log of the calls. A `reader` turns the
model's outputs into margins. A `digest` is a hash that identifies the evidence.
"""

import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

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
from tailprob.questions.predicted_likelihood import TrueOutputs
from tailprob.regions.region_search import RegionSearch, SearchSettings, ask_search, tell_search
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import PROBES
from tailprob.sampling.run import Run
from tailprob.surrogates.warps import spread_of

# Ordinary inputs explain a finding within this many spreads of its quantity's median, so hidden regions hold little.
_SURPRISING = 1.0

# At most this many findings on the inputs are searched, the most surprising first. Each search takes time.
_MOST_SEARCHED = 3

# A search that costs no model call can afford this many safe probes, and so finds smaller regions.
_FREE_PROBES = 4 * PROBES

# Such a search ends after this many rounds, even if it is not complete.
_MOST_FREE_ROUNDS = 300

# So many plain samples of the inputs show how surprising a finding on them is.
_PLAIN_SAMPLES = 1000


class _Finding(NamedTuple):
    """One number of one piece of evidence, as a margin.

    Attributes
    ----------
    occasion
        The parameter values at which it was found.
    margin
        Takes the model's rows and outputs, and returns a value for each that is <= 0 where it reaches the finding.
    surprise
        The margin's median over the inputs, in units of its spread.
    """

    occasion: Occasion
    margin: Callable[[Array, Array], Array]
    surprise: float


def search_evidence(run: Run, evidence: WeightOfEvidence, effort: Effort) -> None:
    """Search for the regions that explain the `evidence`, and set its `regions`.

    Any model calls are charged to `run`. The regions are also kept in its call log, from which later runs reuse them.
    """
    if run.is_cheap:
        evidence.true_outputs = [TrueOutputs(run, evidence.reader, occasion) for occasion in evidence.calls]
    digest = _digest_of(evidence)
    if digest not in run.call_log.evidence_regions:
        # The search has a stream of its own, so that the run's later draws do not depend on how long it took.
        rng = np.random.default_rng([run.seed, int(digest[:8], 16)])
        with one_thread():
            for_free = _regions_for_free(rng, evidence)
        regions = EvidenceRegions(design_points=for_free, unlearnt=for_free[:0])
        if evidence.calls and not run.is_cheap:
            regions = _regions_on_outputs(run, rng, evidence, effort, digest)
            regions = regions._replace(design_points=np.vstack([for_free, regions.design_points]))
        run.call_log.evidence_regions[digest] = regions
    evidence.regions = run.call_log.evidence_regions[digest]


def _digest_of(evidence: WeightOfEvidence) -> str:
    """Return a hexadecimal digest that differs wherever the evidence does, and is the same on any processor.

    It covers the pieces, and the rounded values that they read at three fixed points.
    """
    u = 3 * np.sin(np.outer(np.arange(1, 4), np.arange(1, evidence.dim + 1)))
    values_read = []
    for occasion in evidence.occasions:
        problem = occasion.problem
        is_read = [
            any(piece.depends_on(problem.model.sees, name) for piece in occasion.likelihoods)
            for name in problem.row_layout().names
        ]
        values_read.append([f"{value:.5g}" for value in occasion.rows(u)[:, is_read].ravel()])
    identities = [piece.piece.identity() for piece in evidence.pieces]
    return hashlib.sha256(repr((values_read, identities)).encode()).hexdigest()


def _findings(
    occasion: Occasion, piece: Likelihood, reader: MarginReader, rows: Array, outputs: Array, is_plain: Mask
) -> list[_Finding]:
    """Return the most surprising findings of one `piece` of evidence, at most `_MOST_SEARCHED` of them.

    Parameters
    ----------
    occasion
        The occasion that the piece belongs to.
    piece
        The piece's likelihood. Each of its numbers is a finding.
    reader
        What knows the names of the outputs' columns.
    rows, outputs
        The model's arguments and results at samples of the inputs, one sample a row. `outputs` has no columns for a
        piece that needs no model.
    is_plain
        Whether each sample follows the inputs' own density, and not a wider one.

    Returns
    -------
    list of _Finding
        The findings, the most surprising first. There are none if no sample gave numbers for all of them.
    """
    layout = reader.output_layout
    # The samples fix what each margin is measured against, such as the side of their median that a measured value is
    # on.
    sides = piece.sides(rows, outputs, layout, is_plain)
    margins = piece.margins(rows, outputs, layout, sides)
    margins = margins[whole_rows(margins)]
    if not len(margins):
        return []
    surprises = np.median(margins, axis=0) / spread_of(margins)

    def margin_of(column: int) -> Callable[[Array, Array], Array]:
        return lambda rows, outputs: piece.margins(rows, outputs, layout, sides)[:, column]

    columns = np.argsort(-surprises)[:_MOST_SEARCHED].tolist()
    return [_Finding(occasion, margin_of(column), float(surprises[column])) for column in columns]


def _regions_for_free(rng: Rng, evidence: WeightOfEvidence) -> Array:
    """Return the design points, one a row, of the most surprising findings on the inputs or on a cheap model."""
    plain = rng.standard_normal((_PLAIN_SAMPLES, evidence.dim))
    is_plain = np.ones(_PLAIN_SAMPLES, bool)
    findings = []
    for occasion in evidence.occasions:
        rows = occasion.rows(plain)
        outputs = _free_outputs(evidence, occasion, occasion.points(plain))
        for piece in occasion.likelihoods:
            if outputs.shape[1] or not piece.needs_model:
                findings += _findings(occasion, piece, evidence.reader, rows, outputs, is_plain)
    findings.sort(key=lambda finding: -finding.surprise)
    design_points = [np.zeros((0, evidence.dim))]
    for finding in findings[:_MOST_SEARCHED]:
        if finding.surprise > _SURPRISING:
            design_points.append(_lifted(_search_for_free(rng, evidence, finding), finding.occasion, evidence.dim))
    return np.vstack(design_points)


def _free_outputs(evidence: WeightOfEvidence, occasion: Occasion, u: Array) -> Array:
    """Return a cheap model's outputs at an occasion's points `u`. Otherwise the result has no columns."""
    for outputs_at in evidence.true_outputs:
        if outputs_at.occasion is occasion:
            return outputs_at(u)
    return u[:, :0]


def _search_for_free(rng: Rng, evidence: WeightOfEvidence, finding: _Finding) -> Array:
    """Return the design points of a finding that needs no costly call, in its occasion's standard normal space."""
    problem = finding.occasion.problem
    search = RegionSearch.start(problem.dim)
    settings = SearchSettings(
        probes=_FREE_PROBES, log_probability=-np.inf, steps=Steps.of(problem.inputs), has_gradient=False
    )
    for _ in range(_MOST_FREE_ROUNDS):
        if search.is_complete(settings):
            break
        batch = ask_search(search, settings, rng, least=PROBES, most=10**6, fills=False)
        # Inputs whose values were seen on the occasion are held at those values.
        u = problem.inputs.with_scores(batch.u, finding.occasion.fixed)
        g = np.nan_to_num(
            finding.margin(problem.model_rows(u), _free_outputs(evidence, finding.occasion, u)), nan=1e100
        )
        search = tell_search(search, settings, batch, g, is_refused=np.zeros(len(g), bool), gradients=batch.u[:0])
    return search.found


def _regions_on_outputs(run: Run, rng: Rng, evidence: WeightOfEvidence, effort: Effort, digest: str) -> EvidenceRegions:
    """Search the most surprising finding on the model's outputs with the engine, within a third of the budget.

    Parameters
    ----------
    run
        The run, which is charged for the calls, and whose count of the calls that gave no number grows.
    rng
        The search's own source of randomness.
    evidence
        The evidence, of which at least one occasion needs the model.
    effort
        The user's settings of the engine.
    digest
        The evidence's hash, which names the search in a store of calls.

    Returns
    -------
    EvidenceRegions
        The design points that the search found or its surrogate predicts; as `unlearnt`, those found if the surrogate
        may have missed one; whether the search was completed; and its reasons for unreliability and warnings. It has no
        regions if the budget is too small or no output gave a finding.
    """
    no_points = np.zeros((0, evidence.dim))
    findings = _findings_from_first_design(run, rng, evidence, effort)
    if not findings:
        return EvidenceRegions(design_points=no_points, unlearnt=no_points)
    finding = max(findings, key=lambda finding: finding.surprise)
    with run.branch(finding.occasion.problem.without_evidence(), most_calls=run.remaining // 3) as search_run:
        search_run.rng = rng
        outcome = answer(search_run, _EvidenceQuestion(finding, digest, evidence.reader), effort)
    run.failed_calls += search_run.failed_calls

    # The question has one integral. Its state holds the `regions` that were found, and its surrogate's `prediction`.
    state = outcome.state.integrals[0]
    # These are the engine's record of its search and its warnings, which have nothing to do with a `_Finding`.
    search, unreliable_reasons, warnings, _ = findings_of(outcome, Tasks(outcome.engine, outcome.state), 0)
    predicted = [] if state.learning.prediction is None else [state.learning.prediction.design_points]
    design_points = _lifted(np.vstack([state.regions, *predicted]), finding.occasion, evidence.dim)
    unlearnt = _lifted(state.regions, finding.occasion, evidence.dim) if has_missed(state) else no_points
    is_complete = search is not None and search.complete
    return EvidenceRegions(design_points, unlearnt, is_complete, tuple(unreliable_reasons), tuple(warnings))


def _findings_from_first_design(run: Run, rng: Rng, evidence: WeightOfEvidence, effort: Effort) -> list[_Finding]:
    """Call the model at a first set of points on each occasion that needs it, and return the findings on its outputs.

    The "first design" is that set: a widely spread sample of the inputs, which has nothing to do with design points.
    The calls are logged in `run`, to train later surrogates. There are none, and no findings, if the budget is too
    small.
    """
    reader = evidence.reader
    dim = reader.problem.dim
    occasions = evidence.calls
    # FIRST_CALLS calls and one for each input show a linear trend. The design may take a quarter of the budget.
    count = max(FIRST_CALLS + dim, 2 * FIRST_CALLS, effort.batch_size // len(occasions))
    count = min(count, run.remaining // 4 // len(occasions))
    if count < FIRST_CALLS // 2:
        return []
    run.announce("learning")
    query = first_design(rng, PriorDensity(dim), count)
    is_plain = query.roles == Role.PLAIN
    # Where the user wants errors raised, that holds only for ordinary samples of the inputs, and not for the wider
    # ones.
    must_give_number = is_plain if reader.problem.on_error == "raise" else None
    batches = [
        ModelCalls(occasion.problem, occasion.problem.inputs.with_scores(query.u, occasion.fixed), must_give_number)
        for occasion in occasions
    ]
    with run.together([(batch.setting, batch.u) for batch in batches]):
        outputs_by_batch = [outputs_of(run, reader, batch) for batch in batches]

    findings = []
    for occasion, batch, outputs in zip(occasions, batches, outputs_by_batch):
        run.call_log.add(
            LoggedCalls(batch.setting, batch.u, outputs, is_probe=np.zeros(count, bool)), reader.output_layout
        )
        for piece in occasion.likelihoods:
            if piece.needs_model and outputs.shape[1]:
                findings += _findings(occasion, piece, reader, batch.setting.model_rows(batch.u), outputs, is_plain)
    # The design is about twice as wide as the inputs, and so is the spread that it shows.
    return [finding._replace(surprise=2 * finding.surprise) for finding in findings]


def _lifted(design_points: Array, occasion: Occasion, dim: int) -> Array:
    """Return an occasion's `design_points` as points of the whole space, with 0 in the columns that it does not use.

    The whole space has `dim` columns, since in a service life each occasion may have its own draw of some inputs.
    """
    lifted = np.zeros((len(design_points), dim))
    lifted[:, occasion.columns] = design_points
    return lifted


class _FindingReader(MarginReader):
    """A reader of a finding's margin in place of the problem's own. A call that gives no number explains nothing."""

    def __init__(self, finding: _Finding, reader: MarginReader) -> None:
        super().__init__(finding.occasion.problem)
        self._finding = finding
        self.output_layout = reader.output_layout

    def margins(self, setting: Problem, u: Array, outputs: Array) -> Array:
        """Return the finding's margin, with shape (n, 1), from the `outputs` of calls at the points `u`.

        `setting` is the problem at the parameter values of the calls. The margin is NaN if the calls gave no outputs.
        """
        if not len(u) or not outputs.shape[1]:
            return np.full((len(u), 1), np.nan)
        return floats(self._finding.margin(setting.model_rows(u), outputs)[:, None])

    def modes(self, margins: Array) -> Array:
        """Return the margins, with an infinite one for each call that gave no number."""
        return np.where(np.isnan(margins), np.inf, margins)

    def is_refused(self, g: Array) -> Mask:
        """Return whether each margin is that of a call that gave no number."""
        return np.isinf(g)


class _EvidenceQuestion(Question):
    """The question of where the inputs reach one finding. Its infinite target cv asks for the search alone.

    A question tells the engine what to integrate. This one's name holds the `digest`, and its margin is the
    `finding`'s. `reader` is the original problem's, and gives the layout of the outputs.
    """

    can_use_gradient = False
    can_use_coarse = False
    keeps_samples = False

    def __init__(self, finding: _Finding, digest: str, reader: MarginReader) -> None:
        problem = finding.occasion.problem
        self._fixed = finding.occasion.fixed
        self.name = f" explanations of {digest}"
        self.reader = _FindingReader(finding, reader)
        self.dim = problem.dim
        self.settings = [problem]
        # A by-product gets a lighter search, which will do for a finding that ordinary inputs explain.
        self.integrals = [
            Integral(problem, setting=0, target_share=np.inf, is_by_product=finding.surprise <= _SURPRISING)
        ]

    def model_points(self, index: int, u: Array) -> Array:
        """Return the points `u` with the inputs that were seen on the occasion fixed at their values.

        `index` is the number of the integral, and is not used since there is only one.
        """
        return self.settings[0].inputs.with_scores(u, self._fixed)

    def combine(self, estimates: Sequence[IntegralEstimate]) -> Combination:
        """Return one value of 0 that depends on no estimate, since nothing is estimated."""
        return Combination(log_values=np.full(1, -np.inf), sensitivities=np.zeros((1, 1)), allowances=np.zeros(1))
