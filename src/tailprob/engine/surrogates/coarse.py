"""A coarse model as the surrogate. Calls of the fine model give it a shift, a scale and a small regression.

    margin(u) = a + (1 + b) coarse(u) + c . features(u)

The coarse model is a cheap approximation that the user gives beside the true, or "fine", model. A margin is a limit
state's value, which is <= 0 at failure, and points `u` are in standard normal space with shape (points, dim). The
regression is of the system's margin as a whole, so the coarse model's kinks stay as they are.

An integral is one of the probabilities that a run estimates. "Elements" are the model's separate margins, which
`system` combines into one; it is None for a single margin. `density` is that of the inputs given any evidence. A
surrogate's `prediction` is a set of weighted points where it predicts failure. A point's "safety" is its margin in
predictive standard deviations (sd), and a "cv" is a coefficient of variation.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailprob.basics.arrays import Array, Indices, Rng, effective_size, floats, log_sum
from tailprob.engine.calls import Calls
from tailprob.engine.density import InputDensity
from tailprob.engine.estimators.density_fits import tempered
from tailprob.engine.estimators.margin_distribution import has_gaps
from tailprob.engine.surrogates.interface import Surrogate, remoteness
from tailprob.engine.surrogates.kriging import Chart, used_columns
from tailprob.engine.surrogates.prediction import Prediction, log_preference
from tailprob.engine.surrogates.regression import Regression, regressed_rows, regression_features
from tailprob.engine.tuning import BAND, FIRST_RESIDUALS, LEAST_FAILURES, POOL
from tailprob.problems.systems.system import System
from tailprob.proposals.base import Mixture, Proposal
from tailprob.regions.coverage import index_of
from tailprob.regions.tuning import STEP, SURE

# A prediction draws its points at most this many times, since each draw costs POOL calls of the coarse model.
_MOST_DRAWS = 4

# The coarse run's proposal is kept while the log probability stays within this of that run's. More saves fits, and
# serves a moved boundary less well.
_NEAR_LOG_PROBABILITY = 2


class CoarseRun(NamedTuple):
    """What a run on the coarse model alone has shown of one integral.

    Attributes
    ----------
    margins
        Maps points u to the coarse model's (points, elements) margins, which are NaN where it gives no number.
    mixture
        A proposal that follows the coarse model's failures.
    defensive
        A proposal that reaches all its failure regions.
    log_probability
        Its log probability of failure.
    calls
        About how many calls the fine model would need without help, judged by that run.
    cost
        The cost of one row of `margins`, in calls of the fine model.
    left
        Returns how many more rows of `margins` the budget allows.
    """

    margins: Callable[[Array], Array]
    mixture: Mixture
    defensive: Proposal
    log_probability: float
    calls: int
    cost: float
    left: Callable[[], float]


def coarse_margin(coarse: CoarseRun, system: System | None, u: Array) -> Array:
    """Return the coarse model's uncorrected margin of the system at each row of `u`."""
    return _system_margin(system, coarse.margins(u))


