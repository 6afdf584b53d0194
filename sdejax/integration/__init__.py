"""Integrating paths, effects and parameters out, by importance sampling."""
