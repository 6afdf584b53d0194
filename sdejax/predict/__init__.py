"""Simulation, forecasts and residuals."""
