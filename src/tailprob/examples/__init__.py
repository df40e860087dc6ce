"""Built-in problems with reference values: those of the papers that tailprob implements, and the usual benchmarks.

`EXAMPLES` maps each name to its `Example`, and ``get(name).problem()`` builds the problem. The other functions build
the papers' problems with settings of your choice.
"""

from tailprob.examples.analytic import linear, polygon, quadratic
from tailprob.examples.catalogue import EXAMPLES, get
from tailprob.examples.dynamics import lorenz_96, lotka_volterra
from tailprob.examples.example import Example
from tailprob.examples.plate_model import plate

__all__ = ["EXAMPLES", "Example", "get", "linear", "lorenz_96", "lotka_volterra", "plate", "polygon", "quadratic"]
