"""Records of injections and of forecast errors, replayed row by row."""
