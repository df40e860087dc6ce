"""The cheapest dispatch of the generators, for a margin or for a risk."""
