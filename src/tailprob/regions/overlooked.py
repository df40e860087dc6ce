"""The search for regions, for methods that have a proposal of their own.

A method that follows g downhill can be led away from the main region, and its weights then look perfect.
"""

import contextlib
import math

from tailprob.basics.arrays import Array, floats
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.counting.failed_calls import setting_text
from tailprob.proposals.base import Proposal
from tailprob.regions.coverage import is_uncovered, log_masses, undominated
from tailprob.regions.known import TangentPlanes
from tailprob.regions.region_search import (
    RegionSearch,
    SearchBatch,
    SearchSettings,
    adopted,
    ask_search,
    moves_of,
    tell_search,
)
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import LINE, MATTERS, PROBES
from tailprob.regions.verdict import search_record, search_warnings
from tailprob.sampling.run import Run


def searched(run: Run, search: RegionSearch, settings: SearchSettings, batch_size: int) -> RegionSearch:
    """The search, taken as far as the budget allows."""
    with contextlib.suppress(BudgetExhausted):
        while not search.is_complete(settings):
            batch = ask_search(search, settings, run.rng, batch_size, run.remaining)
            topic = f"search at {setting_text(run.problem.varied.items())} {run.threshold:.6g} {run.problem.only_mode}"
            parts, moves = run.decisions.kept(topic, (batch, moves_of(search, batch.owners)))
            if not len((batch := adopted(search, SearchBatch(*parts), moves)).u):
                break
            g = run.explore(batch.u)
            gradients = run.gradient_where_finite(batch.u[batch.is_sloped], g[batch.is_sloped])
            search = tell_search(search, settings, batch, g, run.is_refused(g), gradients)
    return search


def overlooked_regions(run: Run, proposal: Proposal, log_probability: float) -> Array:
    """The nearest points of the regions that matter and that the proposal leaves out.

    These methods are chosen for a problem that suits them, so a third of the usual probes will do.
    """
    run.announce("looking for other regions")
    # A distant component may sit on the far end of a region, so it explains nothing.
    landmarks = proposal.landmarks()
    landmarks = landmarks[log_masses(landmarks) > log_probability + MATTERS]
    search = RegionSearch.start(run.dim)._replace(tangent_planes=TangentPlanes.of(landmarks, is_loose=True))
    settings = SearchSettings(
        math.ceil(PROBES / 3), log_probability, Steps.of(run.problem.inputs), run.has_gradient, None, proposal
    )
    search = searched(run, search, settings, LINE)
    run.search = search_record(search, is_finished=search.is_complete(settings))
    unreliable_reasons, warnings = search_warnings(search, run.search)
    run.unreliable_reasons, run.warnings = run.unreliable_reasons + unreliable_reasons, run.warnings + warnings
    design_points = search.tangent_planes.design_points[len(landmarks) :]
    design_points = design_points[
        (log_masses(design_points) > log_probability + MATTERS) & is_uncovered(proposal, design_points, log_probability)
    ]
    return floats(undominated(design_points)).reshape(-1, run.dim)
