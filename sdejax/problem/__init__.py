"""A model with its data, as plain functions of unconstrained parameters."""
