"""The timed questions and methods, all about the member of `timing_baselines`."""

from functools import partial

import numpy as np
import openturns as ot
import peers
import timing_baselines as base
from scipy import special, stats
from timing_cases import Case

import tailprob as tp

FORM_AND_SAMPLES = "OpenTURNS, FORM and sampling"
MODELS = {"formula": (base.FORMULA, "R - Q"), "function": (base.member, base.hangers)}
LOAD = stats.gumbel_r(*base.LOAD)


def problem(model, dim=4, strands=None, **options):
    strands = strands or [tp.lognormal(median=base.strand_median(dim), log_sd=base.strand_sd(dim))] * (dim - 2)
    inputs = {"a": tp.lognormal(median=base.RATE[0], log_sd=base.RATE[1]), "Q": LOAD, "R": strands}
    return tp.Problem(model, inputs, parameters=base.PARAMETERS, **options)


def questions(kind):
    """The cases of all questions, for a model that is a "formula" or a "function"."""
    model, modes = MODELS[kind]

    def estimate(dim, cv=base.CV):
        return tp.estimate(problem(model, dim), target_cv=cv, seed=1)

    def system(count):
        inputs = {"Q": LOAD, "R": [tp.lognormal(median=100, log_sd=0.1)] * count}
        return tp.estimate(tp.Problem(modes, inputs), seed=1)

    def evidence(dim):
        reading = tp.measured("exp(-20 * a)", base.READING[0], sd=base.READING[1])
        return tp.estimate(problem(model, dim).given(reading), seed=1)

    def threshold(dim):
        return tp.find_threshold(problem(model, dim), base.TARGET, seed=1).result

    def sensitivities(dim):
        result = estimate(dim)
        tp.sensitivities(result)
        tp.input_importance(result)
        return result

    def sweep(count):
        return tp.sweep(problem(model), {"d": base.depths(count)}, seed=1)

    def risk(count):
        curve = tp.sweep(problem(model), {"extra": base.levels(count)}, seed=1)
        curve.risk(base.HAZARD)
        return curve

    def solve(dim):
        return tp.solve(problem(model, dim), "d", between=(0.8, 1.6), probability=base.TARGET, seed=1)

    def cheapest(dim):
        bounds = {"d": (0.8, 1.6), "t": (5, 50)}
        return tp.optimize(problem(model, dim), "d + 2 / t", bounds, probability=base.TARGET, seed=1)

    def life(steps, strands=None):
        return tp.lifetime(problem(model, strands=strands), "t", until=steps, renewed=["Q"], seed=1)

    def life_with_field(count):
        shape = {"sd": base.FIELD_SD * base.STRENGTH, "length": base.FIELD_LENGTH, "distribution": "lognormal"}
        field = tp.RandomField(np.linspace(0, 1, count), mean=base.STRENGTH, kernel="exponential", **shape)
        return life(base.FIELD_STEPS, field)

    def case(name, size, units, baseline, ours, theirs):
        return Case(f"{name}, {kind}", size, units, baseline, lambda n: (partial(ours, n), partial(theirs, n)), name)

    tight = partial(estimate, cv=0.01), partial(base.estimate, cv=0.01)
    return [
        case("estimate", 4, "inputs", FORM_AND_SAMPLES, estimate, base.estimate),
        case("estimate to 1%", 4, "inputs", FORM_AND_SAMPLES, *tight),
        case("system", 3, "modes", "NumPy, Monte Carlo", system, base.system),
        case("evidence", 4, "inputs", "NumPy, weighted Monte Carlo", evidence, base.evidence),
        case("threshold", 4, "inputs", "OpenTURNS in Brent's method", threshold, base.threshold),
        case("sensitivities", 4, "inputs", FORM_AND_SAMPLES, sensitivities, base.sensitivities),
        case("sweep", 3, "values", "OpenTURNS at each value", sweep, base.sweep),
        case("yearly risk", 4, "levels", "OpenTURNS at each level", risk, base.risk),
        case("solve", 4, "inputs", "OpenTURNS in Brent's method", solve, base.solve),
        case("optimize", 4, "inputs", "OpenTURNS's FORM in SLSQP", cheapest, base.cheapest),
        case("service life", 3, "steps", "NumPy, Monte Carlo", life, base.life),
        case("ten years with a field", 4, "points", "NumPy, Monte Carlo", life_with_field, base.life_with_field),
    ]


