"""The yearly rate of failure, from a fragility curve and a hazard curve."""
