"""The search for regions, for methods that have a proposal of their own.

A method that follows g downhill can be led away from the main region, and its weights then look perfect.
"""

import contextlib
import math

from tailprob.basics.arrays import Array, floats
from tailprob.models.evaluator import BudgetExhausted
from tailprob.problems.failed_calls import setting_text
from tailprob.proposals.base import Proposal
from tailprob.regions.coverage import is_uncovered, log_masses, undominated
from tailprob.regions.hunt import Brief, Hunt, Sortie, adopted, ask_hunt, moves_of, tell_hunt
from tailprob.regions.known import Fences
from tailprob.regions.steps import Steps
from tailprob.regions.tuning import LINE, MATTERS, PROBES
from tailprob.regions.verdict import doubts_of, search_of
from tailprob.sampling.run import Run


def hunted(run: Run, hunt: Hunt, brief: Brief, batch_size: int) -> Hunt:
    """The search, taken as far as the budget allows."""
    with contextlib.suppress(BudgetExhausted):
        while not hunt.is_complete(brief):
            sortie = ask_hunt(hunt, brief, run.rng, batch_size, run.remaining)
            topic = f"search at {setting_text(run.problem.varied.items())} {run.threshold:.6g} {run.problem.only_mode}"
            parts, moves = run.decisions.kept(topic, (sortie, moves_of(hunt, sortie.owners)))
            if not len((sortie := adopted(hunt, Sortie(*parts), moves)).u):
                break
            g = run.explore(sortie.u)
            gradients = run.gradient_where_finite(sortie.u[sortie.is_sloped], g[sortie.is_sloped])
            hunt = tell_hunt(hunt, brief, sortie, g, run.is_refused(g), gradients)
    return hunt


def overlooked_regions(run: Run, proposal: Proposal, log_probability: float) -> Array:
    """The nearest points of the regions that matter and that the proposal leaves out.

    These methods are chosen for a problem that suits them, so a third of the usual probes will do.
    """
    run.announce("looking for other regions")
    # A distant component may sit on the far end of a region, so it explains nothing.
    landmarks = proposal.landmarks()
    landmarks = landmarks[log_masses(landmarks) > log_probability + MATTERS]
    hunt = Hunt.start(run.dim)._replace(fences=Fences.of(landmarks, is_loose=True))
    brief = Brief(
        math.ceil(PROBES / 3), log_probability, Steps.of(run.problem.inputs), run.has_gradient, None, proposal
    )
    hunt = hunted(run, hunt, brief, LINE)
    run.search = search_of(hunt, is_finished=hunt.is_complete(brief))
    doubts, warnings = doubts_of(hunt, run.search)
    run.doubts, run.warnings = run.doubts + doubts, run.warnings + warnings
    feet = hunt.fences.feet[len(landmarks) :]
    feet = feet[(log_masses(feet) > log_probability + MATTERS) & is_uncovered(proposal, feet, log_probability)]
    return floats(undominated(feet)).reshape(-1, run.dim)
