"""First passage under noise, by paths that are steered to the level."""
