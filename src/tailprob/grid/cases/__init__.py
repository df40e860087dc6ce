"""A grid's tables, and their readers for MATPOWER and pandapower."""
