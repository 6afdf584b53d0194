"""Small-matrix algebra, Gaussian densities, ODE stepping, random numbers and precision."""
