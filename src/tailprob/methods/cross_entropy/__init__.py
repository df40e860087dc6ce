"""The cross-entropy family (Uribe, Papaioannou, Marzouk and Straub 2020)."""
