"""The AC power flow, and the probability that it violates a limit. `problem.py` is the place to start reading."""
