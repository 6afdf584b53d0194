"""The methods, their warm-up, and the one driver that runs them."""
