"""The table from the names that `estimate` takes, such as "form", to the classes of the methods."""

from collections.abc import Callable

from tailprob.methods.active_learning import ActiveLearning
from tailprob.methods.aloe import ALOE
from tailprob.methods.automatic import Auto
from tailprob.methods.base import Method
from tailprob.methods.cross_entropy.icered import ICERed
from tailprob.methods.cross_entropy.plain import CE, ICE
from tailprob.methods.design_points.form import FORM
from tailprob.methods.design_points.sampling import DesignPointSampling, LineSampling
from tailprob.methods.design_points.sorm import SORM
from tailprob.methods.directional import DirectionalSampling
from tailprob.methods.monte_carlo import MonteCarlo
from tailprob.methods.rice.method import Rice
from tailprob.methods.subset import SubsetSimulation

_METHOD_CLASSES = (
    Auto, MonteCarlo, FORM, SORM, DesignPointSampling, LineSampling, DirectionalSampling,
    SubsetSimulation, CE, ICE, ICERed, ALOE, Rice, ActiveLearning,
)  # fmt: skip
METHODS: dict[str, Callable[..., Method]] = {method.name: method for method in _METHOD_CLASSES}
