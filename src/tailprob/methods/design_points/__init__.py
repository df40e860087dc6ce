"""The search for design points, and the methods that start from them: FORM, SORM, and two ways of sampling."""
