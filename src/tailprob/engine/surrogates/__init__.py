"""Cheap predictors of the margins, and where they predict failure."""
