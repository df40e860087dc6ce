"""The plate of Uribe et al., at the paper's yield stress and at one that makes failure rarer."""

from functools import partial

import numpy as np
from common import in_parallel, publish, score_each, seconds, table
from scipy import linalg, special

import tailprob as tp
from tailprob.examples.plate_model import PlateModel
from tailprob.models.calling.blas import one_thread

STRESSES = (320, 355)


def _stresses_under_unit_load(seed, count=8000):
    """With the field shifted along its gradient at the median, and the weights for that."""
    problem, rng = tp.examples.plate(), np.random.default_rng(seed)
    origin = np.zeros((1, problem.dim))
    shift = -problem.inputs.pull_back(origin, problem.gradient_model(problem.inputs.to_x(origin)).values)[0]
    shift[0] = 0
    shift *= 1.3 / np.linalg.norm(shift)
    rows = []
    for u in shift + rng.standard_normal((count // 500, 500, problem.dim)):
        x = problem.inputs.to_x(u)
        x[:, 0] = 1
        rows.append([320 - problem.model(x).values[:, 0], np.exp(shift @ shift / 2 - u @ shift)])
    return np.hstack(rows)


def accuracy():
    """The stress is proportional to the load, so the load integrates exactly: that gives the reference."""
    unit, weights = np.hstack(in_parallel(_stresses_under_unit_load, [1, 2]))
    rows = []
    for stress in STRESSES:
        terms = weights * special.ndtr((60 - stress / unit) / 12)
        truth = terms.mean()
        rows.append(
            [
                stress,
                "conditional Monte Carlo",
                f"{len(terms):,}",
                0,
                f"{truth:.3e} \u00b1 {terms.std() / len(terms) ** 0.5:.0e}",
                "",
            ]
        )
        build = partial(tp.examples.plate, yield_stress=stress)
        found = {"iCEred, 30 runs": score_each(build, truth, [("icered", 30)])[0]}
        if stress == STRESSES[0]:
            method = tp.SubsetSimulation(samples_per_level=1000)
            found["subset simulation, 12 runs"] = score_each(build, truth, [(method, 12)], target_cv=0.9)[0]
        for name, runs in found.items():
            mean = (
                f"{runs.ratio.mean() * truth:.3e} \u00b1 {runs.ratio.std(ddof=1) * truth / len(runs.ratio) ** 0.5:.0e}"
            )
            rows.append(
                [stress, name, f"{runs.calls.mean():,.0f}", f"{runs.gradients.mean():,.0f}", mean, f"{runs.rmse:.3f}"]
            )
    rows.append([320, "the paper's mesh: iCEred, N = 250", "2,416", "1,612", "3.60e-06", 0.046])
    rows.append([320, "the paper's mesh: subset simulation", "16,200", 0, "3.75e-06", 0.215])
    publish("plate", table(["yield, MPa", "method", "calls", "gradients", "probability", "true cv"], rows))


def cost():
    problems, model = [], PlateModel()
    setup = seconds(lambda: problems.append(tp.examples.plate()), 1)
    problem, rng = problems[0], np.random.default_rng(0)
    inputs, u = problem.inputs, rng.standard_normal((200, problem.dim))

    def value_alone():
        """Without the adjoint solves that the example's own value makes in passing."""
        for modulus in inputs.to_x(u)[:, 1:]:
            band = np.zeros(model._band_shape)
            band.ravel()[model._band_entries] = model._to_band @ modulus
            linalg.solveh_banded(band.T, model._unit_load, overwrite_ab=True, lower=True, check_finite=False)

    def both():
        fresh = rng.standard_normal(u.shape)
        problem.model(inputs.to_x(fresh))
        inputs.pull_back(fresh, problem.gradient_model(inputs.to_x(fresh)).values)

    with one_thread():
        ratio = seconds(both) / seconds(value_alone)
    directions = rng.standard_normal((20, problem.dim))
    exact = directions @ inputs.pull_back(u[:1], problem.gradient_model(inputs.to_x(u[:1])).values)[0]
    ahead, behind = (problem.model(inputs.to_x(u[0] + step * directions)).values[:, 0] for step in (1e-3, -1e-3))
    error = np.abs((ahead - behind) / 2e-3 / exact - 1).max()
    row = [
        model.elements,
        f"{inputs.marginals['modulus'].variance_share:.1%}",
        f"{setup:.1f}",
        f"{error:.0e}",
        f"{ratio:.2f}",
    ]
    publish(
        "plate-cost",
        table(
            [
                "elements",
                "variance in 868 terms",
                "set-up, s",
                "adjoint against differences",
                "(value + gradient) / value",
            ],
            [row],
        ),
    )


STUDIES = [accuracy, cost]
