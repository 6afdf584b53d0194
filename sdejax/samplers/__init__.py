"""A file for each method, and the warm-ups that they share."""
