"""Models: how a problem's outputs are computed, where the calls run, and how they are stored."""
