"""The stages of one integral. Each can say which points it asks for, and take in the reply."""
