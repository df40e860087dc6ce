"""Densities in standard space that can be sampled, evaluated and fitted."""
