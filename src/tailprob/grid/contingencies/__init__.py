"""Single outages of branches and generators, and which of them can matter."""
