"""Trajectories of ordinary differential equations, on Diffrax or on SciPy."""