class CoarseSurrogate(Surrogate):
    """The coarse model of one integral, corrected by a `regression` that may be shared with others.

    `chart` maps points to the coordinates of the regression's features, and `centre` is that of the inputs' density.

    `coarse` supplies the coarse model's margins, and `system` combines them. The attributes that `Surrogate` asks for
    are set here: `dim` is the number of standard normals in a point, `columns` has the indices of the elements in use,
    and `cost` is that of one prediction in fine calls. `is_series` is always true, since one margin is predicted.
    """

    def __init__(
        self, coarse: CoarseRun, regression: Regression, chart: Chart, system: System | None, centre: Array
    ) -> None:
        self.coarse = coarse
        self.cost = coarse.cost
        self.dim = len(centre)
        self.system = system
        self.columns = used_columns(system)
        self.is_series = True
        self._regression = regression
        self._chart = chart
        self._centre = centre
        self._error = regression.error
        self._has_heavy_tail = False

    @classmethod
    def fitted(
        cls, coarse: CoarseRun, chart: Chart, calls: Calls, system: System | None, centre: Array
    ) -> "CoarseSurrogate":
        """Return the surrogate with a regression that is fitted to one integral's `calls` of the fine model.

        `calls` is a table of points and their true margins. Those that gave a number and lie where the inputs have
        weight are used. The other arguments are described with the class.
        """
        rows = regressed_rows(calls)
        u = calls.u[rows]
        regression = Regression.of(calls.g[rows], coarse_margin(coarse, system, u), regression_features(chart, u))
        return cls(coarse, regression, chart, system, centre)

    def with_heavy_tail(self, least_error: float) -> "CoarseSurrogate":
        """Return a copy for sampling, whose errors have an exponential tail and an sd of at least `least_error`.

        The errors that no regression takes out are often one-sided, and a normal tail would understate them.
        """
        surrogate = copy.copy(self)
        surrogate._has_heavy_tail = True
        surrogate._error = max(self._error, least_error)
        return surrogate

    def margin(self, u: Array) -> Array:
        """Return the system's corrected margin. It is NaN where the coarse model gives no number."""
        return self._corrected(u, coarse_margin(self.coarse, self.system, u))

    def deviations(self, u: Array) -> Array:
        """Return the predictive standard deviation, which is the same at every point."""
        return np.full(len(u), self._error)

    def safety(self, u: Array) -> Array:
        """Return the corrected margin in predictive standard deviations."""
        return self.safety_at(self.margin(u))

    def safety_at(self, margins: Array) -> Array:
        """Return the safety of points with these corrected `margins`. One without a number counts as safe."""
        z = np.nan_to_num(margins / self._error, nan=np.inf)
        # A normal tail at sqrt(2 z - 1) falls as exp(-z), and joins the plain one smoothly at z = 1.
        return floats(np.where((z > 1) & self._has_heavy_tail, np.sqrt(np.abs(2 * z - 1)), z))

    def lower_bound(self, u: Array) -> Array:
        """Return the corrected margin less one predictive standard deviation."""
        return self.margin(u) - self.deviations(u)

    def planes(self, u: Array, elements: Indices | None = None) -> tuple[Array, Array, Array]:
        """Return the corrected margin, its gradient by forward differences, and its predictive sd at each point.

        `elements` is ignored, since the system's margin is predicted as a whole.
        """
        # Each point is followed by its neighbour along each axis.
        stencils = u[:, None] + STEP * np.eye(self.dim + 1, self.dim, -1)
        values = self.margin(stencils.reshape(-1, self.dim)).reshape(len(u), -1)
        gradients = np.nan_to_num((values[:, 1:] - values[:, :1]) / STEP)
        return np.nan_to_num(values[:, 0], nan=1e9), gradients, self._distant_deviations(u)

    def standardised(self, margins: Array) -> Array:
        """Return the system's margin on the regression's scale, from the fine model's (points, elements) `margins`."""
        return _system_margin(self.system, margins) / self._regression.unit

    def residuals(self, u: Array, margins: Array) -> Array:
        """Return one column with the fine margin less the predicted one, in predictive standard deviations."""
        return floats(((self.standardised(margins) - self.margin(u)) / self._distant_deviations(u))[:, None])

    def in_units(self, u: Array, shift: float = 0.0) -> Array:
        """Return the corrected (points, elements) margins, with the boundary where the predicted margin is `shift`.

        Every mode moves by as many of its own spreads as the system's margin does.
        """
        margins = self.coarse.margins(u)
        coarse_g = _system_margin(self.system, margins)
        change = self._regression.unit * (self._corrected(u, coarse_g) - shift) - coarse_g
        scales = np.ones(margins.shape[1])
        if self.system is not None and self.system.scales is not None:
            for mode, scale in enumerate(self.system.scales):
                scales[self.system.elements(mode)] = scale
        return floats(np.nan_to_num(margins + change[:, None] * scales, nan=1e9))

    def foreseen(self, calls: Calls) -> Indices:
        """Return the rows of the failing `calls` at which the corrected coarse model fails too."""
        rows = regressed_rows(calls)
        failing = rows[calls.g[rows] <= 0]
        return failing[self.margin(calls.u[failing]) <= 0]

    def affordability(self, cv: float) -> Callable[[int, float], bool]:
        """Return a test of whether to draw more samples, given their count and the cv of their mean.

        Once the samples have cost as much as a round or two of fine calls, half of the target `cv` will do.

        The test returns True to go on. It always says to stop when the coarse model's budget is nearly spent.
        """

        def may_go_on(count: int, error: float) -> bool:
            """Return whether to go on after `count` samples whose mean has the cv `error`."""
            is_cheap = count * self.coarse.cost < 2 * FIRST_RESIDUALS
            return self.coarse.left() > 3 * POOL and (is_cheap or error > cv / 2)

        return may_go_on

    def _distant_deviations(self, u: Array) -> Array:
        """Return the predictive standard deviation, widened at points far beyond those that were fitted."""
        return self._error * np.sqrt(1 + remoteness(u - self._centre, index_of(self.coarse.log_probability)))

    def _corrected(self, u: Array, coarse_g: Array) -> Array:
        """Return the regression's margin at the points `u`, where the coarse model has the margins `coarse_g`."""
        unit, trend, slopes, _ = self._regression
        return floats(trend[0] + (1 + trend[1]) * coarse_g / unit + regression_features(self._chart, u) @ slopes)


