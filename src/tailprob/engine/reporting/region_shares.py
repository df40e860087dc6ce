"""The regions that the failing samples fall into, and their shares."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from tailprob.basics.arrays import Array, Indices, Rng, draw_indices, effective_size, norm, normalised
from tailprob.details import AutoDetails
from tailprob.engine.density import InputDensity
from tailprob.engine.surrogates.interface import Centred, Surrogate
from tailprob.models.calling.blas import one_thread
from tailprob.proposals.regions import MOST_LABELLED, label_regions
from tailprob.result import Result

_LEAST_SHARE, _MOST_LISTED = 0.002, 6  # of a region that is counted; regions that a sentence names
_PAIRS, _JOINED = 6, 0.6  # of points, for each two groups; and the share of them that makes those one region
_ALONE = 0.9  # of the failures, the share in which just one input must lie beyond the reliability index
_WAYPOINTS = np.array([0.3, 0.5, 0.7])[:, None, None]


def with_regions(
    result: Result, rng: Rng, surrogate: Surrogate | None = None, density: InputDensity | None = None
) -> Result:
    """With the shares of its regions in its details, and a sentence on them in its explanation."""
    assert isinstance(result.details, AutoDetails)
    shares = _region_shares(result, rng, result.details.basis, surrogate, density)
    sentence = " One failure region was found." if shares else ""
    if len(shares) > 1:
        listed = ", ".join(f"{share:.0%}" for share in shares[:_MOST_LISTED])
        more = ", ..." if len(shares) > _MOST_LISTED else ""
        sentence = f" {len(shares)} failure regions were found, with shares of {listed}{more}."
    details = replace(result.details, region_shares=shares)
    return replace(result, explanation=result.explanation + sentence, details=details)


def _region_shares(
    result: Result, rng: Rng, basis: Array, surrogate: Surrogate | None, density: InputDensity | None
) -> tuple[float, ...]:
    samples = result.fullest_samples
    if samples is None or not len(rows := np.flatnonzero(samples.g <= 0)[:MOST_LABELLED]):
        return ()
    u, weights = samples.u[rows], normalised(samples.log_weights[rows])
    centre = np.zeros(u.shape[1]) if density is None else density.centre
    labels = label_regions(rng, u - centre, weights, effective_size(weights), basis)[0]
    labels = _by_input(u - centre, weights, labels, result.reliability_index)
    if surrogate is not None and labels.any():
        with one_thread():
            labels = _joined(rng, Centred(surrogate, centre), u - centre, weights, labels)
    shares = np.sort(np.bincount(labels, weights))[::-1]
    shares = shares[shares >= _LEAST_SHARE]
    return tuple((shares / shares.sum()).tolist())


def _by_input(u: Array, weights: Array, labels: Indices, index: float) -> Indices:
    """Where any one of many inputs brings failure alone, as in a sum with heavy tails, each has a region.

    Clustering tells so many apart poorly. It splits some, or leaves a group whose mean is far short of failure.
    """
    in_largest = labels == np.bincount(labels, weights).argmax()
    is_lumped = norm(np.average(u[in_largest], axis=0, weights=weights[in_largest])) < index - 1
    is_alone = (np.abs(u) > index).sum(axis=1) == 1
    if not (is_lumped or labels.max() >= _MOST_LISTED) or weights @ is_alone < _ALONE:
        return labels
    return np.asarray(np.unique(np.hstack([u, -u]).argmax(axis=1), return_inverse=True)[1])


def _joined(rng: Rng, surrogate: Centred, u: Array, weights: Array, labels: Indices) -> Indices:
    """Two groups are one region if most of their points are joined by a failing line, or by an arc about the origin."""
    count = labels.max() + 1
    members = np.array([u[draw_indices(rng, weights * (labels == label), _PAIRS)] for label in range(count)])
    first, second = np.triu_indices(count, 1)
    starts, ends = members[first].reshape(-1, u.shape[1]), members[second].reshape(-1, u.shape[1])
    lines = (1 - _WAYPOINTS) * starts + _WAYPOINTS * ends
    radii = np.maximum(np.linalg.norm(starts, axis=1), np.linalg.norm(ends, axis=1))[:, None]
    arcs = lines * radii / np.maximum(np.linalg.norm(lines, axis=2, keepdims=True), 1e-9)
    fails = surrogate.lower_bound(np.vstack([*lines, *arcs])).reshape(2, len(_WAYPOINTS), len(first), _PAIRS) <= 0
    links = np.zeros((count, count))
    links[first, second] = fails.all(axis=1).any(axis=0).mean(axis=1) > _JOINED
    return np.asarray(csgraph.connected_components(links, directed=False)[1][labels])
