"""A formula as the model of named inputs."""

from collections.abc import Collection

import numpy as np

from tailprob.basics.formula import Formula
from tailprob.inputs.joint import Inputs


def formula_for(text: str, inputs: Inputs, names: Collection[str] | None = None) -> Formula:
    """A formula in the named inputs, or in some of them."""
    values = {k: v for k, v in inputs.by_name(np.zeros(inputs.size)).items() if names is None or k in names}
    return Formula(text, values, {name: len(value) for name, value in values.items() if value.ndim})
