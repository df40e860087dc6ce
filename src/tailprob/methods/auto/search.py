"""The search for regions that the surrogate knows nothing of."""

import contextlib
import functools
import math

import numpy as np

from tailprob.arrays import Array, floats, log_sum, norm, unit_rows
from tailprob.methods.auto.calls import Calls
from tailprob.methods.auto.planes import Planes
from tailprob.methods.auto.prediction import Prediction
from tailprob.methods.auto.safe_side import GAPS, on_the_safe_side, still_failing
from tailprob.methods.auto.surrogate import Surrogate, remoteness
from tailprob.models.blas import one_thread
from tailprob.models.evaluator import BudgetExhausted
from tailprob.proposals.base import Proposal
from tailprob.regions.coverage import MOST_REGIONS, is_beyond, is_uncovered, log_masses
from tailprob.regions.overlooked import MATTERS, SMALL, RegionSearch, most_promising
from tailprob.regions.probes import in_front, index_of, pulled_in, reach_for, worth_in_probes

_BESIDE = 0.2  # the share of the probes that go beside the known regions, where g may step down
_BESIDE_PARTS, _MOST_BESIDE = 6, 96  # a costly run puts more there: up to a sixth of its calls, and this many
_FRONT_PROBES, _MOST_FRONTS = 24, 4  # for each region that a walk has just found
_BESIDE_SPREAD = 2.4  # along a boundary: wider meets more steps, and more of the surrogate's own errors
_SHARE = 0.3  # of the calls so far: a missed region costs more than any variance, so a costly run gets more probes
_ROOMY = 6  # with fewer inputs than about this, a region fills more of the directions, and fewer probes do
_MOST_ROUNDS_WORTH = 4  # times the usual probes, in one round
_SURPRISE = 3.0  # in the surrogate's standard deviations
_LOW, _FURTHER = 0.7, 1.5  # a margin under this share of its prediction is probed again, so much further out
_FURTHER_PARTS = 8  # at most an eighth of the probes are
_STORED_WORTH = 3  # probes that each distant call in a store stands for
_MOST_ABOUT, _ABOUT_PARTS = 24, 4  # calls about each region found, to learn it from; at most a quarter of those left
_BEND = 0.3  # how much nearer than its tangent plane a region may come, for each step away from the plane's foot
_BISECTIONS = 3  # deep inside a region g may be flat, so its slope is taken near the boundary
_PATIENCE, _SUSPECTS = 3, 4  # fruitless rounds of walks, where no surrogate rules suspects out; suspects for each
_WALK_GRADIENTS = 16  # a run that has cost this many gradients can afford two more walks
_JUST_PAST = 1.05  # of the way to a design point, where a surrogate that knows it predicts failure


