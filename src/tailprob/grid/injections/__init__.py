"""What is random in a grid, and who balances it."""
