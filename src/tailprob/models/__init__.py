"""How g is computed, where it runs, and how its calls are kept."""
