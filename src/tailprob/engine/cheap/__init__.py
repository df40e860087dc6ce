"""The engine's stages for a cheap model, which is its own surrogate.

A call of such a model costs microseconds, so nothing is fitted to save one. The search calls the model itself, in large
batches, and ends with an importance density. From there on the integral is sampled, stopped, combined and reported as
any other. `search.py` is the algorithm, and `plans.py` runs it for each integral of a question.
"""