def predict_by_coarse(
    rng: Rng, surrogate: CoarseSurrogate, density: InputDensity, earlier: Prediction | None
) -> Prediction | None:
    """Return where the corrected coarse model predicts failure.

    The result is None if it fails nowhere near the coarse model's own failures, or if that gives no number at too many
    points there. The coarse run's proposal is kept for as long as it serves, since it rests on far more samples.

    The search starts from the proposal of the `earlier` prediction, or from the coarse run's if that is None.
    """
    coarse = surrogate.coarse
    mixture = earlier.mixture if earlier else coarse.mixture
    # Each pass draws points and keeps those that may fail. If too few count, the proposal is refitted to them.
    for _ in range(_MOST_DRAWS):
        points, log_weights = Mixture.of([mixture, coarse.defensive], [3, 1]).draw(rng, POOL)
        margins = surrogate.margin(points)
        log_weights = log_weights + density.log_weights(points, is_cautious=True)
        safety = surrogate.safety_at(margins)
        kept = (safety < SURE) & (log_weights > -np.inf)
        if not kept.any():
            return None
        log_merits = log_weights[kept] + log_preference(safety[kept])
        if has_gaps(np.isnan(margins), log_weights, log_sum(log_merits), log_merits.max()):
            return None
        prediction = Prediction(
            surrogate,
            density,
            mixture,
            points[kept],
            log_weights[kept] - math.log(POOL),
            safety[kept],
            design_points=points[:0],
        )
        is_near = abs(prediction.log_probability - coarse.log_probability) < _NEAR_LOG_PROBABILITY
        if is_near and mixture is coarse.mixture:
            break
        if effective_size(np.exp(log_merits - log_merits.max())) > 4 * LEAST_FAILURES:
            break
        weights = tempered(log_merits)
        basis = surrogate.leading_directions()
        mixture = density.fitted(rng, points[kept], weights, effective_size(weights), basis, [mixture])
    return prediction


def for_sampling(rng: Rng, prediction: Prediction) -> Prediction:
    """Return a coarse model's prediction with its errors widened for importance sampling.

    They get a heavy tail, and are at least as large as would change the probability by a factor exp(BAND), since a few
    calls understate such errors.
    """
    surrogate = prediction.surrogate
    assert isinstance(surrogate, CoarseSurrogate)
    margins = surrogate.margin(prediction.points)
    order = np.argsort(margins)
    log_levels = np.logaddexp.accumulate(prediction.log_weights[order])
    log_failure = np.interp(0, margins[order], log_levels)
    # Under this negative margin lies a share 1 / e of the predicted failures.
    inner_margin = float(np.interp(log_failure - 1, log_levels, margins[order]))
    widened = surrogate.with_heavy_tail(-BAND * inner_margin)
    return predict_by_coarse(rng, widened, prediction.density, prediction) or prediction


def _system_margin(system: System | None, margins: Array) -> Array:
    """Return the system's margin at each point, from the (points, elements) `margins`."""
    return margins[:, 0] if system is None else system.value(system.modes(margins))
