"""The automatic method, and the two paths that it chooses between."""
