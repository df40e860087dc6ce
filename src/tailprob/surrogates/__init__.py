"""Cheap stand-ins for a model, fitted to its calls. They know nothing of runs."""
