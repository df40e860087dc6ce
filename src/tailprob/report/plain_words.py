"""A result in sentences that need no knowledge of the methods.

A `result` is what `estimate` returned. A *mode* is one of a system's limit states, and the one with the largest
share of the probability *governs*. *Evidence* is what was observed of the structure.
"""

import math

from tailprob.basics.text_tables import format_log
from tailprob.details import GridDetails, NoiseDetails
from tailprob.result import Result, Status

# How far to trust an answer with each status.
VERDICTS = {
    Status.CONVERGED: "The estimate reached the precision that was asked for, and its checks passed.",
    Status.APPROXIMATE: "This is an approximation. It has no error bar, and can be far off if the limit state is bent.",
    Status.BUDGET_EXHAUSTED: "The calls ran out before the work was done. The warnings say what is missing.",
    Status.UNRELIABLE: "Do not rely on this number. The warnings say why, and what to try.",
}
_INTERVAL = (
    "An interval covers the error of sampling: 19 of 20 runs hold the true value within theirs. "
    "It does not cover an error in the model or in the inputs, or a way of failing that the search never met."
)
_WEIGHTED = "Each sample was weighted by how likely it really is, so the choice of samples does not bias the answer."
_ADAPTED = f"Samples were moved step by step towards failure, and fresh ones were drawn there. {_WEIGHTED}"
# What each method does, by its name or by the path that "auto" took.
_METHODS = {
    "surrogate": "A quick approximation of the model, called a surrogate, was fitted to the first calls. It picked "
    f"new samples where failure is likely, and the model itself judged each of them. {_WEIGHTED}",
    "residual-correction": "A quick surrogate of the model was fitted to the first calls. Fresh calls at the edge of "
    "its failures showed how far off it is there, and its probability was corrected by that. The interval allows for "
    "what bias is left.",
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
# Odds such as "1 in 30,000" are given only for a probability over this. A longer number could not be read.
_LEAST_ODDS = 1e-12


def answer_paragraphs(result: Result, event: str = "failure") -> list[str]:
    """Return a paragraph with the probability of the `event` and its interval, and one with what follows from it.

    The second may be empty. If nothing failed, there is only one, which gives the upper bound.
    """
    low, high = map(format_log, result.log_interval())
    if result.log_probability == -math.inf:
        return [f"No failure was found. With 95% confidence, the probability is under {high}."]
    if "threshold" in result.settings:
        event = f"g \u2264 {result.settings['threshold']:.6g}"
    odds = ""
    if _LEAST_ODDS < result.probability < 0.5:
        one_in = float(f"{1 / result.probability:.2g}")
        odds = f", or about 1 in {one_in:,.0f}"
    paragraph = f"The probability of {event} is {format_log(result.log_probability)}{odds}."
    if result.cv is not None:
        span = "is narrower than its last digit" if low == high else f"runs from {low} to {high}"
        paragraph += f" Its 95% interval {span}."
    return [paragraph, " ".join(_further_sentences(result))]


def _further_sentences(result: Result) -> list[str]:
    """Return sentences on the index, the evidence, the governing mode and the return period, where those apply."""
    sentences = []
    if math.isfinite(result.reliability_index):
        sentences.append(f"The reliability index is {result.reliability_index:.2f}.")
    if result.before:
        sentences.append(f"Without the evidence, the probability is {result.before.short_text()}.")
    if result.has_shares:
        name, mode = max(result.modes.items(), key=lambda item: item[1].share)
        sentences.append(f"The governing mode is {name}, with {mode.share:.0%} of the probability.")
    if result.return_period is not None and result.probability:
        sentences.append(f"The return period is {result.return_period_text()}.")
    return sentences


def method_paragraphs(result: Result, *, is_conditioned: bool = False) -> list[str]:
    """Return paragraphs on how the estimate was made, on any search for hidden regions, and on the interval.

    `is_conditioned` says whether the probability is conditional on evidence or on survival so far. Such a result's
    `explanation` is in plain words already, and is used as it is. So is that of a grid or of a system with noise.
    """
    if is_conditioned or isinstance(result.details, GridDetails | NoiseDetails):
        description = result.explanation
    else:
        description = _METHODS.get(_method_key(result), _WEIGHTED)
    region_count = len(getattr(result.details, "region_shares", ()))
    if region_count > 1:
        description += f" The failures lie in {region_count} separate regions."
    paragraphs = [description]
    if result.search:
        paragraphs.append(f"The search for hidden ways to fail: {result.search}")
    if result.cv is not None:
        paragraphs.append(_INTERVAL)
    return paragraphs


def _method_key(result: Result) -> str:
    """Return the key in `_METHODS` for what was done: the method's name, or the path that "auto" took."""
    # "sizes" means that the sizes of the surrogate's errors at fresh calls corrected its probability.
    if getattr(result.details, "estimate", None) == "sizes":
        return "residual-correction"
    default = "surrogate" if result.method == "auto" else result.method
    path: str = getattr(result.details, "path", default)
    return "monte-carlo" if path == "plain" else path
