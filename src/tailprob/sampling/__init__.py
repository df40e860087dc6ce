"""What the methods share: the run, the importance sampling loop with its diagnostics, and several samplers."""
