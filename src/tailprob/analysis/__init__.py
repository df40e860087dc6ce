"""What else the samples of a result can tell: design values, sensitivities, means given failure and other thresholds.

Only `threshold` calls the model. The other modules use the samples that the result holds.
"""
