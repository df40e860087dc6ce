"""What else the samples of a result can tell, at no further call."""
