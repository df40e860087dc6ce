"""The model as methods call it: counted, checked, and held to a budget."""
