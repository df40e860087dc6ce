"""A grid's limits as a problem: a union of half-spaces, or one for each outage with its chance."""

import numpy as np
from scipy import linalg, special

from tailprob.basics.arrays import Array, Indices, Rng, floats, squared_norms
from tailprob.grid.base import GridQuestion, gaussian_block
from tailprob.grid.dc.constraints import Constraints, reachable_gaps
from tailprob.grid.dc.linear import LinearGrid
from tailprob.grid.dc.pairs import INTACT
from tailprob.grid.dc.screening import Screen, blocks
from tailprob.grid.overloads import Overloads
from tailprob.problems.unions.events import EventUnion
from tailprob.problems.unions.halfspaces import HalfSpaces
from tailprob.result import Samples


class GaussianGrid(LinearGrid):
    def _screen(self, question: GridQuestion, screen: Screen) -> tuple[str, ...]:
        """It returns the problem's warnings."""
        limits, sets_aside = (question.angle_limit or 0.0, question.flow_limits), question.scenario.set_aside
        self.constraints = own = Constraints(screen, question.setting.outages, *limits, sets_aside=sets_aside)
        warnings = self._describe(question, own.count, own.base_case_warning())
        return warnings if (changes := self.likeliest_changes()) is None else warnings + self.impossible_output(changes)

    def likeliest_changes(self) -> Array | None:
        """In MW, that violate the likeliest constraint. They are 0 if the base case does, and None if nothing can."""
        factor, worst = self.setting.uncertainty.factor, self.constraints.kept[:1]
        (normal,), (gap,) = self.constraints.normals(worst)
        if gap > 0 and not (worst.sd[0] and np.isfinite(gap)):
            return None
        return floats(factor @ (normal @ factor) * max(gap, 0) / (worst.sd[0] or 1) ** 2)


class GridProblem(GaussianGrid, HalfSpaces):
    """x holds the net injections in MW at the buses `random_buses`.

    Of all `constraint_count` half-spaces only those that can matter are built; a bound on the others
    goes into the interval.
    """

    def __init__(self, question: GridQuestion, screen: Screen) -> None:
        warnings, parameters = self._screen(question, screen), self.parameters
        normals, gaps = self.constraints.normals(self.constraints.kept)
        whitened = normals @ self.setting.uncertainty.factor
        self._define(gaussian_block(self.setting), normals, gaps + normals @ self.base_mw, whitened, gaps)
        self.log_unlisted, self.warnings, self.parameters = self.constraints.log_omitted, warnings, parameters
        self.inputs.relabel([f"bus {bus}" for bus in self.random_buses])

    def overloads(self, samples: Samples) -> Overloads:
        """On the samples' own basis, which is far smaller than a large grid's."""
        kept, found, rows = self.constraints.kept, Overloads(), self.span.index
        rows = rows[self.constraints.screen.quantities.kinds[kept.limits[rows] // 2] == "flow"]
        normals = self.unit_normals[rows] if samples.basis is None else self.unit_normals[rows] @ samples.basis
        excesses = samples.coordinates @ normals.T * kept.sd[rows] - kept.gaps[rows]
        found.add(excesses.max(axis=1, initial=0), np.where(samples.g <= 0, samples.log_weights, -np.inf))
        return found


class RatedGridProblem(GaussianGrid, EventUnion):
    """At most one element is out, each with its chance. An event is that outage together with one violated limit.

    Only events of one outage can happen together. So u needs only the span of the monitored quantities, and one more
    direction, which stands by turns for the rest of each element's power.
    """

    def __init__(self, question: GridQuestion, screen: Screen) -> None:
        self.warnings = self._screen(question, screen)
        constraints, outages, self._pairs = self.constraints, self.setting.outages, self.constraints.kept
        assert outages is not None
        rows, self._rows = np.unique(self._pairs.limits // 2, return_inverse=True)
        basis, triangle = linalg.qr((screen.sensitivities(rows) @ screen.uncertainty.factor).T, mode="economic")
        states, self._states = np.unique(self._pairs.outages, return_inverse=True)
        self._monitored = np.pad(triangle.T, [(0, 0), (0, 1)])
        self._carried = np.zeros((len(states), len(triangle) + 1))
        if (is_out := (states != INTACT) & (states < len(outages))).any():
            for own in blocks(np.arange(len(triangle))):
                self._carried[np.ix_(is_out, own)] = screen.responses(basis[:, own], outages.carried)[states[is_out]]
            rest = constraints.carried_sd[states[is_out]] ** 2 - squared_norms(self._carried[is_out])
            self._carried[is_out, -1] = np.sqrt(np.maximum(rest, 0))
        self._by_state, self._sizes = np.argsort(self._states, kind="stable"), np.bincount(self._states)
        self.log_probabilities, self.log_unlisted = self._pairs.gains, constraints.log_omitted
        self.probabilities = np.exp(self.log_probabilities)

    def draw(self, rng: Rng, events: Indices) -> tuple[Array, Indices]:
        pairs, states, count = self._pairs, self._states[events], len(events)
        carried, scales = self._carried[states], np.divide(pairs.signs, pairs.sd, out=0 * pairs.sd, where=pairs.sd > 0)
        normals = (self._monitored[self._rows[events]] + pairs.factors[events, None] * carried) * scales[events, None]
        heights = np.where(scales[events], -special.ndtri_exp(pairs.logs[events] - rng.standard_exponential(count)), 0)
        u = rng.standard_normal(normals.shape)
        u += (heights - np.einsum("ij,ij->i", u, normals))[:, None] * normals
        sizes = self._sizes[states]
        samples = np.arange(count).repeat(sizes)
        rivals = self._by_state[np.arange(len(samples)) + (np.cumsum(self._sizes)[states] - np.cumsum(sizes))[samples]]
        changes = (u @ self._monitored.T)[samples, self._rows[rivals]]
        changes += pairs.factors[rivals] * np.einsum("ij,ij->i", u, carried)[samples]
        occurs = changes * np.sign(scales[rivals]) >= reachable_gaps(pairs)[rivals]
        return u, np.bincount(samples, floats(occurs | (rivals == events[samples]))).astype(int)
