"""Groups a result's failing samples into failure regions, and reports each region's share of the probability.

Points u are in standard normal space, with shape (points, dim). The grouping only describes a result, and does not
change its estimate.

`weights` are the failing samples' shares of the probability, and `labels` has the number of each one's group. A
`surrogate` is a cheap predictor of the margin, and `density` is that of the inputs given any evidence.
"""

from dataclasses import replace

import numpy as np
from scipy import special
from scipy.sparse import csgraph

from tailprob.basics.arrays import Array, Indices, Rng, draw_indices, effective_size, norm, normalised, squared_norms
from tailprob.details import AutoDetails
from tailprob.engine.density import InputDensity
from tailprob.engine.surrogates.interface import Centred, Surrogate
from tailprob.models.calling.blas import one_thread
from tailprob.proposals.clusters import MOST_GROUPS
from tailprob.proposals.regions import MOST_LABELLED, label_regions
from tailprob.result import Result

# A region with a smaller share of the probability than this is not counted, since it may be one stray sample.
_LEAST_SHARE = 0.002

# Failures are one cloud if their variance is under this in every direction, which is too little to split them.
_WIDEST_VARIANCE = 1.7

# That can be told only from this many failures for each input.
_POINTS_FOR_EACH_INPUT = 20

# None may lie so far from their mean that a unit Gaussian would give one with under this chance.
_STRAY_CHANCE = 0.02

# From this probability on, failures are split into at most so many regions, unless they go by input.
_COMMON = 1e-3
_MOST_COMMON_REGIONS = 8

# The explanation lists the shares of at most this many regions, to stay readable.
_MOST_LISTED = 6

# So many pairs of points are tried between each two groups. More decide more steadily, and cost time.
_PAIRS = 6

# Two groups are one region if over this share of their pairs are joined. Less would merge regions that only touch.
_JOINED = 0.6

# Regions go by input only if just one input lies beyond the reliability index in this share of the failures. Less would
# split regions that are truly joint.
_ALONE = 0.9

# The path between two points is tried at these fractions of its length. More would notice narrower safe gaps.
_WAYPOINTS = np.array([0.3, 0.5, 0.7])[:, None, None]


def with_regions(
    result: Result, rng: Rng, surrogate: Surrogate | None = None, density: InputDensity | None = None
) -> Result:
    """Return the result with the shares of its regions in its details, and a sentence on them in its explanation.

    A `surrogate` is used to join groups that are one region. `density` is that of the inputs, whose centre the regions
    lie about; by default that is the origin.
    """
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
    """Return each failure region's share of the probability, largest first, or nothing without failing samples.

    Parameters
    ----------
    result
        The result whose failing samples are grouped.
    rng
        The random stream for clustering.
    basis
        The directions that are known to matter, as the columns of a (dim, directions) array.
    surrogate, density
        As in `with_regions`. Either may be None.
    """
    samples = result.fullest_samples
    if samples is None:
        return ()
    rows = np.flatnonzero(samples.g <= 0)[:MOST_LABELLED]
    if not len(rows):
        return ()
    u = samples.u[rows]
    weights = normalised(samples.log_weights[rows])
    centre = np.zeros(u.shape[1]) if density is None else density.centre
    if _is_one_cloud(u, weights):
        return (1.0,)
    # Near the origin there is room for only a few regions that lie apart, and fewer groups take less time.
    most = MOST_GROUPS if result.probability < _COMMON else _MOST_COMMON_REGIONS
    labels = label_regions(rng, u - centre, weights, effective_size(weights), basis, most)[0]
    labels = _by_input(u - centre, weights, labels, result.reliability_index)
    if surrogate is not None and labels.any():
        with one_thread():
            labels = _joined(rng, Centred(surrogate, centre), u - centre, weights, labels)
    shares = np.sort(np.bincount(labels, weights))[::-1]
    shares = shares[shares >= _LEAST_SHARE]
    return tuple((shares / shares.sum()).tolist())


def _is_one_cloud(u: Array, weights: Array) -> bool:
    """Return whether one unit Gaussian explains all these failures, which is far quicker to tell than their groups."""
    count, dim = u.shape
    if dim > count / _POINTS_FOR_EACH_INPUT:
        return False
    deviations = u - weights @ u
    largest_squared_distance = special.chdtri(dim, _STRAY_CHANCE / count)
    if squared_norms(deviations).max() > largest_squared_distance:
        return False
    return bool(np.linalg.eigvalsh((deviations.T * weights) @ deviations)[-1] < _WIDEST_VARIANCE)


def _by_input(u: Array, weights: Array, labels: Indices, index: float) -> Indices:
    """Return a region's label for each failure: by its most extreme input if that fits, or else from `labels`.

    Where any one of many inputs brings failure alone, as in a sum with heavy tails, each has a region. Clustering tells
    so many apart poorly: it makes very many groups, or a largest group whose mean is far short of the reliability
    `index`. If it has done either, and nearly all failures have just one input beyond that index, the labels go by that
    input and its sign. Here `u` is relative to the centre of the inputs' density.
    """
    in_largest = labels == np.bincount(labels, weights).argmax()
    is_lumped = norm(np.average(u[in_largest], axis=0, weights=weights[in_largest])) < index - 1
    has_one_extreme_input = (np.abs(u) > index).sum(axis=1) == 1
    if not (is_lumped or labels.max() >= _MOST_LISTED) or weights @ has_one_extreme_input < _ALONE:
        return labels
    # Each input has two regions, one for each of its tails.
    extreme_tails = np.hstack([u, -u]).argmax(axis=1)
    return np.asarray(np.unique(extreme_tails, return_inverse=True)[1])


def _joined(rng: Rng, surrogate: Centred, u: Array, weights: Array, labels: Indices) -> Indices:
    """Return the `labels` with the groups merged that the surrogate shows to be one region.

    Two groups are one if most pairs of their points are joined by a failing line, or by a failing arc about the origin.

    The arc is the line with each of its points moved along its ray from the origin, to the distance of the farther end.
    A path fails if the surrogate's margin, less one predictive standard deviation, is <= 0 at all _WAYPOINTS.

    Parameters
    ----------
    rng
        The random stream that picks the pairs.
    surrogate
        The predictor of the margin, as a function of the offset from the centre of the inputs' density.
    u
        The failing samples as such offsets, with shape (points, dim).
    weights, labels
        Each sample's share of the probability, and the number of its group.
    """
    count = labels.max() + 1
    members = np.array([u[draw_indices(rng, weights * (labels == label), _PAIRS)] for label in range(count)])
    first, second = np.triu_indices(count, 1)
    starts = members[first].reshape(-1, u.shape[1])
    ends = members[second].reshape(-1, u.shape[1])
    lines = (1 - _WAYPOINTS) * starts + _WAYPOINTS * ends
    radii = np.maximum(np.linalg.norm(starts, axis=1), np.linalg.norm(ends, axis=1))[:, None]
    arcs = lines * radii / np.maximum(np.linalg.norm(lines, axis=2, keepdims=True), 1e-9)
    # The axes are: line or arc, waypoint, pair of groups, and pair of points.
    fails = surrogate.lower_bound(np.vstack([*lines, *arcs])).reshape(2, len(_WAYPOINTS), len(first), _PAIRS) <= 0
    is_pair_joined = fails.all(axis=1).any(axis=0)
    links = np.zeros((count, count))
    links[first, second] = is_pair_joined.mean(axis=1) > _JOINED
    _, region_of_group = csgraph.connected_components(links, directed=False)
    return np.asarray(region_of_group[labels])
