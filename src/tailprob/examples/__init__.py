"""Built-in problems with reference values: the papers' own, and the usual benchmarks."""

from tailprob.examples.analytic import linear, polygon, quadratic
from tailprob.examples.catalogue import EXAMPLES, get
from tailprob.examples.dynamics import lorenz_96, lotka_volterra
from tailprob.examples.example import Example
from tailprob.examples.plate_model import plate

__all__ = ["EXAMPLES", "Example", "get", "linear", "lorenz_96", "lotka_volterra", "plate", "polygon", "quadratic"]
