"""The automatic method. `loop.py` is its algorithm, and `policy.py` says when another method is used instead."""
