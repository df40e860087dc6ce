"""The probability of failure over a service life."""
