"""A result in sentences that need no knowledge of the methods."""

import math

from tailprob.basics.text_tables import format_log
from tailprob.details import GridDetails, NoiseDetails
from tailprob.result import Result, Status

VERDICTS = {
    Status.CONVERGED: "The estimate reached the precision that was asked for, and its checks passed.",
    Status.APPROXIMATE: "This is an approximation. It has no error bar, and can be far off if the limit state is bent.",
    Status.BUDGET_EXHAUSTED: "The calls ran out before the work was done. The warnings say what is missing.",
    Status.UNRELIABLE: "Do not rely on this number. The warnings say why, and what to try.",
}
INTERVAL = (
    "An interval covers the error of sampling: 19 of 20 runs hold the true value within theirs. "
    "It does not cover an error in the model or in the inputs, or a way of failing that the search never met."
)
_WEIGHTED = "Each sample was weighted by how likely it really is, so the choice of samples does not bias the answer."
_ADAPTED = f"Samples were moved step by step towards failure, and fresh ones were drawn there. {_WEIGHTED}"
_METHODS = {
    "surrogate": "A quick stand-in for the model, called a surrogate, was fitted to the first calls. It picked new "
    f"samples where failure is likely, and the model itself judged each of them. {_WEIGHTED}",
    "sizes": "A quick surrogate of the model was fitted to the first calls. Fresh calls at the edge of its failures "
    "showed how far off it is there, and its probability was corrected by that. The interval allows for what bias is "
    "left.",
    "monte-carlo": "The inputs were drawn as they are, and the failures were counted.",
    "form": "The most likely failing point was searched for, and the limit state was taken to be flat there (FORM).",
    "sorm": "The most likely failing point was searched for, and the limit state's bend there was allowed for (SORM).",
    "design-point": f"Samples were drawn about the most likely failing points. {_WEIGHTED}",
    "line": "Along random lines that lead towards failure, the point where it begins was found.",
    "directional": "In random directions from the typical inputs, the point where failure begins was found.",
    "subset": "Failure was reached through a chain of less rare events, whose chances were multiplied.",
    "aloe": "Each limit's own chance of being passed is known exactly. Samples showed how often several are passed "
    "together, so that such cases count once.",
    "rice": f"Samples were aimed at the times when a crossing is likeliest, and each was solved in full. {_WEIGHTED}",
    **dict.fromkeys(["ce", "ice", "icered", "mixture"], _ADAPTED),
}
_ODDS_FROM = 1e-12


def answer(result: Result, event: str = "failure") -> list[str]:
    low, high = map(format_log, result.log_interval())
    if result.log_probability == -math.inf:
        return [f"No failure was found. With 95% confidence, the probability is under {high}."]
    p, index = result.probability, result.reliability_index
    odds = f", or about 1 in {float(f'{1 / p:.2g}'):,.0f}" if _ODDS_FROM < p < 0.5 else ""
    event = f"g \u2264 {result.settings['threshold']:.6g}" if "threshold" in result.settings else event
    span = "is narrower than its last digit" if low == high else f"runs from {low} to {high}"
    interval = "" if result.cv is None else f" Its 95% interval {span}."
    second = [f"The reliability index is {index:.2f}."] * math.isfinite(index)
    if result.before:
        second.append(f"Without the evidence, the probability is {result.before.short_text()}.")
    if result.has_shares:
        name, mode = max(result.modes.items(), key=lambda item: item[1].share)
        second.append(f"The governing mode is {name}, with {mode.share:.0%} of the probability.")
    if result.return_period is not None and p:
        second.append(f"The return period is {result.return_period_text()}.")
    return [f"The probability of {event} is {format_log(result.log_probability)}{odds}.{interval}", " ".join(second)]


def method(result: Result, *, is_conditioned: bool = False) -> list[str]:
    """One that `is_conditioned`, on evidence or on survival, has its own plain explanation."""
    path = getattr(result.details, "path", "surrogate" if result.method == "auto" else result.method)
    path = "sizes" if getattr(result.details, "estimate", None) == "sizes" else path
    regions = len(getattr(result.details, "region_shares", ()))
    found = f" The failures lie in {regions} separate regions." * (regions > 1)
    how = _METHODS.get("monte-carlo" if path == "plain" else path, _WEIGHTED)
    how = result.explanation if is_conditioned or isinstance(result.details, GridDetails | NoiseDetails) else how
    search = [f"The search for hidden ways to fail: {result.search}"] if result.search else []
    return [how + found, *search, *[INTERVAL] * (result.cv is not None)]
