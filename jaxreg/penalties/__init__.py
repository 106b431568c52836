"""Penalties: the value, proximal map and optimality test of each. Losses stand beside them."""
