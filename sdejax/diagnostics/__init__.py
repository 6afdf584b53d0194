"""Convergence diagnostics, and every other reason to doubt a result."""
