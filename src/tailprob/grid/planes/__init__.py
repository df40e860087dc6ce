"""Sampling a union of limits that are linear in the farms' outputs and in standard normals."""
