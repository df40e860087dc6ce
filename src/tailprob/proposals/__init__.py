"""Importance densities (proposals) in standard normal space, which can be sampled, evaluated and fitted."""

# A saved result names its proposal's class, so every kind must be defined before one is read.
from tailprob.proposals import gaussian, shell, tilted

__all__ = ["gaussian", "shell", "tilted"]
