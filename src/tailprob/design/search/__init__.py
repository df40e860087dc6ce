"""The outer searches over parameters that `solve` and `optimize` are built from."""
