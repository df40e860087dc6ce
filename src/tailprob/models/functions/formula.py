"""A formula as the model of named inputs."""

from collections.abc import Collection

import numpy as np

from tailprob.basics.formula import Formula
from tailprob.inputs.joint import Inputs


def formula_for(text: str, inputs: Inputs, names: Collection[str] | None = None) -> Formula:
    """Compile the `text` of a formula that gives one number for each point, such as "R - S".

    `inputs` are the problem's random inputs. The formula may use those in `names`, or all of them if that is None.
    """
    zeros = inputs.by_name(np.zeros(inputs.size))
    allowed = {name: value for name, value in zeros.items() if names is None or name in names}
    vector_lengths = {name: len(value) for name, value in allowed.items() if value.ndim}
    return Formula(text, allowed, vector_lengths)