def _event(dim):
    ot.RandomGenerator.SetSeed(1)
    return peers.event_of(base.margin, dim)


def _to_the_target(method, peer, dim, **options):
    return lambda: tp.estimate(problem(base.member, dim, **options), method, seed=1), partial(peer, dim)


def _at_equal_calls(method, peer, dim):
    """The peer has no target that is like ours, so both make the calls that it makes."""
    event = _event(dim)
    peer(event)
    options = {"target_cv": None, "max_calls": event.getFunction().getEvaluationCallsNumber(), "seed": 1}
    return lambda: tp.estimate(problem(base.member, dim), method, **options), lambda: peer(_event(dim))


def _monte_carlo(event):
    return peers.finish(ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment()), 10, 10_000, 0.0)


def _given_density(dim):
    found = base.form(base.margin, dim)
    method = tp.ImportanceSampling(tp.gaussian_proposal(found.getStandardSpaceDesignPoint()))
    return _to_the_target(method, lambda _: base.sampled(found), dim)


def _coarse(dim):
    def by_hand(R, a, Q, d, t, extra):
        return d * R.mean(axis=1) * (1 - a * t) - Q - extra

    return _to_the_target("auto", base.estimate, dim, coarse=by_hand, coarse_cost=0.001)


def _half_spaces(count, samples=5000):
    rng = np.random.default_rng(1)
    normals = stats.uniform_direction(50).rvs(count, random_state=rng)
    distances = rng.uniform(4.5, 5.5, count)

    def by_hand():
        chances = special.ndtr(-distances)
        picks = rng.choice(count, samples, p=chances / chances.sum())
        u = rng.standard_normal((samples, 50))
        along = -special.ndtri(chances[picks] * rng.random(samples))
        u += (along - (u * normals[picks]).sum(axis=1))[:, None] * normals[picks]
        return chances.sum() * np.mean(1 / (u @ normals.T >= distances).sum(axis=1))

    options = {"target_cv": None, "max_calls": samples, "seed": 1}
    return lambda: tp.estimate(tp.HalfSpaces(normals, distances), "aloe", **options), by_hand


def methods():
    def to_the_target(method, baseline, peer):
        return Case(f"`{method}`", 4, "inputs", baseline, partial(_to_the_target, method, peer))

    def at_equal_calls(method, peer, baseline="OpenTURNS, equal calls"):
        return Case(f"`{method}`", 4, "inputs", baseline, partial(_at_equal_calls, method, peer))

    cross_entropy = peers.cross_entropy, "OpenTURNS's cross-entropy, equal calls"
    return [
        at_equal_calls("monte-carlo", _monte_carlo),
        to_the_target("form", "OpenTURNS", partial(base.form, base.margin)),
        to_the_target(
            "sorm", "OpenTURNS", lambda dim: base.form(base.margin, dim, ot.SORM).getEventProbabilityBreitung()
        ),
        to_the_target("design-point", FORM_AND_SAMPLES, base.estimate),
        Case("a given density", 4, "inputs", "OpenTURNS", _given_density),
        to_the_target("line", FORM_AND_SAMPLES, base.estimate),
        at_equal_calls("directional", peers.directional),
        at_equal_calls("subset", peers.subset),
        *(at_equal_calls(method, *cross_entropy) for method in ("ce", "ice", "icered")),
        to_the_target("active-learning", FORM_AND_SAMPLES, base.estimate),
        Case("`auto` with a coarse model", 4, "inputs", FORM_AND_SAMPLES, _coarse),
        Case("`aloe`", 200, "half-spaces", "NumPy, equal samples", _half_spaces),
    ]
