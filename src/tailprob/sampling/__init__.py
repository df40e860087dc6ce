"""The importance loop, its diagnostics, and the samplers that methods share."""
