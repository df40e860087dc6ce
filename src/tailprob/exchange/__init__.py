"""Handing out the calls of a model that runs elsewhere, and taking back results and the user's own runs."""
