"""What a search for failure regions may claim once it has ended: its record in the result, and its warnings.

The search calls the model at distant points ("probes"), and follows each one that fails by a "walk" to its region.
`search` is its final state, in which `clear` counts the safe probes since the last important find, and `lost` holds the
failures that led to no region.
"""

from tailprob.regions.box import least_hit_chance
from tailprob.regions.search_state import RegionSearch
from tailprob.regions.tuning import MISS_CHANCE
from tailprob.result import Search


def search_record(search: RegionSearch, *, is_finished: bool) -> Search:
    """Return the record of a search. It is complete if the search `is_finished` and has traced every failure.

    It holds the numbers of all probes, of the last safe ones, of the failures followed and of the regions found.
    `width` is the half-width of the box that the safe probes filled. They miss a region that one probe hits with the
    chance `least_share` with at most the `miss_chance`. `far_share` is the share of their coordinates that went far
    out, or None if all did or no probe is counted.
    """
    return Search(
        probes=search.probes,
        complete=is_finished and not len(search.lost),
        clear=search.clear,
        width=search.width if search.clear else 0.0,
        least_share=least_hit_chance(search.clear),
        miss_chance=MISS_CHANCE,
        followed=search.followed,
        found=search.finds,
        far_share=search.far_share if search.clear and search.far_share < 1 else None,
    )


def search_warnings(search: RegionSearch, record: Search) -> tuple[list[str], list[str]]:
    """Return the warnings that make the result unreliable, and those that only keep it from being converged.

    Both lists are empty if the `record`, which is from `search_record`, is complete.
    """
    if record.complete:
        return [], []
    if len(search.lost):
        reason = (
            f"{len(search.lost):,} of the search's failures had no region about them that could be traced, so their "
            "probability is unknown. Look for calls that crash or go wrong at scattered points."
        )
        return [reason], []
    if search.walks:
        return ["The search for failure regions was cut short while a failure was unexplained. Raise max_calls."], []
    return [], ["max_calls cut short the search for further failure regions. Raise max_calls."]
