"""Stochastic differential equations, in even steps."""
