"""Dynamical systems that may pass a level."""
