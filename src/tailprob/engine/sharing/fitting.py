"""One surrogate for several integrals: over the inputs and the settings, with a set of outputs for each variant."""

import numpy as np

from tailprob.basics.arrays import Array, Indices, floats, whole_rows
from tailprob.engine.calls import Calls, Role, learnable
from tailprob.engine.question import Question
from tailprob.engine.state import EngineState
from tailprob.engine.surrogates.coarse import (
    MOST_REGRESSED,
    CoarseSurrogate,
    Regression,
    coarse_margin,
    regressed_rows,
    regression_features,
)
from tailprob.engine.surrogates.interface import Surrogate, remoteness
from tailprob.engine.surrogates.kriging import (
    Chart,
    KrigingSurrogate,
    TrainingData,
    fit_process,
    training_rows,
    used_columns,
)
from tailprob.engine.tuning import FIRST_CALLS
from tailprob.regions.coverage import index_of
from tailprob.surrogates.warps import spread_of

EDGE = 2.5  # the coordinate at each end of a range, in the standard deviations that a Gaussian process is made for
_VISIBLE, _MOST_COURSES = 0.01, 3  # a course that is weaker than this share of the first is left to the process


def refitted(question: Question, state: EngineState) -> EngineState:
    """With a shared surrogate that has seen every call of the integrals that share it, and lent to each of them."""
    sharing = state.sharing
    size = sum(state.integrals[index].calls.size for index in sharing)
    in_focus = sum(int(state.integrals[index].calls.in_focus.sum()) for index in sharing)
    if size == state.shared.seen or in_focus < FIRST_CALLS / 2:
        return state
    course = np.zeros((len(question.settings), 0)) if state.shared.course is None else state.shared.course
    charts = question.shared_charts(course)
    own_charts = {index: charts[question.integrals[index].setting] for index in sharing}
    if state.integrals[sharing[0]].learning.coarse is not None:
        surrogates = _by_coarse_model(question, state, own_charts)
    else:
        state, surrogates = _by_kriging(question, state, own_charts)
    lent = {}
    for index, surrogate in surrogates.items():
        integral = state.integrals[index]
        lent[index] = integral._replace(
            learning=integral.learning._replace(surrogate=surrogate, seen=integral.calls.size)
        )
    return state.with_integrals(lent)._replace(shared=state.shared._replace(seen=size, fits=state.shared.fits + 1))


def course_coordinates(question: Question, state: EngineState) -> Array:
    """The leading shapes of one point's margins along the settings, as further coordinates of each setting.

    A repair, a season or one bad year shows in them, and a surrogate then follows such a change at every other point.
    """
    table = Calls.joined([state.integrals[index].calls for index in state.sharing])
    columns = used_columns(question.reader.system)
    course = table.among((table.roles == Role.COURSE) & whole_rows(table.margins[:, columns]))
    settings, first = np.unique(course.settings, return_index=True)
    if len(settings) < 3:
        return np.zeros((len(question.settings), 0))
    margins = course.margins[first][:, columns]
    values = np.arcsinh((margins - np.median(margins, axis=0)) / spread_of(learnable(table.margins[:, columns])))
    shapes, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    shapes = shapes[:, sizes > max(_VISIBLE * sizes.max(), 1e-9)][:, :_MOST_COURSES]
    # The sign of a singular vector is arbitrary, and must not depend on the processor.
    shapes = shapes * np.where(shapes[-1] >= shapes[0], 1, -1)
    everywhere = np.arange(len(question.settings))
    return on_the_range(
        np.column_stack([everywhere[:, None][:, :0], *(np.interp(everywhere, settings, s) for s in shapes.T)])
    )


def on_the_range(values: Array) -> Array:
    """Each column, laid evenly between -EDGE and EDGE."""
    widths = np.ptp(values, axis=0)
    return floats(EDGE * (2 * (values - values.min(axis=0)) / np.where(widths > 0, widths, 1) - 1))


def _by_kriging(
    question: Question, state: EngineState, charts: dict[int, Chart]
) -> tuple[EngineState, dict[int, Surrogate]]:
    system, integrals = question.reader.system, state.integrals
    columns = used_columns(system)
    askers = np.concatenate([np.full(integrals[index].calls.size, index) for index in charts])
    own_rows = np.concatenate([np.arange(integrals[index].calls.size) for index in charts])
    table = Calls.joined([integrals[index].calls for index in charts])
    oldest_first = np.argsort(table.rounds, kind="stable")
    rows = oldest_first[training_rows(table.in_focus[oldest_first], question.dim, table.g[oldest_first])]
    table, askers, own_rows = table.among(rows), askers[rows], own_rows[rows]
    parts, order = [], list[Indices]()
    for index in np.unique(askers).tolist():
        order.append(np.flatnonzero(askers == index))
        calls, integral = table.among(order[-1]), integrals[index]
        variants = question.margins_of_variants(index, calls.u, calls.outputs)
        far = remoteness(calls.u - integral.density.centre, index_of(integral.log_probability))
        parts.append(
            (charts[index].coordinates(calls.u), np.hstack([margins[:, columns] for margins in variants]), far)
        )
    coordinates, values, far = (np.concatenate(column)[np.argsort(np.concatenate(order))] for column in zip(*parts))
    normals = np.vstack([integrals[index].search.normals for index in charts])[:, : question.reader.problem.dim]
    process = fit_process(
        charts[int(askers[0])].features,
        TrainingData(coordinates, learnable(values), table.g, far, table.in_focus),
        system if values.shape[1] == len(columns) else None,
        np.pad(normals, [(0, 0), (0, coordinates.shape[1] - normals.shape[1])]),
        state.shared.process,
    )
    surrogates: dict[int, Surrogate] = {}
    for index, chart in charts.items():
        part = process.only(question.integrals[index].variant * len(columns) + np.arange(len(columns)))
        surrogate = KrigingSurrogate(part, chart, question.dim, system, columns)
        surrogates[index] = surrogate.fitted_to(own_rows[askers == index], part.left_out[askers == index])
    return state._replace(shared=state.shared._replace(process=process)), surrogates


def _by_coarse_model(question: Question, state: EngineState, charts: dict[int, Chart]) -> dict[int, Surrogate]:
    system, parts, coarse_runs = question.reader.system, [], {}
    called = [index for index in charts if len(regressed_rows(state.integrals[index].calls))]
    for index, chart in charts.items():
        coarse_runs[index] = coarse = state.integrals[index].learning.coarse
        assert coarse is not None
        if index in called:
            calls = state.integrals[index].calls
            calls = calls.among(regressed_rows(calls, max(MOST_REGRESSED // len(called), 2)))
            parts.append((calls.g, coarse_margin(coarse, system, calls.u), regression_features(chart, calls.u)))
    regression = Regression.of(*map(np.concatenate, zip(*parts)))
    return {
        index: CoarseSurrogate(coarse, regression, charts[index], system, state.integrals[index].density.centre)
        for index, coarse in coarse_runs.items()
        if coarse is not None
    }
