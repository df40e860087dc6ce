"""Fits one surrogate for several integrals: over the inputs and the settings, with outputs for each variant.

A setting is one set of values of the parameters that the model sees. A variant is one set of the values that only the
limit states see, so one call gives the margins (the limit states' values) of all variants. A "chart" maps a setting's
standard normal points to the surrogate's coordinates.

`question` defines the integrals, which are the probabilities to estimate, and `state` is the progress of the whole run.
`charts` has the chart of each sharing integral, by its index. The "profile" is one point that is called at every
setting. A call is "in focus" unless it was made to explore, and so may lie where the inputs have no weight. The "coarse
model" is a cheap approximation that the user may give beside the true one, and then serves as the surrogate.
"""

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, whole_rows
from tailprob.engine.calls import Calls, Role, learnable
from tailprob.engine.question import Question
from tailprob.engine.state import EngineState
from tailprob.engine.surrogates.coarse import CoarseSurrogate, coarse_margin
from tailprob.engine.surrogates.interface import Surrogate, remoteness
from tailprob.engine.surrogates.kriging import (
    Chart,
    KrigingSurrogate,
    TrainingData,
    fit_process,
    training_rows,
    used_columns,
)
from tailprob.engine.surrogates.regression import MOST_REGRESSED, Regression, regressed_rows, regression_features
from tailprob.engine.tuning import LEAST_FITTED_CALLS
from tailprob.regions.coverage import index_of
from tailprob.surrogates.warps import spread_of

# Each end of a parameter's range gets this coordinate, since a Gaussian process is made for standard normals. More
# would let the process bend more along the range.
EDGE = 2.5

# A shape of the profile that is weaker than this share of the first is left to the process, since it may be noise.
_VISIBLE = 0.01

# The profile gives at most this many coordinates, since each takes more calls to learn.
_MOST_SHAPES = 3


def refit_shared_surrogate(question: Question, state: EngineState) -> EngineState:
    """Return the state with the shared surrogate fitted to every call of the sharing integrals, and given to each.

    The state is returned as it is if there is no new call, or if under LEAST_FITTED_CALLS are in focus.
    """
    sharing = state.sharing
    call_count = sum(state.integrals[index].calls.size for index in sharing)
    in_focus_count = sum(int(state.integrals[index].calls.in_focus.sum()) for index in sharing)
    if call_count == state.shared.seen or in_focus_count < LEAST_FITTED_CALLS:
        return state
    profile = np.zeros((len(question.settings), 0)) if state.shared.profile is None else state.shared.profile
    charts_by_setting = question.shared_charts(profile)
    charts = {index: charts_by_setting[question.integrals[index].setting] for index in sharing}
    if state.integrals[sharing[0]].learning.coarse is not None:
        surrogates = _fit_coarse_model(question, state, charts)
    else:
        state, surrogates = _fit_kriging(question, state, charts)
    changed = {}
    for index, surrogate in surrogates.items():
        integral = state.integrals[index]
        learning = integral.learning._replace(surrogate=surrogate, seen=integral.calls.size)
        changed[index] = integral._replace(learning=learning)
    shared = state.shared._replace(seen=call_count, fits=state.shared.fits + 1)
    return state.with_integrals(changed)._replace(shared=shared)


def profile_coordinates(question: Question, state: EngineState) -> Array:
    """Return further coordinates with a row for each setting, from the calls of one point at every setting.

    The columns are the leading shapes of that point's margins along the settings. A repair, a season or one bad year
    shows in them, and a surrogate then follows such a change at every other point.
    """
    table = Calls.joined([state.integrals[index].calls for index in state.sharing])
    columns = used_columns(question.reader.system)
    profile_calls = table.among((table.roles == Role.PROFILE) & whole_rows(table.margins[:, columns]))
    settings, first_rows = np.unique(profile_calls.settings, return_index=True)
    no_columns = np.zeros((len(question.settings), 0))
    if len(settings) < 3:
        return no_columns
    margins = profile_calls.margins[first_rows][:, columns]
    spreads = spread_of(learnable(table.margins[:, columns]))
    values = np.arcsinh((margins - np.median(margins, axis=0)) / spreads)
    shapes, strengths, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    shapes = shapes[:, strengths > max(_VISIBLE * strengths.max(), 1e-9)][:, :_MOST_SHAPES]
    # The sign of a singular vector is arbitrary, and must not depend on the processor.
    shapes = shapes * np.where(shapes[-1] >= shapes[0], 1, -1)
    # A setting whose call gave no number gets values between those of its neighbours.
    all_settings = np.arange(len(question.settings))
    interpolated = [np.interp(all_settings, settings, shape) for shape in shapes.T]
    return on_the_range(np.column_stack([no_columns, *interpolated]))


