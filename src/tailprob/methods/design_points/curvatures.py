"""The principal curvatures of the boundary g = 0 at a design point, in standard normal space.

They are the eigenvalues of the curvature matrix: the Hessian of g in the tangent plane, over the gradient's length.
Positive ones make the failure region narrower than its tangent half-space.

A design point is a point of that boundary which is locally nearest to the origin. `point` holds its u, its distance
beta, its unit normal into failure, and its slope, which is the gradient's length. The `run` calls the limit state g and
its gradient within a budget.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from tailprob.basics.arrays import Array, floats
from tailprob.errors import ConvergenceError
from tailprob.problems.counting.differences import curvature_step
from tailprob.regions.local_search import Point
from tailprob.sampling.run import Run

# Up to this many curvatures, the whole matrix is built. Beyond that it costs too many calls.
_DENSE_UP_TO = 48
# A larger matrix is multiplied by this many random vectors at a time, to find its leading part.
_BLOCK_SIZE = 8
# Gradients that the model itself gives are differenced with this step, in standard deviations.
_GRADIENT_STEP = 1e-2
# A curvature is negligible if beta times it is under this.
_NEGLIGIBLE = 1e-3


class Curvatures(NamedTuple):
    """The principal curvatures at one design point.

    Attributes
    ----------
    values : Array
        The curvatures, the largest in absolute value first.
    directions : Array
        Their unit directions, with the shape (dim, curvatures).
    left_out : float
        An estimate of the root sum of squares of the curvatures that were not resolved.
    """

    values: Array
    directions: Array
    left_out: float


def curvatures_at(run: Run, point: Point, max_curvatures: int) -> Curvatures:
    """Return the leading principal curvatures at a design point, or raise ConvergenceError if g is undefined there.

    At most `max_curvatures` are found.
    """
    if run.dim == 1:
        return Curvatures(values=np.zeros(0), directions=np.zeros((1, 0)), left_out=0.0)
    # A point that was found from inside the failure region is differenced at the same depth.
    point = replace(point, u=point.u + point.depth * point.normal)
    if run.dim - 1 > min(max_curvatures, _DENSE_UP_TO):
        basis, matrix, left_out = _leading_part(run, point, min(max_curvatures, run.dim - 1))
    else:
        basis = linalg.null_space(point.normal[None])
        left_out = 0.0
        if run.has_gradient:
            matrix = basis.T @ _matrix_products(run, point, basis)
        else:
            matrix = _matrix_by_second_differences(run, point, basis)
    if not np.isfinite(matrix).all():
        raise ConvergenceError("The model gives no number just beside the design point, so it has no curvatures.")
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    order = np.argsort(-np.abs(values))
    return Curvatures(values=values[order], directions=basis @ vectors[:, order], left_out=left_out)


def _matrix_products(run: Run, point: Point, vectors: Array) -> Array:
    """Return the curvature matrix times each column of `vectors`, from central differences of the gradient."""
    step = _GRADIENT_STEP if run.has_gradient else curvature_step(run.noise(point.u))
    u = point.u + step * np.vstack([vectors.T, -vectors.T])
    # Only a gradient by differences needs the values of g.
    g = np.zeros(len(u)) if run.has_gradient else run.probe(u)
    ahead, behind = np.split(run.gradient(u, g), 2)
    products = (ahead - behind).T / (2 * step * point.slope)
    return floats(products - np.outer(point.normal, point.normal @ products))


def _matrix_by_second_differences(run: Run, point: Point, basis: Array) -> Array:
    """Return the curvature matrix in the tangent `basis`, from values of g alone.

    The second derivative along the mean of the columns i and j is (H_ii + 2 H_ij + H_jj) / 4, which gives H_ij.
    """
    step = curvature_step(run.noise(point.u))
    i, j = np.triu_indices(basis.shape[1])
    moves = step * (basis.T[i] + basis.T[j]) / 2
    g = run.probe(point.u + np.vstack([np.zeros(run.dim), moves, -moves]))
    ahead, behind = np.split(g[1:], 2)
    second_derivatives = (ahead + behind - 2 * g[0]) / (step**2 * point.slope)
    diagonal = second_derivatives[i == j]
    matrix = np.zeros((basis.shape[1], basis.shape[1]))
    matrix[i, j] = matrix[j, i] = 2 * second_derivatives - (diagonal[i] + diagonal[j]) / 2
    return matrix


def _leading_part(run: Run, point: Point, max_rank: int) -> tuple[Array, Array, float]:
    """Grow a basis of the curvature matrix's range from random vectors, until further ones find nothing new.

    Return the basis as columns, the matrix in that basis, and the estimated norm of the part that it leaves out.

    The basis has at most `max_rank` columns.
    """
    basis = np.zeros((run.dim, 0))
    products = np.zeros((run.dim, 0))
    while True:
        vectors = run.rng.standard_normal((run.dim, _BLOCK_SIZE))
        vectors -= np.outer(point.normal, point.normal @ vectors)
        images = np.nan_to_num(_matrix_products(run, point, vectors / math.sqrt(run.dim)))
        # With this factor, the images have about the same Frobenius norm as the matrix.
        images = images * math.sqrt(run.dim / _BLOCK_SIZE)
        # The second pass removes what rounding left after the first.
        for _ in range(2):
            images -= basis @ (basis.T @ images)
        new_axes, singular_values, _ = linalg.svd(images, full_matrices=False)
        is_notable = singular_values > _NEGLIGIBLE / max(abs(point.beta), 1)
        new_axes = new_axes[:, is_notable][:, : max_rank - basis.shape[1]]
        if not new_axes.shape[1]:
            return basis, basis.T @ products, float(np.linalg.norm(singular_values))
        basis = np.hstack([basis, new_axes])
        products = np.hstack([products, _matrix_products(run, point, new_axes)])
