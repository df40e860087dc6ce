"""Failure modes, and the systems that they make."""
