"""Injections that are not Gaussian, and the DC model under them."""
