"""Which limits could matter in one state, by its linearisation about the mean."""

import numpy as np

from tailprob.basics.arrays import Array, Complex, Rng, floats
from tailprob.grid.ac.facets import Facet
from tailprob.grid.ac.linear import Linearisation
from tailprob.grid.ac.state import NetworkState
from tailprob.grid.wind.farms import REACH

_DIRECTIONS = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)  # in which a flow can pass its rating
_SKETCH, _SKETCH_ERROR = 64, 1.35  # random directions that stand for more Gaussians; and the most that they are off by


class LinearScreen:
    """A flow's limit is a circle in active and reactive power, so each direction in that plane is tried."""

    def __init__(self, rng: Rng, state: NetworkState, linear: Linearisation) -> None:
        model, self._state, self._linear, self._base = state.model, state, linear, state.base_values()
        farms, dim = model.setting.farms, model.setting.uncertainty.factor.shape[1]
        v = np.eye(dim) if dim <= _SKETCH else rng.standard_normal((_SKETCH, dim)) / _SKETCH**0.5
        self._error, count = 1.0 if dim <= _SKETCH else _SKETCH_ERROR, len(farms)
        responses = linear.responses(model.x_of(np.eye(count + len(v), count), np.pad(v, [(count, 0), (0, 0)])))
        self._by_farms: Complex = responses[:count].T
        self._moments = _moments(responses[count:])
        self._whole_moments = self._moments + _moments(farms.covariance_root @ responses[:count])

    def surprises(self, x: Array, margins: Array) -> Array:
        """How much nearer to each limit these true margins are than the linear ones."""
        state = self._state
        predicted = state.limits - state.model.watch.sides(self._base + self._linear.responses(x))
        return np.subtract(predicted, margins, out=np.zeros_like(margins), where=np.isfinite(margins))

    def facets(self, score: float, doubts: Array, most: int | None = None) -> list[Facet]:
        """The nearest first, of the sides that injections within this normal score bring within their `doubts`."""
        state, watch, farms = self._state, self._state.model.watch, self._state.model.setting.farms
        owners = np.append(np.arange(watch.count), np.arange(watch.flows))
        rooms = (state.limits - doubts).reshape(-1, 2)[owners]
        spans = farms.reach(np.abs(self._by_farms), REACH) + farms.reach(-np.abs(self._by_farms), REACH)
        spans += score * self._error * np.sqrt(self._moments[0] + self._moments[2])
        is_near = np.where(owners < watch.flows, np.abs(self._base) + spans > rooms.min(axis=1), True)
        flows, others = (np.flatnonzero(is_near & (own := owners < watch.flows)), np.flatnonzero(~own))
        terms = np.append(flows.repeat(len(_DIRECTIONS)), others.repeat(2))
        directions = np.append(np.tile(_DIRECTIONS, len(flows)), np.tile([1, -1], len(others)))
        sides, values = 2 * owners[terms] + (directions.real < 0), (directions.conj() * self._base[terms]).real
        gaps = state.limits[sides] - doubts[sides] - values
        reach = farms.reach((directions.conj()[:, None] * self._by_farms[terms]).real, min(score + 1, REACH))
        is_open = gaps < reach + score * self._error * _sds(self._moments[:, terms], directions)
        indices = gaps / (_sds(self._whole_moments[:, terms], directions) + 1e-30)
        order = np.flatnonzero(is_open)[np.argsort(indices[is_open], kind="stable")]
        best = order[np.sort(np.unique(sides[order], return_index=True)[1])][:most]
        slopes = self._linear.slopes(terms[best], directions[best]) if len(best) else ()
        found = zip(sides[best].tolist(), slopes, (state.limits[sides] - values)[best].tolist())
        return [Facet(state.outage, side, own, gap, doubt=float(doubts[side])) for side, own, gap in found]


def _moments(responses: Complex) -> Array:
    active, reactive = responses.real, responses.imag
    return floats([(active**2).sum(axis=0), (active * reactive).sum(axis=0), (reactive**2).sum(axis=0)])


def _sds(moments: Array, directions: Complex) -> Array:
    variances = moments[0] * directions.real**2 + 2 * moments[1] * directions.real * directions.imag
    return floats(np.sqrt(np.maximum(variances + moments[2] * directions.imag**2, 0)))
