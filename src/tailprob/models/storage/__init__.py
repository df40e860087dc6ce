"""The call store: an SQLite file that keeps every call of a model."""
