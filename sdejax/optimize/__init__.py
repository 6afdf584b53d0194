"""From the priors to a mode and its curvature."""
