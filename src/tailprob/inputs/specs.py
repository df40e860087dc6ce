"""The blocks that a user's description of one input stands for.

A spec is that description: a distribution, a list of them, a multivariate normal, a float for a constant, or a whole
number for that many standard normals. A block maps standard normals to the input's values. `name` is for messages.
"""

import itertools
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from tailprob.basics import checks
from tailprob.basics.arrays import Array, floats
from tailprob.errors import InputError
from tailprob.inputs import covariance
from tailprob.inputs.adapters import adapted
from tailprob.inputs.blocks import Block, Conditional, Constant, GaussianVector, Marginals, StandardNormals


def gaussian_vector(mean: Array, cov: Any, name: str = "cov") -> GaussianVector:
    """Return the block of a multivariate normal with this `mean` vector, after checking its covariance `cov`."""
    labels = [f"x[{i}]" for i in range(len(mean))]
    matrix = covariance.symmetric_matrix(name, cov, labels)
    return GaussianVector(mean, covariance.square_root(name, matrix, labels))


def is_random(spec: Any) -> bool:
    """Return whether `spec` is a distribution or a block, or a list that holds one."""
    if isinstance(spec, list | tuple):
        return any(map(is_random, spec))
    return is_marginal(spec) or _is_multivariate_normal(spec) or isinstance(spec, Block | Conditional)


def _is_multivariate_normal(spec: Any) -> bool:
    """Return whether `spec` is a frozen `scipy.stats.multivariate_normal`."""
    return type(spec).__name__ == "multivariate_normal_frozen"


def is_marginal(spec: Any) -> bool:
    """Return whether `spec` is a distribution of one variable, perhaps with array parameters."""
    return adapted(spec) is not None


def blocks_of(name: str, spec: Any) -> list[Block | Conditional]:
    """Return the blocks that make up one input, in order, or raise if `spec` describes none."""
    if isinstance(spec, Block | Conditional):
        return [spec]
    if isinstance(spec, Integral):
        return [StandardNormals(checks.whole_number(f"The number of standard normals in {name}", spec))]
    if isinstance(spec, Real):
        return [Constant(checks.finite_number(f"The constant {name}", spec))]
    law = adapted(spec)
    if law is not None:
        return [_marginals(name, law, 1)]
    if _is_multivariate_normal(spec):
        return [gaussian_vector(floats(spec.mean), spec.cov, f"The covariance of {name}")]
    if isinstance(spec, Sequence) and not isinstance(spec, str):
        return _blocks_of_list(name, spec)
    raise _not_a_distribution(name, spec)


def _blocks_of_list(name: str, specs: Sequence[Any]) -> list[Block | Conditional]:
    """Return the blocks of a list of distributions. A run of one scalar law, as in [law] * 100, is a single block."""
    blocks: list[Block | Conditional] = []
    start = 0
    for _, group in itertools.groupby(specs, key=id):
        run = list(group)
        law = run[0] if isinstance(run[0], Constant) else adapted(run[0])
        if law is None:
            raise _not_a_distribution(f"{name}[{start}]", run[0])
        if isinstance(law, Constant):
            blocks += run
        elif np.ndim(law.support()[0]):
            blocks += [_marginals(name, law, 1) for _ in run]
        else:
            blocks.append(_marginals(name, law, len(run)))
        start += len(run)
    return blocks


def _marginals(name: str, distribution: Any, count: int) -> Marginals:
    """Return the block of `count` copies of a distribution, or raise if its parameters are not valid.

    A distribution whose parameters are arrays of length k stands for k values, so the block has `count` times k.
    """
    with np.errstate(invalid="ignore"):
        lower = floats(distribution.support()[0])
    block = Marginals(distribution, count * lower.size)
    if np.isnan(lower).any() or lower.ndim > 1:
        raise InputError(f"{name} is {block.describe()}, whose parameters are not valid. Is its scale positive?")
    return block


def _not_a_distribution(name: str, spec: Any) -> InputError:
    """Return the error for the input called `name`, whose `spec` is no distribution."""
    return InputError(
        f"{name} must be a frozen SciPy distribution, such as stats.norm(10, 2) or tp.lognormal(mean=10, sd=2), "
        f"not {spec!r:.80}. In a dict of inputs, a float is a constant."
    )
