"""Measurements of speed and memory, and reruns of the papers' studies."""
