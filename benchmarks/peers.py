"""OpenTURNS's methods on a limit state in standard space. Each returns its estimate."""

import numpy as np
import openturns as ot

ot.Log.Show(ot.Log.NONE)


def event_of(g, dim):
    function = ot.PythonFunction(dim, 1, func_sample=lambda u: g(np.asarray(u))[:, None])
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dim))), ot.LessOrEqual(), 0.0)


def finish(algorithm, blocks, size, cv):
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setBlockSize(size)
    algorithm.setMaximumCoefficientOfVariation(cv)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def subset(event, size=2000):
    return finish(ot.SubsetSampling(event), 10, size // 10, 0.0)


def cross_entropy(event):
    return finish(ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25), 10, 100, 0.0)


def nais(event):
    return finish(ot.NAIS(event, 0.25), 10, 100, 0.0)


def directional(event):
    return finish(ot.DirectionalSampling(event), 40, 25, 0.05)


def form_then_sampling(event):
    solver = ot.AbdoRackwitz()
    solver.setMaximumCallsNumber(5000)
    solver.setStartingPoint([0.01] * event.getAntecedent().getDimension())
    form = ot.FORM(solver, event)
    form.run()
    return finish(ot.PostAnalyticalImportanceSampling(form.getResult()), 100, 200, 0.05)


# With the most inputs that each is tried on.
METHODS = {subset: 1000, cross_entropy: 30, nais: 8, directional: 8, form_then_sampling: 1000}
