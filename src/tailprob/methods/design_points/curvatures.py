"""The principal curvatures of g = 0 at a design point. Positive ones make the failure region narrower."""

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

_DENSE_UP_TO, _BLOCK = 48, 8  # curvatures that are all found; and beyond that, random probes at a time
_STEP = 1e-2  # between the model's own gradients
_NEGLIGIBLE = 1e-3  # of beta times a curvature


class Curvatures(NamedTuple):
    values: Array
    directions: Array
    left_out: float  # the root sum of squares of those that were not resolved


def curvatures_at(run: Run, point: Point, most: int) -> Curvatures:
    if run.dim == 1:
        return Curvatures(np.zeros(0), np.zeros((1, 0)), 0.0)
    left_out, point = 0.0, replace(point, u=point.u + point.depth * point.normal)
    if run.dim - 1 > min(most, _DENSE_UP_TO):
        basis, hessian, left_out = _leading_part(run, point, min(most, run.dim - 1))
    else:
        basis = linalg.null_space(point.normal[None])
        hessian = basis.T @ _products(run, point, basis) if run.has_gradient else _second_differences(run, point, basis)
    if not np.isfinite(hessian).all():
        raise ConvergenceError("The model gives no number just beside the design point, so it has no curvatures.")
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    order = np.argsort(-np.abs(values))
    return Curvatures(values[order], basis @ vectors[:, order], left_out)


def _products(run: Run, point: Point, vectors: Array) -> Array:
    """The tangent Hessian over the slope, times each column, from central differences of the gradient."""
    step = _STEP if run.has_gradient else curvature_step(run.noise(point.u))
    u = point.u + step * np.vstack([vectors.T, -vectors.T])
    ahead, behind = np.split(run.gradient(u, np.zeros(len(u)) if run.has_gradient else run.probe(u)), 2)
    products = (ahead - behind).T / (2 * step * point.slope)
    return floats(products - np.outer(point.normal, point.normal @ products))


def _second_differences(run: Run, point: Point, basis: Array) -> Array:
    step = curvature_step(run.noise(point.u))
    i, j = np.triu_indices(basis.shape[1])
    moves = step * (basis.T[i] + basis.T[j]) / 2
    values = run.probe(point.u + np.vstack([np.zeros(run.dim), moves, -moves]))
    along = (values[1 : len(i) + 1] + values[len(i) + 1 :] - 2 * values[0]) / (step**2 * point.slope)
    diagonal = along[i == j]
    hessian = np.zeros((basis.shape[1],) * 2)
    hessian[i, j] = hessian[j, i] = 2 * along - (diagonal[i] + diagonal[j]) / 2
    return hessian


def _leading_part(run: Run, point: Point, most: int) -> tuple[Array, Array, float]:
    """Grow a basis of the Hessian's range from random probes, until further probes find nothing new."""
    basis, products = np.zeros((run.dim, 0)), np.zeros((run.dim, 0))
    while True:
        probes = run.rng.standard_normal((run.dim, _BLOCK))
        probes -= np.outer(point.normal, point.normal @ probes)
        images = np.nan_to_num(_products(run, point, probes / math.sqrt(run.dim))) * math.sqrt(run.dim / _BLOCK)
        for _ in range(2):
            images -= basis @ (basis.T @ images)
        fresh, sizes, _ = linalg.svd(images, full_matrices=False)
        fresh = fresh[:, sizes > _NEGLIGIBLE / max(abs(point.beta), 1)][:, : most - basis.shape[1]]
        if not fresh.shape[1]:
            return basis, basis.T @ products, float(np.linalg.norm(sizes))
        basis, products = np.hstack([basis, fresh]), np.hstack([products, _products(run, point, fresh)])
