"""The probability given evidence, at one time or at each of many."""
