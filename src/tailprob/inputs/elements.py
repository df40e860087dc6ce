"""The distribution of one input within a block of independent ones."""

from typing import Any

import numpy as np

from tailprob.inputs.blocks import Marginals, StandardNormals
from tailprob.inputs.families import STANDARD_NORMAL
from tailprob.inputs.quantiles import parameters_of


def has_elements(block: Marginals | StandardNormals) -> bool:
    return isinstance(block, StandardNormals) or block.is_alike or hasattr(block.distribution, "dist")


def element_of(block: Marginals | StandardNormals, index: int) -> Any:
    if isinstance(block, StandardNormals):
        return STANDARD_NORMAL
    distribution = block.distribution
    if block.is_alike:
        return distribution
    parameters = parameters_of(distribution).items()
    element = distribution.dist(**{k: np.broadcast_to(v, block.size)[index] for k, v in parameters})
    if (characteristic := getattr(distribution, "characteristic", None)) is not None:
        element.characteristic = np.broadcast_to(characteristic, block.size)[index]
    return element
