"""The questions that the engine answers: an estimate, an estimate given evidence, a sweep and a service life.

Each is a family of integrals. A question gives their settings, margins and weights, and the rule that combines them.
The search, the estimators and the stopping rule are the engine's.
"""