class Search:
    """A probe goes where the surrogate predicts safety. So one that fails is news, and only those are followed.

    `anchors` are the nearest points of the regions found; `minor` ones are too small to matter, by their design points.
    """

    def __init__(self, calls: Calls, planes: Planes, probes: int) -> None:
        self._calls, self._run, self._planes, self._probes = calls, calls.run, planes, probes
        self._regions = RegionSearch(self._run, gradient=calls.slopes)
        self._missed: list[Array] = []
        self.minor: Array = np.zeros((0, self._run.dim))
        self._is_owed, self._has_news, self._followed = True, False, 0

    @property
    def anchors(self) -> Array:
        return floats(self._missed).reshape(-1, self._run.dim)

    def renew(self) -> None:
        self._is_owed = True

    def is_due(self, prediction: Prediction | None) -> bool:
        """If it is due but the budget forbids it, the result says so."""
        if self._is_owed and (self._spare(prediction) <= 0 or len(self.anchors) >= MOST_REGIONS):
            if self._has_news:
                self._regions.doubt_if_incomplete()
            elif not self._followed:
                self._run.warnings.append("max_calls left no room to search for further failure regions.")
            return False
        return self._is_owed

    def look(self, prediction: Prediction | None, proposal: Proposal, log_probability: float) -> None:
        """One round of probes, with walks from the failures that nothing explains. One find calls for another round."""
        run, calls, regions = self._run, self._calls, self._regions
        run.announce("looking for other regions")
        known, first, surrogate = len(regions.centres), len(calls), prediction.surrogate if prediction else None
        regions.is_explained = functools.partial(self._is_explained, surrogate, proposal, log_probability)
        with contextlib.suppress(BudgetExhausted), run.capped(self._spare(prediction)):
            count = min(self._count(log_probability), run.remaining)
            at_steps = self._probe(prediction, proposal, log_probability, count)
            suspects = self._suspects(surrogate, first, log_probability)
            regions.sign_searches = _PATIENCE if self._missed or surrogate is None else 1
            follow = functools.partial(self._follow, proposal, log_probability)
            if surrogate is None or self._missed:
                follow(suspects, patience=_PATIENCE)
            elif len(suspects):
                follow(self._unexplained(surrogate, suspects, log_probability), patience=_PATIENCE - 1)
            # A step of g in front of a region passes for the surrogate's error, and only its own tangent plane tells.
            if len(regions.centres) > known:
                centres = floats(regions.centres[known:][:_MOST_FRONTS])
                fronts = in_front(run.rng, centres.repeat(_FRONT_PROBES, axis=0), _BESIDE_SPREAD)
                at_steps = np.vstack([at_steps, fronts[calls.make(fronts) <= 0]])
            if len(at_steps):
                regions.sign_searches += 1
                follow(at_steps, patience=1)
        calls.add_normals(floats(regions.normals).reshape(-1, run.dim))
        regions.normals.clear()
        found = floats(regions.centres[known:]).reshape(-1, run.dim)
        self._planes.add(found, log_probability)
        if surrogate is not None and len(found):
            found = found[surrogate.safety(_JUST_PAST * found) > 1]
        self._followed = len(calls)
        self._is_owed = self._has_news = self._take_in(found, log_probability)

    def _follow(self, proposal: Proposal, log_probability: float, suspects: Array, patience: int) -> None:
        suspects = most_promising(suspects, self._regions.known(proposal, log_probability), _SUSPECTS * patience)
        self._regions.follow(pulled_in(self._run.explore, suspects, _BISECTIONS), proposal, log_probability, patience)

    def _take_in(self, found: Array, log_probability: float) -> bool:
        """Whether these regions are news. The surrogate learns small ones, and they count only once they add up."""
        run, self.minor = self._run, np.vstack([self.minor, found])
        with contextlib.suppress(BudgetExhausted), run.capped(run.remaining // _ABOUT_PARTS):
            for centre in found:
                moves = run.rng.standard_normal((min(2 * (run.dim + 2), _MOST_ABOUT), run.dim))
                self._calls.make(centre + moves, in_focus=True)
        if not len(found):
            return False
        if self._regions.are_design_points(found) and log_sum(log_masses(self.minor)) < log_probability + SMALL:
            return False
        masses = log_masses(missed := np.vstack([self.anchors, self.minor]))
        self._missed, self.minor = list(missed[masses > masses.max() + 2 * MATTERS]), found[:0]
        return True

    def _spare(self, prediction: Prediction | None) -> int:
        return self._calls.spare(math.inf if prediction is None else prediction.relative_variance)

    def _count(self, log_probability: float) -> int:
        """Distant calls that were made before the first round count as probes."""
        calls, reach = self._calls, reach_for(log_probability)
        least = self._probes * min(1, (self._run.dim + 1) / _ROOMY)
        count = int(np.clip(_SHARE * calls.spent, least, _MOST_ROUNDS_WORTH * self._probes))
        if not self._followed:
            # Most of an earlier search's probes were moved too far in to be told from other calls.
            count -= round(worth_in_probes(calls.u, reach) * (_STORED_WORTH if calls.stored else 1))
        return max(count, 2 if calls.stored else calls.batch_size // 2)

    def _probe(self, prediction: Prediction | None, proposal: Proposal, log_probability: float, count: int) -> Array:
        """Returns those beside a region that failed."""
        run, calls = self._run, self._calls
        wide = count if prediction is None else round((1 - _BESIDE) * count)
        probes = self._regions.new_probes(wide, proposal, log_probability)
        if prediction is None:
            calls.make(probes)
            return probes[:0]
        # Each region gets as many, since one that seems small may reach far in behind a step.
        surrogate = prediction.surrogate
        beside = min(max(count - wide, min(calls.spent // _BESIDE_PARTS, _MOST_BESIDE)), run.remaining - wide)
        centres = np.resize(prediction.landmarks, (beside, run.dim))
        probes = np.vstack([probes, centres + _BESIDE_SPREAD * run.rng.standard_normal(centres.shape)])
        count = len(probes)
        probes = on_the_safe_side(surrogate, probes, run.rng.uniform(*GAPS, count), np.arange(count) >= wide)
        failed = calls.make(probes) <= 0
        # A margin that is only far lower than predicted may be that of a region further out.
        found = surrogate.process.standardise(
            calls.values(np.arange(len(calls) - count, len(calls)), surrogate.columns)
        )
        with one_thread():
            means, sds = surrogate.predict(probes)
        shortfalls = np.where(found < _LOW * means, (means - found) / sds, 0).max(axis=1) * ~failed
        calls.make(
            _FURTHER * probes[np.argsort(-shortfalls)[: min(count // _FURTHER_PARTS, (shortfalls > _SURPRISE).sum())]]
        )
        is_affordable = _WALK_GRADIENTS * run.gradient_cost < calls.spent
        is_step = failed & (is_affordable | (surrogate.combined(means / sds) > 2 * _SURPRISE))
        return floats(probes[wide:][is_step[wide:]])

    def _suspects(self, surrogate: Surrogate | None, first: int, log_probability: float) -> Array:
        """Failing calls that the surrogate did not foresee. One that it knows is judged as if left out."""
        calls, order = self._calls, np.arange(len(self._calls))
        is_probe = (order >= first) | (remoteness(calls.u, index_of(log_probability)) > 0) | (surrogate is None)
        is_suspect = calls.failed & (order >= self._followed) & is_probe
        if surrogate is not None:
            is_suspect[surrogate.rows] &= surrogate.combined(surrogate.process.left_out) > 0
            if len(new := np.flatnonzero(is_suspect & (order >= first))):
                is_suspect[new] = surrogate.combined(surrogate.predict(calls.u[new])[0]) > 0
        return floats(calls.u[is_suspect])

    def _unexplained(self, surrogate: Surrogate, failing: Array, log_probability: float) -> Array:
        """Failures that the surrogate's error far out does not account for.

        One kind lies straight down its slope, where a region would matter. The other goes on failing up its slope.
        """
        calls = self._calls
        near = -reach_for(log_probability) * unit_rows(surrogate.planes(failing)[1])
        near = near[surrogate.safety(near) > 0]
        near = near[calls.make(near, in_focus=True) <= 0]
        return np.vstack([near, still_failing(surrogate, failing, calls.make)])

    def _is_explained(
        self, surrogate: Surrogate | None, proposal: Proposal, log_probability: float, u: Array, corner: Array
    ) -> bool:
        """Whether a walk at u is heading for a known region, or for a point too distant to matter."""
        distance = max(norm(corner) - _BEND * (norm(u) - norm(corner)), 0)
        if log_masses(floats([[distance]]))[0] < log_probability + MATTERS:
            return True
        past = _JUST_PAST * corner[None]
        if surrogate is not None:
            return bool(surrogate.safety(past)[0] < 1 or is_beyond(corner[None] / _JUST_PAST, self.anchors)[0])
        return bool(
            is_beyond(past, self._regions.known(proposal, log_probability))[0]
            and not is_uncovered(proposal, corner[None], log_probability)[0]
        )
