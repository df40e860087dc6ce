"""The samples that ignore a surrogate's verdicts. They bound the weights wherever it is wrong."""

import math

import numpy as np

from tailprob.arrays import Array, floats
from tailprob.methods.auto.prediction import Prediction, all_around
from tailprob.proposals.base import Mixture, Proposal
from tailprob.proposals.gaussian import Gaussian
from tailprob.proposals.regions import FEW_DIMENSIONS
from tailprob.regions.coverage import MOST_RESCUED, is_beyond, normals_by_distance, rescued, undominated

_SAMPLED_SHARE = 0.1  # the most for centres whose samples have shaped the fit: it knows their shares better
_MINOR_SHARE = 0.3  # beside 1 for the known regions, for those that seem too small to matter
_ALL_AROUND_SHARE = 0.5  # likewise, for every direction among few inputs
_SURVEY_SHARE = 0.2  # of a fitted defence, once a region was missed
_SURVEY_GROWTH = 1.3  # of the missed regions, that calls for another survey
_INWARD = 0.85  # of the way to a region, where its survey is centred
_WIDENING, _FEWEST_INPUTS = 1.5, 4  # of a survey's variance, over the root of the inputs so that its weights stay even
_MOST_SURVEYED = 64


class Defence:
    """`fitted` follows the true model's failures, once there are some. `missed` and `minor` come from the search."""

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self.fitted: Proposal | None = None
        self.missed = self.minor = self._landmarks = floats(np.zeros((0, dim)))
        self._surveyed = self._sampled = 0

    def remember(self, prediction: Prediction) -> None:
        """Another mechanism can spoil a surrogate, and what it knew before must not be lost with it."""
        self._landmarks = floats(undominated(np.vstack([self._landmarks, prediction.landmarks]))).reshape(-1, self._dim)

    def note_sampled(self) -> None:
        self._sampled = len(self._centres)

    def proposal(self, prediction: Prediction | None, log_probability: float) -> Proposal | None:
        if self.fitted is not None:
            most = _SAMPLED_SHARE if len(self._centres) <= self._sampled else MOST_RESCUED
            proposal = rescued(self.fitted, list(self._centres), log_probability, most)
            if not self._surveyed:
                return proposal
            return Mixture.of([proposal, self._short_of(self._anchors)], [1 - _SURVEY_SHARE, _SURVEY_SHARE])
        parts: list[tuple[Proposal, float]] = [(prediction.mixture.widened(), 1.0)] if prediction else []
        parts += [(normals_by_distance(self.missed), 1.0)] if len(self.missed) else []
        parts += [(normals_by_distance(self.minor), _MINOR_SHARE)] if len(self.minor) else []
        parts += [(all_around(self._dim), _ALL_AROUND_SHARE)] if parts and self._dim <= FEW_DIMENSIONS else []
        return Mixture.of([part for part, _ in parts], [share for _, share in parts]) if parts else None

    @property
    def needs_survey(self) -> bool:
        return len(self.missed) > _SURVEY_GROWTH * self._surveyed

    def survey(self) -> tuple[Proposal, int]:
        """A proposal that samples all regions alike, and their number. One that seems small may reach further in."""
        self._surveyed, anchors = len(self.missed), self._anchors
        return self._short_of(anchors), len(anchors)

    @property
    def _centres(self) -> Array:
        return np.vstack([self.missed, self.minor, self._landmarks])

    @property
    def _anchors(self) -> Array:
        """A surrogate's landmark may be spurious, so it never stands in for a region that the true model showed."""
        found = floats(undominated(self.missed)).reshape(-1, self._dim)
        return np.vstack([found, self._landmarks[~is_beyond(self._landmarks, found)]])

    def _short_of(self, anchors: Array) -> Proposal:
        scale, kept = math.sqrt(1 + _WIDENING / math.sqrt(self._dim + _FEWEST_INPUTS)), anchors[:_MOST_SURVEYED]
        return Mixture.of([Gaussian.isotropic(_INWARD * anchor, scale) for anchor in kept], np.ones(len(kept)))
