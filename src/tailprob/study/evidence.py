"""The evidence that a study's [[evidence]] tables describe: observed events, measurements and likelihoods.

Evidence is what has been seen of the real system, and the failure probability is made conditional on it. A `section` is
one such table, with its keys as attributes. File names are relative to `folder`, which holds the study file.
"""

from collections.abc import Sequence
from pathlib import Path

from tailprob.errors import InputError
from tailprob.problems.evidence import Evidence, likelihood, measured, observed
from tailprob.study.distributions import key_of, law_from
from tailprob.study.python_models import formula_or_function
from tailprob.study.schema import EvidenceSection, exactly_one


def evidence_from(sections: Sequence[EvidenceSection], folder: Path) -> list[Evidence]:
    """Return one piece of evidence for each table. File names are relative to the study's `folder`."""
    pieces = []
    for number, section in enumerate(sections, 1):
        try:
            pieces.append(_piece(section, folder))
        except InputError as error:
            raise InputError(f"In [[evidence]] number {number}: {error}") from None
    return pieces


def _piece(section: EvidenceSection, folder: Path) -> Evidence:
    """Return the evidence of one table, which has exactly one of the keys observed, measured and likelihood."""
    kind = exactly_one(section, "It", "observed", "measured", "likelihood")
    quantity = formula_or_function(kind, getattr(section, kind), folder)
    if kind != "measured":
        misplaced = section.model_fields_set & {"value", "sd", "error"}
        if misplaced:
            raise InputError(f"{min(misplaced)} belongs to a reading, so it goes with measured and not with {kind}.")
        return (observed if kind == "observed" else likelihood)(quantity, at=section.at)
    if section.value is None:
        raise InputError("measured names the quantity, and needs the value that was read, as in value = 0.8.")
    error = None
    if section.error:
        error = law_from({key_of(key): value for key, value in section.error.items()}, folder)
    return measured(quantity, section.value, sd=section.sd, error=error, at=section.at)
