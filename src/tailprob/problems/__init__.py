"""Reliability problems, and the counted limit state g(u) through which methods call their models."""
