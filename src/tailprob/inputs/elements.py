"""The distribution of one element of a block, which is a vector of independent inputs.

A `Marginals` block holds one distribution, whose parameters may be arrays with an entry for each element. Its elements
are "alike" if the parameters are scalars. A `StandardNormals` block is a vector of standard normals.
"""

from typing import Any

import numpy as np

from tailprob.inputs.blocks import Marginals, StandardNormals
from tailprob.inputs.families import STANDARD_NORMAL
from tailprob.inputs.quantiles import parameters_of


def has_elements(block: Marginals | StandardNormals) -> bool:
    """Return whether `element_of` can split the block: its elements are alike, or of a SciPy family."""
    return isinstance(block, StandardNormals) or block.is_alike or hasattr(block.distribution, "dist")


def element_of(block: Marginals | StandardNormals, index: int) -> Any:
    """Return the scalar distribution of the block's element at `index`."""
    if isinstance(block, StandardNormals):
        return STANDARD_NORMAL
    distribution = block.distribution
    if block.is_alike:
        return distribution
    parameters = {
        name: np.broadcast_to(value, block.size)[index] for name, value in parameters_of(distribution).items()
    }
    element = distribution.dist(**parameters)
    characteristic = getattr(distribution, "characteristic", None)
    if characteristic is not None:
        element.characteristic = np.broadcast_to(characteristic, block.size)[index]
    return element
