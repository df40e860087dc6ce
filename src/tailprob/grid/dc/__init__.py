"""The DC model, in which every limit is linear in the injections."""
