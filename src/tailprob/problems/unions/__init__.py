"""Unions of events whose probabilities are known."""
