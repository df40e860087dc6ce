"""The AC power flow, and the probability that it violates a limit."""
