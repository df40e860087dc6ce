"""Rare-event probabilities from few model calls, with an error bar that holds.

Only the names in `__all__` here, and in the submodules `grid`, `plot`, `examples` and `details`, are public.
"""

import importlib
from typing import TYPE_CHECKING

from tailprob.version import __version__

if TYPE_CHECKING:
    from tailprob import details as details
    from tailprob import examples as examples
    from tailprob import grid as grid
    from tailprob import plot as plot
    from tailprob.analysis.design_values import design_values
    from tailprob.analysis.exceedance import exceedance
    from tailprob.analysis.expectation import expectation
    from tailprob.analysis.importance import input_importance
    from tailprob.analysis.posterior import Posterior, posterior
    from tailprob.analysis.samples import Failures, failures
    from tailprob.analysis.sensitivity import reweight, sensitivities
    from tailprob.analysis.threshold import Threshold, find_threshold
    from tailprob.asking import ask
    from tailprob.basics.periods import convert_index, convert_probability
    from tailprob.design.answers import Optimum, Solution, Sweep
    from tailprob.design.hazard import Hazard, read_hazard
    from tailprob.design.lifetimes import lifetime
    from tailprob.design.optimizing import optimize
    from tailprob.design.service_life import Lifetime
    from tailprob.design.solving import solve
    from tailprob.design.sweeping import sweep
    from tailprob.design.targets import TargetNotMet
    from tailprob.errors import ConvergenceError, InputError, ModelError, TailprobError
    from tailprob.estimates import Expectation, Mode
    from tailprob.estimation import estimate
    from tailprob.exchange.batch import Batch, CallsNeeded
    from tailprob.exchange.telling import Told, tell
    from tailprob.inputs.adapters import mixture
    from tailprob.inputs.blocks import Conditional
    from tailprob.inputs.copulas import Copula
    from tailprob.inputs.derived import intermittent, maximum, minimum
    from tailprob.inputs.extremes import Extremes, maxima, minima, peaks
    from tailprob.inputs.families import beta, gamma, gev, gumbel, lognormal, normal, triangular, uniform, weibull
    from tailprob.inputs.fields import RandomField
    from tailprob.inputs.fitting import fit
    from tailprob.inputs.joint import Inputs
    from tailprob.inputs.truncation import truncated
    from tailprob.methods.active_learning import ActiveLearning
    from tailprob.methods.aloe import ALOE
    from tailprob.methods.automatic import Auto
    from tailprob.methods.cross_entropy.icered import ICERed
    from tailprob.methods.cross_entropy.plain import CE, ICE
    from tailprob.methods.design_points.form import FORM
    from tailprob.methods.design_points.sampling import DesignPointSampling, LineSampling
    from tailprob.methods.design_points.sorm import SORM
    from tailprob.methods.directional import DirectionalSampling
    from tailprob.methods.monte_carlo import ImportanceSampling, MonteCarlo
    from tailprob.methods.rice.method import Rice
    from tailprob.methods.subset import SubsetSimulation
    from tailprob.models.command import Command
    from tailprob.models.offline import Offline
    from tailprob.models.store_reading import export_calls, mend_store
    from tailprob.problems.events import EventUnion
    from tailprob.problems.evidence import Evidence, likelihood, measured, observed
    from tailprob.problems.excursion import Excursion
    from tailprob.problems.failed_calls import FailedCalls
    from tailprob.problems.halfspaces import HalfSpaces
    from tailprob.problems.problem import Problem
    from tailprob.proposals.gaussian import gaussian_proposal
    from tailprob.report.page import write_report
    from tailprob.result import Result, Status
    from tailprob.sampling.run import Progress
    from tailprob.study.loader import load_study

