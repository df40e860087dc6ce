"""A reliability target, and what a design search knows of it.

The target becomes a cheap constraint: no margin may be negative at its worst point on a sphere in standard normal space
(Tu, Choi and Park 1999). The least margin on that sphere is called the *reserve*.

A *design*, or `point`, gives a value to each parameter, and the search has one present design at a time. A *margin* is
a limit state's value, which is <= 0 at failure. The *surrogate* is a cheap fit to the model's margins. *Evidence* is
what has been observed, such as a survived proof load, on which the probabilities are conditioned.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from tailprob.basics.arrays import Array
from tailprob.design.search.slices import WorstPoints
from tailprob.engine.surrogates.prediction import Prediction
from tailprob.questions.space import Point

# A reserve within this many spreads of its margin counts as 0, which allows for the optimiser's tolerance.
_ZERO_RESERVE = 2e-3


@dataclass
class Goal:
    """The target of the system or of one mode, with its state at the present design.

    Attributes
    ----------
    mode : str or None
        The mode's name, or None for the system.
    target : float
        The reliability index to reach.
    radius : float
        The sphere's radius. It starts as the target, and is tuned until a reserve of 0 means that the target is met.
    bias : float
        The true index less the surrogate's, where a run has shown that.
    index : float
        The surrogate's sampled index plus the bias. It is inf where no failure is near.
    reserve : float
        The surrogate's least margin on the sphere.
    worst : WorstPoints or None
        The worst points of the latest search.
    prediction : Prediction or None
        Where the surrogate predicts failure, if it does nearby.
    gains : dict
        A pair of arrays (values, gains) for each parameter that the evidence depends on, by the parameter's position.
        A gain is what the evidence adds to the reliability index at that value, beyond what it adds at the design
        for which the pair was made. The sphere shrinks by as much.
    """

    mode: str | None
    target: float
    radius: float
    bias: float = 0.0
    index: float = math.inf
    reserve: float = math.inf
    worst: WorstPoints | None = None
    prediction: Prediction | None = None
    gains: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def radius_at(self, point: Point) -> float:
        """Return the sphere's radius at a design, less what the evidence gains there."""
        return self.radius - sum(
            float(np.interp(point[parameter], values, gains)) for parameter, (values, gains) in self.gains.items()
        )

    @property
    def binds(self) -> bool:
        """Whether the present design has no reserve to spare for this target."""
        return self.reserve < _ZERO_RESERVE

    @property
    def is_missed(self) -> bool:
        """Whether the surrogate says that the present design falls short of this target."""
        return self.reserve < -_ZERO_RESERVE
