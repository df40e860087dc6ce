"""What is random, and the maps between it and independent standard normals."""