def on_the_range(values: Array) -> Array:
    """Return `values` with each column mapped linearly onto the range from -EDGE to EDGE."""
    widths = np.ptp(values, axis=0)
    return floats(EDGE * (2 * (values - values.min(axis=0)) / np.where(widths > 0, widths, 1) - 1))


def _fit_kriging(
    question: Question, state: EngineState, charts: dict[int, Chart]
) -> tuple[EngineState, dict[int, Surrogate]]:
    """Return the state with a new shared Gaussian process, and the surrogate of each integral that has a chart."""
    system = question.reader.system
    integrals = state.integrals
    columns = used_columns(system)
    table = Calls.joined([integrals[index].calls for index in charts])
    # For each row of the table, these give the integral that asked for it and its row in that integral's own table.
    askers = np.concatenate([np.full(integrals[index].calls.size, index) for index in charts])
    asker_rows = np.concatenate([np.arange(integrals[index].calls.size) for index in charts])
    oldest_first = np.argsort(table.rounds, kind="stable")
    rows = oldest_first[training_rows(table.in_focus[oldest_first], question.dim, table.g[oldest_first])]
    askers = askers[rows]
    asker_rows = asker_rows[rows]
    training = _training_data(question, state, charts, table.among(rows), askers)

    # These are the unit directions of the model's gradients, padded with zeros for the further coordinates.
    normals = np.vstack([integrals[index].search.normals for index in charts])[:, : question.reader.problem.dim]
    normals = np.pad(normals, [(0, 0), (0, training.coordinates.shape[1] - normals.shape[1])])
    has_one_variant = training.values.shape[1] == len(columns)
    features = charts[int(askers[0])].features
    process = fit_process(features, training, system if has_one_variant else None, normals, state.shared.process)

    surrogates: dict[int, Surrogate] = {}
    for index, chart in charts.items():
        of_variant = process.only(question.integrals[index].variant * len(columns) + np.arange(len(columns)))
        surrogate = KrigingSurrogate(of_variant, chart, question.dim, system, columns)
        surrogates[index] = surrogate.fitted_to(asker_rows[askers == index], of_variant.left_out[askers == index])
    return state._replace(shared=state.shared._replace(process=process)), surrogates


def _training_data(
    question: Question, state: EngineState, charts: dict[int, Chart], table: Calls, askers: Indices
) -> TrainingData:
    """Return the table's calls in the shared coordinates, with the margins of all variants side by side.

    Parameters
    ----------
    question, state, charts
        The question, the progress of the run, and each sharing integral's chart.
    table
        The calls to fit, from all the sharing integrals. The result keeps their order.
    askers
        For each call, the index of the integral that asked for it.
    """
    columns = used_columns(question.reader.system)
    blocks = []
    rows_of_blocks = list[Indices]()
    for index in np.unique(askers).tolist():
        rows = np.flatnonzero(askers == index)
        calls = table.among(rows)
        integral = state.integrals[index]
        variants = question.margins_of_variants(index, calls.u, calls.outputs)
        margins = np.hstack([of_variant[:, columns] for of_variant in variants])
        distances = remoteness(calls.u - integral.density.centre, index_of(integral.log_probability))
        blocks.append((charts[index].coordinates(calls.u), margins, distances))
        rows_of_blocks.append(rows)
    table_order = np.argsort(np.concatenate(rows_of_blocks))
    coordinates, margins, distances = (np.concatenate(column)[table_order] for column in zip(*blocks))
    return TrainingData(coordinates, learnable(margins), table.g, distances, table.in_focus)


def _fit_coarse_model(question: Question, state: EngineState, charts: dict[int, Chart]) -> dict[int, Surrogate]:
    """Return each integral's coarse model as its surrogate, with one regression that is fitted to all their calls."""
    system = question.reader.system
    called = [index for index in charts if len(regressed_rows(state.integrals[index].calls))]
    coarse_runs = {}
    blocks = []
    for index, chart in charts.items():
        coarse = state.integrals[index].learning.coarse
        assert coarse is not None
        coarse_runs[index] = coarse
        if index in called:
            calls = state.integrals[index].calls
            calls = calls.among(regressed_rows(calls, max(MOST_REGRESSED // len(called), 2)))
            # A block has the true margins, the coarse ones and the regression's features at one integral's calls.
            blocks.append((calls.g, coarse_margin(coarse, system, calls.u), regression_features(chart, calls.u)))
    g, coarse_g, features = (np.concatenate(column) for column in zip(*blocks))
    regression = Regression.of(g, coarse_g, features)
    return {
        index: CoarseSurrogate(coarse, regression, charts[index], system, state.integrals[index].density.centre)
        for index, coarse in coarse_runs.items()
    }
