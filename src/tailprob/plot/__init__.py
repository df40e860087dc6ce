"""Plots of results, designs and inputs. They need Matplotlib, which the extra `plot` installs.

Each function draws on the Axes that it is given, or on a new figure, and returns the Axes. So
``tp.plot.exceedance(result).figure.savefig("curve.png")`` writes a file.
"""

from tailprob.plot.of_designs import lifetime, sweep, targets
from tailprob.plot.of_inputs import field, posterior, probability, return_levels
from tailprob.plot.of_paths import forcing, passage, trajectories
from tailprob.plot.of_results import (
    branches,
    convergence,
    eigenvalues,
    exceedance,
    failure_plane,
    failure_samples,
    input_importance,
    modes,
)

__all__ = [
    "branches",
    "convergence",
    "eigenvalues",
    "exceedance",
    "failure_plane",
    "failure_samples",
    "field",
    "forcing",
    "input_importance",
    "lifetime",
    "modes",
    "passage",
    "posterior",
    "probability",
    "return_levels",
    "sweep",
    "targets",
    "trajectories",
]
