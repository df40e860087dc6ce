"""Design points, and the methods that start from them."""
