"""The top-level calls."""
