"""The search for failure regions, as a check for the methods that build a proposal of their own.

A method that follows the margin g downhill can be led away from the main region, and its weights then look perfect.
So distant probes test whether failure lies anywhere that its proposal does not cover.

A "proposal" is an importance density in standard normal space, and its "landmarks" are the centres of its components. A
"probe" is a distant point where no failure is known, and a design point is a region's nearest point to the origin. A
`run` makes the model calls, and holds the budget and the warnings. `search` is the state of the search, and its
`settings` say how many safe probes complete it.
"""

import contextlib
import math

from tailprob.basics.arrays import Array, floats
from tailprob.models.calling.evaluator import BudgetExhausted
from tailprob.problems.counting.failed_calls import setting_text
from tailprob.proposals.base import Proposal
from tailprob.regions.coverage import is_uncovered, log_masses, undominated
from tailprob.regions.known import TangentPlanes
from tailprob.regions.region_search import SearchBatch, adopted, ask_search, moves_of, tell_search
from tailprob.regions.search_state import RegionSearch, SearchSettings
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import LINE, LOG_LEAST_REGION_SHARE, PROBES
from tailprob.regions.verdict import search_record, search_warnings
from tailprob.sampling.run import Run

# These methods are chosen for a problem that suits them, so a third of the usual probes will do.
_PROBES = math.ceil(PROBES / 3)


def searched(run: Run, search: RegionSearch, settings: SearchSettings, batch_size: int) -> RegionSearch:
    """Return the search once it is complete or the budget has ended, after rounds of at least `batch_size` calls.

    The calls are charged to `run`. Each round asks the search for points, calls the model there, and tells it the
    margins.
    """
    with contextlib.suppress(BudgetExhausted):
        while not search.is_complete(settings):
            batch = ask_search(search, settings, run.rng, batch_size, run.remaining)
            # An offline run that is replayed on another processor must ask for the points that it asked for at first.
            topic = f"search at {setting_text(run.problem.varied.items())} {run.threshold:.6g} {run.problem.only_mode}"
            recalled_fields, recalled_moves = run.decisions.kept(topic, (batch, moves_of(search, batch.owners)))
            batch = adopted(search, SearchBatch(*recalled_fields), recalled_moves)
            if not len(batch.u):
                break
            # These are the margins. The search also marks, as `is_sloped`, the points where it wants the model's own
            # gradient.
            g = run.explore(batch.u)
            gradients = run.gradient_where_finite(batch.u[batch.is_sloped], g[batch.is_sloped])
            search = tell_search(search, settings, batch, g, run.is_refused(g), gradients)
    return search


def overlooked_regions(run: Run, proposal: Proposal, log_probability: float) -> Array:
    """Search for the regions that matter and that `proposal` leaves out, and return their design points, one a row.

    `log_probability` is the method's guess at the log failure probability. The run gets the search's record and
    warnings.
    """
    run.announce("looking for other regions")
    log_least_mass = log_probability + LOG_LEAST_REGION_SHARE
    # A distant component may sit on the far end of a region, so it explains nothing.
    landmarks = proposal.landmarks()
    landmarks = landmarks[log_masses(landmarks) > log_least_mass]
    # Failure beyond a landmark counts as known. Its plane is "loose", since no gradient has fixed its tilt.
    search = RegionSearch.start(run.dim)._replace(tangent_planes=TangentPlanes.of(landmarks, is_loose=True))
    steps = Steps.of(run.problem.inputs)
    settings = SearchSettings(
        probes=_PROBES, log_probability=log_probability, steps=steps, has_gradient=run.has_gradient, proposal=proposal
    )
    search = searched(run, search, settings, batch_size=LINE)

    run.search = search_record(search, is_finished=search.is_complete(settings))
    unreliable_reasons, warnings = search_warnings(search, run.search)
    run.unreliable_reasons = run.unreliable_reasons + unreliable_reasons
    run.warnings = run.warnings + warnings

    new_points = search.tangent_planes.design_points[len(landmarks) :]
    is_overlooked = (log_masses(new_points) > log_least_mass) & is_uncovered(proposal, new_points, log_probability)
    return floats(undominated(new_points[is_overlooked])).reshape(-1, run.dim)