__all__ = [
    "ALOE",
    "CE",
    "FORM",
    "ICE",
    "SORM",
    "ActiveLearning",
    "Auto",
    "Batch",
    "CallsNeeded",
    "Command",
    "Conditional",
    "ConvergenceError",
    "Copula",
    "DesignPointSampling",
    "DirectionalSampling",
    "EventUnion",
    "Evidence",
    "Excursion",
    "Expectation",
    "Extremes",
    "FailedCalls",
    "Failures",
    "HalfSpaces",
    "Hazard",
    "ICERed",
    "ImportanceSampling",
    "InputError",
    "Inputs",
    "Lifetime",
    "LineSampling",
    "Mode",
    "ModelError",
    "MonteCarlo",
    "Offline",
    "Optimum",
    "Posterior",
    "Problem",
    "Progress",
    "RandomField",
    "Result",
    "Rice",
    "Solution",
    "Status",
    "SubsetSimulation",
    "Sweep",
    "TailprobError",
    "TargetNotMet",
    "Threshold",
    "Told",
    "__version__",
    "ask",
    "beta",
    "convert_index",
    "convert_probability",
    "design_values",
    "estimate",
    "exceedance",
    "expectation",
    "export_calls",
    "failures",
    "find_threshold",
    "fit",
    "gamma",
    "gaussian_proposal",
    "gev",
    "gumbel",
    "input_importance",
    "intermittent",
    "lifetime",
    "likelihood",
    "load_study",
    "lognormal",
    "maxima",
    "maximum",
    "measured",
    "mend_store",
    "minima",
    "minimum",
    "mixture",
    "normal",
    "observed",
    "optimize",
    "peaks",
    "posterior",
    "read_hazard",
    "reweight",
    "sensitivities",
    "solve",
    "sweep",
    "tell",
    "triangular",
    "truncated",
    "uniform",
    "weibull",
    "write_report",
]

# Names load on first use, so that the command line can answer --help without SciPy.
_MODULES = {
    "analysis.exceedance": ("exceedance",),
    "analysis.expectation": ("expectation",),
    "analysis.importance": ("input_importance",),
    "analysis.samples": ("Failures", "failures"),
    "analysis.sensitivity": ("reweight", "sensitivities"),
    "analysis.threshold": ("Threshold", "find_threshold"),
    "inputs.adapters": ("mixture",),
    "inputs.copulas": ("Copula",),
    "inputs.derived": ("intermittent", "maximum", "minimum"),
    "inputs.extremes": ("Extremes", "maxima", "minima", "peaks"),
    "inputs.fitting": ("fit",),
    "basics.periods": ("convert_index", "convert_probability"),
    "design.answers": ("Optimum", "Solution", "Sweep"),
    "design.hazard": ("Hazard", "read_hazard"),
    "design.lifetimes": ("lifetime",),
    "design.service_life": ("Lifetime",),
    "analysis.posterior": ("Posterior", "posterior"),
    "problems.evidence": ("Evidence", "likelihood", "measured", "observed"),
    "design.sweeping": ("sweep",),
    "design.solving": ("solve",),
    "design.optimizing": ("optimize",),
    "analysis.design_values": ("design_values",),
    "design.targets": ("TargetNotMet",),
    "errors": ("ConvergenceError", "InputError", "ModelError", "TailprobError"),
    "estimates": ("Expectation", "Mode"),
    "estimation": ("estimate",),
    "asking": ("ask",),
    "exchange.batch": ("Batch", "CallsNeeded"),
    "exchange.telling": ("Told", "tell"),
    "models.offline": ("Offline",),
    "inputs.blocks": ("Conditional",),
    "inputs.families": ("beta", "gev", "triangular", "gamma", "gumbel", "lognormal", "normal", "uniform", "weibull"),
    "inputs.fields": ("RandomField",),
    "inputs.joint": ("Inputs",),
    "inputs.truncation": ("truncated",),
    "methods.aloe": ("ALOE",),
    "methods.active_learning": ("ActiveLearning",),
    "methods.automatic": ("Auto",),
    "methods.cross_entropy.icered": ("ICERed",),
    "methods.cross_entropy.plain": ("CE", "ICE"),
    "methods.design_points.form": ("FORM",),
    "methods.design_points.sampling": ("DesignPointSampling", "LineSampling"),
    "methods.design_points.sorm": ("SORM",),
    "methods.directional": ("DirectionalSampling",),
    "methods.monte_carlo": ("ImportanceSampling", "MonteCarlo"),
    "methods.rice.method": ("Rice",),
    "methods.subset": ("SubsetSimulation",),
    "models.command": ("Command",),
    "models.store_reading": ("export_calls", "mend_store"),
    "problems.events": ("EventUnion",),
    "problems.excursion": ("Excursion",),
    "problems.failed_calls": ("FailedCalls",),
    "problems.halfspaces": ("HalfSpaces",),
    "problems.problem": ("Problem",),
    "proposals.gaussian": ("gaussian_proposal",),
    "report.page": ("write_report",),
    "result": ("Result", "Status"),
    "sampling.run": ("Progress",),
    "study.loader": ("load_study",),
}
_SUBMODULES = ("details", "examples", "grid", "plot")


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return importlib.import_module(f"tailprob.{name}")
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"tailprob.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'tailprob' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
