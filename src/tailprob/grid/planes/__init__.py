"""Sampling a union of limits that are linear in the wind farms' outputs and in standard normal injections."""
