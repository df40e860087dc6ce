"""First passage of a level under noise, by importance sampling of paths that a control steers to the level.

`method.py` is the place to start reading.
"""
