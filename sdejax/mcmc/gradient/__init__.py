"""Hamiltonian Monte Carlo, on guided paths or on a filter's likelihood."""
