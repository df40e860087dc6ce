"""A formula as the model of named inputs."""

from collections.abc import Collection

import numpy as np

from tailprob.basics.formula import Formula
from tailprob.inputs.joint import Inputs


def formula_for(text: str, inputs: Inputs, names: Collection[str] | None = None) -> Formula:
    """Compile a scalar formula that may use the named inputs: all of them, or only those in `names`."""
    zeros = inputs.by_name(np.zeros(inputs.size))
    allowed = {name: value for name, value in zeros.items() if names is None or name in names}
    vector_lengths = {name: len(value) for name, value in allowed.items() if value.ndim}
    return Formula(text, allowed, vector_lengths)
