"""Gaussian process surrogates: cheap predictors of a model that are fitted to its calls, and know nothing of runs."""
