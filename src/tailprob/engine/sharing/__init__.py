"""What several integrals of one question have in common: a surrogate, its residuals, and the regions found."""
