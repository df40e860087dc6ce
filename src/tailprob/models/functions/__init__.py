"""Python functions and formulas as models, with their gradients."""
