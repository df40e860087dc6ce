"""The questions that the engine answers. Each gives its settings, margins and weights, and the rule that combines them.

None has a search, an estimator or a stopping rule of its own.
"""
